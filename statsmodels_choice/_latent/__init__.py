"""The latent class logit.

`population` has the likelihood and its derivatives, and `penalty` the Firth-type
penalty. `estimator` maximises their sum by `global_search`, which explores a cheap
`surrogate` and finishes with `em`. `diagnostics` judges the optimum. Users meet
`model`, `results` and `selection`.
"""
