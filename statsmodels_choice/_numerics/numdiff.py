"""Finite differences, and the delta method that rests on them.

They serve three kinds of function of the parameters θ (P,):

- a log-likelihood with no trusted derivatives: `natural_steps`, `agrees` and
  `differentiate`, for profiles;
- the utilities of a user's rule, which are arrays: `array_derivatives`, and
  `second_derivatives` if it has a gradient;
- a function of the estimates: `delta_errors` and `delta_covariance`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Floats

Function = Callable[[Floats], Floats]
UserFunction = Callable[[Floats], Floats | float]
Bounds = tuple[Floats, Floats]

# The steps and tolerances are tuning choices. A longer step has less rounding error
# and more truncation error.
_LIKELIHOOD_STEP = 0.01  # In standard errors.
_DELTA_STEP = 1e-4  # In standard errors.
# `differentiate` tries in turn: a divisor of the step, and whether to leave a bound.
_ATTEMPTS = ((1, False), (8, False), (64, False), (64, True))
# `natural_steps` looks for a fall of the log-likelihood between these two.
_LEAST_FALL = 0.01
_MOST_FALL = 1
_MOST_TRIALS = 40
# `agrees` checks so far from the estimates and with this step, as shares of `move`.
_CHECK_DISTANCE = 0.3
_CHECK_STEP = 1e-3
_CHECK_TOLERANCE = 1e-4

# f'(x) = Σ weight f(x + offset h) / h + O(h⁴). These map each offset to its weight.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
# The same for f''(x) = Σ weight f(x + offset h) / h², with errors O(h⁴) and O(h³).
_CENTRAL_SECOND = {-2: -1 / 12, -1: 4 / 3, 0: -5 / 2, 1: 4 / 3, 2: -1 / 12}
_FORWARD_SECOND = {0: 35 / 12, 1: -26 / 3, 2: 19 / 2, 3: -14 / 3, 4: 11 / 12}
# The same for a mixed derivative, with errors O(h²); see `_Stencil.mixed`.
_CENTRAL_MIXED = {-1: 1 / 2, 1: 1 / 2}
_FORWARD_MIXED = {1: 2.0, 2: -1 / 4}
# Their steps as shares of h, for a parameter in which f is curved or linear. They are
# tuning choices: at h = 0.001, the rounding error is about 1e-8 of f.
_CURVED_SHARE = 0.1
_LINEAR_SHARE = 0.5
_ROUNDING = 2e-15
"""A difference below this share of the largest value is taken for zero; nine ulps."""


def guarded(
    function: UserFunction, lower: Floats, upper: Floats, ndim: int = 0
) -> Function:
    """Make a function return NaN outside its bounds and wherever it fails."""
    shape = (len(lower),) * ndim

    def call(params: Floats) -> Floats:
        if ((params >= lower) & (params <= upper)).all():
            try:
                with np.errstate(all="ignore"):
                    return np.asarray(function(params.copy()), float).reshape(shape)[()]
            except (ArithmeticError, ValueError, TypeError, NotImplementedError):
                pass
        return np.full(shape, np.nan)[()]

    return call


def natural_steps(function: Function, params: Floats) -> Floats:
    """Find, for each parameter, a change that lowers a log-likelihood by about ½.

    Near a maximum with curvature c, a step h loses c h² / 2. So the change is
    1 / √c = h / √(2 fall): the standard error, given the other parameters.
    """
    maximum = function(params)
    steps = np.maximum(np.abs(params), 1.0)  # Where no trial succeeds.
    for i, axis in enumerate(np.eye(len(params))):
        h = 1e-3 * (abs(params[i]) or 1.0)
        too_short = 0.0
        too_long = np.inf
        for _ in range(_MOST_TRIALS):
            ends = [function(params + sign * h * axis) for sign in (1, -1)]
            falls = np.abs([maximum - value for value in ends])
            fall = max(falls[np.isfinite(falls)], default=np.inf)
            if _LEAST_FALL < fall < _MOST_FALL:
                steps[i] = h / np.sqrt(2 * fall)
                break
            if fall <= _LEAST_FALL:
                too_short = h
            else:
                too_long = h
            # Grow or shrink until h is bracketed, and then bisect its logarithm.
            h = 8 * h if np.isinf(too_long) else np.sqrt(too_short * too_long) or h / 8
    return steps


def _from_values(
    function: Function, x: Floats, axes: Floats, order: int
) -> list[Floats]:
    """Return g'A and, for `order` 2, A'HA, where A is `axes`.

    For columns a and b of A,

        g'a  ≈ (f(x + a) - f(x - a)) / 2,
        a'Ha ≈ f(x + a) + f(x - a) - 2 f(x),
        a'Hb = ((a + b)'H(a + b) - a'Ha - b'Hb) / 2.
    """
    ahead = np.array([function(x + axis) for axis in axes.T])
    behind = np.array([function(x - axis) for axis in axes.T])
    score = (ahead - behind) / 2
    if order == 1:
        return [score]
    centre = function(x)
    diagonal = ahead + behind - 2 * centre
    hessian = np.diag(diagonal)
    for i, j in zip(*np.triu_indices(len(diagonal), 1), strict=True):
        both = axes[:, i] + axes[:, j]
        along_both = function(x + both) + function(x - both) - 2 * centre
        hessian[i, j] = hessian[j, i] = (along_both - diagonal[i] - diagonal[j]) / 2
    return [score, hessian]


def _from_scores(score: Function, x: Floats, axes: Floats, order: int) -> list[Floats]:
    """Do `_from_values` with the score g, by H a ≈ (g(x + a) - g(x - a)) / 2."""
    hessian = np.array([score(x + a) - score(x - a) for a in axes.T]) @ axes / 2
    derivatives: list[Floats] = [score(x) @ axes, (hessian + hessian.T) / 2]
    return derivatives[:order]


def differentiate(
    function: Function,
    score: Function | None,
    params: Floats,
    axes: Floats,
    order: int,
    bounds: Bounds,
) -> list[Floats]:
    """Return the score and, for `order` 2, the Hessian, within the span of `axes`.

    Each column of A = `axes` is a move of about one standard error. The first and
    second central differences along h A are

        D(h) = h g'A + c h³ + O(h⁵),    S(h) = h² A'HA + C h⁴ + O(h⁶).

    Richardson's extrapolation removes c and C, and leaves an error of order h⁴:

        g'A = (8 D(h) - D(2h)) / (6h),    A'HA = (16 S(h) - S(2h)) / (12h²).
    """
    moved = axes.any(axis=1)
    inverse_axes = np.zeros(axes.T.shape)
    inverse_axes[:, moved] = np.linalg.inv(axes[moved])
    differences = _from_values if score is None else _from_scores
    source = function if score is None else score

    for divisor, leave_bound in _ATTEMPTS:
        h = _LIKELIHOOD_STEP / divisor
        centre = params
        needed_order = order
        if leave_bound:
            # Expand about a point just inside the bound. The longest move is 4h.
            margin = 5 * h * np.abs(axes).max(axis=1, initial=0)
            centre = np.clip(params, bounds[0] + margin, bounds[1] - margin)
            needed_order = 2
        fine = differences(source, centre, axes * h, needed_order)
        coarse = differences(source, centre, axes * (2 * h), needed_order)
        if all(np.isfinite(difference).all() for difference in (*fine, *coarse)):
            break

    gradient = (8 * fine[0] - coarse[0]) / (6 * h) @ inverse_axes
    derivatives: list[Floats] = [gradient]
    if needed_order == 2:
        extrapolated = 16 * fine[1] - coarse[1]
        hessian = inverse_axes.T @ extrapolated @ inverse_axes / (12 * h * h)
        # Carry the score from the centre back to θ.
        derivatives = [gradient + hessian @ (params - centre), hessian]
    return derivatives[:order]


def agrees(
    function: Function, derivative: Function, params: Floats, move: Floats
) -> bool:
    """Check a derivative against a central difference along `move`.

    That is done a little away from `params`, where any score would be zero.
    """
    step = _CHECK_STEP * move
    for point in (params + _CHECK_DISTANCE * move, params - _CHECK_DISTANCE * move):
        change = (function(point + step) - function(point - step)) / (2 * _CHECK_STEP)
        if np.isfinite(change).all():
            scale = move if np.ndim(change) else 1.0  # Frees a score of its units.
            error = np.abs((derivative(point) @ move - change) * scale).max()
            return bool(error <= _CHECK_TOLERANCE * np.abs(change * scale).max())
    return False


def _moved(params: Floats, position: int, change: float) -> Floats:
    moved = params.copy()
    moved[position] += change
    return moved


def _stencil_step(
    values: Floats, step: float, lower: float, upper: float
) -> tuple[float, bool]:
    """Return a parameter's signed step, and whether its bounds allow both sides."""
    if values.min() - 2 * step < lower:
        return step, False
    if values.max() + 2 * step > upper:
        return -step, False
    return step, True


def _unequal_shares(n: int) -> Floats:
    """Return shares of a step for n parameters, so that no effects cancel."""
    return np.sqrt(np.linspace(1, 0.3, n))


def inward_move(params: Floats, steps: Floats, bounds: Bounds) -> Floats:
    """Return a move (P,) of up to a step that keeps parameters (P, ...) in bounds."""
    rows = zip(params, steps, *bounds, strict=True)
    signed_steps = np.array([_stencil_step(*row)[0] for row in rows])
    return signed_steps * _unequal_shares(len(params))


class Derivatives(NamedTuple):
    """An array's derivative by each parameter, and by each pair unless that is zero."""

    gradient: Sequence[Floats]
    curvature: Mapping[tuple[int, int], Floats]


def _largest_size(values: Floats) -> float:
    """Return the largest absolute value, without making an array of them."""
    return float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))


class _Stencil:
    """The changes of an array f when parameters (P, ...) move by whole steps h.

    Attributes
    ----------
    slopes : dict
        The change over one step, for each parameter in which f is linear.
    """

    def __init__(
        self,
        function: Function,
        params: Floats,
        value: Floats,
        steps: Floats,
        bounds: Bounds,
    ) -> None:
        self._function = function
        self._params = params
        self._value = value
        self._size = _largest_size(value)
        rows = zip(params, steps, *bounds, strict=True)
        self._h, self._is_central = zip(*(_stencil_step(*r) for r in rows), strict=True)
        self._changes: dict[tuple[int, float], Floats] = {}
        self.slopes: dict[int, Floats] = {}
        for a, is_central in enumerate(self._is_central):
            # Offsets of unequal size, so that an odd function does not seem linear.
            near = -1 if is_central else 1
            slope = self._along(a, 2) / 2
            if self._agree(self._along(a, near), near * slope):
                self.slopes[a] = slope
                del self._changes[a, 2], self._changes[a, near]

    def _change(self, offsets: Mapping[int, float]) -> Floats:
        """Return the change of f when some parameters move by so many steps."""
        moved = self._params.copy()
        for a, offset in offsets.items():
            moved[a] += offset * self._h[a]
        return np.subtract(self._function(moved), self._value, dtype=float)

    def _along(self, a: int, offset: float) -> Floats:
        """Do `_change` for one parameter, and call f only if the answer is new."""
        if a in self.slopes:
            return offset * self.slopes[a]
        if (a, offset) not in self._changes:
            self._changes[a, offset] = self._change({a: offset})
        return self._changes[a, offset]

    def _agree(self, change: Floats, expected: Floats) -> bool:
        """Tell whether two changes differ by rounding alone."""
        size = self._size + _largest_size(change)
        return _largest_size(change - expected) <= _ROUNDING * size

    def _weighted(self, a: int, weights: Mapping[int, float]) -> Floats:
        """Apply weights that add up to zero to f; the change at offset 0 is none."""
        terms = (w * self._along(a, offset) for offset, w in weights.items() if offset)
        return np.asarray(sum(terms))

    def first(self, a: int) -> Floats:
        """Return ∂f/∂θ_a."""
        if a in self.slopes:
            return self.slopes[a] / self._h[a]
        weights = _CENTRAL if self._is_central[a] else _FORWARD
        return self._weighted(a, weights) / self._h[a]

    def second(self, a: int) -> Floats:
        """Return ∂²f/∂θ_a², from the points that `first` used."""
        weights = _CENTRAL_SECOND if self._is_central[a] else _FORWARD_SECOND
        return self._weighted(a, weights) / self._h[a] ** 2

    def mixed(self, a: int, b: int) -> Floats | None:
        """Return ∂²f/∂θ_a∂θ_b; None if it is zero.

        Moving both, by t k_a and t k_b, changes f by more than each move alone does:

            M(t) = t² k_a k_b ∂²f/∂θ_a∂θ_b + c t³ + O(k⁴).

        Both (M(1) + M(-1)) / 2 and 2 M(1) - M(2) / 4 are free of c.
        """
        is_central = self._is_central[a] and self._is_central[b]
        weights = _CENTRAL_MIXED if is_central else _FORWARD_MIXED
        share_a, share_b = (
            _LINEAR_SHARE if i in self.slopes else _CURVED_SHARE for i in (a, b)
        )
        divisor = (share_a * self._h[a]) * (share_b * self._h[b])  # k_a k_b
        terms: list[Floats] = []
        for t, weight in weights.items():
            together = self._change({a: t * share_a, b: t * share_b})
            apart = self._along(a, t * share_a) + self._along(b, t * share_b)
            if not terms and self._agree(together, apart):
                return None
            terms.append((together - apart) * (weight / divisor))
        return np.add(*terms)

    def is_additive(self) -> bool:
        """Tell whether f has no product of the parameters in which it is linear."""
        if len(self.slopes) < 2:
            return True
        offsets = dict(zip(self.slopes, _unequal_shares(len(self.slopes)), strict=True))
        expected = sum(offset * self.slopes[a] for a, offset in offsets.items())
        return self._agree(self._change(offsets), np.asarray(expected))


def array_derivatives(
    function: Function,
    params: Floats,
    value: Floats,
    steps: Floats,
    bounds: Bounds,
    order: int,
) -> Derivatives:
    """Differentiate an array by the parameters (P, ...), within their bounds.

    `value` is ``function(params)``. The gradient takes two calls for a parameter in
    which the function is linear, and four for any other. Order 2 adds two calls for
    each of the others, and up to two for a pair, except for the pairs of linear
    parameters if these are all additive.
    """
    stencil = _Stencil(function, params, value, steps, bounds)
    positions = range(len(params))
    gradient = [stencil.first(a) for a in positions]
    if order == 1:
        return Derivatives(gradient, {})
    linear = set(stencil.slopes)
    additive = linear if stencil.is_additive() else set()
    curvature = {(a, a): stencil.second(a) for a in positions if a not in linear}
    for a, b in itertools.combinations(positions, 2):
        mixed = None if {a, b} <= additive else stencil.mixed(a, b)
        if mixed is not None:
            curvature[a, b] = mixed
    return Derivatives(gradient, curvature)


def _partial_derivative(
    function: Function, params: Floats, position: int, step: float, bounds: Bounds
) -> Floats:
    """Differentiate an array by one of the parameters (P, ...), within its bounds."""
    lower, upper = (bound[position] for bound in bounds)
    step, is_central = _stencil_step(params[position], step, lower, upper)
    terms = (
        weight * function(_moved(params, position, offset * step))
        for offset, weight in (_CENTRAL if is_central else _FORWARD).items()
    )
    return np.asarray(sum(terms)) / step


def second_derivatives(
    gradient: Callable[[Floats], Sequence[Floats]],
    params: Floats,
    steps: Floats,
    bounds: Bounds,
) -> dict[tuple[int, int], Floats]:
    """Differentiate a gradient; map each pair of parameters a ≤ b to its derivative."""

    def stacked(point: Floats) -> Floats:
        return np.array(np.broadcast_arrays(*gradient(point)))

    rows = [
        _partial_derivative(stacked, params, position, step, bounds)
        for position, step in enumerate(steps)
    ]
    pairs = itertools.combinations_with_replacement(range(len(rows)), 2)
    return {(a, b): (rows[a][b] + rows[b][a]) / 2 for a, b in pairs}


def _derivatives_along_axes(
    function: Function, params: Floats, cov: Floats, bounds: Bounds
) -> Iterator[Floats]:
    """Yield J a for each of P axes a with Σ a a' = cov, where J is the Jacobian.

    The delta method's J cov J' is then Σ (J a)(J a)'. So no Jacobian is stored, and no
    step depends on units. The axes are the principal ones of the correlation matrix.
    """
    se = np.sqrt(np.diag(cov))
    divisor = np.where(se > 0, se, 1.0)
    values, vectors = np.linalg.eigh(cov / divisor / divisor[:, None])
    axes = (vectors * np.sqrt(values.clip(0)) * se[:, None]).T
    # No axis moves a parameter by more than its error, so this goes at most half way
    # to a bound.
    room = np.minimum(params - bounds[0], bounds[1] - params)
    step = min(_DELTA_STEP, *(room[se > 0] / se[se > 0] / 2), np.inf)
    for axis in axes:
        change = function(params + step * axis) - function(params - step * axis)
        yield change / (2 * step)


def delta_errors(
    function: Function, params: Floats, cov: Floats, bounds: Bounds
) -> Floats:
    """Return √diag(J cov J'): the standard errors of a vector function."""
    if np.isnan(np.diag(cov)).any():
        raise ValueError(
            "Some parameters have no standard error, so this quantity has none. Hold "
            "them with fit(fixed=...), or remove their terms."
        )
    derivatives = _derivatives_along_axes(function, params, cov, bounds)
    return np.sqrt(sum(derivative**2 for derivative in derivatives))


def delta_covariance(
    function: Function, params: Floats, cov: Floats, bounds: Bounds
) -> Floats:
    """Return J cov J' for a short vector function.

    It is NaN for the values that depend on a parameter with no standard error.
    """
    with np.errstate(all="ignore"):
        known_cov = np.nan_to_num(cov)
        derivatives = np.array(
            list(_derivatives_along_axes(function, params, known_cov, bounds))
        )
        # Unequal moves, so that a difference of two such parameters changes too.
        moved = params + np.isnan(np.diag(cov)) * np.linspace(1, 2, len(params))
        derivatives[:, function(moved) != function(params)] = np.nan
        return derivatives.T @ derivatives
