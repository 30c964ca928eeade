"""Every public name has a page of the reference, with an example and a guide."""

import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import statsmodels_choice as smc

DOCS = Path(__file__).parents[1] / "docs"
pages = SimpleNamespace(**runpy.run_path(str(DOCS / "_ext/reference_pages.py")))
ENTRIES = pages.entries()


def test_every_public_name_has_a_page():
    public = {
        f"{module.__name__}.{name}".removeprefix("statsmodels_choice.")
        for module in (smc, smc.conjoint, smc.pathmox)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    listed = {entry.path for entry in ENTRIES.values()}
    assert not public - listed, "Add a row to docs/api.md."


def test_every_class_that_a_public_call_returns_has_a_page():
    returned = set()
    for entry in ENTRIES.values():
        target = entry.target
        calls = [target]
        if inspect.isclass(target):
            calls = [getattr(target, name) for name in pages.members(target)]
            if hasattr(target, "results_class"):
                returned.add(target.results_class.__name__)
        for call in calls:
            kind = pages.docstring_section(call, "Returns").partition("\n")[0]
            returned.update(re.findall(r"^[A-Z]\w+$", kind))
    foreign = {"DataFrame", "Series", "Figure", "Summary", "ContrastResults"}
    opaque = {"Evaluation"}  # A link only hands it on from chain_rule.
    missing = returned - foreign - opaque - set(ENTRIES)
    assert not missing


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
def test_page_has_an_example_and_a_guide(entry):
    example = pages.docstring_section(entry.target, "Examples")
    assert ">>>" in (example or pages.borrowed_example(entry))
    assert entry.guides
    for guide in entry.guides:
        assert (DOCS / f"{guide}.md").exists()
        assert f":doc:`/{guide}`" in pages.page_text(entry)


@pytest.mark.parametrize(
    ("name", "shown", "hidden"),
    [
        ("ConditionalLogit", ["from_formula", "fit"], ["expandparams", "nloglike"]),
        ("MixedLogitResults", ["predict", "wtp", "summary"], ["bsejac", "core"]),
        ("MarketShares", ["plot"], ["groupby"]),
    ],
)
def test_page_shows_inherited_methods_but_no_internals(name, shown, hidden):
    text = pages.page_text(ENTRIES[name])
    for method in shown:
        assert f".. automethod:: {name}.{method}\n" in text
    for member in hidden:
        assert f"{name}.{member}" not in text


def test_no_two_pages_differ_only_in_case():
    assert len({entry.page.lower() for entry in ENTRIES.values()}) == len(ENTRIES)
