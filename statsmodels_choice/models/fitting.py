"""The models that are fitted by maximising a likelihood."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from .._keywords import takes
from .._typing import ArrayLike
from ..core.arguments import FitOptions
from ..core.fitting import fit_likelihood
from ..core.hypotheses import Hypothesis
from ..estimation.progress import Bar
from ..estimation.task import Search
from ..results.base import ChoiceResults, ChoiceResultsWrapper
from .base import ChoiceModel


@dataclass(frozen=True)
class PlainOptions(FitOptions):
    """The arguments of `LikelihoodChoiceModel.fit`."""

    progress: bool | None = field(default=None, kw_only=True)


class LikelihoodChoiceModel(ChoiceModel):
    """A choice model that is fitted by maximising its estimator's objective."""

    results_class: ClassVar[type] = ChoiceResults
    _takes_dask: ClassVar = True

    @takes(PlainOptions)
    def fit(self, options: PlainOptions) -> ChoiceResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            Where to start. With names, some parameters may be left out.
        method : str, default "newton"
            A trust-region Newton method. statsmodels' names ``"bfgs"``,
            ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"``, ``"powell"``,
            ``"basinhopping"`` and ``"minimize"`` run SciPy's optimisers, and
            Newton steps then refine and verify their result.
        maxiter : int, optional
            The most iterations; 200 for Newton.
        disp : bool, default False
            Whether to print the iterations.
        cov_type : {"nonrobust", "HC0", "HC1", "robust", "cluster", "opg"}, optional
            The inverse negative Hessian; the sandwich (under both names, as in
            statsmodels' likelihood models); the sandwich times
            n/(n-1); the clustered sandwich times G/(G-1); the outer product of
            the scores. The default is ``"nonrobust"``, or ``"robust"`` with
            sampling weights.
        cov_kwds : dict, optional
            ``{"groups": name or array}`` gives the clusters. They default to
            ``panel``. Two names or columns give two-way clusters.
        fixed : dict, optional
            Parameters to hold at values. They have a standard error of zero and do
            not count in the degrees of freedom.
        n_jobs : int, optional
            Threads for the sums over the data; -1 for all cores. The default uses
            up to eight where that pays. Results do not depend on it.
        use_t : bool, default False
            Whether tests and limits use t and F, not the normal and χ². The degrees
            of freedom are ``df_resid``, or G - 1 with G clusters.
        tol : float, optional
            Stop once a step would change utilities by less than this. By default the
            search ends within 1e-8 standard errors of the optimum.
        full_output : bool, default True
            As in statsmodels, but ``mle_retvals`` is kept either way.
        constraints : str, list, dict or tuple, optional
            Linear equalities in the language of ``t_test``, such as
            ``"a = b, c = 2 * d"``. Each takes one degree of freedom.
        bounds : dict, optional
            A lower and an upper bound by parameter, as in ``{"price": (None, 0)}``.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        results
            ``mle_retvals["converged"]`` is true only at a verified optimum.
        """
        with fitting_bar(options, options.progress):
            return fitted(self, options.search(), options)

    def fit_constrained(
        self,
        constraints: Hypothesis,
        start_params: ArrayLike | None = None,
        **fit_kwds: Any,  # noqa: ANN401 (they differ by model)
    ) -> ChoiceResultsWrapper:
        """Estimate the model under linear equalities, as statsmodels' models do.

        It is ``fit(start_params, constraints=constraints, **fit_kwds)``.
        """
        return self.fit(start_params, constraints=constraints, **fit_kwds)


def fitting_bar(options: FitOptions, progress: bool | None) -> Bar:
    """Return the bar of a whole fit; printed iterations stand in for it."""
    return Bar("Fitting", None, bool(progress) if options.disp else progress)


def fitted(
    model: ChoiceModel, search: Search, options: FitOptions
) -> ChoiceResultsWrapper:
    """Run a search, and return the results that users see."""
    results = model.results_class(model, fit_likelihood(model.core, search, options))
    results.use_t = bool(options.use_t)
    return ChoiceResultsWrapper(results)
