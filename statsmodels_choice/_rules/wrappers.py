"""Rules made from another: scaled by the set, or blind to some alternatives."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.blocks import Block
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import IdentificationError
from .base import Curve, Relation, Rule, Shape, SpecialCase
from .evaluation import Evaluation, Utilities, with_offset

_SHARED = ("setting", "title", "label", "remedy", "link", "predictions", "has_logsum")
_ON_FITTING = ("needs_levels", "needs_labels", "flat_cause", "advice", "shares")
_NEVER = -1e3
"""A utility that no other can make up for."""


class Wrapper(Rule):
    """Says what its bound `inner` rule says; that rule's parameters come first."""

    def __init__(self, inner: Rule) -> None:
        self.inner, self._size = inner, len(inner.names)
        for name in (*_SHARED, *_ON_FITTING):
            setattr(self, name, getattr(inner, name))

    @property
    def is_numerical(self) -> bool:
        """As the inner rule is."""
        return self.inner.is_numerical

    def shapes(self) -> Sequence[Shape]:
        """Return the inner rule's."""
        return self.inner.shapes()

    def starting_values(self, beta: Floats) -> Floats:
        """Return the inner rule's, and zero for the others."""
        return np.pad(
            self.inner.starting_values(beta), (0, len(self.names) - self._size)
        )

    def utility_signs(self) -> Floats:
        """Return the inner rule's."""
        return self.inner.utility_signs()

    def check_free(self, free: Mask) -> None:
        """Refuse what the inner rule refuses."""
        self.inner.check_free(free[: self._size])

    def evidence(self, block: Block) -> Floats:
        """Return the inner rule's, and every set for the others."""
        return np.append(
            self.inner.evidence(block), super().evidence(block)[self._size :]
        )

    def other_starts(self, start: Floats) -> list[Floats]:
        """Vary the inner rule's parameters."""
        inner = self.inner.other_starts(start[: self._size])
        return [np.append(own, start[self._size :]) for own in inner]

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Return the inner rule's."""
        return self.inner.special_cases(free)

    def remarks(self, params: Floats) -> list[str]:
        """Return the inner rule's."""
        return self.inner.remarks(params[: self._size])

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Return the inner rule's, and name any other parameter on a bound."""
        own = on_bound & (np.arange(len(params)) >= self._size)
        inner = self.inner.doubts(params[: self._size], on_bound[: self._size])
        return inner + super().doubts(params, own)


@dataclass(frozen=True)
class _ScaledCurve(Curve):
    inner: Curve
    terms: frozenset[tuple[str, float | None]]

    def relation_of(self, other: Curve) -> Relation:
        scaled = other if isinstance(other, _ScaledCurve) else None
        ours, theirs = dict(self.terms), dict(scaled.terms if scaled else ())
        if any(
            ours.get(n, 0) not in (None, theirs.get(n, 0)) for n in {*ours, *theirs}
        ):
            return "unknown"
        return self.inner.relation_of(scaled.inner if scaled else other)


class Scaled(Wrapper):
    """Utility times exp(z'g), for columns z that are constant within a set."""

    def __init__(self, inner: Rule) -> None:
        super().__init__(inner)
        self.is_linear = inner.is_linear
        self.advice = (
            "Centre any column of scale= that is far from zero, such as a year, and "
            "merge groups so small that all their choices can be predicted. "
        ) + inner.advice
        self.logit_case = "scale = 0" if inner.is_logit else None
        self.scales = inner.setting.design.scale_parameters

    def shapes(self) -> Sequence[Shape]:
        """Add g."""
        return [*self.inner.shapes(), *map(Shape, self.scales)]

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Add the model with one scale for all."""
        own = tuple(name for name in self.scales if name in free)
        return super().special_cases(free) | (
            {"scale = 0": SpecialCase(own, 0.0)} if own else {}
        )

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Add the scales that are not held at zero."""
        terms = frozenset((n, fixed.get(n)) for n in self.scales if fixed.get(n) != 0)
        inner = self.inner.curve(column, fixed)
        return _ScaledCurve("scaled", inner, terms) if terms else inner

    def notes(self) -> list[str]:
        """Say where the coefficients hold."""
        text = (
            "Utility, without any offset, is multiplied by exp(scale * its column). "
            "The coefficients hold where those columns are zero."
        )
        return [*self.inner.notes(), text]

    def utility_scale(self, params: Floats, block: Block) -> Floats:
        """Return exp(z'g)."""
        pairs = zip(params[self._size :], np.asarray(block.scales), strict=True)
        return np.exp(sum(g * z for g, z in pairs))

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return the scaled utilities."""
        return self.inner.utilities(params[: self._size], block) * self.utility_scale(
            params, block
        )

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Apply the product rule."""
        value, inner, bends = self.inner.relative(params[: self._size], block, order)
        factor = self.utility_scale(params, block)[..., None, :]
        value = value * factor
        columns = list(enumerate(np.asarray(block.scales), self._size))
        if inner is None or not order:
            return Utilities(value, None, {})
        gradient = np.zeros((len(params), *value.shape))
        gradient[: len(inner)] = inner * factor
        scaled = {pair: bend * factor for pair, bend in bends.items()}
        for at, z in columns:
            gradient[at] = value * z
            if order == 2:
                moving = (*range(len(inner)), *range(self._size, at + 1))
                scaled |= {(a, at): gradient[a] * z for a in moving}
        return Utilities(value, gradient, scaled)


class Excluding(Wrapper):
    """A rule under which some alternatives are never chosen."""

    def __init__(self, inner: Rule, labels: Sequence[Hashable]) -> None:
        super().__init__(inner)
        if not (inner.utility_signs() == 1).all():
            raise ValueError(
                f"excluded is for classes with linear utility, not {inner.label}, "
                "where an alternative that is not considered could still affect the "
                "others."
            )
        self.labels, self.needs_labels = list(labels), True
        self.excluded = inner.setting.find_alternatives(labels, "excluded")
        design, self.label = inner.setting.design, "excluded alternatives"
        if len(design.alternatives) - len(set(self.excluded)) < 1:
            raise ValueError("excluded leaves a class no alternative.")
        if design.has_base and design.base in self.excluded and not self.unused().all():
            raise IdentificationError(
                "A class excludes the base alternative "
                f"{design.alternatives[design.base]!r}, so its constants have nothing "
                "to refer to. Choose another with base=."
            )

    def unused(self) -> Mask:
        """Mark the excluded alternatives' own coefficients; with one left, all."""
        design, out = self.setting.design, np.zeros(len(self.names), dtype=bool)
        out[: len(design.columns)] = [
            c.alternative in self.excluded for c in design.columns
        ]
        out[: len(design.columns)] |= (
            len(design.alternatives) - len(set(self.excluded)) == 1
        )
        return out

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """No other rule is known to nest this one."""
        return Curve(f"{self.inner.curve(column, fixed)} without {self.excluded}")

    def notes(self) -> list[str]:
        """Name the alternatives."""
        return [*self.inner.notes(), f"It never considers {listing(self.labels, 12)}."]

    def _blinded(self, block: Block, penalty: Floats) -> Block:
        """Add a penalty (J, n) to the rows' utilities."""
        offset = penalty[1:] - penalty[0]
        return replace(
            block, offset=offset if block.offset is None else offset + block.offset
        )

    def _penalty(self, params: Floats, block: Block, excluded: Mask) -> Floats:
        """Put the excluded rows far below the others, however poor those are."""
        gaps = np.abs(with_offset(self.inner.relative(params, block, 0).value, block))
        widest = gaps.max(axis=tuple(range(gaps.ndim - 1)), initial=0.0)
        return (_NEVER - 2 * widest) * excluded

    def utility_scale(self, params: Floats, block: Block) -> Floats | float:
        """Return the inner rule's."""
        return self.inner.utility_scale(params, block)

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return the inner rule's."""
        return self.inner.utilities(params, block)

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Evaluate the inner rule with those rows out of reach."""
        excluded = np.isin(block.alternatives, self.excluded)
        # An excluded row is not chosen even where all its rivals are excluded too.
        excluded[1:] &= ~excluded.all(axis=0)
        return self.inner.evaluate(
            params, self._blinded(block, _NEVER * excluded), order
        )

    def probabilities(self, params: Floats, block: Block) -> Floats:
        """Give those rows none, also in a set that has no others."""
        excluded = np.isin(block.alternatives, self.excluded)
        blinded = self._blinded(block, self._penalty(params, block, excluded))
        return self.inner.probabilities(params, blinded) * ~excluded

    def logsums(self, params: Floats, block: Block) -> Floats:
        """Leave those rows out; the logarithm of an empty sum is minus infinity."""
        excluded = np.isin(block.alternatives, self.excluded)
        penalty = self._penalty(params, block, excluded)
        found = self.inner.logsums(params, self._blinded(block, penalty)) + penalty[0]
        return np.where(excluded.all(axis=0), -np.inf, found)
