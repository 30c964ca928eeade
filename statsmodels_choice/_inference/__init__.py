"""Tests, limits and the bootstrap."""
