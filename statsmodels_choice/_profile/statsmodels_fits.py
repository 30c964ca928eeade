"""Read what a statsmodels fit maximised, and how it measured its uncertainty.

Only listed models are profiled, since another's ``loglike`` need not be what its fit
maximised. GLMs, and the models that equal one, get the likelihood of `glm`. The others
keep their own ``loglike``, mended where it overflows, clips or cancels.
"""

from __future__ import annotations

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
from .glm import GLMObjective, MeanModel, Regression
from .objective import FunctionObjective, Functions, ProfileObjective, no_bounds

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
_ESTIMATION_METHODS = (
    "fit",
    "loglike",
    "score",
    "hessian",
    "predict",
    "cdf",
    "pdf",
    "whiten",
)
_REMEDY = "Wrap its objective in Likelihood(loglike, params)."

# These three are tuning choices.
_LEAST_OVERDISPERSION = 1e-3
"""A negative binomial is extrapolated below this relative excess of its variance."""
_MAX_T_DF = 200
"""A t distribution with more degrees of freedom is taken to have become normal."""
_LEVEL_STRIDES = 20
"""Much further out statsmodels' exponentials underflow, and the values are noise."""

_NODES = np.arange(1.0, 4.0)
_PARABOLA = np.linalg.inv(np.vander(_NODES, increasing=True))
"""It turns values at the nodes into the coefficients of the parabola through them."""


def statsmodels_objective(
    res: LikelihoodModelResults, robust: bool
) -> ProfileObjective:
    """Return the objective of a fit of a listed model; refuse any other."""
    _check_unpenalized(res)
    model = res.model
    class_name = _statsmodels_class(model)
    if model.endog is None:
        raise ValueError("Profiling needs the data, which remove_data has removed.")
    params = np.asarray(res.params, dtype=float).ravel(order="F")
    if not np.isfinite(params).all():
        raise ValueError(
            "The estimates are not finite, so the fit failed. Fit again with another "
            "method or other start_params."
        )
    cov_type = str(getattr(res, "cov_type", "nonrobust")).lower().replace("_", " ")
    sandwich = _sandwich(res, class_name, cov_type)
    index = _index(res, len(params))
    use_t = getattr(res, "use_t", False)
    objective: ProfileObjective
    if class_name in _LEAST_SQUARES and (
        np.ndim(res.params) > 1 or hasattr(model, "offset")
    ):
        raise ValueError(
            f"{class_name} with several responses, or with an offset (which its fit "
            "ignores), cannot be profiled. Fit one response, less any offset."
        )
    if class_name == "GLM":
        objective = _glm_objective(res, params, index, robust and sandwich is not None)
    elif class_name in _AS_GLM:
        data = _regression(model, np.ones(len(model.endog)))
        objective = GLMObjective(MeanModel(_AS_GLM[class_name]()), data, params, index)
    elif class_name in _LEAST_SQUARES and (use_t or cov_type == "fixed scale"):
        # t allows for the estimated variance, which must then not be profiled out too.
        scale = res.cov_kwds["scale"] if cov_type == "fixed scale" else res.scale
        ones = np.ones(len(model.wendog))
        weights = ones / _valid_scale(scale)
        data = Regression(model.wendog, model.wexog, 0 * ones, weights)
        objective = GLMObjective(MeanModel(families.Gaussian()), data, params, index)
    else:
        objective = _loglike_objective(res, class_name, params, index)
    objective.robust_cov = sandwich
    objective.use_t_of(res)
    return objective


def _check_unpenalized(res: LikelihoodModelResults) -> None:
    """Refuse a regularised or constrained fit."""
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


def _statsmodels_class(model: LikelihoodModel) -> str:
    """Name the statsmodels class whose likelihood the model has."""
    name = type(model).__name__
    classes = type(model).__mro__
    if any(c.__name__ == "PenalizedMixin" for c in classes):
        raise TypeError(f"{name} is penalized, so it cannot be profiled. {_REMEDY}")
    ancestors = [c for c in classes if c.__module__.startswith("statsmodels.")]
    class_name = ancestors[0].__name__ if ancestors else ""
    if class_name not in _PROFILED:
        raise TypeError(
            f"{name} has no log-likelihood that is known to be maximised, without "
            "constraints, by the parameters that it reports, so it cannot be "
            f"profiled. {_REMEDY}"
        )
    changed = [
        method
        for method in dir(ancestors[0])
        for c in classes[: classes.index(ancestors[0])]
        if method.lstrip("_").startswith(_ESTIMATION_METHODS) and method in vars(c)
    ]
    if changed and class_name not in _BASES:
        raise TypeError(
            f"{name} replaces {class_name}.{changed[0]}, so what it maximises is not "
            f"known and it cannot be profiled. {_REMEDY}"
        )
    return class_name


def _sandwich(
    res: LikelihoodModelResults, class_name: str, cov_type: str
) -> Floats | None:
    """Return the fit's covariance, if it is a robust one."""
    if cov_type in _SANDWICHES + _SANDWICHES_OF_PANELS:
        return np.asarray(res.cov_params())
    fixed_scale = cov_type == "fixed scale" and class_name in _LEAST_SQUARES
    if cov_type != "nonrobust" and not fixed_scale:
        raise ValueError(
            f"A fit with cov_type={res.cov_type!r} cannot be profiled. Fit with "
            "'nonrobust' or a sandwich, or use Likelihood(loglike, params, cov=...)."
        )
    if class_name != "PHReg":
        return None
    # Its results do not record groups=, and its model knows only the latest fit's.
    cov = np.asarray(res.cov_params())
    model_cov = inverse(-res.model.hessian(res.params))
    if model_cov is None:
        return None if res.model.groups is None else cov
    return None if np.allclose(np.diag(cov) / np.diag(model_cov), 1, atol=1e-4) else cov


def _valid_scale(scale: float) -> float:
    if not 0 < scale < np.inf:
        raise ValueError(
            f"The fit's scale is {float(scale):g}, so it has no profile. It needs "
            "residual variation and degrees of freedom, or a fixed scale."
        )
    return float(scale)


def _regression(model: LikelihoodModel, weights: Floats) -> Regression:
    """Collect a model's data, with its offset and exposure as one offset."""
    offset = np.zeros(len(weights))
    for name in ("offset", "exposure"):  # The exposure is stored as its logarithm.
        if (part := getattr(model, name, None)) is not None:
            offset = offset + np.asarray(part)
    arrays = (model.endog, model.exog, offset, weights)
    return Regression(*(np.asarray(array, dtype=float) for array in arrays))


def _glm_objective(
    res: LikelihoodModelResults, params: Floats, index: pd.Index, robust: bool
) -> GLMObjective:
    """Use the deviance over the scale, as R does, also for quasi-likelihoods."""
    model = res.model
    scale = float(res.scale)
    means = MeanModel(model.family)
    # The family's own count of trials is that of the last model to use it.
    data = _regression(model, model.iweights * model.n_trials)

    def pearson(beta: Floats, weights: Floats) -> float:
        """Return the dispersion Σ w (y - μ)² / V(μ) / df_resid."""
        with np.errstate(all="ignore"):
            mean = model.family.fitted(data.x @ beta + data.offset)
            squares = weights * (data.y - mean) ** 2 / model.family.variance(mean)
            return float(squares.sum() / res.df_resid)

    def objective_at(start: Floats, scale: float) -> GLMObjective:
        scaled = data._replace(weights=data.weights / _valid_scale(scale))
        return GLMObjective(means, scaled, start, index)

    # The results do not say whether the scale was estimated, so see if it is Pearson's,
    # with the numbers of trials or, as statsmodels has it, without.
    matches = partial(np.isclose, scale, rtol=1e-6, atol=0)
    dispersion = pearson(params, data.weights)
    estimated = (
        scale != 1 and matches([dispersion, pearson(params, model.iweights)]).any()
    )
    if estimated and not matches(dispersion):
        if not robust:
            warn(
                f"statsmodels' scale for this two-column response, {scale:.4g}, leaves "
                f"out the numbers of trials. The profile uses Pearson's dispersion, "
                f"{dispersion:.4g}; fit with scale={dispersion:.4g} for errors that "
                "agree.",
                InferenceWarning,
            )
        scale = dispersion
    objective = objective_at(params, scale)
    if not objective.had_impossible_means:
        return objective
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
        f"{objective.describe(objective.params)}.",
        InferenceWarning,
    )
    if estimated:
        return objective_at(objective.params, pearson(objective.params, data.weights))
    return objective


def _index(res: LikelihoodModelResults, k: int) -> pd.Index:
    """Name the `k` parameters; by (outcome, term) in a multinomial model."""
    model = res.model
    if isinstance(res.params, pd.Series):
        return res.params.index
    if np.ndim(res.params) == 2 and hasattr(model, "_ynames_map"):
        outcomes = list(vars(model)["_ynames_map"].values())[1:]
        return pd.MultiIndex.from_product([outcomes, model.exog_names])
    names = getattr(model, "param_names", None) or model.exog_names or []
    return pd.Index(names if len(names) == k else [f"x{i + 1}" for i in range(k)])


def _loglike_objective(
    res: LikelihoodModelResults, class_name: str, params: Floats, index: pd.Index
) -> FunctionObjective:
    """Return the objective of the model's loglike, with the bounds that it implies."""
    model = res.model
    lower, upper = no_bounds(len(params))
    functions = _model_functions(res, class_name, params)
    count_model = _count_model(model, class_name)
    if isinstance(count_model, discrete.GeneralizedPoisson):
        functions = (partial(_where_positive, functions[0], model), *functions[1:])
    elif power := _dispersion_power(count_model):
        # The variance exceeds the mean by a share of alpha μ^(p - 1).
        floor = _LEAST_OVERDISPERSION / max(model.endog.mean(), 1.0) ** (power - 1)
        if params[-1] < -floor:
            raise ValueError(
                f"The dispersion alpha is negative ({params[-1]:.3g}), which no "
                "negative binomial has. Fit again with another method, or as Poisson."
            )
        lower[-1] = 0
        loglike, score, hessian = (
            partial(_continued_to_zero, functions, floor, order) for order in range(3)
        )
        functions = (loglike, functions[1] and score, functions[2] and hessian)
    elif class_name == "TLinearModel":
        if model.fix_df is False and params[-2] > _MAX_T_DF:
            raise ValueError(
                f"TLinearModel's df has run away ({params[-2]:.3g}): the errors look "
                "normal. Profile OLS, or a fit with fix_df."
            )
        # Only the size of the scale counts, so its sign is the optimiser's accident.
        lower[model.exog.shape[1] :] = 0
        params = np.append(params[:-1], abs(params[-1]))
    elif class_name == "MNLogit":
        functions = (partial(_mnlogit_loglike, model), *functions[1:])
    start = np.maximum(params, lower)
    objective = FunctionObjective(functions, start, index, (lower, upper))
    if not class_name.endswith("LikelihoodModel"):
        objective.level_strides = _LEVEL_STRIDES
    if not objective.regular and isinstance(model, discrete.CountModel):
        objective.recession_cone = _count_recession_cone(model, len(params))
    return objective


def _count_model(model: LikelihoodModel, class_name: str) -> LikelihoodModel:
    """Return the count model inside an inflated, truncated or hurdle one, or itself."""
    if class_name != "HurdleCountModel":
        return getattr(model, "model_main", model)
    if model.k_extra1:
        raise TypeError(
            "A HurdleCountModel with zerodist='negbin' cannot be profiled, since "
            "zeros alone hardly determine a dispersion. Use zerodist='poisson'."
        )
    return model.model2.model_main


def _mnlogit_loglike(model: discrete.MNLogit, params: Floats) -> float:
    """Return MNLogit's log-likelihood without its overflow."""
    utility = model.exog @ params.reshape(model.K, -1, order="F")
    log_p = special.log_softmax(np.pad(utility, ((0, 0), (1, 0))), axis=1)
    return float((model.wendog * log_p).sum())


def _count_recession_cone(model: discrete.CountModel, k: int) -> Floats:
    """Return the rows (m, k) of `ProfileObjective.recession_cone` for a count model.

    The lowest possible count gains as its mean falls to zero, and any other count loses
    if its mean moves far either way. So a move d never loses if x'd ≤ 0 on all rows and
    x'd ≥ 0 on those with higher counts. A search cannot show that, since statsmodels
    rounds or clips such means.
    """

    def padded(rows: Floats, first_column: int) -> Floats:
        after = k - first_column - rows.shape[1]
        return np.pad(rows, ((0, 0), (first_column, after)))

    x = model.exog
    y = model.endog
    if hasattr(model, "model2"):  # A hurdle: a binary model, then counts from one.
        zero_part = padded(np.where(y > 0, 1, -1)[:, None] * x, 0)
        count_part = padded(np.vstack([-x[y > 0], x[y > 1]]), x.shape[1])
        return np.vstack([zero_part, count_part])
    higher = y > getattr(model, "trunc", -1) + 1
    return padded(np.vstack([-x, x[higher]]), getattr(model, "k_inflate", 0))


def _model_functions(
    res: LikelihoodModelResults, class_name: str, params: Floats
) -> Functions:
    """Take a model's own functions, if its loglike is what the fit maximised."""
    model = res.model

    def overridden(name: str) -> UserFunction | None:
        # The inherited derivatives are coarse differences.
        method = getattr(model, name, None)
        function = getattr(method, "__func__", None)
        return None if function is getattr(GenericLikelihoodModel, name) else method

    def by_rows(values: Floats) -> float:
        return model.loglike(values.reshape(np.shape(res.params), order="F").ravel())

    functions: Functions = (model.loglike, overridden("score"), overridden("hessian"))
    if class_name == "ConditionalMNLogit":
        functions = (by_rows, None, None)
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
    count_model = getattr(model, "model_main", model)
    mean = count_model.predict(params[getattr(model, "k_inflate", 0) :])
    excess = params[-1] * mean**count_model.parameterization
    valid = (excess > -1) & (mean + excess * model.endog >= 0)
    return loglike(params) if valid.all() else np.nan


def _continued_to_zero(
    functions: Functions, floor: float, order: int, params: Floats
) -> Floats | float:
    """Return the log-likelihood or a derivative, also for an alpha below `floor`.

    The formulas cancel there, so each function is replaced by the parabola in
    u = alpha / floor through its values at u = 1, 2 and 3. Derivatives by alpha, the
    last parameter, are those of the parabolas.
    """
    given = [function for function in functions if function][: order + 1]
    u = params[-1] / floor
    if u >= 1:
        return given[order](params)
    points = [np.append(params[:-1], floor * node) for node in _NODES]
    values = [np.array([function(p) for p in points]) for function in given]
    # The weights on the nodes that give a parabola's value and derivatives at u.
    level, first, second = [[1, u, u * u], [0, 1, 2 * u], [0, 0, 2]] @ _PARABOLA
    result = np.tensordot(level, values[order], 1)
    if order == 1:
        result[-1] = first @ values[0] / floor
    if order == 2:
        result[-1] = result[:, -1] = first @ values[1] / floor
        result[-1, -1] = second @ values[0] / floor**2
    return result
