"""Logits whose coefficients vary continuously over respondents."""
