"""Ready-made graphs: the examples of Sole and Pla-Mauri, and lattices that approximate a domain."""

import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from physarum_fem.base import limits
from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space, unique_rows
from physarum_fem.base.geometry import volumes
from physarum_fem.errors import InputError, positive
from physarum_fem.graph.graph import Graph, with_cells
from physarum_fem.inputs.converters import FilePath, array, is_path, points
from physarum_fem.inputs.geo.maps import (
    DEGREE_TOLERANCE,
    Chart,
    chart_of_box,
    first_at_same_place,
    is_polar,
    longitudes_near,
)
from physarum_fem.inputs.tables.reader import is_table
from physarum_fem.inputs.tables.sites import SiteFrame, sites_of
from physarum_fem.inputs.validation import validated

if TYPE_CHECKING:
    import dolfinx

    from physarum_fem.meshing.domain import Domain

# A jittered point moves along each axis by at most this fraction of the spacing. It is a round
# value. At 0.5 two neighbours could meet, and a small value would keep the directions of the grid.
MAX_JITTER_FRACTION = 0.35
# A required node coincides with a point of a jittered lattice if their distance is below this
# fraction of the longer side of the box. It is a round value, well above rounding error.
COINCIDENT_LATTICE_POINT_TOLERANCE = 1e-9


@validated(lengths=array)
def ring(lengths: tuple[float, float] = (42.0, 13.0)) -> Graph:
    """Two parallel edges, the arcs of a ring, from the node "source" to the node "sink".

    Args:
        lengths: the lengths of the two arcs.

    Returns:
        A graph of two nodes and two edges, whose cross-sections are 1.

    Example:
        >>> import physarum_fem as pf
        >>> ring = pf.graph.ring()
        >>> ring.edges, ring.lengths.tolist()
        ([('source', 'sink'), ('source', 'sink')], [42.0, 13.0])
    """
    positions = {"source": (0, 0), "sink": (1, 0)}
    return Graph.from_edges([("source", "sink")] * 2, lengths, positions=positions)


@validated(lengths=array)
def tee(lengths: tuple[float, float, float] = (1.0, 1.0, 1.0)) -> Graph:
    """A T, with edges from "source" to "junction", and from there to "sink" and to "dead_end".

    Args:
        lengths: the lengths of the three edges, in that order.

    Returns:
        A graph of four nodes and three edges, whose cross-sections are 1.

    Example:
        >>> import physarum_fem as pf
        >>> pf.graph.tee().edges
        [('source', 'junction'), ('junction', 'sink'), ('junction', 'dead_end')]
    """
    edges = [("source", "junction"), ("junction", "sink"), ("junction", "dead_end")]
    positions = {"source": (0, -1), "junction": (0, 0), "sink": (-1, 0), "dead_end": (1, 0)}
    return Graph.from_edges(edges, lengths, positions=positions)


@validated()
def binary_tree(depth: int) -> Graph:
    """A tree with edges from "root" to "L" and "R", from "L" to "LL" and "LR", and so on.

    Args:
        depth: the number of edges from the root to a leaf.

    Returns:
        A graph of 2^(depth + 1) - 1 nodes. All its lengths and cross-sections are 1.

    Example:
        >>> import physarum_fem as pf
        >>> pf.graph.binary_tree(2).nodes
        ['root', 'L', 'R', 'LL', 'LR', 'RL', 'RR']
    """
    # The exponent is capped, because a larger power of 2 could overflow.
    size = 2.0 ** min(_positive_integer("depth", depth) + 1, 900)
    limits.CELLS.check(f"depth = {depth}", size)
    edges = []
    positions = {"root": (0.0, 0.0)}
    for level in range(1, depth + 1):
        offset = depth / 2 ** (level + 1)
        for turns in itertools.product("LR", repeat=level):
            node = "".join(turns)
            parent = "root" if level == 1 else node[:-1]
            x, y = positions[parent]
            positions[node] = (x + 1, y + offset if turns[-1] == "L" else y - offset)
            edges.append((parent, node))
    return Graph.from_edges(edges, 1.0, positions=positions)


@validated()
def square_lattice(divisions: int) -> Graph:
    """A square lattice with the spacing h on the unit square.

    The cross-section of an edge is h, or h/2 if the edge lies on the boundary.

    Args:
        divisions: the number of steps along a side, which is 1/h.

    Returns:
        A graph with `positions` and `volumes`. The node at (i h, j h) is named by the number
        i + j (divisions + 1).

    Example:
        >>> import physarum_fem as pf
        >>> lattice = pf.graph.square_lattice(4)
        >>> lattice
        <Graph of 25 nodes and 40 edges>
        >>> lattice.nearest((0.5, 0.25))
        7
    """
    points, areas = _unit_square_grid(divisions, neighbours=4)
    tails, heads = _grid_edges(divisions, [(1, 0), (0, 1)])
    midpoints = (points[tails] + points[heads]) / 2
    is_on_boundary = ((midpoints == 0) | (midpoints == 1)).any(axis=1)
    cross_sections = np.where(is_on_boundary, 0.5, 1.0) / divisions
    return _lattice(points, tails, heads, cross_sections / divisions, areas)


@validated()
def triangular_lattice(divisions: int) -> Graph:
    """A lattice of equilateral triangles on the rhombus with the sides (1, 0) and (1/2, sqrt(3)/2).

    The cross-section of an edge is 8/9 of the area of its triangles, divided by its length. For
    mu = 2/3, the steady state then tends to the isotropic steady state as the lattice is refined.

    Args:
        divisions: the number of steps along a side.

    Returns:
        A graph with `positions` and `volumes`, whose (divisions + 1)^2 nodes are numbered from 0.

    Example:
        >>> import physarum_fem as pf
        >>> pf.graph.triangular_lattice(2)
        <Graph of 9 nodes and 16 edges>
    """
    points, _ = _unit_square_grid(divisions, neighbours=6)
    row = divisions + 1
    lower_left = np.arange(len(points)).reshape(row, row)[:-1, :-1].reshape(-1, 1)
    corner_offsets = ([0, 1, row], [1, row + 1, row])
    triangles = np.concatenate([lower_left + offsets for offsets in corner_offsets])
    sheared = points @ [[1, 0], [0.5, math.sqrt(3) / 2]]
    return with_cells(_edges_of_simplices(in_space(sheared), triangles, 8 / 9), triangles)


@validated()
def stencil_lattice(divisions: int, radius: int) -> Graph:
    """The nodes of `square_lattice`, with edges in more directions.

    A node is joined to the node that lies (i, j) steps away if i and j have no common divisor, and
    neither exceeds the radius in size. The edges of each direction have a volume in proportion to
    the angle that the direction covers.

    As h falls and the radius grows, the steady power for mu < 1 tends to the power of the isotropic
    model times (2 m)^(mu - 1). Here m is the mean of abs(cos)^p over all angles, and
    p = (2 - mu) / (1 - mu). This factor is 1.085 at mu = 1/2, and tends to 1 as mu tends to 0 or 1.

    Args:
        divisions: the number of steps along a side, which is 1/h.
        radius: how many steps an edge may span along each axis. The radii 1, 2, 3, 4 and 5 give a
            node 8, 16, 32, 48 and 80 neighbours.

    Returns:
        A graph with `positions` and `volumes`, whose nodes are numbered as in `square_lattice`.

    Example:
        The node 12 lies at the centre, and has 16 neighbours.

        >>> import physarum_fem as pf
        >>> lattice = pf.graph.stencil_lattice(4, radius=2)
        >>> sum(12 in edge for edge in lattice.edges)
        16
    """
    if _positive_integer("radius", radius) > _positive_integer("divisions", divisions):
        raise InputError(
            f"radius = {radius} is wider than the lattice, which has divisions = {divisions}."
        )
    # A fraction 6 / pi^2 of all pairs of integers is coprime, and 4 times that is about 2.5.
    points, areas = _unit_square_grid(divisions, neighbours=2.5 * (radius + 1) ** 2)
    offsets = range(-radius, radius + 1)
    # Of two opposite steps, only the one in the upper half plane is listed.
    steps = [(i, j) for i in offsets for j in offsets if math.gcd(i, j) == 1 and (j, i) > (0, 0)]
    steps.sort(key=lambda step: math.atan2(step[1], step[0]))
    angles = np.array([math.atan2(j, i) for i, j in steps])
    covered_angles = ((np.roll(angles, -1) - np.roll(angles, 1)) % math.pi) / 2
    edge_counts = [(divisions + 1 - abs(i)) * (divisions + 1 - j) for i, j in steps]
    weights = np.repeat(2 * covered_angles / math.pi, edge_counts) / divisions**2
    tails, heads = _grid_edges(divisions, steps)
    return _lattice(points, tails, heads, weights, areas)


def _as_points_or_table(name: str, value: Any) -> Any:
    """The converter for the `nodes` of `jittered_lattice`."""
    if is_path(value) or is_table(value):
        return value
    return points(name, value)


@validated(box=points, nodes=_as_points_or_table)
def jittered_lattice(
    divisions: int,
    box: ArrayLike = ((0, 0), (1, 1)),
    seed: int = 0,
    nodes: ArrayLike | FilePath = (),
    *,
    degrees: bool = False,
) -> Graph:
    """The Delaunay edges of a square grid whose points are moved at random, as Tero et al. used.

    Every cross-section is 1. The points on the boundary move only along the boundary.

    Args:
        divisions: the number of steps along the longer side of the box.
        box: the lower and the upper corner of the box, with shape (2, 2).
        seed: the seed of the random moves. One seed always gives the same graph.
        nodes: points that must be nodes, with shape (n, 2) or as a table of `x` and `y`. Each
            replaces the nearest point of the lattice. A point on the boundary is replaced only if
            the two coincide.
        degrees: whether the box and the nodes are in longitude and latitude. The lengths are then
            in metres.

    Returns:
        A graph with `positions` and `volumes`, whose nodes are numbered from 0.

    Example:
        >>> import physarum_fem as pf
        >>> lattice = pf.graph.jittered_lattice(4, nodes=[(0.5, 0.5)])
        >>> len(lattice.nodes)
        25
        >>> lattice.positions[lattice.nearest((0.5, 0.5))].tolist()
        [0.5, 0.5, 0.0]
    """
    if seed < 0:
        raise InputError(f"seed must be zero or more, not {seed}.")
    corners = np.array(box, dtype=float)
    if corners.shape != (2, 2) or (corners[1] <= corners[0]).any():
        raise InputError(
            f"box needs a lower and an upper corner in the plane, not {corners.tolist()}."
        )
    chart = chart_of_box(corners) if degrees else None
    # Away from the equator, a degree of longitude is shorter than a degree of latitude.
    x_scale = math.cos(math.radians(corners[:, 1].mean())) if degrees else 1
    axis_scales = np.array([x_scale, 1])

    sides = corners[1] - corners[0]
    is_periodic = degrees and sides[0] >= 360 - DEGREE_TOLERANCE
    offsets, is_interior = _jittered_grid(divisions, sides, axis_scales, seed, is_periodic)
    required = _required_nodes(nodes, corners, chart)
    if required.size:
        offsets = _with_required_nodes(offsets, is_interior, required, corners)
    positions = offsets + corners[0]
    triangles = scipy.spatial.Delaunay(offsets * axis_scales).simplices
    if degrees and is_polar(corners):
        positions, triangles = _joined_on_globe(positions, triangles)
    if chart is not None:
        positions = chart.to_plane(positions)
    graph = _edges_of_simplices(in_space(positions), triangles, 1.0)
    graph = replace(graph, cross_sections=np.ones_like(graph.lengths), chart=chart)
    return with_cells(graph, triangles)


def _required_nodes(nodes: Any, corners: FloatArray, chart: Chart | None) -> FloatArray:
    """The points that must be nodes. Of equivalent longitudes, that nearest to the box is taken."""
    if is_path(nodes) or is_table(nodes):
        nodes = [site.place[:2] for site in sites_of(nodes, SiteFrame(chart), "nodes")]
    required = np.array(nodes, dtype=float)
    if chart is not None and required.size:
        required[:, 0] = longitudes_near(required[:, 0], corners[:, 0].mean())
    return required


def _joined_on_globe(places: FloatArray, triangles: IntArray) -> tuple[FloatArray, IntArray]:
    """Points in degrees with one for each place, and the triangles that keep three corners."""
    first, nodes = np.unique(first_at_same_place(places, DEGREE_TOLERANCE), return_inverse=True)
    triangles = nodes[triangles]
    return places[first], triangles[np.diff(np.sort(triangles)).all(axis=1)]


def _jittered_grid(
    divisions: int, sides: FloatArray, axis_scales: FloatArray, seed: int, is_periodic: bool
) -> tuple[FloatArray, BoolArray]:
    """The randomly moved points of a grid in a box with these sides.

    `axis_scales` is the true length of a unit along each axis. If the grid is periodic, the
    points on its left and its right side move alike.

    Returns:
        The offsets of the points from the lower corner, with shape (points, 2), and whether each
        point lies in the interior of the box.
    """
    true_sides = sides * axis_scales
    counts = _positive_integer("divisions", divisions) * true_sides / true_sides.max()
    counts = np.maximum(np.round(counts), 1)
    limits.CELLS.check(f"divisions = {divisions}", 3 * counts.prod())
    indices = np.stack(np.meshgrid(*(np.arange(n + 1) for n in counts)), axis=2).reshape(-1, 2)
    random = np.random.default_rng(seed)
    moves = random.uniform(-MAX_JITTER_FRACTION, MAX_JITTER_FRACTION, indices.shape)
    if is_periodic:
        moves[indices[:, 0] == counts[0]] = moves[indices[:, 0] == 0]
    may_move = (indices > 0) & (indices < counts)
    return (indices + moves * may_move) * sides / counts, may_move.all(axis=1)


def _with_required_nodes(
    offsets: FloatArray, is_interior: BoolArray, nodes: FloatArray, corners: FloatArray
) -> FloatArray:
    """The offsets from `_jittered_grid`, with `nodes` in place of the points nearest to them."""
    required = np.unique(nodes, axis=0)
    is_planar = required.shape[1:] == (2,)
    if not (is_planar and ((required >= corners[0]) & (required <= corners[1])).all()):
        raise InputError("the nodes must be points of the plane that lie in the box.")
    required_offsets = required - corners[0]
    distances, nearest = scipy.spatial.KDTree(offsets).query(required_offsets)
    coincides = distances < COINCIDENT_LATTICE_POINT_TOLERANCE * (corners[1] - corners[0]).max()
    # The points on the boundary stay, so that the lattice still fills the box.
    replaced = nearest[is_interior[nearest] | coincides]
    return np.concatenate([np.delete(offsets, replaced, axis=0), required_offsets])


def _as_domain(name: str, value: Any) -> Any:
    """The converter for the argument of `mesh_edges`."""
    # Only this family needs DOLFINx, which is slow to load.
    from physarum_fem.meshing.domain import as_domain

    return as_domain(name, value)


@validated(mesh=_as_domain)
def mesh_edges(mesh: "Domain | dolfinx.mesh.Mesh[Any]") -> Graph:
    """The graph of the edges of a mesh. Collective.

    Each cell divides its volume, times its dimension, equally among its edges. The cross-section of
    an edge is the volume that it receives, divided by its length.

    Args:
        mesh: a `Domain` or a DOLFINx mesh.

    Returns:
        The whole graph on every rank, with `positions` and `volumes`. Its nodes are the vertices
        of the mesh, numbered from 0.

    Example:
        >>> import physarum_fem as pf
        >>> pf.graph.mesh_edges(pf.box_mesh((0, 0), (1, 1), 0.5))
        <Graph of 9 nodes and 16 edges>
    """
    domain = cast("Domain", mesh)
    comm = domain.comm
    point_rows, _ = domain.rows
    points = np.zeros((domain.mesh.geometry.index_map().size_global, 3))
    for rows, coordinates in comm.allgather((point_rows, np.array(domain.mesh.geometry.x))):
        points[rows] = coordinates
    cells = np.concatenate(comm.allgather(point_rows[domain.vertices]))
    # A simplex of dimension d has d (d + 1) / 2 edges.
    graph = _edges_of_simplices(points, cells, 2 / (domain.dimension + 1))
    return with_cells(replace(graph, chart=domain.chart), cells)


def _edges_of_simplices(points: FloatArray, cells: IntArray, volume_fraction: float) -> Graph:
    """The graph of the edges of some simplices, given as `cells` with shape (cells, corners).

    Each edge receives `volume_fraction` of the volume of each cell that it belongs to.
    """
    corner_count = cells.shape[1]
    cell_volumes = volumes(points[cells])
    corner_pairs = list(itertools.combinations(range(corner_count), 2))
    ends = np.sort(cells[:, corner_pairs], axis=2).reshape(-1, 2)
    order = np.lexsort(ends.T[::-1])
    ends = ends[order]
    distinct, edge = unique_rows(ends)
    weights = volume_fraction * np.bincount(edge, np.repeat(cell_volumes, len(corner_pairs))[order])
    corner_volumes = np.repeat(cell_volumes / corner_count, corner_count)
    node_volumes = np.bincount(cells.ravel(), corner_volumes, len(points))
    tails, heads = ends[distinct].T
    return _lattice(points, tails, heads, weights, node_volumes)


def _lattice(
    points: FloatArray,
    tails: IntArray,
    heads: IntArray,
    weights: FloatArray,
    node_volumes: FloatArray,
) -> Graph:
    """A graph of straight edges. The weight of an edge is its length times its cross-section."""
    lengths = np.linalg.norm(points[heads] - points[tails], axis=1)
    return Graph(
        range(len(points)),
        tails,
        heads,
        lengths,
        weights / lengths,
        positions=in_space(points),
        volumes=node_volumes,
    )


def _unit_square_grid(divisions: int, neighbours: float) -> tuple[FloatArray, FloatArray]:
    """The points of a grid on the unit square, (points, 2), and the area that each stands for.

    The grid is refused if it would have too many edges, with about `neighbours` at each node.
    """
    edge_count = neighbours / 2 * _positive_integer("divisions", divisions) ** 2
    limits.CELLS.check(f"divisions = {divisions}", edge_count)
    coordinates = np.linspace(0, 1, divisions + 1)
    widths = np.where((coordinates == 0) | (coordinates == 1), 0.5, 1.0) / divisions
    points = np.stack(np.meshgrid(coordinates, coordinates), axis=2).reshape(-1, 2)
    return points, np.outer(widths, widths).ravel()


def _grid_edges(divisions: int, steps: list[tuple[int, int]]) -> tuple[IntArray, IntArray]:
    """The tails and the heads of the grid edges that make one of the steps (i, j), with j >= 0."""
    side = divisions + 1
    numbers = np.arange(side**2).reshape(side, side)
    tails = []
    heads = []
    for i, j in steps:
        starts = numbers[: side - j, max(-i, 0) : side - max(i, 0)].ravel()
        tails.append(starts)
        heads.append(starts + i + j * side)
    return np.concatenate(tails), np.concatenate(heads)


def _positive_integer(name: str, value: int) -> int:
    return int(positive(name, value))
