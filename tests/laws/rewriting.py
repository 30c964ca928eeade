"""One model written in two ways has one likelihood, verdict and set of warnings."""

import warnings

import pytest

import statsmodels_choice as smc

from . import grid
from .invariance import assert_same, turn_of, with_equal_draws
from .outputs import FUNCTIONS
from .study import FORMULA

PLAIN = {"rule": None, "rules": None}


def kinds_of_warning(caught):
    return {warning.category for warning in caught}


def nesting(smaller, res, case):
    """Return a likelihood-ratio test, and the kinds of warning that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = smc.lr_test(smaller, res, robust=case.has("weights") or None)
    doubted = any("nest" in note for note in test.notes)
    return test, (test.df, doubted, kinds_of_warning(caught))


def assert_one_model(study, twin, smaller):
    """Compare all that does not depend on the parameters, and the test of `smaller`."""
    in_turn = turn_of(study.case)

    def wanted(path, line):
        name = path.split("/")[0]
        shared = (name in dir(study.res)) == (name in dir(twin.res))
        own = name in FUNCTIONS
        return shared and not own and not line.parametric and in_turn(path, line)

    assert_same(study, twin, {"rewriting"}, wanted=wanted)
    test, verdict = nesting(smaller, study.res, study.case)
    twin_test, twin_verdict = nesting(smaller, twin.res, study.case)
    assert twin_verdict == verdict
    assert not verdict[1]
    assert twin_test.statistic == pytest.approx(test.statistic, rel=1e-5, abs=1e-6)
    # A sandwich scales the test along the restriction, at the larger fit's estimates.
    # That direction differs between a coefficient and a ratio of two.
    if "wtp_space" not in twin.keywords or twin.res.cov_type == "nonrobust":
        assert twin_test.pvalue == pytest.approx(test.pvalue, rel=1e-3)


def rule_and_formula(study):
    """A user's rule with a step is the formula with that step."""
    step = f"I(1.0 * (quality >= {grid.THRESHOLD}))"
    twin = study.but(PLAIN, formula=FORMULA.replace(" |", f" + {step} |"))
    if study.case.variant == "correlated":
        # Few draws leave a Cholesky factor several optima.
        starts = study.res.params.rename({"step": step})
        twin = twin.but(options={"start_params": starts})
    assert_one_model(study, twin, study.but(PLAIN).res)


def wtp_space(study):
    """With a fixed price coefficient, WTP space is preference space."""
    study = with_equal_draws(study)
    twin = study.but({"wtp_space": "price"})
    assert_one_model(study, twin, study.smaller)


def covariates(study):
    """A covariate of a random taste is an interaction."""
    study = with_equal_draws(study)
    interacted = study.but(formula=FORMULA.replace(" |", " + quality:age |"))
    assert_one_model(interacted, study.but({"covariates": "age"}), study.res)


def segments(study):
    """Segments are interactions of every term with the segment."""
    data = study.data.assign(west=(study.data.group == "west") * 1.0)
    formula = "y ~ price + quality + brand + (price + quality):west + rival:west | west"
    data = data.assign(rival=(data.brand == "rival") * 1.0)
    twin = study.but(
        case=study.case._replace(population="one"), data=data, formula=formula
    )
    assert_one_model(study, twin, study.smaller)


def constraint(study):
    """Equal coefficients are one coefficient of the summed column."""
    study = with_equal_draws(study)
    data = study.data.assign(rival=(study.data.brand == "rival") * 1.0)
    data = data.assign(extra=data.known**2, both=data.rival + data.known**2)
    classes = ("class1:", "class2:") if study.case.population == "classes" else ("",)
    equal = ", ".join(f"{own}rival = {own}extra" for own in classes)
    formula = FORMULA.replace("brand", "rival + extra")
    tied = study.but(options={"constraints": equal}, data=data, formula=formula)
    summed = study.but(data=data, formula=FORMULA.replace("brand", "both"))
    assert_one_model(tied, summed, study.smaller)
