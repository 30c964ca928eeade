"""Name the classes that are empty, duplicated, separated or overlapping."""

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
from .._numerics.linalg import generalized_inverse
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import InferenceWarning, LevelWarning
from .population import Classes

_REMEDY = "Use fewer classes, or penalty='firth', which keeps the coefficients finite."


def diagnose(estimate: Estimate, classes: Classes) -> Estimate:
    """Add notes on degenerate classes, and mark what has no finite estimate."""
    sample, free = estimate.problem.sample, estimate.problem.maximization.free
    params, k, design = estimate.params, classes.k, classes.setting.design
    coefs, rules = classes.coefs(params), classes.rules
    counts = sample.sum(lambda c: classes.state(params, c).posterior @ c.weight, True)
    empty, notes = counts < 0.5 * sample.mean_weight, []
    undetermined = np.zeros(len(free) + 1, dtype=bool)
    for s in np.flatnonzero(empty).tolist():
        text = f"Class {s + 1} is empty. Use fewer classes."
        notes.append(Note(text, InferenceWarning))
    for s, t in itertools.combinations(np.flatnonzero(~empty).tolist(), 2):
        gap = np.linalg.norm(sample.root @ (coefs[s, :k] - coefs[t, :k]))
        if rules[s] is rules[t] and gap < 0.01:
            text = (
                f"Class {t + 1} duplicates class {s + 1}: their coefficients are the "
                "same. Use fewer classes, or more starts."
            )
            notes.append(Note(text, InferenceWarning))
    if not estimate.optimum.converged:
        for s in np.flatnonzero(~empty).tolist():
            # A class that runs away keeps only the respondents whom it predicts.
            members = sample.transformed(
                partial(_members, classes, params, s), keep=False
            )
            own = free[classes.index[s, :k]] & ~classes.shared
            if verdict := find_separation(members, own):
                names = [design.names[j] for j in np.flatnonzero(verdict.causes)]
                text = (
                    f"Class {s + 1} is separated by {listing(names, 12)}: it predicts "
                    "some of its members' choices without error, so those estimates "
                    f"are infinite. {_REMEDY}"
                )
                notes.append(Note(text, PerfectSeparationWarning))
                undetermined[classes.index[s, :k][verdict.undetermined]] = True
        if verdict := find_separation(
            sample, free[classes.index[0, :k]] & classes.shared
        ):
            names = [design.names[j] for j in np.flatnonzero(verdict.causes)]
            text = f"Every class is separated by {listing(names, 12)}. {_REMEDY}"
            notes.append(Note(text, PerfectSeparationWarning))
            undetermined[classes.index[0, :k][verdict.undetermined]] = True
        lost = _runaway_membership(classes, params, sample)
        lost &= free[classes.membership]
        if lost.any() and not empty.any():
            names = [classes.names[i] for i in classes.membership[lost]]
            text = (
                f"Class membership is separated: the covariates rule a class out for "
                f"some respondents, so {listing(names, 12)} has no finite estimate. "
                f"{_REMEDY}"
            )
            notes.append(Note(text, PerfectSeparationWarning))
        undetermined[classes.membership[lost]] = True
        undetermined[classes.index[empty, :k][:, ~classes.shared]] = True
    marked = undetermined[:-1] & free
    return replace(
        estimate,
        notes=[*estimate.notes, *notes],
        undetermined=marked if marked.any() else None,
    )


def _members(classes: Classes, params: Floats, s: int, sample: Sample) -> Sample:
    """Keep the sets of those who may belong to a class."""
    inside = np.zeros(sample.n_sets)
    for batch in sample.batches:
        posterior = classes.state(params, batch).posterior[s]
        for block, owner in zip(batch.blocks, batch.owners, strict=True):
            inside[block.sets] = posterior[owner] > 1e-6
    return sample.reweighted(inside)


def _runaway_membership(classes: Classes, params: Floats, sample: Sample) -> Mask:
    """Mark the membership coefficients in directions where the priors are 0 or 1."""
    (s, z), whiten = (
        classes.membership.shape,
        np.linalg.inv(np.asarray(sample.covariate_root)),
    )

    def sums(batch: PanelBatch) -> tuple[Floats, int]:
        prior, basis = (
            classes.priors(params, batch.covariates)[:s],
            batch.covariates.T @ whiten,
        )
        mixing = np.eye(s)[:, :, None] * prior - prior[:, None] * prior
        return np.einsum("stn,na,nb->satb", mixing, basis, basis, optimize=True), len(
            basis
        )

    information, n = sample.sum_tuples(sums, batches=True)
    values, vectors = np.linalg.eigh(information.reshape(s * z, s * z) / n)
    back = whiten / np.linalg.norm(whiten, axis=1, keepdims=True)
    flat = vectors[:, values < 1e-9]
    return np.linalg.norm(back @ flat.reshape(s, z, flat.shape[1]), axis=2) > 1e-4


# Limits of shares failed in simulations where two classes differed at no smaller a
# p-value than this; or where a share's error was over a quarter of it, and twice what
# it would be if everyone's class were known.
_APART, _RELATIVE, _INFLATION = 1e-4, 0.25, 2.0
_OVERLAP_REMEDY = (
    "so the errors of shares and of small classes are too small. Use "
    "conf_int(method='profile'), or fewer classes."
)


def overlap_notes(estimate: Estimate, classes: Classes, cov: Floats) -> list[Note]:
    """Warn of the first sign of overlap."""
    if not estimate.converged or np.isnan(np.diag(cov)[classes.membership]).any():
        return []
    params, cov, eye = estimate.params, np.nan_to_num(cov), np.eye(len(cov))
    for _, members in classes.groups:
        for s, t in itertools.combinations(members.tolist(), 2):
            rows = eye[classes.positions[s]] - eye[classes.positions[t]]
            spread, gap = rows @ cov @ rows.T, rows @ params
            df = (np.diag(spread) > 0).sum()
            wald = gap @ generalized_inverse(spread) @ gap
            if (
                df
                and not gap[np.diag(spread) == 0].any()
                and special.chdtrc(df, wald) > _APART
            ):
                text = (
                    f"Classes {s + 1} and {t + 1} overlap: their coefficients differ "
                    f"by only chi2({df}) = {wald:.1f}, {_OVERLAP_REMEDY}"
                )
                return [Note(text, LevelWarning)]
    shares, errors = _shares(estimate, classes, cov)
    known = np.sqrt(shares * (1 - shares) / classes.setting.n_people)
    if (poor := (errors > _RELATIVE * shares) & (errors > _INFLATION * known)).any():
        at = poor.argmax()
        text = (
            f"The classes overlap: the share of class {at + 1} has "
            f"{errors[at] / known[at]:.1f} times the error that it would have if they "
            f"could be told apart, {_OVERLAP_REMEDY}"
        )
        return [Note(text, LevelWarning)]
    return []


def _shares(estimate: Estimate, classes: Classes, cov: Floats) -> tuple[Floats, Floats]:
    """Return the mean priors and their delta-method errors."""
    params = estimate.params
    at = classes.membership.ravel()
    sample = estimate.problem.sample

    def sums(batch: PanelBatch) -> tuple[Floats, Floats]:
        prior = classes.priors(params, batch.covariates)
        mixing = (np.eye(len(prior))[:, :, None] * prior - prior[:, None] * prior)[
            :, :-1
        ]
        return prior @ batch.weight, mixing * batch.weight @ batch.covariates.T

    mass, slopes = sample.sum_tuples(sums, batches=True)
    slopes = slopes.reshape(len(mass), -1) / mass.sum()
    variances = np.einsum("sa,ab,sb->s", slopes, cov[np.ix_(at, at)], slopes)
    return mass / mass.sum(), np.sqrt(variances.clip(0))
