"""A case: its file, its settings and its problem."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w
from mpi4py import MPI

from physarum_fem import examples
from physarum_fem.case.building import build_problem
from physarum_fem.case.parsing import parse_settings
from physarum_fem.case.schema import FILE_KEYS, Settings
from physarum_fem.continuum import adapting
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, located, suggestion
from physarum_fem.graph.problem import GraphProblem
from physarum_fem.parallel import on_root
from physarum_fem.solvers import routes
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Model


@dataclass(frozen=True)
class Case:
    """A checked case file. Its `problem` is built, collectively, on first use."""

    path: Path
    comm: MPI.Comm
    _settings: Settings

    @cached_property
    def problem(self) -> Problem | GraphProblem:
        """The problem that the case states."""
        with located(self.path.name):
            return build_problem(self._settings, self.comm)

    @property
    def settings(self) -> dict[str, Any]:
        """The case as plain data, with its defaults filled in and its paths absolute."""
        data = self._settings.model_dump(exclude_none=True)
        solve = self._settings.solve
        data["solve"]["tolerance"] = self._tolerance
        every = self._settings.output.every
        if solve.until == "steady" and (every or self._settings.model.mu > 1):
            data["solve"].setdefault("step_tolerance", routes.default_step_tolerance(every))
        if solve.accuracy:
            data["solve"]["max_cells"] = solve.max_cells or adapting.MAX_CELLS
        if "mesh" in data:
            data["model"] = {"delta": 1.0, "initial": 1.0} | data["model"]
            if "image" in data["mesh"]:
                data["mesh"] = {"width": 1.0, "invert": False} | data["mesh"]
        return {key: value for key, value in data.items() if value != []}

    @property
    def _tolerance(self) -> float:
        solve = self._settings.solve
        if solve.accuracy:
            return solve.tolerance or adapting.SOLVER_SHARE * solve.accuracy
        return solve.tolerance or (
            routes.STEADY_TOLERANCE if solve.until == "steady" else routes.STEP_TOLERANCE
        )

    def _workspace(self) -> Workspace:
        solve = self._settings.solve
        return Workspace(solve.linear_solver, solve.petsc or {})

    def _flows(
        self, problem: Model[Any], workspace: Workspace, start: Flow | None = None
    ) -> Iterator[Flow]:
        """The flows that the case asks for on one mesh or graph. Collective."""
        solve, every = self._settings.solve, self._settings.output.every
        if solve.until == "steady":
            return routes.to_rest(
                problem._system,
                workspace,
                tolerance=self._tolerance,
                step_tolerance=solve.step_tolerance,
                every=every,
                start=start,
                max_iterations=solve.max_iterations,
            )
        begins = (start.time or 0.0) if start else 0.0
        return routes.to_time(
            problem._system,
            workspace,
            float(solve.until),
            times=routes.multiples(every, begins, float(solve.until)) if every else (),
            tolerance=self._tolerance,
            start=start,
            max_step=solve.max_step or math.inf,
        )

    def _toml(self) -> str:
        return tomli_w.dumps(self.settings)

    def _files(self) -> list[Path]:
        return [Path(value) for key, value in flattened(self.settings) if names_file(key, value)]


def load_case(
    case: str | os.PathLike[str],
    overrides: Mapping[str, object] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """A case file, or a built-in example by name. Collective.

    `overrides` replaces values at dotted keys, such as {"model.mu": 1.5}; None removes a key.
    """

    def read() -> tuple[Path, Settings]:
        path, known = Path(case), examples.descriptions()
        if not path.is_file() and str(case) in known:
            path = examples.files(str(case))[0]
        if not path.exists():
            near = suggestion(case, [*known, *(str(p) for p in path.parent.glob("*.toml"))])
            raise InputError(f"there is no case file or example '{case}'.{near}")
        with located(path.name):
            return path, parse_settings(path, overrides or {})

    path, settings = on_root(comm, read)
    return Case(path, comm, settings)


def flattened(data: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested tables, each with its dotted key."""
    if isinstance(data, list) and data and isinstance(data[0], dict):
        data = dict(enumerate(data, 1))
    if isinstance(data, dict):
        for key, value in data.items():
            yield from flattened(value, f"{prefix}.{key}" if prefix else str(key))
    else:
        yield prefix, data


def names_file(key: str, value: object) -> bool:
    """Whether the value at a dotted key is the path of a file."""
    return key.rpartition(".")[2] in FILE_KEYS and os.path.isabs(str(value))
