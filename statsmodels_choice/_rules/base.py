"""The base class of decision rules, and what a rule is told and declares."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._data.dataset import SampleStats
from .._data.design import Design
from .._numerics import numdiff
from .._typing import Floats, Mask
from .._utils.messages import explains_keywords, listing, suggestion
from ..exceptions import IdentificationError
from . import affine, ranked
from .evaluation import Evaluation, Link, SecondDerivatives, Utilities, differences

_STEP = 1e-3
"""The step of finite differences, in utility. A gradient errs by its fourth power."""
_SET_BY_BINDING = ("setting", "names", "bounds")
"""The attributes of a rule that depend on its model, and so are not options."""

R = TypeVar("R", bound="Rule")
Relation = Literal["inside", "edge", "outside", "unknown"]
"""Whether one model nests another: in the interior of its parameter space, on the
boundary, or not at all."""


@dataclass(frozen=True)
class Curve:
    """The family of functions by which a column may enter utility.

    A likelihood-ratio test compares two fits' curves, to tell whether one model nests
    the other. Equal curves are the same family.
    """

    kind: str

    def relation_of(self, other: Curve) -> Relation:
        """Tell whether `other` is a special case of this family."""
        if other == self:
            return "inside"
        return "outside" if self == STRAIGHT else "unknown"


STRAIGHT = Curve("linear")
"""The curve of a column in the plain logit."""


@dataclass(frozen=True)
class Setting:
    """What a rule is told of its model, as ``self.setting``.

    A rule of your own may read `columns` and `n_people`, call `find_alternatives`, and
    take the labels of the alternatives from ``design.alternatives``.

    Examples
    --------
    This rule gives every column a power of its own.

    >>> import statsmodels_choice as smc
    >>> class Powers(smc.Rule):
    ...     def shapes(self):
    ...         columns = self.setting.columns
    ...         return [smc.Shape(f"power[{name}]", start=1.0) for name in columns]
    ...
    ...     def utilities(self, params, block):
    ...         k = len(self.setting.columns)
    ...         terms = zip(params[:k], block.levels, params[k:])
    ...         return sum(b * x**power for b, x, power in terms)
    """

    design: Design
    sample_stats: SampleStats

    @property
    def facts(self) -> SampleStats:
        """The name of `sample_stats` in 0.2.0, which a user's rule may read."""
        return self.sample_stats

    @property
    def columns(self) -> list[str]:
        """The names of the design's columns, each of which has a coefficient."""
        return self.design.names

    @property
    def n_people(self) -> int:
        """The number of respondents; without a panel, of sets."""
        return self.sample_stats.n_respondents or self.sample_stats.n_sets

    def find_alternatives(self, labels: Iterable[Hashable], role: str) -> list[int]:
        """Return the positions of some alternatives, given by label or by its text.

        `role` is what an error message calls the option that names them.
        """
        known = self.design.alternatives
        if not known:
            raise ValueError(f"{role} names alternatives, so the model needs alt=.")
        position: dict[Hashable, int] = {str(label): i for i, label in enumerate(known)}
        position |= {label: i for i, label in enumerate(known)}
        positions = []
        for label in labels:
            key = label if label in position else str(label)
            if key not in position:
                raise ValueError(
                    f"{role} names {label!r}, which is not among the alternatives. "
                    + suggestion(label, known)
                )
            positions.append(position[key])
        return positions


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

    Examples
    --------
    A rule lists its shapes, which follow the coefficients in ``params``.

    >>> import numpy as np
    >>> import statsmodels_choice as smc
    >>> class Kinked(smc.Rule):
    ...     def shapes(self):
    ...         return [smc.Shape("kink", start=0.0, null=0.0)]
    ...
    ...     def utilities(self, params, block):
    ...         slope, kink = params
    ...         cost = block.levels[0]
    ...         return slope * cost + kink * np.maximum(cost - 100, 0)
    """

    name: str
    start: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    null: float | None = None


class SpecialCase(NamedTuple):
    """A simpler model that a rule nests, for a likelihood-ratio test.

    Attributes
    ----------
    shapes : tuple of str
        The shapes that are restricted.
    value : float or None
        Their value; None if they are only equal to each other.
    n_on_bound : int
        The number of restrictions that the test treats as lying on a bound.
    n_lost : int
        The number of other shapes that have no effect under the restriction.
    """

    shapes: tuple[str, ...]
    value: float | None
    n_on_bound: int = 0
    n_lost: int = 0

    @property
    def df(self) -> int:
        """The number of restrictions."""
        return len(self.shapes) - (self.value is None)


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

    Notes
    -----
    Only `utilities` is required. The other members have defaults, and serve these
    purposes:

    1. Utility: `utilities`, `gradient`, `curvature`, `is_numerical`, and what they
       read of a block (`needs_levels`, `needs_labels`, `reads`, `variable`).
    2. Parameters: `bind`, `shapes`, `names`, `bounds`, `shares`, `unused`.
    3. The search: `starting_values`, `other_starts`, `advice`, and the shortcuts that
       `is_logit`, `is_linear` and `logit_case` allow.
    4. Identification: `check_free`, `evidence`, `flat_cause`, `undetermined`.
    5. Tests and effects: `special_cases`, `curve`, `utility_signs`, `utility_scale`,
       `has_logsum`, `predictions`, and `label` and `remedy` for refusing one.
    6. The summary: `title`, `notes`, `remarks`, `doubts`.
    7. The likelihood, which models call: `link`, `relative`, `evaluate`,
       `probabilities`, `logsums`, `respondent_sums`, `drawn_sums`.

    Examples
    --------
    >>> class Saturating(Rule):
    ...     def utilities(self, params, block):
    ...         return sum(b * np.tanh(x) for b, x in zip(params, block.levels))
    """

    # 1. Utility. Here `params` has shape (P, ..., 1, 1 or n).

    needs_levels = True
    """Whether it needs true ``block.levels``, and not only differences within sets."""
    needs_labels = False
    """Whether it reads ``block.alternatives`` although it does not need levels."""
    reads: Sequence[str] = ()
    """Columns of the data that it reads with `variable`. They get no coefficient, and
    need not vary within sets. An entry may be an expression of columns, as in
    ``nonlinear=``."""

    def variable(self, block: Block, name: str) -> Floats:
        """Return the values (J, n) of one of the columns in `reads`."""
        known = self.setting.design.variables
        if block.variables is None or name not in known:
            raise ValueError(
                f"{type(self).__name__} asks for the variable {name!r}, which the "
                "model has not read. List it in the rule's reads, and build the model "
                "with from_formula."
            )
        return block.variables[known.index(name)]

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return the utility (..., J, n) of every row, without the offset.

        ``block.levels[k]`` holds column k. Rows are in no particular order.
        """
        raise NotImplementedError(f"{type(self).__name__} must define utilities.")

    def gradient(self, params: Floats, block: Block) -> Sequence[Floats]:
        """Return the derivative (..., J, n) of `utilities` by each parameter."""
        return self._finite_differences(params, block, 1).gradient

    def curvature(self, params: Floats, block: Block) -> SecondDerivatives:
        """Map pairs of positions to second derivatives (..., J, n) of `utilities`.

        Give each pair once, and leave out those that are zero. By default they are
        differences of `gradient` if the rule has one, and otherwise of `utilities`.
        """
        if type(self).gradient is Rule.gradient:
            return self._finite_differences(params, block, 2).curvature

        def gradient(point: Floats) -> Sequence[Floats]:
            return self.gradient(point, block)

        steps = self._steps(block)
        return numdiff.second_derivatives(gradient, params, steps, self.bounds)

    @property
    def is_numerical(self) -> bool:
        """Whether even the first derivatives are finite differences."""
        cls = type(self)
        return cls.gradient is Rule.gradient and cls.relative is Rule.relative

    def _full_shape(self, values: Floats, params: Floats, block: Block) -> Floats:
        """Broadcast an array that the rule returned to (..., J, n), or raise."""
        shape = (*params.shape[1:-2], *block.rows.shape)
        try:
            return np.broadcast_to(values, shape)
        except ValueError:
            raise ValueError(
                f"{type(self).__name__} returned an array of shape "
                f"{np.shape(values)}, where {shape} was due. Multiply params[i] "
                "by block.levels[k], and sum over alternatives with axis=-2."
            ) from None

    def _full_utilities(self, params: Floats, block: Block) -> Floats:
        return self._full_shape(self.utilities(params, block), params, block)

    def _finite_differences(
        self, params: Floats, block: Block, order: int, value: Floats | None = None
    ) -> numdiff.Derivatives:
        """Differentiate `utilities`, whose `value` at `params` may be known."""
        utilities = partial(self._full_utilities, block=block)
        if value is None:
            value = utilities(params)
        steps = self._steps(block)
        return numdiff.array_derivatives(
            utilities, params, value, steps, self.bounds, order
        )

    def _relative_derivatives(
        self, params: Floats, block: Block, order: int, value: Floats | None = None
    ) -> numdiff.Derivatives:
        """Return `gradient` and `curvature`, less those of the reference row."""
        cls = type(self)
        if cls.gradient is Rule.gradient and cls.curvature is Rule.curvature:
            # One set of points serves both.
            gradient, curvature = self._finite_differences(params, block, order, value)
        else:
            gradient = self.gradient(params, block)
            curvature = self.curvature(params, block) if order == 2 else {}

        def less_reference(values: Floats) -> Floats:
            return differences(self._full_shape(values, params, block))

        return numdiff.Derivatives(
            [less_reference(first) for first in gradient],
            {pair: less_reference(second) for pair, second in curvature.items()},
        )

    def _steps(self, block: Block) -> Floats:
        """Return each parameter's step: small for its column and for its range."""
        steps = np.ones(len(self.names))
        if block.x.size:
            column_scale = np.abs(block.x).mean(axis=(1, 2))
            steps[: len(block.x)] /= np.where(column_scale > 0, column_scale, 1.0)
        lower, upper = self.bounds
        return _STEP * np.minimum(steps, upper - lower)

    # 2. Parameters.

    setting: Setting
    shares: Sequence[list[int]] = ()
    """Groups of shapes, by position, whose sum may reach one but not pass it."""

    def bind(self: R, setting: Setting) -> R:
        """Return a copy that serves one model; extend it to check and read options."""
        bound = copy.copy(self)
        for name in _SET_BY_BINDING:
            vars(bound).pop(name, None)
        bound.setting = setting
        return bound

    def shapes(self) -> Sequence[Shape]:
        """Declare the parameters that follow the coefficients."""
        return ()

    @cached_property
    def names(self) -> list[str]:
        """The names of the coefficients and the shapes."""
        columns = self.setting.columns
        shape_names = [shape.name for shape in self.shapes()]
        clashes = [name for name in shape_names if name in columns]
        if clashes:
            raise ValueError(
                f"{listing(clashes)} names the shape parameter. Rename the column."
            )
        for shape in self.shapes():
            if not shape.lower <= shape.start <= shape.upper:
                raise ValueError(f"The start of {shape.name!r} is outside its bounds.")
        return [*columns, *shape_names]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each parameter."""
        ranges = [(-np.inf, np.inf)] * len(self.setting.columns)
        ranges += [(shape.lower, shape.upper) for shape in self.shapes()]
        lower, upper = np.array(ranges).T
        return lower, upper

    def unused(self) -> Mask:
        """Mark the parameters that have no effect, and are therefore fixed at zero."""
        return np.zeros(len(self.names), dtype=bool)

    # 3. The search.

    is_logit = False
    """Whether this is the plain logit."""
    is_linear = False
    """Whether it is a logit in which a row's utility does not depend on its rivals, and
    `relative` takes the blocks that responses make for linear utility."""
    linear_shapes: Sequence[int] = ()
    """The positions of shapes in which utility is linear, as it is in a coefficient."""
    logit_case: str | None = None
    """The special case that is the plain logit, if its starting shapes give that."""
    advice = "Where a rule has powers, rescale their columns."
    """What else to try if a fit does not converge."""
    trial_maxiter: int | None = None
    """Limits the search from each of `other_starts`, where most lead nowhere."""

    def starting_values(self, beta: Floats) -> Floats:
        """Return parameters that act about as a plain logit's coefficients do."""
        return np.append(beta, [shape.start for shape in self.shapes()])

    def other_starts(self, start: Floats) -> list[Floats]:
        """Return further starts, if the likelihood tends to have several optima."""
        return []

    # 4. Identification.

    flat_cause: str | None = None
    """Why a shape may be undetermined; if given, `fit` raises instead of warning."""

    def check_free(self, free: Mask) -> None:
        """Raise if no data of this form could determine the `free` parameters."""

    def evidence(self, block: Block) -> Floats:
        """Count the sets on which each parameter can have an effect."""
        return np.full(len(self.names), float(len(block.sets)))

    def undetermined(self, names: list[str]) -> IdentificationError:
        """Return the error for shapes that the data do not determine."""
        return IdentificationError(
            f"The data do not determine {listing(names, 12)}. {self.flat_cause} "
            "Simplify the model, or hold it with fixed=."
        )

    # 5. Tests and effects.

    has_logsum = False
    """Whether the log of the probabilities' denominator measures welfare."""
    predictions: Mapping[str, float] = {"utility": 1.0}
    """Names that ``predict(which=...)`` has for multiples of utility."""
    label = "this rule"
    """What messages call it, as in "under regret"."""
    remedy = "If it has one, say so with the rule's utility_signs and has_logsum."
    """What to do instead, where it has no marginal utility or no logsum."""

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name the models that fixing some of the `free` shapes would give."""
        cases = {}
        for shape in self.shapes():
            if shape.name in free and shape.null is not None:
                on_bound = shape.null in (shape.lower, shape.upper)
                case = SpecialCase((shape.name,), shape.null, int(on_bound))
                cases[f"{shape.name} = {shape.null:g}"] = case
        return cases

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Describe how a column enters utility, given a fit's fixed parameters.

        By default two curves are equal only for the same class, options and fixed
        shapes.
        """
        options = {k: v for k, v in vars(self).items() if k not in _SET_BY_BINDING}
        values = [fixed.get(shape.name) for shape in self.shapes()]
        return Curve(f"{type(self).__qualname__}({options}) of {column}, at {values}")

    def utility_signs(self) -> Floats:
        """Give each column 1 or -1 if utility is so many times column × coefficient.

        The others get 0, and have no willingness to pay or part-worth.
        """
        return np.zeros(len(self.setting.columns))

    def utility_scale(self, params: Floats, block: Block) -> Floats | float:
        """Return the factor (..., n) by which each set's utilities are multiplied."""
        return 1.0

    # 6. The summary.

    title = "Custom Rule"

    def notes(self) -> list[str]:
        """Return notes on how to read the parameters, whatever their estimates."""
        return []

    def remarks(self, params: Floats) -> list[str]:
        """Return notes on the estimates that are not warnings."""
        return []

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Return warnings about the estimates; `on_bound` marks those on a bound."""
        return [
            f"{self.names[i]} is on its bound, {params[i]:g}"
            f"{self._meaning_of_bound(i, params)}. It has no Wald error, and the "
            "other errors take it as known, so their limits are too narrow. Use "
            "conf_int(method='profile')."
            for i in np.flatnonzero(on_bound).tolist()
        ]

    def _meaning_of_bound(self, position: int, params: Floats) -> str:
        """Return a clause, from its colon, on what a parameter's bound means."""
        return ""

    # 7. The likelihood. Here `params` has shape (P, ..., 1 or n), with no axis of rows.

    link = Link()
    """How its utilities make a choice."""

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return utilities less the reference row's, with `order` derivatives."""
        params = params[..., None, :]
        levels = self._full_utilities(params, block)
        value = differences(levels)
        if not order:
            return Utilities(value, None, {})

        differentiate = partial(self._relative_derivatives, block=block, order=order)
        cls = type(self)
        derivatives = None
        if self.is_numerical or (order == 2 and cls.curvature is Rule.curvature):
            utilities = partial(self._full_utilities, block=block)
            derivatives = affine.derivatives(
                utilities,
                differentiate,
                params,
                levels,
                self._steps(block),
                self.bounds,
            )
        if derivatives is None:
            derivatives = differentiate(params, value=levels)
        gradient = np.array(np.broadcast_arrays(value, *derivatives.gradient)[1:])
        return Utilities(value, gradient, derivatives.curvature)

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Return the log probability of each reference row, and its derivatives.

        A rule that `is_linear` may get a block of whole rankings, with several stages.
        """
        utilities = self.relative(params, block, order)
        if block.stages > 1:
            return ranked.evaluate(utilities, block, order)
        return self.link.evaluate(utilities, params, block, order)

    def probabilities(self, params: Floats, block: Block) -> Floats:
        """Return the probability (..., J, n) of every row."""
        value = self.relative(params, block, 0).value
        return self.link.probabilities(value, params, block)

    def logsums(self, params: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n), less the reference's offset."""
        reference_utility = self.utilities(params[..., None, :], block)[..., 0, :]
        value = self.relative(params, block, 0).value
        return reference_utility + self.link.logsums(value, params, block)

    def respondent_sums(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> list[Floats]:
        """Sum over each respondent's sets, at parameters (P, ..., N) of their own.

        Returns the log-likelihoods (..., N), scores (P, ..., N) and Hessians
        (P, P, ..., N), as far as `order`.
        """
        shapes = [params.shape[1:], params.shape, (len(params), *params.shape)]
        sums = [np.zeros(shape) for shape in shapes[: order + 1]]
        for index in batch.stored_blocks():
            evaluation = self.evaluate(index.expand(params), index.block, order)
            if order == 2:  # First, since in chunks this pass gives the rest too.
                for a, row in enumerate(evaluation.hessian_rows()):
                    index.add(sums[2][a, a:], row[a:])
            if order:
                index.add(sums[1], evaluation.scores)
            index.add(sums[0], evaluation.loglike)
        if order == 2:
            for a in range(1, len(params)):  # Mirror the upper triangle.
                sums[2][a, :a] = sums[2][:a, a]
        return sums

    def drawn_sums(self, params: Floats, batch: PanelBatch, order: int) -> list[Floats]:
        """Do `respondent_sums` at R draws (N, P, R), with the respondents first.

        The results have shapes (N, R), (N, P, R) and (N, P, P, R).
        """
        sums = self.respondent_sums(np.moveaxis(params, 0, -1), batch, order)
        return [np.ascontiguousarray(np.moveaxis(total, -1, 0)) for total in sums]
