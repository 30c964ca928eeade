"""The names that a formula takes from the user's program, and their saved form."""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from patsy.eval import VarLookupDict

from ... import _keywords
from ..._typing import (
    Environment,
)

_SCALARS = (type(None), bool, int, float, str, np.generic, range)


def capture(eval_env: Environment, depth: int) -> Mapping[str, object]:
    """Resolve ``eval_env`` to a mapping; `depth` frames up from the caller is 0."""
    if isinstance(eval_env, Mapping | VarLookupDict):
        return eval_env
    if eval_env == -1:
        return {}
    caller = sys._getframe(depth + 1)  # noqa: SLF001
    if caller.f_globals.get("__name__") == _keywords.__name__:
        depth += 1  # The caller is wrapped in the check of its keywords.
    return EvalEnvironment.capture(eval_env or 0, reference=depth + 1).namespace


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    return isinstance(value, (*_SCALARS, np.ndarray, pd.Timestamp, pd.Timedelta))


def _address(value: object) -> tuple[str, str] | None:
    if isinstance(value, ModuleType):
        return value.__name__, ""
    default = "numpy" if isinstance(value, np.ufunc) else None
    module = getattr(value, "__module__", default)
    name = getattr(value, "__name__", "")
    if module and getattr(sys.modules.get(module), name, None) is value:
        return module, name
    return None


def pack_name(name: str, value: object) -> dict[str, Any]:
    """Save data by value, and modules and functions by where they are found."""
    if _is_plain(value):
        return {"value": value}
    if isinstance(value, pd.Series | pd.Index):
        return {type(value).__name__: (list(value), list(getattr(value, "index", [])))}
    return {"address": _address(value) or ("__main__", name)}


def unpack_name(name: str, state: dict[str, Any]) -> object:
    """Find what `pack_name` saved."""
    if "value" in state:
        return state["value"]
    if "Series" in state:
        return pd.Series(*state["Series"])
    if "Index" in state:
        return pd.Index(state["Index"][0])
    module, attribute = state["address"]
    try:
        found = importlib.import_module(module)
        return getattr(found, attribute) if attribute else found
    except (ImportError, AttributeError):
        place = "at the top level of this script" if module == "__main__" else module
        raise NameError(
            f"The formula uses {name!r}, which is code and was not saved with the "
            f"result. To evaluate new data, define it as it was when fitting ({place})."
        ) from None
