"""Normal tastes whose mean and covariance have a posterior: β_n ~ N(Δ z_n, Σ).

Axes: S draws from the posterior, Z covariates (the first is the intercept), P
parameters of the rule (the columns, then its shapes), D of them that are random, and R
draws of tastes. Every column is random; the shapes that are not are *shared*.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._estimation.indices import IndexDistribution
from .._mixed.distributions import MAX_RANDOM
from .._mixed.draws import common_draws
from .._mixed.prediction import SimulatedPopulation
from .._rules.base import Rule
from .._typing import Floats, Ints
from .._utils.messages import listing
from .._utils.random import power_of_two

_MEAN_DRAWS = 200
"""About so many posterior draws give a lognormal's mean; a tuning choice, for speed."""


class _Unpacked(NamedTuple):
    """Δ' (S, Z, D), the Cholesky factors of Σ (S, D, D), and the shapes (S, P - D)."""

    deltas: Floats
    roots: Floats
    shapes: Floats


class HierarchicalNormal(SimulatedPopulation):
    """The population of a hierarchical Bayes logit.

    Its parameters are Δ, a covariate at a time, then the standard deviations, the
    correlations and the shared shapes. Where `params` has two axes, its rows are draws
    from the posterior.

    Attributes
    ----------
    columns, shared : ndarray of int, shapes (D,) and (P - D,)
        The positions of the random parameters among the rule's, and of the others.
    sign : ndarray of int, shape (D,)
        A taste with a sign is that sign times exp(β); the others have 0.
    n_covariates : int
        Z.
    correlated : bool
    correlation_names : list of str
    """

    def __init__(
        self,
        rule: Rule,
        correlated: bool,
        signs: Mapping[str, int],
        random_shapes: Sequence[str] = (),
    ) -> None:
        super().__init__(rule)
        is_random = np.isin(rule.names, [*self.setting.columns, *random_shapes])
        self.columns = np.flatnonzero(is_random)
        self.shared = np.flatnonzero(~is_random)
        columns = [rule.names[k] for k in self.columns]
        if not columns:
            raise ValueError(
                "No parameter differs between respondents. Name those that do, as in "
                f"random=[{rule.names[0]!r}]."
            )
        covariates = self.setting.design.covariate_names
        if covariates[:1] != ["Intercept"]:
            raise ValueError(
                "covariates must keep their intercept. Remove the 0 or -1."
            )
        if len(columns) > MAX_RANDOM:
            raise ValueError(
                f"The model has {len(columns):,} terms; the limit is {MAX_RANDOM}."
            )
        self.random_names = columns
        self.n_covariates = len(covariates)
        self.correlated = correlated
        self.sign = np.array([signs.get(name, 0) for name in columns])
        self._pairs = np.tril_indices(len(columns) if correlated else 0, -1)
        pairs = zip(*self._pairs, strict=True)
        self.correlation_names = [f"corr.{columns[a]}:{columns[b]}" for a, b in pairs]
        names = [
            *columns,
            *(
                f"{name}:{covariate}"
                for covariate in covariates[1:]
                for name in columns
            ),
            *(f"sd.{name}" for name in columns),
            *self.correlation_names,
        ]
        self.names = names + [rule.names[k] for k in self.shared]
        unbounded = np.full(len(names), np.inf)
        lower, upper = (bound[self.shared] for bound in rule.bounds)
        self.bounds = np.append(-unbounded, lower), np.append(unbounded, upper)

    @property
    def positions(self) -> list[Ints]:
        """The positions of the means, which come first, and of the shared, last."""
        n_params = len(self.names)
        positions = np.empty(len(self.rule.names), dtype=int)
        positions[self.columns] = np.arange(len(self.columns))
        positions[self.shared] = np.arange(n_params - len(self.shared), n_params)
        return [positions]

    def _signed(self, indices: Floats, rows: Ints) -> Floats:
        """Replace the `rows` (D,) of the tastes with a sign by ±exp(index)."""
        tastes = indices.copy() if self.sign.any() else indices
        for d in np.flatnonzero(self.sign):
            tastes[rows[d]] = self.sign[d] * np.exp(tastes[rows[d]])
        return tastes

    def tastes(self, indices: Floats) -> Floats:
        """Turn indices (P, ...) into tastes: ±exp(index) for those with a sign."""
        return self._signed(indices, self.columns)

    def random_tastes(self, beta: Floats) -> Floats:
        """Do `tastes` for the random indices (D, ...) alone."""
        return self._signed(beta, np.arange(len(self.columns)))

    def with_shared(self, values: Floats, shapes: Floats) -> Floats:
        """Join the random parameters (D, N) and the shared (P - D,), as (P, N)."""
        if not len(shapes):
            return values
        params = np.empty((len(self.rule.names), values.shape[1]))
        params[self.columns] = values
        params[self.shared] = shapes[:, None]
        return params

    def notes(self) -> list[str]:
        """Say which parameters are not coefficients."""
        if not self.sign.any():
            return super().notes()
        names = listing(np.array(self.random_names)[self.sign != 0], 12)
        return [
            *super().notes(),
            f"{names} has a fixed sign, and its parameters describe the logarithm of "
            "its size.",
        ]

    def pack(self, deltas: Floats, sigmas: Floats, shapes: Floats) -> Floats:
        """Turn draws of Δ' (..., Z, D), Σ (..., D, D) and shapes into parameters."""
        a, b = self._pairs
        sd = np.sqrt(np.diagonal(sigmas, axis1=-2, axis2=-1))
        corr = sigmas[..., a, b] / sd[..., a] / sd[..., b]
        means = deltas.reshape(*sd.shape[:-1], -1)
        return np.concatenate([means, sd, corr, shapes], axis=-1)

    def _unpack(self, params: Floats) -> _Unpacked:
        """Undo `pack`, but give a root of each Σ."""
        params = np.atleast_2d(params)
        k = len(self.columns)
        a, b = self._pairs
        ends = np.cumsum([self.n_covariates * k, k, len(a)])
        deltas, sd, correlations, shapes = np.split(params, ends, axis=1)
        corr = np.tile(np.eye(k), (len(params), 1, 1))
        corr[:, a, b] = corr[:, b, a] = correlations
        try:
            roots = sd[:, :, None] * np.linalg.cholesky(corr)
        except np.linalg.LinAlgError:
            raise ValueError(
                "The corr. parameters are not a positive definite correlation matrix."
            ) from None
        return _Unpacked(deltas.reshape(-1, self.n_covariates, k), roots, shapes)

    def covariance(self, params: Floats) -> Floats:
        """Return Σ (D, D), or (S, D, D) for S draws."""
        roots = self._unpack(params).roots
        sigmas = roots @ roots.swapaxes(1, 2)
        return sigmas.reshape(*params.shape[:-1], *sigmas.shape[1:])

    def index_draws(self, params: Floats, at_least: int) -> Floats:
        """Return each covariate's part of the indices (Z, P, R).

        Each draw of tastes comes from another draw of the posterior, so that averages
        are over both.
        """
        k = len(self.columns)
        n_draws = power_of_two(at_least)
        params = np.atleast_2d(params)
        if len(params) > 1:
            params = params[np.arange(n_draws) * len(params) // n_draws]
        deltas, roots, shapes = self._unpack(params)
        normal = common_draws(("normal",) * k, n_draws)[1:]
        indices = np.zeros((n_draws, self.n_covariates, len(self.rule.names)))
        indices[:, :, self.columns] = deltas
        # The random part and the shapes go with the intercept.
        indices[:, 0, self.columns] += (roots @ normal.T[:, :, None])[:, :, 0]
        indices[:, 0, self.shared] = shapes
        return np.ascontiguousarray(indices.transpose(1, 2, 0))

    def index_distributions(self, params: Floats) -> list[IndexDistribution]:
        """Describe the tastes at one draw from the posterior."""
        (delta,), (root,), (shapes,) = self._unpack(params)
        zeros = np.zeros(len(shapes))
        regression = self.with_shared(delta.T, zeros)
        regression[self.shared, 0] = shapes
        sign = self.with_shared(self.sign[:, None] * 1.0, zeros)[:, 0]
        distribution = IndexDistribution(
            regression=regression,
            root=self.with_shared(root, zeros),
            draws=("normal",) * len(root),
            sign=sign,
            censored=np.zeros(len(sign), dtype=bool),
        )
        return [distribution]

    def mean_coefficients(self, params: Floats, covariates: Floats) -> Floats:
        """Return the mean (1, K, ...) of every coefficient, for covariates (Z, ...)."""
        params = np.atleast_2d(params)
        k = len(self.columns)
        z = self.n_covariates
        if not self.sign.any():
            delta = params[:, : z * k].mean(axis=0).reshape(z, k).T
            return (delta @ covariates)[None, : self.k]
        # In each draw, Z rows of Δ' and then a row of sds.
        stride = max(len(params) // _MEAN_DRAWS, 1)
        draws = params[::stride, : (z + 1) * k].reshape(-1, z + 1, k).copy()
        # A lognormal has the mean exp(μ + σ² / 2), so add σ² / 2 to its intercept.
        draws[:, 0] += np.abs(self.sign) * draws[:, z] ** 2 / 2
        total = sum(self.random_tastes(draw[:z].T @ covariates) for draw in draws)
        return np.asarray(total)[None, : self.k] / len(draws)

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a parameter is random, as every column's coefficient is."""
        return column in self.columns

    def reaches_zero(self, params: Floats, column: int, covariates: Floats) -> bool:
        """Return True for a normal taste, and False for a lognormal."""
        return bool((self.sign[self.columns == column] == 0).any())

    def draw(
        self, params: Floats, covariates: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw the coefficients (P, N) of N respondents, who are all of one class."""
        (delta,), (root,), (shapes,) = self._unpack(params)
        n = covariates.shape[1]
        beta = covariates.T @ delta + rng.standard_normal((n, len(root))) @ root.T
        indices = self.with_shared(beta.T, shapes)
        return np.zeros(n, dtype=int), [(self.rule, self.tastes(indices))]
