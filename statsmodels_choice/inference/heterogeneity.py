"""The test of one model for all against one for each respondent."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._messages import check_count, warn
from .._random import generator, streams
from .._typing import Floats, Seed
from ..core.fit import Fit
from ..data.blocks import Block
from ..data.blocks.stacks import Stack, make_stacks
from ..estimation import jobs
from ..estimation.restrictions import Restrictions
from ..estimation.sample import Sample
from ..estimators.base import Estimator
from ..estimators.individual import solve
from ..exceptions import InferenceWarning
from ..rules import stacked
from .lrtest import ratio_test


@dataclass(frozen=True, repr=False)
class HeterogeneityTest:
    """Whether respondents share one set of coefficients.

    Attributes
    ----------
    statistic : float
        Twice the gain in ordinary log-likelihood, at the Firth estimates.
    df : int
    pvalue : float
        From the parametric bootstrap; NaN if there were no replicates.
    pvalue_chi2 : float
        From χ², which is poorly calibrated at the usual numbers of tasks.
    replicates : ndarray
        The statistic in samples drawn from the pooled model.
    """

    statistic: float
    df: int
    pvalue: float
    pvalue_chi2: float
    replicates: Floats

    def __repr__(self) -> str:
        return (
            f"Heterogeneity test: statistic = {self.statistic:.3f}\n"
            f"Bootstrap p = {self.pvalue:.4g} ({len(self.replicates)} replicates)\n"
            f"chi2({self.df}) p = {self.pvalue_chi2:.4g} (poorly calibrated)"
        )


def _as_block(stack: Stack) -> Block:
    """Make a set of every row that was chosen, which then leaves the other rows."""
    n, t, j = np.nonzero(stack.counts)
    x = stack.x[n, t] - stack.x[n, t, j, None]
    offset = stack.offset[n, t] - stack.offset[n, t, j, None]
    offset[np.arange(len(j)), j] = -np.inf
    sets = np.arange(len(j))
    return Block(x.T.copy(), offset.T.copy(), stack.counts[n, t, j], sets, sets[None])


def _replicate(
    estimator: Estimator,
    sample: Sample,
    limits: Restrictions,
    stacks: list[Stack],
    beta: Floats,
    rng: np.random.Generator,
) -> float:
    drawn = []
    for stack in stacks:
        logs = stacked.log_probabilities(np.tile(beta, (len(stack.people), 1)), stack)
        # Reversed, so that what rounding leaves over goes to a real row.
        counts = rng.multinomial(
            stack.counts.sum(axis=2).astype(np.int64), np.exp(logs)[..., ::-1]
        )
        drawn.append(stack._replace(counts=counts[..., ::-1].astype(float)))
    sample = replace(sample, blocks=[_as_block(stack) for stack in drawn])
    pooled = estimator.estimate(sample, limits, beta)
    fits = [solve(stack) for stack in drawn]
    if not (pooled.converged and all(fit.converged.all() for fit in fits)):
        return np.nan
    return 2 * (sum(fit.llf.sum() for fit in fits) - estimator.llf(pooled))


def heterogeneity_test(
    fit: Fit, nrep: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> HeterogeneityTest:
    """Compare the fits; see `IndividualResults.heterogeneity_test`."""
    check_count(nrep, "nrep", 0)
    model, record, own = fit.model, fit.record, fit.record.extras["individual"]
    model.facts.require_sample_size("heterogeneity_test")
    if model.facts.weighted:
        raise ValueError(
            "A likelihood ratio cannot use sampling weights. Leave them out."
        )
    if len(own["llf"]) < 2 or not (
        own["converged"].all() and record.retvals["converged"]
    ):
        raise ValueError(
            "The test needs two or more respondents, and every fit to have converged."
        )
    value = 2 * (own["llf"].sum() - record.llf)
    df = own["rank"].sum() - len(record.params)
    values, pvalue = np.empty(0), np.nan
    if nrep:
        job = partial(
            _replicate,
            model.estimator,
            model.sample,
            fit.limits,
            make_stacks(model.data),
            record.params,
        )
        values = np.array(
            jobs.run(job, streams(generator(seed), nrep), n_jobs, "Bootstrap", progress)
        )
        if failed := np.isnan(values).sum():
            warn(
                f"{failed} replicates did not converge, and count as extreme.",
                InferenceWarning,
            )
        pvalue = (1 + (~(values < value - 1e-8)).sum()) / (nrep + 1)
    return HeterogeneityTest(
        float(value), int(df), float(pvalue), ratio_test(value, df).pvalue, values
    )
