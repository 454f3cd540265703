"""Tables in any format, and lists of sources."""
