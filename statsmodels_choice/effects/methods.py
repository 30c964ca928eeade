"""The effects of a fitted model, as methods of its results."""

from typing import Any

import numpy as np
import pandas as pd

from .._keywords import explains_keywords
from .._messages import check_option
from .._typing import Floats, Seed
from ..data.dataset import ChoiceData
from ..estimation.sample import Sample
from . import market, tastes
from .opt_out import OptOut


def is_conditional(value: Any) -> bool:
    """Read ``conditional``, which is a truth value or a frame of past choices."""
    if isinstance(value, str):
        raise TypeError(
            f"conditional must be True, False or a DataFrame, not {value!r}."
        )
    return np.ndim(value) > 0 or isinstance(value, dict) or bool(value)


@explains_keywords
class Effects:
    """What results can say beyond their coefficients, for every model.

    Where a method takes `data`, the default is the estimation data, and its
    keywords are those of ``predict`` and also ``weights`` and ``freq_weights``.
    """

    model: Any
    params: Any
    _record: Any

    @property
    def _at(self) -> Floats:
        """The parameters at which effects are computed."""
        return self.params

    @property
    def _known_cov(self) -> Floats:
        """The covariance, taking a parameter on its bound as known."""
        cov, edge = self._record.cov.copy(), self._record.on_bound
        cov[edge] = cov[:, edge] = 0
        return cov

    @property
    def _df(self) -> float:
        if not getattr(self, "use_t", False):
            return np.inf
        return getattr(self, "df_resid_inference", vars(self)["df_resid"])

    def _coefficients(self, cost: int | None = None) -> list[tuple[Floats, Floats]]:
        """Return each class's utility coefficients and their covariance.

        With `cost`, they are wanted for their ratios to that one.
        """
        rows = self.model._tastes()
        return [(self.params[at], self._known_cov[np.ix_(at, at)]) for at in rows]

    def _scenario(self, data: Any, keywords: dict[str, Any]) -> ChoiceData:
        return self.model._read(data, keywords, weighted=True)[0]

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
            is fixed at zero has NaN.
        """
        cost = cost or self.model._spread({}).money or "price"
        return tastes.wtp(self, cost, method, alpha, n_draws, seed)

    def part_worths(
        self, center: bool = False, alpha: float = 0.05, *, opt_out: OptOut = None
    ) -> pd.DataFrame:
        """Return the utility of each level of each attribute in the first part.

        The level that the coding implies is included. A numeric attribute is shown at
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
        return tastes.part_worths(self, center, alpha, opt_out)

    def importance(self, *, opt_out: OptOut = None) -> Any:
        """Return each attribute's range of part-worths in the data, as a share of all.

        An opt-out is in no range. Dummies of which every other row has exactly one,
        such as brands, count as one attribute.

        Parameters
        ----------
        opt_out : label or list of labels, optional
            As in `part_worths`.

        Returns
        -------
        Series or DataFrame
            By attribute, summing to one; a column per class if there are classes.
        """
        return tastes.importance(self, opt_out)

    def shares(
        self,
        data: Any = None,
        alpha: float | None = None,
        *,
        baseline: Any = None,
        by_class: bool = False,
        **keywords: Any,
    ) -> Any:
        """Return the weighted mean probability of each alternative.

        Parameters
        ----------
        data : DataFrame, optional
            A scenario.
        alpha : float, optional
            Give it to get delta-method errors and limits of level ``1 - alpha``.
        baseline : DataFrame, optional
            Another scenario, whose shares are subtracted.
        by_class : bool, default False
            Whether to give the shares within each class.

        Returns
        -------
        Series or DataFrame
            By alternative. With `alpha`, columns ``share`` (or ``change``), ``se``,
            ``ci_lower`` and ``ci_upper``.
        """
        before = None if baseline is None else self._scenario(baseline, dict(keywords))
        return market.shares(
            self, self._scenario(data, keywords), before, alpha, by_class
        )

    def elasticities(
        self, variable: str, data: Any = None, level: str = "market", **keywords: Any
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
            self, self._scenario(data, keywords), variable, level
        )

    def get_margeff(
        self,
        at: str = "overall",
        *,
        variables: Any = None,
        data: Any = None,
        **keywords: Any,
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
        if theirs := {"method", "dummy", "count", "atexog"} & set(keywords):
            raise TypeError(
                f"get_margeff takes no {theirs.pop()!r}: it gives dy/dx, and changes "
                "of level for categories. For dlog y/dlog x use elasticities."
            )
        return market.marginal_effects(self, self._scenario(data, keywords), variables)

    def logsum(
        self, data: Any = None, *, by_class: bool = False, **keywords: Any
    ) -> Any:
        """Return the expected maximum utility of each set, log Σ exp(utility).

        Its change, divided by minus the cost coefficient, is consumer surplus.

        Parameters
        ----------
        data : DataFrame, optional
        by_class : bool, default False
            Whether to give a column per class instead of their prior-weighted mean.
            Surplus needs that, since each class has its own cost coefficient.

        Returns
        -------
        Series or DataFrame
            By the id of the set.
        """
        model = self.model
        if any(not model._is_utility(name) for name in model._spec.design.names):
            raise NotImplementedError(
                "Under regret there is no logsum of utility: improving an alternative "
                "adds to the regret of the others, so it does not measure welfare."
            )
        if by_class and not model._classes:
            raise ValueError("by_class=True needs a model with classes.")
        read, sample = model._read(data, keywords)
        values = model._logsums(read, sample, self._at)
        if by_class:
            return pd.DataFrame(values, read.sets.labels, model._classes)
        if model._classes:
            values = values * model._by_class(read, sample, self._at)[0]
        return pd.Series(values.sum(axis=1), read.sets.labels, name="logsum")

    def _chances(
        self,
        data: ChoiceData,
        sample: Sample,
        conditional: Any,
        keywords: dict[str, Any],
    ) -> Floats:
        if is_conditional(conditional):
            raise ValueError("conditional needs a model in which respondents differ.")
        return self.model._row_values(data, sample, self._at, "prob")

    def hit_rate(
        self, data: Any = None, *, conditional: Any = False, **keywords: Any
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
        read, sample = self.model._read(data, keywords, weighted=True, answered=True)
        return market.hit_rate(read, self._chances(read, sample, conditional, keywords))
