"""Joint confidence regions for two parameters.

At the true pair ψ, 2 (ℓ_p(ψ̂) - ℓ_p(ψ)) is asymptotically χ²₂, where ℓ_p maximises over
the other parameters. The boundary is found along the rays

    ψ̂ ± δ L (cos a, sin a)'    for evenly spaced angles a in [0, π),

where L L' is the covariance of ψ̂, so that the points are spaced evenly round Wald's
ellipse. Along a ray the homogeneous Padé approximant in two variables (Prior's thesis,
section 4.7) is that in δ alone, so each point is a limit of a `Ray`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._numerics.linalg import inverse
from .._typing import ArrayLike, Floats
from .._utils.messages import check_option, explains_keywords, warn
from .._utils.plotting import legend, literal, panel
from ..exceptions import InferenceWarning
from .inputs import Profiled, objective_of
from .intervals import LABELS, METHODS, STYLES
from .objective import ProfileObjective
from .ray import TOLERANCE, Limit, Ray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _plot_region(
    boundary: pd.DataFrame,
    estimate: pd.Series,
    method: str,
    alpha: float,
    ax: Axes | None,
    style: dict[str, object],
) -> Figure:
    """Draw a region's boundary, with a gap where it is open."""
    figure, ax = panel(ax, (4.6, 4.0))
    from matplotlib import cbook, lines

    points = boundary.to_numpy()
    points = np.where(np.isinf(points), np.nan, points)
    default = {"label": f"{LABELS[method]}, {100 * (1 - alpha):g}%", **STYLES[method]}
    style = default | cbook.normalize_kwargs(style, lines.Line2D)
    ax.plot(*np.vstack([points, points[:1]]).T, **style)
    ax.plot(*estimate, "+", color="0.15")
    literal(ax.set_xlabel, estimate.index[0])
    literal(ax.set_ylabel, estimate.index[1])
    legend(ax)
    return figure


@explains_keywords
class ConfidenceRegion:
    """A joint confidence region; `confidence_region` makes it.

    Attributes
    ----------
    boundary : DataFrame
        A point for each ray from the estimate, anticlockwise. It is infinite where
        the region is open.
    methods : list of str
        How each point was found, as in `profile_conf_int`, or ``"wald"``.
    estimate : Series
    alpha : float
    method : str
    """

    def __init__(
        self,
        objective: ProfileObjective,
        positions: list[int],
        alpha: float,
        method: str,
        n_points: int,
        tolerance: float,
    ) -> None:
        self.alpha = alpha
        self.method = method
        self._tolerance = tolerance
        self._surface = objective
        self._positions = positions
        self._cutoff = objective.cutoff(alpha, 2)
        self.estimate = pd.Series(
            objective.params[positions], objective.index[positions]
        )
        angles = np.linspace(0, np.pi, n_points // 2, endpoint=False)
        directions = (self._axes() @ [np.cos(angles), np.sin(angles)]).T
        rays = [Ray(objective, positions, direction) for direction in directions]
        points = []
        self.methods = []
        for sign in (1, -1):
            for ray in rays:
                limit = self._limit(ray, sign)
                points.append(ray.point(sign * limit.distance))
                self.methods.append(limit.method)
        self.boundary = pd.DataFrame(points, columns=self.estimate.index)
        objective.warn_if_local_optimum()
        if "edge" in self.methods:
            warn(
                "Part of the boundary is only where the likelihood can no longer be "
                "maximised; see .methods.",
                InferenceWarning,
            )

    def _axes(self) -> Floats:
        """Return L (2, 2), which maps a circle to about the region's shape."""
        objective = self._surface
        cov = objective.cov if objective.robust_cov is None else objective.robust_cov
        cov = cov[np.ix_(self._positions, self._positions)]
        if inverse(cov) is not None:
            return np.linalg.cholesky(cov)
        if self.method == "wald":
            raise ValueError(
                "These parameters have no covariance, so no Wald region. Use "
                "method='profile'."
            )
        rays = [Ray(objective, [i], np.ones(1)) for i in self._positions]
        # A fall of one half is that at one standard error.
        return np.diag([ray.stride(0.5) for ray in rays])

    def _limit(self, ray: Ray, sign: int) -> Limit:
        if self.method == "wald":
            return Limit(ray.stride(self._cutoff * ray.inflation), "wald")
        return ray.limit(self._cutoff, sign, self.method, self._tolerance)

    @property
    def area(self) -> float:
        """The area of the polygon `boundary`; infinite if the region is open."""
        x, y = (self.boundary - self.estimate).to_numpy().T
        if np.isinf([x, y]).any():
            return np.inf
        # The shoelace formula.
        return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2

    def contains(self, point: ArrayLike) -> bool:
        """Tell whether a point is inside, from the ray through it.

        Parameters
        ----------
        point : pair of float, Series or dict
        """
        if isinstance(point, dict | pd.Series):
            point = [point[name] for name in self.estimate.index]
        values = np.asarray(point)
        if values.shape != (2,) or not np.isfinite(values).all():
            raise ValueError("point must be two finite numbers.")
        direction = values.astype(float) - self.estimate.to_numpy()
        if not direction.any():
            return True
        ray = Ray(self._surface, self._positions, direction)
        return bool(self._limit(ray, 1).distance >= 1)

    def plot(self, ax: Axes | None = None, **style: object) -> Figure:
        """Draw the boundary and the estimate. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
            Pass the same one to compare regions.
        **style
            Properties of the line.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plot_region(
            self.boundary, self.estimate, self.method, self.alpha, ax, style
        )

    def __repr__(self) -> str:
        a, b = self.estimate.index
        level = f"{100 * (1 - self.alpha):g}%"
        return f"<{LABELS[self.method]} {level} region of {a!r} and {b!r}>"


@explains_keywords
def confidence_region(
    res: Profiled,
    names: Iterable[Hashable],
    alpha: float = 0.05,
    method: str = "pade",
    *,
    n_points: int = 120,
    robust: bool = True,
    tolerance: float = TOLERANCE,
) -> ConfidenceRegion:
    """Return the joint confidence region of two parameters.

    The other parameters are profiled out. The boundary is where the profile first
    falls by χ²₂(1 - alpha)/2 along each ray from the estimate.

    Parameters
    ----------
    res, alpha, robust, tolerance
        As in `profile_conf_int`.
    names : pair
        Two parameters, by name or position.
    method : {"pade", "profile", "wald"}, default "pade"
        The homogeneous Padé approximant, checked and replaced ray by ray as for
        intervals; the exact profile; or the ellipse.
    n_points : int, default 120
        The number of rays; an even number from 4.

    Returns
    -------
    ConfidenceRegion
        With ``boundary``, ``area``, ``contains`` and ``plot``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> region = smc.confidence_region(res, ["gc", "ttme"], n_points=12)
    >>> region.contains([-0.015, -0.1]), region.contains([0, 0])
    (True, False)
    """
    check_option("method", method, (*METHODS, "wald"))
    if not isinstance(n_points, int | np.integer) or n_points < 4 or n_points % 2:
        raise ValueError(f"n_points must be an even number from 4, not {n_points!r}.")
    objective = objective_of(res, robust)
    positions = [] if isinstance(names, str) else [*map(objective.free_position, names)]
    if len(positions) != 2 or positions[0] == positions[1]:
        raise ValueError("names must list two different parameters.")
    return ConfidenceRegion(objective, positions, alpha, method, n_points, tolerance)
