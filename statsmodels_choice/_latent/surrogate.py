"""A cheap approximation of the objective, maximised from many points at once.

Sets and respondents are known by hashes of their values, so the digest does not
depend on the order of the rows, on labels or on partitions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.blocks import Block, PanelBatch, concatenated
from .._estimation.estimator import EstimationProblem
from .._estimation.sample import Sample
from .._rules.base import Rule
from .._rules.linear import SurrogateEvaluation, SurrogateLogit
from .._typing import Array, Floats, Mask
from .._utils import threads
from .penalty import membership_information, rough_penalty
from .population import Classes

Keys = NDArray[np.uint64]
MAX_ROWS = 60_000
"""Beyond so many unchosen alternatives, only some respondents are explored."""
# With more weight than this, single precision could not resolve the optima.
_MAX_MASS = 30_000


def _hashed(columns: Array, keys: Keys) -> Keys:
    """Stir each of some arrays into the keys."""
    for column in columns:
        keys = keys + (column + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(factor)
        keys ^= keys >> np.uint64(31)
    return keys


def _set_keys(block: Block) -> Keys:
    rows = _hashed(block.x, np.zeros(block.x.shape[1:], np.uint64))
    if block.values is not None:
        rows = _hashed(block.values[:, 1:], rows)
    if block.offset is not None:
        rows = _hashed(block.offset[None], rows)
    if block.labels is not None:
        rows = _hashed(block.labels[None, 1:], rows)
    keys = rows.sum(axis=0)
    if block.scales is not None:
        keys = _hashed(block.scales, keys)
    if block.labels is not None:
        keys = _hashed(block.labels[:1], keys)
    return keys if block.reference is None else _hashed(block.reference, keys)


def _frequencies(block: Block) -> Floats:
    return np.ones(block.x.shape[2]) if block.weight is None else block.weight


def _respondent_keys(batch: PanelBatch) -> Keys:
    keys = np.zeros(len(batch.people), np.uint64)
    for run in batch.indexed_blocks():
        own = _hashed(_frequencies(run.block)[None], _set_keys(run.block))
        np.add.at(keys, run.owner, own)
    return _hashed(batch.covariates, keys)


def _tally(part: Sample) -> tuple[Keys, Floats]:
    """Return the distinct respondents, and the summed weight of each."""
    keys = np.concatenate([np.empty(0, np.uint64), *part.map(_respondent_keys, True)])
    weight = np.concatenate([[], *(batch.weight for batch in part.batches)])
    keys, codes = np.unique(keys[weight > 0], return_inverse=True)
    return keys, np.bincount(codes, weight[weight > 0]).astype(float)


def _candidates(size: int, heavy: float, part: Sample) -> tuple[Keys, Keys]:
    """Return the lowest keys, and those with a `heavy` share of this part."""
    keys, weight = _tally(part)
    return keys[: size + 1], keys[weight > heavy * weight.sum()]


def _weights(wanted: Keys, part: Sample) -> Floats:
    keys, weight = _tally(part)
    _, at, own = np.intersect1d(wanted, keys, assume_unique=True, return_indices=True)
    return np.bincount(at, weight[own], len(wanted)).astype(float)


def _choose(sample: Sample, size: int) -> tuple[Keys, Floats, bool]:
    """Return respondents, weights that stand for the sample, and whether it is all."""
    # A kind of respondent that is common must not be left to chance.
    heavy, mass = 2 / size, sample.total_respondent_weight
    found = zip(*sample.each(partial(_candidates, size, heavy)), strict=True)
    lowest, suspects = (np.unique(np.concatenate(keys)) for keys in found)
    wanted = np.union1d(lowest[: size + 1], suspects)
    weight = np.sum(sample.each(partial(_weights, wanted)), axis=0)
    if len(lowest) <= size:
        return wanted, weight, True
    common = weight > heavy * mass
    drawn = (np.arange(len(wanted)) < size) & ~common
    if drawn.any():
        weight[drawn] *= (mass - weight[common].sum()) / weight[drawn].sum()
    return wanted[common | drawn], weight[common | drawn], False


class _Piece(NamedTuple):
    """Some sets, with their respondents' positions among the wanted keys."""

    block: Block
    owner: NDArray[np.intp]


def _collect(wanted: Keys, z: int, part: Sample) -> tuple[Mask, Floats, list[_Piece]]:
    """Mark the wanted respondents who are here, and return one copy of their data."""
    seen, pieces = np.zeros(len(wanted), dtype=bool), []
    traits = np.zeros((z, len(wanted)))
    for batch, keys in zip(part.batches, part.map(_respondent_keys, True), strict=True):
        at = np.searchsorted(wanted, keys).clip(max=len(wanted) - 1)
        found = np.flatnonzero((wanted[at] == keys) & ~seen[at])
        new = np.zeros(len(keys), dtype=bool)
        new[found[np.unique(at[found], return_index=True)[1]]] = True
        seen[at[new]] = True
        traits[:, at[new]] = batch.covariates[:, new]
        for run in batch.indexed_blocks():
            if len(sets := np.flatnonzero(new[run.owner])):
                pieces.append(_Piece(run.block.take(sets), at[run.owner[sets]]))
    return seen, traits, pieces


@dataclass(frozen=True)
class Digest:
    """Distinct sets, and how often each of `N` distinct respondents met them.

    Attributes
    ----------
    blocks : list of Block
    counts : list of sparse matrices, shape (N, n)
    traits : ndarray, shape (Z, N)
    weight : ndarray, shape (N,)
        They sum to about the number of respondents that the digest is worth.
    inflation : float
        Turns a log-likelihood of the digest into an estimate of the sample's.
    whole : bool
        Whether every respondent is in it.
    """

    blocks: list[Block]
    counts: list[sparse.csr_matrix]
    traits: Floats
    weight: Floats
    inflation: float
    whole: bool


def _sizes(batch: PanelBatch) -> tuple[int, int]:
    return len(batch.people), sum(run.block.x[0].size for run in batch.indexed_blocks())


def digest(sample: Sample, fewest: int) -> Digest:
    """Digest a sample, or if it is large at least `fewest` of its respondents."""
    n_people, n_rows = sample.sum_tuples(_sizes, True)
    size = max(MAX_ROWS * n_people // max(n_rows, 1), fewest)
    wanted, weight, whole = _choose(sample, size)
    seen, pieces = np.zeros(len(wanted), dtype=bool), []
    traits = np.zeros((len(np.asarray(sample.covariate_root)), len(wanted)))
    for here, own, found in sample.each(partial(_collect, wanted, len(traits))):
        new, seen = here & ~seen, here | seen
        traits[:, new] = own[:, new]
        for block, owner in found:
            if block.x.size and len(sets := np.flatnonzero(new[owner])):
                counted = replace(block, weight=_frequencies(block), times=None)
                pieces.append(_Piece(counted.take(sets), owner[sets]))
    blocks, counts = [], []
    for shape in sorted({piece.block.x.shape[1] for piece in pieces}):
        alike = [piece for piece in pieces if piece.block.x.shape[1] == shape]
        block = concatenated([piece.block for piece in alike])
        _, first, codes = np.unique(_set_keys(block), True, True)
        cells = block.weight, (np.concatenate([p.owner for p in alike]), codes)
        counts.append(sparse.csr_matrix(cells, (len(wanted), len(first))))
        blocks.append(replace(block.take(first), weight=None))
    inflation = max(
        sample.mean_weight, weight.sum() / (_MAX_MASS if whole else len(wanted))
    )
    return Digest(blocks, counts, traits, weight / inflation, inflation, whole)


BATCH_CELLS = 200_000
"""Utilities in one array operation: few enough to stay in cache."""


class _RuleEvaluation:
    """Any rule in the form of a `SurrogateEvaluation`."""

    def __init__(self, rule: Rule, block: Block, params: Floats) -> None:
        self._found = rule.evaluate(params.T[..., None], block, 1)
        self.loglike = self._found.loglike

    def score(self, weight: Floats) -> Floats:
        return self._found.totals(weight, 1)[0]

    def information(self, weight: Floats) -> Floats:
        # Unlike the Hessian, this is never indefinite, and needs no curvature.
        scores = self._found.scores.swapaxes(0, 1)
        return (scores * weight[:, None]) @ scores.swapaxes(1, 2)


Kernel = Callable[[Floats], SurrogateEvaluation | _RuleEvaluation]


class _Counts:
    """Sums over each respondent's sets, and over each set's respondents."""

    def __init__(self, counts: sparse.csr_matrix, dtype: type[np.floating]) -> None:
        counts = counts.astype(dtype)
        self._dense = math.prod(counts.shape) < 60 * counts.nnz
        self._by_person = counts.toarray() if self._dense else counts
        self._by_set = self._by_person.T.copy() if self._dense else counts.T.tocsr()

    def by_person(self, values: Floats) -> Floats:
        return values @ self._by_set if self._dense else (self._by_person @ values.T).T

    def by_set(self, values: Floats) -> Floats:
        if self._dense:
            return values @ self._by_person
        return np.ascontiguousarray((self._by_set @ values.T).T)


class Points(NamedTuple):
    """B evaluations; `fits` (B, N) are the respondents' log-likelihoods."""

    value: Floats
    score: Floats
    fits: Floats
    information: Floats


def _softmax(values: Floats) -> tuple[Floats, Floats]:
    """Return shares along the axis of the classes, and the log of their divisor."""
    top = values.max(axis=1, keepdims=True)
    shares = values - top
    np.exp(np.maximum(shares, -23, out=shares), out=shares)
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    return shares, top + np.log(total)


class RoughMixture:
    """A task's objective on a digest of its data.

    A *point* holds the free parameters, in units of a moderate change. Its *coefs*
    (S, width + Z) are those of `Classes.coefs`.
    """

    def __init__(
        self, problem: EstimationProblem, classes: Classes, penalized: bool
    ) -> None:
        self.classes, self._task, self._penalized = classes, problem, penalized
        self.data = data = digest(problem.sample, 50 * len(classes.rules))
        # A determinant needs more digits than a sum does.
        self._dtype = dtype = np.float64 if penalized else np.float32
        blocks, traits = data.blocks, data.traits
        if problem.working is not problem.sample:
            at = classes.index[0, : classes.k]
            turn = problem.basis[np.ix_(at, at)].T
            blocks = [replace(b, x=np.tensordot(turn, b.x, 1)) for b in blocks]
            at = classes.membership[0]
            traits = problem.basis[np.ix_(at, at)].T @ traits
        self.weight: Floats = data.weight.astype(dtype)
        self._size = np.abs(traits).max(axis=1)
        self._size[self._size == 0] = 1
        self.traits, self._trait_weight = traits, self.weight
        if (traits == traits[:, :1]).all():  # One prior serves everyone.
            self.traits, self._trait_weight = traits[:, :1], self.weight.sum()[None]
        self._traits = (self.traits / self._size[:, None]).astype(dtype)
        self._counts = [_Counts(counts, dtype) for counts in data.counts]
        self._kernels: list[list[Kernel]] = [
            [
                SurrogateLogit(b, dtype)
                if rule.is_logit and not b.virtual_reference
                else partial(_RuleEvaluation, rule, b)
                for b in blocks
            ]
            for rule, _ in classes.groups
        ]
        self.is_logit = all(rule.is_logit for rule in classes.rules)
        cells = max(sum(b.x[0].size for b in blocks), len(self.weight))
        cells *= len(classes.rules) * (1 if self.is_logit else classes.width)
        self._batch = max(BATCH_CELLS // cells, 1)
        maximization, equalities = problem.maximization, problem.maximization.equalities
        self._free, self._scale = (
            maximization.free,
            maximization.scale[maximization.free],
        )
        self.lower = maximization.lower[self._free] * self._scale
        self.upper = maximization.upper[self._free] * self._scale
        self._slope = np.eye(len(self._free))[self._free] / self._scale[:, None]
        self._origin = np.where(self._free, 0, problem.start)
        if equalities is not None:
            self._slope = self._slope @ equalities.matrix.T
            self._origin = equalities.expand(self._origin)
        self._to_coefs = self._slope @ classes.spread.T

    def point(self, params: Floats) -> Floats:
        """Return the nearest points to some parameters."""
        return np.clip(params[..., self._free] * self._scale, self.lower, self.upper)

    def params(self, points: Floats) -> Floats:
        """Return all the parameters of some points."""
        return points @ self._slope + self._origin

    def coefs(self, points: Floats) -> Floats:
        """Return the coefs of some points."""
        flat = self.params(points) @ self.classes.spread.T
        return flat.reshape(*points.shape[:-1], *self.classes.index.shape)

    def _batches(self, n: int) -> list[slice]:
        return [slice(at, at + self._batch) for at in range(0, n, self._batch)]

    def _classes(
        self, coefs: Floats
    ) -> tuple[Floats, list[list[SurrogateEvaluation | _RuleEvaluation]]]:
        """Return each class's log-likelihoods (B, S, N), and the rules' workings."""
        out, found = np.zeros((*coefs.shape[:2], len(self.weight)), self._dtype), []
        for (rule, at), kernels in zip(self.classes.groups, self._kernels, strict=True):
            own = coefs[:, at, : len(rule.names)].reshape(-1, len(rule.names))
            found.append([kernel(own) for kernel in kernels])
            where = slice(None) if len(self._kernels) == 1 else at
            for counts, each in zip(self._counts, found[-1], strict=True):
                sums = counts.by_person(each.loglike)
                out[:, where] += sums.reshape(len(out), len(at), -1)
        return out, found

    def _derivatives(
        self,
        found: list[list[SurrogateEvaluation | _RuleEvaluation]],
        mass: Floats,
        score: Floats,
        information: Floats | None = None,
    ) -> None:
        """Add those of the classes' logits, whose respondents have weights `mass`."""
        for (rule, at), evaluations in zip(self.classes.groups, found, strict=True):
            own = mass if len(found) == 1 else mass[:, at]
            own, k = own.reshape(-1, mass.shape[2]), len(rule.names)
            for counts, each in zip(self._counts, evaluations, strict=True):
                weight = counts.by_set(own)
                score[:, at, :k] += each.score(weight).reshape(len(mass), -1, k)
                if information is not None:
                    part = each.information(weight).reshape(len(mass), -1, k, k)
                    information[:, at, :k, at, :k] += part.swapaxes(0, 1)

    def class_fits(self, coefs: Floats) -> Floats:
        """Return each respondent's log-likelihood in each class, (B, S, N)."""
        parts = self._batches(len(coefs))
        return np.concatenate([self._classes(coefs[at])[0] for at in parts])

    def class_scores(self, coefs: Floats, people: Floats) -> Floats:
        """Return the score of one respondent (B, S) for each row of coefs."""
        score = np.zeros(coefs.shape)
        for at in self._batches(len(coefs)):
            mass = people[at, :, None] == np.arange(len(self.weight))
            found = self._classes(coefs[at])[1]
            self._derivatives(found, mass.astype(self._dtype), score[at])
        return score

    def __call__(self, points: Floats, curved: bool = False) -> Points:
        """Evaluate some points; with `curved`, find EM's information too."""
        coefs = self.coefs(points)
        batches = [coefs[at] for at in self._batches(len(points))]
        evaluate = partial(self._evaluate, curved=curved)
        parts = list(threads.apply(evaluate, batches, self._task.sample.workers))
        value, score, fits, information = map(np.concatenate, zip(*parts, strict=True))
        score = score @ self._to_coefs.T
        valid = np.isfinite(value) & np.isfinite(score).all(axis=1)
        if (equalities := self._task.maximization.equalities) is not None:
            params = self.params(points)
            valid &= ((params >= equalities.lower) & (params <= equalities.upper)).all(
                axis=1
            )
        if curved:
            information = np.nan_to_num(self._to_coefs @ information @ self._to_coefs.T)
        value[~valid], score[~valid] = -np.inf, 0
        return Points(value, score, fits, information)

    def _evaluate(self, coefs: Floats, curved: bool) -> Points:
        (b, s, whole), k, traits = coefs.shape, self.classes.width, self._traits
        index = (coefs[:, :, k:] * self._size).astype(self._dtype).reshape(b * s, -1)
        index = (index @ traits).reshape(b, s, -1)
        prior, divisor = _softmax(index)
        joint, found = self._classes(coefs)
        joint += index
        mass, fits = _softmax(joint)
        fits = (fits - divisor)[:, 0].astype(float)
        mass *= self.weight
        value, score = fits @ self.data.weight, np.zeros(coefs.shape)
        information = np.zeros((b, s, whole, s, whole)) if curved else None
        self._derivatives(found, mass, score, information)
        if traits.shape[1] == 1:
            mass = mass.sum(axis=2, keepdims=True)
        mass -= prior * self._trait_weight
        score[:, :, k:] = (mass.reshape(b * s, -1) @ traits.T).reshape(b, s, -1)
        if self._penalized:
            weights = [counts.by_set(self.weight[None]) for counts in self._counts]
            logits = cast("list[list[SurrogateEvaluation]]", found)
            extra = rough_penalty(
                logits, self.classes, weights, prior, traits, self._trait_weight
            )
            share = self._task.maximization.mean_weight / self.data.inflation
            value, score = value + share * extra[0], score + share * extra[1]
        score[:, :, k:] *= self._size
        if information is None:
            return Points(value, score.reshape(b, -1), fits, np.empty(0))
        shares = membership_information(prior, traits, self._trait_weight)
        information[:, :, k:, :, k:] = shares * self._size[:, None, None] * self._size
        square = information.reshape(b, s * whole, -1)
        return Points(value, score.reshape(b, -1), fits, square)


EM_STEPS, _CHECK, _REFRESH = 3, 4, 24
# Squared distances between two fits' log-likelihoods, summed over the respondents.
# Near an optimum this is twice the gap in the objective, whatever the classes' order.
_SAME, _RETURNED = 1.0, 0.3


@dataclass
class Peak:
    """The end of a climb. `hits` counts the climbs that came to it."""

    point: Floats
    value: float
    fits: Floats
    origin: Floats
    brief: float
    finished: bool
    hits: int = 1


@dataclass
class Peaks:
    """The distinct optima so far, from the highest down."""

    weight: Floats
    found: list[Peak] = field(default_factory=list)
    count: int = 0

    def distances(self, fits: Floats, most: int) -> Floats:
        """Return the distances (B, most) of some fits from the highest optima."""
        known = np.array([peak.fits for peak in self.found[:most]])
        known, fits = known - known[0], fits - known[0]
        weighted = known * self.weight
        own = (fits**2 @ self.weight)[:, None] + (weighted * known).sum(axis=1)
        return own - 2 * fits @ weighted.T

    def add(self, new: Peak) -> Peak:
        """Record the end of a climb, and return the optimum that it belongs to."""
        near = (p for p in self.found if abs(p.value - new.value) < _SAME)
        same = (p for p in near if (p.fits - new.fits) ** 2 @ self.weight < _SAME)
        if (peak := next(same, None)) is None:
            self.found.append(peak := new)
            self.count += 1
        else:
            peak.hits += 1
            if new.value > peak.value:
                peak.point, peak.value, peak.fits = new.point, new.value, new.fits
                peak.origin = new.origin
        self.found.sort(key=lambda p: -p.value)
        return peak

    def returned(self, value: Floats, fits: Floats) -> Mask:
        """Mark the climbs that are just below one of the highest optima."""
        if not self.found:
            return np.zeros(len(value), dtype=bool)
        below = value[:, None] < [peak.value for peak in self.found[:12]]
        return (below & (self.distances(fits, 12) < _RETURNED)).sum(axis=1) > 0


def _inverted(information: Floats, points: Floats) -> Floats:
    """Invert with a ridge, so that an empty class takes no leap."""
    at = np.arange(points.shape[1])
    own = np.abs(information[:, at, at])
    information[:, at, at] = own * (1 + 1e-5) + 0.05 / (1 + points**2)
    return np.linalg.inv(information)


def ascend(
    mixture: RoughMixture,
    starts: Floats,
    peaks: Peaks,
    floor: float,
    maxiter: int,
    tolerance: float = 2e-3,
) -> list[Peak]:
    """Climb from each start, and give up on those that will end below `floor`."""
    lower, upper, ends = mixture.lower, mixture.upper, {}
    point, which = starts.copy(), np.arange(len(starts))
    value, score, fits, information = mixture(point, True)
    inverse, length = _inverted(information, point), np.ones(len(point))
    before, brief = value.copy(), value.copy()
    for i in range(1, maxiter + 1):
        free = ~(((point <= lower) & (score < 0)) | ((point >= upper) & (score > 0)))
        step = (inverse @ (score * free)[..., None])[..., 0] * free
        reach = (np.abs(step) / (2 + np.abs(point) / 2)).max(axis=1)
        trial = (point + step * (length / np.maximum(reach, 1))[:, None]).clip(
            lower, upper
        )
        curved = i <= EM_STEPS or i % _REFRESH == _REFRESH // 2
        new = mixture(trial, curved)
        step, change = trial - point, (score - new.score) * free
        bend, kept = (step * change).sum(axis=1), new.value > value
        if not curved:
            # A step that failed still tells the curvature.
            valid = (bend > 1e-9) & (new.value > value - 5)
            rate = np.where(valid, 1 / bend, 0)[:, None]
            pull = (inverse @ change[..., None])[..., 0]
            grown = 1 + rate * (pull * change).sum(axis=1, keepdims=True)
            other = rate * (grown * step / 2 - pull)
            inverse += np.stack([step, other], 2) @ np.stack([other, step], 1)
        elif kept.any():
            inverse[kept] = _inverted(new.information[kept], trial[kept])
        # Where the slope has hardly fallen, the step was too short.
        short = bend < 0.2 * (step * score).sum(axis=1)
        longer = np.where(short & (i > EM_STEPS), 2 * length, np.minimum(3 * length, 1))
        length = np.where(kept, np.minimum(longer, 64), np.minimum(length, 1) / 3)
        point[kept], value[kept] = trial[kept], new.value[kept]
        score[kept], fits[kept] = new.score[kept], new.fits[kept]
        if i <= _CHECK:
            brief[which] = value
        if i % _CHECK and i < maxiter:
            continue
        gain = np.nan_to_num(value - before)
        finished = (gain < tolerance) & ((length > 0.1) | (length < 1e-4))
        finished |= peaks.returned(value, fits) | (i == maxiter)
        done = finished | (
            (i > 2 * _CHECK) & (length > 0.1) & (value + 10 * gain < floor)
        )
        for j, at in zip(np.flatnonzero(done), which[done].tolist(), strict=True):
            found = point[j].copy(), float(value[j]), fits[j].copy(), starts[at]
            ends[at] = Peak(*found, float(brief[at]), bool(finished[j]))
        if done.all():
            break
        point, value, score, fits = (a[~done] for a in (point, value, score, fits))
        inverse, length, which = inverse[~done], length[~done], which[~done]
        before = value.copy()
    return [ends[at] for at in range(len(starts))]
