"""Where a run begins: at its case's start, or at a checkpoint of the same problem."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base.parallel import on_root
from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.problems import base_domain, mesh_problem
from physarum_fem.case.schema import Settings
from physarum_fem.case.settings import flattened, names_file, solve_options
from physarum_fem.continuum.adaptivity import adaptive_states
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, located
from physarum_fem.graph.problem import GraphProblem
from physarum_fem.inputs.text import check_readable
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.refinement import refine
from physarum_fem.network.terrain import terrain_of, walls_of
from physarum_fem.output.checkpoint import Checkpoint
from physarum_fem.output.saved import restore_domain
from physarum_fem.solve import states
from physarum_fem.solvers.system import Flow
from physarum_fem.state import inside

PROBLEM_SECTIONS = ("mesh", "graph", "model", "source", "load", "pressure")


@dataclass(frozen=True)
class Beginning:
    """A problem, what identifies it, and from a checkpoint its flow and the run's counters."""

    problem: Problem | GraphProblem
    identity: dict[str, Any]
    flow: Flow | None = None
    counters: dict[str, Any] = field(default_factory=dict)


def begin(case: Case, checkpoint: Checkpoint | None) -> Beginning:
    """Build the problem, on the checkpoint's own mesh if there is one. Collective."""
    settings, comm, base = settings_of(case), case.comm, None
    with located(case.path.name):
        if settings.mesh is not None and (checkpoint is None or settings.mesh.file is not None):
            base = base_domain(settings.mesh, comm)
        identity = on_root(comm, lambda: _identity(case))
        if base is not None and "mesh.file" in identity:
            # The cells themselves tell more than the file, which may point to other files.
            identity["mesh.file"] = _fingerprint(base)
        if checkpoint is not None:
            _require_same(checkpoint.run["identity"], identity, settings)
        elif base is not None and settings.mesh is not None:
            return Beginning(mesh_problem(settings, refine(base, settings.mesh.refine)), identity)
    if checkpoint is None:
        return Beginning(case.problem, identity)
    if settings.mesh is None:
        problem, flow = case.problem, checkpoint.flow(inside(case.problem), lambda rows: rows)
    else:
        domain, carry = restore_domain(comm, checkpoint.stored, checkpoint.notes)
        problem = mesh_problem(settings, domain)
        flow = checkpoint.flow(inside(problem), carry)
    until = settings.solve.until
    if until != "steady" and until < (flow.time or 0.0):
        raise InputError(f"the run is already at t = {flow.time:g}, past until = {until:g}.")
    return Beginning(problem, identity, flow, checkpoint.run)


def check_request(case: Case, problem: Any) -> None:
    """Refuse what the case asks and its problem cannot give, without solving. Collective."""
    options = solve_options(settings_of(case))
    with located(case.path.name):
        states(problem, options)
        if options.adapts:
            adaptive_states(problem, options, options.workspace())
        if settings_of(case).output.optimise:
            walls_of(terrain_of(problem))


def _identity(case: Case) -> dict[str, Any]:
    settings = case.settings
    identity = {}
    for key, value in flattened(
        {name: settings[name] for name in PROBLEM_SECTIONS if name in settings}
    ):
        identity[key] = value
        if names_file(key, value) and key != "mesh.file":
            with located(Path(value).name):
                check_readable(Path(value))
            with Path(value).open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                identity[key] = f"a file with the hash {digest[:12]}"
    route = "an end time"
    if settings["solve"]["until"] == "steady":
        route = "steady, with output.every" if "every" in settings["output"] else "steady"
    return identity | {"solve.until": route}


def _fingerprint(domain: Domain) -> str:
    """A description that changes with any cell, label or name, but not with the partition."""
    corners = domain.corners.reshape(len(domain.cell_labels), 3 * domain.dimension + 3) + 0.0
    words = np.column_stack([corners.view(np.int64), domain.cell_labels, domain.facet_labels])
    mixed = np.zeros(len(words), dtype=np.uint64)
    for column in words.view(np.uint64).T:
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    summed = domain.comm.allreduce(int(mixed.sum())) % 2**64
    digest = hashlib.sha256(f"{summed} {domain.names}".encode()).hexdigest()
    return f"a mesh of {domain.cell_count} cells with the hash {digest[:12]}"


def _require_same(before: dict[str, Any], now: dict[str, Any], settings: Settings) -> None:
    """A key that the checkpoint lacks may be newer than it, and must then have its default."""
    chosen = dict(flattened(settings.model_dump(exclude_defaults=True)))

    def shown(value: object) -> str:
        return "not set" if value is None else str(value)[:70]

    differences = [
        f"{key} was {shown(before.get(key))} and is now {shown(now.get(key))}"
        for key in before | now
        if before.get(key) != now.get(key) and (key in before or key in chosen)
    ]
    if differences:
        raise InputError(
            f"the checkpoint is of another problem: {'; '.join(differences[:3])}. "
            "Undo that, or start a new run."
        )
