"""Whether one fitted model is a special case of another."""

from typing import Any

import numpy as np

from .._typing import Floats, Ints


def not_nested(restricted: Any, full: Any) -> list[str] | None:
    """Name what the full model cannot reproduce; None if that cannot be told."""
    small, large = restricted.model, full.model
    ours, theirs = small._spec.design.names, large._spec.design.names
    if small._classes or large._classes:
        # Classes are ordered by share, so only their columns can be compared.
        traits = [set(m._spec.design.trait_names) for m in (small, large)]
        inside = set(ours) <= set(theirs) and traits[0] <= traits[1]
        return (
            []
            if inside and not full.fixed and small._facts.same_offset(large._facts)
            else None
        )
    used = [name for name in ours if restricted.fixed.get(name) != 0]
    curved = [n for n in used if small._curves_of(n)[0] not in large._curves_of(n)]
    shapes = [
        name
        for name in small.exog_names[len(ours) :]
        if name in full.fixed and restricted.fixed.get(name) != full.fixed[name]
    ]
    if curved or shapes:
        return curved + shapes
    free = [name for name in theirs if name not in full.fixed]
    loose = [name for name in used if name not in free and name not in restricted.fixed]
    held = [
        {n: res.fixed.get(n, 0.0) for n in {*ours, *theirs} - {*free}}
        for res in (restricted, full)
    ]
    if not loose and held[0] == held[1] and small._facts.same_offset(large._facts):
        return []
    order = _matching_rows(small, large)
    if order is None:
        return None
    a, b = small._data, large._data
    known = _known_utility(restricted)[order], _known_utility(full)
    y = np.column_stack(
        [*(a.exog[order, ours.index(n)] for n in loose), known[0] - known[1]]
    )
    x = b.exog[:, [theirs.index(name) for name in free]]
    first = b.sets.any_value(np.arange(len(b.rows)))[b.sets.codes]
    basis, y = np.linalg.qr(x - x[first])[0], y - y[first]
    size = np.linalg.norm(y, axis=0)
    size[-1] += np.linalg.norm(known[1] - known[1][first])
    left = np.linalg.norm(y - basis @ (basis.T @ y), axis=0) > 1e-6 * size
    names = [*loose, "the offset and fixed parameters"]
    return [name for name, outside in zip(names, left, strict=True) if outside]


def _known_utility(res: Any) -> Floats:
    data = res.model._data
    held = np.nan_to_num(res._record.held[: data.exog.shape[1]])
    return data.exog @ held + (0.0 if data.offset is None else data.offset)


def _matching_rows(small: Any, large: Any) -> Ints | None:
    """Find each of the large model's rows among the small model's."""
    if small._held is None or large._held is None:
        return None
    a, b = small._data, large._data
    orders = [np.arange(len(a.rows))] if a.index.equals(b.index) else []
    if a.alt is not None and b.alt is not None:
        ranks = np.argsort(np.lexsort((b.alt, b.sets.codes)))
        orders.insert(0, np.lexsort((a.alt, a.sets.codes))[ranks])
    if a.index.is_unique and a.index.nlevels == b.index.nlevels:
        orders.append(a.index.get_indexer(b.index))
    for order in orders:
        if len(order) == len(b.rows) and (order >= 0).all():
            same_sets = not b.sets.varying(a.sets.codes[order]).any()
            if same_sets and np.array_equal(a.chosen[order], b.chosen):
                return order
    return None
