"""The results of one Firth logit per respondent, and their test against one for all."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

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
from .._typing import ColumnLike, Floats, Seed
from .._utils import plotting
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
from .individual_estimator import solve
from .plots import plot_part_worths
from .stacked import Stack, make_stacks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    limits: Constraints,
    stacks: list[Stack],
    beta: Floats,
    rng: np.random.Generator,
) -> float:
    drawn = []
    for stack in stacks:
        logs = stacked.log_probabilities(np.tile(beta, (len(stack.people), 1)), stack)
        # Reversed, so that what rounding leaves over goes to a real row.
        counts = rng.multinomial(
            stack.counts.sum(axis=2).astype(np.int64), np.exp(logs)[..., ::-1]
        )
        drawn.append(stack._replace(counts=counts[..., ::-1].astype(float)))
    sample = replace(sample, blocks=[_as_block(stack) for stack in drawn])
    pooled = estimator.estimate(sample, limits, beta)
    fits = [solve(stack) for stack in drawn]
    if not (pooled.converged and all(fit.converged.all() for fit in fits)):
        return np.nan
    return 2 * (sum(fit.llf.sum() for fit in fits) - estimator.llf(pooled))


def heterogeneity_test(
    fit: FittedModel, nrep: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> HeterogeneityTest:
    """Compare the fits; see `IndividualResults.heterogeneity_test`."""
    check_count(nrep, "nrep", 0)
    model, record, own = fit.model, fit.record, required(fit.record.details.individual)
    model.sample_stats.require_sample_size("heterogeneity_test")
    if model.sample_stats.weighted:
        raise ValueError(
            "A likelihood ratio cannot use sampling weights. Leave them out."
        )
    if len(own.llf) < 2 or not (own.converged.all() and record.retvals["converged"]):
        raise ValueError(
            "The test needs two or more respondents, and every fit to have converged."
        )
    value = 2 * (own.llf.sum() - record.llf)
    df = own.rank.sum() - len(record.params)
    values, pvalue = np.empty(0), np.nan
    if nrep:
        job = partial(
            _replicate,
            model.estimator,
            model.sample,
            fit.constraints,
            make_stacks(model.data),
            record.params,
        )
        values = np.array(
            jobs.run(job, streams(generator(seed), nrep), n_jobs, "Bootstrap", progress)
        )
        if failed := np.isnan(values).sum():
            warn(
                f"{failed} replicates did not converge, and count as extreme.",
                InferenceWarning,
            )
        pvalue = (1 + (~(values < value - 1e-8)).sum()) / (nrep + 1)
    return HeterogeneityTest(
        float(value), int(df), float(pvalue), ratio_test(value, df).pvalue, values
    )


STATUSES = ("converged", "separated under ML", "not identified", "not converged")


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
    """

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        own = self._own = required(record.details.individual)
        people, names = unpack_index(own.respondents), model.core.names
        self._blind = np.flatnonzero(own.rank < len(names))
        unknown = np.tile(~own.converged[:, None], len(names))
        unknown[self._blind] |= own.null_projections.any(axis=2)
        self.individual_params, self.individual_bse = (
            pd.DataFrame(np.where(unknown, np.nan, values), people, names)
            for values in (own.params, own.bse)
        )
        self.converged, self.separated, self.df_resid = (
            pd.Series(getattr(own, key), people, name=key, copy=True)
            for key in ("converged", "separated", "df_resid")
        )
        self.individual_llf, self.individual_llf_penalized = (
            pd.Series(values, people, copy=True)
            for values in (own.llf, own.penalized_llf)
        )
        cases = [~own.converged, own.rank < len(names), own.separated]
        status = np.select(cases, STATUSES[:0:-1], STATUSES[0])
        self.status = pd.Series(status, people, name="status")
        self.llf = float(own.llf.sum())

    @property
    def pooled(self) -> ChoiceResultsWrapper:
        """The Firth fit of one model for all."""
        return ChoiceResultsWrapper(self.model.results_class(self.model, self._record))

    def _utilities(self, data: ChoiceData) -> Floats:
        """Return each row's utility, or NaN if its respondent's fit cannot tell."""
        own, people = self._own, data.people
        if data.panel is None:
            raise ValueError("Individual predictions need the respondents, in panel=.")
        found = people.any_value(match(data, self.status.index))
        fitted = np.where(own.converged[:, None], own.params, np.nan)[found]
        utility = data.utilities(
            np.where(found[:, None] < 0, self._record.params, fitted)
        )
        if (found < 0).any():
            warn(
                f"There is no fit for {people.mention(found < 0)}; the pooled model "
                "predicts for them.",
                InferenceWarning,
            )
        person = found[people.codes[data.sets.codes]]
        rows = np.flatnonzero(np.isin(person, self._blind))
        first = data.sets.any_row()[data.sets.codes[rows]]
        gaps = data.exog[rows] - data.exog[first]
        which = self._blind.searchsorted(person[rows])
        for column in own.null_projections.transpose(2, 0, 1):
            parts = gaps * column[which]
            utility[
                rows[np.abs(parts.sum(axis=1)) > 1e-6 * np.abs(parts).sum(axis=1)]
            ] = np.nan
        return np.where(
            data.sets.tally(np.isnan(utility))[data.sets.codes], np.nan, utility
        )

    def _probabilities(self, data: ChoiceData) -> Floats:
        utility = self._utilities(data)
        scenario = self.model.core.predictor(data)
        unit = np.ones((1, 1))

        def of(block: Block) -> Floats:
            # The utilities stand in as one column, with a coefficient of one.
            own = np.nan_to_num(utility[block.rows])
            single = replace(block, x=(own[1:] - own[0])[None], offset=None)
            return scenario.expected(scenario.population.rules[0], unit, single)

        return np.where(np.isnan(utility), np.nan, scenario.sample.per_row(of))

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
            return read.on_input(self._utilities(read), np.nan, which)
        return read.on_input(self._probabilities(read), read.settled, which)

    def hit_rate(self, data: NewData = None, **keywords: ColumnLike) -> float:
        """Return the share of sets whose likeliest row was chosen.

        Pass held-out tasks: on the estimation data the rate is far too high. Sets
        that cannot be predicted are left out, with a warning.
        """
        read = self.model.core.read(data, keywords, weighted=True, answered=True)
        chances = self._probabilities(read)
        if (unknown := read.sets.tally(np.isnan(chances)) > 0).any():
            text = f"Left out {read.sets.mention(unknown)} that cannot be predicted."
            warn(text, InferenceWarning)
            if unknown.all():
                return np.nan
            read, chances = read.select(~unknown), chances[~np.isnan(chances)]
        return hit_rate(read, chances)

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
        rows: dict[str, Floats] = {}
        coded, eye = design.level_codings(), np.eye(len(design.names))
        for column, unit in zip(design.columns, eye, strict=True):
            if (term := column.term.name) in coded and column.alternative is None:
                inputs = design.factors[term].inputs
                name = inputs[0] if len(inputs) == 1 else term
                name = (
                    term
                    if sum(name in f.inputs for f in design.factors.values()) > 1
                    else name
                )
                filler = self._own.filler.get(term, [])
                for i, (v, row) in enumerate(zip(*coded[term], strict=True)):
                    label = f"opt-out ({name}={v})" if i in filler else f"{name}[{v}]"
                    rows[label] = row
            else:
                rows[column.name] = unit
        return pd.DataFrame(rows, design.names)

    def _worths(self, params: Floats) -> Floats:
        levels = self._levels().to_numpy()
        return np.where(
            np.isnan(params) @ (levels != 0), np.nan, np.nan_to_num(params) @ levels
        )

    @property
    def individual_part_worths(self) -> pd.DataFrame:
        """`individual_params`, with a column for every level of a categorical term.

        A level that only an opt-out has is labelled as the opt-out's constant.
        """
        values = self._worths(self.individual_params.to_numpy())
        return pd.DataFrame(values, self.status.index, self._levels().columns)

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
        return mean_importance(each, self._own.weights)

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
        weights = worths.notna().mul(self._own.weights, axis=0)
        weights, n = weights / weights.sum(), worths.count()
        mean = (worths * weights).sum(min_count=1)
        squares = (worths - mean) ** 2 * n / (n - 1).where(n > 1)
        return pd.DataFrame(
            {
                "pooled_ml": self._worths(self._own.pooled_ml),
                "pooled_firth": self._worths(self._record.params),
                "mean": mean,
                "sd": np.sqrt((squares * weights).sum(min_count=1)),
                "se": np.sqrt((squares * weights**2).sum(min_count=1)),
                "n": n,
            }
        )

    @property
    def notes(self) -> list[str]:
        """The remarks that the summary prints."""
        text = (
            "The sd holds estimation error as well as differences in taste. The mean "
            "need not equal the pooled estimate."
        )
        return [
            *self._own.notes,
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
            ("Not Identified:", str(len(self._blind))),
        ]
        sample_stats = side_by_side(data_header(self.model), right)
        out = Summary(title or "Individual Firth Logit Results", sample_stats)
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
        ax: "Axes | None" = None,
        *,
        names: plotting.Names = None,
    ) -> "Figure":
        """Plot the mean part-worths of `summary_frame`, with their t limits.

        The arguments are those of `ChoiceResults.plot_params`.
        """
        check_alpha(alpha)
        frame = self.summary_frame()
        half = frame["se"] * stats.t.isf(alpha / 2, frame["n"] - 1)
        table = plotting.symmetric(frame["mean"], half)
        caption = f"Mean over respondents and {plotting.level(alpha)} limits"
        return plotting.plot_params({"": table}, caption, names, ax)

    def plot_part_worths(self, ax: "Axes | None" = None) -> "Figure":
        """Plot respondents' part-worths against the pooled ones; return the figure."""
        table = self.summary_frame().rename(columns={"pooled_firth": "pooled"})
        return plot_part_worths(self.individual_part_worths, table, None, ax)
