"""One Firth logit per respondent."""
