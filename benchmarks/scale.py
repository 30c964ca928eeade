"""Growth with the rows, the gain from threads, and Dask against memory."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import (
    best_times,
    installed,
    local_client,
    logit_data,
    peak_bytes,
    report,
    watched,
)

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

    small, large = (panel(n, bool(fit)) for n in (500_000, 5_000_000))
    (a, b), _ = best_times(partial(whole, small), partial(whole, large), repeats=2)
    low, high = (peak_bytes(partial(whole, data)) for data in (small, large))
    report(
        f"{name}, 0.5 and 5 million rows × 8, one thread",
        f"{a:.2f} s and {b:.1f} s; {low / 1e6:.0f} MB and {high / 1e6:.0f} MB",
        f"{b / a:.1f}× the time, {high / low:.1f}× the memory",
    )
    built = build(model, *large)
    fits = (partial(built.fit, n_jobs=n, **fit) for n in (1, 2))
    (one, two), (first, second) = best_times(*fits, repeats=2)
    assert first.params.equals(second.params)
    report(
        f"{name}, `fit` on 5 million rows, two threads against one",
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


def clustered(data):
    formula = "choice ~ " + " + ".join(f"x{i}" for i in range(8))
    res = build(smc.ConditionalLogit, data, formula).fit(cov_type="cluster")
    assert (abs(res.params - BETA) < 4 * res.bse).all()
    return np.array([res.params, res.bse])


def against_memory(case, on_dask, in_memory):
    (ours, plain), found = best_times(on_dask, in_memory, repeats=2)
    np.testing.assert_allclose(*found, rtol=1e-8)
    report(case, f"{ours:.1f} s and {plain:.1f} s", f"{ours / plain:.1f}× the time")
    return found[1]


def on_dask(n_files=80):
    import dask.dataframe as dd
    from distributed import wait

    case = f"Logit with clustered errors, {n_files / 4:g} million rows"
    with (
        tempfile.TemporaryDirectory() as spill,
        tempfile.TemporaryDirectory() as folder,
    ):
        with local_client("5GB", spill) as client:
            client.gather(client.map(partial(write, folder), range(n_files)))
            paths = sorted(map(str, Path(folder).glob("*.parquet")))
            wanted = against_memory(
                f"{case} from Parquet, two workers of 5 GB against pandas",
                lambda: clustered(dd.read_parquet(paths)),
                lambda: clustered(pd.read_parquet(folder)),
            )
            wait(held := dd.read_parquet(paths).persist())
            against_memory(
                "The same, with both frames loaded beforehand",
                partial(clustered, held),
                partial(clustered, pd.read_parquet(folder)),
            )
        with local_client("700MB", spill) as client:
            clustered(dd.read_parquet(paths[:4]))  # The workers import the package.
            found, seconds, added, _ = watched(
                lambda: clustered(dd.read_parquet(paths)), client
            )
        np.testing.assert_allclose(found, wanted, rtol=1e-8)
        report(
            f"{case} from Parquet, two workers of 700 MB",
            f"{seconds:.0f} s; the client adds {added / 1e6:.0f} MB",
            f"the data are {n_files * 250_000 * 11 * 8 / 1.4e9:.2f}× the workers' "
            "memory",
        )


def main():
    for name, (model, fit) in MODELS.items():
        in_memory(name, model, fit)
    if installed("distributed"):
        on_dask()


if __name__ == "__main__":
    main()
