"""Conjoint analysis: designs, survey files, and segments of respondents."""

from .comparison import DesignComparison, compare_designs
from .criteria import efficiency
from .designs import make_design
from .files.choicemodelr import read_choicemodelr
from .files.joining import join_answers
from .files.qualtrics import read_qualtrics
from .power import sample_size
from .segmentation import Segmentation
from .segments import segment
from .validation import SegmentValidation, validate_segments

__all__ = [
    "DesignComparison",
    "SegmentValidation",
    "Segmentation",
    "compare_designs",
    "efficiency",
    "join_answers",
    "make_design",
    "read_choicemodelr",
    "read_qualtrics",
    "sample_size",
    "segment",
    "validate_segments",
]
