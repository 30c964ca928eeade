"""Pairs of levels that have no test do not stop the others."""

import numpy as np
import pytest
from statsmodels.stats.contrast import t_test_multi

from ..helpers import build, simulated

Q, R = "brand[T.q]", "brand[T.r]"


@pytest.fixture(scope="module")
def model():
    return build(simulated(), "y ~ x + brand")


@pytest.mark.parametrize("use_t", [False, True])
def test_a_free_fit_gives_statsmodels_table(model, use_t):
    res, methods = model.fit(use_t=use_t), ["hs", "fdr_bh"]
    found = res.t_test_pairwise("brand", methods)
    labels = found.contrast_labels
    expected = t_test_multi(res, found.contrasts, methods, contrast_names=labels)
    assert found.result_frame.equals(expected)


@pytest.mark.parametrize(
    ("restriction", "settled"),
    [
        ({"constraints": f"{R} = {Q} + 0.25"}, {"r-q": 0.25}),
        ({"fixed": {Q: 0.5}}, {"q-p": 0.5}),
        ({"fixed": {Q: 0.5, R: 2}}, {"q-p": 0.5, "r-p": 2, "r-q": 1.5}),
    ],
)
def test_settled_pairs_have_no_test_and_do_not_count(model, restriction, settled):
    res = model.fit(**restriction)
    table = res.t_test_pairwise("brand", "bonferroni").result_frame
    untested, tested = table.loc[[*settled]], table.drop(index=[*settled])
    assert untested.coef.to_dict() == pytest.approx(settled)
    assert untested.iloc[:, 1:-1].isna().all(axis=None)
    assert not untested["reject-bonferroni"].any()
    assert np.allclose(tested["std err"], res.bse[R])
    assert np.allclose(tested["pvalue-bonferroni"], (2 * tested["P>|z|"]).clip(0, 1))


def test_the_limits_follow_alpha(model):
    table = model.fit().t_test_pairwise("brand", alpha=0.1).result_frame
    half_width = table["Conf. Int. Upp."] - table.coef
    assert np.allclose(half_width / table["std err"], 1.644854)
