"""A rule at given parameters, as a kind of response asks things of it."""

from collections.abc import Callable

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import Block
from ..data.blocks.block import with_reference
from . import matched
from .base import Rule
from .evaluation import with_offset

_LEAST_PROBABILITY = 1e-300
"""A floor that keeps logarithms finite."""


class _Matching:
    """What matched sets need, from a subclass's utilities."""

    def utilities(self, block: Block) -> Floats:
        raise NotImplementedError

    def inclusion(self, block: Block, cases: Ints) -> Floats:
        """Return each row's probability (J, n) of being among so many cases."""
        return matched.inclusion_probabilities(self.utilities(block), cases)

    def case_log_odds(self, block: Block, cases: Ints) -> Floats:
        """Return log odds (J, n) of independent rows that expect so many cases."""
        return matched.tilted(self.utilities(block), cases)


class RuleChooser(_Matching):
    """A `Chooser` that follows a rule, with parameters (P, ..., 1 or n)."""

    def __init__(self, rule: Rule, params: Floats) -> None:
        self.is_linear = rule.is_linear
        self._rule = rule
        self._params = params

    def probabilities(self, block: Block) -> Floats:
        """Return the rule's."""
        return self._rule.probabilities(self._params, block)

    def utilities(self, block: Block) -> Floats:
        """Return utilities with the offset, less the reference row's."""
        relative = self._rule.relative(self._params, block, 0).value
        return with_reference(with_offset(relative, block))


class GivenChooser(_Matching):
    """A `Chooser` whose probabilities (J, n) of one choice a function gives."""

    def __init__(self, function: Callable[[Block], Floats], is_linear: bool) -> None:
        self.is_linear = is_linear
        self._function = function

    def probabilities(self, block: Block) -> Floats:
        """Return the function's."""
        return self._function(block)

    def utilities(self, block: Block) -> Floats:
        """Return their logarithms."""
        return np.log(np.maximum(self._function(block), _LEAST_PROBABILITY))
