"""The published examples that have exact figures agree with them."""

import json

import pytest

from benchmarks.published.__main__ import CANNOT, EXAMPLES, compare, matches

from .conftest import shared


@pytest.fixture(scope="module")
def entries():
    return json.loads(shared("published/examples.json").read_text("utf-8"))


def test_every_example_is_refitted_or_named_as_missing(entries):
    assert {*EXAMPLES, *CANNOT} == set(entries) - {"_about"}


@pytest.mark.slow
@pytest.mark.parametrize("key", [k for k, v in EXAMPLES.items() if not v.why])
def test_exact_figures(entries, key):
    published = entries[key]["published"]
    assert matches(published, *compare(key, published))
