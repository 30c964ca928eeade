"""Profiles of single parameters, and their confidence limits.

The profile log-likelihood of ψ maximises over the nuisance parameters λ:

    ℓ_p(ψ) = ℓ(ψ, λ̂(ψ)).

At the true ψ, 2 (ℓ_p(ψ̂) - ℓ_p(ψ)) is asymptotically χ²₁, so the limits are where ℓ_p
has fallen by χ²₁(1 - α) / 2. `objective` gives the cut-off under t or a sandwich, and
`ray` finds the limits. The adjusted profile (Prior's thesis, section 4.8.1) is

    ℓ_a(ψ) = ℓ_p(ψ) - ½ log det(-∂²ℓ/∂λ∂λ' at ψ, λ̂(ψ)),

and its limits are measured from its own maximum.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from .._numerics.linalg import inverse
from .._typing import ArrayLike, Floats
from .._utils.messages import check_option, explains_keywords, warn
from .._utils.plotting import legend, literal, panel
from .._utils.progress import Bar
from ..exceptions import InferenceWarning
from .inputs import Profiled, objective_of
from .objective import FunctionObjective, ProfileObjective
from .pade import PadeApproximant
from .ray import TOLERANCE, Ray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHODS = ("pade", "profile")
LABELS = {"profile": "Exact", "pade": "Padé", "wald": "Wald"}
STYLES = {
    "profile": {"color": "0.15", "linestyle": "-"},
    "pade": {"color": "C3", "linestyle": "--"},
    "wald": {"color": "C0", "linestyle": ":"},
}
_CURVES = {"exact": "profile", "pade": "pade", "quadratic": "wald"}
"""The method of limits that rests on each column of a profile's table."""


def _plot_profile(
    table: pd.DataFrame, cutoff: float, alpha: float, ax: Axes | None
) -> Figure:
    """Draw the curves of a profile's table, and the cut-off."""
    figure, ax = panel(ax, (5.2, 3.6))
    for name, values in table.items():
        method = _CURVES[str(name)]
        label = "Quadratic" if method == "wald" else LABELS[method]
        ax.plot(table.index, values, label=label, **STYLES[method])
    level = f"{100 * (1 - alpha):g}% cut-off"
    ax.axhline(-cutoff, color="0.6", linewidth=0.8, label=level)
    ax.set_ylim(-1.8 * cutoff, max(table["exact"].max(), 0) + 0.1 * cutoff)
    literal(ax.set_xlabel, table.index.name)
    ax.set_ylabel("Relative log-likelihood")
    legend(ax)
    return figure


def _adjusted(objective: ProfileObjective, position: int) -> ProfileObjective:
    """Return ℓ_a as an objective of one parameter."""
    if not objective.regular:
        raise ValueError(
            "The adjusted profile needs a finite maximum inside the bounds. Use "
            "adjusted=False."
        )
    ray = Ray(objective, [position], np.ones(1))
    nuisance = objective.free & (np.arange(len(objective.free)) != position)

    def loglike(value: Floats) -> float:
        delta = float(value[0] - ray.origin[0])
        fall = ray.fall(delta)
        if np.isnan(fall):
            return np.nan
        params = ray.solved[delta].params.copy()
        score, hessian = objective.nuisance_derivatives(params, nuisance)
        if (cov := inverse(-hessian)) is None:
            return np.nan
        # The determinant feels the search's last error at first order, so remove that
        # by one more Newton step.
        params[nuisance] += cov @ score
        _, hessian = objective.nuisance_derivatives(params, nuisance)
        sign, log_det = np.linalg.slogdet(-hessian)
        return -fall / objective.mean_weight - log_det / 2 if sign > 0 else np.nan

    index = objective.index[[position]]
    bounds = (objective.lower[[position]], objective.upper[[position]])
    adjusted = FunctionObjective(
        (loglike, None, None), ray.origin, index, bounds, derived=True
    )
    if not adjusted.regular:
        raise ValueError(
            f"The adjusted profile of {objective.index[position]!r} has no maximum "
            "inside its range. Use adjusted=False."
        )
    adjusted.df = objective.df
    if objective.robust_cov is not None:  # Keep the plain profile's inflation.
        adjusted.robust_cov = adjusted.cov * ray.inflation / objective.mean_weight
    return adjusted


def _profile_ray(objective: ProfileObjective, position: int, adjusted: bool) -> Ray:
    if adjusted:
        return Ray(_adjusted(objective, position), [0], np.ones(1))
    return Ray(objective, [position], np.ones(1))


class _Interval(NamedTuple):
    """A lower and an upper limit, and how each was found."""

    limits: tuple[float, float]
    methods: tuple[str, str]


def _interval(ray: Ray, alpha: float, method: str, tolerance: float) -> _Interval:
    """Find both limits, and warn of one at which the profile merely ends."""
    cutoff = ray.objective.cutoff(alpha)
    name = ray.objective.index[ray.positions[0]]
    lower = ray.limit(cutoff, -1, method, tolerance)
    upper = ray.limit(cutoff, 1, method, tolerance)
    values = (float(ray.point(-lower.distance)[0]), float(ray.point(upper.distance)[0]))
    for value, limit in zip(values, (lower, upper), strict=True):
        if limit.method == "edge":
            warn(
                f"The likelihood cannot be maximised beyond {name} = {value:.6g}, "
                "where its profile is still above the cut-off. That value is given as "
                "the limit, which is right only if it is the edge of the range.",
                InferenceWarning,
            )
    return _Interval(values, (lower.method, upper.method))


@explains_keywords
class Profile:
    """The profile log-likelihood of one parameter; `profile` makes it.

    Its curves are relative to the maximum and, with a robust covariance, multiplied
    by `scale`.

    Attributes
    ----------
    name : str
    estimate : float
        Where the curve has its maximum.
    """

    def __init__(
        self,
        objective: ProfileObjective,
        position: int,
        adjusted: bool,
        progress: bool | None = None,
    ) -> None:
        self._progress = progress
        self.name = objective.index[position]
        self._ray = _profile_ray(objective, position, adjusted)
        self._whole = objective  # That of all the parameters.
        self._surface = self._ray.objective  # The same, or the adjusted profile.
        self.estimate = float(self._ray.origin[0])

    @property
    def scale(self) -> float:
        """Model variance over robust variance, or 1."""
        return 1 / self._ray.inflation

    @property
    def derivatives(self) -> Floats:
        """The second, third and fourth derivatives of the curve at `estimate`."""
        if self._ray.expansion is None:
            raise ValueError(
                "The profile has no expansion, since an estimate is infinite, on a "
                "bound or not determined. Use the exact profile."
            )
        return self._ray.expansion.pade.derivatives * self.scale

    def exact(self, values: ArrayLike) -> Floats:
        """Evaluate the profile by refitting; NaN outside the parameter's range."""
        deltas = np.asarray(values, dtype=float) - self.estimate
        curve = np.full(deltas.size, np.nan)
        with Bar("Profile", deltas.size, self._progress) as bar:
            # Work outwards, so that each refit starts from a near one.
            for i in np.argsort(np.abs(deltas), axis=None):
                delta = float(deltas.flat[i])
                if abs(delta) <= self._ray.distance_to_bound(1 if delta > 0 else -1):
                    curve[i] = -self._ray.fall(delta) * self.scale
                bar.update()
        self._whole.warn_if_local_optimum()
        return curve.reshape(deltas.shape)[()]

    def pade(self, values: ArrayLike) -> Floats:
        """Evaluate the [2, 2] Padé approximant; NaN beyond a pole."""
        return PadeApproximant(self.derivatives, center=self.estimate)(values)

    def quadratic(self, values: ArrayLike) -> Floats:
        """Evaluate the parabola that Wald limits rest on."""
        deltas = np.asarray(values, dtype=float) - self.estimate
        return self.derivatives[0] * deltas**2 / 2

    def conf_int(
        self, alpha: float = 0.05, method: str = "pade"
    ) -> tuple[float, float]:
        """Return the limits of level ``1 - alpha``; see `profile_conf_int`."""
        check_option("method", method, METHODS)
        with Bar("Profile", None, self._progress):
            interval = _interval(self._ray, alpha, method, TOLERANCE)
        self._whole.warn_if_local_optimum()
        return interval.limits

    def table(self, alpha: float = 0.05, n_points: int = 61) -> pd.DataFrame:
        """Tabulate the curves a little beyond the exact limits of level ``1 - alpha``.

        Returns
        -------
        DataFrame
            On the parameter's values: ``exact`` and, where the profile has an
            expansion, ``pade`` and ``quadratic``.
        """
        ray = self._ray
        limits = np.array(self.conf_int(alpha, "profile"))
        stride = ray.stride(self._surface.cutoff(alpha) * ray.inflation)
        # How far the table extends below and above the estimate. The factors only
        # frame the curves well.
        extent = np.abs(limits - self.estimate)
        if ray.expansion is None and np.isinf(extent).sum() == 1:
            stride = 0.05 * extent.min()
        extent = np.where(np.isinf(extent), 3 * stride, extent)
        if ray.expansion is not None:  # Show the Wald limits too.
            extent = np.maximum(extent, stride)
        to_bounds = [ray.distance_to_bound(-1), ray.distance_to_bound(1)]
        below, above = np.minimum(extent + 0.08 * extent.sum(), to_bounds)
        values = np.linspace(ray.point(-below)[0], ray.point(above)[0], n_points)
        curves = {"exact": self.exact(values)}
        if ray.expansion is not None:
            curves |= {"pade": self.pade(values), "quadratic": self.quadratic(values)}
        return pd.DataFrame(curves, pd.Index(values, name=str(self.name)))

    def plot(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the curves of `table` and the cut-off. It needs matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plot_profile(self.table(alpha), self._surface.cutoff(alpha), alpha, ax)

    def __repr__(self) -> str:
        return f"<Profile of {self.name!r}, peaking at {self.estimate:.6g}>"


@explains_keywords
def profile(
    res: Profiled,
    name: Hashable,
    *,
    adjusted: bool = False,
    robust: bool = True,
    progress: bool | None = None,
) -> Profile:
    """Return the profile log-likelihood of one parameter.

    Parameters
    ----------
    res, adjusted, robust, progress
        As in `profile_conf_int`.
    name : str, tuple or int
        The parameter's name or position; for ``MNLogit``, (outcome, term).

    Returns
    -------
    Profile
        With ``exact``, ``pade``, ``quadratic``, ``derivatives``, ``conf_int``,
        ``table`` and ``plot``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> curve = smc.profile(res, "gc")
    >>> print(curve.name, f"{curve.estimate:.4f}")
    gc -0.0158
    >>> table = curve.table(n_points=5)
    >>> list(table.columns)
    ['exact', 'pade', 'quadratic']
    """
    objective = objective_of(res, robust)
    return Profile(objective, objective.free_position(name), adjusted, progress)


def _positions(
    objective: ProfileObjective, names: Hashable | Iterable[Hashable]
) -> list[int]:
    """Find the parameters that `names` asks for: all, one or several."""
    if names is None:
        return list(range(len(objective.params)))
    is_label = isinstance(names, tuple) and names in list(objective.index)
    if is_label or isinstance(names, str) or not isinstance(names, Iterable):
        return [objective.position(cast("Hashable", names))]
    return [objective.position(name) for name in names]


@explains_keywords
def profile_conf_int(
    res: Profiled,
    alpha: float = 0.05,
    method: str = "pade",
    *,
    names: Hashable | Iterable[Hashable] = None,
    adjusted: bool = False,
    robust: bool = True,
    tolerance: float = TOLERANCE,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Return profile-likelihood confidence limits.

    Parameters
    ----------
    res : results or Likelihood
        A fit of this package (Firth fits profile the penalised likelihood), of a
        statsmodels likelihood model that the manual lists, or a `Likelihood`. If it
        has ``use_t``, the cut-off comes from t.
    alpha : float, default 0.05
        The limits have level ``1 - alpha``.
    method : {"pade", "profile"}, default "pade"
        ``"profile"`` finds each limit by refitting. ``"pade"`` needs no refit: it
        solves the profile's [2, 2] Padé approximant and checks the likelihood there.
        (One refit settles the check if a single evaluation cannot.)
        A limit that is missing, past a pole or a bound, or off, is found exactly.
    names : list, optional
        The parameters, by name or position. The default is all.
    adjusted : bool, default False
        Whether to subtract ½ log det of the nuisance parameters' information. This
        helps with many nuisance parameters, but depends on how they are
        parametrised, and needs refits under either method.
    robust : bool, default True
        Whether a fit with a sandwich covariance has its profile multiplied by model
        variance over robust variance, so that the limits agree with its errors.
    tolerance : float, default 0.04
        A Padé limit is off if the likelihood-ratio z there differs from the critical
        value by more than this share. Infinity skips the check.
    progress : bool, optional
        Whether to show a bar. By default long work does, but not in a log.

    Returns
    -------
    DataFrame
        Lower limits in column 0 and upper limits in column 1. ``.attrs["method"]``
        maps each name to how its two limits were found: ``"pade"``, ``"profile"``,
        ``"infinite"`` (the profile never falls that far), ``"bound"`` (not within the
        parameter's range), ``"edge"`` (not where the likelihood can be computed) or
        ``"fixed"``.

    Examples
    --------
    The fit may be one of statsmodels' own.

    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.spector.load_pandas().data
    >>> res = sm.Logit.from_formula("GRADE ~ GPA + PSI", data).fit(disp=False)
    >>> smc.profile_conf_int(res, names=["GPA", "PSI"]).round(2)
            0     1
    GPA  0.98  5.95
    PSI  0.47  4.71
    """
    check_option("method", method, METHODS)
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be zero or more, not {tolerance!r}.")
    objective = objective_of(res, robust)
    objective.cutoff(alpha)  # Refuse a bad alpha even if every parameter is fixed.
    positions = _positions(objective, names)
    intervals = []
    with Bar("Profiles", len(positions), progress) as bar:
        for i in positions:
            if i in objective.no_estimate:
                intervals.append(_Interval((np.nan, np.nan), ("fixed", "fixed")))
            elif objective.free[i]:
                ray = _profile_ray(objective, i, adjusted)
                intervals.append(_interval(ray, alpha, method, tolerance))
            else:
                value = objective.params[i]
                intervals.append(_Interval((value, value), ("fixed", "fixed")))
            bar.update()
    objective.warn_if_local_optimum()
    limits = [interval.limits for interval in intervals]
    methods = [interval.methods for interval in intervals]
    table = pd.DataFrame(limits, objective.index[positions], [0, 1])
    table.attrs["method"] = dict(zip(table.index, methods, strict=True))
    return table
