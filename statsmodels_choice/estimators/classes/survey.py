"""Run a search, finish its best optima exactly, and weigh the evidence."""

from dataclasses import dataclass, field

import numpy as np

from ..._random import generator
from ...estimation import jobs
from ...estimation.optimizer import Optimum
from ...estimation.progress import Bar
from ...estimation.task import Note, Starts
from ...estimation.threads import single_blas
from ...exceptions import InferenceWarning
from .explore import Exploration, explore
from .rough import RoughMixture
from .search import MixtureSearch, Run
from .starts import Scatter

# Rough optima so close to the best may pass it when finished; at most so many are.
_MARGIN, _FINISHED = 0.25, 4
_NO_PROOF = "No search can prove that a mixture's optimum is the highest."


@dataclass
class Findings:
    """The `best` end; if that is not converged, the best `finite` one; and records."""

    best: Optimum
    extras: dict[str, object]
    notes: list[Note] = field(default_factory=list)
    finite: Optimum | None = None


def _row(run: Run) -> tuple[float, float, bool]:
    if run.end is None:
        return run.brief, np.nan, False
    return run.brief, run.end.value, bool(run.end.converged)


def _winner(search: MixtureSearch, runs: list[Run]) -> Findings:
    best = search.task.highest([run.end for run in runs if run.end is not None])
    return Findings(best, {"history": next(r.history for r in runs if r.end is best)})


def survey(search: MixtureSearch, plan: Starts, penalized: bool) -> Findings:
    """Find the highest optimum that the plan allows."""
    task, several = search.task, len(search.classes.rules) > 1 and plan.n_starts > 0
    movable = task.problem.free.any() and task.search.maxiter != 0
    wanted = several and plan.explore and movable
    if wanted and (found := _explored(search, plan, penalized)):
        return found
    runs = search.run(plan)
    found, n_best = _winner(search, runs), search.support(runs)
    found.extras |= {"n_best": n_best, "starts": [*map(_row, runs)]}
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
    task, classes = search.task, search.classes
    has_given = task.started or plan.given
    given = search.run(plan._replace(n_starts=0, progress=False)) if has_given else []
    scatter = Scatter(task.working, classes, generator(plan.seed))
    bar = Bar("Starts and moves", plan.n_starts + len(given), plan.progress)
    with bar, single_blas(), np.errstate(all="ignore"):
        mixture = RoughMixture(task, classes, penalized)
        ends = [run.params for run in given]
        rough = explore(mixture, scatter, plan.n_starts, ends, task.search.maxiter, bar)
    if not (peaks := rough.peaks):
        return None
    runs = _finished(search, mixture, rough, plan)
    found = _winner(search, given + list(runs.values()))
    best, close = found.best, 1e-3 * task.problem.unit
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
    found.extras |= {
        "n_best": sum(final >= best.value - close for _, final, _ in starts),
        "starts": starts,
        "search": {
            "optima": rough.n_optima - len(top) + 1,
            "gap": float(min((gap for gap in gaps if gap > 0), default=np.nan)),
            "moves": rough.n_moves,
            "failed": rough.n_failed,
            "reached": reached,
        },
    }
    found.notes = _evidence(rough, reached, mixture)
    finite = [run.end for run in runs.values() if run.end and run.end.converged]
    if finite and not best.converged:
        found.finite = task.highest(finite)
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
    task, peaks = search.task, rough.peaks
    if mixture.data.whole:
        queue = [*range(len(peaks))]
        n = sum(peak.value > peaks[0].value - _MARGIN for peak in peaks)
    else:  # All the data may rank the optima otherwise.
        points = [mixture.params(peak.point) for peak in peaks[: 5 * _FINISHED]]
        values = [-task.problem.objective(params, 0)[0] for params in points]
        queue, n = np.argsort(values, kind="stable").tolist(), plan.n_starts

    def finish(i: int) -> Run:
        return search.resume(
            *mixture.params(np.array([peaks[i].origin, peaks[i].point]))
        )

    first = queue[: min(n, _FINISHED)]
    ends = jobs.run(finish, first, task.working.job_count(plan.n_jobs))
    runs = dict(zip(first, ends, strict=True))
    if task.search.explain and not any(_row(run)[2] for run in ends):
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
