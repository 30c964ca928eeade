"""Generalized linear models in the nodes of a tree. A unit is a row."""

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
from ._scan import Judge, Moments, Scores, Terms, quadratic, uncapped_statistic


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


# Each of the checks accuses this share of sound samples.
_LEVEL = 0.01
REMEDY = "Pass cov_type='robust', and panel= if people have several rows."


def _after_split(moments: Moments, left: Mask, counts: Floats) -> tuple[Floats, Floats]:
    """Return squared residuals from the children's own fits, and their leverages."""
    squares, leverage = np.empty((2, len(left)))
    for side in (left, ~left):
        a, b = moments.a[:, side], moments.b[side]
        solved = np.linalg.pinv(a @ a.T, 1e-10, hermitian=True) @ a
        leverage[side] = (a * solved).sum(axis=0) / counts[side]
        squares[side] = (b - (a @ b) @ solved) ** 2 / counts[side]
    return squares / (1 - leverage).clip(1e-6), leverage


def _trend(squares: Floats, values: Floats, counts: Floats) -> tuple[float, float]:
    """Return Koenker's z for a trend in the variance, and the ratio of its ends."""
    total = counts.sum()
    x, y = (v - counts @ v / total for v in (values, squares))
    if np.ptp(values) <= 1e-9 * np.abs(values).max() or not y.any():
        return 0.0, 1.0
    z = counts @ (x * y) / np.sqrt((counts @ x**2) * (counts @ y**2) / total)
    low, high = (np.average(squares[s], weights=counts[s]) for s in (x <= 0, x > 0))
    ratio = max(low, high) / min(low, high) if min(low, high) > 0 else np.inf
    return abs(float(z)), ratio


def _fold(ratio: float) -> str:
    return f"{ratio:.3g}-fold" if np.isfinite(ratio) else "from zero to more"


def violation(
    moments: Moments,
    left: Mask,
    counts: Floats,
    columns: dict[str, Floats],
    weights: Floats | None,
    known_scale: bool,
) -> str | None:
    """Describe clear evidence against the family's variance, if there is any."""
    squares, leverage = _after_split(moments, left, counts)
    total = counts.sum()
    if weights is not None:
        z, ratio = _trend(squares, weights, counts)
        if z > -special.ndtri(_LEVEL / 2):
            return (
                "the weights do not act as inverse variances (the weighted residuals' "
                f"variance differs {_fold(ratio)} between high and low weights, as "
                "with survey weights)"
            )
    if known_scale:
        dispersion = counts @ squares / total
        error = np.sqrt(counts @ (squares - dispersion) ** 2) / total
        if dispersion > 1 - special.ndtri(_LEVEL) * error:
            cause = "" if weights is None else ", with these weights"
            return f"the dispersion is {dispersion:.3g}{cause}, where the family has 1"
    suspects = {
        "the two sides": left.astype(float),
        "usual and unusual rows": np.sqrt(leverage),
    } | {f"high and low {name!r}": values for name, values in columns.items()}
    found = {name: _trend(squares, v, counts) for name, v in suspects.items()}
    name = max(found, key=lambda key: found[key][0])
    if found[name][0] > -special.ndtri(_LEVEL / 2 / len(found)):
        return (
            "the rows have unequal variances (the residuals' variance differs "
            f"{_fold(found[name][1])} between {name})"
        )
    return None


def _unused(family: families.Family) -> families.Family:
    """Copy a family without the trials that a two-column fit leaves in it."""
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


class GLMNodes:
    """Fits and compares GLMs on subsets of rows."""

    unit, n_tries = "rows", 1
    cov_type: str | None = None

    def __init__(
        self, data: GLMData, family: families.Family, scale: str | None
    ) -> None:
        self.data, self.family, self.scale = data, _unused(family), scale
        self.names = data.design.covariate_names
        self.counts = np.ones(len(data.y)) if data.freq is None else data.freq
        self.sizes = self.counts
        self.known_scale = scale is None and is_count(family)
        self.is_least_squares = is_least_squares(family)
        self.test_name = "Lambda" if self.known_scale else "F"
        self.title = f"{type(family).__name__} GLM, {type(family.link).__name__} link"
        self._whitened: tuple[Ints, Fit, Floats] | None = None

    @property
    def refit(self) -> Refit[Fit] | None:
        """The exact test of a split; least squares needs none."""
        return None if self.is_least_squares else self.compare

    @property
    def locate(self) -> Judge | None:
        """None, since the test itself places a split."""
        return None

    @cached_property
    def _all(self) -> Rows:
        data = self.data
        weight = self.counts if data.var is None else self.counts * data.var
        return Rows(data.y, data.x, data.offset, weight)

    def positions(self, units: Ints) -> Ints:
        """Return the rows of some units."""
        return units

    def rows(self, units: Ints) -> Rows:
        """Return the data of some units' rows."""
        at = self.positions(units)
        return Rows(*(values.take(at, axis=0) for values in self._all))

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each unit."""
        return self.data.values(name)

    def fit(self, units: Ints, parent: Fit | None = None) -> Fit:
        """Fit the model to some rows, starting from their parent's fit."""
        rows = self.rows(units)
        found = fit(
            self.family, rows, None if parent is None else rows.x @ parent.params
        )
        if not np.isfinite(found.deviance):
            raise ChoiceDataError(
                f"The {self.title} gives no valid mean for these data. Try another "
                "link."
            )
        return found

    def obstacle(self, units: Ints, fit: Fit) -> str | None:
        """Say why a node cannot be tested, if it cannot."""
        y = self.data.y[self.positions(units)]
        floor = 1e-6 if self.known_scale or np.ptp(y) == 0 else 0.0
        if self.is_least_squares:
            floor = 1e-26 * float(self.data.y @ self.data.y)
        return "the model fits perfectly" if fit.deviance <= floor else None

    def _mean(self, rows: Rows, fit: Fit) -> Floats:
        return self.family.link.inverse(rows.x @ fit.params + rows.offset)

    def whitener(self, rows: Rows, fit: Fit) -> Floats:
        """Return the basis of the kept columns in which the information is I."""
        with np.errstate(all="ignore"):
            base = working(self.family, rows, self._mean(rows, fit))[0]
            root = np.linalg.qr(rows.x[:, fit.kept] * base[:, None], mode="r")
        return np.linalg.inv(root)

    def moments(self, units: Ints, parent: Fit, about: Fit) -> Terms:
        """Return each unit's terms of the sums that screen a split."""
        return self.row_moments(units, parent, about)

    def row_moments(self, units: Ints, parent: Fit, about: Fit) -> Moments:
        """Expand each row's deviance about a fit, in the parent's whitened columns."""
        rows = self.rows(units)
        with np.errstate(all="ignore"):
            mean = self._mean(rows, about)
            scale, residual = working(self.family, rows, mean)
            deviance = deviances(self.family, rows, mean)
            # A node's search asks for its whitener again for every variable.
            last = self._whitened
            if last is None or last[0] is not units or last[1] is not parent:
                self._whitened = last = units, parent, self.whitener(rows, parent)
            x, whiten = rows.x if parent.kept.all() else rows.x[:, parent.kept], last[2]
            parts = (whiten.T @ x.T) * scale, residual, deviance
        for part in parts:
            part[~np.isfinite(part)] = 0.0
        return Moments(*parts)

    def judge(self, parent: Fit, left: Floats, right: Floats) -> tuple[Floats, Ints]:
        """Predict the fall in deviance from one scoring step in each child."""
        a, rank_a = quadratic(left, parent.rank)
        b, rank_b = quadratic(right, parent.rank)
        gain = parent.deviance - left[-1] - right[-1] + a + b
        return gain, rank_a + rank_b - parent.rank

    def _count(self, units: Ints) -> float:
        return len(units) if self.data.freq is None else self.sizes[units].sum()

    def _test(self, gain: float, df: int, n: float, rank: int, spread: float) -> Test:
        """Test a fall in deviance; `spread` is the larger model's residual sum."""
        gain = max(gain, 0.0)
        if self.known_scale or df < 1:
            return Test(gain, df)
        dispersion = max(spread, 1e-15 * gain, 1e-300) / max(n - rank, 1e-300)
        return Test(gain / df / dispersion, df, n - rank)

    def rough_test(self, units: Ints, parent: Fit, gain: float, df: int) -> Test:
        """Test a gain from `judge`; this is exact for least squares."""
        spread = parent.pearson * max(1 - gain / parent.deviance, 0.0)
        return self._test(gain, df, self._count(units), parent.rank + df, spread)

    def admits(self, units: Ints, left: Mask) -> bool:
        """Admit every split, since a fit copes with lost rank."""
        return True

    def broken_assumption(
        self, units: Ints, moments: Moments, left: Mask
    ) -> str | None:
        """Describe clear evidence against the family's variance, if there is any."""
        data, weights = self.data, None
        if data.var is not None:
            weights = (data.var if data.trials is None else data.var / data.trials)[
                units
            ]
            weights = None if (weights == 1).all() else weights
        binary = isinstance(self.family, families.Binomial) and weights is None
        binary = binary and (data.var is None or bool((data.var[units] == 1).all()))
        if binary and np.isin(data.y[units], (0, 1)).all():
            return None  # The mean of a yes or no fixes its variance.
        columns = dict(zip(self.names, data.x[units].T, strict=True))
        counts = self.counts[units]
        return violation(moments, left, counts, columns, weights, self.known_scale)

    def doubt(
        self,
        units: Ints,
        fit: Fit,
        moments: Terms,
        left: Mask,
        gain: float,
        holds: Callable[[Test], bool],
    ) -> str | None:
        """Name a broken assumption without which a split's test no longer `holds`."""
        a, b, _ = rows = cast("Moments", moments)
        counts = self.counts[units]
        # No robust variance exceeds that with the largest residual on every row.
        if holds(Test(gain / max((b**2 / counts).max(), 1e-300), fit.rank)):
            return None
        # The cap takes most of the time, and hardly matters to a clear split.
        if holds(Test(0.75 * uncapped_statistic(a, b, counts, left), fit.rank)):
            return None
        scores = Scores.of(a * b, a, True, counts, np.einsum("in,in->n", a, a))
        if holds(Test(*scores.test(left))):
            return None
        return self.broken_assumption(units, rows, left)

    def _between(
        self, units: Ints, small: list[Fit], large: list[Fit]
    ) -> Comparison[Fit]:
        gain = sum(f.deviance for f in small) - sum(f.deviance for f in large)
        rank = sum(f.rank for f in large)
        spread = sum(f.deviance if self.scale == "dev" else f.pearson for f in large)
        df = rank - sum(f.rank for f in small)
        test = self._test(gain, df, self._count(units), rank, spread)
        return Comparison(test, gain, large)

    def compare(
        self,
        units: Ints,
        parent: Fit,
        left: Mask,
        near: list[Fit] | None = None,
    ) -> Comparison[Fit]:
        """Refit both children, and make the global test."""
        # Other links may have several optima, or a start outside the mean's range.
        safe = near and is_canonical_count(self.family)
        starts = [
            fit if fit.rank == parent.rank and not fit.separated else parent
            for fit in (near if near and safe else [parent, parent])
        ]
        sides = units.compress(left), units.compress(~left)
        fits = [self.fit(*pair) for pair in zip(sides, starts, strict=True)]
        return self._between(units, [parent], fits)

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Tie each coefficient and free the rest or, in reverse, free only it."""
        rows, parent = self.rows(units), self.fit(units)
        children = [self.fit(units[side], parent) for side in (left, ~left)]
        tests = []
        for j in range(len(self.names)):
            apart = (np.arange(len(self.names)) == j) == (method == "reverse")
            x = np.hstack([rows.x, rows.x[:, apart] * left[:, None]])
            middle = [fit(self.family, rows._replace(x=x), rows.x @ parent.params)]
            pair = ([parent], middle) if method == "reverse" else (middle, children)
            tests.append(self._between(units, *pair).test)
        return tests

    def notes(self, fit: Fit) -> list[str]:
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

    def params(self, fit: Fit) -> Floats:
        """Return the coefficients, with NaN for those that cannot be estimated."""
        return np.where(fit.kept, fit.params, np.nan)

    def result(self, units: Ints, fit: Fit) -> GLMResults:
        """Return statsmodels' own result for a node, without its lost columns."""
        units = self.positions(units)
        data, index = self.data, self.data.index[units]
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
            model = GLM(endog, exog, _unused(self.family), **given)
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

    def loss(self, units: Ints, fit: Fit) -> float:
        """Return the deviance of a fit on other rows."""
        rows = self.rows(units)
        with np.errstate(all="ignore"):
            return float(
                self.family.deviance(rows.y, self._mean(rows, fit), rows.weight)
            )

    def press(self, units: Ints, fit: Fit) -> float:
        """Return the sum of squared leave-one-out errors of a least-squares fit."""
        a, residual, _ = self.row_moments(units, fit, fit)
        slack = 1 - (a**2).sum(axis=0) / self.counts[self.positions(units)]
        return float(((residual / slack) ** 2).sum()) if slack.min() > 1e-10 else np.inf

    def predict(
        self,
        data: Table | None,
        leaves: pd.Series,
        fits: Mapping[int, Fit],
        **keywords: ColumnLike,
    ) -> pd.Series:
        """Return the mean of each row under its leaf's fit."""
        x, offset = self.data.read_new(data, **keywords)
        table = pd.DataFrame({leaf: fit.params for leaf, fit in fits.items()}).T
        eta = (x * table.reindex(leaves.to_numpy()).to_numpy()).sum(axis=1) + offset
        with np.errstate(all="ignore"):
            return pd.Series(self.family.link.inverse(eta), leaves.index, name="mean")

    def spread(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        return pd.Series(by_unit, self.data.index)
