"""Warnings that a fit's tests and limits may not hold their level on these data."""

import numpy as np

from .._messages import listing
from .._typing import Floats
from ..estimation.covariance import SANDWICHES, Sampling
from ..estimation.few_clusters import true_size
from ..estimation.task import Estimate, Note
from ..exceptions import LevelWarning
from .arguments import FitOptions
from .dependence import dependence
from .model import ModelCore

DEPENDENT = "A respondent's choices are more alike than the model allows"
# With errors this much too small, a 5% test rejects 7.5% of true nulls.
_MATTERS = 1.1
_FEW_CLUSTERS, _NEAR = 30, 2.0
# With a weaker correlation, knowing one estimate cuts the other's error by under 20%.
_LINKED = 0.6


def panel_notes(
    model: ModelCore,
    estimate: Estimate,
    cov: Floats,
    cov_type: str,
    options: FitOptions,
) -> list[Note]:
    """Say when tastes vary beyond the model: errors and shapes then mislead."""
    population, names = model.population, np.array(model.names)
    clustered = cov_type in (SANDWICHES if population.by_respondent else ["cluster"])
    shapes = np.concatenate([at[population.k :] for at in population.positions])
    shapes = np.unique(shapes[estimate.task.problem.free[shapes]])
    if (clustered and not len(shapes)) or (
        found := dependence(model, estimate)
    ) is None:
        return []
    coefficients = np.concatenate([at[: population.k] for at in population.positions])
    notes = []
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.sqrt(found.variance / np.diag(cov)), posinf=0)[
            coefficients
        ]
    if not clustered and errors.max() > _MATTERS:
        text = (
            f"{DEPENDENT}: clustered by panel, errors are up to {errors.max():.2f} "
            f"times as large (for {str(names[coefficients][errors.argmax()])!r}), so "
            "these tests reject too often. Use cov_type='cluster'."
        )
        # Someone who names this covariance knows what it assumes.
        notes.append(
            Note(text, None if options.cov_type == "nonrobust" else LevelWarning)
        )
    scores = np.nan_to_num(found.score_ratio)[coefficients]
    if len(shapes) and scores.max() > _MATTERS**2:
        remedy = (
            "the mixed model, MixedLogit(..., random=[...], rule=...), with this rule"
        )
        if population.by_respondent:
            remedy = "more classes or more random terms"
        text = (
            "Tastes differ between respondents: their scores for "
            f"{str(names[coefficients][scores.argmax()])!r} vary {scores.max():.1f} "
            f"times as much as the model allows. That biases {listing(names[shapes])}, "
            f"and no covariance mends its tests. Fit {remedy}."
        )
        notes.append(Note(text, LevelWarning))
    return notes


def cluster_notes(
    model: ModelCore, cov_type: str, sampling: Sampling, use_t: bool
) -> list[Note]:
    """Say when a sandwich rests on too few independent units."""
    n, remedy = sampling.n_clusters, "use_t=True"
    if n is None and cov_type in SANDWICHES and model.population.by_respondent:
        n, use_t = model.facts.n_respondents, False
        remedy = "cov_type='cluster' and use_t=True"
    if n is None or n < 2:
        return []
    notes = []
    if n < _FEW_CLUSTERS and not use_t:
        text = (
            f"With {n} clusters, a 5% z test rejects about {true_size(n, 1):.0%} of "
            f"true nulls, and joint tests more. Fit with {remedy}."
        )
        notes.append(Note(text, LevelWarning))
    if sampling.clusters is not None:
        ones = np.ones((len(sampling.clusters), 1))
        sizes = sampling.cluster_sums(ones)
        if (even := sizes.sum() ** 2 / (sizes**2).sum()) < min(n, _FEW_CLUSTERS) / 2:
            text = (
                f"The {n} clusters are so unequal that they count as only {even:.0f} "
                "clusters, and tests reject too often even with use_t. Compare fits "
                "that leave out the largest."
            )
            notes.append(Note(text, LevelWarning))
    return notes


def bound_notes(model: ModelCore, estimate: Estimate, cov: Floats) -> list[Note]:
    """Say when a parameter is so near its bound that the others' limits fail."""
    limits, params, se = estimate.task.limits, estimate.params, np.sqrt(np.diag(cov))
    room = np.minimum(params - limits.lower, limits.upper - params)
    near = (se > 0) & (room < _NEAR * se) & ~model.population.spreads
    if not (estimate.converged and near.any()):
        return []
    with np.errstate(all="ignore"):
        links = np.abs(np.nan_to_num(cov / np.outer(se, se)))[near][:, ~near]
    if links.max(initial=0) < _LINKED:
        return []
    at = np.flatnonzero(near)[np.argmin(room[near] / se[near])]
    below = room[at] == params[at] - limits.lower[at]
    bound = (limits.lower if below else limits.upper)[at]
    text = (
        f"{model.names[at]!r} is within {room[at] / se[at]:.1f} standard errors of its "
        f"bound of {bound:g} (it is {params[at]:.3g}, with an error of {se[at]:.3g}). "
        "Other estimates depend on it, so their Wald limits can be far too narrow. "
        "Use conf_int(method='profile')."
    )
    return [Note(text, LevelWarning)]
