"""Conjoint analysis: designs, survey files, effects, markets and segments."""

from ._amce import amce, marginal_means
from ._amce_results import LevelEffects
from ._comparison import DesignComparison, compare_designs
from ._criteria import efficiency, sample_size
from ._designs import make_design
from ._files.choicemodelr import read_choicemodelr
from ._files.joining import join_answers
from ._files.maxdiff import read_maxdiff
from ._files.ngene import read_ngene
from ._files.qualtrics import read_qualtrics
from ._files.terms import main_effects
from ._market import simulate_market
from ._market_results import MarketShares
from ._segment import segment
from ._segmentation import Segmentation
from ._validation import SegmentValidation, validate_segments

__all__ = [
    "DesignComparison",
    "LevelEffects",
    "MarketShares",
    "SegmentValidation",
    "Segmentation",
    "amce",
    "compare_designs",
    "efficiency",
    "join_answers",
    "main_effects",
    "make_design",
    "marginal_means",
    "read_choicemodelr",
    "read_maxdiff",
    "read_ngene",
    "read_qualtrics",
    "sample_size",
    "segment",
    "simulate_market",
    "validate_segments",
]
