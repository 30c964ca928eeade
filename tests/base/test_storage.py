import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._base import storage

from ..helpers import assert_same, build, simulated

FORMULA = "y ~ center(x) + bs(z, df=3) + C(brand, Sum) + I(np.exp(x) * rate) | income"


@pytest.fixture
def res(data, model_class):
    data = data.set_axis(pd.MultiIndex.from_arrays([data.brand.array, data.index]))
    model = build(data, FORMULA, model_class, weights="w", eval_env={"rate": 0.5})
    return model.fit(cov_type="cluster", cov_kwds={"groups": "person"})


def test_a_round_trip_is_whole(res):
    loaded = pickle.loads(pickle.dumps(res))
    assert type(loaded) is type(res)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.predict(), res.predict())
    assert_same(
        loaded.model.fit(cov_type="cluster", cov_kwds={"groups": "person"}), res
    )
    assert loaded.bootstrap(3).params.equals(res.bootstrap(3).params)
    assert_same(pickle.loads(pickle.dumps(res.model)).fit(), res.model.fit())


LOADER = """
import pathlib, pickle, pandas
for name in ("bare", "whole"):
    res = pickle.loads(pathlib.Path(name).read_bytes())
    res.predict(pandas.read_pickle("new")).to_pickle(f"{name}.out")
    pathlib.Path(f"{name}.txt").write_text(str(res.summary()), "utf-8")
"""


@pytest.mark.long
def test_loading_in_a_new_process(res, tmp_path):
    new = simulated(10, seed=4).assign(z=0.1)
    new.to_pickle(tmp_path / "new")
    res.save(tmp_path / "whole")
    res.save(tmp_path / "bare", remove_data=True)
    subprocess.run([sys.executable, "-c", LOADER], cwd=tmp_path, check=True)
    for name in ("bare", "whole"):
        assert (tmp_path / f"{name}.txt").read_text("utf-8") == str(res.summary())
        assert_allclose(pd.read_pickle(tmp_path / f"{name}.out"), res.predict(new))
    assert len(res.predict()) == res.n_rows


def test_the_state_is_plain_data(res):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module if module.startswith("stats") else module.split(".")[0])
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(res))).load()
    assert modules == {"numpy", "statsmodels_choice.models.storage"}


def test_remove_data():
    model = build(simulated(3000))
    res = model.fit()
    text = str(res.summary())
    res.remove_data()
    assert len(pickle.dumps(res)) < 10_000
    assert str(res.summary()) == text
    with pytest.raises(ValueError, match="remove_data"):
        res.predict()
    assert_same(model.fit(), res)


def test_a_local_function_is_not_saved(data):
    res = build(data, "y ~ half(x)", eval_env={"half": lambda v: v / 2}).fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(), res.predict(data))
    with pytest.raises(NameError, match="'half'.*not saved"):
        loaded.predict(data)
    expected = res.predict()
    res.remove_data()
    assert_allclose(res.predict(data), expected)


def test_bad_files(res, tmp_path):
    _, (state,) = res.__reduce__()
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore(state | {"format": storage.FORMAT + 1})
    path = tmp_path / "res"
    res.save(path)
    assert np.array_equal(type(res).load(path).params, res.params)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="cut short"):
        smc.load(path)


def test_a_time_zone_is_saved_by_name(data):
    data.index = pd.date_range("2020", periods=len(data), tz="Europe/Paris")
    content = pickle.dumps(build(data).fit())
    assert b"pandas" not in content
    index = pickle.loads(content).predict().index
    assert (list(index), str(index.tz)) == (list(data.index), "Europe/Paris")
