"""Compare the model in two given segments."""

from __future__ import annotations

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
        response`` and ``rank of residuals``. A rank statistic is the probability that a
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
    """Return U / (n₁ n₂), and the p-value of Mann and Whitney's test.

    With `robust`, Brunner and Munzel's p-value is used if it is larger. A value's
    placement is the number of the other segment's values below it. The variance of U
    is then Σ m / (m − 1) Σ P² over the segments, where P sums a unit's centred
    placements, and m counts the segment's units.
    """
    units = np.arange(len(left))
    first = left[robust.owners(units)] if robust else left
    u, p = stats.mannwhitneyu(values[first], values[~first])
    n_pairs = first.sum() * (~first).sum()
    if robust:
        placements = stats.rankdata(values)
        for side in (first, ~first):
            placements[side] -= stats.rankdata(values[side])
            placements[side] -= placements[side].mean()
        sums = robust.by_unit(units, placements[None])[0]
        df = np.array([left.sum(), (~left).sum()]) - 1
        if df.min() < 1:
            return u / n_pairs, np.nan
        squares = np.array([(sums[side] ** 2).sum() for side in (left, ~left)])
        variances = squares * (df + 1) / df
        variance = variances.sum()
        if variance > 0:
            t = abs(u - n_pairs / 2) / np.sqrt(variance)
            welch_df = variance**2 / (variances**2 / df).sum()
            p = max(p, 2 * stats.t.sf(t, welch_df))
    return u / n_pairs, float(p)


def _with_welch_tests(
    table: pd.DataFrame, a: GLMResults, b: GLMResults, known_variance: bool
) -> pd.DataFrame:
    """Add t = (β_a − β_b) / √(v_a + v_b), on Welch and Satterthwaite's df."""
    variance = a.bse**2 + b.bse**2
    df_a, df_b = (getattr(r, "df_resid_inference", r.df_resid) for r in (a, b))
    df = variance**2 / (a.bse**4 / df_a + b.bse**4 / df_b)
    table = table.assign(
        welch_t=(a.params - b.params) / np.sqrt(variance),
        welch_df=np.inf if known_variance else df,
    )
    table["welch_pvalue"] = 2 * stats.t.sf(table["welch_t"].abs(), table["welch_df"])
    return table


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

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.spector.load_pandas().data
    >>> found = compare_segments("TUCE ~ GPA", data, "PSI", n_permutations=19)
    >>> print(found.tests.loc["global"].round(2).to_dict())
    {'statistic': 0.9, 'pvalue': 0.42}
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
    units = np.arange(len(codes))
    left = codes == 0
    rng = generator(seed)
    pooled = nodes.fit(units)
    robust = nodes if isinstance(nodes, RobustGLMNodes) else None
    scores = robust.moments(units, pooled, pooled) if robust else None

    def global_test(side: Mask) -> Test:
        if scores is not None:
            return Test(*scores.test(side))
        return nodes.compare(units, pooled, side).test

    observed = global_test(left)
    shuffled = jobs.run(
        lambda stream: global_test(stream.permutation(left)).log_p,
        streams(rng, n_permutations),
        n_jobs,
        "Permutations",
        progress,
    )
    n_as_extreme = (np.array(shuffled) <= observed.log_p + 1e-9).sum()
    tests = {
        "global": (observed.statistic, np.exp(observed.log_p)),
        "permutation": (observed.statistic, (1 + n_as_extreme) / (1 + n_permutations)),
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
    tied_tests = nodes.coefficient_tests(units, left, "tied")
    table = table.join(test_table(tied_tests, nodes.names)[["statistic", "pvalue"]])
    a, b = results.values()
    table = _with_welch_tests(table, a, b, nodes.known_scale and not robust)
    notes = [
        f"Segment {label}: {note}"
        for label, fit in fits.items()
        for note in nodes.notes(fit)
    ]
    # The permutation test goes to the check as a χ² with the same p-value.
    shuffles = Test(stats.chi2.isf(tests["permutation"][1], 1), 1)
    others = {"global": observed, "permutation": shuffles}
    notes += check_tests(nodes, units, left, "tied", tied_tests, others)
    return SegmentComparison(
        pd.DataFrame(tests, ["statistic", "pvalue"]).T, table, results, notes
    )
