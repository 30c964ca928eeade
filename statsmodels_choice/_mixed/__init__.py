"""The mixed logit, by maximum simulated likelihood.

model             `MixedLogit` and its options
rounds            the base of models with draws, and the rounds of an adaptive fit
distributions     reads ``random=``, ``correlated=``, ``wtp_space=`` and ``signs=``
population        the mixing distribution: its parameters, draws and moments
drawn             what a simulated likelihood needs of any population
draws             quasi-random draws; adaptive draws and their weights
likelihood        the simulated log-likelihood, its score and its Hessian
search            the stages of a fit, all listed in its docstring
estimator         the mixed logit's own start, scales and diagnosis
starts            the start and scales of a model with ``nonlinear=``
identification    whether the data determine the free parameters and variances
simulation_error  how much of a fit is the noise of its draws
prediction        averages over draws, which the hierarchical Bayes logit shares
results           `MixedLogitResults`; `noise_results` has the noise of its draws
"""
