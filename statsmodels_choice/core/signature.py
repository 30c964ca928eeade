"""What a model says of some choice sets, in terms that no way of writing it changes.

Let u be a row's log probability less the mean of its set; for a logit that is its
centred utility. Two models have the same likelihood, for any choices, if they agree in

- u, in each class and at the median of any random tastes;
- the log odds of the classes;
- how u moves with the standard normal draws z behind those tastes: the covariance
  Σ_d ∂u/∂z_d ∂u'/∂z_d of two rows of a respondent, and the curvature Σ_d ∂²u/∂z_d².
  Neither depends on the order of the draws, or on a rotation of them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import Block
from ..data.dataset import ChoiceData
from ..populations.base import Population
from ..populations.continuous import Continuous
from ..populations.draws import from_normal
from ..rules.base import Rule
from .scenario import Scenario

_DRAW_STEP = 2e-3
_LEAST_PROBABILITY = 1e-250
_FAMILIES = ("censored", "uniform", "triangular", "normal")
"""Distributions that the covariance and the curvature alone would not tell apart."""

Role = tuple[int, str, str]
"""A class, the parameter of its rule or membership, and what multiplies it."""


class Signature(NamedTuple):
    """Arrays of shape (classes, parts, rows).

    Attributes
    ----------
    values : ndarray
    excluded : ndarray
        Ones where a class never chooses a row; it has one part.
    """

    values: Floats
    excluded: Floats


def roles(population: Population) -> dict[Role, int]:
    """Map each place that a parameter fills to its position; a shared one has many."""
    if isinstance(population, Continuous):
        draws = [f"draw of {name}" for name in population.random_names]
        sources = ["", *draws, *population.traits]
        links = zip(population.mixing.target, population.mixing.source, strict=True)
        names = population.rule.names
        return {(0, names[k], sources[d]): at for at, (k, d) in enumerate(links)}
    found: dict[Role, int] = {}
    for c, rule in enumerate(population.rules):
        pairs = zip(rule.names, population.positions[c].tolist(), strict=True)
        found |= {(c, name, ""): at for name, at in pairs}
    for c, row in enumerate(getattr(population, "membership", ())):
        pairs = zip(population.setting.design.trait_names, row.tolist(), strict=True)
        found |= {(c, "membership", trait): at for trait, at in pairs}
    return found


class Signer:
    """Gives a population's signature on some data, at any parameters.

    Parameters
    ----------
    population : Population
    data : ChoiceData
        Without a response.
    partners : ndarray of int, or None
        For each row, another of its respondent; None if no tastes are random.
    """

    def __init__(
        self, population: Population, data: ChoiceData, partners: Ints | None
    ) -> None:
        self._population, self._partners = population, partners
        self._sample = Scenario(population, data).sample
        self._traits, self._sets = data.set_traits, data.sets.codes
        self._excluded = np.array(
            [
                self._sample.per_row(partial(_excluded, rule)) > 0
                for rule in population.rules
            ]
        )

    def __call__(self, params: Floats) -> Signature:
        """Compute it; the values are NaN where the model is not defined."""
        population = self._population
        with np.errstate(all="ignore"):
            if isinstance(population, Continuous):
                values = self._of_random(population, params)
            else:
                values = self._of_classes(params)
        return Signature(values, 1.0 * self._excluded[:, None])

    def _centred(self, at: int, params: Floats, block: Block) -> Floats:
        """Return u (..., J, n) in one class; it is zero on excluded rows."""
        probabilities = self._population.rules[at].probabilities(params, block)
        possible = ~self._excluded[at, block.rows]
        logs = np.log(np.maximum(probabilities, _LEAST_PROBABILITY)) * possible
        mean = logs.sum(axis=-2, keepdims=True) / np.maximum(possible.sum(axis=0), 1)
        return (logs - mean) * possible

    def _of_classes(self, params: Floats) -> Floats:
        population = self._population
        utility = np.array(
            [
                self._sample.per_row(partial(self._centred, at, own))
                for at, (_, own) in enumerate(population.class_params(params))
            ]
        )
        parts = [utility]
        if len(utility) > 1:
            odds = np.log(population.priors(params, self._traits) + _LEAST_PROBABILITY)
            parts.append((odds - odds.mean(axis=0))[:, self._sets])
        if self._partners is not None:
            parts += [0 * utility] * (len(_FAMILIES) + 1)
        return np.stack(parts, axis=1)

    def _of_random(self, population: Continuous, params: Floats) -> Floats:
        n_random = len(population.random)
        loading = population.mixing.loading(params)
        shifts = np.delete(loading, np.arange(1, 1 + n_random), axis=1)
        moves = loading[:, 1 : 1 + n_random] @ _nearby_draws(population.shapes)
        censored = population.mixing.corner > 0
        if (shifts[censored] @ self._traits <= 0).all(axis=1).any():
            # Such a taste is zero all round its median, which then says nothing of it.
            return np.full((1, len(_FAMILIES) + 2, len(self._sets)), np.nan)

        def of_block(block: Block) -> Floats:
            means = shifts @ self._traits[:, block.sets]
            tastes = population.tastes(means[:, None] + moves[:, :, None])
            return self._centred(0, population.coefficients(tastes), block)

        utility = self._sample.per_row(of_block)
        centre, up, down = np.split(utility, [1, 1 + n_random])
        slopes = (up - down) / (2 * _DRAW_STEP)
        products = slopes * slopes[:, self._partners]
        curvature = (up + down - 2 * centre).sum(axis=0) / _DRAW_STEP**2
        families = np.array([_family(kind) for kind in population.random.values()])
        covariances = [products[families == name].sum(axis=0) for name in _FAMILIES]
        return np.array([[centre[0], *covariances, curvature]])


def _family(kind: str) -> str:
    return next(name for name in _FAMILIES if name in kind)


def _nearby_draws(shapes: list[str]) -> Floats:
    """Return draws (D, 1 + 2 D): the medians, then a step up and down in each."""
    steps = _DRAW_STEP * np.eye(len(shapes))
    normal = np.column_stack([np.zeros(len(shapes)), steps, -steps])
    return np.array(
        [
            z if shape == "normal" else from_normal(shape, z)[0]
            for shape, z in zip(shapes, normal, strict=True)
        ]
    )


def _excluded(rule: Rule, block: Block) -> Floats:
    """Mark the rows (J, n) that have no probability even at coefficients of zero."""
    neutral = rule.starting_values(np.zeros(len(rule.setting.columns)))
    return np.where(rule.probabilities(neutral[:, None], block) == 0, 1.0, 0.0)
