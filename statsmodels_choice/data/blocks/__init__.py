"""Dense blocks of equally sized choice sets: what every likelihood is summed over."""

from .block import Block
from .cohort import Cohort
from .layout import SMALL_CELLS, Layout, lay_out, make_blocks

__all__ = ["SMALL_CELLS", "Block", "Cohort", "Layout", "lay_out", "make_blocks"]
