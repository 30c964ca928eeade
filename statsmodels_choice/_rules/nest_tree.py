"""Read ``nests=``: a tree of named nests, whose leaves are alternatives."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import TypeAlias

from .._utils.messages import listing
from ..exceptions import IdentificationError

MAX_NESTS = 100
MAX_DEPTH = 20
"""The most nests that may lie one within another."""

NestsLike: TypeAlias = Mapping[str, "Iterable[Hashable | NestsLike] | NestsLike"]
"""Maps a nest's name to its members: labels of alternatives, and dicts like this."""
PlainNests: TypeAlias = dict[str, list["Hashable | PlainNests"]]


@dataclass
class Nest:
    """One nest, with the alternatives and the names of the nests directly in it."""

    parent: str | None
    alternatives: list[Hashable] = field(default_factory=list)
    inner: list[str] = field(default_factory=list)

    @property
    def n_members(self) -> int:
        """The number of its alternatives and inner nests."""
        return len(self.alternatives) + len(self.inner)


class NestTree:
    """The nests by name, in the order in which they are written."""

    def __init__(self, nests: dict[str, Nest]) -> None:
        self.nests = nests

    @classmethod
    def read(cls, given: NestsLike) -> NestTree:
        """Read a user's nests, and refuse those that make no model."""
        if not isinstance(given, Mapping) or not given:
            raise _not_nests()
        tree = cls({})
        for name, members in given.items():
            tree._add(str(name), members, None, [given])
        if tree.is_deep:
            tree._check_members()
        if not any(nest.n_members > 1 for nest in tree.nests.values()):
            raise ValueError(
                "No nest has two alternatives, so this is the plain logit. Use "
                "ConditionalLogit."
            )
        return tree

    def _add(
        self, name: str, given: object, parent: str | None, enclosing: list[object]
    ) -> None:
        """Add a nest and all within it; `enclosing` has the dicts that lead to it."""
        if name in self.nests:
            raise ValueError(
                f"Two nests are named {name!r}. Give each a name of its own: a nest "
                "has one parent, and its name is that of its lambda."
            )
        if len(self.nests) == MAX_NESTS:
            raise _not_nests()
        if len(enclosing) > MAX_DEPTH:
            raise ValueError(
                f"The nest {name!r} is at depth {len(enclosing)}, and nests may be "
                f"{MAX_DEPTH} deep at most. Leave some of them out."
            )
        nest = self.nests[name] = Nest(parent)
        is_one = isinstance(given, str | Mapping)
        members = given if isinstance(given, Iterable) and not is_one else [given]
        for member in members:
            if not isinstance(member, Mapping):
                nest.alternatives.append(_label(member, name))
                continue
            if any(member is outer for outer in enclosing):
                raise ValueError(
                    f"The nest {name!r} contains itself, so its depth has no end. "
                    "Write out each nest once."
                )
            if not member:
                raise _empty(f"The nest {name!r} holds a dict that")
            for inner, its_members in member.items():
                nest.inner.append(str(inner))
                self._add(str(inner), its_members, name, [*enclosing, member])
        nest.alternatives = list(dict.fromkeys(nest.alternatives))

    def _check_members(self) -> None:
        """Refuse the slips that can be made with nests within nests."""
        for name, nest in self.nests.items():
            if not nest.n_members:
                raise _empty(f"The nest {name!r}")
        for name, nest in self.nests.items():
            if nest.n_members == 1 and nest.inner:
                raise IdentificationError(
                    f"The nest {name!r} holds only the nest {nest.inner[0]!r}, so "
                    f"'lambda[{name}]' has no effect. Give it another member, or put "
                    f"{nest.inner[0]!r} in its place."
                )
            for inner in nest.inner:
                within = self.leaves(inner)
                if twice := [v for v in nest.alternatives if str(v) in within]:
                    raise ValueError(
                        f"The nest {name!r} has {listing(twice)} both in its own list "
                        f"and within {inner!r}. List an alternative only in the "
                        "innermost nest; it then belongs to all around that."
                    )

    @property
    def is_deep(self) -> bool:
        """Whether some nest lies within another."""
        return any(nest.inner for nest in self.nests.values())

    @property
    def outermost(self) -> list[str]:
        """The names of the nests that lie in no other."""
        return [name for name, nest in self.nests.items() if nest.parent is None]

    def labels(self, name: str) -> Iterator[Hashable]:
        """Yield the alternatives of a nest and of all within it."""
        yield from self.nests[name].alternatives
        for inner in self.nests[name].inner:
            yield from self.labels(inner)

    def leaves(self, name: str) -> frozenset[str]:
        """Return those alternatives as text, by which labels are matched too."""
        return frozenset(map(str, self.labels(name)))

    def height(self, name: str) -> int:
        """Count the levels of a nest: one, if it has only alternatives."""
        return 1 + max(map(self.height, self.nests[name].inner), default=0)

    def plain(self, names: Iterable[str] | None = None) -> PlainNests:
        """Write the nests, or some of them, as a user would."""
        written: PlainNests = {}
        for name in self.outermost if names is None else names:
            nest = self.nests[name]
            inner = [self.plain(nest.inner)] if nest.inner else []
            written[name] = [*nest.alternatives, *inner]
        return written

    # A list that lies inside another is more often meant as a nest within that nest.

    def enclosed_lists(self) -> dict[str, str]:
        """Map each such list of two or more to the shortest list that holds it."""
        lists = {
            name: set(map(str, nest.alternatives)) for name, nest in self.nests.items()
        }
        enclosed = {}
        for name, nest in self.nests.items():
            around = [other for other in lists if lists[name] < lists[other]]
            if around and nest.n_members > 1 and not nest.inner:
                enclosed[name] = min(around, key=lambda other: len(lists[other]))
        return enclosed

    def with_enclosed_lists_nested(self) -> NestTree:
        """Move each enclosed list into the nest that holds its alternatives."""
        enclosed = self.enclosed_lists()
        nests = {
            name: Nest(enclosed.get(name, nest.parent))
            for name, nest in self.nests.items()
        }
        for name, nest in nests.items():
            nest.inner = [other for other in nests if nests[other].parent == name]
            moved = {leaf for inner in nest.inner for leaf in self.leaves(inner)}
            own = self.nests[name].alternatives
            nest.alternatives = [label for label in own if str(label) not in moved]
        return NestTree(nests)

    @property
    def is_crossed(self) -> bool:
        """Whether some alternative is in the lists of several nests."""
        lists = [set(map(str, nest.alternatives)) for nest in self.nests.values()]
        return any(a & b for a, b in combinations(lists, 2))


def _label(member: object, nest: str) -> Hashable:
    """Return a member that can be an alternative's label, or raise."""
    try:
        hash(member)
    except TypeError:
        raise ValueError(
            f"The nest {nest!r} holds a list without a name. Write a nest within a "
            "nest as a dict, as in {'ground': ['car', {'public': ['bus', 'train']}]}."
        ) from None
    return member


def _not_nests() -> ValueError:
    return ValueError(
        f"nests must map from 1 to {MAX_NESTS} names, inner nests included, to lists "
        "of alternatives, as in {'ground': ['bus', 'car']}."
    )


def _empty(what: str) -> IdentificationError:
    return IdentificationError(f"{what} is empty. List its members, or leave it out.")
