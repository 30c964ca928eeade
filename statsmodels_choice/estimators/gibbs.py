"""The Gibbs sampler of a normal mixture, under any rule.

The population is drawn from its conjugate conditional. All respondents then take one
Metropolis step at once. A proposal follows the gradient (Langevin) and has the shape
of that respondent's posterior; shapes and step sizes are frozen after burn-in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ..data.blocks import Cohort
from ..rules.base import Rule
from .shape_steps import ShapeWalk

Sums = Callable[[Floats, int], list[Floats]]
_ACCEPTANCE = 0.6
_RESHAPE_EVERY = 20


class Prior(NamedTuple):
    """Σ is inverse Wishart, and Δ (K, Z) given Σ is normal with Σ / precision."""

    mean: Floats
    precision: float
    df: float
    scale: Floats
    diagonal: bool


class Schedule(NamedTuple):
    """How long to run, and every how many sweeps to keep what."""

    n_iter: int
    burn: int
    thin: int
    thin_individuals: int


class Chain:
    """One chain and its output. It can be run in pieces, in any process.

    Attributes
    ----------
    deltas, sigmas, shapes, individuals : list of ndarray
        The kept draws.
    mean, squares : ndarray, shape (K, N)
        Respondents' running means, and sums of squares about them.
    accepted : ndarray, shape (N,)
        Steps taken after burn-in.
    """

    def __init__(
        self,
        rule: Rule,
        traits: Floats,
        prior: Prior,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.traits, self.prior, self.schedule, self.rng = traits, prior, schedule, rng
        self.beta, self.done, (k, n) = start, 0, start.shape
        self._spread = np.linalg.inv(
            traits @ traits.T + prior.precision * np.eye(len(traits))
        )
        self._spread_root = np.linalg.cholesky(self._spread)
        self.rule, self._walk = rule, ShapeWalk(rule.shapes(), rng)
        self._lower = np.tri(k, k, -1)
        self.step = np.full(n, k ** (-1 / 6))
        self.curvature, self.shape = np.zeros((2, k, k, n))
        self.mean, self.squares = np.zeros((2, k, n))
        self.accepted = np.zeros(n)
        self.deltas: list[Floats] = []
        self.sigmas: list[Floats] = []
        self.shapes: list[Floats] = []
        self.individuals: list[Floats] = []

    def run(self, cohorts: list[Cohort], sweeps: int) -> "Chain":
        """Go on for some sweeps."""
        parts = [(slice(c.people[0], c.people[-1] + 1), c) for c in cohorts]

        def sums(beta: Floats, order: int, shapes: Floats) -> list[Floats]:
            k, n = beta.shape
            own = (
                np.vstack([beta, np.tile(shapes[:, None], n)]) if len(shapes) else beta
            )
            found = [self.rule.respondent_sums(own[:, at], c, order) for at, c in parts]
            whole = [np.concatenate(v, axis=-1) for v in zip(*found, strict=True)]
            return [part[(slice(k),) * i] for i, part in enumerate(whole)]

        def logits(beta: Floats, order: int) -> list[Floats]:
            return sums(beta, order, self._walk.values)

        burn, state = self.schedule.burn, logits(self.beta, 1)
        with np.errstate(all="ignore"):
            for i in range(self.done, min(self.done + sweeps, self.schedule.n_iter)):
                delta, sigma, precision = self._draw_population()
                if i == 0 or (i < 0.8 * burn and i % _RESHAPE_EVERY == 0):
                    self._reshape(self._information(logits) + precision[..., None], i)
                chance = self._move(logits, state, delta @ self.traits, precision, i)
                state = self._walk.step(
                    lambda shapes: sums(self.beta, 1, shapes), state, self.rng, i, burn
                )
                if i < burn:
                    self.step *= np.exp((chance - _ACCEPTANCE) / (4 + 100 * i / burn))
                else:
                    self._keep(delta, sigma, i - burn + 1)
                self.done += 1
        return self

    def _draw_population(self) -> tuple[Floats, Floats, Floats]:
        prior, rng, (k, n) = self.prior, self.rng, self.beta.shape
        centre = (
            self.beta @ self.traits.T + prior.precision * prior.mean
        ) @ self._spread
        gaps, shift = self.beta - centre @ self.traits, centre - prior.mean
        scale = prior.scale + gaps @ gaps.T + prior.precision * shift @ shift.T
        if prior.diagonal:  # Each variance has the inverse Wishart's marginal prior.
            root = np.diag(
                np.sqrt(np.diag(scale) / rng.chisquare(prior.df - k + 1 + n, k))
            )
            inverse = np.diag(1 / np.diag(root))
        else:  # Bartlett's decomposition.
            factor = self._lower * rng.standard_normal((k, k))
            factor.flat[:: k + 1] = np.sqrt(rng.chisquare(prior.df + n - np.arange(k)))
            root = np.linalg.solve(factor, np.linalg.cholesky(scale).T).T
            inverse = np.linalg.inv(root)
        delta = centre + root @ rng.standard_normal(centre.shape) @ self._spread_root.T
        return delta, root @ root.T, inverse.T @ inverse

    def _information(self, logits: Sums) -> Floats:
        """Return minus each respondent's Hessian, without any upward curvature."""
        information = -logits(self.beta, 2)[2]
        if self.rule.is_logit:
            return information
        values, vectors = np.linalg.eigh(np.nan_to_num(information.T))
        return (vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2)).T

    def _reshape(self, curvature: Floats, sweep: int) -> None:
        """Shape the proposals by a mean of curvatures that forgets the early ones."""
        self.curvature += (
            (curvature - self.curvature) * 3 / (3 + sweep / _RESHAPE_EVERY)
        )
        root = np.linalg.cholesky(self.curvature.T)
        self.shape = np.ascontiguousarray(np.linalg.inv(root).T)

    def _move(
        self,
        logits: Sums,
        state: list[Floats],
        centre: Floats,
        precision: Floats,
        i: int,
    ) -> Floats:
        """Take a Metropolis step for everyone; return the chances of acceptance."""

        def target(
            beta: Floats, loglike: Floats, score: Floats
        ) -> tuple[Floats, Floats]:
            gaps = beta - centre
            pull = precision @ gaps
            slope = np.einsum("abn,an->bn", self.shape, score - pull)
            return loglike - np.einsum("kn,kn->n", gaps, pull) / 2, slope * (
                self.step / 2
            )

        noise = self.rng.standard_normal(self.beta.shape)
        height, drift = target(self.beta, *state)
        jump = (noise + drift) * self.step
        trial = self.beta + np.einsum("abn,bn->an", self.shape, jump)
        there = logits(trial, 1)
        new_height, new_drift = target(trial, *there)
        back = noise + drift + new_drift
        gain = new_height - height + (noise**2 - back**2).sum(axis=0) / 2
        chance = np.exp(np.fmax(np.minimum(gain, 0), -np.inf))
        taken = self.rng.random(len(chance)) < chance
        self.beta = np.where(taken, trial, self.beta)
        state[:] = [np.where(taken, *pair) for pair in zip(there, state, strict=True)]
        if i >= self.schedule.burn:
            self.accepted += taken
        return chance

    def _keep(self, delta: Floats, sigma: Floats, count: int) -> None:
        gaps = self.beta - self.mean
        self.mean += gaps / count
        self.squares += gaps * gaps * (1 - 1 / count)
        if count % self.schedule.thin == 0:
            self.deltas.append(delta)
            self.sigmas.append(sigma)
            self.shapes.append(self._walk.values)
        if count % self.schedule.thin_individuals == 0:
            shapes = np.tile(self._walk.values[:, None], self.beta.shape[1])
            self.individuals.append(np.vstack([self.beta, shapes]).astype(np.float32))
