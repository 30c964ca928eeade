"""Likelihood-ratio tests, and their reference distributions.

Under r restrictions that hold, the statistic and its asymptotic distribution are

    LR = 2 (ℓ_full - ℓ_restricted) ~ χ²_r.                                      (1)

If b of them put a parameter on a bound, each of those estimates lands on it half of the
time. Taking them as independent, and with χ²_0 = 0, the distribution is "chibar2":

    P(LR > x) = Σ_{j=0..b} C(b, j) 2^(-b) P(χ²_{r-b+j} > x).                    (2)

Under a sandwich covariance S, with model covariance V and restrictions R θ = q, LR is
distributed as Σ_i λ_i χ²_1, where

    λ_1, ..., λ_r are the eigenvalues of (R V R')⁻¹ (R S R').                   (3)

That sum is replaced by the multiple of a χ² that has its mean and variance (Rao and
Scott, "The analysis of categorical data from complex sample surveys"):

    LR s / mean(λ) ~ χ²_{r s},    with s = mean(λ)² / mean(λ²).                 (4)

With bounds too, (4) is applied to each term of (2). If the fit's tests use t with ν
degrees of freedom, each χ²_n of (4) becomes n F_{n, ν}.

`lr_test` compares two fits. `lr_tests` compares one with its rule's special cases.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from .._core.diagnostics import TOO_SMALL
from .._core.fitted import FittedModel, Results, fit_of
from .._estimation.covariance import SANDWICHES
from .._numerics.constraints import Constraints
from .._numerics.linalg import generalized_inverse
from .._rules.base import SpecialCase
from .._typing import Floats, Ints, Mask
from .._utils.messages import check_option, explains_keywords, listing, warn
from ..exceptions import InferenceWarning
from .inequalities import check_inequalities, inequality_warnings
from .nesting import (
    not_nested,
    restricts_to_bound,
    same_draws,
    same_panels,
    without_effect,
)

_MAX_SIMULATION_LOSS = 0.25
"""A larger loss of log-likelihood is reported, however noisy the draws; a choice."""
_ROUNDING = 1e-11
"""The relative difference below which two log-likelihoods are equal."""
_ZERO_EIGENVALUE = 1e-9
"""A λ below this share of the largest comes from a redundant restriction."""
_MOST_SUMMARY_FITS = 12
"""The most special cases that are fitted for a summary: those of ten nests."""


@dataclass(frozen=True, repr=False)
class LRTestResult:
    """The outcome of a likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The number of restrictions.
    pvalue : float
    distribution : str
        The reference distribution, such as ``"chi2(2)"`` or ``"chibar2(01)"``.
    notes : tuple of str
        What to keep in mind when reading it.
    """

    statistic: float
    df: int
    pvalue: float
    distribution: str
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        head = (
            f"Likelihood-ratio test: {self.distribution} = {self.statistic:.4f}, "
            f"p = {self.pvalue:.4g}"
        )
        return "\n".join([head, *self.notes])


def lr_statistic(restricted: float, full: float, slack: float = 0.0) -> float:
    """Return (1) for two log-likelihoods.

    It is zero for rounding error, and for a loss within the simulation error `slack`.
    """
    gain = full - restricted
    if -min(slack, _MAX_SIMULATION_LOSS) < gain < 0:
        return 0.0
    return 0.0 if abs(gain) <= _ROUNDING * (1 + abs(full)) else 2 * gain


class Inflation(NamedTuple):
    """The λ of (3) in rising order, or their mean alone; and ν, or infinity."""

    ratios: Floats
    df: float


def inflation(fit: FittedModel, directions: Floats | None) -> Inflation | None:
    """Return (3) for R = `directions` (r, parameters); None without a sandwich.

    If R is unknown, or involves a parameter without a variance, return the mean λ of
    all the parameters that have one.
    """
    record = fit.record
    if record.cov_type not in SANDWICHES:
        return None
    known = np.diag(record.cov) > 0
    if directions is None or directions[:, ~known].any():
        # Unlike the mean over the diagonal, the mean eigenvalue is the same however
        # the parameters are written.
        overall = inflation(fit, np.eye(len(known))[known]) if known.any() else None
        return Inflation(np.array([overall.ratios.mean() if overall else 1.0]), fit.df)
    rows = directions[:, known]
    block = np.ix_(known, known)
    model_cov = rows @ record.model_cov[block] @ rows.T
    robust_cov = rows @ record.cov[block] @ rows.T
    ratios = np.sort(
        np.linalg.eigvals(generalized_inverse(model_cov) @ robust_cov).real
    )
    return Inflation(ratios[ratios > _ZERO_EIGENVALUE * ratios[-1]], fit.df)


def ratio_test(
    statistic: float,
    df: int,
    boundary: int = 0,
    notes: tuple[str, ...] = (),
    inflation: Inflation | None = None,
) -> LRTestResult:
    """Refer LR to (2) with r = `df` and b = `boundary`, and to (4) with `inflation`."""
    dfs = np.arange(df - boundary, df + 1)
    separator = "" if dfs.tolist() == [0, 1] else ","
    name = f"chibar2({separator.join(map(str, dfs))})" if boundary else f"chi2({df})"
    mean_ratio = 1.0
    shrinkage = 1.0  # s
    df_denom = np.inf  # ν
    if inflation is not None:
        mean_ratio = inflation.ratios.mean()
        shrinkage = mean_ratio**2 / (inflation.ratios**2).mean()
        df_denom = inflation.df
        name = f"{mean_ratio:.3g} x {name}"
    scaled = statistic * shrinkage / mean_ratio
    df_num = np.maximum(dfs, 1) * shrinkage  # χ²_0 has no tail: its weight is 0 below.
    if np.isinf(df_denom):
        tails = stats.chi2.sf(scaled, df_num)
    else:
        tails = stats.f.sf(scaled / df_num, df_num, df_denom)
    weights = stats.binom.pmf(np.arange(boundary + 1), boundary, 0.5) * (dfs > 0)
    pvalue = 1.0 if statistic <= 0 else float(weights @ tails)
    return LRTestResult(float(statistic), df, pvalue, name, notes)


def check_and_describe_test(
    *fits: FittedModel, robust: bool | None = None
) -> list[str]:
    """Refuse a likelihood-ratio test that is not valid, or return notes on it.

    The notes say whether it allows for a sandwich. The last fit is the full one.
    """
    check_option("robust", robust, (None, True, False))
    sandwich = fits[-1].record.cov_type in SANDWICHES
    if robust and not sandwich:
        raise ValueError(
            "robust=True needs the full model's sandwich. Fit it with "
            "cov_type='robust' or 'cluster'."
        )
    if not robust and any(fit.model.sample_stats.weighted for fit in fits):
        raise ValueError(
            "With sampling weights the likelihood ratio is not chi-squared. Use "
            "wald_test, or robust=True in lr_test and lr_tests, which take the weights "
            "into account."
        )
    if sandwich and robust is not False:
        return [
            "The likelihood-ratio test allows for clustering or the robust covariance: "
            "its distribution is scaled by the robust over the model's variance."
        ]
    fits[-1].model.sample_stats.require_sample_size(
        "A likelihood-ratio test without the sandwich",
        "Or keep the defaults of cov_type and robust.",
    )
    if any(fit.record.cov_type in SANDWICHES for fit in fits):
        return [
            "The likelihood-ratio test ignores clustering and the robust covariance: "
            "it takes the model as true and the choices as independent."
        ]
    return []


def _restriction_matrix(
    restricted: FittedModel, full: FittedModel, df: int
) -> Floats | None:
    """Return R on the full model's parameters; None if their names do not give it."""
    if full.segments is not None and restricted.segments is None:
        return _equal_segments(restricted, full)
    names = full.names
    estimated = np.array(restricted.names)[restricted.estimated].tolist()
    if not set(estimated) <= set(names):
        return None
    # A row for each parameter that is dropped or fixed, and one for each equality.
    directions = np.eye(len(names))
    for name, case, positions in special_cases(full):
        # A nest that is left out takes its parent's λ, and not a given value.
        if is_parent_case(name, case) and names[positions[0]] not in restricted.names:
            directions[positions[0]] = _case_directions(full, case, positions)[0]
    is_kept = np.isin(names, estimated)
    dropped = directions[full.estimated & ~is_kept & ~_follows_from(full, is_kept)]
    same_name = np.array([[a == b for b in names] for a in restricted.names])
    to_full = same_name * restricted.estimated[:, None]
    rows = np.vstack(
        [dropped, restricted.active_constraints.equations[:, :-1] @ to_full]
    )
    return rows if len(rows) >= df else None


def _follows_from(fit: FittedModel, is_kept: Mask) -> Mask:
    """Mark the parameters that the fit's equalities tie to the kept ones alone.

    Leaving one out, as an inner λ that is held at its parent's, restricts nothing.
    """
    equations = fit.active_constraints.equations[:, :-1]
    others = fit.estimated & ~is_kept
    follows = np.zeros(len(is_kept), dtype=bool)
    if not equations[:, others].size:
        return follows
    # The directions in which the other parameters can move while the kept ones stay.
    moves = linalg.null_space(equations[:, others])
    follows[others] = np.linalg.norm(moves, axis=1) < _ZERO_EIGENVALUE
    return follows


def _equal_segments(restricted: FittedModel, full: FittedModel) -> Floats | None:
    """Return R for the same parameters in all segments, if that is the restriction."""
    names = full.model.names
    if restricted.names != names or restricted.active_constraints.equations.size:
        return None
    estimated = full.estimated.reshape(-1, len(names))  # (segments, parameters)
    if (estimated.any(axis=0) != restricted.estimated).any():
        return None
    identity = np.eye(estimated.size)
    rows = []
    for position, in_segment in enumerate(estimated.T):
        copies = identity[position + len(names) * np.flatnonzero(in_segment)]
        rows.append(np.diff(copies, axis=0))
    return np.vstack(rows)


def _inflation_from_traces(
    restricted: FittedModel, full: FittedModel, df: int
) -> Inflation | None:
    """Estimate the mean λ without R (Satorra and Bentler); None if that fails.

    It is (tr(V⁻¹ S) of the full fit - tr(V⁻¹ S) of the restricted one) / r, kept within
    the range of the full fit's eigenvalues, where every λ must lie.
    """
    if restricted.record.cov_type != full.record.cov_type:
        return None
    small, large = (
        inflation(fit, np.eye(len(fit.params))[fit.constraints.free])
        for fit in (restricted, full)
    )
    if small is None or large is None:
        return None
    difference = large.ratios.sum() - small.ratios.sum()
    if difference <= 0:
        return None
    mean_ratio = np.clip(difference / df, large.ratios[0], large.ratios[-1])
    return Inflation(np.array([mean_ratio]), large.df)


def _inflation_between(
    restricted: FittedModel, full: FittedModel, df: int
) -> Inflation | None:
    """Return (3) if R is known; else the mean λ by traces, or of the full fit."""
    rows = _restriction_matrix(restricted, full, df)
    if rows is not None:
        return inflation(full, rows)
    return _inflation_from_traces(restricted, full, df) or inflation(full, None)


@explains_keywords
def lr_test(
    restricted: Results,
    full: Results,
    boundary: int = 0,
    *,
    penalized: bool = False,
    robust: bool | None = None,
) -> LRTestResult:
    """Test a model against a larger one that nests it.

    Parameters
    ----------
    restricted, full : results
        Two fits to the same choices.
    boundary : int, default 0
        How many restrictions put a parameter on the edge of its range. The
        reference is then a mixture of χ² with ``df - boundary`` to ``df`` degrees
        of freedom and binomial weights. That is exact for one such parameter, and
        for several if their estimates are uncorrelated.
    penalized : bool, default False
        For Firth fits. The default compares ordinary log-likelihoods at the two
        Firth estimates (Kessels, Jones and Goos), and can be negative. True gives
        the test of Heinze and Schemper: penalised log-likelihoods, with the
        restricted model refitted under the full model's penalty.
    robust : bool, optional
        Whether the reference distribution allows for the full fit's sandwich
        covariance. By default it does if there is one; sampling weights need True.

    Returns
    -------
    LRTestResult
        With ``statistic``, ``df`` and ``pvalue``.

    Raises
    ------
    ValueError
        If the fits used different data or estimators, or sampling weights.

    Examples
    --------
    Does income bear on the choice of a mode?

    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> ids = {"groups": "individual", "alt": "mode"}
    >>> build = smc.ConditionalLogit.from_formula
    >>> small = build("choice ~ gc | 1", data, **ids).fit()
    >>> large = build("choice ~ gc | hinc", data, **ids).fit()
    >>> test = smc.lr_test(small, large)
    >>> print(f"{test.statistic:.2f} on {test.df} degrees of freedom")
    28.27 on 3 degrees of freedom
    """
    return _lr_test(
        fit_of(restricted, "lr_test", segments=True),
        fit_of(full, "lr_test", segments=True),
        boundary,
        penalized,
        robust,
    )


def _lr_test(
    restricted: FittedModel,
    full: FittedModel,
    boundary: int,
    penalized: bool,
    robust: bool | None,
) -> LRTestResult:
    """Do `lr_test` on the fits behind the results."""
    _check_comparable(restricted, full, penalized)
    check_inequalities(restricted, full)
    df = full.df_model - restricted.df_model
    if df <= 0:
        raise ValueError(
            f"The restricted model has {restricted.df_model} free parameters and the "
            f"full one {full.df_model}. Pass the smaller model first."
        )
    if not isinstance(boundary, int | np.integer) or not 0 <= boundary <= df:
        raise ValueError(f"boundary must be a count from 0 to {df}, not {boundary!r}.")
    notes = check_and_describe_test(restricted, full, robust=robust)
    warnings = []
    if penalized:
        value = lr_statistic(
            _restricted_penalized_llf(restricted, full), full.record.objective
        )
    else:
        # Each fit adapts its own draws, so an sd of zero gives no exact tie.
        slack = restricted.llf_slack + full.llf_slack
        value = lr_statistic(restricted.llf, full.llf, slack)
    if not (restricted.converged and full.converged):
        warnings.append("A fit did not converge, so the test may be wrong.")
    nesting = _nesting_notes(restricted, full, boundary, df)
    notes += nesting.notes
    warnings += nesting.warnings + inequality_warnings(restricted, full, boundary)
    if value < 0 and full.model.estimator.penalized and not penalized:
        notes.append(
            "The statistic is negative because Firth estimates do not maximise the "
            "ordinary likelihood. With penalized=True it cannot be."
        )
    elif value < 0:
        warnings.append(
            "The full model fits worse: it does not nest the restricted one, or it "
            "stopped at a local optimum"
            + (", or it needs more draws." if full.llf_slack else ".")
        )
    inflated = None if robust is False else _inflation_between(restricted, full, df)
    if inflated is None:  # What makes the fit's errors too small does the same here.
        notes += [n for n in full.record.notes if n.startswith(TOO_SMALL)]
    test = partial(ratio_test, df=df, boundary=int(boundary), inflation=inflated)
    warnings += _noise_warnings(restricted, full, value, test)
    for message in warnings:
        warn(message, InferenceWarning)
    return test(value, notes=(*notes, *warnings))


def _noise_warnings(
    restricted: FittedModel,
    full: FittedModel,
    value: float,
    test: Callable[[float], LRTestResult],
) -> list[str]:
    """Warn if unequal numbers of adaptive draws could decide a test at the 5% level.

    Equal numbers of draws share most of their noise. Otherwise the statistic has a
    standard deviation of up to 2 √(noise₁² + noise₂²).
    """
    fits = (restricted, full)
    small, large = (fit.model.population.variation(fit.fixed) for fit in fits)
    if not small.links or small.n_draws == large.n_draws:
        return []
    sd = 2 * float(np.linalg.norm([fit.record.details.llf_noise for fit in fits]))
    if not test(value + 3 * sd).pvalue < 0.05 < test(value - 3 * sd).pvalue:
        return []
    return [
        f"The fits have {small.n_draws:,} and {large.n_draws:,} draws, which leaves "
        f"simulation noise of about {sd:.2f} in the statistic: enough to decide a 5% "
        f"test. Fit both with n_draws={max(small.n_draws, large.n_draws)} or more."
    ]


class _NestingNotes(NamedTuple):
    """Notes on a test. The `warnings` are issued, and listed after the others."""

    notes: list[str]
    warnings: list[str]


def _nesting_notes(
    restricted: FittedModel, full: FittedModel, boundary: int, df: int
) -> _NestingNotes:
    """Say whatever keeps the restricted model from being a regular special case."""
    nesting = _NestingNotes([], [])
    missing = not_nested(restricted, full)
    if missing:
        nesting.warnings.append(
            f"The models are not nested: the full one cannot reproduce "
            f"{listing(missing)}. The p-value is not valid."
        )
        return nesting
    if missing is None:
        nesting.notes.append(
            "Whether the full model nests the restricted one could not be checked: "
            "neither the names of their parameters nor their rows settle it. Rows "
            "can be compared only if both fits have their data in memory."
        )
    elif not same_draws(restricted, full):
        nesting.warnings.append(
            "The two fits used different draws, so the statistic holds simulation "
            "noise. Give them one formula, n_draws and seed, and restrict the smaller "
            "with random= or fixed=. Segments need adaptive draws."
        )
    if missing is not None and (lost := without_effect(restricted, full)):
        nesting.warnings.append(
            f"{listing(lost)} has no effect in the restricted model, so the statistic "
            "is not chi-squared, and the p-value is only a rough guide. Hold it with "
            "fixed= in the full model, at a value chosen beforehand."
        )
    if not boundary and restricts_to_bound(restricted, full):
        value = "1" if df == 1 else ", with the number of such parameters"
        nesting.notes.append(
            "A restriction puts a parameter on its bound, so this p-value "
            f"is too large. Pass boundary={value}."
        )
    return nesting


def _check_comparable(
    restricted: FittedModel, full: FittedModel, penalized: bool
) -> None:
    """Refuse two fits whose likelihood ratio has none of these distributions."""
    counts = [len(fit.model.population.rules) for fit in (restricted, full)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"The likelihood ratio of {counts[0]} against {counts[1]} classes is not "
            "chi-squared. Use class_count_test, a parametric bootstrap."
        )
    if restricted.model.estimator.penalized != full.model.estimator.penalized:
        raise ValueError(
            "One fit is penalised and the other is not. Use one estimator for both."
        )
    if penalized and (
        full.model.population.classes or not full.model.estimator.penalized
    ):
        raise ValueError("penalized=True is for ConditionalLogitFirth fits.")
    if penalized and full.segments is not None:
        raise ValueError(
            "penalized=True is not for segments, whose penalties differ. Leave it out."
        )
    check_same_data(restricted, full)
    if full.model.population.by_respondent and not same_panels(restricted, full):
        raise ValueError(
            "The two models group the sets into different respondents, so neither "
            "nests the other. Give both the same panel=."
        )


def check_same_data(a: FittedModel, b: FittedModel) -> None:
    """Refuse two fits whose likelihoods cannot be compared."""
    if difference := a.model.sample_stats.difference(b.model.sample_stats):
        raise ValueError(
            f"The models were fitted to different data: {difference}. If missing "
            "values dropped sets from one of them, drop those sets from both."
        )


def _restricted_penalized_llf(restricted: FittedModel, full: FittedModel) -> float:
    """Maximise the full model's objective under the restrictions."""
    names = full.model.names
    small = restricted.model
    given = dict(zip(small.names, restricted.record.fixed_values, strict=True))
    if extra := [name for name in given if name not in names]:
        raise ValueError(
            f"The full model has no parameter {listing(extra)}. For penalized=True "
            "the restricted model must drop terms of the full one, or fix them."
        )
    if not small.sample_stats.same_offset(full.model.sample_stats):
        raise ValueError(
            "For penalized=True both models need the same offset. State the "
            "restriction with fit(fixed=...)."
        )
    fixed = np.array([given.get(name, 0.0) for name in names])
    # None stands for the last column of an equation, its constant.
    to_full = np.array([[a == b for b in [*names, None]] for a in [*small.names, None]])
    added = restricted.constraints.equations @ to_full
    equations = np.vstack([full.constraints.equations, added])
    bounds = (full.constraints.lower, full.constraints.upper)
    added = restricted.constraints.inequalities @ to_full
    inequalities = np.vstack([full.constraints.inequalities, added])
    constraints = Constraints.of(fixed, bounds, equations, inequalities)
    estimate = full.model.estimator.estimate(full.model.sample, constraints, None)
    if not estimate.converged:
        raise ValueError("The restricted penalised fit did not converge.")
    return float(estimate.optimum.value)


def is_parent_case(name: str, case: SpecialCase) -> bool:
    """Tell whether a case equates a shape with its parent, as ``child = parent``."""
    return case.value is None and name.endswith(" = ".join(case.shapes))


def special_cases(fit: FittedModel) -> Iterator[tuple[str, SpecialCase, Ints]]:
    """Yield each testable case of the fit's rules: name, case and shapes' positions."""
    population = fit.model.population
    free = fit.constraints.free
    seen = set()  # Classes may share their shapes.
    labels = population.classes or [""]
    for label, rule, rule_positions in zip(
        labels, population.rules, population.positions, strict=True
    ):
        position = dict(zip(rule.names, rule_positions.tolist(), strict=True))
        # A hypothesis speaks also for the shapes that are tied to the free ones.
        with_tied = rule.special_cases(
            [n for n in position if fit.estimated[position[n]]]
        )
        cases = rule.special_cases([n for n in position if free[position[n]]])
        cases |= {n: c for n, c in with_tied.items() if is_parent_case(n, c)}
        for name, case in cases.items():
            positions = tuple(position[shape] for shape in case.shapes)
            implied = with_tied.get(name, case)
            implied_positions = np.array([position[shape] for shape in implied.shapes])
            if (name, positions) in seen:
                continue
            if not _is_feasible(fit, implied, implied_positions):
                continue
            seen.add((name, positions))
            is_class_specific = fit.model.names[positions[0]] != case.shapes[0]
            title = f"{label}:{name}" if is_class_specific else name
            yield title, _with_user_bounds(fit, case, positions), np.array(positions)


def _case_constraints(
    fit: FittedModel, case: SpecialCase, positions: Ints
) -> Constraints:
    """Add a special case to the fit's constraints."""
    added = _case_equations(case, positions, len(fit.params))
    return fit.constraints.with_equations(added)


def _is_feasible(fit: FittedModel, case: SpecialCase, positions: Ints) -> bool:
    """Say whether the case meets the fit's own constraints, and adds to them."""
    try:
        constraints = _case_constraints(fit, case, positions)
    except ValueError:  # They contradict it.
        return False
    restricts = constraints.free.sum() < fit.constraints.free.sum()
    return bool(restricts and constraints.is_feasible)


def _with_user_bounds(
    fit: FittedModel, case: SpecialCase, positions: tuple[int, ...]
) -> SpecialCase:
    """Count one restriction as on a bound if a user's bound or inequality is there.

    That is exact for one, and conservative for more.
    """
    if case.n_on_bound or case.n_lost:
        return case
    constraints = fit.constraints
    shapes = [position for position in positions if fit.estimated[position]]
    bounds = np.append(constraints.lower[shapes], constraints.upper[shapes])
    # Shapes that are to equal a fixed one take its value.
    values = [case.value, *constraints.fixed[list(positions)]]
    on_bound = any(value in bounds.tolist() for value in values)
    equations = _case_equations(case, np.array(positions), len(fit.params))
    on_inequality = len(constraints.put_on_boundary(equations)) > 0
    return case._replace(n_on_bound=int(on_bound or on_inequality))


def _case_equations(case: SpecialCase, positions: Ints, n_params: int) -> Floats:
    """State a special case R θ = q as the matrix [R, q]."""
    rows = np.zeros((case.df, n_params + 1))
    rows[range(case.df), positions[: case.df]] = 1
    if case.value is None:  # Each shape equals the last.
        rows[:, positions[-1]] = -1
    else:
        rows[:, -1] = case.value
    return rows


def _case_directions(fit: FittedModel, case: SpecialCase, positions: Ints) -> Floats:
    """Return a special case's R, on the parameters that are not fixed."""
    return _case_equations(case, positions, len(fit.params))[:, :-1] * fit.estimated


def _recorded_llf(fit: FittedModel, name: str, case: SpecialCase) -> float | None:
    """Return the special case's log-likelihood, if the search met it on its way."""
    llfs = fit.record.details.special_case_llfs
    value_key = "equal" if case.value is None else case.value
    return llfs.get(name, llfs.get(value_key))


def _refitted_llf(fit: FittedModel, case: SpecialCase, positions: Ints) -> float:
    """Fit the special case; return its log-likelihood, or NaN if the search fails."""
    model = fit.model
    start = fit.params.copy()
    if case.value is None:
        start[positions] = start[positions].mean()
    constraints = _case_constraints(fit, case, positions)
    estimate = model.estimator.estimate(model.sample, constraints, start)
    return np.nan if estimate.optimum.exhausted else model.estimator.llf(estimate)


def has_recorded_test(fit: FittedModel) -> bool:
    """Tell whether some test needs no further fit."""
    return any(
        _recorded_llf(fit, name, case) is not None
        for name, case, _ in special_cases(fit)
    )


def fit_main_case(fit: FittedModel) -> dict[str, float]:
    """Fit the plain logit that a rule nests, or else its first special case.

    The result has the log-likelihood by the case's name, if that fit converged.
    """
    cases = {name: (case, positions) for name, case, positions in special_cases(fit)}
    logit = fit.model.population.rules[0].logit_case
    name = logit if logit in cases else next(iter(cases))
    llf = _refitted_llf(fit, *cases[name])
    return {} if np.isnan(llf) else {name: llf}


def fit_tree_cases(fit: FittedModel) -> dict[str, float]:
    """Fit the special cases of nests within nests that are not yet recorded.

    The result has each log-likelihood by name, or NaN. It is empty for other rules,
    and for a tree with more cases than a summary should wait for.
    """
    cases = list(special_cases(fit))
    is_tree = any(is_parent_case(name, case) for name, case, _ in cases)
    if not is_tree or len(cases) > _MOST_SUMMARY_FITS:
        return {}
    return {
        name: _refitted_llf(fit, case, positions)
        for name, case, positions in cases
        if _recorded_llf(fit, name, case) is None
    }


def lr_tests(
    fit: FittedModel, robust: bool | None, only_recorded: bool = False
) -> pd.DataFrame:
    """Tabulate the tests; see `ChoiceResults.lr_tests`.

    `only_recorded` leaves out those that would need a further fit.
    """
    cases = list(special_cases(fit))
    if cases and not fit.converged:
        warn("The fit did not converge, so the tests may be wrong.", InferenceWarning)
    rows = {}
    for name, case, positions in cases:
        check_and_describe_test(fit, robust=robust)
        llf = _recorded_llf(fit, name, case)
        if llf is None:
            if only_recorded:
                continue
            llf = _refitted_llf(fit, case, positions)
        if np.isnan(llf) and fit.converged:
            warn(
                f"The fit under {name!r} did not converge, so that test is missing. "
                "Fit it with fixed= and bounds=, and use lr_test.",
                InferenceWarning,
            )
        statistic = lr_statistic(llf, fit.llf)
        directions = _case_directions(fit, case, positions)
        inflated = None if robust is False else inflation(fit, directions)
        # Shapes that lose their effect under the case count as restrictions too.
        df = case.df + case.n_lost
        test = ratio_test(statistic, df, case.n_on_bound, inflation=inflated)
        rows[name] = (test.statistic, test.pvalue, test.distribution)
    header = ["statistic", "pvalue", "distribution"]
    return pd.DataFrame(list(rows.values()), list(rows), header)
