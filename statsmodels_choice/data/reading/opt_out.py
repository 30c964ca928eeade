"""Notice an opt-out that the formula takes for an ordinary offer."""

import numpy as np

from ..dataset import ChoiceData
from . import columns as col

_MOST_ROWS = 20_000


def lacks_constant(data: ChoiceData) -> bool:
    """Tell whether the rows that a column ``opt_out`` marks have no constant."""
    if not col.has_column(data.frame, "opt_out"):
        return False
    marked = col.as_truth(data.values("opt_out", "opt_out"))[0]
    if np.isnan(marked).any() or data.sets.tally(marked > 0).max() != 1:
        return False
    rows = np.arange(min(len(marked), _MOST_ROWS))
    first = data.sets.any_row()[data.sets.codes[rows]]
    x = (data.matrix.take(rows) - data.matrix.take(first)).T
    y = marked[rows] - marked[first]
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    return bool(np.abs(y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).max() > 1e-6)
