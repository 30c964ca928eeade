"""Whether the data determine a mixed logit's free parameters.

Simulation hides the answer: with finitely many draws the Hessian is invertible even
where the exact likelihood is level, and a fit would report noise as estimates. So three
conditions of rank are checked before the search. Each is evaluated at a point in
general position, for a few draws of every respondent.

Let g be the gradient of a respondent's log-likelihood by the indices v = A d of
`likelihood`, and L the columns of A that multiply random draws, so that Σ = L L'.

1. *Parameters.* The scores of a single draw, g[k(a)] d[j(a)], must be linearly
   independent over the parameters a. They are not in a × b, or with both τ and the sd
   of e in τ × e.
2. *Variances.* The choices depend on Σ only through the covariance of the differences
   in utility, X Σ X'. As g = X'w for residuals w, a change of Σ leaves that as it is
   if it leaves every g'Σ g. So the derivatives of g'Σ g / 2,

       g[k(a)] (L'g)[j(a)],                                                         (1)

   must be independent over the sds and Cholesky entries a. They are not for a component
   that all alternatives share, or for two that divide the alternatives between them.
3. *Scale.* If everyone makes a single choice, the logit's own errors add to the same
   covariance, and for a contrast w of a set's utilities the variance is

       g'Σ g + (π² / 6) w'w.                                                        (2)

   If (2) is a combination of (1), the free variances can multiply it by any number,
   which the coefficients undo. Only the slight difference between the normal and the
   logistic distribution would then tell them apart. In a panel, the covariance between
   a respondent's choices has no such errors, and this condition does not apply.

2 and 3 are the rank condition of Walker, Ben-Akiva and Bolduc, "Identification of
parameters in normal error component logit-mixture (NECLM) models", which implies their
order condition. Here it is applied to the sets that the data have.

Axes: N respondents, R draws, P parameters of the rule, and Q of the population.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._data.blocks import PanelBatch
from .._data.checks import dependencies, triangular_root
from .._estimation.estimator import EstimationProblem, Note
from .._estimation.sample import Sample
from .._rules.components import components_of
from .._typing import Array, Floats, Mask
from .._utils.messages import listing
from ..exceptions import IdentificationError, InferenceWarning
from .likelihood import at_draws
from .population import MixingDistribution

# These are tuning choices, on which no verdict should depend.
_LEAST_DRAWS = 4
_ROWS_PER_PARAMETER = 20
_JITTER = (0.1, 0.3)
"""The point lies so many moderate changes from the start, where a zero may mislead."""
_DRAW_SD = 0.5
"""The draws are narrow, so that no probability is rounded to one."""
_ROUNDING = 1e-9
_GUMBEL_VARIANCE = np.pi**2 / 6

_TO_FIX = "hold one of them with fit(fixed={name: 0})"


def has_single_choices(population: MixingDistribution, kind: str) -> bool:
    """Tell whether everyone makes one choice, for this `kind` of response."""
    setting = population.setting
    return kind == "choice" and setting.n_people == setting.sample_stats.n_sets


def may_fail(population: MixingDistribution, sample: Sample, kind: str) -> bool:
    """Tell whether there is anything to check: independent columns suit any panel."""
    has_other_terms = bool((population.columns >= population.k).any())
    return (
        has_other_terms
        or population.setting.design.nonlinear is not None
        or sample.redundant is not None
        or has_single_choices(population, kind)
    )


def general_point(problem: EstimationProblem) -> Floats:
    """Return a feasible point near the start, in the model's own basis."""
    maximization = problem.maximization
    start = problem.start
    steps = np.random.default_rng(0).uniform(*_JITTER, len(start)) / maximization.scale
    steps = np.minimum(steps, (maximization.upper - maximization.lower) / 4)
    steps = np.where(start + steps < maximization.upper, steps, -steps)
    point: Floats = start + steps * maximization.free
    if maximization.equalities is not None:
        point = maximization.equalities.expand(point)
    return problem.basis @ point


def check(
    population: MixingDistribution,
    sample: Sample,
    point: Floats,
    directions: Floats,
    kind: str,
) -> list[Note]:
    """Refuse free parameters that are not identified.

    `directions` (Q, free) says how the parameters move with each free one, and `kind`
    is that of the response. If only the spreads of independent columns are at fault,
    a warning is returned instead, since their distributions' shapes may determine them.
    """
    conditions = _Conditions(population, sample, point, directions)
    has_random_shapes = (population.columns >= population.k).sum() > len(
        population.components
    )
    is_curved = has_random_shapes or population.setting.design.nonlinear is not None
    text = conditions.of_variances()
    if text is None and is_curved:
        text = conditions.of_parameters()
    if text is None and not is_curved and has_single_choices(population, kind):
        text = conditions.of_scale()
    if text is None:
        return []
    if is_curved or population.components or sample.redundant is not None:
        raise IdentificationError(text)
    return [Note(text, InferenceWarning)]


class _Conditions:
    """The three conditions. Each returns what is wrong, or None if it holds."""

    def __init__(
        self,
        population: MixingDistribution,
        sample: Sample,
        point: Floats,
        directions: Floats,
    ) -> None:
        self._population = population
        self._sample = sample
        self._point = point
        self._directions = directions[:, directions.any(axis=0)]
        # A free parameter is the one that its own direction moves by exactly one.
        own = (self._directions == 1).argmax(axis=0)
        self._names = np.array(population.names)[own]
        # A variance that is tied to a mean, as a zero-bounded one is, follows from it.
        moves_mean = self._directions[~population.is_spread].any(axis=0)
        self._is_variance: Mask = ~np.asarray(moves_mean)
        wanted = _ROWS_PER_PARAMETER * len(point) / population.setting.n_people
        self._n_draws = max(_LEAST_DRAWS, math.ceil(wanted))

    def of_parameters(self) -> str | None:
        """Check condition 1."""
        taste_map = self._population.taste_map

        def terms(batch: PanelBatch) -> Floats:
            draws, scores = self._draws_and_scores(batch)
            products = scores[:, taste_map.target] * draws[:, taste_map.source]
            return products.swapaxes(1, 2) @ self._directions

        group = self._first_group(terms, self._names)
        if not group:
            return None
        if len(group) == 1:
            return (
                f"{group[0]!r} is not identified: it changes no difference between the "
                "utilities in a set. Remove it, or hold it with fixed=."
            )
        return (
            f"{listing(group, 12)} are not identified together: a change in one can be "
            "undone by the others. Hold one of them with fixed=, as the mean of a "
            "random scale must be, or simplify the model."
        )

    def of_variances(self) -> str | None:
        """Check condition 2."""

        def terms(batch: PanelBatch) -> Floats:
            return self._variance_terms(self._draws_and_scores(batch)[1])

        group = self._first_group(terms, self._names[self._is_variance])
        if not group:
            return None
        if len(group) == 1:
            return (
                f"{group[0]!r} is not identified: it changes no difference between "
                "utilities, as when all of a set's alternatives share a component, or "
                "none do. Remove it, or hold it at zero with fixed=."
            )
        return (
            f"The variances {listing(group, 12)} are not identified together. Only "
            "differences in utility matter, and these determine only a combination of "
            "them, such as the sum of two components that divide the alternatives "
            f"between them. Remove one, {_TO_FIX}, or equate them with constraints=."
        )

    def of_scale(self) -> str | None:
        """Check condition 3."""
        if not self._can_rescale():
            return None
        loadings = self._population.draw_loadings(self._point)

        def terms(batch: PanelBatch) -> Floats:
            scores, squares = self._contrasts(batch)
            variance = ((loadings.T @ scores) ** 2).sum(axis=1)
            variance += _GUMBEL_VARIANCE * squares  # (2)
            return np.dstack([self._variance_terms(scores), variance])

        names = self._names[self._is_variance]
        partners = self._dependencies(terms, len(names) + 1).get(len(names))
        if not partners:
            return None
        of_errors = self._dependencies(self._with_errors_alone, len(names) + 1)
        group = names[of_errors.get(len(names), partners)].tolist()
        remedy = "Remove it"
        if len(group) > 1:
            remedy = (
                f"Remove one, or {_TO_FIX}: the smallest, which is the one that leaves "
                "the highest likelihood"
            )
        return (
            f"With one choice per respondent, {listing(group, 12)} cannot be told from "
            "the logit's own errors, which set the scale of utility, so the model is "
            "not identified. J alternatives allow at most J(J - 1)/2 - 1 such "
            f"variances, and J - 1 on single alternatives. {remedy}. If respondents "
            "make several choices, name them with panel=."
        )

    def _with_errors_alone(self, batch: PanelBatch) -> Floats:
        """Return (1) and w'w, which shows the variances that imitate the errors."""
        scores, squares = self._contrasts(batch)
        return np.dstack([self._variance_terms(scores), squares])

    def _can_rescale(self) -> bool:
        """Tell whether the free parameters can multiply all mean utilities alike."""
        population = self._population
        taste_map = population.taste_map
        if not (
            self._is_variance.any() and (population.rule.utility_signs() == 1).all()
        ):
            return False
        if population.setting.sample_stats.offset_total is not None:
            return False
        # A factor multiplies coefficients, adds to a logarithm, and leaves any WTP.
        change = np.where(
            taste_map.is_lognormal[taste_map.target], taste_map.source == 0, self._point
        )
        scales = (taste_map.target < population.k) & ~taste_map.priced[taste_map.target]
        change *= scales & ~population.is_spread
        directions = self._directions[:, ~self._is_variance]
        moves = np.linalg.lstsq(directions, change, rcond=None)[0]
        error = np.abs(directions @ moves - change)
        return bool((error <= _ROUNDING * np.abs(change).max()).all())

    def _draws_and_scores(self, batch: PanelBatch) -> tuple[Floats, Floats]:
        """Return d (N, J, R) and g (N, P, R)."""
        population = self._population
        shape = (len(batch.people), len(population.random), self._n_draws)
        normals = np.random.default_rng(batch.people[0]).normal(0, _DRAW_SD, shape)
        draws = population.draws_from(normals, batch)
        rule, batch = population.kernel(batch)
        with np.errstate(all="ignore"):
            terms = at_draws(self._point, population.taste_map, rule, draws, batch, 1)
        return draws, terms[1]

    def _contrasts(self, batch: PanelBatch) -> tuple[Floats, Floats]:
        """Return g = X'w (N, P, R) and w'w (N, R), for random w that sum to zero."""
        population = self._population
        components = components_of(population.rule)
        if components is not None:
            batch = components.as_columns(batch)
        n_indices = len(population.rule.names)
        indices = np.r_[: population.k, population.n_means : n_indices]
        rng = np.random.default_rng(batch.people[0])
        scores = np.zeros((len(batch.people), n_indices, self._n_draws))
        squares = np.zeros((len(batch.people), self._n_draws))
        for block, owners in zip(batch.blocks, batch.owners, strict=True):
            # The reference row's w is minus the sum of the others.
            w = rng.normal(size=(*block.x.shape[1:], self._n_draws))
            scores[owners[:, None], indices] = np.einsum("kjn,jnr->nkr", block.x, w)
            squares[owners] = (w**2).sum(axis=0) + w.sum(axis=0) ** 2
        return scores, squares

    def _variance_terms(self, scores: Floats) -> Floats:
        """Return (1) for each free variance, (N, R, free), from g (N, P, R)."""
        taste_map = self._population.taste_map
        by_draws = taste_map.loading(self._point).T @ scores  # L'g, among other rows
        products = scores[:, taste_map.target] * by_draws[:, taste_map.source]
        return products.swapaxes(1, 2) @ self._directions[:, self._is_variance]

    def _dependencies(
        self, terms: Callable[[PanelBatch], Floats], width: int
    ) -> dict[int, list[int]]:
        """Find the linear dependencies among some terms (N, R, width)."""
        if not width:
            return {}

        def root_of_batch(batch: PanelBatch) -> Floats:
            with np.errstate(all="ignore"):
                rows = terms(batch).reshape(-1, width)
            return triangular_root([rows], width)

        roots = self._sample.each(
            lambda part: triangular_root(part.map(root_of_batch, True), width)
        )
        root = triangular_root(roots, width)
        lengths = np.linalg.norm(root, axis=0)
        if not np.isfinite(lengths).all():  # The fit itself will say why.
            return {}
        return dependencies(root / np.where(lengths > 0, lengths, 1.0))

    def _first_group(
        self, terms: Callable[[PanelBatch], Floats], names: Array
    ) -> list[str]:
        """Name the first parameters whose terms are linearly dependent, if any are."""
        for position, partners in self._dependencies(terms, len(names)).items():
            return names[[*partners, position]].tolist()
        return []
