"""The code of the README, the docs and the examples runs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys, pyplot):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out.split()
    for output in blocks(page, "text"):
        assert " ".join(output.split()) in " ".join(printed)
    for link in re.findall(r"\]\(([\w./]+\.(?:md|py|png))", page.read_text("utf-8")):
        assert (page.parent / link).exists()


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name
)
@pytest.mark.long
def test_examples(path, tmp_path, monkeypatch, capsys, pyplot):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


def test_ci_runs_the_readmes_test_command():
    command = blocks(ROOT / "README.md", "sh")[1]
    assert command in (ROOT / ".ci/run").read_text()
