"""The chain under Huang and Wand's prior, which is weak and free of units.

The model, its axes and the steps of a sweep are those of `gibbs`: β_n ~ N(Δ z_n, Σ)
with Ω = Σ⁻¹. Write e_n = β_n - Δ z_n for a respondent's deviation. This chain holds
every coefficient times its column's scale. In those units the prior is

    ξ_k ~ N(0, 1 / λ),   λ = 1 / (ν A²)                                              (1)
    Σ | ξ ~ inverse Wishart(ν', diag(ξ²)),   ν' = ν + K - 1                          (2)
    Δ_kz ~ N(Δ₀_kz, 1 / a), independently of Σ.                                      (3)

Every sd is then half-t with ν degrees of freedom and the scale A, and for ν = 2 every
correlation is uniform. In a diagonal Σ each variance is ξ_k² / χ²(ν), so there ν' = ν.

Such a prior lets a variance come close to zero. The respondents then pin the population
down and it pins them, so the conjugate draws of `_draw_population` alone would stick.
Every sweep therefore also moves the population with the respondents attached, which is
called interweaving. There are two such Metropolis steps:

- `_shift_and_scale` moves Δ and ξ, and so the means and the sds.
- `_move_conditional` moves one taste's regression on the others, and so its
  correlations. A full Σ takes this step in every other sweep, one taste at a time.

In each, the tastes are linear in the moving coefficients, whose prior is normal. Both
therefore use one proposal and acceptance ratio, which `_regression_step` derives.

References: Huang and Wand, "Simple marginally noninformative prior distributions for
covariance matrices", whose a_k is 2 ν / ξ_k²; Yu and Meng, "To center or not to center:
that is not the question".
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._data.blocks import PanelBatch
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
"""ρ of `_regression_step`. Above 1 it overshoots the mean, which speeds the chain."""
_SHIFT_ACCEPTANCE = 0.6
_FIRST_LOG_STEP = 0.2
_MOST_LOG_STEP = 1.5
"""The sd of log r in `_move_conditional`."""
_CONDITIONAL_ACCEPTANCE = 0.45


class HalfTPrior(NamedTuple):
    """Δ₀ = `mean` (K, Z) and a = `precision` of (3), and whether Σ is diagonal.

    The mean is in the units of the data.
    """

    mean: Floats
    precision: float
    diagonal: bool


class _Regression(NamedTuple):
    """A move of coefficients x on which T of the tastes depend linearly.

    Each of those tastes has M coefficients: β_tn = Σ_m x_tm X_tmn + the rest.

    Attributes
    ----------
    rows : slice
        The T rows of β.
    regressors : ndarray, shape (T, M, N)
        X, which the move leaves as it is.
    values : ndarray, shape (T, M)
        The present x.
    prior_mean, prior_precision : ndarray
        x₀ and p: the elements of x are independent normals.
    new_prior_precision : ndarray or None
        p*, if another variable is proposed together with x and changes p.
    extra_change : ndarray of shape (N,), or 0
        What that other proposal adds to the rows of β.
    extra_log_ratio : float
        What it adds to the log acceptance ratio, with any change in the normalising
        constant of the prior of x.
    """

    rows: slice
    regressors: Floats
    values: Floats
    prior_mean: Floats | float
    prior_precision: Floats
    new_prior_precision: Floats | None = None
    extra_change: Floats | float = 0.0
    extra_log_ratio: float = 0.0


def _inverse_cholesky(matrix: Floats) -> Floats:
    """Return F = L⁻¹ for the lower Cholesky factor L, so that F'F is the inverse."""
    root, failed = lapack.dpotrf(matrix, lower=True)  # NumPy's wrappers cost more.
    if failed:
        raise np.linalg.LinAlgError(
            "The tastes' covariance became singular. Use correlated=False, or "
            "priors={'scale': ...}."
        )
    return lapack.dtrtri(root, lower=True)[0]


class HalfTChain(Chain):
    """A chain that runs in units of the columns' scales, and reports in the data's."""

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

        # What burn-in tunes; see `_adapt_proposals`.
        self._average_information: Floats = np.zeros_like(self.proposal_root)
        self._average_sigma: Floats = np.zeros((k, k))
        self._average_proposal_root = self.proposal_root
        self._typical_information: Floats = np.zeros((k, k))
        self._typical_cholesky: Floats = np.eye(k)
        self._typical_inverse_cholesky: Floats = np.eye(k)
        self._step_length = _FIRST_STEP_LENGTH
        self._log_steps = np.full(k, _FIRST_LOG_STEP)

    def _likelihoods(
        self, batches: list[PanelBatch], beta: Floats, order: int, shapes: Floats
    ) -> list[Floats]:
        """Take β, and return the derivatives by it, in the chain's units."""
        sums = super()._likelihoods(batches, beta * self._unit, order, shapes)
        sums[1] = sums[1] * self._unit
        if order == 2:
            sums[2] = sums[2] * self._unit * self._unit[:, None]
        return sums

    def _in_data_units(self) -> tuple[Floats, Floats, Floats]:
        unit = self._unit
        sigma = np.linalg.inv(self.precision)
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
        values, axes = np.linalg.eigh(self.precision)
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
        """
        average = self._average_information
        average += running_mean_step(average, information, sweep)
        sigma = np.linalg.inv(self.precision)
        self._average_sigma += running_mean_step(self._average_sigma, sigma, sweep)
        precision = np.linalg.inv(self._average_sigma)  # Ω̄
        self._average_proposal_root = inverse_roots(average + precision[..., None])
        self._typical_information = average.mean(axis=2)
        inverse = _inverse_cholesky(self._typical_information + precision)
        self._typical_inverse_cholesky = inverse
        self._typical_cholesky = np.linalg.inv(inverse)

    def _stretched_proposal_root(self) -> Floats:
        """Return each respondent's proposal root (K, K, N) under the present Ω.

        Factoring every I_n + Ω in every sweep would be slow. Instead the stored roots
        are all multiplied by T = L'⁻¹ W^(-1/2) L', where W = L⁻¹ (Ī + Ω) L'⁻¹. That is
        exact for a typical respondent: T takes L'⁻¹, a root of (Ī + Ω̄)⁻¹, to a root of
        (Ī + Ω)⁻¹. It does not depend on β, so the Langevin step stays valid.
        """
        k = len(self.beta)
        inverse = self._typical_inverse_cholesky
        relative = inverse @ (self._typical_information + self.precision) @ inverse.T
        values, axes = np.linalg.eigh(relative)  # Of W.
        stretch = (
            inverse.T @ (axes / np.sqrt(values)) @ axes.T @ self._typical_cholesky.T
        )
        return (stretch @ self._average_proposal_root.reshape(k, -1)).reshape(k, k, -1)

    def _move_respondents(self, likelihoods: Likelihoods, sweep: int) -> None:
        """Move each respondent alone, and then all of them with the population."""
        self.proposal_root = self._stretched_proposal_root()
        super()._move_respondents(likelihoods, sweep)
        if self._diagonal or sweep % 2 == 0:
            self._shift_and_scale(likelihoods, sweep)
        else:
            self._move_conditional(likelihoods, sweep // 2 % len(self.beta), sweep)

    def _shift_and_scale(self, likelihoods: Likelihoods, sweep: int) -> None:
        """Move Δ and ξ, with the respondents' deviations fixed in units of ξ.

        Put η_kn = e_kn / ξ_k. By (2) its covariance, Σ_kl / (ξ_k ξ_l), is inverse
        Wishart(ν', I) whatever Δ and ξ are. With η and that covariance fixed, Δ and ξ
        thus have just their normal priors (3) and (1), and the likelihood at

            β_kn = Δ_k z_n + ξ_k η_kn.

        This is a `_Regression` with x_k = (Δ_k, ξ_k) and X_kn = (z_n, η_kn). After it,
        Ω*_kl = Ω_kl (ξ_k / ξ*_k)(ξ_l / ξ*_l). A negative ξ*_k reverses that taste's
        correlations; only ξ² matters afterwards, so its sign is dropped.
        """
        k, z = self.delta.shape
        xi = self._xi[:, None]
        regressors = np.empty((k, z + 1, self.beta.shape[1]))
        regressors[:, :z] = self.covariates
        regressors[:, z] = (self.beta - self.delta @ self.covariates) / xi  # η
        prior_mean = np.zeros((k, z + 1))
        prior_mean[:, :z] = self.prior.mean
        prior_precision = np.full((k, z + 1), _XI_PRECISION)
        prior_precision[:, :z] = self.prior.precision
        regression = _Regression(
            rows=slice(k),
            regressors=regressors,
            values=np.hstack([self.delta, xi]),
            prior_mean=prior_mean,
            prior_precision=prior_precision,
        )
        accepted, probability = self._regression_step(
            regression, self._step_length, likelihoods
        )
        if accepted is not None:
            ratio = xi / accepted[:, z:]  # ξ / ξ*
            self.precision = self.precision * ratio * ratio.T
            self.delta = accepted[:, :z]
            self._xi = np.abs(accepted[:, z])
        burn = self.schedule.burn
        if sweep < burn:
            factor = float(step_factor(probability, _SHIFT_ACCEPTANCE, sweep, burn))
            self._step_length = min(self._step_length * factor, _MOST_STEP_LENGTH)

    def _move_conditional(self, likelihoods: Likelihoods, j: int, sweep: int) -> None:
        """Move the distribution of taste j given the others, with its residuals fixed.

        *The variables.* Write o for the other K - 1 tastes. Under N(0, Σ),

            e_jn = b' e_on + s ε_n,   ε_n ~ N(0, 1),                                 (4)

        with the coefficients b = -Ω_jo / Ω_jj and the residual variance s² = 1 / Ω_jj.
        Let c be the vector with c_j = 1 and c_o = -b, which is row j of Ω over Ω_jj.
        Then c'e_n = s ε_n, and

            Ω = c c' / s² + (Σ_oo⁻¹, with a row and a column of zeros at j).         (5)

        *Their prior.* An inverse Wishart splits into independent parts. Under (2),
        Σ_oo is independent of b and s and does not involve ξ_j, while

            s² / ξ_j² ~ 1 / χ²(ν'),   b_k | s ~ N(0, s² / ξ_k²) for each k in o.     (6)

        *The target.* Fix Δ, ξ_o, Σ_oo, every e_on and ε_n, and the ratio s / ξ_j. None
        of their densities involves ξ_j or b. By (1) and (6), those two therefore have
        the log density

            Σ_n ℓ_n - λ ξ_j² / 2 - (K - 1) log s - Σ_k p_k b_k² / 2,                 (7)

        where p_k = ξ_k² / s², and ℓ_n is taken at the β_jn that (4) gives.

        *The proposal.* Draw log r from a normal about zero, and set ξ*_j = r ξ_j. Then
        s* = r s and p* = p / r². `_regression_step` proposes b*, with X_n = e_on, and
        by (4)

            β*_jn = β_jn + (b* - b)' e_on + (r - 1) s ε_n.                           (8)

        *The ratio.* That step accounts for the first and last terms of (7), and for the
        proposal of b. The middle terms change by -λ ξ_j² (r² - 1) / 2 - (K - 1) log r.
        The walk is symmetric in log ξ_j and not in ξ_j, which adds the Jacobian
        log(ξ*_j / ξ_j) = log r. So what is left to add is

            (2 - K) log r - λ ξ_j² (r² - 1) / 2.                                     (9)

        *The update.* Σ_oo has not moved, so by (5)

            Ω* = Ω + (c* c*' / r² - c c') / s².                                     (10)
        """
        k = len(self.beta)
        xi = self._xi
        others = np.arange(k) != j
        deviations = self.beta - self.delta @ self.covariates  # e
        residual_precision = self.precision[j, j]  # 1 / s²
        contrast = self.precision[j] / residual_precision  # c
        residuals = contrast @ deviations  # s ε
        prior_precision = xi[others] ** 2 * residual_precision  # p

        log_r = self._log_steps[j] * self.rng.standard_normal()
        r = np.exp(log_r)
        xi_prior_loss = _XI_PRECISION * xi[j] ** 2 * (r**2 - 1) / 2
        regression = _Regression(
            rows=slice(j, j + 1),
            regressors=deviations[None, others],  # e_o
            values=-contrast[None, others],  # b
            prior_mean=0.0,
            prior_precision=prior_precision,
            new_prior_precision=prior_precision / r**2,
            extra_change=(r - 1) * residuals,  # The last term of (8).
            extra_log_ratio=(2 - k) * log_r - xi_prior_loss,  # (9)
        )
        accepted, probability = self._regression_step(
            regression, min(self._step_length, 1), likelihoods
        )
        if accepted is not None:
            new_contrast = np.ones(k)  # c*
            new_contrast[others] = -accepted[0]
            new_term = np.outer(new_contrast, new_contrast) / r**2
            change = new_term - np.outer(contrast, contrast)
            self.precision = self.precision + residual_precision * change  # (10)
            xi[j] *= r
        burn = self.schedule.burn
        if sweep < burn:
            # Each taste's step is tuned in few sweeps, so the factor is squared.
            factor = step_factor(probability, _CONDITIONAL_ACCEPTANCE, sweep, burn)
            self._log_steps[j] = min(self._log_steps[j] * factor**2, _MOST_LOG_STEP)

    def _regression_step(
        self, regression: _Regression, length: float, likelihoods: Likelihoods
    ) -> tuple[Floats | None, float]:
        """Take a Metropolis-Hastings step in x; if it is accepted, move β with it.

        Return the new x (T, M), or None if it is rejected, and the acceptance
        probability. Below, x is one vector of T M numbers, and a star marks a proposal.

        Under a prior precision q, the log density Σ_n ℓ_n - Σ q (x - x₀)² / 2 has

            the gradient             g(q) = Σ_n X_n ∂ℓ_n/∂β - q (x - x₀),
            minus the Hessian about  P(q) = Σ_n X_n I_n X_n' + diag(q),

        with the I_n of `_adapt_proposals`, which do not depend on x. The proposal is
        the share ρ = `length` of a Newton step, under the prior p* that will then hold,
        plus noise. With F'F = P(p*)⁻¹, σ² = ρ (2 - ρ) and standard normal u,

            x* - x = F' (ρ F g(p*) + σ u).                                          (11)

        That σ would leave a normal target unchanged, and for ρ = 1 would draw from it.
        The step back is the same rule from x*, with the gradient g* there, under the
        prior p. With G'G = P(p)⁻¹, solving (11) shows that it needs the noise -u*, for

            u* = G (P(p) (x* - x) + ρ g*(p)) / σ.                                   (12)

        The two proposals have the densities φ(u) / det σF and φ(u*) / det σG. So

            log ratio = log(det F / det G)
                        + Σ_n (ℓ*_n - ℓ_n) + (u'u - u*'u*) / 2
                        + Σ [p (x - x₀)² - p* (x* - x₀)²] / 2,                      (13)

        plus the regression's `extra_log_ratio`.
        """
        rows = regression.rows
        regressors = regression.regressors
        values = regression.values
        prior_mean = regression.prior_mean
        old_prior = regression.prior_precision  # p
        new_prior = regression.new_prior_precision  # p*
        prior_changes = new_prior is not None
        if new_prior is None:
            new_prior = old_prior
        t, m, n = regressors.shape
        current = self._current

        # Σ_n X_n I_n X_n': entry [(t, m), (t', m')] is Σ_n X[t, m] I[t, t'] X[t', m'].
        weighted = self._average_information[rows, rows, None] * regressors
        information = regressors @ weighted.reshape(t, t * m, n).swapaxes(1, 2)
        information = information.reshape(t * m, t * m)

        def gradient(x: Floats, score: Floats, prior_precision: Floats) -> Floats:
            of_likelihood = (regressors @ score[rows, :, None])[..., 0]
            return (of_likelihood - prior_precision * (x - prior_mean)).ravel()

        # (11)
        forward = _inverse_cholesky(information + np.diag(new_prior.ravel()))  # F
        noise_sd = np.sqrt(length * (2 - length))  # σ
        noise = self.rng.standard_normal(t * m)  # u
        drift = length * forward @ gradient(values, current.score, new_prior)
        jump = forward.T @ (drift + noise_sd * noise)
        new_values = values + jump.reshape(t, m)
        trial = self.beta.copy()
        trial[rows] += (jump.reshape(t, 1, m) @ regressors)[
            :, 0
        ] + regression.extra_change
        proposed = Evaluated(*likelihoods(trial, 1))

        # (12)
        reverse_precision = information + np.diag(old_prior.ravel())  # P(p)
        backward = (
            _inverse_cholesky(reverse_precision) if prior_changes else forward
        )  # G
        new_gradient = gradient(new_values, proposed.score, old_prior)
        reverse = backward @ (reverse_precision @ jump + length * new_gradient)
        reverse_noise = reverse / noise_sd  # u*

        # (13), a line at a time. F and G are triangular.
        log_ratio = regression.extra_log_ratio
        if prior_changes:
            log_ratio += np.log(forward.diagonal() / backward.diagonal()).sum()
        loglike_change = (proposed.loglike - current.loglike).sum()
        log_ratio += (
            loglike_change + (noise @ noise - reverse_noise @ reverse_noise) / 2
        )
        old_penalty = old_prior * (values - prior_mean) ** 2
        new_penalty = new_prior * (new_values - prior_mean) ** 2
        log_ratio += (old_penalty - new_penalty).sum() / 2

        probability = float(acceptance_probability(log_ratio))
        if self.rng.random() >= probability:
            return None, probability
        self.beta = trial
        self._current = proposed
        return new_values, probability
