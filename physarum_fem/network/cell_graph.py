"""The dual graph of the cells that carry flow, gathered on rank 0.

Its nodes are cells, and its links are the flows through the facets between them. All the cells
that contain one Dirac source form a single node.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from physarum_fem.base.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    lowest_connected_nodes,
    magnitude,
)
from physarum_fem.base.geometry import diameters, widths
from physarum_fem.continuum.discretisation import MeshDiscretisation

# A cell carries flow if more than this fraction of the weakest site's rate passes through it. It is
# a round value. A much larger one loses the flanks of weak tubes, and a smaller one gathers more
# cells on rank 0.
ACTIVE_FLOW_FRACTION = 1e-3
# The layers of neighbours that are added around the cells that carry flow. For mu <= 1 a tube may
# consist of several strands, and this small round number closes the gaps between them.
ACTIVE_HALO_LAYERS = 2
# Tubes lie in stretched cells if over a tenth of the flux is in cells with more than this ratio of
# diameter to width. It is a round value. In the built-in meshes the ratio is about 2 or less, in
# distorted ones it can exceed 3, and remeshing to an accuracy of 1e-2 gives about 9 or more.
MIN_STRETCHED_TUBE_ASPECT = 5
# Two inflows count as equal if they differ by this fraction of the flow through their cell. It is a
# round value, far above the error of the solver.
EQUAL_FACET_INFLOW_FRACTION = 1e-3


class CellGraph(NamedTuple):
    """A directed graph of cells and of the flows between neighbouring cells.

    Attributes:
        centres: the centre of each node's cell, or the position of its source, (nodes, 3).
        vertices: a global index for each corner of each node's cell, (nodes, corners). The cells of
            a Dirac source are contracted to one vertex at the source. The last corner of any other
            cell lies opposite the facet at which the most flow enters or leaves the domain.
        corners: the coordinates of those vertices, (nodes, corners, 3).
        sizes: the mean diameter of each node's cells, (nodes,).
        widths: the mean width of each node's cells, across their longest edges, (nodes,).
        volumes: the volume of each node, (nodes,).
        flux_integrals: the integral of |q| over each node, (nodes,).
        rates: the rate of the Dirac source at each node, or zero, (nodes,).
        inflows: the rate that enters at each node from any source or fixed pressure, (nodes,).
        tails, heads: the node that each link leaves, and the node that it enters, (links,).
        link_rates: the rate of flow along each link, which is not negative, (links,).
    """

    centres: FloatArray
    vertices: IntArray
    corners: FloatArray
    sizes: FloatArray
    widths: FloatArray
    volumes: FloatArray
    flux_integrals: FloatArray
    rates: FloatArray
    inflows: FloatArray
    tails: IntArray
    heads: IntArray
    link_rates: FloatArray

    def adjacency(self, link_values: FloatArray) -> csr_array:
        """The matrix (nodes, nodes) that holds each link's value at (tail, head)."""
        count = len(self.rates)
        return csr_array((link_values, (self.tails, self.heads)), shape=(count, count))

    def subgraph(self, is_kept: BoolArray) -> "CellGraph":
        """The subgraph that some nodes induce, with those nodes numbered from zero."""
        new_index = np.cumsum(is_kept) - 1
        is_link_kept = is_kept[self.tails] & is_kept[self.heads]
        return CellGraph(
            centres=self.centres[is_kept],
            vertices=self.vertices[is_kept],
            corners=self.corners[is_kept],
            sizes=self.sizes[is_kept],
            widths=self.widths[is_kept],
            volumes=self.volumes[is_kept],
            flux_integrals=self.flux_integrals[is_kept],
            rates=self.rates[is_kept],
            inflows=self.inflows[is_kept],
            tails=new_index[self.tails[is_link_kept]],
            heads=new_index[self.heads[is_link_kept]],
            link_rates=self.link_rates[is_link_kept],
        )


class _ActiveCells(NamedTuple):
    """The data of the cells that carry flow, with one row for each cell.

    Attributes:
        facets: the global index of each facet, (cells, facets of a cell).
        outflows: the rate that leaves the cell through each facet, with the same shape.
        facet_inflows: the rate that sources and fixed pressures put on each facet, likewise.
        sites: the site of the Dirac source in each cell, or -1.
        vertices: the global index of the vertex opposite each facet.
    """

    facets: IntArray
    outflows: FloatArray
    facet_inflows: FloatArray
    sites: IntArray
    vertices: IntArray
    corners: FloatArray
    volumes: FloatArray
    flux_norms: FloatArray


def representative_sites(
    discretisation: MeshDiscretisation, site_of_source: IntArray, site_rates: FloatArray
) -> IntArray:
    """For each site, the site with the largest absolute rate in its group. Collective.

    A site is a distinct position of Dirac sources. Two sites with nonzero rates are in one group if
    a cell contains both, or if a chain of such pairs connects them.
    """
    location = discretisation.source_term.points.location
    domain = discretisation.space.domain
    site_count = len(site_rates)
    local_pairs = np.stack([site_of_source[location.points], domain.rows[1][location.cells]])
    has_rate = site_rates[local_pairs[0]] != 0
    sites, global_cells = np.hstack(domain.comm.allgather(local_pairs[:, has_rate]))
    distinct_cells, cells = np.unique(global_cells, return_inverse=True)
    # The groups are the connected components of the bipartite graph of sites and cells.
    groups = lowest_connected_nodes(site_count + len(distinct_cells), sites, site_count + cells)[
        :site_count
    ]
    order = np.lexsort((-np.abs(site_rates), groups))
    return order[np.searchsorted(groups[order], groups)]


def gather_cell_graph(
    discretisation: MeshDiscretisation,
    flux: FloatArray,
    *,
    source_rates: FloatArray,
    site_of_source: IntArray,
    site_positions: FloatArray,
    site_rates: FloatArray,
    min_rate: float,
    layers: int,
) -> CellGraph | None:
    """The graph of the cells that carry flow on rank 0, and None on other ranks. Collective.

    Args:
        discretisation: the discretisation of the problem.
        flux: the flux on each element.
        source_rates: the rate in each row of the `location` of the Dirac sources.
        site_of_source: the site of each Dirac source.
        site_positions, site_rates: the position (sites, 3) and the rate (sites,) of each site.
        min_rate: a cell is included if a larger rate passes through it, or if it holds a source.
        layers: the number of layers of neighbours that are included round those cells.
    """
    space = discretisation.space
    element_data = discretisation.system.element_data
    location = discretisation.source_term.points.location
    cell_count = len(space.volumes)

    outflows = np.einsum("kvn,kn->vn", element_data.basis, flux * element_data.weights)
    outflows = outflows.reshape(len(outflows), space.elements_per_cell, cell_count).sum(axis=1)
    # The load that a Dirac source puts on a facet leaves the source's cell through that facet.
    np.add.at(outflows.T, location.cells, source_rates[:, None] * location.shape_values)

    site_of_cell = np.full(cell_count, -1)
    has_rate = site_rates[site_of_source[location.points]] != 0
    site_of_cell[location.cells[has_rate]] = site_of_source[location.points[has_rate]]
    # The sum over the facets counts the flow twice, as it enters and as it leaves.
    is_active = (np.abs(outflows).sum(axis=0) > 2 * min_rate) | (site_of_cell >= 0)
    is_active = element_data.widened(np.tile(is_active, space.elements_per_cell), layers)[
        :cell_count
    ]

    domain = space.domain
    local_cells = _ActiveCells(
        facets=element_data.nodes[:, :cell_count].T[is_active],
        outflows=outflows.T[is_active],
        facet_inflows=space.at_cells(element_data.outflow(flux)).T[is_active],
        sites=site_of_cell[is_active],
        vertices=domain.rows[0][domain.vertices[is_active]],
        corners=domain.corners[is_active],
        volumes=space.volumes[is_active],
        flux_norms=magnitude(space.to_space(flux).T)[is_active],
    )
    parts = element_data.comm.gather(local_cells)
    if parts is None:
        return None
    cells = _ActiveCells._make(map(np.concatenate, zip(*parts, strict=True)))
    return _dual_graph(cells, site_positions, site_rates)


def _inlet_facets(cells: _ActiveCells) -> IntArray:
    """The facet of each cell at which the most flow enters or leaves the domain.

    Of facets with about equal inflows, it is the one whose opposite vertex is nearest the centroid.
    """
    inflows = np.abs(cells.facet_inflows)
    margins = EQUAL_FACET_INFLOW_FRACTION * (inflows + np.abs(cells.outflows)).max(axis=1)
    is_largest = inflows >= (inflows.max(axis=1) - margins)[:, None]
    distances = np.linalg.norm(cells.corners - cells.corners.mean(axis=1, keepdims=True), axis=2)
    return np.where(is_largest, distances, np.inf).argmin(axis=1)


def _contracted_at_sites(
    cells: _ActiveCells, site_positions: FloatArray
) -> tuple[IntArray, FloatArray]:
    """The arrays `vertices` and `corners` of a `CellGraph`, with a row for each cell."""
    corner_count = cells.vertices.shape[1]
    first_corners = _inlet_facets(cells) + 1
    order = (first_corners[:, None] + np.arange(corner_count)) % corner_count
    vertices = np.take_along_axis(cells.vertices, order, axis=1)
    corners = np.take_along_axis(cells.corners, order[:, :, None], axis=1)

    has_site = cells.sites >= 0
    own_sites = cells.sites[has_site, None]
    site_of_vertex = np.full(vertices.max(initial=0) + 1, -1)
    np.maximum.at(site_of_vertex, vertices[has_site], own_sites)
    sites = site_of_vertex[vertices]
    # The cells of two sites may share a vertex.
    sites[has_site] = own_sites
    is_contracted = sites >= 0
    corners[is_contracted] = site_positions[sites[is_contracted]]
    return np.where(is_contracted, -1 - sites, vertices), corners


def _dual_graph(
    cells: _ActiveCells, site_positions: FloatArray, site_rates: FloatArray
) -> CellGraph:
    """The graph of some gathered cells. A *side* is a facet as seen from one of its cells."""
    # The cells of one site share a negative key, and every other cell has a key of its own.
    cell_keys = np.where(cells.sites >= 0, -1 - cells.sites, np.arange(len(cells.sites)))
    keys, first_cell, node_of_cell = np.unique(cell_keys, return_index=True, return_inverse=True)
    node_of_side = np.repeat(node_of_cell, cells.facets.shape[1])
    facet_of_side = cells.facets.ravel()
    outflows = cells.outflows.ravel()

    # Each facet is owned by one node: by the node of a Dirac source if it touches one, since the
    # source loads the facet, and otherwise by the cell with the largest flow through the facet.
    order = np.lexsort((-np.abs(outflows), keys[node_of_side] >= 0))
    owning_sides = order[np.unique(facet_of_side[order], return_index=True)[1]]
    owner_of_facet = node_of_side[owning_sides]
    owner_of_side = owner_of_facet[np.searchsorted(facet_of_side[owning_sides], facet_of_side)]
    is_link = node_of_side != owner_of_side
    is_outward = outflows > 0

    # A node without a source has the site -1, which selects the zeros that are appended here.
    site_of_node = np.maximum(-1 - keys, -1)
    source_positions = np.vstack([site_positions, np.zeros(3)])[site_of_node]
    facet_inflows = cells.facet_inflows.ravel()[owning_sides]
    centres = cells.corners.mean(axis=1)[first_cell]
    cell_counts = np.bincount(node_of_cell)
    vertices, corners = _contracted_at_sites(cells, site_positions)
    return CellGraph(
        centres=np.where(keys[:, None] < 0, source_positions, centres),
        vertices=vertices[first_cell],
        corners=corners[first_cell],
        sizes=np.bincount(node_of_cell, diameters(cells.corners)) / cell_counts,
        widths=np.bincount(node_of_cell, widths(cells.corners)) / cell_counts,
        volumes=np.bincount(node_of_cell, cells.volumes),
        flux_integrals=np.bincount(node_of_cell, cells.volumes * cells.flux_norms),
        rates=np.append(site_rates, 0.0)[site_of_node],
        inflows=np.bincount(owner_of_facet, facet_inflows, len(keys)).astype(float),
        tails=np.where(is_outward, node_of_side, owner_of_side)[is_link],
        heads=np.where(is_outward, owner_of_side, node_of_side)[is_link],
        link_rates=np.abs(outflows)[is_link],
    )
