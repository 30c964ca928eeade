"""What all estimators share: the sample, the population and covariances."""
