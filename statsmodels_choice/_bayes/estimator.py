"""Run the chains of the Gibbs sampler, and judge them.

`GibbsSampler.run` starts the chains and advances them; `gibbs` and `half_t` have their
steps. `rhat` and `effective_size` then judge the draws (chains, S) of each parameter.
They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC".
"""

from __future__ import annotations

import time
from collections.abc import Collection
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import fft, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.layout import Layout
from .._estimation import jobs, nonlinear
from .._estimation.estimator import Estimator, Note, Starts
from .._estimation.homogeneous import pooled_logit
from .._estimation.sample import Sample
from .._mixed.starts import pooled_template
from .._typing import Floats, Mask
from .._utils.messages import check_count, listing
from .._utils.progress import Bar
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning, NoLikelihoodError
from .gibbs import Chain, PooledFit, Schedule, WishartChain, WishartPrior
from .half_t import HALF_T_SCALE, HalfTChain, HalfTPrior
from .likelihoods import RespondentLikelihoods
from .population import HierarchicalNormal

LOG_UNIT = 0.3
"""The unit of the default prior for the logarithm of a taste."""

# The length of a run without `n_iter`.
_FIRST_SWEEPS = 5_000
_FIRST_SWEEPS_WITH_ROOT = 2_500
"""Under the half-t prior with a full Σ, where a sweep does more and goes further."""
_SWEEPS_PER_BURN = 5
_MOST_DOUBLINGS = 3
"""How often the sweeps after burn-in may double until the chains have converged."""

# What is kept, which bounds the memory.
_KEPT_DRAWS = 2_000
"""By default, the most draws of the population in each chain."""
MAX_KEPT = 2**27
"""The most numbers in the kept draws of the population."""
_LEAST_INDIVIDUAL_DRAWS = 20
_MOST_INDIVIDUAL_DRAWS = 400
_INDIVIDUAL_CELLS = 2**24
"""All chains together keep as many draws of the respondents as fit in this."""

# Tuning choices.
_LEAST_START_SIZE = 0.1
"""The least size at which a taste with a sign starts, times its column's scale."""
_START_STEPS = 4
_SIGN_STEPS = 12
"""The Newton steps of the pooled logits that give a start, and that check the signs."""
_TIMED_SWEEPS = 10
"""The sweeps from which the length of the run is foreseen."""
_BAR_UPDATES = 20
_LEAST_SWEEPS_PER_UPDATE = 250

# Where warnings and notes begin. The effective size of 400 is Vehtari et al.'s advice;
# the other levels are tuning choices.
_POOR_RHAT = 1.05
_POOR_ESS = 100
_SMALL_ESS = 400
_HOPELESS_ESS = _POOR_ESS / 2
"""A run stops if it foresees fewer; half, since small effective sizes are rough."""
_FAR_TAIL = 4 * HALF_T_SCALE
"""An sd beyond this is in the far tail of the half-t prior."""
# The default inverse Wishart suits columns with a scale of about one. It distorts one
# of a large scale if it supplies some of the variance, and one of a small scale if the
# coefficient is large.
_LARGE_COLUMN_SCALE = 5
_DISTORTING_PRIOR_SHARE = 0.05
_SMALL_COLUMN_SCALE = 0.3
_LARGE_COEFFICIENT = 5
_NOTED_PRIOR_SHARE = 0.2


class Draws(NamedTuple):
    """The kept draws (chains, S, parameters), and each parameter's diagnostics."""

    values: Floats
    rhat: Floats
    ess: Floats


class GibbsSampler(Estimator):
    """The estimator that samples a posterior, and so has no objective.

    Attributes
    ----------
    prior : WishartPrior or HalfTPrior
    has_default_scale : bool
        Whether ``"scale"`` is missing from the `given` keys of ``priors=``.
    """

    method = "Gibbs sampling"
    population: HierarchicalNormal

    def __init__(
        self,
        population: HierarchicalNormal,
        prior: WishartPrior | HalfTPrior,
        given: Collection[str],
    ) -> None:
        super().__init__(population)
        self.prior = prior
        self.has_default_scale = "scale" not in given
        self._has_default_mean = "mean" not in given

    @property
    def layout(self) -> Layout:
        """Fix the order of the rows, since a chain amplifies rounding errors."""
        return super().layout._replace(canonical=True)

    def objective(self, sample: Sample, params: Floats, order: int) -> NoReturn:
        """Raise `NoLikelihoodError`."""
        raise NoLikelihoodError("a log-likelihood or its derivatives")

    unit_contributions = objective

    def schedules(
        self, n_iter: int | None, burn: int | None, thin: int | None, chains: int
    ) -> list[Schedule]:
        """Return the run's schedule and, without `n_iter`, those it may go on to.

        Each has twice the sweeps after burn-in of the one before. It keeps as many
        draws, unless the user has fixed `thin`.
        """
        if n_iter is not None:
            return [self._schedule(n_iter, burn, thin, chains)]
        moves_root = isinstance(self.prior, HalfTPrior) and not self.prior.diagonal
        n_iter = _FIRST_SWEEPS_WITH_ROOT if moves_root else _FIRST_SWEEPS
        if burn is None:
            burn = n_iter // _SWEEPS_PER_BURN
        check_count(burn, "burn", 0)
        n_iter = max(n_iter, 2 * burn)
        first = self._schedule(n_iter, burn, thin, chains)
        schedules = [first]
        for doublings in range(1, _MOST_DOUBLINGS + 1):
            factor = 2**doublings
            longer = first._replace(
                n_iter=first.burn + factor * (first.n_iter - first.burn),
                thin=factor * first.thin if thin is None else thin,
                thin_individuals=factor * first.thin_individuals,
            )
            n_kept = (longer.n_iter - longer.burn) // longer.thin
            if self._kept_cells(chains * n_kept) <= MAX_KEPT:
                schedules.append(longer)
        return schedules

    def _kept_cells(self, n_draws: int) -> int:
        """Return the numbers in so many draws of the population."""
        k, z = self.prior.mean.shape
        return n_draws * k * (k + z)

    def _schedule(
        self, n_iter: int, burn: int | None, thin: int | None, chains: int
    ) -> Schedule:
        """Check the length of the run, and choose how much of it to keep."""
        # The least lengths leave each half of a chain four kept draws.
        check_count(chains, "chains", 1, 1000)
        check_count(n_iter, "n_iter", 16)
        if burn is None:
            burn = min(n_iter // 2, max(1000, n_iter // _SWEEPS_PER_BURN))
        check_count(burn, "burn (which n_iter includes)", 0, n_iter - 8)
        after_burn = n_iter - burn
        if thin is None:
            thin = -(-after_burn // _KEPT_DRAWS)  # Rounded up.
        check_count(thin, "thin", 1, after_burn // 8)
        cells = self._kept_cells(chains * (after_burn // thin))
        if cells > MAX_KEPT:
            raise ValueError(
                f"The kept draws would be {cells:,} numbers; the limit is "
                f"{MAX_KEPT:,}. Raise thin."
            )
        k = len(self.population.columns)
        affordable = _INDIVIDUAL_CELLS // (k * self.population.setting.n_people)
        in_all = min(max(affordable, _LEAST_INDIVIDUAL_DRAWS), _MOST_INDIVIDUAL_DRAWS)
        per_chain = max(in_all // chains, 1)
        thin_individuals = -(-after_burn // per_chain)  # Rounded up.
        return Schedule(n_iter, burn, thin, thin_individuals)

    def pooled_fit(self, sample: Sample, maxiter: int = _START_STEPS) -> PooledFit:
        """Fit the rule roughly to everyone, and refuse what is not identified."""
        rule = self.population.rule
        if rule.setting.design.nonlinear is None:
            params = rule.starting_values(pooled_logit(sample, maxiter).params)
            scale = sample.parameter_scale(rule.names)
            return PooledFit(params, scale)
        nonlinear.require_defined(rule, sample, nonlinear.given_start(rule, sample))
        params = nonlinear.rule_start(rule, sample)
        template = pooled_template(rule, sample, np.full(len(params), np.nan))
        nonlinear.require_identified(rule, sample, params, template)
        return PooledFit(params, nonlinear.rule_scale(rule, sample, params))

    def random_scale(self, sample: Sample) -> Floats:
        """Return the scale (K,) of each random parameter: a column's is its spread."""
        if len(self.population.columns) == self.population.k:
            return sample.column_scale
        return self.pooled_fit(sample).scale[self.population.columns]

    def prior_and_scale(
        self, column_scale: Floats
    ) -> tuple[WishartPrior | HalfTPrior, Floats]:
        """Return the prior, and the inverse (K,) of the unit in which it is stated.

        That is the column's scale. The logarithm of a taste has no units, so it gets
        `LOG_UNIT`, and its default mean is the logarithm of a moderate size.
        """
        prior = self.prior
        signed = self.population.sign != 0
        if signed.any() and self._has_default_mean and isinstance(prior, HalfTPrior):
            mean = prior.mean.copy()
            mean[signed, 0] = -np.log(column_scale[signed])
            prior = prior._replace(mean=mean)
        return prior, np.where(signed, 1 / LOG_UNIT, column_scale)

    def run(
        self, sample: Sample, schedules: list[Schedule], plan: Starts
    ) -> tuple[list[Chain], Draws]:
        """Run the chains through the schedules in turn, while going on is of use."""
        self.require_evidence(sample, np.ones(len(self.names), dtype=bool))
        covariates = np.hstack([batch.covariates for batch in sample.batches]).T.copy()
        # Standardised covariates, `covariates @ basis`, free the prior of their units.
        basis = np.diag(1 / np.append(1.0, covariates[:, 1:].std(axis=0)))
        basis[0, 1:] = -covariates[:, 1:].mean(axis=0) * np.diag(basis)[1:]
        chains = self._start_chains(sample, (covariates @ basis).T, schedules[0], plan)
        population = self.population
        choices = RespondentLikelihoods(
            population.rule, sample.batches, population.columns
        )
        with Bar("Sweeps", schedules[0].n_iter * len(chains), plan.progress) as bar:
            for schedule in schedules:
                bar.total = schedule.n_iter * len(chains)
                for chain in chains:
                    chain.lengthen(schedule)
                _run_to_end(chains, choices, plan.n_jobs, bar)
                draws = self._judged_draws(chains, basis)
                if not _should_go_on(draws, schedule, schedules[-1]):
                    break
        return chains, draws

    def _judged_draws(self, chains: list[Chain], basis: Floats) -> Draws:
        """Gather the kept draws; `basis` (Z, Z) is what standardised the covariates."""
        deltas = np.array([chain.kept_deltas for chain in chains]).swapaxes(2, 3)
        sigmas = np.array([chain.kept_sigmas for chain in chains])
        shapes = np.array([chain.kept_shapes for chain in chains])
        values = self.population.pack(basis @ deltas, sigmas, shapes)
        by_parameter = np.moveaxis(values, 2, 0)
        return Draws(
            values,
            rhat=np.array([rhat(draws) for draws in by_parameter]),
            ess=np.array([effective_size(draws) for draws in by_parameter]),
        )

    def _start_chains(
        self, sample: Sample, covariates: Floats, schedule: Schedule, plan: Starts
    ) -> list[Chain]:
        """Start each chain with its own random population about the pooled logit."""
        population = self.population
        k = len(population.columns)
        n_people = covariates.shape[1]
        fit = self.pooled_fit(sample)
        prior, scale = self.prior_and_scale(fit.scale[population.columns])
        unit = 1 / scale[:, None]
        pooled = fit.params[population.columns]
        least_size = _LEAST_START_SIZE / fit.scale[population.columns]
        size = np.maximum(population.sign * pooled, least_size)
        pooled = np.where(population.sign, np.log(size), pooled)

        def start_chain(rng: np.random.Generator) -> Chain:
            # Means and sds that differ between the chains let R-hat see a failure.
            mean = rng.normal(size=(k, 1))
            sd = rng.uniform(0.3, 2, (k, 1))
            beta = pooled[:, None] + unit * rng.normal(mean, sd, (k, n_people))
            if isinstance(prior, WishartPrior):
                return WishartChain(population, covariates, prior, schedule, beta, rng)
            return HalfTChain(population, covariates, prior, schedule, beta, rng, scale)

        rngs = streams(generator(plan.seed), plan.n_starts)
        chains = [start_chain(rng) for rng in rngs]
        for chain in chains:
            chain.shape_walk.take_units(population.setting.design.parameters, fit)
        return chains

    def sign_notes(self, sample: Sample) -> list[Note]:
        """Warn of a sign that the pooled choices contradict."""
        population = self.population
        if not population.sign.any():
            return []
        pooled = self.pooled_fit(sample, _SIGN_STEPS).params
        contrary = population.sign * pooled[population.columns] < 0
        if not contrary.any():
            return []
        names = listing(np.array(population.random_names)[contrary])
        text = (
            f"A plain logit gives {names} the sign that signs= rules out, so its size "
            "owes much to the prior. Check the sign."
        )
        return [Note(text, InferenceWarning)]

    def prior_notes(self, sample: Sample, chains: list[Chain]) -> list[Note]:
        """Say where the prior's scale, and not the choices, sets a variance."""
        scale = self.prior_and_scale(self.random_scale(sample))[1]
        if isinstance(self.prior, HalfTPrior):
            return self._half_t_notes(scale, chains)
        return self._wishart_notes(self.prior, scale, chains)

    def _half_t_notes(self, scale: Floats, chains: list[Chain]) -> list[Note]:
        """Warn of an sd that is in the prior's far tail."""
        # The tail is too heavy for a mean of the variances.
        sigma = np.median([chain.kept_sigmas for chain in chains], axis=(0, 1))
        sds = np.sqrt(np.diag(sigma)) * scale
        far = sds > _FAR_TAIL
        if not far.any():
            return []
        names = listing(np.array(self.population.random_names)[far])
        text = (
            f"The sd of {names} moves utility by up to {sds.max():.0f} in a typical "
            "set. Choices so nearly certain hardly bound it, so its size owes much to "
            "the prior. Compare a fit with priors={'scale': ...}."
        )
        return [Note(text, InferenceWarning)]

    def _wishart_notes(
        self, prior: WishartPrior, scale: Floats, chains: list[Chain]
    ) -> list[Note]:
        """Say where the prior's scale S₀ makes up much of a variance.

        Given the tastes, Σ has the mean (S₀ + sums of squares) / (ν + N - K - 1).
        """
        names = np.array(self.population.random_names)
        means = np.mean([chain.individual_mean for chain in chains], axis=(0, 2))
        sigma = np.mean([chain.kept_sigmas for chain in chains], axis=(0, 1))
        divisor = max(self.population.setting.n_people + prior.df - len(names) - 1, 1)
        prior_share = np.diag(prior.scale) / (np.diag(sigma) * divisor)
        large = (scale > _LARGE_COLUMN_SCALE) & (prior_share > _DISTORTING_PRIOR_SHARE)
        small = (scale < _SMALL_COLUMN_SCALE) & (np.abs(means) > _LARGE_COEFFICIENT)
        if (large | small).any() and self.has_default_scale:
            text = (
                "The default prior suits attributes that differ by about one. "
                f"{listing(names[large | small])} is in much larger or smaller "
                "numbers, so the prior distorts its variance and the other estimates. "
                "Rescale it, or set priors={'scale': ...}."
            )
            return [Note(text, InferenceWarning)]
        noted = prior_share > _NOTED_PRIOR_SHARE
        if noted.any():
            text = (
                f"The variance of {listing(names[noted])} owes much to the prior. "
                "Compare a fit with a smaller priors={'scale': ...}."
            )
            return [Note(text)]
        return []


def _should_go_on(draws: Draws, schedule: Schedule, longest: Schedule) -> bool:
    """Tell whether the chains have not converged, but may by the longest schedule.

    At best the effective size grows in step with the sweeps after burn-in.
    """
    if not _is_poor(draws.rhat, draws.ess).any():
        return False
    growth = (longest.n_iter - longest.burn) / (schedule.n_iter - schedule.burn)
    return bool(draws.ess.min() * growth >= _HOPELESS_ESS)


def _run_to_end(
    chains: list[Chain], choices: RespondentLikelihoods, n_jobs: int | None, bar: Bar
) -> None:
    """Run every chain to the last sweep of its schedule, and count on `bar`."""
    n_iter = chains[0].schedule.n_iter
    # A bar needs the chains back now and then; the draws are the same either way.
    per_update = n_iter
    if bar.is_shown:
        per_update = max(n_iter // _BAR_UPDATES, _LEAST_SWEEPS_PER_UPDATE)
    # Timing a few sweeps lets long chains all go to other processes at once.
    begun = time.monotonic()
    _advance(chains, choices, _TIMED_SWEEPS, n_jobs=1)
    seconds_per_sweep = (time.monotonic() - begun) / _TIMED_SWEEPS
    bar.update(sum(chain.sweeps_done for chain in chains) - bar.n)
    for done in range(chains[0].sweeps_done, n_iter, per_update):
        seconds_left = seconds_per_sweep * (n_iter - done)
        _advance(chains, choices, per_update, n_jobs, seconds_left)
        bar.update(sum(chain.sweeps_done for chain in chains) - bar.n)


def _advance(
    chains: list[Chain],
    choices: RespondentLikelihoods,
    n_sweeps: int,
    n_jobs: int | None,
    seconds: float = 0.0,
) -> None:
    """Run every chain on for `n_sweeps`; `seconds` is the work that is foreseen."""

    def state_after(chain: Chain) -> dict[str, object]:
        # The population holds the rule. Sent back from a worker, a rule class that a
        # script defines would replace its methods here.
        state = vars(chain.run(choices, n_sweeps))
        return {key: value for key, value in state.items() if key != "population"}

    states = jobs.run(state_after, chains, n_jobs, seconds=seconds)
    for chain, state in zip(chains, states, strict=True):
        vars(chain).update(state)


# Convergence.


def _split_chains(draws: Floats) -> Floats:
    """Make each half of a chain a chain, so that a trend shows as disagreement."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Replace each draw by the normal quantile of its rank (Blom's scores)."""
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _folded(draws: Floats) -> Floats:
    """Return values with the ranks of the distances from the median.

    The two middle draws are equally far from it. Measuring from them keeps that tie,
    which rounding would break one way or the other, depending on the unit.
    """
    lower = np.quantile(draws, 0.5, method="lower")
    upper = np.quantile(draws, 0.5, method="higher")
    return np.maximum(draws - upper, lower - draws)


def _variances(draws: Floats) -> tuple[float, float]:
    """Return W, the mean variance within chains of n draws, and V, that of the target.

    V = W (n - 1) / n + the variance of the chains' means.
    """
    n = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    return within, within * (n - 1) / n + between


def rhat(draws: Floats) -> float:
    """Return the larger of the split R-hats, √(V / W), for location and for scale."""
    split = _split_chains(draws)
    location = _variances(_normal_scores(split))
    scale = _variances(_normal_scores(_folded(split)))
    with np.errstate(all="ignore"):
        ratios = [total / within for within, total in (location, scale)]
        return float(np.sqrt(max(ratios)))


def effective_size(draws: Floats) -> float:
    """Return the bulk effective sample size: the number of draws over τ.

    τ = 2 Σ_t ρ_t - 1 sums over the lags t >= 0. The autocorrelation is
    ρ_t = 1 - (W - c_t) / V, where c_t is the chains' mean autocovariance.
    """
    scores = _normal_scores(_split_chains(draws))
    n = scores.shape[1]
    within, total = _variances(scores)
    centred = scores - scores.mean(axis=1, keepdims=True)
    power = np.abs(fft.rfft(centred, 2 * n)) ** 2  # Padded, so that lags do not wrap.
    autocovariance = fft.irfft(power.mean(axis=0))[:n] / n
    rho = 1 - (within - autocovariance) / total
    rho[0] = 1
    # Geyer's rule: sums of pairs count while they are positive, and never rise.
    pairs = rho[: n - n % 2].reshape(-1, 2).sum(axis=1)
    tau = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    # The floor keeps the size finite where successive draws are negatively correlated.
    return float(scores.size / max(tau, 1 / np.log10(scores.size)))


def _is_poor(rhats: Floats, ess: Floats) -> Mask:
    """Tell for which parameters the chains have not converged."""
    return ~((rhats <= _POOR_RHAT) & (ess >= _POOR_ESS))


def convergence_notes(
    names: list[str], rhats: Floats, ess: Floats, n_iter: int
) -> list[Note]:
    """Say for which parameters the chains have not converged, or are short."""
    poor = _is_poor(rhats, ess)
    if poor.any():
        worst = [names[i] for i in np.argsort(ess) if poor[i]]
        text = (
            f"The chains have not converged for {listing(worst)}: R-hat is up to "
            f"{rhats.max():.3f} (at most {_POOR_RHAT} will do) and the effective "
            f"sample size down to {ess.min():.0f} (at least {_POOR_ESS}). Raise "
            f"n_iter above {n_iter:,}."
        )
        return [Note(text, ConvergenceWarning)]
    if ess.min() < _SMALL_ESS:
        text = (
            f"Some effective sample sizes are under {_SMALL_ESS}, so limits are "
            "rough. Raise n_iter for final results."
        )
        return [Note(text)]
    return []
