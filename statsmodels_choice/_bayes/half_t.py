"""The chain under Huang and Wand's prior, which is weak and free of units.

In units of each column's spread, Σ is inverse Wishart with the scale diag(ξ²), and
each ξ is normal about zero. That gives every sd a half-t prior and every correlation a
uniform one.

Such a prior lets a variance come close to zero. Respondents then pin the population
down and it pins them, so conjugate draws alone would stick. Every sweep therefore also
moves the population with the respondents attached (Yu and Meng's interweaving).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._data.blocks import PanelBatch
from .._typing import Floats
from .gibbs import Chain, Schedule, Sums, chance_of, tuning, wishart_root
from .population import Hierarchical

HALF_T_DF, HALF_T_SCALE = 2.0, 2.5
_MOST_REACH = 1.7
"""Overshooting the conditional mean, where that is accepted, speeds the chain."""
_XI_PRECISION = 1 / (HALF_T_DF * HALF_T_SCALE**2)


class HalfTPrior(NamedTuple):
    """Each element of Δ (K, Z), times its column's spread, has this precision."""

    mean: Floats
    precision: float
    diagonal: bool


class _Regression(NamedTuple):
    """Some rows of β as linear in coefficients (rows, M) that have normal priors.

    `precisions` are the prior's before and after the move, and `change` and `gain` are
    what a proposal made alongside adds to those rows and to the log acceptance ratio.
    """

    rows: slice
    regressors: Floats
    values: Floats
    mean: Floats | float
    precisions: tuple[Floats, Floats]
    change: Floats | float = 0.0
    gain: float = 0.0


def _inverse_root(matrix: Floats) -> Floats:
    """Return the inverse of the Cholesky factor."""
    root, failed = lapack.dpotrf(matrix, lower=True)  # NumPy's wrappers cost more.
    if failed:
        raise np.linalg.LinAlgError(
            "The tastes' covariance became singular. Use correlated=False, or "
            "priors={'scale': ...}."
        )
    return lapack.dtrtri(root, lower=True)[0]


class HalfTChain(Chain):
    """A chain that runs in units of the columns' spreads, and reports in the data's."""

    def __init__(
        self,
        tastes: Hierarchical,
        traits: Floats,
        prior: HalfTPrior,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
        spread: Floats,
    ) -> None:
        self._unit, k = 1 / spread[:, None], len(spread)
        super().__init__(tastes, traits, schedule, start / self._unit, rng)
        self.prior = prior._replace(mean=prior.mean / self._unit)
        self._diagonal = prior.diagonal or k == 1
        self._df = HALF_T_DF + (0 if self._diagonal else k - 1)
        self._trait_values, self._trait_axes = np.linalg.eigh(traits @ traits.T)
        self.delta = np.linalg.lstsq(traits.T, self.beta.T, rcond=None)[0].T
        self.precision, self._xi = np.eye(k), np.ones(k)
        self._usual_sigma, self._usual_shape = np.zeros((k, k)), self.shape
        self._mean_information: Floats = np.zeros((k, k))
        self._usual_root: Floats = np.eye(k)
        self._usual_inverse: Floats = np.eye(k)
        self._reach, self._row_steps = 0.5, np.full(k, 0.2)

    def _sums(
        self, batches: list[PanelBatch], beta: Floats, order: int, shapes: Floats
    ) -> list[Floats]:
        found = super()._sums(batches, beta * self._unit, order, shapes)
        found[1] = found[1] * self._unit
        if order == 2:
            found[2] = found[2] * self._unit * self._unit[:, None]
        return found

    def _reported(self) -> tuple[Floats, Floats, Floats]:
        unit, sigma = self._unit, np.linalg.inv(self.precision)
        return self.beta * unit, self.delta * unit, sigma * unit * unit.T

    def _draw_population(self) -> None:
        prior, rng, (k, n) = self.prior, self.rng, self.beta.shape
        gaps = self.beta - self.delta @ self.traits
        scale = np.diag(self._xi**2) + gaps @ gaps.T
        if self._diagonal:
            self.precision = np.diag(rng.chisquare(self._df + n, k) / scale.diagonal())
        else:
            root = _inverse_root(scale).T @ wishart_root(k, self._df + n, rng)
            self.precision = root @ root.T
        self._xi = np.sqrt(
            rng.chisquare(self._df + 1, k) / (self.precision.diagonal() + _XI_PRECISION)
        )
        # Δ's conditional precision is diagonal on the axes of Σ and of the traits.
        values, axes = np.linalg.eigh(self.precision)
        weights = values[:, None] * self._trait_values + prior.precision
        pull = (
            self.precision @ (self.beta @ self.traits.T) + prior.precision * prior.mean
        )
        pull, noise = (
            axes.T @ [pull, rng.standard_normal(pull.shape)] @ self._trait_axes
        )
        self.delta = (
            axes @ (pull / weights + noise / np.sqrt(weights)) @ self._trait_axes.T
        )

    def _reshape(self, information: Floats, age: float) -> None:
        """Average the choices' curvature apart from Σ, which may vary a great deal."""
        self.curvature += (information - self.curvature) * 3 / age
        self._usual_sigma += (
            (np.linalg.inv(self.precision) - self._usual_sigma) * 3 / age
        )
        usual = np.linalg.inv(self._usual_sigma)
        self._usual_shape = self._shape_of(self.curvature + usual[..., None])
        self._mean_information = self.curvature.mean(axis=2)
        self._usual_inverse = _inverse_root(self._mean_information + usual)
        self._usual_root = np.linalg.inv(self._usual_inverse)

    def _move(self, logits: Sums, state: list[Floats], i: int) -> None:
        # Stretch everyone's proposal as the present Σ stretches a typical posterior.
        inverse, k = self._usual_inverse, len(self.beta)
        values, axes = np.linalg.eigh(
            inverse @ (self._mean_information + self.precision) @ inverse.T
        )
        stretch = inverse.T @ (axes / np.sqrt(values)) @ axes.T @ self._usual_root.T
        self.shape = (stretch @ self._usual_shape.reshape(k, -1)).reshape(k, k, -1)
        super()._move(logits, state, i)
        if self._diagonal or i % 2 == 0:
            self._shift_and_scale(logits, state, i)
        else:
            self._turn(logits, state, i // 2 % k, i)

    def _shift_and_scale(self, logits: Sums, state: list[Floats], i: int) -> None:
        """Move Δ and ξ, holding respondents' deviations in units of ξ."""
        (k, z), xi = self.delta.shape, self._xi[:, None]
        regressors = np.empty((k, z + 1, self.beta.shape[1]))
        regressors[:, :z] = self.traits
        regressors[:, z] = (self.beta - self.delta @ self.traits) / xi
        mean, precision = np.zeros((k, z + 1)), np.full((k, z + 1), _XI_PRECISION)
        mean[:, :z], precision[:, :z] = self.prior.mean, self.prior.precision
        values = np.hstack([self.delta, xi])
        problem = _Regression(
            slice(k), regressors, values, mean, (precision, precision)
        )
        found, chance = self._regress(problem, self._reach, logits, state)
        if found is not None:
            ratio = xi / found[:, z:]
            self.precision = self.precision * ratio * ratio.T
            self.delta, self._xi = found[:, :z], np.abs(found[:, z])
        if i < self.schedule.burn:
            factor = float(tuning(chance, 0.6, i, self.schedule.burn))
            self._reach = min(self._reach * factor, _MOST_REACH)

    def _turn(self, logits: Sums, state: list[Floats], j: int, i: int) -> None:
        """Move one taste's regression on the others, holding its standard residuals.

        The slopes' prior is normal with the sds s / ξ, for the residual sd s. This
        taste's own ξ moves in proportion to s.
        """
        k, xi = len(self.beta), self._xi
        others, gaps = np.arange(k) != j, self.beta - self.delta @ self.traits
        row = self.precision[j] / self.precision[j, j]
        log_ratio = self._row_steps[j] * self.rng.standard_normal()
        ratio, precision = np.exp(log_ratio), xi[others] ** 2 * self.precision[j, j]
        # The slopes' k - 1 normalising constants, less the Jacobian of a step in log s.
        gain = (2 - k) * log_ratio - _XI_PRECISION * xi[j] ** 2 * (ratio**2 - 1) / 2
        problem = _Regression(
            slice(j, j + 1),
            gaps[None, others],
            -row[None, others],
            0.0,
            (precision, precision / ratio**2),
            (ratio - 1) * (row @ gaps),
            gain,
        )
        found, chance = self._regress(problem, min(self._reach, 1), logits, state)
        if found is not None:
            new = np.ones(k)
            new[others] = -found[0]
            self.precision = self.precision + self.precision[j, j] * (
                np.outer(new, new) / ratio**2 - np.outer(row, row)
            )
            xi[j] *= ratio
        if i < self.schedule.burn:
            step = self._row_steps[j] * tuning(chance, 0.45, i, self.schedule.burn) ** 2
            self._row_steps[j] = min(step, 1.5)

    def _regress(
        self, problem: _Regression, reach: float, logits: Sums, state: list[Floats]
    ) -> tuple[Floats | None, float]:
        """Try part of a Newton step plus noise; return any new values, and the chance.

        With a `reach` of 1 and a normal likelihood, this is an exact conditional draw.
        """
        rows, regressors, values, mean, (before, after), change, gain = problem
        (r, m, n), noise_sd = regressors.shape, np.sqrt(reach * (2 - reach))
        weighted = self.curvature[rows, rows, None] * regressors
        information = (regressors @ weighted.reshape(r, -1, n).swapaxes(1, 2)).reshape(
            r * m, -1
        )

        def slope(at: Floats, scores: Floats, precision: Floats) -> Floats:
            pull = (regressors @ scores[rows, :, None])[..., 0]
            return (pull - precision * (at - mean)).ravel()

        forward = _inverse_root(information + np.diag(after.ravel()))
        backward = forward
        noise = self.rng.standard_normal(r * m)
        jump = forward.T @ (
            reach * forward @ slope(values, state[1], after) + noise_sd * noise
        )
        new, trial = values + jump.reshape(r, m), self.beta.copy()
        trial[rows] += (jump.reshape(r, 1, m) @ regressors)[:, 0] + change
        there, metric = logits(trial, 1), information + np.diag(before.ravel())
        if before is not after:
            backward = _inverse_root(metric)
            gain += np.log(forward.diagonal() / backward.diagonal()).sum()
        back = (
            backward @ (metric @ jump + reach * slope(new, there[1], before)) / noise_sd
        )
        gain += (there[0] - state[0]).sum() + (noise @ noise - back @ back) / 2
        gain += (before * (values - mean) ** 2 - after * (new - mean) ** 2).sum() / 2
        chance = float(chance_of(gain))
        if self.rng.random() >= chance:
            return None, chance
        self.beta, state[:] = trial, there
        return new, chance
