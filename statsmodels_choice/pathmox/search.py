"""Find each variable's best split of a node, and correct for having looked."""

from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from .._random import generator, streams
from .._typing import Floats, Ints, Mask
from ..estimation import jobs
from .node_model import Comparison, FitT, NodeModel, Refit
from .scan import Moments, Scan
from .significance import Test, adjust_for_cuts, adjust_for_subsets
from .variables import Split, Variable

# Refit every split of a variable when that touches at most this many rows.
_EXHAUSTIVE = 30_000


class Settings(NamedTuple):
    """The arguments of ``fit``, with `min_size` as a count."""

    alpha: float
    max_depth: int
    min_size: float
    adjust: str | None
    n_permutations: int
    seed: int
    n_jobs: int | None = None
    progress: bool = False


@dataclass
class Candidate:
    """The best split of one variable. `log_adjusted` may exceed zero, to rank by."""

    split: Split
    test: Test
    gain: float
    n_left: float
    n_right: float
    n_splits: int
    log_adjusted: float


class NodeSearch(Generic[FitT]):
    """The search in one node; `nodes` fits and compares its models."""

    def __init__(
        self, nodes: NodeModel[FitT], units: Ints, fit: FitT, settings: Settings
    ) -> None:
        self.nodes, self.units, self.fit, self.settings = nodes, units, fit, settings
        self.sizes, self.moments = nodes.sizes[units], nodes.moments(units, fit, fit)
        self.judge = partial(nodes.judge, fit)

    def candidates(self, variables: list[Variable]) -> list[Candidate]:
        """Return a candidate for each variable that can split the node, best first."""
        found, used = [], []
        for variable in variables:
            scan = self._scan(variable, self.moments)
            if scan.n_splits and (best := self._best(scan)):
                which, test, gain = best
                left = scan.left(which)
                a, b = self.sizes[left].sum(), self.sizes[~left].sum()
                codes = variable.codes[self.units]
                split = Split.of(variable, codes, left, bool(a >= b))
                log_p = _adjusted(scan, test) if self.settings.adjust else test.log_p
                found.append(Candidate(split, test, gain, a, b, scan.n_splits, log_p))
                used.append(variable)
        ranks = [candidate.log_adjusted for candidate in found]
        if self.settings.adjust == "permutation" and found:
            for candidate, p in zip(found, self._permuted(used), strict=True):
                candidate.log_adjusted = float(np.log(p))
        elif self.settings.adjust:
            for candidate in found:
                candidate.log_adjusted += float(np.log(len(found)))
        order = np.lexsort((ranks, [candidate.log_adjusted for candidate in found]))
        return [found[i] for i in order]

    def _scan(self, variable: Variable, moments: Moments) -> Scan:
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

    def _best(self, scan: Scan) -> tuple[int, Test, float] | None:
        gains, dfs = scan.gains(self.moments, self.moments, self.judge)
        if refit := self.nodes.refit:
            return self._refit_leaders(refit, scan, gains, dfs)
        for which, test in self._leaders(gains, dfs, self.nodes.n_tries):
            if self.nodes.admits(self.units, scan.left(which)):
                return which, test, float(gains[which])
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
        while todo:
            outcomes |= {i: refit(units, self.fit, scan.left(i)) for i in todo}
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

        def screens(moments: Moments) -> list[float]:
            out = []
            for variable, scan in zip(variables, scans, strict=True):
                if scan.depends_on_response:
                    scan = self._scan(variable, moments)
                tests = []
                if scan.n_splits:
                    tests = self._leaders(*scan.gains(moments, moments, self.judge), 1)
                out.append(_adjusted(scan, tests[0][1]) if tests else np.inf)
            return out

        (a, b, d), settings = self.moments, self.settings

        def shuffled(rng: np.random.Generator) -> float:
            i = rng.permutation(len(b))
            return min(screens(Moments(a[:, i], b[i], d[i])))

        draws = streams(generator(settings.seed), settings.n_permutations)
        n_jobs, progress = settings.n_jobs, settings.progress
        best = np.array(jobs.run(shuffled, draws, n_jobs, "Permutations", progress))
        beaten = (best[:, None] <= np.array(screens(self.moments)) + 1e-9).sum(axis=0)
        return (1 + beaten) / (1 + len(best))


def _adjusted(scan: Scan, test: Test) -> float:
    if scan.shares:
        return adjust_for_cuts(test, scan.shares)
    return adjust_for_subsets(test, scan.log_count, scan.n_levels)


def divide(variables: list[Variable], split: Split, units: Ints) -> Mask:
    """Mark the units of the estimation data that a split sends left."""
    (variable,) = (v for v in variables if v.name == split.variable)
    present, inverse = np.unique(variable.codes[units], return_inverse=True)
    # The missing value goes apart, as it would turn large integers into floats.
    known = present < len(variable.levels)
    left = np.full(len(present), split.takes_missing_left)
    levels = variable.levels[present[known]].to_series()
    left[known] = split.goes_left(levels, quiet=True)
    return left[inverse]
