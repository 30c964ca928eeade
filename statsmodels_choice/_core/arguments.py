"""Read and check the arguments of ``fit``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import cast

import numpy as np
import pandas as pd

from .._data.dataset import SampleStats
from .._estimation.estimator import Search
from .._numerics.constraints import (
    Constraints,
    Hypothesis,
    equations_and_inequalities,
    format_inequality,
)
from .._numerics.optimize import METHODS
from .._typing import ArrayLike, ColumnLike, Floats
from .._utils.labels import resolved
from .._utils.messages import (
    check_count,
    check_option,
    listing,
    refuse_unknown,
    suggestion,
)
from ..exceptions import ChoiceDataError


def named_values(values: object, names: list[str], role: str) -> Floats:
    """Put named numbers in the order of the parameters; the others are NaN."""
    ordered = np.full(len(names), np.nan)
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(
            f"{role} must map parameter names to values, as in {{{names[0]!r}: 0}}."
        )
    for given, value in values.items():
        name = resolved(given, names)
        if name not in names:
            raise ValueError(
                f"{role} names {name!r}, which is not a parameter. "
                + suggestion(name, names)
            )
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise ValueError(
                f"{role}[{name!r}] must be a finite number, not {value!r}."
            )
        ordered[names.index(name)] = value
    return ordered


def parameter_vector(
    values: ArrayLike, names: list[str], role: str, default: Floats | None = None
) -> Floats:
    """Read a value per parameter, by name where there are names."""
    if isinstance(values, pd.Series) and values.index.dtype.kind not in "iu":
        values = cast("dict[str, float]", dict(values.items()))
    if isinstance(values, Mapping):
        vector = named_values(values, names, role)
        if default is not None:
            return np.where(np.isnan(vector), default, vector)
        if absent := [n for n, v in zip(names, vector, strict=True) if np.isnan(v)]:
            raise ValueError(f"{role} has no value for {listing(absent)}.")
        return vector
    vector = np.atleast_1d(np.array(values, dtype=float))
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise ValueError(
            f"{role} must be {len(names)} finite numbers, one for each of "
            f"{listing(names, 12)}."
        )
    return vector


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


def read_bounds(
    given: object, natural: tuple[Floats, Floats], names: list[str]
) -> tuple[Floats, Floats]:
    """Narrow the parameters' own ranges to those that ``bounds=`` gives."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or any(
        np.shape(v) != (2,) for v in given.values()
    ):
        raise TypeError(
            "bounds must map parameter names to a lower and an upper bound, as in "
            f"{{{names[0]!r}: (None, 0)}}."
        )
    user_bounds = []
    for side, open_end in enumerate((-np.inf, np.inf)):
        closed = {
            n: v[side] for n, v in given.items() if v[side] not in (None, open_end)
        }
        user_bounds.append(named_values(closed, names, "bounds"))
    named_values(dict.fromkeys(given, 0), names, "bounds")
    lower = np.fmax(natural[0], user_bounds[0])
    upper = np.fmin(natural[1], user_bounds[1])
    if len(empty := np.flatnonzero(lower > upper)):
        at = empty[0]
        raise ValueError(
            f"bounds leaves no value for {names[at]!r}, whose own range is from "
            f"{natural[0][at]:g} to {natural[1][at]:g}. Give the lower bound first."
        )
    return lower, upper


def read_linear_constraints(
    given: Hypothesis, fixed: Floats, bounds: tuple[Floats, Floats], names: list[str]
) -> Constraints:
    """Read ``constraints=``, and refuse what no values can meet."""
    equations, inequalities = equations_and_inequalities(given, names)
    constraints = Constraints.of(fixed, bounds, equations)
    check_bounds(constraints.fixed, bounds, names, "constraints")
    if not constraints.is_feasible:
        raise ValueError(
            "The constraints cannot be met within the bounds of "
            f"{listing(np.array(names)[constraints.tied])}. Loosen one or the other."
        )
    if not len(inequalities):
        return constraints

    def with_inequalities(rows: Floats) -> Constraints:
        return Constraints.of(fixed, bounds, equations, rows)

    if not with_inequalities(inequalities).is_feasible:
        # Name only those that the contradiction needs.
        needed = np.ones(len(inequalities), dtype=bool)
        for i in range(len(needed)):
            needed[i] = False
            needed[i] = with_inequalities(inequalities[needed]).is_feasible
        texts = [format_inequality(row, names) for row in inequalities[needed]]
        alone = Constraints.of(
            np.full(len(names), np.nan),
            (np.full(len(names), -np.inf), np.full(len(names), np.inf)),
            inequalities=inequalities[needed],
        )
        cause = " together with the bounds, fixed values and equalities"
        raise ValueError(
            f"The constraints cannot be met: no values satisfy {' and '.join(texts)}"
            f"{cause if alone.is_feasible else ''}. Loosen or remove one."
        )

    # An inequality in one parameter is the same as bounds=.
    is_bound = np.count_nonzero(inequalities[:, :-1], axis=1) == 1
    bounded = Constraints.of(fixed, bounds, inequalities=inequalities[is_bound])
    fixed = np.where(bounded.lower == bounded.upper, bounded.lower, fixed)
    bounds = (bounded.lower, bounded.upper)
    return Constraints.of(fixed, bounds, equations, inequalities[~is_bound])


@dataclass(frozen=True)
class FitOptions:
    """The arguments of every likelihood model's ``fit``; a model may add more."""

    start_params: ArrayLike | None = None
    method: str = "newton"
    maxiter: int | None = None
    disp: bool = False
    cov_type: str | None = None
    cov_kwds: Mapping[str, ColumnLike] | None = None
    fixed: Mapping[str, float] | None = None
    n_jobs: int | None = None
    _: KW_ONLY
    use_t: bool | None = None
    tol: float | None = None
    full_output: bool = True
    constraints: Hypothesis | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None

    def search(self, more_methods: tuple[str, ...] = ()) -> Search:
        """Check the choice of optimiser."""
        check_option("method", self.method, (*more_methods, *METHODS))
        check_option("use_t", self.use_t, (None, True, False))
        if self.maxiter is not None:
            check_count(self.maxiter, "maxiter", 0)
        tol = 0.0 if self.tol is None else self.tol
        if not (isinstance(tol, int | float | np.number) and 0 <= tol <= 0.1):
            raise ValueError(f"tol must be a number from 0 to 0.1, not {tol!r}.")
        return Search(self.method, self.maxiter, bool(self.disp), tol=float(tol))


def read_covariance(
    sample_stats: SampleStats,
    cov_type: str | None,
    cov_kwds: Mapping[str, ColumnLike] | None,
    allowed: tuple[str, ...],
) -> tuple[str, ColumnLike]:
    """Return the covariance type, and any clusters that were named."""
    if cov_type is None:
        cov_type = (
            "robust"
            if sample_stats.weighted or sample_stats.has_shares
            else "nonrobust"
        )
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


def cluster_name(groups: ColumnLike) -> str | list[str] | None:
    """Name the column of the clusters, or the two columns."""
    if isinstance(groups, pd.DataFrame):
        groups = list(groups.columns)
    ways = groups if isinstance(groups, list | tuple) and len(groups) <= 2 else [groups]
    given = [getattr(item, "name", item) for item in ways]
    if not all(np.isscalar(name) for name in given):
        return None
    return str(given[0]) if len(given) == 1 else [str(name) for name in given]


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
