"""Users' text stays text in every table and figure."""

import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._base.tables import for_latex

NAMES = [
    'a, "b"\nc',
    "=SUM(A1)",
    " @x",
    "-1",
    "a;+b",
    "<i>$x$ & {y^2",
    r"$\no{ or 5% $",
]


def named(model=smc.ConditionalLogit, names=NAMES, **keywords):
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(600, len(names))), columns=names)
    utility = (
        rng.gumbel(size=(200, 3)) - exog.sum(axis=1).to_numpy().reshape(200, 3) / 2
    )
    chosen = (utility == utility.max(axis=1, keepdims=True)).ravel() * 1
    return model(chosen, exog, groups=np.arange(600) // 3, **keywords)


@pytest.fixture(scope="module")
def res():
    return named().fit()


@pytest.mark.parametrize("way", ["whole", "table", "semicolons"])
def test_csv_keeps_each_name_in_one_inert_cell(res, way):
    summary, mark = res.summary(title="=1, 2", yname="+y"), ","
    text = summary.as_csv() if way == "whole" else summary.tables[1].as_csv()
    if way == "semicolons":
        text, mark = summary.tables[1].as_csv(colsep=";"), ";"
    rows = [row for row in csv.reader(io.StringIO(text), delimiter=mark) if row]
    body = {row[0].removeprefix("'"): row[1:] for row in rows if len(row) == 7}
    assert list(body)[1:] == NAMES
    assert_allclose([float(body[name][0]) for name in NAMES], res.params, atol=1e-4)
    assert not any(re.match(r"\s*[-=+@]", row[0]) for row in rows)
    assert not any(re.match(r"[=+@]", cell) for row in rows for cell in row)


def test_single_tables_are_escaped_like_the_whole(res):
    summary = res.summary(title="<u>\n}", yname="<s>_")
    before = str(summary)
    page = "".join(table._repr_html_() for table in summary.tables)
    assert not re.search(r"<[ius]>|\$", page)
    assert all(name in html.unescape(page) for name in [*NAMES, "<u>", "<s>_"])
    code = "".join(table.as_latex_tabular() for table in summary.tables)
    expected = r"\textless{}i\textgreater{}\$x\$ \& \{y\textasciicircum{}2"
    assert expected in code
    assert expected in summary.as_latex()
    bare = re.sub(r"\\[{}$_]", "", code)
    assert bare.count("{") == bare.count("}")
    assert not set("$^_<") & set(bare)
    assert str(summary) == before
    assert for_latex("1--2\n\nb") == "1-{}-2  b"


def test_labels_are_drawn_as_written(pyplot):
    names = [r"$\no{ or 5% $", "a long label " * 4 + r"from $5 to 10% of $50"]
    plain = named(names=names).fit()
    person = np.arange(600) // 30
    each = named(smc.ConditionalLogitFirth, names, panel=person).fit_individual()
    segments = smc.conjoint.segment(each, 2)
    for figure in (
        smc.profile(plain, names[0]).plot(),
        named(smc.RRMLogit, names).fit().plot_regret(),
        segments.plot_pairs(),
        segments.plot_part_worths(plain),
    ):
        figure.canvas.draw()
        texts = figure.findobj(pyplot.Text)
        marked = [text for text in texts if "$" in text.get_text()]
        assert names[0] in [text.get_text() for text in marked]
        assert {" ".join(text.get_text().split()) for text in marked} <= set(names)
        assert not any(text.get_parse_math() for text in marked)
