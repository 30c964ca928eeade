"""PATHMOX: trees whose leaves hold different models."""

from .model import Pathmox
from .profiles import segment_profiles
from .two_segments import compare_segments

__all__ = ["Pathmox", "compare_segments", "segment_profiles"]
