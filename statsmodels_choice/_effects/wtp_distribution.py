"""The distribution of willingness to pay over people.

A person's willingness to pay for a term is W = -β_term / β_cost. People fall into
groups g, by class and by their covariates in the sample, with the shares π_g. `ratios`
gives each group's distribution function F_g, mean m_g and variance v_g. Then

    F = Σ π_g F_g,    mean = Σ π_g m_g,    variance = Σ π_g (v_g + (m_g - mean)²).   (1)

The percentile of level p is the least w with F(w) ≥ p. The median m solves F(m) = 1/2,
so where F has a slope there, it moves with the parameters θ by

    ∂m/∂θ = -(∂F/∂θ) / (∂F/∂w),                                                     (2)

which the delta method takes. Where F jumps past 1/2, the median is one group's value,
and has that value's error.

Axes: S values of the parameters, which are one or a posterior's draws; n distinct
values of the covariates; C classes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel, SampledModel
from .._data.dataset import ChoiceData
from .._estimation.indices import IndexDistribution
from .._estimation.population import Population
from .._inference.wald import critical_value
from .._typing import Floats
from .._utils.labelled import LabelledFrame, labelled
from .._utils.messages import listing
from .ratios import Ratio, Taste
from .tastes import priced_terms, warn_of_cost_coefficient

_PERCENTILES = {"median": 0.5, "p5": 0.05, "p25": 0.25, "p75": 0.75, "p95": 0.95}
_COLUMNS = ["mean", "mean_se", "sd", "median", "median_se", "p5", "p25", "p75", "p95"]
_NEAR_ZERO = 1e-50
_INFINITE = 1e100
"""Willingness to pay beyond this comes from a cost coefficient of zero."""
_ROUNDING = 1e-12
_SLOPE_STEP = 1e-4
"""The step of ∂F/∂w in (2), as a share of the distance between the quartiles."""
_MAXITER = 80
_ALPHA = 0.05
"""The level at which a cost coefficient, or the median's class, is in doubt."""

# Tuning choices. A percentile errs by at most about (10 / cells)² of its size.
_MOST_CELLS = 2048
_LEAST_CELLS = 96
_CELLS_IN_ALL = 50_000
"""Between those two, the groups and the posterior's draws share so many cells."""
_POSTERIOR_TOLERANCE = 1e-5
"""A percentile is solved for to this error in its level, at each posterior draw."""
_PERCENTILE_DRAWS = 200
"""So many posterior draws give a percentile's posterior mean to 7% of its sd."""
_REPRESENTATIVES = 32
"""At each of those draws, so many respondents stand for the sample's covariates."""
_MOMENT_GROUPS = 1_000_000
"""The moments take as many posterior draws as make so many groups, or else the same."""


class NotedTable(LabelledFrame):
    """A table that prints its ``attrs["notes"]`` below it."""

    @property
    def _constructor(self) -> type[NotedTable]:
        return NotedTable

    def __repr__(self) -> str:
        notes = [f"Note: {note}" for note in self.attrs.get("notes", [])]
        return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> None:
        """Have a notebook show the text, with its notes."""


class _People(NamedTuple):
    """The distinct covariates (Z, n) of the sample's respondents, and their shares."""

    covariates: Floats
    shares: Floats


def _distinct(covariates: Floats, weights: Floats) -> _People:
    distinct, which = np.unique(covariates, axis=1, return_inverse=True)
    return _People(distinct, np.bincount(which.ravel(), weights).astype(float))


def _representatives(people: _People) -> _People:
    """Pick evenly spaced respondents, and move them to the sample's mean covariates."""
    if len(people.shares) <= _REPRESENTATIVES:
        return people
    levels = (np.arange(_REPRESENTATIVES) + 0.5) / _REPRESENTATIVES
    picked = people.covariates[:, people.shares.cumsum().searchsorted(levels)]
    shift = people.covariates @ people.shares - picked.mean(axis=1)
    return _People(picked + shift[:, None], np.full(len(levels), 1 / len(levels)))


def _people(fit: FittedModel) -> _People:
    """Read the respondents; without covariates, that needs no data."""
    if fit.model.design.covariate_names in ([], ["Intercept"]):
        return _People(np.ones((1, 1)), np.ones(1))

    def in_part(data: ChoiceData, _: int) -> _People:
        return _distinct(np.asarray(data.traits).T, data.respondent_weights)

    covariates, weights = zip(*fit.model.source.each(in_part), strict=True)
    people = _distinct(np.hstack(covariates), np.concatenate(weights))
    return people._replace(shares=people.shares / people.shares.sum())


class _Class(NamedTuple):
    """A class's tastes at each of S values, and its groups' covariates and shares."""

    distributions: Sequence[IndexDistribution]
    covariates: Floats
    shares: Floats

    def _root(self, column: int) -> Floats:
        return np.array([own.root[column] for own in self.distributions])

    def _by_group(self, values: Floats) -> Floats:
        return values.repeat(self.covariates.shape[1])

    def taste(self, column: int) -> Taste:
        """Return a column's taste, with an entry for each of S n groups."""
        first = self.distributions[0]
        regression = np.array([own.regression[column] for own in self.distributions])
        root = self._root(column)
        loaded = np.flatnonzero(root.any(axis=0))
        return Taste(
            mean=(regression @ self.covariates).ravel(),
            sd=self._by_group(np.linalg.norm(root, axis=1)),
            draw=first.draws[loaded[0]] if len(loaded) else "normal",
            sign=first.sign[column],
            censored=first.censored[column],
        )

    def ratio(self, term: int, cost: int, money: int | None) -> Ratio:
        """Return -β_term / β_cost.

        In WTP space each β is its taste times the same -β_money, which cancels. In
        that sense the taste for `money` itself is -1.
        """
        n = self.shares.size
        minus_one = Taste(np.full(n, -1.0), np.zeros(n))
        a, b = (minus_one if k == money else self.taste(k) for k in (term, cost))
        correlation = np.zeros(n)
        if not (a.is_constant or b.is_constant):
            covariance = (self._root(term) * self._root(cost)).sum(axis=1)
            correlation = self._by_group(covariance) / (a.sd * b.sd)
        return Ratio(a, b.negated(), correlation if b.sign else -correlation)


def _classes(population: Population, draws: Floats, people: _People) -> list[_Class]:
    """Describe the classes at some values (S, parameters)."""
    by_draw = [population.index_distributions(params) for params in draws]
    priors = np.array([population.priors(p, people.covariates) for p in draws])
    classes = []
    for c, distributions in enumerate(zip(*by_draw, strict=True)):
        covariates = people.covariates
        shares = priors[:, c] * people.shares
        if distributions[0].regression.shape[1] == 1:  # The class is one group.
            covariates = np.ones((1, 1))
            shares = shares.sum(axis=1, keepdims=True)
        classes.append(_Class(distributions, covariates, shares))
    return classes


def _root_of(
    excess: Callable[[Floats], Floats], low: Floats, high: Floats, tolerance: float
) -> Floats:
    """Find where rising functions reach zero, by Ridders' method, all at once."""
    at_low = excess(low)
    at_high = excess(high)
    for _ in range(_MAXITER):
        middle = (low + high) / 2
        at_middle = excess(middle)
        spread = np.sqrt(at_middle**2 - at_low * at_high) + _NEAR_ZERO
        guess = middle - (middle - low) * at_middle / spread
        at_guess = excess(guess)
        if ((np.abs(at_guess) <= tolerance) | (high - low <= _ROUNDING)).all():
            break
        for point, value in ((middle, at_middle), (guess, at_guess)):
            raises = (value < 0) & (point > low)
            lowers = (value >= 0) & (point < high)
            low, at_low = np.where(raises, [point, value], [low, at_low])
            high, at_high = np.where(lowers, [point, value], [high, at_high])
    return guess


class _Mixture:
    """One term's willingness to pay over all groups, at S values of the parameters."""

    def __init__(
        self, classes: list[_Class], term: int, cost: int, money: int | None
    ) -> None:
        self._ratios = [own.ratio(term, cost, money) for own in classes]
        self._shares = [own.shares for own in classes]
        self._n_draws = len(self._shares[0])
        n_groups = sum(shares.size for shares in self._shares)
        self._n_cells = int(
            np.clip(_CELLS_IN_ALL // n_groups, _LEAST_CELLS, _MOST_CELLS)
        )

    def _joined(self, by_class: Sequence[Floats]) -> Floats:
        """Set the classes' values side by side, (S, groups)."""
        return np.hstack([values.reshape(self._n_draws, -1) for values in by_class])

    def _averaged(self, values: Floats) -> Floats:
        return np.average(values, axis=1, weights=self._joined(self._shares))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of (1)."""
        by_class = zip(*(ratio.moments() for ratio in self._ratios), strict=True)
        means, variances = map(self._joined, by_class)
        # Measured from one group, equal means have no spread at all.
        mean = means[:, 0] + self._averaged(means - means[:, :1])
        return mean, np.sqrt(self._averaged(variances + (means - mean[:, None]) ** 2))

    def below(self, w: Floats | float) -> Floats:
        """Return F(w) of (1)."""
        w = np.broadcast_to(np.where(w == 0, _NEAR_ZERO, w), self._n_draws)
        by_class = [
            ratio.below(w.repeat(shares.shape[1]), self._n_cells)
            for ratio, shares in zip(self._ratios, self._shares, strict=True)
        ]
        return self._averaged(self._joined(by_class))

    @cached_property
    def central(self) -> Floats:
        """Each group's value (S, groups) at draws of zero."""
        return self._joined([ratio.central() for ratio in self._ratios])

    @cached_property
    def _size(self) -> float:
        """A typical size of the values, so that the search has no unit."""
        sizes = np.concatenate([ratio.size() for ratio in self._ratios])
        return 1.0 if np.isnan(sizes).all() else float(np.nanmedian(sizes))

    @cached_property
    def _jumps(self) -> dict[float, tuple[Floats, Floats]]:
        """F below and above each value that a censored taste or a zero can give."""
        return {
            -np.inf: (np.zeros(self._n_draws), self.below(-_INFINITE)),
            0.0: (self.below(-_NEAR_ZERO), self.below(_NEAR_ZERO)),
            np.inf: (self.below(_INFINITE), np.ones(self._n_draws)),
        }

    def share_positive(self) -> Floats:
        """Return 1 - F(0)."""
        return 1 - self._jumps[0.0][1]

    def percentile(self, level: float) -> Floats:
        """Return the least w with F(w) ≥ `level`."""
        found = np.full(self._n_draws, np.nan)
        for value, (before, after) in self._jumps.items():
            found[(before < level) & (level <= after)] = value
        is_open = np.isnan(found)
        if not is_open.any():
            return found

        def excess(x: Floats) -> Floats:
            return (self.below(self._size * np.sinh(x)) - level) * is_open

        # The search is on the side of zero that holds it, and logarithmic far out.
        side = np.where(self._jumps[0.0][1] < level, 1.0, -1.0)
        far = 2 * side
        while (short := side * excess(far) < 0).any():
            far[short] *= 2
        ends = np.sort([far, side * _NEAR_ZERO], axis=0)
        tolerance = _ROUNDING if self._n_draws == 1 else _POSTERIOR_TOLERANCE
        root = self._size * np.sinh(_root_of(excess, ends[0], ends[1], tolerance))
        # Where F jumps, the search ends beside a group's value.
        nearest = np.abs(self.central - root[:, None]).argmin(axis=1)
        value = self.central[np.arange(self._n_draws), nearest]
        is_beside = np.abs(value - root) <= 2 * _ROUNDING * (abs(root) + self._size)
        return np.where(is_open, np.where(is_beside, value, root), found)

    def group_at(self, w: float) -> int | None:
        """Find a group in which everyone has the value w, at the first of S."""
        is_constant = [
            np.full(shares.size, ratio.is_constant)
            for ratio, shares in zip(self._ratios, self._shares, strict=True)
        ]
        matches = self._joined(is_constant)[0] & (self.central[0] == w)
        return int(matches.argmax()) if matches.any() else None


class _Terms(NamedTuple):
    """The columns whose distributions are wanted, and over whom."""

    population: Population
    people: _People
    columns: list[int]
    cost: int

    def mixtures(self, draws: Floats) -> list[_Mixture]:
        """Return each term's distribution, at some values (S, parameters)."""
        classes = _classes(self.population, draws, self.people)
        money = self.population.money
        return [_Mixture(classes, k, self.cost, money) for k in self.columns]


def _percentiles(mixture: _Mixture) -> dict[str, Floats]:
    """Return the percentiles, and the share above zero."""
    values = {name: mixture.percentile(p) for name, p in _PERCENTILES.items()}
    return values | {"share_positive": mixture.share_positive()}


def _posterior_rows(fit: FittedModel, terms: _Terms) -> list[dict[str, float]]:
    """Return the posterior mean of each figure, and the sds of the mean and median.

    Percentiles over many covariates are slow. So they are found over representatives,
    and moved by what those miss at the posterior mean of the parameters.
    """
    draws = fit.params

    def thinned(most: int) -> Floats:
        n = min(max(most, _PERCENTILE_DRAWS), len(draws))
        return draws[np.arange(n) * len(draws) // n]

    few = terms._replace(people=_representatives(terms.people))
    figures = [_percentiles(own) for own in few.mixtures(thinned(_PERCENTILE_DRAWS))]
    if few.people is not terms.people:
        centre = draws.mean(axis=0, keepdims=True)
        pairs = zip(terms.mixtures(centre), few.mixtures(centre), strict=True)
        for values, pair in zip(figures, pairs, strict=True):
            exact, rough = map(_percentiles, pair)
            for name in values:
                values[name] += exact[name] - rough[name]
            values["share_positive"] = values["share_positive"].clip(0, 1)

    rows = []
    mixtures = terms.mixtures(thinned(_MOMENT_GROUPS // len(terms.people.shares)))
    for values, mixture in zip(figures, mixtures, strict=True):
        values["mean"], values["sd"] = mixture.moments()
        errors = {f"{name}_se": values[name].std(ddof=1) for name in ("mean", "median")}
        rows.append({name: own.mean() for name, own in values.items()} | errors)
    return rows


def _median_function(
    mixture: _Mixture, row: dict[str, float]
) -> Callable[[_Mixture], float]:
    """Return a function that moves with the parameters as the median does."""
    median = row["median"]
    if (group := mixture.group_at(median)) is not None:
        return lambda moved: moved.central[0, group]
    if median == 0 or np.isinf(median):  # A censored taste holds it there.
        return lambda moved: np.nan
    distances = np.abs([row["p25"] - median, row["p75"] - median, median])
    step = _SLOPE_STEP * max(distances[:2].min(), _SLOPE_STEP * distances[2])
    step = step if np.isfinite(step) else _SLOPE_STEP * abs(median)
    rise = mixture.below(median + step)[0] - mixture.below(median - step)[0]
    return lambda moved: -moved.below(median)[0] * 2 * step / rise  # (2)


def _estimated_rows(fit: FittedModel, terms: _Terms) -> list[dict[str, float]]:
    """Return each figure at the estimates, and the errors of the mean and median."""
    rows = []
    medians = []
    for mixture in terms.mixtures(fit.params[None]):
        mean, sd = mixture.moments()
        values = {"mean": mean, "sd": sd} | _percentiles(mixture)
        rows.append({name: own[0] for name, own in values.items()})
        medians.append(_median_function(mixture, rows[-1]))

    def means_and_medians(params: Floats) -> Floats:
        pairs = zip(terms.mixtures(params[None]), medians, strict=True)
        return np.ravel([(own.moments()[0][0], median(own)) for own, median in pairs])

    errors = fit.with_errors(means_and_medians)[1].reshape(-1, 2)
    unknown = np.zeros(len(rows), dtype=bool)
    if fit.no_estimate.any():
        depends = fit.depends_on(
            lambda params: np.nan_to_num(means_and_medians(params)), fit.no_estimate
        )
        unknown[:] = depends.reshape(-1, 2).any(axis=1)
    return [
        {} if is_unknown else row | {"mean_se": se[0], "median_se": se[1]}
        for row, se, is_unknown in zip(rows, errors, unknown, strict=True)
    ]


def _unsettled_medians(fit: FittedModel, terms: _Terms, medians: Floats) -> list[int]:
    """Find the terms whose median is one class's value, but might be another's."""
    at_estimates = terms.mixtures(fit.params[None])
    groups = [own.group_at(m) for own, m in zip(at_estimates, medians, strict=True)]
    discrete = [i for i, group in enumerate(groups) if group is not None]
    if not discrete:
        return []

    def ends_of_jump(params: Floats) -> Floats:
        moved = terms.mixtures(params[None])
        ends = []
        for i in discrete:
            value = moved[i].central[0, groups[i]]
            gap = _ROUNDING * abs(value) + _NEAR_ZERO
            ends += [moved[i].below(value - gap)[0], moved[i].below(value + gap)[0]]
        return np.array(ends)

    shares, se = fit.with_errors(ends_of_jump)
    near_half = np.abs(shares - 0.5) < critical_value(_ALPHA, fit.df) * se
    return [
        i
        for i, near in zip(discrete, near_half.reshape(-1, 2), strict=True)
        if near.any()
    ]


def _missing_moment_notes(table: pd.DataFrame, cost: str) -> list[str]:
    """Say why a moment is NaN although the percentiles are not."""
    known = table[table["median"].notna()]
    if known["mean"].isna().any():
        lacking = "mean and sd do"
    elif known["sd"].isna().any():
        lacking = "sd does"
    else:
        return []
    return [
        f"The {lacking} not exist, because the coefficient of {cost!r} reaches zero, "
        "where willingness to pay has no bound. Report the median and percentiles, or "
        "give that coefficient a negative lognormal distribution."
    ]


def wtp_distribution(fit: FittedModel, cost: str) -> pd.DataFrame:
    """Tabulate each term's distribution; see `Effects.wtp_distribution`."""
    population = fit.model.population
    cost_column, priced, columns, coefficients = priced_terms(fit, cost)
    betas = np.array([beta for beta, _ in coefficients])
    variances = np.array([np.diag(cov) for _, cov in coefficients])
    if not population.varies(fit.params, cost_column):
        z = critical_value(_ALPHA, fit.df)
        for c in np.flatnonzero(priced[:, cost_column] & (betas[:, cost_column] != 0)):
            name = fit.model.names[population.positions[c][cost_column]]
            b = betas[c, cost_column]
            consequence = "The errors are too small; see wtp(method='fieller')."
            warn_of_cost_coefficient(name, b, variances[c, cost_column], z, consequence)

    terms = _Terms(population, _people(fit), columns, cost_column)
    names = pd.Index([fit.model.design.names[k] for k in columns])
    unsettled: list[int] = []
    with np.errstate(all="ignore"):
        is_sampled = isinstance(fit, SampledModel)
        rows = (_posterior_rows if is_sampled else _estimated_rows)(fit, terms)
        table = pd.DataFrame(rows, names, [*_COLUMNS, "share_positive"], dtype=float)
        is_known = (priced & ~np.isnan(betas)).all(axis=0)
        is_known = is_known[columns] & is_known[cost_column]
        table.loc[~is_known] = np.nan
        if len(betas) > 1:
            unsettled = _unsettled_medians(fit, terms, table["median"].to_numpy())
    has_error = ~np.isnan(variances).any(axis=0)
    has_error = has_error[columns] & has_error[cost_column]
    table.loc[~has_error, ["mean_se", "median_se"]] = np.nan

    notes = _missing_moment_notes(table, cost)
    if (unknown := table["median"].isna()).any():
        notes.append(
            f"Some people have no willingness to pay for {listing(names[unknown])}: a "
            "coefficient has no estimate, or is no marginal utility. wtp gives the "
            "values that there are."
        )
    if unsettled:
        notes.append(
            f"The median of {listing(names[unsettled])} is one class's value, and has "
            "that value's error. With class shares that the data allow, it would be "
            "another's."
        )
    table = NotedTable(table) if notes else labelled(table)
    table.attrs["notes"] = notes
    return table
