"""Wording shared by errors and warnings."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_CONTEXT = ContextVar("prefix", default="")
_SILENT = ContextVar("silent", default=False)
_PENDING: ContextVar["Pending | None"] = ContextVar("pending", default=None)
_FOUND: ContextVar[tuple[list[str], list[str]] | None] = ContextVar(
    "found", default=None
)


def _plain(item: object) -> object:
    if isinstance(item, tuple):
        return tuple(map(_plain, item))
    return item.item() if isinstance(item, np.generic) else item


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items."""
    items = list(items)
    text = ", ".join(repr(_plain(item)) for item in items[:most])
    return text + (", ..." if len(items) > most else "")


def as_list(names: str | Iterable[str] | None) -> list[str]:
    """Read an option that gives no name, one name or several."""
    return [names] if isinstance(names, str) else [*(() if names is None else names)]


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
    token = _CONTEXT.set(prefix)
    try:
        yield
    finally:
        _CONTEXT.reset(token)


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
def held_back() -> Iterator[Pending]:
    """Keep the warnings of an attempt that a later one may replace."""
    token = _PENDING.set(pending := Pending())
    try:
        yield pending
    finally:
        _PENDING.reset(token)


@contextmanager
def collecting() -> Iterator[tuple[list[str], list[str]]]:
    """List the messages of `fail` and of `warn`, instead of raising and warning."""
    found: tuple[list[str], list[str]] = [], []
    token = _FOUND.set(found)
    try:
        yield found
    finally:
        _FOUND.reset(token)


def fail(error: Exception) -> None:
    """Raise an error past which checking could go on; while `collecting`, it does."""
    if (found := _FOUND.get()) is None:
        raise error
    if str(error) not in found[0]:
        found[0].append(str(error))


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the stack that belongs to the user."""
    if _SILENT.get():
        return
    if (pending := _PENDING.get()) is not None:
        pending.append((message, category))
        return
    message = _CONTEXT.get() + message
    if (found := _FOUND.get()) is not None:
        found[1].extend({message} - {*found[1]})
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("statsmodels"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
