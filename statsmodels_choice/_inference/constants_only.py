"""LL(C): the maximised log-likelihood of a logit with only the alternatives' constants.

Like the log-likelihood of equal shares, it has the data's weights and no offset.

Choices and counts bear on it only through n_a, the weight of those who chose
alternative a, and W_m, the weight of the choices from each distinct *menu* m:

    LL(c) = Σ_a n_a c_a - Σ_m W_m log Σ_{a in m} exp(c_a).                      (1)

With the probabilities P (menus, alternatives) and e = P'W, its score is n - e and its
Hessian P' diag(W) P - diag(e). With one menu the maximum is at c = log n. Other
responses are fitted as any logit is, to one copy of each distinct answered set.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.dataset import ChoiceData
from .._data.layout import Layout, lay_out
from .._data.sets import Sets
from .._data.size_limits import check_width
from .._estimation.homogeneous import pooled_logit
from .._estimation.sample import Sample
from .._numerics.optimize import Maximization, maximize
from .._typing import Floats, Ints

T = TypeVar("T")

_MAXITER = 60
"""A constant may have no finite estimate, but by then the value has settled."""
# A summary does not wait for a larger fit than this. They are tuning choices.
_QUICK_CONSTANTS = 500
_QUICK_CELLS = 20_000_000


def constants_only_llf(model: ModelCore, only_if_quick: bool = False) -> float | None:
    """Return LL(C); with `only_if_quick`, None in place of a long fit."""
    labels = list(model.design.alternatives)
    if not labels:
        raise ValueError(
            "llconst needs labelled alternatives, so build the model with alt=. "
            "Without labels there are no constants, and llnull is the baseline."
        )
    if model.spec.kind in ("choice", "count"):
        return _from_menus(model, labels, only_if_quick)
    return _from_distinct_sets(model, labels, only_if_quick)


def record_llconst(fit: FittedModel) -> float | None:
    """Return LL(C) if it is known or quick, and keep it where it outlives the data."""
    model = fit.model
    details = fit.record.details
    can_be_fitted = model.given is not None and len(model.design.alternatives) > 0
    if details.llconst is None and can_be_fitted:
        # Dask reads its data again. If they are gone, the fit can still be reported.
        unreadable = () if model.source.in_memory else (Exception,)
        with contextlib.suppress(*unreadable):
            details.llconst = constants_only_llf(model, only_if_quick=True)
    return details.llconst


def _by_part(model: ModelCore, function: Callable[[ChoiceData], T]) -> list[T]:
    """Apply a function to each part of the data, and assemble no design matrix."""
    if isinstance(model.given, ChoiceData):
        return [function(model.given)]
    return model.source.each(lambda data, _: function(data))


def _label_codes(labels: list[Hashable], data: ChoiceData) -> Ints:
    """Return each row's position among the model's alternatives."""
    position = {label: i for i, label in enumerate(labels)}
    return np.array([position.get(label, 0) for label in data.alt_labels])[data.alt]


def _first_equal(sets: Sets, codes: Ints) -> Ints:
    """For each set, find the first one whose rows have the same codes, in any order."""
    n_codes = int(codes.max()) + 1
    ordered = np.sort(sets.codes.astype(np.int64) * n_codes + codes) % n_codes
    starts = np.cumsum(sets.sizes) - sets.sizes
    first = np.empty(len(sets), dtype=int)
    for size in np.unique(sets.sizes):
        members = np.flatnonzero(sets.sizes == size)
        pattern = np.zeros(len(members), dtype=np.int64)
        for row in range(size):
            pattern = pd.factorize(pattern * n_codes + ordered[starts[members] + row])[
                0
            ]
        first[members] = members[np.unique(pattern, return_index=True)[1]][pattern]
    return first


class _Menus(NamedTuple):
    """The terms of (1): which alternatives each menu offers, W and n."""

    offered: sparse.csr_matrix
    weights: Floats
    chosen: Floats

    def objective(self, constants: Floats, order: int) -> list[Floats]:
        """Return (1), and its first `order` derivatives."""
        constants = constants - constants.max()
        odds = self.offered @ sparse.diags(np.exp(constants))
        totals = np.asarray(odds.sum(axis=1)).ravel()
        value = self.chosen @ constants - self.weights @ np.log(totals)
        if not order:
            return [value]
        probabilities = sparse.diags(1 / totals) @ odds
        expected = probabilities.T @ self.weights
        products = probabilities.T @ sparse.diags(self.weights) @ probabilities
        hessian = products.toarray() - np.diag(expected)
        return [value, self.chosen - expected, hessian][: order + 1]


def _menus(labels: list[Hashable], data: ChoiceData) -> _Menus:
    """Reduce choices or counts to their distinct menus."""
    codes = _label_codes(labels, data)
    set_of_row = data.sets.codes
    answers = data.numbers
    if data.total_weights is not None:
        answers = answers * data.total_weights[set_of_row]
    first = _first_equal(data.sets, codes)
    weights = np.bincount(first[set_of_row], answers, len(first))
    is_kept = weights > 0
    rows = np.flatnonzero(is_kept[set_of_row])
    menu_of_row = (np.cumsum(is_kept) - 1)[set_of_row[rows]]
    offered = sparse.csr_matrix(
        (np.ones(len(rows)), (menu_of_row, codes[rows])), (is_kept.sum(), len(labels))
    )
    chosen = np.bincount(codes, answers, len(labels))
    return _Menus(offered, weights[is_kept].astype(float), chosen.astype(float))


def _from_menus(
    model: ModelCore, labels: list[Hashable], only_if_quick: bool
) -> float | None:
    """Maximise (1)."""
    parts = _by_part(model, partial(_menus, labels))
    chosen = np.sum([part.chosen for part in parts], axis=0)
    # What nobody chose has a constant of -inf, as if it were on no menu.
    used = np.flatnonzero(chosen)
    offered = sparse.csr_matrix(sparse.vstack([part.offered for part in parts]))
    weights = np.concatenate([part.weights for part in parts])
    menus = _Menus(offered[:, used], weights, chosen[used])
    if menus.offered.sum() == menus.offered.nnz == len(weights) * len(used):
        return float(menus.objective(np.log(menus.chosen), 0)[0])

    if only_if_quick and len(used) > _QUICK_CONSTANTS:
        return None
    check_width(len(used) - 1, "The constants")
    maximization = Maximization(
        objective=menus.objective,
        scale=np.ones(len(used)),
        free=np.arange(len(used)) != menus.chosen.argmax(),
        lower=np.full(len(used), -np.inf),
        upper=np.full(len(used), np.inf),
        mean_weight=weights.sum() / model.sample_stats.n_sets,
    )
    start = np.log(menus.chosen / (menus.offered.T @ weights))
    return maximize(maximization, start, maxiter=_MAXITER).value


def _distinct_sets(labels: list[Hashable], data: ChoiceData) -> ChoiceData:
    """Keep one of each group of equal answered sets, with the weight of them all."""
    answers = pd.factorize(data.numbers)[0]
    codes = pd.factorize(answers * len(labels) + _label_codes(labels, data))[0]
    first = _first_equal(data.sets, codes)
    weights = np.bincount(first, data.total_weights, len(first)).astype(float)
    bare = replace(
        data,
        exog=np.empty((len(codes), 0)),
        offset=None,
        scales=None,
        variables=None,
        weights=None,
        freq=weights,
    )
    return bare.select(weights > 0)


def _constants_sample(labels: list[Hashable], data: ChoiceData) -> Sample:
    """Return the distinct sets with only a dummy for each label but the first."""
    data = _distinct_sets(labels, data)
    dummies = np.arange(1, len(labels))[:, None] == _label_codes(labels, data)
    data = replace(data, exog=dummies.T.astype(float))
    blocks = lay_out(data, Layout(linear=True), lambda block: block, labels)[0]
    return Sample(blocks, len(data.sets), np.empty((0, 0)))


def _from_distinct_sets(
    model: ModelCore, labels: list[Hashable], only_if_quick: bool
) -> float | None:
    """Fit the constants to any kind of response."""
    if only_if_quick and model.sample_stats.n_rows * len(labels) > _QUICK_CELLS:
        n_rows = _by_part(model, lambda data: len(_distinct_sets(labels, data).rows))
        if sum(n_rows) * len(labels) > _QUICK_CELLS:
            return None
    if only_if_quick and len(labels) > _QUICK_CONSTANTS:
        return None
    check_width(len(labels) - 1, "The constants")
    if isinstance(model.given, ChoiceData):
        sample = _constants_sample(labels, model.given)
    else:
        sample = model.source.sample_from(partial(_constants_sample, labels))
    sample = replace(
        sample, root=np.eye(len(labels) - 1), mean_weight=model.sample.mean_weight
    )
    return float(pooled_logit(sample, _MAXITER).value)
