"""What a kind of response asks of a model, and the draws that the kinds share."""

from typing import NamedTuple, Protocol

import numpy as np

from ..._typing import Floats, Ints
from ..blocks.block import Block

SHARE_DRAWS = 1000
"""The number of answers behind a simulated share."""


class Chooser(Protocol):
    """People with given tastes. Arrays are (..., J, n), with any draws first."""

    is_linear: bool

    def probabilities(self, block: Block) -> Floats:
        """Return each row's probability in a single choice."""

    def utilities(self, block: Block) -> Floats:
        """Return utilities of which, if `is_linear`, a single choice is the logit."""

    def inclusion(self, block: Block, cases: Ints) -> Floats:
        """Return each row's probability of being among so many cases."""

    def case_log_odds(self, block: Block, cases: Ints) -> Floats:
        """Return log odds of independent rows that expect about so many cases."""


class Totals(NamedTuple):
    """How many ranks, answers or cases each set is to have.

    `fractional` says that they are sums of shares, and count nobody.
    """

    values: Floats
    fractional: bool = False


def pick(utility: Floats, rng: np.random.Generator) -> Ints:
    """Choose a row of each set. The largest of utility plus Gumbel noise is logit."""
    return (utility + rng.gumbel(size=utility.shape)).argmax(axis=0)
