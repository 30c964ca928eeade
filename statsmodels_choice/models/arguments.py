"""Read and check the arguments of ``fit``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_count, check_option, listing, suggestion
from .._typing import Floats
from ..data.dataset import Facts
from ..data.sources import refuse_unknown
from ..estimation.optimizer import METHODS
from ..estimation.task import Search
from ..exceptions import ChoiceDataError


def named_values(values: Any, names: list[str], role: str) -> Floats:
    """Put named numbers in the order of the parameters; the others are NaN."""
    out = np.full(len(names), np.nan)
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(
            f"{role} must map parameter names to values, as in {{{names[0]!r}: 0}}."
        )
    for name, value in values.items():
        if name not in names:
            raise ValueError(
                f"{role} names {name!r}, which is not a parameter. "
                + suggestion(name, names)
            )
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise ValueError(
                f"{role}[{name!r}] must be a finite number, not {value!r}."
            )
        out[names.index(name)] = value
    return out


def parameter_vector(
    values: Any, names: list[str], role: str, default: Floats | None = None
) -> Floats:
    """Read a value per parameter, by name where there are names."""
    labelled = isinstance(values, pd.Series) and values.index.dtype.kind not in "iu"
    if labelled or isinstance(values, Mapping):
        out = named_values(values, names, role)
        if default is not None:
            return np.where(np.isnan(out), default, out)
        if absent := [name for name in names if name not in values]:
            raise ValueError(f"{role} has no value for {listing(absent)}.")
        return out
    out = np.atleast_1d(np.array(values, dtype=float))
    if out.shape != (len(names),) or not np.isfinite(out).all():
        raise ValueError(
            f"{role} must be {len(names)} finite numbers, one for each of "
            f"{listing(names, 12)}."
        )
    return out


def check_bounds(
    values: Floats, bounds: tuple[Floats, Floats], names: list[str], role: str
) -> None:
    """Refuse values outside the range of their parameter."""
    for name, value, low, high in zip(names, values, *bounds, strict=True):
        if value < low or value > high:
            raise ValueError(
                f"{role} puts {name!r} at {value:g}; it must lie between {low:g} and "
                f"{high:g}."
            )


def read_search(
    method: str, maxiter: int | None, disp: Any, more: tuple[str, ...] = ()
) -> Search:
    """Check the choice of optimiser."""
    check_option("method", method, (*more, *METHODS))
    if maxiter is not None:
        check_count(maxiter, "maxiter", 0)
    return Search(method, maxiter, bool(disp))


def read_covariance(
    facts: Facts,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    allowed: tuple[str, ...],
) -> tuple[str, Any]:
    """Return the covariance type, and any clusters that were named."""
    if cov_type is None:
        cov_type = "robust" if facts.weighted else "nonrobust"
    cov_type = {name.lower(): name for name in allowed}.get(
        str(cov_type).lower(), cov_type
    )
    check_option("cov_type", cov_type, allowed)
    refuse_unknown(cov_kwds or {}, ["groups"], "cov_kwds")
    groups = (cov_kwds or {}).get("groups")
    if cov_type != "cluster" and groups is not None:
        raise ValueError(
            f"cov_kwds gives clusters, but cov_type is {cov_type!r}. Pass "
            "cov_type='cluster'."
        )
    return cov_type, groups


def check_clusters(n_clusters: int | None) -> None:
    """Refuse a clustered covariance with fewer than two clusters."""
    if n_clusters is None:
        raise ChoiceDataError(
            "cov_type='cluster' needs clusters. Build the model with panel=, or pass "
            "cov_kwds={'groups': column}."
        )
    if n_clusters < 2:
        raise ChoiceDataError(
            "All choice sets are in a single cluster, so a clustered covariance does "
            "not exist. Choose other clusters, or cov_type='robust'."
        )
