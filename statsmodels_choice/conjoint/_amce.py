"""Average marginal component effects and marginal means, by least squares.

A row is a profile that someone saw, with an outcome y. The marginal mean of a level is
the mean of y over the profiles that have it, and so its coefficient in a regression on
that attribute's dummies. The AMCE of a level is its coefficient less the base level's,
in a regression on all the attributes' dummies (Hainmueller, Hopkins and Yamamoto, 2014;
Leeper, Hobolt and Tilley, 2020).

With weights w and residuals e, cluster g has the influence

    u_g = √c (X'WX)⁻¹ Σ_{i in g} w_i x_i e_i,    c = G / (G - 1) × (n - 1) / (n - K)

on the coefficients. Σ_g u_g u_g' is statsmodels' cluster covariance. Summing the
products of two regressions' influences gives their covariance, which tests need.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.regression.linear_model import WLS

from .._data import columns as col
from .._effects.market import keyed_index
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import (
    as_list,
    count,
    explains_keywords,
    listing,
    suggestion,
    warn,
)
from ..exceptions import ChoiceDataError, ChoiceDataWarning, LevelWarning
from ._amce_results import LevelEffects, LevelEstimates

# These are tuning choices.
_MOST_NUMBERS = 20  # A column with more distinct numbers is continuous.
_FEW_CLUSTERS = 30  # With fewer, normal limits are too short.
_EXPECTED_TOGETHER = 12  # Levels that should meet so often do not miss by chance.
_LINKED_CRAMER_V = 0.25  # Two attributes are linked if their association is so strong,
_LINKED_PVALUE = 1e-6  # and so clear.
_ROUNDING = 1e-9
# The readers' columns that mark rows which are no random profiles.
_NO_PROFILES = {
    "follow_up": "of a dual response's follow-up, which shows only the chosen profile.",
    "opt_out": "of the opt-out. Where it was chosen, no profile was.",
}


class _Coded(NamedTuple):
    """A column as its levels, and each profile's position among them; -1 if missing."""

    name: Hashable
    codes: Ints
    levels: list[Hashable]


@dataclass
class _Profiles:
    """The rows that are analysed; `groups` has one level if there are no subgroups."""

    outcome: pd.Series
    weights: Floats
    clusters: Ints
    attributes: list[_Coded]
    groups: _Coded
    notes: list[str]


def _coded(series: pd.Series, role: str) -> _Coded:
    """Take a column's distinct values as levels, unless it is continuous or an id."""
    codes, levels = col.encode(col.native(series.mask(col.is_blank(series))))
    name = role if series.name is None else series.name
    is_number = series.dtype.kind in "iuf"
    if is_number and len(levels) > _MOST_NUMBERS:
        raise ChoiceDataError(
            f"{name!r} has {len(levels):,} different numbers, so it is continuous, and "
            f"{role} needs levels. Cut it into a few with pandas.cut, or use "
            ".astype('category') if each number is a level."
        )
    col.refuse_id_like(name, len(levels), len(series))
    col.refuse_twins(levels, repr(name))
    if levels.dtype.kind == "f" and not (levels.to_numpy() % 1).any():
        levels = levels.astype(int)  # Blanks make floats of whole numbers.
    return _Coded(name, codes, levels.tolist())


def _profile_rows(frame: pd.DataFrame) -> tuple[Mask, list[str]]:
    """Mark the rows that are profiles, and say which are not."""
    used = np.ones(len(frame), dtype=bool)
    notes = []
    for name, reason in _NO_PROFILES.items():
        if not col.has_column(frame, name):
            continue
        marked = used & (col.as_truth(col.column(frame, name, name))[0] == 1)
        if marked.any():
            notes.append(f"Left out {count(marked.sum(), 'row')} {reason}")
            used &= ~marked
    if col.has_column(frame, "repeat") and col.has_column(frame, "original_task"):
        again = used & col.column(frame, "repeat", "repeat").gt(0).to_numpy()
        if again.any():
            notes.append(
                f"The data include {count(again.sum(), 'row')} of tasks that were "
                "asked again. To leave them out, pass data.query('repeat == 0')."
            )
    return used, notes


def _outcome(series: pd.Series) -> pd.Series:
    """Read numbers, or yes and no."""
    values, others = col.as_truth(series)
    if others:
        values = col.as_floats(series, col.describe(series, "outcome"))
    if np.isinf(values).any():
        raise ChoiceDataError(f"{col.describe(series, 'outcome')} is infinite.")
    return pd.Series(values, name=series.name or "outcome")


def _weights(series: pd.Series) -> Floats:
    role = col.describe(series, "weights")
    weights = col.as_floats(series, role)
    if ((weights < 0) | np.isinf(weights)).any():
        raise ChoiceDataError(f"{role} must be finite, and zero or more.")
    return weights


def _check_keywords(frame: pd.DataFrame, keywords: Mapping[str, ColumnLike]) -> None:
    """Refuse a list in ``by``, and explain the default columns if they are absent."""
    by = keywords["by"]
    if isinstance(by, list | tuple) and len(by) != len(frame):
        raise TypeError("by takes one column. Join several into one, such as a + b.")
    for key, remedy in {
        "outcome": "the choices (0 or 1) or ratings with outcome=.",
        "cluster": "the respondents' ids with cluster=, or pass cluster=None if each "
        "row comes from another person.",
    }.items():
        name = keywords[key]
        if isinstance(name, str) and not col.has_column(frame, name):
            raise ChoiceDataError(
                f"The data have no column {name!r}. Name the column of {remedy} "
                + col.column_hint(name, frame)
            )


def _read(
    data: Table,
    attributes: Iterable[str],
    keywords: Mapping[str, ColumnLike],
    complete: bool,
) -> _Profiles:
    """Select the profiles. Unless `complete`, they may lack some attributes."""
    frame = col.as_frame(data)
    names = list(dict.fromkeys(as_list(attributes)))
    if not names:
        raise ValueError("attributes must name at least one column.")
    _check_keywords(frame, keywords)
    by = keywords["by"]
    if isinstance(by, str) and by in names:
        raise ValueError(
            f"{by!r} has one level within each subgroup of by=. Take it "
            "out of attributes."
        )
    given = {k: col.column(frame, v, k) for k, v in keywords.items() if v is not None}
    shown = [col.column(frame, name, "attributes") for name in names]
    used, notes = _profile_rows(frame)

    blanks = {s.name or key: col.is_blank(s) & used for key, s in given.items()}
    lacking = {series.name: col.is_blank(series) & used for series in shown}
    dropped = []
    if complete:
        blanks |= lacking
    incomplete = np.any(list(blanks.values()), axis=0)
    if incomplete.any():
        columns = listing((name for name, rows in blanks.items() if rows.any()), 12)
        dropped.append(
            f"Left out {count(incomplete.sum(), 'profile')} of {used.sum():,} with "
            f"missing values in {columns}."
        )
    used &= ~incomplete
    dropped += [
        f"{name!r} is missing in {count((rows & used).sum(), 'profile')}, which its "
        "means leave out."
        for name, rows in lacking.items()
        if (rows & used).any()
    ]
    weights = _weights(given["weights"]) if "weights" in given else np.ones(len(frame))
    if (weightless := used & (weights == 0)).any():
        notes.append(f"Left out {count(weightless.sum(), 'profile')} of zero weight.")
        used &= ~weightless
    if not used.any():
        raise ChoiceDataError(" ".join(["No profile is left.", *dropped, *notes]))
    for text in dropped:
        warn(text, ChoiceDataWarning)

    rows = np.flatnonzero(used)
    given = {key: col.take(series, rows) for key, series in given.items()}
    clusters: Ints = np.arange(len(rows))
    if "cluster" in given:
        clusters, ids = col.encode(given["cluster"])
        col.check_ids(ids, col.describe(given["cluster"], "cluster"))
    groups = _Coded(None, np.zeros(len(rows), dtype=int), [None])
    if "by" in given:
        groups = _coded(given["by"], "by")
    return _Profiles(
        _outcome(given["outcome"]),
        weights[rows] / weights[rows].mean(),
        clusters,
        [_coded(col.take(series, rows), "attributes") for series in shown],
        groups,
        [*notes, *dropped],
    )


def _link_note(a: _Coded, b: _Coded) -> str | None:
    """Say how two attributes depend on each other, if they clearly do."""
    both = (a.codes >= 0) & (b.codes >= 0)
    shape = len(a.levels), len(b.levels)
    if min(shape) < 2 or not both.any():
        return None
    cells = np.ravel_multi_index((a.codes[both], b.codes[both]), shape)
    table = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    expected = stats.contingency.expected_freq(table)
    never = np.argwhere((table == 0) & (expected >= _EXPECTED_TOGETHER))
    if len(never):
        i, j = never[0]
        others = f", nor do {len(never) - 1} more pairs" if len(never) > 1 else ""
        return (
            f"{a.name!r} and {b.name!r} ({a.levels[i]!r} and {b.levels[j]!r} never "
            f"occur together{others})"
        )
    possible = expected > 0
    chi2 = np.sum((table - expected)[possible] ** 2 / expected[possible])
    cramer_v = np.sqrt(chi2 / both.sum() / (min(shape) - 1))
    pvalue = stats.chi2.sf(chi2, (shape[0] - 1) * (shape[1] - 1))
    if cramer_v > _LINKED_CRAMER_V and pvalue < _LINKED_PVALUE:
        return f"{a.name!r} and {b.name!r} (Cramér's V is {cramer_v:.2f})"
    return None


def _link_notes(attributes: list[_Coded], consequence: str) -> list[str]:
    """Point out the attributes that were not randomised independently."""
    pairs = itertools.combinations(attributes, 2)
    links = [note for a, b in pairs if (note := _link_note(a, b))]
    if not links:
        return []
    shown = "; ".join(links[:5]) + (f"; {len(links) - 5} more" if links[5:] else "")
    return [
        f"Some attributes are linked in the design: {shown}. {consequence} To compare "
        "only what was shown, join them into one attribute, or pass one as by=."
    ]


def _independent_columns(gram: Floats) -> list[int]:
    """Choose columns that span all the columns, from their cross products."""
    root, pivots = linalg.qr(gram, mode="r", pivoting=True)
    sizes = np.abs(np.diag(root))
    return sorted(pivots[sizes > _ROUNDING * sizes[0]].tolist())


def _contrasts(
    profiles: _Profiles, rows: Mask, attributes: list[_Coded], contrasts: Floats
) -> tuple[Floats, Floats]:
    """Regress on all the attributes' dummies, and estimate contrasts (M, levels).

    Return the estimates (M,) and the clusters' influences (G, M). What the rows do not
    determine is NaN.
    """
    estimates = np.full(len(contrasts), np.nan)
    influence = np.full((profiles.clusters.max() + 1, len(contrasts)), np.nan)
    if not rows.any():
        return estimates, influence
    dummies = np.hstack([np.eye(len(a.levels))[a.codes[rows]] for a in attributes])
    gram = dummies.T @ dummies
    kept = _independent_columns(gram)
    # A contrast is estimable if it is a combination of the rows.
    combinations = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept])
    remainder = contrasts - contrasts[:, kept] @ combinations
    estimable = np.abs(remainder).max(axis=1) < np.sqrt(_ROUNDING)

    outcome = profiles.outcome.to_numpy()[rows]
    res = WLS(outcome, dummies[:, kept], profiles.weights[rows], hasconst=True).fit()
    estimates[estimable] = contrasts[estimable][:, kept] @ res.params

    clusters = profiles.clusters[rows]
    n_clusters = len(np.unique(clusters))
    if n_clusters < 2 or len(outcome) <= len(kept):
        return estimates, influence
    correction = n_clusters / (n_clusters - 1)
    correction *= (len(outcome) - 1) / (len(outcome) - len(kept))
    scores = np.column_stack(
        [
            np.bincount(clusters, x * res.wresid, len(influence))
            for x in res.model.wexog.T
        ]
    )
    influence = scores @ res.normalized_cov_params @ contrasts[:, kept].T
    influence *= np.sqrt(correction)

    # One cluster's residuals sum to zero, and so do those of an outcome that is fixed.
    seen_once = [len(np.unique(clusters[dummy > 0])) == 1 for dummy in dummies.T]
    no_error = (contrasts[:, seen_once] != 0).any(axis=1)
    scale = np.abs(outcome).max()
    no_error |= np.linalg.norm(influence, axis=0) <= _ROUNDING * scale
    influence[:, no_error | ~estimable] = np.nan
    return estimates, influence


def _base_positions(
    attributes: list[_Coded], base: Mapping[Hashable, Hashable] | None
) -> list[int]:
    """Find each attribute's base level; by default it is the first."""
    if base is None:
        base = {}
    if not isinstance(base, Mapping):
        raise TypeError(f"base must be a dict from attribute to level, not {base!r}.")
    levels = {attribute.name: attribute.levels for attribute in attributes}
    for name, level in base.items():
        if name not in levels:
            raise ValueError(
                f"base names {name!r}, which is not among the attributes. "
                + suggestion(name, levels)
            )
        if level not in levels[name]:
            raise ValueError(
                f"{name!r} has no level {level!r}. {suggestion(level, levels[name])}"
            )
    return [own.index(base[n]) if n in base else 0 for n, own in levels.items()]


def _results(
    title: str,
    profiles: _Profiles,
    parts: list[tuple[Floats, Floats]],
    is_base: Mask,
    use_t: bool,
) -> LevelEffects:
    """Join the estimates and influences of `parts`, which follow the table's order."""
    groups = profiles.groups
    keys: list[tuple[Hashable, ...]] = [
        (a.name, level) for a in profiles.attributes for level in a.levels
    ]
    # One index cannot tell True from 1, so beside such numbers it is written as text.
    if any(level in (0, 1) and not isinstance(level, bool) for _, level in keys):
        keys = [(a, str(v) if isinstance(v, bool) else v) for a, v in keys]
    levels = keyed_index(keys, ["attribute", "level"])
    shape = len(groups.levels), len(levels)
    values = np.concatenate([estimates for estimates, _ in parts]).reshape(shape)
    influence = np.hstack([influence for _, influence in parts]).reshape(-1, *shape)

    def mention(marked: Mask) -> str:
        labels = [
            "{}: {}".format(*levels[i])
            + ("" if groups.name is None else f" ({groups.levels[g]})")
            for g, i in np.argwhere(marked)
        ]
        return f"{count(len(labels), 'level')} ({listing(labels)})"

    notes = profiles.notes
    if (unknown := np.isnan(values)).any():
        notes.append(
            f"There is no estimate for {mention(unknown)}. Such a level, or its base, "
            "was not shown, or never apart from levels of other attributes."
        )
    if (no_error := np.isnan(influence[0]) & ~unknown & ~is_base).any():
        notes.append(
            f"There is no standard error for {mention(no_error)}. Such a level, or its "
            "base, was shown to one respondent, or its outcome never varies."
        )
    sizes = pd.Series(profiles.clusters).groupby(groups.codes).nunique().to_numpy()
    if sizes.min() < _FEW_CLUSTERS and not use_t:
        where = ""
        if groups.name is not None:
            where = f" in the subgroup {groups.levels[sizes.argmin()]!r}"
        warn(
            f"The errors rest on {count(sizes.min(), 'cluster')}{where}, so the limits "
            "are too short. Pass use_t=True.",
            LevelWarning,
        )
    estimates = LevelEstimates(
        levels=levels,
        groups=None
        if groups.name is None
        else pd.Index(groups.levels, name=groups.name),
        values=values,
        influence=influence,
        is_base=is_base,
        df=np.maximum(sizes - 1.0, 1) if use_t else np.full(len(sizes), np.inf),
    )
    # An AMCE is compared with zero, and a mean with that of all profiles.
    mean = np.average(profiles.outcome, weights=profiles.weights)
    reference = 0.0 if is_base.any() else float(mean)
    outcome = str(profiles.outcome.name)
    nobs = len(profiles.outcome)
    return LevelEffects(title, outcome, estimates, reference, nobs, notes)


@explains_keywords
def amce(
    data: Table,
    attributes: Iterable[str],
    by: ColumnLike = None,
    *,
    outcome: ColumnLike = "choice",
    cluster: ColumnLike = "respondent",
    weights: ColumnLike = None,
    base: Mapping[Any, Hashable] | None = None,
    use_t: bool = False,
) -> LevelEffects:
    """Estimate average marginal component effects (AMCEs).

    An AMCE is the change in a profile's probability of being chosen, or in its rating,
    when a level replaces the attribute's base level.

    Parameters
    ----------
    data : DataFrame
        A row per profile shown, as from `read_qualtrics`. Rows that a column
        ``opt_out`` or ``follow_up`` marks are left out, and so are those with missing
        values.
    attributes : list of str
        Columns, by their plain names. Numbers are taken as levels.
    by : str or array_like, optional
        The subgroups, each of which gets its own regression.
    outcome : str or array_like, default "choice"
        0 or 1, or a rating.
    cluster : str, array_like or None, default "respondent"
        With None, the errors are robust (HC1) but take the rows as independent.
    weights : str or array_like, optional
        Sampling weights.
    base : dict, optional
        The base level of some attributes. By default it is a Categorical's first
        level, or the first in sorted order.
    use_t : bool, default False
        Whether limits use t, with one degree of freedom fewer than there are clusters.

    Returns
    -------
    LevelEffects
        With ``summary()``, ``summary_frame()`` and ``plot()``.

    See Also
    --------
    marginal_means : Needs no base level, and so is better for comparing subgroups.

    Examples
    --------
    Farmers win 75% of the time and lawyers 25%.

    >>> import pandas as pd
    >>> data = pd.DataFrame({"respondent": sorted([*range(40)] * 2)})
    >>> data["job"] = ["farmer", "lawyer"] * 40
    >>> data["choice"] = [1, 0] * 30 + [0, 1] * 10
    >>> effects = amce(data, ["job"], base={"job": "lawyer"})
    >>> farmer = effects.summary_frame().loc[("job", "farmer")]
    >>> farmer[["estimate", "se"]].round(2).to_dict()
    {'estimate': 0.5, 'se': 0.14}
    """
    keywords = {"outcome": outcome, "cluster": cluster, "weights": weights, "by": by}
    profiles = _read(data, attributes, keywords, complete=True)
    coded = profiles.attributes
    blocks = []
    for attribute, position in zip(coded, _base_positions(coded, base), strict=True):
        identity = np.eye(len(attribute.levels))
        blocks.append(identity - identity[position])
    contrasts = linalg.block_diag(*blocks)
    is_base = np.count_nonzero(contrasts, axis=1) == 0
    parts = [
        _contrasts(profiles, profiles.groups.codes == group, coded, contrasts)
        for group in range(len(profiles.groups.levels))
    ]
    profiles.notes += _link_notes(
        coded, "Their AMCEs assume that their effects add up."
    )
    return _results("AMCE", profiles, parts, is_base, use_t)


@explains_keywords
def marginal_means(
    data: Table,
    attributes: Iterable[str],
    by: ColumnLike = None,
    *,
    outcome: ColumnLike = "choice",
    cluster: ColumnLike = "respondent",
    weights: ColumnLike = None,
    use_t: bool = False,
) -> LevelEffects:
    """Estimate the mean outcome of the profiles that have each level.

    Parameters
    ----------
    data, attributes, by, outcome, cluster, weights, use_t
        As for `amce`. A profile that lacks one attribute still counts for the others.

    Returns
    -------
    LevelEffects
        With ``summary()``, ``summary_frame()`` and ``plot()``.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"respondent": sorted([*range(40)] * 2)})
    >>> data["job"] = ["farmer", "lawyer"] * 40
    >>> data["choice"] = [1, 0] * 30 + [0, 1] * 10
    >>> table = marginal_means(data, ["job"]).summary_frame()
    >>> table.loc["job"].estimate.round(2).to_dict()
    {'farmer': 0.75, 'lawyer': 0.25}
    """
    keywords = {"outcome": outcome, "cluster": cluster, "weights": weights, "by": by}
    profiles = _read(data, attributes, keywords, complete=False)
    parts = []
    for group in range(len(profiles.groups.levels)):
        for attribute in profiles.attributes:
            rows = (profiles.groups.codes == group) & (attribute.codes >= 0)
            identity = np.eye(len(attribute.levels))
            parts.append(_contrasts(profiles, rows, [attribute], identity))
    profiles.notes += _link_notes(
        profiles.attributes, "The means of one include the effects of the other."
    )
    n_levels = sum(len(attribute.levels) for attribute in profiles.attributes)
    is_base = np.zeros(n_levels, dtype=bool)
    return _results("Marginal mean", profiles, parts, is_base, use_t)
