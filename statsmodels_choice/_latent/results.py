"""The results of a latent class model."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import special

from .._base.results import ChoiceResults, PanelPredictions
from .._base.summary import SummaryContent
from .._base.tables import number
from .._core.fitted import Model
from .._core.model import NewData
from .._data import columns as col
from .._data.blocks import PanelBatch
from .._data.size_limits import check_width
from .._estimation.population import IndividualPosterior
from .._estimation.record import ClassStatistics, FitRecord, required
from .._typing import ColumnLike, Floats
from .._utils.messages import as_list, explains_keywords
from .._utils.plotting import Names, legend, panel
from .em import class_shares
from .population import Classes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_history(history: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """Draw the objective by iteration, a colour per stage."""
    figure, ax = panel(ax, (5.2, 3.4))
    ax.plot(history["objective"], color="0.75", linewidth=1)
    for stage, part in history.groupby("stage", sort=False):
        label = str(stage).upper() if stage in ("em", "bfgs") else str(stage).title()
        ax.plot(part["objective"], "o", markersize=4, label=label)
    ax.set(xlabel="Iteration", ylabel="Log-likelihood")
    ax.xaxis.get_major_locator().set_params(integer=True)
    legend(ax)
    return figure


_NEGLIGIBLE = 1e-100
"""A posterior below this means that the class excludes what the respondent chose."""


@explains_keywords
class LatentClassMNLResults(PanelPredictions, ChoiceResults):
    """The results of `LatentClassMNL`; see `ChoiceResults`.

    Classes are labelled ``class1``, ``class2``, ... from the largest share down,
    among those that follow the same rule.
    ``bic``, ``caic`` and ``icl`` count respondents. They and ``aic`` take sampling
    weights at a mean of one, so that the weights' unit does not choose the classes.

    Attributes
    ----------
    n_best : int
        How many starts reached the best optimum without a move. Starts that agree
        do not prove it the highest; see `search`.
    """

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        self._search = required(record.details.class_search)
        self.n_best = self._search.n_best
        if record.details.class_statistics is None:
            record.details.class_statistics = self._class_statistics()
        self._statistics = record.details.class_statistics

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._titled("Latent Class")

    @property
    def _classes(self) -> Classes:
        return cast("Classes", self.model.core.population)

    def _class_statistics(self) -> ClassStatistics:
        classes, params, sample = (
            self._classes,
            self.core.params,
            self.core.model.sample,
        )
        shares = partial(class_shares, sample, classes)
        cov, at = self._record.cov.copy(), np.concatenate(classes.positions)
        cov[at] = cov[:, at] = 0
        errors: Floats = np.full(len(classes.rules), np.nan)
        if np.isfinite(cov).all():
            errors = self.core.errors(shares, cov)

        def entropy(batch: PanelBatch) -> Floats:
            posterior = classes.state(params, batch).posterior
            return special.entr(posterior).sum(axis=0) @ batch.weight

        return ClassStatistics(
            shares=shares(params),
            share_errors=errors,
            summed_entropy=float(sample.sum(entropy, batches=True)),
            total_weight=sample.total_respondent_weight,
        )

    @property
    def llf_penalized(self) -> float:
        """The maximised objective; without a penalty, ``llf``."""
        return self._record.objective

    @property
    def _unit(self) -> float:
        return self.model.core.sample_stats.mean_weight or 1.0

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN for shares, which have no sample size."""
        if self.core.model.sample_stats.has_shares:
            return np.nan
        return 2 * self.df_model - 2 * self.llf / self._unit

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.aic + self.df_model * (float(np.log(self.core.n_independent)) - 2)

    @property
    def caic(self) -> float:
        """The consistent AIC: BIC plus the number of free parameters."""
        return self.bic + self.df_model

    @property
    def icl(self) -> float:
        """BIC plus twice the summed entropy of the posteriors."""
        return self.bic + 2 * self._statistics.summed_entropy / self._unit

    @property
    def entropy(self) -> float:
        """How well the classes can be told apart, from 0 (not at all) to 1."""
        most = self._statistics.total_weight * np.log(len(self._classes.rules))
        return 1 - self._statistics.summed_entropy / most if most else 1.0

    def _table(self, values: Floats, membership: bool) -> pd.DataFrame:
        classes = self._classes
        if membership:
            names, cells = (
                classes.setting.design.covariate_names,
                classes.coefs(values).T,
            )
            return pd.DataFrame(cells[classes.width :], names, classes.classes)
        pairs = zip(classes.rules, classes.positions, strict=True)
        columns = [
            pd.Series(values[at], rule.names).mask(rule.unused()) for rule, at in pairs
        ]
        return pd.concat(columns, axis=1, keys=classes.classes)

    @property
    def class_params(self) -> pd.DataFrame:
        """The utility coefficients, a column per class; shared ones are repeated."""
        return self._table(self.params, False)

    @property
    def class_bse(self) -> pd.DataFrame:
        """The standard errors of `class_params`."""
        return self._table(self.bse, False)

    @property
    def membership_params(self) -> pd.DataFrame:
        """The membership coefficients, a column per class; the last is zero."""
        return self._table(self.params, True)

    @property
    def membership_bse(self) -> pd.DataFrame:
        """The standard errors of `membership_params`."""
        return self._table(self.bse, True)

    @property
    def class_shares(self) -> pd.Series:
        """The weighted mean prior of each class."""
        return pd.Series(self._statistics.shares, self._classes.classes, name="share")

    @property
    def class_shares_bse(self) -> pd.Series:
        """The delta-method errors of `class_shares`, given the sample's traits."""
        return pd.Series(
            self._statistics.share_errors, self._classes.classes, name="se"
        )

    def prior(self, data: NewData = None, **keywords: ColumnLike) -> pd.DataFrame:
        """Return each respondent's class probabilities, from the traits alone.

        The arguments are those of `predict`. The result has a column per class.
        """
        read, classes = self.core.model.read(data, keywords), self._classes
        values = classes.priors(self.core.params, np.asarray(read.traits).T)
        return pd.DataFrame(values.T, read.people.labels, classes.classes)

    def posterior(self, data: NewData = None, **keywords: ColumnLike) -> pd.DataFrame:
        """Return each respondent's class probabilities, given their choices too.

        The arguments are those of `predict`, but new data need the response. The
        result has a column per class, and is lazy for estimation data with Dask.
        """
        if data is None and not keywords:
            return self.core.tabulate_posteriors(
                lambda b: b.weights.T, self._classes.classes or []
            )
        ids, runs = self.core.posteriors(self.core.model.read_past(data, keywords))
        values = np.hstack([posterior.weights for _, posterior in runs])
        return pd.DataFrame(values.T, ids, self._classes.classes)

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each respondent's posterior mean coefficients."""
        rules = self._classes.rules
        if len(self._classes.groups) > 1 and not all(
            r.utility_signs().min() == 1 for r in rules
        ):
            raise NotImplementedError(
                "The classes follow different rules, so their coefficients cannot be "
                "averaged. Use posterior() and class_params."
            )
        table = self.class_params
        values = table.to_numpy().T

        def means(posterior: IndividualPosterior) -> Floats:
            # A class without an estimate matters only to those who may be in it.
            unknown = (posterior.weights.T > _NEGLIGIBLE) @ np.isnan(values)
            return np.where(
                unknown, np.nan, posterior.weights.T @ np.nan_to_num(values)
            )

        return self.core.tabulate_posteriors(means, list(table.index))

    def class_profiles(self, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Describe the classes by prior-weighted means of respondents' traits.

        Parameters
        ----------
        columns : list of str, optional
            Columns of the data; by default those that the membership formula reads.
            One that varies within a respondent is averaged over their rows first.

        Returns
        -------
        DataFrame
            A column per class and ``all``. A categorical trait has a row of shares
            per level. Missing values are left out of each mean.
        """
        data, design = self.core.model.data, self.core.model.design
        if columns is None:
            used = [name for term in design.trait_parts for name in term]
            columns = list(
                dict.fromkeys(n for u in used for n in design.factors[u].inputs)
            )
        if not len(columns):
            raise ValueError(
                "The model has no membership covariates. Name some columns."
            )
        pieces = []
        for name in [columns] if isinstance(columns, str) else columns:
            values = col.native(data.values(name, "columns"))
            if values.dtype.kind in "bif":
                pieces.append(values.astype(float).rename(name))
            else:
                check_width(values.nunique(), repr(name))
                marks = pd.get_dummies(values, dtype=float).mask(values.isna(), axis=0)
                pieces.append(marks.rename(columns=lambda v, name=name: f"{name}[{v}]"))
        means = (
            pd.concat(pieces, axis=1).groupby(data.people.codes[data.sets.codes]).mean()
        )
        weight = self.prior().assign(all=1.0).mul(data.respondent_weights, axis=0)
        weight = weight.reset_index(drop=True)
        return (means.fillna(0).T @ weight) / (means.notna().T.astype(float) @ weight)

    @property
    def history(self) -> pd.DataFrame:
        """The ``stage`` and ``objective`` at each iteration of the winning start."""
        table = pd.DataFrame(self._search.history, columns=["stage", "objective"])
        return table.rename_axis("iteration")

    @property
    def starts(self) -> pd.DataFrame:
        """Each start's ``brief`` objective, and its ``final`` one (NaN if pruned).

        With ``explore``, only the best optima are finished exactly and can be marked
        ``converged``; the other values are good to about two decimals.
        """
        header = ["brief", "final", "converged"]
        return pd.DataFrame(self._search.starts, columns=header).rename_axis("start")

    @property
    def search(self) -> pd.Series | None:
        """The evidence that the optimum is the highest; None without ``explore``.

        It has the number of distinct ``optima`` found, the ``gap`` in the objective
        to the runner-up, the number of ``moves``, how many ``failed`` since the last
        gain, and how many starts and moves ``reached`` the best.
        """
        found = self._search.evidence
        return None if found is None else pd.Series(found, dtype=object, name="search")

    @property
    def finite_params(self) -> pd.Series | None:
        """If the fit is not converged, a lower optimum that is, or else None.

        Pass it as ``start_params`` to get its results.
        """
        found = self._search.finite_params
        return None if found is None else pd.Series(found, self.model.core.names)

    def _plotted(self, table: pd.DataFrame, names: Names) -> dict[str, pd.DataFrame]:
        wanted = as_list(names)
        if any(n in table.index and n not in self.class_params.index for n in wanted):
            return {"": table}
        parts = {key: self._table(v.to_numpy(), False) for key, v in table.items()}
        return {
            f"{label} ({share:.0%})": pd.DataFrame({k: parts[k][label] for k in parts})
            for label, share in self.class_shares.items()
        }

    def plot_history(self, ax: "Axes | None" = None) -> "Figure":
        """Plot `history`, and return the figure. It needs matplotlib."""
        return plot_history(self.history, ax)

    def _report(self) -> SummaryContent:
        starts, criteria = self.starts, {"CAIC:": self.caic, "ICL:": self.icl}
        left = [
            ("No. Classes:", str(len(self._classes.rules))),
            ("Starts (Finished):", f"{len(starts)} ({starts.final.count()})"),
        ]
        right = [(name, f"{value:.3f}") for name, value in criteria.items()]
        right.append(("Entropy:", f"{self.entropy:.4f}"))
        if (search := self.search) is None:
            left.append(("Starts That Agree:", str(self.n_best)))
        else:
            gap = "-" if np.isnan(search["gap"]) else f"{search['gap']:.3f} lower"
            left.append(
                ("Moves (Since a Gain):", f"{search['moves']} ({search['failed']})")
            )
            left.append(("Optima Found:", str(search["optima"])))
            right.append(("Runner-up:", gap))
        pairs = zip(self.class_shares.items(), self.class_shares_bse, strict=True)
        rows = [[name, number(share), number(se)] for (name, share), se in pairs]
        shares = {"Class Shares": [["", "share", "std err"], *rows]}
        return SummaryContent(self._sections(), left, right, shares)

    def _sections(self) -> dict[str | None, dict[int, str]]:
        classes, found = self._classes, {}
        shared: dict[int, str] = {}
        for s, (rule, at) in enumerate(
            zip(classes.rules, classes.positions, strict=True), 1
        ):
            labels = dict(zip(at.tolist(), rule.names, strict=True))
            shared |= {
                i: name for i, name in labels.items() if classes.names[i] == name
            }
            title = f"Class {s}" + f": {rule.title}" * (len(classes.groups) > 1)
            found[title] = {i: name for i, name in labels.items() if i not in shared}
        found["Shared by All Classes"] = shared
        for s, row in enumerate(classes.membership, 1):
            title = f"Membership of Class {s}, against Class {len(classes.rules)}"
            found[title] = dict(
                zip(row, classes.setting.design.covariate_names, strict=True)
            )
        return {title: labels for title, labels in found.items() if labels}
