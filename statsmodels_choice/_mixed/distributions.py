"""Read the options that say which coefficients are random, and how."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from .._data.design import Design
from .._estimation.population import SIGNS
from .._rules.base import Rule
from .._rules.components import components_of
from .._utils.labels import resolved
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


def find_parameters(name: str, rule: Rule, role: str) -> list[int]:
    """Return the positions among a rule's parameters of a term, a column or a shape."""
    design = rule.setting.design
    name = resolved(name, [*rule.names, *design.positions()])
    if name in design.names or name in design.positions():
        return design.find(name, role)
    components = components_of(rule)
    if components is not None and name in components.parameters.values():
        raise ValueError(
            f"{role} names {name!r}, which is an error component: normal about zero, "
            "and independent of all else. Leave it out, or write it as a column."
        )
    shapes = rule.names[len(design.names) :]
    if name in shapes:
        return [rule.names.index(name)]
    if not shapes:
        return design.find(name, role)
    raise ValueError(
        f"{role} names {name!r}, which is not in the formula, nor another parameter of "
        f"the model. {suggestion(name, [*design.positions(), *rule.names])}"
    )


def check_range(rule: Rule, position: int, distribution: str) -> None:
    """Refuse a distribution that would take a shape beyond its bounds."""
    lower, upper = (bound[position] for bound in rule.bounds)
    sign = SIGNS.get(distribution, 0)
    if distribution == ZERO_BOUNDED:  # Bounds on its mean keep it within any range.
        is_share = any(position in group for group in rule.shares)
        fits = lower <= 0 <= upper and not is_share
    else:
        least = 0 if sign > 0 else -np.inf
        most = 0 if sign < 0 else np.inf
        fits = lower <= least and most <= upper
    if fits:
        return
    remedy = "Leave it the same for everyone, or let it differ between latent classes."
    if lower <= 0 and upper == np.inf:
        remedy = "Make it 'lognormal'."
    elif upper >= 0 and lower == -np.inf:
        remedy = "Make it 'negative lognormal'."
    raise ValueError(
        f"{rule.names[position]!r} must lie between {lower:g} and {upper:g}, and a "
        f"{distribution} distribution leaves that range. {remedy}"
    )


def random_positions(names: Iterable[str] | bool | None, rule: Rule) -> list[int]:
    """Find the parameters that ``random=`` lists; True means all the coefficients."""
    if names is True:
        return [*range(len(rule.setting.columns)), *rule.linear_shapes]
    names = [names] if isinstance(names, str) else names
    listed = names if isinstance(names, Iterable) else ()
    return [k for name in listed for k in find_parameters(name, rule, "random")]


def _refuse_by_class(random: Random) -> None:
    """Refuse a list or a mapping that holds a specification for each class."""
    entries = random.values() if isinstance(random, Mapping) else random
    if not isinstance(entries, Collection):
        return
    if any(isinstance(entry, Mapping | list) for entry in entries):
        raise TypeError(
            "random takes one list of terms, or one mapping of terms to distributions, "
            "which holds for any classes alike. To hold a taste constant in one class, "
            "fix its sd there, as in fit(fixed={'class2:sd.price': 0})."
        )


def read_random(random: Random, rule: Rule) -> dict[str, str]:
    """Return the distribution of each random parameter of a rule, in its order."""
    _refuse_by_class(random)
    if not isinstance(random, Mapping):
        random = {rule.names[k]: "normal" for k in random_positions(random, rule)}
    by_position: dict[int, str] = {}
    for name, value in random.items():
        for position in find_parameters(name, rule, "random"):
            distribution = _read_distribution(name, value)
            check_range(rule, position, distribution)
            if by_position.setdefault(position, distribution) != distribution:
                raise ValueError(
                    f"random gives {rule.names[position]!r} two distributions."
                )
    return {rule.names[k]: by_position[k] for k in sorted(by_position)}


def read_correlated(
    correlated: Iterable[str] | bool | None, random: dict[str, str], rule: Rule
) -> list[str]:
    """Return the random parameters that are correlated, in the rule's order."""
    if isinstance(correlated, bool | np.bool_) or correlated is None:
        names = list(random) if correlated else []
        if correlated and not random and components_of(rule) is not None:
            raise ValueError(
                "correlated is for the terms of random=, and there are none. Error "
                "components are independent; add one that the alternatives share."
            )
    elif isinstance(correlated, Iterable) and not isinstance(correlated, str):
        found = (find_parameters(name, rule, "correlated") for name in correlated)
        names = [rule.names[k] for k in sorted(set().union(*found))]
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
    wtp_space = resolved(wtp_space, design.names)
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


def read_signs(signs: Mapping[str, float] | None, rule: Rule) -> dict[str, int]:
    """Return the sign of each parameter of a rule that must have one."""
    if not isinstance(signs or {}, Mapping):
        raise TypeError(f"signs must be a dict, as in {{{rule.names[0]!r}: -1}}.")
    by_name: dict[str, int] = {}
    for name, sign in (signs or {}).items():
        if sign not in (1, -1):
            raise ValueError(f"signs[{name!r}] must be 1 or -1, not {sign!r}.")
        positions = find_parameters(name, rule, "signs")
        by_name |= {rule.names[k]: int(sign) for k in positions}
    return by_name
