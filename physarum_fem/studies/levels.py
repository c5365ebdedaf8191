"""The problems on the levels of a refinement study. Everything here is collective.

`study_levels` chooses among four ways to state the levels: a list of problems, a list of cell
sizes, a list of meshes, or a number of levels on which h is halved.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

import dolfinx

from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.mesh_hints import geometry_table
from physarum_fem.case.mesh_problems import mesh_problem
from physarum_fem.case.schema import GOALS, Settings
from physarum_fem.continuum.problem import Problem
from physarum_fem.continuum.transfer import transfer_problem
from physarum_fem.errors import InputError, located, log_once, positive
from physarum_fem.meshing.domain import Domain, as_domain
from physarum_fem.meshing.formats.reader import read_mesh
from physarum_fem.meshing.refinement import Refinement, check_refinable, halve
from physarum_fem.state import Model, discretisation_of
from physarum_fem.studies.exact import uses_time

# A mesh that is generated at half the size must have cells that are smaller by this factor, or else
# the mesh before is refined uniformly instead. It is about the geometric mean of one and two.
MIN_REMESHING_SIZE_RATIO = 1.4
# Three levels are the fewest that give an order and a limit without an exact solution.
DEFAULT_STUDY_LEVELS = 3


class StudyLevel(NamedTuple):
    """One level of a study.

    Attributes:
        problem: the problem to solve.
        refinement: the uniform refinement of the level before, if the levels are nested that way.
    """

    problem: Model[Any, Any]
    refinement: Refinement | None = None


def study_levels(subject: Any, levels: Any, sizes: Iterable[float] | None) -> Iterator[StudyLevel]:
    """The levels, from coarse to fine. The arguments are those of `converge`."""
    if isinstance(subject, Iterable):
        return map(StudyLevel, _from_list(list(subject), levels, sizes))
    if not (callable(subject) or isinstance(subject, Case | Problem)):
        raise InputError(
            "a graph has no h to refine: give a list of lattices' problems as subject."
        )
    if sizes is not None:
        return map(StudyLevel, _at_sizes(subject, levels, sizes))
    if isinstance(levels, Iterable) and not isinstance(levels, str):
        return map(StudyLevel, _on_meshes(subject, list(levels)))
    count = _checked_count(DEFAULT_STUDY_LEVELS if levels is None else levels)
    if isinstance(subject, Case):
        return _halved_case(subject, count)
    if isinstance(subject, Problem):
        return _uniformly_refined(subject, count)
    return (StudyLevel(_checked_problem(subject(level))) for level in range(count))


def case_for_study(case: Case, until: float | None, tolerance: float | None) -> Case:
    """The case with this end time and tolerance, and without the keys that a study cannot use."""
    data = settings_of(case).model_dump(exclude={"output": True}, exclude_none=True)
    solve = data["solve"]
    unused_keys = [*GOALS, "remesh", "max_cells"]
    if until is not None and solve["until"] == "steady":
        unused_keys += ["tolerance", "step_tolerance", "max_iterations"]
    removed = [f"solve.{key}" for key in unused_keys if solve.pop(key, None) is not None]
    if until is not None and solve["until"] != until:
        removed += _drop_exact_of_one_time(data.get("exact", {}))
    if removed:
        log_once(case.comm, f"The study leaves out the case's {', '.join(removed)}.")
    if until is not None:
        solve["until"] = until
    if tolerance is not None:
        solve["tolerance"] = tolerance
    return replace(case, _settings=Settings.model_validate(data))


def _drop_exact_of_one_time(exact: dict[str, Any]) -> list[str]:
    """Remove the entries of [exact] that do not use t, and describe them for a warning."""
    with located("exact"):
        dropped = [name for name, value in exact.items() if not uses_time(value)]
    for name in dropped:
        del exact[name]
    if not dropped:
        return []
    return [f"[exact] {' and '.join(dropped)}, stated for another time"]


def _checked_count(levels: object) -> int:
    if isinstance(levels, bool) or not isinstance(levels, Integral):
        raise InputError(f"levels must be a whole number or a list of meshes, not {levels!r}.")
    if int(levels) < 2:
        raise InputError(f"a study needs two or more levels, not {levels}.")
    return int(levels)


def _checked_problem(problem: Any) -> Model[Any, Any]:
    if isinstance(problem, Case):
        raise InputError("a level is a problem, so give the case's .problem.")
    if isinstance(problem, Domain | dolfinx.mesh.Mesh):
        raise InputError("meshes need a problem to solve on them: converge(problem, meshes).")
    if not isinstance(problem, Model):
        raise InputError(
            f"each level of the subject must be a Problem or a GraphProblem, not {problem!r}."
        )
    return problem


def _cell_count(problem: Model[Any, Any]) -> int:
    return int(discretisation_of(problem).cell_count)


def _coarse_to_fine(problems: Sequence[Any]) -> list[Model[Any, Any]]:
    ordered = sorted(map(_checked_problem, problems), key=_cell_count)
    counts = [_cell_count(problem) for problem in ordered]
    if len(set(counts)) < len(counts):
        raise InputError(f"each level must be finer than another, but they have {counts} cells.")
    return ordered


def _from_list(
    problems: list[Any], levels: Any, sizes: Iterable[float] | None
) -> list[Model[Any, Any]]:
    if sizes is not None or (levels is not None and _checked_count(levels) != len(problems)):
        redundant = "levels" if sizes is None else "sizes"
        raise InputError(
            f"the list of {len(problems)} problems is the levels already. Leave out {redundant}."
        )
    _checked_count(len(problems))
    return _coarse_to_fine(problems)


def _on_meshes(subject: Any, meshes: list[Any]) -> list[Model[Any, Any]]:
    _checked_count(len(meshes))
    if any(isinstance(mesh, Real) for mesh in meshes):
        raise InputError("levels is a number or a list of meshes. Give cell sizes as sizes=[...].")
    if isinstance(subject, Case) and settings_of(subject).mesh is None:
        raise InputError(f"{subject.path.name} is on a graph, so it takes no meshes.")
    problems = []
    for number, mesh in enumerate(meshes, 1):
        with located(f"mesh {number}"):
            problems.append(_on_mesh(subject, mesh))
    return _coarse_to_fine(problems)


def _on_mesh(subject: Any, mesh: Any) -> Any:
    if callable(subject):
        return subject(mesh)
    if isinstance(mesh, str | os.PathLike):
        mesh = read_mesh(mesh, comm=subject.comm)
    domain = as_domain("each of levels", mesh)
    if isinstance(subject, Case):
        return mesh_problem(settings_of(subject), domain)
    return transfer_problem(subject, onto=domain)


def _at_sizes(subject: Any, levels: Any, sizes: Iterable[float]) -> Iterator[Model[Any, Any]]:
    sizes = sorted((positive("each size", size) for size in sizes), reverse=True)
    levels_agree = isinstance(levels, Integral) and levels == len(sizes)
    if levels is not None and not levels_agree:
        raise InputError(f"the {len(sizes)} sizes are the levels already. Leave out levels.")
    if _checked_count(len(sizes)) > len(set(sizes)):
        raise InputError("each size may be given only once.")
    if isinstance(subject, Problem):
        raise InputError(
            "a Problem cannot be meshed anew at other sizes. Give its meshes in place of levels, "
            "or a case, or a function from the size to a problem."
        )
    if isinstance(subject, Case):
        _require_mesh_or_lattice(subject)
        return (_case_at_size(subject, size).problem for size in sizes)
    return (_checked_problem(subject(size)) for size in sizes)


def _require_mesh_or_lattice(case: Case) -> None:
    graph = settings_of(case).graph
    if graph is not None and graph.divisions is None and graph.mesh is None:
        raise InputError(f"{case.path.name}: this graph has no h to refine. Use a lattice.")


def _case_at_size(case: Case, size: float) -> Case:
    """The case with this cell size. A lattice takes the nearest number of divisions."""
    graph = settings_of(case).graph
    if graph is None or graph.mesh is not None:
        return _with_geometry_key(case, "size", lambda _: size)
    side = float(np.ptp(graph.box, axis=0).max()) if graph.box else 1.0
    if size > side:
        raise InputError(f"the size {size:g} is larger than the lattice, whose side is {side:g}.")
    return _with_geometry_key(case, "divisions", lambda _: round(side / size))


def _case_at_half_size(case: Case) -> Case:
    graph = settings_of(case).graph
    if graph is None:
        return _with_geometry_key(case, "size", lambda size: size / 2)
    if graph.mesh is not None:
        return _with_geometry_key(case, "refine", lambda times: times + 1)
    return _with_geometry_key(case, "divisions", lambda divisions: 2 * divisions)


def _with_geometry_key(case: Case, key: str, change: Callable[[Any], Any]) -> Case:
    """The case with a function applied to one key of its mesh, or else of its lattice."""
    data = settings_of(case).model_dump(exclude_none=True)
    table = geometry_table(data)
    table[key] = change(table.get(key))
    return replace(case, _settings=Settings.model_validate(data))


def _halved_case(case: Case, count: int) -> Iterator[StudyLevel]:
    _require_mesh_or_lattice(case)
    problem = case.problem
    mesh = settings_of(case).mesh
    if isinstance(problem, Problem) and mesh is not None:
        # A script with a size is meshed again, which follows its curves. So is a box, unless the
        # tubes have a width, because each level must then start from the level before.
        is_remeshed = (mesh.box and not problem.width) or (mesh.file and mesh.size)
        if not is_remeshed:
            yield from _uniformly_refined(problem, count)
            return
        check_refinable(problem.domain, count - 1)
    yield StudyLevel(problem)
    for _ in range(count - 1):
        case = _case_at_half_size(case)
        coarse = problem
        problem = case.problem
        if isinstance(coarse, Problem) and not _is_finer(problem, coarse):
            # A script may prescribe its own cells, and a small box has a minimum number of cells.
            problem = transfer_problem(coarse, halve(coarse.domain))
        yield StudyLevel(problem)


def _is_finer(fine: Model[Any, Any], coarse: Problem) -> bool:
    min_ratio = MIN_REMESHING_SIZE_RATIO**coarse.domain.dimension
    return _cell_count(fine) >= min_ratio * coarse.domain.cell_count


def _uniformly_refined(problem: Problem, count: int) -> Iterator[StudyLevel]:
    check_refinable(problem.domain, count - 1)
    yield StudyLevel(problem)
    for _ in range(count - 1):
        refinement = halve(problem.domain)
        problem = transfer_problem(problem, refinement)
        yield StudyLevel(problem, refinement)
