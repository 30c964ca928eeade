"""How much of a simulated fit is the noise of its draws.

The fit's draws give respondent n the score a_n at the estimates. A second set of draws,
with other shifts, gives b_n. Each is the exact score plus a simulation error. The two
errors are independent and have one variance, so (a_n - b_n)(a_n - b_n)' / 2 estimates
it. Errors are independent between respondents too, so the error e of the total score,
Σ_n w_n a_n, has the variance

    V = G / 2,   G = Σ_n w_n² (a_n - b_n)(a_n - b_n)'.                               (1)

To first order, e moves the estimates by B e, where B is the inverse negative Hessian.
Over sets of draws they therefore have the covariance

    B V B,                                                                           (2)

and the *noise* of an estimate is the root of its diagonal entry. As in (1), two values
l_n and l'_n of each log-likelihood give the variance of the total,

    Σ_n w_n² (l_n - l'_n)² / 2.                                                      (3)

Along a direction x, the share of the scores' variance that is noise is

    Σ_n (x'a_n - x'b_n)² / Σ_n [(x'a_n)² + (x'b_n)²].                                (4)

It is 0 without noise, and about 1 if the scores are nothing else.

To first order, a change ΔH of the Hessian changes a standard error by the share

    diag(B ΔH B) / (2 diag B).                                                       (5)

That falls as the root of the number of respondents, while the ratio of an estimate's
noise to its error does not depend on it. So `expected_noise` foretells both from some
respondents and few draws. It takes B from the scores' outer product, which is positive
definite however few the draws are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._data.blocks import PanelBatch
from .._estimation.estimator import Estimate, EstimationProblem, Note
from .._estimation.record import SimulationError
from .._estimation.sample import Sample
from .._numerics.linalg import inverse
from .._typing import Floats, Mask
from .._utils.messages import count, listing
from ..exceptions import InferenceWarning
from .drawn import DrawnPopulation
from .draws import Draws

# All of these are tuning choices. Smaller targets make adaptive fits take more draws.
_TARGET_NOISE = 0.045
"""The noise of an estimate, in standard errors, that adaptive draws aim at."""
_TARGET_SE_CHANGE = 0.07
"""The relative change of a standard error under other draws that they aim at."""
# A lone Cholesky entry is less certain than the standard deviation that it serves.
_TARGET_CHOLESKY_NOISE = 0.1
_CHOLESKY_SE_ALLOWANCE = 1.5

_TRIAL_EXPONENT = 0.7
"""From a trial's few draws on, noise is expected to fall as this power of them."""

# The summary gets a note above these levels of noise, or this change of an error.
_NOTED_NOISE = 0.3
_NOTED_ADAPTIVE_NOISE = 0.8 * _TARGET_NOISE
_NOTED_SE_CHANGE = 0.1
_WARNED_NOISE = 1.0

_DOMINANT_SHARE = 0.8
"""From this value of (4), noise dominates the scores."""
_LEAST_DRAWS = 16
"""Fewer draws always get a warning."""
_SMALL_SD = 0.25
"""An sd is near zero below this, in units of a moderate change."""
_NOISE_SDS = 5
"""Standard deviations that noise is taken never to exceed."""


class DrawComparison(NamedTuple):
    """Sums over respondents that compare two sets of draws.

    The matrices are those of the interior parameters, in the working basis.

    Attributes
    ----------
    weighted_differences : ndarray
        G of (1).
    differences : ndarray
        Σ (a - b)(a - b)', for the numerator of (4).
    score_products : ndarray
        Σ (a a' + b b'), for its denominator.
    other_hessian : ndarray
        The Hessian under the second set.
    llf_noise : float
        The root of (3).
    """

    weighted_differences: Floats
    differences: Floats
    score_products: Floats
    other_hessian: Floats
    llf_noise: float


class ExpectedNoise(NamedTuple):
    """What a trial with few draws shows.

    Attributes
    ----------
    ratio_to_target : float
        As in `SimulationError`, for the trial's draws.
    llf_noise : float
        The root of (3). It depends on the proposals, and not on how draws are held.
    """

    ratio_to_target: float
    llf_noise: float

    def ratio_with(self, factor: float) -> float:
        """Foretell the ratio to the target with `factor` times as many draws."""
        return self.ratio_to_target / factor**_TRIAL_EXPONENT


def _change_targets(population: DrawnPopulation) -> Floats:
    """Return the relative change that other draws may make to each error."""
    allowance = np.where(population.cholesky_entries, _CHOLESKY_SE_ALLOWANCE, 1)
    return allowance * _TARGET_SE_CHANGE


def _noise_targets(population: DrawnPopulation) -> Floats:
    """Return the noise, in standard errors, that each estimate may have."""
    return np.where(population.cholesky_entries, _TARGET_CHOLESKY_NOISE, _TARGET_NOISE)


def _mean_weight(population: DrawnPopulation) -> float:
    """Return the factor by which the unit of the weights inflates a Hessian."""
    return population.setting.sample_stats.mean_weight or 1.0


def _with_other_draws(population: DrawnPopulation) -> DrawnPopulation:
    """Keep the points, but give every respondent another shift."""
    draws = population.draws
    return population.with_draws(draws._replace(seed=draws.seed + 1))


def expected_noise(
    population: DrawnPopulation,
    sample: Sample,
    params: Floats,
    judged: Mask,
) -> ExpectedNoise:
    """Foretell the noise of the `judged` parameters, for an optimum near `params`.

    The `sample` may hold only some of the respondents. The ratio is zero if their
    scores do not determine the parameters.
    """
    other = _with_other_draws(population)

    def batch_sums(batch: PanelBatch) -> tuple[Floats | float, ...]:
        loglike, a, hessian = population.contributions(params, batch, 2)
        other_loglike, b, other_hessian = other.contributions(params, batch, 2)
        mean = (a + b) / 2
        weighted = (a - b) * batch.weight
        return (
            (mean * batch.weight) @ mean.T,
            weighted @ weighted.T,
            hessian - other_hessian,
            np.sum(((loglike - other_loglike) * batch.weight) ** 2),
            len(batch.people),
        )

    *matrices, squares, n_people = sample.sum_tuples(batch_sums, batches=True)
    llf_noise = float(np.sqrt(squares / 2))
    information, weighted_differences, hessian_change = (
        matrix[np.ix_(judged, judged)] for matrix in matrices
    )
    bread = inverse(information)
    if bread is None:
        return ExpectedNoise(0.0, llf_noise)
    variances = np.diag(bread)
    noise = np.sqrt(np.diag(bread @ weighted_differences @ bread).clip(0) / 2)  # (2)
    se = np.sqrt(variances * _mean_weight(population))
    noise_ratios = noise / se / _noise_targets(population)[judged]
    se_change = np.abs(np.diag(bread @ hessian_change @ bread)) / variances / 2  # (5)
    se_change *= np.sqrt(n_people / population.setting.n_people)
    change_ratios = se_change / _change_targets(population)[judged]
    worst = np.append(noise_ratios, change_ratios).max(initial=0)
    return ExpectedNoise(float(worst), llf_noise)


def compare_draws(
    estimate: Estimate, population: DrawnPopulation, hessian_draws: int
) -> DrawComparison:
    """Evaluate the likelihood at the estimates with its own draws and with others.

    The other Hessian takes the first `hessian_draws` of them; with 0 it is zero.
    """
    params = estimate.optimum.params
    other = _with_other_draws(population)
    fewer = other.with_draws(other.draws.first(hessian_draws))
    order = 2 if hessian_draws == population.n_draws else 1

    def batch_sums(batch: PanelBatch) -> tuple[Floats, ...]:
        """Return the matrices of `DrawComparison`, and twice (3)."""
        loglike, a = population.contributions(params, batch, 1)
        other_loglike, b, *hessians = other.contributions(params, batch, order)
        if order == 1 and hessian_draws:
            hessians = fewer.contributions(params, batch, 2)[2:]
        difference = a - b
        weighted = difference * batch.weight
        loglike_difference = (loglike - other_loglike) * batch.weight
        return (
            weighted @ weighted.T,
            difference @ difference.T,
            a @ a.T + b @ b.T,
            hessians[0] if hessians else np.zeros((len(params), len(params))),
            loglike_difference @ loglike_difference,
        )

    *matrices, squares = estimate.problem.working.sum_tuples(batch_sums, batches=True)
    weighted, differences, products, hessian = (
        estimate.to_interior(estimate.to_interior(matrix).T) for matrix in matrices
    )
    llf_noise = float(np.sqrt(squares / 2))
    return DrawComparison(weighted, differences, products, hessian, llf_noise)


def compare_and_measure(
    estimate: Estimate, population: DrawnPopulation, hessian_draws: int
) -> tuple[DrawComparison, SimulationError]:
    """Measure the noise; first with only `hessian_draws` for the other Hessian.

    Fewer draws overstate the change of the errors. If it is small even so, that bound
    is reported.
    """
    comparison = compare_draws(estimate, population, hessian_draws)
    error = measure(estimate, population, comparison)
    if hessian_draws == population.n_draws or error.se_change < _TARGET_SE_CHANGE:
        return comparison, error
    return compare_and_measure(estimate, population, population.n_draws)


def measure(
    estimate: Estimate, population: DrawnPopulation, comparison: DrawComparison
) -> SimulationError:
    """Tell how far other draws would move the estimates and their standard errors."""
    bread = estimate.bread
    if bread is None:
        return SimulationError(np.full(len(estimate.params), np.nan))

    def sds(cov: Floats | None) -> Floats:
        return np.sqrt(np.diag(estimate.embed(cov)).clip(0))

    noise = sds(bread @ comparison.weighted_differences @ bread / 2)  # (2)
    unit = np.sqrt(_mean_weight(population))
    se = unit * sds(bread)
    other_se = unit * sds(estimate.invert(-comparison.other_hessian))
    has_se = se > 0
    # Near zero, the error of an sd is unstable with any number of draws.
    stable = has_se & ~(population.is_sd & (estimate.params < 2 * se))
    se_change = np.abs(other_se[stable] / se[stable] - 1)

    noise_target = _noise_targets(population)
    change_target = _change_targets(population)
    noise_ratios = noise[has_se] / se[has_se] / noise_target[has_se]
    # An error that the other draws lose counts as doubled. That only steers n_draws.
    change_ratios = np.nan_to_num(se_change, nan=1.0) / change_target[stable]
    return SimulationError(
        noise,
        se_change=float(se_change.max(initial=0)),
        ratio_to_target=float(np.append(noise_ratios, change_ratios).max(initial=0)),
    )


def llf_slack(estimate: Estimate, comparison: DrawComparison) -> float:
    """Bound how far the draws leave the log-likelihood below its exact maximum.

    They add the noise (3) to it. They also move the estimates by B e, which costs
    e'B e / 2, with the mean tr(B V) / 2 = tr(B G) / 4. That is of second order, but
    near an sd of zero it is the larger. The bound takes each at `_NOISE_SDS`.
    """
    slack = _NOISE_SDS * comparison.llf_noise
    bread = estimate.bread
    if bread is None:
        return slack
    mean_cost = float(np.trace(bread @ comparison.weighted_differences)) / 4
    return slack + _NOISE_SDS**2 * mean_cost


def is_small_sd(
    problem: EstimationProblem, population: DrawnPopulation, params: Floats
) -> Mask:
    """Mark the sds that are so small that their exact scores nearly vanish."""
    return population.is_sd & (params * problem.maximization.scale < _SMALL_SD)


def noise_dominated_notes(
    estimate: Estimate, population: DrawnPopulation, comparison: DrawComparison
) -> list[Note]:
    """Warn of a direction in which respondents' scores are mostly simulation noise.

    The largest value of (4) is a generalised eigenvalue of its two matrices.
    """
    maximization = estimate.problem.maximization
    n_draws = population.n_draws
    if n_draws < _LEAST_DRAWS and maximization.free[population.is_spread].any():
        text = (
            f"{count(n_draws, 'draw')} cannot represent a distribution. Raise n_draws."
        )
        return [Note(text, InferenceWarning)]

    interior = estimate.optimum.interior
    judged = interior & ~is_small_sd(
        estimate.problem, population, estimate.optimum.params
    )
    judged_interior = judged[interior]
    block = np.ix_(judged_interior, judged_interior)
    # In units of a moderate change, so that a direction's entries can be compared.
    scale = maximization.scale[judged]
    differences = comparison.differences[block] / np.outer(scale, scale)
    products = comparison.score_products[block] / np.outer(scale, scale)
    if not (estimate.converged and judged.any()) or inverse(products) is None:
        return []
    shares, axes = linalg.eigh(differences, products)
    if shares[-1] < _DOMINANT_SHARE:
        return []

    sizes = np.abs(axes[:, -1])
    names = listing(np.array(population.names)[judged][sizes > sizes.max() / 3])
    direction = np.zeros(len(judged_interior))
    direction[judged_interior] = axes[:, -1] / scale
    if _mean_noise_share(estimate, population, direction) < _DOMINANT_SHARE:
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


def _mean_noise_share(
    estimate: Estimate, population: DrawnPopulation, direction: Floats
) -> float:
    """Return the mean over respondents of (4), taken for each of them alone.

    If the model is not identified, everyone's score is noise. If the draws only miss
    the tastes of a few, the others' scores hardly change with the draws.
    """
    params = estimate.optimum.params
    other = _with_other_draws(population)

    def directed_scores(simulated: DrawnPopulation, batch: PanelBatch) -> Floats:
        scores = simulated.contributions(params, batch, 1)[1]
        return estimate.to_interior(scores.T) @ direction

    def sum_and_count(batch: PanelBatch) -> tuple[float, int]:
        a = directed_scores(population, batch)
        b = directed_scores(other, batch)
        squares = a * a + b * b
        shares = (a - b)[squares > 0] ** 2 / squares[squares > 0]
        return shares.sum(), len(shares)

    total, n_people = estimate.problem.working.sum_tuples(sum_and_count, batches=True)
    return float(total / n_people)


def describe(noise_in_se: float, se_change: float, draws: Draws) -> str:
    """State the largest noise of an estimate, and the largest change of an error."""
    change = f"other draws change an error by up to {se_change:.0%}"
    if np.isnan(se_change):
        change = (
            "under other draws the negative Hessian is not positive definite, so the "
            "errors are not settled"
        )
    alternative = "" if draws.adaptive else ", or use draws='adaptive',"
    return (
        f"With {draws.points.shape[1]:,} draws, simulation noise is up to "
        f"{noise_in_se:.2f} of a standard error, which the errors do not include, and "
        f"{change}. Raise n_draws{alternative} for final results."
    )


def noise_notes(noise_in_se: float, se_change: float, draws: Draws) -> list[Note]:
    """Say when other draws would give noticeably other results."""
    noisy = noise_in_se > (_NOTED_ADAPTIVE_NOISE if draws.adaptive else _NOTED_NOISE)
    if not (noisy or se_change > _NOTED_SE_CHANGE or np.isnan(se_change)):
        return []
    category = InferenceWarning if noise_in_se > _WARNED_NOISE else None
    return [Note(describe(noise_in_se, se_change, draws), category)]
