"""Read every output of a study, as the table says."""

import re
import warnings
from functools import cache
from typing import NamedTuple

from .cells import cells_of, is_results
from .outputs import (
    EXEMPT,
    FUNCTIONS,
    MEMBERS,
    REFUSALS,
    Output,
    parameter,
    per_price,
    times_price,
    unitless,
)

NAMED = "The words name parameters, so only the kinds of warning are compared."
WARNINGS = parameter(money=unitless, differs={"rewriting": NAMED})
BINDS = Output(differs={"inequality": "A fit warns of an inequality that binds."})


class Reading(NamedTuple):
    """An output's cells, after the lines of the table that led to it."""

    lines: tuple[Output, ...]
    cells: dict

    @property
    def tolerance(self):
        return max(line.tolerance for line in self.lines)

    @property
    def differs(self):
        changes = {change for line in self.lines for change in line.differs}
        # The parameters of a lognormal shift with the unit, and do not scale.
        last = self.lines[-1]
        if last.parametric and last.money in (per_price, times_price):
            changes.add("logarithm")
        return changes


def members(res):
    """Return each public member's name, and its key in the table or the exemptions."""
    inner = getattr(res, "_results", res)  # statsmodels' wrapper
    keys = {}
    for name in dir(res):
        if not name.startswith("_"):
            own = f"{type(inner).__name__}.{name}"
            keys[name] = own if own in MEMBERS or own in EXEMPT else name
    return keys


@cache
def forms(key):
    """Return the table's keys for the ways of calling one member."""
    return [form for form in MEMBERS if form.split("/")[0] == key]


def member(name):
    def call(res, study):
        value = getattr(res, name)
        return value() if callable(value) else value

    return call


def is_expected(error, path, study):
    name = path.rpartition(".")[2]
    return isinstance(error, ValueError | TypeError | NotImplementedError) and any(
        {path, name, name.split("/")[0]} & set(refusal.outputs.split())
        and refusal.where(study)
        and re.search(refusal.words, str(error))
        for refusal in REFUSALS
    )


def evaluate(res, name, line, study):
    """Return an output, or the error that it raised, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = (line.call or member(name))(res, study)
            if isinstance(value, dict) and any(map(is_results, value.values())):
                value = value[min(value, key=lambda key: study.original(str(key)))]
            if not is_results(value):
                value = cells_of(value, study.original, line.copies)
        except Exception as error:
            value = error
    return value, caught


class Outputs:
    """The outputs of a study that `wanted` selects, by a path like "bootstrap.bse".

    Attributes
    ----------
    readings : dict
    refused : set
        The paths that were refused as expected.
    faults : dict
        Any other errors, and members that the table lacks.
    results : list
        The results whose members were read.
    """

    def __init__(self, study, wanted=lambda path, line: True):
        self.study = study
        self.wanted = wanted
        self.readings = {}
        self.faults = {}
        self.refused = set()
        self.results = []
        res, caught = study.fitted
        self.read_warnings("fit", caught, (BINDS,))
        self.read_members(res, "", ())
        for name, line in FUNCTIONS.items():
            self.read(res, name, name, (line,))

    def read_warnings(self, path, caught, lines):
        texts = dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught)
        cells = cells_of("\n".join(texts), self.study.original)
        kinds = {(w.category.__name__,): True for w in caught}
        self.readings[f"{path} warnings"] = Reading((*lines, WARNINGS), cells)
        self.readings[f"{path} kinds of warnings"] = Reading((*lines, Output()), kinds)

    def read_members(self, res, prefix, lines):
        self.results.append(res)
        for name, key in members(res).items():
            if key in MEMBERS:
                for form in forms(key):
                    own = name + form.removeprefix(key)
                    self.read(res, own, prefix + own, (*lines, MEMBERS[form]))
            elif key not in EXEMPT:
                self.faults[prefix + name] = "is neither under the laws nor exempt"

    def read(self, res, name, path, lines):
        applies = self.study.case.population in lines[-1].populations
        if not applies or not self.wanted(path, lines[-1]):
            return
        known = self.study.readings
        if path not in known:
            known[path] = evaluate(res, name, lines[-1], self.study)
        value, caught = known[path]
        if isinstance(value, Exception):
            if is_expected(value, path, self.study):
                self.refused.add(path)
            else:
                self.faults[path] = f"raised {value!r}"
            return
        self.read_warnings(path, caught, lines)
        if is_results(value):
            self.read_members(value, f"{path}.", lines)
        else:
            self.readings[path] = Reading(lines, value)
