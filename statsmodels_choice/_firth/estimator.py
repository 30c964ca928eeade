"""The logit with Firth's penalty.

With c a row less the probability-weighted mean of its set, the derivatives of the
information M are the third and fourth cumulants of c. They are taken for z = Wc,
where W M W' = I, which turns every product with the inverse of M into a dot product.
"""

from collections.abc import Mapping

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
from .._rules import matched
from .._rules.base import Rule
from .._rules.evaluation import linear_predictor, softmax, with_offset
from .._typing import Floats
from ..exceptions import ChoiceDataError, InferenceWarning


def moments(
    beta: Floats, block: Block, whiten: Floats, order: int
) -> tuple[Floats, ...]:
    """Return the sums over sets that the penalty's derivatives need.

    Returns
    -------
    first : ndarray, shape (K,)
        The sum of p (z'z) z.
    fourth : ndarray, shape (K, K)
        The fourth cumulant of z, with two of its indices contracted. Only if
        `order` is 2.
    third : ndarray, shape (K, K, K)
        The sum of p z z z, filled where the first index is the smallest. Only if
        `order` is 2.
    """
    if block.cases is not None:
        return matched.firth_moments(beta, block, whiten, order)
    x, weight, (k, others, n) = block.x, block.weight, block.x.shape
    v = linear_predictor(beta[:, None], x)
    loglike, p = softmax(with_offset(v, block), block.virtual_reference)
    p = np.vstack([0 * loglike if block.virtual_reference else np.exp(loglike), p])
    y = (whiten @ x.reshape(k, -1)).reshape(x.shape)
    z = np.empty((k, others + 1, n))
    z[:, 0] = -np.einsum("kjn,jn->kn", y, p[1:])
    np.add(y, z[:, :1], out=z[:, 1:])
    flat = z.reshape(k, -1)
    leverage = np.einsum("kjn,kjn->jn", z, z)
    wp = p if weight is None else p * weight
    first = cross(flat, (wp * leverage).ravel())
    if order < 2:
        return (first,)

    excess = wp * (leverage - (p * leverage).sum(axis=0))
    fourth = cross(flat * excess.ravel(), flat)
    third = np.zeros((k, k, k))
    for a in range(k):
        row = np.einsum("kjn,jn->kn", z, p * z[a])
        fourth -= 2 * cross(row if weight is None else row * weight, row)
        third[a, a:, a:] = cross(flat[a:] * (wp * z[a]).ravel(), flat[a:])
    return first, fourth, third


def penalty_hessian(fourth: Floats, third: Floats) -> Floats:
    """Combine the summed `moments` into the penalty's Hessian for z."""
    k = len(third)
    for a in range(k):
        third[a:, a, a:] = third[a:, a:, a] = third[a, a:, a:]
    flat = third.reshape(k, -1)
    return (fourth - flat @ flat.T) / 2


MAX_TERMS = 300
"""The penalty's Hessian needs an array of this many terms cubed."""


class FirthLikelihood(LogitLikelihood):
    """ℓ(β) + ½ log det M(β), where M is the Fisher information."""

    method, penalized = "Penalized ML", True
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
        plain = logit_objective(sample, params, 2)
        penalty = jeffreys_penalty(sample, params, -plain[2], order)
        return [a + b for a, b in zip(plain, penalty, strict=False)]

    def penalty_share(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Share the penalty equally among the sets."""
        information = -logit_objective(sample, params, 2)[2]
        return (
            jeffreys_penalty(sample, params, information, order)[order] / self._n_sets
        )

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Climb from zero and from the ordinary estimates, and keep the higher."""
        if problem.start_was_given and not problem.search.explain:
            return Estimate(problem, problem.maximize(problem.start))
        maximization, notes = problem.maximization, []
        near = problem.start
        if not problem.start_was_given:
            near = pilot_start(problem.working, near, maximization)
        plain = logit_attempt(problem.working, near, maximization)
        starts, verdict = [plain.params], None
        regular = proves_overlap(problem.working, plain)
        if not regular:
            if verdict := separation_in(problem, problem.sample):
                text = (
                    f"{Separation.of(verdict, self.names)} Firth's estimates are "
                    "finite, but Wald limits are only a rough guide: prefer "
                    "conf_int(method='profile')."
                )
                notes.append(Note(text))
                starts = [problem.start, plain.params / 3]
            else:
                plain = logit_attempt(problem.working, plain.params, maximization, 200)
                starts = [problem.start, plain.params]
        elif self._n_sets <= 50 * len(self.names):
            starts.insert(0, problem.start)
        # Small samples and extreme rows can give the objective several peaks.
        ends = [
            problem.maximize(s)
            for s in ([problem.start] if problem.start_was_given else starts)
        ]
        best = problem.highest(ends)
        if any(e.converged and e.value < best.value - 1e-6 for e in ends):
            text = "The penalized likelihood has several peaks; this is the best found."
            if regular or verdict:
                notes.append(Note(text))
            else:
                text += " Look for extreme values, such as a missing-value code."
                notes.append(Note(text, InferenceWarning))
        notes += self._doubts(problem, best)
        return Estimate(
            problem, best, notes, details=FitDetails(separated=bool(verdict))
        )

    def llf(self, estimate: Estimate) -> float:
        """Return the ordinary log-likelihood at the estimates."""
        sample, params = estimate.problem.working, estimate.optimum.params
        return float(logit_objective(sample, params, 0)[0])

    def covariance(
        self, estimate: Estimate, cov_type: str, sampling: Sampling
    ) -> Floats | None:
        """Offer the inverse of M too."""
        if cov_type != "fisher":
            return super().covariance(estimate, cov_type, sampling)
        hessian = logit_objective(estimate.problem.working, estimate.optimum.params, 2)[
            2
        ]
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


def jeffreys_penalty(
    sample: Sample, params: Floats, information: Floats, order: int
) -> list[Floats]:
    """Return ½ log det M and its first `order` derivatives."""
    k = len(params)
    try:
        root = linalg.cholesky(information, lower=True)
    except (linalg.LinAlgError, ValueError):
        return [np.full([k] * i, np.nan if i else -np.inf) for i in range(order + 1)]
    out = [np.log(np.diag(root)).sum()]
    if order:
        whiten = linalg.solve_triangular(root, np.eye(k), lower=True)
        first, *higher = sample.sum_tuples(lambda b: moments(params, b, whiten, order))
        out.append(root @ first / 2)
        if higher:
            out.append(root @ penalty_hessian(*higher) @ root.T)
    return out
