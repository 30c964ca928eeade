"""Normal tastes whose mean and covariance have a posterior."""

from collections.abc import Mapping

import numpy as np

from .._mixed.distributions import MAX_RANDOM
from .._mixed.draws import common_draws
from .._mixed.prediction import SimulatedPopulation
from .._rules.base import Rule
from .._typing import Floats, Ints
from .._utils.messages import listing
from .._utils.random import power_of_two

_MEAN_DRAWS = 200


class Hierarchical(SimulatedPopulation):
    """Means by trait, standard deviations, correlations, then the rule's shapes.

    A taste with a `sign` is that sign times the exponential of a normal.

    Where `params` has two axes, its rows are draws from the posterior.
    """

    def __init__(self, rule: Rule, correlated: bool, signs: Mapping[str, int]) -> None:
        super().__init__(rule)
        columns, traits = self.setting.columns, self.setting.design.covariate_names
        if traits[:1] != ["Intercept"]:
            raise ValueError(
                "covariates must keep their intercept. Remove the 0 or -1."
            )
        if self.k > MAX_RANDOM:
            raise ValueError(
                f"The model has {self.k:,} terms; the limit is {MAX_RANDOM}."
            )
        self.random_names, self.z, self.correlated = columns, len(traits), correlated
        self.sign = np.array([signs.get(name, 0) for name in columns])
        self._pairs = np.tril_indices(self.k if correlated else 0, -1)
        pairs = zip(*self._pairs, strict=True)
        self.correlation_names = [f"corr.{columns[a]}:{columns[b]}" for a, b in pairs]
        self.names = [
            *columns,
            *(f"{name}:{trait}" for trait in traits[1:] for name in columns),
            *(f"sd.{name}" for name in columns),
            *self.correlation_names,
        ]
        wide = np.full(len(self.names), np.inf)
        lower, upper = (bound[self.k :] for bound in rule.bounds)
        self.bounds = np.append(-wide, lower), np.append(wide, upper)
        self.names += rule.names[self.k :]

    @property
    def positions(self) -> list[Ints]:
        """The means, and the shapes."""
        end = len(self.names)
        return [np.r_[: self.k, end - len(self.rule.names) + self.k : end]]

    def tastes(self, indices: Floats) -> Floats:
        """Exponentiate those that have a sign."""
        out = indices.copy() if self.sign.any() else indices
        for k in np.flatnonzero(self.sign):
            out[k] = self.sign[k] * np.exp(out[k])
        return out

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

    def packed(self, deltas: Floats, sigmas: Floats, shapes: Floats) -> Floats:
        """Turn draws (..., Z, K), (..., K, K) and of shapes into parameter vectors."""
        sd, (a, b) = np.sqrt(np.diagonal(sigmas, axis1=-2, axis2=-1)), self._pairs
        corr = sigmas[..., a, b] / sd[..., a] / sd[..., b]
        means = deltas.reshape(*sd.shape[:-1], -1)
        return np.concatenate([means, sd, corr, shapes], axis=-1)

    def _unpacked(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return means (S, Z, K), Cholesky factors (S, K, K) and shapes."""
        params, k, z, (a, b) = np.atleast_2d(params), self.k, self.z, self._pairs
        cuts = np.cumsum([z * k, k, len(a)])
        deltas, sd, values, shapes = np.split(params, cuts, axis=1)
        corr = np.tile(np.eye(k), (len(params), 1, 1))
        corr[:, a, b] = corr[:, b, a] = values
        try:
            root = sd[:, :, None] * np.linalg.cholesky(corr)
        except np.linalg.LinAlgError:
            raise ValueError(
                "The corr. parameters are not a positive definite correlation matrix."
            ) from None
        return deltas.reshape(-1, z, k), root, shapes

    def covariance(self, params: Floats) -> Floats:
        """Return the covariance of tastes, (S, K, K) for S draws."""
        root = self._unpacked(params)[1]
        return (root @ root.swapaxes(1, 2)).reshape(*params.shape[:-1], self.k, self.k)

    def base_draws(self, params: Floats, at_least: int) -> Floats:
        """Take each draw of tastes from another draw of the posterior."""
        n, params = power_of_two(at_least), np.atleast_2d(params)
        if len(params) > 1:
            params = params[np.arange(n) * len(params) // n]
        deltas, root, shapes = self._unpacked(params)
        normal = common_draws(("normal",) * self.k, n)[1:]
        out = np.zeros((n, self.z, len(self.rule.names)))
        out[:, :, : self.k], out[:, 0, self.k :] = deltas, shapes
        out[:, 0, : self.k] += (root @ normal.T[:, :, None])[:, :, 0]
        return np.ascontiguousarray(out.transpose(1, 2, 0))

    def mean_coefficients(self, params: Floats, traits: Floats) -> Floats:
        """Return the mean (1, K, ...) of every coefficient, for traits (Z, ...)."""
        params, k, z = np.atleast_2d(params), self.k, self.z
        if not self.sign.any():
            return (params[:, : z * k].mean(axis=0).reshape(z, k).T @ traits)[None]
        some = params[:: max(len(params) // _MEAN_DRAWS, 1), : (z + 1) * k].reshape(
            -1, z + 1, k
        )
        # A lognormal's mean is that of its logarithm plus half its variance.
        some = some.copy()
        some[:, 0] += np.abs(self.sign) * some[:, z] ** 2 / 2
        total = sum(self.tastes(draw[:z].T @ traits) for draw in some)
        return np.asarray(total)[None] / len(some)

    def varies(self, params: Floats, column: int) -> bool:
        """Every coefficient does."""
        return True

    def reaches_zero(self, params: Floats, column: int, traits: Floats) -> bool:
        """Tell a normal, which does, from a lognormal."""
        return not self.sign[column]

    def draw(
        self, params: Floats, traits: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw each respondent's tastes."""
        (delta,), (root,), shapes = self._unpacked(params)
        n = traits.shape[1]
        beta = traits.T @ delta + rng.standard_normal((n, self.k)) @ root.T
        own = np.vstack([beta.T, shapes.T.repeat(n, axis=1)])
        return np.zeros(n, dtype=int), [(self.rule, self.tastes(own))]
