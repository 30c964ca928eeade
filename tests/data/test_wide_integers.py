"""Nothing wraps round where the default integer has 32 bits, as on Windows."""

import numpy as np
import pandas as pd

from statsmodels_choice._data.sets import Sets
from statsmodels_choice.conjoint._files import tables


def test_long_numbers_in_a_file(monkeypatch):
    monkeypatch.setattr(tables, "int", np.int32, raising=False)
    found = tables.typed(pd.Series(["5551234567", "7"]), ",")
    assert found.tolist() == [5551234567, 7]


def test_pairs_of_narrow_codes():
    n = 2**16 + 1
    sets = Sets(np.array([0, n - 1], dtype=np.int32), pd.RangeIndex(n))
    assert not sets.repeating(np.zeros(2, dtype=np.int32), n - 1).any()
