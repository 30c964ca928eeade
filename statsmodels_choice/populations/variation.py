"""How coefficients vary at random, for telling whether one model nests another."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from .distributions import SIGNS


@dataclass(frozen=True)
class Variation:
    """The random part of a fit.

    Attributes
    ----------
    links : dict
        Maps a column, and a column whose draws move it, to the loading; None if free.
    kinds, draws : dict
        Each random column's distribution, and what identifies its simulation error.
    money : str or None
        The cost column, if the other parameters are willingness to pay.
    adaptive : bool
        Whether the draws are adaptive, and so have little noise.
    """

    links: Mapping[tuple[str, str], float | None] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    draws: Mapping[str, Hashable] = field(default_factory=dict)
    money: str | None = None
    adaptive: bool = False

    def shares_draws(self, small: "Variation") -> bool:
        """Tell whether a smaller model has the same simulation error."""
        return all(small.draws[n] == self.draws.get(n) for _, n in small.links)

    def is_linear(self, column: str) -> bool:
        """Tell whether a column's parameter is its mean taste."""
        return self.kinds.get(column, "normal") not in SIGNS

    def is_coefficient(self, column: str) -> bool:
        """Tell whether it is the mean utility coefficient too."""
        return not self.money and self.is_linear(column)
