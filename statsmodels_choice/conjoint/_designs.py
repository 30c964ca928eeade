"""Optimal designs for choice experiments: the options and the output.

`_coding` turns levels into numbers, and `_search` finds the sets.
"""

from __future__ import annotations

import keyword
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from .._data import columns as col
from .._data.checks import independent_columns
from .._data.design import Design
from .._data.expressions import capture
from .._typing import ArrayLike, Environment, Floats, Ints, Seed
from .._utils.messages import (
    as_list,
    check_count,
    check_option,
    count,
    explains_keywords,
    listing,
)
from .._utils.random import generator
from ..exceptions import IdentificationError
from ._coding import DesignLayout, Levels, tabulate, zero_filled
from ._criteria import has_constants, prior_draws
from ._dominance import Dominance
from ._profiles import AllowedProfiles
from ._search import Problem, check_alternatives, find_sets, warn_of_repeats
from ._tasks import TaskRules, unmeasured_levels

MAX_SETS = 30_000
MAX_SETS_IN_BLOCK = 2_000
_MAX_CELLS = 20_000_000  # In the design matrix, which bounds the time and memory.
MAX_ALTS = 20
MAX_LEVELS = 100
_MAX_ROWS = 100_000_000
# A term that this many random rows cannot identify is taken to be beyond any design.
_PROBED_ROWS = 20_000
_IDS = ("respondent", "block", "set", "alt", "choice", "Sum")


def _read_levels(attributes: Mapping[str, int | ArrayLike]) -> Levels:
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
        is_numeric = values.dtype.kind in "bif"
        out[name] = (
            values.to_numpy() if is_numeric else pd.Categorical(values, values.tolist())
        )
    return out


def _default_formula(names: Iterable[str]) -> str:
    quoted = (
        n if n.isidentifier() and not keyword.iskeyword(n) else f"Q({n!r})"
        for n in names
    )
    return "~ " + " + ".join(f"C({name}, Sum)" for name in quoted)


def _with_opt_out(formula: str) -> str:
    """Add the term to the first part, which ends at a bar outside any brackets."""
    depth = np.cumsum([(c in "([") - (c in ")]") for c in formula])
    bars = (i for i, c in enumerate(formula) if c == "|" and not depth[i])
    end = next(bars, len(formula))
    return f"{formula[:end].rstrip()} + opt_out {formula[end:]}".rstrip()


def _read_layout(
    levels: Levels, n_alts: int | None, labels: Iterable[Hashable] | None, opt_out: bool
) -> DesignLayout:
    """Check the options that say which rows a set has."""
    check_option("opt_out", opt_out, (True, False))
    if opt_out and "opt_out" in levels:
        raise ValueError("opt_out=True makes the column 'opt_out'. Rename yours.")
    if labels is None:
        n_alts = 2 if n_alts is None else n_alts
        check_count(n_alts, "n_alts", 2 - opt_out, MAX_ALTS)
        return DesignLayout(levels, np.arange(1, n_alts + opt_out + 1), bool(opt_out))
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError("labels must be a list, as in ['bus', 'train'].")
    names = pd.Series([*labels, *["none"] * opt_out], dtype=object).tolist()
    size = len(names) - opt_out
    check_count(size, "The number of labels", 2 - opt_out, MAX_ALTS)
    if len(set(map(str, names))) < len(names) or pd.isna(names).any():
        raise ValueError(
            f"labels must be distinct and not missing, but are {listing(names, 21)}."
            + " opt_out=True adds 'none' itself." * opt_out
        )
    if n_alts not in (None, size):
        raise ValueError(
            f"n_alts is {n_alts}, but there are {size} labels. Leave n_alts out."
        )
    return DesignLayout(levels, pd.Categorical(names, names), bool(opt_out))


def _lacks_opt_out(
    formula: str, layout: DesignLayout, namespace: EvalEnvironment
) -> bool:
    """Tell whether there is an opt-out for which the formula has no constant."""
    if not layout.opt_out:
        return False
    design = Design.from_formula(formula, layout.example_rows(), namespace)
    marks_opt_out = {n for n, f in design.factors.items() if f.inputs == ["opt_out"]}
    marks_opt_out |= {
        n for n in ("alt", "C(alt)", "C(alt, Sum)") if n in design.factors
    }
    return not (
        has_constants(design)
        or any(len(t) == 1 and t[0] in marks_opt_out for t in design.parts[0])
    )


def _refuse_slopes(prior_mean: ArrayLike | None, levels: Levels) -> None:
    """Refuse a prior for attributes' slopes, which the default formula lacks."""
    if not isinstance(prior_mean, Mapping | pd.Series):
        return
    if slopes := [name for name in dict(prior_mean) if name in levels]:
        raise ValueError(
            f"prior_mean gives a slope for {listing(slopes)}, but that is not a "
            "parameter of the default formula, in which each level has its own effect. "
            "Give the model that you plan to fit, as in formula='~ brand + price'."
        )


def _coefficients(
    names: list[str], mean: ArrayLike | None, cov: ArrayLike | None, opt_out_added: bool
) -> Floats:
    """Draw from the prior, which need not cover a term that the user did not write."""
    listed = [v for v in (mean, cov) if not isinstance(v, pd.Series | pd.DataFrame)]
    if opt_out_added and any(
        np.asarray(v).shape[:1] == (len(names) - 1,) for v in listed
    ):
        draws = prior_draws([n for n in names if n != "opt_out"], mean, cov)
        return np.insert(draws, names.index("opt_out"), 0.0, axis=1)
    return prior_draws(names, mean, cov)


def _check_identified(x: Floats, names: list[str], problem: str, remedy: str) -> None:
    """Refuse terms that differences within the sets x (sets, rows, K) leave open."""
    kept = independent_columns((x - x[:, :1]).reshape(-1, len(names)))[0]
    if not kept.all():
        raise IdentificationError(
            f"{problem} {listing(np.array(names)[~kept])}. {remedy}"
        )


def _remedy(layout: DesignLayout, profiles: AllowedProfiles, design: Design) -> str:
    """Say why no design at all identifies some term."""
    if lost := profiles.lost_levels():
        return (
            f"forbid leaves no alternative with {', '.join(lost[:5])}. Remove that "
            "level, or loosen forbid."
        )
    text = "Remove terms that repeat others" + (
        ", or loosen forbid, which may tie attributes together."
        if profiles.restricted
        else "."
    )
    if layout.opt_out and design.by_alternative:
        text += " With '| 1' the opt-out has its constant already."
    return text


def _check_blocks(n_sets: int, n_blocks: int, allow_repeats: bool) -> None:
    """Refuse blocks that are unequal, or more sets than the search can take."""
    check_count(n_sets, "n_sets", 1)
    check_count(n_blocks, "n_blocks", 1, n_sets)
    if n_sets % n_blocks:
        raise ValueError(
            f"{n_sets} sets do not divide into {n_blocks} equal blocks. n_sets counts "
            "the sets of all blocks together."
        )
    together = n_sets if allow_repeats else n_sets // n_blocks
    if n_sets > MAX_SETS or together > MAX_SETS_IN_BLOCK:
        raise ValueError(
            f"n_sets is {n_sets:,} in {count(n_blocks, 'block')}, but a design may "
            f"have {MAX_SETS:,} sets, and {MAX_SETS_IN_BLOCK:,} in one block or with "
            "allow_repeats=True. Use fewer; respondents can share a block."
        )


def _long_data(
    layout: DesignLayout, best: Ints, zeros: list[str], n_blocks: int, n: int | None
) -> pd.DataFrame:
    """Write the sets as long data, for `n` respondents if that is given."""
    size = len(layout.alternatives)
    # Add any opt-out's row, and then a column for each row's place in its set.
    padded = np.pad(best, ((0, 0), (0, layout.opt_out), (0, 0)))
    places = np.tile(np.arange(size), len(best))
    coded = np.column_stack([padded.reshape(-1, best.shape[2]), places])
    rows_per_block = len(coded) // n_blocks
    row = np.arange(len(coded) if n is None else n * rows_per_block)
    source = row % len(coded)  # Respondents take the blocks in turn.
    ids = {} if n is None else {"respondent": row // rows_per_block + 1}
    ids |= {"block": source // rows_per_block + 1, "set": source // size + 1}
    return pd.DataFrame(ids).join(layout.frame(coded[source], zeros))


@explains_keywords
def make_design(
    attributes: Mapping[str, int | ArrayLike],
    n_sets: int,
    n_alts: int | None = None,
    n_blocks: int = 1,
    *,
    formula: str | None = None,
    prior_mean: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    opt_out: bool = False,
    forbid: str | Iterable[str] | None = None,
    labels: Iterable[Hashable] | None = None,
    allow_dominated: bool = True,
    allow_repeats: bool = False,
    n_respondents: int | None = None,
    n_starts: int = 10,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: Environment = None,
) -> pd.DataFrame:
    """Find a D-optimal design for a conditional logit, by coordinate exchange.

    No block shows a task twice. A design of one attribute without a prior, as for
    MaxDiff, balances how often items appear, meet and take each position.

    Parameters
    ----------
    attributes : dict
        Maps each name to its levels, or to their number.
    n_sets : int
        Choice sets in all blocks together: up to 30,000, and 2,000 in a block.
    n_alts : int, optional
        Alternatives in each set besides any opt-out, up to 20. The default is 2, or
        the number of `labels`.
    n_blocks : int, default 1
        Versions of the survey, of equal length. Each respondent answers one.
    formula : str, optional
        The model's terms. The default is every attribute in effects coding,
        ``C(name, Sum)``. A linear term is given its extreme levels. With `labels` the
        default has a constant for each, ``| 1``, and a formula may have three parts.
    prior_mean : dict, Series or array_like, optional
        Expected coefficients. The default, zero, gives a utility-neutral design.
    prior_cov : float, dict or array_like, optional
        Their variances or covariance, for a Bayesian design: one that maximises the
        mean log determinant of the information over 128 draws from this prior.
        Above 100 sets, it maximises the log determinant of the mean information.
    opt_out : bool, default False
        Whether each set ends with a row for "none of these", marked 1 in a column
        ``opt_out``. That term is added to a formula which has no constant for it. The
        row has no attributes: the values that fill it never reach utility.
    forbid : str or list of str, optional
        Conditions that no alternative may meet, as in ``DataFrame.query``:
        ``"brand == 'a' and price == 1"``. They may use ``alt``.
    labels : list, optional
        Names for the alternatives, which go in ``alt``; the first is the base, and an
        opt-out is ``"none"``. Labelled alternatives may have the same levels.
    allow_dominated : bool, default True
        If False, no alternative is at least as good as another of its set on every
        attribute, by the part-worths of `prior_mean`. An attribute whose prior is zero
        is a tie, and a label's constant counts as an attribute.
    allow_repeats : bool, default False
        If True, only the determinant counts: a block may show a task twice, and
        nothing is balanced. This search is slow, and takes up to 2,000 sets.
    n_respondents : int, optional
        Repeat the blocks in turn for this many people, in a column ``respondent``.
    n_starts : int, default 10
        Random designs to improve. Above 100 sets at most two are needed and used, and
        a MaxDiff design takes one.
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
    layout = _read_layout(_read_levels(attributes), n_alts, labels, opt_out)
    size = len(layout.alternatives)
    namespace = capture(eval_env, depth=1)
    check_option("allow_dominated", allow_dominated, (True, False))
    check_option("allow_repeats", allow_repeats, (True, False))
    _check_blocks(n_sets, n_blocks, allow_repeats)
    check_count(n_starts, "n_starts", 1)
    if n_respondents is not None:
        max_respondents = _MAX_ROWS // (n_sets // n_blocks * size)
        check_count(n_respondents, "n_respondents", 1, max_respondents)
    if formula is None:
        _refuse_slopes(prior_mean, layout.levels)
        formula = _default_formula(layout.levels) + " | 1" * layout.labelled
    opt_out_added = _lacks_opt_out(formula, layout, namespace)
    if opt_out_added:
        formula = _with_opt_out(formula)
    zeros = zero_filled(formula, layout, namespace)
    design, coder = tabulate(formula, layout, namespace)
    names = design.names
    profiles = AllowedProfiles(layout, as_list(forbid))
    if n_sets * (size - 1) < len(names):
        raise IdentificationError(
            f"{count(n_sets, 'set')} of {size} cannot identify {len(names)} "
            f"coefficients. Use at least {-(-len(names) // (size - 1))} sets."
        )
    if n_sets * size * len(names) > _MAX_CELLS:
        raise ValueError(
            f"{n_sets:,} sets of {size} with {len(names)} coefficients are too many to "
            f"search. Use at most {_MAX_CELLS // (size * len(names)):,} sets."
        )
    coder, scale = coder.standardized()
    betas = _coefficients(names, prior_mean, prior_cov, opt_out_added) * scale
    if not layout.exchangeable or profiles.restricted:
        probe = coder.rows(profiles.random(_PROBED_ROWS // size, generator(0)))
        remedy = _remedy(layout, profiles, design)
        _check_identified(probe, names, "No such design can identify", remedy)
    dominance = None
    if not allow_dominated:
        mean = _coefficients(names, prior_mean, None, opt_out_added)[0] * scale
        dominance = Dominance(layout, coder, mean)
    lines = unmeasured_levels(layout, coder)
    rules = TaskRules.for_design(
        layout, profiles, dominance, n_sets, n_blocks, bool(lines)
    )
    problem = Problem(n_sets, layout, rules, coder, betas, lines)
    best = find_sets(problem, allow_repeats, n_starts, seed, n_jobs, progress)
    check_alternatives(best, rules)
    x = coder.rows(best)
    remedy = "Remove terms that repeat others, or add sets or levels."
    _check_identified(x, names, "No design was found that identifies", remedy)
    if not allow_repeats:
        warn_of_repeats(best, rules)
    out = _long_data(layout, best, zeros, n_blocks, n_respondents)
    out.attrs = {"formula": formula, "terms": names}
    return out
