"""The types of response: their choice events, predictions and simulation.

A kind sees `answers`, a number per row: a rank, 1 or -1, a count, or 1 for a case.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from .._typing import Floats, Ints, Mask
from .._utils.messages import check_option
from ..exceptions import ChoiceDataError
from .blocks import Block, with_reference
from .sets import Sets

SHARE_DRAWS = 1000
"""The number of answers behind a simulated share."""


class Chooser(Protocol):
    """People with given tastes. Arrays are (..., J, n), with any draws first."""

    is_linear: bool

    def probabilities(self, block: Block) -> Floats:
        """Return each row's probability in a single choice."""

    def utilities(self, block: Block) -> Floats:
        """Return utilities of which, if `is_linear`, a single choice is the logit."""

    def inclusion(self, block: Block, cases: Ints) -> Floats:
        """Return each row's probability of being among so many cases."""

    def case_log_odds(self, block: Block, cases: Ints) -> Floats:
        """Return log odds of independent rows that expect about so many cases."""


class Totals(NamedTuple):
    """How many ranks, answers or cases each set is to have.

    `fractional` says that they are sums of shares, and count nobody.
    """

    values: Floats
    fractional: bool = False


def pick(utility: Floats, rng: np.random.Generator) -> Ints:
    """Choose a row of each set. The largest of utility plus Gumbel noise is logit."""
    return (utility + rng.gumbel(size=utility.shape)).argmax(axis=0)


# A longer ranking is unfolded as it is used, so that memory stays linear in the rows.
_STORED_STAGES = 8


class ResponseType:
    """One choice in each set. The other kinds override what differs.

    Attributes
    ----------
    name : str
        The value of ``response=``.
    largest : tuple of int
        The most rows in a set, under linear utility and under other rules; 0 refuses.
    note : str or None
        What the summary says about it.
    has_totals : bool
        Whether a set's answers add up to its size, which new data may give too.
    keeps_unavailable : bool
        Whether that size includes answers on rows that a scenario makes unavailable.
    has_surplus, has_odds : bool
        Whether someone takes one row, and whether exp(β) is a ratio of rows' odds.
    """

    name = "choice"
    largest = 100_000, 100_000
    note: str | None = None
    has_totals = False
    keeps_unavailable = False
    has_surplus = True
    has_odds = True

    def order(self, answers: Floats) -> Floats:
        """Return a key that puts a set's rows in the order that `events` expects."""
        return -answers

    def chosen(self, answers: Floats) -> Mask:
        """Mark the rows that were chosen first."""
        return answers > 0

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return what was seen of each row, whose expected value is `expected`."""
        marks = self.chosen(answers) * 1.0
        return marks / np.bincount(sets.codes, marks)[sets.codes]

    def depths(self, answers: Floats, sets: Sets) -> Ints:
        """Return a number for each set; sets that differ in it never share a block."""
        return np.ones(len(sets), dtype=int)

    def null(self, answers: Floats, sets: Sets) -> Floats:
        """Return each set's log-likelihood when all its rows are equally good."""
        return -np.log(sets.sizes)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Turn sets, with their `answers` (J, n), into choices of a reference row."""
        yield block

    def totals(self, answers: Floats | None, sets: Sets) -> Floats:
        """Return how many ranks, answers or cases each set has; by default one."""
        if answers is None or not self.has_totals:
            return np.ones(len(sets))
        return np.bincount(sets.codes, answers, len(sets)).astype(float)

    def feasible_totals(self, total: int, sets: Sets) -> Floats:
        """Return the nearest to a wanted total that each set can have."""
        return np.full(len(sets), float(total))

    def market_sizes(self, totals: Floats) -> Floats:
        """Return how much each set counts in a market's shares."""
        return totals if self.has_totals else np.ones(len(totals))

    def expected(self, chooser: Chooser, block: Block, totals: Floats) -> Floats:
        """Return each row's prediction (..., J, n), in sets with these `totals`."""
        return chooser.probabilities(block)

    def expected_sums(self, totals: Floats) -> Floats:
        """Return what the predictions of each set add up to."""
        return np.ones(len(totals))

    def hits(self, answers: Floats, sets: Sets) -> tuple[Floats, Floats]:
        """Return how right it is to predict each row, and how much each set counts."""
        return self.chosen(answers) * 1.0, np.ones(len(sets))

    def simulate(
        self,
        chooser: Chooser,
        blocks: Sequence[Block],
        sets: Sets,
        totals: Totals,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw an answer for each row of the sets, which `blocks` hold."""
        noisy = rng.gumbel(size=len(sets.codes))
        for block in blocks:
            noisy[block.rows] += chooser.utilities(block)
        answers = np.zeros(len(noisy))
        answers[np.lexsort((noisy, sets.codes))[np.cumsum(sets.sizes) - 1]] = 1
        return answers

    def check_size(self, largest: int, linear: bool, rule: str) -> None:
        """Refuse a rule that this kind has no meaning under, or sets past its limit."""
        if not (limit := self.largest[not linear]):
            raise ValueError(
                f"response={self.name!r} needs utility that is linear in the columns, "
                f"and has no meaning under {rule}. Use the plain logit rule."
            )
        if largest > limit:
            raise ChoiceDataError(
                f"response={self.name!r} under {rule} is limited to sets of {limit:,} "
                f"rows, and one has {largest:,}. Check groups=, or sample the rows."
            )


class _DrawnByBlock(ResponseType):
    """A kind whose answers are drawn a block at a time."""

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw the answers (J, n) of a block, whose own `totals` are given."""
        raise NotImplementedError

    def simulate(
        self,
        chooser: Chooser,
        blocks: Sequence[Block],
        sets: Sets,
        totals: Totals,
        rng: np.random.Generator,
    ) -> Floats:
        """Join the blocks' draws."""
        answers = np.zeros(len(sets.codes))
        for block in blocks:
            own = totals._replace(values=totals.values[block.sets])
            answers[block.rows] = self.draw(chooser, block, own, rng)
        return answers


class Rank(_DrawnByBlock):
    """Ranks 1, 2, ... without gaps, and 0 for rows below them all."""

    name, largest = "rank", (5_000, 100)
    note = (
        "A ranking is taken as successive first choices among the rows that are left."
    )

    def order(self, answers: Floats) -> Floats:
        """Put the unranked last."""
        return np.where(answers > 0, answers, np.inf)

    def chosen(self, answers: Floats) -> Mask:
        """Mark the best."""
        return answers == 1

    def depths(self, answers: Floats, sets: Sets) -> Ints:
        """Count the choices; the last row of a full ranking is none."""
        return np.minimum(sets.tally(answers > 0), sets.sizes - 1)

    def null(self, answers: Floats, sets: Sets) -> Floats:
        """All ordered selections are equally likely."""
        left = sets.sizes - self.depths(answers, sets)
        return special.gammaln(left + 1) - special.gammaln(sets.sizes + 1)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Choose each ranked row from those that are left."""
        depth = min(int((answers[:, 0] > 0).sum()), len(answers) - 1)
        staged = replace(block, stages=depth)
        yield from [staged] if linear and depth > _STORED_STAGES else staged.events()

    def totals(self, answers: Floats | None, sets: Sets) -> Floats:
        """Count the ranked rows; by default they are all."""
        return (sets.sizes if answers is None else sets.tally(answers > 0)) * 1.0

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Sort random utilities; under other rules, choose among the rest in turn."""
        if chooser.is_linear:
            noisy = chooser.utilities(block) + rng.gumbel(size=block.rows.shape)
            order = np.argsort(-noisy, axis=0)
        else:
            sets = np.arange(len(block.sets))
            order = np.indices(block.rows.shape)[0]
            for stage in range(len(order) - 1):
                left = block.with_rows(order[stage:])
                at = stage + pick(chooser.utilities(left), rng)
                order[stage], order[at, sets] = order[at, sets], order[stage].copy()
        ranks = 1.0 + np.argsort(order, axis=0)
        return ranks * (ranks <= totals.values)


class BestWorst(_DrawnByBlock):
    """The best of all, and then the worst of the rest."""

    name, largest = "best-worst", (100_000, 0)
    note = "The worst row is chosen after the best, with utility negated."

    def order(self, answers: Floats) -> Floats:
        """Put the best first, and the worst second."""
        return np.where(answers == 0, 2.0, -answers)

    def null(self, answers: Floats, sets: Sets) -> Floats:
        """All ordered pairs are equally likely."""
        return -np.log(sets.sizes * (sets.sizes - 1.0))

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Negate the columns for the second choice."""
        yield block
        if len(answers) > 2:
            rest = block.with_rows(slice(1, None))
            yield replace(
                rest, x=-rest.x, offset=None if rest.offset is None else -rest.offset
            )

    def _best_utilities(self, utility: Floats) -> Floats:
        """Return the utilities of which the best row is a logit choice."""
        return utility

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw the best, and then the worst of the rest."""
        if len(block.rows) == 1:
            return np.ones(block.rows.shape)
        utility = chooser.utilities(block)
        rows = np.arange(len(utility))[:, None]
        best = pick(self._best_utilities(utility), rng)
        worst = pick(np.where(rows == best, -np.inf, -utility), rng)
        return (rows == best) * 1.0 - (rows == worst)


class MaxDiff(BestWorst):
    """One choice among the ordered pairs."""

    name, largest = "maxdiff", (50, 0)
    note = "Best and worst are one choice of the pair that differs most in utility."
    has_surplus = False
    has_odds = False

    def _best_utilities(self, utility: Floats) -> Floats:
        """Return v_i + log Σ_{j ≠ i} exp(-v_j), the log of the sum over i's pairs."""
        # Sums over the rows before and after i, since Σ_j less i's term would cancel.
        before = np.logaddexp.accumulate(-utility, axis=-2)
        after = np.logaddexp.accumulate(-utility[..., ::-1, :], axis=-2)[..., ::-1, :]
        others = np.full(utility.shape, -np.inf)
        others[..., 1:, :] = before[..., :-1, :]
        others[..., :-1, :] = np.logaddexp(others[..., :-1, :], after[..., 1:, :])
        return utility + others

    def expected(self, chooser: Chooser, block: Block, totals: Floats) -> Floats:
        """Return the probability of being best, which grows as the others worsen."""
        if len(block.rows) == 1:
            return chooser.probabilities(block)
        return special.softmax(self._best_utilities(chooser.utilities(block)), axis=-2)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Make a row of every pair; the first is the one that was chosen."""
        best, worst = np.nonzero(~np.eye(len(answers), dtype=bool))

        def pairs(values: Floats) -> Floats:
            whole = with_reference(values)
            return (
                whole[..., best[1:], :] - whole[..., worst[1:], :] + values[..., :1, :]
            )

        offset = None if block.offset is None else pairs(block.offset)
        rows = np.broadcast_to(block.rows[0], (len(best), len(block.sets)))
        yield replace(
            block, x=np.ascontiguousarray(pairs(block.x)), offset=offset, rows=rows
        )


class Count(_DrawnByBlock):
    """How many chose each row, or its share."""

    name, largest = "count", (100_000, 100)
    note = "The log-likelihood of counts has no multinomial coefficient."
    has_totals = True
    keeps_unavailable = True

    def hits(self, answers: Floats, sets: Sets) -> tuple[Floats, Floats]:
        """Count each answer, as if it had a set of its own."""
        return self.observed(answers, sets), self.totals(answers, sets)

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw from the multinomial distribution."""
        probabilities = chooser.probabilities(block)
        probabilities = probabilities / probabilities.sum(axis=0)
        if not totals.fractional:
            return (
                rng.multinomial(totals.values.astype(np.int64), probabilities.T).T * 1.0
            )
        counts = rng.multinomial(SHARE_DRAWS, probabilities.T).T
        return counts * totals.values / SHARE_DRAWS

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return the shares."""
        return np.asarray(answers / np.bincount(sets.codes, answers)[sets.codes])

    def null(self, answers: Floats, sets: Sets) -> Floats:
        """Each answer is a choice."""
        return -np.log(sets.sizes) * np.bincount(sets.codes, answers)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Choose each row as often as it was; under linear utility, their mean."""
        if linear:
            total = answers.sum(axis=0)

            def about_mean(values: Floats) -> Floats:
                mean = (values * answers[1:]).sum(axis=-2, keepdims=True) / total
                return with_reference(values) - mean

            offset = None if block.offset is None else about_mean(block.offset)
            rows = np.vstack([block.rows[0], block.rows])
            x = about_mean(block.x)
            yield replace(
                block,
                x=x,
                offset=offset,
                rows=rows,
                times=total,
                virtual_reference=True,
            )
            return
        for at, counts in enumerate(answers):
            if len(sets := np.flatnonzero(counts)):
                order = np.roll(np.arange(len(answers)), -at)[:, None]
                yield replace(block.take(sets).with_rows(order), times=counts[sets])


class Cases(_DrawnByBlock):
    """Any number of cases in each set, taken as given."""

    name, largest = "cases", (20_000, 0)
    note = "The likelihood is conditional on the number of cases in each set."
    has_totals = True
    has_surplus = False

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return 1 for a case."""
        return self.chosen(answers) * 1.0

    def expected(self, chooser: Chooser, block: Block, totals: Floats) -> Floats:
        """Return the probability of being a case, given the number of cases."""
        cases = np.minimum(totals, len(block.rows)).astype(int)
        if (cases == 1).all():
            return chooser.probabilities(block)
        return chooser.inclusion(block, cases)

    def feasible_totals(self, total: int, sets: Sets) -> Floats:
        """Leave each set a control."""
        return np.minimum(total, np.maximum(sets.sizes - 1.0, 1.0))

    def expected_sums(self, totals: Floats) -> Floats:
        """Return the numbers of cases."""
        return totals

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw each row on its own, until the number of cases is right."""
        size = len(block.rows)
        if size == 1:
            return np.minimum(totals.values, 1.0)[None]
        cases = np.clip(totals.values, 1, size - 1).astype(int)
        probabilities = special.expit(chooser.case_log_odds(block, cases))
        answers = np.zeros(block.rows.shape)
        while len(left := np.flatnonzero(answers.sum(axis=0) != cases)):
            answers[:, left] = rng.random((size, len(left))) < probabilities[:, left]
        answers[:, totals.values == 0] = 0
        answers[:, totals.values == size] = 1
        return answers

    def depths(self, answers: Floats, sets: Sets) -> Ints:
        """Keep apart the sets with one case, which are ordinary choices."""
        return np.minimum(sets.tally(answers > 0), 2)

    def null(self, answers: Floats, sets: Sets) -> Floats:
        """All selections of that many rows are equally likely."""
        cases = sets.tally(answers > 0)
        return np.log(sets.sizes + 1) + special.betaln(
            cases + 1, sets.sizes - cases + 1
        )

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Leave the cases to be chosen together."""
        cases = (answers > 0).sum(axis=0)
        yield block if cases[0] == 1 else replace(block, cases=cases)


_KINDS = {
    k.name: k
    for k in (ResponseType(), Rank(), BestWorst(), MaxDiff(), Count(), Cases())
}


def response_type_of(name: str) -> ResponseType:
    """Return the kind that ``response=`` names."""
    check_option("response", name, _KINDS)
    return _KINDS[name]
