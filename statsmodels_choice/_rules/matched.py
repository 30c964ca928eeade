"""The exact conditional likelihood of matched sets with several cases.

A set has J rows with utilities v_j = x_j'β, and y_j = 1 marks its m cases. Given m,

    L = exp(Σ_j y_j v_j) / Σ_S exp(Σ_{j in S} v_j)                                 (1)

where S runs over all subsets of m rows. These are never listed.

**Independent rows.** Adding a constant to all v_j does not change (1). Let each row be
a case independently, with probability p_j = expit(v_j - t), and let M count the cases.
Multiplying (1) above and below by exp(-mt) Π_j (1 - p_j) gives

    log L = Σ_j [y_j log p_j + (1 - y_j) log(1 - p_j)] - log Pr(M = m)             (2)

for any t. It is chosen so that E M is about m. Then m is near the mode of M, Pr(M = m)
is at least about 1/J, and nothing overflows or underflows.

**Fourier inversion.** M has the characteristic function φ(θ) = Π_j f_j(θ), with
f_j = 1 - p_j + p_j exp(iθ). For the N angles θ_a = 2πa/N, the mean of exp(iθ_a (M - m))
is one if N divides M - m, and else zero. So

    Pr(M = m) = (1/N) Σ_a φ(θ_a) exp(-iθ_a m)                                      (3)

if M cannot be as far as N from m. `_angles` chooses N.

**A mixture.** Putting any function g(y) inside the same mean gives

    E[g(y) | M = m] = Σ_a ω_a E_a g(y)                                             (4)
    ω_a = φ(θ_a) exp(-iθ_a m) / (N Pr(M = m)),      π_aj = p_j exp(iθ_a) / f_j(θ_a)

where under E_a the y_j are independent, with "probabilities" π_aj. Both ω and π are
complex, but moments are polynomials in π, so a Bernoulli variable's cumulants hold:

    κ2 = π (1 - π),      κ3 = κ2 (1 - 2π),      κ4 = κ2 (1 - 6 κ2)                 (5)

The terms of θ and -θ are conjugate. So only angles below 180° are computed, those
above zero count twice, and the real part of the sum is taken.

**Derivatives.** (1) is an exponential family in T = Σ_j y_j x_j. Its score is T less
its mean, and its Hessian is minus its covariance, both given M = m. By (4), row j is a
case with probability π̄_j = Σ_a ω_a π_aj, and at angle a the mean of T exceeds the
overall mean by μ_a = Σ_j (π_aj - π̄_j) x_j. The law of total covariance gives

    ∇ log L  = Σ_j (y_j - π̄_j) x_j                                                 (6)
    ∇² log L = -Σ_j (Σ_a ω_a κ2_aj) x_j x_j' - Σ_a ω_a μ_a μ_a'                    (7)

No transpose is conjugated. `_MatchedEvaluation.firth_moments` derives the third and
fourth cumulants.

Axes are A angles, K columns, J rows and n sets. In subscripts of ``einsum`` they are
``a``; ``k``, ``b``, ``c`` or ``d``; ``j``; and ``n``.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.blocks import Block, with_reference
from .._numerics import linalg
from .._typing import Array, Floats, Ints
from .evaluation import (
    ChunkedEvaluation,
    Evaluation,
    chunk_slices,
    linear_predictor,
    weighted_sum,
    with_offset,
)

_COUNT_TOLERANCE = 0.3
"""How near E M is brought to m. Any t is exact, so this only has to be well below 1."""
_TAIL_CASES = 22
_TAIL_SDS = 9
"""By Bernstein's inequality, M is 22 + 9 sd from m with a probability below 1e-13."""
_NEGLIGIBLE = 50
"""An angle is left out if |φ| is below exp(-_NEGLIGIBLE)."""
_MOST_ANGLES = 34
"""The most that `_angles` keeps: where M has variance 25, all below π of N = 67."""


def evaluate(beta: Floats, block: Block, order: int) -> Evaluation:
    """Return the conditional log-likelihood of a block at β (K,), and derivatives."""
    chunks = _chunks(len(block.sets), len(block.rows), len(beta))
    if len(chunks) == 1:
        return _MatchedEvaluation(beta, block)

    def evaluate_chunk(sets: slice) -> Evaluation:
        return _MatchedEvaluation(beta, block.take(sets))

    return ChunkedEvaluation(evaluate_chunk, chunks, order)


def firth_moments(
    beta: Floats, block: Block, whiten: Floats, order: int
) -> tuple[Floats, ...]:
    """Return `_MatchedEvaluation.firth_moments` of a block, a chunk at a time."""
    sums: tuple[Floats, ...] = ()
    for sets in _chunks(len(block.sets), len(block.rows), len(beta) ** 2):
        terms = _MatchedEvaluation(beta, block.take(sets)).firth_moments(whiten, order)
        sums = tuple(map(np.add, sums, terms)) if sums else terms
    return sums


def inclusion_probabilities(utilities: Floats, cases: Ints) -> Floats:
    """Return π̄ (J, n), each row's probability of being among the `cases` (n,).

    They add up to the number of cases, which may also be 0, 1 or J.
    """
    n_rows = len(utilities)
    out = np.ones(utilities.shape) * (cases >= n_rows)
    uncertain = np.flatnonzero((cases > 0) & (cases < n_rows))
    for chunk in _chunks(len(uncertain), n_rows, 0):
        sets = uncertain[chunk]
        if len(sets):
            out[:, sets] = _CaseDistribution(utilities[:, sets], cases[sets]).inclusion
    return np.clip(out, 0.0, 1.0)


def tilted_log_odds(v: Floats, cases: Ints) -> Floats:
    """Return v - t (J, n), with t such that Σ_j expit(v_j - t) is about `cases`."""
    n_rows = len(v)
    # Start midway between the m-th largest utility and the next.
    ascending = np.sort(v, axis=0)
    position = (n_rows - cases)[None]
    above = np.take_along_axis(ascending, position, 0)[0]
    below = np.take_along_axis(ascending, position - 1, 0)[0]
    t = (above + below) / 2
    # At `high`, the J - m lower rows expect less than 1/e cases in all; at `low`, the
    # m upper rows expect less than 1/e controls. Bisect between the two.
    low = t - np.log(n_rows) - 1
    high = t + np.log(n_rows) + 1
    for _ in range(2 * n_rows.bit_length()):
        surplus = special.expit(v - t).sum(axis=0) - cases
        if not np.abs(surplus).max() > _COUNT_TOLERANCE:  # NaN stops it too.
            break
        low = np.where(surplus > 0, t, low)
        high = np.where(surplus > 0, high, t)
        t = np.where(np.abs(surplus) > _COUNT_TOLERANCE, (low + high) / 2, t)
    return v - t


def _chunks(n_sets: int, n_rows: int, cells_per_angle: int) -> list[slice]:
    """Cut the sets into chunks; an angle takes `cells_per_angle` besides the rows'."""
    n_angles = min(n_rows // 2 + 1, _MOST_ANGLES)
    complex_cells = n_angles * (n_rows + cells_per_angle)
    return chunk_slices(n_sets, 2 * complex_cells)


def _angles(variance: Floats, cases: Ints, n_rows: int) -> tuple[Floats, Floats]:
    """Return the angles θ (A, n) of (3), and their coefficients: 1/N, 2/N or zero.

    `variance` (n,) is that of M. As |f_j|² = 1 - 2 p_j (1 - p_j) (1 - cos θ), |φ| is at
    most exp(-variance (1 - cos θ)), so a large set needs only its first few angles.
    """
    variance = np.nan_to_num(variance)
    # N must exceed every distance from m that is possible and not negligibly rare.
    farthest = np.maximum(cases, n_rows - cases)
    tail = _TAIL_CASES + _TAIL_SDS * np.sqrt(variance)
    # An odd N avoids θ = π, where f_j vanishes if p_j = ½.
    n_angles = np.minimum(farthest + 1, tail).astype(int) | 1
    a = np.arange(n_angles.max() // 2 + 1)[:, None]
    angles = 2 * np.pi * a / n_angles
    used = (angles < np.pi) & (variance * (1 - np.cos(angles)) < _NEGLIGIBLE)
    coefficients = used / n_angles
    coefficients[1:] *= 2  # Each stands for its conjugate too.
    used_by_any_set = used.any(axis=1)
    return (angles * used)[used_by_any_set], coefficients[used_by_any_set]


def _row_sums(values: Array, x: Floats) -> Array:
    """Sum complex values (A, J, n) times columns (K, J, n) over rows, to (A, K, n)."""
    real = np.einsum("kjn,ajn->akn", x, values.real)
    imaginary = np.einsum("kjn,ajn->akn", x, values.imag)
    return real + 1j * imaginary


class _CaseDistribution:
    """The mixture (4), for utilities (J, n) and numbers of cases (n,).

    Under separation π is so near one that 1 - π would lose its digits. So the class
    works with ρ, the probability of each row's rarer outcome: ρ = 1 - π for a *likely*
    row (p > ½), and ρ = π for the others. Then π = likely + sign × ρ, with a sign of
    -1 for likely rows, and (5) becomes κ2 = ρ (1 - ρ) and κ3 = sign × κ2 (1 - 2ρ).
    """

    def __init__(self, utilities: Floats, cases: Ints) -> None:
        self._log_odds = tilted_log_odds(utilities, cases)
        p = special.expit(self._log_odds)
        self._one_less_p = special.expit(-self._log_odds)
        self._row_variance = p * self._one_less_p
        angles, coefficients = _angles(self._row_variance.sum(axis=0), cases, len(p))
        self._rotated_p = p * np.exp(1j * angles)[:, None]
        self._factors = self._one_less_p + self._rotated_p  # f (A, J, n)
        phi = self._factors.prod(axis=1)
        terms = phi * np.exp(-1j * angles * cases) * coefficients
        self._count_probability = terms.real.sum(axis=0)  # (3)
        self._omega = terms / self._count_probability  # (A, n)
        self._likely = self._log_odds > 0
        self._sign = np.where(self._likely, -1.0, 1.0)

    def _over_angles(self, values: Array) -> Floats:
        """Return Σ_a ω_a values_a (..., n), for values (A, ..., n)."""
        return np.einsum("a...n,an->...n", values, self._omega).real

    @cached_property
    def _rho(self) -> Array:
        """ρ (A, J, n), from π = p exp(iθ) / f and 1 - π = (1 - p) / f."""
        return np.where(self._likely, self._one_less_p, self._rotated_p) / self._factors

    @cached_property
    def _mean_rho(self) -> Floats:
        return self._over_angles(self._rho)

    @property
    def inclusion(self) -> Floats:
        """π̄ (J, n), each row's probability of being a case."""
        return self._likely + self._sign * self._mean_rho


class _AngleMoments(NamedTuple):
    """The pieces of `_MatchedEvaluation.firth_moments`, which defines the symbols."""

    z: Floats  # (K, J, n)
    squared_length: Floats  # z_j'z_j, (J, n)
    kappa2: Array  # (A, J, n)
    kappa3: Array  # (A, J, n)
    mean: Array  # μ, (A, K, n)
    cov: Array  # C, (A, K, K, n)
    tau: Array  # τ, (A, n)
    g: Array  # (A, K, n)
    set_weight: Floats  # (n,)
    weight: Array  # ω times the set's weight, (A, n)


class _MatchedEvaluation(_CaseDistribution):
    """An `Evaluation` of a block in which the first ``cases`` rows are the cases."""

    def __init__(self, beta: Floats, block: Block) -> None:
        cases = np.asarray(block.cases)
        v = linear_predictor(beta[:, None], block.x)
        super().__init__(with_reference(with_offset(v, block)), cases)
        self._block = block
        self._is_case = np.arange(len(block.rows))[:, None] < cases
        observed_log_odds = np.where(self._is_case, self._log_odds, -self._log_odds)
        if_independent = special.log_expit(observed_log_odds).sum(axis=0)
        self.loglike = if_independent - np.log(self._count_probability)  # (2)

    @cached_property
    def _x(self) -> Floats:
        """The columns (K, J, n), less their mean with weights p (1 - p).

        Given M = m, a shift of x does not change T less its mean. This one keeps the
        μ_a small, and so limits the cancellation in (7).
        """
        x = self._block.levels
        weight = self._row_variance + 1e-300  # All variances may underflow.
        centre = np.einsum("kjn,jn->kn", x, weight / weight.sum(axis=0))
        return x - centre[:, None]

    def _angle_means(self, x: Floats) -> Array:
        """Return μ_a = Σ_j (π_aj - π̄_j) x_j, of shape (A, K, n)."""
        return _row_sums(self._sign * (self._rho - self._mean_rho), x)

    def _mean_kappa2(self) -> Floats:
        """Return Σ_a ω_a κ2_aj, of shape (J, n)."""
        return self._over_angles(self._rho * (1 - self._rho))

    @cached_property
    def scores(self) -> Floats:
        """The gradient (K, n), by (6)."""
        # y - π̄, with the whole numbers subtracted first so that ρ keeps its digits.
        residuals = (self._is_case * 1.0 - self._likely) - self._sign * self._mean_rho
        return np.einsum("kjn,jn->kn", self._x, residuals)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian (7), a row (K, n) at a time."""
        x = self._x
        means = self._angle_means(x)
        kappa2 = self._mean_kappa2()
        for k, column in enumerate(x):
            within = np.einsum("kjn,jn->kn", x, column * kappa2)
            between = self._over_angles(means * means[:, k, None])
            yield -within - between

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (6) and, for order 2, the Hessian (7)."""
        score = weighted_sum(self.scores, weight)
        if order < 2:
            return [score]
        x = self._x
        k = len(x)
        set_weight = 1.0 if weight is None else weight
        kappa2 = self._mean_kappa2() * set_weight
        within = linalg.cross((x * kappa2).reshape(k, -1), x.reshape(k, -1))
        means = self._angle_means(x).swapaxes(0, 1).reshape(k, -1)  # (K, A × n)
        between = (means * (self._omega * set_weight).ravel()) @ means.T
        return [score, -within - between.real]

    def firth_moments(self, whiten: Floats, order: int) -> tuple[Floats, ...]:
        """Return the cumulants of T from which Firth's penalty has its derivatives.

        Let z_j = `whiten` x_j, and Z = Σ_j (y_j - π̄_j) z_j, the whitened T less its
        mean. With E for the mean given M = m, and Σ = E[Z Z'] for one set, the results
        are these, summed over the sets with their weights. Order 1 gives only `first`.

        Returns
        -------
        first : ndarray, shape (K,)
            E[(Z'Z) Z], the third cumulant with two indices contracted.
        fourth : ndarray, shape (K, K)
            E[(Z'Z) Z Z'] - tr(Σ) Σ - 2 Σ², the fourth with two indices contracted.
        third : ndarray, shape (K, K, K)
            E[Z_b Z_c Z_d], the third cumulant.

        Notes
        -----
        By (4), E is Σ_a ω_a E_a. At one angle Z = μ + ε, where μ = Σ_j (π_aj - π̄_j) z_j
        and ε = Σ_j (y_j - π_aj) z_j. That is a sum of independent terms of mean zero,
        so its cumulants are sums over rows, and its moments are::

            E_a[ε ε']         = C = Σ_j κ2_j z_j z_j'
            E_a[ε_b ε_c ε_d]  = Σ_j κ3_j z_jb z_jc z_jd
            E_a[(ε'ε) ε]      = s = Σ_j κ3_j (z_j'z_j) z_j
            E_a[(ε'ε) ε ε']   = Σ_j κ4_j (z_j'z_j) z_j z_j' + tr(C) C + 2 C²

        Write τ = E_a[Z'Z] = tr(C) + μ'μ, and g = s + 2 C μ. Multiply
        Z'Z = μ'μ + 2 μ'ε + ε'ε by Z = μ + ε and by Z Z' = μμ' + με' + εμ' + εε', and
        drop the terms that are linear in ε::

            E_a[(Z'Z) Z]      = g + τ μ                                            (8)
            E_a[(Z'Z) Z Z']   = Σ_j (κ4_j z_j'z_j + 2 κ3_j μ'z_j) z_j z_j'
                                + μ g' + g μ' + τ (C + μ μ') + 2 C²                (9)
            E_a[Z_b Z_c Z_d]  = Σ_j κ3_j z_jb z_jc z_jd
                                + μ_b C_cd + μ_c C_bd + μ_d C_bc + μ_b μ_c μ_d    (10)
        """
        m = self._angle_moments(whiten)
        first = np.einsum("an,abn->b", m.weight, m.g + m.tau[:, None] * m.mean)  # (8)
        if order < 2:
            return (first.real,)
        second = m.cov + m.mean[:, :, None] * m.mean[:, None]  # E_a[Z Z'] = C + μ μ'
        fourth = _fourth_moment(m, second)
        # The moment becomes the cumulant.
        sigma = self._over_angles(second)
        fourth -= np.einsum("n,ddn,bcn->bc", m.set_weight, sigma, sigma)
        fourth -= 2 * np.einsum("n,bdn,dcn->bc", m.set_weight, sigma, sigma)
        return first.real, fourth, _third_moment(m, second)

    def _angle_moments(self, whiten: Floats) -> _AngleMoments:
        """Compute z, and at each angle κ2, κ3, μ, C, τ and g."""
        z = np.tensordot(whiten, self._x, 1)
        squared_length = (z * z).sum(axis=0)
        kappa2 = self._rho * (1 - self._rho)
        kappa3 = self._sign * kappa2 * (1 - 2 * self._rho)
        mean = self._angle_means(z)
        cov = np.stack([_row_sums(kappa2 * column, z) for column in z], axis=1)
        tau = np.einsum("abbn->an", cov) + (mean * mean).sum(axis=1)
        s = _row_sums(kappa3 * squared_length, z)
        g = s + 2 * np.einsum("abcn,acn->abn", cov, mean)
        set_weight = self._block.weight
        if set_weight is None:
            set_weight = np.ones(z.shape[2])
        weight = self._omega * set_weight
        return _AngleMoments(
            z, squared_length, kappa2, kappa3, mean, cov, tau, g, set_weight, weight
        )


def _fourth_moment(m: _AngleMoments, second: Array) -> Floats:
    """Sum (9) over angles and sets, to (K, K); `second` is C + μ μ'."""
    # Σ_j (κ4 z'z + 2 κ3 μ'z) z z'
    kappa4 = m.kappa2 * (1 - 6 * m.kappa2)
    mean_dot_z = np.einsum("abn,bjn->ajn", m.mean, m.z)
    by_row = m.weight[:, None] * (kappa4 * m.squared_length + 2 * m.kappa3 * mean_dot_z)
    out = np.einsum("jn,bjn,cjn->bc", by_row.real.sum(axis=0), m.z, m.z, optimize=True)
    # μ g' + g μ' + τ (C + μ μ')
    mean_g = np.einsum("an,abn,acn->bc", m.weight, m.mean, m.g)
    tau_second = np.einsum("an,abcn->bc", m.weight * m.tau, second)
    out += (mean_g + mean_g.T + tau_second).real
    # 2 C²
    cov_squared = np.einsum("an,abdn,adcn->bc", m.weight, m.cov, m.cov, optimize=True)
    out += 2 * cov_squared.real
    return out


def _third_moment(m: _AngleMoments, second: Array) -> Floats:
    """Sum (10) over angles and sets, to (K, K, K); `second` is C + μ μ'."""
    # Σ_j κ3 z_b z_c z_d, a value of b at a time.
    by_row = (m.weight[:, None] * m.kappa3).real.sum(axis=0)
    z = m.z.reshape(len(m.z), -1)
    within = np.array([linalg.cross(z * (by_row * z_b).ravel(), z) for z_b in m.z])
    # The rest is μ_b (C + μ μ'/3)_cd, with each of b, c and d as the index of μ.
    bracket = (2 * m.cov + second) / 3
    rest = np.einsum("an,abn,acdn->bcd", m.weight, m.mean, bracket, optimize=True).real
    return within + rest + rest.transpose(1, 0, 2) + rest.transpose(1, 2, 0)
