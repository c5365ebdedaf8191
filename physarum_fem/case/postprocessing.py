"""The results that a run computes after its last state is saved.

They are the bounds on the power, the table of edges, the extracted network, its measures and the
picture. Each imports its own libraries, so that a run loads only the libraries that it uses.
"""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from physarum_fem.base.parallel import on_root
from physarum_fem.case.case import Case, settings_of
from physarum_fem.case.picture import write_picture
from physarum_fem.case.settings import solve_options
from physarum_fem.errors import ConvergenceError, InputError, NoNetworkError, log_once, logger
from physarum_fem.output.storage import atomically
from physarum_fem.solvers.options import STEADY_TOLERANCE
from physarum_fem.state import State, discretisation_of, solution_of, spans_decades

if TYPE_CHECKING:
    from physarum_fem.continuum.levels import Level
    from physarum_fem.network.tubes import TubeGraph

# A function that gives a context whose time is counted under "solve" or "output".
type PhaseTimer = Callable[[str], AbstractContextManager[None]]


def postprocess(
    case: Case, folder: Path, state: State[Any], levels: list["Level"], timing: PhaseTimer
) -> dict[str, Any]:
    """Write the remaining files, and return the remaining entries of the summary. Collective.

    Args:
        case: the case of the run.
        folder: the output folder.
        state: the last state, which need not have converged.
        levels: the completed levels of an adaptive run, and otherwise an empty list.
        timing: the timer of the run.
    """
    settings = settings_of(case)
    entries = _accuracy_entries(case, state, levels, timing)
    if settings.graph is None:
        entries |= _defect_entries(state)
    with timing("output"):
        if settings.graph is not None:
            _write_edge_table(folder, state)
        entries |= _network_entries(case, folder, state)
        if settings.output.picture:
            on_root(case.comm, lambda: write_picture(folder, case, spans_decades(state.problem)))
    return entries


def _accuracy_entries(
    case: Case, state: State[Any], levels: list["Level"], timing: PhaseTimer
) -> dict[str, Any]:
    """The entries for the levels, the bounds or an estimate, if the run has any. Collective."""
    settings = settings_of(case)
    entries: dict[str, Any] = {}
    if levels:
        from physarum_fem.continuum.levels import level_entries

        entries["levels"] = [level_entries(level) for level in levels]
    is_single_mesh = settings.graph is None and not levels
    if levels and levels[-1].bounds is not None:
        entries["bounds"] = levels[-1].bounds
        entries["error"] = levels[-1].error
    elif levels and levels[-1].estimate is not None:
        entries["bounds"] = None
        entries["estimate"] = levels[-1].estimate
        entries["estimated_error"] = levels[-1].estimated_error
    elif settings.solve.bounds and state.status != "not_converged":
        tolerance = max(solve_options(settings).tolerance, STEADY_TOLERANCE)
        with timing("solve"):
            entries["bounds"] = _bounds(state, tolerance)
    elif state.status == "converged" and is_single_mesh and not _reason_without_bounds(state):
        hint = "This power has a discretisation error. To bound it, add --set solve.bounds=true."
        log_once(case.comm, hint, logging.INFO)
    return entries


def _defect_entries(state: State[Any]) -> dict[str, Any]:
    """The entry `mesh_defects`, if the mesh is not conforming. Collective."""
    from physarum_fem.meshing.conformity.defects import defects_of, defects_text

    defects = defects_of(state.problem.mesh)
    return {"mesh_defects": defects_text(defects)} if any(defects) else {}


def _network_entries(case: Case, folder: Path, state: State[Any]) -> dict[str, Any]:
    """Write the network's files, and return the entries `network` and `measures`. Collective."""
    settings = settings_of(case)
    is_graph = settings.graph is not None
    is_finished = state.status != "not_converged"
    wants_network = settings.output.network and is_finished
    wants_measures = settings.output.measures and is_finished
    entries: dict[str, Any] = {}
    network = None
    if (wants_network or wants_measures) and not is_graph:
        network = _extract_network(state, settings.output.optimise)
    if wants_network:
        entries["network"] = None if network is None else dict(network.graph)
    on_root(case.comm, lambda: _write_network(folder, network if wants_network else None))
    if wants_measures:
        measured = state if is_graph else network
        entries["measures"] = on_root(case.comm, lambda: _measures(measured))
    return entries


def _write_edge_table(folder: Path, state: State[Any]) -> None:
    from physarum_fem.graph.io.edge_lists import write_edges

    with atomically(folder / "edges.csv") as path, path.open("w", encoding="utf-8") as file:
        fields = discretisation_of(state.problem).fields(solution_of(state))
        write_edges(file, state.problem.graph, fields.on_cells)


def _write_network(folder: Path, network: "TubeGraph | None") -> None:
    """Write the files of a network. Without a network, remove those of an earlier run."""
    if network is None:
        for name in ("network.graphml", "network.vtu"):
            (folder / name).unlink(missing_ok=True)
    else:
        from physarum_fem.network.graphml import write_network

        write_network(folder, network)


def _extract_network(state: Any, optimise: bool) -> "TubeGraph | None":
    """The network of a state on a mesh, or None with a warning if it has none. Collective."""
    from physarum_fem.network.extraction import extract_network
    from physarum_fem.network.optimisation import optimise_network

    comm = state.problem.comm
    network = None
    try:
        network = extract_network(state)
        if optimise:
            network = on_root(comm, partial(optimise_network, network))
    except NoNetworkError as error:
        log_once(comm, f"No network: {error}")
    except InputError as error:
        log_once(comm, f"The network is as it was extracted: {error}")
    return network


def _measures(network: Any) -> dict[str, float] | None:
    """The measures of a network or of a graph's state, or None if there are none."""
    from physarum_fem.graph.metrics import measures

    if network is None:
        return None
    try:
        return measures(network)
    except InputError as error:
        logger.warning(f"No measures: {error}")
        return None


def _reason_without_bounds(state: State[Any]) -> str | None:
    from physarum_fem.continuum.error_bounds import reason_without_bounds

    return reason_without_bounds(state.problem)


def _bounds(state: Any, tolerance: float) -> tuple[float, float] | None:
    """The bounds on the exact power, or None with a warning if there are none. Collective."""
    from physarum_fem.continuum.error_bounds import power_bounds

    reason = _reason_without_bounds(state)
    if reason is None:
        try:
            return power_bounds(state, tolerance=tolerance)
        except ConvergenceError as error:
            reason = str(error).rstrip(".")
        except InputError as error:
            # Only the enclosures of an expression can show that it has a pole or a zero.
            text = str(error)
            log_once(state.problem.comm, text[0].upper() + text[1:])
            return None
    log_once(state.problem.comm, f"No bounds are given, because {reason}.")
    return None
