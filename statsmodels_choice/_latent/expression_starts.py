"""Random values for the parameters of ``nonlinear=`` in a class.

A plain logit says nothing of them, so they vary about the expression's own fit to all
respondents. The distributions are tuning choices.
"""

from __future__ import annotations

import numpy as np

from .._estimation.nonlinear import linear_parameters, rule_scale, rule_start
from .._estimation.sample import Sample
from .._rules.nonlinear import expression_in
from .._typing import Floats
from .population import Classes

_LOG_FACTOR_SD = 0.7  # Of the factor that all linear parameters share.
_LINEAR_NOISE = 0.7  # In units of a moderate change.
_CURVED_NOISE = 0.25  # Smaller, since a power soon leaves the range of that unit.


class ExpressionStarts:
    """Changes the expression's cells in a row of `Classes.coefs`, in place.

    Attributes
    ----------
    centres : ndarray, shape (S, width)
        Each class's rule, as fitted to everyone.
    """

    def __init__(
        self, sample: Sample, classes: Classes, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        shape = (len(classes.rules), classes.width)
        self.centres = np.zeros(shape)
        self._noise = np.zeros(shape)
        self._is_linear = np.zeros(shape, dtype=bool)
        self._is_own = np.zeros(shape, dtype=bool)
        for rule, numbers in classes.groups:
            expression = expression_in(rule)
            assert expression is not None
            cells = (numbers, slice(len(rule.names)))
            centre = rule_start(rule, sample)
            linear = linear_parameters(rule)
            sizes = np.where(linear, _LINEAR_NOISE, _CURVED_NOISE)
            self.centres[cells] = centre
            self._noise[cells] = sizes / rule_scale(rule, sample, centre)
            self._is_linear[cells] = linear
            self._is_own[numbers[:, None], expression.positions] = True
        self._varies = self._is_own & classes.is_specific[classes.index[:, : shape[1]]]

    def redraw(self, coefs: Floats, s: int) -> None:
        """Give class `s` values about the centre; shared ones get the centre itself."""
        own = np.flatnonzero(self._is_own[s])
        coefs[s, own] = self.centres[s, own]
        self.perturb(coefs, s)

    def copy(self, coefs: Floats, s: int, source: int) -> None:
        """Give class `s` the values of another."""
        cells = np.flatnonzero(self._is_own[s])
        coefs[s, cells] = coefs[source, np.flatnonzero(self._is_own[source])]

    def perturb(self, coefs: Floats, s: int) -> None:
        """Rescale the linear parameters of class `s`, and add noise to all its own."""
        cells = np.flatnonzero(self._varies[s])
        factor = np.exp(self._rng.normal(0, _LOG_FACTOR_SD))
        values = coefs[s, cells] * np.where(self._is_linear[s, cells], factor, 1)
        noise = self._rng.normal(size=len(cells)) * self._noise[s, cells]
        coefs[s, cells] = values + noise
