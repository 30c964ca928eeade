"""PATHMOX against R's partykit, from the formula to the grown tree."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import best_times, peak_bytes, r_has, report, run_r

from statsmodels_choice.pathmox import Pathmox

SEGMENTS = ["age", "spend", "sex", "region", "grade"]
PEER = """
suppressMessages(library(partykit))
d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
f <- y ~ x1 + x2 + x3 | age + spend + sex + region + grade
seconds <- min(replicate(3, system.time(tree <<- {call})[["elapsed"]]))
cat(seconds, predict(tree, type = "node"), sep = "\\n")
"""


def sample(n, binary=False, continuous=False):
    """Eight true segments, at depth three."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    data["age"], data["spend"] = rng.integers(20, 80, n), rng.integers(0, 60, n)
    if continuous:
        data["spend"] = data.spend + rng.random(n)
    for name, levels in (("sex", "fm"), ("region", "nesw"), ("grade", "abc")):
        data[name] = pd.Categorical(rng.choice(list(levels), n))
    eta = data.x1 * np.where(data.age > 49, 1, -1)
    eta += data.x2 * np.where(data.sex == "f", 0.7, -0.7)
    eta += data.x3 * np.where(data.spend >= 30, 0.45, -0.45)
    noisy = (eta + rng.logistic(size=n) > 0) * 1 if binary else eta + rng.normal(size=n)
    return data.assign(y=noisy)


def grow(data, family=None):
    model = Pathmox.from_formula("y ~ x1 + x2 + x3", data, SEGMENTS, family)
    return model.fit(max_depth=3, min_size=100)


def against_partykit(name, family, options):
    data = sample(20_000, binary=family is not None)
    script = PEER.format(call=f"{name}(f, d, maxdepth = 4, minsize = 100{options})")
    theirs, *leaves = run_r(script, data)
    (ours,), (tree,) = best_times(lambda: grow(data, family))
    assert (pd.factorize(tree.apply())[0] == pd.factorize(np.array(leaves))[0]).all()
    report(
        f"20,000 rows, the same {len(tree.leaves)} leaves as partykit's {name}",
        f"{ours:.2f} s and {theirs:.2f} s",
        f"{theirs / ours:.1f}× as fast",
    )


def scaling():
    small, large = (sample(n, continuous=True) for n in (100_000, 1_000_000))
    (a, b), _ = best_times(lambda: grow(small), lambda: grow(large), repeats=2)
    low, high = peak_bytes(lambda: grow(small)), peak_bytes(lambda: grow(large))
    report(
        "Gaussian with a continuous variable, 100,000 and 1,000,000 rows",
        f"{a:.2f} s and {b:.1f} s; {low / 1e6:.0f} MB and {high / 1e6:.0f} MB",
        f"{b / a:.1f}× the time, {high / low:.1f}× the memory",
    )


def main():
    if r_has("partykit"):
        against_partykit("lmtree", None, "")
        against_partykit("glmtree", sm.families.Binomial(), ", family = binomial")
    scaling()


if __name__ == "__main__":
    main()
