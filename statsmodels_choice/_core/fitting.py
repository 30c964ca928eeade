"""Maximum likelihood for every model: from the arguments of ``fit`` to a record."""

from dataclasses import replace

import numpy as np

from .._estimation.covariance import TwoWay
from .._estimation.estimator import (
    Search,
    announce,
    least_shares,
    overfull,
    share_groups,
)
from .._estimation.record import FitRecord
from .._numerics.constraints import Constraints, linear_constraints
from .._typing import Floats
from .._utils.messages import listing
from .._utils.threads import n_workers
from . import arguments, diagnostics
from .arguments import FitOptions
from .model import ModelCore

_SHARES = "Their sum must be at most one, since the last nest gets the rest."


def read_constraints(model: ModelCore, options: FitOptions) -> Constraints:
    """Read what restricts the parameters."""
    names, fixed = model.names, {} if options.fixed is None else options.fixed
    bounds = arguments.read_bounds(options.bounds, model.population.bounds, names)
    held = arguments.named_values(fixed, names, "fixed")
    arguments.check_bounds(held, bounds, names, "fixed")
    held = np.where(bounds[0] == bounds[1], bounds[0], held)
    held[model.estimator.unused(model.sample) & np.isnan(held)] = 0
    _check_shares(model, np.where(np.isnan(held), 0.0, held), "fixed")
    _check_shares(model, np.where(np.isnan(held), bounds[0], held), "bounds")
    if options.constraints is None:
        return Constraints.of(held, bounds)
    equations = np.hstack(linear_constraints(options.constraints, names, "constraints"))
    limits = Constraints.of(held, bounds, equations)
    arguments.check_bounds(limits.fixed, bounds, names, "constraints")
    if (limits.lower > limits.upper).any() or limits.ranges() is None:
        raise ValueError(
            "The constraints cannot be met within the bounds of "
            f"{listing(np.array(names)[limits.tied])}. Loosen one or the other."
        )
    groups, zero = share_groups(model.population), np.zeros(len(names))
    tied = [at for at in groups if limits.tied[at].any()]
    if tied and least_shares(limits, groups, [], zero) is None:
        alone = [at for at in tied if least_shares(limits, [at], [], zero) is None]
        shares = np.array(names)[np.concatenate(alone or tied)]
        raise ValueError(
            f"constraints makes an alternative's shares, among {listing(shares, 12)}, "
            f"add up to more than one. {_SHARES}"
        )
    return limits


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
    origin, names = model.estimator.default_start(model.sample), model.names
    given = model.with_unused_at_zero(options.start_params)
    start = arguments.parameter_vector(given, names, "start_params", origin)
    arguments.check_bounds(start, model.population.bounds, names, "start_params")
    least = arguments.parameter_vector(given, names, "start_params", 0 * origin)
    _check_shares(model, least, "start_params")
    return start


def fit_likelihood(model: ModelCore, search: Search, options: FitOptions) -> FitRecord:
    """Maximise, compute the covariance, and give any warnings."""
    estimator = model.estimator
    cov_type, groups = arguments.read_covariance(
        model.sample_stats,
        options.cov_type,
        options.cov_kwds,
        tuple(estimator.cov_types),
    )
    sampling, units = model.source.sampling(cov_type == "cluster", groups)
    cluster_name = None
    if cov_type == "cluster":
        arguments.check_clusters(sampling.n_clusters)
        panel = model.spec.keywords.get("panel")
        cluster_name = arguments.cluster_name(panel if groups is None else groups)
    limits, start = read_constraints(model, options), read_start(model, options)
    sample = replace(model.sample, workers=n_workers(options.n_jobs))
    estimator.require_evidence(sample, limits.free & ~limits.tied)
    estimate = estimator.estimate(sample, limits, start, search)
    if not np.isfinite(estimate.optimum.value):
        raise ValueError(
            "The likelihood is not finite where the search starts. Check "
            "start_params, fixed, constraints and offset for values far out of scale, "
            "and that a rule of your own is defined at every value in the data."
        )
    cov = estimator.covariance(estimate, cov_type, units)
    notes = estimate.notes + diagnostics.fit_notes(
        model, estimate, cov, cov_type, sampling, limits
    )
    notes += estimator.covariance_notes(estimate, cov, cov_type)
    whole = estimate.embed(cov)
    if cov is not None:
        notes += diagnostics.panel_notes(model, estimate, whole, cov_type, options)
        notes += diagnostics.cluster_notes(
            model, cov_type, sampling, bool(options.use_t)
        )
        notes += diagnostics.bound_notes(model, estimate, whole)
    notes = model.data_notes() + diagnostics.with_unchosen(model, notes)
    announce(notes)
    model_cov = estimate.embed(estimate.bread)
    walled = diagnostics.walled(estimate, limits)
    for matrix in (whole, model_cov):
        matrix[walled] = matrix[:, walled] = np.nan
    interior = estimate.details.interior_params
    return FitRecord(
        params=estimate.params,
        fixed_values=limits.fixed,
        on_bound=estimate.on_bound | walled,
        cov=whole,
        model_cov=model_cov,
        llf=estimator.llf(estimate),
        objective=estimate.optimum.value,
        cov_type=cov_type,
        clusters=sampling.clusters,
        n_clusters=sampling.n_clusters,
        cluster_name=cluster_name,
        retvals={
            "converged": estimate.converged,
            "iterations": estimate.optimum.iterations,
            "message": "a parameter has no finite estimate"
            if estimate.undetermined is not None
            else estimate.optimum.message,
        }
        | ({} if interior is None else {"interior_params": interior}),
        settings={
            "optimizer": search.method,
            "maxiter": search.maxiter,
            "start_params": start,
        },
        notes=[note.text for note in notes],
        details=replace(
            estimate.details,
            two_way=isinstance(sampling, TwoWay),
            equations=limits.equations,
            bounds=(limits.lower, limits.upper),
        ),
    )
