"""Profile likelihoods and their Padé approximants."""
