"""Make a surface of whatever the user has: our results, statsmodels', or a function."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from ..._keywords import explains_keywords
from ..._messages import suggestion
from ..._typing import ArrayLike
from ...core.interfaces import fit_of
from ...estimation.differences import UserFunction
from .choice_fits import ModelSurface
from .function import FunctionSurface, no_bounds
from .statsmodels_fits import statsmodels_surface
from .surface import Surface


@explains_keywords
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
        loglike: UserFunction,
        params: ArrayLike,
        *,
        score: UserFunction | None = None,
        hessian: UserFunction | None = None,
        bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
        cov: ArrayLike | None = None,
    ) -> None:
        if not isinstance(params, Mapping | pd.Series):
            params = {f"x{i}": v for i, v in enumerate(np.asarray(params).flat, 1)}
        self.params = pd.Series(params, dtype=float)
        self._functions, names = (loglike, score, hessian), list(self.params.index)
        lower, upper = self._bounds = no_bounds(len(names))
        for name, (low, high) in (bounds or {}).items():
            if name not in names:
                raise ValueError(f"bounds names {name!r}. {suggestion(name, names)}")
            lower[names.index(name)] = -np.inf if low is None else low
            upper[names.index(name)] = np.inf if high is None else high
        within = (lower <= self.params) & (self.params <= upper) & (lower < upper)
        if not within.all():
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

    def _surface(self) -> Surface:
        params, index = self.params.to_numpy(), self.params.index
        surface = FunctionSurface(self._functions, params, index, self._bounds)
        surface.robust_cov = self._cov
        return surface


Profiled: TypeAlias = LikelihoodModelResults | Likelihood


def surface_of(res: Profiled, robust: bool) -> Surface:
    """Return the surface of a fit; without `robust` it is left unscaled."""
    if isinstance(res, Likelihood):
        surface = res._surface()  # noqa: SLF001 (users' objects show no surface)
    elif hasattr(res, "core") and hasattr(res, "params"):
        surface = ModelSurface(fit_of(res, "Profiling"))
    elif hasattr(res, "params") and hasattr(res, "model"):
        surface = statsmodels_surface(res, robust)
    else:
        raise TypeError(
            "Profiling needs the results of a likelihood model's fit(), not "
            f"{type(res).__name__}. "
            "Wrap a bare function in Likelihood(loglike, params)."
        )
    if not robust:
        surface.robust_cov = None
    return surface
