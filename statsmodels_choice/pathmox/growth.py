"""How a tree grows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic

import numpy as np

from .._typing import Ints, Mask
from .node_model import FitT, NodeModel
from .search import Candidate, NodeSearch, Settings, divide
from .variables import Split, Variable

Known = Mapping[int, tuple[list[Candidate] | None, str | None]]
"""The candidates and the reason to stop of each node of a saved tree."""


@dataclass
class Branch(Generic[FitT]):
    """The working state of a node; `candidates` is None until it is searched."""

    units: Ints
    n: float
    fit: FitT
    candidates: list[Candidate] | None = None
    split: Split | None = None
    stop: str | None = None


class Growth(Generic[FitT]):
    """A tree split breadth first, from all units by default; `known` only refits."""

    def __init__(
        self,
        fitter: NodeModel[FitT],
        variables: list[Variable],
        settings: Settings,
        units: Ints | None = None,
        known: Known | None = None,
    ) -> None:
        self.fitter, self.variables, self.settings = fitter, variables, settings
        units = np.arange(len(fitter.sizes)) if units is None else units
        self.branches = {1: self._branch(units, None)}
        queue = [1]
        for number in queue:
            branch = self.branches[number]
            if known is None:
                branch.stop = self._reason_to_stop(branch, number.bit_length() - 1)
            else:
                branch.candidates, branch.stop = known[number]
            if branch.stop is None:
                branch.split = self.search(branch)[0].split
                left = divide(variables, branch.split, branch.units)
                for child, side in enumerate((left, ~left), 2 * number):
                    self.branches[child] = self._branch(branch.units[side], branch.fit)
                    queue.append(child)

    def _branch(self, units: Ints, parent: FitT | None) -> Branch[FitT]:
        n = float(self.fitter.sizes[units].sum())
        return Branch(units, n, self.fitter.fit(units, parent))

    def search(self, branch: Branch[FitT]) -> list[Candidate]:
        """Return each variable's best split of a node, best first, and keep them."""
        if branch.candidates is None:
            branch.candidates = []
            large = branch.n >= 2 * self.settings.min_size
            if large and not self.fitter.obstacle(branch.units, branch.fit):
                search = NodeSearch(
                    self.fitter, branch.units, branch.fit, self.settings
                )
                branch.candidates = search.candidates(self.variables)
        return branch.candidates

    def _reason_to_stop(self, branch: Branch[FitT], depth: int) -> str | None:
        if depth >= self.settings.max_depth:
            return "max_depth was reached"
        if obstacle := self.fitter.obstacle(branch.units, branch.fit):
            return obstacle
        if not (found := self.search(branch)):
            return "no split leaves two children of min_size that can be compared"
        level = np.log(self.settings.alpha) + 1e-12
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

    def descend(self, n: int, goes_left: Callable[[Split, Ints], Mask]) -> Ints:
        """Send `n` items to their leaves; `goes_left` takes a split and positions."""
        place = np.ones(n, dtype=int)
        for number, branch in self.branches.items():
            if branch.split and len(here := np.flatnonzero(place == number)):
                place[here] = 2 * number + ~goes_left(branch.split, here)
        return place
