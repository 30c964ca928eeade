"""Text that is not what it seems: numbers, missing values, and one label twice."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._messages import fail, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning

_SIGN, _MONEY = "[-+−]?", "[$€£¥₹]?"
_DIGITS = rf"{_SIGN}\.?\d[\d.,'’\s]*([eE][-+]?\d+)?"
_NUMBER = re.compile(rf"\s*{_SIGN}{_MONEY}\s*{_DIGITS}\s*%?{_MONEY}\s*")
# With a unit, a currency code, brackets, or a colon as in a time.
_PREFIX = r"([A-Z]{3}\s|[A-Z]{1,3}(?=[$€£])|Rs\.?|[(<>~'])?"
_QUANTITY = re.compile(
    rf"\s*{_PREFIX}\s*{_MONEY}{_DIGITS}([:hm]\s?\d\d?)*[^\d]{{0,10}}"
)
_NO_VALUE = {"", ".", "n/a", "#n/a", "nan", "<na>", "null"}
# A designed attribute has a few levels, such as "10 min"; more are measurements.
_FEW, _MANY = 12, 20


def refuse_twins(labels: pd.Index, role: str) -> None:
    """Refuse labels that differ only in case, surrounding spaces or type."""
    if labels.dtype.kind != "O" or len(labels) < 2:
        return
    keys = labels.astype(str)
    if len(keys) <= 10_000:  # Accents have two encodings; ids seldom have accents.
        keys = keys.str.normalize("NFKC")
    keys = keys.str.strip().str.lower()
    if keys.has_duplicates:
        twins = np.flatnonzero(keys.duplicated(keep=False))
        shown = labels[twins[np.argsort(keys[twins], kind="stable")[:7]]]
        fail(
            ChoiceDataError(
                f"{role} has labels that differ only in case, spaces, encoding or "
                f"type: {listing(shown, 6)}. If they are the same, unify them, as with "
                ".astype(str).str.strip().str.lower(). If not, number them with "
                "pandas.factorize, or list a term's levels in C(x, levels=[...])."
            )
        )


def check_ids(labels: pd.Index, role: str) -> None:
    """Refuse the distinct values of an id, if some were split or merged by accident."""
    refuse_twins(labels, role)
    dtype = getattr(labels.dtype, "numpy_dtype", labels.dtype)
    if dtype.kind == "f" and len(labels):
        digits = np.finfo(dtype).nmant + 1
        if np.abs(labels).max() >= 2.0**digits:
            fail(
                ChoiceDataError(
                    f"{role} holds floats of 2^{digits} or more, so different ids may "
                    "have been rounded to one. Read the column as text or as 'Int64'."
                )
            )


def check_compared(name: Hashable, series: pd.Series, constant: object) -> None:
    """Refuse values that a formula's ``x == constant`` would miss by accident."""
    if series.dtype.kind in "bif":
        if not isinstance(constant, str):
            return
        odd = series[:1].tolist()
    else:
        key, text = str(constant).strip().lower(), isinstance(constant, str)
        values = series.dropna().unique().tolist()
        odd = [v for v in values if v != constant and str(v).strip().lower() == key]
        odd += [v for v in values if isinstance(v, str) and not text]
    if odd:
        raise ChoiceDataError(
            f"The formula compares {name!r} with {constant!r}, but it holds "
            f"{listing(dict.fromkeys(odd), 3)}, which would never match. Give the "
            "column the same type, case and spacing."
        )


def _share(pattern: re.Pattern[str], levels: Sequence[Hashable]) -> float:
    return float(np.mean([bool(pattern.fullmatch(str(v))) for v in levels] or 0))


def check_categories(
    name: str, series: pd.Series, levels: Sequence[Hashable], remedy: str = ""
) -> None:
    """Refuse to make dummies of what was probably not meant as categories."""
    blank = [v for v in levels if str(v).strip().lower() in _NO_VALUE]
    real = [v for v in levels if v not in blank]
    numbers = _share(_NUMBER, real) > 0.5
    measured = len(real) > _FEW and _share(_QUANTITY, real) > 0.5
    words = [v for v in levels if not _NUMBER.fullmatch(str(v))]
    shown = listing(words[:2] + [v for v in real if _NUMBER.fullmatch(str(v))][-3:])
    advice = f"or {remedy or f'write C({name})'} if you mean categories."
    if isinstance(series.dtype, pd.CategoricalDtype):
        # Stata's partly labelled numbers arrive like this.
        mixed = len({isinstance(v, str) for v in real}) > 1
        if mixed or (len(real) > _MANY and (numbers or measured)):
            warn(
                f"{name!r} is a Categorical of numbers ({shown}), so each gets a "
                f"dummy. Convert it to numbers, {advice}",
                ChoiceDataWarning,
            )
    elif series.dtype.kind in "mM" or numbers or measured:
        dates = series.dtype.kind in "mM"
        what = "dates or durations" if dates else f"numbers as text ({shown})"
        raise ChoiceDataError(
            f"{name!r} holds {what}, and would become one dummy per value. Convert it "
            f"to numbers, {advice}"
        )
    elif blank:
        raise ChoiceDataError(
            f"{name!r} holds {listing(blank)}, which would become a level of its own. "
            f"Replace it with NaN if the value is missing, {advice}"
        )
