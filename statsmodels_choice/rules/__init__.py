"""Decision rules, which say how likely each alternative is, given coefficients."""
