"""Importance sampling about each respondent's own posterior.

Everything is in the space of D standard normals z, whose prior is N(0, I). Arrays have
respondents first and draws last.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._typing import Floats
from ..data.blocks.cohort import Proposal
from .draws import common_draws

LogLikelihood = Callable[[Floats, int], list[Floats]]
"""Maps points (N, D, M) to log-likelihoods (N, M) and, for order 1, their gradients."""

_COLD_STEPS, _WARM_STEPS, _PILOTS = 8, 2, (128, 256)
# How far a proposal is widened, and how heavy its tails are: at first, and in the end.
_ROUGH, _FINAL = (0.15, 0.12), (0.03, 0.06)
# A posterior can be wider than the prior, but is then rarely one hill.
_LEAST_PRECISION = 0.5


def _spectrum(precision: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(precision)
    return values.clip(_LEAST_PRECISION, 1e12), vectors


def _matrix(values: Floats, vectors: Floats) -> Floats:
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2)


def _assess(
    loglike: LogLikelihood, centre: Floats, values: Floats, vectors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the evidence bound of a normal, and the mean slope and curvature under it.

    The means are taken at 2D + 1 points, and the curvature from the slopes there.
    """
    d = centre.shape[1]
    reach = np.sqrt(max(d, 3))
    nodes = reach * np.hstack([np.eye(d), -np.eye(d), np.zeros((d, 1))])
    weights = np.append(np.full(2 * d, 0.5), reach**2 - d) / reach**2
    z = centre[:, :, None] + _matrix(values**-0.5, vectors) @ nodes
    value, slope = loglike(z, 1)
    bound = (value - (z * z).sum(axis=1) / 2) @ weights - np.log(values).sum(axis=1) / 2
    slope -= z
    root = _matrix(values**0.5, vectors)
    curvature = -slope @ (nodes * weights).T @ root
    finite = np.isfinite(bound + curvature.sum(axis=(1, 2)))
    curvature = (curvature + curvature.swapaxes(1, 2)) / 2
    return (
        np.where(finite, bound, -np.inf),
        np.where(finite[:, None], slope @ weights, 0.0),
        np.where(finite[:, None, None], curvature, 16 * root @ root),
    )


def fitted(loglike: LogLikelihood, n: int, d: int, start: Proposal | None) -> Proposal:
    """Fit a normal to each respondent's posterior, by variational Newton steps.

    Unlike the curvature at the mode, this allows for skewness and for flat stretches.
    The number of steps is fixed, so that no respondent's result depends on the others.
    """
    centre: Floats = np.zeros((n, d))
    precision: Floats = np.tile(np.eye(d), (n, 1, 1))
    if start is not None:
        centre, precision = start.centre, start.precision
    state, rate = (
        [centre, precision, *_assess(loglike, centre, *_spectrum(precision))],
        np.ones(n),
    )
    for _ in range(_COLD_STEPS if start is None else _WARM_STEPS):
        centre, precision, bound, slope, curvature = state
        values, vectors = _spectrum(
            precision + rate[:, None, None] * (curvature - precision)
        )
        step = (_matrix(1 / values, vectors) @ slope[:, :, None])[:, :, 0]
        trial = [centre + rate[:, None] * step, _matrix(values, vectors)]
        trial += _assess(loglike, trial[0], values, vectors)
        better = trial[2] >= bound - 0.01
        state = [
            np.where(better, new.T, old.T).T
            for new, old in zip(trial, state, strict=True)
        ]
        rate = np.where(better, np.minimum(2 * rate, 1), rate / 3)
    return _proposal(state[0], state[1], *_ROUGH)


def _proposal(
    centre: Floats, precision: Floats, widening: float, tail: float
) -> Proposal:
    """Widen only where the choices say something, so that elsewhere weights are one."""
    values, vectors = _spectrum(precision)
    known = np.minimum(2 * np.abs(1 - 1 / values), 1)
    sd = values**-0.5 * (1 + widening * known)
    tails = tail * np.einsum("nab,nb->na", vectors**2, known)
    return Proposal(
        centre, precision, _matrix(sd, vectors), tails, np.log(sd).sum(axis=1)
    )


def refined(loglike: LogLikelihood, proposal: Proposal) -> Proposal:
    """Match the posterior's own mean and covariance, as pilot draws show them.

    A variational normal is too narrow for a posterior with one sharp side, such as that
    of someone who always buys the same brand.
    """
    (n, d), (values, vectors) = proposal.centre.shape, _spectrum(proposal.precision)
    centre, cov = proposal.centre, _matrix(1 / values, vectors)
    informed = _matrix(np.minimum(5 * np.abs(1 - 1 / values), 1), vectors)
    for size in _PILOTS:
        normal = np.tile(common_draws(("normal",) * d, size)[1:], (n, 1, 1))
        z, log_weights = place(proposal, normal)
        total = np.nan_to_num(loglike(z, 0)[0] + log_weights, nan=-1e300, neginf=-1e300)
        weights = special.softmax(total, axis=1)[:, None]
        mean = (z * weights).sum(axis=2, keepdims=True)
        moments = (z - mean) * weights @ (z - mean).swapaxes(1, 2)
        trust = 1 / (1 + 2 * d * (weights**2).sum(axis=2, keepdims=True))
        centre = centre + (trust * informed @ (mean - centre[:, :, None]))[:, :, 0]
        cov = cov + trust * informed @ (moments - cov) @ informed
        sizes, axes = np.linalg.eigh(cov)
        precision = _matrix(1 / sizes.clip(1e-12), axes)
        proposal = _proposal(
            centre, precision, *(_FINAL if size == _PILOTS[-1] else _ROUGH)
        )
    return proposal


def place(proposal: Proposal, normal: Floats) -> tuple[Floats, Floats]:
    """Move standard normal draws (N, D, R); return them and their log weights (N, R).

    A cubic term makes the tails heavier than the prior's, which bounds the weights.
    """
    bend = normal * normal
    log_weights = bend.sum(axis=1)
    bend *= proposal.tails[:, :, None]
    z = proposal.root @ (normal + normal * bend)
    z += proposal.centre[:, :, None]
    log_weights -= np.einsum("ndr,ndr->nr", z, z)
    bend *= 3
    bend += 1
    stretch = np.log(bend.prod(axis=1)) + proposal.log_size[:, None]
    return z, log_weights / 2 + stretch
