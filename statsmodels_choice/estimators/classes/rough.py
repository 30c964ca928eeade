"""The mixture's objective at many points at once, accurate enough to rank them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..._typing import Floats
from ...data.blocks import Block
from ...estimation import threads
from ...estimation.task import Task
from ...populations.classes import Classes
from ...rules.base import Rule
from ...rules.linear import RoughEvaluation, RoughLogit
from .digest import digest
from .penalty import membership_information, rough_penalty

BATCH_CELLS = 200_000
"""Utilities in one array operation: few enough to stay in cache."""


class _RuleEvaluation:
    """Any rule in the form of a `RoughEvaluation`."""

    def __init__(self, rule: Rule, block: Block, params: Floats) -> None:
        self._found = rule.evaluate(params.T[..., None], block, 1)
        self.loglike = self._found.loglike

    def score(self, weight: Floats) -> Floats:
        return self._found.totals(weight, 1)[0]

    def information(self, weight: Floats) -> Floats:
        # Unlike the Hessian, this is never indefinite, and needs no curvature.
        scores = self._found.scores.swapaxes(0, 1)
        return (scores * weight[:, None]) @ scores.swapaxes(1, 2)


Kernel = Callable[[Floats], RoughEvaluation | _RuleEvaluation]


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

    def __init__(self, task: Task, classes: Classes, penalized: bool) -> None:
        self.classes, self._task, self._penalized = classes, task, penalized
        self.data = data = digest(task.sample, 50 * len(classes.rules))
        # A determinant needs more digits than a sum does.
        self._dtype = dtype = np.float64 if penalized else np.float32
        blocks, traits = data.blocks, data.traits
        if task.working is not task.sample:
            at = classes.index[0, : classes.k]
            turn = task.basis[np.ix_(at, at)].T
            blocks = [replace(b, x=np.tensordot(turn, b.x, 1)) for b in blocks]
            at = classes.membership[0]
            traits = task.basis[np.ix_(at, at)].T @ traits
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
                RoughLogit(b, dtype)
                if rule.is_logit and not b.phantom
                else partial(_RuleEvaluation, rule, b)
                for b in blocks
            ]
            for rule, _ in classes.groups
        ]
        self.is_logit = all(rule.is_logit for rule in classes.rules)
        cells = max(sum(b.x[0].size for b in blocks), len(self.weight))
        cells *= len(classes.rules) * (1 if self.is_logit else classes.width)
        self._batch = max(BATCH_CELLS // cells, 1)
        problem, ties = task.problem, task.problem.ties
        self._free, self._scale = problem.free, problem.scale[problem.free]
        self.lower = problem.lower[self._free] * self._scale
        self.upper = problem.upper[self._free] * self._scale
        self._slope = np.eye(len(self._free))[self._free] / self._scale[:, None]
        self._origin = np.where(self._free, 0, task.start)
        if ties is not None:
            self._slope = self._slope @ ties.matrix.T
            self._origin = ties.expand(self._origin)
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
    ) -> tuple[Floats, list[list[RoughEvaluation | _RuleEvaluation]]]:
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
        found: list[list[RoughEvaluation | _RuleEvaluation]],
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
        if (ties := self._task.problem.ties) is not None:
            params = self.params(points)
            valid &= ((params >= ties.lower) & (params <= ties.upper)).all(axis=1)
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
            logits = cast("list[list[RoughEvaluation]]", found)
            extra = rough_penalty(
                logits, self.classes, weights, prior, traits, self._trait_weight
            )
            share = self._task.problem.unit / self.data.inflation
            value, score = value + share * extra[0], score + share * extra[1]
        score[:, :, k:] *= self._size
        if information is None:
            return Points(value, score.reshape(b, -1), fits, np.empty(0))
        shares = membership_information(prior, traits, self._trait_weight)
        information[:, :, k:, :, k:] = shares * self._size[:, None, None] * self._size
        square = information.reshape(b, s * whole, -1)
        return Points(value, score.reshape(b, -1), fits, square)
