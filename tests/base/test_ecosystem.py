"""Every model among statsmodels' tools, and alike in its options."""

import inspect
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.base import model as base
from statsmodels.iolib.summary2 import summary_col

import statsmodels_choice as smc

from ..helpers import MIXTURE_TRUTH, build, mixture_data

ODD = "y ~ Q('<b>') + Q('a_b & 5%')"


def fit_all(formula=ODD):
    data = mixture_data(60)
    data = data.assign(**{"<b>": data.x, "a_b & 5%": data.z})

    def of(model, **options):
        return build(data, formula, model, panel="person", **options)

    return [
        of(smc.ConditionalLogit).fit(),
        of(smc.ConditionalLogitFirth).fit(),
        of(smc.RRMLogit).fit(),
        of(smc.LatentClassMNL, membership="income").fit(MIXTURE_TRUTH),
        of(smc.MixedLogit, random=True).fit(n_draws=128),
    ]


@pytest.fixture(scope="module")
def fits():
    return fit_all()


def test_side_by_side(fits):
    table = summary_col(fits, stars=True, info_dict={"N": lambda res: res.nobs})
    for text in (
        str(table),
        Stargazer(fits).render_html(),
        Stargazer(fits).render_latex(),
    ):
        for res in fits:
            for value in res.params:
                assert f"{value:.4f}" in text or f"{value:.3f}" in text
    (ours,) = smc.summary_col({"one": fits[0], "two": fits[3]}).tables
    assert ours.one["Q('<b>')"] == f"{fits[0].params.iloc[0]:#.4g}"
    assert ours.two[["N", "Log-Likelihood", "Converged"]].tolist() == [
        "360",
        f"{fits[3].llf:.2f}",
        "True",
    ]


def outputs(fits):
    each = fits[1].model.fit_individual
    with pytest.warns(Warning):
        bayes = smc.HierarchicalBayesLogit.from_formula(
            ODD, fits[0].model.data.frame, groups="set", panel="person"
        ).fit(40)
        others = [bayes, each(), smc.conjoint.segment(bayes, 2)]
    tables = [res.summary() for res in (*fits, *others)]
    return [*fits, *others], [
        *tables,
        fits[3].summary2(),
        smc.summary_col(fits, stars=True),
    ]


def test_html_and_notebooks(fits):
    results, tables = outputs(fits)
    for html in (
        *(t.as_html() for t in tables),
        *(r._repr_html_() for r in (*results, *tables)),
    ):
        assert "<b>" not in html
        assert "&lt;b&gt;" in html
        assert "a_b &amp; 5%" in html
    assert repr(fits[0]) == "<ConditionalLogitResults: print its summary()>"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(fits, tmp_path):
    body = "\n\\clearpage\n".join(table.as_latex() for table in outputs(fits)[1])
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_formula_engines(fits, engine, monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("this statsmodels has one formula engine")
    pytest.importorskip(engine)
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    for res, before in zip(fit_all("y ~ x + z"), fits, strict=True):
        assert_allclose(res.params, before.params)
        name = res.params.index[0]
        assert_allclose(res.t_test(f"{name} = 0").tvalue, res.tvalues[name])
        assert_allclose(res.f_test(f"{name} = 0").fvalue, res.tvalues[name] ** 2)
    tree = smc.pathmox.Pathmox.from_formula(
        "x ~ z + C(brand)", mixture_data(60), ["income"]
    ).fit()
    assert "brand" in str(tree[1].result.summary())


def public(cls):
    return {name for name in dir(cls) if not name.startswith("_")}


def inherited(obj, parent):
    owners = {
        n: next(c for c in type(obj).__mro__ if n in vars(c)) for n in public(parent)
    }
    return {
        n
        for n, c in owners.items()
        if not c.__module__.startswith("statsmodels_choice")
    }


def test_what_is_inherited_unchanged_is_right(fits):
    for res in fits:
        model, params, k = res.model, res.params.to_numpy(), len(res.params)
        scores, hessian = model.score_obs(params), model.hessian(params)
        bread = np.linalg.inv(-hessian)
        expected = {
            "aic": 2 * k - 2 * res.llf,
            "bse": np.sqrt(np.diag(bread)),
            "bsejac": np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))),
            "bsejhj": np.sqrt(np.diag(bread @ scores.T @ scores @ bread)),
            "df_modelwc": k,
            "hessv": hessian,
            "normalized_cov_params": bread,
            "score_obsv": scores,
        }
        for name, value in expected.items():
            assert_allclose(getattr(res, name), value, rtol=1e-6, atol=1e-10)
        assert_allclose(
            res.f_test((np.eye(k), -params)).fvalue, 4 * params @ -hessian @ params / k
        )
        assert_allclose(model.nloglike(params), -model.loglike(params))
        assert (model.endog_names, model.exog_names) == ("y", list(res.params.index))
        # A name that a new statsmodels adds must be looked at, and then listed here.
        rest = {"f_test", "initialize", "pvalues", "use_t"}
        assert inherited(res._results, base.GenericLikelihoodModelResults) <= {
            *expected,
            *rest,
        }
        assert inherited(model, base.GenericLikelihoodModel) <= {
            "endog_names",
            "exog_names",
            "nloglike",
        }


def test_options_agree_across_the_package(fits):
    owners = [
        smc,
        smc.conjoint,
        smc.pathmox,
        smc.pathmox.Pathmox,
        smc.pathmox.tree.PathmoxTree,
    ]
    owners += [
        smc.HierarchicalBayesLogit,
        *(type(o) for res in fits for o in (res.model, res._results)),
    ]
    defaults = {"n_jobs": None, "progress": None, "seed": 0, "missing": "drop"}
    seen = 0
    for owner in owners:
        for name in public(owner):
            if inspect.isfunction(function := getattr(owner, name)):
                given = inspect.signature(function).parameters
                assert not {"random_state", "rng", "verbose", "n_boot", "n_reps"} & set(
                    given
                )
                # A profile shows a bar, but its steps depend on each other.
                assert ("progress" in given) <= ("n_jobs" in given or "profile" in name)
                for option in set(defaults) & set(given):
                    assert given[option].default == defaults[option], (name, option)
                    seen += 1
    assert seen > 50
