"""The results of a random regret model."""

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from .._keywords import explains_keywords
from .._typing import Floats
from ..data.blocks import Block
from ..data.blocks.layout import make_blocks
from ..effects.market import set_weights
from ..estimation.sample import Sample
from ..plots.regret import plot_curves
from ..rules import logit
from ..rules.regret import comparisons
from ..rules.regret.rule import Regret
from ..rules.wrappers import Scaled
from .logit import ConditionalLogitResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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

    def _curves(self) -> tuple[Floats, Floats]:
        """Return β and the shape (for pure regret, the sign) of each attribute."""
        rule = self._rule
        beta = self.params[rule.columns]
        shape = self.params[len(rule.direction) : len(rule.names)]
        if rule.kind == "pure":
            shape = rule.pure_signs
        return beta, np.broadcast_to(shape if len(shape) else 1.0, beta.shape)

    def _plain_sample(self) -> Sample:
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
        beta, shape = (values[:, None, None] for values in self._curves())
        weights = set_weights(self.core.model.data)

        def sums(block: Block) -> tuple[Floats, ...]:
            total = np.zeros((2, len(beta)))
            for _, _, d in comparisons.pairs(rule.compared(block)):
                depth = comparisons.asymmetry(rule.kind, d, beta, shape)
                total += logit.total(
                    np.sum([depth, d != 0], axis=2), weights[block.sets]
                )
            return tuple(total)

        depth, count = self._plain_sample().total(sums)
        return pd.Series(depth / count, rule.attributes, name="profundity")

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
        spans = self._plain_sample().map(
            lambda b: np.ptp(rule.compared(b), axis=1).max(axis=1)
        )
        d = np.outer(np.max(list(spans), axis=0), np.linspace(-1, 1, n_points))
        beta, shape = (values[:, None] for values in self._curves())
        return pd.DataFrame(
            {
                "attribute": np.repeat(rule.attributes, n_points),
                "difference": d.ravel(),
                "regret": comparisons.curve(rule.kind, d, beta, shape).ravel(),
            }
        )

    def plot_regret(self, axes: "Axes | list[Axes] | None" = None) -> "Figure":
        """Plot `regret_curves`, a panel per attribute. It needs matplotlib.

        Parameters
        ----------
        axes : Axes or list of Axes, optional
            One for each attribute; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_curves(self.regret_curves(), axes)
