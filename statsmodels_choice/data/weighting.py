"""Weights for a sample that was drawn by the alternative chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._keywords import explains_keywords, refuse_unknown
from .._messages import listing
from .._typing import (
    ColumnLike,
)
from ..exceptions import ChoiceDataError
from .formula.design import Design
from .reading import columns as col
from .reading.prepare import prepare


@explains_keywords
def choice_based_weights(
    data: pd.DataFrame,
    shares: Mapping[Any, float],
    choice: ColumnLike,
    groups: ColumnLike,
    alt: ColumnLike,
    **keywords: ColumnLike,
) -> pd.Series:
    """Weight each set by its chosen alternative's population share over sample share.

    Pass the result as ``weights=``; the default covariance is then the sandwich.

    Parameters
    ----------
    data : DataFrame
        The long data that will be fitted, with incomplete sets already removed.
    shares : dict or Series
        The population share of each alternative; they must sum to one.
    choice, groups, alt
        The response, the choice set and the alternative's label.
    **keywords
        ``panel``, ``avail`` or ``freq_weights``, as in ``from_formula``.

    Returns
    -------
    Series
        On the index of `data`, with a mean of one over the sets.
    """
    refuse_unknown(keywords, ("panel", "avail", "freq_weights"), "choice_based_weights")
    frame, wanted = col.as_frame(data), pd.Series(shares, dtype=float)
    if not (wanted >= 0).all() or abs(wanted.sum() - 1) > 0.005:
        raise ValueError(
            f"shares must be proportions that sum to one, not {wanted.sum():g}."
        )
    response = col.column(frame, choice, "choice")
    keywords = {"groups": groups, "alt": alt, **keywords}
    read = prepare(frame, Design.from_columns([]), keywords, response)
    chosen, picks = np.asarray(read.chosen), np.empty(len(read.sets), dtype=int)
    picks[read.sets.codes[chosen]] = np.asarray(read.alt)[chosen]
    counts = pd.Series(
        np.bincount(picks, read.freq, len(read.alt_labels)), read.alt_labels
    )
    if odd := set(counts.index[counts > 0]) ^ set(wanted.index[wanted > 0]):
        raise ChoiceDataError(
            "shares must give a positive share to exactly the alternatives that were "
            f"chosen in the sample, but differs in {listing(sorted(odd, key=str))}."
        )
    ratio = (wanted / wanted.sum()).reindex(counts.index) / (counts / counts.sum())
    others = np.where(np.isnan(read.settled), np.nan, 1.0)
    return read.on_input(ratio.to_numpy()[picks][read.sets.codes], others, "weight")
