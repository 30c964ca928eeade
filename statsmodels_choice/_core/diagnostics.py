"""The warnings and notes of every likelihood fit.

A warning says that a printed number is probably wrong for these data. A note states an
assumption, or a slight departure. `dependence` has the statistics behind some of them.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
)

from .._estimation import covariance
from .._estimation.covariance import SANDWICHES, Sampling, TwoWay, true_size
from .._estimation.estimator import Estimate, Note
from .._estimation.sample import Sample, add_tuples
from .._numerics.constraints import Constraints, format_equation, format_inequality
from .._numerics.linalg import inverse
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import InferenceWarning, LevelWarning
from .arguments import FitOptions
from .dependence import (
    coefficient_positions,
    dependence,
    dispersion,
    posterior_dispersion,
)
from .estimability import UNUSED_NOTE
from .fitted import SampledModel
from .model import ModelCore

DEPENDENT = "A respondent's choices are more alike than the model allows"
OVERDISPERSED = "The counts vary more than the model allows"
TOO_SMALL = DEPENDENT, OVERDISPERSED
"""How the notes begin which say that a fit's errors are too small."""
# With errors this many times too small, a 5% test rejects 7.5% and 12% of true nulls.
_FACTOR_FOR_NOTE = 1.1
_FACTOR_FOR_WARNING = 1.25
# The usual rule of thumb for when a sandwich needs t in place of the normal.
_FEW_CLUSTERS = 30
# Within this many standard errors of a bound, 95% Wald limits cross it.
_NEAR_BOUND = 2.0
# With a weaker correlation, knowing one estimate cuts the other's error by under 20%.
_STRONG_CORRELATION = 0.6
# Rounding can leave a variance of zero at this share of the largest.
_SINGULAR = 1e-6


def dependence_notes(
    model: ModelCore,
    estimate: Estimate,
    cov: Floats,
    cov_type: str,
    options: FitOptions,
) -> list[Note]:
    """Say when the answers of a respondent, or those counted in a set, are related."""
    notes = _respondent_notes(model, estimate, cov, cov_type, options)
    # Clusters of respondents also mend the errors of counts.
    already_warned = any(
        note.category and note.text.startswith(DEPENDENT) for note in notes
    )
    if already_warned or cov_type in SANDWICHES:
        return notes
    return notes + _count_notes(model, estimate, cov, options)


def _understated(model: ModelCore, variance: Floats, cov: Floats) -> tuple[float, str]:
    """Return the largest factor by which a coefficient's error is too small."""
    at = coefficient_positions(model)
    with np.errstate(all="ignore"):
        factors = np.nan_to_num(np.sqrt(variance / np.diag(cov)), posinf=0)[at]
    return float(factors.max()), model.names[at[factors.argmax()]]


def _note_or_warning(text: str, factor: float, options: FitOptions) -> list[Note]:
    """Warn of errors that are much too small, and note those that are slightly so."""
    if factor <= _FACTOR_FOR_NOTE:
        return []
    # Someone who names this covariance knows what it assumes.
    warns = factor > _FACTOR_FOR_WARNING and options.cov_type != "nonrobust"
    return [Note(text, LevelWarning if warns else None)]


def _respondent_notes(
    model: ModelCore,
    estimate: Estimate,
    cov: Floats,
    cov_type: str,
    options: FitOptions,
) -> list[Note]:
    """Say when tastes vary beyond the model: errors and shapes then mislead."""
    population = model.population
    names = np.array(model.names)
    clustered = cov_type in (SANDWICHES if population.by_respondent else ["cluster"])
    shapes = np.concatenate([at[population.k :] for at in population.positions])
    shapes = np.unique(shapes[estimate.problem.maximization.free[shapes]])
    shapes = np.setdiff1d(shapes, coefficient_positions(model))
    if clustered and not len(shapes):
        return []
    measured = dependence(model, estimate)
    if measured is None:
        return []
    notes = []
    if not clustered:
        factor, name = _understated(model, measured.variance, cov)
        text = (
            f"{DEPENDENT}: clustered by panel, errors are up to {factor:.2f} times as "
            f"large (for {name!r}), so these tests reject too often. Use "
            "cov_type='cluster'."
        )
        notes += _note_or_warning(text, factor, options)
    coefficients = coefficient_positions(model)
    scores = np.nan_to_num(measured.score_ratio)[coefficients]
    if len(shapes) and scores.max() > _FACTOR_FOR_NOTE**2:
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
        notes.append(
            Note(text, LevelWarning if scores.max() > _FACTOR_FOR_WARNING**2 else None)
        )
    return notes


def _count_notes(
    model: ModelCore, estimate: Estimate, cov: Floats, options: FitOptions
) -> list[Note]:
    """Say when counts are overdispersed."""
    if (measured := dispersion(model, estimate)) is None:
        return []
    factor, name = _understated(model, measured.variance, cov)
    figure = (
        f"with a sandwich, errors are up to {factor:.2f} times as large (for {name!r})"
    )
    remedy = "cov_type='robust'"
    n = model.sample_stats.n_sets
    if n < _FEW_CLUSTERS:
        remedy += " and use_t=True"
    # The sandwich of a few sets is itself too small.
    if n < _FEW_CLUSTERS and np.sqrt(measured.pearson) > factor:
        factor = np.sqrt(measured.pearson)
        figure = (
            f"Pearson's chi2 is {measured.pearson:.2f} times its degrees of freedom, "
            f"and errors should be about {factor:.2f} times as large"
        )
    if n <= estimate.problem.maximization.free.sum():
        remedy += f", which needs more sets than parameters; there are only {n}"
    text = f"{OVERDISPERSED}: {figure}, so these tests reject too often. Use {remedy}."
    return _note_or_warning(text, factor, options)


def posterior_notes(fit: SampledModel) -> list[Note]:
    """Say when counts are overdispersed even about each respondent's own tastes."""
    pearson = posterior_dispersion(fit)
    if not pearson > _FACTOR_FOR_NOTE**2:
        return []
    text = (
        f"{OVERDISPERSED}: even at each respondent's own tastes, Pearson's chi2 is "
        f"{pearson:.2f} times its degrees of freedom. That passes for variation in "
        "tastes, and the limits of individuals and of shapes are too narrow. For "
        "tests, use MixedLogit with cov_type='cluster'."
    )
    return [Note(text, LevelWarning if pearson > _FACTOR_FOR_WARNING**2 else None)]


def cluster_notes(
    model: ModelCore, cov_type: str, sampling: Sampling, use_t: bool
) -> list[Note]:
    """Say when a sandwich rests on too few independent units."""
    n, unit = independent_units(model, sampling)
    if cov_type not in SANDWICHES or n < 2:
        return []
    notes = []
    remedy = "use_t=True"
    if unit == "respondent":  # The degrees of freedom would count their sets.
        use_t = False
        remedy = "cov_type='cluster' and use_t=True"
    if n < _FEW_CLUSTERS and not use_t:
        units = "sets, which the sandwich takes as clusters"
        text = (
            f"With {n} {units if unit == 'set' else 'clusters'}, a 5% z test rejects "
            f"about {true_size(n, 1):.0%} of true nulls, and joint tests more. Fit "
            f"with {remedy}."
        )
        notes.append(Note(text, LevelWarning))
    if (effective := _effective_number(model, sampling, unit)) < min(
        n, _FEW_CLUSTERS
    ) / 2:
        text = (
            f"The {n} {unit}s are so unequal that they count as only {effective:.0f} "
            f"{unit}s, and tests reject too often even with use_t. Compare fits "
            "that leave out the largest."
        )
        notes.append(Note(text, LevelWarning))
    return notes


def _answers(part: Sample, counted: bool) -> Floats:
    """Return the size of each set: the sum of its counts if `counted`, and else 1."""
    if not counted:
        return np.ones(part.n_sets)
    return part.per_set(lambda block: np.ones(len(block.sets)))


def _size_sums(counted: bool, part: Sample, sampling: Sampling) -> list[Floats]:
    sizes = _answers(part, counted)
    if sampling.weights is not None:
        sizes = sizes * sampling.weights
    copies = sizes if sampling.freq is None else sizes * sampling.freq
    return [copies.sum(), copies @ sizes]


def _effective_number(model: ModelCore, sampling: Sampling, unit: str) -> float:
    """Return Kish's (Σ m)² / Σ m² for units of size m; infinite if it is not known."""
    # A respondent's answers share their tastes, so more of them add little.
    mixture = model.population.by_respondent
    counted = model.spec.kind == "count" and not mixture
    if sampling.clusters is not None:
        sizes: Floats = np.ones(len(sampling.clusters))
        if counted:
            sizes = _answers(model.sample, counted)
        sizes = sampling.cluster_sums(sizes[:, None])
        return float(sizes.sum() ** 2 / (sizes**2).sum())
    if unit != "set" or not (counted or model.sample_stats.weighted):
        return np.inf
    total, squares = add_tuples(
        sampling.each(model.sample, partial(_size_sums, counted))
    )
    return float(total**2 / squares)


def bound_notes(model: ModelCore, estimate: Estimate, cov: Floats) -> list[Note]:
    """Say when the estimates are near a bound or an inequality, but not on it."""
    return _near_bound(model, estimate, cov) + _near_inequality(model, estimate, cov)


def _near_inequality(model: ModelCore, estimate: Estimate, cov: Floats) -> list[Note]:
    """Note an inequality that the Wald limits ignore, although they reach it."""
    constraints = estimate.problem.constraints
    rows = constraints.inequalities
    if not (len(rows) and estimate.converged):
        return []
    rows = rows[constraints.substituted(rows)[:, :-1].any(axis=1)]
    left = rows[:, :-1]
    slack = rows[:, -1] - left @ estimate.params
    se = np.sqrt(np.diag(left @ np.nan_to_num(cov) @ left.T).clip(0))
    near = (slack > 0) & (slack < _NEAR_BOUND * se)
    return [
        Note(
            f"{format_inequality(row, model.names)} holds with {distance:.1f} standard "
            "errors to spare. Wald limits ignore it; conf_int(method='profile') does "
            "not."
        )
        for row, distance in zip(rows[near], slack[near] / se[near], strict=True)
    ]


def _near_bound(model: ModelCore, estimate: Estimate, cov: Floats) -> list[Note]:
    """Say when a parameter is so near its bound that the others' limits fail."""
    constraints = estimate.problem.constraints
    params = estimate.params
    se = np.sqrt(np.diag(cov))
    distance = np.minimum(params - constraints.lower, constraints.upper - params)
    near = (se > 0) & (distance < _NEAR_BOUND * se) & ~model.population.is_sd
    if not (estimate.converged and near.any()):
        return []
    with np.errstate(all="ignore"):
        correlations = np.abs(np.nan_to_num(cov / np.outer(se, se)))[near][:, ~near]
    if correlations.max(initial=0) < _STRONG_CORRELATION:
        return []
    # Further off than a moderate change, it is the error that is large.
    close = near & (distance * estimate.problem.maximization.scale <= 1)
    named = close if close.any() else near
    at = np.flatnonzero(named)[np.argmin(distance[named] / se[named])]
    figures = f"(it is {params[at]:.3g}, with an error of {se[at]:.3g})"
    finding = f"is so poorly determined that its Wald limits leave its range {figures}"
    if close.any():
        below = distance[at] == params[at] - constraints.lower[at]
        bound = (constraints.lower if below else constraints.upper)[at]
        finding = (
            f"is within {distance[at] / se[at]:.1f} standard errors of its bound of "
            f"{bound:g} {figures}"
        )
    text = (
        f"{model.names[at]!r} {finding}. Other estimates depend on it, so their Wald "
        "limits can be far too narrow. Use conf_int(method='profile')."
    )
    return [Note(text, LevelWarning)]


def fit_notes(
    model: ModelCore,
    estimate: Estimate,
    cov: Floats | None,
    cov_type: str,
    sampling: Sampling,
    constraints: Constraints,
) -> list[Note]:
    """Return the warnings and notes that do not depend on the kind of model."""
    notes = []
    already_warned = any(n.category is PerfectSeparationWarning for n in estimate.notes)
    if not estimate.converged and not already_warned:
        text = (
            f"The fit did not converge: {estimate.optimum.message}. The numbers "
            "shown are not estimates. Raise maxiter, try other start_params or "
            "simplify the model. "
        ) + " ".join(dict.fromkeys(rule.advice for rule in model.population.rules))
        notes.append(Note(text, ConvergenceWarning))
    if cov is None:
        matrix = "outer product" if cov_type == "opg" else "negative Hessian"
        text = (
            f"The {matrix} is not positive definite, so there are no standard "
            "errors. The data may not determine every parameter."
        )
        notes.append(Note(text, HessianInversionWarning))
    if isinstance(sampling, TwoWay) and cov is not None and inverse(cov) is None:
        text = (
            "The two-way covariance is not positive definite, so joint tests are "
            "unreliable, and a negative variance is shown as NaN. Cluster one way, "
            "by the coarser grouping."
        )
        notes.append(Note(text, InferenceWarning))
    if cov_type in covariance.SANDWICHES:
        notes += _singular_notes(model, estimate, cov, sampling)
    if model.sample_stats.weighted and cov_type not in covariance.SANDWICHES:
        text = (
            f"cov_type={cov_type!r} treats the sampling weights as counts, so the "
            "errors are not valid for a weighted sample. Use 'robust'."
        )
        notes.append(Note(text, InferenceWarning))
    return notes + _constraint_notes(model, estimate, constraints)


def independent_units(model: ModelCore, sampling: Sampling) -> tuple[int, str]:
    """Count the terms that a sandwich adds up, and name one."""
    sample_stats = model.sample_stats
    if sampling.n_clusters is not None:
        return sampling.n_clusters, "cluster"
    if model.population.by_respondent and sample_stats.n_respondents:
        return sample_stats.n_respondents, "respondent"
    return sample_stats.n_sets, "set"


def _singular_notes(
    model: ModelCore, estimate: Estimate, cov: Floats | None, sampling: Sampling
) -> list[Note]:
    """Say when a sandwich gives some combination of the estimates no variance."""
    n, unit = independent_units(model, sampling)
    k = estimate.problem.maximization.free.sum()
    if n <= k:
        text = (
            f"With {n} {unit}s for {k} parameters the covariance is singular, and the "
            "errors are unreliable. Fit fewer parameters, or use cov_type='nonrobust' "
            "if all the answers are independent."
        )
        return [Note(text, InferenceWarning)]
    bread = estimate.bread
    if cov is None or bread is None or isinstance(sampling, TwoWay):
        return []
    usable = estimate.converged and len(cov) and np.isfinite(cov).all()
    if not usable or inverse(bread, _SINGULAR) is None:
        return []
    ratios, axes = linalg.eigh(cov, bread)
    lost = ratios < _SINGULAR * ratios[-1]
    if not lost.any():
        return []
    # Along these steps every unit's score is zero.
    steps = bread @ axes[:, lost]
    with np.errstate(all="ignore"):
        missed = np.diag(estimate.embed(steps @ steps.T) / estimate.embed(bread))
    named = np.array(model.names)[missed > np.nanmax(missed) / 4]
    text = (
        f"The covariance is singular, with rank {(~lost).sum()} for {len(cov)} "
        f"parameters: it misses what a single {unit} determines, so the error of "
        f"{listing(named)} is too small. Drop or pool that term, or use "
        "cov_type='nonrobust' if all the answers are independent."
    )
    return [Note(text, InferenceWarning)]


def tied_on_bound(estimate: Estimate, constraints: Constraints) -> Mask:
    """Mark the tied parameters that the search had to hold on their bounds."""
    return np.isnan(constraints.fixed) & ~np.isnan(estimate.problem.constraints.fixed)


def _constraint_notes(
    model: ModelCore, estimate: Estimate, constraints: Constraints
) -> list[Note]:
    """List the user's constraints, and warn of a parameter on the user's bound."""
    population = model.population
    names = np.array(model.names)
    fixed = ~np.isnan(constraints.fixed)
    unused = model.estimator.unused(estimate.problem.sample)
    lower, upper = population.bounds
    bounded = (constraints.lower > lower) | (constraints.upper < upper)
    equations = [format_equation(row, model.names) for row in constraints.equations]
    equations += [format_inequality(r, model.names) for r in constraints.inequalities]
    bounds = [
        f"{constraints.lower[i]:g} <= {names[i]} <= {constraints.upper[i]:g}"
        for i in np.flatnonzero(bounded & ~fixed)
    ]
    listed = {
        "Held fixed": listing(names[fixed & ~unused], 20),
        UNUSED_NOTE: listing(names[unused], 20),
        "Constraints": "; ".join(equations),
        "Bounds": "; ".join(bounds),
    }
    notes = [Note(f"{label}: {text}.") for label, text in listed.items() if text]
    on_bound = bounded & estimate.problem.constraints.free & ~estimate.optimum.interior
    # `Rule.doubts` has already warned of the rules' parameters.
    on_bound[np.concatenate(population.positions)] = False
    on_bound |= tied_on_bound(estimate, constraints)
    if on_bound.any():
        text = (
            f"{listing(names[on_bound])} is on its bound. It has no Wald error, and "
            "the other errors take it as known. Use conf_int(method='profile')."
        )
        notes.append(Note(text, InferenceWarning))
    binding = estimate.details.binding
    if binding is not None and len(binding):
        texts = dict.fromkeys(format_inequality(row, model.names) for row in binding)
        text = (
            f"The estimates lie on the bound of {'; '.join(texts)}. That constraint "
            "is binding, so the errors and degrees of freedom take it as a known "
            "equality. Use conf_int(method='profile')."
        )
        notes.append(Note(text, InferenceWarning))
    return notes


def with_unchosen(model: ModelCore, notes: list[Note]) -> list[Note]:
    """Name alternatives that nobody chose, as the cause of any separation."""
    design = model.design
    never = [a for a in design.alternatives if model.sample_stats.is_never_chosen(a)]
    if not (never and design.by_alternative):
        return notes
    text = f"Nobody chose alternative {listing(never)}; consider leaving its rows out."
    for i, note in enumerate(notes):
        if note.category is PerfectSeparationWarning:
            return [
                *notes[:i],
                note._replace(text=f"{text} {note.text}"),
                *notes[i + 1 :],
            ]
    return [*notes, Note(text)]
