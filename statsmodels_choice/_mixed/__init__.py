"""The mixed logit, by maximum simulated likelihood.

model             `MixedLogit`: its options, and the rounds of an adaptive fit
distributions     reads ``random=``, ``correlated=``, ``wtp_space=`` and ``signs=``
population        the mixing distribution: its parameters, draws and moments
draws             quasi-random draws; adaptive draws and their weights
likelihood        the simulated log-likelihood, its score and its Hessian
estimator         the stages of a fit, all listed in its docstring
simulation_error  how much of a fit is the noise of its draws
prediction        averages over draws, which the hierarchical Bayes logit shares
results           `MixedLogitResults`
"""
