import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from stargazer.stargazer import Stargazer
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

import statsmodels_choice as smc

from ..helpers import build, jacobian, simulated


@pytest.fixture
def res(data, model_class):
    return build(data, model=model_class, panel="person").fit(cov_type="cluster")


def test_fit_statistics(res, data):
    llnull = -np.log(data.groupby("set").size()).sum()
    llf = np.log(res.predict()[data.y == 1]).sum()
    assert isinstance(res.model, GenericLikelihoodModel)
    assert (res.nobs, res.df_model, res.df_resid) == (120, 10, 110)
    assert_allclose(
        [res.llf, res.llnull, res.prsquared], [llf, llnull, 1 - llf / llnull]
    )
    assert_allclose([res.aic, res.bic], [20 - 2 * llf, 10 * np.log(120) - 2 * llf])
    assert_allclose(res.model.fit().llr_pvalue, stats.chi2.sf(2 * (llf - llnull), 10))
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.params / res.bse)))
    assert_allclose(res.conf_int(0.1)[1], res.params + stats.norm.isf(0.05) * res.bse)
    assert res.cov_params().columns.equals(res.params.index)
    assert_allclose(res.resid_response, data.y - res.fittedvalues)
    assert res.score_obsv.shape == (120, 10)


def test_one_parameter(data):
    res = build(data, "y ~ x").fit()
    assert res.conf_int().shape == (1, 2)
    assert_allclose(res.wald_test("x").statistic, res.tvalues.x**2)
    assert f"{res.params.x:.4f}" in str(res.summary2())


def test_predict(data):
    res = build(data, "y ~ x + z", offset="w").fit()
    new = (
        simulated(30, seed=5).drop(columns=["y", "alt"]).sample(frac=1, random_state=1)
    )
    new.index = pd.Index(list("ab") * len(new))[: len(new)]
    new = new[(new.set > 0) | ~new.set.duplicated()]
    utility = new[["x", "z"]] @ res.params + new.w
    expected = utility.groupby(new.set.to_numpy()).transform(special.softmax)
    assert res.predict(new).index.equals(new.index)
    assert_allclose(res.predict(new), expected)
    assert_allclose(res.predict(new, which="utility"), utility)
    with pytest.raises(ValueError, match="'prob'"):
        res.predict(which="mean")


def test_prediction_errors_equal_the_delta_method(res):
    slope = jacobian(lambda b: res.model.predict(b).to_numpy(), res.params)
    table = res.get_prediction().summary_frame()
    variance = ((slope @ res.cov_params().to_numpy()) * slope).sum(axis=1)
    assert_allclose(table.se, np.sqrt(variance), rtol=1e-6)
    assert ((table.ci_lower > 0) & (table.ci_lower < table.predicted)).all()
    assert ((table.ci_upper < 1) & (table.ci_upper > table.predicted)).all()


def test_wald_tests(res):
    b, cov = res.params, res.cov_params()
    se = np.sqrt(cov.x.x + cov["ASC[b]"]["ASC[b]"] - 2 * cov.x["ASC[b]"])
    assert_allclose(res.t_test("x - ASC[b] = 1").tvalue, (b.x - b["ASC[b]"] - 1) / se)
    table = res.wald_test_terms(combine_terms=["n"]).table
    assert list(table.index) == ["brand", "x", "z", "ASC", "income", "n"]
    assert table.df_constraint.tolist() == [2, 1, 1, 3, 3, 5]
    names = ["income[b]", "income[c]", "income[d]"]
    expected = b[names] @ np.linalg.solve(cov.loc[names, names], b[names])
    assert_allclose(table.statistic["income"], expected)
    assert_allclose(res.wald_test(dict.fromkeys(names, 0)).statistic, expected)
    assert_allclose(
        res.f_test(", ".join(names)).pvalue, stats.f.sf(expected / 3, 3, 29)
    )
    with pytest.raises(ValueError, match="The parameters are"):
        res.t_test("cost = 0")


def test_pairwise_tests_do_not_depend_on_the_coding(data):
    plain = build(data, "y ~ x + brand").fit()
    effects = build(data, "y ~ C(brand, Sum) + x").fit()
    table = effects.t_test_pairwise("C(brand, Sum)").result_frame
    assert list(table.index) == ["q-p", "r-p", "r-q"]
    assert_allclose(table.coef[:2], plain.params[:2])
    assert_allclose(table["std err"][:2], plain.bse[:2])


def test_methods_that_make_no_sense_say_why(res):
    model = res.model
    for method in (
        model.hessian_factor,
        model.expandparams,
        model.reduceparams,
        res.get_nlfun,
    ):
        with pytest.raises(NotImplementedError, match=r"\w+ \w+"):
            method(res.params)


def test_the_summary_describes_the_sample(res, data):
    for summary in (res.summary(), res.summary2()):
        text = " ".join(str(summary).split())
        for fact in (
            "No. Choice Sets: 120",
            f"No. Rows: {len(data)}",
            "No. Respondents: 30",
            "Covariance Type: cluster",
            "No. Clusters: 30",
            "Converged: True",
            "Clusters: 'person'",
            f"ASC[b] {res.params['ASC[b]']:.4f} {res.bse['ASC[b]']:.4f}",
        ):
            assert fact in text
    assert "ASC[b]" in res.summary().as_csv()


def test_long_names_stay_whole_and_aligned(data):
    medium, long = "m" * 40, "long_" * 30
    res = build(
        data.assign(**{medium: data.x, long: data.z}), f"y ~ {medium} + {long}"
    ).fit()
    lines = str(res.summary()).splitlines()
    at = lines.index(long)
    assert lines[at - 1].startswith(medium)
    assert len(lines[at - 1]) == len(lines[at + 1]) == len(lines[1]) <= 100


@pytest.fixture
def odd_names(data):
    labels = {"p": "0", "q": "<b>&amp;$x$", "r": r"a_b & 5% ^~{\input}#"}
    data = data.assign(brand=data.brand.map(labels), alt="<i>" + data.alt)
    return build(data).fit()


def test_names_stay_text_in_html(odd_names):
    for summary in (odd_names.summary(title="<u>"), odd_names.summary2(title="<u>")):
        parser, tags, texts = HTMLParser(), set(), []
        parser.handle_starttag = lambda tag, _, tags=tags: tags.add(tag)
        parser.handle_data = texts.append
        parser.feed(summary._repr_html_())
        assert not tags & {"b", "i", "u"}
        assert all(name in "".join(texts) for name in odd_names.params.index)


def test_names_stay_text_in_latex(odd_names, tmp_path):
    body = odd_names.summary().as_latex() + odd_names.summary2().as_latex()
    assert r"a\_b \& 5\% \textasciicircum{}\textasciitilde{}\{\textbackslash{}" in body
    if shutil.which("pdflatex"):
        source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "t.tex").write_text(source)
        command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_side_by_side_tables(res, data):
    small = build(data, "y ~ x + z").fit(fixed={"z": 0})
    assert f"({res.bse.x:.4f})" in str(summary_col([res, small], stars=True))
    page = Stargazer([res, small]).render_html()
    assert f"{small.params.x:.3f}" in page
    assert "<td>120</td>" in page


@pytest.mark.long
def test_importing_loads_no_extra():
    code = (
        "import sys, statsmodels_choice; "
        "print([m for m in ('matplotlib', 'dask', 'arviz') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"[]"


def test_simulated_choices_follow_the_probabilities():
    data = pd.DataFrame({"set": np.arange(60_000) // 3, "x": [0.0, 1, 2] * 20_000})
    data = data.assign(on=data.set.gt(0) | data.x.eq(0)).sample(frac=1, random_state=0)
    options = {"groups": "set", "avail": "on"}
    y = smc.simulate_choices("~ x", data, {"x": 0.5}, **options)
    assert (y.groupby(data.set).sum() == 1).all()
    assert not y[~data.on].any()
    assert_allclose(y.groupby(data.x).mean(), special.softmax([0, 0.5, 1]), atol=0.01)
    assert y.equals(smc.simulate_choices("~ x", data, [0.5], **options))
    assert not y.equals(smc.simulate_choices("~ x", data, [0.5], seed=1, **options))
    with pytest.raises(ValueError, match="not a parameter"):
        smc.simulate_choices("~ x", data, {"z": 1}, **options)


def test_simulating_from_results_recovers_them(res):
    new = simulated(5000, seed=1)
    again = build(new.assign(y=smc.simulate_choices(res, new))).fit()
    assert (abs(again.params - res.params) < 3.5 * again.bse).all()


def test_labelled_hypotheses_go_by_name(res):
    backwards = res.cov_params().iloc[::-1, ::-1]
    test = res.t_test(pd.Series({"z": 1.0, "x": 0}), cov_p=backwards)
    assert_allclose(test.tvalue, res.tvalues.z)
    assert_allclose(res.cov_params(column="z"), res.bse.z**2)
    assert_allclose(
        res.cov_params(column=["z", "x"]), backwards.loc[["z", "x"], ["z", "x"]]
    )


def test_the_seed_that_made_the_attributes_can_be_reused():
    data = pd.DataFrame({"x": np.random.default_rng(0).random(6000)})
    data["y"] = smc.simulate_choices("~ x", data, [0], groups=data.index // 3, seed=0)
    assert abs(data.x.corr(data.y)) < 0.04


def test_as_many_new_rows_as_id_columns(data):
    res = build(data, "y ~ x", groups=["person", "task"]).fit()
    new = pd.DataFrame({"person": 1, "task": 1, "x": [0.0, 0.0]})
    assert res.predict(new).tolist() == [0.5, 0.5]
