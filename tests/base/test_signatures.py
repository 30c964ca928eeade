"""What editors, type checkers and help() see agrees with what the models accept."""

import dataclasses
import importlib
import inspect
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

import statsmodels_choice as smc
from statsmodels_choice._core.arguments import FitOptions
from statsmodels_choice._data.read import DATA_KEYWORDS, Options
from statsmodels_choice._latent.model import LatentOptions
from statsmodels_choice._utils.docstrings import described_parameters, with_parameters
from statsmodels_choice.pathmox import Pathmox, _glm_data

REQUIRED = {
    smc.ConditionalLogit: {},
    smc.ConditionalLogitFirth: {},
    smc.NestedLogit: {"nests": {"ground": [2, 3, 4]}},
    smc.RRMLogit: {},
    smc.MixedLogit: {"random": ["x"]},
    smc.LatentClassMNL: {},
    smc.HierarchicalBayesLogit: {},
}
MODELS = list(REQUIRED)
LIKELIHOOD_MODELS = MODELS[:-1]
# Keywords that a model knows only in order to explain why it has no use for them.
REFUSED = {
    smc.ConditionalLogitFirth: {"rule", "scale", "nonlinear", "parameters"},
    smc.HierarchicalBayesLogit: {"components", "weights"},
}
IDS = {"groups": "individual", "alt": "mode"}


@pytest.fixture(scope="module")
def data():
    frame = sm.datasets.modechoice.load_pandas().data
    return frame.assign(x=frame.ttme)


def arguments(function):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    return parameters


def defaults(function):
    parameters = arguments(function).items()
    return {name: p.default for name, p in parameters if p.default is not p.empty}


def accepted(model):
    """Return the keywords that a model reads, with the defaults that it gives them."""
    options = dict.fromkeys(DATA_KEYWORDS) | Options._field_defaults
    options |= defaults(model._configure)
    if model._covariates_option:
        options[model._covariates_option] = None
    if model._takes_check_rank:
        options["check_rank"] = True
    return {
        name: default
        for name, default in options.items()
        if not name.startswith("_") and name not in REFUSED.get(model, ())
    }


@pytest.mark.parametrize("model", MODELS)
def test_from_formula_lists_what_the_model_accepts(model):
    expected = accepted(model) | {"eval_env": None}
    del expected["groups"]
    assert defaults(model.from_formula) == expected
    parameters = arguments(model.from_formula)
    positional = [n for n, p in parameters.items() if p.kind is not p.KEYWORD_ONLY]
    assert positional == ["formula", "data", "subset"]
    assert set(parameters) - set(expected) == {"formula", "data", "groups"}


@pytest.mark.parametrize("model", MODELS)
def test_the_constructor_lists_what_arrays_allow(model):
    expected = accepted(model) | {"exog": None}
    for name in ("base", "nonlinear", "parameters"):
        expected.pop(name, None)
    assert defaults(model) == expected


def test_a_tree_lists_the_options_of_every_model():
    expected = dict.fromkeys([*_glm_data.KEYWORDS, "family", "kinds", "model"])
    for model in LIKELIHOOD_MODELS:
        expected |= accepted(model)
    assert defaults(Pathmox.from_formula) == expected | {"eval_env": None}


@pytest.mark.parametrize("model", LIKELIHOOD_MODELS)
def test_fit_keeps_its_defaults_and_positions(model):
    options = LatentOptions if model is smc.LatentClassMNL else FitOptions
    expected = {field.name: field.default for field in dataclasses.fields(options)}
    assert expected.items() <= defaults(model.fit).items()
    further = {
        smc.MixedLogit: "n_draws draws n_starts seed progress",
        smc.LatentClassMNL: "n_starts seed progress explore n_draws draws",
    }
    order = "start_params method maxiter disp cov_type cov_kwds fixed n_jobs "
    parameters = arguments(model.fit).items()
    positional = [name for name, p in parameters if p.kind is not p.KEYWORD_ONLY]
    assert positional == (order + further.get(model, "")).split()


@pytest.mark.parametrize("model", [*MODELS, Pathmox])
@pytest.mark.parametrize("name", ["from_formula", "fit"])
def test_every_argument_is_typed_and_described(model, name):
    method = getattr(model, name)
    parameters = arguments(method)
    entries = described_parameters(method.__doc__)
    assert set(entries) == set(parameters)
    assert all("\n    " in entry for entry in entries.values())
    assert all(p.annotation is not p.empty for p in parameters.values())


def test_a_docstring_prefers_its_own_entries():
    own = "Do.\n\nParameters\n----------\nb : int\n    Own.\n\nReturns\n-------\nint"
    shared = "Parameters\n----------\na, c\n    Both.\nb\n    Other.\nd\n    Unused."
    text = with_parameters(own, ["a", "b", "c"], [None, shared])
    assert text == own.replace("b : int", "a, c\n    Both.\nb : int")
    assert with_parameters(None, ["a"], [shared]) is None


@pytest.mark.parametrize("model", MODELS)
def test_the_defaults_may_be_spelled_out(model, data):
    given = IDS | REQUIRED[model]
    short = model.from_formula("choice ~ x", data, **given)
    full = model.from_formula(
        "choice ~ x", data, **defaults(model.from_formula) | given
    )
    assert full.exog_names == short.exog_names
    given |= {"groups": data.individual, "alt": data["mode"]}
    arrays = model(data.choice, **defaults(model) | given | {"exog": data[["x"]]})
    assert arrays.exog_names == short.exog_names


def test_a_regret_object_takes_only_the_defaults_beside_it(data):
    given = IDS | {"regret": smc.Regret("mu")}
    model = smc.RRMLogit.from_formula("choice ~ x", data, signs=None, **given)
    assert model.regret == "mu"
    with pytest.raises(TypeError, match="give the options to that object"):
        smc.RRMLogit.from_formula("choice ~ x", data, mu_upper=3, **given)


@pytest.mark.parametrize("given", [{}, IDS | {"model": smc.ConditionalLogit}])
def test_a_tree_ignores_only_the_defaults_of_other_models(given, data):
    options = defaults(Pathmox.from_formula) | given
    tree = Pathmox.from_formula("choice ~ x", data, ["hinc"], **options)
    assert tree.kinds == {"hinc": "numeric"}
    with pytest.raises(TypeError, match="unexpected keyword 'n_classes'"):
        Pathmox.from_formula("choice ~ x", data, ["hinc"], n_classes=2, **given)


@pytest.mark.parametrize("model", [*MODELS, Pathmox])
def test_formulas_see_the_callers_names(model, data):
    given = {"segments": ["hinc"]} if model is Pathmox else IDS | REQUIRED[model]
    formula = "choice ~ x + shrink(gc, divisor)"
    divisor = 10  # noqa: F841

    def shrink(values, by):
        return values / by

    def build(eval_env):
        return model.from_formula(formula, data, eval_env=eval_env, **given)

    assert isinstance(model.from_formula(formula, data, **given), model)
    assert isinstance(build(1), model)
    for eval_env in (0, None, -1):
        with pytest.raises(Exception, match="shrink|divisor"):
            build(eval_env)


@pytest.mark.parametrize("model", MODELS)
def test_unknown_keywords_get_advice(model, data):
    name = model.__name__
    with pytest.raises(TypeError, match=f"^{name} got .*'strata'. Use groups="):
        model.from_formula("choice ~ x", data, strata="individual")
    with pytest.raises(TypeError, match="Did you mean 'panel'"):
        model(data.choice, data[["x"]], pannel=data.individual)
    built = model.from_formula("choice ~ x", data, **IDS, **REQUIRED[model])
    with pytest.raises(TypeError, match=f"^{name}.fit got .* Did you mean 'n_jobs'"):
        built.fit(njobs=1)


def test_a_subclass_has_its_own_options_and_defaults(data):
    class Regretful(smc.ConditionalLogit):
        def _configure(self, setting, rule="regret", label=None):
            self.label = label
            return super()._configure(setting, rule)

        @classmethod
        def from_formula(cls, formula, data, **options):
            first_half = data.individual <= 105
            return super().from_formula(
                formula, data, first_half, eval_env=1, **IDS, **options
            )

    tenth = 0.1  # noqa: F841
    formula = "choice ~ I(tenth * x)"
    model = Regretful.from_formula(formula, data, label="mine")
    expected = smc.RRMLogit.from_formula(formula, data[data.individual <= 105], **IDS)
    assert (type(model), model.label) == (Regretful, "mine")
    np.testing.assert_allclose(model.fit().params, expected.fit().params)


def public_functions():
    """Yield each function and method of the package that has no private name."""
    for found in pkgutil.walk_packages(smc.__path__, "statsmodels_choice."):
        if "._dask" in found.name:  # It has nothing public, and needs Dask.
            continue
        module = importlib.import_module(found.name)
        for name, member in vars(module).items():
            if name.startswith("_") or getattr(member, "__module__", "") != found.name:
                continue
            members = vars(member).values() if inspect.isclass(member) else [member]
            functions = (getattr(item, "__func__", item) for item in members)
            yield from filter(inspect.isfunction, functions)


def test_help_shows_short_type_names():
    functions = list(public_functions())
    assert smc.wide_to_long in functions
    for function in functions:
        signature = inspect.signature(function)
        assert "numpy._typing" not in str(signature), function
        annotations = [p.annotation for p in signature.parameters.values()]
        for annotation in [*annotations, signature.return_annotation]:
            assert len(str(annotation)) <= 100, function


SCRIPT = """\
import pandas as pd
import statsmodels_choice as smc

data = pd.DataFrame()
model = smc.MixedLogit.from_formula("y ~ x", data, groups=["a", "b"], random=["x"])
res = model.fit(n_draws=100, bounds={"x": (None, 0)})
print(res.params["x"], res.pvalues["x"], res.conf_int().loc["x"], res.summary())
smc.LatentClassMNL.from_formula("y ~ x", data, groups="a", excluded={1: ["car"]})
smc.lr_test(res, res), smc.fit_segments(model, "z"), res.model.exog_names
smc.RRMLogit(data.y, data[["x"]], groups=data.a).fit().profundity()
smc.MixedLogit.from_formula("y ~ x", data, groups="a", randon=["x"])  # wrong
smc.LatentClassMNL.from_formula("y ~ x", data, groups="a", n_classes="2")  # wrong
smc.ConditionalLogit.from_formula("y ~ x", data, groups="a", random=["x"])  # wrong
smc.NestedLogit(data.y, data[["x"]], nest={})  # wrong
smc.pathmox.Pathmox.from_formula("y ~ x", data, ["z"], ofset="o")  # wrong
model.fit(ndraws=100)  # wrong
model.fit(n_draws="many")  # wrong
res.summary(alpa=0.1)  # wrong
"""


@pytest.mark.slow
def test_mypy_flags_a_users_slips_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    options = ["--follow-imports=silent", "--ignore-missing-imports"]
    run = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(smc.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    flagged = set(map(int, re.findall(r"script.py:(\d+): error", run.stdout)))
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert flagged == {n for n, line in lines if line.endswith("# wrong")}, run.stdout
