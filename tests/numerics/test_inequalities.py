"""The optimiser under linear inequalities, and how they are read."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from statsmodels_choice._numerics.constraints import equations_and_inequalities
from statsmodels_choice._numerics.optimize import Maximization, maximize


def random_problem(seed):
    """A concave objective on a polytope with repeated, opposite and concurrent rows."""
    rng = np.random.default_rng(seed)
    k, m = rng.integers(2, 7), rng.integers(1, 16)
    corner = rng.integers(-1, 2, k) * 1.0
    left = rng.integers(-2, 3, (m, k)) * 1.0 if seed % 2 else rng.normal(size=(m, k))
    left = left[left.any(axis=1)] if left.any() else np.ones((1, k))
    slack = rng.exponential(size=len(left)) * (rng.random(len(left)) < rng.random())
    rows = np.column_stack([left, left @ corner + slack])
    rows = np.vstack([rows, 3 * rows[:1], -rows[slack == 0][: seed % 3 // 2]])
    lower = np.where(rng.random(k) < 0.3, corner - rng.integers(2, size=k), -np.inf)
    upper = np.where(rng.random(k) < 0.2, corner + 1, np.inf)
    x = rng.normal(size=(3 * k, k)) @ (np.eye(k) + rng.normal(size=(k, k)))
    y = x @ rng.normal(0, 3, k)
    units = 10.0 ** rng.integers(-4, 5, k)

    def objective(params, order):
        e = y - x @ (params * units)
        root = np.sqrt(1 + e**2)
        z = x * units
        return [-root.sum(), (e / root) @ z, -(z.T / root**3) @ z][: order + 1]

    rows[:, :-1] *= units
    bounds = (lower / units, upper / units)
    free = np.ones(k, bool)
    problem = Maximization(objective, units, free, *bounds, inequalities=rows)
    return problem, np.clip(rng.normal(0, 3, k) / units, *bounds)


def assert_optimal(seed):
    """For a concave objective, no feasible move may gain to first order."""
    problem, start = random_problem(seed)
    optimum = maximize(problem, start)
    assert optimum.converged, (seed, optimum.message)
    units = problem.scale
    point = optimum.params * units
    left, right = problem.inequalities[:, :-1] / units, problem.inequalities[:, -1]
    assert (left @ point <= right + 1e-9).all(), seed
    box = np.array([problem.lower, problem.upper]) * units - point
    assert (box[0] <= 0).all(), seed
    assert (box[1] >= 0).all(), seed
    slack = (right - left @ point).clip(0)
    best = optimize.linprog(
        -optimum.score / units, left, slack, bounds=box.clip(-1, 1).T
    )
    assert -best.fun < 1e-6, seed


def test_random_polytopes():
    for seed in range(30):
        assert_optimal(seed)


@pytest.mark.slow
def test_many_random_polytopes():
    for seed in range(30, 1000):
        assert_optimal(seed)


NAMES = ["a", "I(x > 2)", "class1:x", "C(g, Sum)[<=5]"]


@pytest.mark.parametrize(
    ("text", "equations", "inequalities"),
    [
        ("a <= 3 * I(x > 2)", [], [[1, -3, 0, 0, 0]]),
        ("2 > a - 1", [], [[1, 0, 0, 0, 3]]),
        ("a ≥ class1:x >= -1", [], [[-1, 0, 1, 0, 0], [0, 0, -1, 0, 1]]),
        ("C(g, Sum)[<=5] < a, a = 2", [[1, 0, 0, 0, 2]], [[-1, 0, 0, 1, 0]]),
        (["a<-1e-3", {"class1:x": 1}], [[0, 0, 1, 0, 1]], [[1, 0, 0, 0, -1e-3]]),
        ("I(x > 2) = 1", [[0, 1, 0, 0, 1]], []),
    ],
)
def test_reading(text, equations, inequalities):
    read = equations_and_inequalities(text, NAMES)
    for rows, expected in zip(read, (equations, inequalities), strict=True):
        assert_allclose(rows, np.reshape(expected, (-1, 5)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a != 1", "apart"),
        ("a <=", "lacks a side"),
        ("a <= b", "The parameters are"),
        ("a / class1:x <= 3", "linear"),
    ],
)
def test_unreadable(text, message):
    with pytest.raises(ValueError, match=message):
        equations_and_inequalities(text, NAMES)
