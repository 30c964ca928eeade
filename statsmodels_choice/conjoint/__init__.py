"""Conjoint analysis: designs, survey files, and segments of respondents."""

from ._comparison import DesignComparison, compare_designs
from ._criteria import efficiency, sample_size
from ._designs import make_design
from ._files.choicemodelr import read_choicemodelr
from ._files.joining import join_answers
from ._files.qualtrics import read_qualtrics
from ._segment import segment
from ._segmentation import Segmentation
from ._validation import SegmentValidation, validate_segments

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
