"""How much of a simulated fit is the noise of its draws."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._data.blocks import PanelBatch
from .._estimation.estimator import Estimate, Note
from .._estimation.record import SimulationError
from .._numerics.linalg import inverse
from .._typing import Floats
from .._utils.messages import count, listing
from ..exceptions import InferenceWarning
from .draws import Draws
from .population import MixingDistribution

_NOTE_NOISE, _WARN_NOISE = 0.3, 1.0
# What the default number of adaptive draws aims at: the noise of estimates in standard
# errors, that of Cholesky entries, and the change of errors under other draws.
_AIM, _AIM_CHOLESKY, _AIM_DRIFT = 0.045, 0.1, 0.07
# The share of noise in scores is about 1 where the data say nothing.
_DROWNED = 0.8
_REACH = 5
"""Standard deviations that noise does not exceed."""


class Paired(NamedTuple):
    """Sums over respondents, whose scores under two sets of draws are a and b.

    The matrices are those of the interior parameters.
    """

    weighted_gaps: Floats
    """Products of a - b, with weights."""
    gaps: Floats
    scores: Floats
    """Products of a and of b, together."""
    hessian: Floats
    """That under the second set."""
    llf_noise: float
    """The log-likelihood's spread over sets of draws."""


def _other_draws(population: MixingDistribution) -> MixingDistribution:
    draws = population.draws
    return population.with_draws(draws._replace(salt=draws.salt + 1))


def paired(estimate: Estimate, population: MixingDistribution) -> Paired:
    """Compare the estimate's draws with another set."""
    params = estimate.optimum.params
    other = _other_draws(population)

    def products(batch: PanelBatch) -> tuple[Floats, ...]:
        value, a = population.contributions(params, batch, 1)
        again, b, hessian = other.contributions(params, batch, 2)
        gap, weighted = a - b, (a - b) * batch.weight
        moved = (value - again) * batch.weight
        both = a @ a.T + b @ b.T
        return weighted @ weighted.T, gap @ gap.T, both, hessian, moved @ moved

    *sums, squares = estimate.problem.working.sum_tuples(products, batches=True)
    weighted, gaps, scores, hessian = (
        estimate.to_interior(estimate.to_interior(part).T) for part in sums
    )
    return Paired(weighted, gaps, scores, hessian, float(np.sqrt(squares / 2)))


def measured(
    estimate: Estimate, population: MixingDistribution, sums: Paired
) -> SimulationError:
    """Tell how far other draws would move the results, to first order.

    Respondents' simulation errors are independent, so `paired` gives the variance of
    the total score. An error that other draws lose counts as doubled in the ratio to
    the target, which only steers the number of draws.
    """
    if (bread := estimate.bread) is None:
        return SimulationError(np.full(len(estimate.params), np.nan))
    covs = bread @ sums.weighted_gaps @ bread / 2, bread, estimate.invert(-sums.hessian)
    noise, se, other = (np.sqrt(np.diag(estimate.embed(c)).clip(0)) for c in covs)
    # A lone Cholesky entry is less certain than the standard deviation that it serves.
    cholesky = population.cholesky_entries
    # Near zero, a spread's error is unstable with any number of draws.
    known = (se > 0) & ~(population.diagonal & (estimate.params < 2 * se))
    drift = np.abs(other[known] / se[known] - 1)
    ratios = (
        noise[se > 0] / se[se > 0] / np.where(cholesky, _AIM_CHOLESKY, _AIM)[se > 0]
    )
    allowed = np.where(cholesky, 1.5, 1)[known] * _AIM_DRIFT
    excess = np.nan_to_num(drift, nan=1.0) / allowed
    return SimulationError(
        noise,
        se_change=float(drift.max(initial=0)),
        ratio_to_target=float(np.append(ratios, excess).max(initial=0)),
    )


def llf_slack(estimate: Estimate, sums: Paired) -> float:
    """Bound how far the draws leave the log-likelihood below its exact maximum.

    They add noise to it. They also move the estimates, at a cost of second order, and
    near a spread of zero that cost is the larger.
    """
    if (bread := estimate.bread) is None:
        return _REACH * sums.llf_noise
    mean_cost = float(np.trace(bread @ sums.weighted_gaps)) / 4
    return _REACH * sums.llf_noise + _REACH**2 * mean_cost


def drowned(
    estimate: Estimate, population: MixingDistribution, sums: Paired
) -> list[Note]:
    """Warn of a direction in which respondents' scores are mostly simulation noise."""
    maximization, end = estimate.problem.maximization, estimate.optimum
    n_draws = population.n_draws
    if n_draws < 16 and maximization.free[len(population.rule.names) :].any():
        text = (
            f"{count(n_draws, 'draw')} cannot represent a distribution. Raise n_draws."
        )
        return [Note(text, InferenceWarning)]
    # Near zero, a spread's true score vanishes too.
    used = end.interior & ~(
        population.diagonal & (end.params * maximization.scale < 0.25)
    )
    scale, kept = maximization.scale[used], np.ix_(*[used[end.interior]] * 2)
    gaps, total = (
        part[kept] / np.outer(scale, scale) for part in (sums.gaps, sums.scores)
    )
    if not (estimate.converged and used.any()) or inverse(total) is None:
        return []
    shares, axes = linalg.eigh(gaps, total)
    if shares[-1] < _DROWNED:
        return []
    weights = np.abs(axes[:, -1])
    names = listing(np.array(population.names)[used][weights > weights.max() / 3])
    direction = np.zeros(used[end.interior].shape)
    direction[used[end.interior]] = axes[:, -1] / scale
    if _typical_share(estimate, population, direction) < _DROWNED:
        text = (
            f"With {n_draws:,} draws, the simulation noise of some respondents' scores "
            f"is {shares[-1]:.2f} times the variance of all the scores for {names}, so "
            "those errors are unreliable. Raise n_draws."
        )
    else:
        text = (
            f"Simulation noise, more than the data, determines {names}. The model may "
            "not be identified: simplify it, or see whether more draws end this "
            "warning."
        )
    return [Note(text, InferenceWarning)]


def _typical_share(
    estimate: Estimate, population: MixingDistribution, direction: Floats
) -> float:
    """Return the respondents' mean of (a - b)² / (a² + b²), for scores along a line.

    If the model is not identified, everyone's score is noise. If the draws only miss
    the tastes of a few, the others' scores hardly change with the draws.
    """
    params = estimate.optimum.params
    both = population, _other_draws(population)

    def sums(batch: PanelBatch) -> tuple[float, int]:
        a, b = (
            estimate.to_interior(tastes.contributions(params, batch, 1)[1].T)
            @ direction
            for tastes in both
        )
        size = a * a + b * b
        shares = (a - b)[size > 0] ** 2 / size[size > 0]
        return shares.sum(), len(shares)

    total, n = estimate.problem.working.sum_tuples(sums, batches=True)
    return float(total / n)


def described(ratio: float, drift: float, draws: Draws) -> str:
    """State the noise of the estimates, in standard errors, and that of the errors."""
    change = f"other draws change an error by up to {drift:.0%}"
    if np.isnan(drift):
        change = (
            "under other draws the negative Hessian is not positive definite, so the "
            "errors are not settled"
        )
    other = "" if draws.adaptive else ", or use draws='adaptive',"
    return (
        f"With {draws.points.shape[1]:,} draws, simulation noise is up to {ratio:.2f} "
        f"of a standard error, which the errors do not include, and {change}. Raise "
        f"n_draws{other} for final results."
    )


def noise_notes(ratio: float, drift: float, draws: Draws) -> list[Note]:
    """Say when other draws would give noticeably other results."""
    noisy = ratio > (0.8 * _AIM if draws.adaptive else _NOTE_NOISE)
    if not (noisy or drift > 0.1 or np.isnan(drift)):
        return []
    category = InferenceWarning if ratio > _WARN_NOISE else None
    return [Note(described(ratio, drift, draws), category)]
