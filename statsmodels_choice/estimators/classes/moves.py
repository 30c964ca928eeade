"""Changes to a good fit, from which to climb again."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._typing import Floats, Ints
from .ascent import Peak
from .rough import RoughMixture
from .starts import Scatter


class Moves:
    """Changes to a fit that a climb could not make.

    They act on the plain logit that each class resembles, so that a class can pass
    from one rule to another.
    """

    def __init__(self, mixture: RoughMixture, scatter: Scatter) -> None:
        self.mixture, self.scatter, self.rng = mixture, scatter, scatter.rng
        self.classes = classes = mixture.classes
        self.s, self.k, self.width = len(classes.rules), classes.k, classes.width
        unit = 1 / scatter.spread
        self._zero = np.array(
            [r.starting_values(0 * unit)[: self.k] for r in classes.rules]
        )
        one = np.array([r.starting_values(unit)[: self.k] for r in classes.rules])
        self._factor = np.where(one == self._zero, 1, (one - self._zero) / unit)
        self._shapes = classes.coefs(
            classes.from_logits(0 * one, np.zeros((self.s, len(scatter.constant))))
        )[:, self.k : self.width]

    def _rows(self, peak: Peak) -> Floats:
        rows = self.mixture.coefs(peak.point)
        rows[:, : self.k] = (rows[:, : self.k] - self._zero) / self._factor
        return rows

    def _coefs(self, rows: Floats) -> Floats:
        coefs = rows.copy()
        coefs[..., : self.k] = rows[..., : self.k] * self._factor + self._zero
        return coefs

    def around(self, peak: Peak, others: list[Peak], n: int) -> list[Floats]:
        """Return `n` points to climb from; `others` may lend a class."""
        rows, rng, weight = self._rows(peak), self.rng, self.mixture.data.weight
        joint = self.mixture.class_fits(self._coefs(rows)[None])[0]
        posterior = special.softmax(
            joint + rows[:, self.width :] @ self.mixture.traits, 0
        )
        overlap = (posterior * weight) @ posterior.T + 1e-9
        newcomers, points = self._newcomers(peak, rows, posterior, others, n), []
        hardened = self._hardened(rows, joint, posterior)
        for kind in rng.choice(6, n, p=[0.42, 0.16, 0.12, 0.06, 0.08, 0.16]):
            new = rows.copy()
            if kind == 0:
                self._replace(new, overlap, *next(newcomers))
            elif kind == 1:
                self._split(new, overlap)
            elif kind == 2:
                self._rescale(new)
            elif kind == 3:
                self._shake(new)
            elif kind == 4:
                self._regroup(new)
            else:
                a = rng.integers(self.s)
                new[a, : self.k] = hardened[rng.integers(len(hardened)), a]
            points.append(self.mixture.point(self.classes.params(self._coefs(new))))
        return points

    def _newcomers(
        self, peak: Peak, rows: Floats, posterior: Floats, others: list[Peak], n: int
    ) -> Iterator[tuple[Floats, float]]:
        """Yield new classes and their shares, favouring those that would add most.

        Judging a class costs under a hundredth of a climb, so many are drawn.
        """
        rng, scatter, k, s = self.rng, self.scatter, self.k, self.s
        m, weight = -(-n // s) * s, self.mixture.data.weight
        own = rows[rng.integers(s, size=m), :k]
        lenders = rng.integers(len(others), size=m)
        lent = np.array([self._rows(others[i])[rng.integers(s), :k] for i in lenders])
        kinds = [
            scatter.stretched(own),
            self._seeded(peak, rows, posterior, m),
            self._seeded(peak, rows, posterior, m),
            lent,
            scatter.betas(4, m),
        ]
        shares = [0.01, 0.05, 0.15]

        def judged(betas: Floats) -> Floats:
            fits = self._fits(rows, betas).reshape(len(betas), -1)
            ratio = np.exp((fits - peak.fits.astype(fits.dtype)).clip(-20, 60)) - 1
            return np.nan_to_num([np.log(1 + a * ratio) @ weight for a in shares])

        def winners(n: int, size: int) -> Ints:
            rivals = rng.integers(len(betas), size=(n, size))
            return rivals[range(n), gains.max(axis=0)[rivals].argmax(axis=1)]

        gains = judged(betas := np.concatenate(kinds))
        for _ in range(2):
            bred = self._sharper(betas[winners(m, 6)], 0.3, 1.5)
            betas, gains = np.vstack([betas, bred]), np.hstack([gains, judged(bred)])
        while True:
            (best,) = winners(1, rng.choice([1, 4, 16]))
            beta = np.where(self.classes.shared, rows[0, :k], betas[best])
            yield beta, 2 * shares[gains[:, best].argmax()]

    def _fits(self, rows: Floats, betas: Floats) -> Floats:
        """Return the respondents' fits (B, S, N) with other logits in the rows."""
        betas = betas.reshape(-1, self.s, self.k)
        trials = np.tile(rows, (len(betas), 1, 1))
        trials[..., : self.k] = np.where(self.classes.shared, rows[:, : self.k], betas)
        return self.mixture.class_fits(self._coefs(trials))

    def _sharper(self, betas: Floats, turn: float, log_most: float) -> Floats:
        """Turn some logits a little, and lengthen them."""
        size = self.rng.uniform(0, log_most, (*betas.shape[:-1], 1))
        return betas * np.exp(size + self.rng.normal(0, turn, betas.shape))

    def _hardened(self, rows: Floats, joint: Floats, posterior: Floats) -> Floats:
        """Return a few almost deterministic versions (4, S, K) of each class.

        Their likelihood is a staircase, which trials climb better than slopes do.
        """
        size = np.linalg.norm(rows[:, : self.k] * self.scatter.spread, axis=1)
        lengths = np.array([15, 40, 100, 300])[:, None] / (size + 1e-9)
        best = rows[:, : self.k] * lengths[..., None]
        for turn in (0.4, 0.25, 0.12):
            trials = self._sharper(np.array([best] * 5), turn, 0)
            trials[0] = best
            ratio = np.exp((self._fits(rows, trials) - joint).clip(-20, 60))
            value = np.log(1.001 + posterior * (ratio - 1)) @ self.mixture.data.weight
            at = value.reshape(trials.shape[:3]).argmax(axis=0)
            best = np.take_along_axis(trials, at[None, ..., None], 0)[0]
        return np.where(self.classes.shared, rows[:, : self.k], best)

    def _seeded(self, peak: Peak, rows: Floats, posterior: Floats, m: int) -> Floats:
        """Move the classes of `m` respondents, mostly ill-fitted ones, their way."""
        rng, k, whiten = self.rng, self.k, self.scatter.whiten
        order = np.argsort(peak.fits, kind="stable")
        people = order[
            (rng.random(m) ** rng.choice([1, 3], m) * len(order)).astype(int)
        ]
        trials = np.tile(rows, (m // self.s, 1, 1))
        betas = rows[posterior[:, people].argmax(axis=0), :k]
        betas[::2] = self.scatter.beta
        trials[..., :k] = betas.reshape(-1, self.s, k)
        scores = self.mixture.class_scores(
            self._coefs(trials), people.reshape(-1, self.s)
        )
        way = np.nan_to_num(scores[..., :k] * self._factor).reshape(m, k) @ whiten
        way /= np.linalg.norm(way, axis=1, keepdims=True) + 1e-300
        betas += way @ whiten.T * rng.uniform(1, 4, (m, 1))
        return betas * np.exp(rng.uniform(0, 1.2, (m, 1)))

    def _vacate(self, rows: Floats, overlap: Floats) -> int:
        """Merge a class, more often a small one, into its nearest; return its place."""
        mass = overlap.sum(axis=1)
        a = int(self.rng.choice(self.s, p=mass**-0.5 / (mass**-0.5).sum()))
        near = overlap[a] / np.sqrt(mass) * (np.arange(self.s) != a)
        b = self.rng.choice(self.s, p=near / near.sum())
        if self.rng.random() < 0.5:
            rows[b, : self.k] = np.average(rows[[a, b], : self.k], 0, mass[[a, b]])
        rows[b, self.width :] += np.log1p(mass[a] / mass[b]) * self.scatter.constant
        rows[a, self.k : self.width] = self._shapes[a]
        return a

    def _replace(
        self, rows: Floats, overlap: Floats, beta: Floats, share: float
    ) -> None:
        a, mass = self._vacate(rows, overlap), overlap.sum(axis=1)
        mass[a] = 0
        b = mass.argmax()
        odds = np.log(share * mass.sum() / mass[b]) * self.scatter.constant
        rows[a, : self.k], rows[a, self.width :] = beta, rows[b, self.width :] + odds

    def _split(self, rows: Floats, overlap: Floats) -> None:
        a, rng, scatter = self._vacate(rows, overlap), self.rng, self.scatter
        mass = np.sqrt(overlap.sum(axis=1)) * (np.arange(self.s) != a)
        b = rng.choice(self.s, p=mass / mass.sum())
        beta = rows[b, : self.k].copy()
        gap = (scatter.betas(int(rng.integers(2)), 1)[0] - scatter.beta) / 2
        gap += beta * rng.normal(0, 0.3)
        rows[a, : self.k], rows[b, : self.k] = beta + gap, beta - gap
        rows[b, self.width :] -= np.log(2) * scatter.constant
        (slopes,) = scatter.slopes(1, int(rng.integers(2)))
        rows[a, self.width :] = rows[b, self.width :] + slopes

    def _rescale(self, rows: Floats) -> None:
        """Make a class much more or less decided, in all respects or in one."""
        rng, scatter = self.rng, self.scatter
        beta, kind = rows[rng.integers(self.s), : self.k], rng.integers(4)
        if kind == 0:
            beta *= rng.uniform(2, 8)
        elif kind == 1:
            beta[:] = scatter.stretched(beta)
        elif kind == 2:
            size = np.abs(beta * scatter.spread).max()
            beta *= min(rng.uniform(0.2, 0.6), 3 / (size + 1e-9))
        else:
            j = rng.integers(self.k)
            beta[j] = scatter.beta[j] + rng.normal(0, 3) / scatter.spread[j]

    def _shake(self, rows: Floats) -> None:
        """Blur all classes, so that respondents can change sides."""
        rng, scatter = self.rng, self.scatter
        pull = rng.uniform(0.1, 0.7)
        rows[:, : self.k] += pull * (
            scatter.betas(int(rng.integers(3)), self.s) - rows[:, : self.k]
        )
        rows[:, self.k : self.width] = self._shapes
        rows[:, self.width :] *= 1 - pull

    def _regroup(self, rows: Floats) -> None:
        """Exchange two classes' rules or traits, or change who is in a class."""
        rng, pair = self.rng, self.rng.choice(self.s, 2, replace=False)
        if len(self.classes.groups) > 1 or rng.random() < 0.2:
            rows[pair, : self.k] = rows[pair[::-1], : self.k]
        elif self.mixture.traits.shape[1] == 1:
            own = rng.random(self.k) < 0.5
            rows[pair, : self.k] = np.where(
                own, rows[pair, : self.k], rows[pair[::-1], : self.k]
            )
        elif rng.random() < 0.5:
            rows[:, self.width :] = self.scatter.slopes(self.s, rng.uniform(0, 3))
        else:
            rows[pair[0], self.width :] += self.scatter.slopes(1, rng.uniform(2, 8))[0]
