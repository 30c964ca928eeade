"""The summary tests a rule's shapes under restrictions too, or says why not."""

import io

import pytest

import statsmodels_choice as smc

from .. import helpers as h

pytestmark = pytest.mark.filterwarnings("ignore:.*bound")
DATA = h.simulated(300, sizes=(4,))
NESTS = {"model": smc.NestedLogit, "nests": {"p": ["a", "b"]}}


def row(res, name):
    lines = str(res.summary()).splitlines()
    (line,) = (line for line in lines if line.startswith(name))
    return float(line.removeprefix(name).split()[0])


@pytest.mark.parametrize(
    "limits",
    [{"fixed": {"z": -0.2}}, {"constraints": "x = -z"}, {"bounds": {"x": (0, None)}}],
)
@pytest.mark.parametrize(
    ("name", "options", "null"),
    [
        ("lambda = 1", NESTS, {}),
        ("mu = 1", {"rule": smc.Regret("mu")}, {"rule": smc.Regret()}),
        ("scale = 0", {"scale": "income"}, {}),
    ],
)
def test_the_simpler_model_keeps_the_restrictions(limits, name, options, null):
    res = h.build(DATA, "y ~ x + z", **options).fit(**limits)
    simpler = h.build(DATA, "y ~ x + z", **null).fit(**limits)
    res.save(file := io.BytesIO(), remove_data=True)
    for results in (res, smc.load(io.BytesIO(file.getvalue()))):
        assert row(results, name) == round(2 * (res.llf - simpler.llf), 2)


def test_a_note_says_why_there_is_no_test():
    res = h.build(DATA, "y ~ x + z", **NESTS).fit(bounds={"lambda[p]": (0.1, 0.9)})
    assert any("rule out the simpler" in note for note in res.notes)
    res = h.build(DATA, "y ~ x + z", scale="income", **NESTS).fit()
    assert any("lr_tests() runs them" in note for note in res.notes)


def test_the_count_of_rows_says_that_it_leaves_out_the_unavailable():
    data = DATA.assign(open=(DATA.y == 1) | (DATA.alt != "d"))
    text = str(h.build(data, "y ~ x", avail="open").fit().summary())
    assert f"No. Rows (available): {data.open.sum()} " in " ".join(text.split())
