"""Make a surface of whatever the user has: our results, statsmodels', or a function."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from ..._messages import suggestion
from ..._typing import Floats
from .function import FunctionSurface
from .surface import ModelSurface, Surface


class Likelihood:
    """A log-likelihood function and its maximum, to be profiled.

    Parameters
    ----------
    loglike : callable
        Takes an array of parameters and returns a number. Outside its domain it may
        return NaN or minus infinity, or raise `ValueError`.
    params : array_like, Series or dict
        The maximum. Labels become the names; the default is ``x1``, ``x2``, ...
    score, hessian : callable, optional
        Its derivatives. Finite differences replace any that is absent or does not
        match the function.
    bounds : dict, optional
        ``{name: (lower, upper)}``, with None for no bound.
    cov : array_like, optional
        A robust covariance of the estimates, to which profiles are scaled.

    Examples
    --------
    >>> from statsmodels_choice import profile_conf_int
    >>> mean = Likelihood(lambda p: -16 / p[0] - 4 * np.log(p[0]), {"mean": 4})
    >>> profile_conf_int(mean, method="profile").round(4)
               0        1
    mean  1.7219  12.8845
    """

    def __init__(
        self,
        loglike: Callable[[Floats], Any],
        params: Any,
        *,
        score: Callable[[Floats], Any] | None = None,
        hessian: Callable[[Floats], Any] | None = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
        cov: Any = None,
    ) -> None:
        if not isinstance(params, Mapping | pd.Series):
            params = {f"x{i}": v for i, v in enumerate(np.ravel(params), 1)}
        self.params = pd.Series(params, dtype=float)
        self._functions, names = (loglike, score, hessian), list(self.params.index)
        lower, upper = self._bounds = _no_bounds(len(names))
        for name, (low, high) in (bounds or {}).items():
            if name not in names:
                raise ValueError(f"bounds names {name!r}. {suggestion(name, names)}")
            lower[names.index(name)] = -np.inf if low is None else low
            upper[names.index(name)] = np.inf if high is None else high
        if not (
            (lower <= self.params) & (self.params <= upper) & (lower < upper)
        ).all():
            raise ValueError("params must be numbers within their bounds.")
        with np.errstate(all="ignore"):
            value = np.asarray(loglike(self.params.to_numpy(copy=True)), dtype=float)
        if value.size != 1 or not np.isfinite(value).all():
            raise ValueError(
                "loglike(params) must be one finite number: the log-likelihood, summed "
                "over the observations."
            )
        if isinstance(cov, pd.DataFrame) and set(cov.index) == set(names):
            cov = cov.loc[names, names]
        self._cov = None if cov is None else np.atleast_2d(np.asarray(cov, dtype=float))
        if self._cov is not None and self._cov.shape != (len(names),) * 2:
            raise ValueError(f"cov must be {len(names)} by {len(names)}.")


def _no_bounds(k: int) -> tuple[Floats, Floats]:
    return np.full(k, -np.inf), np.full(k, np.inf)


def surface_of(res: Any, robust: bool) -> Surface:
    """Return the surface of a fit; without `robust` it is left unscaled."""
    surface: Surface
    if isinstance(res, Likelihood):
        params = res.params.to_numpy()
        surface = FunctionSurface(res._functions, params, res.params.index, res._bounds)
        surface.robust_cov = res._cov
    elif hasattr(res, "_record"):
        surface = ModelSurface(res)
    elif hasattr(res, "params") and hasattr(getattr(res, "model", None), "loglike"):
        surface = _statsmodels_surface(res)
    else:
        raise TypeError(
            f"Profiling needs the results of a likelihood model's fit(), not "
            f"{type(res).__name__}. Wrap a bare function in Likelihood(loglike, "
            "params)."
        )
    if not robust:
        surface.robust_cov = None
    return surface


def _statsmodels_surface(res: Any) -> Surface:
    model, params = res.model, np.asarray(res.params, dtype=float).ravel(order="F")
    if model.endog is None:
        raise ValueError("Profiling needs the data, which remove_data has removed.")
    optimizer = (getattr(res, "mle_settings", None) or {}).get("optimizer", "")
    penalized = "Regularized" in type(res).__name__ or str(optimizer).startswith("l1")
    if penalized or hasattr(res, "results_constrained"):
        raise ValueError(
            "A regularized or constrained fit does not maximise its model's "
            "likelihood. Profile the plain fit, or wrap the objective in Likelihood."
        )
    glm = isinstance(model, GLM) and type(model).fit is GLM.fit
    functions = (
        _glm_functions(model, float(res.scale)) if glm else _functions(res, params)
    )
    bounds = _no_bounds(len(params))
    negative_binomial = discrete.NegativeBinomial, discrete.NegativeBinomialP
    if isinstance(model, negative_binomial) and len(params) > model.exog.shape[1]:
        bounds[0][-1] = 0
        power = getattr(model, "parameterization", None) or int(
            model.loglike_method[-1]
        )
        floor = 1e-3 / max(model.endog.mean(), 1.0) ** (power - 1)
        functions = _continued_to_zero(*functions, floor)
    surface = FunctionSurface(functions, params, _index(res, len(params)), bounds)
    kind = str(getattr(res, "cov_type", "nonrobust")).lower()
    if kind.startswith(("hc", "cluster", "hac", "nw", "robust")):
        surface.robust_cov = np.asarray(res.cov_params())
    if glm and res.use_t:
        surface.df = getattr(res, "df_resid_inference", res.df_resid)
    return surface


def _functions(res: Any, params: Floats) -> tuple[Any, Any, Any]:
    """Take a model's own functions, if its loglike is what the fit maximised."""
    model = res.model
    try:
        with np.errstate(all="ignore"):
            value = model.loglike(params)
            usable = np.isclose(value, res.llf, rtol=1e-8, equal_nan=True)
    except (AttributeError, IndexError, NotImplementedError, TypeError, ValueError):
        usable = False
    if not usable or isinstance(model, GLM) or hasattr(res, "cov_re"):
        raise TypeError(
            f"{type(model).__name__} has no log-likelihood in the parameters that it "
            "reports, so it cannot be profiled. Wrap one in Likelihood(loglike, "
            "params)."
        )
    if not np.isfinite(value):
        raise ValueError(
            "The log-likelihood is not finite at the estimates, so the fit failed. Fit "
            "again with another method or other start_params."
        )

    def own(name: str) -> Any:
        # The inherited derivatives are coarse differences.
        method = getattr(model, name, None)
        inherited = getattr(method, "__func__", None) is getattr(
            GenericLikelihoodModel, name
        )
        return None if inherited else method

    return model.loglike, own("score"), own("hessian")


def _continued_to_zero(
    loglike: Any, score: Any, hessian: Any, floor: float
) -> tuple[Any, Any, Any]:
    """Use a Taylor series where a dispersion is so small that its formulas cancel."""
    exact = loglike, score, hessian

    def continued(params: Floats, order: int) -> Any:
        gap = params[-1] - floor
        if gap >= 0:
            return exact[order](params)
        out = [f(np.append(params[:-1], floor)) for f in exact]
        series = (
            out[0] + gap * out[1][-1] + gap**2 / 2 * out[2][-1, -1],
            out[1] + gap * out[2][-1],
            out[2],
        )
        return series[order]

    return (
        partial(continued, order=0),
        partial(continued, order=1),
        partial(continued, order=2),
    )


def _glm_functions(model: Any, scale: float) -> tuple[Any, Any, Any]:
    """Use the deviance over the fit's scale, as R does, also for quasi-likelihoods."""
    family = model.family

    def loglike(params: Floats) -> float:
        mean = model.predict(params)
        # The deviance clips an impossible mean, which would hide the domain's edge.
        if not isinstance(family, families.Gaussian) and (
            mean.min() < 0 or (isinstance(family, families.Binomial) and mean.max() > 1)
        ):
            return np.nan
        weights = model.var_weights, model.freq_weights
        return float(-family.deviance(model.endog, mean, *weights) / (2 * scale))

    return (
        loglike,
        lambda params: model.score(params, scale=scale),
        lambda params: model.hessian(params, scale=scale, observed=True),
    )


def _index(res: Any, k: int) -> pd.Index:
    model = res.model
    if isinstance(res.params, pd.Series):
        return res.params.index
    if np.ndim(res.params) == 2:
        outcomes = list(model._ynames_map.values())[1:]
        return pd.MultiIndex.from_product([outcomes, model.exog_names])
    names = getattr(model, "param_names", None) or model.exog_names or []
    return pd.Index(names if len(names) == k else [f"x{i + 1}" for i in range(k)])
