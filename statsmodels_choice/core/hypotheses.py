"""Read linear equations of the parameters, for tests and for constraints."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd
import patsy

from .._messages import listing, suggestion
from .._typing import ArrayLike, Floats

Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]


def in_order(weights: Hypothesis | None, names: list[str]) -> Any:  # noqa: ANN401
    """Order the last axis of a labelled array by the parameters; absent means zero."""
    if not isinstance(weights, pd.Series | pd.DataFrame):
        return weights
    labels = weights.axes[-1]
    if labels.dtype.kind in "iu":
        return weights.to_numpy()
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(
            f"{unknown[0]!r} is no parameter. {suggestion(unknown[0], names)}"
        )
    return weights.reindex(names, axis=weights.ndim - 1, fill_value=0).to_numpy()


def linear_constraints(
    hypothesis: Hypothesis, names: list[str], role: str = "The hypothesis"
) -> tuple[Floats, Floats]:
    """Read linear equations of the parameters as R and q, for Rθ = q."""
    if isinstance(hypothesis, tuple):
        hypothesis = (in_order(hypothesis[0], names), *hypothesis[1:])
    hypothesis = in_order(hypothesis, names)
    if isinstance(hypothesis, Mapping):
        for name in hypothesis:
            if isinstance(name, str) and name not in names:
                raise ValueError(f"{name!r} is no parameter. {suggestion(name, names)}")
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except patsy.PatsyError as error:
        if _has_inequality(hypothesis, names):
            remedy = (
                f"To limit a parameter, use bounds=, as in {{{names[0]!r}: (None, 0)}}."
                if role == "constraints"
                else "Test the equality; a one-sided p-value is half of the two-sided "
                "one, if the estimate is on the side of the alternative."
            )
            raise ValueError(
                f"{role} takes only equalities, and {hypothesis!r} has an inequality. "
                + remedy
            ) from None
        raise ValueError(
            f"{role} cannot be read: {error}\nThe parameters are "
            f"{listing(names, 20)}. A dict such as {{{names[0]!r}: 0}} takes any name."
        ) from None
    return parsed.coefs, parsed.constants


def _has_inequality(hypothesis: Hypothesis, names: list[str]) -> bool:
    """Look for a comparison outside the names, which may hold one: I(x > 2)."""
    parts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    text = ", ".join(part for part in parts if isinstance(part, str))
    for name in sorted(names, key=len, reverse=True):
        text = text.replace(name, "")
    return bool(re.search("[<>≤≥≠]|!=", text))


def written(equation: Floats, names: list[str]) -> str:
    """Write a row (r, q) as text."""
    terms = [
        f"{'-' if r < 0 else '+'} {'' if abs(r) == 1 else f'{abs(r):g} * '}{name}"
        for r, name in zip(equation[:-1], names, strict=True)
        if r
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {equation[-1] + 0:g}"
