"""Maximum likelihood for every model: from the arguments of ``fit`` to a record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation import nonlinear
from .._estimation.covariance import TwoWay
from .._estimation.estimator import (
    Estimate,
    Search,
    announce,
    least_shares,
    overfull,
    share_groups,
)
from .._estimation.record import NO_FINITE_ESTIMATE, FitRecord
from .._numerics.constraints import Constraints
from .._typing import Floats
from .._utils.messages import listing
from .._utils.threads import n_workers
from . import arguments, diagnostics
from .arguments import FitOptions
from .model import ModelCore

_SHARES = "Their sum must be at most one, since the last nest gets the rest."


def read_constraints(model: ModelCore, options: FitOptions) -> Constraints:
    """Read ``fixed``, ``bounds`` and ``constraints``, and refuse what none can meet."""
    names = model.names
    bounds = arguments.read_bounds(options.bounds, model.population.bounds, names)
    lower, upper = bounds
    given = {} if options.fixed is None else options.fixed
    fixed = arguments.named_values(given, names, "fixed")
    arguments.check_bounds(fixed, bounds, names, "fixed")
    fixed = np.where(lower == upper, lower, fixed)
    fixed[model.estimator.unused(model.sample) & np.isnan(fixed)] = 0
    _check_shares(model, np.where(np.isnan(fixed), 0.0, fixed), "fixed")
    _check_shares(model, np.where(np.isnan(fixed), lower, fixed), "bounds")
    if options.constraints is None:
        return Constraints.of(fixed, bounds)
    constraints = arguments.read_linear_constraints(
        options.constraints, fixed, bounds, names
    )
    _check_tied_shares(model, constraints)
    return constraints


def _check_tied_shares(model: ModelCore, constraints: Constraints) -> None:
    """Refuse equalities that make a cross-nested alternative's shares exceed one."""
    groups = share_groups(model.population)
    zero = np.zeros(len(model.names))
    tied = [group for group in groups if constraints.tied[group].any()]
    if not tied or least_shares(constraints, groups, [], zero) is not None:
        return
    infeasible = [
        group for group in tied if least_shares(constraints, [group], [], zero) is None
    ]
    shares = np.array(model.names)[np.concatenate(infeasible or tied)]
    raise ValueError(
        f"constraints makes an alternative's shares, among {listing(shares, 12)}, "
        f"add up to more than one. {_SHARES}"
    )


def _check_shares(model: ModelCore, least: Floats, role: str) -> None:
    """Refuse shares that add up to more than one even at their `least` values."""
    for at in overfull(least, share_groups(model.population)):
        raise ValueError(
            f"{role} makes the shares {listing(np.array(model.names)[at], 12)} add up "
            f"to at least {least[at].sum():.12g}. {_SHARES}"
        )


def read_start(model: ModelCore, options: FitOptions) -> Floats | None:
    """Read the user's start, and fill in what it leaves out."""
    if options.start_params is None:
        return None
    default = model.estimator.default_start(model.sample)
    names = model.names
    given = model.with_unused_at_zero(options.start_params)
    start = arguments.parameter_vector(given, names, "start_params", default)
    arguments.check_bounds(start, model.population.bounds, names, "start_params")
    least = arguments.parameter_vector(given, names, "start_params", 0 * default)
    _check_shares(model, least, "start_params")
    return start


def fit_likelihood(model: ModelCore, search: Search, options: FitOptions) -> FitRecord:
    """Maximise, compute the covariance, and give any warnings."""
    estimator = model.estimator

    # Read the arguments first, so that a mistake costs no search.
    cov_type, groups = arguments.read_covariance(
        model.sample_stats,
        options.cov_type,
        options.cov_kwds,
        tuple(estimator.cov_types),
    )
    set_sampling, unit_sampling = model.source.sampling(cov_type == "cluster", groups)
    cluster_name = None
    if cov_type == "cluster":
        arguments.check_clusters(set_sampling.n_clusters)
        panel = model.spec.keywords.get("panel")
        cluster_name = arguments.cluster_name(panel if groups is None else groups)
    constraints = read_constraints(model, options)
    model.check_identified(constraints)
    start = read_start(model, options)

    sample = replace(model.sample, workers=n_workers(options.n_jobs))
    estimator.require_evidence(sample, constraints.free & ~constraints.tied)
    estimate = estimator.estimate(sample, constraints, start, search)
    nonlinear.explain_failed_mixture(model.population, estimate)
    if not np.isfinite(estimate.optimum.value):
        raise ValueError(
            "The likelihood is not finite where the search starts. Check "
            "start_params, fixed, constraints and offset for values far out of scale, "
            "and that a rule of your own is defined at every value in the data."
        )

    # This covariance is that of the interior parameters, in the working basis.
    interior_cov = estimator.covariance(estimate, cov_type, unit_sampling)
    cov = estimate.embed(interior_cov)
    model_cov = estimate.embed(estimate.bread)

    notes = estimate.notes + diagnostics.fit_notes(
        model, estimate, interior_cov, cov_type, set_sampling, constraints
    )
    notes += estimator.covariance_notes(estimate, interior_cov, cov_type)
    if interior_cov is not None:
        use_t = bool(options.use_t)
        notes += diagnostics.dependence_notes(model, estimate, cov, cov_type, options)
        notes += diagnostics.cluster_notes(model, cov_type, set_sampling, use_t)
        notes += diagnostics.bound_notes(model, estimate, cov)
    notes = model.data_notes() + diagnostics.with_unchosen(model, notes)
    announce(notes, model.names)

    tied_on_bound = diagnostics.tied_on_bound(estimate, constraints)
    for matrix in (cov, model_cov):
        matrix[tied_on_bound] = matrix[:, tied_on_bound] = np.nan
    return FitRecord(
        params=estimate.params,
        fixed_values=constraints.fixed,
        on_bound=estimate.on_bound | tied_on_bound,
        cov=cov,
        model_cov=model_cov,
        llf=estimator.llf(estimate),
        objective=estimate.optimum.value,
        cov_type=cov_type,
        clusters=set_sampling.clusters,
        n_clusters=set_sampling.n_clusters,
        cluster_name=cluster_name,
        retvals=_retvals(estimate),
        settings={
            "optimizer": search.method,
            "maxiter": search.maxiter,
            "start_params": start,
        },
        notes=[note.text for note in notes],
        details=replace(
            estimate.details,
            two_way=isinstance(set_sampling, TwoWay),
            infinite=estimate.undetermined,
            equations=constraints.equations,
            bounds=(constraints.lower, constraints.upper),
        ),
    )


def _retvals(estimate: Estimate) -> dict[str, object]:
    """Return statsmodels' ``mle_retvals``."""
    message = estimate.optimum.message
    if estimate.undetermined is not None:
        message = NO_FINITE_ESTIMATE
    retvals: dict[str, object] = {
        "converged": estimate.converged,
        "iterations": estimate.optimum.iterations,
        "message": message,
    }
    if estimate.details.interior_params is not None:
        retvals["interior_params"] = estimate.details.interior_params
    return retvals
