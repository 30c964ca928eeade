"""Read and check the options of a regret rule."""

from collections.abc import Mapping

import numpy as np

from ..._messages import listing, suggestion
from ..._typing import Floats, Ints
from ...data.formula.design import Design
from ...data.formula.terms import GENERIC

KINDS = ("classic", "generalized", "mu", "pure")
Signs = Mapping[str, float]


def positive_number(value: object, name: str) -> float:
    """Require a finite number above zero."""
    if not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a finite positive number, not {value!r}.")
    return float(value)


def _generic_positions(design: Design) -> dict[str, list[int]]:
    """Map the terms of the formula's first part, and their columns, to positions."""
    found: dict[str, list[int]] = {}
    for position, column in enumerate(design.columns):
        if column.term.part == GENERIC:
            for name in dict.fromkeys([column.term.name, column.name]):
                found.setdefault(name, []).append(position)
    return found


def _look_up(name: str, known: dict[str, list[int]], role: str) -> list[int]:
    for candidate, positions in known.items():
        if (
            candidate.replace(" ", "") == str(name).replace(" ", "")
            and name not in known
        ):
            return positions
    if name not in known:
        raise ValueError(
            f"{role} names {name!r}, which is not in the formula's first part. "
            + suggestion(name, known)
        )
    return known[name]


def regret_columns(design: Design, linear: list[str]) -> Ints:
    """Return the positions of the first part's columns that `linear` does not name."""
    known = _generic_positions(design)
    plain = {i for name in linear for i in _look_up(name, known, "linear")}
    columns = sorted({i for positions in known.values() for i in positions} - plain)
    if not columns:
        raise ValueError(
            "No attribute is left to cause regret. Put one in the formula's first "
            "part and leave it out of linear=, or use ConditionalLogit."
        )
    return np.array(columns)


def check_signs(signs: Signs | None) -> dict[str, float]:
    """Require a mapping from names to 1 or -1."""
    if signs is None or not hasattr(signs, "items") or not len(signs):
        raise ValueError(
            "Pure regret needs the sign of each attribute's coefficient, as in "
            "signs={'cost': -1, 'comfort': 1}."
        )
    if wrong := [name for name, sign in signs.items() if sign not in (1, -1)]:
        raise ValueError(f"signs must be 1 or -1, but that of {listing(wrong)} is not.")
    return {name: float(sign) for name, sign in signs.items()}


def read_signs(design: Design, columns: Ints, signs: Signs | None) -> Floats:
    """Return a sign for each regret column; a column's own outranks its term's."""
    known, out = _generic_positions(design), np.zeros(len(design.names))
    given = [(_look_up(n, known, "signs"), s) for n, s in check_signs(signs).items()]
    for positions, sign in sorted(given, key=lambda item: -len(item[0])):
        if not np.isin(positions, columns).any():
            raise ValueError(
                f"{design.names[positions[0]]!r} is in both linear and signs. A linear "
                "attribute needs no sign."
            )
        out[positions] = sign
    if absent := [design.names[i] for i in columns if not out[i]]:
        raise ValueError(
            f"signs has no entry for {listing(absent)}. Give each 1 or -1, or list it "
            "in linear=."
        )
    return out[columns]
