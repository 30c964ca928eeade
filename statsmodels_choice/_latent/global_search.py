"""The search for the highest optimum of a mixture: varied starts, then moves.

The highest optimum often has a small or nearly deterministic class, which starts about
the pooled logit miss. So the search goes on from its best optima. The notation is that
of `population`; steps 1 to 4 work on the cheap objective of `surrogate`.

1. Maximise from `n_starts` random starts and from any given ones. Keep the distinct
   local optima, ranked by value.
2. Make a round of up to 48 new points: half by moves from the best optimum, three
   eighths by moves from a lower one of geometrically distributed rank, and an eighth
   as fresh starts. A move is one of these (see `MOVE_PROBABILITIES`):

   ========  ====  ================================================================
   REPLACE   0.42  Merge two classes, and put a promising new one in the free place.
   SPLIT     0.16  Merge two classes, and split a class in two.
   RESCALE   0.12  Lengthen or shorten one class's coefficients, or redraw one.
   SHAKE     0.06  Shrink all classes towards random logits near the pooled one.
   REGROUP   0.08  Exchange two classes' coefficients, or redraw membership.
   HARDEN    0.16  Make one class nearly deterministic.
   ========  ====  ================================================================

   With ``nonlinear=``, half of the moves change the expression's parameters instead.

   If the best optimum is separated, a lower one may pass it by a further deterministic
   class. So a third of the best's moves then go to hardening its rivals, more finely.
3. Maximise from all of them, abandoning those that will end well below the leaders, and
   add the rest to the optima. The round fails unless the best value rose by 0.02.
4. Return to 2 until enough moves in a row have failed: `_patience` of them, or up to
   twice that after a late gain. Stop sooner if the best optimum `_is_confirmed`. Give
   up at six times the patience.
5. Finish the best optima on the exact objective, and return the highest.

Without ``explore``, or with one class, `em.MultistartSearch` does all the work.

The probabilities, the constants and the distributions within the moves are tuning
choices: they change how soon the highest optimum is met, not what an optimum is.
benchmarks/latent_optima.py measures how often the search reaches the best one known.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from .._estimation import jobs
from .._estimation.estimator import EstimationProblem, Note, Starts
from .._estimation.record import ClassSearch
from .._numerics.optimize import Optimum
from .._typing import Floats, Ints
from .._utils.progress import Bar
from .._utils.random import generator
from .._utils.threads import single_blas
from ..exceptions import InferenceWarning
from .em import (
    ADDITIVE,
    N_STARTS,
    NEAR_POOLED,
    SAME_VALUE,
    MultistartSearch,
    Perturbation,
    SearchPath,
    StartGenerator,
)
from .expression_starts import ExpressionStarts
from .population import Classes
from .surrogate import LocalOptima, LocalOptimum, SurrogateMixture, batched_bfgs

T = TypeVar("T")


class Move(Enum):
    """A change to an optimum that no local search would make."""

    REPLACE = auto()
    SPLIT = auto()
    RESCALE = auto()
    SHAKE = auto()
    REGROUP = auto()
    HARDEN = auto()


class Rescaling(Enum):
    """The equally likely forms of `Move.RESCALE`."""

    LENGTHEN = auto()
    STRETCH = auto()
    SHORTEN = auto()
    REDRAW_ONE = auto()


class _Hardening(NamedTuple):
    """A random search for the direction of a nearly deterministic class.

    It is made at each of the `lengths` of the scaled coefficients. Each round has
    `n_trials`, whose log factors have one of the `jitters` as their sd.
    """

    lengths: tuple[float, ...]
    jitters: tuple[float, ...]
    n_trials: int


MOVE_PROBABILITIES = {
    Move.REPLACE: 0.42,
    Move.SPLIT: 0.16,
    Move.RESCALE: 0.12,
    Move.SHAKE: 0.06,
    Move.REGROUP: 0.08,
    Move.HARDEN: 0.16,
}

# REPLACE: the shares at which a candidate class is judged; the rounds of breeding, and
# the candidates that compete to be a parent; and those that compete to enter the fit.
_TRIAL_SHARES = (0.01, 0.05, 0.15)
_GENERATIONS = 2
_PARENT_TOURNAMENT = 6
_ENTRY_TOURNAMENTS = (1, 4, 16)
# HARDEN; and the same for the rivals of a separated optimum. Longer coefficients leave
# a narrower cone of good directions, so they need a finer search.
_COARSE_HARDENING = _Hardening((15, 40, 100, 300), (0.4, 0.25, 0.12), 5)
_FINE_HARDENING = _Hardening((100, 300, 1000, 3000), (0.4, 0.25, 0.12, 0.06, 0.03), 8)
# REGROUP: the probability of exchanging entire classes, where all have one rule.
_EXCHANGE_PROBABILITY = 0.2
# Log likelihood ratios are clipped to this range, which single precision can hold.
_LOG_RATIO_RANGE = (-20, 60)

_ROUND_SIZE = 48  # Points per round.
_MIN_GAIN = 0.02  # A smaller rise of the best value is a failure.
_N_LEADERS = 4  # The mean rank of the second parent; see also `_LEADER_GAP`.
_LEADER_GAP = 5  # A local search must be set to reach a leader so close to the best.
_N_PARENTS = 30  # The optima that may be moved from, or lend a class.
_N_KEPT = 200  # The optima that are remembered.
_MAX_STEPS = 200  # Iterations of each local search, by default.
_MAX_MATRIX_CELLS = 4_000_000  # For the inverse Hessians of simultaneous searches.
_RIVAL_GAP = 10  # Each optimum so close to the best adds to the patience.
_MAX_PATIENCE_PER_START = 20
_GIVE_UP_FACTOR = 6
_MODERATE_SIZE = 25  # An optimum with a larger scaled parameter counts as separated.
_SHORTENED_SIZE = 12  # The largest that `best_optima` passes on.

# Surrogate optima so close to the best may pass it when finished; at most so many are.
_FINISH_GAP = 0.25
_MAX_FINISHED = 4
_N_RERANKED = 20  # Optima of a subsample that are evaluated on all the data.
_FINITE_ATTEMPTS = 4  # If none converges, so many that are not separated are tried.

NO_PROOF = "No search can prove that a mixture's optimum is the highest."


class _MoveGenerator:
    """Makes the moves of step 2.

    They act on `rows` (S, width + Z): `coefs` in which each class's K coefficients are
    those of the plain logit that it resembles, so that a class can pass from one rule
    to another. Each move changes its `rows` in place.

    `overlap` (S, S) is Σ_q w_q h_qs h_qt, so its row sums are the classes' sizes.
    """

    def __init__(self, mixture: SurrogateMixture, starts: StartGenerator) -> None:
        classes = mixture.classes
        self._mixture = mixture
        self._starts = starts
        self._rng = starts.rng
        self._classes = classes
        self._n_classes = len(classes.rules)
        self._k = k = classes.k
        # The three parts of a row.
        self._beta = slice(k)
        self._shapes = slice(k, classes.width)
        self._gamma = slice(classes.width, None)

        # For a logit β, a rule starts at `_zero + _factor * β`. Two β's give both.
        unit = 1 / starts.column_scale
        at_zero = np.array([r.starting_values(0 * unit)[:k] for r in classes.rules])
        at_unit = np.array([r.starting_values(unit)[:k] for r in classes.rules])
        self._zero = at_zero
        self._factor = np.where(at_unit == at_zero, 1, (at_unit - at_zero) / unit)
        gammas = np.zeros((self._n_classes, len(starts.intercept)))
        neutral = classes.coefs(classes.from_logits(0 * at_unit, gammas))
        self._default_shapes = neutral[:, self._shapes]
        if starts.expressions is not None:
            self._default_shapes = starts.expressions.centres[:, self._shapes]

    def _rows(self, optimum: LocalOptimum) -> Floats:
        rows = self._mixture.coefs(optimum.point)
        rows[:, self._beta] = (rows[:, self._beta] - self._zero) / self._factor
        return rows

    def _coefs(self, rows: Floats) -> Floats:
        coefs = rows.copy()
        coefs[..., self._beta] = rows[..., self._beta] * self._factor + self._zero
        return coefs

    def _one_of(self, options: Sequence[T]) -> T:
        return options[int(self._rng.integers(len(options)))]

    def _point(self, rows: Floats) -> Floats:
        return self._mixture.point(self._classes.params(self._coefs(rows)))

    def _e_step(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return log L and the posteriors h, both (S, N)."""
        class_loglikes = self._mixture.class_loglikes(self._coefs(rows)[None])[0]
        log_odds = rows[:, self._gamma] @ self._mixture.covariates
        return class_loglikes, special.softmax(class_loglikes + log_odds, axis=0)

    def around(
        self, parent: LocalOptimum, lenders: list[LocalOptimum], n: int
    ) -> list[Floats]:
        """Return the points of `n` moves from `parent`; `lenders` may lend a class."""
        mixture = self._mixture
        rows = self._rows(parent)
        class_loglikes, posterior = self._e_step(rows)
        overlap = (posterior * mixture.data.weight) @ posterior.T + 1e-9
        points = []
        if self._starts.expressions is not None:
            for _ in range(n // 2 if self._k else n):
                moved = rows.copy()
                self._vary_expression(moved, overlap, self._starts.expressions)
                points.append(self._point(moved))
            n -= len(points)
        if not n:
            return points
        new_classes = self._new_classes(parent, rows, posterior, lenders, n)
        hardened, _ = self._hardened(rows, class_loglikes, posterior, _COARSE_HARDENING)

        moves = list(MOVE_PROBABILITIES)
        drawn = self._rng.choice(len(moves), n, p=list(MOVE_PROBABILITIES.values()))
        for move in (moves[i] for i in drawn):
            moved = rows.copy()
            if move is Move.REPLACE:
                self._replace(moved, overlap, *next(new_classes))
            elif move is Move.SPLIT:
                self._split(moved, overlap)
            elif move is Move.RESCALE:
                self._rescale(moved)
            elif move is Move.SHAKE:
                self._shake(moved)
            elif move is Move.REGROUP:
                self._regroup(moved)
            else:
                self._harden(moved, hardened)
            points.append(self._point(moved))
        return points

    def finely_hardened(self, parent: LocalOptimum) -> list[Floats]:
        """Return a point for each length, with the class that loses least hardened."""
        if not self._k:
            return []
        rows = self._rows(parent)
        hardened, gains = self._hardened(rows, *self._e_step(rows), _FINE_HARDENING)
        already_hard = self._lengths(rows) > _FINE_HARDENING.lengths[1]
        s = np.where(already_hard, -np.inf, gains.max(axis=0)).argmax()
        points = []
        for beta in hardened[:, s]:
            rows[s, self._beta] = beta
            points.append(self._point(rows))
        return points

    def _lengths(self, rows: Floats) -> Floats:
        """Return the length (S,) of each class's scaled coefficients."""
        return np.linalg.norm(rows[:, self._beta] * self._starts.column_scale, axis=1)

    def _merge(self, rows: Floats, overlap: Floats) -> int:
        """Merge a class into another, and return the place that this frees.

        A small class is the likelier to go, and to one that shares its members.
        """
        rng = self._rng
        sizes = overlap.sum(axis=1)
        smallness = sizes**-0.5
        freed = int(rng.choice(self._n_classes, p=smallness / smallness.sum()))
        is_other = np.arange(self._n_classes) != freed
        similarity = overlap[freed] / np.sqrt(sizes) * is_other
        host = rng.choice(self._n_classes, p=similarity / similarity.sum())
        if rng.random() < 0.5:  # Otherwise the host keeps its coefficients.
            pair = [freed, host]
            rows[host, self._beta] = np.average(rows[pair, self._beta], 0, sizes[pair])
        log_growth = np.log1p(sizes[freed] / sizes[host])
        rows[host, self._gamma] += log_growth * self._starts.intercept
        is_own = self._classes.is_specific[self._classes.index[freed, self._shapes]]
        if self._starts.expressions is None:
            is_own[:] = True
        rows[freed, self._shapes][is_own] = self._default_shapes[freed, is_own]
        return freed

    def _replace(
        self, rows: Floats, overlap: Floats, beta: Floats, share: float
    ) -> None:
        """Free a place for a class with coefficients `beta` and about this `share`."""
        freed = self._merge(rows, overlap)
        sizes = overlap.sum(axis=1)
        sizes[freed] = 0
        largest = sizes.argmax()
        log_odds = np.log(share * sizes.sum() / sizes[largest])
        shift = log_odds * self._starts.intercept
        rows[freed, self._beta] = beta
        rows[freed, self._gamma] = rows[largest, self._gamma] + shift

    def _split(self, rows: Floats, overlap: Floats) -> None:
        """Free a place, and halve a class, more often a large one, at random."""
        rng = self._rng
        starts = self._starts
        freed = self._merge(rows, overlap)
        is_other = np.arange(self._n_classes) != freed
        odds = np.sqrt(overlap.sum(axis=1)) * is_other
        halved = rng.choice(self._n_classes, p=odds / odds.sum())
        beta = rows[halved, self._beta].copy()
        # The halves differ in direction and in length.
        gap = (starts.betas(self._one_of(ADDITIVE), 1)[0] - starts.pooled) / 2
        gap += beta * rng.normal(0, 0.3)
        rows[freed, self._beta] = beta + gap
        rows[halved, self._beta] = beta - gap
        rows[halved, self._gamma] -= np.log(2) * starts.intercept
        # Half of the time, the covariates tell the halves apart too.
        (difference,) = starts.membership(1, size=self._one_of((0, 1)))
        rows[freed, self._gamma] = rows[halved, self._gamma] + difference

    def _vary_expression(
        self, rows: Floats, overlap: Floats, expressions: ExpressionStarts
    ) -> None:
        """Free a place for a new class, or for a changed copy of another."""
        rng = self._rng
        freed = self._merge(rows, overlap)
        source = self._one_of([s for s in range(self._n_classes) if s != freed])
        rows[freed, self._beta] = rows[source, self._beta]
        rows[source, self._gamma] -= np.log(2) * self._starts.intercept
        rows[freed, self._gamma] = rows[source, self._gamma]
        if rng.random() < 0.5:
            expressions.redraw(rows, freed)
            return
        expressions.copy(rows, freed, source)
        for s in (freed, source):
            expressions.perturb(rows, s)

    def _rescale(self, rows: Floats) -> None:
        """Make a class much more or less deterministic, in all columns or in one."""
        rng = self._rng
        starts = self._starts
        beta = rows[rng.integers(self._n_classes), self._beta]  # A view.
        rescaling = self._one_of(list(Rescaling))
        if rescaling is Rescaling.LENGTHEN:
            beta *= rng.uniform(2, 8)
        elif rescaling is Rescaling.STRETCH:
            beta[:] = starts.stretched(beta)
        elif rescaling is Rescaling.SHORTEN:
            # Even a separated class comes back, to scaled coefficients of at most 3.
            largest = np.abs(beta * starts.column_scale).max()
            beta *= min(rng.uniform(0.2, 0.6), 3 / (largest + 1e-9))
        else:
            j = rng.integers(self._k)
            beta[j] = starts.pooled[j] + rng.normal(0, 3) / starts.column_scale[j]

    def _shake(self, rows: Floats) -> None:
        """Make all classes more alike, so that respondents can change class."""
        shrinkage = self._rng.uniform(0.1, 0.7)
        targets = self._starts.betas(self._one_of(NEAR_POOLED), self._n_classes)
        rows[:, self._beta] += shrinkage * (targets - rows[:, self._beta])
        rows[:, self._shapes] = self._default_shapes
        rows[:, self._gamma] *= 1 - shrinkage

    def _regroup(self, rows: Floats) -> None:
        """Change which coefficients go with which rule, covariates or each other."""
        rng = self._rng
        pair = rng.choice(self._n_classes, 2, replace=False)
        exchanged = rows[pair[::-1], self._beta]
        if len(self._classes.groups) > 1 or rng.random() < _EXCHANGE_PROBABILITY:
            rows[pair, self._beta] = exchanged
        elif self._mixture.has_common_prior:  # Exchange about half of the columns.
            stays = rng.random(self._k) < 0.5
            rows[pair, self._beta] = np.where(stays, rows[pair, self._beta], exchanged)
        elif rng.random() < 0.5:  # Redraw every class's membership.
            size = rng.uniform(0, 3)
            rows[:, self._gamma] = self._starts.membership(self._n_classes, size)
        else:  # Make one class depend strongly on the covariates.
            size = rng.uniform(2, 8)
            rows[pair[0], self._gamma] += self._starts.membership(1, size)[0]

    def _harden(self, rows: Floats, hardened: Floats) -> None:
        """Replace a class by one of its `_hardened` versions."""
        s = self._rng.integers(self._n_classes)
        rows[s, self._beta] = hardened[self._rng.integers(len(hardened)), s]

    def _hardened(
        self, rows: Floats, class_loglikes: Floats, posterior: Floats, plan: _Hardening
    ) -> tuple[Floats, Floats]:
        """Return nearly deterministic classes (lengths, S, K), and the gain of each.

        Their likelihood is close to a step function, so a random search finds their
        directions better than gradients do. If L* takes the place of L_qs, then q's
        likelihood is multiplied by 1 + h_qs (L* / L_qs - 1).
        """
        betas = rows[:, self._beta]
        factors = np.array(plan.lengths)[:, None] / (self._lengths(rows) + 1e-9)
        best = betas * factors[..., None]
        for jitter in plan.jitters:
            trials = self._mutated(np.array([best] * plan.n_trials), jitter, 0)
            trials[0] = best
            log_ratio = self._loglikes_with(rows, trials) - class_loglikes
            ratio = np.exp(log_ratio.clip(*_LOG_RATIO_RANGE))
            # The extra 0.001 bounds the cost of losing a respondent to another class.
            gains = np.log(1.001 + posterior * (ratio - 1)) @ self._mixture.data.weight
            gains = gains.reshape(trials.shape[:3])
            winner = gains.argmax(axis=0)
            best = np.take_along_axis(trials, winner[None, ..., None], 0)[0]
        return np.where(self._classes.shared, betas, best), gains.max(axis=0)

    def _new_classes(
        self,
        parent: LocalOptimum,
        rows: Floats,
        posterior: Floats,
        lenders: list[LocalOptimum],
        n: int,
    ) -> Iterator[tuple[Floats, float]]:
        """Yield the coefficients (K,) and share of new classes, favouring the best.

        Judging a class costs under a hundredth of a local search, so many are drawn,
        and more are bred from the better ones.
        """
        rng = self._rng
        n_classes = self._n_classes
        m = -(-n // n_classes) * n_classes  # Candidates are evaluated S at a time.
        copies = rows[rng.integers(n_classes, size=m), self._beta]
        lent = [
            self._rows(lenders[i])[rng.integers(n_classes), self._beta]
            for i in rng.integers(len(lenders), size=m)
        ]
        sources = [
            self._starts.stretched(copies),
            self._seeded(parent, rows, posterior, m),
            self._seeded(parent, rows, posterior, m),
            np.array(lent),
            self._starts.betas(Perturbation.MAGNIFIED_NOISE, m),
        ]
        candidates = np.concatenate(sources)
        gains = self._entry_gains(parent, rows, candidates)
        for _ in range(_GENERATIONS):
            winners = self._tournaments(gains, m, _PARENT_TOURNAMENT)
            bred = self._mutated(candidates[winners], jitter=0.3, max_log_growth=1.5)
            candidates = np.vstack([candidates, bred])
            gains = np.hstack([gains, self._entry_gains(parent, rows, bred)])
        while True:
            (best,) = self._tournaments(gains, 1, rng.choice(_ENTRY_TOURNAMENTS))
            beta = np.where(self._classes.shared, rows[0, self._beta], candidates[best])
            # It enters at twice its best trial share.
            yield beta, 2 * _TRIAL_SHARES[gains[:, best].argmax()]

    def _entry_gains(self, parent: LocalOptimum, rows: Floats, betas: Floats) -> Floats:
        """Return the gains (trial shares, M) from adding each of M logits as a class.

        A class with likelihood L* and share a turns q's likelihood L_q into
        (1 - a) L_q + a L*, for a gain of Σ_q w_q log(1 + a (L* / L_q - 1)).
        """
        loglikes = self._loglikes_with(rows, betas).reshape(len(betas), -1)
        log_ratio = loglikes - parent.loglikeobs.astype(loglikes.dtype)
        excess = np.exp(log_ratio.clip(*_LOG_RATIO_RANGE)) - 1
        weight = self._mixture.data.weight
        return np.nan_to_num([np.log(1 + a * excess) @ weight for a in _TRIAL_SHARES])

    def _tournaments(self, gains: Floats, n: int, size: int) -> Ints:
        """Return, `n` times, the best of `size` candidates drawn at random."""
        entrants = self._rng.integers(gains.shape[1], size=(n, size))
        return entrants[range(n), gains.max(axis=0)[entrants].argmax(axis=1)]

    def _loglikes_with(self, rows: Floats, betas: Floats) -> Floats:
        """Return log L (B, S, N) with B × S other logits in the classes' places."""
        betas = betas.reshape(-1, self._n_classes, self._k)
        trials = np.tile(rows, (len(betas), 1, 1))
        shared = self._classes.shared
        trials[..., self._beta] = np.where(shared, rows[:, self._beta], betas)
        return self._mixture.class_loglikes(self._coefs(trials))

    def _mutated(self, betas: Floats, jitter: float, max_log_growth: float) -> Floats:
        """Lengthen each logit, and give each coefficient a lognormal factor."""
        log_growth = self._rng.uniform(0, max_log_growth, (*betas.shape[:-1], 1))
        return betas * np.exp(log_growth + self._rng.normal(0, jitter, betas.shape))

    def _seeded(
        self, parent: LocalOptimum, rows: Floats, posterior: Floats, m: int
    ) -> Floats:
        """Return logits (m, K) that each suit one respondent, often ill-fitted."""
        rng = self._rng
        n_classes = self._n_classes
        whiten = self._starts.whiten
        worst_first = np.argsort(parent.loglikeobs, kind="stable")
        # Half of the quantiles are cubed, which favours the worst fitted.
        quantiles = rng.random(m) ** rng.choice([1, 3], m)
        people = worst_first[(quantiles * len(worst_first)).astype(int)]

        # Begin at the pooled logit or at the respondent's likeliest class, by turns.
        betas = rows[posterior[:, people].argmax(axis=0), self._beta]
        betas[::2] = self._starts.pooled
        trials = np.tile(rows, (m // n_classes, 1, 1))
        trials[..., self._beta] = betas.reshape(-1, n_classes, self._k)

        # Step along the respondent's score, in whitened coordinates, and lengthen.
        scores = self._mixture.class_scores(
            self._coefs(trials), people.reshape(-1, n_classes)
        )
        by_logit = np.nan_to_num(scores[..., self._beta] * self._factor)
        direction = by_logit.reshape(m, self._k) @ whiten
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-300
        betas += direction @ whiten.T * rng.uniform(1, 4, (m, 1))
        return betas * np.exp(rng.uniform(0, 1.2, (m, 1)))


class _StartOutcome(NamedTuple):
    """A local search's value after a few steps, and its optimum unless abandoned."""

    brief_value: float
    optimum: LocalOptimum | None


@dataclass
class _Exploration:
    """The outcome of steps 1 to 4.

    Attributes
    ----------
    optima : list of LocalOptimum
        The highest distinct optima, in order.
    starts : list of _StartOutcome
        One for each given start, and then for each random one.
    n_optima, n_moves, n_failed : int
        The distinct optima, all the moves, and those since the last gain.
    settled : bool
        Whether it ended for lack of gains, and not at its limit.
    """

    optima: list[LocalOptimum]
    starts: list[_StartOutcome]
    n_optima: int = 0
    n_moves: int = 0
    n_failed: int = 0
    settled: bool = False


def _is_separated(optimum: LocalOptimum) -> bool:
    return bool(np.abs(optimum.point).max() >= _MODERATE_SIZE)


def _within(gap: float, optima: LocalOptima) -> list[LocalOptimum]:
    """Return the best optimum, and those that are less than `gap` below it."""
    best = optima.ranked[0].value
    return [optimum for optimum in optima.ranked if optimum.value > best - gap]


def _is_confirmed(
    optima: LocalOptima, n_starts: int, n_moves: int, n_failed: int
) -> bool:
    """Tell whether so many searches have reached the best optimum that they suffice.

    That is no evidence among separated optima: their basins are narrow, and a higher
    one often turns up after dozens of returns to a lower one.
    """
    if any(map(_is_separated, _within(_RIVAL_GAP, optima))):
        return False
    needed = max(n_starts, N_STARTS)  # Fewer starts do not make less evidence enough.
    last_gain = n_moves - n_failed
    return optima.ranked[0].hits >= needed and n_failed >= 2 * (needed + last_gain)


def _patience(mixture: SurrogateMixture, n_starts: int, optima: LocalOptima) -> int:
    """Return how many moves in a row must fail: more where there are many optima."""
    n_rivals = len(_within(_RIVAL_GAP, optima)) - 1
    n_classes = len(mixture.classes.rules)
    per_start = min(n_classes + 1 + n_rivals / 2, _MAX_PATIENCE_PER_START)
    # Other rules cost more to evaluate, and get a third as many.
    return int(n_starts * per_start / (1 if mixture.is_logit else 3))


def _maximize_from(
    points: list[Floats],
    mixture: SurrogateMixture,
    optima: LocalOptima,
    maxiter: int,
    bar: Bar,
) -> list[_StartOutcome]:
    """Maximise the surrogate from each point, and add the results to `optima`."""
    matrix_cells = mixture.classes.index.size**2
    at_once = int(np.clip(_MAX_MATRIX_CELLS // matrix_cells, 1, _ROUND_SIZE))
    endings = []
    for begin in range(0, len(points), at_once):
        floor = -np.inf
        if leaders := optima.ranked[:_N_LEADERS]:
            floor = max(leaders[-1].value, leaders[0].value - _LEADER_GAP)
        batch = np.array(points[begin : begin + at_once])
        for result in batched_bfgs(mixture, batch, optima, floor, maxiter):
            valid = result.finished and np.isfinite(result.value)
            optimum = optima.add(result) if valid else None
            endings.append(_StartOutcome(result.brief_value, optimum))
            bar.update()
        del optima.ranked[_N_KEPT:]
    return endings


def _explore(
    mixture: SurrogateMixture,
    starts: StartGenerator,
    n_starts: int,
    given: list[Floats],
    maxiter: int | None,
    bar: Bar,
) -> _Exploration:
    """Do steps 1 to 4: search from starts, and from moves until they keep failing."""
    optima = LocalOptima(mixture.data.weight)
    moves = _MoveGenerator(mixture, starts)
    maxiter = _MAX_STEPS if maxiter is None else maxiter

    def fresh(n: int) -> list[Floats]:
        drawn = starts.starts(n, list(Perturbation))
        return [mixture.point(params) for params in drawn]

    points = [mixture.point(params) for params in given] + fresh(n_starts)
    endings = _maximize_from(points, mixture, optima, maxiter, bar)
    if not optima.ranked:
        return _Exploration([], endings)

    n_moves = n_failed = 0
    while True:
        patience = _patience(mixture, n_starts, optima)
        # A gain that came late shows that gains are rare, so wait longer for the next.
        last_gain = n_moves - n_failed
        enough = max(patience, min(2 * last_gain, 2 * patience))
        confirmed = _is_confirmed(optima, n_starts, n_moves, n_failed)
        if confirmed or n_failed >= enough or n_moves >= _GIVE_UP_FACTOR * patience:
            settled = confirmed or n_failed >= patience
            return _Exploration(
                optima.ranked, endings, optima.count, n_moves, n_failed, settled
            )

        n = min(_ROUND_SIZE, max(patience, 2))
        parents = optima.ranked[:_N_PARENTS]
        best_value = parents[0].value
        # The way to the highest optimum often leads through a lower one.
        rank = min(starts.rng.geometric(1 / _N_LEADERS), len(parents) - 1)
        points = []
        if _is_separated(parents[0]):
            rivals = _within(_LEADER_GAP, optima)
            n_rivals = n // 6 // len(_FINE_HARDENING.lengths)
            for i in starts.rng.integers(len(rivals), size=n_rivals):
                points += moves.finely_hardened(rivals[i])
        points += moves.around(parents[0], parents, n - n // 2 - len(points))
        points += moves.around(parents[rank], parents, n // 2 - n // 8)
        points += fresh(n // 8)
        bar.total = bar.n + n
        _maximize_from(points, mixture, optima, maxiter, bar)
        n_moves += n
        gained = optima.ranked[0].value > best_value + _MIN_GAIN
        n_failed = 0 if gained else n_failed + n


@dataclass
class SearchOutcome:
    """The `best` optimum; if that is not converged, the best `finite` one that is."""

    best: Optimum
    record: ClassSearch
    notes: list[Note] = field(default_factory=list)
    finite: Optimum | None = None


def global_search(
    search: MultistartSearch, plan: Starts, penalized: bool
) -> SearchOutcome:
    """Find the highest optimum that the plan allows."""
    problem = search.problem
    multimodal = len(search.classes.rules) > 1 and plan.n_starts > 0
    movable = problem.maximization.free.any() and problem.search.maxiter != 0
    if multimodal and plan.explore and movable:
        outcome = _search_with_moves(search, plan, penalized)
        if outcome is not None:
            return outcome

    paths = search.run(plan)
    outcome = _highest(search, paths)
    outcome.record.n_best = search.count_best(paths)
    outcome.record.starts = [_start_row(path) for path in paths]
    if multimodal and outcome.record.n_best == 1:
        text = (
            "Only one start reached the best optimum, so a better one may exist. "
            "Raise n_starts."
        )
        outcome.notes.append(Note(text, InferenceWarning))
    elif multimodal:
        text = (
            "Starts that agree can share a local optimum; explore=True looks further."
        )
        outcome.notes.append(Note(text))
    return outcome


def best_optima(
    problem: EstimationProblem, classes: Classes, plan: Starts
) -> list[Floats]:
    """Do steps 1 to 4; return the optima from the highest down, in the model's basis.

    They are to start another search, so a separated class is shortened.
    """
    starts = StartGenerator(problem.working, classes, generator(plan.seed))
    bar = Bar("Starts and moves", plan.n_starts, plan.progress)
    with bar, single_blas(), np.errstate(all="ignore"):
        mixture = SurrogateMixture(problem, classes, penalized=False)
        optima = _explore(mixture, starts, plan.n_starts, [], None, bar).optima
    found: list[Floats] = []
    for optimum in optima:
        params = mixture.params(optimum.point)
        sizes = np.abs(params * problem.maximization.scale)
        linear = [
            positions[[*range(classes.k), *rule.linear_shapes]]
            for rule, positions in zip(classes.rules, classes.positions, strict=True)
        ]
        for positions in (*linear, *classes.membership):
            own = positions[classes.is_specific[positions]]
            params[own] /= max(sizes[own].max(initial=0) / _SHORTENED_SIZE, 1)
        found.append(problem.basis @ params)
    return found


def _converged(path: SearchPath) -> bool:
    return path.optimum is not None and bool(path.optimum.converged)


def _start_row(path: SearchPath) -> tuple[float, float, bool]:
    """Return a row of ``results.starts``: brief value, final value, convergence."""
    final_value = np.nan if path.optimum is None else path.optimum.value
    return path.brief_value, final_value, _converged(path)


def _highest(search: MultistartSearch, paths: list[SearchPath]) -> SearchOutcome:
    best = search.problem.highest([p.optimum for p in paths if p.optimum is not None])
    history = next(path.history for path in paths if path.optimum is best)
    return SearchOutcome(best, ClassSearch(history))


def _search_with_moves(
    search: MultistartSearch, plan: Starts, penalized: bool
) -> SearchOutcome | None:
    """Do steps 1 to 5; return None if they meet no point with a finite objective."""
    problem = search.problem
    with single_blas(), np.errstate(all="ignore"):
        mixture = SurrogateMixture(problem, search.classes, penalized)
    # The user's start is always maximised exactly. The plan's are left to the
    # surrogate, unless that has only a subsample, which may lack a rare class.
    deferred = plan.given if mixture.data.has_everyone else ()
    exact_plan = plan._replace(n_starts=0, progress=False)
    if deferred:
        exact_plan = exact_plan._replace(given=())
    given = (
        search.run(exact_plan) if problem.start_was_given or exact_plan.given else []
    )
    given_params = [path.params for path in given]
    given_params += [np.linalg.solve(problem.basis, params) for params in deferred]

    starts = StartGenerator(problem.working, search.classes, generator(plan.seed))
    bar = Bar("Starts and moves", plan.n_starts + len(given_params), plan.progress)
    with bar, single_blas(), np.errstate(all="ignore"):
        exploration = _explore(
            mixture, starts, plan.n_starts, given_params, problem.search.maxiter, bar
        )
    if not exploration.optima:
        return None
    del exploration.starts[: len(given)]  # Their exact paths stand for them.

    finished = _finish_best(search, mixture, exploration.optima, plan)
    paths = [*given, *finished.values()]
    # No fit may end below a given start, though the surrogate's rounding allows it.
    best_value = _highest(search, paths).best.value
    higher = tuple(
        params
        for params, working in zip(deferred, given_params[len(given) :], strict=True)
        if problem.maximization.objective(working, 0)[0] > best_value
    )
    if higher:
        paths += search.run(exact_plan._replace(given=higher))
    outcome = _highest(search, paths)
    if not np.isfinite(outcome.best.value):
        return None
    tolerance = SAME_VALUE * problem.maximization.mean_weight
    _record_evidence(outcome, exploration, mixture, given, finished, tolerance)

    finite = [p.optimum for p in finished.values() if p.optimum and _converged(p)]
    if finite and not outcome.best.converged:
        outcome.finite = problem.highest(finite)
        gap = outcome.best.value - outcome.finite.value
        text = (
            f"A converged optimum lies {gap:.3f} lower; "
            "fit(start_params=results.finite_params) gives it."
        )
        outcome.notes.append(Note(text))
    return outcome


def _finish_best(
    search: MultistartSearch,
    mixture: SurrogateMixture,
    optima: list[LocalOptimum],
    plan: Starts,
) -> dict[int, SearchPath]:
    """Do step 5 for the optima that may be the highest; return paths by their rank."""
    problem = search.problem
    if mixture.data.has_everyone:
        queue = list(range(len(optima)))
        n_contenders = sum(o.value > optima[0].value - _FINISH_GAP for o in optima)
    else:  # All the data may rank the optima otherwise.
        points = [mixture.params(optimum.point) for optimum in optima[:_N_RERANKED]]
        losses = [-problem.maximization.objective(params, 0)[0] for params in points]
        queue = np.argsort(losses, kind="stable").tolist()
        n_contenders = plan.n_starts

    def finish(rank: int) -> SearchPath:
        optimum = optima[rank]
        start, params = mixture.params(np.array([optimum.start, optimum.point]))
        return search.resume(start, params)

    chosen = queue[: min(n_contenders, _MAX_FINISHED)]
    paths = jobs.run(finish, chosen, problem.working.job_count(plan.n_jobs))
    finished = dict(zip(chosen, paths, strict=True))
    if problem.search.explain and not any(map(_converged, paths)):
        # Look for a finite optimum to offer, among those with moderate coefficients.
        moderate = (
            rank for rank in queue[len(chosen) :] if not _is_separated(optima[rank])
        )
        for rank in itertools.islice(moderate, _FINITE_ATTEMPTS):
            finished[rank] = finish(rank)
            if _converged(finished[rank]):
                break
    return finished


def _record_evidence(
    outcome: SearchOutcome,
    exploration: _Exploration,
    mixture: SurrogateMixture,
    given: list[SearchPath],
    finished: dict[int, SearchPath],
    tolerance: float,
) -> None:
    """Fill in the outcome's table of starts, its counts and its notes."""
    optima = exploration.optima
    best_value = outcome.best.value
    threshold = best_value - tolerance

    # Surrogate values lack the penalty's constant, and may be those of a subsample.
    # The shift is measured at the first finished optimum, where both are known.
    inflation = mixture.data.inflation
    first_rank, first_path = next(iter(finished.items()))
    _, exact_value = first_path.history[1]
    shift = exact_value - inflation * optima[first_rank].value
    final_shift = shift if mixture.data.has_everyone else np.nan

    # The final value of each optimum, and whether it is known to have converged.
    finals = [(inflation * optimum.value + final_shift, False) for optimum in optima]
    for rank, path in finished.items():
        finals[rank] = _start_row(path)[1:]
    final_by_id = dict(zip(map(id, optima), finals, strict=True))
    rows = [_start_row(path) for path in given]
    for brief_value, optimum in exploration.starts:
        value, converged = final_by_id.get(id(optimum), (np.nan, False))
        rows.append((inflation * brief_value + shift, value, converged))

    # Several optima of the surrogate may have been finished to the best one.
    at_best = [rank for rank in finished if finals[rank][0] >= threshold]
    gaps = [
        best_value - value
        for rank, (value, _) in enumerate(finals)
        if rank not in at_best
    ]
    reached = max(sum(optima[rank].hits for rank in at_best), 1)
    outcome.record.n_best = sum(value >= threshold for _, value, _ in rows)
    outcome.record.starts = rows
    outcome.record.evidence = {
        "optima": exploration.n_optima - len(at_best) + 1,
        "gap": float(min((gap for gap in gaps if gap > 0), default=np.nan)),
        "moves": exploration.n_moves,
        "failed": exploration.n_failed,
        "reached": reached,
    }
    outcome.notes = _evidence_notes(exploration, reached, mixture)


def _evidence_notes(
    exploration: _Exploration, reached: int, mixture: SurrogateMixture
) -> list[Note]:
    """Describe the search, and warn if it may well have missed the highest optimum."""
    notes = [Note(NO_PROOF)]
    if not mixture.data.has_everyone:
        text = (
            f"The search explored {len(mixture.data.weight):,} distinct respondents, "
            "and finished its best optima on all."
        )
        notes.append(Note(text))
    if not exploration.settled:
        reason = f"The search was still gaining after {exploration.n_moves} moves"
    elif reached == 1 and exploration.n_optima > 1:
        tries = len(exploration.starts) + exploration.n_moves
        reason = f"Only one of {tries} starts and moves reached the best optimum"
    else:
        return notes
    text = (
        f"{reason}, so a better optimum may exist. Raise n_starts, or use fewer "
        "classes."
    )
    return [*notes, Note(text, InferenceWarning)]
