"""The search from random starts: EM, pruning, then Newton's method."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._data.checks import triangular_root
from .._estimation import jobs
from .._estimation.estimator import EstimationProblem, Starts
from .._estimation.homogeneous import pooled_logit
from .._estimation.sample import Sample
from .._numerics.constraints import Objective
from .._numerics.optimize import Optimum, pushed_against_bound
from .._typing import Floats
from .._utils.progress import Bar
from .._utils.random import generator
from .population import Classes


def trait_moments(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return the traits' means and sds, and the coefficients that make a constant."""
    n, total = sample.sum_tuples(
        lambda c: (len(c.people), c.covariates.sum(axis=1)), True
    )
    centre, z = total / n, len(total)
    squares = sample.sum(lambda c: ((c.covariates.T - centre) ** 2).sum(axis=0), True)

    def root(part: Sample) -> Floats:
        pieces = (
            np.vstack([c.covariates, np.ones(len(c.people))]).T for c in part.batches
        )
        return triangular_root(pieces, z + 1)

    both = np.vstack(sample.each(root))
    return (
        centre,
        np.sqrt(squares / n),
        np.linalg.lstsq(both[:, :z], both[:, z], rcond=None)[0],
    )


class Scatter:
    """Random classes about the pooled logit."""

    def __init__(
        self, sample: Sample, classes: Classes, rng: np.random.Generator
    ) -> None:
        self.classes, self.rng, pooled = classes, rng, pooled_logit(sample)
        self.beta = pooled.params / (1 if pooled.converged else 4)
        self._centre, sd, self.constant = trait_moments(sample)
        self._sd = np.where(sd > 1e-12 * np.abs(self._centre), sd, np.inf)
        self.whiten, self.spread = np.linalg.inv(sample.root), sample.column_scale

    def betas(self, kind: int, n: int) -> Floats:
        """Draw `n` logits; kinds 3 and 4 stray far from the pooled one."""
        rng, beta, k = self.rng, self.beta, self.classes.k
        noise = rng.normal(size=(n, k))
        if kind == 0:
            return beta + noise @ self.whiten.T * rng.uniform(1, 3) / np.sqrt(k)
        if kind == 1:
            return beta + noise / self.spread * rng.uniform(0.3, 1)
        if kind == 2:
            return beta * np.exp(rng.normal(0, 0.7, (n, 1)) + 0.3 * noise)
        if kind == 3:
            return self.stretched(np.tile(beta, (n, 1)))
        return (beta + noise / self.spread) * np.exp(rng.normal(0.5, 0.8, (n, 1)))

    def stretched(self, betas: Floats) -> Floats:
        """Multiply each coefficient by a factor of its own, which may be negative."""
        signs = np.where(self.rng.random(betas.shape) < 0.15, -1, 1)
        return betas * signs * np.exp(self.rng.normal(0.5, 0.9, betas.shape))

    def slopes(self, n: int, size: float) -> Floats:
        """Draw membership coefficients that leave the mean respondent as they are."""
        slopes = self.rng.normal(size=(n, len(self._sd))) * size / self._sd
        return slopes - np.outer(slopes @ self._centre, self.constant)

    def starts(self, n: int, kinds: int) -> Iterator[Floats]:
        """Yield the parameters of `n` starts, of the first few kinds in turn."""
        s = len(self.classes.rules)
        for i in range(n):
            yield self.classes.from_logits(
                self.betas(i % kinds, s), self.slopes(s, i % 2)
            )


N_STARTS = 40
# EM gives way after this many steps, once it gains less than this per respondent.
_MIN_STEPS, _MEAN_GAIN = 5, 0.01


@dataclass
class Run:
    """One start on its way up; `history` has a stage and a value per iteration."""

    params: Floats
    history: list[tuple[str, float]] = field(default_factory=list)
    brief: float = np.nan
    end: Optimum | None = None

    @property
    def value(self) -> float:
        """The objective now."""
        return self.history[-1][1]


def _queue(runs: list[Run]) -> list[int]:
    """Alternate the leading runs with those drawn first: an early lead can mislead."""
    ranked = np.argsort([-run.brief for run in runs], kind="stable").tolist()
    mixed = itertools.chain(*zip(ranked, range(len(runs)), strict=True))
    return list(dict.fromkeys(mixed))


class MixtureSearch:
    """Run many starts briefly, and the most promising to their ends."""

    def __init__(
        self, problem: EstimationProblem, classes: Classes, complete: Objective
    ) -> None:
        self.problem, self.maximization, self.classes = (
            problem,
            problem.maximization,
            classes,
        )
        equalities, self.mass = (
            problem.maximization.equalities,
            problem.working.total_respondent_weight,
        )
        self._complete = (
            complete if equalities is None else equalities.reduced(complete)
        )

    def run(self, plan: Starts) -> list[Run]:
        """Return every run; those that were pruned have no `end`."""
        problem, limits = (
            self.problem,
            (self.maximization.lower, self.maximization.upper),
        )
        given = [np.linalg.solve(problem.basis, params) for params in plan.given]
        given = [problem.start] * problem.start_was_given + given
        kept = min(plan.n_starts, max(6, -(-plan.n_starts * 3 // 10)))
        total = 2 * len(given) + plan.n_starts + kept
        starts = [
            np.where(self.maximization.free, np.clip(s, *limits), problem.start)
            for s in (*given, *self._starts(plan))
        ]
        n_jobs, n = problem.working.job_count(plan.n_jobs), len(given)
        with Bar("Starts", total, plan.progress) as bar:
            runs = jobs.run_on(bar, self._begin, starts, n_jobs)
            queue = [*range(n), *(n + i for i in _queue(runs[n:]))]
            first = [runs[i] for i in queue[: n + kept]]
            for i, run in zip(
                queue, jobs.run_on(bar, self._finish, first, n_jobs), strict=False
            ):
                runs[i] = run
            # Go on past the quota only while the best optimum lacks support.
            for i in queue[n + kept : n + 2 * kept]:
                if self.support(runs) < 3:
                    self._finish(runs[i])
        return runs

    def support(self, runs: list[Run]) -> int:
        """Count the runs that ended at the highest optimum."""
        values = np.array([run.end.value for run in runs if run.end is not None])
        return int(
            (values >= values.max() - 1e-3 * self.maximization.mean_weight).sum()
        )

    def _starts(self, plan: Starts) -> Iterator[Floats]:
        if plan.n_starts:
            scatter = Scatter(self.problem.working, self.classes, generator(plan.seed))
            yield from scatter.starts(plan.n_starts, 3)

    def resume(self, origin: Floats, params: Floats) -> Run:
        """Finish a climb that a rough search took from `origin` to `params`."""
        maximization, equalities = self.maximization, self.maximization.equalities
        objective = (
            maximization.objective
            if equalities is None
            else equalities.reduced(maximization.objective)
        )
        run = Run(np.clip(params, maximization.lower, maximization.upper))
        for stage, at in (("start", origin), ("search", run.params)):
            run.history.append((stage, float(objective(at, 0)[0])))
        return self._finish(run)

    def _em_steps(self, params: Floats) -> Iterator[tuple[Floats, float, float]]:
        """Yield each iterate, its value and the gain that the next step promises.

        The M-step is one Newton step on the weighted logits, shortened until the
        likelihood does not fall.
        """
        point = self._complete(params, 2)
        while all(np.isfinite(part).all() for part in point):
            free = self.maximization.free & ~pushed_against_bound(
                self.maximization, params, point[1]
            )
            scale = self.maximization.scale[free]
            value, score = point[0], point[1][free] / scale
            curvature = -point[2][np.ix_(free, free)] / scale / scale[:, None]
            curvature += 1e-10 * self.mass * np.eye(len(scale))
            # Beyond the logit, the M-step's problem need not be concave.
            values, vectors = np.linalg.eigh(curvature)
            step = vectors @ (score @ vectors / np.abs(values))
            yield params, float(value), float(score @ step)
            step *= min(1.0, 5 / np.abs(step).max(initial=1e-9)) / scale
            for _ in range(20):
                trial = params.copy()
                trial[free] += step
                trial = np.clip(trial, self.maximization.lower, self.maximization.upper)
                point = self._complete(trial, 2)
                if point[0] >= value - 1e-14 * abs(value):
                    break
                step /= 3
            else:
                return
            params = trial

    def _begin(self, params: Floats) -> Run:
        run, search = Run(params), self.problem.search
        limit = 0 if search.method not in ("hybrid", "em") else search.maxiter
        for i, (run.params, value, _) in enumerate(self._em_steps(params)):
            gain = value - run.value if i else np.inf
            run.history.append(("em" if i else "start", value))
            if i == limit or (i >= _MIN_STEPS and gain < _MEAN_GAIN * self.mass):
                break
        if not run.history:
            run.history.append(("start", -np.inf))
        if search.method not in ("hybrid", "em") and search.maxiter != 0:
            self._climb(run, "newton", min(8, search.maxiter or 8))
        run.brief, run.end = run.value, None
        return run

    def _climb(self, run: Run, method: str, maxiter: int | None) -> None:
        search = self.problem.search._replace(method=method, maxiter=maxiter)
        run.end = replace(self.problem, search=search).maximize(run.params)
        run.params = run.end.params
        run.history += [(method, value) for value in run.end.path]

    def _finish(self, run: Run) -> Run:
        method, maxiter, *_ = self.problem.search
        if method == "em":
            self._em_to_the_end(run, 5_000 if maxiter is None else maxiter)
            self._climb(run, "newton", 0)  # This only verifies.
        else:
            self._climb(run, "newton" if method == "hybrid" else method, maxiter)
        assert run.end is not None
        run.end = replace(run.end, iterations=len(run.history) - 1)
        return run

    def _em_to_the_end(self, run: Run, maxiter: int) -> None:
        """Run EM, leaping along its last steps when that helps (SQUAREM)."""
        steps, scale, reach = self._em_steps(run.params), self.maximization.scale, 4.0
        trail = [params for params, *_ in itertools.islice(steps, 1)]
        while len(run.history) <= maxiter and (found := next(steps, None)):
            run.params, value, promise = found
            run.history.append(("em", value))
            if promise < 1e-18 * self.maximization.mean_weight:
                break
            trail.append(run.params)
            if len(trail) == 3:
                first, bend = trail[1] - trail[0], trail[2] - 2 * trail[1] + trail[0]
                ratio = np.linalg.norm(first * scale) / (
                    np.linalg.norm(bend * scale) + 1e-300
                )
                size = float(np.clip(ratio, 1.0, reach))
                leap = self._em_steps(trail[0] + 2 * size * first + size**2 * bend)
                landed = list(itertools.islice(leap, 2))
                better = len(landed) == 2 and landed[1][1] >= value - 1e-14 * abs(value)
                steps, trail = (leap, [landed[1][0]]) if better else (steps, trail[2:])
                reach = max(4.0, 2 * size if better else size / 4)


def class_shares(sample: Sample, classes: Classes, params: Floats) -> Floats:
    """Return the weighted mean prior of each class."""
    total = sample.sum(lambda c: classes.priors(params, c.covariates) @ c.weight, True)
    return total / total.sum()
