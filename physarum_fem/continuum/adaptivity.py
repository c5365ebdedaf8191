"""Refining where the bounds disagree, until they guarantee an accuracy. All collective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physarum_fem import limits
from physarum_fem.continuum.bounds import Bounds, Continuous, Prover, require_guarantee
from physarum_fem.continuum.problem import MeshState, Problem, on_finer
from physarum_fem.errors import ConvergenceError, positive
from physarum_fem.meshing.refinement import Refinement, refine_cells
from physarum_fem.parallel import threshold, total
from physarum_fem.solve import states
from physarum_fem.solvers.linear.solver import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.system import Flow
from physarum_fem.state import flow_of, inside, state_of

MAX_CELLS = 1_000_000
# The marked cells hold at most this share of the gap between the bounds. Refining them closes
# about GAIN of their part, so less is marked when less is still needed.
MOST_MARKED, LEAST_MARKED, GAIN = 0.5, 0.2, 0.45
# By default each level is solved to this share of the accuracy.
SOLVER_SHARE = 0.1


class Level(NamedTuple):
    """One mesh of an adaptive solve. `error` bounds the relative error of its power."""

    cells: int
    power: float
    bounds: Bounds
    error: float
    factorisations: int


@dataclass(frozen=True)
class AdaptiveResult:
    """The steady state on the last mesh, and the levels that led to it."""

    state: MeshState
    levels: list[Level]

    @property
    def bounds(self) -> Bounds:
        """The bounds of the last level."""
        return self.levels[-1].bounds


def adapt(
    problem: Problem,
    accuracy: float,
    *,
    max_cells: int = MAX_CELLS,
    tolerance: float | None = None,
    monitor: Callable[[Level], object] | None = None,
) -> AdaptiveResult:
    """The steady state on a mesh refined until its power is guaranteed to this relative accuracy.

    Collective. `tolerance` is that of each level's solves, by default a tenth of the accuracy.
    `monitor` is called with each level.

    Raises:
        InputError: no bounds can be guaranteed for the problem.
        ConvergenceError: the next mesh would pass `max_cells`. Its `state` is the last one.
    """
    default = SOLVER_SHARE * positive("accuracy", accuracy)
    options, levels = Options(tolerance=default if tolerance is None else tolerance), list[Level]()
    for state, level in adaptive_states(problem, options, options.workspace(), accuracy, max_cells):
        if level is not None:
            levels.append(level)
            result = AdaptiveResult(state, levels)
            if monitor is not None:
                monitor(level)
    return result


def adaptive_states(
    problem: Problem,
    options: Options,
    workspace: Workspace,
    accuracy: float,
    max_cells: int,
    start: MeshState | None = None,
) -> Iterator[tuple[MeshState, Level | None]]:
    """Every iteration on every mesh. The last on each mesh comes with its level."""
    require_guarantee(problem)
    limits.CELLS.check("max_cells", positive("max_cells", max_cells), problem.comm.size)
    continuous = None
    while True:
        before = workspace.factorisations
        for state in states(problem, options, start, workspace):
            if state.status != "converged":
                yield state, None
        flow = flow_of(state)
        prover = Prover(problem, flow, workspace)
        # The last level's continuous pressure still gives a lower bound, which may be enough.
        proof = None if continuous is None else prover.certify(continuous)
        if proof is None or _error(proof.bounds, flow.power) > accuracy:
            proof = prover.certify(prover.solve(options.tolerance, continuous))
        error = _error(proof.bounds, flow.power)
        cells = problem.domain.cell_count
        level = Level(cells, flow.power, proof.bounds, error, workspace.factorisations - before)
        if error <= accuracy:
            yield state_of(problem, flow, workspace), level
            return
        yield state_of(problem, replace(flow, status="running"), workspace), level

        share = min(max((1 - accuracy / error) / GAIN, LEAST_MARKED), MOST_MARKED)
        gaps, comm = proof.indicator, problem.comm
        least = threshold(comm, gaps, gaps, share * total(comm, gaps))
        refinement = refine_cells(problem.domain, gaps >= least)
        if refinement.domain.cell_count > max_cells:
            failure = ConvergenceError(
                f"the power is guaranteed to {error:.2g}, not {accuracy:g}, on {cells} cells, and "
                f"the next mesh would pass max_cells = {max_cells}. Raise it, or ask for less."
            )
            failure.state = state_of(problem, replace(flow, status="not_converged"), workspace)
            raise failure
        problem, carried = _carry(problem, refinement, replace(flow, residual=min(error, 1.0)))
        start = state_of(problem, carried, workspace)
        continuous = Continuous(refinement.interpolate(proof.continuous.pressure), carried.residual)


def _error(bounds: Bounds, power: float) -> float:
    width = max(bounds.upper, power) - min(bounds.lower, power)
    return width / bounds.lower if bounds.lower > 0 else np.inf if width > 0 else 0.0


def _carry(coarse: Problem, refinement: Refinement, flow: Flow) -> tuple[Problem, Flow]:
    """The finer problem, and the flow on it."""
    fine, inner = on_finer(coarse, refinement, resample=False), inside(coarse)
    rows = {name: refinement.inherit(values) for name, values in inner.pack(flow).items()}
    pressure = refinement.interpolate(inner.space.vertex_values(flow.pressure))
    rows["pressure"] = (pressure.sum(axis=1, keepdims=True) - pressure) / fine.domain.dimension
    return fine, replace(flow, **inside(fine).unpack(rows))
