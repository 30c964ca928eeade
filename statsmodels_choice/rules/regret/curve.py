"""Which kinds of regret are special cases of which."""

from dataclasses import dataclass

from ..curves import STRAIGHT, Curve, Relation


@dataclass(frozen=True)
class RegretCurve(Curve):
    """`shape` is None where it is free or absent; `size` is that of all sets."""

    shape: float | None
    size: float | None

    def holds(self, other: Curve) -> Relation:
        """Place another family inside this one, on its edge or outside."""
        free, general = self.shape is None, self.kind == "generalized"
        if other == self:
            return "inside"
        if other == STRAIGHT and free and general and self.size:
            return "edge"
        if not isinstance(other, RegretCurve) or other.size != self.size:
            return "outside"
        if other.kind == "pure" and self.kind == "mu" and not self.shape:
            return "edge" if free else "inside"
        if free and other.kind in ("classic", self.kind):
            edge = other.shape == 0 or (general and other.kind == "classic")
            return "edge" if edge else "inside"
        return "outside"
