"""The tables that describe a tree."""

from typing import Any

import numpy as np
import pandas as pd

from ..results.tables import Summary, number
from .significance import Test


def test_table(tests: list[Test], names: list[str]) -> pd.DataFrame:
    """Tabulate tests; one without degrees of freedom or a statistic is NaN."""
    rows = [
        (
            *(
                (t.statistic, np.exp(t.log_p))
                if t.df > 0 and t.statistic >= 0
                else (np.nan,) * 2
            ),
            t.df,
            t.df_resid,
        )
        for t in tests
    ]
    return pd.DataFrame(rows, names, ["statistic", "pvalue", "df", "df_resid"])


def summarize(tree: Any) -> Summary:
    """Build a tree's summary."""
    fitter, settings = tree._fitter, tree._settings
    facts = [
        ["Model:", fitter.title, "Alpha:", f"{settings.alpha:g}"],
        [
            f"No. {fitter.unit.title()}:",
            f"{tree[1].n:.0f}",
            "Correction:",
            str(settings.adjust).lower(),
        ],
        [
            "No. Leaves:",
            str(len(tree.leaves)),
            "Smallest Child:",
            f"{np.ceil(settings.min_size - 1e-9):.0f}",
        ],
        ["Test:", fitter.test_name, "Greatest Depth:", str(settings.max_depth)],
    ]
    out, splits = Summary("PATHMOX Tree", facts), []
    for k, node in tree.nodes.items():
        if node.split is not None:
            best = tree.candidates(k).iloc[0]
            splits.append(
                [
                    f"{k}: {best.left}",
                    f"{best.statistic:.4f}",
                    str(best.df),
                    f"{best.pvalue:.3g}",
                    f"{best.pvalue_adjusted:.3g}",
                    f"{best.n_left:.0f}",
                    f"{best.n_right:.0f}",
                ]
            )
    if splits:
        header = ["", fitter.test_name, "df", "p", "adjusted", "n left", "n right"]
        out.add_rows([header, *splits], "Splits, by the Rule of the Left Child")
    params = tree.params
    for start in range(0, len(params), 6):
        part = params.iloc[start : start + 6]
        rows = [[name, *map(number, values)] for name, values in part.items()]
        sizes = ["(n)", *(f"{tree[k].n:.0f}" for k in part.index)]
        out.add_rows(
            [["", *(f"leaf {k}" for k in part.index)], *rows, sizes], "Coefficients"
        )
    notes = [
        f"Leaf {k}: {rule}. Not split: {tree[k].stop}."
        for k, rule in tree.rules().items()
    ]
    notes += [
        f"Node {k}: {note}" for k, node in tree.nodes.items() for note in node.notes
    ]
    out.add_extra_txt(
        [*notes, "Errors and p-values within a leaf ignore the search that made it."]
    )
    return out
