"""The public models: thin names for a rule, a population and an estimator."""
