"""Compare two designs by the answers that each drew.

The two groups are independent. They have the estimates β_a and β_b of K coefficients,
with covariances V_a and V_b that are clustered by respondent. Three hypotheses are
tested: β_b = β_a (K degrees of freedom); β_b = μ β_a for some μ ≥ 0 (K − 1); and μ = 1,
given that (1). The third statistic is the first less the second.

A design's efficiency per respondent is that of n V (see `_criteria`). The ratio's
limits come from resampling each group's respondents.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._base.summary import numbered, side_by_side
from .._base.tables import Displayed, Summary, number
from .._core.fitted import FittedModel, Model, Results, model_of, refuse_segments
from .._core.model import ModelCore
from .._estimation import covariance, jobs
from .._logit.model import ConditionalLogit
from .._numerics.linalg import inverse
from .._numerics.optimize import Maximization, maximize
from .._typing import Floats, Ints, Seed
from .._utils import plotting
from .._utils.messages import check_alpha, check_count, explains_keywords, listing, warn
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning
from ._criteria import CRITERIA, criteria

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TESTS = ["equal", "proportional", "same scale"]
_ANGLES = 91  # A grid of whole degrees brackets the least Wald distance.


@explains_keywords
@dataclass(frozen=True, repr=False)
class DesignComparison(Displayed):
    """Two fielded designs side by side; `compare_designs` makes it.

    Attributes
    ----------
    params, bse : DataFrame
        The estimates and their clustered errors, in columns ``a`` and ``b``.
    wald, swait_louviere : DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of three hypotheses: the coefficients
        are ``equal``; they are ``proportional``; given that, they have the ``same
        scale``. The Wald tests allow for clustering by respondent. Swait and
        Louviere's likelihood ratios do not, and are NaN with weights or shares.
    scale : float
        The factor μ in β_b = μ β_a that maximises the likelihood.
    efficiency : DataFrame
        By criterion, the efficiency per respondent of ``a`` and ``b``, their ``ratio``
        (above 1 favours a) and its bootstrap ``ci_lower`` and ``ci_upper``.
    replicates : DataFrame
        The ratios in each resample; NaN where a fit failed.
    n_respondents : tuple of int
    """

    params: pd.DataFrame
    wald: pd.DataFrame
    swait_louviere: pd.DataFrame
    scale: float
    efficiency: pd.DataFrame
    replicates: pd.DataFrame
    n_respondents: tuple[int, ...]
    bse: pd.DataFrame | None = None

    def summary(self, title: str | None = None) -> Summary:
        """Summarise the tests and the efficiencies."""
        left = [
            (f"Respondents in {n}:", str(v))
            for n, v in zip("ab", self.n_respondents, strict=True)
        ]
        right = [
            ("Scale of b to a:", f"{self.scale:.4f}"),
            ("Replicates:", str(len(self.replicates))),
        ]
        out = Summary(title or "Comparison of Two Designs", side_by_side(left, right))
        for caption, table in (
            ("Wald Tests, Clustered by Respondent", self.wald),
            ("Swait and Louviere's Likelihood Ratios", self.swait_louviere),
        ):
            rows = [
                [n, f"{v:.3f}", str(df), f"{p:.4f}"]
                for n, v, df, p in table.itertuples()
            ]
            out.add_rows([["", "chi2", "df", "p"], *rows], caption)
        rows = [
            [name, *map(number, row)] for name, *row in self.efficiency.itertuples()
        ]
        out.add_rows(
            [["", "a", "b", "a / b", "lower", "upper"], *rows],
            "Efficiency per Respondent",
        )
        notes = ["The likelihood ratios take a respondent's choices as independent."]
        if self.wald["pvalue"]["equal"] < 0.05:
            notes.append(
                "The coefficients differ, so the efficiencies measure different things."
            )
        out.add_extra_txt(numbered(notes))
        return out

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot both designs' estimates, with limits clustered by respondent.

        The arguments are those of `ChoiceResults.plot_params`.
        """
        check_alpha(alpha)
        errors = self.params * np.nan if self.bse is None else self.bse
        half = errors * stats.norm.isf(alpha / 2)
        groups = {
            f"Design {n}": plotting.symmetric(self.params[n], half[n]) for n in "ab"
        }
        caption = f"Estimate and {plotting.level(alpha)} confidence limits"
        return plotting.plot_params(groups, caption, names, ax)

    def __repr__(self) -> str:
        return str(self.summary())


def _fitted(source: Model | Results, label: str) -> FittedModel:
    """Return the fit of a model or of results, if it can be compared."""
    refuse_segments(source, "compare_designs")
    model = getattr(source, "model", source)
    if not isinstance(model, ConditionalLogit) or hasattr(source, "individual_params"):
        raise TypeError(
            f"{label} must be a ConditionalLogit or ConditionalLogitFirth, or its "
            f"results, not {type(source).__name__}."
        )
    if not model.core.population.rules[0].is_logit:
        raise TypeError(
            f"{label} must be a ConditionalLogit with linear utility. Leave out its "
            "rule= or scale=, and any nonlinear=."
        )
    if isinstance(fit := source.core, ModelCore):
        # The comparison clusters, so a warning about plain errors would mislead.
        errors = {} if fit.data.panel is None else {"cov_type": "cluster"}
        fit = model_of(source, label).fit(**errors).core
    data = fit.model.data
    if fit.df_model < len(fit.params) or not fit.converged:
        raise ValueError(
            f"The fit of {label} must have converged, with no fixed parameters."
        )
    if data.panel is None and (data.freq is not None or fit.record.n_clusters):
        raise ValueError(
            "Respondents are resampled, so counted or clustered sets need panel=."
        )
    if len(data.people) <= len(fit.params):
        raise ValueError(
            f"{label} needs more respondents than its {len(fit.params)} coefficients."
        )
    return fit


def _clustered_covariance(fit: FittedModel, counts: Floats) -> Floats | None:
    """Fit with respondents repeated `counts` times; return the clustered covariance."""
    model = fit.model
    data = fit.model.data
    person = data.people.codes
    weights = np.ones(len(person)) if data.total_weights is None else data.total_weights
    sample = model.sample.reweighted(weights * counts[person])
    estimate = model.estimator.estimate(sample, fit.constraints, fit.params)
    if not estimate.converged:
        return None
    scores = model.estimator.penalized_contributions(model.sample, estimate.params, 1)
    sums = covariance.Sampling(weights, clusters=person).cluster_sums(scores)
    meat = covariance.score_products("robust", sums, covariance.Sampling(freq=counts))
    bread = estimate.embed(estimate.bread)
    cov = bread @ meat @ bread
    return None if inverse(cov) is None else cov


def _replicate(fits: Sequence[FittedModel], rng: np.random.Generator) -> Floats:
    """Return the ratios of the three efficiencies in one resample of respondents."""
    efficiencies = []
    for fit in fits:
        n = len(fit.model.data.people)
        counts = np.bincount(rng.integers(n, size=n), minlength=n) * 1.0
        cov = _clustered_covariance(fit, counts)
        efficiencies.append(np.full(3, np.nan) if cov is None else criteria(cov * n))
    return efficiencies[0] / efficiencies[1]


def _test_table(equal: float, proportional: float, k: int) -> pd.DataFrame:
    """Tabulate the three tests, from the statistics of the first two."""
    values = np.maximum([equal, proportional, equal - proportional], 0)
    df = [k, k - 1, 1]
    pvalues = stats.chi2.sf(values, df)
    return pd.DataFrame({"statistic": values, "df": df, "pvalue": pvalues}, _TESTS)


def _wald(betas: list[Floats], covs: list[Floats]) -> pd.DataFrame:
    """Make the Wald tests, by the least distance between β_b and a multiple of β_a.

    With μ = tan θ, c = cos θ and s = sin θ, the distance is

        W(θ) = g' (c² V_b + s² V_a)⁻¹ g,    g = c β_b − s β_a.

    W(π/4) tests equality, and the least W from 0 to π/2 tests proportionality.
    """

    def distance(angle: float) -> float:
        c = np.cos(angle)
        s = np.sin(angle)
        gap = c * betas[1] - s * betas[0]
        return float(gap @ np.linalg.solve(c * c * covs[1] + s * s * covs[0], gap))

    angles = np.linspace(0, np.pi / 2, _ANGLES)
    best = int(np.argmin([distance(angle) for angle in angles]))
    bounds = angles[max(best - 1, 0)], angles[min(best + 1, _ANGLES - 1)]
    least = optimize.minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-10})
    return _test_table(distance(np.pi / 4), least.fun, len(betas[0]))


def _swait_louviere(
    a: FittedModel, b: FittedModel, order: Ints
) -> tuple[pd.DataFrame, float]:
    """Make the likelihood ratio tests; return them and μ.

    The joint objective ℓ_a(β) + ℓ_b(μβ) is maximised with μ = 1, and then with μ free.
    Each maximum is compared with the sum of the separate ones. `order` gives the place
    in b of each coefficient of a.
    """
    k = len(order)
    model_a = a.model
    model_b = b.model
    to_b = np.argsort(order)

    def objective(params: Floats, _: int) -> list[Floats]:
        """Return the joint value, gradient and Hessian in (β, μ)."""
        beta = params[:k]
        mu = params[k]
        value_a, score_a, hessian_a = model_a.estimator.objective(
            model_a.sample, beta, 2
        )
        value_b, score_b, hessian_b = model_b.estimator.objective(
            model_b.sample, mu * beta[to_b], 2
        )
        jacobian = np.column_stack([mu * np.eye(k), beta])[to_b]  # Of μβ.
        gradient = score_b @ jacobian + np.pad(score_a, (0, 1))
        hessian = jacobian.T @ hessian_b @ jacobian + np.pad(hessian_a, (0, 1))
        # The only second derivatives of μβ are ∂²(μβ_j) / ∂μ ∂β_j = 1.
        hessian[k, :k] += score_b[order]
        hessian[:k, k] += score_b[order]
        return [value_a + value_b, gradient, hessian]

    lower = np.append(np.full(k, -np.inf), 0.0)
    upper = np.full(k + 1, np.inf)
    scale = np.append(model_a.sample.column_scale, 3.0)
    params = np.append(a.params, 1.0)
    optima = []
    for free in (np.arange(k + 1) < k, np.ones(k + 1, dtype=bool)):
        problem = Maximization(
            objective, scale, free, lower, upper, model_a.sample.mean_weight
        )
        optima.append(maximize(problem, params))
        params = optima[-1].params
    separate = a.record.objective + b.record.objective
    statistics = 2 * (separate - np.array([optimum.value for optimum in optima]))
    if any(
        m.sample_stats.weighted or m.sample_stats.has_shares for m in (model_a, model_b)
    ):
        statistics[:] = np.nan
    mu = float(params[k])
    if not optima[1].converged or mu == 0:
        warn(
            "No positive scale makes the two sets of coefficients alike.",
            InferenceWarning,
        )
        mu = np.nan
    return _test_table(statistics[0], statistics[1], k), mu


def _alike(a: object, b: object) -> bool:
    """Compare what two transforms have learnt, up to rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-8, atol=1e-12)
    return repr(a) == repr(b)


def _check_comparable(models: list[ModelCore]) -> None:
    """Refuse two models whose coefficients do not mean the same."""
    a, b = models
    if a.estimator.penalized != b.estimator.penalized:
        raise ValueError("Use one estimator for both designs.")
    if (a.data.panel is None) != (b.data.panel is None):
        raise ValueError("Only one of the models has panel=. Give it to both.")
    if unshared := set(a.names) ^ set(b.names):
        raise ValueError(
            f"Only one of the models has {listing(sorted(unshared))}. Use the same "
            "terms and levels."
        )
    for name, factor in a.design.factors.items():
        other = b.design.factors.get(name, factor)
        if factor.levels != other.levels or not _alike(
            factor.transforms, other.transforms
        ):
            raise ValueError(
                f"{name!r} is coded differently in the two samples, so its "
                "coefficients cannot be compared. Give it the same levels in the same "
                "order, or transform it beforehand."
            )


@explains_keywords
def compare_designs(
    a: Model | Results,
    b: Model | Results,
    nrep: int = 500,
    alpha: float = 0.05,
    *,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DesignComparison:
    """Compare two designs that were given to independent groups of respondents.

    The covariances are clustered by respondent, whatever those of the fits, so the
    logit need not be the true model. Efficiency is per respondent, so the groups may
    differ in size.

    Parameters
    ----------
    a, b : model or results
        The same `ConditionalLogit` or `ConditionalLogitFirth` terms, on each group.
    nrep : int, default 500
        Resamples of respondents, for the percentile limits of the efficiency ratios.
    alpha : float, default 0.05
    seed : int, Generator or None, default 0
    n_jobs : int, optional
        Replicates to run at once; by default, several if the work is long.
        Results do not depend on it.
    progress : bool, optional
        Whether to show a bar. By default long work does, but not in a log.

    Returns
    -------
    DesignComparison

    References
    ----------
    Prior's thesis on conjoint analysis, section 2.5; Swait and Louviere, "The role of
    the scale parameter in the estimation and comparison of multinomial logit models".

    Examples
    --------
    Two simulated groups see prices that lie far apart, or close together.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> def fit(gap, seed):
    ...     row = np.arange(100 * 4 * 2)
    ...     data = pd.DataFrame({"person": row // 8, "task": row // 2})
    ...     data["price"] = 5 + gap * (row % 2)
    ...     ids = {"groups": "task", "panel": "person"}
    ...     data["y"] = smc.simulate_choices("~ price", data, [-1], seed=seed, **ids)
    ...     return smc.ConditionalLogit.from_formula("y ~ price", data, **ids).fit()
    >>> found = smc.conjoint.compare_designs(fit(2, seed=1), fit(0.5, seed=2), nrep=20)
    >>> found.efficiency[["a", "b", "ratio"]].round(1)
         a    b  ratio
    D  1.5  0.2    6.3
    A  1.5  0.2    6.3
    G  1.5  0.2    6.3
    """
    check_count(nrep, "nrep", 2)
    check_alpha(alpha)
    fits = _fitted(a, "a"), _fitted(b, "b")
    models = [fit.model for fit in fits]
    _check_comparable(models)
    names = models[0].names
    order = np.array([models[1].names.index(name) for name in names])
    estimates = [fit.params for fit in fits]
    sizes = [len(m.data.people) for m in models]
    clustered = [
        _clustered_covariance(fit, np.ones(n))
        for fit, n in zip(fits, sizes, strict=True)
    ]
    if clustered[0] is None or clustered[1] is None:
        raise ValueError(
            "A clustered covariance is singular. More respondents are needed."
        )
    betas = [estimates[0], estimates[1][order]]
    covs = [clustered[0], clustered[1][np.ix_(order, order)]]
    job = partial(_replicate, fits)
    rows = jobs.run(job, streams(generator(seed), nrep), n_jobs, "Bootstrap", progress)
    replicates = pd.DataFrame(rows, columns=list(CRITERIA))
    if failed := replicates["D"].isna().sum():
        warn(
            f"{failed} of {nrep} replicates had no finite estimate or covariance, so "
            "the limits are too narrow. Against separation, use ConditionalLogitFirth.",
            InferenceWarning,
        )
    efficiencies = {
        n: criteria(cov * size) for n, cov, size in zip("ab", covs, sizes, strict=True)
    }
    table = pd.DataFrame(efficiencies, list(CRITERIA)).assign(
        ratio=efficiencies["a"] / efficiencies["b"],
        ci_lower=replicates.quantile(alpha / 2),
        ci_upper=replicates.quantile(1 - alpha / 2),
    )
    return DesignComparison(
        pd.DataFrame(np.transpose(betas), names, ["a", "b"]),
        _wald(betas, covs),
        *_swait_louviere(*fits, order),
        table,
        replicates,
        tuple(sizes),
        pd.DataFrame(np.sqrt([np.diag(cov) for cov in covs]).T, names, ["a", "b"]),
    )
