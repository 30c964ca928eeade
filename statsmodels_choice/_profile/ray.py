"""The profile along a line through the maximum, and where it meets a cut-off."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._numerics.linalg import inverse
from .._typing import Floats
from .pade import PadeRatio
from .surface import ProfileObjective

TOLERANCE = 0.04
"""The relative error in z, as the likelihood shows it, that a Padé limit may have."""

_NODES = np.arange(-3.0, 4.0)
# Rows 2 and 3 turn values at the nodes into second and third derivatives at zero.
_STENCIL = np.linalg.inv(np.vander(_NODES, increasing=True))[2:4] * [[2], [6]]


class Limit(NamedTuple):
    """A distance along the line, and how it was found."""

    distance: float
    method: str


class Expansion(NamedTuple):
    """The approximant, and the path of the maxima: δ·slope + δ²·bend/2."""

    pade: PadeRatio
    slope: Floats
    bend: Floats
    nuisance_cov: Floats


class Ray:
    """The profile as the parameters at `positions` move by δ times `direction`."""

    def __init__(
        self, surface: ProfileObjective, positions: list[int], direction: Floats
    ) -> None:
        self.surface, self.positions, self.direction = surface, positions, direction
        self.origin = surface.params[positions]
        self._visited = {0.0: (surface.params, 0.0)}
        precision = inverse(surface.cov[np.ix_(positions, positions)])
        self.se = np.nan
        if precision is not None:
            self.se = float(direction @ precision @ direction) ** -0.5

    @cached_property
    def inflation(self) -> float:
        """The factor by which the profile's fall is divided."""
        return self.surface.inflation(self.positions, self.direction)

    def room(self, sign: int) -> float:
        """Return the distance to the first bound."""
        step, surface = sign * self.direction, self.surface
        lower, upper = surface.lower[self.positions], surface.upper[self.positions]
        walls = np.where(step > 0, upper, lower)
        return float(np.min((walls - self.origin)[step != 0] / step[step != 0]))

    def point(self, delta: float) -> Floats:
        """Return the parameters of interest at δ, exactly on any bound they reach."""
        with np.errstate(invalid="ignore"):
            move = np.where(self.direction == 0, 0, delta * self.direction)
            values = self.origin + move
            for walls in (self.surface.lower, self.surface.upper):
                wall = walls[self.positions]
                near = np.abs(values - wall) <= 1e-14 * np.abs(self.origin)
                values = np.where(near, wall, values)
        return values

    @cached_property
    def expansion(self) -> Expansion | None:
        """Expand the profile to the fourth order from a few scores; no refit."""
        surface = self.surface
        if not surface.regular or np.isnan(self.se):
            return None
        rows = surface.basis[self.positions]
        cross = surface.local_cov @ rows.T
        gain = cross @ np.linalg.inv(rows @ cross)
        slope = gain @ self.direction * self.se
        rest = surface.local_cov - gain @ cross.T
        with np.errstate(all="ignore"):
            turn, fourth = self._score_bends(slope)
            scaled = np.array([-1.0, turn @ slope, fourth + 3 * turn @ rest @ turn])
        if not np.isfinite(scaled).all():
            return None
        pade = PadeRatio(scaled / self.se ** np.arange(2, 5))
        return Expansion(pade, slope / self.se, rest @ turn / self.se**2, rest)

    def _inside(self, theta: Floats) -> bool:
        surface, params = self.surface, self.surface.basis @ theta
        return bool(((params > surface.lower) & (params < surface.upper)).all())

    def _score_bends(self, move: Floats) -> tuple[Floats, float]:
        """Return the score's second derivative along `move`, and the value's fourth."""
        surface = self.surface

        def score(t: float) -> Floats:
            theta = surface.center + t * move
            if not self._inside(theta):
                return np.full(len(move), np.nan)
            value, slope = surface.evaluate(theta, 1)
            return slope if np.isfinite(value) else slope * np.nan

        if surface.analytic:
            # The curvature along `move` is -1, so two more scores are enough.
            h = 2e-3 * surface.unit**0.5
            ahead, behind = score(h), score(-h)
            fourth = 3 * (float((ahead - behind) @ move) + 2 * h) / h**3
            return (ahead + behind - 2 * surface.center_score) / h**2, fourth
        for h in (0.02, 0.004):
            second, third = _STENCIL @ np.array([score(h * t) for t in _NODES])
            if np.isfinite(second).all():
                break
        return second / h**2, float(third @ move) / h**3

    def limit(
        self, cutoff: float, sign: int, method: str, tolerance: float = TOLERANCE
    ) -> Limit:
        """Find where the profile has fallen by `cutoff`, on one side."""
        fall = cutoff * self.inflation
        if method == "pade" and (expansion := self.expansion) is not None:
            distance = expansion.pade.distance(fall, sign)
            if distance < self.room(sign) and (
                np.isinf(tolerance)
                or self._confirms(expansion, sign * distance, fall, tolerance)
            ):
                return Limit(distance, "pade")
        return self._exact(fall, sign)

    def _confirms(
        self, expansion: Expansion, delta: float, fall: float, tolerance: float
    ) -> bool:
        """Check the likelihood at a limit, if possible without maximising it."""
        surface = self.surface
        theta = surface.center + delta * expansion.slope + delta**2 / 2 * expansion.bend
        with np.errstate(all="ignore"):
            if self._inside(theta):
                value, score = surface.evaluate(theta, 1)
                # What a Newton step on the nuisance would regain; trust a small one.
                regain = score @ expansion.nuisance_cov @ score / 2
                ratio = np.sqrt((surface.value - value - regain) / fall)
                if abs(ratio - 1) + regain / fall / 2 <= tolerance:
                    return True
            return bool(abs(np.sqrt(self.fall(delta) / fall) - 1) <= tolerance)

    def fall(self, delta: float) -> float:
        """Return the exact profile's fall at δ; NaN where it cannot be computed."""
        if delta in self._visited:
            return self._visited[delta][1]
        held = np.full(len(self.surface.params), np.nan)
        held[self.positions] = self.point(delta)
        slope: Floats
        near = sorted(self._visited, key=lambda known: abs(known - delta))[:2]
        base = self._visited[near[0]][0]
        if len(near) == 2:
            slope = (self._visited[near[1]][0] - base) / (near[1] - near[0])
        else:
            slope = self._tangent()
        for start in (base + (delta - near[0]) * slope, base):
            found = self.surface.climb(held, start)
            if np.isfinite(found.value):
                self._visited[delta] = found.params, self.surface.value - found.value
                return self._visited[delta][1]
        return np.nan

    def maximizer(self, delta: float) -> Floats:
        """Return all the parameters at a δ where `fall` has been found."""
        return self._visited[delta][0]

    def _tangent(self) -> Floats:
        cov = self.surface.cov[:, self.positions]
        if np.isnan(self.se):
            return np.zeros(len(cov))
        return np.nan_to_num(cov @ np.linalg.solve(cov[self.positions], self.direction))

    def stride(self, fall: float) -> float:
        """Guess the distance to a limit."""
        if np.isfinite(self.se):
            return float(np.sqrt(2 * fall) * self.se)
        # An estimate that ran away lies far from wherever its profile falls.
        sizes = np.maximum(self.surface.steps[self.positions], np.abs(self.origin))
        return float(0.3 / np.linalg.norm(self.direction / sizes))

    def _exact(self, fall: float, sign: int) -> Limit:
        """Walk outwards until the profile is below the cut-off, then find the root."""
        if self.surface.recedes(self.positions, sign * self.direction):
            return Limit(np.inf, "infinite")
        room, first = self.room(sign), self.stride(fall)
        inside, step, blocked, last = 0.0, min(first, room), False, 0.0
        end, jumps, level = room, 0, False
        far = first * (self.surface.patience if np.isnan(self.se) else 100)
        while inside < end:
            trial = min(inside + step, end)
            now = self.fall(sign * trial)
            if np.isnan(now) and not blocked:
                wall = self.surface.reach(self.positions, sign * self.direction)
                if wall < end and wall <= trial * (1 + 1e-5):
                    # On the wall itself the likelihood has no derivatives.
                    room, end = wall, wall - 1e-5 * first
                    continue
            if np.isnan(now) and level and np.isinf(room) and inside > far / 4:
                break
            if np.isnan(now):
                step, blocked = (trial - inside) / 2, True
                if step < 1e-7 * min(first, room):
                    return self._at_edge(inside, sign, fall, min(first, room))
                continue
            if now >= fall:
                root = self._root(inside, trial, sign, fall)
                if abs(self.fall(sign * root) / fall - 1) < 1e-3:
                    return Limit(root, "profile")
                # A jump is no crossing: a search failed, so go on from before it.
                inside, jumps = self._retreat(inside, trial, sign, fall), jumps + 1
                if jumps == 3:
                    return self._at_edge(inside, sign, fall, min(first, room))
                step, last = (trial - inside) / 4, self.fall(sign * inside)
                continue
            level = now - last < 1e-3 * fall and not blocked
            if np.isinf(room) and trial > (far if level else 1e12 * first):
                break
            # The profile's square root is nearly linear; aim just past its limit.
            aim = 1.02 * np.sqrt(fall / now) - 1 if now > fall / 9 else 2.0
            ahead = max(aim, 0.5 if inside else 0.0) * trial
            inside, last = trial, now
            step = min(ahead, step * 1.3) if blocked else ahead
        return Limit(room, "bound" if np.isfinite(room) else "infinite")

    def _retreat(self, inside: float, outside: float, sign: int, fall: float) -> float:
        """Forget the points past `inside`, but for the last one above the cut-off."""
        past = [sign * d for d in self._visited if sign * d > inside]
        good = [d for d in past if d < outside and self.fall(sign * d) < fall]
        kept = max(good, default=inside)
        for distance in {*past} - {kept}:
            del self._visited[sign * distance]
        return kept

    def _at_edge(self, inside: float, sign: int, fall: float, first: float) -> Limit:
        """Decide what it means that the likelihood cannot be computed further out."""
        room = self.room(sign)
        if room - inside < 1e-3 * first:
            return Limit(room, "bound")
        change = abs(self.fall(sign * inside) - self.fall(sign * inside * 0.7))
        if change < 1e-3 * fall and inside > first and np.isinf(room):
            return Limit(np.inf, "infinite")
        return Limit(inside, "edge")

    def _root(self, inside: float, outside: float, sign: int, fall: float) -> float:
        def gap(distance: float) -> float:
            now = self.fall(sign * distance)
            value = 1.0 if np.isnan(now) else np.sqrt(max(now, 0.0) / fall) - 1
            return value if abs(value) > 1e-9 else 0.0

        return optimize.brentq(gap, inside, outside, xtol=1e-11 * outside)
