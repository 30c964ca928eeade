"""Metropolis steps for a rule's shapes, which all respondents share."""

from collections.abc import Callable

import numpy as np

from .._typing import Floats
from ..rules.base import Rule

_ACCEPTANCE, _PRIOR_SD = 0.44, 3.0
PRIOR_NOTE = (
    "A shape has a uniform prior between its bounds; with a bound missing, a normal "
    f"one about its start, with sd {_PRIOR_SD:g}."
)


def chance_of(gain: Floats | float) -> Floats:
    """Turn a log Metropolis ratio into a chance; that of NaN is zero."""
    return np.exp(np.fmax(np.minimum(gain, 0), -np.inf))


def tuning(chance: Floats | float, target: float, sweep: int, burn: int) -> Floats:
    """Return the factor for a step size, which nears one as burn-in goes on."""
    return np.exp((chance - target) / (4 + 100 * sweep / burn))


class ShapeWalk:
    """A random walk of one shape at a time; its steps are tuned during burn-in."""

    def __init__(self, rule: Rule, rng: np.random.Generator) -> None:
        shapes, k = rule.shapes(), len(rule.setting.columns)
        self._shapes, self._steps = shapes, np.full(len(shapes), 0.1)
        self.values: Floats = np.array([shape.start for shape in shapes], dtype=float)
        for at, shape in enumerate(
            shapes
        ):  # Chains start apart, so that R-hat can tell.
            low = max(shape.lower, shape.start - 1)
            high = min(shape.upper, shape.start + 1)
            self.values[at] = low + (high - low) * rng.uniform(0.1, 0.9)
        for parts in rule.shares:  # Their sum must leave a share for the last.
            drawn = rng.dirichlet(np.full(len(parts) + 1, 2))
            self.values[np.array(parts) - k] = drawn[:-1]

    def step(
        self,
        evaluate: Callable[[Floats], list[Floats]],
        state: list[Floats],
        rng: np.random.Generator,
        sweep: int,
        burn: int,
    ) -> list[Floats]:
        """Try to move each shape; `state` begins with respondents' log-likelihoods."""
        for at, shape in enumerate(self._shapes):
            trial, chance = self.values.copy(), 0.0
            trial[at] += self._steps[at] * rng.standard_normal()
            if shape.lower < trial[at] < shape.upper:
                there = evaluate(trial)
                gain = (there[0] - state[0]).sum()
                if np.isinf(shape.upper - shape.lower):
                    old, new = (
                        (v[at] - shape.start) / _PRIOR_SD for v in (self.values, trial)
                    )
                    gain += (old**2 - new**2) / 2
                chance = float(chance_of(gain))
                if rng.random() < chance:
                    self.values, state = trial, there
            if sweep < burn:
                self._steps[at] *= tuning(chance, _ACCEPTANCE, sweep, burn)
        return state
