"""Read the options that say which coefficients are random, and how."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from .._data.design import Design
from .._estimation.population import SIGNS
from .._utils.messages import listing, suggestion

Random: TypeAlias = Mapping[str, str] | Iterable[str] | bool | None
MAX_RANDOM = 100
ZERO_BOUNDED = "zero-bounded triangular"
_DISTRIBUTIONS = ("normal", *SIGNS, "uniform", "triangular", ZERO_BOUNDED)
_ALIASES = {
    "n": "normal",
    "ln": "lognormal",
    "u": "uniform",
    "t": "triangular",
    "cn": "censored normal",
    "zbt": ZERO_BOUNDED,
    "zero bounded triangular": ZERO_BOUNDED,
    **{
        f"{minus}{name}": "negative lognormal"
        for minus in ("-", "neg", "neg ", "negative ")
        for name in ("ln", "lognormal")
    },
}


def _read_distribution(name: str, value: object) -> str:
    """Return the standard spelling of the distribution ``random[name]``."""
    text = str(value).lower().replace("log-normal", "lognormal").replace("_", " ")
    distribution = _ALIASES.get(text, text)
    if distribution not in _DISTRIBUTIONS:
        raise ValueError(
            f"random[{name!r}] is {value!r}, which is not one of "
            f"{listing(_DISTRIBUTIONS, 12)}."
        )
    return distribution


def read_random(random: Random, design: Design) -> dict[str, str]:
    """Return the distribution of each random column, in the design's order."""
    if not isinstance(random, Mapping):
        names: Iterable[str] | bool | None = design.names if random is True else random
        names = [names] if isinstance(names, str) else names
        random = dict.fromkeys(names if isinstance(names, Iterable) else (), "normal")
    if not random:
        raise ValueError(
            "Name the random coefficients, as in "
            f"random={{{design.names[0]!r}: 'normal'}}. With none, use "
            "ConditionalLogit."
        )
    by_column: dict[int, str] = {}
    for name, value in random.items():
        for column in design.find(name, "random"):
            distribution = _read_distribution(name, value)
            if by_column.setdefault(column, distribution) != distribution:
                raise ValueError(
                    f"random gives {design.names[column]!r} two distributions."
                )
    if len(by_column) > MAX_RANDOM:
        raise ValueError(
            f"{len(by_column)} coefficients are random; the limit is {MAX_RANDOM}."
        )
    return {design.names[column]: by_column[column] for column in sorted(by_column)}


def read_correlated(
    correlated: Iterable[str] | bool | None, random: dict[str, str], design: Design
) -> list[str]:
    """Return the columns whose coefficients are correlated, in the design's order."""
    if isinstance(correlated, bool | np.bool_) or correlated is None:
        names = list(random) if correlated else []
    elif isinstance(correlated, Iterable) and not isinstance(correlated, str):
        columns = {k for name in correlated for k in design.find(name, "correlated")}
        names = [design.names[k] for k in sorted(columns)]
    else:
        raise TypeError("correlated must be True, False or a list of random terms.")
    not_normal = [name for name in names if "normal" not in random.get(name, "")]
    if not_normal:
        raise ValueError(
            f"Only normal, lognormal and censored coefficients can be correlated, and "
            f"{listing(not_normal)} is none of these. List those that are, as "
            "correlated=[...]."
        )
    return names if len(names) > 1 else []


def read_money(wtp_space: str | None, design: Design) -> int | None:
    """Return the position of the cost column, or None outside WTP space."""
    if wtp_space is None or wtp_space is False:
        return None
    if wtp_space not in design.names:
        raise ValueError(
            f"wtp_space must name the cost term, and {wtp_space!r} is not a column of "
            f"the model. {suggestion(wtp_space, design.names)}"
        )
    related = design.columns_sharing_inputs(wtp_space)
    others = [name for name in related if name != wtp_space]
    if others:
        raise ValueError(
            f"The cost also enters through {listing(others)}, so money has no single "
            "marginal utility. WTP space needs one cost term."
        )
    return design.names.index(wtp_space)


def read_signs(signs: Mapping[str, float] | None, design: Design) -> dict[str, int]:
    """Return the sign of each column that must have one."""
    if not isinstance(signs or {}, Mapping):
        raise TypeError(f"signs must be a dict, as in {{{design.names[0]!r}: -1}}.")
    by_column: dict[str, int] = {}
    for name, sign in (signs or {}).items():
        if sign not in (1, -1):
            raise ValueError(f"signs[{name!r}] must be 1 or -1, not {sign!r}.")
        by_column |= {design.names[k]: int(sign) for k in design.find(name, "signs")}
    return by_column
