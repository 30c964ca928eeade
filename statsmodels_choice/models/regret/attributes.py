"""The attributes under which pure regret is an ordinary logit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._keywords import explains_keywords
from ...data.blocks import make_blocks
from ...data.formula.design import Design
from ...data.reading import columns as col
from ...data.reading.prepare import prepare
from ...kernels import regret, regret_curves
from .options import check_signs


@explains_keywords
def pure_regret_attributes(
    data: pd.DataFrame,
    signs: Mapping[str, int],
    groups: Any,
    *,
    panel: Any = None,
    avail: Any = None,
) -> pd.DataFrame:
    """Transform attributes so that a logit on them is the pure regret model.

    With d another available row's value less the row's own, the result is
    -Σ max(0, d) for a positive sign and -Σ min(0, d) for a negative one. As in
    Stata's ``randregret_pure`` the minus is included, so that `ConditionalLogit`
    returns the regret coefficients. It takes O(J log J) for a set of J rows.

    Parameters
    ----------
    data : DataFrame
        Long data.
    signs : dict
        The columns to transform, each with the sign of its coefficient, 1 or -1.
    groups, panel, avail
        As in ``from_formula``.

    Returns
    -------
    DataFrame
        The columns of `signs`, on the index of `data`. Unavailable rows, and sets
        with a missing value, are NaN.

    Examples
    --------
    >>> data = pd.DataFrame({"set": 1, "tt": [23, 27, 35]})
    >>> pure_regret_attributes(data, {"tt": -1}, "set").tt.tolist()
    [0.0, 4.0, 20.0]
    """
    checked, frame = check_signs(signs), col.as_frame(data)
    keywords = {"groups": groups, "panel": panel, "avail": avail}
    design = Design.from_columns(list(checked))
    design.learn([], None)
    read = prepare(frame, design, keywords)
    form = regret.Form("pure", np.arange(len(checked)), None)
    out = np.full((len(frame), len(checked)), np.nan)
    for block in make_blocks(read):
        x = form.attributes(block.x)
        sums = regret_curves.pure_sums(x, np.array(list(checked.values())))
        out[read.rows[block.rows]] = 0.0 - sums.transpose(1, 2, 0)
    return pd.DataFrame(out, frame.index, list(checked))
