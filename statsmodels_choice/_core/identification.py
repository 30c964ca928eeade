"""When collinear columns are refused: as a model is built, or when it is fitted.

Identification depends on what is free, which only `fit` knows. Yet collinear columns
are mostly a slip, which is best reported at once. So a model waits for `fit` only if it
has a reason: the collinearity involves a random coefficient, whose mean may be fixed
while its spread is estimated, or the user has passed ``check_rank=False``.
"""

from __future__ import annotations

import numpy as np

from .._data.checks import refuse_collinear
from .._data.collinearity import free_root
from .._estimation.estimator import Estimator
from .._estimation.sample import Sample
from .._numerics.constraints import Constraints
from .._typing import Floats

_TO_WAIT = (
    "To keep them all, build the model with check_rank=False, and restrict one of "
    "each group with fit(fixed=...) or fit(constraints=...)."
)
_TO_SHARE = "For a random term that some alternatives share, use components=."


def _can_wait(estimator: Estimator) -> bool:
    """Tell whether a fit can do with collinear columns.

    Firth's penalty and the search for latent classes invert their cross-product, and a
    posterior has no fixed parameters.
    """
    population = estimator.population
    is_sampled = population.simulated and not population.random_distributions
    return population.classes is None and not (estimator.penalized or is_sampled)


def check_columns(estimator: Estimator, sample: Sample, check_rank: bool) -> None:
    """Refuse the collinear columns for which there is no reason to wait."""
    if sample.redundant is None:
        return
    population = estimator.population
    names = np.array(population.setting.columns)
    judged = np.ones(len(names), dtype=bool)
    advice = _TO_SHARE if population.random_distributions else ""
    if _can_wait(estimator):
        if not check_rank:
            return
        judged = ~np.isin(names, list(population.variation({}).kinds))
        advice = _TO_WAIT
    if judged.any():
        root = free_root(sample.root, np.eye(len(names))[:, judged])
        refuse_collinear(root, names[judged].tolist(), advice=advice)


def check_rank_kept(part: Sample, whole: Sample, names: list[str]) -> None:
    """Refuse a part of a sample in which more columns are collinear than in all."""
    if part.independent.sum() < whole.independent.sum():
        judged = whole.independent
        root = free_root(part.root, np.eye(len(names))[:, judged])
        refuse_collinear(root, np.array(names)[judged].tolist())


def check_free_columns(
    estimator: Estimator, sample: Sample, constraints: Constraints
) -> None:
    """Refuse free means, or shifts by a covariate, that the data cannot tell apart."""
    if sample.redundant is None:
        return
    population = estimator.population
    columns = population.setting.columns
    free_names = np.array(population.names)[constraints.free]
    directions = constraints.directions
    roles = population.roles()

    def moves(multiplier: str) -> Floats:
        """Return M (K, free) for the parameters that multiply a one or a covariate."""
        rows = np.zeros((len(columns), len(free_names)))
        for row, column in zip(rows, columns, strict=True):
            if (0, column, multiplier) in roles:
                row[:] = directions[roles[0, column, multiplier]]
        return rows

    # A constraint may tie a mean to a shift, so all are judged together.
    multipliers = ["", *population.setting.design.covariate_names[1:]]
    stacked = np.vstack([moves(multiplier) for multiplier in multipliers])
    judged = stacked.any(axis=0)
    if not judged.any():
        return
    root = free_root(np.kron(np.eye(len(multipliers)), sample.root), stacked[:, judged])
    advice = "Or keep it, and hold one of each group with fit(fixed={name: 0})."
    if population.random_distributions:
        advice += f" A random term then keeps its standard deviation. {_TO_SHARE}"
    refuse_collinear(root, free_names[judged].tolist(), advice=advice)
