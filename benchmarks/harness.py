"""Timing, memory and simulated data for the benchmarks."""

import importlib.util
import os
import shutil
import subprocess
import threading
import time
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd


def best_times(*functions, repeats=5):
    """Run the functions in turn; return each one's best time and last result."""
    times, results = [np.inf] * len(functions), [None] * len(functions)
    for _ in range(repeats):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            results[i] = function()
            times[i] = min(times[i], time.perf_counter() - start)
    return times, results


def peak_bytes(function):
    """Return the most memory that a call adds, as traced by Python and NumPy."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@contextmanager
def local_client(memory_limit, folder):
    """Start two Dask workers of one thread each, which spill into a folder."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=memory_limit,
        local_directory=folder,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=40,
    )
    with cluster, Client(cluster) as client:
        yield client


def watched(function, client):
    """Return a call's result and time, the memory that it adds, and a worker's peak."""
    import psutil

    pids = os.getpid(), *client.run(os.getpid).values()
    processes, done = [*map(psutil.Process, pids)], threading.Event()

    def resident():
        return [process.memory_info().rss for process in processes]

    def watch():
        while not done.wait(0.05):
            sizes.append(resident())

    sizes = [resident()]
    threading.Thread(target=watch, daemon=True).start()
    (seconds,), (result,) = best_times(function, repeats=1)
    done.set()
    assert set(client.run(os.getpid).values()) == set(pids[1:]), "A worker was lost."
    own, *workers = np.max(sizes, axis=0)
    return result, seconds, own - sizes[0][0], max(workers)


def installed(peer):
    """Tell whether a peer can be imported, and report it if not."""
    if importlib.util.find_spec(peer) is None:
        print(f"| {peer} is not installed | | |")
        return False
    return True


def report(case, measured, ratio):
    """Print a row of the table in docs/performance.md."""
    print(f"| {case} | {measured} | {ratio} |", flush=True)


def logit_data(n_sets, n_alts, k, seed=0):
    """Simulate logit choices; return the frame and the attributes' names."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_sets * n_alts, k))
    utility = x @ np.linspace(-1, 1, k) + rng.gumbel(size=len(x))
    utility = utility.reshape(n_sets, n_alts)
    names = [f"x{i}" for i in range(k)]
    data = pd.DataFrame(x, columns=names)
    data["set"] = np.repeat(np.arange(n_sets), n_alts)
    data["alt"] = np.tile(np.arange(n_alts), n_sets)
    data["choice"] = (utility == utility.max(axis=1, keepdims=True)).ravel().astype(int)
    return data, names


def reference_file(name):
    """Find a reference data file, and report it if it is absent."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("STATSMODELS_CHOICE_DATA", default)) / name
    if path.exists():
        return path
    print(f"| {name} is absent; set STATSMODELS_CHOICE_DATA to its folder | | |")
    return None


def r_has(package):
    """Tell whether R has a package, and report it if not."""
    command = ["Rscript", "-e", f"library({package})"]
    if (
        shutil.which("Rscript")
        and not subprocess.run(command, capture_output=True).returncode
    ):
        return True
    print(f"| R's {package} is not installed | | |")
    return False


def run_r(script, data):
    """Run a script on a table as its input; return the numbers that it prints."""
    command, text = ["Rscript", "-e", script], data.to_csv(index=False)
    done = subprocess.run(
        command, input=text, text=True, capture_output=True, check=True
    )
    return np.array(done.stdout.split(), dtype=float)
