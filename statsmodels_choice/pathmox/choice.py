"""Choice models in the nodes of a tree. A unit is a respondent."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._messages import silenced
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from ..core.arguments import FitOptions
from ..core.fitting import fit_likelihood
from ..core.interfaces import on_sets
from ..core.record import Record
from ..data.reading import columns as col
from ..data.sets import Sets
from ..estimation.task import Search
from ..exceptions import IdentificationError
from ..models.fitting import LikelihoodChoiceModel
from ..results.base import ChoiceResultsWrapper as ChoiceResults
from .scan import Moments, quadratic
from .significance import Test


class ChoiceNodes:
    """Fits a choice model to subsets of respondents, and compares their scores.

    A likelihood ratio would count each of a respondent's choices as new evidence. The
    test here sums the scores by respondent and takes its variance from those sums.
    """

    test_name, refit, n_tries = "score", None, 10

    def __init__(self, model: LikelihoodChoiceModel) -> None:
        self.model, self._core, data = model, model.core, model.core.data
        self.names, self.title = model.core.names, type(model).__name__
        self.unit = "sets" if data.panel is None else "respondents"
        self._person = data.people.codes[data.sets.codes]
        alone = data.panel is None and data.freq is not None
        self.sizes: Floats = (
            np.asarray(data.freq) if alone else np.ones(len(data.people))
        )

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each respondent, whose rows must agree."""
        data = self._core.data
        series = data.values(name, "segments")
        people = Sets(self._person, data.people.labels, data.people.noun)
        people.shared_value(
            col.encode(series)[0], f"The segmentation variable {name!r}"
        )
        first = people.any_value(np.arange(len(series)))
        return series.iloc[first].reset_index(drop=True)

    def _part(self, units: Ints) -> LikelihoodChoiceModel:
        return on_sets(self.model, np.isin(self._core.data.people.codes, units))

    def fit(self, units: Ints, parent: ChoiceResults | None = None) -> ChoiceResults:
        """Fit the model to some respondents; its warnings become the node's notes."""
        with silenced():
            return self._part(units).fit(cov_type=self._cov_type(units))

    def _cov_type(self, units: Ints) -> str | None:
        return (
            "cluster" if self._core.data.panel is not None and len(units) > 1 else None
        )

    def obstacle(self, units: Ints, fit: ChoiceResults) -> str | None:
        """Say why a node cannot be tested, if it cannot."""
        return None if fit.converged else "the model did not converge"

    def moments(
        self, units: Ints, parent: ChoiceResults, about: ChoiceResults
    ) -> Moments:
        """Return the respondents' whitened scores, and their shares of the choices."""
        model, data = parent.core.model, parent.core.model.data
        weights = data.total_weights
        if weights is None:
            weights = np.ones(len(data.sets))
        scores = model.parts(parent.core.at, 1)[:, ~parent.core.record.on_bound].T
        if not model.population.by_respondent:
            scores = np.array([np.bincount(data.people.codes, s) for s in scores])
        root = np.sqrt(self.sizes[units])
        sums = scores / root
        sums /= np.linalg.norm(sums, axis=1, keepdims=True)
        _, values, white = np.linalg.svd(sums, full_matrices=False)
        share = np.bincount(data.people.codes, weights) / weights.sum()
        return Moments(white[values > 1e-7], root, share)

    def judge(
        self, parent: ChoiceResults, left: Floats, right: Floats
    ) -> tuple[Floats, Ints]:
        """Return the left child's squared score over its variance, given the fit."""
        r = round(np.sqrt(2 * len(left) + 0.25) - 1.5)  # There are r(r + 3)/2 + 1 sums.
        sums = left.copy()
        sums[: -r - 1] = (
            right[-1] ** 2 * left[: -r - 1] + left[-1] ** 2 * right[: -r - 1]
        )
        return quadratic(sums, r)

    def rough_test(
        self, units: Ints, parent: ChoiceResults, gain: float, df: int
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

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Compare the children's estimates by Wald tests on their own covariances."""
        if method == "reverse":
            raise ValueError("The reverse test is for GLMs.")
        start = self.fit(units).params if self._core.population.classes else None
        a, b = (self._record(units[side], start) for side in (left, ~left))
        return [Test(z, 1) for z in (a.params - b.params) ** 2 / np.diag(a.cov + b.cov)]

    def _record(self, units: Ints, start: pd.Series | None) -> Record:
        """Fit a child; from its parent's `start`, its classes keep their places."""
        if start is None:
            return self.fit(units).core.record
        options = FitOptions(start, cov_type=self._cov_type(units))
        with silenced():
            return fit_likelihood(self._part(units).core, Search(), options)

    def notes(self, fit: ChoiceResults) -> list[str]:
        """Say what is unusual about a node's fit."""
        return list(fit.core.record.notes)

    def params(self, fit: ChoiceResults) -> Floats:
        """Return the coefficients."""
        return fit.params.to_numpy()

    def result(self, units: Ints, fit: ChoiceResults) -> ChoiceResults:
        """Return the node's results."""
        return fit

    def loss(self, units: Ints, fit: ChoiceResults) -> float:
        """Return minus twice the log-likelihood of a fit on other respondents."""
        core, weights = self._core, self._core.unit_weights
        each = core.estimator.own_parts(core.sample, self.params(fit), 0)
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
        fits: Mapping[int, ChoiceResults],
        **keywords: ColumnLike,
    ) -> pd.Series:
        """Return the probability of each row under its leaf's fit."""
        read = self._core.read(data, keywords)
        scenario = self._core.scenario(read)
        leaf = leaves.to_numpy() if data is None else leaves.to_numpy()[read.rows]
        read.sets.shared_value(leaf, "A segmentation variable")
        out = np.empty(len(leaf))
        for number in np.unique(leaf):
            chances = scenario.probabilities(self.params(fits[number]))
            out[leaf == number] = chances[leaf == number]
        return read.on_input(out, read.settled, "prob")

    def spread(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        return pd.Series(by_unit[self._person], self._core.data.index)
