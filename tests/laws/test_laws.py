"""Each law, on the combinations to which it applies."""

import random
from collections import Counter

import pytest

import statsmodels_choice as smc

from . import grid, identities, invariance, no_estimate, outputs, rewriting
from .study import study_of


def among(*populations, rules=tuple(grid.RULES)):
    return lambda case: case.population in populations and case.rule in rules


def with_fixed_price(applies):
    return lambda case: (
        applies(case) and not case.has_random_price and case.variant != "money"
    )


def unvaried(applies):
    return lambda case: applies(case) and not case.variant


def unless(variants, applies):
    return lambda case: applies(case) and case.variant not in variants


# An error component's draws go by the number of columns, which a rewriting changes.
COMPONENTS = ["components"]
UTILITIES = ["utility", "nests", "scale", "own"]
EVERYWHERE = among(*grid.POPULATIONS)
LIKELIHOOD = among(*outputs.LIKELIHOOD)
SIMULATES = among("one", "firth", "classes", "mixed", "bayes")
LINEAR_MIXED = with_fixed_price(among("mixed", rules=["utility", "nests", "scale"]))

# Each check of a law, and the combinations to which it applies.
LAWS = {
    invariance.count_expansion: lambda case: case.response == "count",
    invariance.frequency_expansion: lambda case: case.has("freq_weights"),
    invariance.units: EVERYWHERE,
    identities.simulation: EVERYWHERE,
    identities.money: SIMULATES,
    invariance.irrelevance: EVERYWHERE,
    invariance.filler: lambda case: case.has("opt_out"),
    invariance.dask: lambda case: LIKELIHOOD(case) or case.population == "individual",
    rewriting.rule_and_formula: unless(
        COMPONENTS, among("one", "classes", "mixed", rules=["own"])
    ),
    # In WTP space the same inequality would restrict other parameters.
    rewriting.wtp_space: unless(["inequality"], LINEAR_MIXED),
    rewriting.covariates: unless(COMPONENTS, LINEAR_MIXED),
    rewriting.segments: unvaried(among("segments", rules=["utility"])),
    rewriting.constraint: unless(
        COMPONENTS, among("one", "classes", "mixed", rules=UTILITIES)
    ),
    rewriting.expression: unvaried(
        lambda case: grid.takes_expression(case) and LIKELIHOOD(case)
    ),
    rewriting.component: unvaried(among("mixed", rules=["utility"])),
    rewriting.merged_nests: unvaried(among("one", "classes", "mixed", rules=["nests"])),
    rewriting.one_class: unvaried(among("mixed")),
    rewriting.binding_inequality: unvaried(among("one", "firth", "mixed")),
    no_estimate.separated: among("one", "mixed"),
    no_estimate.on_bound: LIKELIHOOD,
    no_estimate.absent: among("segments", "individual"),
    no_estimate.excluded: lambda case: (
        among("classes", rules=["utility"])(case)
        and case.response not in ("best_worst", "maxdiff")
    ),
}

# The check that the default run makes of each variant.
FIRST_CHECKS = {
    "lognormal": identities.money,
    "correlated": invariance.units,
    "mu": invariance.units,
    "cross": identities.money,
    "deep": identities.money,
    "expression": invariance.irrelevance,
    "money": identities.money,
    "components": identities.simulation,
    "random_classes": identities.money,
    "inequality": invariance.units,
}


def name_of(check):
    return check.__name__


def law_of(check):
    """Return the law that a check belongs to."""
    if check in (invariance.count_expansion, invariance.frequency_expansion):
        return "expansion"
    if check in (invariance.filler, invariance.dask):
        return "irrelevance"
    module = check.__module__.rpartition(".")[2]
    return module if module in ("rewriting", "no_estimate") else name_of(check)


def schedule():
    """Return the pairs of a combination and a check for the default run, and the rest.

    The default run holds each check, and every pair of values of response, rule,
    population, keyword and law. The rest adds a check for every combination, and every
    check for each response, rule and population.
    """
    checks = {case: [c for c in LAWS if LAWS[c](case)] for case in grid.CASES}
    rows = {(*case[:4], law_of(c)): case for case in checks for c in checks[case]}
    used, default = Counter(), []
    for row in grid.covering(list(rows)):
        case = rows[row]
        own = [check for check in checks[case] if law_of(check) == row[-1]]
        default.append((case, check := min(own, key=used.__getitem__)))
        used[check] += 1
    shuffled = random.Random(0).sample(grid.CASES, len(grid.CASES))
    for check in LAWS:
        if not used[check]:
            default.append((next(filter(LAWS[check], shuffled)), check))

    done = Counter((case[:3], check) for case, check in default)
    rest = []
    for case in sorted(shuffled, key=lambda case: case.keyword != "freq_weights"):
        check = min(checks[case], key=lambda check: done[case[:3], check])
        done[case[:3], check] += 1
        rest.append((case, check))
    for case in shuffled:
        for check in checks[case]:
            if invariance.EXHAUSTIVE or not done[case[:3], check]:
                done[case[:3], check] += 1
                rest.append((case, check))
    return default, [pair for pair in dict.fromkeys(rest) if pair not in default]


def variant_schedule():
    """Return the same for the variants, of which the default run has one check each.

    In the rest, a variant meets each check, response, rule, population and keyword.
    """
    default, rest = [], []
    rng = random.Random(0)
    for name in grid.VARIANTS:
        cases = [case for case in grid.VARIED if case.variant == name]
        pairs = [(case, check) for case in cases for check in LAWS if LAWS[check](case)]
        default.append((cases[0], FIRST_CHECKS[name]))
        seen = set()
        for case, check in rng.sample(pairs, len(pairs)):
            met = {check, *case}
            if invariance.EXHAUSTIVE or not met <= seen:
                seen |= met
                rest.append((case, check))
    return default, [pair for pair in rest if pair not in default]


KNOWN = {
    "shares-nests-one-avail-cross-units": (
        "The profile's fourth derivative, a finite difference, differs by 0.3%."
    ),
}


def parameters():
    default, rest = (a + b for a, b in zip(schedule(), variant_schedule(), strict=True))
    for pairs, marks in [(default, []), (rest, [pytest.mark.slow])]:
        for case, check in sorted(pairs, key=lambda pair: pair[0]):
            long = [pytest.mark.long] * (case.kind.long or check is invariance.dask)
            name = f"{case}-{name_of(check)}"
            known = [pytest.mark.xfail(reason=KNOWN[name])] if name in KNOWN else []
            yield pytest.param(case, check, marks=marks + long + known, id=name)


# The laws record the warnings of each output themselves, and compare them.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("pyplot")
@pytest.mark.parametrize(("case", "check"), list(parameters()))
def test_law(case, check):
    check(study_of(case))


REFUSED = [case for case in grid.ALL if grid.refusal(case)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case", {(*c[:3], grid.refusal(c)): c for c in REFUSED[::-1]}.values(), ids=str
)
def test_refused_by_name(case):
    with pytest.raises(ValueError, match=grid.refusal(case)):
        case.kind.fit(study_of(case))


@pytest.mark.parametrize("population", grid.POPULATIONS)
def test_shares_are_warned_of_where_their_unit_matters(population):
    case = grid.Case("shares", "utility", population, "plain")
    warned = any(
        issubclass(w.category, smc.ChoiceDataWarning)
        and "sample size" in str(w.message)
        for w in study_of(case).fitted[1]
    )
    assert warned == grid.lacks_sample_size(case)
