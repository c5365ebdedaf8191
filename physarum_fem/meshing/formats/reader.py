"""`read_mesh`: from a file of any kind to a domain."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from physarum_fem.base.parallel import on_root, together
from physarum_fem.errors import InputError, located, positive
from physarum_fem.inputs.text import check_readable
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.formats.gmsh_model import mesh_script
from physarum_fem.meshing.formats.xdmf import XdmfMesh
from physarum_fem.meshing.simplices import FlatCellsError, Simplices, build_domain, from_root


def read_mesh(
    path: str | os.PathLike[str], *, size: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """The mesh in a file, as simplices with their named regions and boundaries. Collective.

    Args:
        path: a mesh file, or a Gmsh .geo script to mesh.
        size: for a script, the size of the cells.
        comm: the ranks that share the mesh.
    """
    path = Path(path)
    suffix = path.suffix.lower()

    def alone() -> Simplices:
        if suffix == ".geo":
            return mesh_script(path, None if size is None else positive("size", size))
        # The libraries behind the table take a while to load.
        from physarum_fem.meshing.formats.table import read_file

        return xdmf.whole() if xdmf else read_file(path)

    with located(path.name):
        if size is not None and suffix != ".geo":
            raise InputError("size applies to a .geo script only. Use refine for a finished mesh.")
        on_root(comm, lambda: check_readable(path))
        with together(comm):
            xdmf = XdmfMesh(path) if suffix in (".xdmf", ".xmf") else None
        if xdmf and xdmf.is_simplicial:
            with together(comm):
                blocks = xdmf.block(comm)
            # Cells without area are mended on one rank.
            with suppress(FlatCellsError):
                return build_domain(comm, blocks, path.name)
        blocks = from_root(comm, alone)
        # The points that a script only constructs with are nothing to report.
        quiet = suffix == ".geo" and not blocks.changes
        return build_domain(comm, blocks, None if quiet else path.name)
