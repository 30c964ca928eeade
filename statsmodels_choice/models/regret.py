"""The random regret logit, and the attributes under which pure regret is a logit."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._keywords import explains_keywords
from .._typing import ColumnLike
from ..data.blocks.layout import make_blocks
from ..data.formula.design import Design
from ..data.reading import columns as col
from ..data.reading.prepare import prepare
from ..estimators.base import Estimator
from ..results.regret import RRMLogitResults
from ..rules.lookup import bound_rule
from ..rules.regret.comparisons import pure_sums
from ..rules.regret.options import Signs, check_signs
from ..rules.regret.rule import Regret
from ..rules.setting import Setting
from .fitting import LikelihoodChoiceModel
from .logit import likelihood_of


class RRMLogit(LikelihoodChoiceModel):
    """Random regret minimisation: the choice of the alternative least regretted.

    Row i is chosen with probability proportional to exp(-R_i). R_i sums a curve
    r(βd) over the attributes and the other available rows, where d is the other
    row's value less that of row i.

    Parameters
    ----------
    endog, exog, **kwargs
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

    References
    ----------
    Gutiérrez Vargas, Meulders and Vandebroek, "randregret: A command for fitting
    random regret minimization models using Stata".
    """

    results_class = RRMLogitResults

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
        if not isinstance(regret, Regret):
            regret = Regret(
                regret,
                signs=signs,
                mu_upper=mu_upper,
                gamma_by_attribute=gamma_by_attribute,
                linear=linear,
                size_scaling=size_scaling,
            )
        elif len(self._options) > 1:
            raise TypeError("With a Regret object, give the options to that object.")
        self._rule = rule = regret.bind(setting)
        self._options = {"regret": rule.kind, **rule.options}
        self.regret, self.mu_upper = rule.kind, rule.mu_upper
        return likelihood_of(bound_rule(regret, setting))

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
    groups, panel, avail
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
    checked, frame = check_signs(signs), col.as_frame(data)
    keywords = {"groups": groups, "panel": panel, "avail": avail}
    design = Design.from_columns(list(checked))
    design.learn([], None)
    read = prepare(frame, design, keywords)
    out = np.full((len(frame), len(checked)), np.nan)
    for block in make_blocks(read):
        sums = pure_sums(block.levels, np.array(list(checked.values())))
        out[read.rows[block.rows]] = 0.0 - sums.transpose(1, 2, 0)
    return pd.DataFrame(out, frame.index, list(checked))
