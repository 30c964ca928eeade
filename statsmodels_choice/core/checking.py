"""What every likelihood fit says about its convergence and its covariance."""

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
)

from .._messages import listing
from .._typing import Floats, Mask
from ..estimation import covariance
from ..estimation.covariance import Sampling, TwoWay
from ..estimation.linalg import inverse
from ..estimation.restrictions import Restrictions
from ..estimation.task import Estimate, Note
from ..exceptions import InferenceWarning
from .hypotheses import written
from .model import ModelCore

# Rounding can leave a variance of zero at this share of the largest.
_SINGULAR = 1e-6


def fit_notes(
    model: ModelCore,
    estimate: Estimate,
    cov: Floats | None,
    cov_type: str,
    sampling: Sampling,
    limits: Restrictions,
) -> list[Note]:
    """Return the remarks that do not depend on the kind of model."""
    notes = []
    told = any(n.category is PerfectSeparationWarning for n in estimate.notes)
    if not estimate.converged and not told:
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
    if model.facts.weighted and cov_type not in covariance.SANDWICHES:
        text = (
            f"cov_type={cov_type!r} treats the sampling weights as counts, so the "
            "errors are not valid for a weighted sample. Use 'robust'."
        )
        notes.append(Note(text, InferenceWarning))
    return notes + _restriction_notes(model, estimate, limits)


def independent_units(model: ModelCore, sampling: Sampling) -> tuple[int, str]:
    """Count the terms that a sandwich adds up, and name one."""
    facts = model.facts
    if sampling.n_clusters is not None:
        return sampling.n_clusters, "cluster"
    if model.population.by_respondent and facts.n_respondents:
        return facts.n_respondents, "respondent"
    return facts.n_sets, "set"


def _singular_notes(
    model: ModelCore, estimate: Estimate, cov: Floats | None, sampling: Sampling
) -> list[Note]:
    """Say when a sandwich gives some combination of the estimates no variance."""
    n, unit = independent_units(model, sampling)
    k = estimate.task.problem.free.sum()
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


def walled(estimate: Estimate, limits: Restrictions) -> Mask:
    """Mark the tied parameters that the search had to hold on their bounds."""
    return np.isnan(limits.held) & ~np.isnan(estimate.task.limits.held)


def _restriction_notes(
    model: ModelCore, estimate: Estimate, limits: Restrictions
) -> list[Note]:
    population, names = model.population, np.array(model.names)
    held, unused = ~np.isnan(limits.held), model.estimator.unused(estimate.task.sample)
    own = (limits.lower > population.bounds[0]) | (limits.upper < population.bounds[1])
    listed = {
        "Held fixed": listing(names[held & ~unused], 20),
        "Held, since they have no effect of their own here": listing(names[unused], 20),
        "Constraints": "; ".join(written(row, model.names) for row in limits.equations),
        "Bounds": "; ".join(
            f"{limits.lower[i]:g} <= {names[i]} <= {limits.upper[i]:g}"
            for i in np.flatnonzero(own & ~held)
        ),
    }
    notes = [Note(f"{label}: {text}.") for label, text in listed.items() if text]
    reached = own & estimate.task.limits.free & ~estimate.optimum.interior
    reached[np.concatenate(population.positions)] = False  # A rule speaks for its own.
    if (reached := reached | walled(estimate, limits)).any():
        text = (
            f"{listing(names[reached])} is on its bound. It has no Wald error, and the "
            "other errors take it as known. Use conf_int(method='profile')."
        )
        notes.append(Note(text, InferenceWarning))
    return notes


def with_unchosen(model: ModelCore, notes: list[Note]) -> list[Note]:
    """Name alternatives that nobody chose, as the cause of any separation."""
    design, totals = model.design, model.facts.totals
    never = [
        a for a in design.alternatives if totals.get(f"choices of {a!r}") == (0, 0)
    ]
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
