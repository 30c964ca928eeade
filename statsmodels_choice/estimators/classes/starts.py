"""Random starts for latent classes."""

from collections.abc import Iterator

import numpy as np

from ..._typing import Floats
from ...data.reading.identification import triangular_root
from ...estimation.plain_logit import pooled_logit
from ...estimation.sample import Sample
from ...populations.classes import Classes


def trait_moments(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return the traits' means and sds, and the coefficients that make a constant."""
    n, total = sample.total(lambda c: (len(c.people), c.traits.sum(axis=1)), True)
    centre, z = total / n, len(total)
    squares = sample.sum(lambda c: ((c.traits.T - centre) ** 2).sum(axis=0), True)

    def root(part: Sample) -> Floats:
        pieces = (np.vstack([c.traits, np.ones(len(c.people))]).T for c in part.cohorts)
        return triangular_root(pieces, z + 1)

    both = np.vstack(sample.each(root))
    return (
        centre,
        np.sqrt(squares / n),
        np.linalg.lstsq(both[:, :z], both[:, z], rcond=None)[0],
    )


class Scatter:
    """Random classes about the pooled logit."""

    def __init__(
        self, sample: Sample, classes: Classes, rng: np.random.Generator
    ) -> None:
        self.classes, self.rng, pooled = classes, rng, pooled_logit(sample)
        self.beta = pooled.params / (1 if pooled.converged else 4)
        self._centre, sd, self.constant = trait_moments(sample)
        self._sd = np.where(sd > 1e-12 * np.abs(self._centre), sd, np.inf)
        self.whiten, self.spread = np.linalg.inv(sample.root), sample.spread

    def betas(self, kind: int, n: int) -> Floats:
        """Draw `n` logits; kinds 3 and 4 stray far from the pooled one."""
        rng, beta, k = self.rng, self.beta, self.classes.k
        noise = rng.normal(size=(n, k))
        if kind == 0:
            return beta + noise @ self.whiten.T * rng.uniform(1, 3) / np.sqrt(k)
        if kind == 1:
            return beta + noise / self.spread * rng.uniform(0.3, 1)
        if kind == 2:
            return beta * np.exp(rng.normal(0, 0.7, (n, 1)) + 0.3 * noise)
        if kind == 3:
            return self.stretched(np.tile(beta, (n, 1)))
        return (beta + noise / self.spread) * np.exp(rng.normal(0.5, 0.8, (n, 1)))

    def stretched(self, betas: Floats) -> Floats:
        """Multiply each coefficient by a factor of its own, which may be negative."""
        signs = np.where(self.rng.random(betas.shape) < 0.15, -1, 1)
        return betas * signs * np.exp(self.rng.normal(0.5, 0.9, betas.shape))

    def slopes(self, n: int, size: float) -> Floats:
        """Draw membership coefficients that leave the mean respondent as they are."""
        slopes = self.rng.normal(size=(n, len(self._sd))) * size / self._sd
        return slopes - np.outer(slopes @ self._centre, self.constant)

    def starts(self, n: int, kinds: int) -> Iterator[Floats]:
        """Yield the parameters of `n` starts, of the first few kinds in turn."""
        s = len(self.classes.rules)
        for i in range(n):
            yield self.classes.from_logits(
                self.betas(i % kinds, s), self.slopes(s, i % 2)
            )
