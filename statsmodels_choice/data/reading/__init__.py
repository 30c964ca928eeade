"""Read a frame, and check its rows and sets."""
