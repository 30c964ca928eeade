"""The nodes of a tree, and how it grows."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Ints
from .search import Candidate, NodeSearch, Settings, divide
from .variables import Split, Variable


class Node:
    """One segment and its model.

    Attributes
    ----------
    number : int
        The root is 1, and the children of k are 2k and 2k + 1.
    n : float
        Its size, in rows or respondents.
    split : Split or None
        Its rule, unless it is a leaf.
    stop : str or None
        Why a leaf was not split.
    """

    def __init__(
        self, nodes: Any, number: int, units: Ints, parent: "Node | None"
    ) -> None:
        self.number, self.n = number, float(nodes.sizes[units].sum())
        self._nodes, self._units = nodes, units
        self._fit: Any = nodes.fit(units, None if parent is None else parent._fit)
        self._candidates: list[Candidate] | None = None
        self.split: Split | None = None
        self.stop: str | None = None

    @property
    def depth(self) -> int:
        """The number of splits above it."""
        return self.number.bit_length() - 1

    @property
    def params(self) -> pd.Series:
        """Its coefficients."""
        return pd.Series(
            self._nodes.params(self._fit), self._nodes.names, name=self.number
        )

    @property
    def notes(self) -> list[str]:
        """What is unusual about its fit."""
        return self._nodes.notes(self._fit)

    @cached_property
    def result(self) -> Any:
        """The ordinary results of its model."""
        return self._nodes.result(self._units, self._fit)

    def _search(self, variables: list[Variable], settings: Settings) -> list[Candidate]:
        if self._candidates is None:
            self._candidates = []
            if self.n >= 2 * settings.min_size and not self._nodes.obstacle(
                self._units, self._fit
            ):
                search = NodeSearch(self._nodes, self._units, self._fit, settings)
                self._candidates = search.candidates(variables)
        return self._candidates

    def _reason_to_stop(
        self, variables: list[Variable], settings: Settings
    ) -> str | None:
        if self.depth >= settings.max_depth:
            return "max_depth was reached"
        if obstacle := self._nodes.obstacle(self._units, self._fit):
            return obstacle
        if not (found := self._search(variables, settings)):
            return "no split leaves two children of min_size that can be compared"
        level = np.log(settings.alpha) + 1e-12
        if found[0].log_adjusted <= level:
            return None
        raw = min(found, key=lambda candidate: candidate.test.log_p)
        if raw.test.log_p > level:
            return "no split is significant"
        return (
            f"only the correction prevents a split on {raw.split.variable} (p = "
            f"{np.exp(raw.test.log_p):.3g}, adjusted "
            f"{np.exp(min(raw.log_adjusted, 0)):.3g})"
        )

    def __repr__(self) -> str:
        return f"<Node {self.number}, n = {self.n:g}: {self.stop or 'split'}>"


def grow(
    nodes: Any,
    variables: list[Variable],
    settings: Settings,
    units: Ints,
    known: Any = None,
) -> dict[int, Node]:
    """Split breadth first; with `known` (candidates and stop by node), only refit."""
    queue = [Node(nodes, 1, units, None)]
    for node in queue:
        if known is None:
            node.stop = node._reason_to_stop(variables, settings)
        else:
            node._candidates, node.stop = known[node.number]
        if node.stop is None:
            node.split = node._search(variables, settings)[0].split
            left = divide(variables, node.split, node._units)
            for i, side in enumerate((left, ~left)):
                queue.append(Node(nodes, 2 * node.number + i, node._units[side], node))
    return {node.number: node for node in queue}


def descend(tree: dict[int, Node], n: int, goes_left: Any) -> Ints:
    """Send `n` items to their leaves; `goes_left` takes a split and positions."""
    place = np.ones(n, dtype=int)
    for number, node in tree.items():
        if node.split is not None and len(here := np.flatnonzero(place == number)):
            place[here] = 2 * number + ~goes_left(node.split, here)
    return place
