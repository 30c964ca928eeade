"""D-, A- and G-efficiency, and the sample size that a design needs."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from scipy import optimize, stats
from statsmodels.base.model import LikelihoodModelResults

from .._core.arguments import parameter_vector
from .._data import columns as col
from .._data.checks import check_identified
from .._data.columns import labelled_matrix, selected_rows
from .._data.design import Design
from .._data.expressions import capture
from .._data.layout import make_blocks
from .._data.read import DATA_KEYWORDS, read_formula, split_keywords
from .._estimation.homogeneous import logit_objective
from .._estimation.sample import Sample
from .._mixed.draws import common_draws
from .._numerics.linalg import inverse
from .._typing import ArrayLike, Environment, Floats, Table
from .._utils.messages import check_alpha, check_option, refuse_unknown, warn
from ..exceptions import ChoiceDataError, InferenceWarning
from ._files.tables import ALTERNATIVE, TASK, VERSION, find

CRITERIA = ("D", "A", "G")
PRIOR_DRAWS = 128


def criteria(cov: Floats) -> Floats:
    """Return one over the geometric mean eigenvalue, mean and largest variance."""
    variances = np.diag(cov)
    d = np.exp(-np.linalg.slogdet(cov)[1] / len(cov))
    return np.array([d, 1 / variances.mean(), 1 / variances.max()])


def prior_draws(
    names: list[str], mean: ArrayLike | None, cov: ArrayLike | None
) -> Floats:
    """Return coefficients (draws, K) that stand for a normal prior, or for a point."""
    k = len(names)
    read = partial(parameter_vector, names=names, default=np.zeros(k))
    centre = np.zeros(k) if mean is None else read(mean, role="prior_mean")
    if cov is None:
        return centre[None]
    matrix = labelled_matrix(cov, names, partial(read, role="prior_cov"))
    if matrix is not None:
        values, vectors = np.linalg.eigh(matrix)
        if values[0] >= -1e-10 * values[-1]:
            root = vectors * np.sqrt(values.clip(0)) @ vectors.T
            return centre + (root @ common_draws(("normal",) * k, PRIOR_DRAWS)[1:]).T
    raise ValueError(
        f"prior_cov must be a variance, {k} variances or a covariance matrix of that "
        "size."
    )


def _distinct_sets(
    frame: pd.DataFrame, inputs: list[Hashable], keywords: Mapping[str, object]
) -> dict[str, object]:
    """Return keywords that keep apart sets of one number, and count copies once."""
    name, panel = keywords["groups"], keywords.get("panel")
    given = [name] if panel is None else [panel, name]
    if not all(col.has_column(frame, key) for key in given):
        return {}
    outer = [
        key
        for key in ("block", "respondent")[: 2 if panel is None else 1]
        if col.has_column(frame, key) and key not in (*inputs, *given)
    ]
    ids, labels = [*outer, *given], ["alt"] * col.has_column(frame, "alt")
    rows = selected_rows(frame, keywords.get("subset"))
    read = {key: col.column(frame, key, "efficiency") for key in ids + labels + inputs}
    table = pd.DataFrame(read).iloc[rows]
    if labels and not table.duplicated([*given, "alt"]).any():
        return {}
    if labels and table.duplicated([*ids, "alt"]).any():
        raise ChoiceDataError(
            f"The column 'alt' repeats a label within sets of one {name!r}. If set "
            "numbers restart in each version of the survey, pass "
            f"groups=['version', {name!r}] with that column's name."
        )
    sets = table.groupby(ids, sort=False, dropna=False, observed=True)
    if not outer or sets.size().max() < 2:
        return {}
    if "respondent" not in outer:
        return {"groups": [*outer, name]}
    shown = pd.util.hash_pandas_object(table[inputs or [name]], index=False)
    content = shown.groupby(sets.ngroup()).transform("sum")
    same = [content, *(table[key] for key in ids if key != "respondent")]
    people = table["respondent"]
    first = people.groupby(same, dropna=False, observed=True).transform("first")
    kept = np.isin(np.arange(len(frame)), rows[people.isna() | (people == first)])
    return {"groups": ids, "subset": kept}


def read_design(
    data: pd.DataFrame,
    formula: str,
    namespace: EvalEnvironment,
    keywords: dict[str, object],
    caller: str,
) -> tuple[Sample, list[str]]:
    """Read a design's sets, and the names of its coefficients."""
    design = Design.from_formula(formula, data, namespace)
    keywords = {"groups": "set"} | keywords
    if design.by_alternative and col.has_column(data, "alt"):
        keywords = {"alt": "alt"} | keywords
    factors = design.factors.values()
    inputs = dict.fromkeys(name for factor in factors for name in factor.inputs)
    keywords |= _distinct_sets(data, list(inputs), keywords)
    columns, options, unknown = split_keywords(keywords)
    refuse_unknown(unknown, DATA_KEYWORDS, caller)
    spec, read = read_formula(formula, data, namespace, columns, options, False)
    blocks = make_blocks(read)
    root = check_identified(blocks, read.exog, spec.design.columns)
    return Sample(blocks, len(read.sets), root), spec.design.names


def covariance_at(sample: Sample, beta: Floats) -> Floats | None:
    """Return the logit's covariance for one answer to each set, if it has one."""
    return inverse(-logit_objective(sample, beta, 2)[2])


def _design_criteria(sample: Sample, betas: Floats) -> Floats:
    found = [covariance_at(sample, beta) for beta in betas]
    if any(cov is None for cov in found):
        warn(
            "Under some of the prior, choices are certain and the design tells "
            "nothing. Is the prior too wide for the attributes' units?",
            InferenceWarning,
        )
        return np.zeros(3)
    return np.exp(np.mean([np.log(criteria(np.asarray(cov))) for cov in found], axis=0))


def efficiency(
    source: LikelihoodModelResults | ArrayLike | Table,
    criterion: str | None = None,
    *,
    formula: str | None = None,
    prior_mean: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    eval_env: Environment = None,
    **keywords: object,
) -> pd.Series | float:
    """Return the D-, A- and G-efficiency of a covariance V; larger is better.

    They are det(V)^(-1/k), one over the mean variance, and one over the largest. All
    grow with the sample and depend on the coding, so only their ratios mean much.

    Parameters
    ----------
    source : results, matrix or DataFrame
        A fit, whose free parameters count; a covariance; or a design in long form.
    criterion : {"D", "A", "G"}, optional
        The default is all three.
    formula : str, optional
        For a design: the logit's terms. One from `make_design` remembers its own.
    prior_mean, prior_cov : optional
        For a design: as in `make_design`, and zero by default. Over a prior the
        efficiencies are geometric means.
    eval_env, **keywords
        For a design: those of ``from_formula``, with ``groups="set"`` as default.
        Set numbers may restart in each ``block`` or ``respondent``. A set that several
        respondents share counts once, unless you pass ``panel="respondent"``.

    Returns
    -------
    Series or float

    Examples
    --------
    >>> efficiency([[2, 0], [0, 8]]).round(3).to_dict()
    {'D': 0.25, 'A': 0.2, 'G': 0.125}
    """
    check_option("criterion", criterion, (None, *CRITERIA))
    if formula is None and isinstance(source, pd.DataFrame):
        formula = source.attrs.get("formula")
    if formula is not None:
        frame, namespace = col.as_frame(source), capture(eval_env, depth=1)
        sample, names = read_design(frame, formula, namespace, keywords, "efficiency")
        values = _design_criteria(sample, prior_draws(names, prior_mean, prior_cov))
    elif keywords or prior_mean is not None or prior_cov is not None:
        raise TypeError("These keywords describe a design. Give its formula= too.")
    else:
        values = criteria(_covariance(source))
    out = pd.Series(values, list(CRITERIA), name="efficiency")
    return out if criterion is None else float(out[criterion])


def _covariance(source: object) -> Floats:
    cov_params = (
        None if hasattr(source, "iloc") else getattr(source, "cov_params", None)
    )
    cov = np.asarray(cov_params() if cov_params else source)
    if cov.dtype.kind in "iuf" and cov.ndim == 2 and cov.shape[0] == cov.shape[1]:
        free = np.diag(cov) != 0 if cov_params else np.ones(len(cov), dtype=bool)
        cov = cov[np.ix_(free, free)].astype(float)
        definite = len(cov) and inverse(cov, 1e-15) is not None
        if definite and np.allclose(cov, cov.T, atol=0):
            return cov
    raise ValueError(
        "efficiency needs a symmetric, positive definite covariance, or results that "
        "have one. For a design, give formula=."
    )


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
