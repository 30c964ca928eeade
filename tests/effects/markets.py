"""Small simulated markets for the tests of effects."""

import numpy as np
import pandas as pd
from scipy import special

IDS = {"groups": "set", "alt": "alt"}
PANEL = {**IDS, "panel": "person"}


def offers(people, size=3, tasks=1, seed=0):
    """Return long data with two attributes and a trait, and the generator."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        np.ndindex(people, tasks, size), columns=["person", "task", "j"]
    )
    data["set"] = data.person * tasks + data.task
    data["alt"] = np.array(list("abcdef"))[data.j]
    data["price"], data["q"] = rng.uniform(1, 4, (2, len(data)))
    data["z"] = data.person % 2
    return data, rng


def chosen(data, utility, rng):
    """Mark each set's row of highest utility plus Gumbel noise."""
    noisy = utility + rng.gumbel(size=len(data))
    return (noisy == noisy.groupby(data.set).transform("max")) * 1


def wide(data, values):
    """Return a row per set."""
    return np.asarray(values, dtype=float).reshape(data.set.nunique(), -1)


def logsums(data, utility):
    """Return log Σ exp(utility) of each set."""
    return special.logsumexp(wide(data, utility), axis=1)


def captives():
    """Return choices of which those with z = 1 never go to "c"."""
    data, rng = offers(120, tasks=6)
    never = -2 * data.price - 1e3 * (data.alt == "c")
    utility = never.where(data.z == 1, data.q + (data.alt == "c") - data.price / 2)
    return data.assign(y=chosen(data, utility, rng))
