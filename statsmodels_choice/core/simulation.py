"""Draw answers from a model; each kind of response says how."""

import numpy as np

from .._messages import check_count
from .._typing import Floats
from ..data.responses.drawing import Totals
from ..rules.chooser import GivenChooser
from .scenario import Scenario, set_totals


def _totals(scenario: Scenario, total: int | None) -> Totals:
    """Return how many ranks, answers or cases each set is to have."""
    data = scenario.data
    if total is not None:
        check_count(total, "total", 1)
        return Totals(data.kind.possible(total, data.sets))
    values = set_totals(data)
    answers = values if data.answers is None else data.answers
    # New shares may well add up to a whole number.
    shares = (
        data.set_totals is not None and scenario.population.setting.facts.has_shares
    )
    return Totals(values, shares or bool((answers % 1).any()))


def simulate(
    scenario: Scenario,
    params: Floats,
    rng: np.random.Generator,
    total: int | None = None,
) -> Floats:
    """Return an answer for each row; see `simulate_choices`."""
    data = scenario.data
    linear = all(rule.is_linear for rule in scenario.population.rules)
    chooser = GivenChooser(scenario.drawn(params, rng), linear)
    first = scenario.defined(scenario.sample.per_row(chooser.probabilities))
    data.sets.refuse(
        data.sets.tally(first > 0) == 0,
        "A respondent's class excludes every alternative in",
        "Offer an alternative that every class considers, such as an opt-out.",
    )
    return data.kind.simulate(
        chooser, scenario.sample.blocks, data.sets, _totals(scenario, total), rng
    )
