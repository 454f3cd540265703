"""Images, cubes and other regular grids."""
