"""Survey files, read into long data."""
