"""Arithmetic expressions in variables such as x, y, z and t, which users give as strings.

Python's parser builds the syntax tree. Every node of the tree is checked against the tables below,
and simpleeval then evaluates the tree with NumPy's functions. Nothing is run as Python code.
"""

import ast
import functools
import operator
import re
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from simpleeval import SimpleEval

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, counted, suggestion
from physarum_fem.inputs.intervals import Interval, as_interval
from physarum_fem.inputs.taylor_models import TaylorModel, as_model

# A message quotes an expression in full if it is shorter than the first of these lengths, and cuts
# it to the second otherwise. They are round values that keep the message short.
MAX_QUOTED_EXPRESSION_LENGTH = 70
CUT_EXPRESSION_LENGTH = 60

EXPRESSION_CONSTANTS = {"pi": np.pi, "e": np.e}
_TRIGONOMETRIC_NAMES = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"]
_UNARY_NAMES = [
    *_TRIGONOMETRIC_NAMES,
    "exp",
    "log",
    "log10",
    "sqrt",
    "abs",
    "sign",
    "floor",
    "ceil",
]
# Each function with the number of its arguments. None stands for two or more.
EXPRESSION_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY_NAMES},
    "atan2": (np.atan2, 2),
    "where": (np.where, 3),
    "hypot": (lambda *values: functools.reduce(np.hypot, values), None),
    "min": (lambda *values: functools.reduce(np.minimum, values), None),
    "max": (lambda *values: functools.reduce(np.maximum, values), None),
}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
EXPRESSION_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda value: 1.0 * np.logical_not(value),
    ast.BitAnd: lambda first, second: 1.0 * np.logical_and(first, second),
    ast.BitOr: lambda first, second: 1.0 * np.logical_or(first, second),
}
_LOGICAL_NODES = (ast.BoolOp, ast.Compare, ast.And, ast.Or)
_ALLOWED_NODES = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Load, *_LOGICAL_NODES)


class _ArrayEvaluator(SimpleEval):  # type: ignore[misc]
    """An evaluator in which comparisons, `and` and `or` act on each entry, and give 0 or 1."""

    def __init__(self, names: dict[str, Any]) -> None:
        functions = {name: function for name, (function, _) in EXPRESSION_FUNCTIONS.items()}
        super().__init__(EXPRESSION_OPERATORS, functions, EXPRESSION_CONSTANTS | names)
        self._powers: dict[tuple[str, Any], Any] = {}

    def _eval_binop(self, node: ast.BinOp) -> Any:
        """Cache the powers of variables, because they are slow and often occur twice."""
        match node:
            case ast.BinOp(ast.Name(name), ast.Pow(), ast.Constant(power)):
                if (name, power) not in self._powers:
                    self._powers[name, power] = super()._eval_binop(node)
                return self._powers[name, power]
        return super()._eval_binop(node)

    def _eval_compare(self, node: ast.Compare) -> Any:
        values = [self._eval(part) for part in (node.left, *node.comparators)]
        results = (
            _COMPARISONS[type(comparison)](values[n], values[n + 1])
            for n, comparison in enumerate(node.ops)
        )
        return 1.0 * functools.reduce(np.logical_and, results)

    def _eval_boolop(self, node: ast.BoolOp) -> Any:
        combine = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return 1.0 * functools.reduce(combine, map(self._eval, node.values))

    @staticmethod
    def _eval_constant(node: ast.Constant) -> Any:
        return np.float64(str(node.value))


class Expression:
    """An expression that has been parsed and checked.

    Args:
        text: the expression. Both ^ and ** stand for a power.
        allowed: the names of the variables that it may use.

    Attributes:
        text: the expression as it was given.
        variables: the names of the variables that it uses.
    """

    def __init__(self, text: str, allowed: Collection[str] = "xyz") -> None:
        limits.EXPRESSION_LENGTH.check("the expression", len(text))
        self.text = text
        is_short = len(text) < MAX_QUOTED_EXPRESSION_LENGTH
        self._shown = repr(text if is_short else text[:CUT_EXPRESSION_LENGTH] + "...")
        self._tree = self._parse()
        self.variables: set[str] = set()
        self._check(allowed)

    @property
    def tree(self) -> ast.expr:
        """The syntax tree, which must not be changed."""
        return self._tree.body

    def __call__(self, x: FloatArray, t: float = 0.0) -> FloatArray:
        """The values at the points x, which have shape (3, points), and at the time t."""
        value = self.evaluate(x=x[0], y=x[1], z=x[2], t=np.float64(t))
        return np.broadcast_to(value, x.shape[1:]).astype(float)

    def bounds(self, corners: FloatArray, t: float = 0.0) -> tuple[FloatArray, FloatArray]:
        """A lower and an upper bound on each simplex, from interval arithmetic.

        `corners` has shape (3, vertices, simplices).
        """
        x, y, z = (Interval(list(axis), is_linear=True) for axis in corners)
        interval = as_interval(self.evaluate(x=x, y=y, z=z, t=np.float64(t)))
        return interval.low, interval.high

    def taylor_model(self, corners: FloatArray) -> TaylorModel:
        """An enclosure on each simplex at t = 0. `corners` has shape (3, vertices, simplices)."""
        x, y, z = map(TaylorModel.affine, corners)
        return as_model(self.evaluate(x=x, y=y, z=z, t=np.float64(0.0)), x)

    def evaluate(self, **variables: Any) -> Any:
        """The value, given numbers or arrays that broadcast together."""
        try:
            with np.errstate(all="ignore"):
                return _ArrayEvaluator(variables).eval(self.text, self._tree.body)
        except RecursionError:
            raise InputError(f"the expression {self._shown} is nested too deeply.") from None

    def power_of(self, variable: str) -> float | None:
        """The exponent if the expression is just a positive power of this variable, or None."""
        match self._tree.body:
            case ast.Name(name) if name == variable:
                return 1.0
            case ast.BinOp(ast.Name(name), ast.Pow(), right) if name == variable:
                exponent = Expression(ast.unparse(right), self.variables)
                if not exponent.variables:
                    value = exponent.at_time(0.0)
                    if 0 < value < np.inf:
                        return value
        return None

    def at_time(self, t: float) -> float:
        """The value of an expression in t alone."""
        return float(self(np.zeros((3, 1)), t)[0])

    def _parse(self) -> ast.Expression:
        source = " ".join(self.text.replace("^", "**").split())
        steps = [(character == "(") - (character == ")") for character in source]
        bracket_depth = int(np.cumsum([0, *steps]).max())
        limits.EXPRESSION_DEPTH.check("the expression", bracket_depth)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(source, mode="eval")
        except (SyntaxError, ValueError) as error:
            has_implicit_product = re.search(r"\d[a-df-z(]|\) ?[\w(]", source)
            hint = " Write products with *." if has_implicit_product else ""
            cause = getattr(error, "msg", error)
            raise InputError(f"the expression {self._shown} is malformed: {cause}.{hint}") from None
        except (RecursionError, MemoryError):
            raise InputError(f"the expression {self._shown} is nested too deeply.") from None

    def _check(self, allowed: Collection[str]) -> None:
        """Refuse every node that is not plain arithmetic, and collect the `variables`."""
        stack: list[tuple[ast.AST, int]] = [(self._tree, 0)]
        max_depth = 0
        while stack:
            node, depth = stack.pop()
            max_depth = max(max_depth, depth)
            children = list(ast.iter_child_nodes(node))
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
                self._check_call(node.func.id, len(node.args))
                children = list(node.args)
            elif isinstance(node, ast.Name):
                self._check_name(node.id, allowed)
            elif isinstance(node, ast.Compare) and any(map(_is_bitwise, children)):
                raise InputError(f"in {self._shown}, write `and` and `or`, or add brackets.")
            elif not _is_arithmetic(node):
                raise InputError(
                    f"the expression {self._shown} is not plain arithmetic. Use numbers, "
                    f"{', '.join(allowed)}, + - * / ^, comparisons and functions such as where."
                )
            stack += [(child, depth + 1) for child in children]
        limits.EXPRESSION_DEPTH.check("the expression", max_depth)

    def _check_call(self, name: str, argument_count: int) -> None:
        if name not in EXPRESSION_FUNCTIONS:
            raise InputError(
                f"the expression {self._shown} calls '{name}', which is not one of "
                f"{', '.join(EXPRESSION_FUNCTIONS)}.{suggestion(name, EXPRESSION_FUNCTIONS)}"
            )
        _, expected_count = EXPRESSION_FUNCTIONS[name]
        if expected_count is None:
            is_valid = argument_count >= 2
            expected = "two or more arguments"
        else:
            is_valid = argument_count == expected_count
            expected = counted(expected_count, "argument")
        if not is_valid:
            raise InputError(f"in {self._shown}, {name} takes {expected}, not {argument_count}.")

    def _check_name(self, name: str, allowed: Collection[str]) -> None:
        if name in set(allowed):
            self.variables.add(name)
        elif name not in EXPRESSION_CONSTANTS:
            known = ", ".join([*allowed, *EXPRESSION_CONSTANTS])
            raise InputError(
                f"the expression {self._shown} uses '{name}'; only {known} are known here."
            )


def _is_arithmetic(node: ast.AST) -> bool:
    """Whether a node is a real number, or an operation that expressions may use."""
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    return isinstance(node, (*_ALLOWED_NODES, *EXPRESSION_OPERATORS, *_COMPARISONS))


def _is_bitwise(node: ast.AST) -> bool:
    """Whether a node is & or |.

    These are refused inside a comparison, since `a > 0 & b > 0` parses as `a > (0 & b) > 0`.
    """
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
