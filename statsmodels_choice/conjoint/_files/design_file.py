"""Read a design, and find each respondent's version and tasks in it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data import columns as col
from ..._typing import Ints
from ..._utils.messages import count, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import OUTPUT_COLUMNS
from .tables import (
    ALTERNATIVE,
    MISSING,
    TASK,
    VERSION,
    Source,
    as_keys,
    as_text,
    find,
    read_table,
    require,
    spelling,
    typed,
)

_IDS = {"version": VERSION, "task": TASK, "alternative": ALTERNATIVE}
_BOOKKEEPING = ("profileid", "choiceid", "altid", "responseindicator", "unnamed0")


class DesignFile(NamedTuple):
    """A design, with the names of its columns of ids; `version` may be None."""

    frame: pd.DataFrame
    version: Hashable
    task: Hashable
    alt: Hashable

    def attributes(self) -> list[Hashable]:
        """List the columns that describe the alternatives."""
        return [name for name in self._beside_ids() if self.frame[name].notna().any()]

    def empty_columns(self) -> list[Hashable]:
        """List the columns that would be attributes if they held anything."""
        return [name for name in self._beside_ids() if self.frame[name].isna().all()]

    def _beside_ids(self) -> list[Hashable]:
        frame = self.frame
        ids = [name for name in (self.version, self.task) if name is not None]
        known = [*OUTPUT_COLUMNS, *ids, self.alt]
        if "opt_out" in frame:
            known.append("no_choice")

        def is_id(name: Hashable) -> bool:
            if spelling(name) not in (*VERSION, *TASK):
                return name in known or spelling(name) in _BOOKKEEPING
            by_task = frame[name].groupby([frame[n] for n in ids], observed=True)
            return bool((by_task.nunique() <= 1).all())

        return [name for name in frame if not is_id(name)]


class SortedDesign(NamedTuple):
    """A design in the order of its versions, tasks and alternatives.

    For each row, `version` indexes `keys`, and `place` counts its version's tasks.
    """

    file: DesignFile
    keys: pd.Index
    version: Ints
    place: Ints

    def tasks(self) -> pd.DataFrame:
        """List each task's ``version``, ``place`` and the ``key`` of its own id."""
        ids = as_keys(self.file.frame[self.file.task]).to_numpy()
        rows = pd.DataFrame({"version": self.version, "place": self.place, "key": ids})
        return rows.drop_duplicates()

    def rows_of(self, version: Ints, place: Ints) -> tuple[Ints, Ints]:
        """Pair the position of each wanted task with each of its rows."""
        put = pd.DataFrame({"version": version, "place": place})
        rows = pd.DataFrame({"version": self.version, "place": self.place})
        pairs = put.reset_index(names="asked").merge(rows.reset_index(names="row"))
        asked, row = pairs.sort_values(["asked", "row"])[["asked", "row"]].to_numpy().T
        return asked, row


def _id_columns(
    columns: pd.Index, ids: Sequence[Hashable] | None, version: Hashable
) -> list[Hashable]:
    """Return the design's columns of version (or None), task and alternative."""
    names = [find(columns, usual) for usual in _IDS.values()]
    if version is not None:
        names[0] = find(columns, [spelling(version)]) or names[0]
    if ids is not None:
        names = [None, *(require(columns, n, "design_ids") for n in ids)][-3:]
    for role, name in zip(("task", "alternative"), names[1:], strict=True):
        if name is None:
            raise ChoiceDataError(
                f"The design has no column for the {role}, such as "
                f"{listing(_IDS[role], 3)}; it has {listing(columns, 12)}. Name "
                "its columns with design_ids=[version, task, alternative]. For a row "
                "per task, use read_ngene or read_maxdiff."
            )
    return names


def _with_marked_opt_out(frame: pd.DataFrame) -> pd.DataFrame:
    """Mark the rows of cbcTools' ``no_choice`` in ``opt_out``."""
    if "no_choice" not in frame or "opt_out" in frame:
        return frame
    marked = frame["no_choice"] == 1
    if frame[marked].isna().any(axis=None):
        return frame.rename(columns={"no_choice": "opt_out"})
    if marked.any() and frame["no_choice"].isin([0, 1]).all():
        # Filled rows can be fitted as they are, so formulas may name this column.
        return frame.assign(opt_out=marked.astype(np.int64))
    return frame


def _holds_number(cells: pd.Series) -> pd.Series:
    return as_keys(cells).str.fullmatch(r"[+-]?\d*[.,]?\d+")


def _without_units(frame: pd.DataFrame, task: Hashable) -> pd.DataFrame:
    """Leave out a row of units or descriptions between the header and the tasks."""
    if len(frame) < 2 or frame.columns.has_duplicates:
        return frame
    first = frame.iloc[0]
    rest = frame.iloc[1:]
    if _holds_number(first).any() or not _holds_number(rest[task]).all():
        return frame
    words = as_text(first)
    words = words[words != ""]
    # Without a word above numbers, it may be an alternative that lacks its ids.
    if not any(_holds_number(rest[name]).all() for name in words.index):
        return frame
    warn(
        f"Left out 1 row under the design's header ({listing(words)}), which holds "
        "words where the other rows hold numbers. If it gives units or descriptions, "
        "nothing is lost; remove it from the file.",
        ChoiceDataWarning,
    )
    return rest


def design_from(frame: pd.DataFrame, id_columns: list[Hashable]) -> DesignFile:
    """Type the cells of a design, and check that it has its ids."""
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()]
        raise ChoiceDataError(f"The design has two columns {listing(twice)}.")
    sep = frame.attrs.get("sep")
    frame = pd.DataFrame({name: typed(values, sep) for name, values in frame.items()})
    for name in id_columns:
        if name is not None and frame[name].isna().any():
            empty = frame.index[frame[name].isna()]
            raise ChoiceDataError(
                f"The design's {name!r} is empty on {count(len(empty), 'row')} "
                f"({listing(empty)}). Fill it in on every row, or remove those rows."
            )
    if frame.empty:
        raise ChoiceDataError("The design has no rows.")
    return DesignFile(_with_marked_opt_out(frame), *id_columns)


def read_design(
    source: Source,
    ids: Sequence[Hashable] | None,
    version: Hashable,
    encoding: str | None,
) -> DesignFile:
    """Read a design with a row per alternative, and find its columns of ids."""
    if ids is not None and (isinstance(ids, str) or len(ids) not in (2, 3)):
        raise ValueError(
            "design_ids must list the design's columns of version (if it has several), "
            "task and alternative."
        )
    usual = {*map(spelling, ids or ()), *(n for v in _IDS.values() for n in v)}

    def score(row: list[str]) -> int:
        return len(usual & set(map(spelling, row)))

    frame = read_table(source, score, encoding, "the design file")
    id_columns = _id_columns(frame.columns, ids, version)
    design = design_from(_without_units(frame, id_columns[1]), id_columns)
    if empty := design.empty_columns():
        warn(
            f"The design has nothing in {count(len(empty), 'column')} "
            f"({listing(empty)}), left out of the attributes. Fill in any that the "
            "survey showed, and remove the others.",
            ChoiceDataWarning,
        )
    return design


def keyed_as_answers(design: DesignFile, version: Hashable) -> DesignFile:
    """Key a design by respondent, or reduce it to one copy of each version.

    `version` is the answers' column of versions, or None.
    """
    frame = design.frame
    block = design.version
    person = "respondent" if "respondent" in frame else find(frame.columns, ["respid"])
    if person is None or person in (design.task, design.alt, block):
        return design
    if version is not None and block is not None:
        first = frame[person].groupby(frame[block], observed=True).transform("first")
        is_first = frame[person] == first
        running = [person, "choice", find(frame.columns, ["obsid"])]
        contents = frame.drop(columns=running, errors="ignore")
        if len(contents.drop_duplicates()) == is_first.sum():
            return design._replace(frame=frame[is_first])
    return design._replace(version=person) if person == "respondent" else design


def _in_order(values: pd.Series) -> Ints:
    """Code numbers by size, and text by first appearance: "Q10" follows "Q9"."""
    numeric = col.native(values).dtype.kind in "if"
    return col.encode(values)[0] if numeric else pd.factorize(values)[0]


def sort_design(design: DesignFile) -> SortedDesign:
    """Sort a design, and number the tasks within each version."""
    frame, block, task, alt = design
    labels = pd.Series("", frame.index) if block is None else as_keys(frame[block])
    version, known = pd.factorize(labels)
    keys = pd.DataFrame(
        {
            "version": version,
            "task": _in_order(frame[task]),
            "alt": _in_order(frame[alt]),
        }
    )
    if (twice := keys.duplicated().to_numpy()).any():
        raise ChoiceDataError(
            f"The design repeats an {alt!r} within a {task!r} on "
            f"{count(twice.sum(), 'row')} ({listing(frame.index[twice])}). If it has "
            "several versions, name their column with design_ids=[version, task, "
            "alternative]."
        )
    numeric = col.native(frame[alt]).dtype.kind in "if"
    keys = keys.sort_values(["version", "task", "alt"][: 2 + numeric], kind="stable")
    place = keys.groupby("version")["task"].rank(method="dense")
    return SortedDesign(
        design._replace(frame=frame.iloc[keys.index]),
        pd.Index(known),
        keys["version"].to_numpy(),
        place.to_numpy(dtype=np.int64),
    )


def versions_seen(
    design: SortedDesign, answers: pd.DataFrame, version: Hashable, ids: pd.Series
) -> Ints:
    """Code each respondent's version, from the answers' column of it; -1 is none."""
    block = design.file.version
    if block == "respondent":
        given = ids.rename("The respondent")
    elif block is not None and version is not None:
        given = answers[version]
    elif len(design.keys) > 1:
        raise ChoiceDataError(
            f"The design has {len(design.keys)} versions in {block!r}. Name the "
            "column of the answers that says who saw which, with version=."
        )
    elif version is not None and answers[version].nunique() > 1:
        raise ChoiceDataError(
            f"The answers have several versions in {version!r}, but the design has no "
            "such column. Name it with design_ids=[version, task, alternative]."
        )
    else:
        return np.zeros(len(answers), dtype=np.int64)
    keys = as_keys(given)
    seen = design.keys.get_indexer(pd.Index(keys))
    if (odd := (seen < 0) & ~keys.isin(MISSING).to_numpy()).any():
        raise ChoiceDataError(
            f"{given.name!r} is {listing(as_text(given)[odd].unique())} for "
            f"{count(odd.sum(), 'respondent')} ({listing(ids[odd])}), but the design's "
            f"{block!r} has only {listing(design.file.frame[block].unique(), 12)}. Is "
            "it the design that was fielded?"
        )
    return seen


def check_lengths(design: SortedDesign, seen: Ints, n_tasks: int, all_: bool) -> None:
    """Refuse more tasks than the versions `seen` have or, if `all_` are due, fewer."""
    lengths = pd.Series(design.place).groupby(design.version).max()
    if (fielded := lengths.index.isin(seen)).any():
        lengths = lengths[fielded]
    if lengths.max() < n_tasks or (all_ and (lengths != n_tasks).any()):
        sizes = " or ".join(map(str, np.unique(lengths)))
        raise ChoiceDataError(
            f"tasks names {count(n_tasks, 'task')}, but a version of the design has "
            f"{sizes}. List a column for each task in order; or, to use only some, "
            "give their numbers, as in {'Q1': 1, 'Q3': 3}."
        )


def recorded_tasks(
    design: SortedDesign, recorded: pd.DataFrame, seen: Ints | None, ids: pd.Series
) -> tuple[Ints, Ints]:
    """Look up the tasks that the answers name: their versions and places, or -1.

    `seen` is each respondent's version, unless the tasks' own ids must tell it.
    """
    tasks = design.tasks()
    keys = np.column_stack([as_keys(values) for _, values in recorded.items()])
    if seen is None:
        found = pd.Index(tasks["key"]).get_indexer(keys.ravel())
    else:
        wanted = pd.MultiIndex.from_arrays([seen.repeat(keys.shape[1]), keys.ravel()])
        found = pd.MultiIndex.from_frame(tasks[["version", "key"]]).get_indexer(wanted)
    found = found.reshape(keys.shape)
    odd = (found < 0) & ~pd.DataFrame(keys).isin(MISSING).to_numpy()
    if seen is not None:
        odd &= (seen >= 0)[:, None]
    if odd.any():
        person, question = np.argwhere(odd)[0]
        where = "the design" if seen is None else "their version of the design"
        raise ChoiceDataError(
            f"{recorded.columns[question]!r} says that respondent "
            f"{listing([ids[person]])} saw task {keys[person, question]!r}, but "
            f"{where} has no such {design.file.task!r} ({count(odd.sum(), 'task')} in "
            "all). Is it the design that was fielded? If those columns are no numbers "
            "of tasks, pass shown=False."
        )
    version = np.where(found < 0, -1, tasks["version"].to_numpy()[found])
    return version, tasks["place"].to_numpy()[found]
