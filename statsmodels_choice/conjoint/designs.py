"""Optimal designs for choice experiments."""

import keyword
import math
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from .._keywords import explains_keywords
from .._messages import check_count, count, listing, warn
from .._random import generator, streams
from .._typing import Array, ArrayLike, Environment, Floats, Ints, Seed
from ..data.formula.design import Design
from ..data.formula.namespace import capture
from ..data.reading import columns as col
from ..data.reading.identification import independent_columns
from ..estimation import jobs
from ..exceptions import IdentificationError, InferenceWarning
from . import exchange
from .criteria import prior_draws

MAX_SETS, MAX_ALTS, MAX_TERMS, MAX_LEVELS = 2_000, 20, 200, 100
_MOST_COMBINATIONS, _MOST_ROWS = 100_000, 100_000_000
_IDS = ("respondent", "block", "set", "alt", "choice", "Sum")
Levels = dict[str, Array | pd.Categorical]


def _levels(attributes: Mapping[str, int | ArrayLike]) -> Levels:
    """Return each attribute's levels as an array; text keeps the order given."""
    if not isinstance(attributes, Mapping) or not attributes:
        raise TypeError(
            "attributes must map names to levels, as in "
            "{'brand': ['a', 'b'], 'size': 3}."
        )
    out: Levels = {}
    for name, levels in attributes.items():
        if not isinstance(name, str) or name in _IDS:
            raise ValueError(
                f"An attribute needs a text name other than {listing(_IDS)}."
            )
        if isinstance(levels, int | np.integer):
            levels = range(1, min(int(levels), MAX_LEVELS + 1) + 1)
        values = col.native(pd.Series(levels))
        if not (2 <= len(values) <= MAX_LEVELS and values.is_unique) or values.hasnans:
            raise ValueError(f"{name!r} needs from 2 to {MAX_LEVELS} distinct levels.")
        if values.dtype.kind in "if" and not values.is_monotonic_increasing:
            raise ValueError(
                f"List the levels of {name!r} in rising order, which is that of its "
                "coefficients."
            )
        plain = values.dtype.kind in "bif"
        out[name] = (
            values.to_numpy() if plain else pd.Categorical(values, values.tolist())
        )
    return out


def _frame(levels: Levels, numbers: Ints) -> pd.DataFrame:
    pairs = zip(levels.items(), numbers.T, strict=True)
    return pd.DataFrame({name: values[at] for (name, values), at in pairs})


def _matrix(design: Design, frame: pd.DataFrame, learn: bool = False) -> Floats:
    rows = np.arange(len(frame))
    values = {n: f.evaluate(frame, rows, learn)[0] for n, f in design.factors.items()}
    if learn:
        design.learn([], None, MAX_TERMS)
    return design.matrix(values, None, len(frame))


def _coder(
    formula: str, levels: Levels, namespace: EvalEnvironment
) -> tuple[Design, exchange.Coder]:
    """Tabulate each column over the attributes that it reads."""
    sizes = np.array([len(values) for values in levels.values()])
    every = _frame(levels, np.arange(sizes.max())[:, None] % sizes)
    design = Design.from_formula(formula, every, namespace)
    if len(design.parts) > 1:
        raise ValueError(
            "A design's alternatives have no labels, so its formula has one part."
        )
    design.check_size(every, np.arange(len(every)), limit=MAX_TERMS)
    _matrix(design, every, learn=True)
    tables, matrices = [], {}
    strides = np.zeros((len(sizes), len(design.names)), dtype=int)
    columns = zip(design.columns, design.column_inputs(), strict=True)
    for k, (column, inputs) in enumerate(columns):
        shape = tuple(len(v) if name in inputs else 1 for name, v in levels.items())
        if math.prod(shape) > _MOST_COMBINATIONS:
            raise ValueError(
                f"{column.name!r} has over {_MOST_COMBINATIONS:,} combinations of "
                "levels."
            )
        place = np.cumprod((1, *shape[:-1]))
        if shape not in matrices:
            numbers = np.arange(math.prod(shape))[:, None] // place % shape
            matrices[shape] = _matrix(design, _frame(levels, numbers))
        tables.append(matrices[shape][:, k])
        strides[:, k] = place * (np.array(shape) > 1)
        if not np.isfinite(tables[-1]).all():
            raise ValueError(f"{column.name!r} is not finite at some levels.")
    if unused := [n for n, row in zip(levels, strides, strict=True) if not row.any()]:
        warn(
            f"The formula does not use {listing(unused)}, whose levels are random.",
            InferenceWarning,
        )
    lengths = np.array([len(table) for table in tables])
    starts = lengths.cumsum() - lengths
    return design, exchange.Coder(np.concatenate(tables), starts, strides)


def _default_formula(names: Iterable[str]) -> str:
    quoted = (
        n if n.isidentifier() and not keyword.iskeyword(n) else f"Q({n!r})"
        for n in names
    )
    return "~ " + " + ".join(f"C({name}, Sum)" for name in quoted)


@explains_keywords
def make_design(
    attributes: Mapping[str, int | ArrayLike],
    n_sets: int,
    n_alts: int = 2,
    n_blocks: int = 1,
    *,
    formula: str | None = None,
    prior_mean: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    n_respondents: int | None = None,
    n_starts: int = 10,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: Environment = None,
) -> pd.DataFrame:
    """Find a D-optimal design for a conditional logit, by coordinate exchange.

    Parameters
    ----------
    attributes : dict
        Maps each name to its levels, or to their number.
    n_sets : int
        Choice sets in all blocks together, up to 2,000.
    n_alts : int, default 2
        Unlabelled alternatives in each set, up to 20.
    n_blocks : int, default 1
        Surveys of equal length, each as informative as swapping sets can make it.
    formula : str, optional
        The model's terms. The default is every attribute in effects coding,
        ``C(name, Sum)``. A linear term is given its extreme levels.
    prior_mean : dict, Series or array_like, optional
        Expected coefficients. The default, zero, gives a utility-neutral design.
    prior_cov : float, dict or array_like, optional
        Their variances or covariance, for a Bayesian design: one that maximises the
        mean log determinant of the information over 128 draws from this prior.
    n_respondents : int, optional
        Repeat the blocks in turn for this many people, in a column ``respondent``.
    n_starts : int, default 10
        Random designs to improve.
    seed : int, Generator or None, default 0
    n_jobs : int, optional
        Starts to run at once; by default, several if the work is long.
        Results do not depend on it.
    progress : bool, optional
        Whether to show a bar. By default long work does, but not in a log.
    eval_env : optional
        As in ``from_formula``.

    Returns
    -------
    DataFrame
        Long data with ``block``, ``set``, ``alt`` and the attributes.
        ``attrs["formula"]`` and ``attrs["terms"]`` hold the model and its coefficients'
        names.

    Examples
    --------
    >>> make_design({"brand": ["a", "b", "c"], "price": [1, 2]}, 6).shape
    (12, 5)
    """
    levels = _levels(attributes)
    check_count(n_sets, "n_sets", 1, MAX_SETS)
    check_count(n_alts, "n_alts", 2, MAX_ALTS)
    check_count(n_blocks, "n_blocks", 1, n_sets)
    check_count(n_starts, "n_starts", 1)
    if n_sets % n_blocks:
        raise ValueError(f"{n_sets} sets do not divide into {n_blocks} equal blocks.")
    each = n_sets // n_blocks * n_alts
    if n_respondents is not None:
        check_count(n_respondents, "n_respondents", 1, _MOST_ROWS // each)
    formula = _default_formula(levels) if formula is None else formula
    design, coder = _coder(formula, levels, capture(eval_env, depth=1))
    names, sizes = design.names, np.array([len(values) for values in levels.values()])
    if n_sets * (n_alts - 1) < len(names):
        raise IdentificationError(
            f"{count(n_sets, 'set')} of {n_alts} cannot identify {len(names)} "
            f"coefficients. Use at least {-(-len(names) // (n_alts - 1))} sets."
        )
    if math.prod(sizes.tolist()) < n_alts:
        raise ValueError(
            f"These attributes cannot make {n_alts} different alternatives."
        )
    # Columns of range one make the search's ridge mean the same in any units.
    tables = np.split(coder.table, coder.starts[1:])
    scale = np.array([np.ptp(table) or 1.0 for table in tables])
    coder = coder._replace(table=np.concatenate([*map(np.divide, tables, scale)]))
    betas = prior_draws(names, prior_mean, prior_cov) * scale
    job = partial(exchange.search, (n_sets, n_alts), sizes, coder, betas)
    rngs = streams(generator(seed), n_starts)
    found = jobs.run(job, rngs, n_jobs, "Starts", progress)
    best = max(found, key=lambda end: end[0])[1]
    x = coder.rows(best)
    kept = independent_columns((x - x[:, :1]).reshape(-1, len(names)))[0]
    if not kept.all():
        raise IdentificationError(
            f"No design was found that identifies {listing(np.array(names)[~kept])}. "
            "Remove terms that repeat others, or add sets or levels."
        )
    best = best[exchange.blocked(x, betas.mean(axis=0), n_blocks)]
    row = np.arange(n_sets * n_alts if n_respondents is None else n_respondents * each)
    at = row % (n_sets * n_alts)
    ids = {} if n_respondents is None else {"respondent": row // each + 1}
    ids |= {"block": at // each + 1, "set": at // n_alts + 1, "alt": at % n_alts + 1}
    out = pd.DataFrame(ids).join(_frame(levels, best.reshape(-1, len(sizes))[at]))
    out.attrs = {"formula": formula, "terms": names}
    return out
