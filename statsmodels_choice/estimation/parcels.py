"""Send work to another process so that it gives the same numbers and warnings."""

import io
import os
import pickle
import site
import sys
import sysconfig
import threading
import types
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Generic, NamedTuple

import numpy as np
from joblib.externals.loky.backend.reduction import get_loky_pickler

from .._messages import warn
from .._typing import Array
from .threads import Item, T, in_job, single_blas


class Done(NamedTuple):
    """The results of some jobs, and the warnings that they gave elsewhere."""

    results: list[Any]
    caught: list[tuple[str, type[Warning]]]

    def delivered(self) -> list[Any]:
        """Give the warnings here, and return the results."""
        for message, category in self.caught:
            warn(message, category)
        return self.results


class Work(Generic[Item, T]):
    """A function of one item, with the caller's treatment of floating-point errors."""

    def __init__(self, function: Callable[[Item], T]) -> None:
        self._function, self._errors, self._home = function, np.geterr(), os.getpid()

    def __call__(self, items: Sequence[Item]) -> Done:
        """Do some jobs on one core."""
        main = threading.current_thread() is threading.main_thread()
        if os.getpid() == self._home or not main:  # Threads share the warning filters.
            return Done(self._results(items), [])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = self._results(items)
        return Done(results, [(str(w.message), w.category) for w in caught])

    def _results(self, items: Sequence[Item]) -> list[T]:
        with in_job(), single_blas(), np.errstate(**self._errors):
            return [self._function(item) for item in items]


def _strided(values: Array, strides: tuple[int, ...]) -> Array:
    """Lay values out as they were, since the order of a sum follows the layout."""
    reach = np.multiply(strides, np.subtract(values.shape, 1))
    memory = np.empty(abs(reach).sum() + values.itemsize, np.uint8)
    out: Array = np.ndarray(
        values.shape, values.dtype, memory, -reach[reach < 0].sum(), strides
    )
    out[...] = values
    return out


@cache
def _is_installed(name: str) -> bool:
    """Tell a library from the user's module, which may have changed since import."""
    path = getattr(sys.modules.get(name), "__file__", None)
    if path is None or name.partition(".")[0] == __name__.partition(".")[0]:
        return True
    homes = sysconfig.get_path("stdlib"), site.getusersitepackages()
    return bool(path.startswith((*homes, *site.getsitepackages())))


def _name(kind: type) -> str | None:
    """Name a class that travels by value, because it cannot be imported."""
    local = kind.__module__ == "__main__" or "<locals>" in kind.__qualname__
    return f"{kind.__module__}.{kind.__qualname__}" if local else None


class _Packer(get_loky_pickler()):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, own: dict[str, type], room: float) -> None:
        super().__init__(file, protocol=4)
        self._own, self._room = own, room

    def reducer_override(self, obj: object) -> object:
        if type(obj) is np.ndarray:
            self._room -= obj.nbytes
            if self._room < 0:
                raise pickle.PicklingError("The data are too large to copy.")
            if not (obj.flags.forc or obj.dtype.hasobject):
                return _strided, (obj.copy(), obj.strides)
        elif isinstance(obj, type | types.FunctionType | types.ModuleType):
            is_module = isinstance(obj, types.ModuleType)
            home = obj.__name__ if is_module else obj.__module__ or "__main__"
            by_name = home != "__main__" and "<" not in getattr(obj, "__qualname__", "")
            if by_name and not _is_installed(home):
                raise pickle.PicklingError(f"A new import of {home} may differ.")
            name = _name(obj) if isinstance(obj, type) else None
            if name and self._own.setdefault(name, obj) is not obj:  # type: ignore[arg-type]
                raise pickle.PicklingError(f"Two classes are called {name}.")
        return super().reducer_override(obj)


class _ReplyPacker(_Packer):
    def persistent_id(self, obj: object) -> str | None:
        # Sent back by value, a class would overwrite the methods of the user's own.
        return _name(obj) if isinstance(obj, type) else None


def pack(obj: object, own: dict[str, type], room: float = np.inf) -> bytes:
    """Pickle up to `room` bytes of arrays; note in `own` the classes sent by value."""
    _Packer(file := io.BytesIO(), own, room).dump(obj)
    return file.getvalue()


def pack_reply(done: Done) -> bytes:
    """Pickle results for the process that sent the work."""
    _ReplyPacker(file := io.BytesIO(), {}, np.inf).dump(done)
    return file.getvalue()


def unpack_reply(reply: bytes, own: dict[str, type]) -> Done:
    """Read results, with the classes that `pack` noted."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, name: str) -> type:
            return own[name]

    return Reader(io.BytesIO(reply)).load()
