"""Random regret minimisation models."""
