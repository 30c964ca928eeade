"""What every estimator supplies, with the defaults of maximum likelihood."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from .._typing import Floats, Mask
from ..data.blocks import Block
from ..data.blocks.layout import Layout
from ..estimation import covariance
from ..estimation.covariance import Sampling
from ..estimation.linalg import decorrelating_basis, inverse
from ..estimation.optimizer import Problem
from ..estimation.restrictions import Restrictions
from ..estimation.sample import Sample
from ..estimation.task import REFIT, Estimate, Note, Search, Task
from ..estimation.walls import along_walls, share_groups, tied_walls, within_shares
from ..exceptions import InferenceWarning
from ..populations.base import Population

_NUMERICAL_FLOOR = 1e-5


class Estimator:
    """An objective over samples, and the search for its maximum. It holds no data.

    A *unit* is what the likelihood sums over: a respondent if the population is
    `by_respondent`, and else a set.
    """

    method = "Maximum Likelihood"
    penalized = False
    takes_cases = False
    cov_types: Mapping[str, str] = covariance.DESCRIPTIONS

    def __init__(self, population: Population) -> None:
        self.population, self.names = population, population.names

    @property
    def layout(self) -> Layout:
        """How the data should be cut."""
        rules = self.population.rules
        return Layout(
            by_respondent=self.population.by_respondent,
            small=any((rule.utility_signs() != 1).any() for rule in rules),
            levels=any(rule.needs_levels or rule.needs_labels for rule in rules),
            linear=all(rule.is_linear for rule in rules),
            exact=any(rule.needs_levels for rule in rules),
            n_shapes=max(len(rule.shapes()) for rule in rules),
        )

    def prepare(self, block: Block) -> Block:
        """Change a block once, before any fit."""
        return block

    def ready(self, sample: Sample) -> Sample:
        """Complete the whole sample once, before any fit."""
        return sample

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return what is maximised, and its first `order` derivatives."""
        raise NotImplementedError

    def own_parts(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each unit's log-likelihood or score, without weights or a penalty."""
        raise NotImplementedError

    def penalty_share(
        self, sample: Sample, params: Floats, order: int
    ) -> Floats | float:
        """Return one unit's part of any penalty, or of its gradient."""
        return 0.0

    def parts(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return `own_parts` with their shares of the penalty."""
        share = self.penalty_share(sample, params, order)
        return self.own_parts(sample, params, order) + share

    def origin(self, sample: Sample) -> Floats:
        """Return the default start."""
        return np.zeros(len(self.names))

    def unused(self, sample: Sample) -> Mask:
        """Mark the parameters that have no effect, which a fit holds at zero."""
        return self.population.unused

    def _mixable(self) -> Mask:
        """Mark the columns that a change of basis may mix."""
        return self.population.rules[0].utility_signs() == 1

    def _working(self, sample: Sample, limits: Restrictions) -> tuple[Sample, Floats]:
        """Return the sample in a well-conditioned basis, and the way back from it."""
        k, basis = self.population.k, np.eye(len(self.names))
        linear = self._mixable() & limits.plain[:k]
        if (turn := decorrelating_basis(sample.root, linear, limits.free[:k])) is None:
            return sample, basis
        basis[:k, :k] = turn
        return sample.rotated(turn), basis

    def _scale(self, working: Sample, start: Floats) -> Floats:
        """Return the inverse of a moderate change in each parameter."""
        return working.units(self.names)

    def task(
        self, sample: Sample, limits: Restrictions, start: Floats | None, search: Search
    ) -> Task:
        """State the maximisation, in the basis that suits the optimiser."""
        population = self.population
        for rule, at in zip(population.rules, population.positions, strict=True):
            rule.check_free(limits.free[at])
        (working, basis), free = self._working(sample, limits), limits.free
        first = self.origin(sample) if start is None else start
        first = within_shares(first, limits, share_groups(population))
        first = np.where(np.isnan(limits.held), first, limits.held)
        if working is not sample:
            first = np.where(free, np.linalg.solve(basis, first), first)
        first = np.clip(first, limits.lower, limits.upper)
        problem = Problem(
            partial(self.objective, working),
            self._scale(working, first),
            free,
            limits.lower,
            limits.upper,
            sample.unit,
            ties=limits.ties,
        )
        started = start is not None
        return Task(sample, working, basis, problem, first, started, search, limits)

    def solve(self, task: Task) -> Estimate:
        """Find the optimum, and what there is to say about it."""
        return Estimate(task, task.best([task.start]))

    def estimate(
        self,
        sample: Sample,
        limits: Restrictions,
        start: Floats | None,
        search: Search = REFIT,
    ) -> Estimate:
        """Maximise within some restrictions, and give no warning."""

        def solve(limits: Restrictions, start: Floats | None) -> Estimate:
            return self.solve(self.task(sample, limits, start, search))

        found = solve(limits, start)
        if found.converged or not len(walls := self._walls(limits)):
            return found
        return along_walls(found, walls, solve)

    def _walls(self, limits: Restrictions) -> Floats:
        rows = [tied_walls(limits)]
        for at in share_groups(self.population):
            rows.append(np.zeros((1, len(self.names) + 1)))
            rows[-1][0, [*at, -1]] = 1
        return np.unique(np.vstack(rows), axis=0)

    def require_evidence(self, sample: Sample, free: Mask) -> None:
        """Refuse `free` shapes that have no effect on any set of these data."""
        population = self.population
        for rule, at in zip(population.rules, population.positions, strict=True):
            if rule.flat_cause:
                idle = free[at] & (sample.sum(rule.evidence) == 0)
                if idle.any():
                    raise rule.undetermined(np.array(self.names)[at[idle]].tolist())

    def llf(self, estimate: Estimate) -> float:
        """Return the log-likelihood without any penalty."""
        return estimate.optimum.value

    def covariance(
        self, estimate: Estimate, cov_type: str, sampling: Sampling
    ) -> Floats | None:
        """Return the covariance of the interior working parameters."""
        if (bread := estimate.bread) is None or cov_type == "nonrobust":
            return bread
        sample, params = estimate.task.working, estimate.optimum.params
        share, ties = self.penalty_share(sample, params, 1), estimate.task.problem.ties
        pick = (np.eye(len(params)) if ties is None else ties.matrix)[
            :, estimate.optimum.interior
        ]
        meat = sampling.products(
            cov_type,
            sample,
            lambda part: (self.own_parts(part, params, 1) + share) @ pick,
        )
        return estimate.invert(meat) if cov_type == "opg" else bread @ meat @ bread

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Return what this estimator has to say about a covariance."""
        end = estimate.optimum
        information = -end.hessian[np.ix_(end.interior, end.interior)]
        numerical = any(rule.is_numerical for rule in self.population.rules)
        if not numerical or inverse(information, _NUMERICAL_FLOOR) is not None:
            return []
        text = (
            "Some parameters are nearly collinear, and the rule's second derivatives "
            "are numerical, so the errors may be off by a percent or more. Centre "
            "those columns, or give the rule its gradient."
        )
        return [Note(text, InferenceWarning)]
