"""D-, A- and G-efficiency, and the sample size that a design needs.

For a covariance V of K coefficients,

    D = det(V)^(−1/K),    A = K / trace(V),    G = 1 / max V_kk.

So G is about the worst coefficient, and not the worst prediction. A design's V is the
inverse of the logit's information, Σ p (x − x̄)(x − x̄)' over all rows, where x̄ is a
set's mean under the probabilities p. Over a prior, each criterion is a geometric mean.
"""

from __future__ import annotations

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
from .._data.opt_out import marker_name
from .._data.read import DATA_KEYWORDS, read_formula, split_keywords
from .._estimation.homogeneous import logit_objective
from .._estimation.sample import Sample
from .._mixed.draws import common_draws
from .._numerics.linalg import inverse
from .._typing import ArrayLike, Environment, Floats, Table
from .._utils.messages import check_alpha, check_option, count, refuse_unknown, warn
from ..exceptions import ChoiceDataError, InferenceWarning
from ._files.tables import ALTERNATIVE, VERSION
from ._questionnaires import id_column, number_sets, task_column, without_fixed_tasks

CRITERIA = ("D", "A", "G")
PRIOR_DRAWS = 128


def criteria(cov: Floats) -> Floats:
    """Return the D-, A- and G-efficiency of a covariance."""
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
    name = keywords["groups"]
    panel = keywords.get("panel")
    given = [name] if panel is None else [panel, name]
    if not all(col.has_column(frame, key) for key in given):
        return {}
    version = id_column(frame, ("block", *VERSION), [*inputs, *given]) or "block"
    # The columns within which the sets' numbers may restart.
    outer = [
        key
        for key in (version, "respondent")[: 2 if panel is None else 1]
        if col.has_column(frame, key) and key not in (*inputs, *given)
    ]
    ids = [*outer, *given]
    alt = "alt" if "alt" in frame else id_column(frame, ALTERNATIVE, inputs)
    labels = [] if alt is None else [alt]
    rows = selected_rows(frame, keywords.get("subset"))
    columns = {
        key: col.column(frame, key, "efficiency") for key in ids + labels + inputs
    }
    table = pd.DataFrame(columns).iloc[rows]
    if labels and not table.duplicated([*given, alt]).any():
        return {}
    if labels and table.duplicated([*ids, alt]).any():
        raise ChoiceDataError(
            f"The column {alt!r} repeats a label within sets of one {name!r}. If set "
            "numbers restart in each version of the survey, pass "
            f"groups=['version', {name!r}] with that column's name."
        )
    sets = table.groupby(ids, sort=False, dropna=False, observed=True)
    if not outer or sets.size().max() < 2:
        return {}
    if "respondent" not in outer:
        return {"groups": [*outer, name]}
    # Of sets with the same ids and contents, keep the first respondent's.
    row_hashes = pd.util.hash_pandas_object(table[inputs or [name]], index=False)
    content = row_hashes.groupby(sets.ngroup()).transform("sum")
    same_set = [content, *(table[key] for key in ids if key != "respondent")]
    people = table["respondent"]
    first_respondent = people.groupby(same_set, dropna=False, observed=True).transform(
        "first"
    )
    kept = np.isin(
        np.arange(len(frame)), rows[people.isna() | (people == first_respondent)]
    )
    return {"groups": ids, "subset": kept}


def _inputs(design: Design) -> list[Hashable]:
    """Name the columns that a formula reads."""
    factors = design.factors.values()
    return list(dict.fromkeys(name for factor in factors for name in factor.inputs))


def has_constants(design: Design) -> bool:
    """Tell whether the second part of a formula gives each alternative a constant."""
    return any([] in part for part in design.parts[1:2])


def _check_opt_out(
    data: pd.DataFrame, design: Design, keywords: Mapping[str, object]
) -> None:
    """Warn if a design has an opt-out, but its formula has no constant for it."""
    marker = marker_name(data, keywords.get("opt_out"))
    if marker is None or has_constants(design):
        return
    is_opt_out = col.column(data, marker, "opt_out").isin([1]).to_numpy()
    if not is_opt_out.any():
        return
    for name in _inputs(design):
        values = col.column(data, name, "the formula")
        on_offers = set(values[~is_opt_out])
        is_dummy = len(on_offers) == 1 and on_offers.isdisjoint(values[is_opt_out])
        if is_dummy or name in (marker, keywords.get("alt", "alt")):
            return
    warn(
        f"The design has an opt-out in {count(is_opt_out.sum(), 'set')}, but the "
        "formula has no constant for it. So its utility is taken as known to be zero, "
        f"which overstates the precision. Add '+ {marker}' to formula=, as make_design "
        "and main_effects do.",
        InferenceWarning,
    )


def _read_design(
    data: pd.DataFrame,
    formula: str,
    namespace: EvalEnvironment,
    keywords: dict[str, object],
    caller: str,
) -> tuple[Sample, list[str]]:
    """Read a design's sets, and the names of its coefficients."""
    design = Design.from_formula(formula, data, namespace)
    inputs = _inputs(design)
    # A keyword that runs along the rows needs them all.
    has_arrays = any(isinstance(v, np.ndarray | pd.Series) for v in keywords.values())
    if not has_arrays and keywords.get("subset") is None:
        data = without_fixed_tasks(data, inputs)
    keywords = {"groups": task_column(data, inputs)} | keywords
    if design.by_alternative and col.has_column(data, "alt"):
        keywords = {"alt": "alt"} | keywords
    keywords |= _distinct_sets(data, inputs, keywords)
    columns, options, unknown = split_keywords(keywords)
    refuse_unknown(unknown, DATA_KEYWORDS, caller)
    spec, read = read_formula(formula, data, namespace, columns, options, False)
    _check_opt_out(data, design, keywords)
    blocks = make_blocks(read)
    root = check_identified(blocks, read.exog, spec.design.columns)
    return Sample(blocks, len(read.sets), root), spec.design.names


def _covariance_at(sample: Sample, beta: Floats) -> Floats | None:
    """Return the logit's covariance for one answer to each set, if it has one."""
    return inverse(-logit_objective(sample, beta, 2)[2])


def _design_criteria(sample: Sample, betas: Floats) -> Floats:
    """Return the criteria's geometric means over coefficients (draws, K)."""
    covs = [_covariance_at(sample, beta) for beta in betas]
    if any(cov is None for cov in covs):
        warn(
            "Under some of the prior, choices are certain and the design tells "
            "nothing. Is the prior too wide for the attributes' units?",
            InferenceWarning,
        )
        return np.zeros(3)
    return np.exp(np.mean([np.log(criteria(np.asarray(cov))) for cov in covs], axis=0))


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
        For a design: those of ``from_formula``, with columns found as in `sample_size`.
        Set numbers may restart in each version or ``respondent``. A set that several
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
        frame = col.as_frame(source)
        namespace = capture(eval_env, depth=1)
        sample, names = _read_design(frame, formula, namespace, keywords, "efficiency")
        values = _design_criteria(sample, prior_draws(names, prior_mean, prior_cov))
    elif keywords or prior_mean is not None or prior_cov is not None:
        raise TypeError("These keywords describe a design. Give its formula= too.")
    else:
        values = criteria(_covariance(source))
    out = pd.Series(values, list(CRITERIA), name="efficiency")
    return out if criterion is None else float(out[criterion])


def _covariance(source: object) -> Floats:
    """Return a checked covariance: a matrix, or that of a fit's free parameters."""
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
    """Return the z that solves Φ(z − c) + Φ(−z − c) = power, for c = Φ⁻¹(1 − α/2)."""
    critical = stats.norm.isf(alpha / 2)

    def excess_power(z: float) -> float:
        return stats.norm.sf(critical - z) + stats.norm.sf(critical + z) - power

    return optimize.brentq(excess_power, 0, critical + 40)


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
        Long data, as from `make_design`. Each respondent answers one version, and these
        are used equally; or a column ``respondent`` says who answers what. Versions are
        found under ``block``, ``version``, JMP's ``Survey``, cbcTools' ``respID`` and
        Lighthouse's header, whose fixed tasks are left out. With none of these,
        everyone answers every set. Over 50 sets for one respondent give a warning.
    prior_mean : dict, Series or array_like
        The coefficients that you expect, or the smallest worth finding. Terms that a
        dict leaves out are zero.
    power : float, default 0.8
        The probability of a significant result.
    alpha : float, default 0.05
        The level of the test.
    formula : str, optional
        The logit's terms. A design from `make_design` remembers its own.
    eval_env, **keywords
        Those of ``from_formula``; ``groups`` is by default ``set`` or ``task``, and
        ``panel`` names a column of versions that is not found by its name.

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
    namespace = capture(eval_env, depth=1)
    inputs = _inputs(Design.from_formula(formula, frame, namespace))
    frame = without_fixed_tasks(frame, inputs)
    n_surveys = number_sets(frame, inputs, keywords)
    sample, names = _read_design(frame, formula, namespace, keywords, "sample_size")
    (beta,) = prior_draws(names, prior_mean, None)
    cov = _covariance_at(sample, beta)
    if cov is None:
        raise ValueError(
            "Under prior_mean the choices are certain, so the design tells nothing. "
            "Is it too large for the attributes' units?"
        )
    # `cov` comes from one respondent for each survey.
    with np.errstate(divide="ignore", over="ignore"):
        n = np.ceil(n_surveys * np.diag(cov) * (_needed_z(power, alpha) / beta) ** 2)
    return pd.Series(
        n.astype(np.int64) if n.max() < 2**53 else n, names, name="respondents"
    )
