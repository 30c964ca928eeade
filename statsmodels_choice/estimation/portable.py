"""Tell whether work would give the same results in a new process, and its size.

A new process imports each module afresh, so it does not see a setting that the script
has changed. What a user's code reads cannot be known, so none of it is portable.
"""

import gc
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType

import numpy as np

from ..data.formula.factors import Factor

_LIBRARIES = {
    __name__.partition(".")[0],
    *("numpy", "scipy", "pandas", "patsy", "statsmodels"),
    *("pyarrow", "dateutil", "pytz"),  # pandas keeps text and time zones in these.
}
_SCALARS = {type(None), bool, int, float, str, bytes}


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _LIBRARIES
    # A file beside the script can take the name of a standard module.
    path = getattr(sys.modules.get(package), "__file__", None)
    return path is None or path.startswith((sys.base_prefix, sys.base_exec_prefix))


def _modules(obj: object) -> list[str]:
    """Name the modules whose code an object runs."""
    if isinstance(obj, ModuleType):
        return [obj.__name__]
    if isinstance(obj, FunctionType):  # functools.wraps overwrites __module__.
        return [obj.__globals__.get("__name__", "__main__")]
    if isinstance(obj, Factor):  # Once loaded, it holds its functions by name only.
        return obj.modules
    return [str((obj if isinstance(obj, type) else type(obj)).__module__)]


def _contents(obj: object) -> Iterable[object]:
    """List what would be sent along with an object."""
    if isinstance(obj, ModuleType | type):
        return []
    if isinstance(obj, FunctionType):
        return [obj.__closure__, obj.__defaults__, obj.__kwdefaults__]
    if isinstance(obj, np.ndarray):
        return obj.flat if obj.dtype == object else []
    return gc.get_referents(obj)


def portable_bytes(work: object) -> float:
    """Return the bytes of the arrays in `work`; infinity if it holds a user's code."""
    size = 0
    seen = {id(work): work}
    waiting = [work]
    while waiting:
        obj = waiting.pop()
        modules = _modules(obj)
        if not all(map(_is_library, modules)):
            return np.inf
        if isinstance(obj, np.ndarray) or modules == ["pyarrow.lib"]:
            size += 0 if isinstance(obj, type) else getattr(obj, "nbytes", 0)
        for part in _contents(obj):
            if type(part) not in _SCALARS and id(part) not in seen:
                seen[id(part)] = part
                waiting.append(part)
    return size
