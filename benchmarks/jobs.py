"""Independent jobs on the default cores, against ``n_jobs=1``."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import trees
from harness import best_times, report

import statsmodels_choice as smc


def panel_data(n_people, n_tasks=10, n_alts=3):
    """Simulate choices with normal tastes for four attributes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_people, n_tasks, n_alts, 4))
    tastes = rng.normal([1, -1, 0.5, 0], 0.7, (n_people, 1, 1, 4))
    utility = (x * tastes).sum(axis=3) + rng.gumbel(size=x.shape[:3])
    row = np.arange(utility.size)
    return dict(zip("abcd", x.reshape(-1, 4).T, strict=True)) | {
        "y": (utility == utility.max(axis=2, keepdims=True)).ravel(),
        "set": row // n_alts,
        "id": row // (n_alts * n_tasks),
    }


def compare(case, work):
    (alone, shared), ends = best_times(
        lambda: work(n_jobs=1), lambda: work(n_jobs=None), repeats=1
    )
    assert ends[0].equals(ends[1])
    report(case, f"{shared:.1f} s and {alone:.1f} s", f"{alone / shared:.1f}× as fast")


def main():
    warnings.simplefilter("ignore")
    data = pd.DataFrame(panel_data(300))

    def model(kind, **options):
        return kind.from_formula(
            "y ~ a + b + c + d", data, groups="set", panel="id", **options
        )

    logit = model(smc.ConditionalLogit).fit(cov_type="cluster")
    for when in ("starting the workers", "with them running"):
        compare(
            f"Bootstrap of a logit, 4,000 replicates, {when}",
            lambda **k: logit.bootstrap(4000, **k).params,
        )
    mixed = model(smc.MixedLogit, random=list("abcd"))
    compare(
        "Mixed logit, 16 starts",
        lambda **k: mixed.fit(draws="halton", n_draws=200, n_starts=16, **k).params,
    )
    bayes = model(smc.HierarchicalBayesLogit)
    compare("Bayes, 4 chains", lambda **k: bayes.fit(1500, chains=4, **k).params)
    rows = trees.sample(20_000, binary=True)
    tree = trees.grow(rows, sm.families.Binomial())
    compare("Logistic tree, 10 folds", lambda **k: tree.cross_validate(10, **k))
    compare(
        "Logistic tree, 499 permutations",
        lambda **k: tree.model.fit(
            max_depth=1, adjust="permutation", n_permutations=499, **k
        ).candidates(),
    )


if __name__ == "__main__":
    main()
