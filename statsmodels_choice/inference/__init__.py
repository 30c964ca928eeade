"""Tests, intervals and the bootstrap, for any model."""
