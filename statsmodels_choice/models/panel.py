"""Models in which a respondent makes all choices with the same tastes."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Floats, Ints
from ..data.blocks.layout import make_cohorts, pooled_blocks
from ..data.dataset import ChoiceData
from ..data.reading.identification import check_traits, triangular_root
from ..effects.methods import is_conditional
from ..estimation.covariance import Sampling
from ..estimation.sample import Sample
from ..exceptions import ChoiceDataError
from .base import ChoiceModel


def _trait_root(sample: Sample) -> Floats:
    pieces = [cohort.traits.T for cohort in sample.cohorts]
    return triangular_root(pieces, pieces[0].shape[1])


def _is_name(value: Any) -> bool:
    names = value if isinstance(value, list) and len(value) < 10 else [value]
    return all(isinstance(name, str) for name in names)


class PanelModel(ChoiceModel):
    """A model whose likelihood is a sum over respondents."""

    _shares_tastes = True
    _n_draws = 0

    def _attach(self, data: ChoiceData | None) -> None:
        super()._attach(data)
        names = self._spec.design.trait_names
        if names and (data is not None or self._remote):
            sample = self._sample
            n = sample.sum(lambda cohort: len(cohort.people), cohorts=True)
            roots = np.vstack(sample.each(_trait_root))
            self._trait_root = check_traits(roots, names) * np.sqrt(len(roots) / n)

    @property
    def respondent_ids(self) -> pd.Index:
        """The id of each respondent, in the order of `loglikeobs` and `score_obs`."""
        return self._data.people.labels

    def _respondent_weights(self, data: ChoiceData) -> Floats:
        weights = data.total_weights if data.panel is None else data.weights
        if weights is None:
            return np.ones(len(data.people))
        return data.people.shared_value(weights, "weights")

    def _lay_out(self, data: ChoiceData) -> Sample:
        cohorts = make_cohorts(data, self._respondent_weights(data), self._n_draws)
        blocks = pooled_blocks(data, cohorts)
        return Sample(blocks, len(data.sets), np.empty((0, 0)), cohorts=cohorts)

    def _weighted(self, values: Floats) -> Floats:
        return (values.T * self._respondent_weights(self._data)).T

    def _by_contribution(self, data: ChoiceData, sampling: Sampling) -> Sampling:
        if data.panel is None:
            return sampling
        people, (weights, clusters) = (
            data.people,
            (sampling.weights, sampling.clusters),
        )
        return Sampling(
            weights=None if weights is None else people.any_value(weights),
            clusters=None
            if clusters is None
            else people.shared_value(clusters, "The cluster"),
        )

    def _read_past(self, data: Any, **keywords: Any) -> tuple[ChoiceData, Sample]:
        """Read choices to condition on."""
        if data is not None:  # Only counts bear on a posterior.
            keywords.setdefault("weights", None)
        return self._read(data, keywords, weighted=True, answered=True)

    @staticmethod
    def _match(data: ChoiceData, known: pd.Index) -> Ints:
        """Find each set's respondent among those with a past; -1 if absent."""
        found = known.get_indexer(data.people.labels)[data.people.codes]
        if (found < 0).all():
            raise ChoiceDataError(
                "None of these respondents has past choices. Check that the panel ids "
                "match, or use conditional=False."
            )
        return found


class PanelPredictions:
    """Prediction for results that can learn a respondent's tastes from their past."""

    model: Any
    _at: Any

    def _given_past(self, data: ChoiceData, sample: Sample, past: Any) -> Floats:
        """Return each row's probability, or NaN if its respondent has no past.

        `past` is read data and their sample, or None for the estimation data.
        """
        raise NotImplementedError

    def _chances(
        self,
        data: ChoiceData,
        sample: Sample,
        conditional: Any,
        keywords: dict[str, Any],
    ) -> Floats:
        known = np.full(len(data.rows), np.nan)
        if is_conditional(conditional):
            if data.panel is None:
                raise ValueError(
                    "Conditioning on past choices needs a model with panel=."
                )
            past = None
            if not np.isscalar(conditional):
                # Keywords that name columns serve the past too; arrays fit only `data`.
                named = {k: v for k, v in keywords.items() if v is None or _is_name(v)}
                past = self.model._read_past(conditional, **named)
            known = self._given_past(data, sample, past)
        if not (new := np.isnan(known)).any():
            return known
        return np.where(
            new, self.model._row_values(data, sample, self._at, "prob"), known
        )

    def predict(
        self,
        data: Any = None,
        which: str = "prob",
        conditional: Any = False,
        **keywords: Any,
    ) -> Any:
        """Predict the probability of each row, averaged over tastes.

        Parameters
        ----------
        data, **keywords
            As in `ChoiceResults.predict`.
        which : str, default "prob"
            Latent classes also have ``"by_class"``, a DataFrame with a column per
            class; random tastes have ``"utility"``, the mean utility.
        conditional : bool or DataFrame, default False
            Whether to average over each respondent's posterior instead of the
            population. True uses the choices of the estimation data; a DataFrame
            gives past choices of its own. A respondent with no past is predicted as
            a new one; if none has a past, that is an error.

        Returns
        -------
        Series or DataFrame
            On the index of the data.
        """
        if not is_conditional(conditional):
            return self.model._predict(self._at, data, which, keywords)
        if which != "prob":
            raise ValueError("conditional applies only to which='prob'.")
        read, sample = self.model._read(data, keywords)
        return read.on_input(
            self._chances(read, sample, conditional, keywords), read.settled, "prob"
        )
