"""Climb from many points at once: a few EM steps, then BFGS from EM's curvature."""

from dataclasses import dataclass, field

import numpy as np

from ..._typing import Floats, Mask
from .rough import RoughMixture

EM_STEPS, _CHECK, _REFRESH = 3, 4, 24
# Squared distances between two fits' log-likelihoods, summed over the respondents.
# Near an optimum this is twice the gap in the objective, whatever the classes' order.
_SAME, _RETURNED = 1.0, 0.3


@dataclass
class Peak:
    """The end of a climb. `hits` counts the climbs that came to it."""

    point: Floats
    value: float
    fits: Floats
    origin: Floats
    brief: float
    finished: bool
    hits: int = 1


@dataclass
class Peaks:
    """The distinct optima so far, from the highest down."""

    weight: Floats
    found: list[Peak] = field(default_factory=list)
    count: int = 0

    def distances(self, fits: Floats, most: int) -> Floats:
        """Return the distances (B, most) of some fits from the highest optima."""
        known = np.array([peak.fits for peak in self.found[:most]])
        known, fits = known - known[0], fits - known[0]
        weighted = known * self.weight
        own = (fits**2 @ self.weight)[:, None] + (weighted * known).sum(axis=1)
        return own - 2 * fits @ weighted.T

    def add(self, new: Peak) -> Peak:
        """Record the end of a climb, and return the optimum that it belongs to."""
        near = (p for p in self.found if abs(p.value - new.value) < _SAME)
        same = (p for p in near if (p.fits - new.fits) ** 2 @ self.weight < _SAME)
        if (peak := next(same, None)) is None:
            self.found.append(peak := new)
            self.count += 1
        else:
            peak.hits += 1
            if new.value > peak.value:
                peak.point, peak.value, peak.fits = new.point, new.value, new.fits
                peak.origin = new.origin
        self.found.sort(key=lambda p: -p.value)
        return peak

    def returned(self, value: Floats, fits: Floats) -> Mask:
        """Mark the climbs that are just below one of the highest optima."""
        if not self.found:
            return np.zeros(len(value), dtype=bool)
        below = value[:, None] < [peak.value for peak in self.found[:12]]
        return (below & (self.distances(fits, 12) < _RETURNED)).sum(axis=1) > 0


def _inverted(information: Floats, points: Floats) -> Floats:
    """Invert with a ridge, so that an empty class takes no leap."""
    at = np.arange(points.shape[1])
    own = np.abs(information[:, at, at])
    information[:, at, at] = own * (1 + 1e-5) + 0.05 / (1 + points**2)
    return np.linalg.inv(information)


def ascend(
    mixture: RoughMixture,
    starts: Floats,
    peaks: Peaks,
    floor: float,
    maxiter: int,
    tolerance: float = 2e-3,
) -> list[Peak]:
    """Climb from each start, and give up on those that will end below `floor`."""
    lower, upper, ends = mixture.lower, mixture.upper, {}
    point, which = starts.copy(), np.arange(len(starts))
    value, score, fits, information = mixture(point, True)
    inverse, length = _inverted(information, point), np.ones(len(point))
    before, brief = value.copy(), value.copy()
    for i in range(1, maxiter + 1):
        free = ~(((point <= lower) & (score < 0)) | ((point >= upper) & (score > 0)))
        step = (inverse @ (score * free)[..., None])[..., 0] * free
        reach = (np.abs(step) / (2 + np.abs(point) / 2)).max(axis=1)
        trial = (point + step * (length / np.maximum(reach, 1))[:, None]).clip(
            lower, upper
        )
        curved = i <= EM_STEPS or i % _REFRESH == _REFRESH // 2
        new = mixture(trial, curved)
        step, change = trial - point, (score - new.score) * free
        bend, kept = (step * change).sum(axis=1), new.value > value
        if not curved:
            # A step that failed still tells the curvature.
            valid = (bend > 1e-9) & (new.value > value - 5)
            rate = np.where(valid, 1 / bend, 0)[:, None]
            pull = (inverse @ change[..., None])[..., 0]
            grown = 1 + rate * (pull * change).sum(axis=1, keepdims=True)
            other = rate * (grown * step / 2 - pull)
            inverse += np.stack([step, other], 2) @ np.stack([other, step], 1)
        elif kept.any():
            inverse[kept] = _inverted(new.information[kept], trial[kept])
        # Where the slope has hardly fallen, the step was too short.
        short = bend < 0.2 * (step * score).sum(axis=1)
        longer = np.where(short & (i > EM_STEPS), 2 * length, np.minimum(3 * length, 1))
        length = np.where(kept, np.minimum(longer, 64), np.minimum(length, 1) / 3)
        point[kept], value[kept] = trial[kept], new.value[kept]
        score[kept], fits[kept] = new.score[kept], new.fits[kept]
        if i <= _CHECK:
            brief[which] = value
        if i % _CHECK and i < maxiter:
            continue
        gain = np.nan_to_num(value - before)
        finished = (gain < tolerance) & ((length > 0.1) | (length < 1e-4))
        finished |= peaks.returned(value, fits) | (i == maxiter)
        done = finished | (
            (i > 2 * _CHECK) & (length > 0.1) & (value + 10 * gain < floor)
        )
        for j, at in zip(np.flatnonzero(done), which[done].tolist(), strict=True):
            found = point[j].copy(), float(value[j]), fits[j].copy(), starts[at]
            ends[at] = Peak(*found, float(brief[at]), bool(finished[j]))
        if done.all():
            break
        point, value, score, fits = (a[~done] for a in (point, value, score, fits))
        inverse, length, which = inverse[~done], length[~done], which[~done]
        before = value.copy()
    return [ends[at] for at in range(len(starts))]
