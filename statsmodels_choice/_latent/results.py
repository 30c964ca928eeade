"""The results of a latent class model."""

from __future__ import annotations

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
from .._estimation.record import ClassSearch, ClassStatistics, FitRecord, required
from .._typing import ColumnLike, Floats, Mask
from .._utils.labelled import labelled
from .._utils.labels import resolved
from .._utils.messages import as_list, explains_keywords
from .._utils.plotting import Names, legend, panel
from .em import class_shares
from .population import Classes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEGLIGIBLE = 1e-100
"""A posterior below this means that the class excludes what the respondent chose."""


def _plot_history(history: pd.DataFrame, ax: Axes | None) -> Figure:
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


def _numeric_columns(values: pd.Series, name: Hashable) -> pd.Series | pd.DataFrame:
    """Return a numeric column as floats, and any other as an indicator per level."""
    if values.dtype.kind in "bif":
        return pd.Series(values.astype(float), name=name)
    check_width(values.nunique(), repr(name))
    indicators = pd.get_dummies(values, dtype=float).mask(values.isna(), axis=0)
    return indicators.rename(columns=lambda level: f"{name}[{level}]")


@explains_keywords
class LatentClassMNLResults(PanelPredictions, ChoiceResults):  # type: ignore[misc]
    """The results of `LatentClassMNL`; see `ChoiceResults`.

    Classes are labelled ``class1``, ``class2``, ... from the largest share down,
    among those that follow the same rule.
    ``bic``, ``caic`` and ``icl`` count respondents. They and ``aic`` take sampling
    weights at a mean of one, so that the weights' unit does not choose the classes.
    """

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        if record.details.class_statistics is None:
            record.details.class_statistics = self._class_statistics()
        self._statistics = record.details.class_statistics

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._titled("Latent Class")

    @property
    def _classes(self) -> Classes:
        return cast("Classes", self.model.core.population)

    @property
    def _search(self) -> ClassSearch:
        return required(self._record.details.class_search)

    @property
    def n_best(self) -> int:
        """How many starts reached the best optimum without a move.

        Starts that agree do not prove it the highest; see `search`.
        """
        return self._search.n_best

    def _class_statistics(self) -> ClassStatistics:
        """Compute the shares, their errors and the entropy from the data."""
        classes = self._classes
        params = self.core.params
        sample = self.core.model.sample
        shares = partial(class_shares, sample, classes)
        # Shares depend on membership alone, so ignore any NaN of the classes.
        cov = self._record.cov.copy()
        of_members = np.concatenate(classes.member_positions)
        cov[of_members] = cov[:, of_members] = 0
        errors: Floats = np.full(len(classes.rules), np.nan)
        if np.isfinite(cov).all():
            errors = self.core.errors(shares, cov)

        def entropy(batch: PanelBatch) -> Floats:
            posterior = classes.evaluate(params, batch).posterior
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
    def _mean_weight(self) -> float:
        return self.model.core.sample_stats.mean_weight or 1.0

    @property
    def caic(self) -> float:
        """The consistent AIC: BIC plus the number of free parameters."""
        return self.bic + self.df_model

    @property
    def icl(self) -> float:
        """BIC plus twice the summed entropy of the posteriors."""
        return self.bic + 2 * self._statistics.summed_entropy / self._mean_weight

    @property
    def entropy(self) -> float:
        """How well the classes can be told apart, from 0 (not at all) to 1."""
        maximum = self._statistics.total_weight * np.log(len(self._classes.rules))
        return 1 - self._statistics.summed_entropy / maximum if maximum else 1.0

    def _class_table(self, values: Floats) -> pd.DataFrame:
        """Arrange a value per parameter as the members' parameters × classes."""
        classes = self._classes
        columns = []
        placed = zip(classes.members, classes.member_positions, strict=True)
        for member, positions in placed:
            of_rule = member.rules[0].unused()
            unused = member.of_columns(of_rule[: classes.k])
            unused[member.positions[0]] |= of_rule
            columns.append(pd.Series(values[positions], member.names).mask(unused))
        return labelled(pd.concat(columns, axis=1, keys=classes.classes))

    def _membership_table(self, values: Floats) -> pd.DataFrame:
        """Arrange a value per parameter as covariates × classes."""
        classes = self._classes
        cells = classes.coefs(values).T[classes.width :]
        names = classes.setting.design.covariate_names
        return labelled(pd.DataFrame(cells, names, classes.classes))

    @property
    def class_params(self) -> pd.DataFrame:
        """The utility coefficients, a column per class; shared ones are repeated."""
        return self._class_table(self.params)

    @property
    def class_bse(self) -> pd.DataFrame:
        """The standard errors of `class_params`."""
        return self._class_table(self.bse)

    @property
    def membership_params(self) -> pd.DataFrame:
        """The membership coefficients, a column per class; the last is zero."""
        return self._membership_table(self.params)

    @property
    def membership_bse(self) -> pd.DataFrame:
        """The standard errors of `membership_params`."""
        return self._membership_table(self.bse)

    @property
    def class_shares(self) -> pd.Series:
        """The weighted mean prior of each class."""
        return pd.Series(self._statistics.shares, self._classes.classes, name="share")

    @property
    def class_shares_bse(self) -> pd.Series:
        """The delta-method errors of `class_shares`, given the sample's covariates."""
        return pd.Series(
            self._statistics.share_errors, self._classes.classes, name="se"
        )

    def prior(self, data: NewData = None, **keywords: ColumnLike) -> pd.DataFrame:
        """Return each respondent's class probabilities, from the covariates alone.

        The arguments are those of `predict`. The result has a column per class.
        """
        read = self.core.model.read(data, keywords)
        classes = self._classes
        values = classes.priors(self.core.params, np.asarray(read.traits).T)
        return pd.DataFrame(values.T, read.people.labels, classes.classes)

    def posterior(self, data: NewData = None, **keywords: ColumnLike) -> pd.DataFrame:
        """Return each respondent's class probabilities, given their choices too.

        The arguments are those of `predict`, but new data need the response. The
        result has a column per class, and is lazy for estimation data with Dask.
        """
        classes = self._classes
        if data is None and not keywords:
            return self.core.tabulate_posteriors(
                lambda posterior: classes.class_weights(posterior).T,
                classes.classes or [],
            )
        ids, batches = self.core.posteriors(self.core.model.read_past(data, keywords))
        values = np.hstack(
            [classes.class_weights(posterior) for _, posterior in batches]
        )
        return pd.DataFrame(values.T, ids, classes.classes)

    def _require_comparable_classes(self) -> None:
        """Refuse to average coefficients that mean other things in other classes."""
        classes = self._classes
        all_utility = all((rule.utility_signs() == 1).all() for rule in classes.rules)
        if len(classes.groups) > 1 and not all_utility:
            raise NotImplementedError(
                "The classes follow different rules, so their coefficients cannot be "
                "averaged. Use posterior() and class_params."
            )

    def _may_be_in(self, posterior: IndividualPosterior) -> Mask:
        """Mark (N, S) the classes whose lack of an estimate matters to a respondent."""
        return self._classes.class_weights(posterior).T > _NEGLIGIBLE

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each respondent's posterior mean coefficients."""
        self._require_comparable_classes()
        table = self.class_params
        values = table.to_numpy().T

        def means(posterior: IndividualPosterior) -> Floats:
            unknown = self._may_be_in(posterior) @ np.isnan(values)
            mean = posterior.weights.T @ np.nan_to_num(values)
            return np.where(unknown, np.nan, mean)

        return labelled(self.core.tabulate_posteriors(means, list(table.index)))

    def class_profiles(self, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Describe the classes by prior-weighted means of respondents' covariates.

        Parameters
        ----------
        columns : list of str, optional
            Columns of the data; by default those that the membership formula reads.
            One that varies within a respondent is averaged over their rows first.

        Returns
        -------
        DataFrame
            A column per class and ``all``. A categorical covariate has a row of
            shares per level. Missing values are left out of each mean.
        """
        data = self.core.model.data
        design = self.core.model.design
        if columns is None:
            factors = [name for term in design.trait_parts for name in term]
            inputs = (n for factor in factors for n in design.factors[factor].inputs)
            columns = list(dict.fromkeys(inputs))
        if not len(columns):
            raise ValueError(
                "The model has no membership covariates. Name some columns."
            )
        names = [columns] if isinstance(columns, str) else columns
        pieces = [
            _numeric_columns(col.native(data.values(name, "columns")), name)
            for name in names
        ]
        respondent = data.people.codes[data.sets.codes]
        means = pd.concat(pieces, axis=1).groupby(respondent).mean()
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
        ``converged``; the other values are good to about two decimals. With random
        tastes they are all rough, since the search has few draws, and are NaN if it
        took a subsample.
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
        evidence = self._search.evidence
        if evidence is None:
            return None
        return pd.Series(evidence, dtype=object, name="search")

    @property
    def finite_params(self) -> pd.Series | None:
        """If the fit is not converged, a lower optimum that is, or else None.

        Pass it as ``start_params`` to get its results.
        """
        params = self._search.finite_params
        return None if params is None else pd.Series(params, self.model.core.names)

    def _plotted(self, table: pd.DataFrame, names: Names) -> dict[str, pd.DataFrame]:
        """Split a table of estimates by class, unless `names` are full names."""
        terms = self.class_params.index
        wanted = [resolved(name, [*terms, *table.index]) for name in as_list(names)]
        if any(name in table.index and name not in terms for name in wanted):
            return {"": table}
        by_column = {
            column: self._class_table(values.to_numpy())
            for column, values in table.items()
        }
        return {
            f"{label} ({share:.0%})": pd.DataFrame(
                {column: values[label] for column, values in by_column.items()}
            )
            for label, share in self.class_shares.items()
        }

    def plot_history(self, ax: Axes | None = None) -> Figure:
        """Plot `history`, and return the figure. It needs matplotlib."""
        return _plot_history(self.history, ax)

    def _starts_entry(self) -> tuple[str, str]:
        """Count the starts, for the summary."""
        starts = self.starts
        return "Starts (Finished):", f"{len(starts)} ({starts.final.count()})"

    def _report(self) -> SummaryContent:
        """Add the criteria, the search's evidence and the shares to the summary."""
        criteria = {"CAIC:": self.caic, "ICL:": self.icl}
        left = [
            ("No. Classes:", str(len(self._classes.rules))),
            self._starts_entry(),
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
        rows = [[str(name), number(share), number(se)] for (name, share), se in pairs]
        shares = {"Class Shares": [["", "share", "std err"], *rows]}
        return SummaryContent(self._sections(), left, right, shares)

    def _sections(self) -> dict[str | None, dict[int, str]]:
        """Map each table's title to the positions and labels of its parameters."""
        classes = self._classes
        sections: dict[str | None, dict[int, str]] = {}
        shared: dict[int, str] = {}
        pairs = zip(classes.members, classes.member_positions, strict=True)
        for s, (member, positions) in enumerate(pairs, 1):
            title = f"Class {s}"
            if len(classes.groups) > 1:
                title += f": {member.rules[0].title}"
            sections[title] = {}
            for position, name in zip(positions.tolist(), member.names, strict=True):
                is_shared = classes.names[position] == name  # It has no prefix.
                section = shared if is_shared else sections[title]
                section[position] = name
        sections["Shared by All Classes"] = shared
        covariates = classes.setting.design.covariate_names
        for s, row in enumerate(classes.membership, 1):
            title = f"Membership of Class {s}, against Class {len(classes.rules)}"
            sections[title] = dict(zip(row, covariates, strict=True))
        return {title: labels for title, labels in sections.items() if labels}
