"""The conditional logit with Firth's penalty."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from .._keywords import explains_keywords
from .._typing import Floats
from ..data.dataset import ChoiceData
from ..estimation.covariance import DESCRIPTIONS, Sampling
from ..estimation.linalg import inverse
from ..estimation.plain_logit import logit_attempt, logit_objective
from ..estimation.sample import Sample
from ..estimation.separation import find_separation, proves_overlap
from ..estimation.task import Estimate, Note, Task
from ..exceptions import ChoiceDataError, InferenceWarning
from ..kernels import firth
from .individual.fitting import fit_individual
from .individual.results import IndividualResults
from .logit import ConditionalLogit
from .results import ChoiceResults
from .separation import Separation

MAX_TERMS = 300
"""The penalty's Hessian needs an array of this many terms cubed."""


class ConditionalLogitFirthResults(ChoiceResults):
    """The results of `ConditionalLogitFirth`; see `ChoiceResults`.

    ``llf``, and with it ``aic``, ``bic`` and ``prsquared``, is the ordinary
    log-likelihood at the Firth estimates.
    """

    _title = "Firth Conditional Logit"
    _method = "Penalized ML"
    _penalized = True

    @property
    def llf_penalized(self) -> float:
        """The maximised objective, ``llf`` + ½ log det M."""
        return self._record.objective

    def _likelihoods(self) -> dict[str, float]:
        return {**super()._likelihoods(), "Penalized LL:": self.llf_penalized}


@explains_keywords
class ConditionalLogitFirth(ConditionalLogit):
    """The conditional logit with Firth's bias-reducing penalty.

    It maximises ℓ(β) + ½ log det M(β), where M is the Fisher information. The
    estimates are finite under any separation and have no first-order bias.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. Sampling weights are rescaled to a mean of one,
        since their unit would otherwise set the strength of the penalty.

    Notes
    -----
    `loglike`, `score` and `hessian` are those of the penalised likelihood;
    `loglikeobs` and `score_obs` share the penalty equally among the sets.

    The default covariance is the inverse negative Hessian of the penalised
    likelihood. ``fit(cov_type="fisher")`` gives the inverse of M. With
    ``fit(fixed=...)`` the penalty remains that of all the parameters.

    References
    ----------
    Kessels, Jones and Goos, "Using Firth's method for model estimation and market
    segmentation based on choice data".
    """

    results_class = ConditionalLogitFirthResults
    _cov_types: ClassVar = DESCRIPTIONS | {
        "nonrobust": "Standard errors come from the penalized likelihood's Hessian.",
        "fisher": "Standard errors come from the inverse of the Fisher information.",
    }

    def _configure(self) -> None:
        if len(self._names) > MAX_TERMS:
            raise ChoiceDataError(
                f"The model has {len(self._names):,} coefficients; Firth's penalty is "
                f"limited to {MAX_TERMS}. Remove terms, or use ConditionalLogit."
            )

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        if data.weights is None:
            return data
        weights = data.weights / (
            mean_weight or np.average(data.weights, weights=data.freq)
        )
        note = "Sampling weights were rescaled to a mean of one."
        return replace(data, weights=weights, notes=[*data.notes, note])

    def _objective(self, sample: Sample, params: Floats, order: int) -> list[Any]:
        plain = logit_objective(sample, params, 2)
        penalty = jeffreys_penalty(sample, params, -plain[2], order)
        return [a + b for a, b in zip(plain, penalty, strict=False)]

    def fit_individual(
        self,
        cov_type: str = "nonrobust",
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> IndividualResults:
        """Fit this model to each respondent alone, all in a few batches.

        Parameters
        ----------
        cov_type : {"nonrobust", "fisher"}, default "nonrobust"
            As in `fit`.
        n_jobs : int, optional
            Batches to run at once. Results do not depend on it.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        IndividualResults
            With ``individual_params``, ``status`` and ``heterogeneity_test()``.
        """
        return fit_individual(self, cov_type, n_jobs, progress)

    def _penalty_share(self, sample: Sample, params: Floats, order: int) -> Any:
        information = -logit_objective(sample, params, 2)[2]
        return jeffreys_penalty(sample, params, information, order)[order] / self.nobs

    def _solve(self, task: Task) -> Estimate:
        if task.started and not task.search.explain:
            return Estimate(task, task.best([task.start]))
        free, notes = task.problem.free, []
        plain = logit_attempt(task.working, task.start, free)
        starts, verdict = [plain.params], None
        regular = proves_overlap(task.working, plain)
        if not regular:
            if verdict := find_separation(task.sample, free, task.search.explain):
                text = (
                    f"{Separation.of(verdict, self._names)} Firth's estimates are "
                    "finite, but Wald limits are only a rough guide: prefer "
                    "conf_int(method='profile')."
                )
                notes.append(Note(text))
                starts = [task.start, plain.params / 3]
            else:
                plain = logit_attempt(task.working, plain.params, free, 200)
                starts = [task.start, plain.params]
        elif self.nobs <= 50 * len(free):
            starts.insert(0, task.start)
        # Small samples and extreme rows can give the objective several peaks.
        ends = task.climb([task.start] if task.started else starts)
        best = task.highest(ends)
        if any(e.converged and e.value < best.value - 1e-6 for e in ends):
            text = "The penalized likelihood has several peaks; this is the best found."
            if regular or verdict:
                notes.append(Note(text))
            else:
                text += " Look for extreme values, such as a missing-value code."
                notes.append(Note(text, InferenceWarning))
        return Estimate(task, best, notes, extras={"separated": bool(verdict)})

    def _llf(self, estimate: Estimate) -> float:
        sample, params = estimate.task.working, estimate.optimum.params
        return float(logit_objective(sample, params, 0)[0])

    def _covariance(
        self,
        estimate: Estimate,
        bread: Floats | None,
        cov_type: str,
        sampling: Sampling,
    ) -> Floats | None:
        if cov_type != "fisher":
            return super()._covariance(estimate, bread, cov_type, sampling)
        optimum = estimate.optimum
        hessian = logit_objective(estimate.task.working, optimum.params, 2)[2]
        return inverse(-hessian[np.ix_(optimum.interior, optimum.interior)])

    def _fit_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str, sampling: Sampling
    ) -> list[Note]:
        notes = super()._fit_notes(estimate, cov, cov_type, sampling)
        if estimate.extras["separated"] and cov_type not in ("nonrobust", "fisher"):
            text = (
                "Under separation the scores are nearly zero, so errors of "
                f"cov_type={cov_type!r} are unreliable for the separating terms. "
                "Compare them with those of 'nonrobust'."
            )
            notes.append(Note(text, InferenceWarning))
        return notes


def jeffreys_penalty(
    sample: Sample, params: Floats, information: Floats, order: int
) -> list[Any]:
    """Return ½ log det M and its first `order` derivatives."""
    k = len(params)
    try:
        root = linalg.cholesky(information, lower=True)
    except (linalg.LinAlgError, ValueError):
        return [-np.inf, np.full(k, np.nan), np.full((k, k), np.nan)][: order + 1]
    out = [np.log(np.diag(root)).sum()]
    if order:
        whiten = linalg.solve_triangular(root, np.eye(k), lower=True)
        first, *higher = sample.total(
            lambda b: firth.moments(params, b.x, b.offset, b.weight, whiten, order)
        )
        out.append(root @ first / 2)
        if higher:
            out.append(root @ firth.penalty_hessian(*higher) @ root.T)
    return out
