"""The results of a random regret model."""

from typing import Any

import numpy as np
import pandas as pd

from ..._keywords import explains_keywords
from ..._messages import listing, warn
from ..._typing import Floats
from ...data.blocks import Block, make_blocks
from ...estimation.sample import Sample
from ...exceptions import InferenceWarning
from ...inference import lrtest
from ...kernels import logit, regret_curves
from ...plots.regret import plot_curves
from ..results import ChoiceResults

_TITLES = {
    "classic": "Classic",
    "generalized": "Generalized",
    "mu": "Mu",
    "pure": "Pure",
}


@explains_keywords
class RRMLogitResults(ChoiceResults):
    """The results of `RRMLogit`; see `ChoiceResults`.

    ``predict(which="regret")`` gives R, with probabilities proportional to exp(-R).
    The Wald limits of ``gamma`` and ``mu`` are mapped back from the logit scale of
    their range.
    """

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{_TITLES[self.model.regret]} Random Regret"

    @property
    def notes(self) -> list[str]:
        """The remarks that the summary prints."""
        model, notes = self.model, super().notes
        if (model._direction < 0).any():
            notes.append(
                "Constants and coefficients by alternative add to regret: a positive "
                "one makes the alternative less attractive."
            )
        generic = model._named(model._direction > 0)
        if linear := [name for name in generic if name not in model.attributes]:
            notes.append(f"Linear, with the sign of utility: {listing(linear, 20)}.")
        if model._form.size is not None:
            notes.append(
                f"In a set of J rows, regret is scaled by {model._form.size:g}/J."
            )
        if self._hypotheses():
            try:
                notes += lrtest.caveats(self)
            except ValueError:
                notes.append(
                    "Sampling weights rule out likelihood-ratio tests of the shape."
                )
        return notes

    def _hypotheses(self) -> dict[str, tuple[float, int, int]]:
        """Give each null's log-likelihood, its restrictions and those on a bound."""
        nested, model = self._record.extras["nested"], self.model
        n = int(self._free[len(model._direction) :].sum())
        found = {}
        if model.regret == "mu" and 1.0 in nested:
            found["mu = 1"] = (nested[1.0], 1, int(model.mu_upper == 1))
        elif model.regret == "generalized" and nested:
            # For several γ, this mixture bounds the p-value whatever their correlation.
            found = {f"gamma = {value}": (nested[value], n, 1) for value in (0, 1)}
            if n > 1:
                found["equal gammas"] = (nested["equal"], n - 1, 0)
        return found

    def lr_tests(self) -> pd.DataFrame:
        """Test the shape against the models that it nests.

        ``gamma = 0`` (utility maximisation) and ``gamma = 1`` (classic regret) lie on
        a bound, and are referred to ½χ²₀ + ½χ²₁; ``mu = 1`` is referred to χ²₁. With
        q free gammas the first two rows test all at once against the conservative
        ½χ²(q-1) + ½χ²(q), and ``equal gammas`` is added. The tests ignore clustering.

        Returns
        -------
        DataFrame
            Columns ``statistic``, ``pvalue`` and ``distribution``. It has no rows if
            the model has no free shape.

        Raises
        ------
        ValueError
            If the model has sampling weights.
        """
        rows = {}
        if self._hypotheses() and not self.converged:
            warn(
                "The fit did not converge, so the tests may be wrong.", InferenceWarning
            )
        for name, (llf, df, boundary) in self._hypotheses().items():
            lrtest.caveats(self)
            test = lrtest.ratio_test(lrtest.statistic(llf, self.llf), df, boundary)
            rows[name] = (test.statistic, test.pvalue, test.distribution)
        header = ["statistic", "pvalue", "distribution"]
        return pd.DataFrame(list(rows.values()), list(rows), header)

    def _extra_tables(self) -> dict[str, list[list[str]]]:
        if self.model._facts.weighted or not (self._hypotheses() and self.converged):
            return {}
        rows = [
            [name, f"{statistic:.2f}", f"{pvalue:.3f}", distribution]
            for name, statistic, pvalue, distribution in self.lr_tests().itertuples()
        ]
        return {
            "Likelihood-Ratio Tests": [
                ["", "statistic", "p-value", "distribution"],
                *rows,
            ]
        }

    def _curves(self) -> tuple[Floats, Floats]:
        """Return β and the shape (for pure regret, the sign) of each attribute."""
        model = self.model
        beta, shape = (
            self.params[model._form.columns],
            self.params[len(model._direction) :],
        )
        if model.regret == "pure":
            shape = model._signs
        return beta, np.broadcast_to(shape if len(shape) else 1.0, beta.shape)

    def _plain_sample(self) -> Sample:
        """Return the attributes as given, also where the model transforms them."""
        data, sample = self.model._require_data()
        return Sample(make_blocks(data), sample.n_sets, sample.root)

    def profundity(self) -> pd.Series:
        """Measure how much regret each attribute shows, from 0 (none) to 1 (pure).

        It is the mean of ``|tanh(βd / 2μ)|`` over the pairs of rows that differ in
        the attribute, with μ = 1 for classic regret. That equals (a - b)/(a + b) for
        the curve's slope a at a loss and b at the same gain, which is the definition
        used for generalized regret. Sets count by their weights.

        Returns
        -------
        Series
            By attribute.
        """
        model = self.model
        beta, shape = (values[:, None, None] for values in self._curves())

        def sums(block: Block) -> tuple[Floats, ...]:
            total = np.zeros((2, len(beta)))
            for _, _, d in regret_curves.pairs(model._form.attributes(block.x)):
                depth = regret_curves.asymmetry(model.regret, d, beta, shape)
                total += logit.total(np.sum([depth, d != 0], axis=2), block.weight)
            return tuple(total)

        depth, count = self._plain_sample().total(sums)
        return pd.Series(depth / count, model.attributes, name="profundity")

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
        model = self.model
        spans = self._plain_sample().map(
            lambda b: np.ptp(model._form.attributes(b.x), axis=1).max(axis=1)
        )
        d = np.outer(np.max(list(spans), axis=0), np.linspace(-1, 1, n_points))
        beta, shape = (values[:, None] for values in self._curves())
        return pd.DataFrame(
            {
                "attribute": np.repeat(model.attributes, n_points),
                "difference": d.ravel(),
                "regret": regret_curves.curve(model.regret, d, beta, shape).ravel(),
            }
        )

    def plot_regret(self, axes: Any = None) -> Any:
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
