"""Conjoint analysis: segments of respondents, and experimental designs."""

from .comparison import DesignComparison, compare_designs
from .criteria import efficiency
from .designs import make_design
from .segmentation import Segmentation
from .segments import segment

__all__ = [
    "DesignComparison",
    "Segmentation",
    "compare_designs",
    "efficiency",
    "make_design",
    "segment",
]
