"""Choice models in the nodes of a tree. A unit is a respondent.

Splits get the robust score test of `_scan`, on scores that are summed by respondent.
With ``cov_type="pooled"`` a child with the share t of the choices is taken to have the
information t I. The left child's score then has the variance

    V = (1 − t)² S_L + t² S_R,

and the statistic is u_L'V⁻u_L. Scores have the shape (parameters, respondents).
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from .._base.model import LikelihoodChoiceModel
from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._core.fitted import on_sets
from .._core.fitting import fit_likelihood
from .._data.sets import Sets
from .._estimation.estimator import Note, Search
from .._estimation.prediction import set_totals
from .._estimation.record import FitRecord
from .._numerics.constraints import Constraints
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import check_option, silenced
from ..exceptions import IdentificationError
from ._node_model import Test
from ._scan import (
    GainFunction,
    Moments,
    Scores,
    UnitTerms,
    quadratic_form,
    robust_statistics,
    score_gains,
    share_gains,
    triangle,
)
from ._variables import per_person

_STEP = 1e-4  # Of finite differences: about this share of a standard error.
# Directions with a smaller singular value of the normalised scores, or a smaller
# relative eigenvalue of the information, are left out of the test.
_MIN_SINGULAR_VALUE = 1e-7
_MIN_EIGENVALUE = 1e-9
# A record keeps only the texts of its warnings; these words mark those of separation.
_SEPARATED = re.compile("separation by|is separated")
_LEAF_REMEDY = "A larger min_size or a simpler model may avoid such a leaf."


def _step_within(bounds: Constraints, params: Floats, move: Floats) -> float:
    """Return the step along `move`, shortened if it would cross a bound."""
    step = _STEP
    moved = params + step * move
    while (moved < bounds.lower).any() or (moved > bounds.upper).any():
        step /= 2
        moved = params + step * move
    return step


class ChoiceNodes:
    """Fits a choice model to subsets of respondents, and compares their scores.

    A likelihood ratio would count each of a respondent's choices as new evidence. The
    test here sums the scores by respondent and takes its variance from those sums.
    """

    test_name = "score"
    refit = None
    n_attempts = 10

    def __init__(
        self, model: LikelihoodChoiceModel, cov_type: str | None = None
    ) -> None:
        check_option("cov_type", cov_type, (None, "robust", "cluster", "pooled"))
        if cov_type == "cluster" and model.core.data.panel is None:
            raise ValueError("cov_type='cluster' needs panel=.")
        self.cov_type = cov_type
        self._pooled = cov_type == "pooled"
        # A mixture's observed information need not be positive in a child.
        population = model.core.population
        self._by_share = population.by_respondent or not all(
            rule.is_logit for rule in population.rules
        )
        self.model = model
        self._core = model.core
        data = model.core.data
        self.names = model.core.names
        self.title = type(model).__name__
        self.unit = "sets" if data.panel is None else "respondents"
        self._person = data.people.codes[data.sets.codes]
        counted_sets = data.panel is None and data.freq is not None
        self.sizes: Floats = (
            np.asarray(data.freq) if counted_sets else np.ones(len(data.people))
        )

    @property
    def placement_gains(self) -> GainFunction | None:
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

    def _submodel(self, units: Ints) -> LikelihoodChoiceModel:
        return on_sets(self.model, np.isin(self._core.data.people.codes, units))

    def fit(
        self, units: Ints, parent: ChoiceResultsWrapper | None = None
    ) -> ChoiceResultsWrapper:
        """Fit the model to some respondents; its warnings become the node's notes."""
        cov_type = self._cov_type(units)
        # A node may have few respondents, and its user cannot pass use_t.
        use_t = cov_type == "cluster" and not self._pooled
        with silenced():
            return self._submodel(units).fit(cov_type=cov_type, use_t=use_t)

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
        by_unit = np.asarray(model.weighted_contributions(params, 1))
        scores = by_unit[:, ~fit.core.record.on_bound].T
        if model.population.by_respondent:
            return scores
        return np.array([np.bincount(model.data.people.codes, s) for s in scores])

    def _information(self, fit: ChoiceResultsWrapper, basis: Floats) -> Floats:
        """Return each respondent's information (n, r, r), by differences of scores.

        The rows of `basis` (r, parameters) are the coordinates' directions. One-sided
        differences would depend on their signs and lengths, which are arbitrary.
        """
        params = fit.core.params
        differences = []
        for direction in basis:
            move = np.zeros(len(params))
            move[~fit.core.record.on_bound] = direction
            ahead = _step_within(fit.core.constraints, params, move)
            behind = _step_within(fit.core.constraints, params, -move)
            before = self._scores(fit, params - behind * move)
            after = self._scores(fit, params + ahead * move)
            differences.append(basis @ (before - after) / (ahead + behind))
        information = np.array(differences).T
        return (information + information.swapaxes(1, 2)) / 2

    def moments(
        self, units: Ints, parent: ChoiceResultsWrapper, about: ChoiceResultsWrapper
    ) -> UnitTerms:
        """Return the respondents' whitened scores, information and shares."""
        data = parent.core.model.data
        weights = data.total_weights
        if weights is None:
            weights = np.ones(len(data.sets))
        weights = weights * data.response_type.market_sizes(set_totals(data))
        share = np.bincount(data.people.codes, weights) / weights.sum()
        counts = self.sizes[units]
        root_counts = np.sqrt(counts)
        scores = self._scores(parent, parent.core.params)

        # First find coordinates in which the scores' outer product S is the identity.
        norms = np.linalg.norm(scores / root_counts, axis=1, keepdims=True).clip(1e-300)
        rotation, singular_values, whitened = np.linalg.svd(
            scores / root_counts / norms, full_matrices=False
        )
        kept = singular_values > _MIN_SINGULAR_VALUE
        if self._pooled:
            # With these as a, b and d, the sums are S, u and t.
            return Moments(whitened[kept], root_counts, share)
        basis = (rotation[:, kept] / singular_values[kept] / norms).T

        # Differentiate in those, and then make the information the identity.
        information = self._information(parent, basis)
        eigenvalues, vectors = np.linalg.eigh(information.sum(axis=0))
        kept = eigenvalues > _MIN_EIGENVALUE * eigenvalues[-1]
        whitener = vectors[:, kept] / np.sqrt(eigenvalues[kept])
        i, j = triangle(whitener.shape[1])
        packed = (whitener.T @ information @ whitener)[:, i, j].T
        scores = whitener.T @ basis @ scores
        return Scores.standardized(scores, packed, False, counts, share)

    def split_gains(
        self, parent: ChoiceResultsWrapper, left: Floats, right: Floats
    ) -> tuple[Floats, Ints]:
        """Return the left child's squared score over its variance, given the fit."""
        if not self._pooled:
            return robust_statistics(left, right, self._by_share)
        r = round(np.sqrt(2 * len(left) + 0.25) - 1.5)  # There are r(r + 3)/2 + 1 sums.
        sums = left.copy()
        meat = slice(-r - 1)  # V takes the place of S_L.
        sums[meat] = right[-1] ** 2 * left[meat] + left[-1] ** 2 * right[meat]
        return quadratic_form(sums, r)

    def screening_test(
        self, units: Ints, parent: ChoiceResultsWrapper, gain: float, df: int
    ) -> Test:
        """Refer the statistic to χ²."""
        return Test(gain, df)

    def admits(self, units: Ints, left: Mask) -> bool:
        """Tell whether both children can determine every coefficient."""
        try:
            for side in (left, ~left):
                self._submodel(units[side])
        except IdentificationError:
            return False
        return True

    def suspect_assumption(
        self,
        units: Ints,
        fit: ChoiceResultsWrapper,
        moments: UnitTerms,
        left: Mask,
        gain: float,
        is_significant: Callable[[Test], bool],
    ) -> None:
        """Return nothing, as the test takes its variance from the data."""

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Compare the children's estimates by Wald tests on their own covariances."""
        if method == "reverse":
            raise ValueError("The reverse test is for GLMs.")
        start = self.fit(units).core.params if self._core.population.classes else None
        a, b = (self._record(units[side], start) for side in (left, ~left))
        var_a = np.diag(a.cov)
        var_b = np.diag(b.cov)
        dfs = np.full(len(var_a), np.inf)
        if a.n_clusters and b.n_clusters and not self._pooled:
            # Welch and Satterthwaite's degrees of freedom.
            denominator = var_a**2 / (a.n_clusters - 1) + var_b**2 / (b.n_clusters - 1)
            dfs = (var_a + var_b) ** 2 / denominator
        wald = (a.params - b.params) ** 2 / (var_a + var_b)
        return [Test(value, 1, df) for value, df in zip(wald, dfs, strict=True)]

    def _record(self, units: Ints, start: Floats | None) -> FitRecord:
        """Fit a child; from its parent's `start`, its classes keep their places."""
        if start is None:
            return self.fit(units).core.record
        options = FitOptions(start, cov_type=self._cov_type(units))
        with silenced():
            return fit_likelihood(self._submodel(units).core, Search(), options)

    def notes(self, fit: ChoiceResultsWrapper) -> list[str]:
        """Say what is unusual about a node's fit."""
        # Suspected codes for missing values are reported once, on all the data.
        data_notes = {note.text for note in fit.core.model.data_notes()}
        return [text for text in fit.core.record.notes if text not in data_notes]

    def leaf_warning(self, leaf: int, fit: ChoiceResultsWrapper) -> Note | None:
        """Say that a leaf's coefficients are no estimates, if its fit failed."""
        if fit.converged:
            return None
        if causes := [text for text in self.notes(fit) if _SEPARATED.search(text)]:
            text = f"In leaf {leaf}: {' '.join(causes)} {_LEAF_REMEDY}"
            return Note(text, PerfectSeparationWarning)
        text = (
            f"The fit of leaf {leaf} did not converge, so its coefficients are not "
            f"estimates; see tree[{leaf}].notes. {_LEAF_REMEDY}"
        )
        return Note(text, ConvergenceWarning)

    def params(self, fit: ChoiceResultsWrapper) -> Floats:
        """Return the coefficients."""
        return fit.params.to_numpy()

    def result(self, units: Ints, fit: ChoiceResultsWrapper) -> ChoiceResultsWrapper:
        """Return the node's results."""
        return fit

    def loss(self, units: Ints, fit: ChoiceResultsWrapper) -> float:
        """Return minus twice the log-likelihood of a fit on other respondents."""
        core = self._core
        weights = self._core.unit_weights
        loglikeobs = core.estimator.unit_contributions(core.sample, fit.core.params, 0)
        people = (
            np.arange(len(loglikeobs))
            if core.population.by_respondent
            else core.data.people.codes
        )
        weighted = loglikeobs if weights is None else loglikeobs * weights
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
        predictor = self._core.predictor(read)
        leaf = leaves.to_numpy() if data is None else leaves.to_numpy()[read.rows]
        read.sets.shared_value(leaf, "A segmentation variable")
        out = np.empty(len(leaf))
        for number in np.unique(leaf):
            probabilities = predictor.probabilities(fits[number].core.params)
            out[leaf == number] = probabilities[leaf == number]
        # One value for each row gives a Series.
        return cast("pd.Series", read.on_input(out, read.settled, "prob"))

    def expand_to_rows(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        return pd.Series(by_unit[self._person], self._core.data.index)
