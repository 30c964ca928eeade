"""A lean GLM fit for the search, which copes with lost rank and with separation."""

from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from .._typing import Floats, Mask
from ..data.reading.identification import independent_columns


class Rows(NamedTuple):
    """A GLM's data; `weight` is frequency times variance weight."""

    y: Floats
    x: Floats
    offset: Floats
    weight: Floats


class Fit(NamedTuple):
    """A GLM's estimates; a column that is not `kept` has the coefficient zero."""

    params: Floats
    kept: Mask
    deviance: float
    pearson: float
    separated: bool

    @property
    def rank(self) -> int:
        """The number of coefficients that the data determine."""
        return int(self.kept.sum())


def is_least_squares(family: families.Family) -> bool:
    """Tell whether the deviance is exactly quadratic in the coefficients."""
    link = family.link
    return isinstance(family, families.Gaussian) and getattr(link, "power", None) == 1


def is_count(family: families.Family) -> bool:
    """Tell whether the family has a scale of one, and can be separated."""
    return isinstance(
        family, families.Binomial | families.Poisson | families.NegativeBinomial
    )


def valid_mean(family: families.Family, mean: Floats) -> bool:
    """Tell whether a mean lies in the family's range; its deviance would clip it."""
    top = 1 if isinstance(family, families.Binomial) else np.inf
    return isinstance(family, families.Gaussian) or bool(
        mean.min() >= 0 and mean.max() <= top
    )


def working(family: families.Family, rows: Rows, mean: Floats) -> tuple[Floats, Floats]:
    """Return the working weights' roots, and the working residuals times those."""
    root = np.sqrt(rows.weight / family.variance(mean))
    return root / family.link.deriv(mean), root * (rows.y - mean)


def fit(family: families.Family, rows: Rows, start: Floats | None = None) -> Fit:
    """Minimise the deviance; `start` is a linear predictor without the offset."""
    kept, root = independent_columns(rows.x)
    back = np.linalg.inv(root)
    basis, link = rows.x[:, kept] @ back, family.link

    bounded = is_count(family)

    def deviance(theta: Floats) -> tuple[float, Floats]:
        mean = link.inverse(basis @ theta + rows.offset)
        valid = valid_mean(family, mean)
        value = family.deviance(rows.y, mean, rows.weight) if valid else np.inf
        return (value if np.isfinite(value) else np.inf), mean

    with np.errstate(all="ignore"):
        if start is None:
            mean = family.starting_mu(rows.y)
            level = np.full(len(mean), link(np.average(mean, weights=rows.weight)))
            guesses = [basis.T @ (eta - rows.offset) for eta in (link(mean), level)]
            theta = min(guesses, key=lambda guess: deviance(guess)[0])
        else:
            theta = basis.T @ start
        (value, mean), move = deviance(theta), 0.0
        for _ in range(100 if np.isfinite(value) else 0):
            scale, residual = working(family, rows, mean)
            design = basis * scale[:, None]
            information, score = design.T @ design, design.T @ residual
            step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
            for _ in range(30):
                trial, new = deviance(theta + step)
                if trial <= value * (1 + 1e-13):
                    break
                step /= 2
            else:
                break
            gain, theta, value, mean = value - trial, theta + step, trial, new
            if is_least_squares(family):
                break
            # Other families' deviances have the units of the response.
            size = min(1.0, value + 1e-3) if bounded else value / len(mean)
            if gain <= 1e-9 * size:
                # Where the deviance has settled but the fit still moves, it runs away.
                drift = basis @ step / link.deriv(mean) / family.variance(mean)
                move = np.abs(drift).max()
                break
        pearson = float((working(family, rows, mean)[1] ** 2).sum())
    params = np.zeros(len(kept))
    params[kept] = back @ theta
    return Fit(params, kept, float(value), pearson, bool(bounded and move > 0.3))
