"""Where the examples' data are, and how an example is declared."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("STATSMODELS_CHOICE_DATA", ROOT.parent / "shared" / "data"))
FOLDER = DATA / "published"


@dataclass(frozen=True)
class Example:
    """A model to refit.

    `fit` returns results, and `names` maps each of the source's names that differs to
    ours, or to a function of our parameters. `why` explains a difference; an example
    without it must match.
    """

    model: str
    fit: Callable
    names: dict
    why: str


EXAMPLES = {}


def example(model, names=None, why=""):
    """Register a function under its own name, which is a key of examples.json."""

    def register(fit):
        EXAMPLES[fit.__name__] = Example(model, fit, names or {}, why)
        return fit

    return register


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv.gz")


def few_draws(n):
    return f"The source has {n:,} draws."
