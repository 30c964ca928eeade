"""AMCEs and marginal means, against statsmodels' formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmodels_choice import conjoint
from statsmodels_choice.exceptions import (
    ChoiceDataError,
    ChoiceDataWarning,
    LevelWarning,
)

ATTRIBUTES = ["roof", "rent"]


def profiles(n=80, seed=0):
    rng = np.random.default_rng(seed)
    person = np.arange(n).repeat(8)
    data = pd.DataFrame(
        {
            "respondent": person,
            "roof": rng.choice(["slate", "thatch", "tin"], len(person)),
            "rent": rng.choice([500, 700, 900], len(person)),
            "party": np.array(["left", "right"])[person % 2],
            "late": np.tile([0] * 4 + [1] * 4, n),
            "w": rng.uniform(0.3, 3, n)[person],
        }
    )
    taste = rng.normal(1, 1, n)[person]
    data["rating"] = taste * (data.roof == "tin") - data.rent / 300
    data["rating"] += rng.gumbel(size=len(data))
    best = data.rating.groupby(data.index // 2).transform("max")
    return data.assign(choice=(data.rating == best) * 1)


def regression(formula, data, weights=None, **options):
    model = smf.wls(formula, data, weights=data[weights] if weights else 1.0)
    return model.fit(
        cov_type="cluster", cov_kwds={"groups": data.respondent}, **options
    )


def table_of(res):
    return np.column_stack([res.params, res.bse, res.conf_int()])


COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("outcome", ["choice", "rating"])
def test_subgroups_match_least_squares(outcome, weights):
    data = profiles()
    options = {"outcome": outcome, "weights": weights, "use_t": weights is None}
    effects = conjoint.amce(data, ATTRIBUTES, "party", **options).summary_frame()
    means = conjoint.marginal_means(data, ATTRIBUTES, "party", **options)
    for party, own in data.groupby("party"):
        t = {"use_t": options["use_t"]}
        res = regression(f"{outcome} ~ roof + C(rent)", own, weights, **t)
        assert_allclose(effects.loc[party].dropna()[COLUMNS], table_of(res)[1:])
        res = regression(f"{outcome} ~ 0 + C(rent)", own, weights, **t)
        assert_allclose(means.summary_frame().loc[party].loc["rent"], table_of(res))


def test_base_levels_and_rows_without_clusters():
    data = profiles()
    res = conjoint.amce(data, ATTRIBUTES, base={"roof": "tin"}, cluster=None)
    table = res.summary_frame()
    assert table.index.names == ["attribute", "level"]
    assert table.estimate["roof", "tin"] == 0
    assert np.isnan(table.se["roof", "tin"])
    formula = "choice ~ C(roof, Treatment('tin')) + C(rent)"
    want = smf.ols(formula, data).fit(cov_type="HC1")
    assert_allclose(table.dropna()[COLUMNS], table_of(want)[1:])
    assert "(base)" in res.summary().as_text()


@pytest.mark.parametrize("by", ["party", "late"])
def test_differences_are_the_interactions(by):
    """`late` varies within respondents, so its subgroups are correlated."""
    data = profiles()
    res = conjoint.amce(data, ATTRIBUTES, by)
    want = regression(f"choice ~ (roof + C(rent)) * {by}", data)
    terms = [name for name in want.params.index if ":" in name]
    found = res.differences().dropna()
    assert_allclose(found.estimate, want.params[terms])
    # The two differ in their small-sample factors alone.
    ratio = found.se.to_numpy() / want.bse[terms].to_numpy()
    assert_allclose(ratio, ratio[0])
    assert ratio[0] == pytest.approx(1, abs=0.01)
    statistic = want.wald_test(terms, scalar=True).statistic / ratio[0] ** 2
    assert_allclose(res.wald_test().loc["(all)"].iloc[:2], [statistic, 4])
    other = conjoint.amce(data, ATTRIBUTES, by, base={"rent": 900})
    assert_allclose(other.wald_test(), res.wald_test())


@pytest.mark.slow
@pytest.mark.parametrize("function", [conjoint.amce, conjoint.marginal_means])
def test_the_joint_test_holds_its_level(function):
    pvalues = [
        function(profiles(60, seed), ATTRIBUTES, "party").wald_test().pvalue["(all)"]
        for seed in range(300)
    ]
    assert 0.02 < np.mean(np.less(pvalues, 0.05)) < 0.085


@pytest.mark.parametrize("function", [conjoint.amce, conjoint.marginal_means])
def test_what_changes_nothing(function):
    data = profiles().assign(opt_out=0)
    want = function(data, ATTRIBUTES, weights="w").summary_frame()
    none = data.iloc[::2].assign(opt_out=1, roof="none", rent=np.nan, choice=0)
    other = pd.concat([data, none]).sample(frac=1, random_state=0)
    other = other.assign(w=other.w * 1000).rename(columns={"roof": "Q2.5 ('roof')"})
    found = function(other, ["Q2.5 ('roof')", "rent"], weights="w").summary_frame()
    assert_allclose(found, want, atol=1e-12)
    assert found.loc["rent"].index.tolist() == [500, 700, 900]


def test_truth_values_and_numbers_stay_apart():
    data = profiles().assign(tin=lambda d: d.roof == "tin")
    table = conjoint.marginal_means(data, ["late", "tin"]).summary_frame()
    assert [str(level) for _, level in table.index] == ["0", "1", "False", "True"]


def test_a_follow_up_is_no_profile():
    data = profiles().assign(follow_up=0)
    both = pd.concat([data, data[data.choice == 1].assign(follow_up=1)])
    res = conjoint.amce(both, ATTRIBUTES)
    assert_allclose(
        res.summary_frame(), conjoint.amce(data, ATTRIBUTES).summary_frame()
    )
    assert "320 rows" in res.notes[0]


def test_missing_values_are_counted():
    data = profiles()
    data.loc[:6, "roof"] = None
    with pytest.warns(ChoiceDataWarning, match="7 profiles of 640 .* 'roof'"):
        assert conjoint.amce(data, ATTRIBUTES).nobs == 633
    with pytest.warns(ChoiceDataWarning, match="'roof' is missing in 7 profiles"):
        table = conjoint.marginal_means(data, ATTRIBUTES).summary_frame()
    for name in ATTRIBUTES:
        assert_allclose(table.estimate[name], data.groupby(name).choice.mean())


def test_restricted_designs():
    data = profiles()
    assert conjoint.amce(data, ATTRIBUTES).notes == []
    data["straw"] = np.where(data.roof == "thatch", "yes", "no")
    res = conjoint.amce(data, [*ATTRIBUTES, "straw"])
    table = res.summary_frame()
    unknown = table.index[table.estimate.isna()].tolist()
    assert unknown == [("roof", "thatch"), ("straw", "yes")]
    want = conjoint.amce(data, ATTRIBUTES).summary_frame()
    assert_allclose(table.loc["roof", "tin"], want.loc["roof", "tin"])
    assert "never occur together" in res.notes[0]
    assert "no estimate for 2 levels" in res.notes[1]


def test_empty_and_lonely_cells():
    data = profiles()
    data.loc[(data.party == "left") & (data.roof == "tin"), "roof"] = "slate"
    data.loc[8:10, "roof"] = "turf"
    res = conjoint.marginal_means(data, ATTRIBUTES, "party")
    table = res.summary_frame()
    assert table.loc["left", "roof", "tin"].isna().all()
    assert table.loc["right", "roof", "turf"].isna().tolist() == [False, *[True] * 3]
    assert res.wald_test().df.tolist() == [1, 2, 3]


def test_refusals_and_few_clusters():
    data = profiles()
    with pytest.raises(ChoiceDataError, match=r"'rating' has 640 .* continuous"):
        conjoint.amce(data, ["rating"])
    with pytest.raises(ChoiceDataError, match="cluster=None"):
        conjoint.amce(data.drop(columns="respondent"), ATTRIBUTES)
    with pytest.raises(ChoiceDataError, match="Did you mean 'roof'"):
        conjoint.amce(data, ["rof"])
    with pytest.raises(ValueError, match="Did you mean 'tin'"):
        conjoint.amce(data, ATTRIBUTES, base={"roof": "Tin"})
    with pytest.raises(ValueError, match="Pass by="):
        conjoint.amce(data, ATTRIBUTES).differences()
    with pytest.warns(LevelWarning, match="10 clusters"):
        conjoint.amce(profiles(10), ATTRIBUTES)


def test_the_plot_shows_the_table_and_leaves_text_alone(pyplot):
    data = profiles().replace({"roof": {"tin": r"$5 to $\x"}})
    res = conjoint.marginal_means(data, ATTRIBUTES, "party")
    figure = res.plot()
    figure.canvas.draw()
    ax = figure.axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()][:2] == ["roof", r"$5 to $\x"]
    assert_allclose(ax.lines[2].get_xdata(), res.summary_frame().estimate["right"])
