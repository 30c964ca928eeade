"""Compare the model in two given segments."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._data import columns as col
from .._data.expressions import capture
from .._estimation import jobs
from .._typing import ColumnLike, Environment, Floats, Mask, Seed
from .._utils.messages import check_count, explains_keywords, listing
from .._utils.random import generator, streams
from ..exceptions import ChoiceDataError
from ._glm_robust import RobustGLMNodes, check_tests, with_covariance
from ._model import glm_nodes
from ._node_model import Test
from ._tree import test_table

_TESTS = ("statistic", "pvalue", "welch_t", "welch_df", "welch_pvalue")


@explains_keywords
class SegmentComparison(NamedTuple):
    """The outcome of `compare_segments`.

    Attributes
    ----------
    tests : DataFrame
        ``statistic`` and ``pvalue`` of the rows ``global``, ``permutation``, ``rank of
        response`` and ``rank of residuals``. A rank statistic is the chance that a
        value of the first segment exceeds one of the second.
    coefficients : DataFrame
        Each segment's estimates, the coefficient test (``statistic``, ``pvalue``) and
        Welch's (``welch_t``, ``welch_df``, ``welch_pvalue``).
    results : dict
        The statsmodels results of each segment.
    notes : list of str
    """

    tests: pd.DataFrame
    coefficients: pd.DataFrame
    results: dict[Hashable, GLMResults]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n\n".join(
            [self.tests.to_string(), self.coefficients.to_string(), *self.notes]
        )


def _rank_test(
    values: Floats, left: Mask, robust: RobustGLMNodes | None
) -> tuple[float, float]:
    """Make Mann and Whitney's test or, if less significant, Brunner and Munzel's."""
    units = np.arange(len(left))
    first = left[robust.owners(units)] if robust else left
    u, p = stats.mannwhitneyu(values[first], values[~first])
    pairs = first.sum() * (~first).sum()
    if robust:
        # The number of the other segment's values that lie below each value.
        below = stats.rankdata(values)
        for side in (first, ~first):
            below[side] -= stats.rankdata(values[side])
            below[side] -= below[side].mean()
        sums = robust.by_unit(units, below[None])[0]
        df = np.array([left.sum(), (~left).sum()]) - 1
        if df.min() < 1:
            return u / pairs, np.nan
        parts = np.array([(sums[s] ** 2).sum() for s in (left, ~left)]) * (df + 1) / df
        if (variance := parts.sum()) > 0:
            t = abs(u - pairs / 2) / np.sqrt(variance)
            p = max(p, 2 * stats.t.sf(t, variance**2 / (parts**2 / df).sum()))
    return u / pairs, p


def compare_segments(
    formula: str,
    data: pd.DataFrame,
    segment: ColumnLike,
    family: Family | None = None,
    *,
    cov_type: str | None = None,
    n_permutations: int = 999,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: Environment = None,
    **keywords: ColumnLike,
) -> SegmentComparison:
    """Test whether a GLM differs between two segments that were fixed in advance.

    Parameters
    ----------
    formula, data, family, eval_env, **keywords
        As in `Pathmox.from_formula`, without ``freq_weights``.
    segment : str, Series or array_like
        Each row's segment; there must be two.
    cov_type : {"nonrobust", "robust", "cluster"}, optional
        As in `Pathmox.fit`. With ``"robust"`` or ``panel``, the rank tests too allow
        for unequal variances and repeated rows, and people are shuffled whole.
    n_permutations : int, default 999
        Shuffles of the labels, each with its own global test.
    seed : int, Generator or None, default 0
    n_jobs : int, optional
        Shuffles to run at once; by default, several if the work is long.
        Results do not depend on it.
    progress : bool, optional
        Whether to show a bar. By default long work does, but not in a log.

    Returns
    -------
    SegmentComparison
        With ``tests``, ``coefficients`` and ``results``.
    """
    check_count(n_permutations, "n_permutations", 1)
    if keywords.get("freq_weights") is not None:
        raise ValueError(
            "Frequency weights cannot be ranked or permuted. Repeat the rows."
        )
    nodes = glm_nodes(formula, data, capture(eval_env, depth=1), family, keywords)
    nodes = with_covariance(nodes, cov_type)
    codes, labels = col.encode(nodes.values(segment))
    if len(labels) != 2 or (codes < 0).any():
        raise ChoiceDataError(
            f"segment must give every row one of two labels, but has {listing(labels)}"
            f"{' and missing values' * bool((codes < 0).any())}. Select the rows to "
            "compare."
        )
    units, left, rng = np.arange(len(codes)), codes == 0, generator(seed)
    pooled = nodes.fit(units)
    robust = nodes if isinstance(nodes, RobustGLMNodes) else None
    scores = robust.moments(units, pooled, pooled) if robust else None

    def test(side: Mask) -> Test:
        if scores is not None:
            return Test(*scores.test(side))
        return nodes.compare(units, pooled, side).test

    whole = test(left)
    shuffled = jobs.run(
        lambda own: test(own.permutation(left)).log_p,
        streams(rng, n_permutations),
        n_jobs,
        "Permutations",
        progress,
    )
    beaten = (np.array(shuffled) <= whole.log_p + 1e-9).sum()
    tests = {
        "global": (whole.statistic, np.exp(whole.log_p)),
        "permutation": (whole.statistic, (1 + beaten) / (1 + n_permutations)),
    }
    residuals = nodes.result(units, pooled).resid_pearson.to_numpy()
    for name, values in (("response", nodes.data.y), ("residuals", residuals)):
        tests[f"rank of {name}"] = _rank_test(values, left, robust)
    fits = {
        label: nodes.fit(units[codes == i], pooled) for i, label in enumerate(labels)
    }
    results = {
        label: nodes.result(units[codes == i], fits[label])
        for i, label in enumerate(labels)
    }
    table = pd.DataFrame(
        {
            f"segment {label}" if label in _TESTS else label: nodes.params(fit)
            for label, fit in fits.items()
        },
        nodes.names,
    )
    a, b = results.values()
    variance = a.bse**2 + b.bse**2
    df_a, df_b = (getattr(r, "df_resid_inference", r.df_resid) for r in (a, b))
    df = variance**2 / (a.bse**4 / df_a + b.bse**4 / df_b)
    each = nodes.coefficient_tests(units, left, "tied")
    tied = test_table(each, nodes.names)
    table = table.join(tied[["statistic", "pvalue"]])
    table = table.assign(
        welch_t=(a.params - b.params) / np.sqrt(variance),
        welch_df=np.inf if nodes.known_scale and not robust else df,
    )
    table["welch_pvalue"] = 2 * stats.t.sf(table["welch_t"].abs(), table["welch_df"])
    notes = [
        f"Segment {label}: {note}"
        for label, fit in fits.items()
        for note in nodes.notes(fit)
    ]
    shuffles = Test(stats.chi2.isf(tests["permutation"][1], 1), 1)
    others = {"global": whole, "permutation": shuffles}
    notes += check_tests(nodes, units, left, "tied", each, others)
    return SegmentComparison(
        pd.DataFrame(tests, ["statistic", "pvalue"]).T, table, results, notes
    )
