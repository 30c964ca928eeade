"""Maximum likelihood for regret, whose shapes have several peaks and flat stretches."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._messages import listing
from .._typing import Floats, Mask
from ..data.blocks import Block
from ..estimation.plain_logit import LINEAR
from ..estimation.sample import Sample
from ..estimation.task import Estimate, Task
from ..exceptions import IdentificationError
from ..rules.regret.rule import Regret
from .homogeneous import Likelihood
from .regret_search import ShapeSearch


class RegretLikelihood(Likelihood):
    """Pure regret is fitted as the logit that it is, on transformed blocks."""

    rule: Regret

    def __init__(self, rule: Regret) -> None:
        super().__init__(rule)
        self._is_pure = rule.kind == "pure"
        if self._is_pure:
            self._kernel = LINEAR

    def prepare(self, block: Block) -> Block:
        """Transform the attributes of pure regret."""
        return (
            self.rule.as_logit(self.rule.pure_signs, block) if self._is_pure else block
        )

    def origin(self, sample: Sample) -> Floats:
        """Start with zero coefficients and the classic shape."""
        return self.rule.starting_values(np.zeros(self.population.k))

    def _mixable(self) -> Mask:
        signs = self.rule.utility_signs()
        # Columns with opposite signs cannot mix; constants are the usual culprits.
        return self._is_pure | (signs == (-1 if (signs < 0).any() else 1))

    def solve(self, task: Task) -> Estimate:
        """Search over the shapes, and refuse one that the data cannot determine."""
        if not self.rule.shapes():
            task = replace(task, start=self._piloted(task, task.start))
        search = ShapeSearch(task, self.rule)
        optimum = search.run()
        nested = {key: end.value for key, end in search.nested.items()}
        estimate = Estimate(task, optimum, extras={"nested": nested})
        if not task.search.explain:
            return estimate
        if not optimum.converged:
            estimate = self._diverged(estimate)
        finite = estimate.undetermined is None and not optimum.exhausted
        if finite and (flat := search.flat_shapes(optimum)).any():
            raise IdentificationError(
                "The likelihood is the same for every value of "
                f"{listing(np.array(self.names)[flat], 12)}, so that shape is not "
                "identified. This happens with a dummy that marks at most one row of "
                "each set. List such attributes in linear=, or hold the shape with "
                "fixed=."
            )
        return estimate.noted(self._doubts(task, optimum))

    def _diverged(self, estimate: Estimate) -> Estimate:
        """Explain a divergence; far out, every curve is linear or pure."""
        sample = estimate.task.sample
        estimate = self._separated(estimate, sample)
        if self._is_pure or estimate.undetermined is not None:
            return estimate
        signs = np.where(estimate.params[self.rule.columns] < 0, -1.0, 1.0)
        pure = sample.with_blocks(partial(self.rule.as_logit, signs))
        return self._separated(estimate, pure)
