"""The results of a latent class model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._keywords import explains_keywords
from ..._typing import Floats
from ...data.blocks import Cohort
from ...data.dataset import ChoiceData
from ...data.formula.terms import check_width
from ...data.reading import columns as col
from ...estimation.sample import Sample
from ...kernels import latent
from ...plots.latent import plot_history
from ...results.tables import number
from ..panel import PanelPredictions
from ..results import ChoiceResults
from .search import class_shares


@explains_keywords
class LatentClassMNLResults(PanelPredictions, ChoiceResults):
    """The results of `LatentClassMNL`; see `ChoiceResults`.

    Classes are labelled ``class1``, ``class2``, ... from the largest share down.
    ``bic``, ``caic`` and ``icl`` count respondents. They and ``aic`` take sampling
    weights at a mean of one, so that the weights' unit does not choose the classes.

    Attributes
    ----------
    n_best : int
        How many starts reached the best optimum.
    """

    _title = "Latent Class Logit"

    def __init__(self, model: Any, record: Any) -> None:
        super().__init__(model, record)
        self._penalized, self.n_best = bool(model.penalty), record.extras["n_best"]
        self._method = "Penalized ML" if model.penalty else self._method
        if "shares" not in record.extras:  # The summary must outlive the data.
            record.extras.update(self._class_statistics())

    def _class_statistics(self) -> dict[str, Any]:
        model = self.model
        sample, layout = model._sample, model._layout

        def shares(params: Floats) -> Floats:
            return class_shares(sample, layout, params)

        cov, at = self._record.cov.copy(), np.unique(model._tastes())
        cov[at] = cov[:, at] = 0
        errors = np.full(model.n_classes, np.nan)
        if np.isfinite(cov).all():
            errors = self._delta_errors(shares, cov)
        coefs = layout.coefs(self.params)

        def sums(cohort: Cohort) -> tuple[float, float]:
            entropy = special.entr(latent.expectation(coefs, cohort).posterior).sum(
                axis=0
            )
            return float(entropy @ cohort.weight), float(cohort.weight.sum())

        doubt, mass = sample.total(sums, cohorts=True)
        return {
            "shares": shares(self.params),
            "share_errors": errors,
            "doubt": doubt,
            "mass": mass,
        }

    @property
    def _n_independent(self) -> int:
        return self.model._n_people

    @property
    def llf_penalized(self) -> float:
        """The maximised objective; without a penalty, ``llf``."""
        return self._record.objective

    @property
    def _unit(self) -> float:
        return self.model._facts.mean_weight or 1.0

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.df_model - 2 * self.llf / self._unit

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.aic + self.df_model * (float(np.log(self._n_independent)) - 2)

    @property
    def caic(self) -> float:
        """The consistent AIC: BIC plus the number of free parameters."""
        return self.bic + self.df_model

    @property
    def icl(self) -> float:
        """BIC plus twice the summed entropy of the posteriors."""
        return self.bic + 2 * self._record.extras["doubt"] / self._unit

    @property
    def entropy(self) -> float:
        """How well the classes can be told apart, from 0 (not at all) to 1."""
        most = self._record.extras["mass"] * np.log(self.model.n_classes)
        return 1 - self._record.extras["doubt"] / most if most else 1.0

    def _table(self, values: Floats, membership: bool) -> pd.DataFrame:
        design, layout = self.model._spec.design, self.model._layout
        parts = np.split(layout.coefs(values).T, [layout.k])
        names = design.trait_names if membership else design.names
        return pd.DataFrame(parts[membership], names, self.model._classes)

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
        return pd.Series(
            self._record.extras["shares"], self.model._classes, name="share"
        )

    @property
    def class_shares_bse(self) -> pd.Series:
        """The delta-method errors of `class_shares`, given the sample's traits."""
        return pd.Series(
            self._record.extras["share_errors"], self.model._classes, name="se"
        )

    def _by_respondent(
        self, name: str, data: ChoiceData, sample: Sample
    ) -> pd.DataFrame:
        values = self.model._states(sample, self.params, name)
        return pd.DataFrame(values, data.people.labels, self.model._classes)

    def prior(self, data: Any = None, **keywords: Any) -> pd.DataFrame:
        """Return each respondent's class probabilities, from the traits alone.

        The arguments are those of `predict`. The result has a column per class.
        """
        return self._by_respondent("prior", *self.model._read(data, keywords))

    def posterior(self, data: Any = None, **keywords: Any) -> pd.DataFrame:
        """Return each respondent's class probabilities, given their choices too.

        The arguments are those of `predict`, but new data need the response. The
        result has a column per class.
        """
        return self._by_respondent(
            "posterior", *self.model._read_past(data, **keywords)
        )

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each respondent's posterior mean coefficients."""
        return self.posterior() @ self.class_params.T

    def class_profiles(self, columns: Any = None) -> pd.DataFrame:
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
        data, design = self.model._data, self.model._spec.design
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
        weight = (
            self.prior()
            .assign(all=1.0)
            .mul(self.model._respondent_weights(data), axis=0)
        )
        weight = weight.reset_index(drop=True)
        return (means.fillna(0).T @ weight) / (means.notna().T.astype(float) @ weight)

    def _given_past(self, data: ChoiceData, sample: Sample, past: Any) -> Floats:
        posterior = self._by_respondent(
            "posterior", *(past or self.model._require_data())
        )
        found = self.model._match(data, posterior.index)
        weights = np.where(found[:, None] < 0, np.nan, posterior.to_numpy()[found])
        within = self.model._by_class(data, sample, self.params)[1]
        return (weights[data.sets.codes] * within).sum(axis=1)

    @property
    def history(self) -> pd.DataFrame:
        """The ``stage`` and ``objective`` at each iteration of the winning start."""
        table = pd.DataFrame(
            self._record.extras["history"], columns=["stage", "objective"]
        )
        return table.rename_axis("iteration")

    @property
    def starts(self) -> pd.DataFrame:
        """Each start's ``brief`` objective, and its ``final`` one (NaN if pruned)."""
        header = ["brief", "final", "converged"]
        return pd.DataFrame(self._record.extras["starts"], columns=header).rename_axis(
            "start"
        )

    def plot_history(self, ax: Any = None) -> Any:
        """Plot `history`, and return the figure. It needs matplotlib."""
        return plot_history(self.history, ax)

    def _likelihoods(self) -> dict[str, float]:
        penalized = {"Penalized LL:": self.llf_penalized} if self._penalized else {}
        return super()._likelihoods() | penalized

    def _more_facts(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        starts = self.starts
        left = [
            ("No. Classes:", str(self.model.n_classes)),
            ("Starts (Finished):", f"{len(starts)} ({starts.final.count()})"),
            ("Reached the Best:", str(self.n_best)),
        ]
        criteria = [("CAIC:", f"{self.caic:.3f}"), ("ICL:", f"{self.icl:.3f}")]
        return left, [*criteria, ("Entropy:", f"{self.entropy:.4f}")]

    def _sections(self) -> dict[str | None, dict[int, str]]:
        layout, design = self.model._layout, self.model._spec.design
        own, found = ~layout.shared, {}
        for s, row in enumerate(layout.index[:, : layout.k], 1):
            found[f"Class {s}"] = {
                i: n for i, n, o in zip(row, design.names, own, strict=True) if o
            }
        found["Shared by All Classes"] = {
            i: layout.names[i] for i in layout.index[0, : layout.k][~own]
        }
        for s, row in enumerate(layout.index[:-1, layout.k :], 1):
            title = f"Membership of Class {s}, against Class {len(layout.index)}"
            found[title] = dict(zip(row, design.trait_names, strict=True))
        return {title: labels for title, labels in found.items() if labels}

    def _extra_tables(self) -> dict[str, list[list[str]]]:
        pairs = zip(self.class_shares.items(), self.class_shares_bse, strict=True)
        rows = [[name, number(share), number(se)] for (name, share), se in pairs]
        return {"Class Shares": [["", "share", "std err"], *rows]}
