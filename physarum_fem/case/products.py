"""What a run adds once its last state is safe: bounds, an edge list, a network and a picture."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.settings import solve_options
from physarum_fem.continuum.adaptivity import Level
from physarum_fem.continuum.bounds import obstacle, power_bounds
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import ConvergenceError, InputError, NoNetworkError, tell
from physarum_fem.graph.edge_lists import write_edges
from physarum_fem.graph.problem import GraphState
from physarum_fem.network.extraction import extract_network
from physarum_fem.network.graphml import write_network
from physarum_fem.network.optimisation import optimise_network
from physarum_fem.output.storage import atomically
from physarum_fem.parallel import on_root
from physarum_fem.solvers.options import STEADY_TOLERANCE
from physarum_fem.state import State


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
                write_edges(file, state.problem.graph, state.conductance, state.flux)
        network = None
        if settings.output.network and done and isinstance(state, MeshState):
            try:
                network = extract_network(state)
                if settings.output.optimise:
                    network = on_root(comm, partial(optimise_network, network))
            except NoNetworkError as error:
                tell(comm, f"No network: {error}")
            except InputError as error:
                tell(comm, f"The network is as it was extracted: {error}")
            entries["network"] = None if network is None else dict(network.graph)
        on_root(comm, lambda: write_network(folder, network))
        if settings.output.picture:
            on_root(comm, lambda: _picture(folder, case))
    return entries


def _bounds(state: State[Any], tolerance: float) -> tuple[float, float] | None:
    reason = obstacle(state.problem)
    if reason is None and isinstance(state, MeshState):
        try:
            return power_bounds(state, tolerance=tolerance)
        except ConvergenceError as error:
            reason = str(error).rstrip(".")
    tell(state.problem.comm, f"No bounds are given, because {reason}.")
    return None


def _picture(folder: Path, case: Case) -> None:
    try:
        from physarum_fem.pictures.plots import plot

        with atomically(folder / "conductance.png") as path:
            # Branches for mu > 1 differ by orders of magnitude.
            plot(folder, path=path, log=settings_of(case).model.mu > 1)
    except Exception as error:
        # No fault in a picture may cost the results.
        tell(case.comm, f"The results are saved, but no picture could be made: {error}")
