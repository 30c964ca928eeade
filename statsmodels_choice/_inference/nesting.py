"""Whether one fitted model is a special case of another.

It is if the larger can reproduce the smaller's probabilities, whatever the smaller's
parameters. The names of the parameters often prove that (`embedding`). Otherwise it is
tried on the rows (`reproduction`), so the verdict does not depend on how either model
is written.
"""

from dataclasses import replace

import numpy as np

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.dataset import ChoiceData
from .._typing import Ints
from .reproduction import (
    Pair,
    Part,
    Reproduction,
    UndecidedError,
    departures,
    embeds,
    parts,
    relations,
)


def not_nested(restricted: FittedModel, full: FittedModel) -> list[str] | None:
    """Name what the full model cannot reproduce; None if that cannot be told."""
    kinds = restricted.model.spec.kind, full.model.spec.kind
    # Data that equal single choices are single choices, under any other name.
    if kinds[0] != kinds[1] and "choice" not in kinds:
        return [f"response={kinds[0]!r}"]
    if _follows_from_names(restricted, full):
        return []
    if (order := _matching_rows(restricted.model, full.model)) is None:
        return None
    try:
        missing = [
            name
            for pair in _pairs(restricted, full, order)
            for name in Reproduction(pair).missing()
        ]
    except UndecidedError:
        return None
    if missing:  # A broken constraint says more than the parameters that are in it.
        missing = departures(parts(restricted)[0], parts(full)[0]) or missing
    return list(dict.fromkeys(missing))


def _follows_from_names(restricted: FittedModel, full: FittedModel) -> bool:
    small, large = parts(restricted), parts(full)
    if restricted.segments is None:
        return all(embeds(small[0], part) for part in large)
    if full.segments is None:
        return False
    if not restricted.segmented_sets.equals(full.segmented_sets):
        return False
    meetings = np.unique([restricted.segments, full.segments], axis=1).T
    finer = len(meetings) == len(large)
    return finer and all(embeds(small[a], large[b]) for a, b in meetings)


def _pairs(restricted: FittedModel, full: FittedModel, order: Ints) -> list[Pair]:
    """Set each segment of the full fit beside the restricted one, on the same rows."""
    small, large = restricted.model.data, full.model.data
    small_sets = small.sets.codes[order]
    segments = np.zeros(len(order), dtype=int)
    if restricted.segments is not None:
        segments = restricted.segments[small_sets]
    large = _without_response(large)
    first, *others = parts(full)
    whole = Pair(
        parts(restricted), first, _in_order(small, order, large), large, segments
    )
    if full.segments is None:
        return [whole]
    return [
        replace(whole.select(full.segments == segment), large=part)
        for segment, part in enumerate([first, *others])
    ]


def _without_response(data: ChoiceData) -> ChoiceData:
    return replace(
        data, chosen=None, answers=None, response="choice", weights=None, freq=None
    )


def _in_order(data: ChoiceData, order: Ints, like: ChoiceData) -> ChoiceData:
    """Put one model's columns on the rows and sets of another's data."""
    sets = data.sets.codes[order][like.sets.any_row()]
    return replace(
        like,
        exog=data.exog[order],
        alt=None if data.alt is None else data.alt[order],
        alt_labels=data.alt_labels,
        offset=None if data.offset is None else data.offset[order],
        scales=None if data.scales is None else data.scales[sets],
        panel=None,
        traits=None if data.traits is None else data.set_covariates.T[sets],
    )


def _matching_rows(small: ModelCore, large: ModelCore) -> Ints | None:
    """Find each of the large model's rows among the small model's."""
    if not (small.source.in_memory and large.source.in_memory):
        return None
    a, b = small.data, large.data
    orders = [np.arange(len(a.rows))] if a.index.equals(b.index) else []
    if a.alt is not None and b.alt is not None:
        ranks = np.argsort(np.lexsort((b.alt, b.sets.codes)))
        orders.insert(0, np.lexsort((a.alt, a.sets.codes))[ranks])
    if a.index.is_unique and a.index.nlevels == b.index.nlevels:
        orders.append(a.index.get_indexer(b.index))
    for order in orders:
        if len(order) == len(b.rows) and (order >= 0).all():
            same_sets = not b.sets.varying(a.sets.codes[order]).any()
            if same_sets and np.array_equal(a.numbers[order], b.numbers):
                return order
    return None


def same_panels(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether two mixtures group the sets into the same respondents."""
    small, large = restricted.model, full.model
    if not (parts(restricted)[0].variation.links or len(small.population.rules) > 1):
        return True
    counts = [model.population.setting.n_people for model in (small, large)]
    if counts[0] != counts[1] or (order := _matching_rows(small, large)) is None:
        return counts[0] == counts[1]
    a, b = (m.data.people.codes[m.data.sets.codes] for m in (small, large))
    return len(np.unique(a[order] * counts[0] + b)) == len(np.unique(b))


def same_draws(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether two simulated likelihoods share their simulation error."""
    small, large = (parts(fit)[0].variation for fit in (restricted, full))
    if full.segments is not None:  # Each segment numbers its respondents anew.
        return small.adaptive or not small.links
    if small.adaptive and large.adaptive:  # These do not belong to a column.
        return set(small.draws.values()) == set(large.draws.values())
    return large.shares_draws(small)


def on_edge(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether a restriction puts a parameter on its bound."""
    small = parts(restricted)[0]
    return any(_on_edge(small, large) for large in parts(full))


def _on_edge(small: Part, large: Part) -> bool:
    held = dict.fromkeys(large.population.setting.columns, 0.0)
    held |= dict(zip(small.population.names, small.constraints.fixed, strict=True))
    values = np.array([held.get(name, np.nan) for name in large.population.names])
    limits = large.constraints
    at_bound = (values == limits.lower) | (values == limits.upper)
    return (
        bool((limits.free & at_bound).any())
        or _n_spreads(large) > _n_spreads(small)
        or "edge" in relations(small, large)
    )


def _n_spreads(part: Part) -> int:
    return sum(column == source for column, source in part.variation.links)
