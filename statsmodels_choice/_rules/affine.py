"""A rule's derivatives at many draws, from those at a few points.

Most rules are curved in their shapes, but affine in the D parameters b that differ
between draws: Σ_k b_k x_k^power is, for example. Let θ be the other parameters, b_0 the
mean of the draws, and b_k that mean with entry k moved by s_k. Then utility is

    U(b, θ) = U(b_0, θ) + Σ_k t_k (U(b_k, θ) - U(b_0, θ)),      t = (b - b_0) / s.   (1)

Its derivatives by θ obey (1) too, and those that involve b are the same for every draw.
So finite differences are needed at D + 1 points, however many draws there are.

A rule does not declare any of this. (1) is checked at every draw and row, both at θ and
a step away: a rule such as (b x)^power is affine in b only where the power is one.

Parameters have shape (P, ..., 1, 1 or n), with the draws in ``...``. Utilities have
shape (..., J, n), and (D + 1, J, n) at the points.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._numerics.numdiff import Bounds, Derivatives, Function, inward_move
from .._typing import Floats

_DRAWS_PER_POINT = 4
"""With fewer draws for each point, the checks cost about what (1) saves."""
_ROUNDING = 1e-13
"""(1) holds if it errs by no more than this share of the largest utility."""


class _Interpolation:
    """Equation (1), for the draws in `params`.

    Attributes
    ----------
    is_drawn : ndarray of bool, shape (P,)
        Marks b.
    points : ndarray, shape (P, D + 1, 1, 1)
        b_0, ..., b_D, each with θ. They stay in bounds if a `move` (P,) does.
    """

    def __init__(self, params: Floats, move: Floats) -> None:
        flat = params.reshape(len(params), -1)
        self.is_drawn = flat.min(axis=1) < flat.max(axis=1)
        drawn = np.flatnonzero(self.is_drawn)
        centre = np.where(self.is_drawn, flat.mean(axis=1), flat[:, 0])
        deviations = flat[drawn] - centre[drawn, None]

        # s reaches the farthest draw, so that no |t| > 1 magnifies rounding errors. It
        # is at least `move`, since over a tiny range every function is affine.
        each = np.arange(len(drawn))
        farthest = flat[drawn, np.abs(deviations).argmax(axis=1)]
        is_tiny = np.abs(farthest - centre[drawn]) < np.abs(move[drawn])
        ends = np.where(is_tiny, (centre + move)[drawn], farthest)
        points = np.tile(centre[:, None], len(drawn) + 1)
        points[drawn, each + 1] = ends
        self.points = points[..., None, None]

        t = deviations / (ends - centre[drawn])[:, None]
        t = np.insert(t, 0, 1.0, axis=0)  # The factor of U(b_0, θ).
        self._t = t.reshape(len(t), *params.shape[1:])

    def at_draws(self, at_points: Floats) -> Floats:
        """Return (1), given the values (D + 1, J, n) at the points."""
        terms = at_points - at_points[0]
        terms[0] = at_points[0]
        return np.einsum("k...jn,kjn->...jn", self._t, terms)

    def agrees(self, at_points: Floats, at_draws: Floats) -> bool:
        """Tell whether (1) reproduces some utilities, up to rounding."""
        error = np.abs(self.at_draws(at_points) - at_draws).max()
        return bool(error <= _ROUNDING * np.abs(at_points).max())


def derivatives(
    utilities: Function,
    differentiate: Callable[[Floats], Derivatives],
    params: Floats,
    value: Floats,
    steps: Floats,
    bounds: Bounds,
) -> Derivatives | None:
    """Return what `differentiate` gives at `params`; None if (1) is false or no gain.

    `value` is ``utilities(params)``, and `differentiate` is only called at the points.
    """
    n_draws = math.prod(params.shape[1:-2])
    if n_draws < 2 * _DRAWS_PER_POINT or not value.size:
        return None
    move = inward_move(params, steps, bounds)
    # The points are not the model's, so the rule may well have no value at them.
    with np.errstate(all="ignore"):
        interpolation = _Interpolation(params, move)
        points = interpolation.points
        is_drawn = interpolation.is_drawn
        if n_draws < _DRAWS_PER_POINT * points.shape[1]:
            return None
        if not interpolation.agrees(utilities(points), value):
            return None
        if not is_drawn.all():
            move[is_drawn] = 0
            at_points = utilities((points.T + move).T)
            if not interpolation.agrees(at_points, utilities((params.T + move).T)):
                return None

    def spread(at_points: Floats, *positions: int) -> Floats:
        if is_drawn[list(positions)].any():
            return at_points[(0, *[None] * (params.ndim - 3))]
        return interpolation.at_draws(at_points)

    gradient, curvature = differentiate(points)
    return Derivatives(
        [spread(first, a) for a, first in enumerate(gradient)],
        {pair: spread(second, *pair) for pair, second in curvature.items()},
    )
