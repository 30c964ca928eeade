"""PATHMOX: trees whose leaves hold different models."""

from .._inference.segment_profiles import segment_profiles
from . import _storage as _storage  # It tells pickle how to save trees.
from ._model import Pathmox
from ._two_segments import compare_segments

__all__ = ["Pathmox", "compare_segments", "segment_profiles"]
