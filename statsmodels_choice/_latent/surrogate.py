"""A cheap surrogate of the mixture's objective, maximised from many points at once.

It works on a `subsample.Subsample`, and has three parts, in this order.

`SurrogateLogit`
    One block's logit at M vectors of coefficients. With x_j the columns of row j less
    those of the chosen row, so that x_0 = 0, a set with rows j = 0, ..., J - 1 has

        ℓ    = -log Σ_j exp(x_j'β),     p_j = exp(x_j'β + ℓ)                       (a)
        ∇ℓ   = -x̄,                      x̄ = Σ_j p_j x_j                            (b)
        -∇²ℓ = Σ_j p_j x_j x_j' - x̄ x̄'                                             (c)
             = Σ_{i<j} p_i p_j (x_j - x_i)(x_j - x_i)'                             (d)

    In (d) only the probabilities depend on β, so its sum over the sets is one matrix
    product for all M. It has J (J - 1) / 2 terms, so large sets use (c).
`SurrogateMixture`
    The log-likelihood, the score (1) and the complete-data information (minus (2)) of
    `population`, with any `penalty`, for B points in one array operation. Unless
    penalised, it works in single precision.
`batched_bfgs`
    A local search from each point: a few EM steps, and then BFGS from EM's information.

Arrays have B points first, then S classes, and N respondents or n sets last. A point
has F free parameters.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from .._data.blocks import Block
from .._estimation.estimator import EstimationProblem
from .._rules.base import Rule
from .._typing import Floats, Ints, Mask
from .._utils import threads
from .penalty import membership_information, surrogate_penalty
from .population import Classes
from .subsample import deduplicated_subsample

# Unless a reason is given, these values are tuning choices.
_MIN_PEOPLE_PER_CLASS = 50
BATCH_CELLS = 200_000
"""Utilities in one array operation: small enough to stay in cache."""
# A product with the columns runs at full speed only for about so many coefficient
# vectors, which matters more than the cache. The second number bounds the memory.
_MIN_VECTORS = 48
_MAX_BATCH_CELLS = 2_000_000
_TABLE_CELLS = 16_000_000  # The most numbers in one table of outer products.
_MAX_PAIRED_ROWS = 6  # Up to this size of a set, (d) takes less time than (c).
# At these utilities, 1 is lost in rounding beside exp(v), yet nothing overflows.
_FLOAT32_UTILITY = 20
_FLOAT64_UTILITY = 200
_FLOAT32_PROBABILITY = 1e-9  # This floor keeps products from underflow, which is slow.
_DENSE_CELLS_PER_ENTRY = 20  # A fuller matrix of counts is multiplied as a dense one.
_MIN_LOG_SHARE = -23  # A share of 1e-10: the floor avoids slow underflow.

_EM_STEPS = 3  # The first steps of a local search use EM's information.
_RESET_INTERVAL = 24  # BFGS returns to it once in so many steps.
_CHECK_INTERVAL = 4  # Steps between the tests for stopping.
_MIN_GAIN = 2e-3  # A search that gains less between two tests has converged.
_GAIN_HORIZON = 10  # It is abandoned if so many such gains would not reach the floor.
_MAX_STEP_FACTOR = 64
# The distance between two fits is Σ_q w_q (ℓ_q - ℓ*_q)², which ignores the order of the
# classes. Near an optimum it is about twice the gap in the objective. Within the first
# distance two optima are one. Within the second of one of the highest optima, a search
# is taken to be returning to it.
_SAME_DISTANCE = 1.0
_RETURN_DISTANCE = 0.3
_N_RETURN_TARGETS = 12


class _OuterProducts:
    """Sums and quadratic forms of z z', for R fixed vectors z (K, R)."""

    def __init__(self, vectors: Floats) -> None:
        self._vectors = vectors
        self._upper = np.triu_indices(len(vectors))
        self._table = None  # The upper triangles (K (K + 1) / 2, R), if they fit.
        if self.fit_in_table(*vectors.shape):
            self._table = np.empty(
                (len(self._upper[0]), vectors.shape[1]), vectors.dtype
            )
            for row, a, b in zip(self._table, *self._upper, strict=True):
                np.multiply(vectors[a], vectors[b], out=row)

    @staticmethod
    def fit_in_table(k: int, n_vectors: int) -> bool:
        """Tell whether the products of so many vectors would be stored."""
        return k * (k + 1) // 2 * n_vectors <= _TABLE_CELLS

    def sums(self, weight: Floats) -> Floats:
        """Return Σ_r weight_rm z_r z_r' (M, K, K), for weights (R, M)."""
        z = self._vectors
        if self._table is None:
            return np.array([(z * w) @ z.T for w in np.ascontiguousarray(weight.T)])
        a, b = self._upper
        sums = np.empty((weight.shape[1], len(z), len(z)), z.dtype)
        sums[:, a, b] = sums[:, b, a] = (self._table @ weight).T
        return sums

    def forms(self, matrices: Floats) -> Floats:
        """Return z_r'A z_r (M, R) for each symmetric A of `matrices` (M, K, K)."""
        z = self._vectors
        if self._table is None:
            return np.array([((matrix @ z) * z).sum(axis=0) for matrix in matrices])
        a, b = self._upper
        return (matrices[:, a, b] * np.where(a == b, 1, 2)) @ self._table


class SurrogateLogit:
    """One block's logit at very many coefficients, to about six digits.

    Everything that does not depend on the coefficients is done once.

    Attributes
    ----------
    column_scale : ndarray, shape (K,)
        The largest absolute value of each column.
    x : ndarray, shape (K, J - 1, n)
        The columns divided by that, so that any units fit into a short `dtype`.
    flat : ndarray, shape (K, (J - 1) × n)
        A view of `x`.
    offset : ndarray of shape (J - 1, n, 1), or None
    pair_products : _OuterProducts or None
        Those of x_j - x_i in (d), by j, then i, then the set; None if (c) is used.
    """

    def __init__(self, block: Block, dtype: type[np.floating]) -> None:
        k, n_others, n = block.x.shape
        largest = np.abs(block.x).max(axis=(1, 2), initial=0.0)
        self.column_scale = np.where(largest > 0, largest, 1.0)
        self.x = (block.x / self.column_scale[:, None, None]).astype(dtype, order="C")
        self.flat = self.x.reshape(k, -1)
        self.offset = None
        if block.offset is not None:
            self.offset = block.offset[..., None].astype(dtype)

        self.pair_products = None
        j, i = np.tril_indices(n_others + 1, -1)
        if n_others < _MAX_PAIRED_ROWS and _OuterProducts.fit_in_table(k, len(j) * n):
            all_rows = np.insert(self.x, 0, 0, axis=1)
            differences = all_rows[:, j] - all_rows[:, i]
            self.pair_products = _OuterProducts(differences.reshape(k, -1))

    @cached_property
    def row_products(self) -> _OuterProducts:
        """Those of x_j in (c)."""
        return _OuterProducts(self.flat)

    def __call__(self, betas: Floats) -> SurrogateEvaluation:
        """Evaluate each row of coefficients (M, K)."""
        return SurrogateEvaluation(self, betas)


class SurrogateEvaluation:
    """A `SurrogateLogit` at M vectors of coefficients.

    `loglike` (M, n) is (a). The methods sum over the sets with a `weight` (M, n), and
    their results are in the columns' original units. In memory M comes last, which is
    the order that the products with sparse counts need.
    """

    def __init__(self, data: SurrogateLogit, betas: Floats) -> None:
        dtype = data.x.dtype.type
        v = data.flat.T @ (betas * data.column_scale).astype(dtype).T
        v = v.reshape(*data.x.shape[1:], len(betas))  # (J - 1, n, M)
        if data.offset is not None:
            v += data.offset
        # Past the cap, the chosen row's 1 is lost in rounding, so the other rows can be
        # shifted down without it. That avoids overflow, and the floor underflow.
        cap = dtype(_FLOAT32_UTILITY if dtype is np.float32 else _FLOAT64_UTILITY)
        shift = None
        if not v.max() <= cap:
            shift = v.max(axis=0)
            shift -= cap
            shift.clip(0, np.inf, out=shift)  # It is faster than `np.maximum`.
            v -= shift
        v.clip(-cap, np.inf, out=v)
        self._data = data
        self._odds = np.exp(v, out=v)
        self._denominator = self._odds.sum(axis=0, initial=1)
        loglike = np.log(self._denominator)
        if shift is not None:
            loglike += shift
        loglike *= -1
        self.loglike = loglike.T

    def score(self, weight: Floats) -> Floats:
        """Return the gradient (M, K), by (b)."""
        data = self._data
        wp = self._odds * (weight.T / self._denominator)
        return (data.flat @ wp.reshape(-1, len(weight))).T * -data.column_scale

    @cached_property
    def _probabilities(self) -> Floats:
        """The p (J, n, M) of all rows, the chosen one first."""
        n_others, n, m = self._odds.shape
        p = np.empty((n_others + 1, n, m), self._odds.dtype)
        np.reciprocal(self._denominator, out=p[0])
        np.multiply(self._odds, p[0], out=p[1:])
        if p.dtype == np.float32:
            p.clip(_FLOAT32_PROBABILITY, np.inf, out=p)
        return p

    @cached_property
    def _p_and_mean(self) -> tuple[Floats, Floats]:
        """The unchosen rows' p (M, J - 1, n), and x̄ (M, K, n) of the scaled columns."""
        p = np.ascontiguousarray(self._probabilities[1:].transpose(2, 0, 1))
        return p, np.einsum("kjn,mjn->mkn", self._data.x, p)

    def information(self, weight: Floats) -> Floats:
        """Return the negative Hessian (M, K, K), by (c) or (d)."""
        data = self._data
        p = self._probabilities
        n_rows, n, m = p.shape
        wp = p[1:] * weight.T
        if data.pair_products is None:
            _, mean = self._p_and_mean
            weighted_mean = mean * np.ascontiguousarray(weight)[:, None]
            information = data.row_products.sums(wp.reshape(-1, m))
            information -= weighted_mean @ mean.swapaxes(1, 2)
        else:
            pair_weight = np.empty((math.comb(n_rows, 2), n, m), p.dtype)
            for j in range(1, n_rows):  # w p_j p_i, for all i < j.
                first = math.comb(j, 2)
                np.multiply(wp[j - 1], p[:j], out=pair_weight[first : first + j])
            information = data.pair_products.sums(pair_weight.reshape(-1, m))
        return information * np.outer(data.column_scale, data.column_scale)

    def jeffreys_score(self, weight: Floats, inverse: Floats) -> Floats:
        """Return this block's part (M, K) of the gradient of ½ log det(information).

        With A the `inverse` (M, K, K) of the information and c_j = x_j - x̄, a set adds
        ½ w Σ_j p_j (c_j'A c_j) c_j, over all J rows. That is a covariance, so it equals

            ½ w Σ_j p_j (h_j - Σ_i p_i h_i) x_j,      h_j = x_j'A x_j - 2 x_j'A x̄

        where h_j is c_j'A c_j less a constant. The chosen row has x = 0 and h = 0, and
        so drops out of both sums.
        """
        data = self._data
        p, mean = self._p_and_mean
        inverse = inverse * np.outer(data.column_scale, data.column_scale)
        h = data.row_products.forms(inverse).reshape(p.shape)
        h -= 2 * np.einsum("kjn,mkn->mjn", data.x, inverse @ mean)
        h -= (h * p).sum(axis=1, keepdims=True)
        h *= p * weight[:, None]
        return h.reshape(len(p), -1) @ data.flat.T * data.column_scale / 2


class _RuleEvaluation:
    """Any rule in the form of a `SurrogateEvaluation`."""

    def __init__(self, rule: Rule, block: Block, params: Floats) -> None:
        self._evaluation = rule.evaluate(params.T[..., None], block, 1)
        self.loglike = self._evaluation.loglike

    def score(self, weight: Floats) -> Floats:
        return self._evaluation.totals(np.ascontiguousarray(weight), 1)[0]

    def information(self, weight: Floats) -> Floats:
        # The outer product of the scores is never indefinite, and needs no Hessian.
        scores = self._evaluation.scores.swapaxes(0, 1)
        weighted = scores * np.ascontiguousarray(weight)[:, None]
        return weighted @ scores.swapaxes(1, 2)


_Kernel = Callable[[Floats], SurrogateEvaluation | _RuleEvaluation]
# For each distinct rule, its evaluation of each block.
_Evaluations = list[list[SurrogateEvaluation | _RuleEvaluation]]


def _kernel(rule: Rule, block: Block, dtype: type[np.floating]) -> _Kernel:
    """Return a function that evaluates a block at many values of a rule at once."""
    if rule.is_logit and not block.virtual_reference:
        return SurrogateLogit(block, dtype)
    return partial(_RuleEvaluation, rule, block)


class _Counts:
    """Products with one of the matrices `Subsample.counts`."""

    def __init__(self, counts: sparse.csr_matrix, dtype: type[np.floating]) -> None:
        counts = counts.astype(dtype)
        dense = math.prod(counts.shape) < _DENSE_CELLS_PER_ENTRY * counts.nnz
        self._by_person = counts.toarray() if dense else counts
        self._by_set = self._by_person.T if dense else counts.T.tocsr()

    def by_person(self, values: Floats) -> Floats:
        """Sum values (M, n) over each respondent's sets, to (M, N)."""
        return (self._by_person @ values.T).T

    def by_set(self, values: Floats) -> Floats:
        """Sum values (M, N) over each set's respondents, to (M, n)."""
        return (self._by_set @ values.T).T


class SurrogateValues(NamedTuple):
    """The surrogate at B points.

    Attributes
    ----------
    value : ndarray, shape (B,)
    score : ndarray, shape (B, F)
    loglikeobs : ndarray, shape (B, N)
        Each respondent's log-likelihood.
    information : ndarray, shape (B, F, F)
        That of EM's M-step; empty unless it was asked for.
    """

    value: Floats
    score: Floats
    loglikeobs: Floats
    information: Floats


def _softmax(values: Floats) -> tuple[Floats, Floats]:
    """Return the shares (B, S, N) of exp(values), and the log (B, 1, N) of the sum."""
    largest = values.max(axis=1, keepdims=True)
    shares = values - largest
    shares.clip(_MIN_LOG_SHARE, 0, out=shares)
    np.exp(shares, out=shares)
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    return shares, largest + np.log(total)


class SurrogateMixture:
    """A problem's objective on a deduplicated subsample of its data.

    A *point* (F,) holds the free parameters, in units of a moderate change. Its *coefs*
    (S, width + Z) are those of `Classes.coefs`.

    Attributes
    ----------
    data : Subsample
    covariates : ndarray, shape (Z, N)
        In the working basis; a single column if `has_common_prior`.
    lower, upper : ndarray, shape (F,)
        The bounds of a point.
    is_logit : bool
        Whether every class is a plain logit.
    """

    def __init__(
        self, problem: EstimationProblem, classes: Classes, penalized: bool
    ) -> None:
        self.classes = classes
        self._problem = problem
        self._penalized = penalized
        n_classes = len(classes.rules)
        min_people = _MIN_PEOPLE_PER_CLASS * n_classes
        self.data = deduplicated_subsample(problem.sample, min_people)
        # A determinant needs more digits than a sum does.
        self._dtype = dtype = np.float64 if penalized else np.float32
        self._weight: Floats = self.data.weight.astype(dtype)

        blocks, covariates = self._in_working_basis()
        self._set_covariates(covariates)
        self._counts = [_Counts(counts, dtype) for counts in self.data.counts]
        self._kernels = [
            [_kernel(rule, block, dtype) for block in blocks]
            for rule, _ in classes.groups
        ]
        self.is_logit = all(rule.is_logit for rule in classes.rules)
        # Other rules also hold a gradient for each row.
        cells = max(
            sum(math.prod(block.x.shape[1:]) for block in blocks), len(self._weight)
        )
        cells *= n_classes * (1 if self.is_logit else classes.width)
        self._points_per_chunk = max(BATCH_CELLS // cells, 1)
        self._workers = problem.sample.workers
        wanted = min(_MIN_VECTORS // n_classes, _MAX_BATCH_CELLS // cells)
        if self.is_logit and not penalized and wanted > self._points_per_chunk:
            self._points_per_chunk = wanted
            # Chunks so large repay threads, and are too few to spend one on a timing.
            self._workers = self._workers or threads.default_workers()

        # params = point @ _to_params + _offset, which obeys the equality constraints.
        maximization = problem.maximization
        self._free = maximization.free
        self._scale = maximization.scale[self._free]
        self.lower = maximization.lower[self._free] * self._scale
        self.upper = maximization.upper[self._free] * self._scale
        self._to_params = np.eye(len(self._free))[self._free] / self._scale[:, None]
        self._offset = np.where(self._free, 0, problem.start)
        if maximization.equalities is not None:
            self._to_params = self._to_params @ maximization.equalities.matrix.T
            self._offset = maximization.equalities.expand(self._offset)
        self._to_coefs = self._to_params @ classes.selection.T

    def _in_working_basis(self) -> tuple[list[Block], Floats]:
        """Return the subsample's blocks and covariates in the optimiser's basis."""
        problem = self._problem
        if problem.working is problem.sample:
            return self.data.blocks, self.data.covariates
        # Every class has the same rotations, so read those of the first.
        beta = self.classes.index[0, : self.classes.k]
        gamma = self.classes.membership[0]
        rotation = problem.basis[np.ix_(beta, beta)].T
        blocks = [
            replace(block, x=np.tensordot(rotation, block.x, 1))
            for block in self.data.blocks
        ]
        return blocks, problem.basis[np.ix_(gamma, gamma)].T @ self.data.covariates

    def _set_covariates(self, covariates: Floats) -> None:
        """Store them, and a copy within ±1 in the working precision."""
        self._covariate_scale = np.abs(covariates).max(axis=1)
        self._covariate_scale[self._covariate_scale == 0] = 1
        self.has_common_prior = bool((covariates == covariates[:, :1]).all())
        if self.has_common_prior:
            self.covariates = covariates[:, :1]
            self._prior_weight = self._weight.sum()[None]
        else:
            self.covariates = covariates
            self._prior_weight = self._weight
        scaled = self.covariates / self._covariate_scale[:, None]
        self._scaled_covariates = scaled.astype(self._dtype)

    def point(self, params: Floats) -> Floats:
        """Return the points (..., F) within the bounds that are nearest to `params`."""
        return np.clip(params[..., self._free] * self._scale, self.lower, self.upper)

    def params(self, points: Floats) -> Floats:
        """Return all the parameters of points (..., F)."""
        return points @ self._to_params + self._offset

    def coefs(self, points: Floats) -> Floats:
        """Return the coefs (..., S, width + Z) of points (..., F)."""
        flat = self.params(points) @ self.classes.selection.T
        return flat.reshape(*points.shape[:-1], *self.classes.index.shape)

    def _chunks(self, n_points: int) -> list[slice]:
        """Divide the points evenly, in a way that does not depend on the threads."""
        n_chunks = -(-n_points // self._points_per_chunk)
        if 1 < n_chunks < n_points:  # An odd one would leave a thread idle.
            n_chunks += n_chunks % 2
        edges = [n_points * i // n_chunks for i in range(n_chunks + 1)]
        return [slice(begin, end) for begin, end in itertools.pairwise(edges)]

    def _evaluate_classes(self, coefs: Floats) -> tuple[Floats, _Evaluations]:
        """Return log L (B, S, N), and the evaluations that give its derivatives."""
        loglikes = np.zeros((*coefs.shape[:2], len(self._weight)), self._dtype)
        evaluations = []
        groups = self.classes.groups
        for (rule, members), kernels in zip(groups, self._kernels, strict=True):
            betas = coefs[:, members, : len(rule.names)].reshape(-1, len(rule.names))
            by_block = [kernel(betas) for kernel in kernels]
            evaluations.append(by_block)
            places = slice(None) if len(groups) == 1 else members  # Spares a copy.
            for counts, evaluation in zip(self._counts, by_block, strict=True):
                sums = counts.by_person(evaluation.loglike)
                loglikes[:, places] += sums.reshape(len(coefs), len(members), -1)
        return loglikes, evaluations

    def _add_class_derivatives(
        self,
        evaluations: _Evaluations,
        class_weight: Floats,
        score: Floats,
        information: Floats | None = None,
    ) -> None:
        """Add the derivatives by β of Σ class_weight × log L, for weights (B, S, N)."""
        b, _, n_people = class_weight.shape
        groups = self.classes.groups
        for (rule, members), by_block in zip(groups, evaluations, strict=True):
            k = len(rule.names)
            weight = class_weight if len(groups) == 1 else class_weight[:, members]
            weight = weight.reshape(-1, n_people)
            for counts, evaluation in zip(self._counts, by_block, strict=True):
                set_weight = counts.by_set(weight)
                score[:, members, :k] += evaluation.score(set_weight).reshape(b, -1, k)
                if information is not None:
                    blocks = evaluation.information(set_weight).reshape(b, -1, k, k)
                    information[:, members, :k, members, :k] += blocks.swapaxes(0, 1)

    def class_loglikes(self, coefs: Floats) -> Floats:
        """Return log L (B, S, N): each respondent's log-likelihood in each class."""

        def evaluate(chunk: slice) -> Floats:
            return self._evaluate_classes(coefs[chunk])[0]

        by_chunk = threads.apply(evaluate, self._chunks(len(coefs)), self._workers)
        return np.concatenate(list(by_chunk))

    def class_scores(self, coefs: Floats, people: Ints) -> Floats:
        """Return, for each row of `coefs`, g_qs of its respondent in people (B, S)."""
        score = np.zeros(coefs.shape)
        for chunk in self._chunks(len(coefs)):
            indicator = people[chunk, :, None] == np.arange(len(self._weight))
            _, evaluations = self._evaluate_classes(coefs[chunk])
            weight = indicator.astype(self._dtype)
            self._add_class_derivatives(evaluations, weight, score[chunk])
        return score

    def __call__(
        self, points: Floats, with_information: bool = False
    ) -> SurrogateValues:
        """Evaluate points (B, F). An infeasible one has value -inf and no score."""
        coefs = self.coefs(points)
        chunks = [coefs[chunk] for chunk in self._chunks(len(points))]
        evaluate = partial(self._evaluate, with_information=with_information)
        by_chunk = list(threads.apply(evaluate, chunks, self._workers))
        value, score, loglikeobs, information = map(
            np.concatenate, zip(*by_chunk, strict=True)
        )
        score = score @ self._to_coefs.T
        if with_information:
            information = np.nan_to_num(self._to_coefs @ information @ self._to_coefs.T)

        valid = np.isfinite(value) & np.isfinite(score).all(axis=1)
        equalities = self._problem.maximization.equalities
        if equalities is not None:  # The dependent parameters have bounds too.
            params = self.params(points)
            within = (params >= equalities.lower) & (params <= equalities.upper)
            valid &= within.all(axis=1)
        value[~valid] = -np.inf
        score[~valid] = 0
        return SurrogateValues(value, score, loglikeobs, information)

    def _evaluate(self, coefs: Floats, with_information: bool) -> SurrogateValues:
        """Evaluate one chunk, with derivatives by the flattened `coefs`."""
        b, s, row_length = coefs.shape
        gamma = slice(self.classes.width, None)
        covariates = self._scaled_covariates
        scale = self._covariate_scale

        # The E-step: ℓ_q = log Σ_s exp(γ_s'z_q) L_qs - log Σ_s exp(γ_s'z_q).
        gammas = (coefs[:, :, gamma] * scale).astype(self._dtype).reshape(b * s, -1)
        log_odds = (gammas @ covariates).reshape(b, s, -1)
        prior, log_prior_total = _softmax(log_odds)
        log_joint, evaluations = self._evaluate_classes(coefs)
        log_joint += log_odds
        class_weight, log_joint_total = _softmax(log_joint)
        class_weight *= self._weight  # w_q h_qs
        loglikeobs = (log_joint_total - log_prior_total)[:, 0].astype(float)
        value = loglikeobs @ self.data.weight

        score: Floats = np.zeros(coefs.shape)
        information = None
        if with_information:
            information = np.zeros((b, s, row_length, s, row_length))
        self._add_class_derivatives(evaluations, class_weight, score, information)

        # The score by γ_s is Σ_q w_q (h_qs - π_qs) z_q.
        residual = class_weight
        if self.has_common_prior:
            residual = residual.sum(axis=2, keepdims=True)
        residual -= prior * self._prior_weight
        by_gamma = residual.reshape(b * s, -1) @ covariates.T
        score[:, :, gamma] = by_gamma.reshape(b, s, -1)

        if self._penalized:
            penalty, gradient = self._penalty(evaluations, prior)
            value = value + penalty
            score = score + gradient
        score[:, :, gamma] *= scale  # Undo the scaling of the covariates.
        score = score.reshape(b, -1)
        if information is None:
            return SurrogateValues(value, score, loglikeobs, np.empty(0))
        membership = membership_information(prior, covariates, self._prior_weight)
        information[:, :, gamma, :, gamma] = membership * scale[:, None, None] * scale
        square = information.reshape(b, s * row_length, -1)
        return SurrogateValues(value, score, loglikeobs, square)

    def _penalty(
        self, evaluations: _Evaluations, prior: Floats
    ) -> tuple[Floats, Floats]:
        """Return the penalty and its gradient, on the scale of the subsample."""
        value, gradient = surrogate_penalty(
            # Only plain logits can be penalised.
            cast("list[list[SurrogateEvaluation]]", evaluations),
            self.classes,
            [counts.by_set(self._weight[None]) for counts in self._counts],
            prior,
            self._scaled_covariates,
            self._prior_weight,
        )
        factor = self._problem.maximization.mean_weight / self.data.inflation
        return factor * value, factor * gradient


@dataclass
class LocalOptimum:
    """Where a local search of the surrogate ended.

    Attributes
    ----------
    point, value, loglikeobs
        As in `SurrogateValues`, for one point.
    start : ndarray
        The point that it began at.
    brief_value : float
        Its value at the first test for stopping.
    finished : bool
        False if the search was abandoned.
    hits : int
        The number of searches that came here.
    """

    point: Floats
    value: float
    loglikeobs: Floats
    start: Floats
    brief_value: float
    finished: bool
    hits: int = 1


@dataclass
class LocalOptima:
    """The distinct optima so far, `ranked` from the highest down.

    `weight` is that of the respondents; `count` includes optima since forgotten.
    """

    weight: Floats
    ranked: list[LocalOptimum] = field(default_factory=list)
    count: int = 0

    def _are_same(self, a: LocalOptimum, b: LocalOptimum) -> bool:
        if not abs(a.value - b.value) < _SAME_DISTANCE:
            return False
        return bool((a.loglikeobs - b.loglikeobs) ** 2 @ self.weight < _SAME_DISTANCE)

    def add(self, new: LocalOptimum) -> LocalOptimum:
        """Record the result of a search, and return the optimum that it belongs to."""
        optimum = next((old for old in self.ranked if self._are_same(old, new)), None)
        if optimum is None:
            optimum = new
            self.ranked.append(new)
            self.count += 1
        else:
            optimum.hits += 1
            if new.value > optimum.value:
                optimum.point = new.point
                optimum.value = new.value
                optimum.loglikeobs = new.loglikeobs
                optimum.start = new.start
        self.ranked.sort(key=lambda each: -each.value)
        return optimum

    def returning(self, value: Floats, loglikeobs: Floats) -> Mask:
        """Mark those of B searches that are just below one of the highest optima."""
        targets = self.ranked[:_N_RETURN_TARGETS]
        if not targets:
            return np.zeros(len(value), dtype=bool)
        # |a - b|² = |a|² + |b|² - 2a'b, centred on the best fit against cancellation.
        known = np.array([target.loglikeobs for target in targets])
        current = loglikeobs - known[0]
        known = known - known[0]
        weighted = known * self.weight
        squares = (current**2 @ self.weight)[:, None] + (weighted * known).sum(axis=1)
        distance = squares - 2 * current @ weighted.T
        below = value[:, None] < [target.value for target in targets]
        return (below & (distance < _RETURN_DISTANCE)).sum(axis=1) > 0


def _ridge_inverse(information: Floats, points: Floats) -> Floats:
    """Invert (B, F, F) after adding a ridge in place, which restrains empty classes.

    The ridge fades as a parameter grows, so that a separated class can keep growing.
    """
    i = np.arange(points.shape[1])
    diagonal = np.abs(information[:, i, i])
    information[:, i, i] = diagonal * (1 + 1e-5) + 0.05 / (1 + points**2)
    return np.linalg.inv(information)


def _bfgs_update(
    inverse: Floats, step: Floats, score_fall: Floats, curvature: Floats, valid: Mask
) -> None:
    """Update the `valid` inverse negative Hessians V (B, F, F), in place.

    For a step s over which the score fell by y, and ρ = 1 / `curvature` = 1 / s'y,

        V ← (I - ρ s y') V (I - ρ y s') + ρ s s' = V + s u' + u s',
        u = ρ [(1 + ρ y'Vy) s / 2 - Vy].
    """
    rho = np.where(valid, 1 / curvature, 0)[:, None]
    v_y = (inverse @ score_fall[..., None])[..., 0]
    factor = 1 + rho * (v_y * score_fall).sum(axis=1, keepdims=True)
    u = rho * (factor * step / 2 - v_y)
    inverse += np.stack([step, u], 2) @ np.stack([u, step], 1)


class _RunningSearches:
    """The state of the B local searches that have not stopped.

    There is no line search. Each step costs one evaluation and is accepted if the value
    rises; `step_factor` (B,) then adapts the length of the next one.
    """

    def __init__(self, mixture: SurrogateMixture, starts: Floats) -> None:
        self._mixture = mixture
        self.ids = np.arange(len(starts))
        self.point = starts.copy()
        self.value, self.score, self.loglikeobs, information = mixture(self.point, True)
        self.inverse = _ridge_inverse(information, self.point)
        self.step_factor = np.ones(len(starts))

    def advance(self, iteration: int) -> None:
        """Try one step in every search."""
        point = self.point
        score = self.score
        lower = self._mixture.lower
        upper = self._mixture.upper
        at_bound = ((point <= lower) & (score < 0)) | ((point >= upper) & (score > 0))
        free = ~at_bound
        direction = (self.inverse @ (score * free)[..., None])[..., 0] * free
        # At a factor of one, no parameter moves by more than 2 plus half its size.
        excess = (np.abs(direction) / (2 + np.abs(point) / 2)).max(axis=1)
        length = self.step_factor / np.maximum(excess, 1)
        trial = (point + direction * length[:, None]).clip(lower, upper)

        is_em = iteration <= _EM_STEPS
        resets = is_em or iteration % _RESET_INTERVAL == _RESET_INTERVAL // 2
        new = self._mixture(trial, with_information=resets)
        accepted = new.value > self.value
        step = trial - point
        score_fall = (score - new.score) * free
        curvature = (step * score_fall).sum(axis=1)
        if not resets:
            # A rejected step still tells the curvature, unless it fell far.
            valid = (curvature > 1e-9) & (new.value > self.value - 5)
            _bfgs_update(self.inverse, step, score_fall, curvature, valid)
        elif accepted.any():
            information = new.information[accepted]
            self.inverse[accepted] = _ridge_inverse(information, trial[accepted])

        # Where the derivative along it has hardly fallen, the step was too short, so
        # double the factor. Other successes return it towards 1; a failure cuts it.
        too_short = (curvature < 0.2 * (step * score).sum(axis=1)) & (not is_em)
        factor = self.step_factor
        raised = np.where(too_short, 2 * factor, np.minimum(3 * factor, 1))
        raised = np.minimum(raised, _MAX_STEP_FACTOR)
        self.step_factor = np.where(accepted, raised, np.minimum(factor, 1) / 3)
        self.point[accepted] = trial[accepted]
        self.value[accepted] = new.value[accepted]
        self.score[accepted] = new.score[accepted]
        self.loglikeobs[accepted] = new.loglikeobs[accepted]

    def keep(self, running: Mask) -> None:
        """Drop the searches that are not `running`."""
        self.ids = self.ids[running]
        self.point = self.point[running]
        self.value = self.value[running]
        self.score = self.score[running]
        self.loglikeobs = self.loglikeobs[running]
        self.inverse = self.inverse[running]
        self.step_factor = self.step_factor[running]


def batched_bfgs(
    mixture: SurrogateMixture,
    starts: Floats,
    known: LocalOptima,
    floor: float,
    maxiter: int,
) -> list[LocalOptimum]:
    """Maximise from each start (B, F); abandon those that will end below `floor`."""
    searches = _RunningSearches(mixture, starts)
    checked_value = searches.value.copy()
    brief_value = searches.value.copy()
    results = {}
    for iteration in range(1, maxiter + 1):
        searches.advance(iteration)
        value = searches.value
        if iteration <= _CHECK_INTERVAL:
            brief_value[searches.ids] = value
        if iteration % _CHECK_INTERVAL and iteration < maxiter:
            continue

        gain = np.nan_to_num(value - checked_value)
        # A small gain means little while rejections are still shortening the steps.
        full_steps = searches.step_factor > 0.1
        stalled = searches.step_factor < 1e-4
        finished = (gain < _MIN_GAIN) & (full_steps | stalled)
        finished |= known.returning(value, searches.loglikeobs) | (iteration == maxiter)
        hopeless = full_steps & (value + _GAIN_HORIZON * gain < floor)
        stopped = finished | (hopeless & (iteration > 2 * _CHECK_INTERVAL))
        for row in np.flatnonzero(stopped):
            i = int(searches.ids[row])
            results[i] = LocalOptimum(
                point=searches.point[row].copy(),
                value=float(value[row]),
                loglikeobs=searches.loglikeobs[row].copy(),
                start=starts[i],
                brief_value=float(brief_value[i]),
                finished=bool(finished[row]),
            )
        if stopped.all():
            break
        searches.keep(~stopped)
        checked_value = searches.value.copy()
    return [results[i] for i in range(len(starts))]
