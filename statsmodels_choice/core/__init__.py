"""What models and fits hand to the layers above: data, estimator and outcome."""
