"""The tables that describe a tree."""

from typing import Protocol

import numpy as np
import pandas as pd

from ..results.tables import Summary, number
from .assumptions import REMEDY
from .growth import Growth
from .node import Node
from .node_model import FitT
from .significance import Test


class _Tree(Protocol[FitT]):
    nodes: dict[int, Node[FitT]]

    @property
    def params(self) -> pd.DataFrame: ...
    def candidates(self, node: int) -> pd.DataFrame: ...
    def rules(self) -> pd.Series: ...


def test_table(tests: list[Test], names: list[str]) -> pd.DataFrame:
    """Tabulate tests; one without degrees of freedom or a statistic is NaN."""
    rows = []
    for t in tests:
        valid = t.df > 0 and t.statistic >= 0
        values = (t.statistic, np.exp(t.log_p)) if valid else (np.nan, np.nan)
        rows.append((*values, t.df, t.df_resid))
    return pd.DataFrame(rows, names, ["statistic", "pvalue", "df", "df_resid"])


def doubts(growth: Growth[FitT]) -> list[str]:
    """Name the splits that depend on a broken assumption, and then the remedy."""
    found = [
        f"The split of node {k} on {branch.split.variable!r} may be false: "
        f"{branch.candidates[0].doubt}, and a robust test does not confirm it."
        for k, branch in growth.branches.items()
        if branch.split and branch.candidates and branch.candidates[0].doubt
    ]
    return [*found, REMEDY] if found else []


def summarize(tree: _Tree[FitT], growth: Growth[FitT]) -> Summary:
    """Build a tree's summary."""
    fitter, settings = growth.fitter, growth.settings
    nodes, params = tree.nodes, tree.params
    adjust, smallest = str(settings.adjust).lower(), np.ceil(settings.min_size - 1e-9)
    facts = [
        ["Model:", fitter.title, "Alpha:", f"{settings.alpha:g}"],
        [f"No. {fitter.unit.title()}:", f"{nodes[1].n:.0f}", "Correction:", adjust],
        ["No. Leaves:", str(len(params)), "Smallest Child:", f"{smallest:.0f}"],
        ["Test:", fitter.test_name, "Greatest Depth:", str(settings.max_depth)],
    ]
    out, splits = Summary("PATHMOX Tree", facts), []
    for k, node in nodes.items():
        if node.split is not None:
            best = tree.candidates(k).iloc[0]
            row = [f"{k}: {best.left}", f"{best.statistic:.4f}", str(best.df)]
            row += [f"{best.pvalue:.3g}", f"{best.pvalue_adjusted:.3g}"]
            splits.append([*row, f"{best.n_left:.0f}", f"{best.n_right:.0f}"])
    if splits:
        header = ["", fitter.test_name, "df", "p", "adjusted", "n left", "n right"]
        out.add_rows([header, *splits], "Splits, by the Rule of the Left Child")
    for start in range(0, len(params), 6):
        part = params.iloc[start : start + 6]
        rows = [[name, *map(number, values)] for name, values in part.items()]
        sizes = ["(n)", *(f"{nodes[k].n:.0f}" for k in part.index)]
        out.add_rows(
            [["", *(f"leaf {k}" for k in part.index)], *rows, sizes], "Coefficients"
        )
    notes = [
        f"Leaf {k}: {rule}. Not split: {nodes[k].stop}."
        for k, rule in tree.rules().items()
    ]
    notes += [f"Node {k}: {note}" for k, node in nodes.items() for note in node.notes]
    out.add_extra_txt(
        [
            *notes,
            *doubts(growth),
            "Errors and p-values within a leaf ignore the search that made it.",
        ]
    )
    return out
