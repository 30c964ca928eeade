"""The models that came with 0.3.0 load, as it saved them, in every later release.

``python -m tests.base.test_saved_additions`` wrote the file. Never rewrite it.
"""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import build, mixture_data
from .test_released_formats import FOLDER, numbers

PATH = FOLDER / "format3-additions.gz"
NAMES = ["expression", "tree of nests", "components", "mixed classes", "opt-out"]


@pytest.mark.parametrize("name", NAMES)
def test_saved_additions_load(name):
    saved = pickle.loads(gzip.decompress(PATH.read_bytes()))
    content, expected = saved["fits"][name]
    res = pickle.loads(content)
    found = numbers(res, pd.DataFrame(saved["new"][name]))
    for values, stored in zip(found, expected, strict=True):
        assert_allclose(values, stored, rtol=1e-6)
    assert "std err" in str(res.summary())


def write():
    data = mixture_data(40).round(2)
    is_none = data.alt == "c"
    survey = data.assign(opt_out=is_none * 1, x=data.x.mask(is_none, np.nan))
    panel = {"formula": "y ~ x + z", "panel": "person"}
    fits = {
        "expression": build(
            data,
            "y ~ z",
            nonlinear="b * x * exp(shift * income)",
            parameters={"b": 0, "shift": 0},
        ).fit(constraints="b <= z"),
        "tree of nests": build(
            data,
            "y ~ x + z",
            smc.NestedLogit,
            nests={"outer": ["a", {"inner": ["b", "c"]}]},
        ).fit(fixed={"lambda[outer]": 1}),
        "components": build(
            data, model=smc.MixedLogit, components={"ab": ["a", "b"]}, **panel
        ).fit(n_draws=32),
        "mixed classes": build(
            data, model=smc.LatentClassMNL, random=["z"], **panel
        ).fit(n_draws=32),
        "opt-out": build(survey, "y ~ x + opt_out").fit(),
    }
    new = {name: survey if name == "opt-out" else data for name in fits}
    new = {name: frame[frame.set < 4] for name, frame in new.items()}
    packed = {
        name: (pickle.dumps(res, 4), numbers(res, new[name]))
        for name, res in fits.items()
    }
    new = {name: frame.to_dict("list") for name, frame in new.items()}
    with PATH.open("xb") as file:
        content = pickle.dumps({"new": new, "fits": packed}, 4)
        file.write(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    write()
