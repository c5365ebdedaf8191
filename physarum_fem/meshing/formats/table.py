"""Mesh files of every kind: which reader takes which."""

import os
from pathlib import Path

from mpi4py import MPI

from physarum_fem.errors import InputError, located, positive
from physarum_fem.inputs.text import check_readable
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.formats.gmsh_model import read_with_gmsh
from physarum_fem.meshing.formats.xdmf import XdmfMesh
from physarum_fem.meshing.simplices import Simplices, build_domain, from_root
from physarum_fem.parallel import on_root, together


def read_mesh(
    path: str | os.PathLike[str], *, size: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """The mesh in a file, as simplices with their named regions and boundaries. Collective.

    A Gmsh .geo script is meshed, with cells of about `size` if that is given. XDMF files of
    simplices are read in parallel; other files are read by rank 0.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    with located(path.name):
        if size is not None and suffix != ".geo":
            raise InputError("size applies to a .geo script only. Use refine for a finished mesh.")
        on_root(comm, lambda: check_readable(path))
        with together(comm):
            xdmf = XdmfMesh.open(path) if suffix in (".xdmf", ".xmf") else None
        if xdmf and xdmf.is_simplicial:
            with together(comm):
                blocks = xdmf.block(comm)
        else:
            blocks = from_root(comm, xdmf.whole if xdmf else lambda: _read_alone(path, size))
        # The points that a script only constructs with are nothing to report.
        quiet = suffix == ".geo" and not blocks.changes
        return build_domain(comm, blocks, None if quiet else path.name)


def _read_alone(path: Path, size: float | None) -> Simplices:
    from physarum_fem.meshing.formats.meshio_formats import read_other

    suffix = path.suffix.lower()
    if suffix == ".geo":
        return read_with_gmsh(path, None if size is None else positive("size", size))
    if suffix in (".msh", ".msh2", ".msh4"):
        with path.open("rb") as file:
            head = file.read(4096).split()
            file.seek(max(path.stat().st_size - 4096, 0))
            last_word = (file.read().split() or [b""])[-1]
        # Gmsh would run anything else as a script.
        if b"$MeshFormat" in head[:-1]:
            if not last_word.startswith(b"$End") or last_word in (b"$EndNodes", b"$EndEntities"):
                raise InputError("the file is cut short. Save it again.")
            # meshio fails on some version 4 files, and Gmsh merges some version 2 groups.
            if head[0] == b"$MeshFormat" and head[1].startswith(b"4"):
                return read_with_gmsh(path)
            return read_other(path, "gmsh")
    return read_other(path)
