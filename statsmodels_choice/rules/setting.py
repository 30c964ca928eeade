"""What a rule is told about a model, and what it declares in return."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._keywords import explains_keywords
from .._messages import suggestion
from ..data.dataset import Facts
from ..data.formula.design import Design


@dataclass(frozen=True)
class Setting:
    """A model's columns and the facts of its data, without the data."""

    design: Design
    facts: Facts

    @property
    def columns(self) -> list[str]:
        """The names of the design's columns, each of which has a coefficient."""
        return self.design.names

    def find_alternatives(self, labels: Iterable[Hashable], role: str) -> list[int]:
        """Return the positions of some alternatives that an option names."""
        known = self.design.alternatives
        if not known:
            raise ValueError(f"{role} names alternatives, so the model needs alt=.")
        where: dict[Hashable, int] = {str(label): i for i, label in enumerate(known)}
        where |= {label: i for i, label in enumerate(known)}
        for label in (labels := list(labels)):
            if label not in where and str(label) not in where:
                raise ValueError(
                    f"{role} names {label!r}, which is not among the alternatives. "
                    + suggestion(label, known)
                )
        return [where[label if label in where else str(label)] for label in labels]

    @property
    def n_people(self) -> int:
        """The number of respondents; without a panel, of sets."""
        return self.facts.n_respondents or self.facts.n_sets


@explains_keywords
@dataclass(frozen=True)
class Shape:
    """A parameter of a rule that is not the coefficient of a column.

    Attributes
    ----------
    name : str
    start : float
        Where the search begins.
    lower, upper : float
        Its bounds, which an estimate may reach.
    null : float, optional
        A value of special meaning, which ``lr_tests()`` then tests.
    """

    name: str
    start: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    null: float | None = None


class SpecialCase(NamedTuple):
    """A model that a rule nests: some shapes at one value or, with None, all equal.

    `n_on_bound` counts the restrictions that are referred to a bound, and `n_lost` the
    other shapes that then have no effect.
    """

    shapes: tuple[str, ...]
    value: float | None
    n_on_bound: int = 0
    n_lost: int = 0

    @property
    def df(self) -> int:
        """The number of restrictions."""
        return len(self.shapes) - (self.value is None)
