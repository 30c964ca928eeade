"""One fit for each segment that is known in advance."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .._keywords import explains_keywords
from .._messages import listing, warning_context
from .._typing import ColumnLike, Mask
from ..core.arguments import FitOptions
from ..core.fitting import read_limits
from ..core.interfaces import Reading, model_of, on_sets
from ..core.model import ModelCore
from ..data.dataset import ChoiceData
from ..data.reading import columns as col
from ..data.reading.identification import independent_columns
from ..estimation.restrictions import Restrictions
from ..exceptions import ChoiceDataError, IdentificationError
from ..results.base import ChoiceResultsWrapper
from ..results.segments import SegmentResults
from .fitting import LikelihoodChoiceModel

MAX_SEGMENTS = 200


def _part(
    model: LikelihoodChoiceModel, sets: Mask, limits: Restrictions
) -> LikelihoodChoiceModel:
    """Return the model of some sets, without the columns that they cannot determine."""
    core = model.core
    try:
        return on_sets(model, sets)
    except IdentificationError:
        data = core.data.select(sets)
        spare = _redundant(core, data, limits)
        # A penalty is a determinant over all columns, so it cannot do without one.
        if core.estimator.penalized or spare.all() or not spare.any():
            raise
    names = np.array(core.design.names)
    if (tied := spare & _by_column(core, limits.tied)).any():
        raise IdentificationError(
            f"The data do not determine {listing(names[tied].tolist())}, which the "
            "constraints name. Leave it out of them, or write the segments as "
            "interactions."
        )
    facts = core.facts.of_part(data, core.design)
    facts = replace(facts, spare=tuple(names[spare].tolist()))
    return type(model)(Reading(core.spec, data, facts), **core.options)


def _by_column(core: ModelCore, marked: Mask) -> Mask:
    """Mark the columns that have a marked coefficient in any class."""
    population = core.population
    return np.any([marked[at[: population.k]] for at in population.positions], axis=0)


def _redundant(core: ModelCore, data: ChoiceData, limits: Restrictions) -> Mask:
    """Mark columns that the others explain, and that can be held at no cost.

    They are fixed ones if possible, and constrained or bounded ones only at need.
    """
    fixed = _by_column(core, ~np.isnan(limits.held))
    restricted = _by_column(core, ~limits.plain)
    order = np.lexsort((~restricted, fixed))
    first = data.sets.any_row()[data.sets.codes]
    kept = independent_columns((data.exog - data.exog[first])[:, order])[0]
    return ~kept[np.argsort(order)]


def _column_names(by: ColumnLike) -> list[str] | None:
    """Return the columns that `by` names; None if it holds values."""
    given = by if isinstance(by, list) else [by]
    names = [name for name in given if isinstance(name, str)]
    return names if len(names) == len(given) else None


@explains_keywords
def fit_segments(
    model: LikelihoodChoiceModel,
    by: ColumnLike,
    **fit_kwds: Any,  # noqa: ANN401 (they differ by model)
) -> SegmentResults:
    """Fit a model to each observed segment, and return the fits as one result.

    The result can stand in `compare`, `lr_test` and `nonnested_test`.

    Parameters
    ----------
    model : model
        Any likelihood model with its data in memory.
    by : str, list of str, Series or array_like
        Each row's segment; it must be constant within a set. Several columns give a
        segment for each combination that occurs, up to 200.
    **fit_kwds
        Passed to each `fit`.

    Returns
    -------
    SegmentResults

    Notes
    -----
    A coefficient that a segment cannot determine has no estimate there: it is NaN, and
    takes no degree of freedom. That holds for all the constants of a segment that
    lacks the base alternative.
    """
    whole = model_of(model, "fit_segments")
    if not isinstance(whole, LikelihoodChoiceModel):
        raise TypeError(
            f"fit_segments needs a model with a likelihood, not {type(whole).__name__}."
        )
    data = whole.core.data
    columns = [s.set_axis(data.frame.index) for s in col.columns(data.frame, by, "by")]
    segments = data.named_clusters(columns, "by")
    if not 1 < len(segments) <= MAX_SEGMENTS:
        raise ChoiceDataError(
            f"by makes {len(segments):,} segments, and there must be from 2 to "
            f"{MAX_SEGMENTS}. Cut a number into bands with pandas.qcut; for a fit to "
            "each respondent, use fit_individual."
        )
    if whole.core.population.by_respondent:
        data.people.shared_value(segments.codes, "by")
    given = {
        k: fit_kwds[k] for k in ("fixed", "constraints", "bounds") if k in fit_kwds
    }
    limits = read_limits(whole.core, FitOptions(**given))
    fits: dict[Hashable, ChoiceResultsWrapper] = {}
    for code, label in enumerate(segments.labels.tolist()):
        try:
            with warning_context(f"In segment {label!r}: "):
                part = _part(whole, segments.codes == code, limits)
                fits[label] = part.fit(**fit_kwds)
        except (ChoiceDataError, IdentificationError) as error:
            raise type(error)(f"In segment {label!r}: {error}") from None
    return SegmentResults(whole, fits, segments.codes, _column_names(by))
