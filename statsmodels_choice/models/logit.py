"""The conditional logit, by maximum likelihood."""

from typing import Any, ClassVar

from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._typing import Floats
from ..data.blocks import Block
from ..estimation.plain_logit import logit_objective
from ..estimation.sample import Sample
from ..estimation.separation import find_separation, proves_overlap
from ..estimation.task import Estimate, Note, Task
from ..kernels import logit
from .fitting import LikelihoodChoiceModel
from .results import ChoiceResults
from .separation import Separation


class ConditionalLogitResults(ChoiceResults):
    """The results of `ConditionalLogit`; see `ChoiceResults`."""

    _title = "Conditional Logit"


class ConditionalLogit(LikelihoodChoiceModel):
    """McFadden's conditional logit, fitted by maximum likelihood.

    Row i of a choice set is chosen with probability exp(x_i'β) / Σ_j exp(x_j'β).

    Parameters
    ----------
    endog : array_like
        Marks the chosen row of each set with 0/1, booleans or yes/no; or, with
        ``alt``, holds the chosen label on every row.
    exog : array_like, shape (rows, terms)
        A row per alternative per set, with no constant.
    **kwargs
        ``groups`` (required), ``alt``, ``panel``, ``avail``, ``weights``,
        ``freq_weights``, ``offset``, ``subset`` and ``missing``; see `from_formula`.

    See Also
    --------
    ConditionalLogitFirth : Finite estimates in small or separated samples.

    Notes
    -----
    On separated data `fit` warns, reports no convergence and gives no standard error
    for a coefficient that has no finite estimate.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> round(model.fit().llf, 2)
    -199.98
    """

    results_class: ClassVar[type[ChoiceResults]] = ConditionalLogitResults

    def _utilities(self, block: Block, params: Floats) -> Floats:
        return logit.utilities(params, block.x, block.offset)

    def _objective(self, sample: Sample, params: Floats, order: int) -> list[Any]:
        return logit_objective(sample, params, order)

    def _own_scores(self, sample: Sample, params: Floats) -> Floats:
        return sample.per_set(
            lambda b: logit.set_scores(
                b.x, logit.softmax(self._utilities(b, params))[1]
            )
        )

    def _solve(self, task: Task) -> Estimate:
        optimum = task.best([task.start])
        unread = not (optimum.converged or task.search.explain)
        if unread or proves_overlap(task.working, optimum):
            return Estimate(task, optimum)
        verdict = find_separation(task.sample, task.problem.free, task.search.explain)
        if verdict is None:
            return Estimate(task, optimum)
        text = (
            f"{Separation.of(verdict, self._names)} The values shown for these are "
            "only where the search stopped. ConditionalLogitFirth gives finite "
            "estimates."
        )
        notes = [Note(text, PerfectSeparationWarning)]
        return Estimate(task, optimum, notes, verdict.undetermined)
