"""Results saved by a release load in every later one.

Never rewrite a file in tests/saved. For a new format, add a file with
``python -m tests.base.test_released_formats``.
"""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels_choice.models.storage import FORMAT

import statsmodels_choice as smc

from ..helpers import MIXTURE_TRUTH, build, mixture, mixture_data

FOLDER = Path(__file__).parents[1] / "saved"


def numbers(res, new):
    values = [res.params, res.bse, res.predict(), res.predict(new)]
    return [value.to_numpy().tolist() for value in values]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_results_load(version):

    saved = pickle.loads(gzip.decompress((FOLDER / f"format{version}.gz").read_bytes()))
    assert len(saved["fits"]) >= 6
    for content, expected in saved["fits"].values():
        res = pickle.loads(content)
        for found, value in zip(
            numbers(res, pd.DataFrame(saved["new"])), expected, strict=True
        ):
            assert_allclose(found, value, rtol=1e-6)
        assert "std err" in str(res.summary()) or "Leaf" in str(res.summary())


def test_an_old_zero_without_an_estimate_gets_no_limits():
    saved = pickle.loads(gzip.decompress((FOLDER / "format2.gz").read_bytes()))
    res = pickle.loads(pickle.dumps(pickle.loads(saved["fits"]["segments"][0])))
    assert res.params.iloc[1] == 0
    assert res.conf_int().iloc[1].isna().all()
    assert res.odds_ratios().iloc[1].isna().all()
    assert "(no estimate)" in str(res.summary())


def later_numbers(res, new):
    if isinstance(res, smc.conjoint.Segmentation):
        values = [res.labels, res.centers, res.assign(res.centers)]
    else:
        values = [res.individual_params, res.predict(), res.predict(new)]
        values += [res.params, res.bse] if hasattr(res, "params") else []
        values += (
            [pd.Series(res.model.loglike(res.params))]
            if hasattr(res, "n_draws")
            else []
        )
    return [value.to_numpy().tolist() for value in values]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_results_for_individuals_load(version):
    saved = pickle.loads(
        gzip.decompress((FOLDER / f"format{version}-individuals.gz").read_bytes())
    )
    assert set(saved["fits"]) == {"mixed", "bayes", "individual", "segments"}
    for content, expected in saved["fits"].values():
        res = pickle.loads(content)
        for found, value in zip(
            later_numbers(res, pd.DataFrame(saved["new"])), expected, strict=True
        ):
            assert_allclose(found, value, rtol=1e-6)
        assert "No. Respondents:" in str(res.summary())


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_bayes_fits_keep_their_prior(version):
    content = gzip.decompress((FOLDER / f"format{version}-individuals.gz").read_bytes())
    res = pickle.loads(pickle.loads(content)["fits"]["bayes"][0])
    again = pickle.loads(pickle.dumps(res))
    assert ("half-t" in str(again.summary())) == (version > 1)
    if version == 1:
        assert_allclose(again.model.fit(40).params, res.params, rtol=1e-6)
        assert again.model.priors["df"] == 5
        assert_allclose(again.model.priors["scale"], [[5, 0], [0, 5]])


def write_individuals():
    data = mixture_data(8, tasks=10).round(2)
    given = {"data": data, "formula": "y ~ standardize(x) + z", "panel": "person"}
    random = {"standardize(x)": "normal", "z": "uniform"}
    fits = {
        "mixed": build(model=smc.MixedLogit, random=random, **given).fit(n_draws=32),
        "bayes": build(
            model=smc.HierarchicalBayesLogit, covariates="income", **given
        ).fit(40),
        "individual": build(model=smc.ConditionalLogitFirth, **given).fit_individual(),
    }
    fits["segments"] = smc.conjoint.segment(fits["individual"], 2, "ward")
    new = data[data.set < 4]
    packed = {
        name: (pickle.dumps(res, 4), later_numbers(res, new))
        for name, res in fits.items()
    }
    content = pickle.dumps({"new": new.to_dict("list"), "fits": packed}, 4)
    with (FOLDER / f"format{FORMAT}-individuals.gz").open("xb") as file:
        file.write(gzip.compress(content, mtime=0))


def write():
    data = mixture_data(20).round(2)
    formula, tree = (
        "y ~ center(x) + z + C(brand, Sum) | 1",
        smc.pathmox.Pathmox.from_formula,
    )
    keywords = {"groups": "set", "panel": "person", "model": smc.ConditionalLogit}
    fits = {
        "logit": build(data, formula, panel="person").fit(cov_type="cluster"),
        "firth": build(data, formula, smc.ConditionalLogitFirth, weights="w").fit(),
        "regret": build(data, formula, smc.RRMLogit, regret="mu", linear=["z"]).fit(
            fixed={"mu": 2}
        ),
        "nested": build(
            data, "y ~ x + z", smc.NestedLogit, nests={"n": ["a", "b"]}, scale="income"
        ).fit(constraints="x = -2 * z", bounds={"x": (0, None)}),
        "counts": build(
            data.assign(y=data.y + data.f), "y ~ x + z", response="count"
        ).fit(),
        "censored": build(
            data,
            "y ~ x + z",
            smc.MixedLogit,
            panel="person",
            random={"x": "censored normal"},
            covariates="income",
        ).fit(n_draws=32),
        "segments": smc.fit_segments(
            build(data, "y ~ x + x:I(1 * (income > 0))"), data.income > 0
        )[True],
        "latent": mixture(data).fit(MIXTURE_TRUTH),
        "glm tree": tree("I(z + income) ~ x", data, ["income", "brand"]).fit(
            max_depth=1
        ),
        "choice tree": tree("y ~ x", data, ["income"], **keywords).fit(0.9, 1),
    }
    new = data[data.set < 4]
    packed = {
        name: (pickle.dumps(res, 4), numbers(res, new)) for name, res in fits.items()
    }
    content = pickle.dumps({"new": new.to_dict("list"), "fits": packed}, 4)
    with (FOLDER / f"format{FORMAT}.gz").open("xb") as file:
        file.write(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    write()
    write_individuals()


def test_the_modules_of_the_first_release_can_be_imported():
    from statsmodels_choice.models.latent.selection import ClassSelection
    from statsmodels_choice.models.mixed.population import RandomTastes
    from statsmodels_choice.models.panel import PanelModel, PanelPredictions
    from statsmodels_choice.models.results import ChoiceResults

    assert issubclass(smc.MixedLogit.results_class, (RandomTastes, PanelPredictions))
    assert issubclass(smc.MixedLogit, PanelModel)
    assert issubclass(smc.RRMLogit.results_class, ChoiceResults)
    assert ClassSelection.best
