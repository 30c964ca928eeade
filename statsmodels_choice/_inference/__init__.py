"""Wald and likelihood-ratio tests, their limits, comparisons and the bootstrap."""
