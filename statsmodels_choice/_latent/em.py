"""Random starts, and the exact local search from them: EM, then Newton's method.

The notation is that of `population`.

EM
--
The E-step finds the posteriors h_qs at the current parameters θ₀. With them fixed, the
M-step raises the expected complete-data log-likelihood

    Q(θ) = Σ_q w_q Σ_s h_qs (log L_qs(β_s) + log π_qs(γ)),

which is a weighted logit for each class, and a logit of the posteriors on z. By
Jensen's inequality, ℓ(θ) - ℓ(θ₀) >= Q(θ) - Q(θ₀), with equality at θ₀. So whatever
raises Q raises ℓ, and at θ₀ the gradient of Q is the score g, equation (1) there. The
Hessian H of Q is the complete-data Hessian, equation (2). One evaluation thus gives the
E-step and all that the M-step needs, which is a single Newton step on Q:

    θ₁ = θ₀ + t (-H)⁻¹ g,    with t <= 1 reduced until ℓ(θ₁) >= ℓ(θ₀).

A penalty is added to ℓ and to g, but not to H.

Extrapolation
-------------
EM converges linearly, so ``method="em"`` extrapolates (SQUAREM: Varadhan and Roland,
"Simple and globally convergent methods for accelerating the convergence of any EM
algorithm"). From three iterates, with r = θ₁ - θ₀ and v = θ₂ - 2θ₁ + θ₀, it tries

    θ = θ₀ + 2a r + a² v,    a = |r| / |v|.

If the errors shrink by a constant factor ρ, then a = 1 / (1 - ρ) and θ is the limit;
a = 1 gives θ₂. One EM step follows, and is kept if ℓ is no lower there than at θ₂.

Many starts
-----------
`MultistartSearch` takes every start through a brief stage and finishes only some. It is
the entire search with ``explore=False``; otherwise `global_search` has it finish the
best optima of the surrogate.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._data.blocks import PanelBatch
from .._data.checks import triangular_root
from .._estimation import jobs
from .._estimation.estimator import EstimationProblem, Starts
from .._estimation.homogeneous import pooled_logit
from .._estimation.sample import Sample
from .._numerics.constraints import Objective
from .._numerics.optimize import Optimum, pushed_against_bound
from .._typing import Floats, Mask
from .._utils.progress import Bar
from .._utils.random import generator
from .expression_starts import ExpressionStarts
from .population import Classes

# All these values, and the distributions of the starts, are tuning choices.
N_STARTS = 40
"""The default number of random starts, which sets the effort of the search."""
SAME_VALUE = 1e-3
"""Objectives so close, at a mean weight of one, count as the same optimum."""

# The brief stage takes at least so many EM steps, and stops at this gain per
# respondent. For a direct method it takes so many Newton steps instead.
_MIN_EM_STEPS = 5
_MIN_MEAN_GAIN = 0.01
_BRIEF_NEWTON_STEPS = 8
# The quota of random starts to finish; it can double while too few of them agree.
_FINISHED_PERCENT = 30
_MIN_FINISHED = 6
_MIN_AGREEING = 3

# The M-step: a ridge per respondent for an empty class's singular Hessian, the largest
# change of a scaled parameter, and how often the step may be cut to a third.
_RIDGE = 1e-10
_MAX_STEP = 5
_MAX_BACKTRACKS = 20
_ROUNDING = 1e-14  # A relative fall of the objective that does not count.
# EM alone ends after so many steps, or once g'(-H)⁻¹g is this small.
_EM_MAXITER = 5_000
_EM_DECREMENT = 1e-18
_MIN_EXTRAPOLATION_CAP = 4.0  # The cap on a; it grows after a success.


class CovariateMoments(NamedTuple):
    """The unweighted `mean` and `sd` (Z,) of the respondents' covariates.

    `intercept` (Z,) solves intercept'z = 1 by least squares, so that adding c times it
    to a class's membership coefficients adds c to everyone's log odds of that class.
    """

    mean: Floats
    sd: Floats
    intercept: Floats


def covariate_moments(sample: Sample) -> CovariateMoments:
    """Summarise the covariates of all respondents."""
    n_people, total = sample.sum_tuples(
        lambda batch: (len(batch.people), batch.covariates.sum(axis=1)), batches=True
    )
    mean = total / n_people
    squares = sample.sum(
        lambda batch: ((batch.covariates.T - mean) ** 2).sum(axis=0), batches=True
    )

    def root_with_ones(part: Sample) -> Floats:
        pieces = (
            np.vstack([batch.covariates, np.ones(len(batch.people))]).T
            for batch in part.batches
        )
        return triangular_root(pieces, len(mean) + 1)

    # The triangular factors of [z, 1] give the same least squares as its rows.
    roots = np.vstack(sample.each(root_with_ones))
    intercept = np.linalg.lstsq(roots[:, :-1], roots[:, -1], rcond=None)[0]
    return CovariateMoments(mean, np.sqrt(squares / n_people), intercept)


def class_shares(sample: Sample, classes: Classes, params: Floats) -> Floats:
    """Return the weighted mean prior (S,) of each class."""

    def summed_priors(batch: PanelBatch) -> Floats:
        return classes.priors(params, batch.covariates) @ batch.weight

    total = sample.sum(summed_priors, batches=True)
    return total / total.sum()


class Perturbation(Enum):
    """A way to draw a class's coefficients from those of the pooled logit."""

    WHITENED_NOISE = auto()  # Add noise that moves utility alike in all directions.
    COLUMN_NOISE = auto()  # Add independent noise, in each column's own scale.
    RESCALED = auto()  # Multiply by one factor, which varies a little by column.
    STRETCHED = auto()  # Multiply by independent factors, at times negative.
    MAGNIFIED_NOISE = auto()  # Add column noise, and multiply by one large factor.


ADDITIVE = (Perturbation.WHITENED_NOISE, Perturbation.COLUMN_NOISE)
NEAR_POOLED = (*ADDITIVE, Perturbation.RESCALED)


class StartGenerator:
    """Random classes about the pooled logit.

    Attributes
    ----------
    pooled, column_scale : ndarray, shape (K,)
        The pooled logit's coefficients, and the typical size of each column.
    whiten : ndarray, shape (K, K)
        Maps a unit vector to coefficients whose utility differences are of size one.
    intercept : ndarray, shape (Z,)
        See `CovariateMoments`.
    expressions : ExpressionStarts or None
        For the parameters of ``nonlinear=``.
    """

    def __init__(
        self, sample: Sample, classes: Classes, rng: np.random.Generator
    ) -> None:
        self.classes = classes
        self.rng = rng
        fit = pooled_logit(sample)
        # A separated fit is on its way to infinity, so shrink it.
        self.pooled = fit.params / (1 if fit.converged else 4)
        self.expressions = None
        if classes.setting.design.nonlinear is not None:
            self.expressions = ExpressionStarts(sample, classes, rng)
            if classes.rules[0].is_linear:  # The columns then suit the expression.
                self.pooled = self.expressions.centres[0, : classes.k]
        self._mean, sd, self.intercept = covariate_moments(sample)
        # An infinite sd keeps random coefficients off a constant covariate.
        self._sd = np.where(sd > 1e-12 * np.abs(self._mean), sd, np.inf)
        self.whiten = np.linalg.inv(sample.root)
        self.column_scale = sample.column_scale

    def betas(self, perturbation: Perturbation, n: int) -> Floats:
        """Draw the coefficients (n, K) of `n` logits."""
        rng = self.rng
        pooled = self.pooled
        k = self.classes.k
        noise = rng.normal(size=(n, k))
        if perturbation is Perturbation.WHITENED_NOISE:
            return pooled + noise @ self.whiten.T * rng.uniform(1, 3) / np.sqrt(k or 1)
        if perturbation is Perturbation.COLUMN_NOISE:
            return pooled + noise / self.column_scale * rng.uniform(0.3, 1)
        if perturbation is Perturbation.RESCALED:
            return pooled * np.exp(rng.normal(0, 0.7, (n, 1)) + 0.3 * noise)
        if perturbation is Perturbation.STRETCHED:
            return self.stretched(np.tile(pooled, (n, 1)))
        factor = np.exp(rng.normal(0.5, 0.8, (n, 1)))
        return (pooled + noise / self.column_scale) * factor

    def stretched(self, betas: Floats) -> Floats:
        """Multiply each coefficient by a lognormal factor, and flip 15% of signs."""
        signs = np.where(self.rng.random(betas.shape) < 0.15, -1, 1)
        return betas * signs * np.exp(self.rng.normal(0.5, 0.9, betas.shape))

    def membership(self, n: int, size: float) -> Floats:
        """Draw membership coefficients (n, Z) with γ'z = 0 at the mean covariates.

        One sd of a covariate moves the log odds by about `size`.
        """
        gammas = self.rng.normal(size=(n, len(self._sd))) * size / self._sd
        return gammas - np.outer(gammas @ self._mean, self.intercept)

    def starts(self, n: int, perturbations: Sequence[Perturbation]) -> Iterator[Floats]:
        """Yield the parameters of `n` starts, taking the perturbations in rotation."""
        n_classes = len(self.classes.rules)
        for i in range(n):
            betas = self.betas(perturbations[i % len(perturbations)], n_classes)
            # Every other start has equal priors for everyone.
            gammas = self.membership(n_classes, size=i % 2)
            params = self.classes.from_logits(betas, gammas)
            if self.expressions is not None:
                coefs = self.classes.coefs(params)
                for s in range(n_classes):
                    self.expressions.redraw(coefs, s)
                params = self.classes.params(coefs)
            yield params


@dataclass
class SearchPath:
    """The progress of one start.

    Attributes
    ----------
    params : ndarray
        Where it is now, in the working basis.
    history : list
        The stage and the objective at each iteration.
    brief_value : float
        The objective after the brief stage.
    optimum : Optimum or None
        None unless the start has been finished.
    """

    params: Floats
    history: list[tuple[str, float]] = field(default_factory=list)
    brief_value: float = np.nan
    optimum: Optimum | None = None

    @property
    def value(self) -> float:
        """The objective now."""
        return self.history[-1][1]


class _Iterate(NamedTuple):
    """A point of EM, its objective, and the Newton decrement g'(-H)⁻¹g there."""

    params: Floats
    value: float
    decrement: float


def _finishing_order(paths: list[SearchPath]) -> list[int]:
    """Alternate the leading paths with the first drawn: an early lead can mislead."""
    ranked = np.argsort([-path.brief_value for path in paths], kind="stable").tolist()
    alternating = itertools.chain(*zip(ranked, range(len(paths)), strict=True))
    return list(dict.fromkeys(alternating))


def _has_not_fallen(new: float, old: float) -> bool:
    return new >= old - _ROUNDING * abs(old)


class MultistartSearch:
    """Run many starts briefly, and the most promising to convergence.

    `em_objective` is the problem's objective with the complete-data Hessian.
    """

    def __init__(
        self, problem: EstimationProblem, classes: Classes, em_objective: Objective
    ) -> None:
        self.problem = problem
        self.classes = classes
        self._maximization = problem.maximization
        self._total_weight = problem.working.total_respondent_weight
        self._em_objective = self._with_equalities(em_objective)

    def _with_equalities(self, objective: Objective) -> Objective:
        equalities = self._maximization.equalities
        return objective if equalities is None else equalities.reduced(objective)

    def _within_bounds(self, params: Floats) -> Floats:
        return np.clip(params, self._maximization.lower, self._maximization.upper)

    def run(self, plan: Starts) -> list[SearchPath]:
        """Return the path of each given start, then of each random one."""
        problem = self.problem
        given = [problem.start] if problem.start_was_given else []
        given += [np.linalg.solve(problem.basis, params) for params in plan.given]
        n_given = len(given)
        share = -(-plan.n_starts * _FINISHED_PERCENT // 100)  # Rounded up.
        quota = min(plan.n_starts, max(_MIN_FINISHED, share))
        starts = [
            np.where(self._maximization.free, self._within_bounds(start), problem.start)
            for start in (*given, *self._random_starts(plan))
        ]
        n_jobs = problem.working.job_count(plan.n_jobs)
        with Bar("Starts", 2 * n_given + plan.n_starts + quota, plan.progress) as bar:
            paths = jobs.run_on(bar, self._brief_stage, starts, n_jobs)
            # Given starts are never pruned.
            queue = [n_given + i for i in _finishing_order(paths[n_given:])]
            chosen = [*range(n_given), *queue[:quota]]
            ended = jobs.run_on(bar, self._finish, [paths[i] for i in chosen], n_jobs)
            for i, path in zip(chosen, ended, strict=True):
                paths[i] = path
            # Go on past the quota only while the best optimum lacks support.
            for i in queue[quota : 2 * quota]:
                if self.count_best(paths) < _MIN_AGREEING:
                    self._finish(paths[i])
        return paths

    def count_best(self, paths: list[SearchPath]) -> int:
        """Count the paths that ended at the highest optimum."""
        values = np.array([p.optimum.value for p in paths if p.optimum is not None])
        tolerance = SAME_VALUE * self._maximization.mean_weight
        return int((values >= values.max() - tolerance).sum())

    def resume(self, start: Floats, params: Floats) -> SearchPath:
        """Finish a search that the surrogate took from `start` to `params`."""
        objective = self._with_equalities(self._maximization.objective)
        path = SearchPath(self._within_bounds(params))
        for stage, point in (("start", start), ("search", path.params)):
            path.history.append((stage, float(objective(point, 0)[0])))
        return self._finish(path)

    def _random_starts(self, plan: Starts) -> Iterator[Floats]:
        if plan.n_starts:
            rng = generator(plan.seed)
            source = StartGenerator(self.problem.working, self.classes, rng)
            yield from source.starts(plan.n_starts, NEAR_POOLED)

    def _m_step(
        self, score: Floats, hessian: Floats, free: Mask
    ) -> tuple[Floats, float]:
        """Return the capped Newton step of the `free` parameters, and g'(-H)⁻¹g."""
        scale = self._maximization.scale[free]
        score = score[free] / scale
        information = -hessian[np.ix_(free, free)] / scale / scale[:, None]
        information += _RIDGE * self._total_weight * np.eye(len(scale))
        # Beyond the logit Q need not be concave; absolute eigenvalues still lead up.
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        step = eigenvectors @ (score @ eigenvectors / np.abs(eigenvalues))
        decrement = float(score @ step)
        step *= min(1.0, _MAX_STEP / np.abs(step).max(initial=1e-9)) / scale
        return step, decrement

    def _em_iterates(self, params: Floats) -> Iterator[_Iterate]:
        """Yield `params` and the iterates after it, for as long as a step succeeds."""
        maximization = self._maximization
        derivatives = self._em_objective(params, 2)  # The E-step.
        while all(np.isfinite(array).all() for array in derivatives):
            value, score, hessian = derivatives
            at_bound = pushed_against_bound(maximization, params, score)
            free = maximization.free & ~at_bound
            step, decrement = self._m_step(score, hessian, free)
            yield _Iterate(params, float(value), decrement)
            for _ in range(_MAX_BACKTRACKS):
                trial = params.copy()
                trial[free] += step
                trial = self._within_bounds(trial)
                derivatives = self._em_objective(trial, 2)  # The next E-step too.
                if _has_not_fallen(float(derivatives[0]), float(value)):
                    break
                step /= 3
            else:
                return
            params = trial

    def _brief_stage(self, params: Floats) -> SearchPath:
        """Take a start far enough to rank it: by EM until that slows, or by Newton."""
        path = SearchPath(params)
        search = self.problem.search
        uses_em = search.method in ("hybrid", "em")
        max_steps = search.maxiter if uses_em else 0
        min_gain = _MIN_MEAN_GAIN * self._total_weight
        for i, iterate in enumerate(self._em_iterates(params)):
            gain = iterate.value - path.value if i else np.inf
            path.params = iterate.params
            path.history.append(("em" if i else "start", iterate.value))
            if i == max_steps or (i >= _MIN_EM_STEPS and gain < min_gain):
                break
        if not path.history:
            path.history.append(("start", -np.inf))
        if not uses_em and search.maxiter != 0:
            steps = min(_BRIEF_NEWTON_STEPS, search.maxiter or _BRIEF_NEWTON_STEPS)
            self._maximize(path, "newton", steps)
        path.brief_value = path.value
        return path

    def _maximize(self, path: SearchPath, method: str, maxiter: int | None) -> Optimum:
        """Extend a path with the package's optimiser, and return where that ended."""
        search = self.problem.search._replace(method=method, maxiter=maxiter)
        optimum = replace(self.problem, search=search).maximize(path.params)
        path.params = optimum.params
        path.history += [(method, value) for value in optimum.path]
        return optimum

    def _finish(self, path: SearchPath) -> SearchPath:
        """Take a path to convergence by the user's method, and set its `optimum`."""
        method = self.problem.search.method
        maxiter = self.problem.search.maxiter
        # EM's steps do not keep to inequalities, and Newton's do.
        if method == "em" and self._maximization.inequalities is None:
            self._extrapolated_em(path, _EM_MAXITER if maxiter is None else maxiter)
            optimum = self._maximize(path, "newton", 0)  # This only verifies.
        else:
            direct = "newton" if method in ("hybrid", "em") else method
            optimum = self._maximize(path, direct, maxiter)
        path.optimum = replace(optimum, iterations=len(path.history) - 1)
        return path

    def _extrapolated_em(self, path: SearchPath, maxiter: int) -> None:
        """Extend a path by EM to convergence, extrapolating after every two steps."""
        scale = self._maximization.scale
        cap = _MIN_EXTRAPOLATION_CAP
        iterates = self._em_iterates(path.params)
        recent = [iterate.params for iterate in itertools.islice(iterates, 1)]
        while len(path.history) <= maxiter:
            iterate = next(iterates, None)
            if iterate is None:
                break
            path.params = iterate.params
            path.history.append(("em", iterate.value))
            if iterate.decrement < _EM_DECREMENT * self._maximization.mean_weight:
                break
            recent.append(iterate.params)
            if len(recent) < 3:
                continue

            r = recent[1] - recent[0]
            v = recent[2] - 2 * recent[1] + recent[0]
            ratio = np.linalg.norm(r * scale) / (np.linalg.norm(v * scale) + 1e-300)
            a = float(np.clip(ratio, 1.0, cap))
            extrapolated = self._em_iterates(recent[0] + 2 * a * r + a**2 * v)
            # The extrapolated point itself, and one EM step from it.
            trial = list(itertools.islice(extrapolated, 2))
            if len(trial) == 2 and _has_not_fallen(trial[1].value, iterate.value):
                iterates = extrapolated
                recent = [trial[1].params]
                cap = max(_MIN_EXTRAPOLATION_CAP, 2 * a)
            else:
                recent = recent[2:]
                cap = max(_MIN_EXTRAPOLATION_CAP, a / 4)
