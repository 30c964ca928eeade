"""Growth with the rows, the gain from threads, and Dask beyond the workers' memory."""

import tempfile
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import best_times, installed, logit_data, peak_bytes, report

import statsmodels_choice as smc

BETA = np.linspace(-1, 1, 8)
MODELS = {
    "Logit": (smc.ConditionalLogit, {}),
    "Firth": (smc.ConditionalLogitFirth, {}),
    "Regret": (smc.RRMLogit, {}),
    "Two classes, one start": (
        smc.LatentClassMNL,
        {"start_params": [*BETA, *-BETA / 2, 0]},
    ),
}


def panel(n_rows, two_classes):
    """People with ten sets of four rows each."""
    data, names = logit_data(n_rows // 4, 4, 8)
    data["person"] = data.set // 10
    if two_classes:
        data.loc[data.person % 3 == 0, names] *= -1
    return data, "choice ~ " + " + ".join(names)


def build(model, data, formula):
    return model.from_formula(formula, data, groups="set", panel="person")


def in_memory(name, model, fit):
    def whole(data):
        res = build(model, *data).fit(n_jobs=1, **fit)
        assert res.converged

    small, large = (panel(n, bool(fit)) for n in (10**6, 10**7))
    (a, b), _ = best_times(partial(whole, small), partial(whole, large), repeats=2)
    low, high = (peak_bytes(partial(whole, data)) for data in (small, large))
    report(
        f"{name}, 1 and 10 million rows × 8, one thread",
        f"{a:.2f} s and {b:.1f} s; {low / 1e6:.0f} MB and {high / 1e6:.0f} MB",
        f"{b / a:.1f}× the time, {high / low:.1f}× the memory",
    )
    built = build(model, *large)
    fits = (partial(built.fit, n_jobs=n, **fit) for n in (1, 2))
    (one, two), (first, second) = best_times(*fits, repeats=2)
    assert first.params.equals(second.params)
    report(
        f"{name}, `fit` on 10 million rows, two threads against one",
        f"{two:.2f} s and {one:.2f} s",
        f"{one / two:.2f}× as fast",
    )


def write(folder, i):
    """Write 250,000 rows in two files, which divide a set."""
    data = logit_data(62_501, 4, 8, seed=i)[0]
    data["set"] += 62_501 * i
    data["person"] = data.set // 10
    data[:2].to_parquet(f"{folder}/{i:03d}a.parquet")
    data[2:].to_parquet(f"{folder}/{i:03d}b.parquet")


def watched(function):
    """Return a call's result, its time, and the resident memory that it adds."""
    import psutil

    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.05):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    (seconds,), (result,) = best_times(function, repeats=1)
    done.set()
    return result, seconds, max(sizes) - sizes[0]


def on_dask():
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    formula = "choice ~ " + " + ".join(f"x{i}" for i in range(8))
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 40,
    }
    with tempfile.TemporaryDirectory() as folder:
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="700MB",
            local_directory=folder,
            **local,
        )
        with cluster, Client(cluster):
            for files in (range(8), range(8, 80)):
                for i in files:
                    write(folder, i)
                data = dd.read_parquet(f"{folder}/*.parquet")
                res, seconds, added = watched(
                    lambda data=data: build(smc.ConditionalLogit, data, formula).fit(
                        cov_type="cluster"
                    )
                )
                assert (abs(res.params - BETA) < 4 * res.bse).all()
                report(
                    f"Logit with clustered errors, {res.n_rows / 1e6:.0f} million rows "
                    "of Parquet, two workers of 700 MB",
                    f"{seconds:.0f} s; the client adds {added / 1e6:.0f} MB",
                    f"the data are {res.n_rows * 11 * 8 / 1.4e9:.2f}× the workers' "
                    "memory",
                )
        whole = build(
            smc.ConditionalLogit,
            pd.concat(map(pd.read_parquet, sorted(Path(folder).glob("*.parquet")))),
            formula,
        )
        plain = whole.fit(cov_type="cluster")
        np.testing.assert_allclose(
            [res.params, res.bse], [plain.params, plain.bse], rtol=1e-8
        )


def main():
    for name, (model, fit) in MODELS.items():
        in_memory(name, model, fit)
    if installed("distributed"):
        on_dask()


if __name__ == "__main__":
    main()
