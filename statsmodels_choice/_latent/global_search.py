"""The search for the highest optimum: varied starts, then moves from the best."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._estimation import jobs
from .._estimation.estimator import Note, Starts
from .._estimation.record import ClassSearch
from .._numerics.optimize import Optimum
from .._typing import Floats, Ints
from .._utils.progress import Bar
from .._utils.random import generator
from .._utils.threads import single_blas
from ..exceptions import InferenceWarning
from .em import MixtureSearch, Run, Scatter
from .surrogate import Peak, Peaks, RoughMixture, ascend


class Moves:
    """Changes to a fit that a climb could not make.

    They act on the plain logit that each class resembles, so that a class can pass
    from one rule to another.
    """

    def __init__(self, mixture: RoughMixture, scatter: Scatter) -> None:
        self.mixture, self.scatter, self.rng = mixture, scatter, scatter.rng
        self.classes = classes = mixture.classes
        self.s, self.k, self.width = len(classes.rules), classes.k, classes.width
        unit = 1 / scatter.spread
        self._zero = np.array(
            [r.starting_values(0 * unit)[: self.k] for r in classes.rules]
        )
        one = np.array([r.starting_values(unit)[: self.k] for r in classes.rules])
        self._factor = np.where(one == self._zero, 1, (one - self._zero) / unit)
        self._shapes = classes.coefs(
            classes.from_logits(0 * one, np.zeros((self.s, len(scatter.constant))))
        )[:, self.k : self.width]

    def _rows(self, peak: Peak) -> Floats:
        rows = self.mixture.coefs(peak.point)
        rows[:, : self.k] = (rows[:, : self.k] - self._zero) / self._factor
        return rows

    def _coefs(self, rows: Floats) -> Floats:
        coefs = rows.copy()
        coefs[..., : self.k] = rows[..., : self.k] * self._factor + self._zero
        return coefs

    def around(self, peak: Peak, others: list[Peak], n: int) -> list[Floats]:
        """Return `n` points to climb from; `others` may lend a class."""
        rows, rng, weight = self._rows(peak), self.rng, self.mixture.data.weight
        joint = self.mixture.class_fits(self._coefs(rows)[None])[0]
        posterior = special.softmax(
            joint + rows[:, self.width :] @ self.mixture.traits, 0
        )
        overlap = (posterior * weight) @ posterior.T + 1e-9
        newcomers, points = self._newcomers(peak, rows, posterior, others, n), []
        hardened = self._hardened(rows, joint, posterior)
        for kind in rng.choice(6, n, p=[0.42, 0.16, 0.12, 0.06, 0.08, 0.16]):
            new = rows.copy()
            if kind == 0:
                self._replace(new, overlap, *next(newcomers))
            elif kind == 1:
                self._split(new, overlap)
            elif kind == 2:
                self._rescale(new)
            elif kind == 3:
                self._shake(new)
            elif kind == 4:
                self._regroup(new)
            else:
                a = rng.integers(self.s)
                new[a, : self.k] = hardened[rng.integers(len(hardened)), a]
            points.append(self.mixture.point(self.classes.params(self._coefs(new))))
        return points

    def _newcomers(
        self, peak: Peak, rows: Floats, posterior: Floats, others: list[Peak], n: int
    ) -> Iterator[tuple[Floats, float]]:
        """Yield new classes and their shares, favouring those that would add most.

        Judging a class costs under a hundredth of a climb, so many are drawn.
        """
        rng, scatter, k, s = self.rng, self.scatter, self.k, self.s
        m, weight = -(-n // s) * s, self.mixture.data.weight
        own = rows[rng.integers(s, size=m), :k]
        lenders = rng.integers(len(others), size=m)
        lent = np.array([self._rows(others[i])[rng.integers(s), :k] for i in lenders])
        kinds = [
            scatter.stretched(own),
            self._seeded(peak, rows, posterior, m),
            self._seeded(peak, rows, posterior, m),
            lent,
            scatter.betas(4, m),
        ]
        shares = [0.01, 0.05, 0.15]

        def judged(betas: Floats) -> Floats:
            fits = self._fits(rows, betas).reshape(len(betas), -1)
            ratio = np.exp((fits - peak.fits.astype(fits.dtype)).clip(-20, 60)) - 1
            return np.nan_to_num([np.log(1 + a * ratio) @ weight for a in shares])

        def winners(n: int, size: int) -> Ints:
            rivals = rng.integers(len(betas), size=(n, size))
            return rivals[range(n), gains.max(axis=0)[rivals].argmax(axis=1)]

        gains = judged(betas := np.concatenate(kinds))
        for _ in range(2):
            bred = self._sharper(betas[winners(m, 6)], 0.3, 1.5)
            betas, gains = np.vstack([betas, bred]), np.hstack([gains, judged(bred)])
        while True:
            (best,) = winners(1, rng.choice([1, 4, 16]))
            beta = np.where(self.classes.shared, rows[0, :k], betas[best])
            yield beta, 2 * shares[gains[:, best].argmax()]

    def _fits(self, rows: Floats, betas: Floats) -> Floats:
        """Return the respondents' fits (B, S, N) with other logits in the rows."""
        betas = betas.reshape(-1, self.s, self.k)
        trials = np.tile(rows, (len(betas), 1, 1))
        trials[..., : self.k] = np.where(self.classes.shared, rows[:, : self.k], betas)
        return self.mixture.class_fits(self._coefs(trials))

    def _sharper(self, betas: Floats, turn: float, log_most: float) -> Floats:
        """Turn some logits a little, and lengthen them."""
        size = self.rng.uniform(0, log_most, (*betas.shape[:-1], 1))
        return betas * np.exp(size + self.rng.normal(0, turn, betas.shape))

    def _hardened(self, rows: Floats, joint: Floats, posterior: Floats) -> Floats:
        """Return a few almost deterministic versions (4, S, K) of each class.

        Their likelihood is a staircase, which trials climb better than slopes do.
        """
        size = np.linalg.norm(rows[:, : self.k] * self.scatter.spread, axis=1)
        lengths = np.array([15, 40, 100, 300])[:, None] / (size + 1e-9)
        best = rows[:, : self.k] * lengths[..., None]
        for turn in (0.4, 0.25, 0.12):
            trials = self._sharper(np.array([best] * 5), turn, 0)
            trials[0] = best
            ratio = np.exp((self._fits(rows, trials) - joint).clip(-20, 60))
            value = np.log(1.001 + posterior * (ratio - 1)) @ self.mixture.data.weight
            at = value.reshape(trials.shape[:3]).argmax(axis=0)
            best = np.take_along_axis(trials, at[None, ..., None], 0)[0]
        return np.where(self.classes.shared, rows[:, : self.k], best)

    def _seeded(self, peak: Peak, rows: Floats, posterior: Floats, m: int) -> Floats:
        """Move the classes of `m` respondents, mostly ill-fitted ones, their way."""
        rng, k, whiten = self.rng, self.k, self.scatter.whiten
        order = np.argsort(peak.fits, kind="stable")
        people = order[
            (rng.random(m) ** rng.choice([1, 3], m) * len(order)).astype(int)
        ]
        trials = np.tile(rows, (m // self.s, 1, 1))
        betas = rows[posterior[:, people].argmax(axis=0), :k]
        betas[::2] = self.scatter.beta
        trials[..., :k] = betas.reshape(-1, self.s, k)
        scores = self.mixture.class_scores(
            self._coefs(trials), people.reshape(-1, self.s)
        )
        way = np.nan_to_num(scores[..., :k] * self._factor).reshape(m, k) @ whiten
        way /= np.linalg.norm(way, axis=1, keepdims=True) + 1e-300
        betas += way @ whiten.T * rng.uniform(1, 4, (m, 1))
        return betas * np.exp(rng.uniform(0, 1.2, (m, 1)))

    def _vacate(self, rows: Floats, overlap: Floats) -> int:
        """Merge a class, more often a small one, into its nearest; return its place."""
        mass = overlap.sum(axis=1)
        a = int(self.rng.choice(self.s, p=mass**-0.5 / (mass**-0.5).sum()))
        near = overlap[a] / np.sqrt(mass) * (np.arange(self.s) != a)
        b = self.rng.choice(self.s, p=near / near.sum())
        if self.rng.random() < 0.5:
            rows[b, : self.k] = np.average(rows[[a, b], : self.k], 0, mass[[a, b]])
        rows[b, self.width :] += np.log1p(mass[a] / mass[b]) * self.scatter.constant
        rows[a, self.k : self.width] = self._shapes[a]
        return a

    def _replace(
        self, rows: Floats, overlap: Floats, beta: Floats, share: float
    ) -> None:
        a, mass = self._vacate(rows, overlap), overlap.sum(axis=1)
        mass[a] = 0
        b = mass.argmax()
        odds = np.log(share * mass.sum() / mass[b]) * self.scatter.constant
        rows[a, : self.k], rows[a, self.width :] = beta, rows[b, self.width :] + odds

    def _split(self, rows: Floats, overlap: Floats) -> None:
        a, rng, scatter = self._vacate(rows, overlap), self.rng, self.scatter
        mass = np.sqrt(overlap.sum(axis=1)) * (np.arange(self.s) != a)
        b = rng.choice(self.s, p=mass / mass.sum())
        beta = rows[b, : self.k].copy()
        gap = (scatter.betas(int(rng.integers(2)), 1)[0] - scatter.beta) / 2
        gap += beta * rng.normal(0, 0.3)
        rows[a, : self.k], rows[b, : self.k] = beta + gap, beta - gap
        rows[b, self.width :] -= np.log(2) * scatter.constant
        (slopes,) = scatter.slopes(1, int(rng.integers(2)))
        rows[a, self.width :] = rows[b, self.width :] + slopes

    def _rescale(self, rows: Floats) -> None:
        """Make a class much more or less decided, in all respects or in one."""
        rng, scatter = self.rng, self.scatter
        beta, kind = rows[rng.integers(self.s), : self.k], rng.integers(4)
        if kind == 0:
            beta *= rng.uniform(2, 8)
        elif kind == 1:
            beta[:] = scatter.stretched(beta)
        elif kind == 2:
            size = np.abs(beta * scatter.spread).max()
            beta *= min(rng.uniform(0.2, 0.6), 3 / (size + 1e-9))
        else:
            j = rng.integers(self.k)
            beta[j] = scatter.beta[j] + rng.normal(0, 3) / scatter.spread[j]

    def _shake(self, rows: Floats) -> None:
        """Blur all classes, so that respondents can change sides."""
        rng, scatter = self.rng, self.scatter
        pull = rng.uniform(0.1, 0.7)
        rows[:, : self.k] += pull * (
            scatter.betas(int(rng.integers(3)), self.s) - rows[:, : self.k]
        )
        rows[:, self.k : self.width] = self._shapes
        rows[:, self.width :] *= 1 - pull

    def _regroup(self, rows: Floats) -> None:
        """Exchange two classes' rules or traits, or change who is in a class."""
        rng, pair = self.rng, self.rng.choice(self.s, 2, replace=False)
        if len(self.classes.groups) > 1 or rng.random() < 0.2:
            rows[pair, : self.k] = rows[pair[::-1], : self.k]
        elif self.mixture.traits.shape[1] == 1:
            own = rng.random(self.k) < 0.5
            rows[pair, : self.k] = np.where(
                own, rows[pair, : self.k], rows[pair[::-1], : self.k]
            )
        elif rng.random() < 0.5:
            rows[:, self.width :] = self.scatter.slopes(self.s, rng.uniform(0, 3))
        else:
            rows[pair[0], self.width :] += self.scatter.slopes(1, rng.uniform(2, 8))[0]


# Climbs at a time; optima that moves start from; and a gain that counts as one.
_ROUND, _PARENTS, _GAIN = 48, 4, 0.02
_MAX_STEPS, _KEPT = 200, 200


@dataclass
class Exploration:
    """What a search found.

    Attributes
    ----------
    peaks : list of Peak
        The highest distinct optima, in order.
    starts : list
        Each random start's value after EM, and its optimum (None if it was given up).
    n_optima, n_moves, n_failed : int
        The distinct optima, all the moves, and those since the last gain.
    settled : bool
        Whether it ended for lack of gains, and not at its limit.
    """

    peaks: list[Peak]
    starts: list[tuple[float, Peak | None]]
    n_optima: int
    n_moves: int
    n_failed: int
    settled: bool


def _patience(mixture: RoughMixture, n_starts: int, peaks: Peaks) -> int:
    """Return how many moves in a row must fail: more where there are many optima."""
    top = peaks.found[0].value
    rivals = sum(peak.value > top - 10 for peak in peaks.found) - 1
    each = min(len(mixture.classes.rules) + 1 + rivals / 2, 20)
    return int(n_starts * each / (1 if mixture.is_logit else 3))


def explore(
    mixture: RoughMixture,
    scatter: Scatter,
    n_starts: int,
    given: list[Floats],
    maxiter: int | None,
    bar: Bar,
) -> Exploration:
    """Climb from `n_starts` starts, and then from moves until they keep failing."""
    peaks, moves, rng = Peaks(mixture.data.weight), Moves(mixture, scatter), scatter.rng
    steps = _MAX_STEPS if maxiter is None else maxiter
    # Each climb holds a square matrix.
    most = int(np.clip(4_000_000 // mixture.classes.index.size**2, 1, _ROUND))

    def climb(points: list[Floats]) -> list[tuple[float, Peak | None]]:
        out = []
        for at in range(0, len(points), most):
            leaders = peaks.found[:_PARENTS]
            floor = max(leaders[-1].value, leaders[0].value - 5) if leaders else -np.inf
            for end in ascend(
                mixture, np.array(points[at : at + most]), peaks, floor, steps
            ):
                valid = end.finished and np.isfinite(end.value)
                out.append((end.brief, peaks.add(end) if valid else None))
                bar.update()
            del peaks.found[_KEPT:]
        return out

    def fresh(n: int) -> list[Floats]:
        return [mixture.point(params) for params in scatter.starts(n, 5)]

    starts = climb(fresh(n_starts) + [mixture.point(params) for params in given])
    n_moves = n_failed = 0
    while peaks.found:
        patience, best = _patience(mixture, n_starts, peaks), peaks.found[0].value
        # A gain that came late shows that gains are rare, so wait longer for the next.
        settled = n_failed >= max(patience, min(2 * (n_moves - n_failed), 2 * patience))
        if settled or n_moves >= 6 * patience:
            counts = peaks.count, n_moves, n_failed, n_failed >= patience
            return Exploration(peaks.found, starts[:n_starts], *counts)
        n, others = min(_ROUND, max(patience, 2)), peaks.found[:30]
        # The way to the top often leads through a lower optimum.
        second = others[min(rng.geometric(1 / _PARENTS), len(others) - 1)]
        points = moves.around(others[0], others, n - n // 2)
        points += moves.around(second, others, n // 2 - n // 8) + fresh(n // 8)
        bar.total = bar.n + n
        climb(points)
        n_moves += n
        n_failed = 0 if peaks.found[0].value > best + _GAIN else n_failed + n
    return Exploration([], starts[:n_starts], 0, 0, 0, False)


# Rough optima so close to the best may pass it when finished; at most so many are.
_MARGIN, _FINISHED = 0.25, 4
_NO_PROOF = "No search can prove that a mixture's optimum is the highest."


@dataclass
class Findings:
    """The `best` end; if that is not converged, the best `finite` one; and records."""

    best: Optimum
    course: ClassSearch
    notes: list[Note] = field(default_factory=list)
    finite: Optimum | None = None


def _row(run: Run) -> tuple[float, float, bool]:
    if run.end is None:
        return run.brief, np.nan, False
    return run.brief, run.end.value, bool(run.end.converged)


def _winner(search: MixtureSearch, runs: list[Run]) -> Findings:
    best = search.problem.highest([run.end for run in runs if run.end is not None])
    return Findings(best, ClassSearch(next(r.history for r in runs if r.end is best)))


def survey(search: MixtureSearch, plan: Starts, penalized: bool) -> Findings:
    """Find the highest optimum that the plan allows."""
    problem, several = (
        search.problem,
        len(search.classes.rules) > 1 and plan.n_starts > 0,
    )
    movable = problem.maximization.free.any() and problem.search.maxiter != 0
    wanted = several and plan.explore and movable
    if wanted and (found := _explored(search, plan, penalized)):
        return found
    runs = search.run(plan)
    found, n_best = _winner(search, runs), search.support(runs)
    found.course.n_best = n_best
    found.course.starts = [*map(_row, runs)]
    if several and n_best == 1:
        text = (
            "Only one start reached the best optimum, so a better one may exist. "
            "Raise n_starts."
        )
        found.notes.append(Note(text, InferenceWarning))
    elif several:
        text = (
            "Starts that agree can share a local optimum; explore=True looks further."
        )
        found.notes.append(Note(text))
    return found


def _explored(search: MixtureSearch, plan: Starts, penalized: bool) -> Findings | None:
    """Explore and finish; None if that found no point with a finite objective."""
    problem, classes = search.problem, search.classes
    has_given = problem.start_was_given or plan.given
    given = search.run(plan._replace(n_starts=0, progress=False)) if has_given else []
    scatter = Scatter(problem.working, classes, generator(plan.seed))
    bar = Bar("Starts and moves", plan.n_starts + len(given), plan.progress)
    with bar, single_blas(), np.errstate(all="ignore"):
        mixture = RoughMixture(problem, classes, penalized)
        ends = [run.params for run in given]
        rough = explore(
            mixture, scatter, plan.n_starts, ends, problem.search.maxiter, bar
        )
    if not (peaks := rough.peaks):
        return None
    runs = _finished(search, mixture, rough, plan)
    found = _winner(search, given + list(runs.values()))
    best, close = found.best, 1e-3 * problem.maximization.mean_weight
    if not np.isfinite(best.value):
        return None

    # Rough values lack the penalty's constant, and may be those of a subsample.
    inflation, (at, run) = mixture.data.inflation, next(iter(runs.items()))
    shift = run.history[1][1] - inflation * peaks[at].value
    known = shift if mixture.data.whole else np.nan
    rows = [(inflation * peak.value + known, False) for peak in peaks]
    for i, run in runs.items():
        rows[i] = _row(run)[1:]
    ending = {id(peak): row for peak, row in zip(peaks, rows, strict=True)}
    starts = [*map(_row, given)] + [
        (inflation * brief + shift, *ending.get(id(peak), (np.nan, False)))
        for brief, peak in rough.starts
    ]
    top = [i for i in runs if rows[i][0] >= best.value - close]
    gaps = [best.value - row[0] for i, row in enumerate(rows) if i not in top]
    reached = max(sum(peaks[i].hits for i in top), 1)
    found.course.n_best = sum(final >= best.value - close for _, final, _ in starts)
    found.course.starts = starts
    found.course.evidence = {
        "optima": rough.n_optima - len(top) + 1,
        "gap": float(min((gap for gap in gaps if gap > 0), default=np.nan)),
        "moves": rough.n_moves,
        "failed": rough.n_failed,
        "reached": reached,
    }
    found.notes = _evidence(rough, reached, mixture)
    finite = [run.end for run in runs.values() if run.end and run.end.converged]
    if finite and not best.converged:
        found.finite = problem.highest(finite)
        text = (
            f"A converged optimum lies {best.value - found.finite.value:.3f} lower; "
            "fit(start_params=results.finite_params) gives it."
        )
        found.notes.append(Note(text))
    return found


def _finished(
    search: MixtureSearch, mixture: RoughMixture, rough: Exploration, plan: Starts
) -> dict[int, Run]:
    """Climb exactly from the optima that may be the highest, by their positions."""
    problem, peaks = search.problem, rough.peaks
    if mixture.data.whole:
        queue = [*range(len(peaks))]
        n = sum(peak.value > peaks[0].value - _MARGIN for peak in peaks)
    else:  # All the data may rank the optima otherwise.
        points = [mixture.params(peak.point) for peak in peaks[: 5 * _FINISHED]]
        values = [-problem.maximization.objective(params, 0)[0] for params in points]
        queue, n = np.argsort(values, kind="stable").tolist(), plan.n_starts

    def finish(i: int) -> Run:
        return search.resume(
            *mixture.params(np.array([peaks[i].origin, peaks[i].point]))
        )

    first = queue[: min(n, _FINISHED)]
    ends = jobs.run(finish, first, problem.working.job_count(plan.n_jobs))
    runs = dict(zip(first, ends, strict=True))
    if problem.search.explain and not any(_row(run)[2] for run in ends):
        # Look for a finite optimum to offer, among those with moderate coefficients.
        moderate = (i for i in queue[len(first) :] if np.abs(peaks[i].point).max() < 25)
        for i, _ in zip(moderate, range(2), strict=False):
            runs[i] = finish(i)
            if _row(runs[i])[2]:
                break
    return runs


def _evidence(rough: Exploration, reached: int, mixture: RoughMixture) -> list[Note]:
    notes = [Note(_NO_PROOF)]
    if not mixture.data.whole:
        text = (
            f"The search explored {len(mixture.weight):,} distinct respondents, and "
            "finished its best optima on all."
        )
        notes.append(Note(text))
    if not rough.settled:
        doubt = f"The search was still gaining after {rough.n_moves} moves"
    elif reached == 1 and rough.n_optima > 1:
        tries = len(rough.starts) + rough.n_moves
        doubt = f"Only one of {tries} starts and moves reached the best optimum"
    else:
        return notes
    text = (
        f"{doubt}, so a better optimum may exist. Raise n_starts, or use fewer classes."
    )
    return [*notes, Note(text, InferenceWarning)]
