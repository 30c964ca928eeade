"""Whether one fitted model is a special case of another."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Floats, Ints


class Curve(NamedTuple):
    """How a column enters utility; `shape` is None where it is free or absent."""

    kind: str
    shape: float | None = None
    size: float | None = None


LINEAR = Curve("linear")


class Spread(NamedTuple):
    """How coefficients vary at random.

    `links` maps a column, and a column whose draws move it, to the loading (None if
    free). `kinds` and `draws` give each random column's distribution and points.
    """

    links: dict[tuple[str, str], float | None]
    kinds: dict[str, str]
    money: str | None
    draws: dict[str, Any]


def _spreads(*results: Any) -> list[Spread]:
    return [res.model._spread(res.fixed) for res in results]


def _other_spreads(small: Spread, large: Spread) -> list[str]:
    """Name the columns whose variation the larger model cannot reproduce."""
    found = {}
    for link in (*small.links, *large.links):
        ours, theirs = small.links.get(link, 0.0), large.links.get(link, 0.0)
        alike = small.money == large.money and (
            small.kinds.get(link[0]) == large.kinds.get(link[0])
        )
        if (theirs is not None and ours != theirs) or (ours != 0 and not alike):
            found[f"the variation of {link[0]}"] = True
    return list(found)


def same_panels(restricted: Any, full: Any) -> bool:
    """Tell whether two mixtures group the sets into the same respondents."""
    small, large = restricted.model, full.model
    if not (small._spread(restricted.fixed).links or len(small._tastes()) > 1):
        return True
    counts = [m._facts.n_respondents or m._facts.n_sets for m in (small, large)]
    if counts[0] != counts[1] or (order := _matching_rows(small, large)) is None:
        return counts[0] == counts[1]
    a, b = (m._data.people.codes[m._data.sets.codes] for m in (small, large))
    return len(np.unique(a[order] * counts[0] + b)) == len(np.unique(b))


def same_draws(restricted: Any, full: Any) -> bool:
    """Tell whether two simulated likelihoods share their simulation error."""
    small, large = _spreads(restricted, full)
    return all(small.draws[n] == large.draws.get(n) for _, n in small.links)


def _relation(restricted: Any, full: Any, name: str) -> str:
    """Place one model's curve "inside" another's range, on its "edge" or "outside"."""
    small, large = (res.model._curve(name, res.fixed) for res in (restricted, full))
    if small == large:
        return "inside"
    free = large.shape is None
    if small == LINEAR:
        return (
            "edge" if free and large.kind == "generalized" and large.size else "outside"
        )
    if small.size != large.size:
        return "outside"
    if small.kind == "pure" and large.kind == "mu" and not large.shape:
        return "edge" if free else "inside"
    if (
        free
        and large.kind in ("generalized", "mu")
        and small.kind in ("classic", large.kind)
    ):
        edge = small.shape == 0 or (small.kind, large.kind) == (
            "classic",
            "generalized",
        )
        return "edge" if edge else "inside"
    return "outside"


def on_edge(restricted: Any, full: Any) -> bool:
    """Tell whether a restriction puts a shape or a variance on its bound."""
    names, (small, large) = (
        restricted.model._spec.design.names,
        _spreads(restricted, full),
    )
    if any(a == b and (a, b) not in small.links for a, b in large.links):
        return True
    return any(_relation(restricted, full, name) == "edge" for name in names)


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
    spreads = _spreads(restricted, full)
    if varied := _other_spreads(*spreads):
        return varied
    for res, spread in zip((restricted, full), spreads, strict=True):
        held_means = set(res.fixed) & {*ours, *theirs}
        if any(spread.money or "log" in spread.kinds.get(n, "") for n in held_means):
            return None  # What is held is not a utility coefficient.
    used = [name for name in ours if restricted.fixed.get(name) != 0]
    if curved := [n for n in used if _relation(restricted, full, n) == "outside"]:
        return curved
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
