"""Quasi-random draws, from the population or about each respondent's posterior.

Axes: N respondents, D random coefficients and R draws, in that order.

Draws from the population (`Draws`)
-----------------------------------
All respondents share one scrambled point set, which each shifts by an amount that
depends only on their number. Their simulation errors are then independent, and no
draw needs storing: the shifted points are positions in a table of quantiles.

Adaptive draws (`fit_proposal`, `importance_draws`)
---------------------------------------------------
Write a respondent's tastes as a function of D standard normals z, with density φ, and
let ℓ(z) be the log probability of their choices. On a long panel exp(ℓ) is negligible
at most draws from φ. Importance sampling draws from a *proposal* q instead:

    L = ∫ exp(ℓ(z)) φ(z) dz ≈ (1 / R) Σ_r ω_r exp(ℓ(z_r)),   ω = φ(z) / q(z).        (1)

This is unbiased for any q, and has least noise where q is the respondent's posterior,
which is proportional to exp(ℓ) φ. Our q moves standard normal points u to

    z = m + S (u + τ u³),                                                            (2)

with the cube taken by element. m is the posterior's centre, S a slightly widened root
of its covariance, and τ >= 0 makes the tails heavier than φ's, which bounds ω. The
Jacobian of (2) is S diag(1 + 3 τ u²), and q(z) is φ(u) over its determinant. So

    log ω = (u'u - z'z) / 2 + Σ_d log(1 + 3 τ_d u_d²) + log det S.                   (3)

m and S come from a variational normal, which serves where posteriors are nearly normal.
*Refined* proposals go on to the posteriors' own moments. That is better where they are
skewed, but adds noise of its own when D is large.

The constants below only shape q. They are tuning choices: they change the noise of (1),
and not its mean.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._data.blocks import Proposal
from .._typing import Array, Floats, Ints, Mask
from .._utils.random import power_of_two
from .distributions import ZERO_BOUNDED

SEQUENCES = ("adaptive", "sobol", "halton")
_TABLE_SIZE = 2**16
"""The quantiles in a table, so that a position in it is a 16-bit integer."""
MAX_DRAWS = _TABLE_SIZE
_DIMENSION_STEP = 32
"""A sequence has a multiple of so many dimensions, so that most models share one."""

_STEPS_FROM_PRIOR = 30
_STEPS_FROM_PROPOSAL = 4
"""The most variational steps from either start. A long panel can need twenty."""
_FIXED_STEPS = 8
"""The steps of draws that are not `Draws.settled`, which older saved results have."""
_SETTLED_CHANGE = 0.02
"""A variational step that changes the normal by less, as a divergence, is the last."""
_ELBO_TOLERANCE = 0.01
"""A step may lower the evidence bound by this much, since that is approximate."""
_MATCHING_DRAWS = (128, 256)
"""The draws of each round of `_refine_proposal`."""
_LEAST_PRECISION = 0.5
"""A posterior can be wider than the prior, but then rarely has a single mode."""
_MOST_PRECISION = 1e12


class _Widening(NamedTuple):
    """The share by which a proposal's sd exceeds the posterior's, and τ of (2)."""

    sd: float
    tail: float


# A proposal needs less margin once it has the posterior's own moments.
_PILOT_WIDENING = _Widening(sd=0.15, tail=0.12)
_REFINED_WIDENING = _Widening(sd=0.03, tail=0.06)
_VARIATIONAL_WIDENING = _Widening(sd=0.03, tail=0.03)

LogLikelihood = Callable[[Ints, Floats, int], list[Floats]]
"""Maps the positions (N,) of some of a batch's respondents, in rising order, and M
points z (N, D, M) to ℓ (N, M) and, for order 1, ∂ℓ/∂z (N, D, M)."""


def quantiles(distribution: str, levels: Floats) -> Floats:
    """Return quantiles of the normal, uniform or triangular with mean 0 and sd 1.

    The uniform then reaches ±√3, and the triangular ±√6. A zero-bounded triangular
    instead reaches from 0 to 2, since its draw multiplies the mean.
    """
    if distribution == ZERO_BOUNDED:
        return 1 + quantiles("triangular", levels) / np.sqrt(6)
    if distribution == "uniform":
        return np.sqrt(3) * (2 * levels - 1)
    if distribution == "triangular":
        both_tails = 1 - np.abs(2 * levels - 1)
        return np.sqrt(6) * np.sign(levels - 0.5) * (1 - np.sqrt(both_tails))
    return special.ndtri(levels)


def from_normal(distribution: str, z: Floats) -> tuple[Floats, Floats]:
    """Return ``quantiles(distribution, Φ(z))`` and its derivative by z.

    The distribution is not the normal. Working from the tail Φ(-|z|) keeps precision.
    """
    if distribution == ZERO_BOUNDED:
        value, derivative = from_normal("triangular", z)
        return 1 + value / np.sqrt(6), derivative / np.sqrt(6)
    tail = special.ndtr(-np.abs(z))
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    if distribution == "uniform":
        return np.sqrt(3) * np.sign(z) * (1 - 2 * tail), np.sqrt(12) * density
    root = np.sqrt(2 * tail)
    return np.sqrt(6) * np.sign(z) * (1 - root), np.sqrt(6) * density / (root + 1e-300)


def share_below(distribution: str, z: float) -> float:
    """Return the distribution function at `z` standard deviations from the mean."""
    if distribution == "uniform":
        return float(np.clip(z / np.sqrt(12) + 0.5, 0, 1))
    if distribution in ("triangular", ZERO_BOUNDED):
        tail = max(1 - abs(z) / np.sqrt(6), 0) ** 2 / 2
        return float(tail if z < 0 else 1 - tail)
    return float(special.ndtr(z))


@functools.cache
def _quantile_table(distribution: str) -> Floats:
    """Return the quantiles at the midpoints of equal intervals of probability."""
    return quantiles(distribution, (np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE)


def _random_shifts(seed: int, people: Ints, columns: Ints) -> Array:
    """Return 16 well-mixed bits (N, D) for each respondent and column.

    The multipliers and shifts are those of the generator SplitMix64.
    """
    u64 = np.uint64
    counter = (people.astype(u64)[:, None] << u64(16)) + columns.astype(u64) + u64(1)
    bits = counter * u64(0x9E3779B97F4A7C15) + u64(seed)
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return (bits >> u64(48)).astype(np.uint16)


class Draws(NamedTuple):
    """A point set, with a row for each random column of the design.

    A row depends on the position of its column and not on which others are random,
    so a model and its restriction are simulated with the same numbers. Saved files
    hold these fields as a plain tuple, so their order is fixed.

    Attributes
    ----------
    sequence : str
        One of `SEQUENCES`. Adaptive draws start from Sobol points.
    columns : ndarray of int, shape (D,)
    points : ndarray of uint16, shape (D, R)
        Positions in a table of quantiles.
    seed : int
        For the scrambling, and for the respondents' shifts.
    anchor : ndarray or None
        The parameters at which adaptive draws follow each respondent's posterior.
    settled : bool
        Whether the variational steps of their proposals go on until they settle.
    refined : bool
        Whether the proposals then go through `_refine_proposal`.
    held_as_tastes : bool
        Whether they are held as tastes (see `held_tastes`), or as standard normals.
    """

    sequence: str
    columns: Ints
    points: Array
    seed: int
    anchor: Floats | None = None
    settled: bool = False
    refined: bool = True
    held_as_tastes: bool = False

    @classmethod
    def make(
        cls, sequence: str, columns: Ints, n: int, rng: np.random.Generator
    ) -> Draws:
        """Scramble `n` points of a sequence."""
        return cls._scrambled(sequence, columns, n, int(rng.integers(2**63)))

    @classmethod
    def _scrambled(cls, sequence: str, columns: Ints, n: int, seed: int) -> Draws:
        dimensions = _DIMENSION_STEP * (int(columns.max()) // _DIMENSION_STEP + 1)
        engine = qmc.Halton if sequence == "halton" else qmc.Sobol
        levels = engine(dimensions, seed=seed).random(power_of_two(n))[:n, columns].T
        points = (levels * _TABLE_SIZE).astype(np.uint16, "C")
        return cls(sequence, columns, points, seed, settled=True)

    @property
    def adaptive(self) -> bool:
        """Whether the points are moved to each respondent's posterior."""
        return self.sequence == "adaptive"

    def resized(self, n: int) -> Draws:
        """Return `n` points of the same sequence."""
        scrambled = self._scrambled(self.sequence, self.columns, n, self.seed)
        return self._replace(points=scrambled.points)

    def first(self, n: int) -> Draws:
        """Keep the first points, which cover the space evenly too."""
        return self._replace(points=self.points[:, :n])

    def for_respondents(self, people: Ints, distributions: list[str]) -> Floats:
        """Return a row of ones and then these respondents' draws, (N, 1 + D, R)."""
        shift = _random_shifts(self.seed, people, self.columns)[:, :, None]
        # Halton points are rotated, since the sum wraps round. Sobol points get a
        # digital shift, which keeps their balance.
        is_halton = self.sequence == "halton"
        positions = self.points + shift if is_halton else self.points ^ shift
        draws = np.ones((len(people), 1 + len(distributions), positions.shape[2]))
        for d, distribution in enumerate(distributions):
            draws[:, 1 + d] = _quantile_table(distribution).take(positions[:, d])
        return draws

    def normals_for(self, people: Ints) -> Floats:
        """Return these respondents' standard normal Sobol points, (N, D, R)."""
        shift = _random_shifts(self.seed, people, self.columns)[:, :, None]
        return _quantile_table("normal").take(self.points ^ shift, mode="wrap")


@functools.lru_cache(maxsize=8)
def common_draws(distributions: tuple[str, ...], n: int) -> Floats:
    """Return a row of ones and then fixed Sobol draws, (1 + D, n), to integrate with.

    `n` is a power of two. Each row has the midpoints of n equally likely intervals.
    """
    d = len(distributions)
    intervals = (qmc.Sobol(d, scramble=False).random(n).T * n).astype(int)
    shift = _random_shifts(0, np.zeros(1, int), np.arange(d)).T.astype(int) % n
    levels = ((intervals ^ shift) + 0.5) / n
    return np.array([np.ones(n), *map(quantiles, distributions, levels)])


def importance_draws(proposal: Proposal, normal: Floats) -> tuple[Floats, Floats]:
    """Return a one and z of (2), (N, 1 + D, R), and log ω (N, R) of (3).

    `normal` holds the points u: (N, D, R), or (1, D, R) if everyone has the same.
    """
    n, d = proposal.centre.shape
    n_draws = normal.shape[2]
    # One product gives the one, and adds m: (1, z) = [[1, 0], [m, S]] (1, u + τ u³).
    affine = np.zeros((n, 1 + d, 1 + d))
    affine[:, 0, 0] = 1
    affine[:, 1:, 0] = proposal.centre
    affine[:, 1:, 1:] = proposal.root
    stretched = np.empty((n, 1 + d, n_draws))
    stretched[:, 0] = 1

    # One array holds τ u², then 1 + τ u², then a third of 1 + 3 τ u².
    work = np.square(normal) * proposal.tails[:, :, None]
    work += 1
    np.multiply(normal, work, out=stretched[:, 1:])
    work -= 2 / 3
    draws = affine @ stretched

    z = draws[:, 1:]
    log_weights = np.log(work.prod(axis=1))
    log_weights += (proposal.log_det + d * np.log(3))[:, None]
    log_weights += np.einsum("ndr,ndr->nr", normal, normal) / 2
    log_weights -= np.einsum("ndr,ndr->nr", z, z) / 2
    return draws, log_weights


def _clipped_eigh(precision: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues (N, D), kept in a safe range, and vectors (N, D, D)."""
    values, vectors = np.linalg.eigh(precision)
    return values.clip(_LEAST_PRECISION, _MOST_PRECISION), vectors


def _from_eigh(values: Floats, vectors: Floats) -> Floats:
    """Return the symmetric matrices (N, D, D) with these eigenvalues and vectors."""
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2)


def _widened_proposal(
    centre: Floats, values: Floats, vectors: Floats, widening: _Widening
) -> Proposal:
    """Return m, S and τ of (2), from the centres and `_clipped_eigh` of the precisions.

    An axis is widened only as far as the choices have changed its variance from the
    prior's, which is one. Along an axis of which they say nothing, ω thus stays one.
    """
    # From 0 to 1, which it reaches where the variance has changed by a half.
    informed = np.minimum(2 * np.abs(1 - 1 / values), 1)
    sd = values**-0.5 * (1 + widening.sd * informed)
    # τ goes by coordinate, so share each axis among the coordinates.
    tails = widening.tail * np.einsum("nab,nb->na", vectors**2, informed)
    root = _from_eigh(sd, vectors)
    log_det = np.log(sd).sum(axis=1)
    # The population, which knows the anchor, fills in the means.
    means = np.zeros_like(centre)
    return Proposal(centre, values, vectors, root, tails, log_det, means)


class _Normals(NamedTuple):
    """Each respondent's N(m, Λ⁻¹): m, and the eigenvalues and eigenvectors of Λ."""

    centre: Floats
    values: Floats
    vectors: Floats


class _Expectations(NamedTuple):
    """What `_expectations` finds under each respondent's normal."""

    elbo: Floats
    gradient: Floats
    information: Floats


_ByRespondent = TypeVar("_ByRespondent", _Normals, _Expectations)


def _rows(arrays: _ByRespondent, rows: Ints | Mask) -> _ByRespondent:
    """Return some respondents' part of each array."""
    return type(arrays)(*(array[rows] for array in arrays))


def _set_rows(arrays: _ByRespondent, rows: Ints, new: _ByRespondent) -> None:
    """Replace some respondents' part of each array."""
    for array, values in zip(arrays, new, strict=True):
        array[rows] = values


def _expectations(
    loglike: LogLikelihood, people: Ints, normals: _Normals
) -> _Expectations:
    """Return the evidence bound (N,), E ∇f (N, D) and -E ∇²f (N, D, D).

    f(z) = ℓ(z) - z'z / 2 is the log posterior. The means are over z = m + Λ^(-1/2) u
    for standard normal u. The evidence lower bound is E f - (log det Λ) / 2, up to a
    constant.

    The means are taken at 2 D + 1 nodes: u = ±c along each axis, with the weight
    1 / (2 c²), and u = 0 with the rest. That is exact for cubics. c² = 3 would also
    match the normal's fourth moment, but c² >= D keeps the last weight from going
    negative. No Hessian is needed, for Stein's lemma gives E ∇²f = E[∇f u'] Λ^(1/2).
    """
    centre, values, vectors = normals
    d = centre.shape[1]
    radius = np.sqrt(max(d, 3))
    nodes = radius * np.hstack([np.eye(d), -np.eye(d), np.zeros((d, 1))])
    weights = np.append(np.full(2 * d, 0.5), radius**2 - d) / radius**2
    z = centre[:, :, None] + _from_eigh(values**-0.5, vectors) @ nodes
    value, gradient = loglike(people, z, 1)
    log_posterior = value - (z * z).sum(axis=1) / 2
    elbo = log_posterior @ weights - np.log(values).sum(axis=1) / 2
    gradient -= z  # ∇f
    root = _from_eigh(values**0.5, vectors)
    information = -gradient @ (nodes * weights).T @ root
    finite = np.isfinite(elbo + information.sum(axis=(1, 2)))
    information = (information + information.swapaxes(1, 2)) / 2
    # Where a node overflowed, ask for the same centre and 16 Λ: a quarter of the sd.
    return _Expectations(
        np.where(finite, elbo, -np.inf),
        np.where(finite[:, None], gradient @ weights, 0.0),
        np.where(finite[:, None, None], information, 16 * root @ root),
    )


def _divergence(old: _Normals, new: _Normals) -> Floats:
    """Return Kullback and Leibler's divergence (N,) of two normals, to second order.

    In the coordinates in which the old Λ is I, it is ‖Δm‖² / 2 + ‖ΔΛ‖² / 4.
    """
    move = ((new.centre - old.centre)[:, None] @ old.vectors)[:, 0]
    whitening = old.vectors / np.sqrt(old.values)[:, None]
    excess = _from_eigh(new.values, whitening.swapaxes(1, 2) @ new.vectors)
    excess -= np.eye(excess.shape[1])
    return (move**2 * old.values).sum(axis=1) / 2 + (excess**2).sum(axis=(1, 2)) / 4


def _newton_step(normals: _Normals, under: _Expectations, length: Floats) -> _Normals:
    """Take a step of `length` ρ (N,) towards the highest evidence bound.

    There E ∇f = 0 and Λ = -E ∇²f. Unlike the Hessian at the mode, this allows for
    skewness and for flat stretches. The step is

        Λ ← Λ + ρ (-E ∇²f - Λ),   then   m ← m + ρ Λ⁻¹ E ∇f.
    """
    precision = _from_eigh(normals.values, normals.vectors)
    precision += length[:, None, None] * (under.information - precision)
    values, vectors = _clipped_eigh(precision)
    along_axes = (under.gradient[:, None] @ vectors)[:, 0] / values
    newton = (vectors @ along_axes[:, :, None])[:, :, 0]
    return _Normals(normals.centre + length[:, None] * newton, values, vectors)


def _variational_normals(
    loglike: LogLikelihood, n: int, d: int, start: Proposal | None, settle: bool = True
) -> _Normals:
    """Fit a normal N(m, Λ⁻¹) to each of `n` posteriors, by variational Newton steps.

    Each respondent has their own length of step. If the steps are to `settle`, a small
    one is taken unchecked, and is that respondent's last. So nobody's result depends on
    the others. Without a `start`, the steps begin at the prior.
    """
    if start is None:
        fit = _Normals(np.zeros((n, d)), np.ones((n, d)), np.tile(np.eye(d), (n, 1, 1)))
        most_steps = _STEPS_FROM_PRIOR if settle else _FIXED_STEPS
    else:
        fit = _Normals(start.centre.copy(), start.values.copy(), start.vectors.copy())
        most_steps = _STEPS_FROM_PROPOSAL
    moving = np.arange(n)
    under_fit = _expectations(loglike, moving, fit)
    length = np.ones(n)
    for _ in range(most_steps):
        current = _rows(fit, moving)
        trial = _newton_step(current, _rows(under_fit, moving), length[moving])
        if settle:
            # A step that is short because others were rejected must be the smaller.
            is_last = _divergence(current, trial) < _SETTLED_CHANGE * length[moving]
            _set_rows(fit, moving[is_last], _rows(trial, is_last))
            trial = _rows(trial, ~is_last)
            moving = moving[~is_last]
        if not len(moving):
            break
        under_trial = _expectations(loglike, moving, trial)
        accepted = under_trial.elbo >= under_fit.elbo[moving] - _ELBO_TOLERANCE
        _set_rows(fit, moving[accepted], _rows(trial, accepted))
        _set_rows(under_fit, moving[accepted], _rows(under_trial, accepted))
        length[moving] = np.minimum(length[moving] * np.where(accepted, 2, 1 / 3), 1)
    return fit


def pilot_proposal(
    loglike: LogLikelihood, n: int, d: int, start: Proposal | None
) -> Proposal:
    """Return wide variational proposals, for parameters that are still moving."""
    fit = _variational_normals(loglike, n, d, start)
    return _widened_proposal(*fit, _PILOT_WIDENING)


def fit_proposal(loglike: LogLikelihood, n: int, draws: Draws) -> Proposal:
    """Return the proposals of `n` posteriors, of the kind that `draws` names."""
    fit = _variational_normals(loglike, n, len(draws.columns), None, draws.settled)
    widening = _PILOT_WIDENING if draws.refined else _VARIATIONAL_WIDENING
    proposal = _widened_proposal(*fit, widening)
    return _refine_proposal(loglike, proposal) if draws.refined else proposal


def _refine_proposal(loglike: LogLikelihood, proposal: Proposal) -> Proposal:
    """Move a proposal towards the posterior's own mean and covariance.

    A variational normal is too narrow for a posterior with one sharp side, such as that
    of someone who always buys the same brand. Each round estimates the moments by
    importance sampling. They are noisy, so the proposal moves only along the axes that
    the choices inform, and by the share ESS / (ESS + 2 D) of the way. ESS = 1 / Σ π² is
    the effective number of draws, for the posterior weights π.
    """
    n, d = proposal.centre.shape
    values = proposal.values
    vectors = proposal.vectors
    centre = proposal.centre
    cov = _from_eigh(1 / values, vectors)
    # An axis counts in full once the choices have changed its variance by a fifth.
    informed = _from_eigh(np.minimum(5 * np.abs(1 - 1 / values), 1), vectors)
    for n_draws in _MATCHING_DRAWS:
        normal = common_draws(("normal",) * d, n_draws)[None, 1:]
        draws, log_weights = importance_draws(proposal, normal)
        z = draws[:, 1:]
        log_terms = loglike(np.arange(n), z, 0)[0] + log_weights
        log_terms = np.nan_to_num(log_terms, nan=-1e300, neginf=-1e300)
        posterior = special.softmax(log_terms, axis=1)[:, None]  # π, (N, 1, R)
        sample_mean = (z * posterior).sum(axis=2, keepdims=True)
        sample_cov = (z - sample_mean) * posterior @ (z - sample_mean).swapaxes(1, 2)
        share = 1 / (1 + 2 * d * (posterior**2).sum(axis=2, keepdims=True))
        move = share * informed @ (sample_mean - centre[:, :, None])
        centre = centre + move[:, :, 0]
        cov = cov + share * informed @ (sample_cov - cov) @ informed
        variances, axes = np.linalg.eigh(cov)
        precisions = (1 / variances.clip(1 / _MOST_PRECISION)).clip(_LEAST_PRECISION)
        is_last = n_draws == _MATCHING_DRAWS[-1]
        widening = _REFINED_WIDENING if is_last else _PILOT_WIDENING
        proposal = _widened_proposal(centre, precisions, axes, widening)
    return proposal
