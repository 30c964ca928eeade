"""Plain labels for the names that a formula gives to terms and parameters.

A name such as ``C(Q('Panel type'))[T.2]`` is what programs look up, and stays.
Its *label*, ``Panel type[2]``, is what people read, and options take either.
"""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TypeVar, cast

Name = TypeVar("Name", bound=Hashable)

_STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_QUOTED = rf"(?<!\w)Q\({_STRING}\)"
_FLAT = rf"""(?:[^()'"]|{_STRING})"""
_CODING = rf"(?:,(?:{_FLAT}|\({_FLAT}*\))*)?"  # As in ", Treatment('a')".
_NOTATION = re.compile(
    rf"""(?<!\w)C\((?P<coded>{_QUOTED}|[^(),'"]+){_CODING}\)"""
    rf"|(?P<quoted>{_QUOTED})"
    r"|\[T\."
)


def _without_notation(match: re.Match[str]) -> str:
    column = match["coded"] or match["quoted"]
    if column is None:
        return "["
    if not column.startswith("Q("):
        return column
    try:
        return str(ast.literal_eval(column[2:-1]))
    except (SyntaxError, ValueError):  # It is a level's text, and no code.
        return match[0]


def plain(name: object) -> str:
    """Strip ``Q()``, ``C()`` and the ``T.`` of treatment coding from a name."""
    return _NOTATION.sub(_without_notation, str(name))


def is_quoted(name: object) -> bool:
    """Tell whether a name holds a column in ``Q()``."""
    return isinstance(name, str) and "Q(" in name and bool(re.search(_QUOTED, name))


def labels_of(names: Iterable[Name]) -> list[Name]:
    """Return the labels to show for the names of one table or figure.

    Without a quoted column the names are easy to read, and stay. So do any that would
    share a label.
    """
    names = list(names)
    if not any(map(is_quoted, names)):
        return names
    label = {n: cast("Name", plain(n)) if isinstance(n, str) else n for n in names}
    uses = Counter(label.values())
    return [label[name] if uses[label[name]] == 1 else name for name in names]


def relabelled(note: str, labels: Mapping[str, str]) -> str:
    """Put labels for the names that a note cites, as in ``"class1:Q('a b')"``.

    Only a name that ends a citation is replaced, so advice on a formula stays whole.
    """
    for name in sorted(labels, key=len, reverse=True):
        if labels[name] != name:
            cited = repr(name)
            note = note.replace(cited[1:], labels[name] + cited[-1])
    return note


def resolved(given: Name, known: Collection[Hashable]) -> Name:
    """Return the one known name that has this label, or else what was given."""
    if not isinstance(given, str) or given in known:
        return given
    matches = {name for name in known if plain(name) == given}
    return cast("Name", matches.pop()) if len(matches) == 1 else given
