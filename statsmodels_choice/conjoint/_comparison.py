"""Compare two designs by the answers that each drew."""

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
        ax: "Axes | None" = None,
        *,
        names: plotting.Names = None,
    ) -> "Figure":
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
    refuse_segments(source, "compare_designs")
    model = getattr(source, "model", source)
    plain = (
        isinstance(model, ConditionalLogit) and model.core.population.rules[0].is_logit
    )
    if not plain or hasattr(source, "individual_params"):
        raise TypeError(
            f"{label} must be a ConditionalLogit or ConditionalLogitFirth, or its "
            f"results, not {type(source).__name__}."
        )
    if isinstance(res := source.core, ModelCore):
        # The comparison clusters, so a warning about plain errors would mislead.
        errors = {} if res.data.panel is None else {"cov_type": "cluster"}
        res = model_of(source, label).fit(**errors).core
    data = res.model.data
    if res.df_model < len(res.params) or not res.converged:
        raise ValueError(
            f"The fit of {label} must have converged, with no fixed parameters."
        )
    if data.panel is None and (data.freq is not None or res.record.n_clusters):
        raise ValueError(
            "Respondents are resampled, so counted or clustered sets need panel=."
        )
    if len(data.people) <= len(res.params):
        raise ValueError(
            f"{label} needs more respondents than its {len(res.params)} coefficients."
        )
    return res


def _clustered(fit: FittedModel, counts: Floats) -> Floats | None:
    """Fit with respondents repeated `counts` times; return the clustered covariance."""
    model, data = fit.model, fit.model.data
    person = data.people.codes
    weights = np.ones(len(person)) if data.total_weights is None else data.total_weights
    sample = model.sample.reweighted(weights * counts[person])
    found = model.estimator.estimate(sample, fit.constraints, fit.params)
    if not found.converged:
        return None
    scores = model.estimator.penalized_contributions(model.sample, found.params, 1)
    sums = covariance.Sampling(weights, clusters=person).cluster_sums(scores)
    meat = covariance.score_products("robust", sums, covariance.Sampling(freq=counts))
    bread = found.embed(found.bread)
    cov = bread @ meat @ bread
    return None if inverse(cov) is None else cov


def _replicate(fits: Sequence[FittedModel], rng: np.random.Generator) -> Floats:
    found = []
    for fit in fits:
        n = len(fit.model.data.people)
        cov = _clustered(fit, np.bincount(rng.integers(n, size=n), minlength=n) * 1.0)
        found.append(np.full(3, np.nan) if cov is None else criteria(cov * n))
    return found[0] / found[1]


def _tests(equal: float, proportional: float, k: int) -> pd.DataFrame:
    values = np.maximum([equal, proportional, equal - proportional], 0)
    df = [k, k - 1, 1]
    pvalues = stats.chi2.sf(values, df)
    return pd.DataFrame({"statistic": values, "df": df, "pvalue": pvalues}, _TESTS)


def _wald(betas: list[Floats], covs: list[Floats]) -> pd.DataFrame:
    """Test by the least distance between b and a positive multiple of a."""

    def distance(angle: float) -> float:
        c, s = np.cos(angle), np.sin(angle)
        gap = c * betas[1] - s * betas[0]
        return float(gap @ np.linalg.solve(c * c * covs[1] + s * s * covs[0], gap))

    angles = np.linspace(0, np.pi / 2, 91)
    at = int(np.argmin([distance(angle) for angle in angles]))
    bounds = angles[max(at - 1, 0)], angles[min(at + 1, 90)]
    least = optimize.minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-10})
    return _tests(distance(np.pi / 4), least.fun, len(betas[0]))


def _swait_louviere(
    a: FittedModel, b: FittedModel, order: Ints
) -> tuple[pd.DataFrame, float]:
    """Maximise a's likelihood at β plus b's at μβ; the last parameter is μ."""
    k, first, second, back = len(order), a.model, b.model, np.argsort(order)

    def objective(params: Floats, _: int) -> list[Floats]:
        beta, mu = params[:k], params[k]
        one = first.estimator.objective(first.sample, beta, 2)
        value, score, hessian = second.estimator.objective(
            second.sample, mu * beta[back], 2
        )
        slope = np.column_stack([mu * np.eye(k), beta])[back]
        total = slope.T @ hessian @ slope + np.pad(one[2], (0, 1))
        total[k, :k] += score[order]
        total[:k, k] += score[order]
        return [one[0] + value, score @ slope + np.pad(one[1], (0, 1)), total]

    lower = np.append(np.full(k, -np.inf), 0.0)
    scale, wide = np.append(first.sample.column_scale, 3.0), np.full(k + 1, np.inf)
    start, ends = np.append(a.params, 1.0), []
    for free in (np.arange(k + 1) < k, np.ones(k + 1, dtype=bool)):
        ends.append(
            maximize(
                Maximization(
                    objective, scale, free, lower, wide, first.sample.mean_weight
                ),
                start,
            )
        )
        start = ends[-1].params
    gaps = 2 * (
        a.record.objective + b.record.objective - np.array([e.value for e in ends])
    )
    if any(
        m.sample_stats.weighted or m.sample_stats.has_shares for m in (first, second)
    ):
        gaps[:] = np.nan
    if not ends[1].converged or start[k] == 0:
        warn(
            "No positive scale makes the two sets of coefficients alike.",
            InferenceWarning,
        )
        start[k] = np.nan
    return _tests(gaps[0], gaps[1], k), float(start[k])


def _alike(a: object, b: object) -> bool:
    """Compare what two transforms have learnt, up to rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-8, atol=1e-12)
    return repr(a) == repr(b)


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
    """
    check_count(nrep, "nrep", 2)
    check_alpha(alpha)
    fits = _fitted(a, "a"), _fitted(b, "b")
    models, names = [res.model for res in fits], fits[0].model.names
    if models[0].estimator.penalized != models[1].estimator.penalized:
        raise ValueError("Use one estimator for both designs.")
    if (models[0].data.panel is None) != (models[1].data.panel is None):
        raise ValueError("Only one of the models has panel=. Give it to both.")
    if odd := set(names) ^ set(models[1].names):
        raise ValueError(
            f"Only one of the models has {listing(sorted(odd))}. Use the same terms "
            "and levels."
        )
    for name, factor in models[0].design.factors.items():
        other = models[1].design.factors.get(name, factor)
        if factor.levels != other.levels or not _alike(
            factor.transforms, other.transforms
        ):
            raise ValueError(
                f"{name!r} is coded differently in the two samples, so its "
                "coefficients cannot be compared. Give it the same levels in the same "
                "order, or transform it beforehand."
            )
    order = np.array([models[1].names.index(name) for name in names])
    starts = [res.params for res in fits]
    sizes = [len(m.data.people) for m in models]
    found = [_clustered(fit, np.ones(n)) for fit, n in zip(fits, sizes, strict=True)]
    if found[0] is None or found[1] is None:
        raise ValueError(
            "A clustered covariance is singular. More respondents are needed."
        )
    betas = [starts[0], starts[1][order]]
    covs = [found[0], found[1][np.ix_(order, order)]]
    job = partial(_replicate, fits)
    rows = jobs.run(job, streams(generator(seed), nrep), n_jobs, "Bootstrap", progress)
    replicates = pd.DataFrame(rows, columns=list(CRITERIA))
    if failed := replicates["D"].isna().sum():
        warn(
            f"{failed} of {nrep} replicates had no finite estimate or covariance, so "
            "the limits are too narrow. Against separation, use ConditionalLogitFirth.",
            InferenceWarning,
        )
    each = {
        n: criteria(cov * size) for n, cov, size in zip("ab", covs, sizes, strict=True)
    }
    table = pd.DataFrame(each, list(CRITERIA)).assign(
        ratio=each["a"] / each["b"],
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
