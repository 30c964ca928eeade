"""The results of one Firth logit per respondent, and their test against one for all.

The test's statistic is 2 (Σ_q ℓ_q(β_q) - ℓ(β)): ordinary log-likelihoods, at each
respondent's Firth estimates and at the pooled ones. Its distribution is simulated from
the pooled fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import stats

from .._base.results import ChoiceResultsWrapper
from .._base.storage import Saved
from .._base.summary import data_header, design_notes, numbered, side_by_side
from .._base.tables import Summary, number
from .._core.fitted import FittedModel, Model
from .._core.model import NewData
from .._data.blocks import Block
from .._data.dataset import ChoiceData, unpack_index
from .._effects import report
from .._effects.market import hit_rate
from .._effects.opt_out import OptOut
from .._effects.tastes import individual_importances, mean_importance
from .._estimation import jobs
from .._estimation.estimator import Estimator
from .._estimation.prediction import match
from .._estimation.record import FitRecord, required
from .._estimation.sample import Sample
from .._inference.lrtest import ratio_test
from .._numerics.constraints import Constraints
from .._typing import Array, ColumnLike, Floats, Ints, Mask, Seed
from .._utils import plotting
from .._utils.labelled import labelled
from .._utils.messages import (
    check_alpha,
    check_count,
    check_option,
    explains_keywords,
    warn,
)
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning
from . import stacked
from .individual_estimator import fit_stack
from .plots import plot_part_worths
from .stacked import Stack, make_stacks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STATUSES = ("converged", "separated under ML", "not identified", "not converged")
# Allowances for rounding: a replicate so close to the statistic ties with it, and a sum
# that is so small against its terms is zero.
_TIE = 1e-8
_CANCELLED = 1e-6


@dataclass(frozen=True, repr=False)
class HeterogeneityTest:
    """Whether respondents share one set of coefficients.

    Attributes
    ----------
    statistic : float
        Twice the gain in ordinary log-likelihood, at the Firth estimates.
    df : int
    pvalue : float
        From the parametric bootstrap; NaN if there were no replicates.
    pvalue_chi2 : float
        From χ², which is poorly calibrated at the usual numbers of tasks.
    replicates : ndarray
        The statistic in samples drawn from the pooled model.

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
    >>> model = smc.ConditionalLogitFirth.from_formula("choice ~ x", data, **ids)
    >>> test = model.fit_individual().heterogeneity_test(nrep=19)
    >>> print(f"{test.statistic:.0f}, p = {test.pvalue:.2f}")
    234, p = 0.05
    """

    statistic: float
    df: int
    pvalue: float
    pvalue_chi2: float
    replicates: Floats

    def __repr__(self) -> str:
        return (
            f"Heterogeneity test: statistic = {self.statistic:.3f}\n"
            f"Bootstrap p = {self.pvalue:.4g} ({len(self.replicates)} replicates)\n"
            f"chi2({self.df}) p = {self.pvalue_chi2:.4g} (poorly calibrated)"
        )


def _as_block(stack: Stack) -> Block:
    """Make a set of every row that was chosen, which then leaves the other rows."""
    n, t, j = np.nonzero(stack.counts)
    x = stack.x[n, t] - stack.x[n, t, j, None]
    offset = stack.offset[n, t] - stack.offset[n, t, j, None]
    offset[np.arange(len(j)), j] = -np.inf
    sets = np.arange(len(j))
    return Block(x.T.copy(), offset.T.copy(), stack.counts[n, t, j], sets, sets[None])


def _replicate(
    estimator: Estimator,
    sample: Sample,
    constraints: Constraints,
    stacks: list[Stack],
    beta: Floats,
    rng: np.random.Generator,
) -> float:
    """Return the statistic for choices drawn at `beta`; NaN if any fit fails."""
    drawn = []
    for stack in stacks:
        log_p = stacked.log_probabilities(np.tile(beta, (len(stack.people), 1)), stack)
        n_choices = stack.counts.sum(axis=2).astype(np.int64)
        # Reversed, so that what rounding leaves over goes to a real row.
        counts = rng.multinomial(n_choices, np.exp(log_p)[..., ::-1])
        drawn.append(stack._replace(counts=counts[..., ::-1].astype(float)))
    sample = replace(sample, blocks=[_as_block(stack) for stack in drawn])
    pooled = estimator.estimate(sample, constraints, beta)
    fits = [fit_stack(stack) for stack in drawn]
    if not (pooled.converged and all(fit.converged.all() for fit in fits)):
        return np.nan
    return 2 * (sum(fit.llf.sum() for fit in fits) - estimator.llf(pooled))


def heterogeneity_test(
    fit: FittedModel, nrep: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> HeterogeneityTest:
    """Compare the fits; see `IndividualResults.heterogeneity_test`."""
    check_count(nrep, "nrep", 0)
    model = fit.model
    pooled = fit.record
    individual = required(pooled.details.individual)
    model.sample_stats.require_sample_size("heterogeneity_test")
    if model.sample_stats.weighted:
        raise ValueError(
            "A likelihood ratio cannot use sampling weights. Leave them out."
        )
    all_converged = individual.converged.all() and pooled.retvals["converged"]
    if len(individual.llf) < 2 or not all_converged:
        raise ValueError(
            "The test needs two or more respondents, and every fit to have converged."
        )
    statistic = 2 * (individual.llf.sum() - pooled.llf)
    df = individual.rank.sum() - len(pooled.params)
    replicates = np.empty(0)
    pvalue = np.nan
    if nrep:
        job = partial(
            _replicate,
            model.estimator,
            model.sample,
            fit.constraints,
            make_stacks(model.data),
            pooled.params,
        )
        rngs = streams(generator(seed), nrep)
        replicates = np.array(jobs.run(job, rngs, n_jobs, "Bootstrap", progress))
        if failed := np.isnan(replicates).sum():
            warn(
                f"{failed} replicates did not converge, and count as extreme.",
                InferenceWarning,
            )
        extreme = ~(replicates < statistic - _TIE)
        pvalue = (1 + extreme.sum()) / (nrep + 1)
    pvalue_chi2 = ratio_test(statistic, df).pvalue
    return HeterogeneityTest(
        float(statistic), int(df), float(pvalue), pvalue_chi2, replicates
    )


@explains_keywords
class IndividualResults(Saved):
    """A Firth logit for each respondent; ``fit_individual`` makes it.

    Attributes
    ----------
    individual_params, individual_bse : DataFrame
        Respondents × terms; NaN where a respondent's tasks do not identify a term.
    status : Series
        ``"converged"``; ``"separated under ML"``, which has converged too, where
        maximum likelihood would not; ``"not identified"``; or ``"not converged"``.
    converged, separated : Series of bool
    df_resid : Series
        Σ (alternatives - 1) over a respondent's sets, less the terms estimated.
    individual_llf, individual_llf_penalized : Series
    llf : float
        The sum of `individual_llf`.
    pooled : results
        The Firth fit of one model for all.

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
    >>> model = smc.ConditionalLogitFirth.from_formula("choice ~ x", data, **ids)
    >>> each = model.fit_individual()
    >>> each.individual_params["x"].head(4).round(1).tolist()
    [-2.4, 0.5, -0.5, 0.6]
    """

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        self._estimates = estimates = required(record.details.individual)
        people = unpack_index(estimates.respondents)
        names = model.core.names
        deficient = estimates.rank < len(names)
        self._deficient = np.flatnonzero(deficient)
        unknown = np.tile(~estimates.converged[:, None], len(names))
        unknown[self._deficient] |= estimates.null_projections.any(axis=2)

        def table(values: Floats) -> pd.DataFrame:
            return labelled(
                pd.DataFrame(np.where(unknown, np.nan, values), people, names)
            )

        def column(values: Array, name: str | None = None) -> pd.Series:
            return pd.Series(values, people, name=name, copy=True)

        self.individual_params = table(estimates.params)
        self.individual_bse = table(estimates.bse)
        self.converged = column(estimates.converged, "converged")
        self.separated = column(estimates.separated, "separated")
        self.df_resid = column(estimates.df_resid, "df_resid")
        self.individual_llf = column(estimates.llf)
        self.individual_llf_penalized = column(estimates.penalized_llf)
        # The gravest status that applies: the conditions follow STATUSES backwards.
        conditions = [~estimates.converged, deficient, estimates.separated]
        status = np.select(conditions, STATUSES[:0:-1], STATUSES[0])
        self.status = column(status, "status")
        self.llf = float(estimates.llf.sum())

    @property
    def pooled(self) -> ChoiceResultsWrapper:
        """The Firth fit of one model for all."""
        return ChoiceResultsWrapper(self.model.results_class(self.model, self._record))

    def _utilities(self, data: ChoiceData, *, levels: bool = False) -> Floats:
        """Return each row's utility, or NaN if its respondent's fit cannot tell.

        Without `levels`, the fit need only tell the differences within the set.
        """
        estimates = self._estimates
        people = data.people
        if data.panel is None:
            raise ValueError("Individual predictions need the respondents, in panel=.")
        fit_index = people.any_value(match(data, self.status.index))
        is_new = fit_index < 0
        params = np.where(estimates.converged[:, None], estimates.params, np.nan)
        params = np.where(is_new[:, None], self._record.params, params[fit_index])
        utility = data.utilities(params)
        if is_new.any():
            warn(
                f"There is no fit for {people.mention(is_new)}; the pooled model "
                "predicts for them.",
                InferenceWarning,
            )

        fit_of_row = fit_index[people.codes[data.sets.codes]]
        rows = np.flatnonzero(np.isin(fit_of_row, self._deficient))
        base_rows = data.sets.any_row()[data.sets.codes[rows]]
        differences = data.exog[rows] - data.exog[base_rows]
        utility[rows[self._undetermined(differences, fit_of_row[rows])]] = np.nan
        in_unknown_set = data.sets.tally(np.isnan(utility))[data.sets.codes]
        if levels:
            utility[rows[self._undetermined(data.exog[rows], fit_of_row[rows])]] = (
                np.nan
            )
        return np.where(in_unknown_set, np.nan, utility)

    def _undetermined(self, x: Floats, fits: Ints) -> Mask:
        """Mark the rows x for which their deficient fit does not determine x'β."""
        projection_index = self._deficient.searchsorted(fits)
        unknown = np.zeros(len(x), dtype=bool)
        for direction in self._estimates.null_projections.transpose(2, 0, 1):
            terms = x * direction[projection_index]
            unknown |= np.abs(terms.sum(axis=1)) > _CANCELLED * np.abs(terms).sum(
                axis=1
            )
        return unknown

    def _probabilities(self, data: ChoiceData) -> Floats:
        """Return each row's probability; NaN where `_utilities` is."""
        utility = self._utilities(data)
        predictor = self.model.core.predictor(data)
        one = np.ones((1, 1))

        def block_probabilities(block: Block) -> Floats:
            # The utilities stand in as one column, with a coefficient of one.
            values = np.nan_to_num(utility[block.rows])
            single = replace(block, x=(values[1:] - values[0])[None], offset=None)
            return predictor.expected(predictor.population.rules[0], one, single)

        probabilities = predictor.sample.per_row(block_probabilities)
        return np.where(np.isnan(utility), np.nan, probabilities)

    def predict(
        self, data: NewData = None, which: str = "prob", **keywords: ColumnLike
    ) -> pd.Series:
        """Predict with each respondent's own coefficients.

        The arguments are those of `ChoiceResults.predict`. A new respondent gets the
        pooled coefficients, with a warning. A set that turns on a term which its
        respondent's tasks did not identify is NaN.
        """
        check_option("which", which, ("prob", "utility"))
        read = self.model.core.read(data, keywords)
        if which == "utility":
            values = read.on_input(self._utilities(read, levels=True), np.nan, which)
        else:
            values = read.on_input(self._probabilities(read), read.settled, which)
        return cast("pd.Series", values)  # One value per row gives a Series.

    def hit_rate(self, data: NewData = None, **keywords: ColumnLike) -> float:
        """Return the share of sets whose likeliest row was chosen.

        Pass held-out tasks: on the estimation data the rate is far too high. Sets
        that cannot be predicted are left out, with a warning.
        """
        read = self.model.core.read(data, keywords, weighted=True, answered=True)
        probabilities = self._probabilities(read)
        unknown = read.sets.tally(np.isnan(probabilities)) > 0
        if unknown.any():
            text = f"Left out {read.sets.mention(unknown)} that cannot be predicted."
            warn(text, InferenceWarning)
            if unknown.all():
                return np.nan
            read = read.select(~unknown)
            probabilities = probabilities[~np.isnan(probabilities)]
        return hit_rate(read, probabilities)

    def heterogeneity_test(
        self,
        nrep: int = 99,
        *,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HeterogeneityTest:
        """Test one model for all against one for each respondent.

        Parameters
        ----------
        nrep : int, default 99
            Samples to draw from the pooled fit. Each costs about one
            ``fit_individual``; 0 gives the χ² alone.
        seed : int, Generator or None, default 0
        n_jobs : int, optional
            Replicates to run at once; by default, several if the work is long.
            Results do not depend on it.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        HeterogeneityTest
            With ``statistic``, ``df``, the bootstrap ``pvalue`` and ``pvalue_chi2``.
        """
        return heterogeneity_test(self.core, nrep, seed, n_jobs, progress)

    def _levels(self) -> pd.DataFrame:
        """Map coefficients to part-worths, with the levels that codings imply."""
        design = self.model.core.design
        codings = design.level_codings()
        eye = np.eye(len(design.names))
        contrasts: dict[str, Floats] = {}
        for column, unit_vector in zip(design.columns, eye, strict=True):
            term = column.term.name
            if term not in codings or column.alternative is not None:
                contrasts[column.name] = unit_vector
                continue
            # Name a term after its variable, unless other factors read that too.
            inputs = design.factors[term].inputs
            name = inputs[0] if len(inputs) == 1 else term
            if sum(name in factor.inputs for factor in design.factors.values()) > 1:
                name = term
            filler = self._estimates.filler.get(term, [])
            for i, (level, row) in enumerate(zip(*codings[term], strict=True)):
                if i in filler:
                    contrasts[f"opt-out ({name}={level})"] = row
                else:
                    contrasts[f"{name}[{level}]"] = row
        return pd.DataFrame(contrasts, design.names)

    def _worths(self, params: Floats) -> Floats:
        """Return the part-worths of coefficients; NaN if one that they need is."""
        contrasts = self._levels().to_numpy()
        unknown = np.isnan(params) @ (contrasts != 0)
        return np.where(unknown, np.nan, np.nan_to_num(params) @ contrasts)

    @property
    def individual_part_worths(self) -> pd.DataFrame:
        """`individual_params`, with a column for every level of a categorical term.

        A level that only an opt-out has is labelled as the opt-out's constant.
        """
        values = self._worths(self.individual_params.to_numpy())
        return labelled(pd.DataFrame(values, self.status.index, self._levels().columns))

    def individual_importance(self, *, opt_out: OptOut = None) -> pd.DataFrame:
        """Return each respondent's importances; see `ChoiceResults.importance`.

        A respondent with a missing estimate has NaN throughout.
        """
        return individual_importances(self.core, self.individual_params, opt_out)

    def importance(
        self, *, average: bool = True, opt_out: OptOut = None
    ) -> pd.Series | pd.DataFrame:
        """Return the mean over respondents of each attribute's importance.

        With ``average=False`` it is that of the `pooled` fit. See
        `ChoiceResults.importance`.
        """
        if not average:
            return self.pooled.importance(opt_out=opt_out)
        each = self.individual_importance(opt_out=opt_out)
        return mean_importance(each, self._estimates.weights)

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the part-worths.

        Returns
        -------
        DataFrame
            Columns ``pooled_ml`` and ``pooled_firth``; the ``mean`` and ``sd`` over
            respondents, with any sampling weights; the mean's ``se``; and ``n``, the
            respondents with an estimate.
        """
        worths = self.individual_part_worths
        weights = worths.notna().mul(self._estimates.weights, axis=0)
        weights = weights / weights.sum()
        n = worths.count()
        mean = (worths * weights).sum(min_count=1)
        squares = (worths - mean) ** 2 * n / (n - 1).where(n > 1)
        table = pd.DataFrame(
            {
                "pooled_ml": self._worths(self._estimates.pooled_ml),
                "pooled_firth": self._worths(self._record.params),
                "mean": mean,
                "sd": np.sqrt((squares * weights).sum(min_count=1)),
                "se": np.sqrt((squares * weights**2).sum(min_count=1)),
                "n": n,
            }
        )
        return labelled(table)

    @property
    def notes(self) -> list[str]:
        """The notes that the summary prints."""
        text = (
            "The sd holds estimation error as well as differences in taste. The mean "
            "need not equal the pooled estimate."
        )
        return [
            *self._estimates.notes,
            *self.model.core.sample_stats.notes,
            text,
            *design_notes(self.model.core),
        ]

    def summary(self, title: str | None = None) -> Summary:
        """Summarise the fits, with the table of `summary_frame`."""
        df = dict.fromkeys([self.df_resid.min(), self.df_resid.max()])
        right = [
            ("Log-Likelihood:", f"{self.llf:.4f}"),
            ("LL-Pooled:", f"{self._record.llf:.4f}"),
            ("Df Resid. Each:", " to ".join(map(str, df))),
            ("Converged:", str(self.converged.sum())),
            ("Separated under ML:", str(self.separated.sum())),
            ("Not Identified:", str(len(self._deficient))),
        ]
        header = side_by_side(data_header(self.model), right)
        out = Summary(title or "Individual Firth Logit Results", header)
        rows = [
            [name, *map(number, values), str(n)]
            for name, *values, n in self.summary_frame().itertuples()
        ]
        out.add_rows(
            [["", "pooled ML", "pooled Firth", "mean", "sd", "std err", "n"], *rows]
        )
        out.add_extra_txt(numbered(self.notes))
        return out

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot the mean part-worths of `summary_frame`, with their t limits.

        The arguments are those of `ChoiceResults.plot_params`.
        """
        check_alpha(alpha)
        frame = self.summary_frame()
        half = frame["se"] * stats.t.isf(alpha / 2, frame["n"] - 1)
        table = plotting.symmetric(frame["mean"], half)
        caption = f"Mean over respondents and {plotting.level(alpha)} limits"
        return plotting.plot_params({"": table}, caption, names, ax)

    def plot_importance(
        self, ax: Axes | None = None, *, average: bool = True, opt_out: OptOut = None
    ) -> Figure:
        """Plot `importance` as bars; see `ChoiceResults.plot_importance`."""
        table = self.importance(average=average, opt_out=opt_out)
        return report.plot_importance({"": (self.core, table)}, average, ax, opt_out)

    def plot_part_worths(self, ax: Axes | None = None) -> Figure:
        """Plot respondents' part-worths against the pooled ones; return the figure.

        The rows are those of `summary_frame`, under their attributes.
        """
        table = self.summary_frame().rename(columns={"pooled_firth": "pooled"})
        return plot_part_worths(self.individual_part_worths, table, None, ax)
