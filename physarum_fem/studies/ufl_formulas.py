"""UFL expressions of position, as functions that can be evaluated on any mesh.

DOLFINx evaluates a UFL expression only on the mesh for which it was written, but a study has many
meshes. So UFL expands the derivatives and the indices, and NumPy evaluates the scalar operations
that remain. Nothing is compiled, and nothing here is collective.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.expand_indices import expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError

# The function that evaluates each scalar operation, by the name of its class in UFL.
UFL_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name.lower())
        for name in [
            "Abs",
            "Sqrt",
            "Exp",
            "Sin",
            "Cos",
            "Tan",
            "Sinh",
            "Cosh",
            "Tanh",
            "Asin",
            "Acos",
            "Atan",
            "Atan2",
            "Power",
        ]
    },
    **dict.fromkeys(("Conj", "Real"), operator.pos),
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Ln": np.log,
    "Erf": special.erf,
    "BesselJ": special.jv,
    "BesselY": special.yv,
    "BesselI": special.iv,
    "BesselK": special.kv,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
}


def function_of_ufl(name: str, expression: Any) -> Callable[[FloatArray], FloatArray]:
    """A scalar UFL expression as a function of points with shape (3, points).

    Each Constant is read when the function is called.

    Args:
        name: the name of the argument, for the message of a refusal.
    """
    allowed = (ufl.SpatialCoordinate, ufl.Constant, ufl.classes.ConstantValue)
    structural = (ufl.classes.MultiIndex, ufl.classes.Label)
    for terminal in traverse_unique_terminals(expression):
        if not isinstance(terminal, (*allowed, *structural)):
            raise InputError(
                f"{name} uses a {type(terminal).__name__}, which belongs to one mesh, but a study "
                "has several. In UFL, use only the SpatialCoordinate and Constants. To compare "
                "with a Function, give keep_states=True and use the study's states."
            )
    if expression.ufl_free_indices:
        raise InputError(f"{name} may have no free index.")
    if isinstance(expression, ufl.classes.Condition):
        expression = ufl.conditional(expression, 1.0, 0.0)
    scalar = strip_variables(expand_indices(expand_derivatives(expression)))
    # Each node comes after its operands, so the last is the whole expression.
    nodes = list(unique_post_traversal(scalar))
    for node in nodes:
        is_known = type(node).__name__ in (*UFL_OPERATIONS, "Indexed")
        if node.ufl_operands and not is_known:
            raise InputError(f"{name} uses UFL's {type(node).__name__}, which is not supported.")

    def function(points: FloatArray) -> FloatArray:
        values: dict[Any, Any] = {}
        with np.errstate(all="ignore"):
            for node in nodes:
                values[node] = _value(node, [values[each] for each in node.ufl_operands], points)
        return np.broadcast_to(values[nodes[-1]], points.shape[1:]).astype(float)

    return function


def _value(node: Any, operands: list[Any], points: FloatArray) -> Any:
    """The value of one node at the points, from the values of its operands."""
    if isinstance(node, ufl.SpatialCoordinate):
        return points
    if isinstance(node, ufl.Constant):
        return np.asarray(node.value, dtype=float)
    if isinstance(node, ufl.classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, ufl.classes.Identity):
        return np.eye(node.ufl_shape[0])
    if isinstance(node, ufl.classes.ConstantValue):
        return np.float64(float(node))
    if isinstance(node, ufl.classes.Indexed):
        return operands[0][operands[1]]
    return UFL_OPERATIONS[type(node).__name__](*operands)
