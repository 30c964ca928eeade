"""Choose the number of classes: by criteria, cross-validation or a bootstrap test.

The likelihood ratio between numbers of classes is not χ², since the smaller model lies
on the boundary of the larger one and leaves some of its parameters unidentified. So
`class_count_test` simulates it: p = (1 + replicates at least as large) / (nrep + 1).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._core.fitted import Model, Results, with_answers, with_options
from .._core.fitting import read_constraints
from .._core.model import ModelCore
from .._estimation import jobs
from .._estimation.estimator import Estimate, Search, Starts
from .._estimation.prediction import simulate
from .._estimation.sample import Sample
from .._inference.lrtest import check_and_describe_test, check_same_data, lr_statistic
from .._mixed.search import AdaptiveSearch
from .._rules.base import Rule
from .._typing import ColumnLike, Floats, Seed
from .._utils.messages import (
    check_count,
    check_option,
    deferred_warnings,
    explains_keywords,
    warning_context,
)
from .._utils.plotting import legend, panels
from .._utils.progress import Bar
from .._utils.random import generator, streams
from ..exceptions import LevelWarning
from .em import covariate_moments
from .model import (
    MAX_CLASSES,
    LatentClassMNL,
    LatentOptions,
    default_n_starts,
    fit_with_plan,
    for_quiet_fits,
)
from .population import Classes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CRITERIA = ("aic", "bic", "caic", "icl")


def _plot_selection(table: pd.DataFrame, axes: Iterable[Axes] | None) -> Figure:
    """Draw likelihoods, criteria (with a ring at each minimum) and entropy."""
    figure, axes = panels(3, axes)
    for name, label in (("llf", "Fitted"), ("cv_llf", "Held out")):
        if name in table:
            axes[0].plot(table[name], "o-", markersize=4, label=label)
    for name in _CRITERIA:
        (line,) = axes[1].plot(table[name], "o-", markersize=3, label=name.upper())
        best = table[name].idxmin()
        ring_colour = line.get_color()
        axes[1].plot(
            best, table[name].min(), "o", markersize=9, mfc="none", color=ring_colour
        )
    axes[2].plot(table["entropy"][table.index > 1], "o-", markersize=4)
    axes[2].set_ylim(0, 1.02)
    for ax, title in zip(axes, ("Log-likelihood", "Criteria", "Entropy"), strict=True):
        ax.set(title=title, xlabel="Classes", xticks=table.index)
    for ax in axes[:2]:
        legend(ax)
    return figure


def _split_starts(
    small: LatentClassMNL,
    params: Floats,
    large: LatentClassMNL,
    rng: np.random.Generator,
) -> tuple[Floats, ...]:
    """Return starts for `large` that each divide one class of a fit of `small`.

    The last divides a class into equal copies, so it has the fit's likelihood.
    """
    small_classes = cast("Classes", small.core.population)
    large_classes = cast("Classes", large.core.population)
    coefs = small_classes.coefs(params)
    k = small_classes.k
    n_extra = large.n_classes - len(coefs)
    intercept = covariate_moments(small.core.sample).intercept
    whiten = np.linalg.inv(small.core.sample.root)

    def divided(s: int, noise_size: float) -> Floats:
        source = np.append(np.arange(len(coefs)), [s] * n_extra)
        rows = coefs[source]
        noise = (
            rng.normal(size=(n_extra + 1, k))
            @ whiten.T
            * noise_size
            / np.sqrt(max(k, 1))
        )
        rows[source == s, :k] += noise - noise.mean(axis=0)
        # The copies share the class's prior equally.
        rows[source == s, small_classes.width :] -= np.log(n_extra + 1) * intercept
        return large_classes.params(rows)

    return (*(divided(s, 1.0) for s in range(len(coefs))), divided(0, 0.0))


def _fit_quietly(model: ModelCore, sample: Sample, plan: Starts) -> Estimate:
    """Fit without notes or warnings, for a fold or a replicate."""
    constraints = read_constraints(model, FitOptions())
    method = "newton" if model.population.simulated else "hybrid"
    search = Search(method, explain=False, plan=plan)
    return model.estimator.estimate(sample, constraints, None, search)


def _plan_for(model: LatentClassMNL, plan: Starts) -> Starts:
    """Return the plan, with a single start for a single class."""
    return plan if model.n_classes > 1 else plan._replace(n_starts=1)


def _replicate(
    small: LatentClassMNL,
    n_classes: int,
    params: Floats,
    plan: Starts,
    rng: np.random.Generator,
) -> float:
    """Return the likelihood ratio for choices drawn from the smaller model."""
    answers = simulate(small.core.predictor(small.core.data), params, rng)
    restricted = for_quiet_fits(with_answers(small, answers))
    full = with_options(restricted, n_classes=n_classes)
    plan = plan._replace(seed=rng)
    null_plan = _plan_for(restricted, plan)._replace(given=(params,))
    null = _fit_quietly(restricted.core, restricted.core.sample, null_plan)
    splits = _split_starts(restricted, null.params, full, rng)
    alternative = _fit_quietly(full.core, full.core.sample, plan._replace(given=splits))
    return lr_statistic(
        restricted.core.estimator.llf(null), full.core.estimator.llf(alternative)
    )


def _specification(model: LatentClassMNL) -> tuple[object, ...]:
    """Return what two models must share; a user's rule counts by its contents."""
    forms = model.core.options["rules"]
    rules = [
        (type(form), repr(vars(form))) if isinstance(form, Rule) else form
        for form in (forms if isinstance(forms, list) else [forms])
    ]
    return model.core.names, model.penalty, rules, model.random


class ClassCountTest(NamedTuple):
    """A bootstrap likelihood-ratio test; `replicates` are the simulated statistics."""

    statistic: float
    pvalue: float
    replicates: Floats

    def __repr__(self) -> str:
        return (
            f"Bootstrap likelihood-ratio test: statistic = {self.statistic:.4f}, "
            f"p = {self.pvalue:.4g} from {len(self.replicates)} replicates"
        )


@explains_keywords
def class_count_test(
    restricted: ChoiceResultsWrapper,
    full: ChoiceResultsWrapper,
    nrep: int = 99,
    *,
    n_starts: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    n_jobs: int | None = None,
) -> ClassCountTest:
    """Test a number of classes against a larger one, by parametric bootstrap.

    Choices are drawn from the restricted fit, and both models are fitted to each draw.

    Parameters
    ----------
    restricted, full : results
        Two `LatentClassMNL` fits that differ only in their number of classes.
    nrep : int, default 99
        The number of replicates. The smallest possible p-value is 1 / (nrep + 1).
    n_starts : int, optional
        Random starts for each refit, beside the splits of the smaller one. The default
        is as many as `full` had: a weaker search would make the test reject too often.
        The refits explore if `full` did.
    seed : int, Generator or None, default 0
    progress : bool, optional
        Whether to show a bar. By default long work does, but not in a log.
    n_jobs : int, optional
        Replicates to run at once; by default, several if the work is long.
        Results do not depend on it.

    Returns
    -------
    ClassCountTest
        With ``statistic``, ``pvalue`` and ``replicates``.

    Examples
    --------
    Half of 40 simulated people like ``x``, and the others dislike it. Four replicates
    keep the example quick, but allow no p-value below 0.2.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> row = np.arange(40 * 12 * 2)
    >>> data = pd.DataFrame({"person": row // 24, "task": row // 2})
    >>> data["x"] = np.random.default_rng(1).normal(size=len(row))
    >>> data["utility"] = data.x * np.where(data.person % 2, 1.5, -1)
    >>> ids = {"groups": "task", "panel": "person"}
    >>> data["choice"] = smc.simulate_choices("~ utility", data, [1], **ids)
    >>> model = smc.LatentClassMNL.from_formula("choice ~ x", data, n_classes=2, **ids)
    >>> fits = smc.select_classes(model, [1, 2], n_starts=2, explore=False).fits
    >>> test = smc.class_count_test(fits[1], fits[2], nrep=4)
    >>> print(f"{test.statistic:.1f}, p = {test.pvalue:.1f}")
    137.0, p = 0.2
    """
    check_count(nrep, "nrep", 1)
    small, large = (getattr(res, "model", None) for res in (restricted, full))
    if not (isinstance(small, LatentClassMNL) and isinstance(large, LatentClassMNL)):
        raise TypeError(
            "Pass two LatentClassMNL fits; for a plain or mixed logit use n_classes=1."
        )
    n_starts = len(full.starts) if n_starts is None else n_starts
    check_count(n_starts, "n_starts", 1)
    check_same_data(restricted.core, full.core)
    small.core.sample_stats.require_sample_size("class_count_test")
    check_and_describe_test(restricted.core, full.core)
    alike = with_options(small, n_classes=large.n_classes)
    if small.n_classes >= large.n_classes or _specification(alike) != _specification(
        large
    ):
        raise ValueError(
            "The second model must be the first with more classes. Give both the same "
            "formula, rule, membership, shared, random and penalty, also where there "
            "is one class."
        )
    has_fixed = any(
        not (fit.core.constraints.free | fit.core.model.population.unused).all()
        for fit in (restricted, full)
    )
    if has_fixed or small.core.data.freq is not None:
        raise ValueError(
            "The test takes neither fixed parameters nor frequency weights. Free the "
            "parameters, or repeat the sets."
        )
    plan = Starts(n_starts, explore=full.search is not None)
    job = partial(_replicate, small, large.n_classes, restricted.core.params, plan)
    draws = streams(generator(seed), nrep)
    replicates = np.array(jobs.run(job, draws, n_jobs, "Bootstrap", progress))
    statistic = lr_statistic(restricted.llf, full.llf)
    pvalue = float(1 + (replicates >= statistic).sum()) / (nrep + 1)
    return ClassCountTest(statistic, pvalue, replicates)


@explains_keywords
class ClassSelection:
    """Fits with several numbers of classes; `select_classes` makes it.

    Attributes
    ----------
    table : DataFrame
        A row per number of classes. Indexing the selection gives its columns.
    fits : dict
        The results, by number of classes.
    """

    def __init__(
        self, table: pd.DataFrame, fits: dict[int, ChoiceResultsWrapper]
    ) -> None:
        self.table = table
        self.fits = fits

    def __getitem__(self, column: str | list[str]) -> pd.Series | pd.DataFrame:
        return self.table[column]

    def best(self, criterion: str = "bic") -> ChoiceResultsWrapper:
        """Return the fit that a criterion of the table, or ``"cv_llf"``, prefers."""
        available = [name for name in (*_CRITERIA, "cv_llf") if name in self.table]
        check_option("criterion", criterion, available)
        values = self.table[criterion]
        n_classes = values.idxmax() if criterion == "cv_llf" else values.idxmin()
        return self.fits[cast("int", n_classes)]

    def plot(self, axes: Sequence[Axes] | None = None) -> Figure:
        """Plot the likelihoods, the criteria and the entropy; return the figure."""
        return _plot_selection(self.table, axes)

    def __repr__(self) -> str:
        return self.table.round(3).to_string()

    def _repr_html_(self) -> str:
        return self.table.round(3).to_html()


@explains_keywords
def select_classes(
    model: Model | Results,
    n_classes: Iterable[int] = range(1, 7),
    *,
    cv: int | None = None,
    nrep: int | None = None,
    n_starts: int | None = None,
    explore: bool = True,
    n_draws: int | None = None,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, ColumnLike] | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    n_jobs: int | None = None,
) -> ClassSelection:
    """Fit a latent class model with several numbers of classes, and compare them.

    Each fit also starts from splits of the one before, so without a penalty the
    likelihood never falls (provided that the membership formula has an intercept).

    Parameters
    ----------
    model : LatentClassMNL
        Its own number of classes does not matter.
    n_classes : iterable of int, default 1 to 6
    cv : int, optional
        The number of folds for cross-validation by respondent. It adds ``cv_llf``,
        the summed log-likelihood of the respondents held out.
    nrep : int, optional
        Replicates for `class_count_test` of each row against the one before. It
        adds ``pvalue``.
    n_starts, explore, n_draws, cov_type, cov_kwds, seed, progress, n_jobs
        As in `LatentClassMNL.fit`. Folds use a quarter of the starts.

    Returns
    -------
    ClassSelection
        With ``table``, ``fits``, ``best()`` and ``plot()``.

    Examples
    --------
    Half of 40 simulated people like ``x``, and the others dislike it.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> row = np.arange(40 * 12 * 2)
    >>> data = pd.DataFrame({"person": row // 24, "task": row // 2})
    >>> data["x"] = np.random.default_rng(1).normal(size=len(row))
    >>> data["utility"] = data.x * np.where(data.person % 2, 1.5, -1)
    >>> ids = {"groups": "task", "panel": "person"}
    >>> data["choice"] = smc.simulate_choices("~ utility", data, [1], **ids)
    >>> model = smc.LatentClassMNL.from_formula("choice ~ x", data, n_classes=2, **ids)
    >>> selection = smc.select_classes(model, [1, 2])
    >>> selection.table["bic"].round(1).to_dict()
    {1: 664.1, 2: 534.5}
    """
    model = getattr(model, "model", model)
    if not isinstance(model, LatentClassMNL):
        raise TypeError(
            f"select_classes takes a LatentClassMNL, not {type(model).__name__}."
        )
    model.core.sample_stats.require_sample_size("select_classes")
    counts = _read_counts(n_classes)
    n_starts = default_n_starts(model) if n_starts is None else n_starts
    check_count(n_starts, "n_starts", 1)
    check_option("explore", explore, (True, False))
    if cv is not None:
        check_count(cv, "cv", 2, len(model.core.data.people))
    if nrep is not None:
        check_count(nrep, "nrep", 1)

    rng = generator(seed)
    options = LatentOptions(
        cov_type=cov_type, cov_kwds=cov_kwds, n_jobs=n_jobs, n_draws=n_draws
    )
    folds = None if cv is None else _folds(model, cv, generator(seed))
    fits = {}
    rows = []
    previous = None
    with Bar("Classes", len(counts), progress) as bar:
        for n in counts:
            variant = with_options(model, n_classes=n)
            given: tuple[Floats, ...] = ()
            if previous is not None:
                given = _split_starts(
                    previous.model, previous.core.params, variant, rng
                )
            plan = Starts(n_starts, rng, given=given, n_jobs=n_jobs, explore=explore)
            fits[n] = _fit_candidate(variant, plan, options)
            row = _table_row(fits[n])
            if folds is not None:
                fold_plan = Starts(max(n_starts // 4, 1), explore=explore)
                row["cv_llf"] = _cv_llf(
                    for_quiet_fits(variant), folds, fold_plan, rng, n_jobs
                )
            if nrep is not None:
                row["pvalue"] = np.nan
                if previous is not None:
                    row["pvalue"] = class_count_test(
                        previous,
                        fits[n],
                        nrep,
                        n_starts=n_starts,
                        seed=rng,
                        n_jobs=n_jobs,
                    ).pvalue
            rows.append(row)
            previous = fits[n]
            bar.update()
    return ClassSelection(pd.DataFrame(rows, pd.Index(counts, name="n_classes")), fits)


def _read_counts(n_classes: Iterable[int]) -> list[int]:
    """Return the distinct numbers of classes to try, in order."""
    counts = sorted(set(n_classes)) if isinstance(n_classes, Iterable) else []
    if not counts:
        raise ValueError("n_classes must list the numbers to try, such as range(1, 7).")
    for count in counts:
        check_count(count, "n_classes", 1, MAX_CLASSES)
    return counts


def _fit_candidate(
    model: LatentClassMNL, plan: Starts, options: LatentOptions
) -> ChoiceResultsWrapper:
    """Fit one number of classes, and name that number in its warnings."""
    with warning_context(f"With {model.n_classes} classes: "):
        with deferred_warnings() as pending:
            results = fit_with_plan(model, _plan_for(model, plan), options)
        # A wrong number of classes has doubtful errors; its notes say so.
        pending.release(but=LevelWarning)
    return results


def _table_row(results: ChoiceResultsWrapper) -> dict[str, float]:
    """Return the columns of `ClassSelection.table` that every fit has."""
    names = ("df_model", "llf", *_CRITERIA, "entropy")
    return {name: getattr(results, name) for name in names} | {
        "smallest_share": results.class_shares.min(),
        "n_best": results.n_best,
        "converged": results.converged,
    }


def _folds(model: LatentClassMNL, cv: int, rng: np.random.Generator) -> Floats:
    """Return the share (folds, N) of each respondent that each fold holds out."""
    data = model.core.data
    if data.panel is None and data.freq is not None:
        # A set stands for many respondents, who are dealt among the folds.
        counts = rng.multinomial(data.freq.astype(np.int64), np.full(cv, 1 / cv))
        return counts.T / data.freq
    return (rng.permutation(len(data.people)) % cv == np.arange(cv)[:, None]) * 1.0


def _cv_llf(
    model: LatentClassMNL,
    folds: Floats,
    plan: Starts,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> float:
    """Sum, over the folds, the held-out log-likelihood of a fit to the rest."""

    def held_out_llf(job: tuple[Floats, np.random.Generator]) -> float:
        """Fit without one fold, and evaluate on it."""
        held_out, fold_rng = job
        core = model.core
        data = core.data
        weights = 1.0 if data.total_weights is None else data.total_weights
        training = core.sample.reweighted(weights * (1 - held_out)[data.people.codes])
        fold_plan = _plan_for(model, plan)._replace(seed=fold_rng)
        params = _fit_quietly(core, training, fold_plan).params
        sample = core.sample
        if isinstance(core.estimator, AdaptiveSearch):
            sample = core.estimator.centred(sample, params)
        loglikeobs = core.estimator.unit_contributions(sample, params, 0)
        return float(held_out @ (loglikeobs * data.respondent_weights))

    fold_jobs = list(zip(folds, streams(rng, len(folds)), strict=True))
    return sum(jobs.run(held_out_llf, fold_jobs, n_jobs))
