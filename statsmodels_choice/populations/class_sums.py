"""The likelihood of a finite mixture on one cohort, under any rules.

`coefs` has a row per class: its rule's parameters, then its Z membership
coefficients. Derivatives are taken for all of them, flattened by row.
"""

from collections.abc import Sequence

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import Cohort
from ..rules.base import Rule
from ..rules.logit import cross


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    top = values.max(axis=0)
    total = top + np.log(np.exp(values - top).sum(axis=0))
    return values - total, total


def log_priors(coefs: Floats, traits: Floats) -> Floats:
    """Return the log probability (S, N) of each class before any choice."""
    return _log_softmax(coefs[:, coefs.shape[1] - len(traits) :] @ traits)[0]


class State:
    """Every class evaluated on a cohort, with derivatives as far as `order`.

    Attributes
    ----------
    loglike : ndarray, shape (N,)
    prior, posterior : ndarray, shape (S, N)
    """

    def __init__(
        self,
        groups: Sequence[tuple[Rule, Ints]],
        coefs: Floats,
        cohort: Cohort,
        order: int,
    ) -> None:
        self._cohort, self._shape, self._found = cohort, coefs.shape, []
        self._width = coefs.shape[1] - len(cohort.traits)
        joint = log_priors(coefs, cohort.traits)
        self.prior = np.exp(joint)
        for rule, members in groups:
            own, sums = coefs[members, : len(rule.names)].T[..., None], joint[members]
            for run in cohort.runs():
                found = rule.evaluate(own, run.block, order)
                run.add(sums, found.loglike)
                if order:
                    self._found.append((members, len(own), run, found))
            joint[members] = sums
        posterior, self.loglike = _log_softmax(joint)
        self.posterior = np.exp(np.maximum(posterior, -300.0))

    def _class_scores(self) -> Floats:
        """Stack each class's score on the traits, (S, width + Z, N)."""
        out = np.zeros((*self._shape, len(self.loglike)))
        for members, size, run, found in self._found:
            sums = out[members, :size]
            run.add(sums, found.scores.swapaxes(0, 1))
            out[members, :size] = sums
        out[:, self._width :] = self._cohort.traits
        return out

    def scores(self) -> Floats:
        """Return each respondent's score, (S (width + Z), N)."""
        out = self._class_scores() * self.posterior[:, None]
        out[:, self._width :] -= self.prior[:, None] * self._cohort.traits
        return out.reshape(-1, out.shape[2])

    def _maximization(self, order: int) -> list[Floats]:
        """Return the derivatives of EM's problem, which holds the posteriors."""
        cohort, k, (s, whole) = self._cohort, self._width, self._shape
        traits, mass = cohort.traits, self.posterior * cohort.weight
        score, hessian = np.zeros((s, whole)), np.zeros((s, whole, s, whole))
        for members, size, run, found in self._found:
            share, freq = run.spread(mass[members]), run.block.weight
            totals = found.totals(share if freq is None else share * freq, order)
            score[members, :size] += totals[0]
            if order == 2:
                hessian[members, :size, members, :size] += totals[1]
        score[:, k:] = (mass - self.prior * cohort.weight) @ traits.T
        if order == 1:
            return [score.ravel()]
        z, spread = len(traits), self.prior[:, None] * traits
        weighted = spread * cohort.weight
        outer = weighted.reshape(s * z, -1) @ spread.reshape(s * z, -1).T
        hessian[:, k:, :, k:] = outer.reshape(s, z, s, z)
        hessian[range(s), k:, range(s), k:] -= weighted @ traits.T
        return [score.ravel(), hessian.reshape(score.size, -1)]

    def derivatives(self, order: int, complete: bool = False) -> list[Floats]:
        """Return the log-likelihood and its first `order` derivatives.

        With `complete`, the Hessian is that of the M-step.
        """
        weight, (s, whole) = self._cohort.weight, self._shape
        out = [self.loglike @ weight, *(self._maximization(order) if order else [])]
        if order == 2 and not complete:
            # Add the posterior covariance of the complete-data score (Louis).
            scores = self._class_scores()
            mixed = scores * self.posterior[:, None]
            weighted = mixed * weight
            out[2] -= cross(
                weighted.reshape(s * whole, -1), mixed.reshape(s * whole, -1)
            )
            within = out[2].reshape(s, whole, s, whole)
            within[range(s), :, range(s)] += weighted @ scores.transpose(0, 2, 1)
        return out
