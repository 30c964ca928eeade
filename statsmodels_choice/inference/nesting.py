"""Whether one fitted model is a special case of another."""

import numpy as np

from .._typing import Floats, Ints
from ..core.fit import Fit
from ..core.hypotheses import written
from ..core.model import ModelCore
from ..populations.variation import Variation
from ..rules.curves import Relation


def _variation(fit: Fit) -> Variation:
    return fit.model.population.variation(fit.fixed)


def same_panels(restricted: Fit, full: Fit) -> bool:
    """Tell whether two mixtures group the sets into the same respondents."""
    small, large = restricted.model, full.model
    if not (_variation(restricted).links or len(small.population.rules) > 1):
        return True
    counts = [model.population.setting.n_people for model in (small, large)]
    if counts[0] != counts[1] or (order := _matching_rows(small, large)) is None:
        return counts[0] == counts[1]
    a, b = (m.data.people.codes[m.data.sets.codes] for m in (small, large))
    return len(np.unique(a[order] * counts[0] + b)) == len(np.unique(b))


def same_draws(restricted: Fit, full: Fit) -> bool:
    """Tell whether two simulated likelihoods share their simulation error."""
    if full.segments is not None:  # Each segment numbers its respondents anew.
        return _variation(restricted).adaptive or not _variation(restricted).links
    return _variation(full).shares_draws(_variation(restricted))


def _relation(restricted: Fit, full: Fit, name: str) -> Relation:
    small, large = (
        f.model.population.rules[0].curve(name, f.fixed) for f in (restricted, full)
    )
    return large.holds(small)


def on_edge(restricted: Fit, full: Fit) -> bool:
    """Tell whether a restriction puts a parameter on its bound."""
    held = dict.fromkeys(full.model.design.names, 0.0)
    held |= dict(zip(restricted.names, restricted.limits.held, strict=True))
    values = np.array([held.get(name, np.nan) for name in full.names])
    limits = full.limits
    if (limits.free & ((values == limits.lower) | (values == limits.upper))).any():
        return True
    return _variation(full).has_on_edge(_variation(restricted)) or any(
        _relation(restricted, full, name) == "edge"
        for name in restricted.model.design.names
    )


def _same_rules(small: ModelCore, large: ModelCore) -> bool:
    """Tell whether two models' classes treat the smaller's columns alike."""
    curves = [
        [
            [rule.curve(name, {}) for name in small.design.names]
            for rule in m.population.rules
        ]
        for m in (small, large)
    ]
    return curves[0] == curves[1]


def not_nested(restricted: Fit, full: Fit) -> list[str] | None:
    """Name what the full model cannot reproduce; None if that cannot be told."""
    if (ours := restricted.segments) is not None:
        theirs = full.segments
        if theirs is not None and not restricted.record.extras["set_ids"].equals(
            full.record.extras["set_ids"]
        ):
            return None
        if (
            theirs is None
            or len(np.unique(theirs * (ours.max() + 1) + ours)) > theirs.max() + 1
        ):
            return None if theirs is None else ["the other's segments"]
    if broken := _broken_limits(restricted, full):
        return broken
    found = _missing_terms(restricted, full)
    # The terms were compared as if free, and constraints may make up for what is
    # missing.
    return None if broken is None or (found and restricted.limits.ties) else found


def _broken_limits(restricted: Fit, full: Fit) -> list[str] | None:
    """Name the full fit's constraints and bounds that the restricted one ignores."""
    limits, natural = full.limits, full.model.population.bounds
    if full.segments is not None:
        return None if len(limits.equations) else []
    own = limits.tied | (limits.lower > natural[0]) | (limits.upper < natural[1])
    names = np.array(full.names)
    if not set(names[own]) <= {*restricted.names, *full.model.design.names}:
        return None
    where = 1.0 * (names[:, None] == np.array(restricted.names))
    values, rows = where @ restricted.at, limits.equations[:, :-1]
    gaps = np.abs(rows @ values - limits.equations[:, -1])
    apart = gaps > 1e-9 * (np.abs(rows) @ np.abs(values))
    outside = own & ((values < limits.lower) | (values > limits.upper))
    if not set(restricted.names) <= set(names) and (apart.any() or outside.any()):
        return None
    return [
        *(
            f"a departure from {written(row, full.names)}"
            for row in limits.equations[apart]
        ),
        *(f"the estimate of {name}" for name in names[outside]),
    ]


def _missing_terms(restricted: Fit, full: Fit) -> list[str] | None:
    small, large = restricted.model, full.model
    ours, theirs = small.design.names, large.design.names
    if small.population.classes or large.population.classes:
        # Classes are ordered by share, so only their columns can be compared.
        traits = [set(m.design.trait_names) for m in (small, large)]
        inside = set(ours) <= set(theirs) and traits[0] <= traits[1]
        inside = inside and _same_rules(small, large)
        return (
            []
            if inside and not full.fixed and small.facts.same_offset(large.facts)
            else None
        )
    spreads = _variation(restricted), _variation(full)
    if varied := spreads[1].lacks(spreads[0]):
        return varied
    for fit, spread in zip((restricted, full), spreads, strict=True):
        if not all(map(spread.is_coefficient, set(fit.fixed) & {*ours, *theirs})):
            return None
    used = [name for name in ours if restricted.fixed.get(name) != 0]
    relations = {name: _relation(restricted, full, name) for name in used}
    if curved := [name for name in used if relations[name] == "outside"]:
        return curved
    if "unknown" in relations.values():
        return None
    free = [name for name in theirs if name not in full.fixed]
    loose = [name for name in used if name not in free and name not in restricted.fixed]
    held = [
        {n: res.fixed.get(n, 0.0) for n in {*ours, *theirs} - {*free}}
        for res in (restricted, full)
    ]
    if not loose and held[0] == held[1] and small.facts.same_offset(large.facts):
        return []
    order = _matching_rows(small, large)
    if order is None:
        return None
    a, b = small.data, large.data
    known = _known_utility(restricted)[order], _known_utility(full)
    y = np.column_stack(
        [*(a.exog[order, ours.index(n)] for n in loose), known[0] - known[1]]
    )
    x = b.exog[:, [theirs.index(name) for name in free]]
    first = b.sets.any_row()[b.sets.codes]
    basis, y = np.linalg.qr(x - x[first])[0], y - y[first]
    size = np.linalg.norm(y, axis=0)
    size[-1] += np.linalg.norm(known[1] - known[1][first])
    left = np.linalg.norm(y - basis @ (basis.T @ y), axis=0) > 1e-6 * size
    names = [*loose, "the offset and fixed parameters"]
    return [name for name, outside in zip(names, left, strict=True) if outside]


def _known_utility(res: Fit) -> Floats:
    data = res.model.data
    held = np.nan_to_num(res.record.held[: data.exog.shape[1]])
    return data.exog @ held + (0.0 if data.offset is None else data.offset)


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
