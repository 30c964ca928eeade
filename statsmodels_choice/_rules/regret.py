"""The regret rule: a logit whose utility is minus regret.

In a set of J rows, row i has the utility

    V_i = Σ_k direction_k β_k x_ik - (Γ/J) Σ_m Σ_{j ≠ i} r(x_jm - x_im; β_m, s_m)

Here m runs over the *attributes*, the columns that cause regret, and k over the other
columns. The curve r and its shape s are those of `regret_kernel`. Γ is `Regret.size`;
without ``size_scaling``, the factor Γ/J is one.

An opt-out has no attributes to compare, so it ties with every row on all of them. The
terms that are not zero on it, such as its constant, are among the other columns.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.blocks import Block
from .._data.design import Design
from .._data.formula import GENERIC
from .._typing import Floats, Ints, Mask
from .._utils.labels import resolved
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

_KINDS = ("classic", "generalized", "mu", "pure")
_KIND_OF_OPTION = {
    "signs": "pure",
    "mu_upper": "mu",
    "gamma_by_attribute": "generalized",
}
"""The options that only one kind of regret reads."""
_DEFAULT_MU_UPPER = 5.0
_MAX_COMPARED = 2_000
"""The largest set whose rows are compared in pairs, as the work grows with J²."""

Signs = Mapping[str, float]
"""For pure regret: 1 or -1, by the name of a term or column."""


@dataclass(frozen=True)
class _RegretCurve(Curve):
    """The curve of an attribute.

    Attributes
    ----------
    shape : float or None
        The fixed γ or μ, or the sign of pure regret; None if it is free or absent.
    size : float or None
        Γ, or else the size of the sets; None if that varies.
    has_opt_out : bool
        Whether some rows take part in no comparison.
    """

    shape: float | None
    size: float | None
    has_opt_out: bool = False

    def relation_of(self, other: Curve) -> Relation:
        """Tell whether a value of γ or μ gives the `other` curve."""
        if other == self:
            return "inside"
        is_free = self.shape is None
        is_generalized = self.kind == "generalized"
        if getattr(other, "has_opt_out", False) != self.has_opt_out:
            return "outside"
        if other == STRAIGHT and is_free and is_generalized and self.size:
            return "edge"  # γ = 0
        if not isinstance(other, _RegretCurve) or other.size != self.size:
            return "outside"
        if other.kind == "pure" and self.kind == "mu" and not self.shape:
            return "edge" if is_free else "inside"  # μ = 0
        if is_free and other.kind in ("classic", self.kind):
            # Classic regret is γ = 1, which is a bound, or μ = 1, which is not.
            on_bound = other.shape == 0 or (is_generalized and other.kind == "classic")
            return "edge" if on_bound else "inside"
        return "outside"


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

    label = "regret"
    needs_levels = False
    remedy = (
        "It depends on the other alternatives. Terms listed in linear= have a "
        "willingness to pay; see also regret_curves, profundity and elasticities."
    )
    predictions: Mapping[str, float] = {"regret": -1.0, "utility": 1.0}

    # `bind` sets these.
    columns: Ints
    """The positions of the attributes that cause regret."""
    direction: Ints
    """For each column: 1 if it adds to utility, -1 if to regret, 0 for an attribute."""
    size: float | None
    """Γ, if regret is multiplied by Γ/J in a set of J rows."""
    pure_signs: Floats
    """For pure regret, the sign of each attribute."""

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
        check_option("regret", kind, _KINDS)
        self.kind = kind
        self.title = f"{kind.title()} Random Regret"
        self.signs = None if signs is None else check_signs(signs)
        self.mu_upper = _DEFAULT_MU_UPPER
        if mu_upper is not None:
            self.mu_upper = _positive_number(mu_upper, "mu_upper")
        self.gamma_by_attribute = bool(gamma_by_attribute)
        self.linear = as_list(linear)
        if not (size_scaling is None or isinstance(size_scaling, bool)):
            size_scaling = _positive_number(size_scaling, "size_scaling")
        self.size_scaling = size_scaling
        # `options` keeps those that were given and have an effect, for saving.
        given: dict[str, object] = {
            "signs": self.signs,
            "mu_upper": None if mu_upper is None else self.mu_upper,
            "gamma_by_attribute": self.gamma_by_attribute,
            "linear": self.linear,
            "size_scaling": size_scaling,
        }
        self.options = {name: value for name, value in given.items() if value}
        for name, owner in _KIND_OF_OPTION.items():
            if kind != owner and self.options.pop(name, None):
                warn(f"{name} has no effect unless regret={owner!r}.", ValueWarning)

    def __repr__(self) -> str:
        more = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"Regret({self.kind!r}{more})"

    def bind(self, setting: Setting) -> Regret:
        """Find the attributes that cause regret, and the sign of each other column."""
        rule = super().bind(setting)
        design = setting.design
        largest = setting.sample_stats.largest
        if self.kind != "pure" and largest > _MAX_COMPARED:
            raise ValueError(
                f"Regret compares every pair of rows, so it is limited to sets of "
                f"{_MAX_COMPARED:,}, and one has {largest:,}. Sample the "
                "alternatives, or use regret='pure'."
            )
        rule.columns = _regret_columns(design, self.linear)
        if self.size_scaling is True:
            rule.size = largest
        else:
            rule.size = self.size_scaling or None
        in_first_part = [column.term.part == GENERIC for column in design.columns]
        rule.direction = np.where(in_first_part, 1, -1)
        rule.direction[rule.columns] = 0
        if self.kind == "pure":
            rule.pure_signs = _read_signs(design, rule.columns, self.signs)
        return rule

    @property
    def _has_opt_out(self) -> bool:
        return self.setting.design.opt_out is not None

    @property
    def attributes(self) -> list[str]:
        """The columns that cause regret."""
        names = self.setting.columns
        return [names[i] for i in self.columns]

    def shapes(self) -> Sequence[Shape]:
        """Declare γ or μ."""
        if self.kind == "mu":
            return [Shape("mu", min(1.0, self.mu_upper), 0.0, self.mu_upper)]
        if self.kind != "generalized":
            return []
        names = ["gamma"]
        if self.gamma_by_attribute:
            names = [f"gamma[{name}]" for name in self.attributes]
        return [Shape(name, 1.0, 0.0, 1.0) for name in names]

    def starting_values(self, beta: Floats) -> Floats:
        """Near β = 0, regret acts as utility times half the size of the set."""
        stats = self.setting.sample_stats
        half_size = (self.size or stats.n_rows / stats.n_sets) / 2
        factor = np.where(self.direction, self.direction, 1 / half_size)
        return super().starting_values(beta * factor)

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
        # For several γ, counting one on its bound gives a mixture of χ² that bounds the
        # p-value whatever their correlation.
        cases = {f"gamma = {v:g}": SpecialCase(shapes, v, 1) for v in (0.0, 1.0)}
        if len(shapes) > 1:
            cases["equal gammas"] = SpecialCase(shapes, None)
        return cases

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Reduce the curve to its simplest form."""
        if column not in self.attributes:
            return STRAIGHT
        stats = self.setting.sample_stats
        common_size = stats.largest if stats.smallest == stats.largest else None
        size = self.size or common_size
        kind = self.kind
        common_shape = fixed.get("mu" if kind == "mu" else "gamma")
        shape = fixed.get(f"gamma[{column}]", common_shape)
        if kind == "pure":
            shape = self.pure_signs[self.attributes.index(column)]
        elif kind == "classic" or shape == 1:
            kind = "classic"
            shape = None
        if self._has_opt_out:  # A logit would compare the offers with it too.
            return _RegretCurve(kind, shape, size, has_opt_out=True)
        # γ = 0 is a logit with coefficients Jβ. The other curves have
        # r(d) - r(-d) = βd, and so are a logit if every set has two rows.
        if kind == "generalized" and shape == 0 and size:
            return STRAIGHT
        if kind != "generalized" and stats.largest == 2:
            return STRAIGHT
        return _RegretCurve(kind, shape, size)

    def notes(self) -> list[str]:
        """Explain the signs and any scaling."""
        notes = []
        if (self.direction < 0).any():
            notes.append(
                "Constants and coefficients by alternative add to regret: a positive "
                "one makes the alternative less attractive."
            )
        linear = [self.names[i] for i in np.flatnonzero(self.direction > 0)]
        if linear:
            notes.append(f"Linear, with the sign of utility: {listing(linear, 20)}.")
        if self._has_opt_out:
            notes.append(
                "The opt-out ties with every offer on every attribute, so a change to "
                "all offers alike does not move its share."
            )
        if self.size is not None:
            notes.append(f"In a set of J rows, regret is scaled by {self.size:g}/J.")
        return notes

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Warn also where the model is a logit, or contradicts its signs."""
        texts = []
        has_pairs = self.setting.sample_stats.largest == 2 and not self._has_opt_out
        if has_pairs and self.kind != "generalized":
            texts.append(
                "Every set has two alternatives, so this model equals the conditional "
                "logit; regret cannot be told from utility maximisation."
            )
        if self.kind == "pure":
            wrong = self.columns[params[self.columns] * self.pure_signs < 0]
            names = [self.names[i] for i in wrong]
            if names:
                texts.append(
                    f"The estimate of {listing(names)} contradicts its sign in "
                    "signs=, so the fit is not a pure regret model. Reverse the sign "
                    "and fit again."
                )
        return texts + super().doubts(params, on_bound)

    def _meaning_of_bound(self, position: int, params: Floats) -> str:
        """Name the model that a parameter on its bound makes of this one."""
        value = params[position]
        if position < len(self.direction):  # At μ = 0 a coefficient can stop at zero.
            if self.kind == "mu" and params[-1] == 0 and value == 0:
                return ": under pure regret neither sign improves the fit"
            return ""
        if value == 1:
            return ": classic regret"
        if self.bounds[0][position] < value < self.bounds[1][position]:
            return ""  # The user set this bound.
        if self.kind == "mu" and value == 0:
            return ": pure regret"
        if self.kind == "mu" and value < 1:
            return ": mu_upper excludes even classic regret; raise it"
        # What is left is γ = 0, or μ at `mu_upper`.
        text = "utility maximisation" + " among the offers" * self._has_opt_out
        stats = self.setting.sample_stats
        if self.kind == "mu":
            text = f"the data lean towards {text}, the limit for large mu"
        if stats.smallest < stats.largest and not self.size:
            text += ", with utility in proportion to the set's size (see size_scaling)"
        return f": {text}"

    def compared(self, block: Block) -> Floats:
        """Return the attributes (M, J, n) that cause regret, less the reference's."""
        out = np.zeros((len(self.columns), *block.rows.shape))
        out[:, 1:] = block.x[self.columns]
        return out

    def _regret_sums(self, params: Floats, block: Block, order: int) -> list[Floats]:
        """Return Σ_j r (M, ..., J, n) and its derivatives; see `regret_kernel.sums`.

        `params` has an axis for the rows. Pure regret gives [r, r_β] for any `order`.
        """
        x = self.compared(block)
        offers = offers_in(block)
        beta = params[self.columns]
        lead = tuple(range(1, params.ndim - 2))
        if self.kind == "pure":
            sums = regret_kernel.pure_sums(x, self.pure_signs, offers)
            sums = np.expand_dims(sums, lead)
            return [beta * sums, sums]
        x = np.expand_dims(x, lead)
        shape = params[len(block.x) :]
        return regret_kernel.sums(self.kind, x, beta, shape, order, offers)

    def _as_utility(self, regret: Floats) -> Floats:
        """Turn Σ r (..., J, n) into -(Γ/J) Σ r less that of the reference row."""
        out = regret[..., :1, :] - regret[..., 1:, :]
        return out if self.size is None else out * (self.size / regret.shape[-2])

    def _linear_utility(self, params: Floats, x: Floats) -> Floats | float:
        """Return Σ_k direction_k β_k x_k."""
        if not self.direction.any():
            return 0.0
        return linear_predictor((params[: len(x)].T * self.direction).T, x)

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return V of the module's equation, which is minus regret."""
        n_rows = len(block.rows)
        shape = params[len(block.x) :]
        constant = regret_kernel.pair_constant(self.kind, shape) * (n_rows - 1)
        regret = (self._regret_sums(params, block, 0)[0] + constant).sum(axis=0)
        linear = self._linear_utility(params[..., 0, :], block.levels)
        return linear - regret * (self.size or n_rows) / n_rows

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Take utility and its derivatives from one pass over the pairs of rows."""
        k = len(block.x)
        n_shapes = len(params) - k  # None, one for all attributes, or one for each.
        r, *derivatives = self._regret_sums(params[..., None, :], block, order)
        value = self._as_utility(r.sum(axis=0)) + self._linear_utility(params, block.x)
        if not order:
            return Utilities(value, None, {})

        gradient = np.empty((len(params), *value.shape))
        for column in np.flatnonzero(self.direction):
            gradient[column] = self.direction[column] * block.x[column]
        r_beta = derivatives.pop(0)
        gradient[self.columns] = self._as_utility(r_beta)
        if n_shapes:
            r_shape = derivatives.pop(0)
            gradient[k:] = self._as_utility(r_shape if n_shapes > 1 else r_shape.sum(0))

        # What remains is [r_ββ, r_βs, r_ss], or [r_ββ] without a shape, or nothing.
        second_derivatives = [self._as_utility(second) for second in derivatives]
        curvature: dict[tuple[int, int], Floats] = {}
        for m, column in enumerate(self.columns.tolist()):
            shape = k + m if n_shapes > 1 else k
            pairs = [(column, column), (column, shape), (shape, shape)]
            for pair, second in zip(pairs, second_derivatives, strict=False):
                if pair in curvature:  # A common shape sums over the attributes.
                    curvature[pair] = curvature[pair] + second[m]
                else:
                    curvature[pair] = second[m]
        return Utilities(value, gradient, curvature)

    def as_logit(self, signs: Floats, block: Block) -> Block:
        """Return the block on which a logit is pure regret with these signs."""
        x = block.x * self.direction[:, None, None]
        sums = regret_kernel.pure_sums(self.compared(block), signs, offers_in(block))
        x[self.columns] = self._as_utility(sums)
        return replace(block, x=x)


def offers_in(block: Block) -> Mask | None:
    """Mark the rows (J, n) that have attributes; None if all do."""
    return None if block.opt_out is None else ~block.opt_out


# Reading the options.


def check_signs(signs: Signs | None) -> dict[str, float]:
    """Require a mapping from names to 1 or -1."""
    if signs is None or not hasattr(signs, "items") or not len(signs):
        raise ValueError(
            "Pure regret needs the sign of each attribute's coefficient, as in "
            "signs={'cost': -1, 'comfort': 1}."
        )
    wrong = [name for name, sign in signs.items() if sign not in (1, -1)]
    if wrong:
        raise ValueError(f"signs must be 1 or -1, but that of {listing(wrong)} is not.")
    return {name: float(sign) for name, sign in signs.items()}


def _positive_number(value: object, name: str) -> float:
    """Require a finite number above zero."""
    if not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a finite positive number, not {value!r}.")
    return float(value)


def _generic_positions(design: Design) -> dict[str, list[int]]:
    """Map the terms of the formula's first part, and their columns, to positions."""
    positions: dict[str, list[int]] = {}
    for position, column in enumerate(design.columns):
        if column.term.part == GENERIC:
            for name in dict.fromkeys([column.term.name, column.name]):
                positions.setdefault(name, []).append(position)
    return positions


def _look_up(name: str, known: dict[str, list[int]], role: str) -> list[int]:
    """Return the positions of a term or column, whatever the spaces in its name."""
    name = resolved(name, known)
    if name in known:
        return known[name]
    for candidate, positions in known.items():
        if candidate.replace(" ", "") == str(name).replace(" ", ""):
            return positions
    raise ValueError(
        f"{role} names {name!r}, which is not in the formula's first part. "
        + suggestion(name, known)
    )


def _columns_of_opt_out(design: Design) -> set[int]:
    """Return the positions of the columns that read no attribute, if it has one."""
    if design.opt_out is None:
        return set()
    columns = enumerate(design.columns)
    return {i for i, column in columns if not design.is_zero_on_opt_out(column.term)}


def _regret_columns(design: Design, linear: list[str]) -> Ints:
    """Return the positions of the first part's columns that `linear` does not name."""
    known = _generic_positions(design)
    first_part = {i for positions in known.values() for i in positions}
    linear_columns = {i for name in linear for i in _look_up(name, known, "linear")}
    columns = sorted(first_part - linear_columns - _columns_of_opt_out(design))
    if not columns:
        raise ValueError(
            "No attribute is left to cause regret. Put one in the formula's first "
            "part and leave it out of linear=, or use ConditionalLogit."
        )
    return np.array(columns)


def _read_signs(design: Design, columns: Ints, signs: Signs | None) -> Floats:
    """Return a sign for each of the `columns` that cause regret."""
    known = _generic_positions(design)
    given = [
        (_look_up(name, known, "signs"), sign)
        for name, sign in check_signs(signs).items()
    ]
    out = np.zeros(len(design.names))
    # Terms come first, so that the sign of a single column overrides its term's.
    for positions, sign in sorted(given, key=lambda item: -len(item[0])):
        if not np.isin(positions, [*columns, *_columns_of_opt_out(design)]).any():
            raise ValueError(
                f"{design.names[positions[0]]!r} is in both linear and signs. A linear "
                "attribute needs no sign."
            )
        out[positions] = sign
    absent = [design.names[i] for i in columns if not out[i]]
    if absent:
        raise ValueError(
            f"signs has no entry for {listing(absent)}. Give each 1 or -1, or list it "
            "in linear=."
        )
    return out[columns]
