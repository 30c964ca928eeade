"""What inequality constraints do to the likelihood ratio of two fits.

The ratio is χ² only if the restricted model lies inside the full one's range, and no
inequality decides which equalities hold. Otherwise it is a mixture of χ².
"""

from __future__ import annotations

import numpy as np

from .._core.fitted import FittedModel
from .._numerics.constraints import format_inequality
from .._typing import Floats

_ROUNDING = 1e-9
"""A slack below this share of the size of its terms counts as zero."""


def _texts(rows: Floats, fit: FittedModel) -> list[str]:
    return list(dict.fromkeys(format_inequality(row, fit.names) for row in rows))


def _slack_under(restricted: FittedModel, full: FittedModel) -> Floats:
    """Return the slack of the full fit's inequalities at the restricted estimates.

    It is NaN where the names of the parameters do not tell.
    """
    population = full.model.population
    known = dict.fromkeys(population.setting.columns, 0.0)
    for rule in population.rules:
        known |= {s.name: s.null for s in rule.shapes() if s.null is not None}
    known |= {name: 0.0 for name in np.array(population.names)[population.is_sd]}
    known |= dict(zip(restricted.names, restricted.params.tolist(), strict=True))
    names = full.names
    if full.segments is not None and restricted.segments is None:
        names = population.names * (len(names) // len(population.names))
    point = np.array([*(-known.get(name, np.nan) for name in names), 1.0])
    rows = full.constraints.inequalities
    terms = np.where(rows != 0, rows * point, 0.0)
    slack = terms.sum(axis=1)
    return np.where(np.abs(slack) <= _ROUNDING * np.abs(terms).sum(axis=1), 0.0, slack)


def check_inequalities(restricted: FittedModel, full: FittedModel) -> None:
    """Refuse fits that have no degrees of freedom between them, for an inequality."""
    if full.df_model > restricted.df_model:
        return
    if len(full.binding):
        raise ValueError(
            f"The full fit lies on the bound of {'; '.join(_texts(full.binding, full))}"
            ", which leaves it no more free parameters than the restricted one. Test "
            "against a fit without that constraint."
        )
    rows = restricted.constraints.inequalities
    if len(rows) and full.df_model == restricted.df_model:
        raise ValueError(
            "The two fits have the same number of free parameters. An inequality that "
            "is not binding restricts nothing, so the data give no evidence against "
            f"{'; '.join(_texts(rows, restricted))}."
        )


def inequality_warnings(
    restricted: FittedModel, full: FittedModel, boundary: int
) -> list[str]:
    """Say where an inequality keeps the statistic from its reference distribution."""
    rows = full.constraints.inequalities
    slack = _slack_under(restricted, full) if len(rows) else np.empty(0)
    if (slack < 0).any():
        return [
            "The models are not nested: the restricted estimates break "
            f"{'; '.join(_texts(rows[slack < 0], full))}. The p-value is not valid."
        ]
    if len(full.binding):
        return [
            f"The full fit lies on the bound of {'; '.join(_texts(full.binding, full))}"
            ". The degrees of freedom take that as a known equality, so the p-value is "
            "only a rough guide. Compare fits without the constraint."
        ]
    edges = _texts(restricted.binding, restricted) or _texts(rows[slack == 0], full)
    if boundary or not edges:
        return []
    return [
        f"The restricted fit lies on the bound of {'; '.join(edges)}, so the statistic "
        "is a mixture of chi-squared, and this p-value is too large. Pass "
        f"boundary={min(len(edges), full.df_model - restricted.df_model)}."
    ]
