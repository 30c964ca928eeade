"""Sample the posterior, and judge the chains.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC".
"""

import time
from collections.abc import Collection
from typing import NoReturn

import numpy as np
from scipy import fft, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.blocks import PanelBatch
from .._data.layout import Layout
from .._estimation import jobs
from .._estimation.estimator import Estimator, Note, Starts
from .._estimation.homogeneous import pooled_logit
from .._estimation.sample import Sample
from .._typing import Array, Floats
from .._utils.messages import check_count, listing
from .._utils.progress import Bar
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning, NoLikelihoodError
from .gibbs import Chain, Prior, Schedule, WishartChain
from .half_t import HALF_T_SCALE, HalfTChain, HalfTPrior
from .population import Hierarchical


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Floats) -> tuple[float, float]:
    """Return the variance within chains, and an estimate of the whole."""
    within, n = draws.var(axis=1, ddof=1).mean(), draws.shape[1]
    return within, within * (n - 1) / n + draws.mean(axis=1).var(ddof=1)


def _folded(draws: Floats) -> Floats:
    """Return values with the ranks of the distances from the median.

    The two middle draws are equally far from it. Measuring from them keeps that tie,
    which rounding would break one way or the other, depending on the unit.
    """
    lower = np.quantile(draws, 0.5, method="lower")
    upper = np.quantile(draws, 0.5, method="higher")
    return np.maximum(draws - upper, lower - draws)


def rhat(draws: Floats) -> float:
    """Return the larger of the split R-hats for location and for scale."""
    split = _halves(draws)
    folded = _folded(split)
    pairs = [_variances(_normal_scores(v)) for v in (split, folded)]
    with np.errstate(all="ignore"):
        return float(np.sqrt(max(whole / within for within, whole in pairs)))


def effective_size(draws: Floats) -> float:
    """Return the bulk effective sample size."""
    z = _normal_scores(_halves(draws))
    n, (within, whole) = z.shape[1], _variances(z)
    power = np.abs(fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    rho = 1 - (within - fft.irfft(power.mean(axis=0))[:n] / n) / whole
    rho[0] = 1
    # Geyer's rule: sums of pairs count while they are positive, and never rise.
    pairs = rho[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(z.size / max(time, 1 / np.log10(z.size)))


KEPT_DRAWS, KEPT_INDIVIDUALS = 2_000, 400
MAX_KEPT = 2**27
"""The most numbers in the kept draws of the population."""
LOG_UNIT = 0.3
"""The unit of the default prior for the logarithm of a taste."""
_INDIVIDUAL_CELLS = 2**24
_TIMED_SWEEPS = 10
_POOR_RHAT, _POOR_SIZE, _SMALL_SIZE = 1.05, 100, 400


def _advance(
    chains: list[Chain],
    batches: list[PanelBatch],
    sweeps: int,
    n_jobs: int | None,
    seconds: float = 0.0,
) -> None:
    """Run every chain on for some sweeps; `seconds` is the work that is foreseen."""

    def state_after(chain: Chain) -> dict[str, object]:
        # Sent back from a worker, a script's own class would replace its methods here.
        state = vars(chain.run(batches, sweeps))
        return {key: state[key] for key in state if key not in ("tastes", "rule")}

    states = jobs.run(state_after, chains, n_jobs, seconds=seconds)
    for chain, state in zip(chains, states, strict=True):
        vars(chain).update(state)


class GibbsSampler(Estimator):
    """It has a posterior in place of an objective."""

    method = "Gibbs sampling"

    def __init__(
        self, tastes: Hierarchical, prior: Prior | HalfTPrior, given: Collection[str]
    ) -> None:
        super().__init__(tastes)
        self.tastes, self.prior = tastes, prior
        self.default_scale, self._default_mean = (
            "scale" not in given,
            "mean" not in given,
        )

    @property
    def layout(self) -> Layout:
        """A chain amplifies differences in rounding, so fix the order of the rows."""
        return super().layout._replace(canonical=True)

    def objective(self, sample: Sample, params: Floats, order: int) -> NoReturn:
        """Refuse."""
        raise NoLikelihoodError("a log-likelihood or its derivatives")

    unit_contributions = objective

    def schedule(
        self, n_iter: int, burn: int | None, thin: int | None, chains: int
    ) -> Schedule:
        """Check the length of the run, and choose how much of it to keep."""
        check_count(chains, "chains", 1, 1000)
        check_count(n_iter, "n_iter", 16)
        burn = min(n_iter // 2, max(1000, n_iter // 5)) if burn is None else burn
        check_count(burn, "burn (which n_iter includes)", 0, n_iter - 8)
        after = n_iter - burn
        thin = -(-after // KEPT_DRAWS) if thin is None else thin
        check_count(thin, "thin", 1, after // 8)
        k, z = self.prior.mean.shape
        if (cells := chains * (after // thin) * k * (k + z)) > MAX_KEPT:
            raise ValueError(
                f"The kept draws would be {cells:,} numbers; the limit is "
                f"{MAX_KEPT:,}. Raise thin."
            )
        room = _INDIVIDUAL_CELLS // (k * self.tastes.setting.n_people)
        each = max(min(max(room, 20), KEPT_INDIVIDUALS) // chains, 1)
        return Schedule(n_iter, burn, thin, -(-after // each))

    def scaled(self, spread: Floats) -> tuple[Prior | HalfTPrior, Floats]:
        """Return the prior, and the inverse of the unit in which it is stated.

        The logarithm of a taste has no units; its prior is centred on a moderate size.
        """
        signed, prior = self.tastes.sign != 0, self.prior
        if signed.any() and self._default_mean and isinstance(prior, HalfTPrior):
            mean = prior.mean.copy()
            mean[signed, 0] = -np.log(spread[signed])
            prior = prior._replace(mean=mean)
        return prior, np.where(signed, 1 / LOG_UNIT, spread)

    def run(
        self, sample: Sample, schedule: Schedule, plan: Starts
    ) -> tuple[list[Chain], Floats]:
        """Run a chain from each start; return them and their draws (chains, S, P)."""
        self.require_evidence(sample, np.ones(len(self.names), dtype=bool))
        traits = np.hstack([batch.covariates for batch in sample.batches]).T.copy()
        # Standardised traits make the prior the same in any units.
        basis = np.diag(1 / np.append(1.0, traits[:, 1:].std(axis=0)))
        basis[0, 1:] = -traits[:, 1:].mean(axis=0) * np.diag(basis)[1:]
        tastes, (prior, spread) = self.tastes, self.scaled(sample.column_scale)
        k, unit = tastes.k, 1 / spread[:, None]
        pooled = tastes.rule.starting_values(pooled_logit(sample, 4).params)[:k]
        size = np.maximum(tastes.sign * pooled, 0.1 / sample.column_scale)
        pooled = np.where(tastes.sign, np.log(size), pooled)

        def started(rng: np.random.Generator) -> Chain:
            centre, width = rng.normal(size=(k, 1)), rng.uniform(0.3, 2, (k, 1))
            start = pooled[:, None] + unit * rng.normal(centre, width, (k, len(traits)))
            standard = (traits @ basis).T
            if isinstance(prior, Prior):
                return WishartChain(tastes, standard, prior, schedule, start, rng)
            return HalfTChain(tastes, standard, prior, schedule, start, rng, spread)

        chains = [started(rng) for rng in streams(generator(plan.seed), plan.n_starts)]
        n_iter, batches = schedule.n_iter, sample.batches
        # A bar needs the chains back now and then; the draws are the same either way.
        with Bar("Sweeps", n_iter * len(chains), plan.progress) as bar:
            piece = max(n_iter // 20, 250) if bar.is_shown else n_iter
            # Timing a few sweeps lets long chains all go to other processes at once.
            begun = time.monotonic()
            _advance(chains, batches, _TIMED_SWEEPS, 1)
            per_sweep = (time.monotonic() - begun) / _TIMED_SWEEPS
            bar.update(sum(chain.done for chain in chains))
            for done in range(_TIMED_SWEEPS, n_iter, piece):
                seconds = per_sweep * (n_iter - done)
                _advance(chains, batches, piece, plan.n_jobs, seconds)
                bar.update(sum(chain.done for chain in chains) - bar.n)
        deltas = basis @ np.array([chain.deltas for chain in chains]).swapaxes(2, 3)
        sigmas, shapes = (
            np.array(v)
            for v in zip(*((c.sigmas, c.shapes) for c in chains), strict=True)
        )
        return chains, self.tastes.packed(deltas, sigmas, shapes)

    def sign_notes(self, sample: Sample) -> list[Note]:
        """Warn of a sign that the pooled choices contradict."""
        tastes = self.tastes
        if not tastes.sign.any():
            return []
        pooled = tastes.rule.starting_values(pooled_logit(sample).params)[: tastes.k]
        if not (contrary := tastes.sign * pooled < 0).any():
            return []
        text = (
            f"A plain logit gives {listing(np.array(tastes.random_names)[contrary])} "
            "the sign that signs= rules out, so its size owes much to the prior. Check "
            "the sign."
        )
        return [Note(text, InferenceWarning)]

    def prior_notes(self, sample: Sample, chains: list[Chain]) -> list[Note]:
        """Say where the prior's scale, and not the choices, sets a variance."""
        prior, names = self.prior, np.array(self.tastes.random_names)
        spread = self.scaled(sample.column_scale)[1]
        if isinstance(prior, HalfTPrior):  # Its tail is too heavy for a mean variance.
            sigma = np.median([chain.sigmas for chain in chains], axis=(0, 1))
            return _half_t_notes(names, np.sqrt(np.diag(sigma)) * spread)
        means = np.mean([chain.mean for chain in chains], axis=(0, 2))
        variances = np.diag(np.mean([chain.sigmas for chain in chains], axis=(0, 1)))
        n = self.tastes.setting.n_people
        share = np.diag(prior.scale) / (
            variances * max(n + prior.df - len(names) - 1, 1)
        )
        odd = ((spread > 5) & (share > 0.05)) | ((spread < 0.3) & (np.abs(means) > 5))
        if odd.any() and self.default_scale:
            text = (
                "The default prior suits attributes that differ by about one. "
                f"{listing(names[odd])} is in much larger or smaller numbers, so the "
                "prior "
                "distorts its variance and the other estimates. Rescale it, or set "
                "priors={'scale': ...}."
            )
            return [Note(text, InferenceWarning)]
        if (share > 0.2).any():
            text = (
                f"The variance of {listing(names[share > 0.2])} owes much to the "
                "prior. "
                "Compare a fit with a smaller priors={'scale': ...}."
            )
            return [Note(text)]
        return []


def _half_t_notes(names: Array, sds: Floats) -> list[Note]:
    """Say where an sd, in units of its column's spread, is in the prior's far tail."""
    if not (far := sds > 4 * HALF_T_SCALE).any():
        return []
    text = (
        f"The sd of {listing(names[far])} moves utility by up to {sds.max():.0f} in a "
        "typical set. Choices so nearly certain hardly bound it, so its size owes much "
        "to the prior. Compare a fit with priors={'scale': ...}."
    )
    return [Note(text, InferenceWarning)]


def mixing_notes(names: list[str], rhats: Floats, sizes: Floats) -> list[Note]:
    """Say which parameters the chains have not explored."""
    poor = ~((rhats <= _POOR_RHAT) & (sizes >= _POOR_SIZE))
    if poor.any():
        worst = [names[i] for i in np.argsort(sizes) if poor[i]]
        text = (
            f"The chains have not converged for {listing(worst)}: R-hat is up to "
            f"{rhats.max():.3f} (at most {_POOR_RHAT} will do) and the effective "
            f"sample size down to {sizes.min():.0f} (at least {_POOR_SIZE}). Raise "
            "n_iter."
        )
        return [Note(text, ConvergenceWarning)]
    if sizes.min() < _SMALL_SIZE:
        text = (
            f"Some effective sample sizes are under {_SMALL_SIZE}, so limits are "
            "rough. Raise n_iter for final results."
        )
        return [Note(text)]
    return []
