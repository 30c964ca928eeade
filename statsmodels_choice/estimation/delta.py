"""The delta method, with steps along the axes of the covariance."""

from collections.abc import Callable, Iterator

import numpy as np

from .._typing import Floats


def _changes(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Iterator[Floats]:
    """Yield a function's slope along each axis of the covariance.

    No Jacobian is stored, and no step depends on units.
    """
    size = np.sqrt(np.diag(cov))
    safe = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    axes = (vectors * np.sqrt(values.clip(0)) * size[:, None]).T
    room = np.minimum(params - bounds[0], bounds[1] - params)
    step = min(1e-4, *(room[size > 0] / size[size > 0] / 2), np.inf)
    for axis in axes:
        change = function(params + step * axis) - function(params - step * axis)
        yield change / (2 * step)


def delta_errors(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Return the standard errors of a vector function of the estimates."""
    if np.isnan(np.diag(cov)).any():
        raise ValueError(
            "Some parameters have no standard error, so this quantity has none. Hold "
            "them with fit(fixed=...), or remove their terms."
        )
    return np.sqrt(sum(change**2 for change in _changes(function, params, cov, bounds)))


def delta_covariance(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Return the covariance of a short vector function; NaN where it has none."""
    with np.errstate(all="ignore"):
        slopes = np.array(list(_changes(function, params, np.nan_to_num(cov), bounds)))
        moved = params + np.isnan(np.diag(cov)) * np.linspace(1, 2, len(params))
        slopes[:, function(moved) != function(params)] = np.nan
        return slopes.T @ slopes
