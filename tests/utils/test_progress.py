"""Long work shows one bar to someone who is watching, and none in a log."""

import io
import sys
import threading

import pytest

import statsmodels_choice as smc
from statsmodels_choice._utils import progress

from ..helpers import build, mixture_data


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def shown(monkeypatch):
    """Run some work as if every stage were long, and return what it wrote."""
    leave = progress.Bar.__exit__

    def after_drawing(bar, *error):
        if bar.is_shown:
            bar.display.draw()
        leave(bar, *error)

    def run(work, stream=Terminal, long=True):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream())
            patch.setattr(progress, "DELAY", 1000)
            if long:
                patch.setattr(progress.Bar, "__exit__", after_drawing)
            work()
            return sys.stderr.getvalue()

    return run


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_who_sees_a_bar(shown):
    data = mixture_data(40)
    model = build(data, "y ~ x")
    res, tree = model.fit(), smc.pathmox.Pathmox.from_formula("x ~ z", data, ["brand"])
    for text, work in {
        "Fitting: step": model.fit,
        "Bootstrap: 100%": lambda **k: res.bootstrap(3, **k),
        "Profiles: 100%": lambda **k: smc.profile_conf_int(res, **k),
        "Growing the tree: step 1": tree.fit,
    }.items():
        assert text in shown(work)
        assert text in shown(work, Notebook)
        assert text in shown(lambda work=work: work(progress=True), io.StringIO)
        assert not shown(work, io.StringIO)
        assert not shown(work, long=False)
        assert not shown(lambda work=work: work(progress=False))


def test_the_outermost_count_shows(shown):
    def work(wanted):
        with (
            progress.Bar("Fitting", None, wanted),
            progress.Bar("Starts", 2, None),
            progress.Bar("Inner", 5, None),
        ):
            pass

    text = shown(lambda: work(None))
    assert "Starts" in text
    assert "Inner" not in text
    assert not shown(lambda: work(False))


def test_the_bar_appears_during_one_long_step(monkeypatch):
    drawn = threading.Event()

    class Watched(Terminal):
        def write(self, text):
            drawn.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Watched())
    monkeypatch.setattr(progress, "DELAY", 0.01)
    with progress.Bar("Fitting", None, None):
        assert drawn.wait(60)
    assert "Fitting" in sys.stderr.getvalue()
