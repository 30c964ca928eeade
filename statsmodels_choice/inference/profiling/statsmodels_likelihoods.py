"""The surface of a statsmodels model's own loglike, kept to where it is valid."""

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

from ..._typing import Floats
from ...estimation.differences import UserFunction
from .function import Functions, FunctionSurface, no_bounds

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
