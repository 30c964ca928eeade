"""The effects of a fitted model, as methods of its results."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import pandas as pd

from .._core.fitted import FittedModel
from .._core.model import NewData
from .._data.dataset import ChoiceData
from .._typing import ColumnLike, Seed
from .._utils.messages import check_alpha, check_option, explains_keywords
from .._utils.plotting import Names
from . import market, report, surplus
from .opt_out import OptOut
from .tastes import (
    importance,
    individual_importances,
    mean_importance,
    part_worths,
    respondent_weights,
    wtp,
)
from .wtp_distribution import wtp_distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@explains_keywords
class Effects:
    """What results can say beyond their coefficients, for every model.

    Where a method takes `data`, the default is the estimation data, and its
    keywords are those of ``predict`` and also ``weights`` and ``freq_weights``.
    """

    @property
    def core(self) -> FittedModel:
        """The fit, for the package's own use."""
        raise NotImplementedError

    def _weighted(self, data: NewData, keywords: dict[str, ColumnLike]) -> ChoiceData:
        return self.core.read(data, keywords, weighted=True)

    def _cost(self, cost: str | None) -> str:
        return cost or self.core.model.population.variation({}).money or "price"

    def wtp(
        self,
        cost: str | None = None,
        method: str = "delta",
        alpha: float = 0.05,
        *,
        n_draws: int = 100_000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Return the willingness to pay for one more unit of each term, -β/β_cost.

        Parameters
        ----------
        cost : str, optional
            The term that holds money: by default that of ``wtp_space``, or ``"price"``.
            It must be the only one that reads its variable.
        method : {"delta", "fieller", "simulated"}, default "delta"
            The limits: symmetric; Fieller's, which are infinite if the cost
            coefficient is not significant; or percentiles of normal draws.
        alpha : float, default 0.05
        n_draws, seed
            For ``"simulated"``.

        Returns
        -------
        DataFrame
            Columns ``wtp``, ``se`` (always the delta method's), ``ci_lower`` and
            ``ci_upper``; by term, and first by class if there are classes. A bad
            such as travel time has a negative value. A class whose cost coefficient
            is fixed at zero, or is no marginal utility, has NaN. So has a term
            without an estimate; one on its bound has no error or limits.

        See Also
        --------
        wtp_distribution : The mean and the median over people whose tastes vary.
        """
        return wtp(self.core, self._cost(cost), method, alpha, n_draws, seed)

    def wtp_distribution(self, cost: str | None = None) -> pd.DataFrame:
        """Return the distribution over people of willingness to pay, -β/β_cost.

        It is taken over random tastes, classes, and the covariates of the sample's
        respondents with their weights. Bayesian results give the posterior mean of
        each figure, and its posterior standard deviation as the error.

        Parameters
        ----------
        cost : str, optional
            As in `wtp`.

        Returns
        -------
        DataFrame
            By term: ``mean``, ``mean_se``, ``sd``, ``median``, ``median_se``, the
            percentiles ``p5``, ``p25``, ``p75`` and ``p95``, and ``share_positive``. A
            bad such as travel time has negative values. If the cost coefficient reaches
            zero, as a normal one does, the mean and sd do not exist and are NaN.
            ``attrs["notes"]`` then says so, and is printed below the table.
        """
        return wtp_distribution(self.core, self._cost(cost))

    def part_worths(
        self, center: bool = False, alpha: float = 0.05, *, opt_out: OptOut = None
    ) -> pd.DataFrame:
        """Return the utility of each level of each attribute in the first part.

        The level that the coding implies is included. A numeric attribute is given at
        its values, or at its extremes and quartiles if it has more than twelve.

        Parameters
        ----------
        center : bool, default False
            Whether each attribute's part-worths sum to zero, whatever its coding.
        alpha : float, default 0.05
        opt_out : label or list of labels, optional
            The alternatives whose values are filler, and so no levels; ``[]`` for
            none. By default they are recognised in the data.

        Returns
        -------
        DataFrame
            Columns ``part_worth``, ``se``, ``ci_lower`` and ``ci_upper``; by attribute
            and level, and first by class if there are classes.
        """
        return part_worths(self.core, center, alpha, opt_out)

    def importance(
        self, *, average: bool = False, opt_out: OptOut = None
    ) -> pd.Series | pd.DataFrame:
        """Return each attribute's range of part-worths in the data, as a share of all.

        An opt-out is in no range. Dummies of which every other row has exactly one,
        such as brands, count as one attribute.

        Parameters
        ----------
        average : bool, default False
            Whether to give the mean of `individual_importance` over respondents, with
            any sampling weights, as conjoint software does. Otherwise the ranges are
            those of the mean tastes, in which opposite tastes cancel.
        opt_out : label or list of labels, optional
            As in `part_worths`.

        Returns
        -------
        Series or DataFrame
            By attribute, summing to one; a column per class if there are classes,
            unless `average` is true.
        """
        if not average:
            return importance(self.core, opt_out)
        individual = self.individual_importance(opt_out=opt_out)
        weights = respondent_weights(self.core)
        return mean_importance(individual, weights)

    def plot_part_worths(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        center: bool = False,
        names: Names = None,
        opt_out: OptOut = None,
    ) -> Figure:
        """Plot `part_worths` by attribute, with their limits. It needs matplotlib.

        Classes are side by side, and random tastes have bands for the middle 50% and
        90% of people. An opt-out's constant comes last, on the scale of a product's
        summed part-worths. A numeric attribute far from zero, such as a year, is drawn
        against its lowest value, and its heading says so.

        Parameters
        ----------
        alpha : float, default 0.05
            The limits have level ``1 - alpha``.
        ax : Axes, optional
        center, opt_out
            As in `part_worths`.
        names : list of str, optional
            The attributes to draw, from the top down; by default all.

        Returns
        -------
        Figure
        """
        fit = self.core
        return report.plot_part_worths(
            fit.model, {"": fit}, alpha, ax, center, names, opt_out
        )

    def plot_importance(
        self, ax: Axes | None = None, *, average: bool = False, opt_out: OptOut = None
    ) -> Figure:
        """Plot `importance` as bars, with classes side by side. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
        average, opt_out
            As in `importance`.

        Returns
        -------
        Figure
        """
        table = self.importance(average=average, opt_out=opt_out)
        return report.plot_importance({"": (self.core, table)}, average, ax, opt_out)

    def individual_importance(self, *, opt_out: OptOut = None) -> pd.DataFrame:
        """Return the `importance` that each row of ``individual_params`` implies.

        Returns
        -------
        DataFrame
            Respondents × attributes; each row sums to one.
        """
        params = getattr(self, "individual_params", None)
        if params is None:
            raise ValueError(
                "In this model all respondents have the same tastes, so use "
                "importance(). For each respondent's own, fit LatentClassMNL, "
                "MixedLogit or HierarchicalBayesLogit, or use fit_individual."
            )
        return individual_importances(self.core, params, opt_out)

    def shares(
        self,
        data: NewData = None,
        alpha: float | None = None,
        *,
        baseline: NewData = None,
        by_class: bool = False,
        **keywords: ColumnLike,
    ) -> pd.Series | pd.DataFrame:
        """Return the weighted mean probability of each alternative.

        Sets of counts weigh by their totals, as matched sets do by their cases. New
        data give these in the response column; without it, all sets are of one size.

        Parameters
        ----------
        data : DataFrame, optional
            A scenario.
        alpha : float, optional
            Give it to get delta-method errors and limits of level ``1 - alpha``.
        baseline : DataFrame, optional
            Another scenario, whose shares are subtracted. If both have the same sets
            and only one gives their totals, these hold for both.
        by_class : bool, default False
            Whether to give the shares within each class.

        Returns
        -------
        Series or DataFrame
            By alternative. With `alpha`, columns ``share`` (or ``change``), ``se``,
            ``ci_lower`` and ``ci_upper``.
        """
        before = None if baseline is None else self._weighted(baseline, keywords)
        return market.shares(
            self.core, self._weighted(data, keywords), before, alpha, by_class
        )

    def elasticities(
        self,
        variable: str,
        data: NewData = None,
        level: str = "market",
        **keywords: ColumnLike,
    ) -> pd.DataFrame:
        """Return own and cross elasticities by a variable, taken through the formula.

        Parameters
        ----------
        variable : str
            A numeric column of the data, however the formulas transform it.
        data : DataFrame, optional
        level : {"market", "set", "class", "contribution"}, default "market"
            The elasticity of the overall shares; of each row's probability; of the
            shares within each class; or each class's part of the market's.

        Returns
        -------
        DataFrame
            A row per alternative that responds (for ``"set"``, per row of the data)
            and a column per alternative whose variable changes. A variable that is
            constant within sets has the one column ``all``.
        """
        return market.elasticities(
            self.core, self._weighted(data, keywords), variable, level
        )

    def get_margeff(
        self,
        at: str = "overall",
        *,
        variables: Iterable[Hashable] | None = None,
        data: NewData = None,
        **keywords: ColumnLike,
    ) -> market.MarginalEffects:
        """Return average marginal effects on the shares, with delta-method errors.

        A numeric variable gives derivatives; a categorical one, the change from its
        first level to each other.

        Parameters
        ----------
        at : {"overall"}
            Effects are averaged over the sets. For those at chosen values, pass such
            a set as `data`.
        variables : list of str, optional
            Columns of the data; by default all that the formulas read.
        data : DataFrame, optional

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se`` and ``summary_frame()``.
        """
        check_option("at", at, ("overall",))
        if unsupported := {"method", "dummy", "count", "atexog"} & set(keywords):
            raise TypeError(
                f"get_margeff takes no {unsupported.pop()!r}: it gives dy/dx, and "
                "changes of level for categories. For dlog y/dlog x use elasticities."
            )
        return market.marginal_effects(
            self.core, self._weighted(data, keywords), variables
        )

    def surplus(
        self,
        data: NewData,
        baseline: NewData = None,
        cost: str | None = None,
        level: str = "market",
        alpha: float = 0.05,
        **keywords: ColumnLike,
    ) -> pd.Series:
        """Return the change in consumer surplus, in money per choice.

        It is the change in the logsum over the marginal utility of money, with any
        scale. That ratio is taken for each class or draw of tastes, and then averaged.

        Parameters
        ----------
        data : DataFrame
            The scenario. Alternatives may be changed, added or removed.
        baseline : DataFrame, optional
            The same sets before the change; by default the estimation data.
        cost : str, optional
            The variable that holds money: by default that of ``wtp_space``, or
            ``"price"``. Utility must be linear in it, with one slope for all rows of a
            set. A random coefficient must stay away from zero, as a lognormal does.
        level : {"market", "set"}, default "market"
            The mean over the sets, with their weights and the baseline's totals of
            counts; or each set's own change.
        alpha : float, default 0.05
            The limits have level ``1 - alpha``.

        Returns
        -------
        Series
            ``surplus``, ``se``, ``ci_lower`` and ``ci_upper`` for the market, or else
            by the id of the set. A loss is negative.
        """
        check_option("level", level, ("market", "set"))
        check_alpha(alpha)
        fit = self.core
        after = self._weighted(data, keywords)
        if baseline is None:
            before = fit.model.data
            after = surplus.without_dropped(after, before)
        else:
            before = self._weighted(baseline, keywords)
        return surplus.surplus(fit, after, before, self._cost(cost), level, alpha)

    def logsum(
        self, data: NewData = None, *, by_class: bool = False, **keywords: ColumnLike
    ) -> pd.Series | pd.DataFrame:
        """Return the expected maximum utility of each set, log Σ exp(utility).

        It is in units of utility, after any scale. For a change in money use `surplus`.

        Parameters
        ----------
        data : DataFrame, optional
        by_class : bool, default False
            Whether to give a column per class instead of their prior-weighted mean.
            A class that excludes all of a set's rows has minus infinity.

        Returns
        -------
        Series or DataFrame
            By the id of the set; NaN where it needs a parameter without an estimate.
        """
        fit = self.core
        model = fit.model
        classes = model.population.classes
        surplus.require_logsum(model)
        if by_class and not classes:
            raise ValueError("by_class=True needs a model with classes.")
        predictor = model.predictor(fit.read(data, keywords))
        values = fit.logsums(predictor)
        ids = predictor.data.sets.labels
        if by_class:
            return pd.DataFrame(values, ids, classes)
        mean = (values * predictor.priors(fit.params)).sum(axis=1)
        return pd.Series(mean, ids, name="logsum")

    def hit_rate(
        self,
        data: NewData = None,
        *,
        conditional: NewData | bool = False,
        **keywords: ColumnLike,
    ) -> float:
        """Return the weighted share of sets whose likeliest row was chosen.

        Rows that tie for the highest probability share the hit.

        Parameters
        ----------
        data : DataFrame, optional
            With the response.
        conditional : bool or DataFrame, default False
            Where respondents differ in their tastes, as in ``predict``.
        """
        fit = self.core
        read = fit.read(data, keywords, weighted=True, answered=True)
        return market.hit_rate(read, fit.probabilities(read, conditional, keywords))
