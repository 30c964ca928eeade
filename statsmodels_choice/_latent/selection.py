"""Choose the number of classes."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from .._base.model import fit_and_wrap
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
from .em import N_STARTS, trait_moments
from .model import MAX_CLASSES, LatentClassMNL
from .population import Classes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_selection(table: pd.DataFrame, axes: "Iterable[Axes] | None") -> "Figure":
    """Draw likelihoods, criteria (with a ring at each minimum) and entropy."""
    figure, axes = panels(3, axes)
    for name, label in (("llf", "Fitted"), ("cv_llf", "Held out")):
        if name in table:
            axes[0].plot(table[name], "o-", markersize=4, label=label)
    for name in ("aic", "bic", "caic", "icl"):
        (line,) = axes[1].plot(table[name], "o-", markersize=3, label=name.upper())
        low = table[name].idxmin()
        axes[1].plot(
            low, table[name][low], "o", markersize=9, mfc="none", color=line.get_color()
        )
    axes[2].plot(table["entropy"][table.index > 1], "o-", markersize=4)
    axes[2].set_ylim(0, 1.02)
    for ax, title in zip(axes, ("Log-likelihood", "Criteria", "Entropy"), strict=True):
        ax.set(title=title, xlabel="Classes", xticks=table.index)
    for ax in axes[:2]:
        legend(ax)
    return figure


_CRITERIA = ("aic", "bic", "caic", "icl")


def _splits(
    small: LatentClassMNL,
    params: Floats,
    large: LatentClassMNL,
    rng: np.random.Generator,
) -> tuple[Floats, ...]:
    """Divide each class of a fit in turn; the last start has the fit's likelihood."""
    few, many = (cast("Classes", m.core.population) for m in (small, large))
    coefs, k = few.coefs(params), few.k
    n, extra = len(coefs), large.n_classes - len(coefs)
    constant = trait_moments(small.core.sample)[2]
    whiten, starts = np.linalg.inv(small.core.sample.root), []
    for s, size in [*((s, 1.0) for s in range(n)), (0, 0.0)]:
        rows = np.append(np.arange(n), [s] * extra)
        split = coefs[rows]
        noise = rng.normal(size=(extra + 1, k)) @ whiten.T * size / np.sqrt(k)
        split[rows == s, :k] += noise - noise.mean(axis=0)
        split[rows == s, few.width :] -= np.log(extra + 1) * constant
        starts.append(many.params(split))
    return tuple(starts)


def _search(model: ModelCore, sample: Sample, plan: Starts) -> Estimate:
    """Fit quietly, for a fold or a replicate."""
    free = read_constraints(model, FitOptions())
    search = Search("hybrid", explain=False, plan=plan)
    return model.estimator.estimate(sample, free, None, search)


def _plan(model: LatentClassMNL, plan: Starts) -> Starts:
    return plan if model.n_classes > 1 else plan._replace(n_starts=1)


def _replicate(
    small: LatentClassMNL,
    n_classes: int,
    params: Floats,
    plan: Starts,
    rng: np.random.Generator,
) -> float:
    """Draw choices from the smaller model, and fit both to them."""
    answers = simulate(small.core.predictor(small.core.data), params, rng)
    a, b = (
        with_answers(small, answers, n_classes=n) for n in (small.n_classes, n_classes)
    )
    plan = plan._replace(seed=rng)
    null = _search(a.core, a.core.sample, _plan(a, plan)._replace(given=(params,)))
    splits = _splits(a, null.params, b, rng)
    other = _search(b.core, b.core.sample, plan._replace(given=splits))
    return lr_statistic(a.core.estimator.llf(null), b.core.estimator.llf(other))


def _kind(model: LatentClassMNL) -> tuple[object, ...]:
    return model.core.names, model.penalty, model.core.options["rules"]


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
    """
    check_count(nrep, "nrep", 1)
    small, large = (getattr(res, "model", None) for res in (restricted, full))
    if not (isinstance(small, LatentClassMNL) and isinstance(large, LatentClassMNL)):
        raise TypeError(
            "Pass two LatentClassMNL fits; for a plain logit use n_classes=1."
        )
    n_starts = len(full.starts) if n_starts is None else n_starts
    check_count(n_starts, "n_starts", 1)
    check_same_data(restricted.core, full.core)
    small.core.sample_stats.require_sample_size("class_count_test")
    check_and_describe_test(restricted.core, full.core)
    alike = with_options(small, n_classes=large.n_classes)
    if small.n_classes >= large.n_classes or _kind(alike) != _kind(large):
        raise ValueError(
            "The second model must be the first with more classes. Give both the same "
            "formula, rule, membership, shared and penalty, also where there is one "
            "class."
        )
    if (
        any(
            not (r.core.constraints.free | r.core.model.population.unused).all()
            for r in (restricted, full)
        )
        or small.core.data.freq is not None
    ):
        raise ValueError(
            "The test takes neither fixed parameters nor frequency weights. Free the "
            "parameters, or repeat the sets."
        )
    plan = Starts(n_starts, explore=full.search is not None)
    job = partial(_replicate, small, large.n_classes, restricted.core.params, plan)
    draws = streams(generator(seed), nrep)
    replicates = np.array(jobs.run(job, draws, n_jobs, "Bootstrap", progress))
    value = lr_statistic(restricted.llf, full.llf)
    return ClassCountTest(
        value, float(1 + (replicates >= value).sum()) / (nrep + 1), replicates
    )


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
        self.table, self.fits = table, fits

    def __getitem__(self, column: str | list[str]) -> pd.Series:
        return self.table[column]

    def best(self, criterion: str = "bic") -> ChoiceResultsWrapper:
        """Return the fit that a criterion of the table, or ``"cv_llf"``, prefers."""
        check_option(
            "criterion",
            criterion,
            [c for c in (*_CRITERIA, "cv_llf") if c in self.table],
        )
        values = self.table[criterion]
        return self.fits[values.idxmax() if criterion == "cv_llf" else values.idxmin()]

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Plot the likelihoods, the criteria and the entropy; return the figure."""
        return plot_selection(self.table, axes)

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
    n_starts: int = N_STARTS,
    explore: bool = True,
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
    n_starts, explore, cov_type, cov_kwds, seed, progress, n_jobs
        As in `LatentClassMNL.fit`. Folds use a quarter of the starts.

    Returns
    -------
    ClassSelection
        With ``table``, ``fits``, ``best()`` and ``plot()``.
    """
    model = getattr(model, "model", model)
    if not isinstance(model, LatentClassMNL):
        raise TypeError(
            f"select_classes takes a LatentClassMNL, not {type(model).__name__}."
        )
    model.core.sample_stats.require_sample_size("select_classes")
    if not isinstance(n_classes, Iterable) or not (counts := sorted(set(n_classes))):
        raise ValueError("n_classes must list the numbers to try, such as range(1, 7).")
    for value in counts:
        check_count(value, "n_classes", 1, MAX_CLASSES)
    check_count(n_starts, "n_starts", 1)
    check_option("explore", explore, (True, False))
    if cv is not None:
        check_count(cv, "cv", 2, len(model.core.data.people))
    if nrep is not None:
        check_count(nrep, "nrep", 1)
    rng, fits, rows, last = generator(seed), {}, [], None
    options = FitOptions(cov_type=cov_type, cov_kwds=cov_kwds, n_jobs=n_jobs)
    folds = None if cv is None else _folds(model, cv, generator(seed))
    with Bar("Classes", len(counts), progress) as bar:
        for n in counts:
            variant = with_options(model, n_classes=n)
            given = (
                ()
                if last is None
                else _splits(last.model, last.core.params, variant, rng)
            )
            plan = Starts(n_starts, rng, given=given, n_jobs=n_jobs, explore=explore)
            search = Search("hybrid", plan=_plan(variant, plan))
            with warning_context(f"With {n} classes: "):
                with deferred_warnings() as pending:
                    res = fits[n] = fit_and_wrap(variant, search, options)
                # A wrong number of classes has doubtful errors; its notes say so.
                pending.release(but=LevelWarning)
            row = {
                name: getattr(res, name)
                for name in ("df_model", "llf", *_CRITERIA, "entropy")
            }
            row |= {
                "smallest_share": res.class_shares.min(),
                "n_best": res.n_best,
                "converged": res.converged,
            }
            if folds is not None:
                brief = Starts(max(n_starts // 4, 1), explore=explore)
                row["cv_llf"] = _held_out(variant, folds, brief, rng, n_jobs)
            if nrep is not None:
                row["pvalue"] = (
                    class_count_test(
                        last, res, nrep, n_starts=n_starts, seed=rng, n_jobs=n_jobs
                    ).pvalue
                    if last
                    else np.nan
                )
            rows.append(row)
            last = res
            bar.update()
    return ClassSelection(pd.DataFrame(rows, pd.Index(counts, name="n_classes")), fits)


def _folds(model: LatentClassMNL, cv: int, rng: np.random.Generator) -> Floats:
    """Return, for each fold, the share of each respondent that it holds out."""
    data = model.core.data
    if data.panel is None and data.freq is not None:
        counts = rng.multinomial(data.freq.astype(np.int64), np.full(cv, 1 / cv))
        return counts.T / data.freq
    return (rng.permutation(len(data.people)) % cv == np.arange(cv)[:, None]) * 1.0


def _held_out(
    model: LatentClassMNL,
    folds: Floats,
    plan: Starts,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> float:
    def score(job: tuple[Floats, np.random.Generator]) -> float:
        data, (fold, own) = model.core.data, job
        weights = 1.0 if data.total_weights is None else data.total_weights
        sample = model.core.sample.reweighted(weights * (1 - fold)[data.people.codes])
        found = _search(model.core, sample, _plan(model, plan)._replace(seed=own))
        each = model.core.estimator.unit_contributions(
            model.core.sample, found.params, 0
        )
        return float(fold @ (each * data.respondent_weights))

    return sum(
        jobs.run(score, list(zip(folds, streams(rng, len(folds)), strict=True)), n_jobs)
    )
