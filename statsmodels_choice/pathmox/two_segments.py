"""Compare the model in two given segments."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._keywords import explains_keywords
from .._messages import check_count, listing
from .._random import generator, streams
from .._typing import ColumnLike, Environment, Seed
from ..data.formula.namespace import capture
from ..data.reading import columns as col
from ..estimation import jobs
from ..exceptions import ChoiceDataError
from .model import glm_nodes
from .report import test_table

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


def compare_segments(
    formula: str,
    data: pd.DataFrame,
    segment: ColumnLike,
    family: Family | None = None,
    *,
    n_permutations: int = 999,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = False,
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
    n_permutations : int, default 999
        Shuffles of the labels, each with a refit of the global test.
    seed : int, Generator or None, default 0
    n_jobs : int, optional
        Shuffles to run at once. Results do not depend on it.
    progress : bool, default False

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
    codes, labels = col.encode(nodes.values(segment))
    if len(labels) != 2 or (codes < 0).any():
        raise ChoiceDataError(
            f"segment must give every row one of two labels, but has {listing(labels)}"
            f"{' and missing values' * bool((codes < 0).any())}. Select the rows to "
            "compare."
        )
    units, left, rng = np.arange(len(codes)), codes == 0, generator(seed)
    pooled = nodes.fit(units)
    outcome = nodes.compare(units, pooled, left)
    shuffled = jobs.run(
        lambda own: nodes.compare(units, pooled, own.permutation(left)).test.log_p,
        streams(rng, n_permutations),
        n_jobs,
        "Permutations",
        progress,
    )
    beaten = (np.array(shuffled) <= outcome.test.log_p + 1e-9).sum()
    tests = {
        "global": (outcome.test.statistic, np.exp(outcome.test.log_p)),
        "permutation": (outcome.test.statistic, (1 + beaten) / (1 + n_permutations)),
    }
    residuals = nodes.result(units, pooled).resid_pearson.to_numpy()
    for name, values in (("response", nodes.data.y), ("residuals", residuals)):
        u, p = stats.mannwhitneyu(values[left], values[~left])
        tests[f"rank of {name}"] = (u / left.sum() / (~left).sum(), p)
    fits = dict(zip(labels, outcome.fits, strict=True))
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
    df = variance**2 / (a.bse**4 / a.df_resid + b.bse**4 / b.df_resid)
    tied = test_table(nodes.coefficient_tests(units, left, "tied"), nodes.names)
    table = table.join(tied[["statistic", "pvalue"]])
    table = table.assign(
        welch_t=(a.params - b.params) / np.sqrt(variance),
        welch_df=np.inf if nodes.known_scale else df,
    )
    table["welch_pvalue"] = 2 * stats.t.sf(table["welch_t"].abs(), table["welch_df"])
    notes = [
        f"Segment {label}: {note}"
        for label, fit in fits.items()
        for note in nodes.notes(fit)
    ]
    return SegmentComparison(
        pd.DataFrame(tests, ["statistic", "pvalue"]).T, table, results, notes
    )
