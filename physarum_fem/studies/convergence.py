"""Refinement studies of any case or problem."""

import io
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.case.case import Case, load_case, settings_of
from physarum_fem.continuum.coefficients import cell_values, function_of_points
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, located
from physarum_fem.inputs.tables import write_table
from physarum_fem.meshing.geometry import diameters
from physarum_fem.output.folder import Folder
from physarum_fem.output.storage import write_text
from physarum_fem.parallel import on_root, total
from physarum_fem.pictures.plots import saved
from physarum_fem.state import Model, State, flow_of, inside
from physarum_fem.studies.levels import case_states, problem_states
from physarum_fem.studies.study import Row, Study, assess

FILES = ("convergence.csv", "convergence.png")


def converge(
    subject: Case | Problem | Callable[[int], Model[Any, Any]] | str | os.PathLike[str],
    levels: int,
    *,
    exact_power: float | None = None,
    exact_conductance: str | Callable[..., Any] | None = None,
    until: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    monitor: Callable[[Row], object] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Study:
    """Solve on meshes or lattices whose h halves, and measure the errors and orders. Collective.

    Args:
        subject: a case, a `Problem` to refine, or a function from 0, 1, ... to a problem.
        levels: how many meshes or lattices to solve on.
        exact_power, exact_conductance: what to measure against; by default a case's [exact].
            Without an exact power, Richardson's extrapolation stands in, from three levels.
        until: an end time for a problem, in place of its steady state. A case has its own.
        out: a folder for convergence.csv and convergence.png.
        overwrite: replace those files.
        monitor: called with each level's row.
        comm: the ranks, if the subject does not name its own.
    """
    if levels < 2:
        raise InputError(f"a study needs two or more levels, not {levels}.")
    if isinstance(subject, str | os.PathLike):
        subject = load_case(subject, comm=comm)
    if isinstance(subject, Case | Problem):
        comm = subject.comm
    if isinstance(subject, Case):
        states = case_states(subject, levels)
        if exact := settings_of(subject).exact:
            exact_power = exact.power if exact_power is None else exact_power
            exact_conductance = exact_conductance or exact.conductance
    else:
        states = problem_states(subject, levels, until)
    rows: list[Row] = []
    with nullcontext() if out is None else Folder(comm, Path(out), FILES) as folder:
        for state in states:
            rows.append(_measure(state, exact_conductance))
            has_limit = (
                inside(state.problem).system.law.traits.steepness <= 1
                or getattr(state.problem, "width", None) is not None
            )
            study = replace(assess(rows, exact_power, has_limit), unit=inside(state.problem).unit)
            if folder is not None:
                # Results are replaced only once the first level has shown the input to be sound.
                if len(rows) == 1:
                    folder.claim(overwrite=overwrite)
                on_root(comm, partial(_write, study, folder.path))
            if monitor is not None:
                monitor(rows[-1])
    return study


def _measure(state: State[Any], exact: object) -> Row:
    """A level's row. Its h is the mean diameter of the cells, or the mean length of the edges."""
    problem, error = state.problem, None
    if isinstance(problem, Problem):
        size = total(problem.comm, diameters(problem.domain.corners)) / problem.domain.cell_count
    else:
        size = float(problem.graph.lengths.mean())
    if exact is not None:
        with located("the exact conductance"):
            values = _on_elements(problem, exact, np.inf if state.time is None else state.time)
        integral = inside(problem).system.medium.integral
        error = integral(np.abs(flow_of(state).conductance - values))
        error /= integral(np.abs(values)) or 1
    return Row(size, inside(problem).cell_count, state.power, conductance_error=error)


def _on_elements(problem: Any, field: Any, time: float) -> np.ndarray:
    """A field's mean on each cell, or its value in the middle of each edge."""
    if isinstance(problem, Problem):
        return np.tile(cell_values(problem.domain, field, time).means, inside(problem).space.copies)
    ends = problem.graph.layout[[problem.graph.tails, problem.graph.heads]]
    return function_of_points(field, time)(ends.mean(axis=0).T)


def _write(study: Study, folder: Path) -> None:
    text = io.StringIO()
    write_table(text, Row._fields, study.rows)
    write_text(folder / FILES[0], text.getvalue())
    saved(study.figure(), folder / FILES[1])
