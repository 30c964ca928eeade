"""The types of response: their likelihoods, predictions and simulation.

A set has J rows with utilities v_1, ..., v_J. Write P(i | A) for the probability that
row i is chosen from the rows A. The rule supplies it, and for the logit it is
exp(v_i) / Σ_{j in A} exp(v_j). The response gives every row a number, its *answer*:

    response=      class          a row's answer
    "choice"       ResponseType   1 if chosen, else 0
    "rank"         Rank           1, 2, ..., or 0 if unranked
    "best-worst"   BestWorst      1 if best, -1 if worst, else 0
    "maxdiff"      MaxDiff        the same
    "count"        Count          how many chose it, or its share
    "cases"        Cases          1 for a case, 0 for a control

Each class states the likelihood L of one set. Its `events` rewrites that as weighted
choices of a reference row, log L = Σ_events weight × log P(reference | event's rows),
so rules and populations need no code for each response. Only `Cases` has a kernel of
its own. `answers.py` reads and checks the user's column.

An array that comes with `Sets` has an entry for each row of the data, or for each set.
An array that comes with a `Block` has the shape (J, n), or (n,) for its n sets.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from .._typing import Floats, Ints, Mask
from .._utils.messages import check_option
from ..exceptions import ChoiceDataError
from .blocks import Block, about_mean, pair_differences
from .sets import Sets

SHARE_DRAWS = 1000
"""The number of answers behind a simulated share."""
_STORED_STAGES = 8
"""A longer ranking is unfolded as it is used, so that memory stays linear in the rows.
A tuning choice: a larger value trades memory for speed."""


class Chooser(Protocol):
    """People with given tastes. Arrays are (..., J, n), with any draws first."""

    is_linear: bool

    def probabilities(self, block: Block) -> Floats:
        """Return each row's probability in a single choice."""

    def utilities(self, block: Block) -> Floats:
        """Return utilities v whose logit is the probability of a single choice.

        Only if `is_linear` do they stay the same when rows are taken away.
        """

    def inclusion(self, block: Block, cases: Ints) -> Floats:
        """Return each row's probability of being a case, given their number (n,)."""

    def case_log_odds(self, block: Block, cases: Ints) -> Floats:
        """Return v + c, with a c for each set such that Σ expit(v + c) ≈ `cases`."""


class Totals(NamedTuple):
    """How many ranks, answers or cases to simulate.

    Attributes
    ----------
    values : ndarray, shape (sets,)
    fractional : bool
        Whether they are sums of shares, which count nobody.
    """

    values: Floats
    fractional: bool = False


class ResponseType:
    """One choice in each set: L = P(chosen row | all rows).

    The other types of response override what differs.

    Attributes
    ----------
    name : str
        The value of ``response=``.
    max_rows_linear, max_rows_nonlinear : int
        The size limit of a set, under linear utility and under other rules. Zero says
        that the response has no meaning there.
    note : str or None
        What the summary says about it.
    has_totals : bool
        Whether a set's answers add up to a total of its own, such as the size of a
        market, which new data may give too.
    keeps_unavailable : bool
        Whether that total includes the answers on rows that are made unavailable.
    has_surplus : bool
        Whether someone takes one row, so that consumer surplus has a meaning.
    has_odds : bool
        Whether exp(β) is a ratio of the odds of two rows.
    """

    name = "choice"
    max_rows_linear = 100_000
    max_rows_nonlinear = 100_000
    note: str | None = None
    has_totals = False
    keeps_unavailable = False
    has_surplus = True
    has_odds = True

    # The likelihood.

    def sort_key(self, answers: Floats) -> Floats:
        """Return a key that puts a set's rows in the order that `events` expects."""
        return -answers

    def depths(self, answers: Floats, sets: Sets) -> Ints:
        """Return a number from 1 for each set; only equal ones share a block."""
        return np.ones(len(sets), dtype=int)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Yield the choices of a reference row whose log-likelihoods add up to log L.

        The rows of `block` and `answers` (J, n) are sorted by `sort_key`. `linear`
        tells whether utility is linear in the columns.
        """
        yield block

    def null_loglike(self, answers: Floats, sets: Sets) -> Floats:
        """Return each set's log L when all utilities are equal: here -log J."""
        return -np.log(sets.sizes)

    def check_size(self, largest: int, linear: bool, rule: str) -> None:
        """Refuse a rule that this response has no meaning under, or too large a set."""
        limit = self.max_rows_linear if linear else self.max_rows_nonlinear
        if not limit:
            raise ValueError(
                f"response={self.name!r} needs utility that is linear in the columns, "
                f"and has no meaning under {rule}. Use the plain logit rule."
            )
        if largest > limit:
            raise ChoiceDataError(
                f"response={self.name!r} under {rule} is limited to sets of {limit:,} "
                f"rows, and one has {largest:,}. Check groups=, or sample the rows."
            )

    # Predictions, and what they are compared with.

    def chosen(self, answers: Floats) -> Mask:
        """Mark the rows that were chosen first."""
        return answers > 0

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return the outcome of each row, of which `expected` is the expectation."""
        chosen = self.chosen(answers) * 1.0
        return chosen / np.bincount(sets.codes, chosen)[sets.codes]

    def expected(self, chooser: Chooser, block: Block, totals: Floats) -> Floats:
        """Return each row's prediction (..., J, n), in sets with these `totals`."""
        return chooser.probabilities(block)

    def expected_sums(self, totals: Floats) -> Floats:
        """Return what the predictions of each set add up to."""
        return np.ones(len(totals))

    def totals(self, answers: Floats | None, sets: Sets) -> Floats:
        """Return how many ranks, answers or cases each set has; by default one."""
        if answers is None or not self.has_totals:
            return np.ones(len(sets))
        return np.bincount(sets.codes, answers, len(sets)).astype(float)

    def market_sizes(self, totals: Floats) -> Floats:
        """Return the weight of each set in market shares."""
        return totals if self.has_totals else np.ones(len(totals))

    def hits(self, answers: Floats, sets: Sets) -> tuple[Floats, Floats]:
        """Return each row's hit rate if it is predicted, and the sets' weights."""
        return self.chosen(answers) * 1.0, np.ones(len(sets))

    # Simulation.

    def feasible_totals(self, total: int, sets: Sets) -> Floats:
        """Return the nearest to a wanted total that each set can have."""
        return np.full(len(sets), float(total))

    def simulate(
        self,
        chooser: Chooser,
        blocks: Sequence[Block],
        sets: Sets,
        totals: Totals,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw an answer for each row of the sets, which `blocks` hold."""
        # The row with the largest utility plus Gumbel noise is a logit choice.
        random_utility = rng.gumbel(size=len(sets.codes))
        for block in blocks:
            random_utility[block.rows] += chooser.utilities(block)
        ascending = np.lexsort((random_utility, sets.codes))
        last_of_set = np.cumsum(sets.sizes) - 1
        answers = np.zeros(len(random_utility))
        answers[ascending[last_of_set]] = 1
        return answers


def _draw_logit_choice(utility: Floats, rng: np.random.Generator) -> Ints:
    """Draw a row (n,) of each set: that with the largest utility plus Gumbel noise."""
    return (utility + rng.gumbel(size=utility.shape)).argmax(axis=0)


class _DrawnByBlock(ResponseType):
    """A response whose answers are drawn a block at a time."""

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw the answers (J, n) of a block, given the `totals` (n,) of its sets."""
        raise NotImplementedError

    def simulate(
        self,
        chooser: Chooser,
        blocks: Sequence[Block],
        sets: Sets,
        totals: Totals,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw an answer for each row of the sets, block by block."""
        answers = np.zeros(len(sets.codes))
        for block in blocks:
            block_totals = totals._replace(values=totals.values[block.sets])
            answers[block.rows] = self.draw(chooser, block, block_totals, rng)
        return answers


class Rank(_DrawnByBlock):
    """A full or partial ranking, as successive first choices (the exploded logit).

    With the rows numbered in rank order, and the unranked ones last,

        L = Π_{s = 1}^{d} P(s | {s, ..., J}),    d = min(ranked rows, J - 1).

    Answers are 1, 2, ... without gaps, and 0 for the rows below them all.
    """

    name = "rank"
    max_rows_linear = 5_000
    max_rows_nonlinear = 100
    note = (
        "A ranking is taken as successive first choices among the rows that are left."
    )

    def sort_key(self, answers: Floats) -> Floats:
        """Sort by rank, with the unranked last."""
        return np.where(answers > 0, answers, np.inf)

    def depths(self, answers: Floats, sets: Sets) -> Ints:
        """Return d. The last row of a full ranking is no choice."""
        return np.minimum(sets.tally(answers > 0), sets.sizes - 1)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Yield the d stages, or one block that stands for them if they are many."""
        n_ranked = int((answers[:, 0] > 0).sum())  # A block's sets share their depth.
        depth = min(n_ranked, len(answers) - 1)
        staged = replace(block, stages=depth)
        if linear and depth > _STORED_STAGES:
            yield staged
        else:
            yield from staged.events()

    def null_loglike(self, answers: Floats, sets: Sets) -> Floats:
        """Return log((J - d)! / J!): all orders of d rows are equally likely."""
        n_left = sets.sizes - self.depths(answers, sets)
        return special.gammaln(n_left + 1) - special.gammaln(sets.sizes + 1)

    def chosen(self, answers: Floats) -> Mask:
        """Mark the rows of rank 1."""
        return answers == 1

    def totals(self, answers: Floats | None, sets: Sets) -> Floats:
        """Count the ranked rows of each set; without answers, all its rows."""
        return (sets.sizes if answers is None else sets.tally(answers > 0)) * 1.0

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw a full ranking, and keep its first `totals` places."""
        if chooser.is_linear:
            # Sorting one draw of the random utilities gives all the stages at once.
            utility = chooser.utilities(block) + rng.gumbel(size=block.rows.shape)
            order = np.argsort(-utility, axis=0)
        else:
            # Utilities depend on the rows that are left, so go a stage at a time.
            sets = np.arange(len(block.sets))
            order = np.indices(block.rows.shape)[0]
            for stage in range(len(order) - 1):
                remaining = block.with_rows(order[stage:])
                winner = stage + _draw_logit_choice(chooser.utilities(remaining), rng)
                displaced = order[stage].copy()
                order[stage] = order[winner, sets]
                order[winner, sets] = displaced
        ranks = 1.0 + np.argsort(order, axis=0)
        return ranks * (ranks <= totals.values)


class BestWorst(_DrawnByBlock):
    """The best row b of all, and then the worst row w of the rest.

    The second choice is a logit in the negated utilities:

        L = exp(v_b) / Σ_j exp(v_j)  ×  exp(-v_w) / Σ_{j ≠ b} exp(-v_j).
    """

    name = "best-worst"
    max_rows_linear = 100_000
    max_rows_nonlinear = 0
    note = "The worst row is chosen after the best, with utility negated."

    def sort_key(self, answers: Floats) -> Floats:
        """Put the best first, and the worst second."""
        return np.where(answers == 0, 2.0, -answers)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Yield the two factors of L. Negating the columns negates linear utility."""
        yield block
        if len(answers) > 2:  # With two rows the second factor is 1.
            rest = block.with_rows(slice(1, None))
            offset = None if rest.offset is None else -rest.offset
            yield replace(
                rest, x=-rest.x, offset=offset, negated=rest.variables is not None
            )

    def null_loglike(self, answers: Floats, sets: Sets) -> Floats:
        """Return -log(J (J - 1)): all ordered pairs are equally likely."""
        return -np.log(sets.sizes * (sets.sizes - 1.0))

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
        best = _draw_logit_choice(self._best_utilities(utility), rng)
        worst = _draw_logit_choice(np.where(rows == best, -np.inf, -utility), rng)
        return (rows == best) * 1.0 - (rows == worst)


class MaxDiff(BestWorst):
    """The best row b and the worst row w, as one choice among the ordered pairs.

        L = exp(v_b - v_w) / Σ_{i ≠ j} exp(v_i - v_j).

    Summing over w shows that b is a logit choice in

        u_i = v_i + log Σ_{j ≠ i} exp(-v_j).

    Given b, w is a logit choice in -v among the rest, as in `BestWorst`.
    """

    name = "maxdiff"
    max_rows_linear = 50  # A set becomes J (J - 1) rows.
    max_rows_nonlinear = 0
    note = "Best and worst are one choice of the pair that differs most in utility."
    has_surplus = False
    has_odds = False

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Yield one choice among J (J - 1) rows, of which row (i, j) is X_i - X_j.

        Rows 0 and 1 are the best and the worst, so the first pair, (0, 1), is the
        reference.
        """
        n_pairs = len(answers) * (len(answers) - 1)
        offset = None if block.offset is None else pair_differences(block.offset)
        # A pair is no row of the data, so each points to its set's best row.
        rows = np.broadcast_to(block.rows[0], (n_pairs, len(block.sets)))
        x = np.ascontiguousarray(pair_differences(block.x))
        yield replace(
            block, x=x, offset=offset, rows=rows, paired=block.variables is not None
        )

    def _best_utilities(self, utility: Floats) -> Floats:
        """Return u (..., J, n), the log of the sum over the pairs with i as best."""
        # Sum over the rows before i and after it, since Σ_j less i's term would cancel.
        up_to = np.logaddexp.accumulate(-utility, axis=-2)
        backwards = np.logaddexp.accumulate(-utility[..., ::-1, :], axis=-2)
        from_on = backwards[..., ::-1, :]
        others = np.full(utility.shape, -np.inf)
        others[..., 1:, :] = up_to[..., :-1, :]
        others[..., :-1, :] = np.logaddexp(others[..., :-1, :], from_on[..., 1:, :])
        return utility + others

    def expected(self, chooser: Chooser, block: Block, totals: Floats) -> Floats:
        """Return each row's probability of being best, the logit of u."""
        if len(block.rows) == 1:
            return chooser.probabilities(block)
        return special.softmax(self._best_utilities(chooser.utilities(block)), axis=-2)


class Count(_DrawnByBlock):
    """How many chose each row, or its share: y_j, with the total Y = Σ_j y_j.

        log L = Σ_j y_j log P(j | all rows),

    without the multinomial coefficient. Under linear utility this is a single event.
    With the mean row X̄ = Σ_j y_j X_j / Y, whose utility is v̄ = Σ_j y_j v_j / Y,

        log L = Σ_j y_j v_j - Y log Σ_j exp(v_j) = -Y log Σ_j exp(v_j - v̄).

    That is Y choices of X̄, a virtual reference that is not itself in the sum.
    """

    name = "count"
    max_rows_linear = 100_000
    max_rows_nonlinear = 100  # A set becomes up to J sets.
    note = "The log-likelihood of counts has no multinomial coefficient."
    has_totals = True
    keeps_unavailable = True

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Yield the one event of linear utility, or else y_j choices of each row j."""
        if linear:
            yield self._choice_of_mean_row(block, answers)
            return
        for row, counts in enumerate(answers):
            sets = np.flatnonzero(counts)
            if len(sets):
                row_first = np.roll(np.arange(len(answers)), -row)[:, None]
                event = block.take(sets).with_rows(row_first)
                yield replace(event, times=counts[sets])

    @staticmethod
    def _choice_of_mean_row(block: Block, answers: Floats) -> Block:
        """Return the block whose `x` (K, J, n) holds X_j - X̄ for all J rows."""
        total = answers.sum(axis=0)
        return replace(
            block,
            x=about_mean(block.x, answers),
            offset=None if block.offset is None else about_mean(block.offset, answers),
            rows=np.vstack([block.rows[0], block.rows]),
            times=total,
            virtual_reference=True,
            shares=None if block.variables is None else answers / total,
        )

    def null_loglike(self, answers: Floats, sets: Sets) -> Floats:
        """Return -Y log J."""
        return -np.log(sets.sizes) * np.bincount(sets.codes, answers)

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return the shares y_j / Y."""
        return np.asarray(answers / np.bincount(sets.codes, answers)[sets.codes])

    def hits(self, answers: Floats, sets: Sets) -> tuple[Floats, Floats]:
        """Return y_j / Y and Y, as if each answer had a set of its own."""
        return self.observed(answers, sets), self.totals(answers, sets)

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw multinomial counts; for shares, scale `SHARE_DRAWS` to each total."""
        probabilities = chooser.probabilities(block)
        probabilities = probabilities / probabilities.sum(axis=0)
        if not totals.fractional:
            n_answers = totals.values.astype(np.int64)
            return rng.multinomial(n_answers, probabilities.T).T * 1.0
        counts = rng.multinomial(SHARE_DRAWS, probabilities.T).T
        return counts * totals.values / SHARE_DRAWS


class Cases(_DrawnByBlock):
    """A matched set with m cases C, in the likelihood that is conditional on m.

        L = exp(Σ_{i in C} v_i) / Σ_{S of m rows} exp(Σ_{j in S} v_j).

    With one case this is a logit choice. With more, `_rules/matched.py` computes it.
    """

    name = "cases"
    max_rows_linear = 20_000
    max_rows_nonlinear = 0
    note = "The likelihood is conditional on the number of cases in each set."
    has_totals = True
    has_surplus = False

    def depths(self, answers: Floats, sets: Sets) -> Ints:
        """Return 1 for the sets with one case, which are ordinary choices, else 2."""
        return np.minimum(sets.tally(answers > 0), 2)

    def events(self, block: Block, answers: Floats, linear: bool) -> Iterator[Block]:
        """Yield the block, with m in `cases` unless it is one."""
        cases = (answers > 0).sum(axis=0)
        yield block if cases[0] == 1 else replace(block, cases=cases)

    def null_loglike(self, answers: Floats, sets: Sets) -> Floats:
        """Return -log(J choose m), which is log((J + 1) B(m + 1, J - m + 1))."""
        cases = sets.tally(answers > 0)
        log_beta = special.betaln(cases + 1, sets.sizes - cases + 1)
        return np.log(sets.sizes + 1) + log_beta

    def observed(self, answers: Floats, sets: Sets) -> Floats:
        """Return 1 for a case, and 0 for a control."""
        return self.chosen(answers) * 1.0

    def expected(self, chooser: Chooser, block: Block, totals: Floats) -> Floats:
        """Return the probability of being a case, given the number of cases."""
        cases = np.minimum(totals, len(block.rows)).astype(int)
        if (cases == 1).all():
            return chooser.probabilities(block)
        return chooser.inclusion(block, cases)

    def expected_sums(self, totals: Floats) -> Floats:
        """Return the numbers of cases."""
        return totals

    def feasible_totals(self, total: int, sets: Sets) -> Floats:
        """Return `total`, or fewer where a set would be left without a control."""
        return np.minimum(total, np.maximum(sets.sizes - 1.0, 1.0))

    def draw(
        self, chooser: Chooser, block: Block, totals: Totals, rng: np.random.Generator
    ) -> Floats:
        """Draw the cases by rejection sampling.

        If the rows are cases independently, with log odds v_j + c, then given that m of
        them are, their distribution is L whatever c is. So c makes m a likely number,
        and a set is drawn again until it has m cases.
        """
        size = len(block.rows)
        if size == 1:
            return np.minimum(totals.values, 1.0)[None]
        cases = np.clip(totals.values, 1, size - 1).astype(int)
        probabilities = special.expit(chooser.case_log_odds(block, cases))
        answers = np.zeros(block.rows.shape)
        while len(pending := np.flatnonzero(answers.sum(axis=0) != cases)):
            uniform = rng.random((size, len(pending)))
            answers[:, pending] = uniform < probabilities[:, pending]
        # Sets that are to have no case, or no control, were clipped above.
        answers[:, totals.values == 0] = 0
        answers[:, totals.values == size] = 1
        return answers


_RESPONSE_TYPES = {
    cls.name: cls() for cls in (ResponseType, Rank, BestWorst, MaxDiff, Count, Cases)
}


def response_type_of(name: str) -> ResponseType:
    """Return the type of response that ``response=`` names."""
    check_option("response", name, _RESPONSE_TYPES)
    return _RESPONSE_TYPES[name]
