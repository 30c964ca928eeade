"""Find each node's best split, correct for the search, and grow the tree.

`NodeSearch` screens every split of each variable by the sums of `_scan`. Where the
screen only approximates the test, it refits the leading splits. The p-value of a
variable's best split is then corrected for the search:

- ``"bonferroni"``: for the variable's splits by `adjust_for_cuts` or
  `adjust_for_subsets`, and then times the number of variables that can split the node.
- ``"permutation"``: p = (1 + #{b : m_b ≤ p_v}) / (1 + B). Here p_v is the variable's
  screening p-value, corrected for its splits, and m_b is the smallest of those over all
  variables in the b-th of B shuffles of the units.

`Growth` splits nodes until none is significant. The root is node 1, and the children
of k are 2k and 2k + 1.
"""

from __future__ import annotations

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
from ._scan import GainFunction, Scan, UnitTerms
from ._variables import Split, Variable

# These are tuning choices; larger values search more thoroughly, and more slowly.
_REFIT_ROWS = 30_000  # The first round of a variable's refits may touch this many rows.
_MIN_REFITS = 3  # Leading splits to refit in each round, however large the node.
_MAX_PLACEMENTS = 20  # Well-fitting splits among which to seek a significant one.
_RECENT_REFITS = 6  # Earlier refits among which to seek starting values.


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


class _BestSplit(NamedTuple):
    """A variable's best split: its number in the scan, its test and its gain."""

    which: int
    test: Test
    gain: float


class NodeSearch(Generic[FitT]):
    """The search in one node; `nodes` fits and compares its models."""

    def __init__(
        self, nodes: NodeModel[FitT], units: Ints, fit: FitT, settings: Settings
    ) -> None:
        self.nodes = nodes
        self.units = units
        self.fit = fit
        self.settings = settings
        self.sizes = nodes.sizes[units]
        self.moments = nodes.moments(units, fit, fit)
        self._split_gains = partial(nodes.split_gains, fit)
        self._log_alpha = float(np.log(settings.alpha))

    def candidates(self, variables: list[Variable]) -> list[Candidate]:
        """Return a candidate for each variable that can split the node, best first."""
        candidates = []
        usable = []  # The variable of each candidate.
        leader: tuple[float, Scan, Mask] | None = None  # Scans are large; keep one.
        for variable in variables:
            step()
            scan = self._scan(variable, self.moments)
            best = self._best(scan, len(variables)) if scan.n_splits else None
            if best is None:
                continue
            left = scan.left(best.which)
            candidate = self._candidate(variable, scan, best, left)
            candidates.append(candidate)
            usable.append(variable)
            if leader is None or candidate.log_adjusted < leader[0]:
                leader = (candidate.log_adjusted, scan, left)
        if leader is None:
            return []

        # Permutation p-values often tie; those within each variable break the ties.
        within_variable = [candidate.log_adjusted for candidate in candidates]
        self._adjust_across_variables(candidates, usable)
        order = np.lexsort((within_variable, [c.log_adjusted for c in candidates]))
        first = candidates[order[0]]
        if first.log_adjusted <= self._log_alpha + 1e-12:
            _, scan, left = leader
            if order[0] != np.argmin(within_variable):  # Permutations chose another.
                scan = self._scan(usable[order[0]], self.moments)
                left = left_units(variables, first.split, self.units)
            is_significant = partial(self._is_significant, scan, len(candidates))
            first.doubt = self.nodes.suspect_assumption(
                self.units, self.fit, self.moments, left, first.gain, is_significant
            )
        return [candidates[i] for i in order]

    def _candidate(
        self, variable: Variable, scan: Scan, best: _BestSplit, left: Mask
    ) -> Candidate:
        """Describe a variable's best split, corrected for that variable's splits."""
        n_left = self.sizes.compress(left).sum()
        n_right = self.sizes.compress(~left).sum()
        codes = variable.codes[self.units]
        split = Split.from_codes(variable, codes, left, bool(n_left >= n_right))
        test = best.test
        log_p = (
            _adjust_within_variable(scan, test) if self.settings.adjust else test.log_p
        )
        return Candidate(split, test, best.gain, n_left, n_right, scan.n_splits, log_p)

    def _adjust_across_variables(
        self, candidates: list[Candidate], variables: list[Variable]
    ) -> None:
        """Correct the candidates' p-values, in place, for the choice of a variable."""
        if self.settings.adjust == "permutation":
            pvalues = self._permutation_pvalues(variables)
            for candidate, p in zip(candidates, pvalues, strict=True):
                candidate.log_adjusted = float(np.log(p))
        elif self.settings.adjust:
            for candidate in candidates:
                candidate.log_adjusted += float(np.log(len(candidates)))

    def _is_significant(self, scan: Scan, n_variables: int, test: Test) -> bool:
        """Tell whether a test is significant after the analytic correction."""
        log_p = test.log_p
        if not self.settings.adjust:
            return log_p <= self._log_alpha
        level = self._log_alpha - np.log(n_variables)
        # Bonferroni's bound is cheap, and often settles it.
        return bool(
            log_p + scan.log_count <= level
            or _adjust_within_variable(scan, test) <= level
        )

    def _scan(self, variable: Variable, moments: UnitTerms) -> Scan:
        missing = len(variable.levels) if variable.is_ordered else None
        codes = variable.codes[self.units]
        return Scan(codes, self.sizes, self.settings.min_size, missing, moments)

    def _leaders(
        self, gains: Floats, dfs: Ints, n_leaders: int
    ) -> list[tuple[int, Test]]:
        """Return the numbers and screening tests of the most significant splits.

        Among equal degrees of freedom the gain decides, which saves most p-values.
        """
        leaders = []
        for df in np.flatnonzero(np.bincount(dfs.clip(0))[1:]) + 1:
            splits = np.flatnonzero(dfs == df)
            if len(splits) > n_leaders:
                splits = np.sort(
                    splits[np.argpartition(-gains[splits], n_leaders)[:n_leaders]]
                )
            leaders += [
                (
                    int(i),
                    self.nodes.screening_test(self.units, self.fit, gains[i], int(df)),
                )
                for i in splits
            ]
        return sorted(leaders, key=lambda item: item[1].log_p)[:n_leaders]

    def _best(self, scan: Scan, n_variables: int) -> _BestSplit | None:
        """Return a variable's best split whose children can be fitted, if any."""
        gains, dfs = scan.gains(self.moments, self.moments, self._split_gains)
        if refit := self.nodes.refit:
            return self._refit_leaders(refit, scan, gains, dfs)
        for which, test in self._leaders(gains, dfs, self.nodes.n_attempts):
            if not self.nodes.admits(self.units, scan.left(which)):
                continue
            best = _BestSplit(which, test, float(gains[which]))
            is_significant = partial(self._is_significant, scan, n_variables)
            placement_gains = self.nodes.placement_gains
            if placement_gains and scan.n_splits > 1 and is_significant(test):
                return (
                    self._placed(scan, placement_gains, gains, dfs, is_significant)
                    or best
                )
            return best
        return None

    def _placed(
        self,
        scan: Scan,
        placement_gains: GainFunction,
        gains: Floats,
        dfs: Ints,
        is_significant: Callable[[Test], bool],
    ) -> _BestSplit | None:
        """Find a split that fits about best and is significant too.

        A real difference swells a robust variance, which leaves the statistic nearly
        flat about the true cut.
        """
        fit_gains = scan.gains(self.moments, self.moments, placement_gains)[0]
        for i in map(int, np.argsort(-fit_gains, kind="stable")[:_MAX_PLACEMENTS]):
            test = self.nodes.screening_test(
                self.units, self.fit, gains[i], int(dfs[i])
            )
            if (
                test.df
                and is_significant(test)
                and self.nodes.admits(self.units, scan.left(i))
            ):
                return _BestSplit(i, test, float(gains[i]))
        return None

    def _refit_leaders(
        self, refit: Refit[FitT], scan: Scan, gains: Floats, dfs: Ints
    ) -> _BestSplit | None:
        """Refit the leading splits, in rounds, until the best stays the best.

        The screen is accurate only near the fits about which it expands the deviance,
        so each round screens again about the best split's own two fits.
        """
        units = self.units
        budget = max(_MIN_REFITS, _REFIT_ROWS // len(units))
        pending = [which for which, _ in self._leaders(gains, dfs, budget)]
        if scan.n_splits <= budget:
            pending = list(range(scan.n_splits))
        outcomes: dict[int, Comparison[FitT]] = {}
        lefts: dict[int, Mask] = {}
        best = None
        while pending:
            for i in pending:
                lefts[i] = scan.left(i)
                near = _neighbour(lefts[i], lefts, outcomes)
                outcomes[i] = refit(units, self.fit, lefts[i], near)
            previous = best
            best = min(
                outcomes, key=lambda i: (outcomes[i].test.log_p, -outcomes[i].test.df)
            )
            if best == previous or len(outcomes) == scan.n_splits:
                break
            fit_left, fit_right = outcomes[best].fits
            terms_left = self.nodes.moments(units, self.fit, fit_left)
            terms_right = self.nodes.moments(units, self.fit, fit_right)
            gains = scan.gains(terms_left, terms_right, self._split_gains)[0]
            leaders = self._leaders(gains, dfs, _MIN_REFITS)
            pending = [i for i, _ in leaders if i not in outcomes]
        if best is None or outcomes[best].test.df < 1:
            return None
        return _BestSplit(best, outcomes[best].test, outcomes[best].gain)

    def _permutation_pvalues(self, variables: list[Variable]) -> Floats:
        """Compare each variable's screen with the best screen of shuffled units."""
        if not np.array_equal(self.sizes, np.ones(len(self.sizes))):
            raise ValueError(
                "Frequency weights cannot be permuted. Repeat the rows, or use "
                "adjust='bonferroni'."
            )
        scans = [self._scan(variable, self.moments) for variable in variables]

        def log_pvalues(moments: UnitTerms) -> list[float]:
            """Screen each variable, and correct for its splits."""
            values = []
            for variable, scan in zip(variables, scans, strict=True):
                if scan.depends_on_response:
                    scan = self._scan(variable, moments)
                leaders = []
                if scan.n_splits:
                    gains, dfs = scan.gains(moments, moments, self._split_gains)
                    leaders = self._leaders(gains, dfs, 1)
                values.append(
                    _adjust_within_variable(scan, leaders[0][1]) if leaders else np.inf
                )
            return values

        def shuffled_minimum(rng: np.random.Generator) -> float:
            order = rng.permutation(len(self.units))
            return min(log_pvalues(self.moments.take(order)))

        settings = self.settings
        rngs = streams(generator(settings.seed), settings.n_permutations)
        minima = jobs.run(
            shuffled_minimum, rngs, settings.n_jobs, "Permutations", settings.progress
        )
        observed = np.array(log_pvalues(self.moments))
        n_as_extreme = (np.array(minima)[:, None] <= observed + 1e-9).sum(axis=0)
        return (1 + n_as_extreme) / (1 + len(minima))


def _neighbour(
    left: Mask, lefts: dict[int, Mask], outcomes: dict[int, Comparison[FitT]]
) -> list[FitT] | None:
    """Return the fits of a recent split that is nearly this one, to start from."""
    recent = list(outcomes)[-_RECENT_REFITS:]
    n_moved = {i: np.count_nonzero(lefts[i] != left) for i in recent}
    n_left = np.count_nonzero(left)
    n_smaller = min(n_left, len(left) - n_left)
    if not n_moved or min(n_moved.values()) > n_smaller / 4:
        return None
    return outcomes[min(n_moved, key=n_moved.__getitem__)].fits


def _adjust_within_variable(scan: Scan, test: Test) -> float:
    """Return the log p-value, corrected for the splits of one variable."""
    if scan.shares:
        return adjust_for_cuts(test, scan.shares)
    return adjust_for_subsets(test, scan.log_count, scan.n_levels)


def left_units(variables: list[Variable], split: Split, units: Ints) -> Mask:
    """Mark the units of the estimation data that a split sends left."""
    (variable,) = (v for v in variables if v.name == split.variable)
    codes = variable.codes[units]
    # The rule is applied once to each level that occurs, and not to each unit.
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


SavedNodes = Mapping[int, tuple[list[Candidate] | None, str | None]]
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
        known: SavedNodes | None = None,
    ) -> None:
        self.fitter = fitter
        self.variables = variables
        self.settings = settings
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
                left = left_units(variables, branch.split, branch.units)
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
        """Say why a node is a leaf, or return None if it is to be split."""
        if depth >= self.settings.max_depth:
            return "max_depth was reached"
        if obstacle := self.fitter.obstacle(branch.units, branch.fit):
            return obstacle
        candidates = self.search(branch)
        if not candidates:
            return "no split leaves two children of min_size that can be compared"
        log_alpha = np.log(self.settings.alpha) + 1e-12
        if candidates[0].log_adjusted <= log_alpha:
            return None
        unadjusted = min(candidates, key=lambda candidate: candidate.test.log_p)
        if unadjusted.test.log_p > log_alpha:
            return "no split is significant"
        return (
            f"only the correction prevents a split on {unadjusted.split.variable} (p = "
            f"{np.exp(unadjusted.test.log_p):.3g}, adjusted "
            f"{np.exp(min(unadjusted.log_adjusted, 0)):.3g})"
        )

    def descend(self, n: int, goes_left: Callable[[Split, Ints], Mask]) -> Ints:
        """Send `n` items to their leaves; `goes_left` takes a split and positions."""
        node_of = np.ones(n, dtype=int)
        for number, branch in self.branches.items():  # Parents come first.
            if branch.split:
                members = np.flatnonzero(node_of == number)
                if len(members):
                    node_of[members] = 2 * number + ~goes_left(branch.split, members)
        return node_of
