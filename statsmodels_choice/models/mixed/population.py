"""Prediction for any model that can draw from its population of tastes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import warn
from ..._typing import Floats, Ints
from ...data.blocks.layout import Block, make_blocks, make_cohorts
from ...data.dataset import ChoiceData
from ...estimation import threads
from ...estimation.sample import Sample
from ...exceptions import InferenceWarning
from ...kernels import population as kernel
from ...kernels.draws import MAX_DRAWS, power_of_two
from ..panel import PanelModel

PREDICTION_DRAWS, POSTERIOR_DRAWS = 1024, 4096
_HELD_WEIGHTS, _ROUGH_TOTAL = 2**23, 20_000


class PopulationModel(PanelModel):
    """A logit whose coefficients are drawn, once per respondent, from a population."""

    _is_rough = False

    def _population(self, params: Floats, at_least: int) -> Floats:
        """Return draws of the coefficients; see `kernels.population`."""
        raise NotImplementedError

    def _mean_coefficients(self, params: Floats) -> Floats:
        """Return the mean coefficients (Z, K), by trait."""
        raise NotImplementedError

    def _rough(self) -> Any:
        # In an average over many sets, each can do with a few of the draws.
        other = object.__new__(type(self))
        other.__dict__ = {**vars(self), "_is_rough": True}
        return other

    def _lay_out_new(self, data: ChoiceData) -> Sample:
        return Sample(make_blocks(data), len(data.sets), np.empty((0, 0)))

    @staticmethod
    def _set_traits(data: ChoiceData) -> Floats:
        if data.traits is None:
            return np.ones((1, len(data.sets)))
        return data.traits[data.people.codes].T

    def _mean_utility(self, data: ChoiceData, means: Floats) -> Floats:
        traits = self._set_traits(data).T[data.sets.codes]
        utility = ((data.exog @ means.T) * traits).sum(axis=1)
        return utility + (0.0 if data.offset is None else data.offset)

    def _row_values(
        self, data: ChoiceData, sample: Sample, params: Floats, which: str
    ) -> Floats:
        if which == "utility":
            return self._mean_utility(data, self._mean_coefficients(params))
        draws, traits = (
            self._population(params, PREDICTION_DRAWS),
            self._set_traits(data),
        )
        each = power_of_two(_ROUGH_TOTAL // len(data.sets) + 1)
        if self._is_rough and each < 256:
            return sample.per_row(
                lambda b: kernel.rough_probabilities(draws, b, traits, each)
            )
        return sample.per_row(
            lambda b: kernel.probabilities(draws, b, traits[:, b.sets])
        )

    def _by_class(
        self, data: ChoiceData, sample: Sample, params: Floats
    ) -> tuple[Floats, Floats]:
        chances = self._row_values(data, sample, params, "prob")
        return np.ones((len(data.sets), 1)), chances[:, None]

    def _logsums(self, data: ChoiceData, sample: Sample, params: Floats) -> Floats:
        draws, traits = (
            self._population(params, PREDICTION_DRAWS),
            self._set_traits(data),
        )
        utility = self._mean_utility(data, draws.mean(axis=2))
        return sample.per_set(
            lambda b: utility[b.rows[:1]] + kernel.logsums(draws, b, traits[:, b.sets])
        )

    def _posterior_size(self, past: ChoiceData, params: Floats) -> int:
        """Choose enough draws that a typical respondent's choices leave some weight."""
        few = past.select(past.people.codes % (len(past.people) // 40 + 1) == 0)
        n = POSTERIOR_DRAWS
        while True:
            draws = self._population(params, n)
            sizes = self._posteriors(few, draws, lambda _, w: 1 / (w * w).sum(axis=1))
            n, typical = draws.shape[2], np.median(np.concatenate(sizes))
            if typical >= 50 or n >= MAX_DRAWS:
                break
            n = min(power_of_two(n * 60 / typical), MAX_DRAWS)
        if typical < 10:
            warn(
                f"A typical respondent's choices are explained by only {typical:.0f} "
                "of "
                f"{n:,} draws, so values for individuals are rough and their spread is "
                "understated. HierarchicalBayesLogit samples them for those it is "
                "fitted to.",
                InferenceWarning,
            )
        return n

    def _posteriors(
        self, past: ChoiceData, draws: Floats, use: Callable[[Ints, Floats], Any]
    ) -> list[Any]:
        """Call `use` with some respondents at a time and their weights on the draws."""
        cohorts = make_cohorts(past, np.ones(len(past.people)), draws.shape[2] // 64)
        out = []
        step = max(_HELD_WEIGHTS // draws.shape[2] // len(cohorts[0].people), 1)
        for begin in range(0, len(cohorts), step):
            some = cohorts[begin : begin + step]
            weights = threads.apply(lambda c: kernel.posterior(draws, c), some, None)
            people = np.concatenate([cohort.people for cohort in some])
            out.append(use(people, np.vstack(list(weights))))
        return out

    def _conditional(
        self, data: ChoiceData, sample: Sample, params: Floats, past: ChoiceData
    ) -> Floats:
        """Return probabilities given past choices; NaN for those who have none."""
        draws, traits = (
            self._population(params, self._posterior_size(past, params)),
            self._set_traits(data),
        )
        found, out = (
            self._match(data, past.people.labels),
            np.full(len(data.rows), np.nan),
        )

        def fill(people: Ints, weights: Floats) -> None:
            rows = found - people[0]

            def chances(block: Block) -> Floats:
                own = traits[:, block.sets], weights, rows[block.sets]
                return kernel.weighted_probabilities(draws, block, *own)

            part = sample.reweighted(((rows >= 0) & (rows < len(people))) * 1.0)
            for block, values in zip(part.blocks, part.map(chances), strict=True):
                out[block.rows] = values

        self._posteriors(past, draws, fill)
        return out


class RandomTastes:
    """What the results of both models of random tastes offer."""

    model: Any
    _at: Any

    def _given_past(self, data: ChoiceData, sample: Sample, past: Any) -> Floats:
        model = self.model
        return model._conditional(
            data, sample, self._at, past[0] if past else model._data
        )

    def _square(self, values: Floats) -> pd.DataFrame:
        names = self.model._random_names
        return pd.DataFrame(np.reshape(values, (len(names), -1)), names, names)

    def _moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Estimate a function of the covariance of tastes; return it and its errors."""
        raise NotImplementedError

    @property
    def random_cov(self) -> pd.DataFrame:
        """The covariance of the random coefficients; of its logarithm if lognormal."""
        return self._square(self._moments(np.ravel)[0])

    @property
    def random_cov_bse(self) -> pd.DataFrame:
        """The standard errors of `random_cov`."""
        return self._square(self._moments(np.ravel)[1])

    @property
    def random_corr(self) -> pd.DataFrame:
        """The correlations that `random_cov` implies."""
        return self._square(self._moments(_correlations)[0])

    @property
    def random_corr_bse(self) -> pd.DataFrame:
        """The standard errors of `random_corr`."""
        return self._square(self._moments(_correlations)[1])

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviations that `random_cov` implies."""
        return pd.Series(self._moments(_deviations)[0], self.model._random_names)

    @property
    def random_sd_bse(self) -> pd.Series:
        """The standard errors of `random_sd`."""
        return pd.Series(self._moments(_deviations)[1], self.model._random_names)


def _deviations(cov: Floats) -> Floats:
    return np.sqrt(np.diag(cov))


def _correlations(cov: Floats) -> Floats:
    sd = _deviations(cov)
    with np.errstate(invalid="ignore"):
        out = cov / np.outer(sd, sd)
    np.fill_diagonal(out, 1.0)
    return out.ravel()
