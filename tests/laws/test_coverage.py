"""Every public name is under the laws, or exempt for a reason."""

import inspect

import pytest

import statsmodels_choice as smc

from . import grid
from .invariance import report
from .outputs import EXEMPT, FUNCTIONS, MEMBERS
from .reading import Outputs, members
from .study import study_of

NO_RESULTS = "It takes data, not a model or results."
# Public functions and classes that the table does not call, and why.
OUTSIDE = {
    **dict.fromkeys(["fit_segments", "Pathmox"], "A population of the grid."),
    **dict.fromkeys(
        ["Rule", "Shape", "Nests", "Regret"], "Part of a rule of the grid."
    ),
    **dict.fromkeys(["Block", "Link", "Setting", "Utilities"], "For writing a rule."),
    **dict.fromkeys(
        ["DesignComparison", "LevelEffects", "SegmentValidation", "Segmentation"],
        "Results, whose members are in the table.",
    ),
    "MarketShares": "A frame, whose cells and plot are in the table.",
    "load": "It is the change that the law of irrelevance makes.",
    **dict.fromkeys(
        ["Likelihood", "PadeApproximant"], "For functions other than choice models."
    ),
    **dict.fromkeys(
        [
            "check_data",
            "choice_based_weights",
            "pure_regret_attributes",
            "wide_to_long",
            "compare_segments",
            "segment_profiles",
            "join_answers",
            "main_effects",
            "make_design",
            "read_choicemodelr",
            "read_maxdiff",
            "read_ngene",
            "read_qualtrics",
            "sample_size",
        ],
        NO_RESULTS,
    ),
}
MODELS = {kind.model_class for kind in grid.POPULATIONS.values()}
MODELS |= {model for model, _ in grid.RULE_MODELS.values()}
# A fit of each population, and of each rule that has a class of its own.
EXAMPLES = [grid.Case("choice", "utility", p, "plain") for p in grid.POPULATIONS]
EXAMPLES += [grid.Case("choice", rule, "one", "clusters") for rule in grid.RULE_MODELS]
EXAMPLES += [grid.Case("choice", "utility", "classes", "plain", "random_classes")]


@pytest.mark.parametrize("module", [smc, smc.pathmox, smc.conjoint])
def test_every_function_and_model_is_listed(module):
    def is_listed(name):
        value = getattr(module, name)
        is_message = inspect.isclass(value) and issubclass(value, Exception)
        known = name in FUNCTIONS or name in OUTSIDE or value in MODELS
        return known or is_message or inspect.ismodule(value)

    assert [name for name in module.__all__ if not is_listed(name)] == []


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("pyplot")
def test_every_member_of_every_results_class_is_listed_and_can_be_read():
    keys = set()
    done = set()
    faults = {}

    def wanted(path, line):
        return line.turns == 1 or path not in done

    for case in EXAMPLES:
        outputs = Outputs(study_of(case), wanted)
        done |= {path.removesuffix(" warnings") for path in outputs.readings}
        faults |= {f"{case}: {path}": fault for path, fault in outputs.faults.items()}
        keys |= {key for res in outputs.results for key in members(res).values()}
    report(faults)
    assert {key.split("/")[0] for key in MEMBERS | EXEMPT} - keys == set(), (
        "No results have these."
    )


@pytest.mark.filterwarnings("ignore")
def test_a_member_without_a_line_is_a_fault(monkeypatch):
    study = study_of(EXAMPLES[0]).but()
    monkeypatch.setattr(study.model.results_class, "novelty", 1.0, raising=False)
    assert list(Outputs(study, lambda path, line: False).faults) == ["novelty"]
