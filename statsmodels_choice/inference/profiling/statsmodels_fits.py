"""Read what a statsmodels fit maximised, and how it measured its uncertainty."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.genmod import families

from ..._messages import warn
from ..._typing import Floats
from ...estimation.linalg import inverse
from ...exceptions import InferenceWarning
from .glm import GLMSurface, Regression
from .means import MeanModel
from .statsmodels_likelihoods import own_surface
from .surface import Surface

_AS_GLM: dict[str, Callable[[], families.Family]] = {
    "Logit": families.Binomial,
    "Probit": lambda: families.Binomial(families.links.Probit()),
    "Poisson": families.Poisson,
}
_LEAST_SQUARES = ("OLS", "WLS", "GLS")
# What users derive a likelihood of their own from.
_BASES = ("GenericLikelihoodModel", "LikelihoodModel")
_PROFILED = (
    *("GLM", *_AS_GLM, *_LEAST_SQUARES, *_BASES, "MNLogit", "OrderedModel", "PHReg"),
    *("NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"),
    *("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"),
    *("ZeroInflatedGeneralizedPoisson", "HurdleCountModel"),
    *("TruncatedLFPoisson", "TruncatedLFNegativeBinomialP"),
    *("ConditionalLogit", "ConditionalPoisson", "ConditionalMNLogit"),
    *("BetaModel", "TLinearModel", "PoissonGMLE", "PoissonOffsetGMLE", "PoissonZiGMLE"),
)
_SANDWICHES = ("hc0", "hc1", "hc2", "hc3", "cluster", "hac")
_SANDWICHES_OF_PANELS = ("hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum")
_ESTIMATION = ("fit", "loglike", "score", "hessian", "predict", "cdf", "pdf", "whiten")
_REMEDY = "Wrap its objective in Likelihood(loglike, params)."


def statsmodels_surface(res: LikelihoodModelResults, robust: bool) -> Surface:
    """Return the surface of a fit of a kind that is known; refuse any other."""
    _check_plain(res)
    kind, model = _kind(res.model), res.model
    if model.endog is None:
        raise ValueError("Profiling needs the data, which remove_data has removed.")
    params = np.asarray(res.params, dtype=float).ravel(order="F")
    if not np.isfinite(params).all():
        raise ValueError(
            "The estimates are not finite, so the fit failed. Fit again with another "
            "method or other start_params."
        )
    cov_type = str(getattr(res, "cov_type", "nonrobust")).lower().replace("_", " ")
    sandwich = _sandwich(res, kind, cov_type)
    index, use_t = _index(res, len(params)), getattr(res, "use_t", False)
    surface: Surface
    if kind in _LEAST_SQUARES and (np.ndim(res.params) > 1 or hasattr(model, "offset")):
        raise ValueError(
            f"{kind} with several responses, or with an offset (which its fit "
            "ignores), cannot be profiled. Fit one response, less any offset."
        )
    if kind == "GLM":
        surface = _glm_surface(res, params, index, robust and sandwich is not None)
    elif kind in _AS_GLM:
        data = _regression(model, np.ones(len(model.endog)))
        surface = GLMSurface(MeanModel(_AS_GLM[kind]()), data, params, index)
    elif kind in _LEAST_SQUARES and (use_t or cov_type == "fixed scale"):
        # t allows for the estimated variance, which must then not be profiled out too.
        scale = res.cov_kwds["scale"] if cov_type == "fixed scale" else res.scale
        ones = np.ones(len(model.wendog))
        weights = ones / _valid_scale(scale)
        data = Regression(model.wendog, model.wexog, 0 * ones, weights)
        surface = GLMSurface(MeanModel(families.Gaussian()), data, params, index)
    else:
        surface = own_surface(res, kind, params, index)
    surface.robust_cov = sandwich
    surface.follow_t(res)
    return surface


def _check_plain(res: LikelihoodModelResults) -> None:
    optimizer = (getattr(res, "mle_settings", None) or {}).get("optimizer", "")
    name = type(res).__name__
    if (
        "Regularized" in name
        or name.startswith("L1")
        or str(optimizer).startswith("l1")
        or getattr(res, "regularized", False)
        or getattr(res, "results_constrained", None) is not None
    ):
        raise ValueError(
            "A regularized or constrained fit, refitted or not, does not maximise its "
            "model's likelihood. Profile a plain fit of the terms that were kept, or "
            "wrap the objective in Likelihood."
        )


def _kind(model: LikelihoodModel) -> str:
    """Name the statsmodels class whose likelihood the model has."""
    name, classes = type(model).__name__, type(model).__mro__
    if any(c.__name__ == "PenalizedMixin" for c in classes):
        raise TypeError(f"{name} is penalized, so it cannot be profiled. {_REMEDY}")
    theirs = [c for c in classes if c.__module__.startswith("statsmodels.")]
    if not theirs or (kind := theirs[0].__name__) not in _PROFILED:
        raise TypeError(
            f"{name} has no log-likelihood that is known to be maximised, without "
            "constraints, by the parameters that it reports, so it cannot be "
            f"profiled. {_REMEDY}"
        )
    changed = [
        method
        for method in dir(theirs[0])
        for c in classes[: classes.index(theirs[0])]
        if method.lstrip("_").startswith(_ESTIMATION) and method in vars(c)
    ]
    if changed and kind not in _BASES:
        raise TypeError(
            f"{name} replaces {kind}.{changed[0]}, so what it maximises is not known "
            f"and it cannot be profiled. {_REMEDY}"
        )
    return kind


def _sandwich(res: LikelihoodModelResults, kind: str, cov_type: str) -> Floats | None:
    """Return the fit's covariance, if it is a robust one."""
    if cov_type in _SANDWICHES + _SANDWICHES_OF_PANELS:
        return np.asarray(res.cov_params())
    fixed_scale = cov_type == "fixed scale" and kind in _LEAST_SQUARES
    if cov_type != "nonrobust" and not fixed_scale:
        raise ValueError(
            f"A fit with cov_type={res.cov_type!r} cannot be profiled. Fit with "
            "'nonrobust' or a sandwich, or use Likelihood(loglike, params, cov=...)."
        )
    if kind != "PHReg":
        return None
    # Its results do not record groups=, and its model knows only the latest fit's.
    cov, information = np.asarray(res.cov_params()), -res.model.hessian(res.params)
    if (plain := inverse(information)) is None:
        return None if res.model.groups is None else cov
    return None if np.allclose(np.diag(cov) / np.diag(plain), 1, atol=1e-4) else cov


def _valid_scale(scale: float) -> float:
    if not 0 < scale < np.inf:
        raise ValueError(
            f"The fit's scale is {float(scale):g}, so it has no profile. It needs "
            "residual variation and degrees of freedom, or a fixed scale."
        )
    return float(scale)


def _regression(model: LikelihoodModel, weights: Floats) -> Regression:
    offset = np.zeros(len(weights))
    for name in ("offset", "exposure"):  # The exposure is stored as its logarithm.
        if (part := getattr(model, name, None)) is not None:
            offset = offset + np.asarray(part)
    parts = model.endog, model.exog, offset, weights
    return Regression(*(np.asarray(part, dtype=float) for part in parts))


def _glm_surface(
    res: LikelihoodModelResults, params: Floats, index: pd.Index, robust: bool
) -> GLMSurface:
    """Use the deviance over the scale, as R does, also for quasi-likelihoods."""
    model, scale = res.model, float(res.scale)
    means = MeanModel(model.family)
    # The family's own count of trials is that of the last model to use it.
    data = _regression(model, model.iweights * model.n_trials)

    def pearson(at: Floats, weights: Floats) -> float:
        with np.errstate(all="ignore"):
            mean = model.family.fitted(data.x @ at + data.offset)
            squares = weights * (data.y - mean) ** 2 / model.family.variance(mean)
            return float(squares.sum() / res.df_resid)

    def surface_at(start: Floats, scale: float) -> GLMSurface:
        scaled = data._replace(weights=data.weights / _valid_scale(scale))
        return GLMSurface(means, scaled, start, index)

    matches = partial(np.isclose, scale, rtol=1e-6, atol=0)
    right = pearson(params, data.weights)
    estimated = scale != 1 and matches([right, pearson(params, model.iweights)]).any()
    if estimated and not matches(right):
        if not robust:
            warn(
                f"statsmodels' scale for this two-column response, {scale:.4g}, leaves "
                f"out the numbers of trials. The profile uses Pearson's dispersion, "
                f"{right:.4g}; fit with scale={right:.4g} for errors that agree.",
                InferenceWarning,
            )
        scale = right
    surface = surface_at(params, scale)
    if not surface.strayed:
        return surface
    problem = (
        f"The fit has means that are impossible for {type(model.family).__name__} "
        f"with the {type(model.family.link).__name__} link"
    )
    if robust:
        raise ValueError(
            f"{problem}, so its sandwich is not valid. Fit again with another link "
            "or other start_params, or use robust=False."
        )
    warn(
        f"{problem}. The limits refer to the maximum among valid means, at "
        f"{surface.describe(surface.params)}.",
        InferenceWarning,
    )
    if estimated:
        return surface_at(surface.params, pearson(surface.params, data.weights))
    return surface


def _index(res: LikelihoodModelResults, k: int) -> pd.Index:
    model = res.model
    if isinstance(res.params, pd.Series):
        return res.params.index
    if np.ndim(res.params) == 2 and hasattr(model, "_ynames_map"):
        outcomes = list(vars(model)["_ynames_map"].values())[1:]
        return pd.MultiIndex.from_product([outcomes, model.exog_names])
    names = getattr(model, "param_names", None) or model.exog_names or []
    return pd.Index(names if len(names) == k else [f"x{i + 1}" for i in range(k)])
