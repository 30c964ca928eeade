"""PATHMOX: trees whose leaves hold different models."""

from ..inference.segments import segment_profiles
from . import storage as storage  # It tells pickle how to save trees.
from .model import Pathmox
from .two_segments import compare_segments

__all__ = ["Pathmox", "compare_segments", "segment_profiles"]
