"""The fits of one model to several segments, as one result."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from .._keywords import explains_keywords
from .._typing import Ints
from ..core.fit import Fit
from ..core.interfaces import Model
from ..plots import coefficients
from . import storage
from .base import ChoiceResultsWrapper
from .summaries import data_facts, numbered, side_by_side
from .tables import Displayed, Summary, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _SegmentedFit(Fit):
    """Its record has every segment's parameters, and its model is that of all sets."""

    @property
    def names(self) -> list[str]:
        """Each parameter's name, after that of its segment."""
        return list(self.record.extras["names"])

    @property
    def fixed(self) -> dict[str, float]:
        """What is held at one value in all segments."""
        held = self.limits.held.reshape(-1, len(self.model.names)).T
        pairs = zip(self.model.names, held, strict=True)
        return {name: float(row[0]) for name, row in pairs if (row == row[0]).all()}


def _joined(model: Model, fits: Mapping[Hashable, Fit], segments: Ints) -> Fit:
    first, *_ = each = list(fits.values())
    records, limits = [f.record for f in each], [f.limits for f in each]
    rows = linalg.block_diag(*(part.equations[:, :-1] for part in limits))
    sides = np.concatenate([part.equations[:, -1] for part in limits])
    stacked = {
        name: np.concatenate([getattr(record, name) for record in records])
        for name in ("params", "held", "on_bound")
    } | {
        name: linalg.block_diag(*(getattr(record, name) for record in records))
        for name in ("cov", "model_cov")
    }
    record = replace(
        first.record,
        **stacked,
        llf=sum(record.llf for record in records),
        objective=sum(record.objective for record in records),
        clusters=None,
        n_clusters=first.record.n_clusters and sum(r.n_clusters or 0 for r in records),
        retvals={"converged": all(fit.converged for fit in each)},
        notes=[],
        extras={
            "names": [f"{label}:{name}" for label in fits for name in first.names],
            "segments": segments,
            "llf_slack": sum(fit.llf_slack for fit in each),
            "set_ids": model.core.data.sets.labels,
            "equations": np.column_stack([rows, sides]),
            "bounds": tuple(np.hstack([(part.lower, part.upper) for part in limits])),
        },
    )
    return _SegmentedFit(
        model.core, record, f"{first.title}, {len(fits)} Segments", first.use_t
    )


@explains_keywords
class SegmentResults(Displayed):
    """The result of `fit_segments`; ``res[label]`` is one segment's fit.

    Attributes
    ----------
    results : dict
        Each segment's results, by its label.
    params, bse : DataFrame
        A row per parameter, and a column per segment.
    llf, df_model, aic, bic, llnull, prsquared, nobs, converged
        Those of all segments together.
    """

    def __init__(
        self,
        model: Model,
        results: dict[Hashable, ChoiceResultsWrapper],
        segments: Ints,
    ) -> None:
        self.model, self.results = model, results
        self.core = fit = _joined(
            model, {k: r.core for k, r in results.items()}, segments
        )
        self.params, self.bse = (
            pd.DataFrame(
                np.transpose([getattr(r, name) for r in results.values()]),
                model.core.names,
                pd.Index(list(results)),
            )
            for name in ("params", "bse")
        )
        self.llf, self.df_model, self.converged = fit.llf, fit.df_model, fit.converged
        self.llnull, self.nobs = model.core.facts.llnull, model.core.facts.n_sets
        self.prsquared = 1 - self.llf / self.llnull
        self.aic = 2 * self.df_model - 2 * self.llf
        self.bic = float(np.log(fit.n_independent) * self.df_model - 2 * self.llf)

    def __getitem__(self, label: Hashable) -> ChoiceResultsWrapper:
        return self.results[label]

    def __repr__(self) -> str:
        return f"<{self.core.title}: llf {self.llf:.4f}, {self.df_model} parameters>"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.results, self.core.segments)

    def save(self, fname: storage.File) -> None:
        """Save all the fits, for `load`."""
        storage.write(self, fname)

    def predict(self) -> pd.Series:
        """Return the probability of each estimation row, under its segment's fit."""
        data, codes = self.model.core.data, np.asarray(self.core.segments)
        out = np.empty(len(data.rows))
        for code, res in enumerate(self.results.values()):
            out[codes[data.sets.codes] == code] = res.predict()
        return data.on_input(out, data.settled, "prob")

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        names: coefficients.Names = None,
    ) -> "Figure":
        """Plot the segments side by side; see `ChoiceResults.plot_params`."""
        groups = {
            str(label): coefficients.intervals(self.params[label], res.conf_int(alpha))
            for label, res in self.results.items()
        }
        caption = f"Estimate and {coefficients.level(alpha)} confidence limits"
        return coefficients.plot_params(groups, caption, names, ax)

    def summary(self, title: str | None = None) -> Summary:
        """Print the segments side by side, with standard errors in parentheses.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        right = [
            ("Segments:", str(len(self.results))),
            ("Log-Likelihood:", f"{self.llf:.4f}"),
            ("LL-Null:", f"{self.llnull:.4f}"),
            ("AIC:", f"{self.aic:.3f}"),
            ("BIC:", f"{self.bic:.3f}"),
            ("Df Model:", str(self.df_model)),
            ("Converged:", str(self.converged)),
        ]
        out = Summary(
            title or self.core.title, side_by_side(data_facts(self.model), right)
        )
        fits, rows = self.results.values(), [["", *map(str, self.results)]]
        for name, values in self.params.iterrows():
            rows.append([name, *map(number, values)])
            rows.append(
                [
                    "",
                    *(
                        "(fixed)" if name in r.fixed else f"({number(r.bse[name])})"
                        for r in fits
                    ),
                ]
            )
        rows.append(["Choice sets", *(str(r.nobs) for r in fits)])
        rows.append(["Log-likelihood", *(f"{r.llf:.4f}" for r in fits)])
        out.add_rows(rows, None)
        where: dict[str, list[str]] = {}
        for label, res in self.results.items():
            for note in res.notes:
                where.setdefault(note, []).append(str(label))
        out.add_extra_txt(
            numbered(
                [
                    note
                    if len(labels) == len(fits)
                    else f"In {', '.join(labels)}: {note}"
                    for note, labels in where.items()
                ]
            )
        )
        return out
