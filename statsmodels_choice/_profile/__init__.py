"""Profile likelihoods and their Padé approximants.

`inputs` turns a fit into a `ProfileObjective` (`objective`, `glm`, `statsmodels_fits`).
`ray` profiles that along a line, exactly or by `pade`. `intervals` uses one line for a
parameter, and `region` a fan of lines for a pair.
"""
