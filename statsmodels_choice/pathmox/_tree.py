"""A fitted tree, and the tables and plot that describe it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Generic, Protocol

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from .._base import storage
from .._base.tables import Displayed, Summary, number
from .._core.fitted import FittedModel
from .._data import columns as col
from .._effects import report
from .._effects.opt_out import OptOut
from .._estimation import jobs
from .._inference.segment_profiles import segment_profiles
from .._typing import ColumnLike, Ints, Mask, Seed, Table
from .._utils import plotting
from .._utils.labels import labels_of
from .._utils.messages import (
    check_alpha,
    check_count,
    check_option,
    explains_keywords,
    listing,
)
from .._utils.plotting import AS_WRITTEN, panel, wrap
from .._utils.random import generator
from ._glm import REMEDY, GLMNodes
from ._glm_robust import check_tests
from ._node_model import FitT, NodeModel, Test
from ._search import Branch, Growth, left_units
from ._variables import Split

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAVES_PER_TABLE = 6
# The plot's font size in points, and the inches that its text takes.
_FONT_SIZE = 8
_CHARACTER_WIDTH = 0.066
_LINE_HEIGHT = 0.135


class Node(Generic[FitT]):
    """One segment and its model.

    Attributes
    ----------
    number : int
        The root is 1, and the children of k are 2k and 2k + 1.
    n : float
        Its size, in rows or respondents.
    split : Split or None
        Its rule, unless it is a leaf.
    stop : str or None
        Why a leaf was not split.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.fair.load_pandas().data
    >>> model = smc.pathmox.Pathmox.from_formula("affairs ~ age", data, ["religious"])
    >>> root = model.fit(cov_type="robust")[1]
    >>> print(root.number, int(root.n), round(root.result.params["age"], 3))
    1 6366 -0.029
    """

    def __init__(
        self, fitter: NodeModel[FitT], number: int, branch: Branch[FitT]
    ) -> None:
        self._fitter = fitter
        self._units = branch.units
        self._fit = branch.fit
        self.number = number
        self.n = branch.n
        self.split = branch.split
        self.stop = branch.stop

    @property
    def depth(self) -> int:
        """The number of splits above it."""
        return self.number.bit_length() - 1

    @property
    def params(self) -> pd.Series:
        """Its coefficients."""
        values = self._fitter.params(self._fit)
        return pd.Series(values, self._fitter.names, name=self.number)

    @property
    def notes(self) -> list[str]:
        """What is unusual about its fit."""
        return self._fitter.notes(self._fit)

    @cached_property
    def result(self) -> LikelihoodModelResults:
        """The ordinary results of its model."""
        return self._fitter.result(self._units, self._fit)

    def __repr__(self) -> str:
        return f"<Node {self.number}, n = {self.n:g}: {self.stop or 'split'}>"


def test_table(tests: list[Test], names: list[str]) -> pd.DataFrame:
    """Tabulate tests; one without degrees of freedom or a statistic is NaN."""
    rows = []
    for t in tests:
        valid = t.df > 0 and t.statistic >= 0
        values = (t.statistic, np.exp(t.log_p)) if valid else (np.nan, np.nan)
        rows.append((*values, t.df, t.df_resid))
    return pd.DataFrame(rows, names, ["statistic", "pvalue", "df", "df_resid"])


def assumption_warnings(growth: Growth[FitT]) -> list[str]:
    """Name the splits that depend on a broken assumption, and then the remedy."""
    messages = [
        f"The split of node {k} on {branch.split.variable!r} may be false: "
        f"{branch.candidates[0].doubt}, and a robust test does not confirm it."
        for k, branch in growth.branches.items()
        if branch.split and branch.candidates and branch.candidates[0].doubt
    ]
    return [*messages, REMEDY] if messages else []


def _summarize(tree: PathmoxTree[FitT], growth: Growth[FitT]) -> Summary:
    """Build a tree's summary."""
    fitter = growth.fitter
    settings = growth.settings
    nodes = tree.nodes
    params = tree.params
    adjust = str(settings.adjust).lower()
    smallest = np.ceil(settings.min_size - 1e-9)
    overview = [
        ["Model:", fitter.title, "Alpha:", f"{settings.alpha:g}"],
        [f"No. {fitter.unit.title()}:", f"{nodes[1].n:.0f}", "Correction:", adjust],
        ["No. Leaves:", str(len(params)), "Smallest Child:", f"{smallest:.0f}"],
        ["Test:", fitter.test_name, "Greatest Depth:", str(settings.max_depth)],
    ]
    out = Summary("PATHMOX Tree", overview)
    splits = []
    for k, node in nodes.items():
        if node.split is not None:
            best = tree.candidates(k).iloc[0]
            row = [f"{k}: {best.left}", f"{best.statistic:.4f}", str(best.df)]
            row += [f"{best.pvalue:.3g}", f"{best.pvalue_adjusted:.3g}"]
            splits.append([*row, f"{best.n_left:.0f}", f"{best.n_right:.0f}"])
    if splits:
        header = ["", fitter.test_name, "df", "p", "adjusted", "n left", "n right"]
        out.add_rows([header, *splits], "Splits, by the Rule of the Left Child")
    for start in range(0, len(params), _LEAVES_PER_TABLE):
        part = params.iloc[start : start + _LEAVES_PER_TABLE]
        rows = [[str(name), *map(number, values)] for name, values in part.items()]
        sizes = ["(n)", *(f"{nodes[k].n:.0f}" for k in part.index)]
        out.add_rows(
            [["", *(f"leaf {k}" for k in part.index)], *rows, sizes], "Coefficients"
        )
    notes = [
        f"Leaf {k}: {rule}. Not split: {nodes[k].stop}."
        for k, rule in zip(tree.leaves, tree.rules(), strict=True)
    ]
    notes += [f"Node {k}: {note}" for k, node in nodes.items() for note in node.notes]
    out.add_extra_txt(
        [
            *notes,
            *assumption_warnings(growth),
            "Errors and p-values within a leaf ignore the search that made it.",
        ]
    )
    return out


def _vertical_layout(
    heights: dict[int, float], leaves: list[int]
) -> tuple[dict[int, float], float]:
    """Return the centre of each box, from the top, and the height of the tree."""
    # A long condition is never cut short, so the leaves make room for their ancestors.
    # Node k's ancestors are k >> 1, k >> 2, ..., and each spans two leaves or more.
    room = (
        max(heights[k >> up] / min(up + 1, 2) for up in range(k.bit_length()))
        for k in leaves
    )
    edges = np.cumsum([0, *(height + 0.09 for height in room)])
    centres = dict(zip(leaves, (edges[1:] + edges[:-1]) / 2, strict=True))
    for k in sorted(set(heights) - set(leaves), reverse=True):
        centres[k] = (centres[2 * k] + centres[2 * k + 1]) / 2
    return centres, edges[-1]


def _plot_tree(
    boxes: dict[int, tuple[str, list[str]]], leaves: list[int], ax: Axes | None
) -> Figure:
    """Draw each node's condition and lines in a box, whose inches follow the text."""
    depth = {k: k.bit_length() - 1 for k in boxes}
    last = max(depth.values())
    column = {k: last if k in leaves else depth[k] for k in boxes}
    heads = {}
    lines = {}
    widths = np.zeros(last + 1)
    for k, (head, body) in boxes.items():
        characters = max(44 if k in leaves else 26, int(3 * len(head) ** 0.5))
        heads[k] = wrap(head, characters)
        lines[k] = heads[k] + "\n".join(body).splitlines()
        bold = 1.2 * max(map(len, heads[k]))
        width = 0.2 + _CHARACTER_WIDTH * max(bold, *map(len, lines[k]))
        widths[column[k]] = max(widths[column[k]], width)
    xs = np.append(0, np.cumsum(widths + 0.3))
    heights = {k: _LINE_HEIGHT * len(text) + 0.1 for k, text in lines.items()}
    ys, total_height = _vertical_layout(heights, leaves)
    figure, ax = panel(ax, (xs[-1] - 0.1, total_height + 0.15))
    from matplotlib.patches import Rectangle

    for k, text in lines.items():
        x = xs[column[k]]
        top = ys[k] - heights[k] / 2
        shade = "0.94" if k in leaves else "white"
        size = widths[column[k]], heights[k]
        ax.add_patch(Rectangle((x, top), *size, fc=shade, ec="0.3", lw=0.7))
        for i, line in enumerate(text):
            weight = "bold" if i < len(heads[k]) else "normal"
            style = {"fontsize": _FONT_SIZE, "weight": weight, "va": "center"}
            y = top + 0.055 + _LINE_HEIGHT * (i + 0.5)
            ax.text(x + 0.06, y, line, **AS_WRITTEN, **style)
        if k > 1:
            start = xs[column[k // 2]] + widths[column[k // 2]]
            across = [start, start + 0.15, start + 0.15, x]
            ax.plot(across, [ys[k // 2]] * 2 + [ys[k]] * 2, color="0.3", linewidth=0.7)
    ax.set(xlim=(-0.03, xs[-1] - 0.27), ylim=(total_height, 0))
    ax.set_axis_off()
    return figure


class _TreeModel(Protocol):
    kinds: dict[Hashable, str]


@explains_keywords
class PathmoxTree(Displayed, Generic[FitT]):
    """The results of `Pathmox.fit`.

    Errors and p-values within a leaf ignore the search that made it.

    Attributes
    ----------
    nodes : dict
        Every `Node` by its number; ``tree[k]`` gives one too. Each has an ordinary
        ``result``.
    model : Pathmox
    """

    def __init__(self, model: _TreeModel, growth: Growth[FitT]) -> None:
        self.model = model
        self._growth = growth
        self._fitter = growth.fitter
        self._branches = growth.branches
        self.nodes = {k: Node(self._fitter, k, b) for k, b in self._branches.items()}

    def __getitem__(self, node: int) -> Node[FitT]:
        if node not in self.nodes:
            raise KeyError(
                f"There is no node {node!r}. The nodes are {listing(self.nodes, 31)}."
            )
        return self.nodes[node]

    @property
    def leaves(self) -> list[int]:
        """The numbers of the leaves, from left to right."""
        return sorted((k for k, node in self.nodes.items() if node.stop), key=bin)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, a row per leaf; NaN where a leaf cannot estimate one."""
        return pd.DataFrame([self[k].params for k in self.leaves]).rename_axis("leaf")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`, which ignore the search."""
        errors = pd.DataFrame(
            [self[k].result.bse for k in self.leaves], self.params.index
        )
        return errors.reindex(columns=self._fitter.names)

    def _condition(self, node: int, query: bool = False) -> str:
        split = self.nodes[node // 2].split if node > 1 else None
        if query:  # Every row is in the root.
            return "index == index" if split is None else split.query(node % 2 == 0)
        return "all" if split is None else split.describe(node % 2 == 0)

    def rules(self, query: bool = False) -> pd.Series:
        """Return the conditions that define each leaf, as text.

        Parameters
        ----------
        query : bool, default False
            Whether to write levels and missing values too so that ``data.query(rule)``
            selects the leaf's rows. Cuts of numbers and dates are so written anyway.
        """

        def path(node: int) -> list[str]:
            return [
                *(path(node // 2) if node > 3 else []),
                self._condition(node, query),
            ]

        texts = {
            k: " and ".join(f"({c})" if " or " in c else c for c in path(k))
            for k in self.leaves
        }
        return pd.Series(texts, name="rule").rename_axis("leaf")

    def candidates(self, node: int = 1) -> pd.DataFrame:
        """Return each variable's best split of a node, the best first.

        Returns
        -------
        DataFrame
            Columns ``variable``, ``statistic``, ``pvalue``, ``pvalue_adjusted``,
            ``n_left``, ``n_right``, ``left`` (the rule), ``df``, ``df_resid`` (infinite
            for χ²), ``log_pvalue`` and ``n_splits`` (the number tried).
        """
        rows = [
            (
                c.split.variable,
                c.test.statistic,
                np.exp(c.test.log_p),
                np.exp(min(c.log_adjusted, 0)),
                c.n_left,
                c.n_right,
                c.split.describe(True),
                c.test.df,
                c.test.df_resid,
                c.test.log_p,
                c.n_splits,
            )
            for c in self._growth.search(self._branches[self[node].number])
        ]
        header = "variable statistic pvalue pvalue_adjusted n_left n_right left df "
        header += "df_resid log_pvalue n_splits"
        return pd.DataFrame(rows, columns=header.split())

    def coefficient_tests(self, node: int = 1, method: str = "tied") -> pd.DataFrame:
        """Test which coefficients differ across a node's split.

        For a leaf, its best candidate is used. The p-values ignore the search.

        Parameters
        ----------
        node : int, default 1
        method : {"tied", "reverse"}, default "tied"
            Tie the one coefficient across the children and free the rest; or free only
            that one, which tends to flag all coefficients when one differs. A robust
            tree makes score tests. For choice models the first is a Wald test on the
            children's covariances.

        Returns
        -------
        DataFrame
            By coefficient: ``statistic``, ``pvalue``, ``df`` and ``df_resid``; NaN
            where a child cannot estimate the coefficient.
        """
        check_option("method", method, ("tied", "reverse"))
        branch = self._branches[self[node].number]
        candidates = self._growth.search(branch)
        if not candidates:
            raise ValueError(f"Node {node} has no candidate split: {self[node].stop}.")
        left = left_units(self._growth.variables, candidates[0].split, branch.units)
        tests = self._fitter.coefficient_tests(branch.units, left, method)
        if isinstance(self._fitter, GLMNodes):
            check_tests(self._fitter, branch.units, left, method, tests)
        return test_table(tests, self._fitter.names)

    def _leaf_of_units(self) -> Ints:
        out = np.empty(len(self._fitter.sizes), dtype=int)
        for leaf in self.leaves:
            out[self._branches[leaf].units] = leaf
        return out

    def apply(self, data: Table | None = None) -> pd.Series:
        """Return the leaf of each row; by default, of the estimation rows.

        A level or a missing value that a split never saw goes to its larger child,
        with a warning.
        """
        if data is None:
            return self._fitter.expand_to_rows(self._leaf_of_units()).rename("leaf")
        frame = col.as_frame(data)

        def goes_left(split: Split, rows: Ints) -> Mask:
            values = col.column(frame, split.variable, "segments")
            return split.goes_left(values.iloc[rows])

        leaves = self._growth.descend(len(frame), goes_left)
        return pd.Series(leaves, frame.index, name="leaf")

    def predict(self, data: Table | None = None, **keywords: ColumnLike) -> pd.Series:
        """Return each row's mean, or choice probability, under its leaf's model.

        Keywords give what was passed as an array when fitting, such as ``offset``.
        """
        fits = {leaf: self._branches[leaf].fit for leaf in self.leaves}
        return self._fitter.predict(data, self.apply(data), fits, **keywords)

    def importance(self) -> pd.Series:
        """Return each variable's share of the splits' summed gains.

        A gain is the fall in deviance or, for a score test, its statistic.
        """
        totals = dict.fromkeys(self.model.kinds, 0.0)
        for branch in self._branches.values():
            if branch.split is not None and branch.candidates:
                totals[branch.split.variable] += branch.candidates[0].gain
        gains = pd.Series(list(totals.values()), list(totals), name="importance")
        return (gains / (gains.sum() or 1.0)).sort_values(
            ascending=False, kind="stable"
        )

    def cross_validate(
        self,
        folds: int = 5,
        seed: Seed = 0,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Regrow the tree without each fold; score it and the pooled model there.

        Rows or respondents are dealt to the folds whole, and ``min_size`` keeps its
        share of the data. `n_jobs` folds run at once, and `progress` shows a bar.

        Returns
        -------
        DataFrame
            By fold: the held-out deviance of the ``tree`` and of the ``pooled`` model
            (for choices, -2 log-likelihood), and ``n_leaves``.
        """
        fitter = self._fitter
        variables = self._growth.variables
        check_count(folds, "folds", 2, len(fitter.sizes))
        fold = generator(seed).permutation(len(fitter.sizes)) % folds
        settings = self._growth.settings
        min_size = settings.min_size * (1 - 1 / folds)
        settings = settings._replace(min_size=min_size, progress=False)

        def held_out(i: int) -> tuple[float, float, int]:
            """Return fold i's row of the table."""
            test = np.flatnonzero(fold == i)
            tree = Growth(fitter, variables, settings, np.flatnonzero(fold != i))

            def goes_left(split: Split, positions: Ints) -> Mask:
                return left_units(variables, split, test[positions])

            leaf = tree.descend(len(test), goes_left)
            fits = {k: branch.fit for k, branch in tree.branches.items()}
            loss = sum(fitter.loss(test[leaf == k], fits[k]) for k in np.unique(leaf))
            return loss, fitter.loss(test, fits[1]), (len(fits) + 1) // 2

        rows = jobs.run(held_out, range(folds), n_jobs, "Folds", progress)
        table = pd.DataFrame(rows, columns=["tree", "pooled", "n_leaves"])
        return table.rename_axis("fold")

    def press(self) -> pd.DataFrame:
        """Return the sums of squared leave-one-out errors of a linear model's leaves.

        They take the tree as given; `cross_validate` does not.

        Returns
        -------
        DataFrame
            Columns ``n`` and ``press``, by leaf, for the ``tree`` and ``pooled``.
        """
        fitter = self._fitter
        if not (isinstance(fitter, GLMNodes) and fitter.is_least_squares):
            raise NotImplementedError(
                "PRESS is for the Gaussian family with the identity link. Use "
                "cross_validate."
            )
        branches = [self._branches[k] for k in (*self.leaves, 1)]
        *rows, pooled = [(b.n, fitter.press(b.units, b.fit)) for b in branches]
        rows += [tuple(np.sum(rows, axis=0)), pooled]
        return pd.DataFrame(rows, [*self.leaves, "tree", "pooled"], ["n", "press"])

    def profiles(self, columns: str | Iterable[Hashable] | None = None) -> pd.DataFrame:
        """Describe the leaves by `segment_profiles`, by default on the segments."""
        columns = (
            [columns] if isinstance(columns, str) else columns or list(self.model.kinds)
        )
        frame = pd.DataFrame({name: self._fitter.values(name) for name in columns})
        for name, kind in self.model.kinds.items():
            if name in frame and kind != "numeric":
                frame[name] = frame[name].astype("category")
        return segment_profiles(
            frame, self._leaf_of_units(), freq_weights=self._fitter.sizes
        )

    def summary(self) -> Summary:
        """Summarise the splits, the leaves and why each leaf stopped."""
        return _summarize(self, self._growth)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the tree from left to right; return the matplotlib figure."""
        boxes = {}
        for node_id, node in self.nodes.items():
            lines = [f"Node {node_id}, n = {node.n:,.0f}"]
            if node.stop:
                named = zip(labels_of(node.params.index), node.params, strict=True)
                values = [f"{name} {value:.3g}" for name, value in named]
                lines += [
                    ", ".join(values[i : i + 2])
                    for i in range(0, min(len(values), 4), 2)
                ]
                lines[-1] += ", ..." * (len(values) > 4)
            else:
                p = self.candidates(node_id).pvalue_adjusted.iloc[0]
                lines.append("p < 0.001" if p < 0.001 else f"p = {p:.3f}")
            boxes[node_id] = (self._condition(node_id), lines)
        return _plot_tree(boxes, self.leaves, ax)

    def plot_params(
        self,
        alpha: float = 0.05,
        axes: Iterable[Axes] | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Draw each coefficient by leaf, with Wald limits and the pooled estimate.

        It needs one of `axes` for each of `names`, which are by default all.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_alpha(alpha)
        results = [self[k].result for k in self.leaves]
        df = [getattr(result, "df_resid_inference", np.inf) for result in results]
        half_widths = self.bse.mul(stats.t.isf(alpha / 2, df), axis=0)
        fits = [self._branches[k].fit for k in self.leaves]
        separated = [getattr(fit, "separated", False) for fit in fits]
        # A separated leaf's infinite coefficients would flatten the others.
        is_wide = half_widths.isna() | (half_widths > 50 * self.params.abs())
        infinite = is_wide.mul(separated, axis=0) & self.params.notna()
        for leaf, result in zip(self.leaves, results, strict=True):
            if isinstance(fit := getattr(result, "core", None), FittedModel):
                infinite.loc[leaf] = fit.infinite
        shown = self.params.mask(half_widths.isna())
        shown = shown.mask(infinite, np.inf * (2 * (self.params >= 0) - 1))
        return plotting.plot_by_leaf(
            shown, half_widths.mask(infinite), self[1].params, names, axes
        )

    def _choice_fits(self, caller: str) -> dict[str, FittedModel]:
        """Return the leaves' fits, and refuse a tree of regressions."""
        fits = {}
        for leaf in self.leaves:
            fit = getattr(self[leaf].result, "core", None)
            if not isinstance(fit, FittedModel):
                raise NotImplementedError(
                    f"{caller} needs a tree of choice models. Use plot_params."
                )
            fits[f"Leaf {leaf}: {self.rules()[leaf]}"] = fit
        return fits

    def plot_part_worths(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        center: bool = False,
        names: plotting.Names = None,
        opt_out: OptOut = None,
    ) -> Figure:
        """Plot the leaves side by side; see `ChoiceResults.plot_part_worths`."""
        fits = self._choice_fits("plot_part_worths")
        root = self[1].result.core.model
        return report.plot_part_worths(root, fits, alpha, ax, center, names, opt_out)

    def plot_importance(
        self, ax: Axes | None = None, *, average: bool = False, opt_out: OptOut = None
    ) -> Figure:
        """Plot the leaves side by side; see `ChoiceResults.plot_importance`."""
        fits = self._choice_fits("plot_importance")
        tables = {
            label: (fit, self[leaf].result.importance(average=average, opt_out=opt_out))
            for leaf, (label, fit) in zip(self.leaves, fits.items(), strict=True)
        }
        return report.plot_importance(tables, average, ax, opt_out)

    def save(self, fname: str | PathLike[str]) -> None:
        """Save the tree with its data, so that this and later releases can load it."""
        storage.write(self, fname)

    load = staticmethod(storage.load)

    def __getstate__(self) -> Growth[FitT]:
        # The reducer that `storage` registers turns this into plain data.
        return self._growth

    def __repr__(self) -> str:
        return f"<PathmoxTree with {len(self.leaves)} leaves>"
