"""Name the classes that are empty, duplicated, separated or overlapping.

The notation is that of `population`. Two of the checks use the derivative of a prior,
∂π_qs/∂γ_t = (δ_st π_qs - π_qs π_qt) z_q.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._data.blocks import PanelBatch
from .._estimation.estimator import Estimate, Note
from .._estimation.sample import Sample
from .._estimation.separation import find_separation
from .._mixed.drawn import DrawnPopulation
from .._numerics.linalg import generalized_inverse
from .._typing import Floats, Mask
from .._utils.labels import labels_of
from .._utils.messages import listing
from ..exceptions import InferenceWarning, LevelWarning
from .population import Classes

# These five are tuning choices.
_EMPTY_SIZE = 0.5  # A class of fewer respondents is empty.
_DUPLICATE_GAP = 0.01  # Classes whose utilities typically differ by less are one.
_MEMBER_POSTERIOR = 1e-6  # Above this, a respondent may belong to a class.
_FLAT_INFORMATION = 1e-9  # Per respondent, along a whitened direction of γ.
_FLAT_LOADING = 1e-4  # A coefficient with more of such a direction has no estimate.

# Limits of shares failed in simulations where two classes differed at no smaller a
# p-value than this; or where a share's error was over a quarter of it, and twice what
# it would be if everyone's class were known.
_OVERLAP_PVALUE = 1e-4
_MAX_RELATIVE_ERROR = 0.25
_MAX_ERROR_INFLATION = 2.0

_MAX_LISTED = 12
_PENALTY_REMEDY = (
    "Use fewer classes, or penalty='firth', which keeps the coefficients finite."
)
_BOUNDS_REMEDY = "Use fewer classes, or keep the coefficients finite with bounds=."
_OVERLAP_REMEDY = (
    "so the errors of shares and of small classes are too small. Use "
    "conf_int(method='profile'), or fewer classes."
)


def diagnose(estimate: Estimate, classes: Classes) -> Estimate:
    """Add notes on degenerate classes, and mark what has no finite estimate."""
    if not np.isfinite(estimate.optimum.value):  # The fit will be refused.
        return estimate
    sample = estimate.problem.sample
    free = estimate.problem.maximization.free
    params = estimate.params
    sizes = sample.sum(
        lambda batch: classes.evaluate(params, batch).posterior @ batch.weight,
        batches=True,
    )
    empty = sizes < _EMPTY_SIZE * sample.mean_weight
    occupied = np.flatnonzero(~empty).tolist()
    notes = [
        Note(f"Class {s + 1} is empty. Use fewer classes.", InferenceWarning)
        for s in np.flatnonzero(empty).tolist()
    ]
    notes += _duplicate_notes(estimate, classes, occupied)

    undetermined = np.zeros(len(free), dtype=bool)
    if not estimate.optimum.converged:
        separation_notes, undetermined = _separation(estimate, classes, occupied)
        notes += separation_notes
        flat = _flat_membership(classes, params, sample) & free[classes.membership]
        if flat.any() and not empty.any():
            names = [classes.names[i] for i in classes.membership[flat]]
            text = (
                "Class membership is separated: the covariates rule a class out for "
                f"some respondents, so {listing(names, _MAX_LISTED)} has no finite "
                f"estimate. {_remedy(classes)}"
            )
            notes.append(Note(text, PerfectSeparationWarning))
        undetermined[classes.membership[flat]] = True
        for s in np.flatnonzero(empty):
            positions = classes.member_positions[s]
            undetermined[positions] |= classes.is_specific[positions]
    undetermined &= free
    return replace(
        estimate,
        notes=[*estimate.notes, *notes],
        undetermined=undetermined if undetermined.any() else None,
    )


def _remedy(classes: Classes) -> str:
    """Advise on separation; classes with random tastes take no penalty."""
    return _BOUNDS_REMEDY if isinstance(classes, DrawnPopulation) else _PENALTY_REMEDY


def _duplicate_notes(
    estimate: Estimate, classes: Classes, occupied: list[int]
) -> list[Note]:
    """Warn of each pair of classes with the same rule and coefficients."""
    k = classes.k
    betas = classes.coefs(estimate.params)[:, :k]
    scaled = estimate.params * estimate.problem.maximization.scale
    others = classes.coefs(scaled)[:, k : classes.width]
    notes = []
    for s, t in itertools.combinations(occupied, 2):
        by_columns = estimate.problem.sample.root @ (betas[s] - betas[t])
        gap = np.linalg.norm(np.append(by_columns, others[s] - others[t]))
        if classes.rules[s] is classes.rules[t] and gap < _DUPLICATE_GAP:
            text = (
                f"Class {t + 1} duplicates class {s + 1}: their coefficients are the "
                "same. Use fewer classes, or more starts."
            )
            notes.append(Note(text, InferenceWarning))
    return notes


def _separation(
    estimate: Estimate, classes: Classes, occupied: list[int]
) -> tuple[list[Note], Mask]:
    """Warn of separation in each class and in all; mark the infinite parameters."""
    sample = estimate.problem.sample
    free = estimate.problem.maximization.free
    positions = classes.index[:, : classes.k]
    notes: list[Note] = []
    infinite = np.zeros(len(free), dtype=bool)
    if not classes.k:
        return [], infinite

    def named(columns: Mask) -> str:
        names = labels_of(classes.setting.design.names)
        return listing([names[j] for j in np.flatnonzero(columns)], _MAX_LISTED)

    for s in occupied:
        # A diverging class keeps only the respondents whom it predicts.
        keep_members = partial(_members, classes, estimate.params, s)
        members = sample.transformed(keep_members, keep=False)
        if verdict := find_separation(members, free[positions[s]] & ~classes.shared):
            text = (
                f"Class {s + 1} is separated by {named(verdict.causes)}: it predicts "
                "some of its members' choices without error, so those estimates "
                f"are infinite. {_remedy(classes)}"
            )
            notes.append(Note(text, PerfectSeparationWarning))
            own = classes.member_positions[s]
            of_columns = classes.members[s].of_columns(verdict.undetermined)
            infinite[own] |= of_columns & classes.is_specific[own]
    if verdict := find_separation(sample, free[positions[0]] & classes.shared):
        text = (
            f"Every class is separated by {named(verdict.causes)}. {_remedy(classes)}"
        )
        notes.append(Note(text, PerfectSeparationWarning))
        infinite |= classes.of_columns(verdict.undetermined)
    return notes, infinite


def _members(classes: Classes, params: Floats, s: int, sample: Sample) -> Sample:
    """Keep the sets of those who may belong to class `s`."""
    is_kept = np.zeros(sample.n_sets)
    for batch in sample.batches:
        posterior = classes.evaluate(params, batch).posterior[s]
        for block, owner in zip(batch.blocks, batch.owners, strict=True):
            is_kept[block.sets] = posterior[owner] > _MEMBER_POSTERIOR
    return sample.reweighted(is_kept)


def _prior_jacobian(prior: Floats) -> Floats:
    """Return δ_st π_s - π_s π_t, (S, S, N): the priors' derivatives by the log odds."""
    return np.eye(len(prior))[:, :, None] * prior - prior[:, None] * prior


def _flat_membership(classes: Classes, params: Floats, sample: Sample) -> Mask:
    """Mark the membership coefficients (S - 1, Z) in directions without information.

    Along such a direction, every prior that it would change is already 0 or 1.
    """
    s, z = classes.membership.shape
    whiten = np.linalg.inv(np.asarray(sample.covariate_root))

    def information_and_count(batch: PanelBatch) -> tuple[Floats, int]:
        jacobian = _prior_jacobian(classes.priors(params, batch.covariates)[:s])
        whitened = batch.covariates.T @ whiten
        total = np.einsum(
            "stn,na,nb->satb", jacobian, whitened, whitened, optimize=True
        )
        return total, len(whitened)

    information, n_people = sample.sum_tuples(information_and_count, batches=True)
    mean_information = information.reshape(s * z, s * z) / n_people
    eigenvalues, eigenvectors = np.linalg.eigh(mean_information)
    flat = eigenvectors[:, eigenvalues < _FLAT_INFORMATION]
    # Each coefficient as a unit vector in the whitened coordinates.
    unit_rows = whiten / np.linalg.norm(whiten, axis=1, keepdims=True)
    loadings = unit_rows @ flat.reshape(s, z, flat.shape[1])
    return np.linalg.norm(loadings, axis=2) > _FLAT_LOADING


def overlap_notes(estimate: Estimate, classes: Classes, cov: Floats) -> list[Note]:
    """Warn of the first sign that the classes overlap too much for Wald limits."""
    if not estimate.converged or np.isnan(np.diag(cov)[classes.membership]).any():
        return []
    cov = np.nan_to_num(cov)
    text = _similar_classes(estimate.params, classes, cov)
    if text is None:
        text = _imprecise_share(estimate, classes, cov)
    return [] if text is None else [Note(text, LevelWarning)]


def _similar_classes(params: Floats, classes: Classes, cov: Floats) -> str | None:
    """Describe the first two classes of one rule that a Wald test hardly separates."""
    eye = np.eye(len(cov))
    positions = classes.member_positions
    for _, numbers in classes.groups:
        for s, t in itertools.combinations(numbers.tolist(), 2):
            contrast = eye[positions[s]] - eye[positions[t]]
            gap = contrast @ params
            gap_cov = contrast @ cov @ contrast.T
            df = (np.diag(gap_cov) > 0).sum()
            wald = gap @ generalized_inverse(gap_cov) @ gap
            fixed_apart = gap[np.diag(gap_cov) == 0].any()
            if df and not fixed_apart and special.chdtrc(df, wald) > _OVERLAP_PVALUE:
                return (
                    f"Classes {s + 1} and {t + 1} overlap: their coefficients differ "
                    f"by only chi2({df}) = {wald:.1f}, {_OVERLAP_REMEDY}"
                )
    return None


def _imprecise_share(estimate: Estimate, classes: Classes, cov: Floats) -> str | None:
    """Describe the first share whose error is far above the binomial one."""
    shares, errors = _shares_and_errors(estimate, classes, cov)
    binomial = np.sqrt(shares * (1 - shares) / classes.setting.n_people)
    imprecise = errors > _MAX_RELATIVE_ERROR * shares
    imprecise &= errors > _MAX_ERROR_INFLATION * binomial
    if not imprecise.any():
        return None
    s = imprecise.argmax()
    return (
        f"The classes overlap: the share of class {s + 1} has "
        f"{errors[s] / binomial[s]:.1f} times the error that it would have if they "
        f"could be told apart, {_OVERLAP_REMEDY}"
    )


def _shares_and_errors(
    estimate: Estimate, classes: Classes, cov: Floats
) -> tuple[Floats, Floats]:
    """Return the mean priors (S,) and their delta-method errors."""
    params = estimate.params

    def sizes_and_gradients(batch: PanelBatch) -> tuple[Floats, Floats]:
        prior = classes.priors(params, batch.covariates)
        jacobian = _prior_jacobian(prior)[:, :-1]
        return prior @ batch.weight, jacobian * batch.weight @ batch.covariates.T

    sample = estimate.problem.sample
    sizes, gradients = sample.sum_tuples(sizes_and_gradients, batches=True)
    gradients = gradients.reshape(len(sizes), -1) / sizes.sum()
    gamma = classes.membership.ravel()
    gamma_cov = cov[np.ix_(gamma, gamma)]
    variances = np.einsum("sa,ab,sb->s", gradients, gamma_cov, gradients)
    return sizes / sizes.sum(), np.sqrt(variances.clip(0))
