"""The extraction of a graph of tubes from the flux field of a state.

1. The cells that carry flow are gathered on rank 0, and give a fine graph. Under one load case and
   without a width this is a graph of slices (`slice_extraction`). Otherwise it is a graph of the
   ridges of the conductance (`ridge_extraction`).
2. The features of low persistence are removed (`simplification`), and a field without tubes is
   refused (`diffuse`).
3. The fluxes are corrected to satisfy Kirchhoff's law (`balancing`).
4. The nodes get their names, and the graph gets its totals (`naming`).
"""

from typing import Any

import networkx as nx

from physarum_fem import capabilities
from physarum_fem.base.parallel import on_root
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import NoNetworkError, counted, log_once
from physarum_fem.inputs.validation import validated
from physarum_fem.network.admissible_region import admissible_region_of, store_region
from physarum_fem.network.balancing import enforce_kirchhoff
from physarum_fem.network.diffuse import DIFFUSE_MESSAGE
from physarum_fem.network.inflows import StateInflows
from physarum_fem.network.naming import add_totals, named_network
from physarum_fem.network.ridge_extraction import prepare_ridge_extraction
from physarum_fem.network.slice_extraction import prepare_slice_extraction
from physarum_fem.network.tubes import TubeGraph
from physarum_fem.state import discretisation_of, features_of, solution_of


@validated()
def extract_network(state: MeshState) -> "nx.MultiGraph[Any]":
    """The tubes of a state, as a graph of sources, sinks and junctions. Collective.

    There is no threshold to set. A branch or a loop is kept if its persistence, the relative change
    in the field that would remove it, is at least 0.5. A warning gives the number of marginal
    features, which another mesh may decide differently. The manual's page on networks describes the
    method.

    Args:
        state: a state on a mesh.

    Returns:
        A NetworkX multigraph, the same on every rank. Lengths are in the unit of the mesh. Rates
        and fluxes are volumes per time, and under several load cases they are means.

        - A node has the coordinates `x`, `y` and `z`, the `rate` that enters there, and a `kind`:
          "source", "sink", "junction", or under several load cases "site" if its mean rate is zero.
        - An edge has a `length`, a `flux`, the node `tail` that the flow leaves, a `path` from
          that node with shape (points, 3), and a `persistence`. Under several load cases it also
          has `flux_rms`.
        - The dictionary `graph` has the total `length`, and the numbers of `junctions`, `loops` and
          `marginal` features. Unless the problem has a `growth`, it also has the `cost`, which is
          the sum of length x flux^(2 - mu), with the rms flux under several load cases.

    Raises:
        NoNetworkError: the flux is diffuse, or there is no flux.
        InputError: the domain is periodic, or the model has features that the message names.

    Example:
        >>> import physarum_fem as pf
        >>> domain = pf.box_mesh((0, 0), (1, 1), size=0.05)
        >>> sources = [pf.PointSource((0.2, 0.5), 1.0), pf.PointSource((0.8, 0.5), -1.0)]
        >>> network = pf.extract_network(pf.steady_state(pf.Problem(domain, sources)))
        >>> list(network.edges())
        [('source1', 'sink1')]
        >>> round(network.graph["length"], 1)
        0.6
    """
    problem = state.problem
    capabilities.EXTRACTION.require(features_of(problem))
    discretisation = discretisation_of(problem).at(state.time)
    inflows = StateInflows(discretisation, solution_of(state))
    if not (state.power > 0 and inflows.total_rate > 0):
        raise NoNetworkError("nothing flows." if state.total_conductance else "the tubes died out.")

    has_load_cases = discretisation.load_cases is not None
    # A general growth law has no mu, and its highest exponent takes the place of mu.
    mu = problem.mu if problem.mu else discretisation.system.law.traits.highest_exponent
    if has_load_cases or discretisation.width is not None:
        extract_tubes = prepare_ridge_extraction(state, inflows, mu)
    else:
        extract_tubes = prepare_slice_extraction(state, inflows, mu)

    def build_network() -> TubeGraph:
        tubes = extract_tubes()
        if not tubes.number_of_edges():
            raise NoNetworkError(DIFFUSE_MESSAGE)
        if not inflows.has_density:
            enforce_kirchhoff(tubes, is_distributed=inflows.is_distributed)
        network = named_network(tubes, has_load_cases=has_load_cases)
        add_totals(network, problem.mu, tubes.graph["marginal"])
        return network

    network = on_root(problem.comm, build_network)
    store_region(network, admissible_region_of(problem))
    if network.graph["marginal"]:
        log_once(
            problem.comm,
            f"The network has {counted(network.graph['marginal'], 'marginal feature')}, so another "
            "mesh may give other numbers of junctions and loops. A marginal feature is an edge "
            "with a persistence near 0.5, or a place where tubes merge into a sheet.",
        )
    return network
