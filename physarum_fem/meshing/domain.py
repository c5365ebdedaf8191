"""`Domain`, a DOLFINx mesh of simplices with named regions and boundaries, and its distribution."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI

import dolfinx

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.file_order import FileOrder, cell_checksum
from physarum_fem.base.geometry import diameters, reordered_facets, volumes
from physarum_fem.base.grids import Fields, Grid
from physarum_fem.base.parallel import Scatter, largest, require_communicators, smallest, total
from physarum_fem.errors import PhysarumError, point_text
from physarum_fem.inputs.converters import anything, instance, label, points, refusal
from physarum_fem.inputs.geo.maps import Chart
from physarum_fem.inputs.validation import validated
from physarum_fem.machine.stack import require_dolfinx
from physarum_fem.meshing import measures
from physarum_fem.meshing.conformity.defects import defects_of, warn_of_defects
from physarum_fem.meshing.mesh_tags import check_mesh_and_tags, labels_from_tags
from physarum_fem.meshing.names import Names
from physarum_fem.meshing.partition import DOLFINX_CELL_NAMES, cell_partitioner
from physarum_fem.plotting.display.notebook import Card, Shown

require_dolfinx()

# These fields of `Names` describe the file that a mesh was read from, and are not saved with it.
UNSAVED_NAME_FIELDS = ("astray", "is_periodic")

# The frame and the chart of each mesh that has a chart. `Domain.from_mesh` restores them, so that a
# user may pass `domain.mesh` in place of the domain.
_map_positions: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
_as_mesh_tags = instance(dolfinx.mesh.MeshTags, wanted="MeshTags")


def _as_labels(name: str, value: Any) -> IntArray:
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "iu"):
        raise refusal(name, "an array of whole numbers", value)
    return value


@validated(
    mesh=instance(dolfinx.mesh.Mesh),
    cell_labels=_as_labels,
    facet_labels=_as_labels,
    frame=lambda name, value: points(name, value).tolist(),
)
@dataclass(frozen=True, eq=False, repr=False)
class Domain(Shown):
    """A mesh of simplices with named regions and boundaries.

    The meshing functions and `from_mesh` make a domain. Its arrays cover the cells that this rank
    owns, and its lengths are in the unit of the mesh. The attributes below are also the arguments
    of the constructor.

    Attributes:
        mesh: the DOLFINx mesh. It has ghost cells across facets, if the package has made it.
        cell_labels: an integer label for each cell, with shape (cells,). A label stands for the
            combination of regions that contain the cell.
        facet_labels: an integer label for the facet opposite each vertex of each cell, with shape
            (cells, vertices). A label stands for a combination of boundaries.
        names: the labels that belong to each region and each boundary.
        refinements: how many times the mesh has been refined since it was made. Refinement does not
            bring the boundary closer to a curved shape.
        frame: the lower left and the upper right corner of the picture, or of the box in degrees,
            from which the domain was made.
        chart: where the domain lies on the Earth, if that is known.

    Example:
        >>> import physarum_fem as pf
        >>> domain = pf.box_mesh((0, 0), (2, 1), size=0.5)
        >>> domain
        <Domain of 16 cells in 2D>
        >>> int(domain.boundary("top").sum())  # The number of facets on this boundary
        4
    """

    mesh: "dolfinx.mesh.Mesh[Any]"
    cell_labels: IntArray
    facet_labels: IntArray
    names: Names = field(default_factory=Names)
    refinements: int = 0
    frame: list[list[float]] | None = None
    chart: Chart | None = None

    def __post_init__(self) -> None:
        if self.chart is not None:
            _map_positions[self.mesh] = {"frame": self.frame, "chart": self.chart}

    def __getstate__(self) -> None:
        raise PhysarumError(
            "a mesh cannot be pickled, nor a problem or a state on one. Return state.to_numpy() or "
            "plain numbers from a worker, or write the state with save and read it with load_state."
        )

    @classmethod
    @validated(mesh=anything, cell_tags=_as_mesh_tags, facet_tags=_as_mesh_tags)
    def from_mesh(
        cls,
        mesh: "dolfinx.mesh.Mesh[Any]",
        *,
        cell_tags: "dolfinx.mesh.MeshTags | None" = None,
        facet_tags: "dolfinx.mesh.MeshTags | None" = None,
    ) -> "Domain":
        """Make the domain of a DOLFINx mesh. Collective.

        A warning reports hanging nodes, facets that do not match, and cells that overlap.

        Args:
            mesh: any mesh of intervals, triangles or tetrahedra.
            cell_tags, facet_tags: MeshTags, whose values number the regions and the boundaries.

        Returns:
            A domain that holds this mesh, and not a copy of it.

        Raises:
            InputError: if the cells are not simplices, or the tags have the wrong dimension.
        """
        check_mesh_and_tags(mesh, cell_tags, facet_tags)
        warn_of_defects(mesh)
        topology = mesh.topology
        dimension = topology.dim
        count = topology.index_map(dimension).size_local

        cell_labels = np.zeros(count, dtype=np.int64)
        regions: dict[str, list[int]] = {}
        if cell_tags is not None:
            labels, regions = labels_from_tags(mesh, cell_tags)
            cell_labels = labels[:count]

        facet_labels = np.zeros((count, dimension + 1), dtype=np.int64)
        boundaries: dict[str, list[int]] = {}
        if facet_tags is not None:
            labels, boundaries = labels_from_tags(mesh, facet_tags)
            topology.create_connectivity(dimension, dimension - 1)
            facets = topology.connectivity(dimension, dimension - 1).array
            facet_labels = labels[reordered_facets(facets.reshape(-1, dimension + 1)[:count])]

        names = Names(regions, boundaries)
        return cls(mesh, cell_labels, facet_labels, names, **_map_positions.get(mesh, {}))

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        """The topological dimension: 1 for intervals, 2 for triangles, and 3 for tetrahedra.

        It is 2 for a surface in space too.
        """
        return self.mesh.topology.dim

    @property
    def cell_count(self) -> int:
        """The number of cells on all ranks."""
        return self.mesh.topology.index_map(self.dimension).size_global

    @property
    def vertices(self) -> IntArray:
        """The corners of each cell as rows of `mesh.geometry.x`, with shape (cells, vertices)."""
        return self.mesh.geometry.dofmaps[0][: len(self.cell_labels), : self.dimension + 1]

    @property
    def corners(self) -> FloatArray:
        """The coordinates of the corners of each cell, with shape (cells, vertices, 3)."""
        return self.mesh.geometry.x.astype(float, copy=False).take(self.vertices, axis=0)

    @cached_property
    def extent(self) -> FloatArray:
        """The lowest and the highest coordinates, with shape (2, 3). Collective on first use."""
        coordinates = self.mesh.geometry.x.T
        lowest = [smallest(self.comm, x) for x in coordinates]
        highest = [largest(self.comm, x) for x in coordinates]
        return np.array([lowest, highest])

    def notes(self) -> dict[str, Any]:
        """What is needed to rebuild the domain, apart from its points, its cells and their labels.

        Returns:
            Plain data under the keys "names", "refinements" and "frame", the number of coordinates
            of a point under "coordinates", and "chart" if the domain has one.
        """
        names = asdict(self.names)
        notes = {
            "names": {key: value for key, value in names.items() if key not in UNSAVED_NAME_FIELDS},
            "refinements": self.refinements,
            "frame": self.frame,
            "coordinates": self.mesh.geometry.dim,
        }
        if self.chart is not None:
            notes["chart"] = asdict(self.chart)
        return notes

    @validated(name=label)
    def region(self, name: str | int) -> BoolArray:
        """Which cells belong to a region.

        Args:
            name: the name or the number of the region.

        Returns:
            A flag for each cell that this rank owns, with shape (cells,).

        Raises:
            InputError: if the mesh has no such region.
        """
        return np.isin(self.cell_labels, self.names.labels("region", name))

    @validated(name=label)
    def boundary(self, name: str | int) -> BoolArray:
        """Which facets of each cell belong to a boundary.

        Args:
            name: the name or the number of the boundary.

        Returns:
            A flag for the facet opposite each vertex of each cell that this rank owns, with shape
            (cells, vertices).

        Raises:
            InputError: if the mesh has no such boundary.
        """
        return np.isin(self.facet_labels, self.names.labels("boundary", name))

    @validated(name=label)
    def dx(self, name: str | int | None = None) -> ufl.Measure:
        """The UFL measure of a region, for forms of your own.

        One form may hold any measures of this domain, and also `ufl.dx` and `ufl.ds`. Call a
        measure to set its quadrature, as in `domain.dx("shade")(degree=4)`.

        Args:
            name: the name or the number of the region. The default is the whole mesh.

        Returns:
            A measure over the cells of the region.

        Raises:
            InputError: if the mesh has no such region.
        """
        return measures.named_measure("dx", self.mesh, self._region_subdomains, name)

    @validated(name=label)
    def ds(self, name: str | int | None = None) -> ufl.Measure:
        """The UFL measure of a boundary, for forms of your own. Collective on first use.

        A facet inside the mesh counts once, with the mean of the integrand over its cells. It has
        no outward normal, so an integrand with `ufl.FacetNormal` is refused on such a boundary.

        Args:
            name: the name or the number of the boundary. The default is all facets that have only
                one cell, as for `ufl.ds`.

        Returns:
            A measure over the facets of the boundary.

        Raises:
            InputError: if the mesh has no such boundary.
        """
        return measures.named_measure("ds", self.mesh, self._boundary_subdomains, name)

    @cached_property
    def _region_subdomains(self) -> measures.Subdomains:
        return measures.region_subdomains(self.names, self.cell_labels)

    @cached_property
    def _boundary_subdomains(self) -> measures.Subdomains:
        facets = cell_entities(self, self.dimension - 1)
        return measures.boundary_subdomains(self.mesh, self.names, self.facet_labels, facets)

    @cached_property
    def rows(self) -> tuple[IntArray, IntArray]:
        """The row that each point and each owned cell has in a file. Collective on first use.

        The rows follow the order of the input, if the input is numbered from zero without gaps.
        Otherwise they are the global indices of DOLFINx.
        """
        geometry = self.mesh.geometry
        topology = self.mesh.topology
        input_cells = np.empty(0, dtype=np.int64)
        # A submesh has no input indices.
        with suppress(RuntimeError, IndexError):
            input_cells = topology.original_cell_index
        input_points = geometry.input_global_indices
        cell_map = topology.index_map(self.dimension)
        point_rows = self._file_rows(input_points, geometry.index_map(), len(geometry.x))
        cell_rows = self._file_rows(input_cells, cell_map, len(self.cell_labels))
        return point_rows, cell_rows

    def __repr__(self) -> str:
        return f"<Domain of {self.cell_count} cells in {self.dimension}D>"

    def _card(self) -> Card:
        corners = self.corners
        extent = self.extent[:, : self.mesh.geometry.dim]
        measure = ("length", "area", "volume")[self.dimension - 1]
        figures: dict[str, object] = {
            "cells": self.cell_count,
            measure: total(self.comm, volumes(corners)),
            "mean cell size": f"{total(self.comm, diameters(corners)) / self.cell_count:.3g}",
            "extent": " to ".join(map(point_text, extent)),
            "regions": self.names.listing("region", max_names=8),
            "boundaries": self.names.listing("boundary", max_names=8),
        }
        fields = Fields({"density": np.zeros(len(corners))}, {})
        return Card(grid_of(self), fields, f"{self.cell_count} cells", figures)

    def _file_rows(self, input_indices: IntArray, index_map: Any, count: int) -> IntArray:
        """The first `count` input indices if they have no gaps, or else the global indices."""
        size = index_map.size_global
        input_indices = np.asarray(input_indices[:count], dtype=np.int64)
        owned = input_indices[: index_map.size_local]
        # Distinct numbers have this sum only if they are 0, ..., size - 1.
        has_no_gaps = self.comm.allreduce(int(owned.sum())) == size * (size - 1) // 2
        if has_no_gaps and total(self.comm, len(owned)) == size:
            return input_indices
        return index_map.local_to_global(np.arange(count, dtype=np.int32))


def as_domain(name: str, value: Any) -> Domain:
    """The converter for an argument that is a `Domain` or a DOLFINx mesh. Collective.

    The user may have moved the nodes, so the extent is computed again. If the extent has changed,
    the frame of a domain without a chart is moved and scaled in the same way. A mesh that is not
    conforming gets a warning, unless it has had one.
    """
    if isinstance(value, dolfinx.mesh.Mesh):
        return Domain.from_mesh(value)
    if not isinstance(value, Domain):
        raise refusal(name, "a DOLFINx mesh or a Domain", value)
    # The dataclass is frozen, so its attributes are changed through its dictionary.
    old_extent = vars(value).pop("extent", None)
    extent = value.extent
    if value.frame is not None and value.chart is None and old_extent is not None:
        scale = np.ptp(extent[:, :2], axis=0) / np.ptp(old_extent[:, :2], axis=0)
        if not np.array_equal(old_extent, extent):
            frame = extent[0, :2] + scale * (value.frame - old_extent[0, :2])
            vars(value)["frame"] = frame.tolist()
    warn_of_defects(value.mesh)
    return value


def grid_of(domain: Domain, markers: FloatArray | None = None) -> Grid:
    """The points and the cells that this rank owns, as plain arrays. Collective."""
    point_rows, cell_rows = domain.rows
    owned = domain.mesh.geometry.index_map().size_local
    notes = domain.notes()
    if domain.refinements:
        # The cells of a refined mesh do not tell a slit from hanging nodes.
        notes["defects"] = defects_of(domain.mesh)
    return Grid(
        points=domain.mesh.geometry.x[:owned].astype(float),
        point_rows=point_rows[:owned],
        cells=point_rows[domain.vertices],
        cell_rows=cell_rows,
        markers=np.empty((0, 4)) if markers is None else markers,
        labels={"cell_labels": domain.cell_labels, "facet_labels": domain.facet_labels},
        notes=notes,
        is_mesh=True,
    )


def file_order_of(domain: Domain) -> FileOrder:
    """The order of the cells in the arrays that are gathered on this mesh. Collective."""
    checksum = cell_checksum(domain.mesh.geometry.x, domain.vertices, domain.rows[1])
    return FileOrder(domain.cell_count, domain.comm.allreduce(checksum) % 2**64)


def required_coordinate_count(domain: Domain) -> int:
    """The number of coordinates that a user must give for a point. Collective on first use.

    The last coordinates may be left out if they are constant over the mesh.
    """
    varying_axes = np.flatnonzero(np.ptp(domain.extent, axis=0))
    return max(domain.dimension, int(varying_axes[-1]) + 1)


def cell_entities(domain: Domain, dimension: int) -> IntArray:
    """The local numbers of the vertices, edges or facets of each owned cell. Collective.

    `dimension` is the dimension of the entities. The shape is (cells, entities of a cell).
    """
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dimension, dimension)
    per_cell = math.comb(domain.dimension + 1, dimension + 1)
    entities = topology.connectivity(domain.dimension, dimension).array.reshape(-1, per_cell)
    return entities[: len(domain.cell_labels)]


def distribute(
    comm: MPI.Comm, points: FloatArray, cells: IntArray, *, keep_partition: bool = False
) -> tuple["dolfinx.mesh.Mesh[Any]", Callable[[np.ndarray], np.ndarray]]:
    """Make a distributed mesh from blocks of points and cells, in rank order. Collective.

    Each rank also gets the neighbours of its cells across their facets, as ghost cells.

    Args:
        comm: the ranks over which the mesh is distributed.
        points: this rank's block of the coordinates, with shape (points, coordinates).
        cells: this rank's block of the cells, as global numbers of points, with shape
            (cells, vertices).
        keep_partition: whether each cell stays on the rank that holds it now.

    Returns:
        The mesh, and a collective function that redistributes data in the same way. The function
        takes rows for this rank's block of cells, and returns the rows of the cells that it owns.
    """
    dimension = cells.shape[1] - 1
    cell_name = DOLFINX_CELL_NAMES[dimension]
    cells = cells.astype(np.int64, copy=False)
    require_communicators(comm)
    element = basix.ufl.element("Lagrange", cell_name, 1, shape=(points.shape[1],))
    partitioner = cell_partitioner(comm, cells, len(points), keep_partition)
    # A surface in space may branch, so that a facet has any number of cells.
    max_cells_at_facet: Any = None if points.shape[1] > dimension else 2
    # DOLFINx reads the cells as one flat list, whatever their shape. But its Python binding first
    # tries each row as an array of its own, so that many rows would treble the time.
    single_row = cells.reshape(1, -1)
    mesh = dolfinx.mesh.create_mesh(
        comm, single_row, element, points, partitioner, max_cells_at_facet
    )
    return mesh, Scatter(comm, input_rows_of_cells(mesh), len(cells)).fetch


def input_rows_of_cells(mesh: "dolfinx.mesh.Mesh[Any]") -> IntArray:
    """The row that each owned cell had in the input from which the mesh was made."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return np.asarray(mesh.topology.original_cell_index)[:owned]
