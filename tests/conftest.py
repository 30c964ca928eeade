import gc
import json
import os
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import settings

import statsmodels_choice as smc

from .helpers import simulated

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
settings.load_profile("quick")


def pytest_configure(config):
    # Real panels and small samples rightly give these; core/test_cautions.py has them.
    # In pyproject.toml, the filter would import an installed copy of the package.
    config.addinivalue_line("filterwarnings", "ignore::statsmodels_choice.LevelWarning")


def pytest_collection_finish():
    # Spare each later collection of garbage a walk over all modules and test cases.
    gc.collect()
    gc.freeze()


def shared(name):
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("STATSMODELS_CHOICE_DATA", default)) / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set STATSMODELS_CHOICE_DATA to its folder")
    return path


@pytest.fixture(scope="session")
def reference():
    entries = json.loads(shared("reference.json").read_text("utf-8"))

    def entry(prefix):
        (found,) = (v for key, v in entries.items() if key.startswith(prefix))
        return found

    return entry


@pytest.fixture(scope="session")
def reference_model():
    """Return an entry of reference_models.json, its data, formula and keywords."""
    entries = json.loads(shared("reference_models.json").read_text("utf-8"))

    def load(name):
        entry = entries[name]
        ours = {"set": "groups", "alternative": "alt", "respondent": "panel"}
        columns = dict(entry["columns"])
        formula = f"{columns.pop('response')} ~ {entry['rhs']}"
        keywords = {ours.get(key, "avail"): v for key, v in columns.items() if v}
        return entry, pd.read_csv(shared(entry["file"])), formula, keywords

    return load


@pytest.fixture(scope="session")
def vot():
    wide = pd.read_csv(shared("vot_wide.csv"))
    return smc.wide_to_long(wide, ["tt", "tc"], [1, 2, 3], "choice")


@pytest.fixture(scope="session")
def electricity():
    wide = pd.read_csv(shared("electricity_wide.csv"))
    stems = ["pf", "cl", "loc", "wk", "tod", "seas"]
    return smc.wide_to_long(wide, stems, [1, 2, 3, 4], "choice")


@pytest.fixture(scope="session")
def camera():
    return pd.read_csv(shared("camera.csv"))


@pytest.fixture(scope="session")
def canada():
    return pd.read_csv(shared("mode_canada.csv"))


@pytest.fixture
def travel():
    data = sm.datasets.modechoice.load_pandas().data
    data["mode"] = data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
    return data


@pytest.fixture
def data():
    return simulated()


@pytest.fixture(params=[smc.ConditionalLogit, smc.ConditionalLogitFirth])
def model_class(request):
    return request.param


@pytest.fixture
def pyplot():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield plt
    plt.close("all")


@pytest.fixture(scope="session")
def corridor(canada):
    """The 3,593 travellers of Bhat's study."""
    data = canada[canada.alt != "bus"]
    by_case = data.groupby("case").choice
    return data[(by_case.transform("size") == 3) & (by_case.transform("sum") == 1)]
