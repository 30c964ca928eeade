"""Whether classes are far enough apart for the errors of their shares to hold."""

import itertools

import numpy as np
from scipy import special

from ..._typing import Floats
from ...data.blocks import Cohort
from ...estimation.linalg import generalized_inverse
from ...estimation.task import Estimate, Note
from ...exceptions import LevelWarning
from ...populations.classes import Classes

# Limits of shares failed in simulations where two classes differed at no smaller a
# p-value than this; or where a share's error was over a quarter of it, and twice what
# it would be if everyone's class were known.
_APART, _RELATIVE, _INFLATION = 1e-4, 0.25, 2.0
_REMEDY = (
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
                    f"by only chi2({df}) = {wald:.1f}, {_REMEDY}"
                )
                return [Note(text, LevelWarning)]
    shares, errors = _shares(estimate, classes, cov)
    known = np.sqrt(shares * (1 - shares) / classes.setting.n_people)
    if (poor := (errors > _RELATIVE * shares) & (errors > _INFLATION * known)).any():
        at = poor.argmax()
        text = (
            f"The classes overlap: the share of class {at + 1} has "
            f"{errors[at] / known[at]:.1f} times the error that it would have if they "
            f"could be told apart, {_REMEDY}"
        )
        return [Note(text, LevelWarning)]
    return []


def _shares(estimate: Estimate, classes: Classes, cov: Floats) -> tuple[Floats, Floats]:
    """Return the mean priors and their delta-method errors."""
    params = estimate.params
    at = classes.membership.ravel()
    sample = estimate.task.sample

    def sums(cohort: Cohort) -> tuple[Floats, Floats]:
        prior = classes.priors(params, cohort.traits)
        mixing = (np.eye(len(prior))[:, :, None] * prior - prior[:, None] * prior)[
            :, :-1
        ]
        return prior @ cohort.weight, mixing * cohort.weight @ cohort.traits.T

    mass, slopes = sample.total(sums, cohorts=True)
    slopes = slopes.reshape(len(mass), -1) / mass.sum()
    variances = np.einsum("sa,ab,sb->s", slopes, cov[np.ix_(at, at)], slopes)
    return mass / mass.sum(), np.sqrt(variances.clip(0))
