"""Read which coefficients are random, and how."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from .._data.design import Design
from .._estimation.population import SIGNS
from .._utils.messages import listing, suggestion

Random: TypeAlias = Mapping[str, str] | Iterable[str] | bool | None
MAX_RANDOM = 100
ZERO_BOUNDED = "zero-bounded triangular"
_KINDS = ("normal", *SIGNS, "uniform", "triangular", ZERO_BOUNDED)
_ALIASES = {"n": "normal", "ln": "lognormal", "u": "uniform", "t": "triangular"}
_ALIASES |= {
    "cn": "censored normal",
    "zbt": ZERO_BOUNDED,
    "zero bounded triangular": ZERO_BOUNDED,
}
_ALIASES |= {
    f"{minus}{name}": "negative lognormal"
    for minus in ("-", "neg", "neg ", "negative ")
    for name in ("ln", "lognormal")
}


def _kind(name: str, value: object) -> str:
    text = str(value).lower().replace("log-normal", "lognormal").replace("_", " ")
    if (kind := _ALIASES.get(text, text)) not in _KINDS:
        raise ValueError(
            f"random[{name!r}] is {value!r}, which is not one of {listing(_KINDS, 12)}."
        )
    return kind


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
    kinds: dict[int, str] = {}
    for name, value in random.items():
        for at in design.find(name, "random"):
            if kinds.setdefault(at, _kind(name, value)) != _kind(name, value):
                raise ValueError(
                    f"random gives {design.names[at]!r} two distributions."
                )
    if len(kinds) > MAX_RANDOM:
        raise ValueError(
            f"{len(kinds)} coefficients are random; the limit is {MAX_RANDOM}."
        )
    return {design.names[at]: kinds[at] for at in sorted(kinds)}


def read_correlated(
    correlated: Iterable[str] | bool | None, random: dict[str, str], design: Design
) -> list[str]:
    """Return the columns whose coefficients are correlated, in the design's order."""
    if isinstance(correlated, bool | np.bool_) or correlated is None:
        names = list(random) if correlated else []
    elif isinstance(correlated, Iterable) and not isinstance(correlated, str):
        marked = {at for name in correlated for at in design.find(name, "correlated")}
        names = [design.names[at] for at in sorted(marked)]
    else:
        raise TypeError("correlated must be True, False or a list of random terms.")
    if other := [name for name in names if "normal" not in random.get(name, "")]:
        raise ValueError(
            f"Only normal, lognormal and censored coefficients can be correlated, and "
            f"{listing(other)} is none of these. List those that are, as "
            "correlated=[...]."
        )
    return names if len(names) > 1 else []


def read_money(wtp_space: str | None, design: Design) -> int | None:
    """Return the position of the cost column."""
    if wtp_space is None or wtp_space is False:
        return None
    if wtp_space not in design.names:
        raise ValueError(
            f"wtp_space must name the cost term, and {wtp_space!r} is not a column of "
            f"the model. {suggestion(wtp_space, design.names)}"
        )
    if others := [
        name for name in design.columns_sharing_inputs(wtp_space) if name != wtp_space
    ]:
        raise ValueError(
            f"The cost also enters through {listing(others)}, so money has no single "
            "marginal utility. WTP space needs one cost term."
        )
    return design.names.index(wtp_space)


def read_signs(signs: Mapping[str, float] | None, design: Design) -> dict[str, int]:
    """Return the sign of each column that must have one."""
    if not isinstance(signs or {}, Mapping):
        raise TypeError(f"signs must be a dict, as in {{{design.names[0]!r}: -1}}.")
    found: dict[str, int] = {}
    for name, sign in (signs or {}).items():
        if sign not in (1, -1):
            raise ValueError(f"signs[{name!r}] must be 1 or -1, not {sign!r}.")
        found |= {design.names[at]: int(sign) for at in design.find(name, "signs")}
    return found
