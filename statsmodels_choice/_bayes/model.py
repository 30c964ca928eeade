"""The hierarchical Bayes logit and its priors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.model import PanelModel
from .._core.arguments import parameter_vector
from .._core.diagnostics import posterior_notes
from .._core.fitted import SampledModel
from .._data.columns import labelled_matrix
from .._data.dataset import ChoiceData, pack_index
from .._estimation.estimator import Estimator, Starts, announce
from .._estimation.record import FitDetails, FitRecord, PosteriorDraws
from .._estimation.sample import Sample
from .._mixed.distributions import read_signs
from .._numerics.linalg import inverse
from .._rules.base import Setting
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._typing import ArrayLike, Floats, Seed
from .._utils.messages import explains_keywords, refuse_unknown
from ..exceptions import ChoiceDataError
from .estimator import GibbsSampler, effective_size, mixing_notes, rhat
from .gibbs import Chain, Prior
from .half_t import HALF_T_DF, HALF_T_SCALE, HalfTPrior
from .population import Hierarchical
from .results import HierarchicalBayesLogitResults


def _of_counts(data: ChoiceData) -> Floats:
    """Return the mean square of the other rows' differences from a counted choice.

    With d for a row less the mean of its set of J rows, the squared differences from
    the chosen row c sum to Σ d² + J d_c².
    """
    codes, sizes = data.sets.codes, data.sets.sizes
    counts = data.numbers if data.freq is None else data.numbers * data.freq[codes]
    totals = np.bincount(codes, counts)
    means = np.column_stack([np.bincount(codes, x) / sizes for x in data.exog.T])
    weights = totals[codes] + sizes[codes] * counts
    return weights @ (data.exog - means[codes]) ** 2 / (totals @ (sizes - 1))


def _of_repeated_sets(sample: Sample, freq: Floats) -> Floats:
    """Return the mean square of the differences, with a set counted `freq` times."""
    squares = sum((b.x**2).sum(axis=1) @ freq[b.sets] for b in sample.blocks)
    n_pairs = sum(b.x.shape[1] * freq[b.sets].sum() for b in sample.blocks)
    return np.asarray(squares / n_pairs)


def with_expanded_spread(sample: Sample, data: ChoiceData) -> Sample:
    """Give a sample the spread that it would have with a set for each single answer."""
    if data.response == "count":
        variance = _of_counts(data)
    elif data.freq is not None:
        variance = _of_repeated_sets(sample, data.freq)
    else:
        return sample
    return replace(sample, root=sample.root * np.sqrt(variance) / sample.column_scale)


def _by_column(value: ArrayLike, names: list[str], role: str, default: float) -> Floats:
    if isinstance(value, int | float | np.number):
        value = np.full(len(names), value)
    return parameter_vector(
        value, names, f"priors[{role!r}]", np.full(len(names), default)
    )


def _scale(value: ArrayLike, names: list[str], df: float, diagonal: bool) -> Floats:
    variances = partial(_by_column, names=names, role="scale", default=df)
    if (scale := labelled_matrix(value, names, variances)) is None or inverse(
        scale
    ) is None:
        raise ValueError(
            "priors['scale'] must be positive numbers, or a symmetric positive "
            f"definite matrix with a row for each of the {len(names)} terms."
        )
    if diagonal and np.count_nonzero(scale) > len(names):
        raise ValueError("With correlated=False, priors['scale'] must be diagonal.")
    return scale


def read_priors(
    given: Mapping[str, Any] | None, names: list[str], n_traits: int, diagonal: bool
) -> Prior | HalfTPrior:
    """Fill in the defaults, and refuse a prior that is not proper."""
    given, k = {} if given is None else given, len(names)
    if not isinstance(given, Mapping):
        raise TypeError("priors must be a dict, as in {'df': 15, 'scale': 1.0}.")
    refuse_unknown(given, ("mean", "precision", "df", "scale"), "priors")
    df, precision = given.get("df", k + 3), given.get("precision", 0.01)
    for name, value, low in (("df", df, k - 1), ("precision", precision, 0)):
        if not (isinstance(value, int | float | np.number) and low < value < np.inf):
            raise ValueError(
                f"priors[{name!r}] must be a number above {low}, not {value!r}: the "
                "prior would not be a distribution."
            )
    mean = np.zeros((k, n_traits))
    mean[:, 0] = _by_column(given.get("mean", 0.0), names, "mean", 0.0)
    if "df" not in given and "scale" not in given:
        return HalfTPrior(mean, float(precision), diagonal)
    scale = _scale(given.get("scale", df), names, df, diagonal)
    return Prior(mean, float(precision), float(df), scale, diagonal)


@explains_keywords
class HierarchicalBayesLogit(PanelModel):
    """A logit whose coefficients are normal over respondents, with priors.

    Respondent q has coefficients β_q ~ N(Δ z_q, Σ), where z_q holds an intercept and
    any covariates. By default each sd has a half-t prior, each correlation a uniform
    one, and Δ a normal one, all weak and free of the columns' units.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`, but without sampling weights. `from_formula` takes
        the options below too.
    correlated : bool, default True
        Whether Σ is full or diagonal.
    covariates : str or array_like, optional
        Respondents' traits that shift the mean: a formula such as ``"income + age"``
        or, with arrays, a row for each row of `exog`.
    priors : dict, optional
        ``mean`` (0) and ``precision`` (0.01) of the population mean, whose prior sd is
        1 / (spread √precision), for the column's typical difference within sets.
        Giving ``df`` (k + 3) or ``scale`` (df times the identity) makes Σ inverse
        Wishart, and the mean's prior covariance Σ / precision. ``scale`` and ``mean``
        may be a number or a value per column, and ``scale`` a matrix. Covariates are
        standardised for the prior.
    rule : {"utility", "regret"} or Rule, default "utility"
        The decision rule; `Regret` has the other kinds of regret.
    signs : dict, optional
        Terms or columns whose coefficient has one sign for everyone, as in
        ``{"price": -1}``. The logarithm of its size is then normal, and the parameters
        and priors describe that; `individual_params` has the coefficient itself.

    Notes
    -----
    Parameters are named ``price`` (the mean, where covariates are zero),
    ``price:income``, ``sd.price`` and ``corr.time:price``.

    ``priors={"df": k + 3}`` is bayesm's prior. It suits attributes that differ by about
    one within a set, and overstates small sds.

    References
    ----------
    Rossi, Allenby and McCulloch, "Bayesian statistics and marketing"; Huang and Wand,
    "Simple marginally noninformative prior distributions for covariance matrices".
    """

    results_class = HierarchicalBayesLogitResults
    _covariates_option = "covariates"

    @property
    def _sample(self) -> Sample:
        return with_expanded_spread(self.core.sample, self.core.data)

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        if data.weights is not None or (data.panel is None and data.freq is not None):
            raise ChoiceDataError(
                "A posterior has no place for sampling weights, or for counts of "
                "respondents. Leave them out, and model what the sampling depends on "
                "with covariates=; or use MixedLogit."
            )
        return data

    def _configure(
        self,
        setting: Setting,
        correlated: bool = True,
        priors: Mapping[str, Any] | None = None,
        rule: RuleLike = "utility",
        signs: Mapping[str, float] | None = None,
        _spread: Floats | None = None,
    ) -> Estimator:
        if not isinstance(correlated, bool | np.bool_):
            raise TypeError(f"correlated must be True or False, not {correlated!r}.")
        self.correlated = bool(correlated)
        self._options["signs"] = known = read_signs(signs, setting.design)
        tastes = Hierarchical(bound_rule(rule, setting), self.correlated, known)
        prior = read_priors(priors, setting.columns, tastes.z, not correlated)
        plain = prior._asdict() | {"mean": prior.mean[:, 0]}
        self._options["priors"] = {name: plain[name] for name in priors or {}}
        self._options["rule"] = saved_form(rule)
        self._sampler = GibbsSampler(tastes, prior, priors or {})
        return self._sampler

    @property
    def priors(self) -> dict[str, Any]:
        """The priors in use, defaults included.

        Always ``mean`` and ``precision``. Then ``df`` and ``scale`` of an inverse
        Wishart; or the mean's prior sd ``mean_sd``, and ``sd_df`` and ``sd_scale`` of
        the sds' half-t.
        """
        prior, names = self._sampler.prior, self.core.design.names
        shared = {
            "mean": pd.Series(prior.mean[:, 0], names),
            "precision": prior.precision,
        }
        if isinstance(prior, HalfTPrior):
            core = self.core
            spread = (
                self._options["_spread"]
                if core.given is None
                else self._sample.column_scale
            )
            scaled, spread = self._sampler.scaled(spread)
            unit = pd.Series(1 / spread, names)
            return shared | {
                "mean": pd.Series(scaled.mean[:, 0], names),
                "mean_sd": unit / np.sqrt(prior.precision),
                "sd_df": HALF_T_DF,
                "sd_scale": HALF_T_SCALE * unit,
            }
        return shared | {
            "df": prior.df,
            "scale": pd.DataFrame(prior.scale, names, names),
        }

    def fit(
        self,
        n_iter: int = 5_000,
        burn: int | None = None,
        chains: int = 2,
        thin: int | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HierarchicalBayesLogitResults:
        """Sample from the posterior.

        Parameters
        ----------
        n_iter : int, default 5,000
            Sweeps in each chain, burn-in included.
        burn : int, optional
            Sweeps that tune the proposals and are discarded. The default is a fifth
            of `n_iter` but at least 1,000, and at most half.
        chains : int, default 2
            They start far apart.
        thin : int, optional
            Keep every so many draws of the population; by default up to 2,000 a
            chain. Respondents' means and sds use every sweep.
        seed : int, Generator or None, default 0
        n_jobs : int, optional
            Chains to run at once; by default, several if the work is long.
            Results do not depend on it.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        HierarchicalBayesLogitResults
        """
        schedule = self._sampler.schedule(n_iter, burn, thin, chains)
        plan = Starts(chains, seed, progress, n_jobs=n_jobs)
        found = self._sampler.run(self._sample, schedule, plan)
        # It is saved with the options, so that `priors` outlives the data.
        self._options["_spread"] = self._sample.column_scale
        return self.results_class(self, self._recorded(*found))

    def _recorded(self, chains: list[Chain], draws: Floats) -> FitRecord:
        """Pool the chains, and give any warnings."""
        core, schedule = self.core, chains[0].schedule
        flat, after = draws.reshape(-1, draws.shape[2]), schedule.n_iter - schedule.burn
        rhats, sizes = (
            np.array([f(one.T) for one in draws.T]) for f in (rhat, effective_size)
        )
        means = np.array([chain.mean for chain in chains])
        within = np.mean([chain.squares for chain in chains], axis=0) / after
        mixing = mixing_notes(core.names, rhats, sizes)
        notes = core.data_notes() + self._sampler.sign_notes(self._sample) + mixing
        notes += self._sampler.prior_notes(self._sample, chains)
        announce(notes)
        cov, data = np.cov(flat.T), core.data
        record = FitRecord(
            params=flat.mean(axis=0),
            fixed_values=np.full(len(cov), np.nan),
            on_bound=np.zeros(len(cov), dtype=bool),
            cov=cov,
            model_cov=cov,
            llf=np.nan,
            objective=np.nan,
            cov_type="posterior",
            clusters=None,
            n_clusters=None,
            cluster_name=None,
            retvals={"converged": not any(note.category for note in mixing)},
            settings=schedule._asdict(),
            notes=[note.text for note in notes],
            details=FitDetails(
                posterior=PosteriorDraws(
                    draws=draws,
                    rhat=rhats,
                    ess=sizes,
                    respondents=pack_index(data.people.labels),
                    individual_mean=means.mean(axis=0).T,
                    individual_sd=np.sqrt(within + means.var(axis=0)).T,
                    individual_draws=np.vstack(
                        [chain.individuals for chain in chains]
                    ).T,
                    acceptance=np.mean([chain.accepted for chain in chains], axis=0)
                    / after,
                ),
                mean_covariates=np.asarray(data.traits).mean(axis=0),
            ),
        )
        announce(late := posterior_notes(SampledModel(core, record)))
        record.notes.extend(note.text for note in late)
        return record
