"""Results saved while an opt-out's filler counted as utility keep their numbers.

Running this file as a script under 0.1.0 and 0.2.0 wrote its files in tests/saved.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels_choice.models.storage import FORMAT

import statsmodels_choice as smc

FOLDER = Path(__file__).parents[1] / "saved"
FORMULA = "y ~ center(price) + brand + opt_out"
IDS = {"groups": "set", "panel": "person"}


def numbers(res, new):
    if isinstance(res, smc.conjoint.Segmentation):
        return [res.centers.to_numpy().tolist(), res.assign(res.centers).tolist()]
    return [res.predict().tolist(), res.predict(new).tolist()]


def saved(version):
    content = (FOLDER / f"format{version}-opt-out.gz").read_bytes()
    return pickle.loads(gzip.decompress(content))


@pytest.mark.parametrize("version", [1, 2])
def test_predictions_are_kept_also_when_saved_again(version):
    file = saved(version)
    assert len(file["fits"]) == 8
    for content, expected in file["fits"].values():
        res = pickle.loads(pickle.dumps(pickle.loads(content)))
        found = numbers(res, pd.DataFrame(file["new"]))
        for values, before in zip(found, expected, strict=True):
            assert_allclose(values, before, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("logit", smc.ConditionalLogit), ("regret", smc.RRMLogit)],
)
def test_the_keyword_restores_the_released_estimates(name, kind):
    file = saved(2)
    data = pd.DataFrame(file["data"])
    res = kind.from_formula(FORMULA, data, opt_out=False, **IDS).fit()
    assert_allclose(res.params, pickle.loads(file["fits"][name][0]).params, rtol=1e-6)


def write():
    rng = np.random.default_rng(0)
    rows = np.arange(360)
    out = rows % 3 == 2
    data = pd.DataFrame({"set": rows // 3, "person": rows // 45, "opt_out": out * 1})
    data["student"] = data.person % 2
    data["price"] = np.where(out, 1, rng.integers(1, 5, len(rows)))
    data["brand"] = np.where(out, "a", rng.choice(["a", "b"], len(rows)))
    utility = (data.brand == "b") - 0.3 * data.price * (1 + 2 * data.student) - out
    noisy = utility + rng.gumbel(size=len(rows))
    data["y"] = (noisy == noisy.groupby(data.set).transform("max")) * 1

    def build(kind, **options):
        return kind.from_formula(FORMULA, data, **IDS, **options)

    tree = smc.pathmox.Pathmox.from_formula(
        FORMULA, data, ["student"], model=smc.ConditionalLogit, **IDS
    )
    fits = {
        "logit": build(smc.ConditionalLogit).fit(),
        "regret": build(smc.RRMLogit).fit(),
        "latent": build(smc.LatentClassMNL, n_classes=2).fit(n_starts=2),
        "mixed": build(smc.MixedLogit, random=["center(price)"]).fit(n_draws=32),
        "bayes": build(smc.HierarchicalBayesLogit).fit(40),
        "individual": build(smc.ConditionalLogitFirth).fit_individual(),
        "tree": tree.fit(0.9, 1),
    }
    fits["segments"] = smc.conjoint.segment(fits["individual"], 2, "ward")
    new = data[data.set < 4].assign(price=lambda d: d.price + 2)
    packed = {n: (pickle.dumps(res, 4), numbers(res, new)) for n, res in fits.items()}
    file = {"data": data.to_dict("list"), "new": new.to_dict("list"), "fits": packed}
    with (FOLDER / f"format{FORMAT}-opt-out.gz").open("xb") as target:
        target.write(gzip.compress(pickle.dumps(file, 4), mtime=0))


if __name__ == "__main__":
    write()
