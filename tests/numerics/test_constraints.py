"""Linear equalities, solved for some of the parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsmodels_choice._numerics.constraints import Constraints
from statsmodels_choice._numerics.optimize import Maximization, maximize

WIDE = np.full(5, np.inf)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_the_nearest_point_is_the_projection(seed, m):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(m, 5)), rng.normal(size=5)
    values = rng.normal(size=m)
    equations = np.column_stack([matrix, values])
    constraints = Constraints.of(
        WIDE * np.nan, (-WIDE, WIDE), np.vstack([equations, equations.sum(0)])
    )

    def objective(params, order):
        return [-((params - target) ** 2).sum() / 2, target - params, -np.eye(5)]

    problem = Maximization(
        objective,
        np.ones(5),
        constraints.free,
        -WIDE,
        WIDE,
        equalities=constraints.equalities,
    )
    expected = target - np.linalg.pinv(matrix) @ (matrix @ target - values)
    assert constraints.free.sum() == 5 - m
    assert_allclose(maximize(problem, np.zeros(5)).params, expected, atol=1e-8)


def test_contradictions_are_refused():
    held = np.array([1, 2, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="contradict"):
        Constraints.of(held, (-WIDE, WIDE), np.array([[1.0, -1, 0, 0, 0, 0]]))
