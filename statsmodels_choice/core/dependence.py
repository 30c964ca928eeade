"""Check whether a respondent's choices depend on each other more than the model says.

Both checks compare each estimate's variance under clustering by respondent with what
the model expects, and refer that ratio to a scaled χ² with Satterthwaite's degrees of
freedom.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Floats
from ..estimation.covariance import Sampling
from ..estimation.sample import Sample, added
from ..estimation.task import Estimate
from ..estimators.base import Estimator
from .model import ModelCore

_LEVEL = 0.02
# This many respondents and sets measure a ratio well, and spare a large fit the rest.
_ENOUGH_PEOPLE, _ENOUGH_SETS = 1_000, 10_000


class Dependence(NamedTuple):
    """By parameter; a value that is not beyond chance is NaN.

    Attributes
    ----------
    variance : ndarray
        The variance of its estimate under clustering by respondent.
    score_ratio : ndarray
        That of its score, over what the model expects. It shows tastes that vary even
        where a poorly determined shape hides them in the estimates.
    """

    variance: Floats
    score_ratio: Floats


def _set_sums(
    estimator: Estimator,
    params: Floats,
    influence: Floats,
    stride: int,
    part: Sample,
    sampling: Sampling,
) -> list[Floats]:
    """Sum powers of the sets' influence on the estimates, over some respondents."""
    people = np.asarray(sampling.clusters)
    kept = people % stride == 0
    some = part if stride == 1 else part.renumbered(kept)
    pulls = influence @ estimator.own_parts(some, params, 1).T
    if sampling.weights is not None:
        pulls *= sampling.weights[kept]
    freq, squares = 1.0 if sampling.freq is None else sampling.freq[kept], pulls * pulls
    first = np.flatnonzero(np.diff(people[kept], prepend=-1))
    total, own = (np.add.reduceat(v * freq, first, axis=1) for v in (pulls, squares))
    noise = (own * own).sum(axis=1) - (squares * squares * freq).sum(axis=1)
    counts = np.array([len(first), people[-1] + 1])
    return [(total * total).sum(axis=1), own.sum(axis=1), 2 * noise, counts]


def _respondent_sums(
    estimator: Estimator,
    params: Floats,
    influence: Floats,
    part: Sample,
    sampling: Sampling,
) -> list[Floats]:
    squares = (influence @ estimator.own_parts(part, params, 1).T) ** 2
    return [squares.sum(axis=1), (squares * squares).sum(axis=1)]


def dependence(model: ModelCore, estimate: Estimate) -> Dependence | None:
    """Measure it; None if there is no panel, or no estimate, to judge by."""
    facts, bread, task = model.facts, estimate.bread, estimate.task
    n = facts.n_respondents or 0
    if (
        not 2 < n < facts.n_sets
        or not estimate.converged
        or bread is None
        or not len(bread)
    ):
        return None
    if model.population.by_respondent and facts.weighted:
        return None  # Its covariance is the sandwich already, or has its own warning.
    ties, inside = task.problem.ties, estimate.optimum.interior
    whole = task.basis if ties is None else task.basis @ ties.matrix
    pick = estimate.inside(np.eye(len(inside)))
    influence = np.vstack([whole[:, inside] @ bread @ pick.T, np.eye(len(inside))])
    given = model.estimator, estimate.optimum.params, influence
    each = partial(model.source.sampling(True, None)[1].each, task.working)
    with np.errstate(all="ignore"):
        if model.population.by_respondent:
            variance, fourth = added(each(partial(_respondent_sums, *given)))
            expected = (
                np.diag(estimate.embed(bread)),
                -np.diag(estimate.optimum.hessian),
            )
            ratio = variance / np.concatenate(expected)
            # The Hessian is as uncertain as the squared scores are.
            df = np.minimum(variance**2 / (fourth - variance**2 / n), n)
        else:
            stride = max(min(n // _ENOUGH_PEOPLE, facts.n_sets // _ENOUGH_SETS), 1)
            sums = added(each(partial(_set_sums, *given, stride)))
            clustered, independent, noise, (used, everyone) = sums
            ratio, df = clustered / independent, 2 * independent**2 / noise
            variance = clustered * everyone / used
        significant = special.chdtrc(df, ratio * df) < _LEVEL / len(bread)
    if model.population.by_respondent:
        # A mixture's sandwich is erratic, so an estimate's own score must agree.
        significant[: len(inside)] &= significant[len(inside) :]
    found = np.append(variance[: len(inside)] * n / (n - 1), ratio[len(inside) :])
    return Dependence(
        *np.where(significant & np.isfinite(ratio), found, np.nan).reshape(2, -1)
    )
