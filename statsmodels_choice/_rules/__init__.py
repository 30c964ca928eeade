"""Decision rules: the probability of each alternative, given coefficients."""
