"""The logit with Firth's penalty: ℓ(β) + P(β), where P = ½ log det M.

Within a set, let E be the mean over its rows under the probabilities p_j, and let
c = x - E[x] be a centred row. Σ sums over the sets, with their weights. The Fisher
information is M = Σ E[c c']. For matched sets, c is T less its mean; see
`_rules/matched.py`. `_rules/ranked.py` sums over the stages of a long ranking.

A set's log Σ_j exp(x_j'β) generates the cumulants of x, so a derivative by β turns each
cumulant into the next. M is the second, and therefore

    ∂M_ij/∂β_a      = Σ E[c_i c_j c_a],
    ∂²M_ij/∂β_a∂β_b = Σ (E[c_i c_j c_a c_b] - E[c_i c_j] E[c_a c_b]
                         - E[c_i c_a] E[c_j c_b] - E[c_i c_b] E[c_j c_a]).

With subscripts for these derivatives, those of a log determinant are

    ∂P/∂β_a      = ½ tr(M⁻¹ M_a),
    ∂²P/∂β_a∂β_b = ½ tr(M⁻¹ M_ab) - ½ tr(M⁻¹ M_a M⁻¹ M_b).

Factor M = R R', and whiten the rows: z = R⁻¹c. For z the information is I, so each
trace just sets i = j and sums. With the *leverage* d = z'z of a row, and the covariance
C = E[z z'] of a set, define

    first        = Σ E[d z],                                                        (1)
    fourth       = Σ (E[(d - E[d]) z z'] - 2 C C),                                  (2)
    third[a,i,j] = Σ E[z_a z_i z_j].                                                (3)

Let T (K, K²) be `third` with its last two axes joined. Since c = R z,

    gradient of P = ½ R first,    Hessian of P = ½ R (fourth - T T') R'.            (4)

Arrays have the K columns first, then a set's J rows, and the n sets last.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._data.blocks import Block
from .._estimation.covariance import DESCRIPTIONS, Sampling
from .._estimation.estimator import Estimate, EstimationProblem, Note
from .._estimation.homogeneous import logit_attempt, logit_objective, pilot_start
from .._estimation.record import FitDetails
from .._estimation.sample import Sample
from .._estimation.separation import Separation, proves_overlap, separation_in
from .._logit.estimator import LogitLikelihood
from .._numerics.linalg import cross, inverse
from .._rules import matched, ranked
from .._rules.base import Rule
from .._rules.evaluation import linear_predictor, softmax, with_offset
from .._typing import Floats
from ..exceptions import ChoiceDataError, InferenceWarning

MAX_TERMS = 300
"""The penalty's Hessian needs an array of this many terms cubed."""
DISTINCT_MAXIMA = 1e-6
"""Two searches whose objectives differ by more have met different local maxima."""
SEPARATED_SHRINKAGE = 3
"""Diverging ML estimates are divided by this to make a start; a tuning choice."""
# Tuning choices: up to so many sets per term, zero is tried as a second start; and ML
# gets so many more steps if it is neither converged nor separated.
_SMALL_SAMPLE_SETS = 50
_ML_MAXITER = 200


def _moments(
    beta: Floats, block: Block, whiten: Floats, order: int
) -> tuple[Floats, ...]:
    """Return a block's part of (1) and, for order 2, of (2) and (3).

    `whiten` is R⁻¹. `third` need only be filled where its first index is the smallest.
    """
    if block.cases is not None:
        return matched.firth_moments(beta, block, whiten, order)
    if block.stages > 1:
        return ranked.firth_moments(beta, block, whiten, order)
    x = block.x
    weight = block.weight
    k, n_others, n_sets = x.shape
    utility = with_offset(linear_predictor(beta[:, None], x), block)
    loglike, p = softmax(utility, block.virtual_reference)
    p_reference = 0 * loglike if block.virtual_reference else np.exp(loglike)
    p = np.vstack([p_reference, p])

    # A block holds differences from the reference row, so that row centres to -E[x].
    whitened = (whiten @ x.reshape(k, -1)).reshape(x.shape)
    z = np.empty((k, n_others + 1, n_sets))
    z[:, 0] = -np.einsum("kjn,jn->kn", whitened, p[1:])
    np.add(whitened, z[:, :1], out=z[:, 1:])
    z_flat = z.reshape(k, -1)
    leverage = np.einsum("kjn,kjn->jn", z, z)
    weighted_p = p if weight is None else p * weight
    first = cross(z_flat, (weighted_p * leverage).ravel())
    if order < 2:
        return (first,)

    centred_leverage = weighted_p * (leverage - (p * leverage).sum(axis=0))
    fourth = cross(z_flat * centred_leverage.ravel(), z_flat)
    third = np.zeros((k, k, k))
    for a in range(k):
        # C C is the sum over a of the outer products of C's columns.
        column = np.einsum("kjn,jn->kn", z, p * z[a])
        fourth -= 2 * cross(column if weight is None else column * weight, column)
        third[a, a:, a:] = cross(z_flat[a:] * (weighted_p * z[a]).ravel(), z_flat[a:])
    return first, fourth, third


def _whitened_hessian(fourth: Floats, third: Floats) -> Floats:
    """Return ½ (fourth - T T'), after completing `third` in place by its symmetry."""
    k = len(third)
    for a in range(k):
        third[a:, a, a:] = third[a:, a:, a] = third[a, a:, a:]
    t = third.reshape(k, -1)
    return (fourth - t @ t.T) / 2


def jeffreys_penalty(
    sample: Sample, params: Floats, information: Floats, order: int
) -> list[Floats]:
    """Return P and its first `order` derivatives (4), given M at `params`.

    If M is not positive definite, they are -inf and NaN.
    """
    k = len(params)
    try:
        root = linalg.cholesky(information, lower=True)
    except (linalg.LinAlgError, ValueError):
        return [np.full([k] * i, np.nan if i else -np.inf) for i in range(order + 1)]
    result = [np.log(np.diag(root)).sum()]  # ½ log det M = log det R
    if order == 0:
        return result
    whiten = linalg.solve_triangular(root, np.eye(k), lower=True)
    first, *higher = sample.sum_stored(
        lambda block: _moments(params, block, whiten, order)
    )
    result.append(root @ first / 2)
    if higher:
        result.append(root @ _whitened_hessian(*higher) @ root.T)
    return result


class _StartingPoints(NamedTuple):
    """Where to search from, and what the ML fit showed about the data."""

    points: list[Floats]
    overlap_proved: bool
    separation: Separation | None


class FirthLikelihood(LogitLikelihood):
    """ℓ(β) + ½ log det M(β), where M is the Fisher information."""

    method = "Penalized ML"
    penalized = True
    cov_types: Mapping[str, str] = DESCRIPTIONS | {
        "nonrobust": "Standard errors come from the penalized likelihood's Hessian.",
        "fisher": "Standard errors come from the inverse of the Fisher information.",
    }

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self._n_sets = rule.setting.sample_stats.n_sets
        if len(self.names) > MAX_TERMS:
            raise ChoiceDataError(
                f"The model has {len(self.names):,} coefficients; Firth's penalty is "
                f"limited to {MAX_TERMS}. Remove terms, or use ConditionalLogit."
            )

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return the penalised log-likelihood, and its first `order` derivatives."""
        unpenalized = logit_objective(sample, params, 2)  # Its Hessian is -M.
        penalty = jeffreys_penalty(sample, params, -unpenalized[2], order)
        return [unpenalized[i] + penalty[i] for i in range(order + 1)]

    def penalty_share(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Share the penalty equally among the sets."""
        information = -logit_objective(sample, params, 2)[2]
        penalty = jeffreys_penalty(sample, params, information, order)[order]
        return penalty / self._n_sets

    def _starting_points(self, problem: EstimationProblem) -> _StartingPoints:
        """Fit by ML; start there, and also at zero in small or irregular samples."""
        working = problem.working
        maximization = problem.maximization
        ml_start = problem.start
        if not problem.start_was_given:
            ml_start = pilot_start(working, ml_start, maximization)
        ml = logit_attempt(working, ml_start, maximization)
        if proves_overlap(working, ml):
            is_small = self._n_sets <= _SMALL_SAMPLE_SETS * len(self.names)
            points = [problem.start, ml.params] if is_small else [ml.params]
            return _StartingPoints(points, True, None)
        if verdict := separation_in(problem, problem.sample):
            points = [problem.start, ml.params / SEPARATED_SHRINKAGE]
            return _StartingPoints(points, False, Separation.of(verdict, self.names))
        ml = logit_attempt(working, ml.params, maximization, _ML_MAXITER)
        return _StartingPoints([problem.start, ml.params], False, None)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Maximise from zero and from the ML estimates, and keep the higher."""
        if problem.start_was_given and not problem.search.explain:
            return Estimate(problem, problem.maximize(problem.start))
        starts, overlap_proved, separation = self._starting_points(problem)
        if problem.start_was_given:
            starts = [problem.start]
        separated = separation is not None
        notes = []
        if separated:
            text = (
                f"{separation} Firth's estimates are finite, but Wald limits are only "
                "a rough guide: prefer conf_int(method='profile')."
            )
            notes.append(Note(text))

        # Small samples and extreme rows can give the objective several local maxima.
        optima = [problem.maximize(start) for start in starts]
        best = problem.highest(optima)
        if any(o.converged and o.value < best.value - DISTINCT_MAXIMA for o in optima):
            text = "The penalized likelihood has several peaks; this is the best found."
            if overlap_proved or separated:
                notes.append(Note(text))
            else:
                text += " Look for extreme values, such as a missing-value code."
                notes.append(Note(text, InferenceWarning))
        notes += self._doubts(problem, best)
        return Estimate(problem, best, notes, details=FitDetails(separated=separated))

    def llf(self, estimate: Estimate) -> float:
        """Return the ordinary log-likelihood at the estimates."""
        working = estimate.problem.working
        return float(logit_objective(working, estimate.optimum.params, 0)[0])

    def covariance(
        self, estimate: Estimate, cov_type: str, sampling: Sampling
    ) -> Floats | None:
        """Offer the inverse of M too."""
        if cov_type != "fisher":
            return super().covariance(estimate, cov_type, sampling)
        working = estimate.problem.working
        hessian = logit_objective(working, estimate.optimum.params, 2)[2]
        return inverse(-estimate.to_interior(estimate.to_interior(hessian).T))

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Warn against a sandwich under separation."""
        if not estimate.details.separated or cov_type in ("nonrobust", "fisher"):
            return []
        text = (
            "Under separation the scores are nearly zero, so errors of "
            f"cov_type={cov_type!r} are unreliable for the separating terms. "
            "Compare them with those of 'nonrobust'."
        )
        return [Note(text, InferenceWarning)]
