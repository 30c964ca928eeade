"""Choice models in the nodes of a tree. A unit is a respondent."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from .._base.model import LikelihoodChoiceModel
from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._core.fitted import on_sets
from .._core.fitting import fit_likelihood
from .._data.sets import Sets
from .._estimation.estimator import Search
from .._estimation.prediction import set_totals
from .._estimation.record import FitRecord
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import check_option, silenced
from ..exceptions import IdentificationError
from ._node_model import Test
from ._scan import (
    Judge,
    Moments,
    Scores,
    Terms,
    quadratic,
    robust_statistics,
    score_gains,
    share_gains,
    triangle,
)
from ._variables import per_person

_STEP = 1e-4  # About this share of a standard error.


class ChoiceNodes:
    """Fits a choice model to subsets of respondents, and compares their scores.

    A likelihood ratio would count each of a respondent's choices as new evidence. The
    test here sums the scores by respondent and takes its variance from those sums.
    With `cov_type` "pooled", that variance assumes that the children are alike.
    """

    test_name, refit, n_tries = "score", None, 10

    def __init__(
        self, model: LikelihoodChoiceModel, cov_type: str | None = None
    ) -> None:
        check_option("cov_type", cov_type, (None, "robust", "cluster", "pooled"))
        if cov_type == "cluster" and model.core.data.panel is None:
            raise ValueError("cov_type='cluster' needs panel=.")
        self.cov_type, self._pooled = cov_type, cov_type == "pooled"
        # A mixture's observed information need not be positive in a child.
        population = model.core.population
        self._by_share = population.by_respondent or not all(
            rule.is_logit for rule in population.rules
        )
        self.model, self._core, data = model, model.core, model.core.data
        self.names, self.title = model.core.names, type(model).__name__
        self.unit = "sets" if data.panel is None else "respondents"
        self._person = data.people.codes[data.sets.codes]
        alone = data.panel is None and data.freq is not None
        self.sizes: Floats = (
            np.asarray(data.freq) if alone else np.ones(len(data.people))
        )

    @property
    def locate(self) -> Judge | None:
        """What places a split that is significant."""
        if self._pooled:
            return None
        return share_gains if self._by_share else score_gains

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each respondent, whose rows must agree."""
        data = self._core.data
        series = data.values(name, "segments")
        people = Sets(self._person, data.people.labels, data.people.noun)
        return per_person(series, people, name)

    def _part(self, units: Ints) -> LikelihoodChoiceModel:
        return on_sets(self.model, np.isin(self._core.data.people.codes, units))

    def fit(
        self, units: Ints, parent: ChoiceResultsWrapper | None = None
    ) -> ChoiceResultsWrapper:
        """Fit the model to some respondents; its warnings become the node's notes."""
        cov_type = self._cov_type(units)
        # A node may have few respondents, and its user cannot pass use_t.
        use_t = cov_type == "cluster" and not self._pooled
        with silenced():
            return self._part(units).fit(cov_type=cov_type, use_t=use_t)

    def _cov_type(self, units: Ints) -> str | None:
        if self._core.data.panel is not None and len(units) > 1:
            return "cluster"
        return "robust" if self.cov_type == "robust" else None

    def obstacle(self, units: Ints, fit: ChoiceResultsWrapper) -> str | None:
        """Say why a node cannot be tested, if it cannot."""
        return None if fit.converged else "the model did not converge"

    def _scores(self, fit: ChoiceResultsWrapper, params: Floats) -> Floats:
        """Return the respondents' scores for the parameters that are on no bound."""
        model = fit.core.model
        scores = model.weighted_contributions(params, 1)[:, ~fit.core.record.on_bound].T
        if model.population.by_respondent:
            return scores
        return np.array([np.bincount(model.data.people.codes, s) for s in scores])

    def _information(
        self, fit: ChoiceResultsWrapper, scores: Floats, basis: Floats
    ) -> Floats:
        """Return each respondent's information (n, r, r), by differences of scores."""
        at, limits, slopes = fit.core.params, fit.core.constraints, []
        for direction in basis:
            move = np.zeros(len(at))
            move[~fit.core.record.on_bound] = direction
            step = _STEP
            while ((to := at + step * move) < limits.lower).any() or (
                to > limits.upper
            ).any():
                step /= -2
            slopes.append(basis @ (scores - self._scores(fit, to)) / step)
        each = np.array(slopes).T
        return (each + each.swapaxes(1, 2)) / 2

    def moments(
        self, units: Ints, parent: ChoiceResultsWrapper, about: ChoiceResultsWrapper
    ) -> Terms:
        """Return the respondents' whitened scores, information and shares."""
        data = parent.core.model.data
        weights = data.total_weights
        if weights is None:
            weights = np.ones(len(data.sets))
        weights = weights * data.response_type.market_sizes(set_totals(data))
        scores, root = (
            self._scores(parent, parent.core.params),
            np.sqrt(self.sizes[units]),
        )
        norms = np.linalg.norm(scores / root, axis=1, keepdims=True).clip(1e-300)
        turn, values, white = np.linalg.svd(scores / root / norms, full_matrices=False)
        share = np.bincount(data.people.codes, weights) / weights.sum()
        solid = values > 1e-7
        if self._pooled:
            return Moments(white[solid], root, share)
        basis = (turn[:, solid] / values[solid] / norms).T
        each = self._information(parent, scores, basis)
        values, vectors = np.linalg.eigh(each.sum(axis=0))
        solid = values > 1e-9 * values[-1]
        whiten = vectors[:, solid] / np.sqrt(values[solid])
        i, j = triangle(whiten.shape[1])
        information = (whiten.T @ each @ whiten)[:, i, j].T
        return Scores.of(
            whiten.T @ basis @ scores, information, False, self.sizes[units], share
        )

    def judge(
        self, parent: ChoiceResultsWrapper, left: Floats, right: Floats
    ) -> tuple[Floats, Ints]:
        """Return the left child's squared score over its variance, given the fit."""
        if not self._pooled:
            return robust_statistics(left, right, self._by_share)
        r = round(np.sqrt(2 * len(left) + 0.25) - 1.5)  # There are r(r + 3)/2 + 1 sums.
        sums = left.copy()
        sums[: -r - 1] = (
            right[-1] ** 2 * left[: -r - 1] + left[-1] ** 2 * right[: -r - 1]
        )
        return quadratic(sums, r)

    def rough_test(
        self, units: Ints, parent: ChoiceResultsWrapper, gain: float, df: int
    ) -> Test:
        """Refer the statistic to χ²."""
        return Test(gain, df)

    def admits(self, units: Ints, left: Mask) -> bool:
        """Tell whether both children can determine every coefficient."""
        try:
            for side in (left, ~left):
                self._part(units[side])
        except IdentificationError:
            return False
        return True

    def doubt(
        self,
        units: Ints,
        fit: ChoiceResultsWrapper,
        moments: Terms,
        left: Mask,
        gain: float,
        holds: Callable[[Test], bool],
    ) -> None:
        """Return nothing, as the test takes its variance from the data."""

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Compare the children's estimates by Wald tests on their own covariances."""
        if method == "reverse":
            raise ValueError("The reverse test is for GLMs.")
        start = self.fit(units).core.params if self._core.population.classes else None
        a, b = (self._record(units[side], start) for side in (left, ~left))
        first, second = np.diag(a.cov), np.diag(b.cov)
        df = np.full(len(first), np.inf)
        if a.n_clusters and b.n_clusters and not self._pooled:  # Welch's
            spread = first**2 / (a.n_clusters - 1) + second**2 / (b.n_clusters - 1)
            df = (first + second) ** 2 / spread
        squares = (a.params - b.params) ** 2 / (first + second)
        return [Test(z, 1, d) for z, d in zip(squares, df, strict=True)]

    def _record(self, units: Ints, start: pd.Series | None) -> FitRecord:
        """Fit a child; from its parent's `start`, its classes keep their places."""
        if start is None:
            return self.fit(units).core.record
        options = FitOptions(start, cov_type=self._cov_type(units))
        with silenced():
            return fit_likelihood(self._part(units).core, Search(), options)

    def notes(self, fit: ChoiceResultsWrapper) -> list[str]:
        """Say what is unusual about a node's fit."""
        # What looks like a code is judged once, on all the data.
        own = {note.text for note in fit.core.model.data_notes()}
        return [text for text in fit.core.record.notes if text not in own]

    def params(self, fit: ChoiceResultsWrapper) -> Floats:
        """Return the coefficients."""
        return fit.params.to_numpy()

    def result(self, units: Ints, fit: ChoiceResultsWrapper) -> ChoiceResultsWrapper:
        """Return the node's results."""
        return fit

    def loss(self, units: Ints, fit: ChoiceResultsWrapper) -> float:
        """Return minus twice the log-likelihood of a fit on other respondents."""
        core, weights = self._core, self._core.unit_weights
        each = core.estimator.unit_contributions(core.sample, fit.core.params, 0)
        people = (
            np.arange(len(each))
            if core.population.by_respondent
            else core.data.people.codes
        )
        weighted = each if weights is None else each * weights
        return float(-2 * weighted[np.isin(people, units)].sum())

    def predict(
        self,
        data: Table | None,
        leaves: pd.Series,
        fits: Mapping[int, ChoiceResultsWrapper],
        **keywords: ColumnLike,
    ) -> pd.Series:
        """Return the probability of each row under its leaf's fit."""
        read = self._core.read(data, keywords)
        scenario = self._core.predictor(read)
        leaf = leaves.to_numpy() if data is None else leaves.to_numpy()[read.rows]
        read.sets.shared_value(leaf, "A segmentation variable")
        out = np.empty(len(leaf))
        for number in np.unique(leaf):
            chances = scenario.probabilities(fits[number].core.params)
            out[leaf == number] = chances[leaf == number]
        return read.on_input(out, read.settled, "prob")

    def spread(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        return pd.Series(by_unit[self._person], self._core.data.index)
