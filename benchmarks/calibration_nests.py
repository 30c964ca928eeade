"""Studies of the tests and limits of nests within nests; calibration.py runs them."""

from functools import partial

import numpy as np
import pandas as pd
from calibration_choice import listening, outside, verdicts
from scipy import special

import statsmodels_choice as smc

TREE = {"outer": [0, {"inner": [1, 2]}]}
PARENT = "lambda[inner] = lambda[outer]"
OUTER = 0.7


def travellers(rng, inner, n=1000):
    """Draw choices among the tree's three alternatives and one that stands alone."""
    data = pd.DataFrame(np.ndindex(n, 4), columns=["set", "alt"])
    data[["price", "x"]] = rng.uniform(1, 3, (len(data), 2))
    v = (0.5 * data.x - data.price).to_numpy().reshape(n, 4).T
    w_inner = inner * np.logaddexp(v[1] / inner, v[2] / inner)
    w_outer = OUTER * np.logaddexp(v[0] / OUTER, w_inner / OUTER)
    in_outer = rng.random(n) < special.expit(w_outer - v[3])
    in_inner = rng.random(n) < special.expit((w_inner - v[0]) / OUTER)
    second = rng.random(n) < special.expit((v[2] - v[1]) / inner)
    chosen = np.where(in_outer, in_inner * (1 + second), 3)
    return data.assign(choice=data.alt == chosen[data.set])


def model(data, nests):
    return smc.NestedLogit.from_formula(
        "choice ~ price + x", data, groups="set", alt="alt", nests=nests
    )


def needless_nest(rng, **options):
    data = travellers(rng, OUTER)
    with listening() as caught:
        res = model(data, TREE).fit(**options)
    with listening():
        missed = {
            "test of λ against its parent's": res.lr_tests().pvalue[PARENT] < 0.05
        }
    return verdicts(missed, caught)


def true_tree(rng, inner=0.4):
    with listening() as caught:
        res = model(travellers(rng, inner), TREE).fit()
    limits = res.conf_int()
    missed = {
        "limits of the inner λ": outside(limits.loc["lambda[inner]"], inner),
        "limits of the outer λ": outside(limits.loc["lambda[outer]"], OUTER),
        "wtp limits": outside(res.wtp("price").loc["x"], 0.5),
    }
    return verdicts(missed, caught)


NEEDLESS = "the inner nest is needless"
STUDIES = [
    ("Nests within nests", "the tree is true", 400, true_tree),
    ("Nests within nests", NEEDLESS, 400, needless_nest),
    (
        "Nests within nests, λ at most its parent's",
        NEEDLESS,
        300,
        partial(needless_nest, constraints="lambda[inner] <= lambda[outer]"),
    ),
]
