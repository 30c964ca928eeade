"""Read ``rule=``, and turn rules into plain data and back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from .._utils.messages import suggestion
from .base import Rule, Setting
from .linear import Linear
from .nests import Nests
from .nonlinear import Nonlinear
from .regret import Regret
from .wrappers import Scaled

RuleLike: TypeAlias = str | Rule | Mapping[str, Any]
"""A rule, its name, or its `saved_form`."""
_RULES_BY_NAME: dict[str, type[Rule]] = {"utility": Linear, "regret": Regret}
_RULES_BY_SAVED_FORM: dict[str, type[Rule]] = {"regret": Regret, "nests": Nests}


def read_rule(rule: RuleLike) -> Rule:
    """Return the rule that a user or a saved file gives."""
    if isinstance(rule, Rule):
        return rule
    if isinstance(rule, str):
        if rule not in _RULES_BY_NAME:
            raise ValueError(
                f"There is no rule {rule!r}. {suggestion(rule, _RULES_BY_NAME)} For "
                "other kinds of regret, or for nests, pass a Regret or Nests object."
            )
        return _RULES_BY_NAME[rule]()
    if isinstance(rule, Mapping) and rule.get("rule") in _RULES_BY_SAVED_FORM:
        options = dict(rule)
        return _RULES_BY_SAVED_FORM[options.pop("rule")](**options)
    hint = " Call the class to get one." if isinstance(rule, type) else ""
    raise TypeError(
        f"A rule is 'utility', 'regret' or an instance of Rule, not {rule!r}.{hint}"
    )


def bound_rule(rule: RuleLike, setting: Setting) -> Rule:
    """Return a rule that serves one model, with its ``nonlinear=`` and ``scale=``."""
    unbound = read_rule(rule)
    if setting.design.nonlinear is not None and isinstance(unbound, Regret):
        raise ValueError(
            "nonlinear= adds a term to utility, and has no meaning under regret, which "
            "compares the alternatives attribute by attribute. Use linear utility or "
            "nests."
        )
    bound = unbound.bind(setting)
    if setting.design.nonlinear is not None:
        bound = Nonlinear(bound)
    return Scaled(bound) if setting.design.scale_names else bound


def variables_read(options: Iterable[object]) -> list[str]:
    """Name what any rules among a model's options read, beyond the formula."""
    names: list[str] = []
    for option in options:
        if isinstance(option, Rule):
            names += [option.reads] if isinstance(option.reads, str) else option.reads
        elif isinstance(option, list | tuple):
            names += variables_read(option)
    return names


def saved_form(rule: RuleLike) -> RuleLike:
    """Return one of the package's rules as plain data; a user's stays as it is."""
    rule = read_rule(rule)
    if type(rule) is Regret:
        return {"rule": "regret", "kind": rule.kind, **rule.options}
    if type(rule) is Nests:
        return {"rule": "nests", **rule.options}
    return "utility" if type(rule) is Linear else rule
