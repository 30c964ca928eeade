"""The random regret logit and its results."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd

from .._base.model import LikelihoodChoiceModel
from .._base.results import ChoiceResultsWrapper
from .._base.signatures import declares_options
from .._core.fitted import CheckedData
from .._data import columns as col
from .._data.blocks import Block
from .._data.columns import Subset
from .._data.design import Design
from .._data.layout import make_blocks
from .._data.read import Options, prepare
from .._effects.market import set_weights
from .._estimation.estimator import Estimator
from .._estimation.sample import Sample
from .._numerics.constraints import Hypothesis
from .._rules import regret_kernel
from .._rules.base import Setting
from .._rules.evaluation import weighted_sum
from .._rules.lookup import bound_rule
from .._rules.regret import Regret, Signs, check_signs, offers_in
from .._rules.wrappers import Scaled
from .._typing import ArrayLike, Bounds, ColumnLike, Environment, Floats, Self, Table
from .._utils.messages import explains_inherited, explains_keywords
from .._utils.plotting import legend, literal, panels
from .model import ConditionalLogitResults, likelihood_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _plot_curves(curves: pd.DataFrame, axes: Iterable[Axes] | None) -> Figure:
    """Draw each curve beside its odd part, which is what compensation would give."""
    groups = curves.groupby("attribute", sort=False)
    figure, axes = panels(groups.ngroups, axes, sharey=True)
    for ax, (name, curve) in zip(axes, groups, strict=True):
        d = curve["difference"].to_numpy()
        regret = curve["regret"].to_numpy()
        ax.axhline(0, color="0.85", linewidth=0.8)
        ax.axvline(0, color="0.85", linewidth=0.8)
        ax.plot(d, regret, label="Fitted")
        odd = (regret - regret[::-1]) / 2  # The differences are symmetric about zero.
        ax.plot(d, odd, "--", color="0.45", label="If gains offset losses")
        literal(ax.set_title, name)
        ax.set_xlabel("Other alternative less own")
    axes[0].set_ylabel("Regret, relative to a tie")
    legend(axes[0])
    return figure


@explains_keywords
class RRMLogitResults(ConditionalLogitResults):
    """The results of `RRMLogit`; see `ChoiceResults`.

    ``predict(which="regret")`` gives R, with probabilities proportional to exp(-R).
    The Wald limits of ``gamma`` and ``mu`` are mapped back from the logit scale of
    their range.
    """

    @property
    def _rule(self) -> Regret:
        rule = self.core.model.population.rules[0]
        return cast("Regret", rule.inner if isinstance(rule, Scaled) else rule)

    def _beta_and_shape(self) -> tuple[Floats, Floats]:
        """Return β and the shape (for pure regret, the sign) of each attribute."""
        rule = self._rule
        beta = self.params[rule.columns]
        shape = self.params[len(rule.direction) : len(rule.names)]
        if rule.kind == "pure":
            shape = rule.pure_signs
        elif rule.kind == "classic":
            shape = np.ones(1)
        return beta, np.broadcast_to(shape, beta.shape)

    def _untransformed_sample(self) -> Sample:
        """Return the attributes as given, also where the model transforms them."""
        data = self.core.model.data
        return Sample(make_blocks(data), len(data.sets), np.empty(0))

    def profundity(self) -> pd.Series:
        """Measure how much regret each attribute shows, from 0 (none) to 1 (pure).

        It is the mean of ``|tanh(βd / 2μ)|`` over the pairs of rows that differ in
        the attribute, with μ = 1 for classic regret. That equals (a - b)/(a + b) for
        the curve's slope a at a loss and b at the same gain, which is the definition
        used for generalized regret. Sets count by their weights and counts.

        Returns
        -------
        Series
            By attribute.
        """
        rule = self._rule
        beta, shape = (values[:, None, None] for values in self._beta_and_shape())
        weights = set_weights(self.core.model.data)

        def sums(block: Block) -> tuple[Floats, ...]:
            """Sum the asymmetries, and count the pairs that differ, by attribute."""
            totals = np.zeros((2, len(beta)))
            for _, _, d in regret_kernel.pairs(rule.compared(block), offers_in(block)):
                asymmetry = regret_kernel.asymmetry(rule.kind, d, beta, shape)
                by_set = np.sum([asymmetry, d != 0], axis=2)
                totals += weighted_sum(by_set, weights[block.sets])
            return tuple(totals)

        total, n_pairs = self._untransformed_sample().sum_tuples(sums)
        return pd.Series(total / n_pairs, rule.attributes, name="profundity")

    def regret_curves(self, n_points: int = 201) -> pd.DataFrame:
        """Tabulate the fitted curves over the differences that occur in the data.

        Parameters
        ----------
        n_points : int, default 201
            Points for each attribute.

        Returns
        -------
        DataFrame
            Columns ``attribute``, ``difference`` (another alternative's value less
            one's own) and ``regret`` (of one comparison, less that of a tie, before
            any ``size_scaling``).
        """
        rule = self._rule

        def widest_differences(block: Block) -> Floats:
            x = rule.compared(block)
            if block.opt_out is not None:  # It stands in for the set's first offer.
                first = np.take_along_axis(x, block.opt_out.argmin(0)[None, None], 1)
                x = np.where(block.opt_out, first, x)
            return np.ptp(x, axis=1).max(axis=1)

        by_block = self._untransformed_sample().map(widest_differences)
        widest = np.max(list(by_block), axis=0)
        d = np.outer(widest, np.linspace(-1, 1, n_points))
        beta, shape = (values[:, None] for values in self._beta_and_shape())
        return pd.DataFrame(
            {
                "attribute": np.repeat(rule.attributes, n_points),
                "difference": d.ravel(),
                "regret": regret_kernel.curve(rule.kind, d, beta, shape).ravel(),
            }
        )

    def plot_regret(self, axes: Axes | list[Axes] | None = None) -> Figure:
        """Plot `regret_curves`, a panel per attribute. It needs matplotlib.

        Parameters
        ----------
        axes : Axes or list of Axes, optional
            One for each attribute; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plot_curves(self.regret_curves(), axes)


if TYPE_CHECKING:

    class RRMLogitResultsWrapper(ChoiceResultsWrapper, RRMLogitResults):
        """What the wrapper of these results offers, for editors and type checkers."""

else:
    RRMLogitResultsWrapper = ChoiceResultsWrapper


@declares_options
class RRMLogit(LikelihoodChoiceModel):
    """Random regret minimisation: the choice of the alternative least regretted.

    Row i is chosen with probability proportional to exp(-R_i). R_i sums a curve
    r(βd) over the attributes and the other available rows, where d is the other
    row's value less that of row i.

    Parameters
    ----------
    endog, exog, groups
        As for `ConditionalLogit`. `from_formula` takes the options below too.
    regret : {"classic", "generalized", "mu", "pure"} or Regret, default "classic"
        The curve: log(1 + exp(βd)); log(γ + exp(βd)) with 0 ≤ γ ≤ 1;
        μ log(1 + exp(βd/μ)) with 0 ≤ μ ≤ `mu_upper`; or β max(0, d) for a positive
        sign and β min(0, d) for a negative one.
    signs : dict
        For ``"pure"``: 1 or -1 for each attribute, by term or by column.
    mu_upper : float, default 5
        For ``"mu"``: the upper bound of μ.
    gamma_by_attribute : bool, default False
        For ``"generalized"``: whether each attribute has its own ``gamma[name]``.
    linear : list of str, optional
        Terms or columns of the formula's first part that enter as utility, with
        utility's sign.
    size_scaling : float or True, optional
        A set size Γ. Attribute regret is multiplied by Γ/J in a set of J rows, so
        that it does not grow with the set. True means the largest estimation set.

    Notes
    -----
    Constants and the terms of the formula's second and third parts add to regret: a
    positive coefficient makes an alternative less attractive. An offset is utility.
    A row marked by ``opt_out`` takes part in no comparison; its constant is utility.

    References
    ----------
    Gutiérrez Vargas, Meulders and Vandebroek, "randregret: A command for fitting
    random regret minimization models using Stata".

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = RRMLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> print(round(model.fit().params["ttme"], 3))
    -0.037
    """

    results_class: ClassVar[type] = RRMLogitResults

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        regret: str | Regret = "classic",
        signs: Signs | None = None,
        mu_upper: float | None = None,
        gamma_by_attribute: bool = False,
        linear: Iterable[str] | None = None,
        size_scaling: float | None = None,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
        scale: ColumnLike = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        subset: Subset = None,
    ) -> None:
        """Build the model from arrays; `from_formula` describes the keywords."""

    @classmethod
    def from_formula(  # type: ignore[override, empty-body]
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        groups: ColumnLike,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        regret: str | Regret = "classic",
        signs: Signs | None = None,
        mu_upper: float | None = None,
        gamma_by_attribute: bool = False,
        linear: Iterable[str] | None = None,
        size_scaling: float | None = None,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        scale: str | None = None,
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        eval_env: Environment = None,
    ) -> Self:
        """Build a regret logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets. The terms of the first part cause regret,
        and ``regret`` chooses its curve.

        Returns
        -------
        RRMLogit

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

    def _configure(
        self,
        setting: Setting,
        regret: str | Regret = "classic",
        signs: Signs | None = None,
        mu_upper: float | None = None,
        gamma_by_attribute: bool = False,
        linear: Iterable[str] | None = None,
        size_scaling: float | None = None,
    ) -> Estimator:
        """Make the rule, and keep its options as plain data for saving."""
        if not isinstance(regret, Regret):
            regret = Regret(
                regret,
                signs=signs,
                mu_upper=mu_upper,
                gamma_by_attribute=gamma_by_attribute,
                linear=linear,
                size_scaling=size_scaling,
            )
        elif gamma_by_attribute or any(
            option is not None for option in (signs, mu_upper, linear, size_scaling)
        ):
            raise TypeError("With a Regret object, give the options to that object.")
        rule = regret.bind(setting)
        self._rule = rule
        self._options = {"regret": rule.kind, **rule.options}
        self.regret = rule.kind
        self.mu_upper = rule.mu_upper
        return likelihood_of(bound_rule(regret, setting))

    @explains_inherited
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, ColumnLike] | None = None,
        fixed: Mapping[str, float] | None = None,
        n_jobs: int | None = None,
        *,
        use_t: bool | None = None,
        tol: float | None = None,
        full_output: bool = True,
        constraints: Hypothesis | None = None,
        bounds: Bounds | None = None,
        progress: bool | None = None,
    ) -> RRMLogitResultsWrapper:
        """Estimate the model by maximum likelihood.

        Returns
        -------
        RRMLogitResults
        """
        results = super().fit(
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            fixed=fixed,
            n_jobs=n_jobs,
            use_t=use_t,
            tol=tol,
            full_output=full_output,
            constraints=constraints,
            bounds=bounds,
            progress=progress,
        )
        return cast("RRMLogitResultsWrapper", results)

    @property
    def attributes(self) -> list[str]:
        """The columns that cause regret."""
        return self._rule.attributes


@explains_keywords
def pure_regret_attributes(
    data: pd.DataFrame,
    signs: Signs,
    groups: ColumnLike,
    *,
    panel: ColumnLike = None,
    avail: ColumnLike = None,
    opt_out: str | bool | None = None,
) -> pd.DataFrame:
    """Transform attributes so that a logit on them is the pure regret model.

    With d another available row's value less the row's own, the result is
    -Σ max(0, d) for a positive sign and -Σ min(0, d) for a negative one. As in
    Stata's ``randregret_pure`` the minus is included, so that `ConditionalLogit`
    returns the regret coefficients. It takes O(J log J) for a set of J rows.

    Parameters
    ----------
    data : DataFrame
        Long data.
    signs : dict
        The columns to transform, each with the sign of its coefficient, 1 or -1.
    groups, panel, avail, opt_out
        As in ``from_formula``.

    Returns
    -------
    DataFrame
        The columns of `signs`, on the index of `data`. Unavailable rows, and sets
        with a missing value, are NaN.

    Examples
    --------
    >>> data = pd.DataFrame({"set": 1, "tt": [23, 27, 35]})
    >>> pure_regret_attributes(data, {"tt": -1}, "set").tt.tolist()
    [0.0, 4.0, 20.0]
    """
    signs = check_signs(signs)
    names = list(signs)
    frame = col.as_frame(data)
    design = Design.from_columns(names)
    keywords = {"groups": groups, "panel": panel, "avail": avail}
    choice_data = prepare(frame, design, keywords, options=Options(opt_out=opt_out))
    out = np.full((len(frame), len(names)), np.nan)
    directions = np.array(list(signs.values()))
    for block in make_blocks(choice_data):
        sums = regret_kernel.pure_sums(block.levels, directions, offers_in(block))
        # Subtracting from zero gives no negative zeros, as negating would.
        out[choice_data.rows[block.rows]] = 0.0 - sums.transpose(1, 2, 0)
    return pd.DataFrame(out, frame.index, names)
