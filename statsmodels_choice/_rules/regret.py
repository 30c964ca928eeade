"""The regret rule: a logit whose utility is minus regret."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.blocks import Block
from .._data.design import Design
from .._data.formula import GENERIC
from .._typing import Floats, Ints, Mask
from .._utils.messages import (
    as_list,
    check_option,
    explains_keywords,
    listing,
    suggestion,
    warn,
)
from ..exceptions import IdentificationError, ValueWarning
from . import regret_kernel
from .base import STRAIGHT, Curve, Relation, Rule, Setting, Shape, SpecialCase
from .evaluation import Utilities, linear_predictor


@dataclass(frozen=True)
class RegretCurve(Curve):
    """`shape` is None where it is free or absent; `size` is that of all sets."""

    shape: float | None
    size: float | None

    def relation_of(self, other: Curve) -> Relation:
        """Place another family inside this one, on its edge or outside."""
        free, general = self.shape is None, self.kind == "generalized"
        if other == self:
            return "inside"
        if other == STRAIGHT and free and general and self.size:
            return "edge"
        if not isinstance(other, RegretCurve) or other.size != self.size:
            return "outside"
        if other.kind == "pure" and self.kind == "mu" and not self.shape:
            return "edge" if free else "inside"
        if free and other.kind in ("classic", self.kind):
            edge = other.shape == 0 or (general and other.kind == "classic")
            return "edge" if edge else "inside"
        return "outside"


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


MAX_COMPARED = 2_000
_OWNERS = {"signs": "pure", "mu_upper": "mu", "gamma_by_attribute": "generalized"}


@explains_keywords
class Regret(Rule):
    """Random regret minimisation, as a rule for any model.

    Parameters
    ----------
    kind : {"classic", "generalized", "mu", "pure"}, default "classic"
    signs, mu_upper, gamma_by_attribute, linear, size_scaling
        As in `RRMLogit`, which also describes the kinds. Coefficients have its signs
        in every model.

    Examples
    --------
    >>> Regret("mu", mu_upper=10)
    Regret('mu', mu_upper=10.0)
    """

    columns: Ints
    direction: Ints
    size: float | None
    pure_signs: Floats
    remedy = (
        "It depends on the other alternatives. Terms listed in linear= have a "
        "willingness to pay; see also regret_curves, profundity and elasticities."
    )
    label, needs_levels = "regret", False
    predictions: Mapping[str, float] = {"regret": -1.0, "utility": 1.0}

    def __init__(
        self,
        kind: str = "classic",
        *,
        signs: Signs | None = None,
        mu_upper: float | None = None,
        gamma_by_attribute: bool = False,
        linear: Iterable[str] | None = None,
        size_scaling: float | None = None,
    ) -> None:
        check_option("regret", kind, KINDS)
        self.kind, self.title = kind, f"{kind.title()} Random Regret"
        self.signs = None if signs is None else check_signs(signs)
        self.mu_upper = 5.0
        if mu_upper is not None:
            self.mu_upper = positive_number(mu_upper, "mu_upper")
        self.gamma_by_attribute, self.linear = bool(gamma_by_attribute), as_list(linear)
        if not (size_scaling is None or isinstance(size_scaling, bool)):
            size_scaling = positive_number(size_scaling, "size_scaling")
        self.size_scaling = size_scaling
        given: dict[str, object] = {
            "signs": self.signs,
            "mu_upper": mu_upper and self.mu_upper,
            "gamma_by_attribute": self.gamma_by_attribute,
            "linear": self.linear,
            "size_scaling": size_scaling,
        }
        self.options = {name: value for name, value in given.items() if value}
        for name, owner in _OWNERS.items():
            if kind != owner and self.options.pop(name, None):
                warn(f"{name} has no effect unless regret={owner!r}.", ValueWarning)

    def __repr__(self) -> str:
        more = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"Regret({self.kind!r}{more})"

    def bind(self, setting: Setting) -> "Regret":
        """Find the attributes that cause regret, and the sign of each other column."""
        rule = super().bind(setting)
        design = setting.design
        largest = setting.sample_stats.largest
        if self.kind != "pure" and largest > MAX_COMPARED:
            raise ValueError(
                f"Regret compares every pair of rows, so it is limited to sets of "
                f"{MAX_COMPARED:,}, and one has {largest:,}. Sample the "
                "alternatives, or use regret='pure'."
            )
        rule.columns = regret_columns(design, self.linear)
        rule.size = largest if self.size_scaling is True else self.size_scaling or None
        rule.direction = np.where(
            [c.term.part == GENERIC for c in design.columns], 1, -1
        )
        rule.direction[rule.columns] = 0
        if self.kind == "pure":
            rule.pure_signs = read_signs(design, rule.columns, self.signs)
        return rule

    @property
    def attributes(self) -> list[str]:
        """The columns that cause regret."""
        names = self.setting.columns
        return [names[i] for i in self.columns]

    def shapes(self) -> Sequence[Shape]:
        """Declare γ or μ."""
        if self.kind == "mu":
            return [Shape("mu", min(1.0, self.mu_upper), 0.0, self.mu_upper)]
        names = ["gamma"]
        if self.gamma_by_attribute:
            names = [f"gamma[{name}]" for name in self.attributes]
        return [Shape(n, 1.0, 0.0, 1.0) for n in names if self.kind == "generalized"]

    def starting_values(self, beta: Floats) -> Floats:
        """Near zero, regret acts as utility times half the size of the set."""
        sample_stats = self.setting.sample_stats
        half = (self.size or sample_stats.n_rows / sample_stats.n_sets) / 2
        return super().starting_values(
            beta * np.where(self.direction, self.direction, 1 / half)
        )

    def utility_signs(self) -> Floats:
        """Columns in ``linear`` add to utility, and those by alternative to regret."""
        return self.direction.astype(float)

    def check_free(self, free: Mask) -> None:
        """Refuse a free shape where sets have two alternatives."""
        k = len(self.direction)
        shapes = [self.names[k + i] for i in np.flatnonzero(free[k:])]
        if self.setting.sample_stats.largest == 2 and shapes:
            raise IdentificationError(
                "Every set has two alternatives. Regret then equals the logit at both "
                f"ends of the range of {listing(shapes)}, so the shape is not "
                "identified. Use ConditionalLogit."
            )

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name classic regret and, for γ, utility maximisation."""
        shapes = tuple(s.name for s in self.shapes() if s.name in free)
        if not shapes or (self.kind == "mu" and self.mu_upper < 1):
            return {}
        if self.kind == "mu":
            return {"mu = 1": SpecialCase(shapes, 1.0, int(self.mu_upper == 1))}
        # For several γ, this mixture bounds the p-value whatever their correlation.
        found = {f"gamma = {v:g}": SpecialCase(shapes, v, 1) for v in (0.0, 1.0)}
        if len(shapes) > 1:
            found["equal gammas"] = SpecialCase(shapes, None)
        return found

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Reduce the curve to its simplest form."""
        if column not in self.attributes:
            return STRAIGHT
        sample_stats, kind = self.setting.sample_stats, self.kind
        size = self.size or (
            sample_stats.largest
            if sample_stats.smallest == sample_stats.largest
            else None
        )
        common = fixed.get("mu" if kind == "mu" else "gamma")
        shape = fixed.get(f"gamma[{column}]", common)
        if kind == "pure":
            shape = self.pure_signs[self.attributes.index(column)]
        elif kind == "classic" or shape == 1:
            kind, shape = "classic", None
        if shape == 0 and size if kind == "generalized" else sample_stats.largest == 2:
            return STRAIGHT
        return RegretCurve(kind, shape, size)

    def notes(self) -> list[str]:
        """Explain the signs and any scaling."""
        notes = []
        if (self.direction < 0).any():
            notes.append(
                "Constants and coefficients by alternative add to regret: a positive "
                "one makes the alternative less attractive."
            )
        if linear := [self.names[i] for i in np.flatnonzero(self.direction > 0)]:
            notes.append(f"Linear, with the sign of utility: {listing(linear, 20)}.")
        if self.size is not None:
            notes.append(f"In a set of J rows, regret is scaled by {self.size:g}/J.")
        return notes

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Warn also where the model is a logit, or contradicts its signs."""
        texts = []
        if self.setting.sample_stats.largest == 2 and self.kind != "generalized":
            texts.append(
                "Every set has two alternatives, so this model equals the conditional "
                "logit; regret cannot be told from utility maximisation."
            )
        if self.kind == "pure":
            wrong = self.columns[params[self.columns] * self.pure_signs < 0]
            if names := [self.names[i] for i in wrong]:
                texts.append(
                    f"The estimate of {listing(names)} contradicts its sign in "
                    "signs=, so the fit is not a pure regret model. Reverse the sign "
                    "and fit again."
                )
        return texts + super().doubts(params, on_bound)

    def _meaning(self, position: int, value: float) -> str:
        if position < len(self.direction):
            pure = self.kind == "mu" and value == 0
            return ": under pure regret neither sign improves the fit" * pure
        if value == 1:
            return ": classic regret"
        if self.bounds[0][position] < value < self.bounds[1][position]:
            return ""  # The user set this bound.
        if self.kind == "mu" and value == 0:
            return ": pure regret"
        if self.kind == "mu" and value < 1:
            return ": mu_upper excludes even classic regret; raise it"
        text, sample_stats = "utility maximisation", self.setting.sample_stats
        if self.kind == "mu":
            text = f"the data lean towards {text}, the limit for large mu"
        if sample_stats.smallest < sample_stats.largest and not self.size:
            text += ", with utility in proportion to the set's size (see size_scaling)"
        return f": {text}"

    def compared(self, block: Block) -> Floats:
        """Return the attributes (M, J, n) that cause regret, less the reference's."""
        out = np.zeros((len(self.columns), *block.rows.shape))
        out[:, 1:] = block.x[self.columns]
        return out

    def _sums(self, params: Floats, block: Block, order: int) -> list[Floats]:
        """Return each row's unscaled regret by attribute, and its derivatives."""
        x, beta = self.compared(block), params[self.columns]
        lead = tuple(range(1, params.ndim - 2))
        if self.kind == "pure":
            sums = np.expand_dims(regret_kernel.pure_sums(x, self.pure_signs), lead)
            return [beta * sums, sums]
        shape = params[len(block.x) :]
        return regret_kernel.sums(
            self.kind, np.expand_dims(x, lead), beta, shape, order
        )

    def _contrast(self, regret: Floats) -> Floats:
        """Turn regret (..., J, n) into utility relative to the reference row."""
        out = regret[..., :1, :] - regret[..., 1:, :]
        return out if self.size is None else out * (self.size / regret.shape[-2])

    def _linear_part(self, params: Floats, x: Floats) -> Floats | float:
        if not self.direction.any():
            return 0.0
        return linear_predictor((params[: len(x)].T * self.direction).T, x)

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return minus regret."""
        size = len(block.rows)
        level = regret_kernel.level(self.kind, params[len(block.x) :]) * (size - 1)
        regret = (self._sums(params, block, 0)[0] + level).sum(axis=0)
        linear = self._linear_part(params[..., 0, :], block.levels)
        return linear - regret * (self.size or size) / size

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Take utility and its derivatives from one pass over the pairs of rows."""
        k, sums = len(block.x), self._sums(params[..., None, :], block, order)
        value = self._contrast(sums[0].sum(axis=0)) + self._linear_part(params, block.x)
        if not order:
            return Utilities(value, None, {})
        gradient, n_shapes = np.empty((len(params), *value.shape)), len(params) - k
        for at in np.flatnonzero(self.direction):
            gradient[at] = self.direction[at] * block.x[at]
        gradient[self.columns] = self._contrast(sums[1])
        if n_shapes:
            gradient[k:] = self._contrast(sums[2] if n_shapes > 1 else sums[2].sum(0))
        bends: dict[tuple[int, int], Floats] = {}
        second = [self._contrast(part) for part in sums[3 if n_shapes else 2 :]]
        for m, at in enumerate(self.columns.tolist()):
            shape = k + m * (n_shapes > 1)
            pairs = (at, at), (at, shape), (shape, shape)
            for pair, part in zip(pairs, second, strict=False):
                bends[pair] = bends[pair] + part[m] if pair in bends else part[m]
        return Utilities(value, gradient, bends)

    def as_logit(self, signs: Floats, block: Block) -> Block:
        """Return the block on which a logit is pure regret with these signs."""
        x = block.x * self.direction[:, None, None]
        sums = regret_kernel.pure_sums(self.compared(block), signs)
        x[self.columns] = self._contrast(sums)
        return replace(block, x=x)
