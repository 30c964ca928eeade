"""The kinds of response, and the choice events that each stands for.

A kind sees `answers`, a number per row: a rank, 1 or -1, a count, or 1 for a case.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..._messages import check_option
from ..._typing import Floats, Ints, Mask
from ...exceptions import ChoiceDataError
from ..blocks.block import Block, with_reference
from ..sets import Sets

# A longer ranking is unfolded as it is used, so that memory stays linear in the rows.
_STORED_STAGES = 8


class Kind:
    """One choice in each set. The other kinds override what differs.

    Attributes
    ----------
    name : str
        The value of ``response=``.
    largest : tuple of int
        The most rows in a set, under linear utility and under other rules; 0 refuses.
    note : str or None
        What the summary says about it.
    """

    name = "choice"
    largest = 100_000, 100_000
    note: str | None = None

    def order(self, answers: Floats) -> Floats:
        """Return a key that puts a set's rows in the order that `events` expects."""
        return -answers

    def chosen(self, answers: Floats) -> Mask:
        """Mark the rows that were chosen first."""
        return answers > 0

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return each row's share of its set's first choices."""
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


class Rank(Kind):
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


class BestWorst(Kind):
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


class MaxDiff(BestWorst):
    """One choice among the ordered pairs."""

    name, largest = "maxdiff", (50, 0)
    note = "Best and worst are one choice of the pair that differs most in utility."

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


class Count(Kind):
    """How many chose each row, or its share."""

    name, largest = "count", (100_000, 100)
    note = "The log-likelihood of counts has no multinomial coefficient."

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
                block, x=x, offset=offset, rows=rows, times=total, phantom=True
            )
            return
        for at, counts in enumerate(answers):
            if len(sets := np.flatnonzero(counts)):
                order = np.roll(np.arange(len(answers)), -at)[:, None]
                yield replace(block.take(sets).with_rows(order), times=counts[sets])


class Cases(Kind):
    """Any number of cases in each set, taken as given."""

    name, largest = "cases", (20_000, 0)
    note = "The likelihood is conditional on the number of cases in each set."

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


_KINDS = {k.name: k for k in (Kind(), Rank(), BestWorst(), MaxDiff(), Count(), Cases())}


def kind_of(name: str) -> Kind:
    """Return the kind that ``response=`` names."""
    check_option("response", name, _KINDS)
    return _KINDS[name]
