"""The hierarchical Bayes logit, by Gibbs sampling.

model       `HierarchicalBayesLogit`, and the reading of its priors
population  the normal distribution of tastes: its parameters and draws
estimator   runs the chains; R-hat, effective sample sizes and the warnings
gibbs       the steps of a sweep, and the chain under the inverse Wishart prior
half_t      the chain under the default, half-t prior, with its interweaving steps
results     `HierarchicalBayesLogitResults`
"""
