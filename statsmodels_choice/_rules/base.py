"""The base class of decision rules, and what a rule is told and declares."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._data.dataset import SampleStats
from .._data.design import Design
from .._numerics import numdiff
from .._typing import Floats, Mask
from .._utils.messages import explains_keywords, listing, suggestion
from ..exceptions import IdentificationError
from .evaluation import Bends, Evaluation, Link, Utilities, differences

Relation = Literal["inside", "edge", "outside", "unknown"]


@dataclass(frozen=True)
class Curve:
    """A family of functions of a column. Equal curves are the same family."""

    kind: str

    def relation_of(self, other: "Curve") -> Relation:
        """Place another family inside this one, on its edge or outside."""
        if other == self:
            return "inside"
        return "outside" if self == STRAIGHT else "unknown"


STRAIGHT = Curve("linear")


@dataclass(frozen=True)
class Setting:
    """A model's columns and the facts of its data, without the data."""

    design: Design
    sample_stats: SampleStats

    @property
    def columns(self) -> list[str]:
        """The names of the design's columns, each of which has a coefficient."""
        return self.design.names

    def find_alternatives(self, labels: Iterable[Hashable], role: str) -> list[int]:
        """Return the positions of some alternatives that an option names."""
        known = self.design.alternatives
        if not known:
            raise ValueError(f"{role} names alternatives, so the model needs alt=.")
        where: dict[Hashable, int] = {str(label): i for i, label in enumerate(known)}
        where |= {label: i for i, label in enumerate(known)}
        for label in (labels := list(labels)):
            if label not in where and str(label) not in where:
                raise ValueError(
                    f"{role} names {label!r}, which is not among the alternatives. "
                    + suggestion(label, known)
                )
        return [where[label if label in where else str(label)] for label in labels]

    @property
    def n_people(self) -> int:
        """The number of respondents; without a panel, of sets."""
        return self.sample_stats.n_respondents or self.sample_stats.n_sets


@explains_keywords
@dataclass(frozen=True)
class Shape:
    """A parameter of a rule that is not the coefficient of a column.

    Attributes
    ----------
    name : str
    start : float
        Where the search begins.
    lower, upper : float
        Its bounds, which an estimate may reach.
    null : float, optional
        A value of special meaning, which ``lr_tests()`` then tests.
    """

    name: str
    start: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    null: float | None = None


class SpecialCase(NamedTuple):
    """A model that a rule nests: some shapes at one value or, with None, all equal.

    `n_on_bound` counts the restrictions that are referred to a bound, and `n_lost` the
    other shapes that then have no effect.
    """

    shapes: tuple[str, ...]
    value: float | None
    n_on_bound: int = 0
    n_lost: int = 0

    @property
    def df(self) -> int:
        """The number of restrictions."""
        return len(self.shapes) - (self.value is None)


R = TypeVar("R", bound="Rule")
_STEP = 1e-3
_BOUND = ("setting", "names", "bounds")


@explains_keywords
class Rule:
    """A decision rule: how coefficients make utilities, and those make a choice.

    Subclass it, write `utilities`, and pass an instance as ``rule=`` or ``rules=``.
    List any parameters beyond the columns' coefficients in `shapes`. Derivatives are
    numerical unless you write `gradient` and `curvature`.

    A rule's parameters are the K coefficients and then its shapes. ``params[i]``
    broadcasts against a block's arrays of shape (J, n), for J alternatives in n sets.
    It may have more leading axes, for classes or draws, so sum over alternatives with
    ``axis=-2``.

    Attributes
    ----------
    title : str
        Its name in summaries.
    setting : Setting
        The model that it serves; `bind` sets it.

    Examples
    --------
    >>> class Saturating(Rule):
    ...     def utilities(self, params, block):
    ...         return sum(b * np.tanh(x) for b, x in zip(params, block.levels))
    """

    title = "Custom Rule"
    label = "this rule"
    """What messages call it, as in "under regret"."""
    remedy = "If it has one, say so with the rule's utility_signs and has_logsum."
    """What to do instead, where it has no marginal utility or no logsum."""
    setting: Setting
    needs_levels = True
    """Whether ``block.levels`` must be true values, and not only differ as they do."""
    needs_labels = False
    """Whether it reads ``block.alternatives`` although it does not need levels."""
    is_logit = False
    """Whether this is the plain logit."""
    is_linear = False
    """Whether it is a logit whose utilities are linear in the columns of each set."""
    logit_case: str | None = None
    """The special case that is the plain logit, if its starting shapes give that."""
    flat_cause: str | None = None
    """Why a shape may be undetermined; if given, `fit` raises instead of warning."""
    advice = "Where a rule has powers, rescale their columns."
    """What else to try if a fit does not converge."""
    shares: Sequence[list[int]] = ()
    """Groups of shapes, by position, whose sum may reach one but not pass it."""
    link = Link()
    """How its utilities make a choice."""
    has_logsum = False
    """Whether the log of the probabilities' denominator measures welfare."""
    predictions: Mapping[str, float] = {"utility": 1.0}
    """Names that ``predict(which=...)`` has for multiples of utility."""

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return the utility (..., J, n) of every row, without the offset.

        ``block.levels[k]`` holds column k. Rows are in no particular order.
        """
        raise NotImplementedError(f"{type(self).__name__} must define utilities.")

    def shapes(self) -> Sequence[Shape]:
        """Declare the parameters that follow the coefficients."""
        return ()

    def gradient(self, params: Floats, block: Block) -> Sequence[Floats]:
        """Return the derivative of `utilities` by each parameter."""

        def utilities(point: Floats) -> Floats:
            return self.utilities(point, block)

        return [
            numdiff.partial_derivative(utilities, params, at, step, self.bounds)
            for at, step in enumerate(self._steps(block))
        ]

    def curvature(self, params: Floats, block: Block) -> Bends:
        """Map pairs of positions to second derivatives of `utilities`.

        Give each pair once, and leave out those that are zero.
        """
        return numdiff.second_derivatives(
            lambda point: self.gradient(point, block),
            params,
            self._steps(block),
            self.bounds,
        )

    @property
    def is_numerical(self) -> bool:
        """Whether even the first derivatives are finite differences."""
        own = type(self)
        return own.gradient is Rule.gradient and own.relative is Rule.relative

    def _steps(self, block: Block) -> Floats:
        sizes = np.abs(block.x).mean(axis=(1, 2)) if block.x.size else 0 * block.x.sum()
        steps = np.ones(len(self.names))
        steps[: len(block.x)] /= np.where(sizes > 0, sizes, 1.0)
        return _STEP * np.minimum(steps, self.bounds[1] - self.bounds[0])

    # What a rule says about its parameters.

    def bind(self: R, setting: Setting) -> R:
        """Return a copy that serves one model; extend it to check and read options."""
        bound = copy.copy(self)
        for cached in _BOUND:
            vars(bound).pop(cached, None)
        bound.setting = setting
        return bound

    @cached_property
    def names(self) -> list[str]:
        """The names of the coefficients and the shapes."""
        columns, shapes = self.setting.columns, [s.name for s in self.shapes()]
        if clash := [name for name in shapes if name in columns]:
            raise ValueError(
                f"{listing(clash)} names the shape parameter. Rename the column."
            )
        for shape in self.shapes():
            if not shape.lower <= shape.start <= shape.upper:
                raise ValueError(f"The start of {shape.name!r} is outside its bounds.")
        return [*columns, *shapes]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each parameter."""
        wide = [(-np.inf, np.inf)] * len(self.setting.columns)
        lower, upper = np.array(wide + [(s.lower, s.upper) for s in self.shapes()]).T
        return lower, upper

    def starting_values(self, beta: Floats) -> Floats:
        """Return parameters that act roughly as a plain logit's coefficients do."""
        return np.append(beta, [shape.start for shape in self.shapes()])

    def utility_signs(self) -> Floats:
        """Give each column 1 or -1 if utility is so many times column × coefficient.

        The others get 0, and have no willingness to pay or part-worth.
        """
        return np.zeros(len(self.setting.columns))

    def check_free(self, free: Mask) -> None:
        """Refuse to estimate parameters that no such data could determine."""

    def evidence(self, block: Block) -> Floats:
        """Count the sets on which each parameter can have an effect."""
        return np.full(len(self.names), float(len(block.sets)))

    def undetermined(self, names: list[str]) -> IdentificationError:
        """Return the error for shapes that the data do not determine."""
        return IdentificationError(
            f"The data do not determine {listing(names, 12)}. {self.flat_cause} "
            "Simplify the model, or hold it with fixed=."
        )

    def other_starts(self, start: Floats) -> list[Floats]:
        """Return further starts, if the likelihood tends to have several optima."""
        return []

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name the models that fixing some of the `free` shapes would give."""
        return {
            f"{s.name} = {s.null:g}": SpecialCase(
                (s.name,), s.null, int(s.null in (s.lower, s.upper))
            )
            for s in self.shapes()
            if s.name in free and s.null is not None
        }

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Describe how a column enters utility, given a fit's fixed parameters."""
        options = {k: v for k, v in vars(self).items() if k not in _BOUND}
        held = [fixed.get(shape.name) for shape in self.shapes()]
        return Curve(f"{type(self).__qualname__}({options}) of {column}, at {held}")

    def notes(self) -> list[str]:
        """Return remarks on how to read the parameters."""
        return []

    def remarks(self, params: Floats) -> list[str]:
        """Return remarks on the estimates that are not warnings."""
        return []

    def unused(self) -> Mask:
        """Mark the parameters that have no effect, and are therefore held at zero."""
        return np.zeros(len(self.names), dtype=bool)

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Return warnings about the estimates; `on_bound` marks those on a bound."""
        return [
            f"{self.names[at]} is on its bound, {params[at]:g}"
            f"{self._meaning(at, params[at])}. It has no Wald error, and the other "
            "errors take it as known, so their limits are too narrow. Use "
            "conf_int(method='profile')."
            for at in np.flatnonzero(on_bound).tolist()
        ]

    def _meaning(self, position: int, value: float) -> str:
        return ""

    # What populations call. Here `params` has shape (P, ..., 1 or n).

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return utilities less the reference row's, with `order` derivatives."""
        params = params[..., None, :]
        shape = (*params.shape[1:-2], *block.rows.shape)

        def less_reference(values: Floats) -> Floats:
            try:
                return differences(np.broadcast_to(values, shape))
            except ValueError:
                raise ValueError(
                    f"{type(self).__name__} returned an array of shape "
                    f"{np.shape(values)}, where {shape} was due. Multiply params[i] "
                    "by block.levels[k], and sum over alternatives with axis=-2."
                ) from None

        value, gradient = less_reference(self.utilities(params, block)), None
        if order:
            gradient = np.array([*map(less_reference, self.gradient(params, block))])
        bends = self.curvature(params, block) if order == 2 else {}
        return Utilities(
            value, gradient, {pair: less_reference(v) for pair, v in bends.items()}
        )

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Return the log probability of each reference row, and its derivatives."""
        return self.link.evaluate(
            self.relative(params, block, order), params, block, order
        )

    def probabilities(self, params: Floats, block: Block) -> Floats:
        """Return the probability (..., J, n) of every row."""
        return self.link.probabilities(
            self.relative(params, block, 0).value, params, block
        )

    def utility_scale(self, params: Floats, block: Block) -> Floats | float:
        """Return the factor (..., n) by which each set's utilities are multiplied."""
        return 1.0

    def logsums(self, params: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n), less the reference's offset."""
        own = self.utilities(params[..., None, :], block)[..., 0, :]
        return own + self.link.logsums(
            self.relative(params, block, 0).value, params, block
        )

    def respondent_sums(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> list[Floats]:
        """Sum over each respondent's sets, at parameters (P, ..., N) of their own.

        Returns the log-likelihoods (..., N), scores (P, ..., N) and Hessians
        (P, P, ..., N), as far as `order`.
        """
        out = [
            np.zeros((*[len(params)] * i, *params.shape[1:])) for i in range(order + 1)
        ]
        for run in batch.indexed_blocks():
            found = self.evaluate(run.expand(params), run.block, order)
            run.add(out[0], found.loglike)
            if order:
                run.add(out[1], found.scores)
            if order == 2:
                for total, row in zip(out[2], found.hessian_rows(), strict=True):
                    run.add(total, row)
        return out

    def drawn_sums(self, params: Floats, batch: PanelBatch, order: int) -> list[Floats]:
        """Do `respondent_sums` for R draws each, (N, P, R), with respondents first."""
        sums = self.respondent_sums(np.moveaxis(params, 0, -1), batch, order)
        return [np.ascontiguousarray(np.moveaxis(part, -1, 0)) for part in sums]
