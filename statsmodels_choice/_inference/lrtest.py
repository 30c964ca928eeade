"""Likelihood-ratio tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._core.diagnostics import TOO_SMALL
from .._core.fitted import FittedModel, Results, fit_of
from .._estimation.covariance import SANDWICHES
from .._numerics.constraints import Constraints
from .._numerics.linalg import generalized_inverse
from .._rules.base import SpecialCase
from .._typing import Floats, Ints
from .._utils.messages import check_option, explains_keywords, listing, warn
from ..exceptions import InferenceWarning
from .nesting import not_nested, on_edge, same_draws, same_panels

_MOST_EXCUSED = 0.25
"""A larger loss of log-likelihood is reported, however noisy the draws."""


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
    """Return twice the gain, or zero for rounding and for a loss within `slack`."""
    gain = full - restricted
    if -min(slack, _MOST_EXCUSED) < gain < 0:
        return 0.0
    return 0.0 if abs(gain) <= 1e-11 * (1 + abs(full)) else 2 * gain


class Inflation(NamedTuple):
    """Robust over model variance along the restrictions, and the former's df."""

    ratios: Floats
    df: float


def inflation(fit: FittedModel, directions: Floats | None) -> Inflation | None:
    """Measure it along some rows of weights on the parameters; None with no sandwich.

    Where they are unknown or have no variance, take the mean over all parameters.
    """
    record = fit.record
    if record.cov_type not in SANDWICHES:
        return None
    known = np.diag(record.cov) > 0
    if directions is None or directions[:, ~known].any():
        # Unlike the mean over the diagonal, the mean eigenvalue is the same however
        # the parameters are written.
        every = inflation(fit, np.eye(len(known))[known]) if known.any() else None
        return Inflation(np.array([every.ratios.mean() if every else 1.0]), fit.df)
    rows, block = directions[:, known], np.ix_(known, known)
    model, robust = (
        rows @ cov[block] @ rows.T for cov in (record.model_cov, record.cov)
    )
    ratios = np.sort(np.linalg.eigvals(generalized_inverse(model) @ robust).real)
    return Inflation(ratios[ratios > 1e-9 * ratios[-1]], fit.df)


def ratio_test(
    statistic: float,
    df: int,
    boundary: int = 0,
    notes: tuple[str, ...] = (),
    inflation: Inflation | None = None,
) -> LRTestResult:
    """Refer a statistic to χ², or to the binomial mixture of χ² for bounds.

    With `inflation` it is a weighted sum of χ², taken as a multiple of one with fewer
    degrees of freedom (Rao and Scott, "The analysis of categorical data from complex
    sample surveys").
    """
    dfs = np.arange(df - boundary, df + 1)
    joint = "" if dfs.tolist() == [0, 1] else ","
    name = f"chibar2({joint.join(map(str, dfs))})" if boundary else f"chi2({df})"
    scale, shrink, left = 1.0, 1.0, np.inf
    if inflation is not None:
        scale, left = inflation.ratios.mean(), inflation.df
        shrink = scale**2 / (inflation.ratios**2).mean()
        name = f"{scale:.3g} x {name}"
    value, nu = statistic * shrink / scale, np.maximum(dfs, 1) * shrink
    tails = (
        stats.chi2.sf(value, nu) if np.isinf(left) else stats.f.sf(value / nu, nu, left)
    )
    weights = stats.binom.pmf(np.arange(boundary + 1), boundary, 0.5) * (dfs > 0)
    pvalue = 1.0 if statistic <= 0 else float(weights @ tails)
    return LRTestResult(float(statistic), df, pvalue, name, notes)


def check_and_describe_test(
    *fits: FittedModel, robust: bool | None = None
) -> list[str]:
    """Say what a likelihood ratio allows for, or refuse it; the last fit is full."""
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


def _directions(restricted: FittedModel, full: FittedModel, df: int) -> Floats | None:
    """Find the restrictions as weights on the full model's parameters, by name."""
    names, own = full.names, restricted.names
    if not set(np.array(own)[restricted.estimated]) <= set(names):
        return None
    kept = [n for n, free in zip(own, restricted.estimated, strict=True) if free]
    rows = np.eye(len(names))[full.estimated & ~np.isin(names, kept)]
    where = (
        np.array([[a == b for b in names] for a in own]) * restricted.estimated[:, None]
    )
    rows = np.vstack([rows, restricted.constraints.equations[:, :-1] @ where])
    return rows if len(rows) >= df else None


def _difference(
    restricted: FittedModel, full: FittedModel, df: int
) -> Inflation | None:
    """Find the mean inflation from both fits' traces (Satorra and Bentler)."""
    if restricted.record.cov_type != full.record.cov_type:
        return None
    small, large = (
        inflation(f, np.eye(len(f.params))[f.constraints.free])
        for f in (restricted, full)
    )
    if (
        small is None
        or large is None
        or (gap := large.ratios.sum() - small.ratios.sum()) <= 0
    ):
        return None
    return Inflation(
        np.array([np.clip(gap / df, large.ratios[0], large.ratios[-1])]), large.df
    )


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
    _check_comparable(restricted, full, penalized)
    df = full.df_model - restricted.df_model
    if df <= 0:
        raise ValueError(
            f"The restricted model has {restricted.df_model} free parameters and the "
            f"full one {full.df_model}. Pass the smaller model first."
        )
    if not isinstance(boundary, int | np.integer) or not 0 <= boundary <= df:
        raise ValueError(f"boundary must be a count from 0 to {df}, not {boundary!r}.")
    notes, doubts = check_and_describe_test(restricted, full, robust=robust), []
    if penalized:
        value = lr_statistic(_penalized_null(restricted, full), full.record.objective)
    else:
        # Each fit adapts its own draws, so a spread of zero gives no exact tie.
        slack = restricted.llf_slack + full.llf_slack
        value = lr_statistic(restricted.llf, full.llf, slack)
    if not (restricted.converged and full.converged):
        doubts.append("A fit did not converge, so the test may be wrong.")
    remarks = _on_nesting(restricted, full, boundary)
    notes += remarks.notes
    doubts += remarks.doubts
    if value < 0 and full.model.estimator.penalized and not penalized:
        notes.append(
            "The statistic is negative because Firth estimates do not maximise the "
            "ordinary likelihood. With penalized=True it cannot be."
        )
    elif value < 0:
        doubts.append(
            "The full model fits worse: it does not nest the restricted one, or it "
            "stopped at a local optimum"
            + (", or it needs more draws." if full.llf_slack else ".")
        )
    inflated = None
    if robust is not False:
        rows = _directions(restricted, full, df)
        inflated = _difference(restricted, full, df) if rows is None else None
        inflated = inflated or inflation(full, rows)
    if inflated is None:  # What makes the fit's errors too small does the same here.
        notes += [n for n in full.record.notes if n.startswith(TOO_SMALL)]
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    return ratio_test(value, df, int(boundary), (*notes, *doubts), inflated)


class _Remarks(NamedTuple):
    """Notes on a test, and those that are warnings too."""

    notes: list[str]
    doubts: list[str]


def _on_nesting(restricted: FittedModel, full: FittedModel, boundary: int) -> _Remarks:
    """Say whatever keeps the restricted model from being a regular special case."""
    remarks = _Remarks([], [])
    outside = not_nested(restricted, full)
    if outside:
        remarks.doubts.append(
            f"The models are not nested: the full one cannot reproduce "
            f"{listing(outside)}. The p-value is not valid."
        )
        return remarks
    if outside is None:
        remarks.notes.append(
            "Whether the full model nests the restricted one could not be checked: "
            "neither the names of their parameters nor their rows settle it. Rows "
            "can be compared only if both fits have their data in memory."
        )
    elif not same_draws(restricted, full):
        remarks.doubts.append(
            "The two fits used different draws, so the statistic holds simulation "
            "noise. Give them one formula, n_draws and seed, and restrict the smaller "
            "with random= or fixed=. Segments need adaptive draws."
        )
    if not boundary and on_edge(restricted, full):
        remarks.notes.append(
            "A restriction puts a parameter on its bound, so this p-value "
            "is too large. Pass boundary=1."
        )
    return remarks


def _check_comparable(
    restricted: FittedModel, full: FittedModel, penalized: bool
) -> None:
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


def _penalized_null(restricted: FittedModel, full: FittedModel) -> float:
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
    held = np.array([given.get(name, 0.0) for name in names])
    where = np.array([[a == b for b in [*names, None]] for a in [*small.names, None]])
    equations = np.vstack(
        [full.constraints.equations, restricted.constraints.equations @ where]
    )
    limits = Constraints.of(
        held, (full.constraints.lower, full.constraints.upper), equations
    )
    found = full.model.estimator.estimate(full.model.sample, limits, None)
    if not found.converged:
        raise ValueError("The restricted penalised fit did not converge.")
    return float(found.optimum.value)


def special_cases(fit: FittedModel) -> Iterator[tuple[str, SpecialCase, Ints]]:
    """Yield each hypothesis, with the positions of the parameters that it restricts."""
    population, free, seen = fit.model.population, fit.constraints.free, set()
    labels = population.classes or [""]
    for label, rule, at in zip(
        labels, population.rules, population.positions, strict=True
    ):
        where = dict(zip(rule.names, at.tolist(), strict=True))
        # A hypothesis speaks also for the shapes that are tied to the free ones.
        whole = rule.special_cases([n for n in where if fit.estimated[where[n]]])
        for name, case in rule.special_cases(
            [n for n in where if free[where[n]]]
        ).items():
            positions = tuple(where[shape] for shape in case.shapes)
            own = fit.model.names[positions[0]] != case.shapes[0]
            meant = whole.get(name, case)
            allowed = _allowed(fit, meant, np.array([where[n] for n in meant.shapes]))
            if (name, positions) not in seen and allowed:
                seen.add((name, positions))
                case = _at_bounds(fit, case, positions)
                yield f"{label}:{name}" if own else name, case, np.array(positions)


def _restricted(fit: FittedModel, case: SpecialCase, at: Ints) -> Constraints:
    limits = fit.constraints
    equations = np.vstack([limits.equations, _equations(case, at, len(fit.params))])
    return Constraints.of(limits.fixed, (limits.lower, limits.upper), equations)


def _allowed(fit: FittedModel, case: SpecialCase, at: Ints) -> bool:
    """Say whether the case meets the fit's own constraints and bounds."""
    try:
        limits = _restricted(fit, case, at)
    except ValueError:  # They contradict it.
        return False
    lowest = np.fmax(limits.lower, limits.fixed)
    highest = np.fmin(limits.upper, limits.fixed)
    return bool((lowest <= highest).all())


def _at_bounds(fit: FittedModel, case: SpecialCase, at: tuple[int, ...]) -> SpecialCase:
    """Count one restriction as on a bound if the user put bounds there.

    That is exact for one, and conservative for more.
    """
    if case.n_on_bound or case.n_lost:
        return case
    ends = np.append(fit.constraints.lower[list(at)], fit.constraints.upper[list(at)])
    return case._replace(n_on_bound=int(case.value in ends.tolist()))


def _equations(case: SpecialCase, at: Ints, n: int) -> Floats:
    """State a special case as rows (r, q), for r'θ = q."""
    rows = np.zeros((case.df, n + 1))
    rows[range(case.df), at[: case.df]] = 1
    if case.value is None:
        rows[:, at[-1]] = -1
    else:
        rows[:, -1] = case.value
    return rows


def _known_llf(fit: FittedModel, name: str, case: SpecialCase) -> float | None:
    """Return the special case's log-likelihood, if the search met it on its way."""
    known = fit.record.details.special_case_llfs
    return known.get(name, known.get("equal" if case.value is None else case.value))


def _restricted_llf(fit: FittedModel, case: SpecialCase, at: Ints) -> float:
    start, model = fit.params.copy(), fit.model
    if case.value is None:
        start[at] = start[at].mean()
    found = model.estimator.estimate(model.sample, _restricted(fit, case, at), start)
    return np.nan if found.optimum.exhausted else model.estimator.llf(found)


def has_recorded_test(fit: FittedModel) -> bool:
    """Tell whether some test needs no further fit."""
    return any(
        _known_llf(fit, name, case) is not None for name, case, _ in special_cases(fit)
    )


def fit_main_case(fit: FittedModel) -> dict[str, float]:
    """Fit the plain logit that a rule nests, or else its first special case.

    The result has the log-likelihood by the case's name, if that fit converged.
    """
    cases = {name: (case, at) for name, case, at in special_cases(fit)}
    logit = fit.model.population.rules[0].logit_case
    name = logit if logit in cases else next(iter(cases))
    llf = _restricted_llf(fit, *cases[name])
    return {} if np.isnan(llf) else {name: llf}


def lr_tests(
    fit: FittedModel, robust: bool | None, only_recorded: bool = False
) -> pd.DataFrame:
    """Tabulate the tests; see `ChoiceResults.lr_tests`."""
    rows, cases = {}, list(special_cases(fit))
    if cases and not fit.converged:
        warn("The fit did not converge, so the tests may be wrong.", InferenceWarning)
    for name, case, at in cases:
        check_and_describe_test(fit, robust=robust)
        if (llf := _known_llf(fit, name, case)) is None and only_recorded:
            continue
        llf = _restricted_llf(fit, case, at) if llf is None else llf
        if np.isnan(llf) and fit.converged:
            warn(
                f"The fit under {name!r} did not converge, so that test is missing. "
                "Fit it with fixed= and bounds=, and use lr_test.",
                InferenceWarning,
            )
        value = lr_statistic(llf, fit.llf)
        directions = _equations(case, at, len(fit.params))[:, :-1]
        inflated = None if robust is False else inflation(fit, directions)
        test = ratio_test(
            value, case.df + case.n_lost, case.n_on_bound, inflation=inflated
        )
        rows[name] = (test.statistic, test.pvalue, test.distribution)
    header = ["statistic", "pvalue", "distribution"]
    return pd.DataFrame(list(rows.values()), list(rows), header)
