"""Assemble NumPy docstrings, so that an argument which is shared is described once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable

_PARAMETERS = re.compile(r"Parameters\n-+\n(.*?)(?=\n\n\S[^\n]*\n---|\Z)", re.DOTALL)
_UNINDENTED_LINE = re.compile(r"\n(?=\S)")


def described_parameters(docstring: str | None) -> dict[str, str]:
    """Map each name in the section Parameters to its entry, heading included."""
    section = _PARAMETERS.search(inspect.cleandoc(docstring or ""))
    if section is None:
        return {}
    entries: dict[str, str] = {}
    for entry in _UNINDENTED_LINE.split(section[1]):
        names = entry.splitlines()[0].partition(" :")[0]
        entries |= dict.fromkeys(names.split(", "), entry)
    return entries


def with_parameters(
    docstring: str | None, names: list[str], sources: Iterable[str | None]
) -> str | None:
    """Describe `names` by the docstring's own entries, or else the first source's.

    The docstring must have a section Returns, before which the entries go.
    """
    if docstring is None:  # Python runs with -OO.
        return None
    entries = described_parameters(docstring)
    for source in sources:
        entries = described_parameters(source) | entries
    ordered = dict.fromkeys(entries[name] for name in names if name in entries)
    text = inspect.cleandoc(docstring)
    summary, heading, rest = text.partition("Returns\n---")
    summary = _PARAMETERS.sub("", summary).rstrip()
    section = "\n".join(["Parameters", "----------", *ordered]).rstrip()
    return f"{summary}\n\n{section}\n\n{heading}{rest}"
