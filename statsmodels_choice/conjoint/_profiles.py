"""The conditions of ``forbid``, and the combinations of levels that they allow."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from .._data.expressions import parse_as_spelled, spelled_as
from .._typing import Floats, Ints, Mask
from .._utils.messages import listing, suggestion
from .._utils.random import generator
from ._coding import Coder, DesignLayout

# These limits are tuning choices: larger ones search more thoroughly, and more slowly.
_MAX_LISTED = 5_000  # Allowed combinations to keep for a group of attributes.
_MAX_JUMPS = 64  # Changes of several attributes at once, to try for each group.

_STRING = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_TOKEN = re.compile(rf"\bQ\(\s*({_STRING})\s*\)|`([^`]*)`|{_STRING}|[&|]", re.DOTALL)
_EXAMPLE = """as in "brand == 'a' and price == 1\""""


def _parse_condition(
    condition: str, known: list[str]
) -> tuple[ast.Expression, dict[str, str]]:
    """Parse a condition, and map the Python names in it to the design's columns."""
    quoted: dict[str, str] = {}

    def as_python(token: re.Match[str]) -> str:
        """Replace a quoted name by an identifier, and & and | by words."""
        name = ast.literal_eval(token[1]) if token[1] else token[2]
        if name:
            key = f"_quoted{len(quoted)}"
            quoted[key] = name
            return key
        return {"&": " and ", "|": " or "}.get(token[0], token[0])

    try:
        tree = parse_as_spelled(_TOKEN.sub(as_python, condition).strip(), known)
    except SyntaxError:
        raise ValueError(
            f"forbid has {condition!r}, which is not a condition. Write it "
            f"{_EXAMPLE}, with backticks round a name that has spaces."
        ) from None
    called = {id(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)}
    names: dict[str, str] = {}
    for node in ast.walk(tree):
        if not isinstance(node, ast.Name) or id(node) in called:
            continue
        name = spelled_as(quoted.get(node.id, node.id), known)
        if name not in known:
            raise ValueError(
                f"forbid has {condition!r}, but {name!r} is not an attribute. "
                f"{suggestion(name, known)} A level that is text needs quotes."
            )
        # pandas parses the condition again, and would change the name's spelling.
        node.id = f"_column{known.index(name)}"
        names[node.id] = name
    return tree, names


def _compared(tree: ast.AST) -> Iterator[tuple[str, object]]:
    """List each name that is tested for equality with a constant, and the constant."""
    exact = ast.Eq | ast.NotEq | ast.In | ast.NotIn
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], exact):
            right = node.comparators[0]
            sides = [node.left, *getattr(right, "elts", [right])]
            values = [s.value for s in sides if isinstance(s, ast.Constant)]
            yield from (
                (s.id, v) for s in sides if isinstance(s, ast.Name) for v in values
            )


def _condition_table(condition: str, layout: DesignLayout) -> tuple[Floats, Ints]:
    """Evaluate a condition on every combination of the attributes that it reads."""
    if not isinstance(condition, str):
        raise TypeError(
            f"forbid takes conditions as text, {_EXAMPLE}, not {condition!r}."
        )
    tree, names = _parse_condition(condition, [*layout.levels, "alt"])
    numbers, strides = layout.grid(names.values(), f"In forbid, {condition!r}")
    frame = layout.frame(numbers, ())
    for key, value in _compared(tree):
        levels = frame[names[key]].unique().tolist()
        if value not in levels:
            raise ValueError(
                f"forbid has {condition!r}, but {value!r} is not a level of "
                f"{names[key]!r}. Its levels are {listing(levels, 12)}."
            )
    data = pd.DataFrame({key: frame[name] for key, name in names.items()})
    try:
        met = np.asarray(data.eval(ast.unparse(tree), engine="python"))
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"forbid has {condition!r}, which could not be evaluated: {error}"
        ) from error
    if met.dtype != bool or met.shape != (len(frame),):
        raise ValueError(
            f"forbid has {condition!r}, which is not true or false for each "
            f"alternative. Write it {_EXAMPLE}."
        )
    if not met.any():
        raise ValueError(
            f"forbid has {condition!r}, which no combination of the levels meets. "
            "Correct it or remove it; a condition describes one alternative."
        )
    return met.astype(float), strides


def _read_conditions(conditions: list[str], layout: DesignLayout) -> Coder:
    """Return a coder with a column per condition, which is 1 where it is met."""
    tables, strides = zip(
        *(_condition_table(condition, layout) for condition in conditions), strict=True
    )
    return Coder.from_tables(list(tables), strides, layout.n_alts)


class _AttributeGroup(NamedTuple):
    """Attributes that change together, and their allowed levels by place in a set."""

    attributes: Ints
    allowed: list[Ints]


class AllowedProfiles:
    """The combinations of levels that `forbid` allows.

    Conditions can leave no way from one allowed combination to another by single
    levels, so the attributes that they link also change together, as a group.
    """

    def __init__(self, layout: DesignLayout, forbid: list[str]) -> None:
        self._layout = layout
        self._forbid = forbid
        sizes = layout.sizes
        self._conditions = _read_conditions(forbid, layout) if forbid else None
        # Each single change: its attribute in the first row, its level in the second.
        self._moves = np.array(
            [(a, v) for a, n_profiles in enumerate(sizes) for v in range(n_profiles)]
        ).T
        self.restricted = bool(forbid)
        self._complete = True
        self.groups = [self._group(members) for members in self._linked()]
        n_profiles = math.prod(sizes.tolist())
        for members, allowed in self.groups:
            n_allowed = len(np.unique(np.vstack(allowed), axis=0))
            n_profiles = n_profiles // math.prod(sizes[members].tolist()) * n_allowed
        if n_profiles < layout.n_alts and not layout.labelled:
            raise ValueError(
                f"These attributes cannot make {layout.n_alts} different alternatives"
                + (f": forbid leaves {n_profiles}." if forbid else ".")
            )

    def _linked(self) -> list[Ints]:
        """Return the attributes of each group; in a small design, all are one."""
        sizes = self._layout.sizes
        if self._layout.exchangeable and not self.restricted:
            return []
        if math.prod(sizes.tolist()) <= _MAX_JUMPS:
            return [np.arange(len(sizes))]
        if self._conditions is None:
            return []
        reads = self._conditions.strides > 0
        labels = csgraph.connected_components(reads @ reads.T)[1]
        # A condition on alt alone reads no attribute, but must be checked too.
        used = labels[reads.any(axis=1) | ~reads.any(axis=0).all()]
        return [np.flatnonzero(labels == label) for label in np.unique(used)]

    def _violations(self, levels: Ints, j: int) -> Mask:
        """Mark the conditions (n, R) that alternatives meet in place j of a set."""
        if (conditions := self._conditions) is None:
            return np.zeros((len(levels), 0), dtype=bool)
        return conditions.table[conditions.starts[j] + levels @ conditions.strides] > 0

    def _allowed(self, members: Ints, j: int) -> Ints:
        """List a group's allowed combinations, or a sample of them if they are many."""
        sizes = self._layout.sizes
        rng = generator(0)
        reads = (
            self._conditions.strides if self._conditions else np.zeros((len(sizes), 0))
        ) > 0
        levels = np.zeros((1, len(sizes)), dtype=int)
        pending = np.ones(len(sizes), bool)
        for a in members:
            levels = levels.repeat(sizes[a], axis=0)
            pending[a] = False
            levels[:, a] = np.arange(len(levels)) % sizes[a]
            # Apply each condition as soon as all its attributes have a level.
            ready = ~reads[pending].any(axis=0)
            levels = levels[~self._violations(levels, j)[:, ready].any(axis=1)]
            if not len(levels):
                label = list(self._layout.alternatives)[j]
                where = f" for {label!r}" * self._layout.labelled
                verdict = "leaves no" if self._complete else "leaves too rare a"
                raise ValueError(
                    f"forbid {verdict} combination of levels{where}. Loosen "
                    f"{listing(np.array(self._forbid)[ready])}."
                )
            if len(levels) > _MAX_LISTED:
                levels = levels[rng.permutation(len(levels))[:_MAX_LISTED]]
                self._complete = False
        return levels[:, members]

    def _group(self, members: Ints) -> _AttributeGroup:
        n = self._layout.n_alts
        conditions = self._conditions
        if conditions is None or (conditions.starts == conditions.starts[0]).all():
            return _AttributeGroup(members, [self._allowed(members, 0)] * n)
        return _AttributeGroup(members, [self._allowed(members, j) for j in range(n)])

    def lost_levels(self) -> list[str]:
        """Name the levels that no allowed alternative has."""
        items = list(self._layout.levels.items())
        lost = []
        for members, allowed in self.groups:
            for a, seen in zip(members, np.vstack(allowed).T, strict=True):
                name, values = items[a]
                absent = np.setdiff1d(np.arange(len(values)), seen)
                lost += [f"{name} == {v!r}" for v in values[absent].tolist()]
        return lost

    def random(self, n_sets: int, rng: np.random.Generator) -> Ints:
        """Draw sets of allowed alternatives."""
        sizes = self._layout.sizes
        design = rng.integers(sizes, size=(n_sets, self._layout.n_alts, len(sizes)))
        for members, allowed in self.groups:
            for j, options in enumerate(allowed):
                design[:, j, members] = options[rng.integers(len(options), size=n_sets)]
        return design

    def forbidden(self, sets: Ints) -> Mask:
        """Mark the sets (..., alternatives, attributes) that meet some condition."""
        if self._conditions is None:
            return np.zeros(sets.shape[:-2], dtype=bool)
        return np.asarray(self._conditions.rows(sets).any(axis=(-1, -2)))

    def neighbours(self, levels: Ints, j: int) -> Ints:
        """Return a set as it is, and then with each allowed change of alternative j.

        `levels` is (alternatives, attributes); the result has a leading axis of trials.
        """
        attributes, new_levels = self._moves
        rows = np.tile(levels[j], (len(attributes) + 1, 1))
        rows[np.arange(1, len(rows)), attributes] = new_levels
        if self.groups:
            options = [rows[~self._violations(rows, j).any(axis=1)]]
            for members, allowed in self.groups:
                # Add the nearest combinations that no single change reaches.
                n_changes = (allowed[j] != levels[j, members]).sum(axis=1)
                jumps = np.flatnonzero(n_changes > 1)
                jumps = jumps[np.argsort(n_changes[jumps], kind="stable")[:_MAX_JUMPS]]
                jumped = np.tile(levels[j], (len(jumps), 1))
                jumped[:, members] = allowed[j][jumps]
                options.append(jumped)
            rows = np.vstack(options)
        trials = np.tile(levels, (len(rows), 1, 1))
        trials[:, j] = rows
        return trials
