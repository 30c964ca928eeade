"""A model as its parts, the steps of a fit, and predictions."""
