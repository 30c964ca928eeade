"""The tables, tests and figure of AMCEs and marginal means."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._base.summary import numbered, side_by_side
from .._base.tables import Displayed, Summary, number
from .._effects.market import keyed_index
from .._typing import Floats, Mask
from .._utils import plotting
from .._utils.attribute_plots import plot_levels
from .._utils.messages import check_alpha, explains_keywords, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RANK_TOLERANCE = 1e-7


class LevelEstimates(NamedTuple):
    """Estimates for L levels in S subgroups, from G clusters.

    Attributes
    ----------
    levels : MultiIndex
        Of attribute and level.
    groups : Index or None
        None without subgroups; S is then one.
    values : ndarray, shape (S, L)
    influence : ndarray, shape (G, S, L)
        Its cross products over the clusters are the covariance; NaN without an error.
    is_base : ndarray of bool, shape (L,)
    df : ndarray, shape (S,)
        The degrees of freedom of t; infinite for the normal.
    """

    levels: pd.MultiIndex
    groups: pd.Index | None
    values: Floats
    influence: Floats
    is_base: Mask
    df: Floats


def _table(estimates: LevelEstimates, alpha: float, tested: bool) -> pd.DataFrame:
    """Tabulate estimates with errors and limits, and with tests of zero if `tested`."""
    check_alpha(alpha)
    index = estimates.levels
    if (groups := estimates.groups) is not None:
        keys = [(group, *level) for group in groups for level in index]
        name = str(groups.name)
        name = f"by {name}" if name in index.names else name
        index = keyed_index(keys, [name, "attribute", "level"])
    values = estimates.values
    se = np.linalg.norm(estimates.influence, axis=0)
    df = estimates.df[:, None]
    columns = {"estimate": values, "se": se}
    if tested:
        columns["z"] = values / se
        columns["pvalue"] = 2 * stats.t.sf(np.abs(columns["z"]), df)
    half = stats.t.isf(alpha / 2, df) * se
    columns |= {"ci_lower": values - half, "ci_upper": values + half}
    return pd.DataFrame({key: value.ravel() for key, value in columns.items()}, index)


def _wald(values: Floats, influence: Floats, df_resid: int) -> tuple[float, int, float]:
    """Test that contrasts (q,) with the influences (G, q) are all zero.

    The statistic is W = d' V⁻¹ d. Since V is estimated with ν degrees of freedom,
    W (ν - q + 1) / (ν q) is referred to F(q, ν - q + 1), as Hotelling's T² is.
    """
    if not len(values):
        return np.nan, 0, np.nan
    _, roots, axes = np.linalg.svd(influence, full_matrices=False)
    kept = roots > _RANK_TOLERANCE * roots[0]
    q = int(kept.sum())
    if len(values) > df_resid:
        return np.nan, len(values), np.nan
    statistic = float(np.sum((axes[kept] @ values / roots[kept]) ** 2))
    df_denominator = df_resid - q + 1
    f = statistic * df_denominator / (df_resid * q)
    return statistic, q, float(stats.f.sf(f, q, df_denominator))


@explains_keywords
class LevelEffects(Displayed):
    """The results of `amce` and `marginal_means`.

    Attributes
    ----------
    nobs, n_clusters : int
        The profiles that were used, and the clusters that they form.
    notes : list of str
        What was left out, has no estimate, or is linked in the design.
    """

    def __init__(
        self,
        title: str,
        outcome: str,
        estimates: LevelEstimates,
        reference: float,
        nobs: int,
        notes: list[str],
    ) -> None:
        self._title = title
        self._outcome = outcome
        self._estimates = estimates
        self._reference = reference
        self.nobs = nobs
        self.n_clusters = len(estimates.influence)
        self.notes = notes

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, by any subgroup, attribute and level.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``; AMCEs also have
            ``z`` and ``pvalue``. A base level's AMCE is 0, and has no error.
        """
        return _table(self._estimates, alpha, bool(self._estimates.is_base.any()))

    def _subgroups(self, caller: str) -> pd.Index:
        groups = self._estimates.groups
        if groups is None or len(groups) < 2:
            raise ValueError(f"{caller} compares two or more subgroups. Pass by=.")
        return groups

    def differences(
        self, alpha: float = 0.05, *, reference: Hashable = None
    ) -> pd.DataFrame:
        """Tabulate each subgroup's estimates less those of a reference subgroup.

        Parameters
        ----------
        alpha : float, default 0.05
        reference : label, optional
            By default the first subgroup.

        Returns
        -------
        DataFrame
            Like `summary_frame`, with ``z`` and ``pvalue``.
        """
        groups = self._subgroups("differences")
        labels = groups.tolist()
        if reference is not None and reference not in labels:
            raise ValueError(
                f"There is no subgroup {reference!r}. {suggestion(reference, labels)}"
            )
        first = 0 if reference is None else labels.index(reference)
        others = np.arange(len(groups)) != first
        own = self._estimates
        differences = own._replace(
            groups=groups[others],
            values=own.values[others] - own.values[first],
            influence=own.influence[:, others] - own.influence[:, [first]],
            df=np.minimum(own.df[others], own.df[first]),
        )
        return _table(differences, alpha, tested=True)

    def wald_test(self) -> pd.DataFrame:
        """Test that the differences between levels are the same in all subgroups.

        The test does not depend on the base levels.

        Returns
        -------
        DataFrame
            The Wald ``statistic``, its ``df`` and ``pvalue``, for each attribute and
            then for ``"(all)"``. The p-value is from Hotelling's F, which allows for
            the number of clusters.
        """
        n_groups = len(self._subgroups("wald_test"))
        own = self._estimates
        # The estimates go on top of their influences, to take the same contrasts.
        influence = np.where(own.is_base, 0, own.influence)
        stacked = np.concatenate([own.values[None], influence])
        known = ~np.isnan(stacked).any(axis=0)
        attributes = own.levels.get_level_values("attribute")
        contrasts: dict[Hashable, Floats] = {}
        for name in attributes.unique():
            usable = known & np.asarray(attributes == name)
            first = usable.sum(axis=1).argmax()  # The subgroup with the most levels.
            blocks = []
            for group in np.delete(np.arange(n_groups), first):
                difference = stacked[:, group] - stacked[:, first]
                blocks.append(np.diff(difference[:, usable[group] & usable[first]]))
            contrasts[name] = np.hstack(blocks)
        contrasts["(all)"] = np.hstack(list(contrasts.values()))
        df_resid = self.n_clusters - n_groups
        rows = [_wald(each[0], each[1:], df_resid) for each in contrasts.values()]
        index = pd.Index(list(contrasts), name="attribute")
        return pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])

    def _by_group(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Cut `summary_frame` into the subgroups, under their titles."""
        table = self.summary_frame(alpha)
        groups = self._estimates.groups
        if groups is None:
            return {"": table}
        n = len(self._estimates.levels)
        return {
            f"{groups.name}: {group}": table.iloc[i * n : (i + 1) * n]
            for i, group in enumerate(groups)
        }

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Summarise the estimates and, with subgroups, `wald_test`."""
        own = self._estimates
        left = [("Dep. Variable:", self._outcome), ("Method:", "Least Squares")]
        right = [
            ("No. Profiles:", str(self.nobs)),
            ("No. Clusters:", str(self.n_clusters)),
        ]
        out = Summary(title or f"{self._title}s", side_by_side(left, right))
        letter = "z" if np.isinf(own.df).all() else "t"
        headers = {
            "estimate": "estimate",
            "se": "std err",
            "z": letter,
            "pvalue": f"P>|{letter}|",
            "ci_lower": f"[{alpha / 2:g}",
            "ci_upper": f"{1 - alpha / 2:g}]",
        }
        tables = self._by_group(alpha)
        for group, table in tables.items():
            rows = [["", *(headers[str(name)] for name in table)]]
            for i, (attribute, level) in enumerate(own.levels):
                cells = [
                    f"{value:.3f}" if name in ("z", "pvalue") else f"{value:.4f}"
                    for name, value in table.iloc[i].items()
                ]
                if own.is_base[i]:
                    cells = ["(base)", *[""] * (len(cells) - 1)]
                if i == 0 or attribute != own.levels[i - 1][0]:
                    rows.append([str(attribute), *[""] * len(cells)])
                rows.append([f"  {level}", *cells])
            out.add_rows(rows, group or None)
        if len(tables) > 1:
            rows = [
                [str(name), number(statistic), str(df), f"{pvalue:.3f}"]
                for name, statistic, df, pvalue in self.wald_test().itertuples()
            ]
            header = ["", "Wald", "df", "p-value"]
            out.add_rows([header, *rows], "Do the subgroups' effects differ?")
        if self.notes:
            out.add_extra_txt(numbered(self.notes))
        return out

    def plot(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot each level with its limits, under its attribute; return the figure.

        Subgroups differ in colour. The line is at zero for AMCEs, and for marginal
        means at the mean of all profiles.
        """
        levels = self._estimates.levels
        groups = {
            label: plotting.intervals(
                table["estimate"].set_axis(levels), table[["ci_lower", "ci_upper"]]
            )
            for label, table in self._by_group(alpha).items()
        }
        limits = f"with {plotting.level(alpha)} limits"
        caption = f"{self._title} ({self._outcome}), {limits}"
        return plot_levels(groups, caption, ax, reference=self._reference)
