"""The search for a design of many versions, which improves several of them at once.

A set with the rows x_j and logit probabilities p has the information D'WD, where D has
the rows x_j − x_J for j < J, and W is the leading block of diag(p) − pp'. Over a prior,
W is replaced by its mean, so that the draws cost no further determinants.

With M_b the information of version b and M the mean over the other versions, each
version maximises

    log det(M_b + λ M) − c Σ_levels (count − expected)² / expected.

The first term is the criterion of a design of λ + 1 versions, of which the others are
average. It makes the whole efficient and each version resemble the whole. The second
balances the levels within the version. With R the matrix without one set,

    log det(R + D'WD) = log det R + log det(I + W D R⁻¹ D').

The search takes one attribute of one set at a time. It tries each level in each
alternative, and each swap of two alternatives' levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from ._coding import Coder, DesignLayout
from ._exchange import MIN_GAIN, RIDGE, criterion
from ._tasks import TaskRules

# Tuning choices.
_POOLING = 6.0  # λ
_FINAL_POOLING = 15.0  # λ in the last passes, which favour the whole design.
_FINAL_SWEEPS = 2
_POOLING_IN_REPAIR = 0.01  # λ for a version that leaves some effect open.
_BALANCE = 0.03  # c, as a share of what the mean task adds to the criterion.
_MIN_BATCHES = 8  # Versions that change together could all overshoot the same way.
_BATCH_CELLS = 250_000  # Numbers in the trials of a batch, few enough for the cache.
_MAX_OPTIONS = 12  # Levels, or combinations of linked levels, to try in one step.
_MAX_SWAPS = 15  # Pairs of alternatives to try in one step.
_DRAWS = 32  # Of the prior, for each version.
_SWEEPS = (3, 8)  # The fewest and most passes over the sets.
_VISITS = 12_000  # Between those, passes times sets stay below this.
_MAX_UTILITY = 80.0  # Its exponential fits in single precision.
_REPAIRS = 3  # Rounds of mending the versions that need it.


class _Coordinate(NamedTuple):
    """Attributes that change together, their allowed levels by place, and columns."""

    attributes: Ints
    allowed: list[Ints]
    restricted: bool
    columns: Ints
    coder: Coder


def _coordinates(
    layout: DesignLayout, rules: TaskRules, coder: Coder
) -> list[_Coordinate]:
    """Return each group of attributes that `forbid` links, and each other attribute."""
    groups = [(*g, True) for g in rules.profiles.groups if rules.profiles.restricted]
    linked = {a for members, *_ in groups for a in members}
    for a, size in enumerate(layout.sizes):
        # A linked attribute also changes alone, as its group may be too large to list.
        allowed = [np.arange(size)[:, None]] * layout.n_alts
        groups.append((np.array([a]), allowed, a in linked))
    out = []
    for members, allowed, restricted in groups:
        columns = np.flatnonzero(coder.strides[members].any(axis=0))
        part = coder.select(columns)
        out.append(_Coordinate(members, allowed, restricted, columns, part))
    return out


def _trials(sets: Ints, coordinate: _Coordinate, rng: np.random.Generator) -> Ints:
    """Return sets (n, J, A) as they are, then with each change: (n, trials, J, A)."""
    members = coordinate.attributes
    now = sets[:, :, members]
    n, n_alts, _ = now.shape
    changes = [now[:, None]]
    for j, allowed in enumerate(coordinate.allowed):
        if len(allowed) > _MAX_OPTIONS:
            options = allowed[rng.integers(len(allowed), size=(n, _MAX_OPTIONS))]
        else:
            present = (allowed == now[:, j, None]).all(axis=2).argmax(axis=1)
            others = present[:, None] + np.arange(1, len(allowed))
            options = allowed[others % len(allowed)]
        changed = now[:, None].repeat(options.shape[1], axis=1)
        changed[:, :, j] = options
        changes.append(changed)
    pairs = [(i, j) for i in range(n_alts) for j in range(i)]
    if len(pairs) > _MAX_SWAPS:
        pairs = [pairs[i] for i in rng.permutation(len(pairs))[:_MAX_SWAPS]]
    orders = np.tile(np.arange(n_alts), (len(pairs), 1))
    for order, (i, j) in zip(orders, pairs, strict=True):
        order[i], order[j] = j, i
    changes.append(now[:, orders])
    values = np.concatenate(changes, axis=1)
    trials = sets[:, None].repeat(values.shape[1], axis=1)
    trials[..., members] = values
    return trials


def _best_trials(trials: Ints, gains: Floats, rules: TaskRules) -> Ints:
    """Pick each version's trial by its gain less the penalty for its faults."""
    best = gains.argmax(axis=1)
    # Dominance is slow to check, and the best trial seldom has a fault.
    faulty = rules.faults(trials[np.arange(len(best)), best]) > 0
    if faulty.any():
        best[faulty] = (gains[faulty] - rules.faults(trials[faulty])).argmax(axis=1)
    return np.asarray(best)


def _differences(x: Floats) -> Floats:
    """Return D for sets (..., rows, K)."""
    return x[..., :-1, :] - x[..., -1:, :]


def _times(d: Floats, matrices: Floats) -> Floats:
    """Multiply rows (n, sets, rows, K) by their version's matrix (n, K, L)."""
    return (d.reshape(len(d), -1, d.shape[-1]) @ matrices).reshape(*d.shape[:-1], -1)


def _weights(d: Floats, betas: Floats) -> Floats:
    """Return the mean of W over each version's coefficients (n, K, draws)."""
    utility = _times(d.astype(betas.dtype, copy=False), betas)
    odds = np.exp(np.minimum(utility, _MAX_UTILITY, out=utility), out=utility)
    odds /= 1 + odds.sum(axis=-2, keepdims=True)
    w = -(odds @ odds.swapaxes(-1, -2))
    diagonal = np.arange(d.shape[-2])
    w[..., diagonal, diagonal] += np.einsum("...r->...", odds)
    return w / betas.shape[-1]


def _information(x: Floats, betas: Floats) -> Floats:
    """Return the information (n, K, K) of each version's sets (n, sets, rows, K)."""
    d = _differences(x)
    shape = (len(x), -1, x.shape[-1])
    return d.reshape(shape).swapaxes(1, 2) @ (_weights(d, betas) @ d).reshape(shape)


class _Search:
    """A design (versions, tasks, alternatives, attributes) that is being improved."""

    def __init__(
        self,
        n_sets: int,
        layout: DesignLayout,
        rules: TaskRules,
        coder: Coder,
        betas: Floats,
        balanced: list[int],
        rng: np.random.Generator,
    ) -> None:
        self._layout = layout
        self._rules = rules
        self._coder = coder
        self._balanced = balanced
        self._rng = rng
        self._coordinates = _coordinates(layout, rules, coder)
        n = rules.n_blocks
        # Versions take runs of the draws in turn; each run of Sobol points is even.
        self._draws = betas.reshape(-1, min(len(betas), _DRAWS), betas.shape[1])
        if n < len(self._draws):
            self._draws = betas[None]
        self.design = self._start(n_sets)
        self._keys = rules.keys(self.design)
        self._total = self._total_information()

    def _start(self, n_sets: int) -> Ints:
        """Draw a design in which each free attribute runs through its levels."""
        design = self._rules.profiles.random(n_sets, self._rng)
        n = n_sets * self._layout.n_alts
        for coordinate in self._coordinates:
            if not coordinate.restricted:
                (a,) = coordinate.attributes
                size = self._layout.sizes[a]
                runs = self._rng.random((n // size + 1, size)).argsort(axis=1)
                design[:, :, a] = runs.ravel()[:n].reshape(n_sets, -1)
        return design.reshape(self._rules.n_blocks, -1, *design.shape[1:])

    def _batches(self, versions: Ints) -> list[Ints]:
        """Split versions into those that change together."""
        n_alts = self._layout.n_alts
        n_trials = n_alts * min(self._layout.sizes.max(), _MAX_OPTIONS)
        k = self._draws.shape[2]
        cells = max(n_trials, self.design.shape[1]) * n_alts * k + k * k
        size = min(_BATCH_CELLS // cells, self._rules.n_blocks // _MIN_BATCHES)
        size = max(size, 1)
        return [versions[i : i + size] for i in range(0, len(versions), size)]

    def _betas(self, batch: Ints) -> Floats:
        return np.ascontiguousarray(
            self._draws[batch % len(self._draws)].swapaxes(1, 2)
        )

    def _version_information(self, batch: Ints) -> Floats:
        return _information(self._coder.rows(self.design[batch]), self._betas(batch))

    def _total_information(self) -> Floats:
        batches = self._batches(np.arange(len(self.design)))
        return np.sum([self._version_information(b).sum(axis=0) for b in batches], 0)

    def _imbalance(self, trials: Ints, others: Ints, attributes: Ints) -> Floats:
        """Return Σ count² / expected for each trial with a version's other sets."""
        out = np.zeros(trials.shape[:2])
        n_shown = self.design.shape[1] * self._layout.n_alts
        version = np.arange(len(trials))[:, None, None]
        for a in attributes:
            if a in self._balanced:
                size = self._layout.sizes[a]
                cells = (version * size + others[..., a]).ravel()
                counts = np.bincount(cells, minlength=len(trials) * size)
                levels = trials[..., a]
                own = (levels[..., None] == levels[..., None, :]).sum(axis=(2, 3))
                shared = counts[version * size + levels].sum(axis=2)
                out += (own + 2 * shared) * size / n_shown
        return out

    def _improve(self, batch: Ints, pooling: float, elsewhere: Ints) -> bool:
        """Pass once over the sets of some versions; tell whether any changed."""
        rules = self._rules
        n_versions, n_tasks = self.design.shape[:2]
        betas = self._betas(batch)
        # Single precision is faster, and enough to rank trials over random draws.
        rough = betas.astype(np.float32) if betas.shape[2] > 1 else betas
        k = betas.shape[1]
        each = np.arange(len(batch))
        own = self._version_information(batch)
        pooling = min(pooling, n_versions - 1)
        task_worth = k / (n_tasks * (1 + pooling))
        changed = False
        for t in range(n_tasks):
            sets = self.design[batch, t]
            others = np.delete(self.design[batch], t, axis=1)
            other_keys = np.delete(self._keys[batch], t, axis=1)
            x = self._coder.rows(sets)
            before = _information(x[:, None], betas)
            pooled = pooling * (self._total - own) / max(n_versions - 1, 1)
            own -= before
            inverse = np.linalg.inv(own + pooled + RIDGE * np.eye(k))
            current = _differences(x)
            for coordinate in self._coordinates:
                trials = _trials(sets, coordinate, self._rng)
                d = current[:, None].repeat(trials.shape[1], axis=1)
                d[..., coordinate.columns] = _differences(coordinate.coder.rows(trials))
                spread = _times(d, inverse) @ d.swapaxes(2, 3)
                lemma = np.eye(d.shape[2]) + _weights(d, rough) @ spread
                gains = np.linalg.slogdet(lemma)[1]
                imbalance = self._imbalance(trials, others, coordinate.attributes)
                gains -= _BALANCE * task_worth * imbalance
                keys = rules.keys(trials)
                gains -= rules.repetition(keys, other_keys, elsewhere, task_worth)
                if coordinate.restricted:
                    gains[rules.profiles.forbidden(trials)] = -np.inf
                gains[:, 0] += MIN_GAIN
                best = _best_trials(trials, gains, rules)
                changed |= bool(best.any())
                sets = trials[each, best]
                current = d[each, best]
            after = _information(self._coder.rows(sets)[:, None], betas)
            own += after
            self._total += (after - before).sum(axis=0)
            self.design[batch, t] = sets
            self._keys[batch, t] = rules.keys(sets)
        return changed

    def sweep(self, versions: Ints, pooling: float) -> bool:
        """Pass once over some versions; tell whether any changed."""
        changed = False
        for batch in self._batches(versions):
            elsewhere = np.sort(np.delete(self._keys, batch, axis=0), axis=None)
            changed |= self._improve(batch, pooling, elsewhere)
        return changed

    def deficient(self) -> Ints:
        """List the versions that determine fewer effects than their size allows."""
        found = []
        for batch in self._batches(np.arange(len(self.design))):
            d = _differences(self._coder.rows(self.design[batch]))
            d = d.reshape(len(batch), -1, d.shape[-1])
            found.append(batch[np.linalg.matrix_rank(d) < min(d.shape[1:])])
        return np.concatenate(found)

    def redraw_copies(self) -> Ints:
        """Start afresh the versions that equal an earlier one, and list them."""
        first = np.unique(self._keys.sum(axis=1), return_index=True)[1]
        copies = np.setdiff1d(np.arange(len(self.design)), first)
        if len(copies):
            self.design[copies] = self._start(self._keys.size)[copies]
            self._keys = self._rules.keys(self.design)
            self._total = self._total_information()
        return copies

    def replace_unfit(self) -> Ints:
        """Redraw the tasks that no single change could mend; list their versions."""
        rules = self._rules
        replaced = []
        for b, (sets, keys) in enumerate(zip(self.design, self._keys, strict=True)):
            unfit = np.ones(len(keys), dtype=bool)
            unfit[np.unique(keys, return_index=True)[1]] = False
            for t in np.flatnonzero(unfit | (rules.faults(sets) > 0)):
                better = rules.replacement(sets[t], np.delete(keys, t), self._rng)
                if (better == sets[t]).all():
                    break  # There seems to be no other task.
                sets[t] = better
                keys[t] = rules.keys(better)
                replaced.append(b)
        if replaced:
            self._total = self._total_information()
        return np.unique(replaced).astype(int)


def search(
    n_sets: int,
    layout: DesignLayout,
    rules: TaskRules,
    coder: Coder,
    betas: Floats,
    balanced: list[int],
    rng: np.random.Generator,
) -> tuple[float, Ints]:
    """Return the criterion and the sets of a design, one version after another.

    `balanced` lists the attributes whose levels should appear equally often.
    """
    state = _Search(n_sets, layout, rules, coder, betas, balanced, rng)
    versions = np.arange(rules.n_blocks)
    for _ in range(int(np.clip(_VISITS // n_sets, *_SWEEPS))):
        if not state.sweep(versions, _POOLING):
            break
    for _ in range(_FINAL_SWEEPS):
        state.sweep(versions, _FINAL_POOLING)
    for _ in range(_REPAIRS):
        copies = state.redraw_copies()
        for _ in range(_SWEEPS[0]):
            state.sweep(copies, _POOLING)
    for _ in range(_REPAIRS):
        state.sweep(state.replace_unfit(), _POOLING)
        state.sweep(state.deficient(), _POOLING_IN_REPAIR)
    design = state.design.reshape(n_sets, *state.design.shape[2:])
    penalty = rules.faults(design).sum() + rules.total_repetition(design, 0.0)
    return criterion(design, coder, betas.mean(axis=0)[None]) - penalty, design
