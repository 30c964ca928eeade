"""Read what a statsmodels fit maximised, and how it measured its uncertainty."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import (
    GenericLikelihoodModel,
    LikelihoodModel,
    LikelihoodModelResults,
)
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod import families

from .._numerics.linalg import inverse
from .._numerics.numdiff import UserFunction
from .._typing import Floats
from .._utils.messages import warn
from ..exceptions import InferenceWarning
from .glm import GLMSurface, MeanModel, Regression
from .surface import Functions, FunctionSurface, ProfileObjective, no_bounds

_NODES = np.arange(1.0, 4.0)
_PARABOLA = np.linalg.inv(np.vander(_NODES, increasing=True))


def own_surface(
    res: LikelihoodModelResults, kind: str, params: Floats, index: pd.Index
) -> FunctionSurface:
    """Return the surface of the model's loglike, with the bounds that it implies."""
    model, (lower, upper) = res.model, no_bounds(len(params))
    functions = _functions(res, kind, params)
    counts = getattr(model, "model_main", model)
    if kind == "HurdleCountModel":
        if model.k_extra1:
            raise TypeError(
                "A HurdleCountModel with zerodist='negbin' cannot be profiled, since "
                "zeros alone hardly determine a dispersion. Use zerodist='poisson'."
            )
        counts = model.model2.model_main
    if isinstance(counts, discrete.GeneralizedPoisson):
        functions = (partial(_where_positive, functions[0], model), *functions[1:])
    elif power := _dispersion_power(counts):
        floor = 1e-3 / max(model.endog.mean(), 1.0) ** (power - 1)
        if params[-1] < -floor:
            raise ValueError(
                f"The dispersion alpha is negative ({params[-1]:.3g}), which no "
                "negative binomial has. Fit again with another method, or as Poisson."
            )
        lower[-1] = 0
        loglike, score, hessian = (
            partial(_continued_to_zero, functions, floor, order) for order in range(3)
        )
        functions = loglike, functions[1] and score, functions[2] and hessian
    elif kind == "TLinearModel":
        if model.fix_df is False and params[-2] > 200:
            raise ValueError(
                f"TLinearModel's df has run away ({params[-2]:.3g}): the errors look "
                "normal. Profile OLS, or a fit with fix_df."
            )
        # Only the size of the scale counts, so its sign is the optimiser's accident.
        lower[model.exog.shape[1] :] = 0
        params = np.append(params[:-1], abs(params[-1]))
    elif kind == "MNLogit":
        functions = (partial(_multinomial, model), *functions[1:])
    start = np.maximum(params, lower)
    surface = FunctionSurface(functions, start, index, (lower, upper))
    if not kind.endswith("LikelihoodModel"):
        # Much further out their exponentials underflow, and the values are noise.
        surface.patience = 20
    if not surface.regular and isinstance(model, discrete.CountModel):
        surface.rising = _rising(model, len(params))
    return surface


def _multinomial(model: discrete.MNLogit, params: Floats) -> float:
    """Return MNLogit's log-likelihood without its overflow."""
    utility = model.exog @ params.reshape(model.K, -1, order="F")
    log_p = special.log_softmax(np.pad(utility, ((0, 0), (1, 0))), axis=1)
    return float((model.wendog * log_p).sum())


def _rising(model: discrete.CountModel, k: int) -> Floats:
    """Say that only the lowest possible counts gain as their means fall to zero.

    A walk cannot show it, since statsmodels rounds or clips such means.
    """

    def placed(rows: Floats, first: int) -> Floats:
        return np.pad(rows, ((0, 0), (first, k - first - rows.shape[1])))

    x, y = model.exog, model.endog
    if hasattr(model, "model2"):
        zero_part = placed(np.where(y > 0, 1, -1)[:, None] * x, 0)
        count_part = placed(np.vstack([-x[y > 0], x[y > 1]]), x.shape[1])
        return np.vstack([zero_part, count_part])
    higher = y > getattr(model, "trunc", -1) + 1
    return placed(np.vstack([-x, x[higher]]), getattr(model, "k_inflate", 0))


def _functions(res: LikelihoodModelResults, kind: str, params: Floats) -> Functions:
    """Take a model's own functions, if its loglike is what the fit maximised."""
    model = res.model

    def own(name: str) -> UserFunction | None:
        # The inherited derivatives are coarse differences.
        method = getattr(model, name, None)
        function = getattr(method, "__func__", None)
        return None if function is getattr(GenericLikelihoodModel, name) else method

    def by_rows(values: Floats) -> float:
        return model.loglike(values.reshape(np.shape(res.params), order="F").ravel())

    functions: Functions = model.loglike, own("score"), own("hessian")
    if kind == "ConditionalMNLogit":
        functions = by_rows, None, None
    try:
        with np.errstate(all="ignore"):
            usable = np.isclose(functions[0](params), res.llf, 1e-8, equal_nan=True)
    except (AttributeError, IndexError, NotImplementedError, TypeError, ValueError):
        usable = False
    if not usable or getattr(model, "_transparams", False):
        raise TypeError(
            f"{type(model).__name__} has no log-likelihood in the parameters that it "
            "reports, so it cannot be profiled. "
            "Wrap one in Likelihood(loglike, params)."
        )
    return functions


def _dispersion_power(model: LikelihoodModel) -> float:
    """Return p of a negative binomial's variance μ + alpha μ^p, or 0 without alpha."""
    if isinstance(model, discrete.NegativeBinomialP):
        return model.parameterization
    if isinstance(model, discrete.NegativeBinomial):
        return {"nb1": 1, "nb2": 2}.get(model.loglike_method, 0)
    return 0


def _where_positive(
    loglike: UserFunction, model: LikelihoodModel, params: Floats
) -> Floats | float:
    """Leave out the generalised Poisson terms that statsmodels clips to stay finite."""
    counts = getattr(model, "model_main", model)
    mean = counts.predict(params[getattr(model, "k_inflate", 0) :])
    excess = params[-1] * mean**counts.parameterization
    valid = (excess > -1) & (mean + excess * model.endog >= 0)
    return loglike(params) if valid.all() else np.nan


def _continued_to_zero(
    functions: Functions, floor: float, order: int, params: Floats
) -> Floats | float:
    """Extend a parabola to where a dispersion is so small that its formulas cancel."""
    given = [function for function in functions if function][: order + 1]
    if (u := params[-1] / floor) >= 1:
        return given[order](params)
    points = [np.append(params[:-1], floor * node) for node in _NODES]
    values = [np.array([function(p) for p in points]) for function in given]
    level, slope, bend = [[1, u, u * u], [0, 1, 2 * u], [0, 0, 2]] @ _PARABOLA
    out = np.tensordot(level, values[order], 1)
    if order == 1:
        out[-1] = slope @ values[0] / floor
    if order == 2:
        out[-1] = out[:, -1] = slope @ values[1] / floor
        out[-1, -1] = bend @ values[0] / floor**2
    return out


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


def statsmodels_surface(res: LikelihoodModelResults, robust: bool) -> ProfileObjective:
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
    surface: ProfileObjective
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
