"""The states of a problem or a case as h halves. Everything here is collective."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.schema import Settings
from physarum_fem.case.settings import solve_options
from physarum_fem.continuum.problem import Problem, restated
from physarum_fem.errors import InputError
from physarum_fem.meshing.refinement import check_refinable, halve
from physarum_fem.solve import evolve, states, steady_state
from physarum_fem.solvers.steady import routes
from physarum_fem.state import Model, State


def problem_states(
    subject: Problem | Callable[[int], Model[Any, Any]], levels: int, until: float | None
) -> Iterator[State[Any]]:
    """The steady or final state of each refinement of a problem, or of each level of a family."""
    for problem in (
        _refinements(subject, levels)
        if isinstance(subject, Problem)
        else map(subject, range(levels))
    ):
        yield steady_state(problem) if until is None else routes.last(evolve(problem, until))


def case_states(case: Case, levels: int) -> Iterator[State[Any]]:
    """The last state of each level of a case, without its adaptivity or its saved states."""
    data = settings_of(case).model_dump(
        exclude={"output": True, "solve": {"accuracy", "max_cells"}}, exclude_none=True
    )
    case = replace(case, _settings=Settings.model_validate(data))
    for problem in _case_problems(case, levels):
        yield routes.last(states(problem, solve_options(settings_of(case))))


def _case_problems(case: Case, levels: int) -> Iterator[Model[Any, Any]]:
    problem, mesh, graph = case.problem, settings_of(case).mesh, settings_of(case).graph
    if graph is not None and graph.divisions is None and graph.mesh is None:
        raise InputError(f"{case.path.name}: this graph has no h to refine. Use a lattice.")
    if isinstance(problem, Problem) and mesh is not None:
        # Boxes and scripts with a size are meshed anew, which also follows their curves.
        if not (mesh.box or (mesh.file and mesh.size)):
            yield from _refinements(problem, levels)
            return
        check_refinable(problem.domain, levels - 1)
    yield problem
    data = settings_of(case).model_dump(exclude_none=True)
    for _ in range(levels - 1):
        if mesh is not None:
            data["mesh"]["size"] /= 2
        elif "mesh" in data["graph"]:
            data["graph"]["mesh"]["refine"] += 1
        else:
            data["graph"]["divisions"] *= 2
        yield replace(case, _settings=Settings.model_validate(data)).problem


def _refinements(problem: Problem, levels: int) -> Iterator[Problem]:
    check_refinable(problem.domain, levels - 1)
    yield problem
    for _ in range(levels - 1):
        problem = restated(problem, halve(problem.domain))
        yield problem
