"""The structure of an expression in the time: its jumps, and its parts that do not depend on it.

All functions work on the syntax tree, and none is collective.
"""

import ast
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from physarum_fem.inputs.expressions import (
    EXPRESSION_CONSTANTS,
    EXPRESSION_FUNCTIONS,
    Expression,
)

# The functions whose values are whole numbers, so that they change only by jumps.
STEP_FUNCTIONS = ("floor", "ceil", "sign")
# An expression is separated into at most this many products. It is a round value that bounds the
# memory, since each product keeps one value for each cell.
MAX_SEPARATED_PRODUCTS = 16

_ONE = ast.Constant(1)


class Switches(NamedTuple):
    """How an expression jumps in time.

    Attributes:
        expressions: the parts that depend on t alone and take whole values. Where one of them
            changes, the expression may jump.
        are_all: whether it has no other jumps, which would come at other times in other places.
        are_only_change: whether it depends on t only through those parts.
    """

    expressions: list[Expression]
    are_all: bool
    are_only_change: bool


def switches_of(expression: Expression) -> Switches:
    """The parts of an expression through which it jumps in time."""
    steps = [step for node in ast.walk(expression.tree) for step in _steps(node)]
    in_time = [step for step in steps if "t" in _variables(step)]
    texts = [ast.unparse(step) for step in in_time if _variables(step) == {"t"}]
    return Switches(
        [Expression(text, "t") for text in dict.fromkeys(texts)],
        are_all=len(texts) == len(in_time),
        are_only_change=not _changes_between_steps(expression.tree),
    )


def at_time(expression: Expression, time: float) -> str:
    """The text of an expression in which each part that depends on t alone has become a number."""

    class Substitution(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if _variables(node) != {"t"}:
                return self.generic_visit(node)
            value = Expression(ast.unparse(node), "t").at_time(time)
            # The text of a negative constant would lack its brackets.
            size = ast.Constant(abs(value))
            return ast.UnaryOp(ast.USub(), size) if value < 0 else size

    own_copy = ast.parse(ast.unparse(expression.tree), mode="eval").body
    return ast.unparse(Substitution().visit(own_copy))


def separated(expression: Expression, outer: Collection[str]) -> list[tuple[str, str]] | None:
    """An expression as a sum of products, or None if it is no such sum.

    Returns:
        The texts of the two factors of each product. The first uses only the variables `outer`,
        and the second uses none of them.
    """
    products = _products(expression.tree, set(outer))
    if products is None:
        return None
    return [(ast.unparse(first), ast.unparse(second)) for first, second in products]


def _variables(node: ast.AST) -> set[str]:
    names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
    return names - EXPRESSION_CONSTANTS.keys() - EXPRESSION_FUNCTIONS.keys()


def _steps(node: ast.AST) -> Iterator[ast.expr]:
    """The expressions with whole values that change where this operation jumps."""
    match node:
        case ast.Compare(left, operators, comparators):
            pairs = itertools.pairwise([left, *comparators])
            for operator, (first, second) in zip(operators, pairs, strict=True):
                yield ast.Compare(first, [operator], [second])
        case ast.Call(ast.Name(name)) if name in STEP_FUNCTIONS:
            yield node
        case ast.BinOp(left, ast.Mod(), right):
            remainder = ast.BinOp(left, ast.Mod(), right)
            # This is the quotient, in a form that changes exactly where the remainder jumps.
            quotient = ast.BinOp(ast.BinOp(left, ast.Sub(), remainder), ast.Div(), right)
            rounded = ast.BinOp(quotient, ast.Add(), ast.Constant(0.5))
            yield ast.Call(ast.Name("floor"), [rounded], [])


def _changes_between_steps(node: ast.AST) -> bool:
    """Whether t occurs outside all the parts that depend on t alone and take whole values."""
    is_step = not isinstance(node, ast.BinOp) and any(_steps(node))
    if is_step and _variables(node) == {"t"}:
        return False
    if isinstance(node, ast.Name):
        return node.id == "t"
    return any(map(_changes_between_steps, ast.iter_child_nodes(node)))


def _products(node: ast.expr, outer: set[str]) -> list[tuple[ast.expr, ast.expr]] | None:
    variables = _variables(node)
    if variables <= outer:
        return [(node, _ONE)]
    if not variables & outer:
        return [(_ONE, node)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _products(ast.BinOp(ast.Constant(0), ast.Sub(), node.operand), outer)
    if not isinstance(node, ast.BinOp):
        return None
    left = _products(node.left, outer)
    right = _products(node.right, outer)
    if left is None or right is None:
        return None
    products = _combined(left, node.op, right)
    return products if 0 < len(products) <= MAX_SEPARATED_PRODUCTS else None


def _combined(
    left: list[tuple[ast.expr, ast.expr]],
    operator: ast.operator,
    right: list[tuple[ast.expr, ast.expr]],
) -> list[tuple[ast.expr, ast.expr]]:
    """The products of an operation on two sums of products. It is empty if there are none."""
    if isinstance(operator, ast.Add):
        return left + right
    if isinstance(operator, ast.Sub):
        return left + [(ast.UnaryOp(ast.USub(), first), second) for first, second in right]
    if isinstance(operator, ast.Mult) or (isinstance(operator, ast.Div) and len(right) == 1):
        return [
            (ast.BinOp(a, operator, c), ast.BinOp(b, operator, d))
            for (a, b), (c, d) in itertools.product(left, right)
        ]
    return []
