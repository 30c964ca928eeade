"""Functions that take any model."""
