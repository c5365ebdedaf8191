"""The states of a problem or a case as h halves. Everything here is collective."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.schema import GOALS, Settings
from physarum_fem.case.settings import solve_options
from physarum_fem.continuum.problem import Problem, carried_over, restated
from physarum_fem.errors import InputError
from physarum_fem.meshing.refinement import check_refinable, halve
from physarum_fem.solve import states
from physarum_fem.solvers.options import STEADY_TOLERANCE, STEP_TOLERANCE, Options
from physarum_fem.solvers.steady.routes import last
from physarum_fem.state import Model, State, inside, state_of

# A new mesh whose cells have not shrunk by this factor gives way to halving the last.
LEAST_REFINEMENT = 1.4


def problem_states(
    subject: Problem | Callable[[int], Model[Any, Any]], levels: int, until: float | None
) -> Iterator[State[Any]]:
    """The steady or final state of each refinement of a problem, or of each level of a family."""
    options = Options(until=until, tolerance=STEADY_TOLERANCE if until is None else STEP_TOLERANCE)
    if isinstance(subject, Problem):
        return _refined(subject, levels, options)
    return (last(states(problem, options)) for problem in _family(subject, levels))


def case_states(case: Case, levels: int) -> Iterator[State[Any]]:
    """The last state of each level of a case, without its adaptivity or its saved states."""
    data = settings_of(case).model_dump(
        exclude={"output": True, "solve": {*GOALS, "max_cells"}}, exclude_none=True
    )
    settings = Settings.model_validate(data)
    problem, options = replace(case, _settings=settings).problem, solve_options(settings)
    mesh, graph = settings.mesh, settings.graph
    if graph is not None and graph.divisions is None and graph.mesh is None:
        raise InputError(f"{case.path.name}: this graph has no h to refine. Use a lattice.")
    if isinstance(problem, Problem) and mesh is not None:
        # Boxes and scripts with a size are meshed anew, which also follows their curves.
        if not ((mesh.box and not problem.width) or (mesh.file and mesh.size)):
            yield from _refined(problem, levels, options)
            return
        check_refinable(problem.domain, levels - 1)
    yield last(states(problem, options))
    for _ in range(levels - 1):
        if mesh is not None:
            data["mesh"]["size"] /= 2
        elif "mesh" in data["graph"]:
            data["graph"]["mesh"]["refine"] += 1
        else:
            data["graph"]["divisions"] *= 2
        coarse, problem = problem, replace(case, _settings=Settings.model_validate(data)).problem
        if isinstance(coarse, Problem) and not _is_finer(problem, coarse):
            # A script may fix its own cells, and a small box has its least number.
            problem = restated(coarse, halve(coarse.domain))
        yield last(states(problem, options))


def _family(build: Callable[[int], Model[Any, Any]], levels: int) -> Iterator[Model[Any, Any]]:
    before = 0
    for level, problem in enumerate(map(build, range(levels))):
        if (cells := inside(problem).cell_count) <= before:
            raise InputError(
                f"level {level} is no finer than the last: {cells} cells after {before}."
            )
        before = cells
        yield problem


def _is_finer(fine: Model[Any, Any], coarse: Problem) -> bool:
    least = LEAST_REFINEMENT**coarse.domain.dimension
    return inside(fine).cell_count >= least * coarse.domain.cell_count


def _refined(problem: Problem, levels: int, options: Options) -> Iterator[State[Any]]:
    check_refinable(problem.domain, levels - 1)
    state = last(states(problem, options))
    yield state
    for _ in range(levels - 1):
        refinement, start = halve(problem.domain), None
        problem = restated(problem, refinement)
        if problem.width and options.until is None:
            # Starting from the last level keeps all levels in one of the many local minima.
            flow = carried_over(state, refinement, problem)
            start = state_of(problem, flow, options.workspace())
        state = last(states(problem, options, start))
        yield state
