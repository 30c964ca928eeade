"""Dense blocks of equally sized choice sets: what every likelihood is summed over."""

from .block import Block
from .cohort import Cohort

__all__ = ["Block", "Cohort"]
