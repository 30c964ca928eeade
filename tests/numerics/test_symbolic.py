"""Programs against direct evaluation, finite differences and many-digit arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_choice._data.variables import split_expression
from statsmodels_choice._numerics.symbolic import differentiate

from ..helpers import jacobian

NAMES = ("a", "b", "c")
COLUMNS = {"x": np.array([0.3, 1.0, 2.5]), "y": np.array([1.7, 0.6, 1.1])}
FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "boxcox": special.boxcox}


def compiled(text, columns=COLUMNS):
    """Return a function of the parameters, for the value, gradient and Hessian."""
    tree, parts = split_expression(text, NAMES)
    program = differentiate(tree, len(NAMES), len(parts))
    variables = [eval(part.text, FUNCTIONS | columns) for part in parts]
    n = len(columns["x"])

    def run(params):
        value, (first, second) = program.run(
            list(np.array(params, float)), variables, 2
        )
        hessian = np.zeros((n, 3, 3))
        for (i, j), entry in second.items():
            hessian[:, i, j] = hessian[:, j, i] = entry
        gradient = np.array([np.broadcast_to(g, n) for g in first]).T
        return np.broadcast_to(value, n), gradient, hessian

    return run


# Each form is positive and moderate if its operands are.
FORMS = [
    "({} + {})",
    "({} * {})",
    "({} / {})",
    "({} ** (1 / (1 + {})))",
    "exp(-{} / (1 + {}))",
    "log(1 + {} + {})",
    "sqrt(1 + ({} - {}) ** 2)",
    "boxcox(2 + {}, 1 / (1 + {}) - 0.5)",
]
expressions = st.recursive(
    st.sampled_from([*NAMES, *NAMES, *COLUMNS, "2", "0.5"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=6,
)


@pytest.mark.parametrize("n", [8, pytest.param(150, marks=pytest.mark.slow)])
def test_random_expressions(n):
    params = st.lists(st.floats(0.5, 1.5), min_size=3, max_size=3)
    settings(max_examples=n)(
        given(expressions, expressions, params)(check_expression)
    )()


def check_expression(left, right, params):
    text = f"a * {left} - x * {right}"

    def direct(point):
        return eval(text, FUNCTIONS | COLUMNS | dict(zip(NAMES, point, strict=True)))

    run = compiled(text)
    value, gradient, hessian = run(params)
    assert_allclose(value, direct(params), rtol=1e-12, atol=1e-13)
    assert_allclose(gradient, jacobian(direct, params), rtol=1e-7, atol=1e-8)
    assert_allclose(hessian, jacobian(lambda p: run(p)[1], params), 1e-7, 1e-8)


@pytest.mark.parametrize(
    "power", [0, 1e-300, 1e-12, -1e-7, 1e-3, 0.0099, 0.011, 0.3, -2]
)
def test_boxcox_is_accurate_at_every_power(power):
    import mpmath

    x = np.array([1e-3, 0.5, 1.0, 1.001, 7.0, 2e4])
    value, gradient, hessian = compiled("boxcox(x, a)", {"x": x})([power, 0, 0])
    with mpmath.workdps(40):
        for k, ours in enumerate([value, gradient[:, 0], hessian[:, 0, 0]]):
            # The k-th derivative is L^(k+1) times the integral of t^k exp(t p L).
            exact = [
                float(L ** (k + 1) * mpmath.hyp1f1(k + 1, k + 2, power * L) / (k + 1))
                for L in map(mpmath.log, x.tolist())
            ]
            assert_allclose(ours, exact, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "b * x ** a",
        "b * boxcox(x, a)",
        "(b * x) ** a",
        "sqrt(b * x)",
        "(b * x + c * x ** 2) ** a",
        "boxcox(b * x, a)",
        "(x ** a + c * (2 * x) ** a) ** (1 / b)",
    ],
)
@pytest.mark.parametrize("power", [0.01, 0.4, 1, 2.5])
def test_derivatives_have_their_limits_where_a_column_is_zero(text, power):
    columns = {"x": np.array([0.0, 2.0])}
    params = [power, 1.3, 0.7]

    def direct(point):
        return eval(text, FUNCTIONS | columns | dict(zip(NAMES, point, strict=True)))

    run = compiled(text, columns)
    value, gradient, hessian = run(params)
    assert_allclose(value, direct(params), rtol=1e-12)
    assert_allclose(gradient, jacobian(direct, params, 1e-5), 1e-7, 1e-8)
    assert_allclose(hessian, jacobian(lambda p: run(p)[1], params, 1e-5), 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sqrt((a * x) ** 2)", 2.0),
        ("((a * x) ** 2) ** 0.5", 2.0),
        ("exp(log(a * x))", np.nan),
        ("sqrt(a * x) * sqrt(a * x)", np.nan),
        ("x * a ** 3", -2.0),
        ("x / (a - a)", np.nan),
        ("x * (2 * a) ** 9 ** 9", -np.inf),
    ],
)
def test_nothing_is_rewritten(text, value):
    assert_allclose(compiled(text, {"x": np.array([2.0])})([-1, 0, 0])[0], value)


@pytest.mark.parametrize(
    ("text", "linear"),
    [
        ("a * (b * x + c * y)", [1, 2]),
        ("(a + b * y) * x ** c", [0, 1]),
        ("exp(a) * x + b * b * y + c * x * y", [2]),
    ],
)
def test_linear_parameters(text, linear):
    tree, parts = split_expression(text, NAMES)
    assert differentiate(tree, 3, len(parts)).linear_parameters() == linear
