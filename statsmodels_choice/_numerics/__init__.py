"""Optimisation, constraints, linear algebra and finite differences."""
