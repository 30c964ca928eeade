"""What the data do not determine is NaN or left out, never 0 ± 0."""

import re

import numpy as np

from .invariance import report, turn_of
from .reading import Outputs

UNCERTAINTY = re.compile(
    r"\b(\w*bse|se|me\w+_se|ci_\w+|conf_int|cov_params|[pt]values)\b"
)
ESTIMATES = re.compile(r"\b(\w*params|wtp\w*|odds_ratios|individual_part_worths)\b")
# These search the likelihood or resample, and so have limits of their own.
REFITS = ("bootstrap", "profile", "confidence_region")


def assert_blank(study, marks, estimates):
    """Assert NaN for the errors, and perhaps estimates, whose label has all `marks`."""
    in_turn = turn_of(study.case)

    def wanted(path, line):
        return line.parametric and not path.startswith(REFITS) and in_turn(path, line)

    outputs = Outputs(study, wanted)
    faults, seen = outputs.faults, 0
    for path, reading in outputs.readings.items():
        if reading.lines[-1].money is None or path.endswith(("warnings", "notes")):
            continue
        for label, value in reading.cells.items():
            name = " ".join([path, *label])
            if not all(re.search(mark, name) for mark in marks):
                continue
            if UNCERTAINTY.search(name) or (estimates and ESTIMATES.search(name)):
                seen += 1
                if not np.isnan(value):
                    faults[path] = f"{label} is {value}"
    report(faults)
    assert seen


def separated(study):
    """A term that only first choices have has no error, limits or test."""
    data = study.data
    marked = data.task.isin(data.task.unique()[::9])
    first = data.y == 1
    if study.case.response in ("count", "shares"):
        first = data.index.isin(data.groupby("task").y.idxmax())
        data = data.assign(y=data.y.mask(marked, first * 1.0))
    twin = study.but(
        data=data.assign(rare=(marked & first) * 1.0), formula=study.with_term("rare")
    )
    assert not twin.res.converged
    assert_blank(twin, [r"rare(?! 0\.0)"], estimates=False)


def on_bound(study):
    """A coefficient that ends on its bound has no Wald error."""
    data = study.data
    best = data.index.isin(data.y.where(data.y != 0).abs().dropna().index[::2])
    liked = (data.y == 1) if study.case.response not in ("count", "shares") else data.y
    rare = (best & (liked >= 0.5)) + 0.5 * (np.arange(len(data)) % 7 == 0)
    names = ["class1:rare", "class2:rare"]
    names = names if study.case.population == "classes" else ["rare"]
    bounds = dict.fromkeys(names, (None, 0))
    twin = study.but(
        options={"bounds": bounds},
        data=data.assign(rare=rare),
        formula=study.with_term("rare"),
    )
    assert not twin.res.params[names].any()
    assert_blank(twin, [r"rare(?! 0\.0)"], estimates=False)


def absent(study):
    """A segment or a respondent that never saw a term has no estimate of it."""
    data = study.data
    rare = (np.arange(len(data)) % 3 == 0) * (data.group == "west") * 1.0
    twin = study.but(data=data.assign(rare=rare), formula=study.with_term("rare"))
    owner = "p00" if study.case.population == "individual" else r"east|^results\."
    assert_blank(twin, [r"rare(?! 0\.0)", owner], estimates=True)


def excluded(study):
    """A class has no constant for an alternative that it never considers."""
    data = study.data
    second = data.person.str[1:].astype(int) % 3 == 0
    took_car = ((data.alt == "car") & (data.y != 0)).groupby(data.task).transform("any")
    twin = study.but({"excluded": {2: ["car"]}}, data=data[~(second & took_car)])
    assert_blank(twin, [r"class2[: ]ASC\[car\]|ASC\[car\] class2$"], estimates=True)
