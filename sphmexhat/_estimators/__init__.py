"""From users' inputs to a geometry, and from its measurement to a result."""
