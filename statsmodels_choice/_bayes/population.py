"""Normal tastes whose mean and covariance have a posterior: β_n ~ N(Δ z_n, Σ).

Axes: S draws from the posterior, Z covariates (the first is the intercept), K columns,
P parameters of the rule (the columns, then its shapes), and R draws of tastes.
"""

from collections.abc import Mapping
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
    """Δ' (S, Z, K), the Cholesky factors of Σ (S, K, K), and the shapes (S, P - K)."""

    deltas: Floats
    roots: Floats
    shapes: Floats


class HierarchicalNormal(SimulatedPopulation):
    """The population of a hierarchical Bayes logit.

    Its parameters are Δ, a covariate at a time, then the standard deviations, the
    correlations and the rule's shapes. Where `params` has two axes, its rows are draws
    from the posterior.

    Attributes
    ----------
    sign : ndarray of int, shape (K,)
        A taste with a sign is that sign times exp(β); the others have 0.
    n_covariates : int
        Z.
    correlated : bool
    correlation_names : list of str
    """

    def __init__(self, rule: Rule, correlated: bool, signs: Mapping[str, int]) -> None:
        super().__init__(rule)
        columns = self.setting.columns
        covariates = self.setting.design.covariate_names
        if covariates[:1] != ["Intercept"]:
            raise ValueError(
                "covariates must keep their intercept. Remove the 0 or -1."
            )
        if self.k > MAX_RANDOM:
            raise ValueError(
                f"The model has {self.k:,} terms; the limit is {MAX_RANDOM}."
            )
        self.random_names = columns
        self.n_covariates = len(covariates)
        self.correlated = correlated
        self.sign = np.array([signs.get(name, 0) for name in columns])
        self._pairs = np.tril_indices(self.k if correlated else 0, -1)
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
        self.names = names + rule.names[self.k :]
        unbounded = np.full(len(names), np.inf)
        lower, upper = (bound[self.k :] for bound in rule.bounds)
        self.bounds = np.append(-unbounded, lower), np.append(unbounded, upper)

    @property
    def positions(self) -> list[Ints]:
        """The positions of the means, which come first, and of the shapes, last."""
        n_params = len(self.names)
        n_shapes = len(self.rule.names) - self.k
        return [np.r_[: self.k, n_params - n_shapes : n_params]]

    def tastes(self, indices: Floats) -> Floats:
        """Turn indices (P, ...) into tastes: ±exp(index) for those with a sign."""
        tastes = indices.copy() if self.sign.any() else indices
        for k in np.flatnonzero(self.sign):
            tastes[k] = self.sign[k] * np.exp(tastes[k])
        return tastes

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
        """Turn draws of Δ' (..., Z, K), Σ (..., K, K) and shapes into parameters."""
        a, b = self._pairs
        sd = np.sqrt(np.diagonal(sigmas, axis1=-2, axis2=-1))
        corr = sigmas[..., a, b] / sd[..., a] / sd[..., b]
        means = deltas.reshape(*sd.shape[:-1], -1)
        return np.concatenate([means, sd, corr, shapes], axis=-1)

    def _unpack(self, params: Floats) -> _Unpacked:
        """Undo `pack`, but give a root of each Σ."""
        params = np.atleast_2d(params)
        k = self.k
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
        """Return Σ (K, K), or (S, K, K) for S draws."""
        roots = self._unpack(params).roots
        return (roots @ roots.swapaxes(1, 2)).reshape(
            *params.shape[:-1], self.k, self.k
        )

    def index_draws(self, params: Floats, at_least: int) -> Floats:
        """Return each covariate's part of the indices (Z, P, R).

        Each draw of tastes comes from another draw of the posterior, so that averages
        are over both.
        """
        k = self.k
        n_draws = power_of_two(at_least)
        params = np.atleast_2d(params)
        if len(params) > 1:
            params = params[np.arange(n_draws) * len(params) // n_draws]
        deltas, roots, shapes = self._unpack(params)
        normal = common_draws(("normal",) * k, n_draws)[1:]
        indices = np.zeros((n_draws, self.n_covariates, len(self.rule.names)))
        indices[:, :, :k] = deltas
        # The random part and the shapes go with the intercept.
        indices[:, 0, :k] += (roots @ normal.T[:, :, None])[:, :, 0]
        indices[:, 0, k:] = shapes
        return np.ascontiguousarray(indices.transpose(1, 2, 0))

    def index_distributions(self, params: Floats) -> list[IndexDistribution]:
        """Describe the tastes at one draw from the posterior."""
        (delta,), (root,), _ = self._unpack(params)
        draws = ("normal",) * len(root)
        censored = np.zeros(len(root), dtype=bool)
        return [IndexDistribution(delta.T, root, draws, self.sign * 1.0, censored)]

    def mean_coefficients(self, params: Floats, covariates: Floats) -> Floats:
        """Return the mean (1, K, ...) of every coefficient, for covariates (Z, ...)."""
        params = np.atleast_2d(params)
        k = self.k
        z = self.n_covariates
        if not self.sign.any():
            delta = params[:, : z * k].mean(axis=0).reshape(z, k).T
            return (delta @ covariates)[None]
        # In each draw, Z rows of Δ' and then a row of sds.
        stride = max(len(params) // _MEAN_DRAWS, 1)
        draws = params[::stride, : (z + 1) * k].reshape(-1, z + 1, k).copy()
        # A lognormal has the mean exp(μ + σ² / 2), so add σ² / 2 to its intercept.
        draws[:, 0] += np.abs(self.sign) * draws[:, z] ** 2 / 2
        total = sum(self.tastes(draw[:z].T @ covariates) for draw in draws)
        return np.asarray(total)[None] / len(draws)

    def varies(self, params: Floats, column: int) -> bool:
        """Return True: every coefficient is random."""
        return True

    def reaches_zero(self, params: Floats, column: int, covariates: Floats) -> bool:
        """Return True for a normal taste, and False for a lognormal."""
        return not self.sign[column]

    def draw(
        self, params: Floats, covariates: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw the coefficients (P, N) of N respondents, who are all of one class."""
        (delta,), (root,), shapes = self._unpack(params)
        n = covariates.shape[1]
        beta = covariates.T @ delta + rng.standard_normal((n, self.k)) @ root.T
        indices = np.vstack([beta.T, shapes.T.repeat(n, axis=1)])
        return np.zeros(n, dtype=int), [(self.rule, self.tastes(indices))]
