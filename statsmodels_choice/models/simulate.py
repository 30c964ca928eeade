"""Draw choices from a model."""

import numpy as np
import pandas as pd

from .._keywords import refuse_unknown
from .._random import generator
from .._typing import ArrayLike, Floats, Mask, Seed, Table
from ..core.arguments import parameter_vector
from ..core.interfaces import Model, Results, model_of
from ..data.formula.namespace import capture
from ..data.reading import sources
from ..data.sets import Sets


def simulate_choices(
    model: str | Model | Results,
    data: Table | None = None,
    params: ArrayLike | None = None,
    *,
    seed: Seed = 0,
    **keywords: object,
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
        columns, options, unknown = sources.split_keywords(keywords)
        namespace = capture(unknown.pop("eval_env", None), depth=1)
        refuse_unknown(unknown, sources.DATA_KEYWORDS, "simulate_choices")
        spec, read = sources.read_formula(
            model, data, namespace, columns, options, False
        )
        beta = parameter_vector(params, spec.design.names, "params")
        utility: Floats = read.exog @ beta + (
            0.0 if read.offset is None else read.offset
        )
    else:
        core = model_of(model, "Unless it is given a formula, simulate_choices").core
        spec, read = core.spec, core.read(data, keywords)
        utility = core.scenario(read).log_chances(core.vector(params), rng)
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
