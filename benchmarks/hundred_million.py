"""A logit on 100 million rows of Parquet, with two workers that cannot hold them.

It needs about 10 GB of temporary disk space. An argument sets fewer millions of rows.
"""

import shutil
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from harness import installed, local_client, report, watched

import statsmodels_choice as smc

BETA, ROWS, ALTERNATIVES = np.array([-1.0, -0.3, 0.3, 1.0]), 500_000, 4
NAMES = [f"x{i}" for i in range(len(BETA))]
MEMORY = 1_500_000_000


def write(folder, i):
    """Write a file of people with ten sets each, simulated without the package."""
    rng = np.random.default_rng(i)
    x = rng.standard_normal((len(BETA), ROWS), dtype=np.float32)
    utility = (BETA @ x + rng.gumbel(size=ROWS)).reshape(-1, ALTERNATIVES)
    sets = (i * ROWS + np.arange(ROWS, dtype=np.int32)) // ALTERNATIVES
    chosen = (utility == utility.max(axis=1, keepdims=True)).ravel()
    data = pd.DataFrame(dict(zip(NAMES, x, strict=True)))
    data = data.assign(set=sets, person=sets // 10, choice=chosen)
    data.to_parquet(path := f"{folder}/{i:04d}.parquet", use_dictionary=False)
    return path


def fit(paths):
    import dask.dataframe as dd

    return smc.ConditionalLogit.from_formula(
        "choice ~ " + " + ".join(NAMES),
        dd.read_parquet(paths),
        groups="set",
        panel="person",
    ).fit(cov_type="cluster")


def main(millions=100):
    n_files = millions * 10**6 // ROWS
    with tempfile.TemporaryDirectory() as folder:
        if shutil.disk_usage(folder).free < 1e8 * millions:
            sys.exit(f"{folder} has too little free space; set TMPDIR.")
        with local_client(MEMORY, folder) as client:
            paths = client.gather(client.map(partial(write, folder), range(n_files)))
            fit(paths[:4])  # The workers import the package.
            for n in (n_files // 4, n_files // 2, n_files):
                res, seconds, added, most = watched(partial(fit, paths[:n]), client)
                z = abs(res.params - BETA) / res.bse
                assert res.converged
                assert res.n_rows == n * ROWS
                assert (z < 4).all()
                assert most < MEMORY
                report(
                    f"Logit with clustered errors, {res.n_rows / 1e6:g} million rows "
                    "× 4",
                    f"{seconds:.0f} s; a worker peaks at {most / 1e6:.0f} MB and the "
                    f"client adds {added / 1e6:.0f} MB; estimates within "
                    f"{abs(res.params - BETA).max():.4f} of the truth ({z.max():.1f} "
                    "standard errors)",
                    f"{seconds / res.n_rows * 1e6:.2f} s per million rows",
                )
                del res  # Its blocks would stay on the workers.


if __name__ == "__main__" and installed("distributed"):
    main(*map(int, sys.argv[1:]))
