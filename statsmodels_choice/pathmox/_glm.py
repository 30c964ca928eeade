"""Generalized linear models in the nodes of a tree. A unit is a row.

**The fit.** With the link g, the mean μ = g⁻¹(x'β + offset), the variance function V
and the weight w, row i has

    aᵢ = xᵢ √(wᵢ / V(μᵢ)) / g'(μᵢ),    bᵢ = (yᵢ − μᵢ) √(wᵢ / V(μᵢ)).

The score is Σ aᵢbᵢ and the information Σ aᵢaᵢ'. Iteratively reweighted least squares
(IRLS) steps by (Σ aa')⁻¹ Σ ab. It is written here, and not taken from statsmodels,
because children often lose rank or are separated, and a search refits very many.

**The test of a split** (Hernández Potiomkin's thesis on PATHMOX for GLMs). Let D₀ be
the node's deviance and D₁ the sum of the children's, p₀ and p₁ their ranks, and
q = p₁ − p₀. Where the scale is one, Λ = D₀ − D₁ is referred to χ²(q). Otherwise

    F = ((D₀ − D₁) / q) / (R / (n − p₁))

is referred to F(q, n − p₁), where R is the children's Pearson statistic or, with
``scale="dev"``, their deviance.

**The check of its assumptions.** Both tests rely on the family's variance. If a robust
test does not confirm a split, `_variance_violation` looks for the cause.

A design x has the shape (rows, columns), but a is (columns, rows).
"""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults

from .._data.checks import independent_columns
from .._data.formula import split_outside
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import listing
from ..exceptions import ChoiceDataError
from ._glm_data import GLMData
from ._node_model import Comparison, Refit, Test
from ._scan import (
    GainFunction,
    Moments,
    Scores,
    UnitTerms,
    quadratic_form,
    statistic_without_floor,
)

REMEDY = "Pass cov_type='robust', and panel= if people have several rows."

# The limits of IRLS are tuning choices.
_MAX_ITERATIONS = 100
_MAX_HALVINGS = 30
_DEVIANCE_TOLERANCE = 1e-9  # A smaller relative fall ends the iterations.
# A step that promises less than this, and moves no linear predictor by more than that,
# is the last.
_LAST_GAIN = 1e-5
_LAST_STEP = 1e-4
# On separated rows the natural parameter moves by about 1 in every step, for ever.
_SEPARATED_STEP = 0.3
# Cross products square the condition number. They will do while the variance
# inflation factors sum to less than this.
_MAX_INFLATION = 1e4
# Each check of the variance flags this share of sound samples.
_CHECK_LEVEL = 0.01
# A variance under this share of another is the rounding error of an exact fit.
_ROUNDING = 1e-14
# A split is clear if this share of its robust statistic is significant. A tuning
# choice: with a smaller share, the floor under the variance is computed more often.
_CLEAR_SHARE = 0.75


class GLMRows(NamedTuple):
    """A GLM's data; `weight` is frequency times variance weight."""

    y: Floats
    x: Floats
    offset: Floats
    weight: Floats


class GLMFit(NamedTuple):
    """A GLM's estimates; a column that is not `kept` has the coefficient zero.

    `pearson` is Σ w (y − μ)² / V(μ), and `separated` says that the deviance has
    converged though some coefficients are infinite.
    """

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


def _is_count(family: families.Family) -> bool:
    """Tell whether the family has a scale of one, and can be separated."""
    return isinstance(
        family, families.Binomial | families.Poisson | families.NegativeBinomial
    )


def _is_canonical_count(family: families.Family) -> bool:
    """Tell whether this is a logit or a log-linear model, with its single optimum."""
    pairs = (
        (families.Binomial, families.links.Logit),
        (families.Poisson, families.links.Log),
    )
    return (type(family), type(family.link)) in pairs


def _valid_mean(family: families.Family, mean: Floats) -> bool:
    """Tell whether a mean lies in the family's range; its deviance would clip it."""
    top = 1 if isinstance(family, families.Binomial) else np.inf
    return isinstance(family, families.Gaussian) or bool(
        mean.min() >= 0 and mean.max() <= top
    )


def working_values(
    family: families.Family, rows: GLMRows, mean: Floats
) -> tuple[Floats, Floats]:
    """Return each row's a / x, the root of its working weight, and its residual b."""
    variance = family.variance(mean)
    root_precision = np.sqrt(rows.weight / variance)
    if _is_canonical_count(family) and isinstance(family, families.Binomial):
        root_weight = root_precision * variance  # Under the logit link, 1 / g' = V.
    else:
        root_weight = root_precision / family.link.deriv(mean)
    return root_weight, root_precision * (rows.y - mean)


def _orthonormalize(x: Floats) -> tuple[Mask, Floats]:
    """Mark independent columns, and return T such that x[:, kept] T is orthonormal."""
    with np.errstate(all="ignore"):
        gram = x.T @ x.copy()  # With one array, BLAS takes a route that is slow here.
        if gram.size and 1e-200 < gram.diagonal().min() <= gram.max() < 1e200:
            root, failed = lapack.dpotrf(gram)
            transform = lapack.dtrtri(root)[0]
            inflation = gram.diagonal() @ (transform**2).sum(axis=1)
            if not failed and inflation < _MAX_INFLATION:
                return np.ones(len(gram), dtype=bool), transform
    kept, root = independent_columns(x)
    return kept, np.linalg.inv(root)


def _newton_step(information: Floats, score: Floats) -> Floats:
    """Solve by Cholesky's method or, if that is ill conditioned, by least squares."""
    if len(score):
        root, step, failed = lapack.dposv(information, score)
        if not failed and root.diagonal().min() > 1e-3 * root.diagonal().max():
            return step
    return np.linalg.lstsq(information, score, rcond=1e-15)[0]


def _is_binary(family: families.Family, rows: GLMRows) -> bool:
    return type(family) is families.Binomial and not (rows.y * (1 - rows.y)).any()


def _binary_logs(rows: GLMRows, mean: Floats) -> Floats:
    # A yes or no needs one of statsmodels' two logarithms; the floor is theirs.
    """Return the log probability of each yes or no, with statsmodels' floor."""
    return np.log(np.abs(1 - rows.y - mean) + 1e-20)


def _row_deviances(family: families.Family, rows: GLMRows, mean: Floats) -> Floats:
    """Return each row's deviance."""
    if _is_binary(family, rows):
        return -2 * rows.weight * _binary_logs(rows, mean)
    return family.resid_dev(rows.y, mean, rows.weight) ** 2


class _IRLSIterate(NamedTuple):
    """Coefficients θ of the orthonormal columns, with their deviance and mean."""

    theta: Floats
    deviance: float
    mean: Floats


class _IRLS:
    """Minimises a deviance over θ, where the linear predictor is θ'basis + offset.

    `basis` is (rank, rows), so that NumPy's inner loops run along the data.
    """

    def __init__(self, family: families.Family, rows: GLMRows, basis: Floats) -> None:
        self.family = family
        self.rows = rows
        self.basis = basis
        self.canonical = _is_canonical_count(family)
        self.binary = _is_binary(family, rows)

    def mean(self, theta: Floats) -> Floats:
        return self.family.link.inverse(theta @ self.basis + self.rows.offset)

    def evaluate(self, theta: Floats) -> _IRLSIterate:
        """Compute the deviance, which is infinite if the mean is not valid."""
        mean = self.mean(theta)
        if not (self.canonical or _valid_mean(self.family, mean)):
            deviance = np.inf
        elif self.binary:
            deviance = -2 * float(self.rows.weight @ _binary_logs(self.rows, mean))
        else:
            deviance = self.family.deviance(self.rows.y, mean, self.rows.weight)
        return _IRLSIterate(theta, deviance if np.isfinite(deviance) else np.inf, mean)

    def default_start(self) -> Floats:
        """Return the better of two projections: of the response, and of its mean."""
        link = self.family.link
        mean = self.family.starting_mu(self.rows.y)
        constant = np.full(len(mean), link(np.average(mean, weights=self.rows.weight)))
        starts = [
            self.basis @ (eta - self.rows.offset) for eta in (link(mean), constant)
        ]
        return min(starts, key=lambda theta: self.evaluate(theta).deviance)

    def halve(self, current: _IRLSIterate, step: Floats) -> _IRLSIterate | None:
        """Halve `step` in place until the deviance does not rise; None if it must."""
        for _ in range(_MAX_HALVINGS):
            trial = self.evaluate(current.theta + step)
            if trial.deviance <= current.deviance * (1 + 1e-13):
                return trial
            step /= 2
        return None

    def minimize(self, start: Floats) -> tuple[_IRLSIterate, bool]:
        """Return the last iterate, and whether the data are separated."""
        family = self.family
        basis = self.basis
        current = self.evaluate(start)
        if not np.isfinite(current.deviance):
            return current, False
        for _ in range(_MAX_ITERATIONS):
            root_weight, residual = working_values(family, self.rows, current.mean)
            information = (basis * root_weight**2) @ basis.T
            score = basis @ (root_weight * residual)
            step = _newton_step(information, score)
            predicted_fall = float(score @ step)
            if (
                self.canonical
                and predicted_fall <= _LAST_GAIN
                and np.abs(step @ basis).max() < _LAST_STEP
            ):
                # The quadratic model of so short a step is exact to rounding.
                theta = current.theta + step
                deviance = max(current.deviance - predicted_fall, 0.0)
                return _IRLSIterate(theta, deviance, self.mean(theta)), False
            trial = self.halve(current, step)
            if trial is None:
                break
            fall = current.deviance - trial.deviance
            current = trial
            if is_least_squares(family):
                break
            if fall <= _DEVIANCE_TOLERANCE * self.deviance_unit(current):
                return current, self.diverges(current, step)
        return current, False

    def deviance_unit(self, current: _IRLSIterate) -> float:
        """Return the size against which a fall in deviance is negligible."""
        if _is_count(self.family):
            return min(1.0, current.deviance + 1e-3)
        # Other families' deviances have the units of the response.
        return current.deviance / len(current.mean)

    def diverges(self, current: _IRLSIterate, step: Floats) -> bool:
        """Tell whether the fit still moves, though its deviance has settled."""
        family = self.family
        if not _is_count(family):
            return False
        # The natural parameter changes by Δμ / V(μ).
        mean_change = step @ self.basis / family.link.deriv(current.mean)
        natural_change = mean_change / family.variance(current.mean)
        return bool(np.abs(natural_change).max() > _SEPARATED_STEP)


def fit_irls(
    family: families.Family, rows: GLMRows, start: Floats | None = None
) -> GLMFit:
    """Minimise the deviance; `start` is a linear predictor without the offset."""
    kept, transform = _orthonormalize(rows.x)
    x = rows.x if kept.all() else rows.x[:, kept]
    irls = _IRLS(family, rows, transform.T @ x.T)
    with np.errstate(all="ignore"):
        theta = irls.default_start() if start is None else irls.basis @ start
        (theta, deviance, mean), separated = irls.minimize(theta)
        pearson = float(rows.weight @ ((rows.y - mean) ** 2 / family.variance(mean)))
    params = np.zeros(len(kept))
    params[kept] = transform @ theta
    return GLMFit(params, kept, float(deviance), pearson, separated)


def _residuals_after_split(
    moments: Moments, left: Mask, counts: Floats
) -> tuple[Floats, Floats]:
    """Return squared residuals over 1 − h, and leverages h, of the children's fits.

    Those fits are one scoring step from the node's: the regression of b on a.
    """
    squares, leverage = np.empty((2, len(left)))
    for side in (left, ~left):
        a = moments.a[:, side]
        b = moments.b[side]
        solved = np.linalg.pinv(a @ a.T, 1e-10, hermitian=True) @ a
        leverage[side] = (a * solved).sum(axis=0) / counts[side]
        squares[side] = (b - (a @ b) @ solved) ** 2 / counts[side]
    return squares / (1 - leverage).clip(1e-6), leverage


class _Trend(NamedTuple):
    """Koenker's |z|, and the larger of two variances over the smaller."""

    z: float
    ratio: float


def _trend(squares: Floats, values: Floats, counts: Floats) -> _Trend:
    """Test for a trend in the variance: z = √n corr(squares, values).

    The ratio compares the rows above the mean of `values` with the rest.
    """
    n = counts.sum()
    x = values - counts @ values / n
    y = squares - counts @ squares / n
    if np.ptp(values) <= 1e-9 * np.abs(values).max() or not y.any():
        return _Trend(0.0, 1.0)
    z = counts @ (x * y) / np.sqrt((counts @ x**2) * (counts @ y**2) / n)
    low, high = (np.average(squares[s], weights=counts[s]) for s in (x <= 0, x > 0))
    smaller, larger = sorted([low, high])
    ratio = larger / smaller if smaller > _ROUNDING * larger else np.inf
    return _Trend(abs(float(z)), ratio)


def _fold(ratio: float) -> str:
    return f"{ratio:.3g}-fold" if np.isfinite(ratio) else "from zero to more"


def _variance_violation(
    moments: Moments,
    left: Mask,
    counts: Floats,
    columns: dict[str, Floats],
    weights: Floats | None,
    known_scale: bool,
) -> str | None:
    """Describe clear evidence against the family's variance, if there is any."""
    squares, leverage = _residuals_after_split(moments, left, counts)
    total = counts.sum()
    if weights is not None:
        z, ratio = _trend(squares, weights, counts)
        if z > -special.ndtri(_CHECK_LEVEL / 2):
            return (
                "the weights do not act as inverse variances (the weighted residuals' "
                f"variance differs {_fold(ratio)} between high and low weights, as "
                "with survey weights)"
            )
    if known_scale:
        dispersion = counts @ squares / total
        error = np.sqrt(counts @ (squares - dispersion) ** 2) / total
        if dispersion > 1 - special.ndtri(_CHECK_LEVEL) * error:
            cause = "" if weights is None else ", with these weights"
            return f"the dispersion is {dispersion:.3g}{cause}, where the family has 1"
    suspects = {
        "the two sides": left.astype(float),
        "usual and unusual rows": np.sqrt(leverage),
    } | {f"high and low {name!r}": values for name, values in columns.items()}
    trends = {name: _trend(squares, v, counts) for name, v in suspects.items()}
    name = max(trends, key=lambda key: trends[key].z)
    if trends[name].z > -special.ndtri(_CHECK_LEVEL / 2 / len(trends)):  # Bonferroni
        return (
            "the rows have unequal variances (the residuals' variance differs "
            f"{_fold(trends[name].ratio)} between {name})"
        )
    return None


def _fresh_copy(family: families.Family) -> families.Family:
    """Copy a family without the trials that a two-column fit leaves in it."""
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


class GLMNodes:
    """Fits and compares GLMs on subsets of rows."""

    unit = "rows"
    n_attempts = 1
    cov_type: str | None = None

    def __init__(
        self, data: GLMData, family: families.Family, scale: str | None
    ) -> None:
        self.data = data
        self.family = _fresh_copy(family)
        self.scale = scale
        self.names = data.design.covariate_names
        self.counts = np.ones(len(data.y)) if data.freq is None else data.freq
        self.sizes = self.counts
        self.known_scale = scale is None and _is_count(family)
        self.is_least_squares = is_least_squares(family)
        self.test_name = "Lambda" if self.known_scale else "F"
        self.title = f"{type(family).__name__} GLM, {type(family.link).__name__} link"
        self._whitened: tuple[Ints, GLMFit, Floats] | None = None

    @property
    def refit(self) -> Refit[GLMFit] | None:
        """The exact test of a split; least squares needs none."""
        return None if self.is_least_squares else self.compare

    @property
    def placement_gains(self) -> GainFunction | None:
        """None, since the test itself places a split."""
        return None

    @cached_property
    def _all_rows(self) -> GLMRows:
        data = self.data
        weight = self.counts if data.var is None else self.counts * data.var
        return GLMRows(data.y, data.x, data.offset, weight)

    def positions(self, units: Ints) -> Ints:
        """Return the rows of some units."""
        return units

    def rows(self, units: Ints) -> GLMRows:
        """Return the data of some units' rows."""
        positions = self.positions(units)
        return GLMRows(*(values.take(positions, axis=0) for values in self._all_rows))

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each unit."""
        return self.data.values(name)

    def fit(self, units: Ints, parent: GLMFit | None = None) -> GLMFit:
        """Fit the model to some rows, starting from their parent's fit."""
        rows = self.rows(units)
        start = None if parent is None else rows.x @ parent.params
        fit = fit_irls(self.family, rows, start)
        if not np.isfinite(fit.deviance):
            raise ChoiceDataError(
                f"The {self.title} gives no valid mean for these data. Try another "
                "link."
            )
        return fit

    def obstacle(self, units: Ints, fit: GLMFit) -> str | None:
        """Say why a node cannot be tested, if it cannot."""
        y = self.data.y[self.positions(units)]
        # A deviance this small is only rounding, or the residue of separation.
        if self.is_least_squares:
            negligible = 1e-26 * float(self.data.y @ self.data.y)
        elif self.known_scale or np.ptp(y) == 0:
            negligible = 1e-6
        else:
            negligible = 0.0
        return "the model fits perfectly" if fit.deviance <= negligible else None

    def _mean(self, rows: GLMRows, fit: GLMFit) -> Floats:
        return self.family.link.inverse(rows.x @ fit.params + rows.offset)

    def whitener(self, rows: GLMRows, fit: GLMFit) -> Floats:
        """Return the basis of the kept columns in which the information is I."""
        with np.errstate(all="ignore"):
            root_weight = working_values(self.family, rows, self._mean(rows, fit))[0]
            root = np.linalg.qr(rows.x[:, fit.kept] * root_weight[:, None], mode="r")
        return np.linalg.inv(root)

    def moments(self, units: Ints, parent: GLMFit, about: GLMFit) -> UnitTerms:
        """Return each unit's terms of the sums that screen a split."""
        return self.row_moments(units, parent, about)

    def row_moments(self, units: Ints, parent: GLMFit, about: GLMFit) -> Moments:
        """Return each row's a, b and deviance at `about`, whitened by the parent."""
        rows = self.rows(units)
        with np.errstate(all="ignore"):
            mean = self._mean(rows, about)
            root_weight, residual = working_values(self.family, rows, mean)
            deviance = _row_deviances(self.family, rows, mean)
            # A node's search asks for its whitener again for every variable. Threads
            # share the cache, so it is read only once.
            cached = self._whitened
            if cached is None or cached[0] is not units or cached[1] is not parent:
                cached = (units, parent, self.whitener(rows, parent))
                self._whitened = cached
            whitener = cached[2]
            x = rows.x if parent.kept.all() else rows.x[:, parent.kept]
            a = (whitener.T @ x.T) * root_weight
        for values in (a, residual, deviance):
            values[~np.isfinite(values)] = 0.0
        return Moments(a, residual, deviance)

    def split_gains(
        self, parent: GLMFit, left: Floats, right: Floats
    ) -> tuple[Floats, Ints]:
        """Predict D₀ − D₁, where a scoring step leaves a child Σ d − u'H⁻u."""
        fall_left, rank_left = quadratic_form(left, parent.rank)
        fall_right, rank_right = quadratic_form(right, parent.rank)
        gain = parent.deviance - left[-1] - right[-1] + fall_left + fall_right
        return gain, rank_left + rank_right - parent.rank

    def _count(self, units: Ints) -> float:
        return len(units) if self.data.freq is None else self.sizes[units].sum()

    def _test(
        self, gain: float, df: int, n: float, rank: int, residual_sum: float
    ) -> Test:
        """Return Λ or F for a fall in deviance, given the larger model's p₁ and R."""
        gain = max(gain, 0.0)
        if self.known_scale or df < 1:
            return Test(gain, df)
        dispersion = max(residual_sum, 1e-15 * gain, 1e-300) / max(n - rank, 1e-300)
        return Test(gain / df / dispersion, df, n - rank)

    def screening_test(self, units: Ints, parent: GLMFit, gain: float, df: int) -> Test:
        """Test a gain from `split_gains`; this is exact for least squares."""
        # Pearson's statistic is taken to fall in proportion to the deviance.
        residual_sum = parent.pearson * max(1 - gain / parent.deviance, 0.0)
        return self._test(gain, df, self._count(units), parent.rank + df, residual_sum)

    def admits(self, units: Ints, left: Mask) -> bool:
        """Admit every split, since a fit copes with lost rank."""
        return True

    def broken_assumption(
        self, units: Ints, moments: Moments, left: Mask
    ) -> str | None:
        """Describe clear evidence against the family's variance, if there is any."""
        data = self.data
        weights = None  # The user's variance weights, without the trials.
        unweighted = True
        if data.var is not None:
            given = data.var if data.trials is None else data.var / data.trials
            if not (given[units] == 1).all():
                weights = given[units]
            unweighted = weights is None and bool((data.var[units] == 1).all())
        binary = isinstance(self.family, families.Binomial) and unweighted
        if binary and np.isin(data.y[units], (0, 1)).all():
            return None  # The mean of a yes or no fixes its variance.
        columns = dict(zip(self.names, data.x[units].T, strict=True))
        counts = self.counts[units]
        return _variance_violation(
            moments, left, counts, columns, weights, self.known_scale
        )

    def suspect_assumption(
        self,
        units: Ints,
        fit: GLMFit,
        moments: UnitTerms,
        left: Mask,
        gain: float,
        is_significant: Callable[[Test], bool],
    ) -> str | None:
        """Name a broken assumption on which a split's significance depends, if any."""
        row_moments = cast("Moments", moments)
        a, b, _ = row_moments
        counts = self.counts[units]
        # Three robust tests follow, the cheapest first; any one confirms the split.
        # No robust variance exceeds that with the largest residual on every row.
        largest_square = max((b**2 / counts).max(), 1e-300)
        if is_significant(Test(gain / largest_square, fit.rank)):
            return None
        # The floor takes most of the time, and hardly matters to a clear split.
        statistic = statistic_without_floor(a, b, counts, left)
        if is_significant(Test(_CLEAR_SHARE * statistic, fit.rank)):
            return None
        leverage = np.einsum("in,in->n", a, a)
        scores = Scores.standardized(a * b, a, True, counts, leverage)
        if is_significant(Test(*scores.test(left))):
            return None
        return self.broken_assumption(units, row_moments, left)

    def _test_nested(
        self, units: Ints, small: list[GLMFit], large: list[GLMFit]
    ) -> Comparison[GLMFit]:
        """Test nested models, each given as its fits to the parts of the node."""
        gain = sum(f.deviance for f in small) - sum(f.deviance for f in large)
        rank = sum(f.rank for f in large)
        residual_sum = sum(
            f.deviance if self.scale == "dev" else f.pearson for f in large
        )
        df = rank - sum(f.rank for f in small)
        test = self._test(gain, df, self._count(units), rank, residual_sum)
        return Comparison(test, gain, large)

    def compare(
        self,
        units: Ints,
        parent: GLMFit,
        left: Mask,
        near: list[GLMFit] | None = None,
    ) -> Comparison[GLMFit]:
        """Refit both children, and make the global test."""
        starts = [parent, parent]
        # Other links may have several optima, or a start outside the mean's range.
        if near and _is_canonical_count(self.family):
            starts = [
                fit if fit.rank == parent.rank and not fit.separated else parent
                for fit in near
            ]
        fit_left = self.fit(units.compress(left), starts[0])
        fit_right = self.fit(units.compress(~left), starts[1])
        return self._test_nested(units, [parent], [fit_left, fit_right])

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Tie each coefficient and free the rest or, in reverse, free only it."""
        rows = self.rows(units)
        parent = self.fit(units)
        children = [self.fit(units[side], parent) for side in (left, ~left)]
        tests = []
        for j in range(len(self.names)):
            # A coefficient is freed by a copy of its column for the left child alone.
            is_tested = np.arange(len(self.names)) == j
            freed = is_tested if method == "reverse" else ~is_tested
            x = np.hstack([rows.x, rows.x[:, freed] * left[:, None]])
            partial = fit_irls(self.family, rows._replace(x=x), rows.x @ parent.params)
            if method == "reverse":
                tests.append(self._test_nested(units, [parent], [partial]).test)
            else:
                tests.append(self._test_nested(units, [partial], children).test)
        return tests

    def notes(self, fit: GLMFit) -> list[str]:
        """Say what is unusual about a node's fit."""
        notes = []
        if lost := [self.names[j] for j in np.flatnonzero(~fit.kept)]:
            notes.append(
                f"{listing(lost, 12)} cannot be estimated here, and counts as zero."
            )
        if fit.separated:
            notes.append(
                "The data are separated: the deviance is right, but some coefficients "
                "are infinite, and their values only show where the search stopped."
            )
        return notes

    def params(self, fit: GLMFit) -> Floats:
        """Return the coefficients, with NaN for those that cannot be estimated."""
        return np.where(fit.kept, fit.params, np.nan)

    def result(self, units: Ints, fit: GLMFit) -> GLMResults:
        """Return statsmodels' own result for a node, without its lost columns."""
        units = self.positions(units)
        data = self.data
        index = self.data.index[units]
        names = [n for n, kept in zip(self.names, fit.kept, strict=True) if kept]
        given = {
            "offset": data.offset if data.offset.any() else None,
            "freq_weights": data.freq,
            "var_weights": data.var,
        }
        y = data.y[units]
        endog: pd.Series | pd.DataFrame = pd.Series(y, index, name=data.response)
        if data.trials is not None and data.var is not None:
            # Shares with weights have the same estimates, but another likelihood.
            counts = np.column_stack([y, 1 - y]) * data.trials[units, None]
            endog = pd.DataFrame(counts, index, split_outside(data.response, "+"))
            given["var_weights"] = data.var / data.trials
        given = {key: v[units] for key, v in given.items() if v is not None}
        exog = pd.DataFrame(data.x[units][:, fit.kept], index, names)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The node's notes say it better.
            model = GLM(endog, exog, _fresh_copy(self.family), **given)
            start = fit.params[fit.kept]
            scale: str | float | None = self.scale
            if scale == "X2" and data.trials is not None:
                # statsmodels would leave the trials out of Pearson's statistic.
                scale = float(np.divide(fit.pearson, model.df_resid))
            # statsmodels' IRLS takes whole steps, so it can leave a maximum or fail.
            with contextlib.suppress(ValueError):
                result = model.fit(start, scale=scale)
                if np.isclose(result.deviance, fit.deviance, rtol=1e-6, atol=1e-6):
                    return result
            return model.fit(start, 0, "bfgs", scale=scale, max_start_irls=0)

    def loss(self, units: Ints, fit: GLMFit) -> float:
        """Return the deviance of a fit on other rows."""
        rows = self.rows(units)
        with np.errstate(all="ignore"):
            return float(
                self.family.deviance(rows.y, self._mean(rows, fit), rows.weight)
            )

    def press(self, units: Ints, fit: GLMFit) -> float:
        """Return Σ (b / (1 − h))², least squares' squared leave-one-out errors."""
        a, residual, _ = self.row_moments(units, fit, fit)
        leverage = (a**2).sum(axis=0) / self.counts[self.positions(units)]
        remainder = 1 - leverage
        if remainder.min() > 1e-10:
            return float(((residual / remainder) ** 2).sum())
        return np.inf

    def predict(
        self,
        data: Table | None,
        leaves: pd.Series,
        fits: Mapping[int, GLMFit],
        **keywords: ColumnLike,
    ) -> pd.Series:
        """Return the mean of each row under its leaf's fit."""
        x, offset = self.data.read_new(data, **keywords)
        table = pd.DataFrame({leaf: fit.params for leaf, fit in fits.items()}).T
        eta = (x * table.reindex(leaves.to_numpy()).to_numpy()).sum(axis=1) + offset
        with np.errstate(all="ignore"):
            return pd.Series(self.family.link.inverse(eta), leaves.index, name="mean")

    def expand_to_rows(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        return pd.Series(by_unit, self.data.index)
