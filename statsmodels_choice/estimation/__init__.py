"""Sums over blocks, the optimiser and covariances."""
