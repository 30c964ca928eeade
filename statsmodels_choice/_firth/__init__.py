"""Firth's logit, pooled and by respondent."""
