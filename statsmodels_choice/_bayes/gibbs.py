"""The Gibbs sampler of a normal mixture, under any rule.

The population is drawn from its conjugate conditional. All respondents then take one
Metropolis step at once. A proposal follows the gradient (Langevin) and has the shape
of that respondent's posterior; shapes and step sizes are frozen after burn-in.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.blocks import PanelBatch
from .._rules.base import Rule
from .._rules.evaluation import chunk_slices
from .._typing import Floats
from .population import Hierarchical

_SHAPE_ACCEPTANCE, _PRIOR_SD = 0.44, 3.0
PRIOR_NOTE = (
    "A shape has a uniform prior between its bounds; with a bound missing, a normal "
    f"one about its start, with sd {_PRIOR_SD:g}."
)


def chance_of(gain: Floats | float) -> Floats:
    """Turn a log Metropolis ratio into a chance; that of NaN is zero."""
    return np.exp(np.fmax(np.minimum(gain, 0), -np.inf))


def tuning(chance: Floats | float, target: float, sweep: int, burn: int) -> Floats:
    """Return the factor for a step size, which nears one as burn-in goes on."""
    return np.exp((chance - target) / (4 + 100 * sweep / burn))


class ShapeWalk:
    """A random walk of one shape at a time; its steps are tuned during burn-in."""

    def __init__(self, rule: Rule, rng: np.random.Generator) -> None:
        shapes, k = rule.shapes(), len(rule.setting.columns)
        self._shapes, self._steps = shapes, np.full(len(shapes), 0.1)
        self.values: Floats = np.array([shape.start for shape in shapes], dtype=float)
        for at, shape in enumerate(
            shapes
        ):  # Chains start apart, so that R-hat can tell.
            low = max(shape.lower, shape.start - 1)
            high = min(shape.upper, shape.start + 1)
            self.values[at] = low + (high - low) * rng.uniform(0.1, 0.9)
        for parts in rule.shares:  # Their sum must leave a share for the last.
            drawn = rng.dirichlet(np.full(len(parts) + 1, 2))
            self.values[np.array(parts) - k] = drawn[:-1]

    def step(
        self,
        evaluate: Callable[[Floats], list[Floats]],
        state: list[Floats],
        rng: np.random.Generator,
        sweep: int,
        burn: int,
    ) -> list[Floats]:
        """Try to move each shape; `state` begins with respondents' log-likelihoods."""
        for at, shape in enumerate(self._shapes):
            trial, chance = self.values.copy(), 0.0
            trial[at] += self._steps[at] * rng.standard_normal()
            if shape.lower < trial[at] < shape.upper:
                there = evaluate(trial)
                gain = (there[0] - state[0]).sum()
                if np.isinf(shape.upper - shape.lower):
                    old, new = (
                        (v[at] - shape.start) / _PRIOR_SD for v in (self.values, trial)
                    )
                    gain += (old**2 - new**2) / 2
                chance = float(chance_of(gain))
                if rng.random() < chance:
                    self.values, state = trial, there
            if sweep < burn:
                self._steps[at] *= tuning(chance, _SHAPE_ACCEPTANCE, sweep, burn)
        return state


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


def wishart_root(k: int, df: float, rng: np.random.Generator) -> Floats:
    """Draw the Cholesky factor of a standard Wishart matrix, by Bartlett's method."""
    factor = np.tri(k, k, -1) * rng.standard_normal((k, k))
    factor.flat[:: k + 1] = np.sqrt(rng.chisquare(df - np.arange(k)))
    return factor


class Chain(ABC):
    """One chain and its output. It can be run in pieces, in any process.

    Attributes
    ----------
    deltas, sigmas, shapes, individuals : list of ndarray
        The kept draws.
    mean, squares : ndarray, shape (K, N)
        Respondents' running means, and sums of squares about them.
    accepted : ndarray, shape (N,)
        Steps taken after burn-in.
    delta, precision : ndarray
        The present Δ, and the inverse of Σ.
    """

    delta: Floats
    precision: Floats

    def __init__(
        self,
        tastes: Hierarchical,
        traits: Floats,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.traits, self.schedule, self.rng = traits, schedule, rng
        self.beta, self.done, (k, n) = start, 0, start.shape
        self.tastes, self.rule = tastes, tastes.rule
        self._walk = ShapeWalk(self.rule, rng)
        self.step = np.full(n, k ** (-1 / 6))
        self.curvature: Floats = np.zeros((k, k, n))
        self.shape: Floats = np.zeros((k, k, n))
        self.mean, self.squares = np.zeros((2, k, n))
        self.accepted = np.zeros(n)
        self.deltas: list[Floats] = []
        self.sigmas: list[Floats] = []
        self.shapes: list[Floats] = []
        self.individuals: list[Floats] = []

    def run(self, batches: list[PanelBatch], sweeps: int) -> "Chain":
        """Go on for some sweeps."""

        def logits(beta: Floats, order: int) -> list[Floats]:
            return self._sums(batches, beta, order, self._walk.values)

        def at_shapes(shapes: Floats) -> list[Floats]:
            return self._sums(batches, self.beta, 1, shapes)

        burn, state = self.schedule.burn, logits(self.beta, 1)
        with np.errstate(all="ignore"):
            for i in range(self.done, min(self.done + sweeps, self.schedule.n_iter)):
                self._draw_population()
                if i == 0 or (i < 0.8 * burn and i % _RESHAPE_EVERY == 0):
                    self._reshape(self._information(logits), 3 + i / _RESHAPE_EVERY)
                self._move(logits, state, i)
                state = self._walk.step(at_shapes, state, self.rng, i, burn)
                if i >= burn:
                    self._keep(i - burn + 1)
                self.done += 1
        return self

    @abstractmethod
    def _draw_population(self) -> None:
        """Draw `delta` and `precision`, given the respondents."""

    @abstractmethod
    def _reshape(self, information: Floats, age: float) -> None:
        """Shape the proposals by a running mean, in which the latest counts 3 / age."""

    @abstractmethod
    def _reported(self) -> tuple[Floats, Floats, Floats]:
        """Return β, Δ and Σ in the units of the data."""

    def _sums(
        self, batches: list[PanelBatch], beta: Floats, order: int, shapes: Floats
    ) -> list[Floats]:
        """Return respondents' log-likelihoods, and their derivatives by β."""
        (k, n), beta = beta.shape, self.tastes.tastes(beta)
        own = np.vstack([beta, np.tile(shapes[:, None], n)]) if len(shapes) else beta
        found = []
        for batch in batches:
            # A rule with many shapes has a large Hessian, of which little is kept.
            cells = len(own) ** 2 if order == 2 and len(shapes) else 0
            n_parts = len(chunk_slices(len(batch.people), cells))
            for part in batch.split(n_parts) if n_parts > 1 else [batch]:
                params = own[:, part.people[0] : part.people[-1] + 1]
                sums = self.rule.respondent_sums(params, part, order)
                found.append([v[(slice(k),) * i].copy() for i, v in enumerate(sums)])
        out = [np.concatenate(v, axis=-1) for v in zip(*found, strict=True)]
        if (
            self.tastes.sign.any()
        ):  # The Hessian only shapes proposals, so part will do.
            slope = np.where(self.tastes.sign[:, None], beta, 1.0)
            out[1:] = [
                d * (slope if d.ndim == 2 else slope * slope[:, None]) for d in out[1:]
            ]
        return out

    def _information(self, logits: Sums) -> Floats:
        """Return minus each respondent's Hessian, without any upward curvature."""
        information = -logits(self.beta, 2)[2]
        if self.rule.is_logit:
            return information
        values, vectors = np.linalg.eigh(np.nan_to_num(information.T))
        return (vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2)).T

    @staticmethod
    def _shape_of(curvature: Floats) -> Floats:
        """Return a root of the inverse of each respondent's curvature."""
        return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(curvature.T)).T)

    def _move(self, logits: Sums, state: list[Floats], i: int) -> None:
        """Take a Metropolis step for everyone."""
        centre, precision = self.delta @ self.traits, self.precision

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
        chance = chance_of(gain)
        taken = self.rng.random(len(chance)) < chance
        self.beta = np.where(taken, trial, self.beta)
        state[:] = [np.where(taken, *pair) for pair in zip(there, state, strict=True)]
        if i >= self.schedule.burn:
            self.accepted += taken
        else:
            self.step *= tuning(chance, _ACCEPTANCE, i, self.schedule.burn)

    def _keep(self, count: int) -> None:
        beta, delta, sigma = self._reported()
        beta = self.tastes.tastes(beta)
        gaps = beta - self.mean
        self.mean += gaps / count
        self.squares += gaps * gaps * (1 - 1 / count)
        if count % self.schedule.thin == 0:
            self.deltas.append(delta)
            self.sigmas.append(sigma)
            self.shapes.append(self._walk.values)
        if count % self.schedule.thin_individuals == 0:
            shapes = np.tile(self._walk.values[:, None], self.beta.shape[1])
            self.individuals.append(np.vstack([beta, shapes]).astype(np.float32))


class WishartChain(Chain):
    """The chain under the conjugate `Prior`."""

    def __init__(
        self,
        tastes: Hierarchical,
        traits: Floats,
        prior: Prior,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(tastes, traits, schedule, start, rng)
        self.prior, self._sigma = prior, prior.scale
        self._spread = np.linalg.inv(
            traits @ traits.T + prior.precision * np.eye(len(traits))
        )
        self._spread_root = np.linalg.cholesky(self._spread)

    def _draw_population(self) -> None:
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
        else:
            factor = wishart_root(k, prior.df + n, rng)
            root = np.linalg.solve(factor, np.linalg.cholesky(scale).T).T
            inverse = np.linalg.inv(root)
        noise = rng.standard_normal(centre.shape)
        self.delta = centre + root @ noise @ self._spread_root.T
        self._sigma, self.precision = root @ root.T, inverse.T @ inverse

    def _reshape(self, information: Floats, age: float) -> None:
        curvature = information + self.precision[..., None]
        self.curvature += (curvature - self.curvature) * 3 / age
        self.shape = self._shape_of(self.curvature)

    def _reported(self) -> tuple[Floats, Floats, Floats]:
        return self.beta, self.delta, self._sigma
