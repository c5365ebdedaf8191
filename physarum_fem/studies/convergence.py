"""Refinement studies: a problem is solved on a sequence of meshes or lattices as h falls.

`converge` takes the levels from `levels`, and `measurement` solves each and finds its errors. After
each level, `study.assess` estimates the orders of the power and its limit again.
"""

import io
import itertools
import json
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from physarum_fem.base.parallel import on_root, persistent_communicator, same_ranks
from physarum_fem.case.case import Case, load_case, settings_of
from physarum_fem.case.settings import solve_options
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, log_once, positive
from physarum_fem.inputs.converters import (
    FilePath,
    finite,
    is_list,
    is_path,
    is_ufl,
    listed,
    number,
    refusal,
    whole,
)
from physarum_fem.inputs.tables.delimited import write_table
from physarum_fem.inputs.validation import validated
from physarum_fem.output.folder import Folder
from physarum_fem.output.storage import write_text
from physarum_fem.plotting.states.plots import save_figure
from physarum_fem.solvers.options import STEADY_TOLERANCE, STEP_TOLERANCE, Options
from physarum_fem.state import Model, discretisation_of
from physarum_fem.studies.exact import (
    ExactSolution,
    as_exact_conductance,
    as_exact_field,
    as_exact_flux,
)
from physarum_fem.studies.levels import case_for_study, study_levels
from physarum_fem.studies.measurement import Measurement
from physarum_fem.studies.rows import ROW_COLUMNS, Row
from physarum_fem.studies.study import Study, assess
from physarum_fem.studies.tolerances import Tolerances

STUDY_TABLE_FILE = "convergence.csv"
STUDY_FIGURE_FILE = "convergence.png"
STUDY_LIMIT_FILE = "convergence.json"
STUDY_FILES = (STUDY_TABLE_FILE, STUDY_FIGURE_FILE, STUDY_LIMIT_FILE)

type ExactField = float | str | Callable[..., Any]
type Subject = Case | FilePath | Problem | Iterable[Model[Any, Any]] | Callable[[Any], Any]


def _as_subject(name: str, value: Any) -> Any:
    if isinstance(value, Case | Model) or is_path(value) or is_list(value):
        return value
    if not callable(value) or is_ufl(value):
        raise refusal(name, "a case, a Problem, a list of problems or a function", value)
    return value


def _as_levels(name: str, value: Any) -> Any:
    return list(value) if is_list(value) else whole(name, value)


@validated(
    subject=_as_subject,
    levels=_as_levels,
    sizes=listed(number),
    exact_power=finite,
    exact_conductance=as_exact_conductance,
    exact_pressure=as_exact_field,
    exact_flux=as_exact_flux,
)
def converge(
    subject: Subject,
    levels: int | Iterable[Any] | None = None,
    *,
    sizes: Iterable[float] | None = None,
    exact_power: float | None = None,
    exact_conductance: ExactField | Sequence[ExactField] | None = None,
    exact_pressure: ExactField | None = None,
    exact_flux: Sequence[ExactField] | ExactField | None = None,
    until: float | None = None,
    tolerance: float | None = None,
    out: FilePath | None = None,
    overwrite: bool = False,
    monitor: Callable[[Row], object] | None = None,
    keep_states: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Study:
    """Solve on ever finer meshes or lattices, and find the errors, orders and limit. Collective.

    The limit of the power is found by Richardson extrapolation, and its uncertainty is Roache's
    grid convergence index.

    Args:
        subject: a case, a `Problem`, a list of problems, or a function that returns a problem. The
            function is called with each level's number 0, 1, ..., or with each mesh in `levels`,
            or with each of the `sizes`.
        levels: the number of levels, by default three. h is halved from each level to the next,
            unless the subject is a list or a function. It may also be a list of meshes, or of
            their files, on which to solve the subject.
        sizes: in place of `levels`, the cell sizes at which to mesh a case, in the unit of the
            mesh. They may have any ratios.
        exact_power: the exact power. Without it, the levels are compared with each other. For each
            part of the exact solution, the default is the entry in a case's [exact] table.
        exact_conductance, exact_pressure: the exact fields. Each is a number, an expression, a
            function, a UFL expression of the coordinates, or a mapping from regions to those. It
            may use t, which is the end time, or infinity in a steady state. The orthotropic model
            also takes a list with one conductance for each axis.
        exact_flux: on a mesh, a list with one such field for each coordinate, a function that
            returns the shape (axes, points), or a UFL vector.
        until: an end time, in place of the steady state or of a case's own end time.
        tolerance: the tolerance of each solve, as for `steady_state` or `evolve`. By default it
            starts from theirs, and is tightened as the errors fall, so that it spoils no order.
        out: a folder for convergence.csv, convergence.json and convergence.png.
        overwrite: whether to replace those files if they exist.
        monitor: a function that is called with the `Row` of each level once it is solved.
        keep_states: whether the result keeps the state of each level, and so its mesh, in `states`.
        comm: the ranks that read a case file, or that share a study of graphs. A study of meshes
            runs on the communicator of the meshes.

    Returns:
        A `Study`, with a row for each level. Printing it shows the table and the conclusions.

    Raises:
        InputError: the arguments conflict, the exact solution does not suit the problem, or a level
            is no finer than the level before.

    Example:
        The exact flux is sin(pi x)^2, so the exact power is 4 / (3 pi) = 0.424.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=1 / 8)
        >>> problem = pf.Problem(square, [pf.DensitySource("pi * sin(2*pi*x)")], mu=0.5)
        >>> study = pf.converge(problem, levels=3)
        >>> round(study.limit, 2), round(study.rows[-1].power_order)
        (0.42, 2)
        >>> row = pf.converge(problem, exact_flux=["sin(pi*x)^2", 0]).rows[-1]
        >>> round(row.flux_L2, 2), round(row.flux_L2_order, 1)
        (0.04, 1.0)
    """
    options = _study_options(until, tolerance)
    exact = ExactSolution(exact_power, exact_conductance, exact_pressure, exact_flux)
    stated_comm = comm
    if isinstance(subject, str | os.PathLike):
        subject = load_case(subject, comm=comm)
    if isinstance(subject, Case):
        comm = subject.comm
        subject = case_for_study(subject, options.until, tolerance)
        options = solve_options(settings_of(subject))
        tolerance = settings_of(subject).solve.tolerance
        exact = _with_exact_of_case(exact, subject)

    remaining = study_levels(subject, levels, sizes)
    first = next(remaining)
    if isinstance(first.problem, Problem):
        comm = persistent_communicator(first.problem.comm)
    _warn_of_unused_arguments(comm, stated_comm, out, overwrite)
    if out is not None:
        comm = _ranks_of_folder(comm, out, first.problem)

    unit = discretisation_of(first.problem).unit
    is_driven = not discretisation_of(first.problem).system.is_homogeneous
    tolerances = Tolerances(options, is_stated=tolerance is not None, is_driven=is_driven)
    measurement = Measurement(options, tolerances, exact, keep_states)
    rows = measurement.rows
    with nullcontext() if out is None else Folder(comm, Path(out), STUDY_FILES) as folder:
        for level in itertools.chain([first], remaining):
            measurement.add(level)
            study = replace(
                assess(rows, exact.power, measurement.limit_check, tolerances),
                unit=unit,
                between_levels=exact.conductance is None,
                states=measurement.states,
            )
            if folder is not None:
                # Old results are replaced only once the first level has shown the input to be good.
                if len(rows) == 1:
                    folder.claim(overwrite=overwrite)
                on_root(comm, partial(_write, study, folder.path))
            if monitor is not None:
                monitor(rows[-1])
    return study


def _study_options(until: float | None, tolerance: float | None) -> Options:
    if until is not None:
        until = positive("until", until)
    if tolerance is None:
        tolerance = STEADY_TOLERANCE if until is None else STEP_TOLERANCE
    elif not positive("tolerance", tolerance) < 1:
        raise InputError(f"tolerance must be below one, not {tolerance!r}.")
    return Options(until=until, tolerance=tolerance)


def _with_exact_of_case(given: ExactSolution, case: Case) -> ExactSolution:
    """The exact solution, in which the case's [exact] table fills in what is not given."""
    table = settings_of(case).exact
    stated = {} if table is None else table.model_dump(exclude_none=True)
    missing: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in stated.items()
        if getattr(given, name) is None
    }
    if "flux" in missing:
        missing["flux"] = as_exact_flux("exact.flux", missing["flux"])
    return given._replace(**missing)


def _warn_of_unused_arguments(
    comm: MPI.Comm, stated_comm: MPI.Comm, out: FilePath | None, overwrite: bool
) -> None:
    if not (same_ranks(stated_comm, MPI.COMM_WORLD) or same_ranks(stated_comm, comm)):
        log_once(comm, "The study runs on its subject's own ranks, and not on those of comm.")
    if overwrite and out is None:
        log_once(comm, "There is nothing to overwrite, since no folder `out` is given.")


def _ranks_of_folder(comm: MPI.Comm, out: FilePath, problem: Model[Any, Any]) -> MPI.Comm:
    """The ranks that write to `out` together. With graphs, each rank may name its own folder."""
    if len(set(comm.allgather(os.fspath(out)))) == 1:
        return comm
    if isinstance(problem, Problem):
        raise InputError("the ranks that share a mesh must name the same folder as out.")
    return MPI.COMM_SELF


def _write(study: Study, folder: Path) -> None:
    table = io.StringIO()
    write_table(table, ROW_COLUMNS, [list(row._asdict().values()) for row in study.rows])
    write_text(folder / STUDY_TABLE_FILE, table.getvalue())
    names = ("reference", "limit", "uncertainty", "asymptotic", "note")
    summary = {name: getattr(study, name) for name in names}
    summary["rows"] = [row._asdict() for row in study.rows]
    write_text(folder / STUDY_LIMIT_FILE, json.dumps(summary, indent=2) + "\n")
    save_figure(study.figure(), folder / STUDY_FIGURE_FILE)
