"""Collinear columns, and whether the restrictions of a fit resolve them.

Let D hold the differences within sets, and R'R be proportional to D'D. If the free
parameters φ move the coefficients by M φ, the data determine φ if and only if R M has
full column rank. So collinear columns do no harm if one of each group is fixed, or if
a constraint ties it down.
"""

from __future__ import annotations

import numpy as np

from .._typing import Floats, Mask
from .checks import COLLINEAR, dependencies, independent_columns, upper_factor


def has_full_rank(root: Floats) -> bool:
    """Tell whether no column is collinear."""
    lengths = np.linalg.norm(root, axis=0)
    return bool((np.abs(np.diag(root)) >= COLLINEAR * lengths).all())


def collinear_columns(root: Floats) -> Mask:
    """Mark every column that is a combination of others."""
    marked = np.zeros(len(root), dtype=bool)
    for column, others in dependencies(root / np.linalg.norm(root, axis=0)).items():
        marked[[column, *others]] = True
    return marked


def redundant_columns(root: Floats, last: Mask) -> Mask:
    """Mark columns without which the rest are independent; those in `last` first."""
    order = np.argsort(last, kind="stable")
    kept = independent_columns(root[:, order])[0]
    return ~kept[np.argsort(order)]


def free_root(root: Floats, directions: Floats) -> Floats:
    """Return the triangular root of R M, scaled so that cancelled columns are short.

    `directions` is M (K, free). Each column is divided by the length that it would have
    if its terms did not cancel, as they do under a + b = 0 for two equal columns.
    """
    lengths = np.linalg.norm(root, axis=0) @ np.abs(directions)
    return upper_factor(root @ directions / lengths)
