"""Draw choices from a model."""

from typing import Any

import numpy as np
import pandas as pd

from .._keywords import refuse_unknown
from .._random import generator
from .._typing import Floats, Mask, Seed
from ..data.formula.namespace import capture
from ..data.reading import sources
from ..data.sets import Sets
from .arguments import parameter_vector
from .base import ChoiceModel


def simulate_choices(
    model: Any,
    data: Any = None,
    params: Any = None,
    *,
    seed: Seed = 0,
    **keywords: Any,
) -> pd.Series:
    """Draw one choice in every set.

    Parameters
    ----------
    model : str, model or results
        A formula, which means a conditional logit and needs no response; or any
        model of this package; or its results.
    data : DataFrame, optional
        Long data. For a model or results the default is the estimation data.
    params : dict, Series or array_like, optional
        The true parameters. For results the default is the estimates.
    seed : int, Generator or None, default 0
        Change it to get another sample.
    **keywords
        With a formula, the keywords of ``from_formula``; otherwise those of
        ``predict``.

    Returns
    -------
    Series
        On the index of the data: 1 on the chosen rows and 0 on the others, or NaN
        throughout a set that was dropped. A set with a frequency weight gets one
        draw. A latent class model draws one class for each respondent.

    Examples
    --------
    >>> data = pd.DataFrame({"set": [1, 1, 2, 2], "price": [1, 9, 9, 1]})
    >>> simulate_choices("~ price", data, {"price": -5}, groups="set").tolist()
    [1, 0, 0, 1]
    """
    if params is None:
        params = getattr(model, "params", None)
    if params is None:
        raise TypeError("simulate_choices needs params=, unless it is given results.")
    rng = generator(seed)
    if isinstance(model, str):
        namespace = capture(keywords.pop("eval_env", None), depth=1)
        columns, options, unknown = sources.split_keywords(keywords)
        refuse_unknown(unknown, sources.DATA_KEYWORDS, "simulate_choices")
        spec, read = sources.read_formula(
            model, data, namespace, columns, options, False
        )
        beta = parameter_vector(params, spec.design.names, "params")
        utility: Floats = read.exog @ beta + (
            0.0 if read.offset is None else read.offset
        )
    else:
        model = getattr(model, "model", model)
        if not isinstance(model, ChoiceModel):
            raise TypeError(
                "simulate_choices takes a formula, a model or results first, not "
                f"{type(model).__name__}."
            )
        read, sample = model._read(data, keywords)
        spec = model._spec
        utility = model._log_chances(read, sample, model._vector(params), rng)
    chosen = draw(utility, read.sets, rng)
    out = read.on_input(chosen, read.settled, spec.response or "choice")
    return out if out.hasnans else out.astype(int)


def draw(utility: Floats, sets: Sets, rng: np.random.Generator) -> Mask:
    """Mark one row per set. The largest of utility plus Gumbel noise is logit."""
    noisy, chosen = (
        utility + rng.gumbel(size=len(utility)),
        np.zeros(len(utility), bool),
    )
    chosen[np.lexsort((noisy, sets.codes))[np.cumsum(sets.sizes) - 1]] = True
    return chosen
