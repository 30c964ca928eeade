"""Draw choices from a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.arguments import parameter_vector
from .._core.fitted import FittedModel, Model, Results, model_of, refuse_segments
from .._data.dataset import SampleStats
from .._data.expressions import capture
from .._data.read import DATA_KEYWORDS, read_formula, split_keywords
from .._estimation.population import Homogeneous, Population
from .._estimation.prediction import Predictor, simulate
from .._rules.base import Setting
from .._rules.lookup import bound_rule
from .._typing import ArrayLike, Seed, Table
from .._utils.messages import refuse_unknown
from .._utils.random import generator


def simulate_choices(
    model: str | Model | Results,
    data: Table | None = None,
    params: ArrayLike | None = None,
    *,
    seed: Seed = 0,
    total: int | None = None,
    **keywords: object,
) -> pd.Series:
    """Draw an answer in every set, of the model's kind of response.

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
    total : int, optional
        How many rows each set ranks, how many answers it counts, or how many cases it
        has. The default is as in the estimation data. Other data get a full ranking, or
        the totals of their response column, or else one. Shares are those of 1,000
        answers.
    **keywords
        With a formula, the keywords of ``from_formula``; otherwise those of
        ``predict``.

    Returns
    -------
    Series
        On the index of the data: the response column, as the model reads it, or NaN
        throughout a set that was dropped. A set with a frequency weight gets one
        draw. A latent class model draws one class for each respondent.

    Examples
    --------
    >>> data = pd.DataFrame({"set": [1, 1, 2, 2], "price": [1, 9, 9, 1]})
    >>> simulate_choices("~ price", data, {"price": -5}, groups="set").tolist()
    [1, 0, 0, 1]
    """
    fit = None
    if params is None:
        refuse_segments(model, "simulate_choices")
        params = getattr(model, "params", None)
        fitted = getattr(model, "core", None)
        if params is not None and isinstance(fitted, FittedModel):
            fit = fitted
            params = fit.record.params
    if params is None:
        raise TypeError("simulate_choices needs params=, unless it is given results.")
    if isinstance(model, str):
        if data is None:
            raise TypeError("simulate_choices needs data, if it is given a formula.")
        columns, options, unknown = split_keywords(keywords)
        namespace = capture(unknown.pop("eval_env", None), depth=1)
        refuse_unknown(unknown, DATA_KEYWORDS, "simulate_choices")
        spec, read = read_formula(model, data, namespace, columns, options, False)
        blank = replace(read, chosen=np.zeros(len(read.rows), bool), response="choice")
        setting = Setting(spec.design, SampleStats.of(blank, spec.design))
        population: Population = Homogeneous(bound_rule("utility", setting))
    else:
        core = model_of(model, "Unless it is given a formula, simulate_choices").core
        spec = core.spec
        population = core.population
        read = (fit or core).read(data, keywords)
        params = core.with_unused_at_zero(params)
    values = parameter_vector(params, population.names, "params")
    answers = simulate(Predictor(population, read), values, generator(seed), total)
    out = read.on_input(answers, read.settled, spec.response or "choice")
    return out if out.hasnans or (answers % 1).any() else out.astype(np.int64)
