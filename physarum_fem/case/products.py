"""What a run adds once its last state is safe: bounds, edges, a network, measures and a picture."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from physarum_fem.base.parallel import on_root
from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.settings import solve_options
from physarum_fem.continuum.adaptivity import Level
from physarum_fem.continuum.bounds import obstacle, power_bounds
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import ConvergenceError, InputError, NoNetworkError, logger, tell
from physarum_fem.graph.edge_lists import write_edges
from physarum_fem.graph.metrics import measures
from physarum_fem.graph.problem import GraphState
from physarum_fem.network.extraction import extract_network
from physarum_fem.network.graphml import write_network
from physarum_fem.network.optimisation import optimise_network
from physarum_fem.network.tubes import Tubes
from physarum_fem.output.storage import atomically
from physarum_fem.solvers.options import STEADY_TOLERANCE
from physarum_fem.state import State, flow_of, inside, spans_decades


def finish(
    case: Case,
    folder: Path,
    state: State[Any],
    levels: list[Level],
    timing: Callable[[str], AbstractContextManager[None]],
) -> dict[str, Any]:
    """Write the remaining files, and return the remaining entries of the summary. Collective."""
    settings, comm, entries = settings_of(case), case.comm, dict[str, Any]()
    done = state.status != "not_converged"
    if levels:
        entries["levels"] = [level._asdict() for level in levels]
    if levels and levels[-1].bounds is not None:
        entries |= {"bounds": levels[-1].bounds, "error": levels[-1].error}
    elif settings.solve.bounds and done:
        with timing("solve"):
            entries["bounds"] = _bounds(
                state, max(solve_options(settings).tolerance, STEADY_TOLERANCE)
            )
    elif state.status == "converged" and not levels and obstacle(state.problem) is None:
        hint = "This power has the mesh's error. To bound that, add --set solve.bounds=true."
        tell(comm, hint, logging.INFO)
    with timing("output"):
        if isinstance(state, GraphState):
            with atomically(folder / "edges.csv") as path, path.open("w", encoding="utf-8") as file:
                fields = inside(state.problem).fields(flow_of(state)).on_cells
                write_edges(file, state.problem.graph, fields)
        output, network = settings.output, None
        if (output.network or output.measures) and done and isinstance(state, MeshState):
            network = _network(state, output.optimise)
        if output.network and done:
            entries["network"] = None if network is None else dict(network.graph)
        on_root(comm, lambda: write_network(folder, network if output.network else None))
        if output.measures and done:
            measured = state if isinstance(state, GraphState) else network
            entries["measures"] = on_root(comm, lambda: _measures(measured))
        if output.picture:
            on_root(comm, lambda: _picture(folder, case, spans_decades(state.problem)))
    return entries


def _network(state: MeshState, optimise: bool) -> Tubes | None:
    comm, network = state.problem.comm, None
    try:
        network = extract_network(state)
        if optimise:
            network = on_root(comm, partial(optimise_network, network))
    except NoNetworkError as error:
        tell(comm, f"No network: {error}")
    except InputError as error:
        tell(comm, f"The network is as it was extracted: {error}")
    return network


def _measures(network: GraphState | Tubes | None) -> dict[str, float] | None:
    try:
        return None if network is None else measures(network)
    except InputError as error:
        logger.warning(f"No measures: {error}")
        return None


def _bounds(state: State[Any], tolerance: float) -> tuple[float, float] | None:
    reason = obstacle(state.problem)
    if reason is None and isinstance(state, MeshState):
        try:
            return power_bounds(state, tolerance=tolerance)
        except ConvergenceError as error:
            reason = str(error).rstrip(".")
    tell(state.problem.comm, f"No bounds are given, because {reason}.")
    return None


def _picture(folder: Path, case: Case, log: bool) -> None:
    try:
        from physarum_fem.pictures.plots import plot

        with atomically(folder / "conductance.png") as path:
            plot(folder, path=path, log=log)
    except Exception as error:
        # No fault in a picture may cost the results.
        tell(case.comm, f"The results are saved, but no picture could be made: {error}")
