"""One fit for each segment that is known in advance."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .._keywords import explains_keywords
from .._messages import warning_context
from .._typing import ColumnLike, Mask
from ..core.interfaces import Reading, model_of, on_sets
from ..data.dataset import Facts
from ..data.reading import columns as col
from ..data.reading.identification import independent_columns
from ..exceptions import ChoiceDataError, IdentificationError
from ..results.base import ChoiceResultsWrapper
from ..results.segments import SegmentResults
from .fitting import LikelihoodChoiceModel

MAX_SEGMENTS = 200


def _part(model: LikelihoodChoiceModel, sets: Mask) -> LikelihoodChoiceModel:
    """Return the model of some sets, without the columns that they cannot determine."""
    core = model.core
    try:
        return on_sets(model, sets)
    except IdentificationError:
        data = core.data.select(sets)
        first = data.sets.any_row()[data.sets.codes]
        kept = independent_columns(data.exog - data.exog[first])[0]
        # A penalty is a determinant over all columns, so it cannot do without one.
        if core.estimator.penalized or kept.all() or not kept.any():
            raise
    spare = tuple(np.array(core.design.names)[~kept].tolist())
    facts = replace(Facts.of(data, core.design), spare=spare)
    return type(model)(Reading(core.spec, data, facts), **core.options)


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
    A coefficient that a segment cannot determine, such as that of the variable which
    defines it, is held at zero there and takes no degree of freedom.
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
    fits: dict[Hashable, ChoiceResultsWrapper] = {}
    for code, label in enumerate(segments.labels.tolist()):
        try:
            with warning_context(f"In segment {label!r}: "):
                fits[label] = _part(whole, segments.codes == code).fit(**fit_kwds)
        except (ChoiceDataError, IdentificationError) as error:
            raise type(error)(f"In segment {label!r}: {error}") from None
    return SegmentResults(whole, fits, segments.codes)
