"""The chain under Huang and Wand's prior, which is weak and free of units.

The model, its axes and the steps of a sweep are those of `gibbs`: β_n ~ N(Δ z_n, Σ)
with Ω = Σ⁻¹. Write e_n = β_n - Δ z_n for a respondent's deviation. This chain holds
every coefficient times its column's scale, or a signed taste's logarithm over
`estimator.LOG_UNIT`. In those units the prior is

    ξ_k ~ N(0, 1 / λ),   λ = 1 / (ν A²)                                              (1)
    Σ | ξ ~ inverse Wishart(ν', diag(ξ²)),   ν' = ν + K - 1                          (2)
    Δ_kz ~ N(Δ₀_kz, 1 / a), independently of Σ.                                      (3)

Every sd is then half-t with ν degrees of freedom and the scale A, and for ν = 2 every
correlation is uniform. In a diagonal Σ each variance is ξ_k² / χ²(ν), so there ν' = ν.

Such a prior lets a variance come close to zero. The respondents then pin the population
down and it pins them, so the conjugate draws of `_draw_population` alone would stick.
The chain therefore also moves the population with the respondents attached, which is
called interweaving. There are two such Metropolis steps:

- `_shift_and_scale` moves Δ and ξ, and so the means and the sds.
- `_move_root` moves a square root of Σ, and so all the sds and correlations at once.

A diagonal Σ takes the first in every sweep, and a full Σ takes them in turn.

References: Huang and Wand, "Simple marginally noninformative prior distributions for
covariance matrices", whose a_k is 2 ν / ξ_k²; Yu and Meng, "To center or not to center:
that is not the question"; Neal, "MCMC using Hamiltonian dynamics".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._typing import Floats
from .gibbs import (
    Chain,
    Evaluated,
    Likelihoods,
    Schedule,
    acceptance_probability,
    inverse_roots,
    running_mean_step,
    step_factor,
    wishart_root,
)
from .likelihoods import RespondentLikelihoods
from .population import HierarchicalNormal

HALF_T_DF = 2.0
"""ν, which at 2 makes the correlations uniform."""
HALF_T_SCALE = 2.5
"""A, in units of utility in a typical set. A larger value is a weaker prior."""
_XI_PRECISION = 1 / (HALF_T_DF * HALF_T_SCALE**2)
"""λ of (1)."""

# Tuning choices, which change only how fast the chain mixes.
_FIRST_STEP_LENGTH = 0.5
_MOST_STEP_LENGTH = 1.7
"""ρ of `_shift_and_scale`. Above 1 it overshoots the mean, which speeds the chain."""
_SHIFT_ACCEPTANCE = 0.6
_TASTES_PER_LEAP = 3
_LEAST_LEAPS = 2
_MOST_LEAPS = 8
"""The leapfrog steps of `_move_root`; they must be shorter in more dimensions."""
_FIRST_LEAP = 0.2
_LONGEST_PATH = 3.0
"""Their number times ε. A path near π overshoots the mean most, which speeds the chain;
a longer one would be on its way back."""
_LEAST_LEAP_SHARE = 0.7
"""Each path takes a random share of ε, so that no direction always returns."""
_ROOT_ACCEPTANCE = 0.7

_SINGULAR = (
    "The tastes' covariance became singular. Use correlated=False, or "
    "priors={'scale': ...}."
)


class HalfTPrior(NamedTuple):
    """Δ₀ = `mean` (K, Z) and a = `precision` of (3), and whether Σ is diagonal.

    The mean is in the units of the data.
    """

    mean: Floats
    precision: float
    diagonal: bool


def _inverse_cholesky(matrix: Floats) -> Floats:
    """Return F = L⁻¹ for the lower Cholesky factor L, so that F'F is the inverse."""
    root, failed = lapack.dpotrf(matrix, lower=True)  # NumPy's wrappers cost more.
    if failed:
        raise np.linalg.LinAlgError(_SINGULAR)
    return lapack.dtrtri(root, lower=True)[0]


def _inverse(matrix: Floats) -> Floats:
    """Return the inverse, or NaN for a singular matrix, which rejects a proposal."""
    *_, inverse, failed = lapack.dgesv(matrix, np.eye(len(matrix)))
    return np.full_like(matrix, np.nan) if failed else inverse


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError(_SINGULAR)
    return values, vectors


class HalfTChain(Chain):
    """A chain that runs in units of the columns' scales, and reports in the data's."""

    # A rejection turns a respondent back, so with momentum it pays to have few.
    _persistence = 0.8
    _target_acceptance = 0.85

    def __init__(
        self,
        population: HierarchicalNormal,
        covariates: Floats,
        prior: HalfTPrior,
        schedule: Schedule,
        start: Floats,
        rng: np.random.Generator,
        column_scale: Floats,
    ) -> None:
        k = len(column_scale)
        self._unit = 1 / column_scale[:, None]  # The chain's unit, in the data's.
        super().__init__(population, covariates, schedule, start / self._unit, rng)
        self.prior = prior._replace(mean=prior.mean / self._unit)
        self._diagonal = prior.diagonal or k == 1
        self._df = HALF_T_DF + (0 if self._diagonal else k - 1)  # ν'
        self._covariate_values, self._covariate_axes = np.linalg.eigh(
            covariates @ covariates.T
        )
        self.delta = np.linalg.lstsq(covariates.T, self.beta.T, rcond=None)[0].T
        self.precision = np.eye(k)
        self._xi = np.ones(k)
        self._n_leaps = min(max(k // _TASTES_PER_LEAP, _LEAST_LEAPS), _MOST_LEAPS)

        # What burn-in tunes; see `_adapt_proposals`.
        self._average_information: Floats = np.zeros_like(self.proposal_root)
        self._average_sigma: Floats = np.zeros((k, k))
        self._average_relative_precision: Floats = np.zeros((k, k))
        self._typical_information: Floats = np.zeros((k, k))
        self._shift_information: Floats = np.zeros((k, len(covariates)) * 2)
        self._typical_cholesky: Floats = np.eye(k)
        self._typical_inverse_cholesky: Floats = np.eye(k)
        self._step_length = _FIRST_STEP_LENGTH
        self._leap = _FIRST_LEAP
        self._stretch: Floats = np.eye(k)

    def _likelihoods(
        self, choices: RespondentLikelihoods, beta: Floats, order: int, shapes: Floats
    ) -> list[Floats]:
        """Take β, and return the derivatives by it, in the chain's units."""
        sums = super()._likelihoods(choices, beta * self._unit, order, shapes)
        sums[1] = sums[1] * self._unit
        if order == 2:
            sums[2] = sums[2] * self._unit * self._unit[:, None]
        return sums

    def _in_data_units(self) -> tuple[Floats, Floats, Floats]:
        unit = self._unit
        sigma = _inverse(self.precision)
        return self.beta * unit, self.delta * unit, sigma * unit * unit.T

    def _draw_population(self) -> None:
        """Draw Ω, ξ and Δ in that order, each given all else.

        With B = [β_n] and C = [z_n], the conditionals are

            Ω ~ Wishart(ν' + N, S⁻¹),   S = diag(ξ²) + Σ_n e_n e_n'
            ξ_k² ~ χ²(ν' + 1) / (Ω_kk + λ)
            vec Δ ~ N(P⁻¹ vec(Ω B C' + a Δ₀), P⁻¹),   P = C C' ⊗ Ω + a I.

        The second holds because (2) depends on ξ_k as |ξ_k|^ν' exp(-ξ_k² Ω_kk / 2),
        and (1) as exp(-λ ξ_k² / 2). In a diagonal Ω, each entry is χ²(ν' + N) / S_kk.
        """
        prior = self.prior
        rng = self.rng
        k, n = self.beta.shape

        deviations = self.beta - self.delta @ self.covariates
        scale = np.diag(self._xi**2) + deviations @ deviations.T  # S
        if self._diagonal:
            self.precision = np.diag(rng.chisquare(self._df + n, k) / scale.diagonal())
        else:
            root = _inverse_cholesky(scale).T @ wishart_root(k, self._df + n, rng)
            self.precision = root @ root.T

        rates = self.precision.diagonal() + _XI_PRECISION
        self._xi = np.sqrt(rng.chisquare(self._df + 1, k) / rates)

        # P is diagonal on the eigenvectors of Ω (to the left) and of C C' (right).
        values, axes = _eigh(self.precision)
        diagonal = values[:, None] * self._covariate_values + prior.precision
        linear_term = self.precision @ (self.beta @ self.covariates.T)
        linear_term += prior.precision * prior.mean
        noise = rng.standard_normal(linear_term.shape)
        linear_term, noise = axes.T @ [linear_term, noise] @ self._covariate_axes
        rotated_delta = linear_term / diagonal + noise / np.sqrt(diagonal)
        self.delta = axes @ rotated_delta @ self._covariate_axes.T

    def _adapt_proposals(self, information: Floats, sweep: int) -> None:
        """Average the respondents' information and Σ apart, since Σ may vary widely.

        Let I_n be the running mean of a respondent's information, Ī the mean of those
        over respondents, and Ω̄ the inverse of the running mean of Σ. This stores a root
        of each (I_n + Ω̄)⁻¹, and the Cholesky factor L of a typical respondent's Ī + Ω̄.
        It also keeps the running mean R of ξ_k Ω_kl ξ_l, for `_move_root`.
        """
        average = self._average_information
        average += running_mean_step(average, information, sweep)
        by_covariate = [average @ (self.covariates * z).T for z in self.covariates]
        self._shift_information = np.stack(by_covariate, axis=1)
        sigma = np.linalg.inv(self.precision)
        self._average_sigma += running_mean_step(self._average_sigma, sigma, sweep)
        precision = np.linalg.inv(self._average_sigma)  # Ω̄
        self.proposal_root = inverse_roots(average + precision[..., None])
        self._typical_information = average.mean(axis=2)
        inverse = _inverse_cholesky(self._typical_information + precision)
        self._typical_inverse_cholesky = inverse
        self._typical_cholesky = np.linalg.inv(inverse)
        relative = self.precision * np.outer(self._xi, self._xi)
        average = self._average_relative_precision
        average += running_mean_step(average, relative, sweep)

    def _present_stretch(self) -> Floats:
        """Return T (K, K), which suits the stored proposal roots to the present Ω.

        Factoring every I_n + Ω in every sweep would be slow. Instead the stored roots
        are all multiplied by T = L'⁻¹ W^(-1/2) L', where W = L⁻¹ (Ī + Ω) L'⁻¹. That is
        exact for a typical respondent: T takes L'⁻¹, a root of (Ī + Ω̄)⁻¹, to a root of
        (Ī + Ω)⁻¹. It does not depend on β, so the Langevin step stays valid.
        """
        inverse = self._typical_inverse_cholesky
        relative = inverse @ (self._typical_information + self.precision) @ inverse.T
        values, axes = _eigh(relative)  # Of W.
        return inverse.T @ (axes / np.sqrt(values)) @ axes.T @ self._typical_cholesky.T

    def _times_root(self, values: Floats) -> Floats:
        return self._stretch @ super()._times_root(values)

    def _times_transposed_root(self, values: Floats) -> Floats:
        return super()._times_transposed_root(self._stretch.T @ values)

    def _move_respondents(self, likelihoods: Likelihoods, sweep: int) -> None:
        """Move each respondent alone, and then all of them with the population."""
        self._stretch = self._present_stretch()
        super()._move_respondents(likelihoods, sweep)
        if self._diagonal or sweep % 2 == 0:
            self._shift_and_scale(likelihoods, sweep)
        else:
            self._move_root(likelihoods, sweep)

    def _shift_and_scale(self, likelihoods: Likelihoods, sweep: int) -> None:
        """Move Δ and ξ, with the respondents' deviations fixed in units of ξ.

        *The target.* Put η_kn = e_kn / ξ_k. By (2) its covariance, Σ_kl / (ξ_k ξ_l), is
        inverse Wishart(ν', I) whatever Δ and ξ are. With η and that covariance fixed,
        x_k = (Δ_k, ξ_k) thus has just the normal priors (3) and (1), with means x₀ and
        precisions q, and the likelihood at

            β_kn = Δ_k z_n + ξ_k η_kn = x_k'X_kn,   X_kn = (z_n, η_kn).              (4)

        Take x as one vector of K (Z + 1) numbers. Its log density f has

            the gradient             g = Σ_n X_n ∂ℓ_n/∂β - q (x - x₀),
            minus the Hessian about  P = Σ_n X_n I_n X_n' + diag(q),

        with the I_n of `_adapt_proposals`, which do not depend on x.

        *The proposal* is the share ρ of a Newton step, plus noise. With F'F = P⁻¹,
        σ² = ρ (2 - ρ) and standard normal u,

            x* - x = F' (ρ F g + σ u).                                               (5)

        That σ would leave a normal target unchanged, and for ρ = 1 would draw from it.
        The step back is the same rule from x*, with the gradient g* there. Solving (5)
        shows that it needs the noise -u*, for u* = u + ρ F (g + g*) / σ. So

            log ratio = f(x*) - f(x) + (u'u - u*'u*) / 2.                            (6)

        *The update.* Ω*_kl = Ω_kl (ξ_k / ξ*_k)(ξ_l / ξ*_l). A negative ξ*_k reverses
        that taste's correlations; only ξ² matters afterwards, so its sign is dropped.
        """
        k, z = self.delta.shape
        xi = self._xi[:, None]
        eta = (self.beta - self.delta @ self.covariates) / xi
        prior_mean = np.zeros((k, z + 1))  # x₀
        prior_mean[:, :z] = self.prior.mean
        prior_precision = np.full((k, z + 1), _XI_PRECISION)  # q
        prior_precision[:, :z] = self.prior.precision

        def density_and_gradient(x: Floats, sums: Evaluated) -> tuple[float, Floats]:
            """Return f and g."""
            pull = prior_precision * (x - prior_mean)
            density = sums.loglike.sum() - np.vdot(pull, x - prior_mean) / 2
            gradient = -pull
            gradient[:, :z] += sums.score @ self.covariates.T
            gradient[:, z] += np.einsum("kn,kn->k", sums.score, eta)
            return density, gradient.ravel()

        # (5)
        information = self._shift_and_scale_information(eta)
        root = _inverse_cholesky(information + np.diag(prior_precision.ravel()))  # F
        length = self._step_length  # ρ
        noise_sd = np.sqrt(length * (2 - length))  # σ
        noise = self.rng.standard_normal(len(root))  # u
        values = np.hstack([self.delta, xi])  # x
        density, gradient = density_and_gradient(values, self._current)
        jump = root.T @ (length * root @ gradient + noise_sd * noise)
        new_values = values + jump.reshape(k, z + 1)
        new_delta = new_values[:, :z]
        new_xi = new_values[:, z:]
        trial = new_delta @ self.covariates + new_xi * eta  # (4)

        # (6)
        proposed = Evaluated(*likelihoods(trial, 1))
        new_density, new_gradient = density_and_gradient(new_values, proposed)
        reverse_noise = noise + root @ (gradient + new_gradient) * (length / noise_sd)
        log_proposal_ratio = (noise @ noise - reverse_noise @ reverse_noise) / 2
        probability = acceptance_probability(new_density - density + log_proposal_ratio)

        if self.rng.random() < probability:
            ratio = xi / new_xi
            self.precision = self.precision * ratio * ratio.T
            self.delta = new_delta
            self._xi = np.abs(new_xi[:, 0])
            self.beta = trial
            self._current = proposed
        burn = self.schedule.burn
        if sweep < burn:
            factor = float(step_factor(probability, _SHIFT_ACCEPTANCE, sweep, burn))
            self._step_length = min(length * factor, _MOST_STEP_LENGTH)

    def _shift_and_scale_information(self, eta: Floats) -> Floats:
        """Return Σ_n X_n I_n X_n' of `_shift_and_scale`, given η (K, N).

        Its entry [(k, a), (l, b)] is Σ_n X_kan I_kln X_lbn. The part in which a and b
        are both covariates does not depend on η, and `_adapt_proposals` stores it.
        """
        k, z = self.delta.shape
        weighted = self._average_information * eta  # I_kln η_ln
        cross = weighted @ self.covariates.T  # (K, K, Z)
        information = np.empty((k, z + 1, k, z + 1))
        information[:, :z, :, :z] = self._shift_information
        information[:, :z, :, z] = cross.transpose(0, 2, 1)
        information[:, z, :, :z] = cross.transpose(1, 0, 2)
        information[:, z, :, z] = (weighted @ eta[:, :, None])[:, :, 0]
        return information.reshape(k * (z + 1), -1)

    def _move_root(self, likelihoods: Likelihoods, sweep: int) -> None:
        """Move a root A of Σ = A A', with the standardised deviations fixed.

        *The target.* Let A be any square root of Σ, turned by a uniformly random
        rotation. Its density is that of Σ times |det A|, and η_n = A⁻¹ e_n is standard
        normal whatever A is. With η, Δ and D = diag(ξ) fixed, (2) gives A the log
        density

            f = Σ_n ℓ_n(Δ z_n + A η_n) - (ν' + K) log |det A| - |B D|² / 2,          (7)

        where B = A⁻¹, and |.|² is the sum of squares. Its gradient (K, K) is

            g = Σ_n (∂ℓ_n/∂β) η_n' + B' ((B D)(B D)' - (ν' + K) I).                  (8)

        The step below has the same effect on β and Σ whatever the rotation, so none is
        drawn.

        *The proposal* is a path of Hamiltonian Monte Carlo. Since Σ_n η_n η_n' is about
        N I, minus the Hessian of f by each column of A is about

            P = N Ī + (ν' + K) D⁻¹ R D⁻¹,

        with Ī and R of `_adapt_proposals`. The last term stands in for (ν' + K) Ω: it
        follows a variance towards zero, yet does not depend on A. With F'F = P⁻¹ and a
        standard normal momentum U (K, K), each leapfrog step is

            U += (ε / 2) F g,   A += ε F' U,   U += (ε / 2) F g.                     (9)

        At the end of the path, log ratio = f(A*) - f(A) + (|U|² - |U*|²) / 2.
        """
        k, n = self.beta.shape
        xi = self._xi
        power = self._df + k
        mean = self.delta @ self.covariates
        root = _inverse_cholesky(self.precision).T  # A
        inverse = _inverse(root)  # B
        eta = inverse @ (self.beta - mean)

        def density(inverse: Floats, sums: Evaluated) -> float:
            """Return (7)."""
            log_prior = power * np.linalg.slogdet(inverse)[1]
            log_prior -= np.square(inverse * xi).sum() / 2
            return sums.loglike.sum() + log_prior

        def gradient(inverse: Floats, sums: Evaluated) -> Floats:
            """Return (8)."""
            scaled = inverse * xi
            of_prior = inverse.T @ scaled @ scaled.T - power * inverse.T
            return sums.score @ eta.T + of_prior

        of_prior = power * self._average_relative_precision / np.outer(xi, xi)
        whitener = _inverse_cholesky(n * self._typical_information + of_prior)  # F
        leap = self._leap * self.rng.uniform(_LEAST_LEAP_SHARE, 1)  # ε
        momentum = self.rng.standard_normal((k, k))  # U
        log_ratio = np.square(momentum).sum() / 2 - density(inverse, self._current)
        half_kick = leap / 2 * whitener @ gradient(inverse, self._current)
        for _ in range(self._n_leaps):  # (9)
            momentum += half_kick
            root = root + leap * whitener.T @ momentum
            inverse = _inverse(root)
            trial = mean + root @ eta
            proposed = Evaluated(*likelihoods(trial, 1))
            half_kick = leap / 2 * whitener @ gradient(inverse, proposed)
            momentum += half_kick
            if not np.isfinite(momentum).all():  # The path is lost, and is rejected.
                break
        log_ratio += density(inverse, proposed) - np.square(momentum).sum() / 2
        probability = acceptance_probability(log_ratio)

        if self.rng.random() < probability:
            self.precision = inverse.T @ inverse
            self.beta = trial
            self._current = proposed
        burn = self.schedule.burn
        if sweep < burn:
            factor = float(step_factor(probability, _ROOT_ACCEPTANCE, sweep, burn))
            self._leap = min(self._leap * factor, _LONGEST_PATH / self._n_leaps)
