"""What respondents' past choices say about them, and about their next choices."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import warn
from .._typing import Floats, Ints
from ..data.blocks import Cohort
from ..data.blocks.layout import lay_out
from ..data.dataset import ChoiceData
from ..estimation import threads
from ..estimators.base import Estimator
from ..exceptions import ChoiceDataError, InferenceWarning
from ..populations.base import Belief
from ..populations.draws import power_of_two
from .scenario import Scenario
from .sources import DataSource


class Beliefs(NamedTuple):
    """Respondents' ids, and a `Belief` for each run of them, after its first number."""

    ids: pd.Index
    runs: Iterable[tuple[int, Belief]]


def _runs(
    estimator: Estimator,
    params: Floats,
    past: ChoiceData,
    n_draws: int,
    before: int = 0,
) -> Iterator[tuple[int, Belief]]:
    population = estimator.population
    layout = estimator.layout._replace(n_draws=n_draws // 16)
    labels = population.setting.design.alternatives
    cohorts = lay_out(replace(past, weights=None), layout, estimator.prepare, labels)[1]

    def believed(cohort: Cohort) -> tuple[int, Belief]:
        # A respondent's draws depend on their number in the whole sample.
        numbered = replace(cohort, people=cohort.people + before)
        return int(cohort.people[0]), population.belief(params, numbered, n_draws)

    for begin in range(0, len(cohorts), 8):  # Beliefs are large, so hold only a few.
        yield from threads.apply(believed, cohorts[begin : begin + 8], None)


def _few(n_people: int, past: ChoiceData, before: int) -> ChoiceData | None:
    """Keep this part's share of about 40 respondents out of `n_people`."""
    sets = (past.people.codes + before) % (n_people // 40 + 1) == 0
    return replace(past.select(sets), frame=pd.DataFrame()) if sets.any() else None


def _enough_draws(
    estimator: Estimator,
    params: Floats,
    pick: Callable[[], Sequence[ChoiceData | None]],
) -> int:
    """Choose enough draws that a typical respondent's choices leave some weight."""
    n, most = estimator.population.belief_sizes()
    if not estimator.population.simulated:
        return n
    few = [part for part in pick() if part is not None]
    starts = np.cumsum([0, *(len(part.people) for part in few)])
    while True:
        sizes = [
            1 / (belief.weights**2).sum(0)
            for part, before in zip(few, starts, strict=False)
            for _, belief in _runs(estimator, params, part, n, before)
        ]
        if (typical := np.median(np.concatenate(sizes))) >= 50 or n >= most:
            break
        n = min(power_of_two(n * 60 / typical), most)
    if typical < 10:
        warn(
            f"A typical respondent's choices are explained by only {typical:.0f} of "
            f"{n:,} draws, so values for individuals are rough and their spread is "
            "understated. HierarchicalBayesLogit samples them for those it is fitted "
            "to.",
            InferenceWarning,
        )
    return n


def beliefs_from(estimator: Estimator, params: Floats, past: ChoiceData) -> Beliefs:
    """Learn about the respondents of some answered sets."""
    n_draws = _enough_draws(
        estimator, params, lambda: [_few(len(past.people), past, 0)]
    )
    return Beliefs(past.people.labels, _runs(estimator, params, past, n_draws))


def tabulated(
    estimator: Estimator,
    params: Floats,
    source: DataSource,
    values_of: Callable[[Belief], Floats],
    columns: list[str],
) -> pd.DataFrame:
    """Tabulate values (respondents, columns) of the beliefs; lazily with Dask."""

    def pick() -> list[ChoiceData | None]:
        return source.each(partial(_few, source.n_people))

    n_draws = _enough_draws(estimator, params, pick)

    def rows(past: ChoiceData, before: int) -> Floats:
        runs = _runs(estimator, params, past, n_draws, before)
        return np.concatenate([values_of(belief) for _, belief in runs])

    return source.by_respondent(rows, columns)


def match(data: ChoiceData, known: pd.Index) -> Ints:
    """Find each set's respondent among those with a past; -1 if absent."""
    found = known.get_indexer(data.people.labels)[data.people.codes]
    if (found < 0).all():
        raise ChoiceDataError(
            "None of these respondents has past choices. Check that the panel ids "
            "match, or use conditional=False."
        )
    return found


def conditional(scenario: Scenario, params: Floats, beliefs: Beliefs) -> Floats:
    """Return each row's probability; a respondent without a past counts as new."""
    found, blocks = match(scenario.data, beliefs.ids), scenario.sample.blocks
    out = (
        scenario.probabilities(params)
        if (found < 0).any()
        else np.empty(len(scenario.data.rows))
    )
    orders = [np.argsort(found[block.sets], kind="stable") for block in blocks]
    owners = [found[b.sets[order]] for b, order in zip(blocks, orders, strict=True)]
    for first, belief in beliefs.runs:
        for block, order, owner in zip(blocks, orders, owners, strict=True):
            own = slice(*owner.searchsorted([first, first + belief.weights.shape[1]]))
            if len(who := owner[own] - first):
                some = block.take(order[own])
                with np.errstate(all="ignore"):
                    out[some.rows] = scenario.population.mean_given(
                        scenario.expected, params, belief, some, who
                    )
    return out
