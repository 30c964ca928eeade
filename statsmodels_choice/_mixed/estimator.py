"""The mixed logit's estimator: its start, its scales and its diagnosis.

`search` has the stages of the fit, which latent classes with random tastes share.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation.estimator import (
    Estimate,
    EstimationProblem,
    Note,
    Search,
)
from .._estimation.homogeneous import pooled_logit
from .._estimation.sample import Sample
from .._estimation.separation import Separation, proves_overlap, separation_in
from .._numerics.constraints import Constraints
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import InferenceWarning
from . import starts
from .population import MixingDistribution
from .search import START_SD, AdaptiveSearch, SimulatedSearch

# These are tuning choices. Sizes are in units of a moderate change, as in `search`.
_LEAST_START_SIZE = 0.1
"""The least size at which a lognormal or censored taste starts."""
_LEAST_MONEY = 0.05
"""The least size of the cost's coefficient by which others are divided."""
_LOG_SCALE = 2.0
"""A moderate change in the logarithm of a taste is the inverse of this."""
_CORNER_WIDTH = 0.02
"""The utility over which a censored taste is rounded; its mean moves by about 1e-4."""


class SimulatedLikelihood(SimulatedSearch):
    """The likelihood of one mixing distribution for everyone."""

    population: MixingDistribution

    def corner_widths(self, sample: Sample) -> Floats:
        """Return a small share of a moderate change in each taste."""
        return _CORNER_WIDTH * self.logit_tastes(sample)[1]

    def logit_tastes(self, sample: Sample) -> tuple[Floats, Floats]:
        """Return a pooled logit's tastes (P,), and a moderate change in each."""
        return self._as_tastes(sample, self._pooled_params(sample))

    @property
    def _has_expression(self) -> bool:
        return self.population.setting.design.nonlinear is not None

    def _pooled_params(self, sample: Sample) -> Floats:
        """Return parameters (P,) of the rule that roughly suit everyone."""
        rule = self.population.rule
        if self._has_expression:
            return starts.pooled_start(self.population, sample, None)
        return rule.starting_values(pooled_logit(sample).params)

    def _as_tastes(self, sample: Sample, params: Floats) -> tuple[Floats, Floats]:
        """Turn the rule's parameters into tastes, and a moderate change in each."""
        tastes = params.copy()
        change = 1 / sample.expanded_parameter_scale(self.population.rule.names)
        m = self.population.money
        if m is not None:  # Willingness to pay is -β_k / β_m.
            k = self.population.k
            size = max(abs(tastes[m]), _LEAST_MONEY * change[m])
            money = np.copysign(size, self.population.taste_map.sign[m] or tastes[m])
            tastes[:k] = -tastes[:k] / money
            tastes[m] = money
            change[:k] = change[:k] / abs(money)
            change[m] = abs(money) / 3
        return tastes, change

    def default_start(self, sample: Sample) -> Floats:
        """Start at the pooled logit's coefficients."""
        return self.start_at(sample, self._pooled_params(sample))

    def make_problem(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search,
    ) -> EstimationProblem:
        """State the maximisation; an expression's start depends on the fixed values."""
        if start is not None or not self._has_expression:
            return super().make_problem(sample, constraints, start, search)
        first = self.expression_start(sample, constraints.fixed)
        problem = super().make_problem(sample, constraints, first, search)
        return replace(problem, start_was_given=False)

    def expression_start(self, sample: Sample, fixed: Floats) -> Floats:
        """Return the start of a model with an expression; `fixed` is NaN where free."""
        population = self.population
        pooled = starts.pooled_start(population, sample, fixed)
        scaled = starts.scaled_at_pooled(population.rule, sample, pooled)
        first = self.start_at(scaled, pooled)
        first = np.where(np.isnan(fixed), first, fixed)
        return starts.off_saddle(population, sample, first)

    def start_at(self, sample: Sample, rule_params: Floats) -> Floats:
        """Start at the rule's parameters, with moderate sds and no correlation.

        Those of error components may be left out.
        """
        n_left_out = len(self.population.rule.names) - len(rule_params)
        tastes, change = self._as_tastes(sample, np.pad(rule_params, (0, n_left_out)))
        taste_map = self.population.taste_map
        lognormal = taste_map.is_lognormal
        is_sd = self.population.is_sd
        # The index of a lognormal or censored taste describes its size.
        size = np.maximum(taste_map.sign * tastes, _LEAST_START_SIZE * change)
        means = np.select(
            [lognormal, taste_map.sign != 0], [np.log(size), size], tastes
        )
        sds = np.where(lognormal, START_SD, START_SD * change)
        start = np.zeros(len(self.names))
        n_means = self.population.n_means
        start[:n_means] = means[:n_means]
        start[is_sd] = sds[taste_map.target[is_sd]]
        return start

    def _mean_covariates(self, sample: Sample) -> Floats:
        """Return the respondents' weighted mean covariates (Z,), from the intercept."""
        if not self.population.covariate_names:
            return np.ones(1)
        total = sample.sum(lambda batch: batch.covariates @ batch.weight, batches=True)
        return total / total[0]

    def _working(
        self, sample: Sample, constraints: Constraints
    ) -> tuple[Sample, Floats]:
        """Also centre the covariates, so that the means keep their usual size.

        μ + δ c = μ* + δ (c - c̄), so the model's mean is μ = μ* - δ c̄.
        """
        working, basis = super()._working(sample, constraints)
        taste_map = self.population.taste_map
        shifts = np.flatnonzero(self.population.is_shift)
        shifted_means = taste_map.target[shifts]
        movable = constraints.free & constraints.unconstrained
        if not (len(shifts) and movable[shifts].all() and movable[shifted_means].all()):
            return working, basis
        centre = np.append(0.0, self._mean_covariates(sample)[1:])
        centring = np.eye(len(centre))
        centring[0] -= centre
        covariate = taste_map.source[shifts] - len(self.population.random)
        basis[shifted_means, shifts] = -centre[covariate]
        return working.with_covariate_basis(centring), basis

    def _mixable(self) -> Mask:
        """Mark the columns that a change of basis may mix: none that is random."""
        population = self.population
        if population.money is not None or population.rule.needs_levels:
            return np.zeros(population.k, dtype=bool)
        is_random = np.isin(np.arange(population.k), population.columns)
        return super()._mixable() & ~is_random

    def _scale(self, working: Sample, start: Floats) -> Floats:
        if self._has_expression:
            working = starts.scaled_at(self.population, working, start)
        return self.parameter_scale(working, start)

    def parameter_scale(self, working: Sample, start: Floats) -> Floats:
        """Return the inverse of a moderate change in each parameter.

        It is that of the parameter's index, times the size of its row of the draws.
        """
        taste_map = self.population.taste_map
        index_scale = working.expanded_parameter_scale(self.population.rule.names)
        m = taste_map.money
        if m is not None:  # Willingness to pay enters utility times β_m.
            money = np.exp(start[m]) if taste_map.is_lognormal[m] else abs(start[m])
            money = max(money, _LEAST_MONEY / index_scale[m])
            index_scale[taste_map.priced] *= money
            index_scale[m] = 1 / money
        index_scale = np.where(taste_map.is_lognormal, _LOG_SCALE, index_scale)
        row_scale = np.ones(1 + len(self.population.random))
        if self.population.covariate_names:
            sizes = np.linalg.norm(np.asarray(working.covariate_root), axis=0)
            row_scale = np.append(row_scale, sizes[1:])
        return index_scale[taste_map.target] * row_scale[taste_map.source]

    def _with_diagnostics(self, estimate: Estimate) -> Estimate:
        """Add the warnings and notes on separation, signs and bounds."""
        problem = estimate.problem
        population = self.population
        rule = population.rule
        free = problem.maximization.free
        logit = pooled_logit(problem.sample)
        notes = []

        undetermined = None
        if population.k and not proves_overlap(problem.sample, logit):
            verdict = separation_in(problem, problem.sample, estimate.optimum)
            if verdict:
                remedy = "Remove them, or use HierarchicalBayesLogit."
                notes.append(Separation.of(verdict, self.names).note(remedy))
                columns = np.flatnonzero(verdict.undetermined)
                undetermined = np.isin(population.taste_map.target, columns) & free
        estimate.details.separated = undetermined is not None

        covariates = estimate.details.mean_covariates
        means = population.taste_moments(estimate.params, covariates)[0]
        on_bound = free & ~estimate.optimum.interior
        pooled = rule.starting_values(logit.params)
        if self._has_expression and population.taste_map.sign.any():
            # A plain logit lacks the expression, so fit that, with any scale held.
            fixed = problem.constraints.fixed
            pooled = starts.pooled_start(population, problem.sample, fixed)
        texts = self._sign_warnings(means, pooled)
        texts += rule.doubts(means, on_bound[: len(rule.names)])
        notes += [Note(text, InferenceWarning) for text in texts]
        notes += self._zero_sd_notes(estimate)
        return replace(estimate, notes=notes, undetermined=undetermined)

    def _sign_warnings(self, mean_tastes: Floats, logit_params: Floats) -> list[str]:
        """Warn of a sign that the pooled logit contradicts, and of a positive cost."""
        taste_map = self.population.taste_map
        m = taste_map.money
        implied = logit_params
        if m is not None:  # -β_k β_m has the sign of willingness to pay.
            implied = np.where(taste_map.priced, -implied * implied[m], implied)
        contrary = [self.names[k] for k in np.flatnonzero(taste_map.sign * implied < 0)]
        texts = []
        if contrary:
            texts.append(
                f"A plain logit gives {listing(contrary)} the sign that its "
                "distribution rules out. A cost needs 'negative lognormal' or "
                "'negative censored normal'."
            )
        if m is not None and mean_tastes[m] > 0:
            texts.append(
                f"The coefficient of {self.names[m]!r} is positive, so the signs of "
                "willingness to pay are reversed. Use the cost itself, not its "
                "negative."
            )
        return texts


class AdaptiveLikelihood(SimulatedLikelihood, AdaptiveSearch):
    """The same, with draws about each respondent's posterior."""
