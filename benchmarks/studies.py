"""Simulated studies of the sizes at which users wait."""

from typing import NamedTuple

import numpy as np
import pandas as pd

IDS = {"groups": "set", "alt": "alt", "panel": "id"}
LEVELS = (5, 4, 4, 4, 3, 3, 3, 2)


class Study(NamedTuple):
    """Long data, their terms, and those whose coefficients are random."""

    data: pd.DataFrame
    terms: list[str]
    random: list[str]

    def model(self, model_class, **options):
        """Build one of our models."""
        formula = "choice ~ " + " + ".join(self.terms)
        return model_class.from_formula(formula, self.data, **IDS, **options)


def _answered(attributes, tastes, n_alts, rng):
    """Add ids and logit choices to the rows of equally long panels."""
    row = np.arange(len(attributes))
    person = row // (len(row) // len(tastes))
    utility = (attributes.to_numpy() * tastes[person]).sum(axis=1)
    utility += rng.gumbel(size=len(row))
    best = utility.reshape(-1, n_alts).argmax(axis=1)
    choice = (row % n_alts == best[row // n_alts]).astype(int)
    return attributes.assign(
        id=person, set=row // n_alts, alt=row % n_alts, choice=choice
    )


def travel(n_people, n_tasks, n_alts, n_terms, n_random):
    """Simulate normal attributes, of which the first have normal tastes."""
    rng = np.random.default_rng(0)
    terms = [f"x{k}" for k in range(n_terms)]
    values = rng.normal(size=(n_people * n_tasks * n_alts, n_terms))
    sd = np.where(np.arange(n_terms) < n_random, 0.7, 0)
    tastes = np.linspace(-1, 1, n_terms) + sd * rng.normal(size=(n_people, n_terms))
    data = _answered(pd.DataFrame(values, columns=terms), tastes, n_alts, rng)
    return Study(data, terms, terms[:n_random])


def conjoint(n_people=800, n_tasks=12, n_alts=4):
    """Simulate 20 part-worths, correlated about three segments, and a price."""
    rng = np.random.default_rng(0)
    n_rows = n_people * n_tasks * n_alts
    attributes = pd.DataFrame(index=range(n_rows))
    for attribute, n_levels in enumerate(LEVELS):
        level = rng.integers(n_levels, size=n_rows)
        for j in range(1, n_levels):
            attributes[f"a{attribute}_{j}"] = (level == j).astype(float)
    attributes["price"] = rng.choice([1, 1.5, 2, 2.5, 3], n_rows)
    terms = list(attributes)
    k = len(terms)
    root = 0.6 * np.eye(k) + 0.12 * rng.normal(size=(k, k))
    mean = 0.7 * rng.normal(size=k)
    segment_shifts = 0.6 * rng.normal(size=(3, k))
    segment = rng.integers(3, size=n_people)
    tastes = mean + segment_shifts[segment] + rng.normal(size=(n_people, k)) @ root
    tastes[:, -1] = -rng.lognormal(0, 0.5, n_people)
    return Study(_answered(attributes, tastes, n_alts, rng), terms, terms)
