"""Name the classes that are empty, duplicated or separated."""

import itertools
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from ..._messages import listing
from ..._typing import Floats, Mask
from ...data.dataset import ChoiceData
from ...data.design import Design
from ...estimation.separation import find_separation
from ...estimation.task import Estimate, Note
from ...exceptions import InferenceWarning
from ...kernels import latent
from .layout import Layout

_REMEDY = "Use fewer classes, or penalty='firth', which keeps the coefficients finite."


def diagnose(
    estimate: Estimate, layout: Layout, data: ChoiceData, design: Design
) -> Estimate:
    """Add notes on degenerate classes, and mark what has no finite estimate."""
    sample, free = estimate.task.sample, estimate.task.problem.free
    coefs, k = layout.coefs(estimate.params), layout.k
    posterior = sample.per_respondent(lambda c: latent.expectation(coefs, c).posterior)
    counts = (
        posterior
        if data.panel is not None or data.freq is None
        else posterior * data.freq[:, None]
    )
    empty, notes = counts.sum(axis=0) < 0.5, []
    undetermined = np.zeros(len(free) + 1, dtype=bool)
    for s in np.flatnonzero(empty):
        text = f"Class {s + 1} is empty. Use fewer classes."
        notes.append(Note(text, InferenceWarning))
    for s, t in itertools.combinations(np.flatnonzero(~empty), 2):
        if np.linalg.norm(sample.root @ (coefs[s, :k] - coefs[t, :k])) < 0.01:
            text = (
                f"Class {t + 1} duplicates class {s + 1}: their coefficients are the "
                "same. Use fewer classes, or more starts."
            )
            notes.append(Note(text, InferenceWarning))
    if not estimate.optimum.converged:
        for s in np.flatnonzero(~empty):
            # A class that runs away keeps only the respondents whom it predicts.
            members = sample.reweighted(
                (posterior[:, s] > 1e-6)[data.people.codes] * 1.0
            )
            own = free[layout.index[s, :k]] & ~layout.shared
            if verdict := find_separation(members, own):
                names = [design.names[j] for j in np.flatnonzero(verdict.causes)]
                text = (
                    f"Class {s + 1} is separated by {listing(names, 12)}: it predicts "
                    "some of its members' choices without error, so those estimates "
                    f"are infinite. {_REMEDY}"
                )
                notes.append(Note(text, PerfectSeparationWarning))
                undetermined[layout.index[s, :k][verdict.undetermined]] = True
        if verdict := find_separation(
            sample, free[layout.index[0, :k]] & layout.shared
        ):
            names = [design.names[j] for j in np.flatnonzero(verdict.causes)]
            text = f"Every class is separated by {listing(names, 12)}. {_REMEDY}"
            notes.append(Note(text, PerfectSeparationWarning))
            undetermined[layout.index[0, :k][verdict.undetermined]] = True
        lost = _runaway_membership(coefs, np.asarray(data.traits))
        lost &= free[layout.index[:-1, k:]]
        if lost.any() and not empty.any():
            names = [layout.names[i] for i in layout.index[:-1, k:][lost]]
            text = (
                f"Class membership is separated: the covariates rule a class out for "
                f"some respondents, so {listing(names, 12)} has no finite estimate. "
                f"{_REMEDY}"
            )
            notes.append(Note(text, PerfectSeparationWarning))
        undetermined[layout.index[:-1, k:][lost]] = True
        undetermined[layout.index[empty, :k][:, ~layout.shared]] = True
    marked = undetermined[:-1] & free
    return replace(
        estimate,
        notes=[*estimate.notes, *notes],
        undetermined=marked if marked.any() else None,
    )


def _runaway_membership(coefs: Floats, traits: Floats) -> Mask:
    """Mark the membership coefficients in directions where the priors are 0 or 1."""
    prior = np.exp(latent.log_priors(coefs, traits.T))
    basis, root = np.linalg.qr(traits)
    s, z = len(prior) - 1, traits.shape[1]
    mixing = np.eye(s)[:, :, None] * prior[:s] - prior[:s, None] * prior[:s]
    information = np.einsum("stn,na,nb->satb", mixing, basis, basis, optimize=True)
    values, vectors = np.linalg.eigh(information.reshape(s * z, s * z))
    back = np.linalg.inv(root)
    back /= np.linalg.norm(back, axis=1, keepdims=True)
    flat = vectors[:, values < 1e-9]
    return np.linalg.norm(back @ flat.reshape(s, z, flat.shape[1]), axis=2) > 1e-4
