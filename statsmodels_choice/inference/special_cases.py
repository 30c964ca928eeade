"""Likelihood-ratio tests of the simpler models that a rule nests."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._messages import warn
from .._typing import Floats, Ints
from ..core.fit import Fit
from ..estimation.restrictions import Restrictions
from ..exceptions import InferenceWarning
from ..rules.setting import SpecialCase
from . import lrtest


def special_cases(fit: Fit) -> Iterator[tuple[str, SpecialCase, Ints]]:
    """Yield each hypothesis, with the positions of the parameters that it restricts."""
    population, free, seen = fit.model.population, fit.limits.free, set()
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


def _restricted(fit: Fit, case: SpecialCase, at: Ints) -> Restrictions:
    limits = fit.limits
    equations = np.vstack([limits.equations, _equations(case, at, len(fit.at))])
    return Restrictions.of(limits.held, (limits.lower, limits.upper), equations)


def _allowed(fit: Fit, case: SpecialCase, at: Ints) -> bool:
    """Say whether the case meets the fit's own constraints and bounds."""
    try:
        limits = _restricted(fit, case, at)
    except ValueError:  # They contradict it.
        return False
    lowest = np.fmax(limits.lower, limits.held)
    highest = np.fmin(limits.upper, limits.held)
    return bool((lowest <= highest).all())


def _at_bounds(fit: Fit, case: SpecialCase, at: tuple[int, ...]) -> SpecialCase:
    """Count one restriction as on a bound if the user put bounds there.

    That is exact for one, and conservative for more.
    """
    if case.n_on_bound or case.n_lost:
        return case
    ends = np.append(fit.limits.lower[list(at)], fit.limits.upper[list(at)])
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


def _known_llf(fit: Fit, name: str, case: SpecialCase) -> float | None:
    """Return the special case's log-likelihood, if the search met it on its way."""
    known = fit.record.extras.get("nested", {})
    return known.get(name, known.get("equal" if case.value is None else case.value))


def _restricted_llf(fit: Fit, case: SpecialCase, at: Ints) -> float:
    start, model = fit.at.copy(), fit.model
    if case.value is None:
        start[at] = start[at].mean()
    found = model.estimator.estimate(model.sample, _restricted(fit, case, at), start)
    return np.nan if found.optimum.exhausted else model.estimator.llf(found)


def has_known(fit: Fit) -> bool:
    """Tell whether some test needs no further fit."""
    return any(
        _known_llf(fit, name, case) is not None for name, case, _ in special_cases(fit)
    )


def fit_main_case(fit: Fit) -> dict[str, float]:
    """Fit the plain logit that a rule nests, or else its first special case.

    The result has the log-likelihood by the case's name, if that fit converged.
    """
    cases = {name: (case, at) for name, case, at in special_cases(fit)}
    logit = fit.model.population.rules[0].logit_case
    name = logit if logit in cases else next(iter(cases))
    llf = _restricted_llf(fit, *cases[name])
    return {} if np.isnan(llf) else {name: llf}


def lr_tests(fit: Fit, robust: bool | None, only_known: bool = False) -> pd.DataFrame:
    """Tabulate the tests; see `ChoiceResults.lr_tests`."""
    rows, cases = {}, list(special_cases(fit))
    if cases and not fit.converged:
        warn("The fit did not converge, so the tests may be wrong.", InferenceWarning)
    for name, case, at in cases:
        lrtest.caveats(fit, robust=robust)
        if (llf := _known_llf(fit, name, case)) is None and only_known:
            continue
        llf = _restricted_llf(fit, case, at) if llf is None else llf
        if np.isnan(llf) and fit.converged:
            warn(
                f"The fit under {name!r} did not converge, so that test is missing. "
                "Fit it with fixed= and bounds=, and use lr_test.",
                InferenceWarning,
            )
        value = lrtest.statistic(llf, fit.llf)
        directions = _equations(case, at, len(fit.at))[:, :-1]
        inflated = None if robust is False else lrtest.inflation(fit, directions)
        test = lrtest.ratio_test(
            value, case.df + case.n_lost, case.n_on_bound, inflation=inflated
        )
        rows[name] = (test.statistic, test.pvalue, test.distribution)
    header = ["statistic", "pvalue", "distribution"]
    return pd.DataFrame(list(rows.values()), list(rows), header)
