"""The search for a D-optimal design, by coordinate exchange.

A design is an array (sets, alternatives, attributes) of level numbers. The criterion
is the mean, over draws of the coefficients, of the log determinant of the logit's
information.
"""

import ast
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse import csgraph

from .._data.expressions import parse_as_spelled, spelled_as
from .._typing import Floats, Ints, Mask
from .._utils.messages import listing, suggestion
from .._utils.random import generator
from ._coding import Coder, Layout

_STRING = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_TOKEN = re.compile(rf"\bQ\(\s*({_STRING})\s*\)|`([^`]*)`|{_STRING}|[&|]", re.DOTALL)
_EXAMPLE = """as in "brand == 'a' and price == 1\""""


def _parse(rule: str, known: list[str]) -> tuple[ast.Expression, dict[str, str]]:
    """Parse a condition, and map the Python names in it to the design's columns."""
    quoted: dict[str, str] = {}

    def plain(token: re.Match[str]) -> str:
        if name := ast.literal_eval(token[1]) if token[1] else token[2]:
            quoted[key := f"_quoted{len(quoted)}"] = name
            return key
        return {"&": " and ", "|": " or "}.get(token[0], token[0])

    try:
        tree = parse_as_spelled(_TOKEN.sub(plain, rule).strip())
    except SyntaxError:
        raise ValueError(
            f"forbid has {rule!r}, which is not a condition. Write it {_EXAMPLE}, with "
            "backticks round a name that has spaces."
        ) from None
    called = {id(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)}
    names: dict[str, str] = {}
    for node in ast.walk(tree):
        if not isinstance(node, ast.Name) or id(node) in called:
            continue
        name = spelled_as(quoted.get(node.id, node.id), known)
        if name not in known:
            raise ValueError(
                f"forbid has {rule!r}, but {name!r} is not an attribute. "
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


def _table(rule: str, layout: Layout) -> tuple[Floats, Ints]:
    """Evaluate a condition on every combination of the attributes that it reads."""
    if not isinstance(rule, str):
        raise TypeError(f"forbid takes conditions as text, {_EXAMPLE}, not {rule!r}.")
    tree, names = _parse(rule, [*layout.levels, "alt"])
    numbers, strides = layout.grid(names.values(), f"In forbid, {rule!r}")
    frame = layout.frame(numbers, ())
    for key, value in _compared(tree):
        if value not in (levels := frame[names[key]].unique().tolist()):
            raise ValueError(
                f"forbid has {rule!r}, but {value!r} is not a level of {names[key]!r}. "
                f"Its levels are {listing(levels, 12)}."
            )
    data = pd.DataFrame({key: frame[name] for key, name in names.items()})
    try:
        met = np.asarray(data.eval(ast.unparse(tree), engine="python"))
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"forbid has {rule!r}, which could not be evaluated: {error}"
        ) from error
    if met.dtype != bool or met.shape != (len(frame),):
        raise ValueError(
            f"forbid has {rule!r}, which is not true or false for each alternative. "
            f"Write it {_EXAMPLE}."
        )
    if not met.any():
        raise ValueError(
            f"forbid has {rule!r}, which no combination of the levels meets. Correct "
            "it or remove it; a condition describes one alternative."
        )
    return met.astype(float), strides


def read_rules(rules: list[str], layout: Layout) -> Coder:
    """Return a coder with a column per condition, which is 1 where it is met."""
    tables, strides = zip(*(_table(rule, layout) for rule in rules), strict=True)
    return Coder.of(list(tables), strides, layout.n_alts)


_MOST_LISTED, _MOST_JUMPS = 5_000, 64


class Group(NamedTuple):
    """Attributes that change together, and their allowed levels by place in a set."""

    attributes: Ints
    allowed: list[Ints]


class Profiles:
    """The combinations of levels that `forbid` allows.

    Conditions can leave no way from one allowed combination to another by single
    levels, so the attributes that they link also change together, as a group.
    """

    def __init__(self, layout: Layout, forbid: list[str]) -> None:
        self._layout, self._forbid, sizes = layout, forbid, layout.sizes
        self._rules = read_rules(forbid, layout) if forbid else None
        self._moves = np.array(
            [(a, v) for a, n in enumerate(sizes) for v in range(n)]
        ).T
        self.restricted, self._complete = bool(forbid), True
        self.groups = [self._group(members) for members in self._linked()]
        n = math.prod(sizes.tolist())
        for members, allowed in self.groups:
            kinds = len(np.unique(np.vstack(allowed), axis=0))
            n = n // math.prod(sizes[members].tolist()) * kinds
        if n < layout.n_alts and not layout.labelled:
            raise ValueError(
                f"These attributes cannot make {layout.n_alts} different alternatives"
                + (f": forbid leaves {n}." if forbid else ".")
            )

    def _linked(self) -> list[Ints]:
        sizes = self._layout.sizes
        if self._layout.plain and not self.restricted:
            return []
        if math.prod(sizes.tolist()) <= _MOST_JUMPS:
            return [np.arange(len(sizes))]
        if self._rules is None:
            return []
        reads = self._rules.strides > 0
        labels = csgraph.connected_components(reads @ reads.T)[1]
        # A condition on alt alone reads no attribute, but must be checked too.
        used = labels[reads.any(axis=1) | ~reads.any(axis=0).all()]
        return [np.flatnonzero(labels == label) for label in np.unique(used)]

    def _breaks(self, levels: Ints, j: int) -> Mask:
        """Mark the conditions (n, R) that alternatives meet in place j of a set."""
        if (rules := self._rules) is None:
            return np.zeros((len(levels), 0), dtype=bool)
        return rules.table[rules.starts[j] + levels @ rules.strides] > 0

    def _allowed(self, members: Ints, j: int) -> Ints:
        """List a group's allowed combinations, or a sample of them if they are many."""
        sizes, rng = self._layout.sizes, generator(0)
        reads = (self._rules.strides if self._rules else np.zeros((len(sizes), 0))) > 0
        levels = np.zeros((1, len(sizes)), dtype=int)
        pending = np.ones(len(sizes), bool)
        for a in members:
            levels, pending[a] = levels.repeat(sizes[a], axis=0), False
            levels[:, a] = np.arange(len(levels)) % sizes[a]
            ready = ~reads[pending].any(axis=0)
            levels = levels[~self._breaks(levels, j)[:, ready].any(axis=1)]
            if not len(levels):
                label = list(self._layout.alternatives)[j]
                where = f" for {label!r}" * self._layout.labelled
                verdict = "leaves no" if self._complete else "leaves too rare a"
                raise ValueError(
                    f"forbid {verdict} combination of levels{where}. Loosen "
                    f"{listing(np.array(self._forbid)[ready])}."
                )
            if len(levels) > _MOST_LISTED:
                levels = levels[rng.permutation(len(levels))[:_MOST_LISTED]]
                self._complete = False
        return levels[:, members]

    def _group(self, members: Ints) -> Group:
        n, rules = self._layout.n_alts, self._rules
        if rules is None or (rules.starts == rules.starts[0]).all():
            return Group(members, [self._allowed(members, 0)] * n)
        return Group(members, [self._allowed(members, j) for j in range(n)])

    def lost_levels(self) -> list[str]:
        """Name the levels that no allowed alternative has."""
        items, lost = list(self._layout.levels.items()), []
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

    def neighbours(self, levels: Ints, j: int) -> Ints:
        """Return a set as it is, and then with each allowed change of alternative j."""
        rows = np.tile(levels[j], (self._moves.shape[1] + 1, 1))
        rows[np.arange(1, len(rows)), self._moves[0]] = self._moves[1]
        if self.groups:
            parts = [rows[~self._breaks(rows, j).any(axis=1)]]
            for members, allowed in self.groups:
                gaps = (allowed[j] != levels[j, members]).sum(axis=1)
                far = np.flatnonzero(gaps > 1)
                near = far[np.argsort(gaps[far], kind="stable")[:_MOST_JUMPS]]
                parts.append(np.tile(levels[j], (len(near), 1)))
                parts[-1][:, members] = allowed[j][near]
            rows = np.vstack(parts)
        trials = np.tile(levels, (len(rows), 1, 1))
        trials[:, j] = rows
        return trials

    def twins(self, sets: Ints, j: int) -> Ints:
        """Count in each set the others that cannot be told from alternative j."""
        same = (sets == sets[:, j, None]).all(axis=2).sum(axis=1) - 1
        return same * (not self._layout.labelled)

    def repeats(self, design: Ints) -> int:
        """Count the twins of a whole design."""
        return sum(int(self.twins(design, j).sum()) for j in range(design.shape[1]))


# Lets the search rank designs that cannot yet identify every term.
_RIDGE, _GAIN = 1e-6, 1e-7
_TWIN = 1e6  # Nobody should be shown one alternative twice.
_KICKS, _KICK_BUDGET = 8, 300


def _roots(x: Floats, betas: Floats) -> Floats:
    """Return Z (draws, ..., J, K) whose Z'Z is the information of each set."""
    p = special.softmax(np.moveaxis(x @ betas.T, -1, 0), axis=-1)
    return (x - p[..., None, :] @ x) * np.sqrt(p)[..., None]


def _information(x: Floats, betas: Floats) -> Floats:
    z = _roots(x, betas).reshape(len(betas), -1, x.shape[-1])
    return z.swapaxes(1, 2) @ z


def _logdet(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1].mean(axis=0)


def _improve_set(
    levels: Ints, rest: Floats, coder: Coder, betas: Floats, profiles: Profiles
) -> bool:
    """Change one alternative while that pays; `rest` is the other sets' information."""
    cov, changed = np.linalg.inv(rest)[:, None], False
    for j in range(len(levels)):
        while True:
            trials = profiles.neighbours(levels, j)
            z = _roots(coder.rows(trials), betas)
            # The determinant lemma.
            gains = _logdet(np.eye(z.shape[2]) + z @ cov @ z.swapaxes(2, 3))
            gains -= _TWIN * profiles.twins(trials, j)
            if not gains.max() > gains[0] + _GAIN:
                break
            levels[:], changed = trials[gains.argmax()], True
    return changed


def _climb(design: Ints, coder: Coder, betas: Floats, profiles: Profiles) -> float:
    """Improve a design in place until no change helps; return its criterion."""
    ridge = _RIDGE * np.eye(betas.shape[1])
    for _ in range(100):
        total, changed = _information(coder.rows(design), betas) + ridge, False
        for levels in design:
            total -= _information(coder.rows(levels), betas)
            changed |= _improve_set(levels, total, coder, betas, profiles)
            total += _information(coder.rows(levels), betas)
        if not changed:
            break
    return float(_logdet(total)) - _TWIN * profiles.repeats(design)


def search(
    n_sets: int,
    profiles: Profiles,
    coder: Coder,
    betas: Floats,
    rng: np.random.Generator,
) -> tuple[float, Ints]:
    """Improve a random design until no change helps; return its criterion too."""
    design = profiles.random(n_sets, rng)
    value = _climb(design, coder, betas, profiles)
    # Restrictions make more local optima, which small designs can afford to leave.
    effort = design.size * (1 + len(betas) // 16)
    for _ in range(min(_KICKS, _KICK_BUDGET // effort) if profiles.groups else 0):
        trial, redrawn = design.copy(), rng.permutation(n_sets)[:2]
        trial[redrawn] = profiles.random(len(redrawn), rng)
        if (new := _climb(trial, coder, betas, profiles)) > value + _GAIN:
            value, design = new, trial
    return value, design


def blocked(x: Floats, beta: Floats, n_blocks: int) -> Ints:
    """Order the sets so that equal runs of them are each as informative as can be."""
    z = _roots(x, beta[None])[0]
    each, order = z.swapaxes(1, 2) @ z, np.arange(len(x))
    block = order * n_blocks // len(x)
    # A share of the whole keeps the criterion finite for blocks with few sets.
    totals = each.reshape(n_blocks, -1, *each.shape[1:]).sum(axis=1)
    totals += 1e-3 * totals.mean(axis=0)
    for _ in range(20 * (n_blocks > 1)):
        before = order.copy()
        for i, b in enumerate(block):
            others = np.flatnonzero(block != b)
            others = others[i % (step := len(others) // 100 + 1) :: step]
            change, now = each[order[others]] - each[order[i]], _logdet(totals[None])
            after = np.stack([totals[b] + change, totals[block[others]] - change])
            gains = 2 * _logdet(after) - now[b] - now[block[others]]
            if gains.max() > _GAIN:
                j = others[best := gains.argmax()]
                totals[[b, block[j]]], order[[i, j]] = after[:, best], order[[j, i]]
        if (order == before).all():
            break
    return order
