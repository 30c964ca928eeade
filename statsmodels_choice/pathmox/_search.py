"""Find each variable's best split of a node, and correct for having looked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from .._estimation import jobs
from .._typing import Floats, Ints, Mask
from .._utils.progress import step
from .._utils.random import generator, streams
from ._node_model import (
    Comparison,
    FitT,
    NodeModel,
    Refit,
    Test,
    adjust_for_cuts,
    adjust_for_subsets,
)
from ._scan import Judge, Scan, Terms
from ._variables import Split, Variable

# Refit every split of a variable when that touches at most this many rows.
_EXHAUSTIVE = 30_000
_PLACES = 20


class Settings(NamedTuple):
    """The arguments of ``fit``, with `min_size` as a count."""

    alpha: float
    max_depth: int
    min_size: float
    adjust: str | None
    n_permutations: int
    seed: int
    n_jobs: int | None = None
    progress: bool | None = None


@dataclass
class Candidate:
    """The best split of one variable. `log_adjusted` may exceed zero, to rank by.

    `doubt` names a broken assumption on which its significance depends.
    """

    split: Split
    test: Test
    gain: float
    n_left: float
    n_right: float
    n_splits: int
    log_adjusted: float
    doubt: str | None = None


class NodeSearch(Generic[FitT]):
    """The search in one node; `nodes` fits and compares its models."""

    def __init__(
        self, nodes: NodeModel[FitT], units: Ints, fit: FitT, settings: Settings
    ) -> None:
        self.nodes, self.units, self.fit, self.settings = nodes, units, fit, settings
        self.sizes, self.moments = nodes.sizes[units], nodes.moments(units, fit, fit)
        self.judge = partial(nodes.judge, fit)
        self._level = float(np.log(settings.alpha))

    def candidates(self, variables: list[Variable]) -> list[Candidate]:
        """Return a candidate for each variable that can split the node, best first."""
        found, used = [], []
        best_so_far: tuple[float, Scan, Mask] | None = None
        for variable in variables:
            step()
            scan = self._scan(variable, self.moments)
            if scan.n_splits and (best := self._best(scan, len(variables))):
                which, test, gain = best
                left = scan.left(which)
                a, b = self.sizes.compress(left).sum(), self.sizes.compress(~left).sum()
                codes = variable.codes[self.units]
                split = Split.of(variable, codes, left, bool(a >= b))
                log_p = _adjusted(scan, test) if self.settings.adjust else test.log_p
                found.append(Candidate(split, test, gain, a, b, scan.n_splits, log_p))
                used.append(variable)
                if best_so_far is None or log_p < best_so_far[0]:
                    best_so_far = log_p, scan, left
        ranks = [candidate.log_adjusted for candidate in found]
        if self.settings.adjust == "permutation" and found:
            for candidate, p in zip(found, self._permuted(used), strict=True):
                candidate.log_adjusted = float(np.log(p))
        elif self.settings.adjust:
            for candidate in found:
                candidate.log_adjusted += float(np.log(len(found)))
        order = np.lexsort((ranks, [candidate.log_adjusted for candidate in found]))
        if best_so_far and found[order[0]].log_adjusted <= self._level + 1e-12:
            first, (_, scan, left) = found[order[0]], best_so_far
            if order[0] != np.argmin(ranks):  # Permutations ranked them otherwise.
                scan = self._scan(used[order[0]], self.moments)
                left = divide(variables, first.split, self.units)
            holds = partial(self._holds, scan, len(found))
            first.doubt = self.nodes.doubt(
                self.units, self.fit, self.moments, left, first.gain, holds
            )
        return [found[i] for i in order]

    def _holds(self, scan: Scan, n_variables: int, test: Test) -> bool:
        """Tell whether a test is significant after the analytic correction."""
        log_p, level = test.log_p, self._level - np.log(n_variables)
        if not self.settings.adjust:
            return log_p <= self._level
        return bool(log_p + scan.log_count <= level or _adjusted(scan, test) <= level)

    def _scan(self, variable: Variable, moments: Terms) -> Scan:
        missing = len(variable.levels) if variable.is_ordered else None
        codes = variable.codes[self.units]
        return Scan(codes, self.sizes, self.settings.min_size, missing, moments)

    def _leaders(self, gains: Floats, dfs: Ints, most: int) -> list[tuple[int, Test]]:
        """Rank splits by log p. Among equal degrees of freedom, the gain decides."""
        found = []
        for df in np.flatnonzero(np.bincount(dfs.clip(0))[1:]) + 1:
            among = np.flatnonzero(dfs == df)
            if len(among) > most:
                among = np.sort(among[np.argpartition(-gains[among], most)[:most]])
            found += [
                (int(i), self.nodes.rough_test(self.units, self.fit, gains[i], int(df)))
                for i in among
            ]
        return sorted(found, key=lambda item: item[1].log_p)[:most]

    def _best(self, scan: Scan, n_variables: int) -> tuple[int, Test, float] | None:
        gains, dfs = scan.gains(self.moments, self.moments, self.judge)
        if refit := self.nodes.refit:
            return self._refit_leaders(refit, scan, gains, dfs)
        for which, test in self._leaders(gains, dfs, self.nodes.n_tries):
            if self.nodes.admits(self.units, scan.left(which)):
                holds = partial(self._holds, scan, n_variables)
                locate = self.nodes.locate
                if locate and scan.n_splits > 1 and holds(test):
                    which, test = self._placed(scan, locate, gains, dfs, holds) or (
                        which,
                        test,
                    )
                return which, test, float(gains[which])
        return None

    def _placed(
        self,
        scan: Scan,
        locate: Judge,
        gains: Floats,
        dfs: Ints,
        holds: Callable[[Test], bool],
    ) -> tuple[int, Test] | None:
        """Find a split that fits about best and is significant too.

        A real difference swells a robust variance, which leaves the statistic nearly
        flat about the true cut.
        """
        fits = scan.gains(self.moments, self.moments, locate)[0]
        for i in map(int, np.argsort(-fits, kind="stable")[:_PLACES]):
            test = self.nodes.rough_test(self.units, self.fit, gains[i], int(dfs[i]))
            if test.df and holds(test) and self.nodes.admits(self.units, scan.left(i)):
                return i, test
        return None

    def _refit_leaders(
        self, refit: Refit[FitT], scan: Scan, gains: Floats, dfs: Ints
    ) -> tuple[int, Test, float] | None:
        """Refit the leaders, then screen again about the best one's own two fits."""
        nodes, units = self.nodes, self.units
        outcomes: dict[int, Comparison[FitT]] = {}
        budget = max(3, _EXHAUSTIVE // len(self.units))
        todo = [which for which, _ in self._leaders(gains, dfs, budget)]
        if scan.n_splits <= budget:
            todo = list(range(scan.n_splits))
        best = None
        lefts: dict[int, Mask] = {}
        while todo:
            for i in todo:
                lefts[i] = left = scan.left(i)
                near = _neighbour(left, lefts, outcomes)
                outcomes[i] = refit(units, self.fit, left, near)
            leader = min(
                outcomes, key=lambda i: (outcomes[i].test.log_p, -outcomes[i].test.df)
            )
            settled, best = leader == best, leader
            if settled or len(outcomes) == scan.n_splits:
                break
            a, b = (nodes.moments(units, self.fit, fit) for fit in outcomes[best].fits)
            gains = scan.gains(a, b, self.judge)[0]
            todo = [i for i, _ in self._leaders(gains, dfs, 3) if i not in outcomes]
        if best is None or outcomes[best].test.df < 1:
            return None
        return best, outcomes[best].test, outcomes[best].gain

    def _permuted(self, variables: list[Variable]) -> Floats:
        """Compare each variable's screen with the best screen of shuffled units."""
        if not np.array_equal(self.sizes, np.ones(len(self.sizes))):
            raise ValueError(
                "Frequency weights cannot be permuted. Repeat the rows, or use "
                "adjust='bonferroni'."
            )
        scans = [self._scan(variable, self.moments) for variable in variables]

        def screens(moments: Terms) -> list[float]:
            out = []
            for variable, scan in zip(variables, scans, strict=True):
                if scan.depends_on_response:
                    scan = self._scan(variable, moments)
                tests = []
                if scan.n_splits:
                    tests = self._leaders(*scan.gains(moments, moments, self.judge), 1)
                out.append(_adjusted(scan, tests[0][1]) if tests else np.inf)
            return out

        settings = self.settings

        def shuffled(rng: np.random.Generator) -> float:
            return min(screens(self.moments.take(rng.permutation(len(self.units)))))

        draws = streams(generator(settings.seed), settings.n_permutations)
        n_jobs, progress = settings.n_jobs, settings.progress
        best = np.array(jobs.run(shuffled, draws, n_jobs, "Permutations", progress))
        beaten = (best[:, None] <= np.array(screens(self.moments)) + 1e-9).sum(axis=0)
        return (1 + beaten) / (1 + len(best))


def _neighbour(
    left: Mask, lefts: dict[int, Mask], outcomes: dict[int, Comparison[FitT]]
) -> list[FitT] | None:
    """Return the fits of a recent split that is nearly this one, to start from."""
    moved = {i: np.count_nonzero(lefts[i] != left) for i in list(outcomes)[-6:]}
    n_left = np.count_nonzero(left)
    if not moved or min(moved.values()) > min(n_left, len(left) - n_left) / 4:
        return None
    return outcomes[min(moved, key=moved.__getitem__)].fits


def _adjusted(scan: Scan, test: Test) -> float:
    if scan.shares:
        return adjust_for_cuts(test, scan.shares)
    return adjust_for_subsets(test, scan.log_count, scan.n_levels)


def divide(variables: list[Variable], split: Split, units: Ints) -> Mask:
    """Mark the units of the estimation data that a split sends left."""
    (variable,) = (v for v in variables if v.name == split.variable)
    codes = variable.codes[units]
    goes = np.zeros(len(variable.levels) + 1, dtype=bool)
    goes[codes] = True
    present = np.flatnonzero(goes)
    # The missing value goes apart, as it would turn large integers into floats.
    known = present < len(variable.levels)
    left = np.full(len(present), split.takes_missing_left)
    levels = variable.levels[present[known]].to_series()
    left[known] = split.goes_left(levels, quiet=True)
    goes[present] = left
    return goes.take(codes)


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
