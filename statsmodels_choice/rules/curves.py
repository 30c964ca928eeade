"""How a column enters utility, for telling whether one model nests another."""

from dataclasses import dataclass
from typing import Literal

Relation = Literal["inside", "edge", "outside", "unknown"]


@dataclass(frozen=True)
class Curve:
    """A family of functions of a column. Equal curves are the same family."""

    kind: str

    def holds(self, other: "Curve") -> Relation:
        """Place another family inside this one, on its edge or outside."""
        if other == self:
            return "inside"
        return "outside" if self == STRAIGHT else "unknown"


STRAIGHT = Curve("linear")
