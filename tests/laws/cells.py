"""An output as labelled values, and the comparison of two."""

import numbers
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

# A fit may stop up to 3e-5 standard errors from its optimum.
TOLERANCE = 2e-5

NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d,]*(?:\.(\d+))?(?:e([-+]?\d+))?(?!\w)")
INCIDENTAL = re.compile(
    r"(Date|Time):\s+(\w+, \d+ \w+ \d+|[\d:-]+( \d+:\d+)?)|Iterations:\s+\d+|[-=]{4,}"
)
# Names are listed in the order of their labels, and a long list is cut short.
NAMES = re.compile(r"'[^'\s]+'(?:,\s+(?:'[^'\s]+'|\.\.\.))+")


class Printed(NamedTuple):
    """A number in a text, and one unit of its last digit."""

    value: float
    unit: float


def is_results(value):
    """Whether this is an object of the package, with outputs of its own."""
    own = type(value).__module__.startswith("statsmodels_choice")
    return own and not (hasattr(value, "as_text") or isinstance(value, pd.DataFrame))


def in_any_order(found):
    names = re.split(r",\s+", found[0])
    return "several names" if "..." in names else ", ".join(sorted(names))


def text_cells(text):
    """Label each number by the words of its line, so that lines may change places."""
    cells, seen, heading = {}, Counter(), ""
    text = NAMES.sub(in_any_order, text)
    for line in INCIDENTAL.sub("", text).splitlines():
        if words := " ".join(NUMBER.sub("#", line).split()):
            if re.search("[a-zA-Z]", words):
                heading = words
            else:
                words = f"{heading} {words}"
            seen[words] += 1
            cells[words, str(seen[words])] = True
            for place, found in enumerate(NUMBER.finditer(line)):
                digits = len(found[1] or "") - int(found[2] or 0)
                number = Printed(float(found[0].replace(",", "")), 10.0**-digits)
                cells[words, str(seen[words]), str(place)] = number
    return cells


def words_of(cells):
    """Count the words of a text, however its lines are wrapped."""
    lines = [label[0] for label, cell in cells.items() if cell is True]
    return Counter(re.findall("[a-zA-Z]+", " ".join(lines)))


def drawn(figure):
    """Return the sorted coordinates of all that a figure draws."""
    from matplotlib import pyplot

    points = [np.empty(0)]
    for ax in figure.axes:
        points += [line.get_xydata().ravel() for line in ax.lines]
        points += [np.ravel(patch.get_path().vertices) for patch in ax.patches]
        for group in ax.collections:
            points += [np.ravel(group.get_offsets())]
            points += [np.ravel(s) for s in getattr(group, "get_segments", list)()]
    pyplot.close(figure)
    return np.sort(np.concatenate(points))


def labels_of(index, original):
    if isinstance(index, pd.MultiIndex):
        return [tuple(original(str(part)) for part in label) for label in index]
    return [(original(str(label)),) for label in index]


def pairs(value, original):
    """Yield a label and a value for each number, flag or word of an output."""
    if hasattr(value, "compute"):
        value = value.compute()
    if hasattr(value, "savefig"):
        value = drawn(value)
    if hasattr(value, "as_text"):
        value = value.as_text()
    if isinstance(value, str):
        yield from text_cells(original(value)).items()
    elif isinstance(value, pd.DataFrame):
        rows = labels_of(value.index, original)
        for place, column in enumerate(labels_of(value.columns, original)):
            for row, cell in zip(rows, value.iloc[:, place].tolist(), strict=True):
                yield row + column, original(cell) if isinstance(cell, str) else cell
    elif isinstance(value, pd.Series):
        for label, cell in pairs(value.to_frame("value"), original):
            yield label[:-1], cell
    elif isinstance(value, np.ndarray):
        for place, cell in enumerate(value.ravel().tolist()):
            yield (str(place),), cell
    elif isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        for key, item in items:
            for label, cell in pairs(item, original):
                yield (original(str(key)), *label), cell
    elif value is None or isinstance(value, numbers.Number | np.bool_):
        yield (), value
    else:
        raise TypeError(f"The laws cannot read a {type(value).__name__}.")


def cells_of(value, original, combine=np.mean):
    """Return an output's values by label; `combine` joins those of repeated sets."""
    found = {}
    for label, cell in pairs(value, original):
        found.setdefault(label, []).append(cell)
    return {
        label: combine(each) if each[1:] and isinstance(each[0], float) else each[0]
        for label, each in found.items()
    }


def agree(expected, found, size, tolerance):
    if isinstance(expected, Printed) and isinstance(found, Printed):
        slack = 1.01 * max(expected.unit, found.unit) + tolerance * abs(found.value)
        return abs(expected.value - found.value) <= slack
    if isinstance(expected, float) and isinstance(found, numbers.Real):
        if not np.isfinite(expected):
            return str(expected) == str(float(found))
        return abs(expected - found) <= tolerance * (abs(expected) + size)
    return expected == found


def difference(expected, found, tolerance=TOLERANCE):
    """Describe how two outputs differ, or return None."""
    if expected.keys() != found.keys():
        lost = [label for label in expected if label not in found]
        new = [label for label in found if label not in expected]
        return f"lost {lost[:1]}, gained {new[:1]}"
    # An entry near zero is judged by the size of those beside it.
    sizes = [abs(v) for v in expected.values() if isinstance(v, float) and v - v == 0]
    size = max(np.mean(sizes or [0]) / 10, 1e-6)
    wrong = [
        label
        for label, value in expected.items()
        if value != found[label] and not agree(value, found[label], size, tolerance)
    ]
    if not wrong:
        return None
    first = wrong[0]
    return (
        f"{len(wrong)} of {len(found)} differ; {first} is {found[first]}, "
        f"not {expected[first]}"
    )
