"""Conjoint analysis: segments of respondents, and experimental designs."""

from .comparison import DesignComparison, compare_designs
from .criteria import efficiency
from .designs import make_design
from .segmentation import Segmentation
from .segments import segment
from .validation import SegmentValidation, validate_segments

__all__ = [
    "DesignComparison",
    "SegmentValidation",
    "Segmentation",
    "compare_designs",
    "efficiency",
    "make_design",
    "segment",
    "validate_segments",
]
