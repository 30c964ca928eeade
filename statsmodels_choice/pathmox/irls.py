"""A lean GLM fit for the search, which copes with lost rank and with separation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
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


def is_canonical_count(family: families.Family) -> bool:
    """Tell whether this is a logit or a log-linear model, with its single optimum."""
    pairs = (
        (families.Binomial, families.links.Logit),
        (families.Poisson, families.links.Log),
    )
    return (type(family), type(family.link)) in pairs


def valid_mean(family: families.Family, mean: Floats) -> bool:
    """Tell whether a mean lies in the family's range; its deviance would clip it."""
    top = 1 if isinstance(family, families.Binomial) else np.inf
    return isinstance(family, families.Gaussian) or bool(
        mean.min() >= 0 and mean.max() <= top
    )


def working(family: families.Family, rows: Rows, mean: Floats) -> tuple[Floats, Floats]:
    """Return the working weights' roots, and the working residuals times those."""
    variance = family.variance(mean)
    root = np.sqrt(rows.weight / variance)
    # Under the logit link the mean's slope is its variance.
    logit = is_canonical_count(family) and isinstance(family, families.Binomial)
    scale = root * variance if logit else root / family.link.deriv(mean)
    return scale, root * (rows.y - mean)


def _columns(x: Floats) -> tuple[Mask, Floats]:
    """Mark a basis among the columns, and return what makes it orthonormal."""
    with np.errstate(all="ignore"):
        gram = x.T @ x.copy()  # With one array, BLAS takes a route that is slow here.
        if gram.size and 1e-200 < gram.diagonal().min() <= gram.max() < 1e200:
            root, failed = lapack.dpotrf(gram)
            back = lapack.dtrtri(root)[0]
            # Cross products will do while the variance inflation factors are moderate.
            if not failed and gram.diagonal() @ (back**2).sum(axis=1) < 1e4:
                return np.ones(len(gram), dtype=bool), back
    kept, root = independent_columns(x)
    return kept, np.linalg.inv(root)


def _newton_step(information: Floats, score: Floats) -> Floats:
    if len(score):
        root, step, failed = lapack.dposv(information, score)
        if not failed and root.diagonal().min() > 1e-3 * root.diagonal().max():
            return step
    return np.linalg.lstsq(information, score, rcond=1e-15)[0]


def _is_binary(family: families.Family, rows: Rows) -> bool:
    return type(family) is families.Binomial and not (rows.y * (1 - rows.y)).any()


def _binary_logs(rows: Rows, mean: Floats) -> Floats:
    # A yes or no needs one of statsmodels' two logarithms; the floor is theirs.
    return np.log(np.abs(1 - rows.y - mean) + 1e-20)


def deviances(family: families.Family, rows: Rows, mean: Floats) -> Floats:
    """Return each row's deviance."""
    if _is_binary(family, rows):
        return -2 * rows.weight * _binary_logs(rows, mean)
    return family.resid_dev(rows.y, mean, rows.weight) ** 2


def fit(family: families.Family, rows: Rows, start: Floats | None = None) -> Fit:
    """Minimise the deviance; `start` is a linear predictor without the offset."""
    kept, back = _columns(rows.x)
    # With a row for each column, NumPy's inner loops run along the data.
    basis, link = back.T @ (rows.x if kept.all() else rows.x[:, kept]).T, family.link

    bounded, canonical = is_count(family), is_canonical_count(family)
    binary = _is_binary(family, rows)

    def deviance(theta: Floats) -> tuple[float, Floats]:
        mean = link.inverse(theta @ basis + rows.offset)
        if not (canonical or valid_mean(family, mean)):
            value = np.inf
        elif binary:
            value = -2 * float(rows.weight @ _binary_logs(rows, mean))
        else:
            value = family.deviance(rows.y, mean, rows.weight)
        return (value if np.isfinite(value) else np.inf), mean

    with np.errstate(all="ignore"):
        if start is None:
            mean = family.starting_mu(rows.y)
            level = np.full(len(mean), link(np.average(mean, weights=rows.weight)))
            guesses = [basis @ (eta - rows.offset) for eta in (link(mean), level)]
            theta = min(guesses, key=lambda guess: deviance(guess)[0])
        else:
            theta = basis @ start
        (value, mean), move = deviance(theta), 0.0
        for _ in range(100 if np.isfinite(value) else 0):
            scale, residual = working(family, rows, mean)
            information = (basis * scale**2) @ basis.T
            score = basis @ (scale * residual)
            step = _newton_step(information, score)
            gain = float(score @ step)
            if canonical and gain <= 1e-5 and np.abs(step @ basis).max() < 1e-4:
                # The quadratic model of so short a step is exact to rounding.
                theta, value = theta + step, max(value - gain, 0.0)
                mean = link.inverse(theta @ basis + rows.offset)
                break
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
                drift = step @ basis / link.deriv(mean) / family.variance(mean)
                move = np.abs(drift).max()
                break
        pearson = float(rows.weight @ ((rows.y - mean) ** 2 / family.variance(mean)))
    params = np.zeros(len(kept))
    params[kept] = back @ theta
    return Fit(params, kept, float(value), pearson, bool(bounded and move > 0.3))
