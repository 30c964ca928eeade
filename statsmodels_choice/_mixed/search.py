"""Maximum simulated likelihood: the stages of a fit, with or without classes.

The objective, its score and its Hessian are derived in `likelihood`. A fit starts at
the `default_start`, and at random points about it if there are several (`_starts`).

With Sobol or Halton draws (`SimulatedSearch`):

1. Pilot search, `_pilot_search`: come close from each start with a share of the draws.
2. Final search, `_final_search`: Newton steps with all the draws.
3. Diagnosis, `solve`: measure the noise of the draws (see `simulation_error`), and
   look for separation, wrong signs and standard deviations of zero.

With adaptive draws (`AdaptiveSearch`, whose rounds `rounds` drives):

1. Pilot search, `find_anchor`: come close from each start by BHHH steps with
   `PILOT_DRAWS` draws, which move to the respondents' posteriors after every step.
   The best result is the *anchor*.
2. Choice of draws, `choose_draws`: try the kinds of adaptive draws at the anchor, with
   few draws and not all respondents. Their noise also tells how many are needed.
3. Centring, `prepare_sample`: fit each respondent's proposal at the anchor (see
   `draws`). The draws now stay in place, so that the derivatives are exact.
4. Final search from the anchor. Unless the sample is small, it computes few Hessians.
5. Diagnosis, as above. It also tells whether the search ended far from the anchor.
6. If it did, or if the noise is above its target, `rounds` goes back to 2, with the
   estimates as the anchor and perhaps with more draws.

A refit (for a bootstrap, a profile or a test) runs only the final search, from the
start that it is given. If adaptive draws then prove to be centred too far away, it
runs 1, 3 and 4 as well.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._data.blocks import PanelBatch
from .._data.layout import Layout
from .._estimation import jobs
from .._estimation.estimator import (
    Estimate,
    EstimationProblem,
    Estimator,
    Note,
    Search,
    Starts,
)
from .._estimation.record import ClassSearch, required
from .._estimation.sample import Sample
from .._numerics.constraints import Constraints, Objective
from .._numerics.optimize import (
    Maximization,
    Optimum,
    bfgs_update,
    maximize,
    maximize_with_few_hessians,
)
from .._typing import Floats
from .._utils.messages import listing
from .._utils.random import generator, power_of_two
from . import simulation_error
from .drawn import DrawnPopulation
from .draws import Draws

# All the constants here are tuning choices, which steer the search.

# Sizes in units of a *moderate change*, which moves utility by about one in a typical
# set. That of a parameter is 1 / `Maximization.scale`.
START_SD = 0.5
"""An sd at the default start, and when it is tried again from zero."""
_LEAST_START_SD = 0.2
"""The least sd from which a final search starts, since the gradient vanishes at 0."""
_PROBED_SD = 0.7
"""The value at which an sd near zero is checked for being identified."""

_PILOT_TOLERANCE = 0.5
"""A pilot search stops within this many standard errors of its optimum."""
_PILOT_DIVISOR = 8
_LEAST_PILOT_DRAWS = 32
"""A pilot search with Sobol or Halton draws has an eighth of them, or else so many."""
_PILOT_STEPS = 30

PILOT_DRAWS = 64
"""The draws of the adaptive pilot search."""
_ADAPTIVE_PILOT_STEPS = 40
_MOVING_DRAWS_NOISE = 1e-4
"""The `Maximization.noise` of an objective whose draws move between evaluations."""
_LEAST_CURVATURE = 0.4
"""The last step corrects a BHHH matrix if it met at least this share of its curvature.
Less would allow steps that the proposals cannot follow."""
_PROPOSAL_LOSS = 5
"""Proposals are reused unless their point lost this much log-likelihood."""
_FAR_PER_RESPONDENT = 0.25
"""Draws still serve while the mean squared shift of the posteriors is below this."""
_PROFILE_DISTANCE = 40
"""Squared standard errors that lie well beyond any confidence limit."""

_SMALL_SAMPLE = 2_000
"""With fewer sets, a fit is quick enough to spare no pass and no draws."""
_CHEAP_HESSIAN_DIVISOR = 4
"""In a larger one, only the Hessian at the estimates needs more than this part of the
draws."""
_TRIAL_PEOPLE = 500
_TRIAL_PEOPLE_PER_PARAMETER = 20
"""Kinds of draws are tried on at least the larger of these numbers of respondents."""
_TRIAL_RUN = 25
"""Those respondents come in runs of this length, so that most batches have none."""
_CLEARLY_LESS_NOISE = 0.9
"""The other kind of proposal must leave less than this share of the noise."""
_TASTES_ALLOWANCE = 1.5
"""Draws are held as tastes unless a trial finds that so many times as noisy. Their
derivatives have the lighter tails, so that their noise falls faster with more draws."""
_MODERATE_DRAWS = 512
"""The usual kind of draws is kept if so many of them would meet the target."""


E = TypeVar("E", bound="SimulatedSearch")


class _Start(NamedTuple):
    """A start, and whether it may be so far from an optimum as to need a pilot."""

    params: Floats
    needs_pilot: bool


class Pilot(NamedTuple):
    """The end of a pilot search: its best point, in the model's own basis.

    A search for classes also has a record, and notes on what it found.
    """

    anchor: Floats
    iterations: int
    class_search: ClassSearch | None = None
    notes: tuple[Note, ...] = ()


class _Trial(NamedTuple):
    """A kind of draws, some respondents with its proposals, and its noise there."""

    draws: Draws
    centred: Sample
    noise: simulation_error.ExpectedNoise


class SimulatedSearch(Estimator):
    """Each respondent's likelihood is a mean over draws of their tastes."""

    method = "Simulated ML"
    population: DrawnPopulation

    def with_draws(self: E, draws: Draws) -> E:
        """Return this estimator, for its population simulated with other draws."""
        other = copy.copy(self)
        other.population = self.population.with_draws(draws)
        return other

    def corner_widths(self, sample: Sample) -> Floats:
        """Return the width over which each taste, if censored, is to be rounded."""
        raise NotImplementedError

    @property
    def layout(self) -> Layout:
        """Cut the batches so that all their draws fit in cache."""
        population = self.population
        return super().layout._replace(
            n_draws=population.n_draws, logit=population.takes_logit_pass
        )

    @property
    def _cheap_hessian_draws(self) -> int:
        """The draws of a Hessian that only steers the search, or bounds the noise."""
        return self.population.n_draws

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return the simulated log-likelihood, and its first `order` derivatives."""

        def batch_totals(batch: PanelBatch) -> list[Floats]:
            terms = self.population.contributions(params, batch, order)
            if order == 2 and batch.proposal is not None:
                self.population.remember(params, batch, terms)
            # Log-likelihoods and scores come by respondent; the Hessian is summed.
            totals = [by_respondent @ batch.weight for by_respondent in terms[:2]]
            return totals + terms[2:]

        return sample.sum_tuples(batch_totals, batches=True)

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each respondent's log-likelihood or score."""
        return sample.per_respondent(
            lambda batch: self.population.contributions(params, batch, order)[order]
        )

    # Stating the problem.

    def make_problem(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search,
    ) -> EstimationProblem:
        """State the maximisation, unless the fixed values leave it unidentified."""
        self.population.check_fixed(constraints.fixed)
        return super().make_problem(sample, constraints, start, search)

    def _mean_covariates(self, sample: Sample) -> Floats:
        """Return the mean (Z,) of the covariates that shift tastes, after a one."""
        return np.ones(1)

    # The search.

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search from each start, and diagnose the best optimum."""
        estimate = Estimate(problem, self._search(problem))
        if not problem.search.explain:
            return estimate
        population = self.population
        details = estimate.details
        comparison, details.simulation_error = simulation_error.compare_and_measure(
            estimate, population, self._cheap_hessian_draws
        )
        details.mean_covariates = self._mean_covariates(problem.sample)
        if population.draws.adaptive:
            details.llf_slack = simulation_error.llf_slack(estimate, comparison)
            details.llf_noise = comparison.llf_noise
        estimate = self._with_diagnostics(estimate)
        return estimate.with_notes(self._noise_dominated_notes(estimate, comparison))

    def _search(self, problem: EstimationProblem) -> Optimum:
        """Run the pilot and the final search from each start, and keep the best."""
        plan = problem.search.plan
        if plan is None:  # A refit.
            start = problem.start
            zero_sds = self.population.is_sd & (start == 0)
            start = np.where(zero_sds, self._with_sds_off_zero(problem, start), start)
            return self._final_search(problem, start)

        def from_start(start: _Start) -> Optimum:
            if not start.needs_pilot:
                return self._final_search(problem, start.params)
            near, pilot_iterations = self._pilot_search(problem, start.params)
            optimum = self._final_search(problem, near)
            return replace(optimum, iterations=pilot_iterations + optimum.iterations)

        starts = self._starts(problem)
        n_jobs = problem.working.job_count(plan.n_jobs)
        optima = jobs.run(from_start, starts, n_jobs, "Starts", plan.progress)
        return problem.highest(optima)

    def _starts(self, problem: EstimationProblem) -> list[_Start]:
        """List the problem's start, and then random ones a moderate change from it."""
        plan = problem.search.plan or Starts(1)
        use_as_given = problem.start_was_given or problem.search.maxiter == 0
        starts = [_Start(problem.start, needs_pilot=not use_as_given)]
        jumps = generator(plan.seed).normal(
            size=(max(plan.n_starts - 1, 0), len(problem.start))
        )
        for jump in jumps:
            params = problem.start + jump / problem.maximization.scale
            starts.append(_Start(self.feasible(problem, params), needs_pilot=True))
        return starts

    def _pilot_search(
        self, problem: EstimationProblem, start: Floats
    ) -> tuple[Floats, int]:
        """Come close with the first draws; return that point, and the iterations."""
        population = self.population
        n_draws = power_of_two(population.n_draws) // _PILOT_DIVISOR
        draws = population.draws.first(max(_LEAST_PILOT_DRAWS, n_draws))
        pilot = self.with_draws(draws)
        objective = partial(pilot.objective, problem.working)
        maximization = self._pilot_maximization(problem, objective)
        optimum = maximize(maximization, start, maxiter=_PILOT_STEPS)
        if not optimum.converged:  # With few draws the likelihood may have no maximum.
            return start, optimum.iterations
        near = self.feasible(problem, optimum.params)
        return self._with_sds_off_zero(problem, near), optimum.iterations

    def _pilot_maximization(
        self, problem: EstimationProblem, objective: Objective
    ) -> Maximization:
        """State a loose search, in which sds may pass through zero and not stick."""
        maximization = problem.maximization
        may_be_negative = (
            self.population.is_sd
            & (maximization.lower == 0)
            & ~problem.constraints.tied
        )
        lower = np.where(may_be_negative, -maximization.upper, maximization.lower)
        return replace(
            maximization, objective=objective, lower=lower, tolerance=_PILOT_TOLERANCE
        )

    def _final_search(self, problem: EstimationProblem, start: Floats) -> Optimum:
        """Maximise with all the draws, and try again if an sd is caught at zero.

        The exact gradient by an sd vanishes at zero. What is left is simulation noise,
        which can hold the search there although the likelihood curves upwards.
        """
        maximization = problem.maximization
        optimum = self._maximize(problem, start)
        zero_sds = self.population.is_sd & maximization.free & (optimum.params == 0)
        curves_upwards = (np.diag(optimum.hessian)[zero_sds] > 0).any()
        if not curves_upwards or problem.search.maxiter == 0:
            return optimum
        restart = np.where(zero_sds, START_SD / maximization.scale, optimum.params)
        second = self._maximize(problem, self.feasible(problem, restart))
        return problem.highest([optimum, second])

    def _maximize(self, problem: EstimationProblem, start: Floats) -> Optimum:
        """Search from one start, with all the draws."""
        return problem.maximize(start)

    def feasible(self, problem: EstimationProblem, params: Floats) -> Floats:
        """Return a like point with positive sds that meets all the constraints."""
        maximization = problem.maximization
        params = self.population.with_positive_sds(params)
        params = np.clip(params, maximization.lower, maximization.upper)
        params = np.where(maximization.free, params, problem.start)
        if maximization.equalities is None:
            return params
        return maximization.equalities.expand(params)

    def _with_sds_off_zero(self, problem: EstimationProblem, params: Floats) -> Floats:
        """Move free sds away from zero, where the likelihood is nearly level."""
        maximization = problem.maximization
        free_sds = self.population.is_sd & maximization.free
        floor = np.where(free_sds, _LEAST_START_SD, -np.inf) / maximization.scale
        return np.maximum(params, floor).clip(None, maximization.upper)

    # The diagnosis.

    def _with_diagnostics(self, estimate: Estimate) -> Estimate:
        """Add the warnings and notes that concern this kind of population."""
        raise NotImplementedError

    def _zero_sd_notes(self, estimate: Estimate) -> list[Note]:
        """Name the standard deviations that ended on their bound."""
        on_bound = estimate.problem.maximization.free & ~estimate.optimum.interior
        zero_sds = on_bound & self.population.is_sd & (estimate.params == 0)
        if not zero_sds.any():
            return []
        text = (
            f"{listing(np.array(self.names)[zero_sds], 20)} is on its bound of "
            "zero: the data show no such variation in tastes. The other errors "
            "take it as known."
        )
        return [Note(text)]

    def _noise_dominated_notes(
        self, estimate: Estimate, comparison: simulation_error.DrawComparison
    ) -> list[Note]:
        """Warn of parameters that only simulation noise determines.

        At an sd near zero even a sound model's score is noise, so such an sd is
        judged at a larger value.
        """
        population = self.population
        problem = estimate.problem
        optimum = estimate.optimum
        small_sds = simulation_error.is_small_sd(problem, population, optimum.params)
        small_sds &= problem.maximization.free
        if estimate.converged and small_sds.any():
            probed_sds = _PROBED_SD / problem.maximization.scale
            params = np.where(small_sds, probed_sds, optimum.params)
            probe = replace(
                optimum,
                params=self.feasible(problem, params),
                interior=optimum.interior | small_sds,
            )
            estimate = replace(estimate, optimum=probe)
            comparison = simulation_error.compare_draws(estimate, population, 0)
        return simulation_error.noise_dominated_notes(estimate, population, comparison)

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Compare the noise of the draws with the standard errors."""
        notes = super().covariance_notes(estimate, cov, cov_type)
        if not estimate.converged:
            return notes
        se = np.sqrt(np.diag(estimate.embed(cov)).clip(0))
        error = required(estimate.details.simulation_error)
        noise_in_se = (error.noise[se > 0] / se[se > 0]).max(initial=0)
        return notes + simulation_error.noise_notes(
            noise_in_se, error.se_change, self.population.draws
        )


def _with_proposals(
    population: DrawnPopulation, params: Floats, pilot: bool, sample: Sample
) -> Sample:
    """Give every batch of a sample in memory its proposals at `params`."""
    of_batch = partial(population.with_proposals, params, pilot=pilot)
    return replace(sample, batches=list(sample.map(of_batch, True)))


def _with_split_batches(n_parts: int, sample: Sample) -> Sample:
    """Cut every batch of a sample in memory into `n_parts`."""
    parts = [part for batch in sample.batches for part in batch.split(n_parts)]
    return replace(sample, batches=parts)


def with_some_respondents(stride: int, sample: Sample) -> Sample:
    """Keep every `stride`-th run of respondents, of a sample in memory."""
    batches = []
    for batch in sample.batches:
        kept = np.flatnonzero(batch.people // _TRIAL_RUN % stride == 0)
        if len(kept):
            batches.append(batch if stride == 1 else batch.subset(kept))
    return replace(sample, batches=batches)


class AdaptiveSearch(SimulatedSearch):
    """The simulated likelihood with draws about each respondent's posterior."""

    @property
    def layout(self) -> Layout:
        """Cut large batches for the pilot's few draws; `prepare_sample` splits them."""
        return super().layout._replace(n_draws=PILOT_DRAWS)

    @property
    def _is_small(self) -> bool:
        return self.population.setting.sample_stats.n_sets < _SMALL_SAMPLE

    @property
    def _has_cheap_hessians(self) -> bool:
        """Whether a search may as well compute the exact Hessian at every step."""
        population = self.population
        is_costly = len(population.rules) > 1 and population.n_draws > _MODERATE_DRAWS
        return self._is_small and not is_costly

    @property
    def _cheap_hessian_draws(self) -> int:
        return self.population.n_draws if self._is_small else self._steering_draws

    @property
    def _steering_draws(self) -> int:
        """The draws of the Hessian from which a search starts."""
        n_draws = self.population.n_draws
        if n_draws < _CHEAP_HESSIAN_DIVISOR * _LEAST_PILOT_DRAWS:
            return n_draws
        return power_of_two(n_draws) // _CHEAP_HESSIAN_DIVISOR

    def centred(self, sample: Sample, params: Floats, pilot: bool = False) -> Sample:
        """Return the sample with its draws centred on the posteriors at `params`."""
        centre = partial(_with_proposals, self.population, params, pilot)
        return sample.transformed(centre)

    def prepare_sample(self, sample: Sample) -> Sample:
        """Centre the draws at the anchor, and cut the batches to fit all the draws."""
        anchor = self.population.draws.anchor
        if anchor is not None:
            sample = self.centred(sample, anchor)
        n_parts = math.ceil(self.population.n_draws / PILOT_DRAWS)
        return sample.transformed(partial(_with_split_batches, n_parts))

    def find_anchor(self, problem: EstimationProblem) -> Pilot:
        """Run the pilot search from each start, and return the best end."""
        plan = problem.search.plan or Starts(1)
        starts = [start.params for start in self._starts(problem)]
        search = partial(self.search_with_moving_draws, problem)
        n_jobs = problem.working.job_count(plan.n_jobs)
        optima = jobs.run(search, starts, n_jobs, "Starts", plan.progress)
        best = problem.highest(optima)
        anchor = problem.basis @ self.feasible(problem, best.params)
        return Pilot(anchor, best.iterations)

    def next_anchor(self, problem: EstimationProblem, params: Floats) -> Floats:
        """Return the anchor of the round that follows a fit with these estimates."""
        return params

    def choose_draws(
        self, problem: EstimationProblem, draws: Draws, allow_tastes: bool
    ) -> tuple[Draws, float]:
        """Return the kind of `draws` that suits their anchor, and its expected noise.

        That is the worst ratio to a target. The usual kind is held as standard normals,
        and is refined if the sample is small. Others are tried only if it is noisy, so
        that nested models mostly get the same kind, and their noise cancels in a test.
        """
        population = self.population
        params = np.linalg.solve(problem.basis, np.asarray(draws.anchor))
        small_sds = simulation_error.is_small_sd(problem, population, params)
        judged = problem.maximization.free & ~small_sds
        enough = max(_TRIAL_PEOPLE, _TRIAL_PEOPLE_PER_PARAMETER * len(params))
        stride = max(population.setting.n_people // enough, 1)
        some = problem.working.transformed(partial(with_some_respondents, stride))
        n_draws = draws.points.shape[1]

        def run_trial(kind: Draws, centred: Sample | None = None) -> _Trial:
            few = population.with_draws(kind._replace(points=population.draws.points))
            if centred is None:
                centred = some.transformed(partial(_with_proposals, few, params, False))
            noise = simulation_error.expected_noise(few, centred, params, judged)
            return _Trial(kind, centred, noise)

        def chosen(trial: _Trial) -> tuple[Draws, float]:
            return trial.draws, trial.noise.ratio_with(n_draws / population.n_draws)

        usual = run_trial(draws._replace(refined=self._is_small, held_as_tastes=False))
        if usual.noise.ratio_with(_MODERATE_DRAWS / population.n_draws) <= 1:
            return chosen(usual)

        other = run_trial(usual.draws._replace(refined=not self._is_small))
        most = _CLEARLY_LESS_NOISE * usual.noise.llf_noise
        best = other if other.noise.llf_noise < most else usual

        all_normal = set(population.draw_distributions) == {"normal"}
        has_panel = population.setting.n_people < population.setting.sample_stats.n_sets
        if allow_tastes and all_normal and has_panel and not small_sds.any():
            held = run_trial(best.draws._replace(held_as_tastes=True), best.centred)
            most = _TASTES_ALLOWANCE * best.noise.ratio_to_target
            if held.noise.ratio_to_target < most:
                return chosen(held)
        return chosen(best)

    def _maximize(self, problem: EstimationProblem, start: Floats) -> Optimum:
        """Compute few Hessians, unless they are cheap or the user steers the search."""
        search = problem.search
        is_default = search._replace(explain=True, plan=None) == Search()
        if self._has_cheap_hessians or not is_default:
            return problem.maximize(start)
        draws = self.population.draws.first(self._steering_draws)
        cheap = self.with_draws(draws)
        first_hessian = cheap.objective(problem.working, start, 2)[2]
        return maximize_with_few_hessians(problem.maximization, start, first_hessian)

    def _bhhh_objective(self, sample: Sample, params: Floats) -> list[Floats]:
        """Return the log-likelihood, the score, and -Σ w s s' in place of the Hessian.

        That is negative definite however few the draws are.
        """

        def batch_totals(batch: PanelBatch) -> list[Floats]:
            loglike, scores = self.population.contributions(params, batch, 1)
            weighted = scores * batch.weight
            return [loglike @ batch.weight, weighted.sum(axis=1), -weighted @ scores.T]

        return sample.sum_tuples(batch_totals, batches=True)

    def search_with_moving_draws(
        self, problem: EstimationProblem, start: Floats, slack: float = 0.0
    ) -> Optimum:
        """Take BHHH steps, and centre the draws anew at the points that are tried.

        They stay while the mean squared shift of the posteriors is below `slack`.
        """
        # Each centring starts from the proposals of the last point that was not poor.
        last_sample = problem.working
        last_llf: float | None = None
        last_params = start
        last_score: Floats = np.zeros(len(start))
        last_centre = start
        last_products: Floats | None = None  # Σ w s s' / Σ w
        total_weight = problem.working.total_respondent_weight if slack else 1.0

        def objective(params: Floats, order: int) -> list[Floats]:
            nonlocal last_sample, last_llf, last_params, last_score
            nonlocal last_centre, last_products
            sample = last_sample
            centre = last_centre
            shift = params - centre
            if last_products is None or not 0 < shift @ last_products @ shift < slack:
                sample = self.centred(last_sample, params, pilot=True)
                centre = params
            llf, score, hessian = self._bhhh_objective(sample, params)
            products = -hessian / total_weight
            # Under a wrong model BHHH steps overshoot, and would swing to and fro.
            step = params - last_params
            change = score - last_score
            expected = step @ hessian @ step
            if expected < 0 and step @ change / expected > _LEAST_CURVATURE:
                hessian = bfgs_update(hessian, step, change)
            allowed_loss = _PROPOSAL_LOSS * sample.mean_weight
            if last_llf is None or llf > last_llf - allowed_loss:
                last_sample = sample
                last_llf = float(llf)
                last_params = params
                last_score = score
                last_centre = centre
                last_products = products
            return [llf, score, hessian]

        maximization = self._pilot_maximization(problem, objective)
        # The draws move, so the score is not quite the gradient of the values.
        maximization = replace(maximization, noise=_MOVING_DRAWS_NOISE)
        search = problem.search
        maxiter = _ADAPTIVE_PILOT_STEPS if search.maxiter is None else search.maxiter
        return maximize(maximization, start, maxiter=maxiter, disp=search.disp)

    def _is_far_from_anchor(
        self, problem: EstimationProblem, optimum: Optimum, most: float
    ) -> bool:
        """Tell whether the squared distance, in standard errors, reaches `most`."""
        anchor = np.linalg.solve(
            problem.basis, np.asarray(self.population.draws.anchor)
        )
        gap = optimum.params - anchor
        hessian = optimum.hessian
        if problem.maximization.equalities is not None:  # Take that of all parameters.
            hessian = problem.maximization.objective(optimum.params, 2)[2]
        return not abs(gap @ hessian @ gap) < most * problem.working.mean_weight

    def _lost_tastes(self, optimum: Optimum) -> bool:
        """Tell whether draws that are held as tastes failed, as near an sd of zero."""
        population = self.population
        if not population.draws.held_as_tastes:
            return False
        return not (optimum.converged and population.holds_tastes_at(optimum.params))

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Also record whether the draws should be centred anew at the estimates."""
        estimate = super().solve(problem)
        if problem.search.explain:
            # A reported fit must be ten times as close as draws that merely serve.
            most = _FAR_PER_RESPONDENT * self.population.setting.n_people / 10 + 1
            far = self._is_far_from_anchor(problem, estimate.optimum, most)
            estimate.details.far_from_anchor = far or self._lost_tastes(
                estimate.optimum
            )
        return estimate

    def _search(self, problem: EstimationProblem) -> Optimum:
        """Run the final search; a refit that ends far away centres the draws anew."""
        if problem.search.plan is not None:  # `find_anchor` has tried the starts.
            return self._final_search(problem, problem.start)
        optimum = super()._search(problem)
        # Moving the draws makes a profile jump a little, so not near its limits.
        n_people = self.population.setting.n_people
        most = _FAR_PER_RESPONDENT * n_people + _PROFILE_DISTANCE
        far = self._is_far_from_anchor(problem, optimum, most)
        if not (far or self._lost_tastes(optimum)):
            return optimum
        draws = self.population.draws._replace(held_as_tastes=False)
        return self.with_draws(draws).search_from_afar(problem, problem.start)

    def search_from_afar(self, problem: EstimationProblem, start: Floats) -> Optimum:
        """Run a pilot search, centre the draws at its end, and finish there."""
        pilot = self.search_with_moving_draws(problem, start)
        return self.search_about(problem, self.feasible(problem, pilot.params))

    def search_about(self, problem: EstimationProblem, anchor: Floats) -> Optimum:
        """Centre the draws at a point, and run the final search from there."""
        return self._final_search(self.centred_problem(problem, anchor), anchor)

    def centred_problem(
        self, problem: EstimationProblem, anchor: Floats
    ) -> EstimationProblem:
        """Return the problem with its draws centred at some working parameters."""
        working = self.centred(problem.working, anchor)
        objective = partial(self.objective, working)
        maximization = replace(problem.maximization, objective=objective)
        return replace(problem, working=working, maximization=maximization)
