"""The saved form of models and results: plain data with a format version.

A pickle names only `restore`, whose address must never change. To change the
layout, raise `FORMAT` and add the step from the version before to `_MIGRATIONS`.
"""

import os
import pickle
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._keywords import explains_keywords
from ..data.dataset import ChoiceData, Facts, Spec
from ..results.tables import Displayed
from .record import Record

FORMAT = 1
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_CLASSES: dict[str, Any] = {}


def register(cls: type) -> None:
    """Make one of the package's classes known by its name alone."""
    if cls.__module__.startswith("statsmodels_choice."):
        _CLASSES[cls.__name__] = cls


def _class_of(key: Any) -> Any:
    if isinstance(key, str) and key not in _CLASSES:
        raise ValueError(
            f"This file holds a {key}, which this version of statsmodels_choice does "
            "not have. Upgrade the package."
        )
    return _CLASSES.get(key, key)


def pack_model(model: Any, also: Iterable[Any] = ()) -> dict[str, Any]:
    """Return a model as plain data. `also` names more columns to keep."""
    cls, data = type(model), None
    if model._held is not None:
        data = model._data.pack([*model._spec.columns(), *also])
    return {
        "class": cls.__name__ if _CLASSES.get(cls.__name__) is cls else cls,
        "options": model._own,
        "spec": model._spec.pack(),
        "facts": vars(model._facts),
        "data": data,
    }


def unpack_model(state: dict[str, Any]) -> Any:
    """Rebuild what `pack_model` took apart."""
    model = object.__new__(_class_of(state["class"]))
    data = None if state["data"] is None else ChoiceData.unpack(state["data"])
    spec, facts = Spec.unpack(state["spec"]), Facts(**state["facts"])
    model._assemble(spec, data, facts, state["options"])
    return model


def reduction(
    model: Any, results: Any = None, wrapper: type | None = None
) -> tuple[Any, ...]:
    """Return the ``__reduce__`` value of a model, or of its results."""
    state: dict[str, Any] = {"format": FORMAT}
    if results is None:
        state["model"] = pack_model(model)
    else:
        record = results._record
        if model._held is None:
            record = replace(record, clusters=None)
        names = record.cluster_name
        state["model"] = pack_model(
            model, also=names if isinstance(names, list) else [names]
        )
        state["record"] = vars(record)
        state["attributes"] = results._saved_attributes()
        if not isinstance(results, model.results_class):
            state["results"] = type(results).__name__
        state["wrapper"] = wrapper and wrapper.__name__
    return restore, (state,)


def check_format(found: int, newest: int) -> None:
    """Refuse a file from a later release."""
    if found > newest:
        raise ValueError(
            f"This file has format {found}, and this version of "
            f"statsmodels_choice reads up to {newest}. Upgrade the package."
        )


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a model or results saved by this or any earlier release."""
    check_format(state["format"], FORMAT)
    for version in range(state["format"], FORMAT):
        state = _MIGRATIONS[version](state)
    model = unpack_model(state["model"])
    if "record" not in state:
        return model
    results_class = _class_of(state.get("results", model.results_class))
    results = results_class(model, Record(**state["record"]))
    for name, value in state["attributes"].items():
        setattr(results, name, value)
    return _class_of(state["wrapper"])(results) if state["wrapper"] else results


def write(obj: Any, fname: Any) -> None:
    """Pickle to a path or an open file; a failure leaves an older file as it was."""
    content = pickle.dumps(obj, protocol=4)
    if hasattr(fname, "write"):
        fname.write(content)
        return
    path = Path(fname).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save: there is no folder {str(path.parent)!r}."
        )
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@explains_keywords
def load(fname: Any) -> Any:
    """Load results written by their ``save`` method.

    A saved result is a pickle and its formula is code: load only what you trust.

    Parameters
    ----------
    fname : str, path or binary file

    Returns
    -------
    results
    """
    content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(
            f"{fname!r} is not a saved result, or is cut short ({error})."
        ) from error


@explains_keywords
class Saved(Displayed):
    """Saving and loading, for results that are a model and a `Record`."""

    model: Any

    def remove_data(self) -> None:
        """Drop the estimation data from these results.

        Summaries, tests and predictions for new data still work. Other results of
        the same model keep their data.
        """
        self.model = self.model._without_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results, so that this and later releases can load them.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Whether to leave the estimation data out of the file. The results in
            memory keep them.
        """
        saved = self
        if remove_data:
            saved = object.__new__(type(self))
            saved.__dict__ = {**vars(self), "model": self.model._without_data()}
        write(saved._wrapped(), fname)

    load = staticmethod(load)

    def _wrapped(self) -> Any:
        return self

    def _saved_attributes(self) -> dict[str, Any]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(self.model, self)
