"""What a fit found."""

from dataclasses import dataclass, field
from typing import Any

from .._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Record:
    """The outcome of a fit as plain data; its fields are part of the saved format.

    Attributes
    ----------
    held : ndarray
        The value of each fixed parameter, and NaN for the free ones.
    cov, model_cov : ndarray
        The covariance that was asked for, and the inverse negative Hessian.
    llf, objective : float
        The log-likelihood, and what was maximised (with any penalty).
    clusters : ndarray of int, or None
        The cluster of each set; None also for two-way clusters.
    extras : dict
        What a model's results keep beyond this.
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
    held: Floats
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
    extras: dict[str, Any] = field(default_factory=dict)
    no_estimate: Mask | None = None
    null_space: Floats | None = None
    reports_zeros: bool = False
