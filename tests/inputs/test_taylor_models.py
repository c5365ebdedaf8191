"""The Taylor models of expressions, against dense samples and quadrature."""

import numpy as np
import pytest
from inputs.test_expressions import random_expression

from physarum_fem.inputs.expressions import EXPRESSION_FUNCTIONS, Expression
from physarum_fem.meshing.enclosures import sample_points

# Each function of the language and each operator, with an argument u and a second argument v.
FORMS = [
    *(f"{name}({{u}})" for name, (_, count) in EXPRESSION_FUNCTIONS.items() if count == 1),
    *(
        f"{name}({{u}}, {{v}})"
        for name, (_, count) in EXPRESSION_FUNCTIONS.items()
        if count in (2, None)
    ),
    *(
        f"({{u}}) {operator} ({{v}})"
        for operator in [
            "+",
            "-",
            "*",
            "/",
            "%",
            "^",
            "<",
            "<=",
            ">",
            ">=",
            "==",
            "!=",
            "and",
            "or",
        ]
    ),
    *(f"({{u}})^{power}" for power in (0, 1, 2, 3, 0.5, 2.5, -1, -2, -0.5)),
    "where({u} > 0, {v}, 1 / ({u}))",
    "where({u} > 0, ({u})^2.5, 0)",
    "where({u}, 2, {v})",
    "({u} > 0 and {v} < 0.3) * x",
    "not ({u} > 0 or {v} < 0.3)",
    "2^({u})",
    "(-2)^floor({u})",
    "({u}) % 0.7",
    "0.4 < {u}",
]
SMOOTH = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "asin",
    "acos",
    "atan",
]


def check(text, random, dimension):
    """Assert that the model holds on random simplices, and return the fraction that it bounds."""
    expression = Expression(text)
    count = 24
    sizes = 10 ** random.uniform(-2.5, 0.3, count)
    corners = random.normal(size=(3, 1, count)) + sizes * random.normal(
        size=(3, dimension + 1, count)
    )
    model = expression.taylor_model(corners)
    centre, offsets, radius, mean, mean_radius = model.expansion

    def values_at(points):
        x = np.einsum("sv,xvn->xsn", points, corners)
        values = expression(x.reshape(3, -1)).reshape(len(points), count)
        return np.where(np.isfinite(values), values, np.nan)

    points = random.dirichlet([0.3] * (dimension + 1), 200)
    values = values_at(points)
    rounding = 1e-9 * (1 + np.abs(values))
    assert not (np.abs(values - centre - points @ offsets) > radius + rounding).any(), text
    assert not ((values + rounding < model.low) | (values - rounding > model.high)).any(), text

    # The difference of two quadratures stands for their error. Both may miss a corner at a jump.
    fine, coarse = (values_at(sample_points(dimension, cells)).mean(axis=0) for cells in (60, 500))
    margin = 2 * np.abs(fine - coarse) + 0.02 * radius * (offsets == 0).all(axis=0)
    assert not (np.abs(fine - mean) > mean_radius + margin + 1e-9 * (1 + np.abs(fine))).any(), text
    return np.mean(np.isfinite(radius))


@pytest.mark.parametrize("form", FORMS)
def test_the_model_of_each_function_holds(form):
    random = np.random.default_rng(1)
    arguments = [("x - y", "z"), ("x * y + 0.3", "cos(z)"), ("sin(x) / 2", "0.4")]
    for dimension, (u, v) in enumerate(arguments, 1):
        assert check(form.format(u=u, v=v), random, dimension) > 0.2


def test_the_models_of_random_expressions_hold():
    random = np.random.default_rng(2)
    bounded = [check(random_expression(random, 3), random, 1 + n % 3) for n in range(150)]
    assert np.mean(bounded) > 0.75


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x * y)" for name in SMOOTH),
        "abs(-exp(x))",
        "x^y / y",
        "atan2(y, x - 1)",
        "hypot(x, y) % 0.5",
    ],
)
def test_a_smooth_function_is_enclosed_to_second_order_and_its_mean_to_third(text):
    triangle = np.array([[0, 1, 0.3], [0, 0.2, 1], [0, 0, 0]])
    corners = 0.6 + triangle[:, :, None] * [1e-2, 1e-3]
    expansion = Expression(text).taylor_model(corners).expansion
    assert expansion.radius[1] < expansion.radius[0] / 90
    assert expansion.mean_radius[1] < expansion.mean_radius[0] / 900


@pytest.mark.parametrize(
    "text", ["x > 0.3", "sign(x - 0.3)", "ceil(x / 0.3) - 1", "abs(x - 0.4) < 0.1"]
)
def test_a_jump_along_a_facet_cuts_no_simplex(text):
    corners = np.array([[0.3, 0.1 * 3, 0.4], [0, 0.1, 0], [0, 0, 0]])[:, :, None]
    model = Expression(text).taylor_model(corners)
    assert model.low == model.high == 1


def test_a_pole_on_a_facet_leaves_a_lower_bound():
    corners = np.array([[0, 0.1, 0], [0, 0, 0.1], [0, 0, 0]])[:, :, None]
    model = Expression("1 / (y + 2 * y)").taylor_model(corners)
    assert model.low == pytest.approx(1 / 0.3)
    assert model.high == np.inf
