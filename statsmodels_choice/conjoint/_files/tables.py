"""Read a table, however it was saved, and recognise its columns."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import IO, TypeAlias, cast

import numpy as np
import pandas as pd

from ..._data import columns as col
from ..._typing import Table
from ..._utils.messages import listing, suggestion, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning

VERSION = (
    *("version", "block", "versionid", "ver"),
    *("version0fixedtask", "survey", "respid", "blockid"),
)
TASK = (
    *("task", "set", "question", "choiceset", "scenario", "taskid", "qid"),
    *("choicesituation", "obsid"),
)
ALTERNATIVE = (
    *("alt", "concept", "alternative", "profile", "altid", "option"),
    "choiceid",
)
RESPONDENT = (
    *("respondent", "responseid", "respondentid", "respid", "sysrespnum", "respnum"),
    *("resp", "caseid", "id"),
)
_UNSEEN = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))


def tidy(text: str) -> str:
    """Remove stray spaces and invisible marks, and write accents in one way."""
    text = text.removeprefix("ï»¿").translate(_UNSEEN)
    return " ".join(unicodedata.normalize("NFC", text).split())


def spelling(name: object) -> str:
    """Reduce a name to its letters and digits, in lower case."""
    return "".join(filter(str.isalnum, tidy(str(name)).casefold()))


def find(columns: Iterable[Hashable], usual: Iterable[str]) -> Hashable:
    """Return the column that has the first of some usual names, or None."""
    known = {spelling(name): name for name in reversed(list(columns))}
    return next((known[name] for name in usual if name in known), None)


def name_key(name: object) -> str:
    """Give a key under which names that differ only in case or spaces agree."""
    return tidy(str(name)).casefold()


def require(columns: Iterable[Hashable], name: Hashable, role: str) -> Hashable:
    """Return the one column that the user means by a name."""
    columns = list(columns)
    matches = [c for c in columns if c == name]
    matches = matches or [c for c in columns if name_key(c) == name_key(name)]
    if len(matches) > 1:
        raise ChoiceDataError(
            f"{role} names {name!r}, but several columns are called that "
            f"({listing(matches)}). Rename all but one."
        )
    if not matches:
        raise ChoiceDataError(
            f"{role} names {name!r}, but there is no such column. "
            + suggestion(name, columns)
        )
    return matches[0]


Source: TypeAlias = str | PathLike[str] | IO[bytes] | IO[str] | Table
Score = Callable[[list[str]], int]
"""Counts the cells of a row that look like the names of the wanted columns."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {
    0xDC00 + i: bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(128, 256)
}
_SEPARATORS = ",;\t| "
_HEADER_ROWS = 30
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "#null!", ".")
"""What programs write for a missing number."""
_DIGITS = {0xFF0C + i: 0x2C + i for i in range(14)} | {0x2212: ord("-")}
"""Full-width digits and the typographic minus."""
# Numbers with a decimal point, with a decimal comma, and with marks between thousands.
_POINT = r"[+-]?(?:(?:0|[1-9]\d{0,14})(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_COMMA = r"[+-]?(?:0|[1-9]\d{0,14})(?:,\d+)?"
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})*|0"


def is_file(source: object) -> bool:
    """Tell a path or an open file from a table."""
    return isinstance(source, str | PathLike) or (
        hasattr(source, "read") and not hasattr(source, "columns")
    )


def _decoded(raw: bytes, encoding: str | None, what: str) -> str:
    """Decode a file: as told, by its byte order mark, as UTF-8, or else as cp1252."""
    marked = next((name for m, name in _MARKS.items() if raw.startswith(m)), None)
    if marked is None and b"\0" in raw[:4]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding or marked:
            raise ChoiceDataError(
                f"Line {line:,} of {what} is not in the encoding {encoding or marked}. "
                "Name the right one with encoding=, or save the file as UTF-8."
            ) from None
    # Whatever is valid UTF-8 stays so, since one stray byte must not spoil the rest.
    text = raw.decode("utf-8", "surrogateescape")
    word = re.findall(r"\w{0,15}[\udc80-\udcff]+\w{0,15}", text)[0].translate(_WESTERN)
    text = text.translate(_WESTERN)
    warn(
        f"{what.capitalize()} is not UTF-8, so it was read as Western European text; "
        f"line {line:,} then has {word!r}. If that is right, pass "
        "encoding='cp1252'; if not, name the file's encoding.",
        ChoiceDataWarning,
    )
    return text


def _best_sheet(raw: bytes, score: Score) -> list[list[str]]:
    """Return the rows of the first sheet that has the most wanted names."""
    sheets = pd.read_excel(
        io.BytesIO(raw), sheet_name=None, header=None, dtype=str, keep_default_na=False
    ).values()
    return max(
        (sheet.fillna("").to_numpy().tolist() for sheet in sheets),
        key=lambda rows: max(map(score, rows[:_HEADER_ROWS]), default=-1),
    )


def _unpacked(raw: bytes, score: Score, what: str) -> bytes | list[list[str]]:
    """Open an archive; a workbook gives the rows of a sheet."""
    if raw.startswith(b"\x1f\x8b"):
        return gzip.decompress(raw)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"$FL2", b"<stata_dta>", b"PAR1")):
        raise ChoiceDataError(
            f"{what.capitalize()} is in a binary format. Save it as CSV or .xlsx, or "
            "read it with pandas and pass the DataFrame."
        )
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
        if "[Content_Types].xml" in names:
            return _best_sheet(raw, score)
        if len(names) != 1:
            raise ChoiceDataError(
                f"{what.capitalize()} is an archive of {len(names)} files "
                f"({listing(names)}). Unpack it, and pass one."
            )
        return _unpacked(archive.read(names[0]), score, what)


def _split(text: str, sep: str, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _top(text: str, sep: str) -> list[list[str]]:
    """Return the first rows, as far as this separator can read them."""
    rows: list[list[str]] = []
    try:
        for row in _split(text, sep, False):
            rows.append(list(map(tidy, row)))
            if len(rows) == _HEADER_ROWS:
                break
    except csv.Error:
        pass
    return rows


def _parsed(text: str, score: Score, what: str) -> tuple[list[list[str]], str]:
    """Split text at the separator that shows the most wanted names, or else cells."""
    text = text.lstrip("\ufeff").removeprefix("ï»¿").rstrip("\x1a\0")

    def merit(sep: str) -> tuple[int, float]:
        rows = [row for row in _top(text, sep) if any(row)] or [[]]
        width = float(np.median(list(map(len, rows))))
        if sep == " ":  # Spaces also part words, so they are the last resort.
            width = min(width, 1.5) if len(rows[0]) > 1 else min(width, 1)
        return max(map(score, rows)), width

    sep = max(_SEPARATORS, key=merit)
    rows: list[list[str]] = []
    if sep != " ":  # A space after a closing quote is harmless.
        text = re.sub(f'" +(?=[{sep}\r\n]|$)', '"', text)
    try:
        rows.extend(_split(text, sep, True))
    except csv.Error as error:
        raise ChoiceDataError(
            f"Row {len(rows) + 1:,} of {what} cannot be read ({error}). Look there for "
            "a stray quotation mark, or for the end of a file that was cut short."
        ) from None
    if _lacks_corner(rows, text, sep):
        rows[0].insert(0, "")
    return rows, sep


def _lacks_corner(rows: list[list[str]], text: str, sep: str) -> bool:
    """Tell whether the header has no cell for row names, as from R's write.table."""
    body = [row for row in rows[1:] if any(row)]
    if not body or any(len(row) != len(rows[0]) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    # A separator within a cell also lengthens rows, so only R's own marks count.
    quoted = re.match(r'"[^\r\n]*[\r\n]+"\d+"', text) is not None
    counted = sep in " \t" and names == [str(i + 1) for i in range(len(body))]
    distinct = len(set(names)) == len(names)
    return (quoted or counted) and distinct and any(row[-1] for row in body)


def read_rows(
    source: Source, score: Score, encoding: str | None, what: str
) -> tuple[list[list[str]], str]:
    """Return the tidied cells of a file, and its separator."""
    if isinstance(source, str | PathLike):
        raw: str | bytes | list[list[str]] = Path(source).expanduser().read_bytes()
    else:
        raw = source.read()  # type: ignore[union-attr]
    if isinstance(raw, bytes):
        try:
            raw = _unpacked(raw, score, what)
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise ChoiceDataError(
                f"{what.capitalize()} is damaged or cut short ({error}). Export it "
                "again."
            ) from None
    if isinstance(raw, bytes):
        raw = _decoded(raw, encoding, what)
    rows, sep = _parsed(raw, score, what) if isinstance(raw, str) else (raw, "")
    known = {cell: tidy(cell) for cell in {cell for row in rows for cell in row}}
    if not any(known.values()):
        raise ChoiceDataError(f"{what.capitalize()} is empty.")
    return [[known[cell] for cell in row] for row in rows], sep


def framed(
    rows: list[list[str]], header: list[str], start: int, what: str
) -> pd.DataFrame:
    """Put the rows from `start` on under a header, indexed by their row in the file."""
    width = len(header)
    kept = {}
    for number, row in enumerate(rows[start:], start + 1):
        if any(row[width:]):
            raise ChoiceDataError(
                f"Row {number:,} of {what} has {len(row)} cells, but the header has "
                f"{width}. Put quotes round any text or number that holds the "
                "separator."
            )
        row = row[:width] + [""] * (width - len(row))
        if any(row) and row != header:
            kept[number] = row
    frame = pd.DataFrame(list(kept.values()), list(kept), range(width), dtype=object)
    used = [i for i, name in enumerate(header) if name or frame[i].any()]
    names = [header[i] or f"Unnamed: {i}" for i in used]
    return frame[used].set_axis(names, axis=1)


def read_table(
    source: Source, score: Score, encoding: str | None, what: str
) -> pd.DataFrame:
    """Read a file as text, from the row that is most like its header; or take a table.

    ``attrs["sep"]`` holds a file's separator.
    """
    if not is_file(source):
        frame = col.as_frame(cast("Table", source))
        frame = frame.reset_index(
            [n for n in frame.index.names if n is not None and n not in frame] or None,
            drop=all(n is None or n in frame for n in frame.index.names),
        ).rename(columns=lambda name: tidy(name) if isinstance(name, str) else name)
        return frame[frame.notna().any(axis=1).to_numpy()].reset_index(drop=True)
    rows, sep = read_rows(source, score, encoding, what)
    scores = [(score(row), any(row)) for row in rows[:_HEADER_ROWS]]
    header_row = scores.index(max(scores))
    frame = framed(rows, rows[header_row], header_row + 1, what)
    frame.attrs = {"sep": sep}
    return frame


def as_text(series: pd.Series) -> pd.Series:
    """Write values as tidy text, with 2.0 as "2" and a missing value as ""."""
    codes, seen = pd.factorize(series)
    texts = [
        str(int(v)) if isinstance(v, float) and v % 1 == 0 else tidy(str(v))
        for v in seen.tolist()
    ]
    values = np.array([*texts, ""], dtype=object)[codes]
    return pd.Series(values, series.index, object, series.name)


def as_keys(series: pd.Series) -> pd.Series:
    """Write values so that 2, "2.0", "02" and "2,0" agree, and case is ignored."""
    codes, seen = pd.factorize(as_text(series))
    texts = (text.casefold().translate(_DIGITS) for text in seen)
    keys = [re.sub(r"^'?\+?0*(\d+)([.,]0*)?$", r"\1", text) for text in texts]
    return pd.Series(np.array(keys, dtype=object)[codes], series.index, object)


def typed(series: pd.Series, sep: str | None) -> pd.Series:
    """Turn a column of text into numbers if all of it is; "None" stays a level.

    `sep` is the file's separator; a semicolon suggests that points mark thousands.
    """
    if series.dtype.kind not in "OU" or isinstance(series.dtype, pd.CategoricalDtype):
        return series
    codes, seen = pd.factorize(as_text(series))
    texts = pd.Series(seen, dtype=object)
    absent = texts.str.lower().isin(MISSING)
    given = texts[~absent].str.translate(_DIGITS).str.removeprefix("'")
    if len(given):
        if given.str.fullmatch(_COMMA).all():
            # 1,500 could be either of two numbers, and so stays text.
            if not given.str.fullmatch(_GROUPED % ",").all():
                given = given.str.replace(",", ".")
        elif sep == ";" and given.str.fullmatch(_GROUPED % r"\.").all():
            given = given.str.replace(".", ",", regex=False)
        if given.str.fullmatch(_GROUPED % ",").all() and given.str.contains(",").any():
            warn(
                f"In {series.name!r}, "
                f"{listing(texts[given.index][given.str.contains(',')], 1)} may have "
                "decimals or thousands, so the column was left as text. Convert it to "
                "numbers yourself.",
                ChoiceDataWarning,
            )
        if given.str.fullmatch(_POINT).all():
            values = pd.to_numeric(given).reindex(texts.index).to_numpy()
            if (values % 1 == 0).all() and np.abs(values).max() < 2**53:
                values = values.astype(np.int64)
            return pd.Series(values[codes], series.index, name=series.name)
    values = texts.mask(texts == "").to_numpy()[codes]
    return pd.Series(values.tolist(), series.index, name=series.name)
