"""The wording of errors and warnings, and advice on unknown keywords."""

from __future__ import annotations

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar, cast

import numpy as np

_PREFIX = ContextVar("prefix", default="")
_SILENT = ContextVar("silent", default=False)
_PENDING: ContextVar[Pending | None] = ContextVar("pending", default=None)
_COLLECTED: ContextVar[tuple[list[str], list[str]] | None] = ContextVar(
    "collected", default=None
)


P = ParamSpec("P")
Result = TypeVar("Result")
Public = TypeVar("Public", bound=Callable[..., object])

# Other packages' names for one of ours; each is offered where ours is taken.
_SYNONYMS = {
    "seed": ("random_state", "rng", "random_seed"),
    "alpha": ("level", "conf_level", "confidence"),
    "data": ("exog", "newdata", "df", "X"),
    "names": ("cols", "parm"),
    "groups": ("strata", "group", "chid", "obsID", "ids"),
    "panel": ("id", "panelID", "panels"),
    "weights": ("var_weights", "pweights", "sample_weight"),
    "base": ("reflevel", "base_alt"),
    "membership": ("covariates",),
    "cov_type": ("vce", "vcov", "robust"),
    "cov_kwds": ("cluster", "clusters", "groups"),
    "maxiter": ("max_iter", "maxfun", "iterlim"),
    "n_iter": ("maxiter", "draws", "R"),
    "tol": ("gtol", "xtol", "ftol", "atol", "rtol", "pgtol", "factr", "tol_criterion"),
    "progress": ("disp", "verbose"),
    "disp": ("verbose", "callback", "retall"),
    "which": ("linear", "type"),
    "nrep": ("reps", "n_boot", "R"),
    "n_draws": ("R", "numDraws"),
    "missing": ("na_action", "NA_action"),
    "use_t": ("use_f",),
    "use_f": ("use_t",),
    "ax": ("axes",),
    "axes": ("ax",),
}
_ADVICE = {
    "cols": "Select rows of the result with .loc.",
    "drop_cols": "Leave those terms out of the formula.",
    "exposure": "Pass its logarithm as offset=.",
    "hasconst": "A constant cannot affect a choice, so none is looked for.",
    "skip_hessian": "The Hessian is always computed: it verifies the optimum.",
    "slim": "For the coefficients alone, print summary().tables[1].",
    "store": "The replicates are always kept, in .params.",
    "transform": "New data always go through the formula.",
    "use_t": "Pass it to the fit() of a likelihood model; its tests then follow it.",
    "warn_convergence": "Use the warnings module to filter ConvergenceWarning.",
}


def _as_builtin(item: object) -> object:
    """Turn NumPy scalars into Python's, whose repr is shorter."""
    if isinstance(item, tuple):
        return tuple(map(_as_builtin, item))
    return item.item() if isinstance(item, np.generic) else item


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items."""
    items = list(items)
    text = ", ".join(repr(_as_builtin(item)) for item in items[:most])
    return text + (", ..." if len(items) > most else "")


def as_list(names: str | Iterable[str] | None) -> list[str]:
    """Read an option that gives no name, one name or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def count(n: float, noun: str) -> str:
    """Write a number with its noun, as in '1 set' or '1,200 sets'."""
    return f"{n:,.0f} {noun}{'' if n == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Offer the nearest known name, or else list them."""
    names = {str(item).lower(): item for item in known}
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from {listing(names.values(), 12)}."


def check_option(name: str, value: object, allowed: Collection[object]) -> None:
    """Refuse a value that an option does not take."""
    if value not in list(allowed):
        raise ValueError(
            f"{name} must be one of {listing(allowed, 20)}, not {value!r}."
        )


def check_count(value: object, name: str, low: int, high: float = np.inf) -> None:
    """Refuse anything but a whole number in a range."""
    if not (isinstance(value, int | np.integer) and low <= value <= high):
        upto = "" if np.isinf(high) else f" to {high:,}"
        raise ValueError(
            f"{name} must be a whole number from {low}{upto}, not {value!r}."
        )


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1 (0.05 for 95% limits), not {alpha!r}."
        )


@contextmanager
def warning_context(prefix: str) -> Iterator[None]:
    """Begin each of the package's warnings with a prefix."""
    token = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back the package's warnings, without touching the warning filters."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


class Pending(list[tuple[str, type[Warning]]]):
    """Warnings that have not been given yet."""

    def release(self, but: type[Warning] | None = None) -> None:
        """Give them, except those of one category."""
        for message, category in self:
            if category is not but:
                warn(message, category)


@contextmanager
def deferred_warnings() -> Iterator[Pending]:
    """Keep the warnings of an attempt that a later one may replace."""
    pending = Pending()
    token = _PENDING.set(pending)
    try:
        yield pending
    finally:
        _PENDING.reset(token)


@contextmanager
def collecting() -> Iterator[tuple[list[str], list[str]]]:
    """List the errors of `fail` and the warnings of `warn`, instead of giving them."""
    errors: list[str] = []
    warning_texts: list[str] = []
    token = _COLLECTED.set((errors, warning_texts))
    try:
        yield errors, warning_texts
    finally:
        _COLLECTED.reset(token)


def fail(error: Exception) -> None:
    """Raise an error; while `collecting`, list it and let the checks go on."""
    collected = _COLLECTED.get()
    if collected is None:
        raise error
    errors, _ = collected
    if str(error) not in errors:
        errors.append(str(error))


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the stack that belongs to the user."""
    if _SILENT.get():
        return
    if (pending := _PENDING.get()) is not None:
        pending.append((message, category))
        return
    message = _PREFIX.get() + message
    if (collected := _COLLECTED.get()) is not None:
        _, warning_texts = collected
        if message not in warning_texts:
            warning_texts.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("statsmodels"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def refuse_unknown(given: Iterable[str], known: Collection[str], caller: str) -> None:
    """Raise on the first keyword that is not known, and say what to use instead."""
    for key in given:
        if key in known:
            continue
        ours = [name for name in known if key in _SYNONYMS.get(name, ())]
        hint = f"Use {ours[0]}=." if ours else _ADVICE.get(key)
        if hint is None:
            hint = suggestion(key, known) if known else "It takes none."
            if hint.startswith("Did"):
                hint += f" It takes {listing(known, 20)}."
        raise TypeError(f"{caller} got an unexpected keyword {key!r}. {hint}")


def explains_keywords(public: Public) -> Public:
    """Make a function, or a class's public methods, use `refuse_unknown`."""
    if not isinstance(public, type):
        return cast(Public, _with_keyword_check(public, public.__qualname__))
    for name, member in list(vars(public).items()):
        if name.startswith("_") and name != "__init__":
            continue
        caller = f"{public.__name__}.{name}".removesuffix(".__init__")
        if isinstance(member, classmethod | staticmethod):
            setattr(
                public, name, type(member)(_with_keyword_check(member.__func__, caller))
            )
        elif inspect.isfunction(member):
            setattr(public, name, _with_keyword_check(member, caller))
    return public


def _with_keyword_check(
    function: Callable[P, Result], caller: str
) -> Callable[P, Result]:
    """Wrap a function in `refuse_unknown`, unless it takes any keyword."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return function
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> Result:
        refuse_unknown(keywords, known, caller)
        return function(*args, **keywords)

    return checked


def explains_inherited(method: Public) -> Public:
    """Make a method use `refuse_unknown`, under the name of the object's own class."""
    known = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def checked(self: object, /, *args: object, **keywords: object) -> object:
        refuse_unknown(keywords, known, f"{type(self).__name__}.{method.__name__}")
        return method(self, *args, **keywords)

    return cast(Public, checked)
