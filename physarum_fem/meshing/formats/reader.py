"""`read_mesh`: from a file of any supported format to a domain.

An XDMF file of simplices is read in parallel. Any other file is read or meshed on rank 0, and the
mesh is then distributed.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

from physarum_fem.base.parallel import on_root, together
from physarum_fem.errors import InputError, located, positive
from physarum_fem.inputs.converters import FilePath
from physarum_fem.inputs.foreign import is_geojson
from physarum_fem.inputs.text import check_readable
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.conformity.defects import check_conformity
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.facet_matching import with_boundaries
from physarum_fem.meshing.formats.facet_file import read_facets
from physarum_fem.meshing.formats.gmsh_model import mesh_script
from physarum_fem.meshing.formats.xdmf import XDMF_SUFFIXES, XdmfMesh
from physarum_fem.meshing.projection import projected
from physarum_fem.meshing.simplices import (
    FlatCellsError,
    RawSimplices,
    build_domain,
    check_nodes,
    from_root,
)


@validated()
def read_mesh(
    path: FilePath,
    *,
    size: float | None = None,
    degrees: bool | None = None,
    boundaries: FilePath | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    r"""Read the mesh in a file, as simplices with their named regions and boundaries. Collective.

    The cells of the highest dimension are kept. Cells of other shapes are split into simplices,
    and repeated cells and unused nodes are dropped. A warning reports such changes. Another reports
    hanging nodes, facets that do not match, and cells that overlap.

    Args:
        path: a mesh file, a Gmsh .geo script, or a GeoJSON file of polygons. A script and polygons
            are meshed.
        size: the size of the cells, in the unit of the mesh. Polygons need a size. For a script it
            replaces the script's own sizes, and any other file refuses it.
        degrees: whether x and y are longitude and latitude, to be projected to metres. By default
            only a GeoJSON file can be in degrees.
        boundaries: a second mesh file that holds tagged facets of the mesh, such as the
            facets.xdmf of a FEniCS workflow. Its tags become boundaries.
        comm: the ranks over which the mesh is distributed.

    Returns:
        A domain of triangles or tetrahedra. The groups in the file are its regions and boundaries.

    Raises:
        InputError: if the file is missing, damaged or of an unknown format, or has no surface or
            volume cells, or if `boundaries` holds no facets of the mesh.

    Example:
        >>> from pathlib import Path
        >>> import physarum_fem as pf
        >>> vertices = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 1 1 0\n"
        >>> _ = Path("square.obj").write_text(vertices + "g plate\nf 1 2 3\nf 2 4 3\n")
        >>> domain = pf.read_mesh("square.obj")
        >>> domain.cell_count, list(domain.names.regions)
        (2, ['plate'])
    """
    path = Path(path)
    facet_path = None if boundaries is None else Path(boundaries)
    for each in filter(None, (path, facet_path)):
        with located(each.name):
            on_root(comm, partial(check_readable, each))
    with located(path.name):
        if on_root(comm, lambda: is_geojson(path)):
            if facet_path is not None:
                raise InputError("boundaries applies to a mesh file, and not to GeoJSON polygons.")
            return _mesh_geojson(path, size, degrees, comm)
    domain = _read_domain(path, size, facet_path, comm)
    with located(path.name):
        if degrees:
            domain = projected(domain)
        check_conformity(domain.mesh)
    return domain


def _mesh_geojson(path: Path, size: float | None, degrees: bool | None, comm: MPI.Comm) -> Domain:
    """Mesh the polygons of a GeoJSON file. Collective."""
    from physarum_fem.meshing.geojson_polygons import mesh_polygons

    if size is None:
        raise InputError("its polygons need a size for their cells, in metres if it has degrees.")
    # Rank 0 puts the chart in this list while it makes the mesh.
    charts = []

    def mesh_on_root() -> RawSimplices:
        raw, chart = mesh_polygons(path, positive("size", size), degrees)
        charts.append(chart)
        return raw

    domain = build_domain(comm, from_root(comm, mesh_on_root), path.name)
    return replace(domain, chart=comm.bcast(charts)[0])


def _read_domain(path: Path, size: float | None, facet_path: Path | None, comm: MPI.Comm) -> Domain:
    """Read a mesh file, or mesh a script, and add the boundaries in a second file. Collective."""
    suffix = path.suffix.lower()
    is_script = suffix == ".geo"
    with located(path.name):
        if size is not None and not is_script:
            raise InputError(
                "size applies to a .geo script or GeoJSON only. Use refine for a finished mesh."
            )
        with together(comm):
            xdmf = XdmfMesh(path) if suffix in XDMF_SUFFIXES else None

    if xdmf is not None and xdmf.is_simplicial:
        with located(path.name), together(comm):
            raw = xdmf.read_block(comm)
        raw = _with_facet_file(comm, raw, path, facet_path)
        # Flat cells can be removed only on one rank, so a file that has any is read again below.
        with located(path.name), suppress(FlatCellsError):
            return build_domain(comm, raw, path.name)

    def read_on_root() -> RawSimplices:
        if is_script:
            return mesh_script(path, None if size is None else positive("size", size))
        if xdmf is not None:
            return xdmf.read_whole()
        # The libraries that this module needs take a while to load.
        from physarum_fem.meshing.formats.table import read_file

        return read_file(path)

    with located(path.name):
        raw = from_root(comm, read_on_root)
    raw = _with_facet_file(comm, raw, path, facet_path)
    # A script often has unused points that only serve its construction. They need no report.
    is_quiet = is_script and not raw.changes
    with located(path.name):
        return build_domain(comm, raw, None if is_quiet else path.name)


def _with_facet_file(
    comm: MPI.Comm, raw: RawSimplices, path: Path, facet_path: Path | None
) -> RawSimplices:
    """The simplices of the file at `path`, with the tags in a file of facets. Collective."""
    if facet_path is None:
        return raw
    with located(path.name):
        check_nodes(comm, raw)
    dimension = raw.cells.shape[1] - 1
    with located(facet_path.name):
        with together(comm):
            listed = read_facets(facet_path, path, dimension) if comm.rank == 0 else None
        return with_boundaries(comm, raw, listed, path.stem)
