"""The simulated likelihood with adaptive draws that are held as tastes.

Axes and symbols are those of `likelihood`; here k and l run over the D random indices.

Their indices are v = A d = B c + L z, where c holds a one and the covariates, L is the
Cholesky factor (or the diagonal of sds), and z the standard normal draws. Usually z is
held while θ changes, so that v moves. The derivatives by A are then posterior means of
the choices' own derivatives, which are large and nearly cancel if the choices say much
about a respondent's tastes. Holding v instead, at its value under the anchor θ₀, gives

    z = L⁻¹ (B₀ c + L₀ z₀ - B c),                                                    (1)
    log ω = log ω₀ + h(θ) - h(θ₀),   h = -z'z / 2 - log |det L|.                     (2)

h is the log density of v. Both forms are unbiased for the likelihood, and at the anchor
they are equal. But A now enters through h alone. Let W (J, D) have the rows of L⁻¹ at
the rows of the random draws and zeros elsewhere, and let y = L⁻ᵀ z. Then

    ∂h/∂A[k, j] = y_k d_j - W[j, k]                                                  (3)
    ∂²h/∂A[k, j]∂A[l, m] = W[j, l] W[m, k] - (W'W)[k, l] d_j d_m
                           - W[m, k] y_l d_j - W[j, l] y_k d_m.                      (4)

With E and Cov over the draws under π, and g = ∂ℓ/∂α for the parameters α of the fixed
coefficients, a respondent has the score E (3) by A, and the Hessian

    by A and A:  E (4) + Cov(y_k d_j, y_l d_m)                                       (5)
    by α and A:  Cov(g, y_k d_j).                                                    (6)

The derivatives by α alone are those of `likelihood`. W grows without limit as an sd
nears zero, and the noise with it, so this form is used only where it is the less noisy.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._data.blocks import PanelBatch
from .._rules.base import Rule
from .._typing import Floats, Ints
from . import likelihood
from .likelihood import TasteMap

_LEAST_RELATIVE_SD = 0.15
"""Below this share of its sd at the anchor, too few held tastes lie in the population.
It is a tuning choice."""


def covers(anchor_factor: Floats, factor: Floats) -> bool:
    """Tell whether tastes drawn under L₀ still represent a population with L."""
    if not np.isfinite(factor).all():
        return False
    relative_sds = np.linalg.svd(
        np.linalg.solve(anchor_factor, factor), compute_uv=False
    )
    return bool(relative_sds.min() >= _LEAST_RELATIVE_SD)


def move_draws(
    draws: Floats, anchor_factor: Floats, factor: Floats, mean_change: Floats
) -> Floats:
    """Turn z₀ in `draws` (N, J, R) into z of (1); return h(θ) - h(θ₀), (N, R).

    `mean_change` (N, D) is B c - B₀ c.
    """
    z = draws[:, 1 : 1 + len(factor)]
    inverse = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    relative = inverse @ anchor_factor
    squares = np.einsum("ndr,ndr->nr", z, z)
    np.subtract(relative @ z, (mean_change @ inverse.T)[:, :, None], out=z)
    squares -= np.einsum("ndr,ndr->nr", z, z)
    return squares / 2 + np.log(np.abs(np.diag(relative))).sum()


def contributions(
    params: Floats,
    taste_map: TasteMap,
    columns: Ints,
    rule: Rule,
    draws: Floats,
    log_weights: Floats,
    batch: PanelBatch,
    order: int,
) -> list[Floats]:
    """Return what `likelihood.contributions` does, for draws that `move_draws` moved.

    `columns` (D,) are the positions of the random indices, in rising order.
    """
    of_population = np.isin(taste_map.target, columns)
    of_fixed = ~of_population
    # Without fixed coefficients, no derivative of the choices is needed.
    simulation = likelihood.simulate(
        params, taste_map, rule, draws, log_weights, batch, order * int(of_fixed.any())
    )
    terms = list(simulation.contributions)
    if order == 0:
        return terms
    if not of_fixed.any():
        terms.append(np.empty((len(params), len(draws))))
        terms += [np.empty((len(params), len(params)))] * (order - 1)

    random_rows = slice(1, 1 + len(columns))
    factor = taste_map.loading(params)[columns, random_rows]
    w = np.zeros((draws.shape[1], len(columns)))
    w[random_rows] = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    k = np.searchsorted(columns, taste_map.target[of_population])
    j = taste_map.source[of_population]

    # (3). As y = W'd, its mean needs only that of d d'.
    posterior = simulation.posterior[:, None]  # π, (N, 1, R)
    mean_dd = (draws * posterior) @ draws.swapaxes(1, 2)  # (N, J, J)
    mean_yd = w.T @ mean_dd  # (N, D, J)
    terms[1][of_population] = (mean_yd[:, k, j] - w[j, k]).T
    if order == 1:
        return terms

    # (4), summed over respondents. Rows have k and j, and columns l and m.
    summed_dd = np.tensordot(batch.weight, mean_dd, 1)
    summed_yd = (w.T @ summed_dd)[np.ix_(k, j)]  # Of y_k d_m.
    crossed = w[np.ix_(j, k)]  # W[j, l]
    by_population = batch.weight.sum() * crossed * crossed.T
    by_population -= (w.T @ w)[np.ix_(k, k)] * summed_dd[np.ix_(j, j)]
    by_population -= crossed * summed_yd + (crossed * summed_yd).T

    # The covariances of (5) and (6), a respondent at a time, to stay within the cache.
    fixed_indices = taste_map.target[of_fixed]
    cross = np.zeros((len(fixed_indices), len(k)))
    root_weights = np.sqrt(simulation.posterior * batch.weight[:, None])
    for n, (d, root) in enumerate(zip(draws, root_weights, strict=True)):
        deviations = (w.T @ d)[k] * d[j] - mean_yd[n, k, j, None]
        deviations *= root
        by_population += deviations @ deviations.T
        if simulation.index_scores is not None:
            cross += (simulation.index_scores[n, fixed_indices] * root) @ deviations.T

    hessian = terms[2]
    hessian[np.ix_(of_population, of_population)] = by_population
    hessian[np.ix_(of_fixed, of_population)] = cross
    hessian[np.ix_(of_population, of_fixed)] = cross.T
    return terms
