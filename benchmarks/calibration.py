"""Measure the size of every test, and the coverage of every interval, by simulation.

Usage: python benchmarks/calibration.py [--share 0.1] [words]

With no arguments it rewrites the table in docs/validation.md. Words select studies, and
a share runs that part of the samples; either only prints.
"""

import argparse
import warnings
import zlib

import calibration_bayes
import calibration_choice
import calibration_trees
import joblib
import numpy as np
from run import ROOT, rewrite

HEADER = "| Model | Situation | Test or limits | Samples | Wrong | Warned | Silent |"


def samples(trial, key, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [trial(np.random.default_rng([key, i])) for i in numbers]


def rows(pool, what, situation, nrep, trial):
    key = zlib.crc32(f"{what} {situation}".encode())
    batches = np.array_split(range(nrep), min(nrep, 8))
    parts = pool(joblib.delayed(samples)(trial, key, batch) for batch in batches)
    found = [one for part in parts for one in part]
    for name in dict.fromkeys(name for one in found for name in one):
        missed, warned = np.array([one[name] for one in found if name in one], bool).T
        rates = " | ".join(
            f"{v.mean():.1%}" for v in (missed, warned, missed & ~warned)
        )
        yield f"| {what} | {situation} | {name} | {len(missed)} | {rates} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--jobs", type=int, default=-1)
    options, table = parser.parse_args(), [HEADER, "|---" * 7 + "|"]
    with joblib.Parallel(options.jobs) as pool:
        for module in (calibration_choice, calibration_bayes, calibration_trees):
            for what, situation, nrep, trial in module.STUDIES:
                if all(word in f"{what} {situation}" for word in options.words):
                    nrep = max(round(nrep * options.share), 2)
                    table += (new := list(rows(pool, what, situation, nrep, trial)))
                    print(*new, sep="\n", flush=True)
    if not options.words and options.share == 1:
        rewrite("calibration", "\n".join(table), ROOT / "docs" / "validation.md")


if __name__ == "__main__":
    main()
