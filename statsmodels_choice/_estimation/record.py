"""What a fit found, and its saved form.

Saved files hold plain dicts, so that they name none of these classes. Their keys never
change: where a field has a clearer name, its ``saved_as`` gives the key.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from .._typing import Floats, Ints, Mask

Saved = dict[str, Any]
"""Plain data, as a file holds them."""
T = TypeVar("T")
NO_FINITE_ESTIMATE = "a parameter has no finite estimate"
"""The message in ``mle_retvals`` of a fit that has such a parameter."""


def _saved_as(key: str) -> dict[str, str]:
    return {"saved_as": key}


@dataclass
class SimulationError:
    """How far other draws would move a simulated fit.

    Attributes
    ----------
    noise : ndarray
        Each estimate's standard deviation over sets of draws.
    se_change : float
        The largest relative change of a standard error under other draws; NaN if
        those give no errors.
    ratio_to_target : float or None
        The worst ratio of these two to their targets, which steers the number of
        draws. It is None if the fit has no standard errors.
    """

    noise: Floats
    se_change: float = field(default=0.0, metadata=_saved_as("drift"))
    ratio_to_target: float | None = field(default=None, metadata=_saved_as("excess"))


@dataclass
class ClassSearch:
    """The course of the search for latent classes; their results show each field.

    Attributes
    ----------
    history : list
        The stage and the objective at each iteration of the winning start.
    n_best : int
        The number of starts that reached the best optimum.
    starts : list
        For each start: its objective after a few steps and at the end, and whether
        it converged.
    evidence : dict or None
        The counts of the global search.
    finite_params : ndarray or None
        If the best optimum is not converged, a lower one that is.
    """

    history: list[tuple[str, float]]
    n_best: int = 0
    starts: list[tuple[float, float, bool]] = field(default_factory=list)
    evidence: dict[str, float] | None = field(
        default=None, metadata=_saved_as("search")
    )
    finite_params: Floats | None = field(default=None, metadata=_saved_as("finite"))


@dataclass
class ClassStatistics:
    """What the summary of latent classes needs from the data, which it must outlive.

    Attributes
    ----------
    shares, share_errors : ndarray of shape (classes,)
    summed_entropy : float
        The weighted sum over respondents of the entropy of their posteriors.
    total_weight : float
        The summed weight of the respondents.
    """

    shares: Floats
    share_errors: Floats
    summed_entropy: float = field(metadata=_saved_as("doubt"))
    total_weight: float = field(metadata=_saved_as("mass"))


@dataclass
class PosteriorDraws:
    """The output of a sampler, for N respondents and K coefficients.

    Attributes
    ----------
    draws : ndarray of shape (chains, kept draws, parameters)
    rhat, ess : ndarray of shape (parameters,)
    respondents : dict
        Their ids, as a packed index.
    individual_mean, individual_sd : ndarray of shape (N, K)
    individual_draws : ndarray of shape (N, K and any shapes, draws)
    acceptance : ndarray of shape (N,)
        The share of each respondent's Metropolis steps that were accepted.
    """

    draws: Floats
    rhat: Floats
    ess: Floats
    respondents: Saved
    individual_mean: Floats
    individual_sd: Floats
    individual_draws: Floats
    acceptance: Floats


@dataclass
class IndividualEstimates:
    """A Firth logit for each of N respondents, with K coefficients.

    Attributes
    ----------
    params, bse : ndarray of shape (N, K)
        `params` is zero along the directions that a respondent's tasks leave open.
    llf, penalized_llf, converged, separated, rank, df_resid, weights : ndarray
        One value for each respondent.
    multimodal : ndarray of bool, shape (N,)
        Whether the penalised likelihood showed more than one local maximum.
    null_projections : ndarray of shape (respondents of lower rank, K, K)
        Each projects a row of the design onto the directions that are left open.
    respondents : dict
        Their ids, as a packed index.
    pooled_ml : ndarray of shape (K,)
        The pooled estimates without the penalty; NaN if they do not exist.
    notes : list of str
    filler : dict
        For each term, the positions of the levels that only an opt-out has.
    """

    params: Floats
    bse: Floats
    llf: Floats
    penalized_llf: Floats = field(metadata=_saved_as("penalized"))
    converged: Mask
    separated: Mask
    multimodal: Mask = field(metadata=_saved_as("peaks"))
    rank: Ints
    null_projections: Floats = field(metadata=_saved_as("blind"))
    df_resid: Ints
    weights: Floats
    respondents: Saved
    pooled_ml: Floats = field(metadata=_saved_as("ml"))
    notes: list[str]
    filler: dict[str, list[int]] = field(default_factory=dict)


@dataclass
class FitDetails:
    """What only some fits have. The estimator fills in what concerns it.

    Attributes
    ----------
    two_way : bool
        Whether the clusters are two-way.
    equations : ndarray or None
        The equality constraints, a row each, with the right-hand side last.
    inequalities, binding : ndarray or None
        The inequalities in the same form, and those that the estimates meet exactly.
    bounds : tuple of ndarray, or None
        The lower and upper bounds; None stands for the model's natural ones.
    separated : bool
        Whether a Firth or mixed fit found the data to be separated.
    special_case_llfs : dict
        The log-likelihoods of the rule's special cases that have been fitted.
    interior_params : dict or None
        An interior optimum, if the best one is on a bound.
    mean_covariates : ndarray or None
        The respondents' mean covariates, after an intercept.
    llf_slack : float
        How far adaptive draws may have left the log-likelihood below its maximum.
    llf_noise : float
        The standard deviation of the log-likelihood over sets of adaptive draws.
    far_from_anchor : bool
        Whether the search ended far from where adaptive draws were centred.
    llconst : float or None
        The log-likelihood of constants alone, once it has been needed.
    infinite : ndarray of bool, or None
        The parameters that have no finite estimate, as under separation.
    """

    two_way: bool = False
    equations: Floats | None = None
    bounds: tuple[Floats, Floats] | None = None
    separated: bool = False
    special_case_llfs: dict[str | float, float] = field(
        default_factory=dict, metadata=_saved_as("nested")
    )
    interior_params: dict[str, float] | None = None
    mean_covariates: Floats | None = field(
        default=None, metadata=_saved_as("mean_traits")
    )
    llf_slack: float = 0.0
    llf_noise: float = 0.0
    far_from_anchor: bool = field(default=False, metadata=_saved_as("strayed"))
    llconst: float | None = None
    inequalities: Floats | None = None
    binding: Floats | None = None
    simulation_error: SimulationError | None = None
    class_search: ClassSearch | None = None
    class_statistics: ClassStatistics | None = None
    posterior: PosteriorDraws | None = None
    individual: IndividualEstimates | None = None
    infinite: Mask | None = None

    def pack(self) -> Saved:
        """Return the saved form."""
        saved = _packed(self)
        for name in _FLATTENED:
            if (group := saved.pop(name)) is not None:
                saved |= _packed(group)
        if self.individual is not None:
            saved["individual"] = _packed(self.individual)
        return saved

    @classmethod
    def unpack(cls, saved: Saved) -> FitDetails:
        """Rebuild what `pack` returned, in this or an earlier release."""
        details = _unpacked(cls, saved)
        for name, group in _FLATTENED.items():
            if fields(group)[0].name in saved:
                setattr(details, name, _unpacked(group, saved))
        if saved.get("individual") is not None:
            details.individual = _unpacked(IndividualEstimates, saved["individual"])
        return details


# A file holds the fields of these beside the others. The first shows that one is there.
_FLATTENED: Mapping[str, type] = {
    "simulation_error": SimulationError,
    "class_search": ClassSearch,
    "class_statistics": ClassStatistics,
    "posterior": PosteriorDraws,
}


def _saved_keys(kind: type) -> dict[str, str]:
    """Map each field of a dataclass to its key in a file."""
    return {f.name: f.metadata.get("saved_as", f.name) for f in fields(kind)}


def _packed(instance: object) -> Saved:
    keys = _saved_keys(type(instance))
    return {key: getattr(instance, name) for name, key in keys.items()}


def _unpacked(kind: type[T], saved: Saved) -> T:
    keys = _saved_keys(kind)
    return kind(**{name: saved[key] for name, key in keys.items() if key in saved})


def required(part: T | None) -> T:
    """Return a part of `FitDetails` that this kind of fit always has."""
    if part is None:
        raise ValueError("These results belong to another kind of model.")
    return part


@dataclass(frozen=True)
class FitRecord:
    """The outcome of a fit.

    Attributes
    ----------
    params : ndarray
    fixed_values : ndarray
        The value of each fixed parameter, and NaN for the free ones.
    on_bound : ndarray of bool
    cov, model_cov : ndarray
        The covariance that was asked for, and the inverse negative Hessian.
    llf, objective : float
        The log-likelihood, and what was maximised (with any penalty).
    clusters : ndarray of int, or None
        The cluster of each set; None also for two-way clusters.
    retvals, settings : dict
        statsmodels' ``mle_retvals`` and ``mle_settings``.
    notes : list of str
        The texts of the fit's warnings and notes.
    details : FitDetails
    no_estimate : ndarray of bool, or None
        The parameters that the data do not determine; `params` has stand-ins for them.
        Results fill it in.
    null_space : ndarray of shape (columns, m), or None
        The changes of the coefficients that leave the data's probabilities as they are.
    reports_zeros : bool
        Whether ``params`` and ``bse`` show a parameter without an estimate as zero,
        as they did in formats 1 and 2. All that is computed from it is NaN even so.
    """

    params: Floats
    fixed_values: Floats = field(metadata=_saved_as("held"))
    on_bound: Mask
    cov: Floats
    model_cov: Floats
    llf: float
    objective: float
    cov_type: str
    clusters: Ints | None
    n_clusters: int | None
    cluster_name: str | list[str] | None
    retvals: dict[str, Any]
    settings: dict[str, Any]
    notes: list[str]
    details: FitDetails = field(
        default_factory=FitDetails, metadata=_saved_as("extras")
    )
    no_estimate: Mask | None = None
    null_space: Floats | None = None
    reports_zeros: bool = False

    def pack(self) -> Saved:
        """Return the saved form."""
        return _packed(self) | {"extras": self.details.pack()}

    @classmethod
    def unpack(cls, saved: Saved) -> FitRecord:
        """Rebuild what `pack` returned, in this or an earlier release."""
        return _unpacked(cls, saved | {"extras": FitDetails.unpack(saved["extras"])})
