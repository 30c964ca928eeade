"""The posterior of a hierarchical Bayes logit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .._base.summary import data_header, design_notes, numbered, side_by_side
from .._base.tables import Summary, number
from .._core.fitted import Model, SampledModel
from .._data.dataset import unpack_index
from .._effects.methods import Effects
from .._estimation.record import FitRecord, required
from .._inference.functions import ParameterFunctions
from .._mixed.results import RandomTastes
from .._utils import plotting
from .._utils.labelled import labelled
from .._utils.labels import labels_of, resolved
from .._utils.messages import as_list, check_alpha, explains_keywords, suggestion
from .._utils.plotting import literal, panels
from ..exceptions import NoLikelihoodError
from .estimator import LOG_UNIT, GibbsSampler
from .gibbs import EXPRESSION_PRIOR_NOTE, SHAPE_PRIOR_NOTE
from .half_t import HALF_T_DF, HALF_T_SCALE, HalfTPrior
from .population import HierarchicalNormal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 60
# The attributes of other results that need a maximised likelihood.
_FREQUENTIST = (
    *("pvalues", "tvalues", "t_test", "f_test", "wald_test", "wald_test_terms"),
    *("llf", "llr", "llr_pvalue", "prsquared", "prsquared_adj", "llconst"),
    *("aic", "bic", "bootstrap"),
)


def _plot_trace(draws: pd.DataFrame, axes: Iterable[Axes] | None) -> Figure:
    """Draw a panel per parameter and a line per chain."""
    figure, axes = panels(draws.shape[1], axes, (3.6, 2.0), sharex=True)
    for ax, name, label in zip(axes, draws, labels_of(draws), strict=True):
        for _, chain in draws[name].groupby(level="chain"):
            ax.plot(chain.droplevel("chain"), linewidth=0.4, alpha=0.7)
        literal(ax.set_title, label)
    for ax in axes[-axes[0].get_gridspec().ncols :]:
        ax.set_xlabel("Sweep")
        ax.tick_params(labelbottom=True)
    return figure


def _prior_note(sampler: GibbsSampler) -> str:
    """Describe the prior of the population, for the summary."""
    prior = sampler.prior
    if not isinstance(prior, HalfTPrior):
        scale = "df times the identity" if sampler.has_default_scale else "as given"
        return (
            f"The prior of the covariance has {prior.df:g} degrees of freedom and "
            f"scale {scale}; that of the mean has precision {prior.precision:g}."
        )
    text = (
        "With each column divided by its spread within sets, an sd has a half-t "
        f"prior with {HALF_T_DF:g} degrees of freedom and scale {HALF_T_SCALE:g}, "
        f"and a mean a normal one with sd {prior.precision**-0.5:g}."
    )
    if not prior.diagonal:
        text += " A correlation has a uniform prior."
    if sampler.population.sign.any():
        text += f" For a logarithm these scales are {LOG_UNIT:g} times as large."
    return text + " The limits of an sd never reach zero, so they are no test of it."


@explains_keywords
class HierarchicalBayesLogitResults(RandomTastes, ParameterFunctions, Effects):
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

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        sampled = required(record.details.posterior)
        self._sampled = sampled
        names = model.core.names
        self.params = pd.Series(record.params, names, copy=True)
        self.bse = pd.Series(np.sqrt(np.diag(record.cov)), names, copy=True)
        self.rhat = pd.Series(sampled.rhat, names, copy=True)
        self.ess = pd.Series(sampled.ess, names, copy=True)
        self.converged = record.retvals["converged"]

        people = unpack_index(sampled.respondents)
        columns = self._population.random_names
        self.individual_params = labelled(
            pd.DataFrame(sampled.individual_mean, people, columns, copy=True)
        )
        self.individual_sd = labelled(
            pd.DataFrame(sampled.individual_sd, people, columns, copy=True)
        )
        self.acceptance = pd.Series(sampled.acceptance, people, copy=True)

        sample_stats = model.core.sample_stats
        self.nobs = sample_stats.n_sets
        self.n_rows = sample_stats.n_rows
        self.n_respondents = sample_stats.n_respondents

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        """Say why an attribute that other results have is missing."""
        if name in _FREQUENTIST:
            raise NoLikelihoodError(name)
        if name in ("summary2", "get_prediction", "resid_response", "fittedvalues"):
            raise AttributeError(
                f"Bayesian results have no {name}. See summary_frame, predict and "
                "shares."
            )
        return object.__getattribute__(self, name)

    @property
    def core(self) -> SampledModel:
        """The posterior, as effects see it; see the manual's architecture."""
        return SampledModel(
            self.model.core, self._record, self._titled("Hierarchical Bayes")
        )

    @property
    def _sampler(self) -> GibbsSampler:
        return cast("GibbsSampler", self.model.core.estimator)

    @property
    def draws(self) -> pd.DataFrame:
        """The kept draws of the parameters, by ``chain`` and ``sweep``."""
        n_chains, n_kept, _ = self._sampled.draws.shape
        settings = self._record.settings
        sweeps = settings["burn"] + settings["thin"] * np.arange(1, n_kept + 1)
        index = pd.MultiIndex.from_product(
            [range(n_chains), sweeps], names=["chain", "sweep"]
        )
        return pd.DataFrame(self.core.params, index, self.params.index, copy=True)

    @property
    def individual_draws(self) -> pd.DataFrame:
        """Each respondent's kept draws of their coefficients, by respondent and draw.

        There are up to 400 each, fewer for very many respondents.
        """
        people, names = self.individual_params.axes
        draws = self._sampled.individual_draws[:, self._sampler.population.columns]
        n_draws = draws.shape[2]
        index = people.repeat(n_draws).to_frame(index=False)
        index = index.assign(draw=np.tile(np.arange(n_draws), len(people)))
        values = draws.transpose(0, 2, 1).reshape(-1, len(names)).astype(float)
        return pd.DataFrame(values, pd.MultiIndex.from_frame(index), names)

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of the parameters."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals of level ``1 - alpha``."""
        check_alpha(alpha)
        limits = np.quantile(self.core.params, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, self.params.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``sd``, ``ci_lower``, ``ci_upper``, ``rhat`` and ``ess``."""
        parts: list[pd.Series | pd.DataFrame]
        parts = [self.params, self.bse, self.conf_int(alpha), self.rhat, self.ess]
        header = ["mean", "sd", "ci_lower", "ci_upper", "rhat", "ess"]
        return labelled(pd.concat(parts, axis=1).set_axis(header, axis=1))

    @property
    def notes(self) -> list[str]:
        """The notes that the summary prints."""
        model = self.model.core
        text = f"Limits are credible intervals. {_prior_note(self._sampler)}"
        shared = {
            model.population.rules[0].names[i] for i in self._sampler.population.shared
        }
        if shared.difference(model.design.parameters):
            text += f" {SHAPE_PRIOR_NOTE}"
        if shared.intersection(model.design.parameters):
            text += f" {EXPRESSION_PRIOR_NOTE}"
        model_notes = [
            text,
            *design_notes(model),
            *filter(None, [model.response_note]),
            *model.population.notes(),
        ]
        return [*self._record.notes, *model.sample_stats.notes, *model_notes]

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
        settings = self._record.settings
        run = [
            ("Chains:", str(len(self._sampled.draws))),
            ("Sweeps:", str(settings["n_iter"])),
            ("Burn-in:", str(settings["burn"])),
            ("Thinning:", str(settings["thin"])),
            ("Acceptance:", f"{self.acceptance.mean():.3f}"),
            ("Max. R-hat:", f"{self.rhat.max():.3f}"),
            ("Converged:", str(self.converged)),
        ]
        top = side_by_side(data_header(self.model), run)
        summary = Summary(title or f"{self.core.title} Results", top)
        limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        header = ["", "mean", "sd", *limits, "R-hat", "ESS"]
        rows = [
            [name, *map(number, values), f"{rhat:.3f}", f"{ess:.0f}"]
            for name, *values, rhat, ess in self.summary_frame(alpha).itertuples()
        ]
        correlation_names = set(self._correlation_names)
        main_rows = [row for row in rows if row[0] not in correlation_names]
        correlation_rows = [row for row in rows if row[0] in correlation_names]
        summary.add_rows([header, *main_rows], None)
        if correlation_rows:
            summary.add_rows([header, *correlation_rows], "Correlations")
        summary.add_extra_txt(numbered(self.notes))
        return summary

    @property
    def _correlation_names(self) -> list[str]:
        return cast("HierarchicalNormal", self.core.model.population).correlation_names

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot the posterior means and credible intervals.

        The arguments are those of `ChoiceResults.plot_params`. By default the
        correlations are left out.
        """
        table = plotting.intervals(self.params, self.conf_int(alpha))
        if names is None:
            names = [
                name for name in table.index if name not in self._correlation_names
            ]
        caption = f"Posterior mean and {plotting.level(alpha)} credible interval"
        return plotting.plot_params({"": table}, caption, names, ax)

    def plot_trace(
        self, names: Sequence[str] | None = None, axes: Sequence[Axes] | None = None
    ) -> Figure:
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
        columns = self._population.random_names
        if names is None:
            names = [*columns, *(f"sd.{name}" for name in columns)][:_MOST_PANELS]
        names = [resolved(name, self.params.index) for name in as_list(names)]
        for name in names:
            if name not in self.params:
                raise ValueError(
                    f"{name!r} is not a parameter. "
                    f"{suggestion(name, self.params.index)}"
                )
        if not 0 < len(names) <= _MOST_PANELS:
            raise ValueError(f"Name from 1 to {_MOST_PANELS} parameters to plot.")
        return _plot_trace(self.draws[names], axes)

    def to_arviz(self) -> Any:  # noqa: ANN401 (the type depends on ArviZ's version)
        """Return the kept draws as ArviZ's data, a variable for each parameter."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "This needs ArviZ: python -m pip install arviz"
            ) from error
        draws = np.moveaxis(self._sampled.draws, 2, 0).copy()
        posterior = dict(zip(self.params.index, draws, strict=True))
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})
