"""Functions of the parameters, with their errors and limits.

By the delta method f(θ̂) has the variance ∇f' V ∇f, where V is the covariance of θ̂;
`FittedModel.with_limits` applies it. An odds ratio exp(β) instead takes the
exponentials of β's limits.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel
from .._data.expressions import parse_as_spelled, spelled_as
from .._data.responses import response_type_of
from .._rules.evaluation import Link
from .._typing import Floats
from .._utils.labelled import labelled
from .._utils.messages import check_alpha, explains_keywords, listing, suggestion, warn
from ..exceptions import InferenceWarning

Expression: TypeAlias = str | Callable[[pd.Series], float]
_MATH = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs")} | {"np": np}


def _compiled(text: str, names: list[str]) -> Callable[[Floats], object]:
    """Turn an expression in the parameters' names into a function of their values."""
    advice = f'Write a name with brackets, dots or colons as Q("{names[-1]}").'
    try:
        tree = parse_as_spelled(text.strip(), names)
    except SyntaxError:
        raise ValueError(f"{text!r} cannot be read. {advice}") from None
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise ValueError(f"{text!r} has ^, which is no power in Python. Write **.")
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    code = compile(tree, "<nlcom>", "eval")

    def position(name: str) -> int:
        name = spelled_as(name, names)
        if name not in names:
            raise ValueError(
                f"{name!r} in {text!r} is no parameter. {suggestion(name, names)} "
                f"{advice}"
            )
        return names.index(name)

    # A parameter hides a mathematical function of the same name.
    positions = {n: position(n) for n in used if n in names or n not in (*_MATH, "Q")}

    def value(params: Floats) -> object:
        quoted = {"Q": lambda name: params[position(name)]}
        named = {name: params[i] for name, i in positions.items()}
        return eval(code, {"__builtins__": {}}, _MATH | quoted | named)

    return value


def _scalar_function(
    label: str, given: Expression, names: list[str]
) -> Callable[[Floats], float]:
    """Turn a user's text or callable into a function from an array to one number."""
    if not (isinstance(given, str) or callable(given)):
        raise TypeError(
            f"{label!r} must be text or a function of the parameters, not {given!r}."
        )
    index = pd.Index(names)
    inner = (
        _compiled(given, names)
        if isinstance(given, str)
        else lambda params: given(pd.Series(params, index))
    )

    def number(params: Floats) -> float:
        value = np.asarray(inner(params), dtype=float)
        if value.size != 1:
            raise ValueError(
                f"{label!r} gives {value.size} numbers. Pass a dict with an entry for "
                "each."
            )
        return value.item()

    return number


def _labelled(given: Expression | Iterable[Expression]) -> Mapping[str, Expression]:
    """Label text by itself, and callables as f1, f2, ... by their position."""
    if isinstance(given, Mapping):
        return given
    listed = (
        [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    )
    return {f if isinstance(f, str) else f"f{i}": f for i, f in enumerate(listed, 1)}


@explains_keywords
class ParameterFunctions:
    """Inference on any function of a fit's parameters."""

    @property
    def core(self) -> FittedModel:
        """The fit, for the package's own use."""
        raise NotImplementedError

    def nlcom(
        self,
        functions: Expression | Iterable[Expression] | Mapping[str, Expression],
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate functions of the parameters, by the delta method.

        Bayesian results give the posterior's mean, standard deviation and quantiles.

        Parameters
        ----------
        functions : dict, list, str or callable
            As in ``{"vot": "60 * time / cost"}``. Text may use ``exp``, ``log``,
            ``sqrt``, ``abs`` and ``np``, and ``Q("ASC[air]")`` for a name that Python
            cannot read. A callable gets the parameters as a Series.
        alpha : float, default 0.05
            The limits have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.

        See Also
        --------
        wtp : Has Fieller's limits, which suit a ratio with an uncertain denominator.
        """
        check_alpha(alpha)
        functions = _labelled(functions)
        if not functions:
            raise ValueError("Pass a function, as in {'ratio': 'time / cost'}.")
        fit = self.core
        scalars = [
            _scalar_function(label, f, fit.names) for label, f in functions.items()
        ]
        with np.errstate(all="ignore"):
            rows = fit.with_limits(
                lambda params: np.array([f(params) for f in scalars]), alpha
            )
        table = pd.DataFrame(
            rows, list(functions), ["estimate", "se", "ci_lower", "ci_upper"]
        )
        undefined = table.index[~np.isfinite(table.se + table.estimate)]
        if len(undefined):
            warn(
                f"{listing(undefined)} has no standard error: it is not defined near "
                "the estimates, or rests on a parameter that is on a bound or not "
                "determined.",
                InferenceWarning,
            )
        return table


def _require_constant_odds(fit: FittedModel) -> None:
    """Refuse a model in which a term moves two rows' odds by no constant factor."""
    model = fit.model
    advice = "Use get_margeff or elasticities."
    if not response_type_of(model.spec.kind).has_odds:
        raise NotImplementedError(
            f"Under response={model.spec.kind!r} a row's odds of being best depend on "
            f"all the other rows, so a term has no odds ratio. {advice}"
        )
    if any(type(rule.link) is not Link for rule in model.population.rules):
        raise NotImplementedError(
            "Under nests a term multiplies the odds within a nest by exp(coefficient / "
            "lambda), which nlcom estimates, and those between nests by no constant, "
            f"so it has no one odds ratio. {advice}"
        )


def _warn_of_scale(fit: FittedModel) -> None:
    """Say that odds ratios hold only where utility has a scale of one."""
    names = fit.model.design.scale_parameters
    scales = {
        name: value
        for name, value in zip(fit.names, fit.record.params, strict=True)
        if value and name.endswith(tuple(names))
    }
    if scales:
        name = max(scales, key=lambda name: abs(scales[name]))
        warn(
            "These odds ratios hold only where the columns of scale= are zero. "
            f"Elsewhere they are raised to a power: {np.exp(scales[name]):.3g} for one "
            f"unit of {name!r}. Use nlcom for those, or get_margeff.",
            InferenceWarning,
        )


def odds_ratios(fit: FittedModel, limits: Callable[[], Floats]) -> pd.DataFrame:
    """Exponentiate the utility coefficients, and the limits that a function gives."""
    population = fit.model.population
    names = np.array(fit.model.names)
    variation = population.variation({})
    # Keep the parameters that are a column's marginal utility, and their shifts.
    is_coefficient = np.fromiter(
        map(variation.is_coefficient, fit.model.design.names), bool
    )
    kept = np.zeros(len(names), dtype=bool)
    for rule, positions in zip(population.rules, population.positions, strict=True):
        kept[positions[: population.k]] |= is_coefficient & (rule.utility_signs() == 1)
    kept = population.with_shifts(kept)
    if not kept.any():
        raise NotImplementedError(
            "No parameter of this model is a coefficient of utility, so none has an "
            "odds ratio. Use get_margeff or elasticities."
        )
    _require_constant_odds(fit)
    _warn_of_scale(fit)
    with np.errstate(over="ignore"):
        values = np.exp(np.column_stack([fit.params, limits()]))
        values = np.where(fit.no_estimate[:, None], np.nan, values)[kept]
    header = ["odds_ratio", "ci_lower", "ci_upper"]
    return labelled(pd.DataFrame(values, names[kept].tolist(), header))
