"""One model written in two ways has one likelihood, verdict and set of warnings."""

import warnings

import pytest

import statsmodels_choice as smc

from . import grid
from .invariance import assert_same, turn_of, with_equal_draws
from .outputs import FUNCTIONS
from .study import study_of

PLAIN = {"rule": None, "rules": None}


def kinds_of_warning(caught):
    return {warning.category for warning in caught}


def nesting(smaller, res, case):
    """Return a likelihood-ratio test, and the kinds of warning that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = smc.lr_test(smaller, res, robust=case.has("weights") or None)
    notes = test.notes
    if any("different draws" in note for note in notes):
        # The noise of few draws can make the larger fit the worse; that is no verdict.
        notes = [note for note in notes if "fits worse" not in note]
    doubted = any("nest" in note for note in notes)
    return test, (test.df, doubted, kinds_of_warning(caught))


def assert_one_model(study, twin, smaller, changes=(), renamed=False):
    """Compare all that does not depend on the parameters, and the test of `smaller`."""
    in_turn = turn_of(study.case)

    def wanted(path, line):
        name = path.split("/")[0]
        shared = (name in dir(study.res)) == (name in dir(twin.res))
        own = name in FUNCTIONS
        return shared and not own and not line.parametric and in_turn(path, line)

    assert_same(study, twin, {"rewriting", *changes}, wanted=wanted)
    test, verdict = nesting(smaller, study.res, study.case)
    twin_test, twin_verdict = nesting(smaller, twin.res, study.case)
    assert twin_verdict == verdict, (twin_test.notes, test.notes)
    assert not verdict[1], test.notes
    assert twin_test.statistic == pytest.approx(test.statistic, rel=1e-5, abs=1e-6)
    if renamed and twin.res.cov_type != "nonrobust":
        # The restriction is read from the names; without them its scale is rough.
        twin_test, _ = nesting(twin.smaller, twin.res, study.case)
    # A sandwich scales the test along the restriction, at the larger fit's estimates.
    # That direction differs between a coefficient and a ratio of two.
    if "wtp_space" not in twin.keywords or twin.res.cov_type == "nonrobust":
        assert twin_test.pvalue == pytest.approx(test.pvalue, rel=1e-3)


def rule_and_formula(study):
    """A user's rule with a step is the formula with that step."""
    step = f"I(1.0 * (quality >= {grid.THRESHOLD}))"
    twin = study.but(PLAIN, formula=study.with_term(step))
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
    interacted = study.but(formula=study.with_term("quality:age"))
    assert_one_model(interacted, study.but({"covariates": "age"}), study.res)


def segments(study):
    """Segments are interactions of every term with the segment."""
    if study.smaller.cov_type != "nonrobust":
        # Each segment has its own factor G / (G - 1), as the manual says; HC0 has none.
        study = study.but(options={"cov_type": "HC0", "cov_kwds": None})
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
    equal = ", ".join(filter(None, [equal, study.options.get("constraints")]))
    formula = study.formula.replace("brand", "rival + extra")
    tied = study.but(options={"constraints": equal}, data=data, formula=formula)
    summed = study.but(data=data, formula=study.formula.replace("brand", "both"))
    assert_one_model(tied, summed, study.smaller)


def expression(study):
    """A parameter times a column, in an expression, is that column in the formula."""
    pytest.importorskip("sympy")
    # Draws go by a column's position, which leaving out the last does not change.
    study = with_equal_draws(study).but(formula="y ~ quality + brand + price | 1")
    starts = study.options.get("start_params", {})
    starts = {name.replace("price", "b_price"): v for name, v in starts.items()}
    twin = study.but(
        {"nonlinear": "b_price * price", "parameters": {"b_price": 0}},
        {"start_params": starts or None},
        formula="y ~ quality + brand | 1",
    )
    assert_one_model(study, twin, study.smaller, renamed=True)


def component(study):
    """An error component is a random dummy whose mean is fixed at zero."""
    shared = with_equal_draws(study_of(study.case._replace(variant="components")))
    # Its draws are those of a column that comes after all others.
    shared = shared.but({"base": None}, formula="y ~ price + quality + brand")
    public = shared.data.alt.isin(grid.NESTS["public"]) * 1.0
    twin = shared.but(
        {"components": None, "random": ["quality", "public"]},
        {"fixed": {"public": 0}},
        data=shared.data.assign(public=public),
        formula=shared.formula + " + public",
    )
    smaller = shared.but({"components": None}, {"start_params": grid.MIXED_STARTS})
    assert_one_model(shared, twin, smaller.res)


def with_nests(study, nests):
    (key,) = {"nests", "rule", "rules"} & study.keywords.keys()
    return study.but({key: nests if key == "nests" else smc.Nests(nests)})


def merged_nests(study):
    """A nest whose λ is its parent's adds no level."""
    study = with_equal_draws(study)
    flat = with_nests(study, {"ground": ["car", *grid.NESTS["public"]]})
    classes = ("class1:", "class2:") if study.case.population == "classes" else ("",)
    equal = [f"{own}lambda[public] = {own}lambda[ground]" for own in classes]
    deep = with_nests(study, grid.DEEP_NESTS).but(options={"constraints": equal})
    assert_one_model(flat, deep, flat.smaller)


def one_class(study):
    """One class of random tastes is a mixed logit."""
    study = with_equal_draws(study)
    starts = {f"class1:{k}": v for k, v in study.options["start_params"].items()}
    keywords = {"n_classes": 1, "rule": None, "rules": study.keywords.get("rule")}
    twin = study.but(keywords, {"start_params": starts}, model_class=smc.LatentClassMNL)
    assert_one_model(study, twin, study.smaller, {"classes"}, renamed=True)


def binding_inequality(study):
    """An inequality that binds gives the fit of the equality."""
    study = with_equal_draws(study)
    at_most = grid.VARIANTS["inequality"].options["constraints"]
    equal = study.but(options={"constraints": at_most.replace("<=", "=")})
    twin = study.but(options={"constraints": at_most})
    in_turn = turn_of(study.case)

    def wanted(path, line):
        # The texts quote the constraint, and a refit may leave an inequality.
        quotes = path == "notes" or line.money is None
        refits = path == "lr_tests" or path.startswith("bootstrap")
        own = path.split("/")[0] in FUNCTIONS or path == "llr_pvalue"
        return not (quotes or refits or own) and in_turn(path, line)

    assert_same(equal, twin, {"inequality"}, wanted=wanted)
    assert any("binding" in str(warning.message) for warning in twin.fitted[1])
