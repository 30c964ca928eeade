"""The Gibbs sampler of the hierarchical Bayes logit, under any rule.

Axes: K coefficients, Z covariates (the first is the intercept) and N respondents, who
come last. Respondent n has the covariates z_n and the coefficients

    β_n ~ N(Δ z_n, Σ),   with the precision Ω = Σ⁻¹.                                 (1)

ℓ_n(β_n) is the log probability of their choices. For a taste with a fixed sign, β holds
the logarithm of its size. A sweep (`Chain.run`) has three steps:

1. Δ and Σ given all the β_n, from conjugate conditionals: `_draw_population`, in
   `WishartChain` here and in `half_t.HalfTChain`.
2. Every β_n given Δ and Σ, by one Metropolis step each: `Chain._move_respondents`.
   The half-t chain then also moves the population together with its respondents.
3. Any shapes of the rule that everyone shares, by a random walk: `ShapeWalk.step`.

Proposals are tuned during burn-in only, so that the kept sweeps are a Markov chain with
the posterior as its stationary distribution. The constants are tuning choices, and but
for the priors' sds they change only how fast the chain mixes.

See Train, "Discrete choice methods with simulation", on Bayesian procedures, and Rossi,
Allenby and McCulloch, "Bayesian statistics and marketing".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from .._typing import Floats
from .likelihoods import RespondentLikelihoods
from .population import HierarchicalNormal

_WALK_ACCEPTANCE = 0.44
"""The best rate for a random walk in one dimension."""
_FIRST_WALK_STEP = 0.1
_ADAPT_EVERY = 20
"""The sweeps between updates of the proposals' covariances, which need Hessians."""
_ADAPT_SHARE = 0.8
"""They stop after this share of burn-in, so that the step sizes can settle."""
_AVERAGING_POWER = 3
"""Update u = 0, 1, ... counts 3 / (3 + u) in a running mean, so early ones fade."""

_SHAPE_PRIOR_SD = 3.0
SHAPE_PRIOR_NOTE = (
    "A shape has a uniform prior between its bounds; with a bound missing, a normal "
    f"one about its start, with sd {_SHAPE_PRIOR_SD:g}."
)
_EXPRESSION_PRIOR_SD = 10.0
EXPRESSION_PRIOR_NOTE = (
    "A shared parameter of the expression has a normal prior about its start, whose sd "
    f"changes utility by about {_EXPRESSION_PRIOR_SD:g}."
)

Likelihoods = Callable[[Floats, int], list[Floats]]
"""Maps β (K, N) and an order to ℓ (N,), scores (K, N) and Hessians (K, K, N)."""


class WishartPrior(NamedTuple):
    """The conjugate prior. Its fields are the keys of ``priors=``.

    Σ is inverse Wishart with ν = `df` and the scale S₀ = `scale` (K, K). Given Σ, the
    columns of Δ are independent normals with the covariance Σ / a, for a = `precision`,
    about those of Δ₀ = `mean` (K, Z). If Σ is `diagonal`, each variance keeps the
    inverse Wishart's marginal distribution.
    """

    mean: Floats
    precision: float
    df: float
    scale: Floats
    diagonal: bool


class Schedule(NamedTuple):
    """The sweeps in all and of burn-in, and those between kept draws of each kind."""

    n_iter: int
    burn: int
    thin: int
    thin_individuals: int


class PooledFit(NamedTuple):
    """A rule's parameters (P,) for all respondents alike, and their scales (P,)."""

    params: Floats
    scale: Floats


class Evaluated(NamedTuple):
    """Each respondent's log-likelihood (N,) and its gradient by β (K, N)."""

    loglike: Floats
    score: Floats


def acceptance_probability(log_ratio: Floats | float) -> Floats:
    """Return min(1, exp(`log_ratio`)), and zero for NaN."""
    return np.exp(np.fmax(np.minimum(log_ratio, 0), -np.inf))


def step_factor(
    probability: Floats | float, target: float, sweep: int, burn: int
) -> Floats:
    """Return the factor for a step size that steers its acceptance to `target`.

    This is a Robbins-Monro step on the log scale. Its gain falls from 1/4 to 1/104
    over burn-in.
    """
    return np.exp((probability - target) / (4 + 100 * sweep / burn))


def running_mean_step(mean: Floats, latest: Floats, sweep: int) -> Floats:
    """Return the change in a running mean, updated every `_ADAPT_EVERY` sweeps."""
    return (
        (latest - mean) * _AVERAGING_POWER / (_AVERAGING_POWER + sweep / _ADAPT_EVERY)
    )


def inverse_roots(precisions: Floats) -> Floats:
    """Return S (K, K, N) with S S' the inverse of each precision (K, K, N).

    For the Cholesky factor L of a precision, S is the transpose of L⁻¹.
    """
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(precisions.T)).T)


def wishart_root(k: int, df: float, rng: np.random.Generator) -> Floats:
    """Draw the Cholesky factor (k, k) of a Wishart(df, I), by Bartlett's method."""
    factor = np.tri(k, k, -1) * rng.standard_normal((k, k))
    factor.flat[:: k + 1] = np.sqrt(rng.chisquare(df - np.arange(k)))
    return factor


class ShapeWalk:
    """A random-walk Metropolis sampler of the shared shapes, one at a time.

    Attributes
    ----------
    values : ndarray
        The present shapes.
    """

    def __init__(
        self, population: HierarchicalNormal, rng: np.random.Generator
    ) -> None:
        rule = population.rule
        shapes = rule.shapes()
        self._positions = population.shared
        self._shapes = [shapes[i - population.k] for i in self._positions.tolist()]
        self._step_sizes = np.full(len(self._shapes), _FIRST_WALK_STEP)
        self._prior_sds = np.full(len(self._shapes), _SHAPE_PRIOR_SD)
        # Chains start apart, so that R-hat can tell whether they meet.
        self.values: Floats = np.empty(len(self._shapes))
        for i, shape in enumerate(self._shapes):
            low = max(shape.lower, shape.start - 1)
            high = min(shape.upper, shape.start + 1)
            self.values[i] = low + (high - low) * rng.uniform(0.1, 0.9)
        for positions in rule.shares:  # Their sum must leave a share for the last.
            shares = rng.dirichlet(np.full(len(positions) + 1, 2))
            self.values[self._positions.searchsorted(positions)] = shares[:-1]

    def take_units(self, names: Collection[str], pooled: PooledFit) -> None:
        """Put the named shapes, whose units are the data's, near a pooled fit."""
        for i, shape in enumerate(self._shapes):
            if shape.name in names:
                unit = 1 / pooled.scale[self._positions[i]]
                offset = unit * (self.values[i] - shape.start) / 2
                self.values[i] = pooled.params[self._positions[i]] + offset
                self._step_sizes[i] *= unit
                self._prior_sds[i] = _EXPRESSION_PRIOR_SD * unit

    def step(
        self,
        evaluate: Callable[[Floats], Evaluated],
        current: Evaluated,
        rng: np.random.Generator,
        sweep: int,
        burn: int,
    ) -> Evaluated:
        """Try to move each shape, and return the likelihoods where that ends.

        The proposal is symmetric, so the log acceptance ratio is the change in Σ_n ℓ_n
        plus that in the log prior, which `SHAPE_PRIOR_NOTE` states.
        """
        for i, shape in enumerate(self._shapes):
            trial = self.values.copy()
            trial[i] += self._step_sizes[i] * rng.standard_normal()
            probability = 0.0
            if shape.lower < trial[i] < shape.upper:
                proposed = evaluate(trial)
                log_ratio = (proposed.loglike - current.loglike).sum()
                if np.isinf(shape.upper - shape.lower):
                    old_z = (self.values[i] - shape.start) / self._prior_sds[i]
                    new_z = (trial[i] - shape.start) / self._prior_sds[i]
                    log_ratio += (old_z**2 - new_z**2) / 2
                probability = float(acceptance_probability(log_ratio))
                if rng.random() < probability:
                    self.values = trial
                    current = proposed
            if sweep < burn:
                factor = step_factor(probability, _WALK_ACCEPTANCE, sweep, burn)
                self._step_sizes[i] *= factor
        return current


class Chain(ABC):
    """One chain and its output. It can be run in pieces, in any process.

    Attributes
    ----------
    beta, delta, precision : ndarray
        The present β (K, N), Δ (K, Z) and Ω (K, K).
    covariates : ndarray, shape (Z, N)
    sweeps_done : int
    shape_walk : ShapeWalk
    step_size, proposal_root, momentum : ndarray
        ε (N,), S (K, K, N) and m (K, N) of `_move_respondents`.
    kept_deltas, kept_sigmas, kept_shapes, kept_individuals : list of ndarray
        The kept draws.
    individual_mean, individual_squares : ndarray, shape (K, N)
        The running means of respondents' tastes, and the sums of squares about them.
    n_accepted : ndarray, shape (N,)
        Each respondent's accepted steps after burn-in.
    """

    delta: Floats
    precision: Floats
    _current: Evaluated
    """The likelihoods at `beta`; whatever moves that keeps this up to date."""
    _persistence = 0.0
    """α of `_move_respondents`."""
    _target_acceptance = 0.6
    """Near 0.574, which is the best rate in many dimensions where α is zero."""

    def __init__(
        self,
        population: HierarchicalNormal,
        covariates: Floats,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
    ) -> None:
        k, n = start.shape
        self.population = population
        self.covariates = covariates
        self.schedule = schedule
        self.rng = rng
        self.beta = start
        self.sweeps_done = 0
        self.shape_walk = ShapeWalk(population, rng)
        # The best Langevin step falls as the sixth root of the dimension.
        self.step_size = np.full(n, k ** (-1 / 6))
        self.proposal_root: Floats = np.zeros((k, k, n))
        self.momentum: Floats = np.zeros((k, n))
        self.individual_mean = np.zeros((k, n))
        self.individual_squares = np.zeros((k, n))
        self.n_accepted = np.zeros(n)
        self.kept_deltas: list[Floats] = []
        self.kept_sigmas: list[Floats] = []
        self.kept_shapes: list[Floats] = []
        self.kept_individuals: list[Floats] = []

    def run(self, choices: RespondentLikelihoods, n_sweeps: int) -> Chain:
        """Go on for `n_sweeps`, or to the end of the schedule."""

        def likelihoods(beta: Floats, order: int) -> list[Floats]:
            return self._likelihoods(choices, beta, order, self.shape_walk.values)

        def at_shapes(shapes: Floats) -> Evaluated:
            return Evaluated(*self._likelihoods(choices, self.beta, 1, shapes))

        burn = self.schedule.burn
        stop = min(self.sweeps_done + n_sweeps, self.schedule.n_iter)
        self._current = Evaluated(*likelihoods(self.beta, 1))
        with np.errstate(all="ignore"):
            for sweep in range(self.sweeps_done, stop):
                self._draw_population()  # Step 1.
                is_adapting = sweep == 0 or sweep < _ADAPT_SHARE * burn
                if is_adapting and sweep % _ADAPT_EVERY == 0:
                    self._adapt_proposals(self._information(likelihoods), sweep)
                self._move_respondents(likelihoods, sweep)  # Step 2.
                self._current = self.shape_walk.step(  # Step 3.
                    at_shapes, self._current, self.rng, sweep, burn
                )
                if sweep >= burn:
                    self._keep(sweep - burn + 1)
                self.sweeps_done += 1
        return self

    def lengthen(self, schedule: Schedule) -> None:
        """Take on a longer schedule, and drop the draws that it would not have kept.

        Its thinning must be a multiple of the present one.
        """
        step = schedule.thin // self.schedule.thin
        for kept in (self.kept_deltas, self.kept_sigmas, self.kept_shapes):
            kept[:] = kept[step - 1 :: step]
        step = schedule.thin_individuals // self.schedule.thin_individuals
        self.kept_individuals = self.kept_individuals[step - 1 :: step]
        self.schedule = schedule

    @abstractmethod
    def _draw_population(self) -> None:
        """Draw `delta` and `precision`, given `beta`."""

    @abstractmethod
    def _adapt_proposals(self, information: Floats, sweep: int) -> None:
        """Update the proposals with each respondent's latest information (K, K, N)."""

    @abstractmethod
    def _in_data_units(self) -> tuple[Floats, Floats, Floats]:
        """Return the present β, Δ and Σ in the units of the data."""

    def _likelihoods(
        self, choices: RespondentLikelihoods, beta: Floats, order: int, shapes: Floats
    ) -> list[Floats]:
        """Return ℓ (N,), its gradients (K, N) and Hessians (K, K, N) by β, to `order`.

        A taste with a sign is t = ±exp(β), so ∂t/∂β = t. Its Hessian omits the term in
        ∂²t/∂β², which is harmless because the Hessian only tunes proposals.
        """
        tastes = self.population.random_tastes(beta)
        sums = choices(tastes, shapes, order)
        if self.population.sign.any():
            derivative = np.where(self.population.sign[:, None], tastes, 1.0)
            sums[1] = sums[1] * derivative
            if order == 2:
                sums[2] = sums[2] * (derivative * derivative[:, None])
        return sums

    def _information(self, likelihoods: Likelihoods) -> Floats:
        """Return minus the Hessians (K, K, N), made positive semidefinite."""
        information = -likelihoods(self.beta, 2)[2]
        if self.population.rule.is_logit:  # Its log-likelihood is concave.
            return information
        values, vectors = np.linalg.eigh(np.nan_to_num(information.T))
        return (vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2)).T

    def _times_root(self, values: Floats) -> Floats:
        """Return S v (K, N) for each respondent's v (K, N)."""
        return np.einsum("abn,bn->an", self.proposal_root, values)

    def _times_transposed_root(self, values: Floats) -> Floats:
        """Return S' v (K, N) for each respondent's v (K, N)."""
        return np.einsum("abn,an->bn", self.proposal_root, values)

    def _move_respondents(self, likelihoods: Likelihoods, sweep: int) -> None:
        """Take a Metropolis-adjusted Langevin step for every respondent at once.

        Given Δ and Σ the respondents are independent, each with the log density

            f(β) = ℓ(β) - (β - Δ z)' Ω (β - Δ z) / 2.

        S S' approximates the covariance under f, and ε is the step size. With the
        drift d(β) = (ε / 2) S' ∇f(β) and standard normal noise u, the proposal is

            β* = β + ε S (u + d(β)).

        The step back would need the noise -u*, where u* = u + d(β) + d(β*). So

            log ratio = f(β*) - f(β) + (u'u - u*'u*) / 2.

        This is one leapfrog step of Hamiltonian Monte Carlo, from the momentum u to u*.
        So the chain may keep m = u* if the step is accepted, and m = -u if not: m stays
        standard normal and independent of all else. The next step has

            u = α m + √(1 - α²) × fresh noise.

        With α > 0 a respondent keeps going in one direction for several sweeps, which
        covers more ground than a random walk (Horowitz's partial refreshment).
        """
        prior_mean = self.delta @ self.covariates

        def density_and_drift(beta: Floats, sums: Evaluated) -> tuple[Floats, Floats]:
            """Return f (N,) and d (K, N)."""
            deviations = beta - prior_mean
            weighted = self.precision @ deviations
            density = sums.loglike - np.einsum("kn,kn->n", deviations, weighted) / 2
            gradient = sums.score - weighted
            scaled = self._times_transposed_root(gradient)
            return density, scaled * (self.step_size / 2)

        current = self._current
        noise = self.rng.standard_normal(self.beta.shape)
        if self._persistence and sweep > 0:
            noise *= np.sqrt(1 - self._persistence**2)
            noise += self._persistence * self.momentum
        density, drift = density_and_drift(self.beta, current)
        jump = (noise + drift) * self.step_size
        trial = self.beta + self._times_root(jump)
        proposed = Evaluated(*likelihoods(trial, 1))
        trial_density, trial_drift = density_and_drift(trial, proposed)
        reverse_noise = noise + drift + trial_drift
        log_proposal_ratio = (noise**2 - reverse_noise**2).sum(axis=0) / 2
        probability = acceptance_probability(
            trial_density - density + log_proposal_ratio
        )

        accepted = self.rng.random(len(probability)) < probability
        self.beta = np.where(accepted, trial, self.beta)
        if self._persistence:
            self.momentum = np.where(accepted, reverse_noise, -noise)
        self._current = Evaluated(
            np.where(accepted, proposed.loglike, current.loglike),
            np.where(accepted, proposed.score, current.score),
        )
        burn = self.schedule.burn
        if sweep < burn:
            self.step_size *= step_factor(
                probability, self._target_acceptance, sweep, burn
            )
        else:
            self.n_accepted += accepted

    def _keep(self, count: int) -> None:
        """Record sweep number `count` after burn-in, which starts at one."""
        beta, delta, sigma = self._in_data_units()
        tastes = self.population.random_tastes(beta)
        shapes = self.shape_walk.values
        # Welford's update of a mean and a sum of squares.
        deviations = tastes - self.individual_mean
        self.individual_mean += deviations / count
        self.individual_squares += deviations * deviations * (1 - 1 / count)
        if count % self.schedule.thin == 0:
            self.kept_deltas.append(delta)
            self.kept_sigmas.append(sigma)
            self.kept_shapes.append(shapes)
        if count % self.schedule.thin_individuals == 0:
            params = self.population.with_shared(tastes, shapes)
            self.kept_individuals.append(params.astype(np.float32))


class WishartChain(Chain):
    """The chain under the conjugate `WishartPrior`."""

    def __init__(
        self,
        population: HierarchicalNormal,
        covariates: Floats,
        prior: WishartPrior,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(population, covariates, schedule, start, rng)
        self.prior = prior
        self._sigma = prior.scale
        # V of `_draw_population`, and its Cholesky factor.
        self._column_cov = np.linalg.inv(
            covariates @ covariates.T + prior.precision * np.eye(len(covariates))
        )
        self._column_root = np.linalg.cholesky(self._column_cov)
        self._posterior_precision: Floats = np.zeros_like(self.proposal_root)

    def _draw_population(self) -> None:
        """Draw Σ given β, and then Δ given Σ and β.

        (1) is a multivariate regression of B = [β_n] on C = [z_n]. Under the prior:

            V = (C C' + a I)⁻¹
            M = (B C' + a Δ₀) V
            S = S₀ + (B - M C)(B - M C)' + a (M - Δ₀)(M - Δ₀)'
            Σ ~ inverse Wishart(ν + N, S)
            Δ = M + Σ^(1/2) U V^(1/2)',   for standard normals U (K, Z).

        In a diagonal Σ, each variance is S_kk / χ²(ν - K + 1 + N).
        """
        prior = self.prior
        k, n = self.beta.shape
        cross_products = self.beta @ self.covariates.T + prior.precision * prior.mean
        mean = cross_products @ self._column_cov  # M
        residuals = self.beta - mean @ self.covariates
        shift = mean - prior.mean
        scale = (
            prior.scale + residuals @ residuals.T + prior.precision * shift @ shift.T
        )
        if prior.diagonal:
            variances = np.diag(scale) / self.rng.chisquare(prior.df - k + 1 + n, k)
            root = np.diag(np.sqrt(variances))
            inverse_root = np.diag(1 / np.diag(root))
        else:
            # With S = L L' and F F' ~ Wishart(ν + N, I), Σ is L (F F')⁻¹ L'.
            factor = wishart_root(k, prior.df + n, self.rng)
            root = np.linalg.solve(factor, np.linalg.cholesky(scale).T).T
            inverse_root = np.linalg.inv(root)
        noise = self.rng.standard_normal(mean.shape)
        self.delta = mean + root @ noise @ self._column_root.T
        self._sigma = root @ root.T
        self.precision = inverse_root.T @ inverse_root

    def _adapt_proposals(self, information: Floats, sweep: int) -> None:
        """Make S S' the inverse of a running mean of -∇²f, the information plus Ω."""
        latest = information + self.precision[..., None]
        average = self._posterior_precision
        average += running_mean_step(average, latest, sweep)
        self.proposal_root = inverse_roots(average)

    def _in_data_units(self) -> tuple[Floats, Floats, Floats]:
        return self.beta, self.delta, self._sigma
