"""The saved form of models and results: plain data with a format version.

A pickle names only `restore`, whose address must never change. To change the
layout, raise `FORMAT` and add the step from the version before to `_MIGRATIONS`.
"""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from .._core.fitted import CheckedData, FittedModel, Model, without_data
from .._data.dataset import ChoiceData, SampleStats, Spec
from .._estimation.record import FitRecord
from .._utils.messages import explains_keywords, silenced
from .tables import Displayed

FORMAT = 3
_CLASSES: dict[str, type] = {}
File = str | os.PathLike[str] | IO[bytes]


def register(cls: type) -> None:
    """Make one of the package's classes known by its name alone."""
    if cls.__module__.startswith("statsmodels_choice."):
        _CLASSES[cls.__name__] = cls


def _key(cls: type) -> str | type:
    return cls.__name__ if _CLASSES.get(cls.__name__) is cls else cls


def _class_of(key: str | type) -> type:
    if isinstance(key, str) and key not in _CLASSES:
        raise ValueError(
            f"This file holds a {key}, which this version of statsmodels_choice does "
            "not have. Upgrade the package."
        )
    return _CLASSES[key] if isinstance(key, str) else key


def pack_model(model: Model, also: Iterable[Hashable] = ()) -> dict[str, Any]:
    """Return a model as plain data. `also` names more columns to keep."""
    core = model.core
    data = None
    if core.source.in_memory:
        data = core.data.pack([*core.spec.columns(), *also])
    return {
        "class": _key(type(model)),
        "options": core.options,
        "spec": core.spec.pack(),
        "facts": vars(core.sample_stats),
        "data": data,
    }


def unpack_model(state: dict[str, Any]) -> Model:
    """Rebuild what `pack_model` took apart."""
    data = None if state["data"] is None else ChoiceData.unpack(state["data"])
    reading = CheckedData(
        Spec.unpack(state["spec"]), data, SampleStats(**state["facts"])
    )
    with silenced():  # The options were checked when the model was built.
        return _class_of(state["class"])(reading, **state["options"])


def reduction(
    model: Model, results: Saved | None = None, wrapper: type | None = None
) -> tuple[Any, ...]:
    """Return the ``__reduce__`` value of a model, or of its results."""
    if results is None:
        return restore, ({"format": FORMAT, "model": pack_model(model)},)
    record = results.core.record
    if not model.core.source.in_memory:
        record = replace(record, clusters=None)
    names = record.cluster_name
    state = {
        "format": FORMAT,
        "model": pack_model(model, names if isinstance(names, list) else [names]),
        "record": record.pack(),
        "attributes": {
            n: getattr(results, n) for n in ["use_t"] if hasattr(results, n)
        },
        "results": _key(type(results)),
        "wrapper": wrapper and wrapper.__name__,
    }
    return restore, (state,)


def check_format(found: int, newest: int) -> None:
    """Refuse a file from a later release."""
    if found > newest:
        raise ValueError(
            f"This file has format {found}, and this version of "
            f"statsmodels_choice reads up to {newest}. Upgrade the package."
        )


def _name_the_wishart(state: dict[str, Any]) -> dict[str, Any]:
    """In format 1, a Bayes model's default prior was the inverse Wishart."""
    model = state["model"]
    if not issubclass(_class_of(model["class"]), _CLASSES["HierarchicalBayesLogit"]):
        return state
    k = len(Spec.unpack(model["spec"]).design.names)
    options = model["options"]
    priors = {"df": k + 3.0, **(options.get("priors") or {})}
    return state | {"model": model | {"options": options | {"priors": priors}}}


def _keep_the_zeros(state: dict[str, Any]) -> dict[str, Any]:
    """Up to format 2, a parameter without an estimate was reported as zero."""
    if "record" not in state:
        return state
    return state | {"record": state["record"] | {"reports_zeros": True}}


_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _name_the_wishart,
    2: _keep_the_zeros,
}


def restore(state: dict[str, Any]) -> object:
    """Rebuild a model or results saved by this or any earlier release."""
    check_format(state["format"], FORMAT)
    for version in range(state["format"], FORMAT):
        state = _MIGRATIONS[version](state)
    model = unpack_model(state["model"])
    if "record" not in state:
        return model
    results_class = _class_of(state.get("results") or model.results_class)
    results = results_class(model, FitRecord.unpack(state["record"]))
    for name, value in state["attributes"].items():
        setattr(results, name, value)
    return _class_of(state["wrapper"])(results) if state["wrapper"] else results


restore.__module__ = "statsmodels_choice.models.storage"


def write(obj: object, fname: File) -> None:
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
def load(fname: File) -> Any:  # noqa: ANN401 (whatever the pickle holds)
    """Load results written by their ``save`` method.

    A saved result is a pickle and its formula is code: load only what you trust.

    Parameters
    ----------
    fname : str, path or binary file

    Returns
    -------
    results

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> from io import BytesIO
    >>> file = BytesIO()  # A path will do too.
    >>> res.save(file)
    >>> _ = file.seek(0)
    >>> smc.load(file).params.equals(res.params)
    True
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
    """Saving and loading, for results that are a model and a `FitRecord`."""

    def __init_subclass__(cls) -> None:
        register(cls)

    def __init__(self, model: Model, record: FitRecord) -> None:
        self.model = model
        self._record = record

    @property
    def core(self) -> FittedModel:
        """The fit, as inference and effects see it; see the manual's architecture."""
        return FittedModel(self.model.core, self._record)

    def remove_data(self) -> None:
        """Drop the estimation data from these results.

        Summaries, tests and predictions for new data still work. Other results of
        the same model keep their data.
        """
        self.model = without_data(self.model)

    def save(self, fname: File, remove_data: bool = False) -> None:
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
            saved.__dict__ = {**vars(self), "model": without_data(self.model)}
        write(self._wrapped(saved), fname)

    load = staticmethod(load)

    @staticmethod
    def _wrapped(results: Saved) -> object:
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(self.model, self)
