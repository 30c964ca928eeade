"""From a Firth model with a panel to the record of its respondents' fits."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._messages import check_option, count, silenced
from .._typing import Floats, Ints
from ..core.interfaces import Reading
from ..data.blocks.stacks import make_stacks
from ..data.dataset import ChoiceData
from ..data.plain import pack_index
from ..data.sets import Sets
from ..effects.opt_out import filler_levels
from ..estimation import jobs
from ..estimation.task import Note, announce
from ..estimators.individual import Fits, solve
from ..exceptions import ChoiceDataError, InferenceWarning
from ..results.individual import IndividualResults
from .logit import ConditionalLogit

FEW_DF = 10
MAX_TERMS = MAX_EXPLODED = 100


class _Fitted(NamedTuple):
    """What a part of the data gives; `fits.blind` has only those who lack a term."""

    fits: Fits
    df_resid: Ints
    weights: Floats
    ids: pd.Index


def _fitted(
    cov_type: str, n_jobs: int | None, progress: bool | None, data: ChoiceData, _: int
) -> _Fitted:
    stacks = make_stacks(data)
    parts = jobs.run(
        partial(solve, cov_type=cov_type), stacks, n_jobs, "Batches", progress
    )
    order = np.argsort(np.concatenate([stack.people for stack in stacks]))
    fits = Fits(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
    pairs = np.concatenate([stack.comparisons() for stack in stacks])[order]
    weights = np.ones(len(data.sets)) if data.weights is None else data.weights
    return _Fitted(
        fits._replace(blind=fits.blind[fits.rank < data.matrix.width]),
        pairs - fits.rank,
        np.bincount(data.people.codes, weights) / data.people.sizes,
        data.people.labels,
    )


def _joined(parts: list[_Fitted]) -> _Fitted:
    fits, df_resid, weights, ids = zip(*parts, strict=True)
    return _Fitted(
        Fits(*map(np.concatenate, zip(*fits, strict=True))),
        np.concatenate(df_resid),
        np.concatenate(weights),
        ids[0].append(list(ids[1:])),
    )


def _notes(ids: pd.Index, fits: Fits, df_resid: Ints) -> list[Note]:
    people, notes = Sets(np.arange(len(ids)), ids, "respondent"), []
    if (blind := fits.rank < fits.params.shape[1]).any():
        text = (
            f"The tasks of {people.mention(blind)} do not identify every term. Those "
            "estimates are NaN; the others stand."
        )
        notes.append(Note(text, InferenceWarning))
    if not fits.converged.all():
        text = (
            f"The fit of {people.mention(~fits.converged)} did not converge, and is "
            "NaN. Look for extreme values."
        )
        notes.append(Note(text, ConvergenceWarning))
    if (few := df_resid < FEW_DF).any():
        text = (
            f"There are under {FEW_DF} residual degrees of freedom for "
            f"{people.mention(few)}, whose estimates are noisy and shrunk towards "
            "zero. Use fewer terms, or HierarchicalBayesLogit."
        )
        notes.append(Note(text, InferenceWarning))
    if fits.peaks.any():
        text = (
            f"The penalized likelihood has several peaks for "
            f"{count(fits.peaks.sum(), 'respondent')}; each has the best one found."
        )
        notes.append(Note(text))
    return notes


def fit_individual(
    model: ConditionalLogit, cov_type: str, n_jobs: int | None, progress: bool | None
) -> IndividualResults:
    """Fit every respondent; see `ConditionalLogitFirth.fit_individual`."""
    check_option("cov_type", cov_type, ("nonrobust", "fisher"))
    core = model.core
    k, response = len(core.names), core.spec.kind
    if core.facts.n_respondents is None:
        raise ChoiceDataError(
            "fit_individual needs to know the respondents. Build the model with panel=."
        )
    if response == "cases":
        raise ValueError(
            "fit_individual is not defined for response='cases'. Fit each subset of "
            "the matched sets with fit_segments."
        )
    if response != "choice" and core.facts.largest > MAX_EXPLODED:
        raise ChoiceDataError(
            f"With response={response!r}, individual fits are limited to sets of "
            f"{MAX_EXPLODED} rows, and one has {core.facts.largest:,}."
        )
    if k > MAX_TERMS:
        raise ChoiceDataError(
            f"The model has {k} terms; the limit for individual fits is {MAX_TERMS}."
        )
    # A worker's bar would be shown nowhere.
    own = partial(
        _fitted, cov_type, n_jobs, progress if core.source.in_memory else False
    )
    fits, df_resid, weights, ids = _joined(core.source.each(own))
    notes = _notes(ids, fits, df_resid)
    announce(notes)
    plain = ConditionalLogit(Reading(core.spec, core.given, core.facts))
    with silenced():
        ml = plain.fit().core.record
    pooled = model.fit(
        cov_type=None if core.facts.weighted else "nonrobust"
    ).core.record
    extras = fits._asdict() | {
        "df_resid": df_resid,
        "weights": weights,
        "respondents": pack_index(ids),
        "ml": ml.params if ml.retvals["converged"] else np.full(k, np.nan),
        "notes": [note.text for note in core.data_notes() + notes],
        "filler": filler_levels(core.source.examples, core.design),
    }
    record = replace(pooled, extras=pooled.extras | {"individual": extras})
    return IndividualResults(model, record)
