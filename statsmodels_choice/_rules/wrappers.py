"""Rules made from another: `Scaled` for ``scale=``, `Excluding` for ``excluded=``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.blocks import Block
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import IdentificationError
from .base import Curve, Relation, Rule, Shape, SpecialCase
from .evaluation import Evaluation, Link, Utilities, with_offset

NO_SCALE = "scale = 0"
"""The name of the special case in which all have one scale."""
_EXCLUDED_UTILITY = -1e3
"""Added to the utility of an excluded row. Its exponential is exactly zero."""


class _Wrapper(Rule):
    """A rule that takes the members named in `_unchanged` from a bound `inner` rule."""

    _unchanged: tuple[str, ...] = (
        "setting",
        "needs_levels",
        "needs_labels",
        "reads",
        "shares",
        "linear_shapes",
        "advice",
        "trial_maxiter",
        "flat_cause",
        "has_logsum",
        "predictions",
        "label",
        "remedy",
        "utility_signs",
        "title",
        "link",
    )

    def __init__(self, inner: Rule) -> None:
        self.inner = inner
        for name in self._unchanged:
            setattr(self, name, getattr(inner, name))

    @property
    def is_numerical(self) -> bool:
        """Whether the inner rule's first derivatives are finite differences."""
        return self.inner.is_numerical


def require_utilities(rule: Rule, keyword: str) -> None:
    """Refuse a rule whose choices would not follow a wrapper's utilities."""
    cls = type(rule)
    has_own = (
        cls.evaluate is not Rule.evaluate or cls.probabilities is not Rule.probabilities
    )
    if has_own and not rule.is_logit:
        raise ValueError(
            f"{keyword} changes utilities, but {cls.__name__} computes its choices in "
            "its own evaluate or probabilities, which would be passed over. Put those "
            "in a Link, as the rule's link."
        )


@dataclass(frozen=True)
class _ScaledCurve(Curve):
    """A curve times a scale; `terms` has each g's fixed value, or None if free."""

    inner: Curve
    terms: frozenset[tuple[str, float | None]]

    def relation_of(self, other: Curve) -> Relation:
        """Compare the inner curves, if each g is free here or the same in both."""
        ours = dict(self.terms)
        theirs: dict[str, float | None] = {}
        if isinstance(other, _ScaledCurve):
            theirs = dict(other.terms)
            other = other.inner
        for name in {*ours, *theirs}:  # An absent g is fixed at zero.
            if ours.get(name, 0) not in (None, theirs.get(name, 0)):
                return "unknown"
        return self.inner.relation_of(other)


class Scaled(_Wrapper):
    """Utility times exp(z'g), for columns z that are constant within a set.

    The parameters are the inner rule's, and then g.
    """

    def __init__(self, inner: Rule) -> None:
        super().__init__(inner)
        require_utilities(inner, "scale=")
        self._n_inner = len(inner.names)
        self.is_linear = inner.is_linear
        self.advice = (
            "Centre any column of scale= that is far from zero, such as a year, and "
            "merge groups so small that all their choices can be predicted. "
        ) + inner.advice
        self.logit_case = NO_SCALE if inner.is_logit else None
        self.scales = inner.setting.design.scale_parameters

    def utility_scale(self, params: Floats, block: Block) -> Floats:
        """Return exp(z'g)."""
        pairs = zip(params[self._n_inner :], np.asarray(block.scales), strict=True)
        return np.exp(sum(g * z for g, z in pairs))

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return the scaled utilities."""
        unscaled = self.inner.utilities(params[: self._n_inner], block)
        return unscaled * self.utility_scale(params, block)

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return V = U exp(z'g), for the inner rule's U, and its derivatives.

        Those by the inner parameters are U's times exp(z'g). Differentiating V, or any
        derivative of it, by g_i multiplies it by z_i.
        """
        inner = self.inner.relative(params[: self._n_inner], block, order)
        factor = self.utility_scale(params, block)[..., None, :]
        value = inner.value * factor
        if inner.gradient is None or not order:
            return Utilities(value, None, {})
        n_in_gradient = len(inner.gradient)  # U does not depend on the shapes of nests.
        gradient = np.zeros((len(params), *value.shape))
        gradient[:n_in_gradient] = inner.gradient * factor
        curvature = {pair: second * factor for pair, second in inner.curvature.items()}
        for i, z in enumerate(np.asarray(block.scales), self._n_inner):
            gradient[i] = value * z
            if order == 2:
                partners = (*range(n_in_gradient), *range(self._n_inner, i + 1))
                curvature |= {(a, i): gradient[a] * z for a in partners}
        return Utilities(value, gradient, curvature)

    def shapes(self) -> Sequence[Shape]:
        """Add g."""
        return [*self.inner.shapes(), *map(Shape, self.scales)]

    def starting_values(self, beta: Floats) -> Floats:
        """Start g at zero."""
        return np.pad(self.inner.starting_values(beta), (0, len(self.scales)))

    def other_starts(self, start: Floats) -> list[Floats]:
        """Vary the inner rule's parameters, and keep g."""
        inner_starts = self.inner.other_starts(start[: self._n_inner])
        return [np.append(inner, start[self._n_inner :]) for inner in inner_starts]

    def check_free(self, free: Mask) -> None:
        """Let the inner rule check its parameters."""
        self.inner.check_free(free[: self._n_inner])

    def evidence(self, block: Block) -> Floats:
        """Count every set for g."""
        every_set = super().evidence(block)
        return np.append(self.inner.evidence(block), every_set[self._n_inner :])

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Add the model with one scale for all."""
        cases = dict(self.inner.special_cases(free))
        free_scales = tuple(name for name in self.scales if name in free)
        if free_scales:
            cases[NO_SCALE] = SpecialCase(free_scales, 0.0)
        return cases

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Add the scales that are not fixed at zero."""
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

    def remarks(self, params: Floats) -> list[str]:
        """Let the inner rule comment on its parameters."""
        return self.inner.remarks(params[: self._n_inner])

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Add a warning for any g on a bound."""
        inner = self.inner.doubts(params[: self._n_inner], on_bound[: self._n_inner])
        is_scale = np.arange(len(params)) >= self._n_inner
        return inner + super().doubts(params, on_bound & is_scale)


class AsLogit(_Wrapper):
    """The logit of a rule's utilities, whatever makes a choice of them in the rule."""

    _unchanged = (*_Wrapper._unchanged, "names", "relative")  # noqa: SLF001

    def __init__(self, inner: Rule) -> None:
        super().__init__(inner)
        self.link = Link()


class Excluding(_Wrapper):
    """A rule under which some alternatives are never chosen.

    It has the inner rule's parameters, and gives the excluded rows a very low offset.
    """

    _unchanged = (
        *_Wrapper._unchanged,  # noqa: SLF001
        "utilities",
        "shapes",
        "starting_values",
        "other_starts",
        "check_free",
        "evidence",
        "special_cases",
        "utility_scale",
        "remarks",
        "doubts",
    )

    def __init__(self, inner: Rule, labels: Sequence[Hashable]) -> None:
        super().__init__(inner)
        innermost = inner
        while isinstance(innermost, _Wrapper):
            innermost = innermost.inner
        if not (innermost.utility_signs() == 1).all():
            raise ValueError(
                f"excluded is for classes with linear utility, not {inner.label}, "
                "where an alternative that is not considered could still affect the "
                "others."
            )
        self.label = "excluded alternatives"
        self.needs_labels = True
        self.labels = list(labels)
        self.excluded = inner.setting.find_alternatives(labels, "excluded")
        design = inner.setting.design
        self._n_left = len(design.alternatives) - len(set(self.excluded))
        if self._n_left < 1:
            raise ValueError("excluded leaves a class no alternative.")
        if design.has_base and design.base in self.excluded and not self.unused().all():
            raise IdentificationError(
                "A class excludes the base alternative "
                f"{design.alternatives[design.base]!r}, so its constants have nothing "
                "to refer to. Choose another with base=."
            )

    def unused(self) -> Mask:
        """Mark the excluded alternatives' coefficients; with one left, all of them."""
        columns = self.setting.design.columns
        out = np.zeros(len(self.names), dtype=bool)
        out[: len(columns)] = [
            self._n_left == 1 or column.alternative in self.excluded
            for column in columns
        ]
        if self._n_left == 1:
            out |= np.isin(self.names, list(self.setting.design.parameters))
        return out

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """No other rule is known to nest this one."""
        return Curve(f"{self.inner.curve(column, fixed)} without {self.excluded}")

    def notes(self) -> list[str]:
        """Name the alternatives."""
        return [*self.inner.notes(), f"It never considers {listing(self.labels, 12)}."]

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Evaluate the inner rule with the excluded rows penalised."""
        excluded = np.isin(block.alternatives, self.excluded)
        # An excluded row is not chosen even where all its rivals are excluded too.
        excluded[1:] &= ~excluded.all(axis=0)
        penalized = _with_penalty(block, _EXCLUDED_UTILITY * excluded)
        return self.inner.evaluate(params, penalized, order)

    def probabilities(self, params: Floats, block: Block) -> Floats:
        """Give the excluded rows zero, also in a set that has no others."""
        excluded = np.isin(block.alternatives, self.excluded)
        penalized = _with_penalty(block, self._penalty(params, block, excluded))
        return self.inner.probabilities(params, penalized) * ~excluded

    def logsums(self, params: Floats, block: Block) -> Floats:
        """Leave the excluded rows out; the log of an empty sum is minus infinity."""
        excluded = np.isin(block.alternatives, self.excluded)
        penalty = self._penalty(params, block, excluded)
        # The inner rule leaves out the reference's offset, and with it its penalty.
        logsums = self.inner.logsums(params, _with_penalty(block, penalty)) + penalty[0]
        return np.where(excluded.all(axis=0), -np.inf, logsums)

    def _penalty(self, params: Floats, block: Block, excluded: Mask) -> Floats:
        """Return utilities (J, n) that put the excluded rows far below all others.

        New data may hold extreme values, so the range of each set is added.
        """
        gaps = np.abs(with_offset(self.inner.relative(params, block, 0).value, block))
        widest = gaps.max(axis=tuple(range(gaps.ndim - 1)), initial=0.0)
        return (_EXCLUDED_UTILITY - 2 * widest) * excluded


def _with_penalty(block: Block, penalty: Floats) -> Block:
    """Add a penalty (J, n) to the rows' offsets."""
    offset = penalty[1:] - penalty[0]
    if block.offset is not None:
        offset = offset + block.offset
    return replace(block, offset=offset)
