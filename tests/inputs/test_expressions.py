import numpy as np
import pytest

import physarum_fem as pf
from physarum_fem.inputs.expressions import Expression

POINTS = np.array([[0.2, 0.8], [0.5, 0.1], [0.0, 2.0]])


@pytest.mark.parametrize(
    "text, values",
    [
        ("3", [3, 3]),
        ("-x^2 + 2**-1", [0.46, -0.14]),
        ("where(x > 0.5, z, -1)", [-1, 2]),
        ("0.1 < x < 0.5", [1, 0]),
        ("x > 0.1 and not y > 0.2 or z < 0", [0, 1]),
        ("(x > 0.5) - (y > 0.2)", [-1, 1]),
        ("(x > 0.1) & (y > 0.2)", [1, 0]),
        ("max(x, y, z) * cos(pi) + log(e)", [0.5, -1]),
        ("9**9**9**9", [np.inf, np.inf]),
    ],
)
def test_arithmetic(text, values):
    np.testing.assert_allclose(Expression(text)(POINTS), values)


@pytest.mark.parametrize(
    "text, message",
    [
        ("__import__('os').getcwd()", "not plain arithmetic"),
        ("x.real", "not plain arithmetic"),
        ("[x for x in (1, 2)]", "not plain arithmetic"),
        ("(lambda: 1)()", "not plain arithmetic"),
        ("'a' * 9", "not plain arithmetic"),
        ("open(1)", "calls 'open'"),
        ("sin(x, y)", "takes 1 argument"),
        ("2x", "Write products with"),
        ("r + 1", "uses 'r'"),
        ("x > 0 & y > 0", "write `and`"),
        ("x + " * 9000 + "1", "PHYSARUM_MAX_EXPRESSION_LENGTH"),
        ("(" * 400 + "x" + ")" * 400, "PHYSARUM_MAX_EXPRESSION_DEPTH"),
        ("-" * 400 + "x", "PHYSARUM_MAX_EXPRESSION_DEPTH"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(pf.InputError, match=message):
        Expression(text)
