"""Diagnostics of Markov chains, given as an array (chains, draws).

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC".
"""

import numpy as np
from scipy import fft, special, stats

from .._typing import Floats


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Floats) -> tuple[float, float]:
    """Return the variance within chains, and an estimate of the whole."""
    within, n = draws.var(axis=1, ddof=1).mean(), draws.shape[1]
    return within, within * (n - 1) / n + draws.mean(axis=1).var(ddof=1)


def _folded(draws: Floats) -> Floats:
    """Return values with the ranks of the distances from the median.

    The two middle draws are equally far from it. Measuring from them keeps that tie,
    which rounding would break one way or the other, depending on the unit.
    """
    lower = np.quantile(draws, 0.5, method="lower")
    upper = np.quantile(draws, 0.5, method="higher")
    return np.maximum(draws - upper, lower - draws)


def rhat(draws: Floats) -> float:
    """Return the larger of the split R-hats for location and for scale."""
    split = _halves(draws)
    folded = _folded(split)
    pairs = [_variances(_normal_scores(v)) for v in (split, folded)]
    with np.errstate(all="ignore"):
        return float(np.sqrt(max(whole / within for within, whole in pairs)))


def effective_size(draws: Floats) -> float:
    """Return the bulk effective sample size."""
    z = _normal_scores(_halves(draws))
    n, (within, whole) = z.shape[1], _variances(z)
    power = np.abs(fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    rho = 1 - (within - fft.irfft(power.mean(axis=0))[:n] / n) / whole
    rho[0] = 1
    # Geyer's rule: sums of pairs count while they are positive, and never rise.
    pairs = rho[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(z.size / max(time, 1 / np.log10(z.size)))
