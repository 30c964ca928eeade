"""Give each model's ``from_formula`` and constructor the signature that it declares.

Editors and type checkers read source, so each model lists its options in a ``def``
without a body. The decorators here supply the body, which hands on only the arguments
that the caller gave. An unknown keyword therefore reaches the model, which advises on
it, and a subclass's ``_configure`` may have options and defaults of its own.
"""

from __future__ import annotations

import functools
import inspect
from typing import Any, TypeVar

from .._data.expressions import capture
from .._typing import Environment, Table
from .._utils.docstrings import with_parameters

Class = TypeVar("Class", bound=type)


def declares_from_formula(model: Class) -> Class:
    """Let a class's ``from_formula`` call its ``_from_formula``."""

    @functools.wraps(vars(model)["from_formula"].__func__)
    def from_formula(
        cls: Any,  # noqa: ANN401 (models and trees have no common base)
        formula: str,
        data: Table,
        *args: object,
        eval_env: Environment = None,
        **given: object,
    ) -> object:
        namespace = capture(eval_env, depth=1)
        return cls._from_formula(formula, data, *args, eval_env=namespace, **given)

    setattr(model, "from_formula", classmethod(from_formula))  # noqa: B010
    return model


def declares_options(model: Class) -> Class:
    """Supply a choice model's constructor and ``from_formula``, and complete its help.

    An argument that a method does not describe gets the text of the same method of
    the base class or, failing that, of the class's docstring.
    """

    @functools.wraps(vars(model)["__init__"])
    def construct(self: Any, *args: object, **given: object) -> None:  # noqa: ANN401
        super(model, self).__init__(*args, **given)  # type: ignore[arg-type]

    setattr(model, "__init__", construct)  # noqa: B010
    declares_from_formula(model)
    _complete_docstring(model, "from_formula", model.__doc__)
    if "fit" in vars(model):
        _complete_docstring(model, "fit")
    return model


def _complete_docstring(model: type, name: str, *fallbacks: str | None) -> None:
    """Describe every argument of a method, in the order of its signature."""
    method = vars(model)[name]
    function = getattr(method, "__func__", method)
    inherited = getattr(model.__mro__[1], name).__doc__
    arguments = list(inspect.signature(function).parameters)[1:]
    function.__doc__ = with_parameters(
        function.__doc__, arguments, [inherited, *fallbacks]
    )
