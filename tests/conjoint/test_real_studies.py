"""The scripts that take three public studies from their files to their figures."""

import runpy
from pathlib import Path

import pytest

from ..conftest import shared

SCRIPTS = Path(__file__).parents[2] / "examples" / "surveys"
STUDIES = [
    # A logit on the level codes gives none 11.7% of the fixed task.
    ("lighthouse", ["lighthouse_design", "lighthouse_answers"], 3, "none     0.117"),
    ("chocolate", ["chocolate_design", "chocolate_answers"], 3, "class2 Brand 1"),
    ("qualtrics", ["qualtrics_housing"], 2, "Parking lot"),
    ("qualtrics", ["qualtrics_communities"], 2, "Same choice twice: 71%"),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(("script", "files", "n_figures", "text"), STUDIES)
def test_script(script, files, n_figures, text, tmp_path, monkeypatch, capsys, pyplot):
    paths = [str(shared(f"surveys/{name}.csv.gz")) for name in files]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script, *paths])
    runpy.run_path(str(SCRIPTS / f"{script}.py"))
    assert text in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == n_figures
