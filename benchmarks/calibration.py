"""Measure the size of every test, and the coverage of every interval, by simulation.

Usage: python benchmarks/calibration.py [--share 0.1] [words]

It rewrites the rows that it has run in docs/size_and_coverage.md. Words select
studies by model, situation or module. A share runs that part of the samples, and only
prints.
"""

import argparse
import warnings
import zlib

import calibration_bayes
import calibration_choice
import calibration_components
import calibration_inference
import calibration_mixed_classes
import calibration_nests
import calibration_nonlinear
import calibration_trees
import joblib
import numpy as np
from run import ROOT, rewrite

HEADER = "| Model | Situation | Test or limits | Samples | Wrong | Warned | Silent |"
PAGE = ROOT / "docs" / "size_and_coverage.md"
MODULES = [
    calibration_choice,
    calibration_inference,
    calibration_nonlinear,
    calibration_nests,
    calibration_components,
    calibration_mixed_classes,
    calibration_bayes,
    calibration_trees,
]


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
    options = parser.parse_args()
    known = PAGE.read_text("utf-8").splitlines()
    table = [HEADER, "|---" * 7 + "|"]
    studies = [(module, *study) for module in MODULES for study in module.STUDIES]
    with joblib.Parallel(options.jobs) as pool:
        for module, what, situation, nrep, trial in studies:
            title = f"{module.__name__} {what} {situation}"
            if all(word in title for word in options.words):
                nrep = max(round(nrep * options.share), 2)
                found = list(rows(pool, what, situation, nrep, trial))
                print(*found, sep="\n", flush=True)
            else:
                start = f"| {what} | {situation} |"
                found = [line for line in known if line.startswith(start)]
            table += found
    if options.share == 1:
        rewrite("calibration", "\n".join(table), PAGE)


if __name__ == "__main__":
    main()
