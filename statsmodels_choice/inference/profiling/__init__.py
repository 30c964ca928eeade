"""Profile likelihoods, their Padé approximants, and the limits that they give."""
