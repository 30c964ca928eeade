"""The number of respondents that a design needs."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._messages import check_alpha
from .._typing import ArrayLike, Environment, Table
from ..data.formula.namespace import capture
from ..data.reading import columns as col
from .criteria import covariance_at, prior_draws, read_design
from .files.names import ALTERNATIVE, TASK, VERSION, find


def _needed_z(power: float, alpha: float) -> float:
    """Return the expected z statistic at which a two-sided test has this power."""
    cut = stats.norm.isf(alpha / 2)
    return optimize.brentq(
        lambda z: stats.norm.sf(cut - z) + stats.norm.sf(cut + z) - power, 0, cut + 40
    )


def sample_size(
    design: Table,
    prior_mean: ArrayLike,
    power: float = 0.8,
    alpha: float = 0.05,
    *,
    formula: str | None = None,
    eval_env: Environment = None,
    **keywords: object,
) -> pd.Series:
    """Return how many respondents it takes to show that each coefficient is not zero.

    The test is the two-sided z test of a conditional logit, so the number is about
    ``v * ((z(1 - alpha/2) + z(power)) / beta) ** 2``, where v is the variance from
    one respondent. It assumes that all have the same tastes; if those vary, more
    respondents are needed.

    Parameters
    ----------
    design : DataFrame
        Long data, as from `make_design`. Each respondent answers one ``block`` (or
        ``version``), and these are used equally; or a column ``respondent`` says who
        answers what. With neither, everyone answers every set.
    prior_mean : dict, Series or array_like
        The coefficients that you expect, or the smallest worth finding. Terms that a
        dict leaves out are zero.
    power : float, default 0.8
        The chance of a significant result.
    alpha : float, default 0.05
        The level of the test.
    formula : str, optional
        The logit's terms. A design from `make_design` remembers its own.
    eval_env, **keywords
        Those of ``from_formula``; ``groups`` is by default ``set`` or ``task``.

    Returns
    -------
    Series
        Respondents in all blocks together, by term; infinite for a coefficient of zero.

    Examples
    --------
    >>> design = {"set": [1, 1], "x": [0, 1]}
    >>> sample_size(design, [0.5], formula="~ x").to_dict()
    {'x': 134}
    """
    check_alpha(alpha)
    if not alpha < power < 1:
        raise ValueError(
            f"power must lie between alpha and 1 (0.8 for 80%), not {power!r}."
        )
    frame = col.as_frame(design)
    formula = formula or getattr(design, "attrs", {}).get("formula")
    if formula is None:
        raise TypeError(
            "This design does not remember its model. Give formula=, as in "
            "'~ brand + price'."
        )
    if prior_mean is None:
        raise TypeError("sample_size needs the coefficients you expect, as prior_mean.")
    if keywords.get("subset") is not None:
        raise TypeError("Select the design's rows beforehand, in place of subset=.")
    person = keywords.pop("panel", None) or find(frame.columns, ("respondent",))
    surveys = [n for n in (person or find(frame.columns, VERSION),) if n is not None]
    sets = keywords.pop("groups", None) or find(frame.columns, ("set", *TASK)) or "set"
    ids = [*surveys, find(frame.columns, VERSION)]
    ids += sets if isinstance(sets, list) else [sets]
    parts = [col.column(frame, n, "groups") for n in ids if n is not None]
    keys = pd.concat(parts, axis=1, ignore_index=True)
    frame["_set"] = keys.groupby(list(keys), dropna=False, observed=True).ngroup().array
    n_surveys = keys[0].nunique() if surveys else 1
    alt = find(frame.columns, ALTERNATIVE)
    if alt is not None and frame.duplicated(["_set", alt]).any():
        raise ValueError(
            f"{alt!r} repeats within sets of one {sets!r}. If set numbers restart in "
            "each version of the survey, name that column 'version'."
        )
    keywords |= {"groups": "_set"}
    namespace = capture(eval_env, depth=1)
    sample, names = read_design(frame, formula, namespace, keywords, "sample_size")
    (beta,) = prior_draws(names, prior_mean, None)
    if (cov := covariance_at(sample, beta)) is None:
        raise ValueError(
            "Under prior_mean the choices are certain, so the design tells nothing. "
            "Is it too large for the attributes' units?"
        )
    with np.errstate(divide="ignore", over="ignore"):
        n = np.ceil(n_surveys * np.diag(cov) * (_needed_z(power, alpha) / beta) ** 2)
    return pd.Series(
        n.astype(np.int64) if n.max() < 2**53 else n, names, name="respondents"
    )
