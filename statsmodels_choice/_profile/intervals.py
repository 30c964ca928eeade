"""Profiles of single parameters, and their confidence limits."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from .._numerics.linalg import inverse
from .._typing import ArrayLike, Floats
from .._utils.messages import check_option, explains_keywords, warn
from .._utils.plotting import legend, literal, panel
from .._utils.progress import Bar
from ..exceptions import InferenceWarning
from .inputs import Profiled, surface_of
from .pade import PadeApproximant
from .ray import TOLERANCE, Ray
from .surface import FunctionSurface, ProfileObjective

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS = {"profile": "Exact", "pade": "Padé", "wald": "Wald"}
_STYLES = {
    "profile": {"color": "0.15", "linestyle": "-"},
    "pade": {"color": "C3", "linestyle": "--"},
    "wald": {"color": "C0", "linestyle": ":"},
}
_CURVES = {"exact": "profile", "pade": "pade", "quadratic": "wald"}


def plot_profile(
    table: pd.DataFrame, cutoff: float, alpha: float, ax: "Axes | None"
) -> "Figure":
    """Draw the curves of a profile's table, and the cut-off."""
    figure, ax = panel(ax, (5.2, 3.6))
    for name, values in table.items():
        method = _CURVES[str(name)]
        label = "Quadratic" if method == "wald" else LABELS[method]
        ax.plot(table.index, values, label=label, **_STYLES[method])
    level = f"{100 * (1 - alpha):g}% cut-off"
    ax.axhline(-cutoff, color="0.6", linewidth=0.8, label=level)
    ax.set_ylim(-1.8 * cutoff, max(table["exact"].max(), 0) + 0.1 * cutoff)
    literal(ax.set_xlabel, table.index.name)
    ax.set_ylabel("Relative log-likelihood")
    legend(ax)
    return figure


METHODS = ("pade", "profile")


def _adjusted(surface: ProfileObjective, position: int) -> ProfileObjective:
    """Return the profile less ½ log det of the nuisance information, as a surface."""
    if not surface.regular:
        raise ValueError(
            "The adjusted profile needs a finite maximum inside the bounds. Use "
            "adjusted=False."
        )
    ray = Ray(surface, [position], np.ones(1))
    others = surface.free & (np.arange(len(surface.free)) != position)

    def loglike(value: Floats) -> float:
        delta = float(value[0] - ray.origin[0])
        fall = ray.fall(delta)
        if np.isnan(fall):
            return np.nan
        params = ray.maximizer(delta).copy()
        score, hessian = surface.nuisance_hessian(params, others)
        if (cov := inverse(-hessian)) is None:
            return np.nan
        # The determinant feels the search's last error at first order, so remove it.
        params[others] += cov @ score
        sign, size = np.linalg.slogdet(-surface.nuisance_hessian(params, others)[1])
        return -fall / surface.unit - size / 2 if sign > 0 else np.nan

    at = [position]
    bounds = surface.lower[at], surface.upper[at]
    out = FunctionSurface(
        (loglike, None, None), ray.origin, surface.index[at], bounds, derived=True
    )
    if not out.regular:
        raise ValueError(
            f"The adjusted profile of {surface.index[position]!r} has no maximum "
            "inside its range. Use adjusted=False."
        )
    out.df = surface.df
    if surface.robust_cov is not None:
        out.robust_cov = out.cov * ray.inflation / surface.unit
    return out


def _profile_ray(surface: ProfileObjective, position: int, adjusted: bool) -> Ray:
    if adjusted:
        surface, position = _adjusted(surface, position), 0
    return Ray(surface, [position], np.ones(1))


def _limits(
    ray: Ray, alpha: float, method: str, tolerance: float
) -> tuple[tuple[float, float], tuple[str, str]]:
    """Return the lower and upper limit, and the method of each."""
    cutoff, name = ray.surface.cutoff(alpha), ray.surface.index[ray.positions[0]]
    low, high = (ray.limit(cutoff, sign, method, tolerance) for sign in (-1, 1))
    ends = float(ray.point(-low.distance)[0]), float(ray.point(high.distance)[0])
    for end, limit in zip(ends, (low, high), strict=True):
        if limit.method == "edge":
            warn(
                f"The likelihood cannot be maximised beyond {name} = {end:.6g}, where "
                "its profile is still above the cut-off. That value is given as the "
                "limit, which is right only if it is the edge of the range.",
                InferenceWarning,
            )
    return ends, (low.method, high.method)


@explains_keywords
class Profile:
    """The profile log-likelihood of one parameter; `profile` makes it.

    Its curves are relative to the maximum and, with a robust covariance, multiplied
    by `scale`.

    Attributes
    ----------
    name : str
    estimate : float
        Where the curve peaks.
    """

    def __init__(
        self,
        surface: ProfileObjective,
        position: int,
        adjusted: bool,
        progress: bool | None = None,
    ) -> None:
        self._progress = progress
        self.name, self._whole = surface.index[position], surface
        self._ray = _profile_ray(surface, position, adjusted)
        self._surface, self.estimate = self._ray.surface, float(self._ray.origin[0])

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
        out = np.full(deltas.size, np.nan)
        with Bar("Profile", deltas.size, self._progress) as bar:
            for i in np.argsort(np.abs(deltas), axis=None):
                delta = float(deltas.flat[i])
                if abs(delta) <= self._ray.room(1 if delta > 0 else -1):
                    out[i] = -self._ray.fall(delta) * self.scale
                bar.update()
        self._whole.report()
        return out.reshape(deltas.shape)[()]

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
            limits, _ = _limits(self._ray, alpha, method, TOLERANCE)
        self._whole.report()
        return limits

    def table(self, alpha: float = 0.05, n_points: int = 61) -> pd.DataFrame:
        """Tabulate the curves a little beyond the exact limits of level ``1 - alpha``.

        Returns
        -------
        DataFrame
            On the parameter's values: ``exact`` and, where the profile has an
            expansion, ``pade`` and ``quadratic``.
        """
        ray, limits = self._ray, np.array(self.conf_int(alpha, "profile"))
        stride = ray.stride(self._surface.cutoff(alpha) * ray.inflation)
        reach = np.abs(limits - self.estimate)
        if ray.expansion is None and np.isinf(reach).sum() == 1:
            stride = 0.05 * reach.min()
        reach = np.where(np.isinf(reach), 3 * stride, reach)
        if ray.expansion is not None:
            reach = np.maximum(reach, stride)
        reach = np.minimum(reach + 0.08 * reach.sum(), [ray.room(-1), ray.room(1)])
        values = np.linspace(ray.point(-reach[0])[0], ray.point(reach[1])[0], n_points)
        curves = {"exact": self.exact(values)}
        if ray.expansion is not None:
            curves |= {"pade": self.pade(values), "quadratic": self.quadratic(values)}
        return pd.DataFrame(curves, pd.Index(values, name=str(self.name)))

    def plot(self, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Plot the curves of `table` and the cut-off. It needs matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_profile(self.table(alpha), self._surface.cutoff(alpha), alpha, ax)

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
    """
    surface = surface_of(res, robust)
    return Profile(surface, surface.free_position(name), adjusted, progress)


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
    """
    check_option("method", method, METHODS)
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be zero or more, not {tolerance!r}.")
    surface = surface_of(res, robust)
    surface.cutoff(alpha)
    positions = list(range(len(surface.params)))
    if names is not None:
        is_label = isinstance(names, tuple) and names in list(surface.index)
        if is_label or isinstance(names, str) or not isinstance(names, Iterable):
            positions = [surface.position(cast("Hashable", names))]
        else:
            positions = [surface.position(name) for name in names]
    rows: list[tuple[Sequence[float], Sequence[str]]] = []
    with Bar("Profiles", len(positions), progress) as bar:
        for i in positions:
            if i in surface.no_estimate:
                rows.append(((np.nan, np.nan), ("fixed", "fixed")))
            elif surface.free[i]:
                ray = _profile_ray(surface, i, adjusted)
                rows.append(_limits(ray, alpha, method, tolerance))
            else:
                rows.append(((surface.params[i],) * 2, ("fixed", "fixed")))
            bar.update()
    surface.report()
    out = pd.DataFrame([ends for ends, _ in rows], surface.index[positions], [0, 1])
    out.attrs["method"] = {n: how for n, (_, how) in zip(out.index, rows, strict=True)}
    return out
