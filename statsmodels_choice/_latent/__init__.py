"""The latent class logit.

`population` has the likelihood and its derivatives, and `penalty` the Firth-type
penalty. `estimator` maximises their sum by `global_search`, which explores a cheap
`surrogate` and finishes with `em`. `diagnostics` judges the optimum. Users meet
`model`, `results` and `selection`.

With random tastes, each class holds a mixed logit's population. The `mixed_` modules
add what that needs: draws by class, a search of its own, and the tables of tastes.
"""
