"""The hierarchical Bayes logit and its priors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._base.model import PanelModel
from .._base.signatures import declares_options
from .._core.arguments import parameter_vector
from .._core.diagnostics import posterior_notes
from .._core.fitted import CheckedData, SampledModel
from .._data.columns import Subset, labelled_matrix
from .._data.dataset import ChoiceData, pack_index
from .._estimation.estimator import Estimator, Starts, announce
from .._estimation.record import FitDetails, FitRecord, PosteriorDraws
from .._estimation.sample import Sample
from .._mixed.distributions import (
    Random,
    check_range,
    random_positions,
    read_random,
    read_signs,
)
from .._numerics.linalg import inverse
from .._rules.base import Rule, Setting
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._typing import (
    ArrayLike,
    ColumnLike,
    Environment,
    Floats,
    Seed,
    Self,
    Table,
)
from .._utils.messages import (
    explains_keywords,
    listing,
    refuse_unknown,
)
from ..exceptions import ChoiceDataError
from .estimator import Draws, GibbsSampler, convergence_notes
from .gibbs import Chain, WishartPrior
from .half_t import HALF_T_DF, HALF_T_SCALE, HalfTPrior
from .population import HierarchicalNormal
from .results import HierarchicalBayesLogitResults

_DEFAULT_PRECISION = 0.01
_DEFAULT_EXTRA_DF = 3
"""The precision of the mean, and the inverse Wishart's df less K, as in bayesm."""
_SIGN_OF = {"normal": 0, "lognormal": 1, "negative lognormal": -1}


def _count_mean_squares(data: ChoiceData) -> Floats:
    """Return the mean square (K,) of the other rows' differences from a counted choice.

    With d for a row less the mean of its set of J rows, the squared differences from
    the chosen row c sum to Σ d² + J d_c². Over all of a set's answers, a row's d² thus
    counts once for each answer, and J times more for each that chose it.
    """
    codes = data.sets.codes
    sizes = data.sets.sizes
    counts = data.numbers if data.freq is None else data.numbers * data.freq[codes]
    totals = np.bincount(codes, counts)
    means = np.column_stack([np.bincount(codes, x) / sizes for x in data.exog.T])
    weights = totals[codes] + sizes[codes] * counts
    n_pairs = totals @ (sizes - 1)
    return weights @ (data.exog - means[codes]) ** 2 / n_pairs


def _repeated_mean_squares(sample: Sample, freq: Floats) -> Floats:
    """Return the mean square (K,) of the differences; a set counts `freq` times."""
    blocks = sample.blocks
    squares = sum((block.x**2).sum(axis=1) @ freq[block.sets] for block in blocks)
    n_pairs = sum(block.x.shape[1] * freq[block.sets].sum() for block in blocks)
    return np.asarray(squares / n_pairs)


def _with_expanded_scale(sample: Sample, data: ChoiceData) -> Sample:
    """Give a sample the column scales that it would have with a set for each answer.

    The default prior depends on them, and should not on how the answers are stored.
    """
    if not len(sample.root):  # An expression may leave the formula without columns.
        return sample
    if data.response == "count":
        mean_squares = _count_mean_squares(data)
    elif data.freq is not None:
        mean_squares = _repeated_mean_squares(sample, data.freq)
    else:
        return sample
    return replace(
        sample, root=sample.root * np.sqrt(mean_squares) / sample.column_scale
    )


def _read_by_column(
    value: ArrayLike, names: list[str], key: str, default: float
) -> Floats:
    """Read ``priors[key]`` as a value for each column; one number serves for all."""
    if isinstance(value, int | float | np.number):
        value = np.full(len(names), value)
    defaults = np.full(len(names), default)
    return parameter_vector(value, names, f"priors[{key!r}]", defaults)


def _read_scale(
    value: ArrayLike, names: list[str], df: float, diagonal: bool
) -> Floats:
    """Read the inverse Wishart's scale (K, K), from a matrix or from its diagonal."""
    read_diagonal = partial(_read_by_column, names=names, key="scale", default=df)
    scale = labelled_matrix(value, names, read_diagonal)
    if scale is None or inverse(scale) is None:
        raise ValueError(
            "priors['scale'] must be positive numbers, or a symmetric positive "
            f"definite matrix with a row for each of the {len(names)} terms."
        )
    if diagonal and np.count_nonzero(scale) > len(names):
        raise ValueError("With correlated=False, priors['scale'] must be diagonal.")
    return scale


def _read_priors(
    given: Mapping[str, Any] | None, names: list[str], n_covariates: int, diagonal: bool
) -> WishartPrior | HalfTPrior:
    """Fill in the defaults, and refuse a prior that is not proper."""
    k = len(names)
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise TypeError("priors must be a dict, as in {'df': 15, 'scale': 1.0}.")
    refuse_unknown(given, ("mean", "precision", "df", "scale"), "priors")
    df = given.get("df", k + _DEFAULT_EXTRA_DF)
    precision = given.get("precision", _DEFAULT_PRECISION)
    for name, value, low in (("df", df, k - 1), ("precision", precision, 0)):
        if not (isinstance(value, int | float | np.number) and low < value < np.inf):
            raise ValueError(
                f"priors[{name!r}] must be a number above {low}, not {value!r}: the "
                "prior would not be a distribution."
            )
    mean = np.zeros((k, n_covariates))
    mean[:, 0] = _read_by_column(given.get("mean", 0.0), names, "mean", 0.0)
    if "df" not in given and "scale" not in given:
        return HalfTPrior(mean, float(precision), diagonal)
    scale = _read_scale(given.get("scale", df), names, df, diagonal)
    return WishartPrior(mean, float(precision), float(df), scale, diagonal)


def _read_random(
    random: Random, signs: dict[str, int], rule: Rule
) -> tuple[list[str], dict[str, int]]:
    """Return the shapes that are random, and the sign of each taste that has one."""
    columns = rule.setting.columns
    names = [rule.names[k] for k in rule.linear_shapes]
    if isinstance(random, Mapping):
        distributions = read_random(random, rule)
        for name, distribution in distributions.items():
            sign = _SIGN_OF.get(distribution)
            if sign is None or sign != signs.get(name, sign):
                raise ValueError(
                    f"random makes {name!r} {distribution}. Under Bayes a taste is "
                    "normal, or lognormal with the sign that any signs= gives it; "
                    "MixedLogit has the other distributions."
                )
            signs = signs | ({name: sign} if sign else {})
        names = list(distributions)
    elif random is not None:
        names = [rule.names[k] for k in random_positions(random, rule)]
    left_out = [name for name in columns if name not in names]
    if 0 < len(left_out) < len(columns):
        raise ValueError(
            f"random leaves out {listing(left_out)}, but under Bayes every column's "
            "coefficient is random. List only other parameters, or use MixedLogit."
        )
    shapes = [name for name in rule.names[len(columns) :] if name in {*names, *signs}]
    distribution_of = {sign: name for name, sign in _SIGN_OF.items()}
    for name in shapes:
        check_range(rule, rule.names.index(name), distribution_of[signs.get(name, 0)])
    return shapes, signs


@declares_options
@explains_keywords
class HierarchicalBayesLogit(PanelModel):
    """A logit whose coefficients are normal over respondents, with priors.

    Respondent q has coefficients β_q ~ N(Δ z_q, Σ), where z_q holds an intercept and
    any covariates. By default each sd has a half-t prior, each correlation a uniform
    one, and Δ a normal one, all weak and free of the columns' units.

    Parameters
    ----------
    endog, exog, groups
        As for `ConditionalLogit`, but without sampling weights. `from_formula` takes
        the options below too.
    correlated : bool, default True
        Whether Σ is full or diagonal.
    covariates : str or array_like, optional
        Respondents' characteristics that shift the mean: a formula such as
        ``"income + age"`` or, with arrays, a row for each row of `exog`.
    priors : dict, optional
        ``mean`` (0) and ``precision`` (0.01) of the population mean, whose prior sd is
        1 / (s √precision), where s is the column's typical difference within sets.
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
    random : list or dict, optional
        The parameters of ``nonlinear=``, or of a rule, that differ between respondents
        as the columns' coefficients do. By default they are those in which utility is
        linear, such as b in ``b * x ** power``; everyone shares the others. A dict may
        make one ``"lognormal"`` or ``"negative lognormal"``.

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

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> rows = np.arange(1000)  # 50 respondents, 10 tasks, 2 alternatives
    >>> data = pd.DataFrame({"id": rows // 20, "task": rows // 2})
    >>> data["x"] = rng.normal(size=len(data))
    >>> taste = rng.normal(-1, 1, size=50)[data.id]
    >>> utility = taste * data.x + rng.gumbel(size=len(data))
    >>> data["choice"] = utility == utility.groupby(data.task).transform("max")
    >>> model = HierarchicalBayesLogit.from_formula(
    ...     "choice ~ x", data, groups="task", panel="id"
    ... )
    >>> res = model.fit(n_iter=1000, burn=200)
    >>> res.params.round().to_dict()
    {'x': -1.0, 'sd.x': 1.0}
    >>> res.individual_params.shape
    (50, 1)
    """

    results_class: ClassVar[type] = HierarchicalBayesLogitResults
    _covariates_option = "covariates"

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        correlated: bool = True,
        covariates: ColumnLike = None,
        priors: Mapping[str, Any] | None = None,
        signs: Mapping[str, float] | None = None,
        random: Random = None,
        rule: RuleLike = "utility",
        avail: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
        scale: ColumnLike = None,
        opt_out: Hashable = None,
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
        correlated: bool = True,
        covariates: str | None = None,
        priors: Mapping[str, Any] | None = None,
        signs: Mapping[str, float] | None = None,
        random: Random = None,
        rule: RuleLike = "utility",
        avail: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        scale: str | None = None,
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        eval_env: Environment = None,
    ) -> Self:
        """Build a hierarchical Bayes logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets. ``panel`` names the respondents, over whom
        every coefficient varies.

        Returns
        -------
        HierarchicalBayesLogit

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

    @property
    def _sample(self) -> Sample:
        return _with_expanded_scale(self.core.sample, self.core.data)

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        """Refuse weights."""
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
        random: Random = None,
        components: object = None,
        _spread: Floats | None = None,
    ) -> Estimator:
        """Read the options, and return the sampler.

        `_spread` is the column scales of the last fit, which `priors` reads from the
        options of a model without data.
        """
        if not isinstance(correlated, bool | np.bool_):
            raise TypeError(f"correlated must be True or False, not {correlated!r}.")
        self.correlated = bool(correlated)
        if components:
            raise ValueError(
                "components= is for MixedLogit. Here every constant is random, and "
                "with correlated=True their covariance holds whatever alternatives "
                "share: write 'choice ~ ... | 1'."
            )
        bound = bound_rule(rule, setting)
        shapes, signs_by_name = _read_random(random, read_signs(signs, bound), bound)
        self._options["signs"] = signs_by_name
        if random is not None:
            self._options["random"] = shapes
        population = HierarchicalNormal(bound, self.correlated, signs_by_name, shapes)
        prior = _read_priors(
            priors, population.random_names, population.n_covariates, not correlated
        )
        # The keys that the user gave are saved, with plain numbers as their values.
        values = prior._asdict() | {"mean": prior.mean[:, 0]}
        self._options["priors"] = {key: values[key] for key in priors or {}}
        self._options["rule"] = saved_form(rule)
        self._sampler = GibbsSampler(population, prior, priors or {})
        return self._sampler

    @property
    def priors(self) -> dict[str, Any]:
        """The priors in use, defaults included.

        Always ``mean`` and ``precision``. Then ``df`` and ``scale`` of an inverse
        Wishart; or the mean's prior sd ``mean_sd``, and ``sd_df`` and ``sd_scale`` of
        the sds' half-t.
        """
        prior = self._sampler.prior
        names = self._sampler.population.random_names
        if isinstance(prior, WishartPrior):
            return {
                "mean": pd.Series(prior.mean[:, 0], names),
                "precision": prior.precision,
                "df": prior.df,
                "scale": pd.DataFrame(prior.scale, names, names),
            }
        if self.core.given is None:  # The data have been removed.
            column_scale = self._options["_spread"]
        else:
            column_scale = self._sampler.random_scale(self._sample)
        prior, scale = self._sampler.prior_and_scale(column_scale)
        unit = pd.Series(1 / scale, names)
        return {
            "mean": pd.Series(prior.mean[:, 0], names),
            "precision": prior.precision,
            "mean_sd": unit / np.sqrt(prior.precision),
            "sd_df": HALF_T_DF,
            "sd_scale": HALF_T_SCALE * unit,
        }

    def fit(
        self,
        n_iter: int | None = None,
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
        n_iter : int, optional
            Sweeps in each chain, burn-in included. By default the run begins with
            2,500 (5,000 with an inverse Wishart prior or ``correlated=False``), or
            twice `burn` if that is more. Until the chains have converged, the sweeps
            after burn-in then double, at most three times: to 16,500 (33,000) in all.
            Chains that mix too slowly to converge by then stop early, and warn.
        burn : int, optional
            Sweeps that tune the proposals and are discarded. The default is 500
            (1,000). With `n_iter` it is a fifth of that, but at least 1,000, and at
            most half.
        chains : int, default 2
            They start far apart.
        thin : int, optional
            Keep every so many draws of the population; by default up to 2,000 a
            chain, evenly spread over the run. Respondents' means and sds use every
            sweep.
        seed : int, Generator or None, default 0
            For the chains' starts and draws.
        n_jobs : int, optional
            Chains to run at once; by default, several if the work is long.
            Results do not depend on it.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        HierarchicalBayesLogitResults
        """
        schedules = self._sampler.schedules(n_iter, burn, thin, chains)
        plan = Starts(chains, seed, progress, n_jobs=n_jobs)
        finished, draws = self._sampler.run(self._sample, schedules, plan)
        # It is saved with the options, so that `priors` outlives the data.
        self._options["_spread"] = self._sampler.random_scale(self._sample)
        return self.results_class(self, self._make_record(finished, draws))

    def _pool_chains(self, chains: list[Chain], draws: Draws) -> PosteriorDraws:
        """Pool what the chains have kept of the respondents, and add their `draws`."""
        schedule = chains[0].schedule
        n_sweeps = schedule.n_iter - schedule.burn
        # A respondent's variance is that within the chains plus that between them.
        means = np.array([chain.individual_mean for chain in chains])
        squares = np.mean([chain.individual_squares for chain in chains], axis=0)
        variances = squares / n_sweeps + means.var(axis=0)
        n_accepted = np.mean([chain.n_accepted for chain in chains], axis=0)
        return PosteriorDraws(
            draws=draws.values,
            rhat=draws.rhat,
            ess=draws.ess,
            respondents=pack_index(self.core.data.people.labels),
            individual_mean=means.mean(axis=0).T,
            individual_sd=np.sqrt(variances).T,
            individual_draws=np.vstack([chain.kept_individuals for chain in chains]).T,
            acceptance=n_accepted / n_sweeps,
        )

    def _make_record(self, chains: list[Chain], draws: Draws) -> FitRecord:
        """Summarise the chains, and give any warnings."""
        core = self.core
        posterior = self._pool_chains(chains, draws)
        schedule = chains[0].schedule
        convergence = convergence_notes(
            core.names, draws.rhat, draws.ess, schedule.n_iter
        )
        notes = core.data_notes() + self._sampler.sign_notes(self._sample) + convergence
        notes += self._sampler.prior_notes(self._sample, chains)
        announce(notes, core.names)
        pooled = draws.values.reshape(-1, len(core.names))
        cov = np.cov(pooled.T)
        record = FitRecord(
            params=pooled.mean(axis=0),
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
            retvals={"converged": not any(note.category for note in convergence)},
            settings=schedule._asdict(),
            notes=[note.text for note in notes],
            details=FitDetails(
                posterior=posterior,
                mean_covariates=np.asarray(core.data.traits).mean(axis=0),
            ),
        )
        # These checks predict from the posterior, so they need the record.
        later_notes = posterior_notes(SampledModel(core, record))
        announce(later_notes, core.names)
        record.notes.extend(note.text for note in later_notes)
        return record
