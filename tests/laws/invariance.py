"""Expansion, units and irrelevance: change the data, and compare every output."""

import os
import re
import zlib
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from . import grid
from .cells import difference, words_of
from .outputs import RESAMPLED
from .reading import Outputs

CENTS = 100
PERCENT = 100
WEIGHT_UNIT = 1000
EXHAUSTIVE = bool(os.environ.get("STATSMODELS_CHOICE_ALL_LAWS"))


def turn_of(case):
    """Select all cheap outputs, and those costly ones whose turn it is."""

    def wanted(path, line):
        return EXHAUSTIVE or zlib.crc32(f"{case}{path}".encode()) % line.turns == 0

    return wanted


def converted(reading, money, weight, share):
    """Return an output's cells in the original units."""
    line = reading.lines[-1]
    if money == weight == share == 1:
        return reading.cells
    if line.money is None:
        return words_of(reading.cells)
    size = share * weight if line.weighted else share
    return {
        label: cell / money ** line.money(label) / size ** line.size(label)
        if isinstance(cell, float)
        else cell
        for label, cell in reading.cells.items()
    }


def assert_same(study, twin, changes, weight=1, share=1, wanted=None):
    """Assert that two studies have the same outputs, warnings and refusals."""
    wanted = wanted or turn_of(study.case)
    before, after = Outputs(study, wanted), Outputs(twin, wanted)
    faults = before.faults | after.faults
    for path in before.readings.keys() & after.readings.keys():
        reading = before.readings[path]
        if reading.differs & changes:
            continue
        found = converted(after.readings[path], twin.money, weight, share)
        expected = reading.cells
        if reading.lines[-1].money is None and twin.money != 1:
            expected = words_of(expected)
        if fault := difference(expected, found, reading.tolerance):
            faults[path] = fault
    if not twin.dask:
        # This refusal counts the members of segments that a seed's draw has formed.
        drawn = {"validate_segments"} if changes & RESAMPLED.keys() else set()
        for path in (before.refused ^ after.refused) - drawn:
            faults.setdefault(path, "is refused for only one of the two")
    report(faults)


def report(faults):
    if faults:
        lines = [f"{path}: {fault}" for path, fault in sorted(faults.items())]
        pytest.fail("\n".join(lines), pytrace=False)


def without_copy(text):
    return re.sub(r"~\d+", "", text)


def numbered(data, copy):
    """Give the copies of sets and rows ids of their own."""
    suffix = np.array([f"~{n}" for n in copy], object)
    return data.assign(task=data.task + suffix).set_axis(data.index + suffix)


def repeated(data, times):
    """Return each row several times, and the number of each copy."""
    data = data.loc[data.index.repeat(times)]
    return data, data.groupby(level=0).cumcount().to_numpy()


def frequency_expansion(study):
    """Frequency weights equal repeated sets."""
    data = numbered(*repeated(study.data, study.data.freq))
    twin = study.but({"freq_weights": None}, data=data, original=without_copy)
    assert_same(study, twin, {"freq_weights"})


def count_expansion(study):
    """Counts equal repeated single choices."""
    if (study.case.rule, study.case.population) == ("regret", "bayes"):
        # A chain's start, but not its posterior, depends on the mean size of a set.
        sizes = study.data.groupby("task").offered.transform("sum")
        study = study.but(data=study.data[sizes == sizes.max()])
    if study.case.variant == "components":
        # Counts scale the pilot's steps otherwise, and here that moves where it stops.
        study = with_equal_draws(study)
    by_set = study.data.groupby("task").y
    data = study.data.assign(upto=by_set.cumsum(), origin=study.data.task)
    data, copy = repeated(data, by_set.transform("sum").astype(int))
    chosen = (data.upto - data.y <= copy) & (copy < data.upto)
    data = numbered(data.assign(y=chosen * 1.0), copy)
    case = study.case
    if case.population == "tree":
        # Without a panel, a tree's independent unit is the set, and not the choice.
        study = study.but({"panel": "person"})
    if case.is_firth:
        # A sandwich has the sets' scores, which share the penalty equally.
        study = study.but(options={"cov_type": "nonrobust", "cov_kwds": None})
    elif case.has("weights") and grid.takes(case._replace(keyword="clusters")):
        # The sandwich of counts is by set, so that of their choices is clustered.
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
        study = study.but(options=clusters)
    twin = study.but({"response": "choice"}, data=data, original=without_copy)
    assert_same(
        study, twin, {"counts", "penalized counts"} if case.is_firth else {"counts"}
    )


def in_cents(params, case):
    """Return the parameters of the same model with its prices in cents."""
    if case.variant == "lognormal":
        return dict(params) | {"price": params["price"] - np.log(CENTS)}
    return {
        name: value / CENTS if name.endswith("price") else value
        for name, value in params.items()
    }


def units(study):
    """Cents, percentages and weights times 1,000 change nothing but those units."""
    case, data = study.case, study.data
    data = data.assign(price=data.price * CENTS, weight=data.weight * WEIGHT_UNIT)
    weight = WEIGHT_UNIT if case.has("weights") and not case.is_firth else 1
    free_unit = case.response == "shares" and not grid.lacks_sample_size(case)
    share = PERCENT if free_unit else 1
    data = data.assign(y=data.y * share)
    starts = in_cents(study.options.get("start_params", {}), case)
    twin = study.but(options={"start_params": starts or None}, data=data, money=CENTS)
    changes = {"cents", "size"} if weight * share > 1 else {"cents"}
    if case.variant == "lognormal":
        # The parameters describe a logarithm, which the unit shifts.
        expected = in_cents(study.res.params, case)
        assert dict(twin.res.params) == pytest.approx(expected, rel=1e-4, abs=1e-5)
        assert_allclose(twin.res.bse, study.res.bse, rtol=1e-4)
        changes.add("logarithm")
    assert_same(study, twin, changes, weight, share)


def translation(words):
    pattern = re.compile(r"\b(" + "|".join(words) + r")\b")
    return cache(lambda text: pattern.sub(lambda found: words[found[0]], text))


def with_labels(groups, label):
    """Translate the alternatives of nests or components."""
    return {
        name: [with_labels(m, label) if isinstance(m, dict) else label(m) for m in own]
        for name, own in groups.items()
    }


def relabelled(study):
    """Give alternatives, respondents, sets and clusters other labels."""
    # Draws go by the rank of an id and the position of a column, so those stay.
    words = {"air": "aer", "bus": "bux", "car": "cab", "rail": "rale"}
    if study.case.population != "bayes":
        words = {"air": "sky", "bus": "van", "car": "cab", "rail": "line"}
    columns = ["person", "task", "town"]
    words |= {old: old.upper() for old in np.unique(study.data[columns])}
    label = translation(words)
    data = study.data.assign(**{c: study.data[c].map(label) for c in [*columns, "alt"]})
    keywords = {"base": label("air")}
    nests = {"cross": grid.CROSS_NESTS, "deep": grid.DEEP_NESTS}
    nests = with_labels(nests.get(study.case.variant, grid.NESTS), label)
    if "components" in study.keywords:
        keywords["components"] = with_labels(study.keywords["components"], label)
    fixed = {label(name): v for name, v in study.options.get("fixed", {}).items()}
    if study.case.rule == "nests":
        (key,) = {"nests", "rule", "rules"} & study.keywords.keys()
        keywords[key] = nests if key == "nests" else smc.Nests(nests)
    original = translation({new: old for old, new in words.items()})
    options = {"fixed": fixed or None}
    if "constraints" in study.options:
        options["constraints"] = label(study.options["constraints"])
    return study.but(keywords, options, data=data, label=label, original=original)


def irrelevance(study):
    """Row order, labels, unavailable values, n_jobs and saving change nothing."""
    twin = relabelled(study)
    data = twin.data.sample(frac=1, random_state=0)
    absent = ~data.offered
    data = data.assign(
        price=data.price.mask(absent, 1e6),
        quality=data.quality.mask(absent),
        known=data.known.mask(absent),
        brand=data.brand.mask(absent, "unknown"),
    )
    options = {"n_jobs": 2} if study.case.kind.fit is grid.fit_model else {}
    twin = twin.but(options=options, data=data, reloaded=True)
    assert_same(study, twin, {"labels"})


def with_equal_draws(study):
    """Adaptive draws follow the search, which depends on how a model is written."""
    adaptive = study.options.get("draws") == "adaptive"
    return study.but(options={"draws": "sobol"}) if adaptive else study


def filler(study):
    """Whatever fills an opt-out's attributes changes no output."""
    data = study.data
    fillers = {
        "price": np.nan,
        "quality": -999,
        "brand": "absent",
        "known": 5,
        "wait": 7,
    }
    filled = {
        name: data[name].mask(data.opt_out == 1, v) for name, v in fillers.items()
    }
    assert_same(study, study.but(data=data.assign(**filled)), set())


def dask(study):
    """A Dask frame gives what the same frame gives in memory."""
    pytest.importorskip("dask.dataframe")
    assert_same(study, study.but(dask=True), {"dask"})
