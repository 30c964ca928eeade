"""The posterior of a hierarchical Bayes logit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._keywords import explains_keywords
from ..._messages import check_alpha, suggestion
from ..._typing import Floats
from ...data.blocks import Block
from ...data.dataset import ChoiceData
from ...data.plain import unpack_index
from ...effects.methods import Effects
from ...effects.tastes import warn_of_random_cost
from ...estimation.sample import Sample
from ...kernels import population as kernel
from ...plots.trace import plot_trace
from ...results.summaries import data_facts, design_notes, numbered, side_by_side
from ...results.tables import Summary, number
from ..mixed.population import RandomTastes
from ..panel import PanelPredictions
from ..record import Record
from ..storage import Saved

_ERROR_DRAWS, _MOST_PANELS = 100, 60
_FREQUENTIST = (
    *("pvalues", "tvalues", "t_test", "f_test", "wald_test", "wald_test_terms"),
    *("llf", "llr", "llr_pvalue", "prsquared", "aic", "bic", "bootstrap"),
)


class NoLikelihoodError(NotImplementedError, AttributeError):
    """A Bayesian fit was asked for what only a maximised likelihood has."""

    def __str__(self) -> str:
        return (
            "A Bayesian fit has no p-values, AIC or maximised likelihood, so it "
            "cannot "
            f"give {self.args[0]}. Use conf_int, the draws, or hit_rate on held-out "
            "choices; MixedLogit is the likelihood-based model."
        )


@explains_keywords
class HierarchicalBayesLogitResults(RandomTastes, PanelPredictions, Effects, Saved):
    """The posterior of `HierarchicalBayesLogit`.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    rhat, ess : Series
        The rank-normalised split R-hat, and the bulk effective sample size.
    individual_params, individual_sd : DataFrame
        Each respondent's posterior means and standard deviations.
    acceptance : Series
        The share of each respondent's proposals that were taken after burn-in.
    converged : bool
        Whether every R-hat is at most 1.05 and every effective size at least 100.
    nobs, n_rows, n_respondents : int
    """

    def __init__(self, model: Any, record: Record) -> None:
        self.model, self._record, extras = model, record, record.extras
        self.params, self.bse, self.rhat, self.ess = (
            pd.Series(values, model.exog_names, copy=True)
            for values in (
                record.params,
                np.sqrt(np.diag(record.cov)),
                extras["rhat"],
                extras["ess"],
            )
        )
        self._people = unpack_index(extras["respondents"])
        self.individual_params, self.individual_sd = (
            pd.DataFrame(extras[key], self._people, model._random_names, copy=True)
            for key in ("individual_mean", "individual_sd")
        )
        self.acceptance = pd.Series(extras["acceptance"], self._people, copy=True)
        self.converged, facts = record.retvals["converged"], model._facts
        self.nobs, self.n_rows = facts.n_sets, facts.n_rows
        self.n_respondents = facts.n_respondents

    def __getattr__(self, name: str) -> Any:
        if name in _FREQUENTIST:
            raise NoLikelihoodError(name)
        if name in ("summary2", "get_prediction", "resid_response", "fittedvalues"):
            raise AttributeError(
                f"Bayesian results have no {name}. See summary_frame, predict and "
                "shares."
            )
        return object.__getattribute__(self, name)

    @property
    def _at(self) -> Floats:
        return self._record.extras["draws"].reshape(-1, len(self.params))

    @property
    def draws(self) -> pd.DataFrame:
        """The kept draws of the parameters, by ``chain`` and ``sweep``."""
        (chains, n, _), settings = (
            self._record.extras["draws"].shape,
            self._record.settings,
        )
        sweeps = settings["burn"] + settings["thin"] * np.arange(1, n + 1)
        index = pd.MultiIndex.from_product(
            [range(chains), sweeps], names=["chain", "sweep"]
        )
        return pd.DataFrame(self._at, index, self.params.index, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of the parameters."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals of level ``1 - alpha``."""
        check_alpha(alpha)
        limits = np.quantile(self._at, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, self.params.index)

    def _delta_errors(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return a function's posterior standard deviation, from some of the draws."""
        some = self._at[:: max(len(self._at) // _ERROR_DRAWS, 1)]
        return np.std([function(params) for params in some], axis=0, ddof=1)

    def _coefficients(self, cost: int | None = None) -> list[tuple[Floats, Floats]]:
        traits, names = self._record.extras["mean_traits"], self.model._random_names
        if cost is not None:
            warn_of_random_cost(names[cost])
        deltas = self._at[:, : len(traits) * len(names)]
        means = traits @ deltas.reshape(-1, len(traits), len(names))
        return [(means.mean(axis=0), np.atleast_2d(np.cov(means.T)))]

    def _moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        values = [function(root @ root.T) for root in self.model._unpacked(self._at)[1]]
        return np.mean(values, axis=0), np.std(values, axis=0, ddof=1)

    def _given_past(self, data: ChoiceData, sample: Sample, past: Any) -> Floats:
        if past is not None:
            return super()._given_past(data, sample, past)
        found = self.model._match(data, self._people)
        draws = self._record.extras["individual_draws"]

        def chances(block: Block) -> Floats:
            return kernel.own_probabilities(
                block, lambda at: draws[found[at]], draws.shape[2]
            )

        return np.where(found[data.sets.codes] < 0, np.nan, sample.per_row(chances))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``sd``, ``ci_lower``, ``ci_upper``, ``rhat`` and ``ess``."""
        parts = [self.params, self.bse, self.conf_int(alpha), self.rhat, self.ess]
        header = ["mean", "sd", "ci_lower", "ci_upper", "rhat", "ess"]
        return pd.concat(parts, axis=1).set_axis(header, axis=1)

    @property
    def notes(self) -> list[str]:
        """The remarks that the summary prints."""
        model, prior = self.model, self.model._prior
        scale = "df times the identity" if model._default_scale else "as given"
        text = (
            f"Limits are credible intervals. The prior of the covariance has "
            f"{prior.df:g} degrees of freedom and scale {scale}; that of the mean has "
            f"precision {prior.precision:g}."
        )
        return [*self._record.notes, *model._facts.notes, text, *design_notes(model)]

    def summary(self, title: str | None = None, alpha: float = 0.05) -> Summary:
        """Summarise the posterior.

        Parameters
        ----------
        title : str, optional
        alpha : float, default 0.05
            The credible intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        settings, (k, z) = self._record.settings, self.model._prior.mean.shape
        run = [
            ("Chains:", str(len(self._record.extras["draws"]))),
            ("Sweeps:", str(settings["n_iter"])),
            ("Burn-in:", str(settings["burn"])),
            ("Thinning:", str(settings["thin"])),
            ("Acceptance:", f"{self.acceptance.mean():.3f}"),
            ("Max. R-hat:", f"{self.rhat.max():.3f}"),
            ("Converged:", str(self.converged)),
        ]
        facts = side_by_side(data_facts(self.model, None, "Gibbs sampling"), run)
        out = Summary(title or "Hierarchical Bayes Logit Results", facts)
        header = [
            "",
            "mean",
            "sd",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
            "R-hat",
            "ESS",
        ]
        rows = [
            [name, *map(number, values), f"{rhat:.3f}", f"{ess:.0f}"]
            for name, *values, rhat, ess in self.summary_frame(alpha).itertuples()
        ]
        for caption, part in (
            (None, rows[: k * z + k]),
            ("Correlations", rows[k * z + k :]),
        ):
            if part:
                out.add_rows([header, *part], caption)
        out.add_extra_txt(numbered(self.notes))
        return out

    def plot_trace(self, names: Any = None, axes: Any = None) -> Any:
        """Plot the kept draws against the sweep. It needs matplotlib.

        Parameters
        ----------
        names : list of str, optional
            Up to 60 parameters; by default the means and standard deviations.
        axes : sequence of Axes, optional

        Returns
        -------
        Figure
        """
        columns = self.model._random_names
        if names is None:
            names = [*columns, *(f"sd.{name}" for name in columns)][:_MOST_PANELS]
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in self.params:
                raise ValueError(
                    f"{name!r} is not a parameter. "
                    f"{suggestion(name, self.params.index)}"
                )
        if not 0 < len(names) <= _MOST_PANELS:
            raise ValueError(f"Name from 1 to {_MOST_PANELS} parameters to plot.")
        return plot_trace(self.draws[names], axes)

    def to_arviz(self) -> Any:
        """Return the kept draws as ArviZ's data, a variable for each parameter."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "This needs ArviZ: python -m pip install arviz"
            ) from error
        draws = np.moveaxis(self._record.extras["draws"], 2, 0).copy()
        posterior = dict(zip(self.params.index, draws, strict=True))
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})
