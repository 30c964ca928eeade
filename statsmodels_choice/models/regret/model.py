"""The random regret logit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

from ..._messages import check_option, listing, warn
from ..._typing import Floats, Mask
from ...data.blocks import Block, make_blocks
from ...data.dataset import ChoiceData
from ...data.formula.terms import GENERIC
from ...estimation.optimizer import Optimum
from ...estimation.plain_logit import logit_objective
from ...estimation.sample import Sample
from ...estimation.separation import find_separation
from ...estimation.task import Estimate, Note, Task
from ...exceptions import IdentificationError, InferenceWarning
from ...inference.nesting import LINEAR, Curve
from ...kernels import logit, regret, regret_curves
from ...kernels.regret import Form
from ..fitting import LikelihoodChoiceModel
from ..separation import Separation
from . import options
from .results import RRMLogitResults
from .search import ShapeSearch, linearized

MAX_COMPARED = 2_000
_OWNERS = {"signs": "pure", "mu_upper": "mu", "gamma_by_attribute": "generalized"}


class RRMLogit(LikelihoodChoiceModel):
    """Random regret minimisation: the choice of the alternative least regretted.

    Row i is chosen with probability proportional to exp(-R_i). R_i sums a curve
    r(βd) over the attributes and the other available rows, where d is the other
    row's value less that of row i.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. `from_formula` takes the options below too.
    regret : {"classic", "generalized", "mu", "pure"}, default "classic"
        The curve: log(1 + exp(βd)); log(γ + exp(βd)) with 0 ≤ γ ≤ 1;
        μ log(1 + exp(βd/μ)) with 0 ≤ μ ≤ `mu_upper`; or β max(0, d) for a positive
        sign and β min(0, d) for a negative one.
    signs : dict
        For ``"pure"``: 1 or -1 for each attribute, by term or by column.
    mu_upper : float, default 5
        For ``"mu"``: the upper bound of μ.
    gamma_by_attribute : bool, default False
        For ``"generalized"``: whether each attribute has its own ``gamma[name]``.
    linear : list of str, optional
        Terms or columns of the formula's first part that enter as utility, with
        utility's sign.
    size_scaling : float or True, optional
        A set size Γ. Attribute regret is multiplied by Γ/J in a set of J rows, so
        that it does not grow with the set. True means the largest estimation set.

    Notes
    -----
    Constants and the terms of the formula's second and third parts add to regret: a
    positive coefficient makes an alternative less attractive. An offset is utility.

    References
    ----------
    Gutiérrez Vargas, Meulders and Vandebroek, "randregret: A command for fitting
    random regret minimization models using Stata".
    """

    results_class = RRMLogitResults
    _predictions = ("prob", "regret", "utility")

    def __init__(self, endog: Any, exog: Any = None, **kwargs: Any) -> None:
        super().__init__(endog, exog, **kwargs)
        for name, owner in _OWNERS.items():
            if self._own.get(name) and self.regret != owner:
                warn(f"{name} has no effect unless regret={owner!r}.", ValueWarning)

    def _configure(
        self,
        regret: str = "classic",
        signs: Mapping[str, int] | None = None,
        mu_upper: float = 5,
        gamma_by_attribute: bool = False,
        linear: Iterable[str] | None = None,
        size_scaling: float | None = None,
    ) -> None:
        check_option("regret", regret, options.KINDS)
        design, self.regret = self._spec.design, regret
        self.mu_upper = options.positive_number(mu_upper, "mu_upper")
        linear = (
            [linear]
            if isinstance(linear, str)
            else [*(() if linear is None else linear)]
        )
        columns = options.regret_columns(design, linear)
        size = None
        if size_scaling is True:
            size = float(self._facts.largest)
        elif size_scaling is not None and size_scaling is not False:
            size = options.positive_number(size_scaling, "size_scaling")
        if regret != "pure" and self._facts.largest > MAX_COMPARED:
            raise ValueError(
                f"Regret compares every pair of rows, so it is limited to sets of "
                f"{MAX_COMPARED:,}, and one has {self._facts.largest:,}. Sample the "
                "alternatives, or use regret='pure'."
            )
        self._form = Form(regret, columns, size)
        if regret == "pure":
            self._signs = options.read_signs(design, columns, signs)
        # The options are saved with results, so they must be plain data.
        self._own["linear"] = linear
        if signs is not None:
            self._own["signs"] = options.check_signs(signs)
        self._direction = np.array(
            [1.0 if column.term.part == GENERIC else -1.0 for column in design.columns]
        )
        shapes = {"generalized": ["gamma"], "mu": ["mu"]}.get(regret, [])
        if gamma_by_attribute and regret == "generalized":
            shapes = [f"gamma[{name}]" for name in self.attributes]
        if clash := [name for name in shapes if name in self._names]:
            raise ValueError(
                f"{listing(clash)} names the shape parameter. Rename the column."
            )
        self._names = [*self._names, *shapes]

    @property
    def attributes(self) -> list[str]:
        """The columns that cause regret."""
        return [self._names[i] for i in self._form.columns]

    def _is_utility(self, name: str) -> bool:
        return name not in self.attributes

    def _curve(self, name: str, fixed: Mapping[str, float]) -> Curve:
        if name not in self.attributes:
            return LINEAR
        facts, kind = self._facts, self.regret
        size = self._form.size or (
            facts.largest if facts.smallest == facts.largest else None
        )
        shape = fixed.get(
            f"gamma[{name}]", fixed.get("mu" if kind == "mu" else "gamma")
        )
        if kind == "pure":
            shape = self._signs[self.attributes.index(name)]
        elif kind == "classic" or shape == 1:
            kind, shape = "classic", None
        if (kind, shape) == ("generalized", 0) and size:
            return LINEAR
        return (
            LINEAR
            if facts.largest == 2 and kind != "generalized"
            else Curve(kind, shape, size)
        )

    def _blocks(self, data: ChoiceData) -> list[Block]:
        blocks = make_blocks(data, small=True)
        for block in blocks:
            block.x[self._direction < 0] *= -1
            if self.regret == "pure":
                block.x[:] = regret.linearized(block.x, self._form, self._signs)
        return blocks

    def _origin(self) -> Floats:
        start = super()._origin()
        start[len(self._direction) :] = min(1.0, self._bounds()[1][-1])
        return start

    def _bounds(self) -> tuple[Floats, Floats]:
        (lower, upper), k = super()._bounds(), len(self._direction)
        lower[k:], upper[k:] = 0, self.mu_upper if self.regret == "mu" else 1
        return lower, upper

    def _linear(self) -> Mask:
        linear = super()._linear()
        linear[self._form.columns] = self.regret == "pure"
        return linear

    def _utilities(self, block: Block, params: Floats) -> Floats:
        if self.regret == "pure":
            return logit.utilities(params, block.x, block.offset)
        return regret.utilities(params, block.x, block.offset, self._form)

    def _objective(self, sample: Sample, params: Floats, order: int) -> list[Any]:
        if self.regret == "pure":
            return logit_objective(sample, params, order)
        return sample.total(
            lambda b: regret.derivatives(
                params, b.x, b.offset, b.weight, self._form, order
            )
        )

    def _own_scores(self, sample: Sample, params: Floats) -> Floats:
        def scores(b: Block) -> Floats:
            if self.regret == "pure":
                return logit.set_scores(
                    b.x, logit.softmax(self._utilities(b, params))[1]
                )
            return regret.set_scores(params, b.x, b.offset, self._form)

        return sample.per_set(scores)

    def _row_values(
        self, data: ChoiceData, sample: Sample, params: Floats, which: str
    ) -> Floats:
        if which == "prob":
            return self._probabilities(sample, params)
        form, k = self._form, len(self._direction)

        def attribute_regret(b: Block) -> Floats:
            if self.regret == "pure":
                sums = regret_curves.pure_sums(form.attributes(b.x), self._signs)
                return np.tensordot(params[form.columns], sums, 1) * form.factor(b.x)
            level = regret_curves.level(self.regret, params[k:]) * b.x.shape[1]
            return (form.sums(params, b.x, 0)[0] + level).sum(axis=0) * form.factor(b.x)

        linear = params[:k] * self._direction
        linear[form.columns] = 0
        utility = super()._row_values(data, sample, linear, "utility")
        utility -= replace(sample, blocks=make_blocks(data)).per_row(attribute_regret)
        return utility if which == "utility" else -utility

    def _solve(self, task: Task) -> Estimate:
        shapes = self._named(task.problem.free & (task.problem.lower == 0))
        if self._facts.largest == 2 and shapes:
            raise IdentificationError(
                "Every set has two alternatives. Regret then equals the logit at both "
                f"ends of the range of {listing(shapes)}, so the shape is not "
                "identified. Use ConditionalLogit."
            )
        search = ShapeSearch(task, self._form)
        optimum = search.run()
        nested = {key: end.value for key, end in search.nested.items()}
        estimate = Estimate(task, optimum, extras={"nested": nested})
        if not task.search.explain:
            return estimate
        if not optimum.converged:
            estimate = self._check_separation(estimate)
        finite = estimate.undetermined is None and not optimum.exhausted
        if finite and (flat := self._named(search.flat_shapes(optimum))):
            raise IdentificationError(
                f"The likelihood is the same for every value of {listing(flat, 12)}, "
                "so that shape is not identified. This happens with a dummy that marks "
                "at most one row of each set. List such attributes in linear=, or hold "
                "the shape with fixed=."
            )
        return replace(estimate, notes=[*estimate.notes, *self._remarks(task, optimum)])

    def _check_separation(self, estimate: Estimate) -> Estimate:
        """Explain a divergence; far out, every curve is linear or pure."""
        task, k = estimate.task, len(self._direction)
        sample, params = task.sample, estimate.params
        samples = [sample]
        if self.regret != "pure":
            signs = np.where(params[self._form.columns] < 0, -1.0, 1.0)
            samples.append(linearized(sample, self._form, signs))
        for candidate in samples:
            if verdict := find_separation(candidate, task.problem.free[:k]):
                text = (
                    f"{Separation.of(verdict, self._names)} The values shown for these "
                    "are only where the search stopped. Remove or fix those terms, or "
                    "use ConditionalLogitFirth."
                )
                undetermined = (
                    task.problem.free & verdict.undetermined[self._form.columns].all()
                )
                undetermined[:k] = verdict.undetermined
                notes = [Note(text, PerfectSeparationWarning)]
                return replace(estimate, notes=notes, undetermined=undetermined)
        return estimate

    def _remarks(self, task: Task, optimum: Optimum) -> list[Note]:
        params, texts = task.basis @ optimum.params, []
        if self._facts.largest == 2 and self.regret != "generalized":
            texts.append(
                "Every set has two alternatives, so this model equals the conditional "
                "logit; regret cannot be told from utility maximisation."
            )
        if self.regret == "pure":
            wrong = params[self._form.columns] * self._signs < 0
            if names := [n for n, w in zip(self.attributes, wrong, strict=True) if w]:
                texts.append(
                    f"The estimate of {listing(names)} contradicts its sign in "
                    "signs=, so the fit is not a pure regret model. Reverse the sign "
                    "and fit again."
                )
        for i in np.flatnonzero(
            task.problem.free & ~optimum.interior & optimum.converged
        ):
            texts.append(
                f"{self._names[i]} is on its bound, {params[i]:g}: "
                f"{self._meaning(int(i), params[i])}. It has no Wald error, and the "
                "other errors take it as known."
            )
        return [Note(text, InferenceWarning) for text in texts]

    def _meaning(self, position: int, value: float) -> str:
        if position < len(self._direction):
            return "under pure regret neither sign improves the fit"
        if value == 1:
            return "classic regret"
        if self.regret == "mu" and value == 0:
            return "pure regret"
        if self.regret == "mu" and value < 1:
            return "mu_upper excludes even classic regret; raise it"
        text = "utility maximisation"
        if self.regret == "mu":
            text = f"the data lean towards {text}, the limit for large mu"
        if self._facts.smallest < self._facts.largest and not self._form.size:
            text += ", with utility in proportion to the set's size (see size_scaling)"
        return text
