"""The DOLFINx Functions and Constants in the arguments of a problem, which a user may change."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.parallel import summed
from physarum_fem.inputs.converters import is_ufl, number


def live_number(name: str, value: Any) -> Any:
    """The converter of a number. A DOLFINx Constant is kept, and is read when it is used."""
    plain = number(name, value)
    return value if is_ufl(value) else plain


def live_objects(value: object) -> list[Any]:
    """The Functions and Constants in a value, in its UFL expressions, and in all its parts."""
    if is_ufl(value):
        import ufl.algorithms.analysis

        functions = ufl.algorithms.extract_coefficients(value)
        return [*functions, *ufl.algorithms.analysis.extract_constants(value)]
    if isinstance(value, Mapping):
        parts = list(value.values())
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        return []
    return [each for part in parts for each in live_objects(part)]


class LiveData:
    """Watches the Functions and Constants in some arguments for changes.

    Args:
        arguments: the arguments of a problem, by name.
    """

    def __init__(self, comm: MPI.Comm, arguments: Mapping[str, Any]) -> None:
        self._comm = comm
        fields = {f"fields.{name}": value for name, value in (arguments["fields"] or {}).items()}
        # The mesh holds no data, and the initial conductance counts only at the start.
        ignored = ("mesh", "graph", "initial", "fields")
        watched = {name: value for name, value in arguments.items() if name not in ignored} | fields
        found = {name: live_objects(value) for name, value in watched.items()}
        self._objects = {name: objects for name, objects in found.items() if objects}
        self._recorded: dict[str, list[np.ndarray]] = {}

    def changed(self) -> set[str]:
        """The arguments whose values differ from the last `record`, or all before any. Collective.

        A field is named "fields." and its name.
        """
        has_changed = [self._has_changed(name) for name in self._objects]
        counts = summed(self._comm, np.array(has_changed, dtype=float))
        return {name for name, count in zip(self._objects, counts, strict=True) if count}

    def record(self) -> None:
        """Keep a copy of the present values."""
        self._recorded = {
            name: [_values(each).copy() for each in objects]
            for name, objects in self._objects.items()
        }

    def _has_changed(self, name: str) -> bool:
        if name not in self._recorded:
            return True
        pairs = zip(self._objects[name], self._recorded[name], strict=True)
        return not all(np.array_equal(_values(each), old) for each, old in pairs)


def _values(function_or_constant: Any) -> np.ndarray:
    if hasattr(function_or_constant, "x"):
        return np.asarray(function_or_constant.x.array)
    return np.asarray(function_or_constant.value)
