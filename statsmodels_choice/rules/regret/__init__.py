"""Random regret minimisation."""
