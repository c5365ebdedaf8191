"""The defects that each mesh is known to have, and the words in which they are reported.

A mesh is searched once, and again only if the user has moved its nodes. A mesh that the package
has made or refined is not searched. That saves time, but it also keeps a slit allowed after local
refinement has divided its two sides differently, when it looks just like hanging nodes.

Everything here is collective, except `defects_text` and `remedy_text`.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

import dolfinx

from physarum_fem.base.parallel import anywhere
from physarum_fem.errors import InputError, counted, point_text, warn_about_input, warnings_from
from physarum_fem.meshing.conformity.search import Defect, Defects, find_defects

type AnyMesh = dolfinx.mesh.Mesh[Any]


@dataclass
class _Finding:
    """What is known about one mesh.

    Attributes:
        defects: its defects.
        checksum: the checksum of the coordinates for which they hold.
        is_inherited: whether they follow from the way the mesh was made, and not from a search.
        is_reported: whether the user has been warned of them.
    """

    defects: Defects
    checksum: int
    is_inherited: bool = False
    is_reported: bool = False


_findings: WeakKeyDictionary[Any, _Finding] = WeakKeyDictionary()


def defects_of(mesh: AnyMesh) -> Defects:
    """The defects of a mesh, or of the mesh from which it was refined."""
    return _finding_of(mesh).defects


def assume_conforming(mesh: AnyMesh) -> None:
    """Record that a mesh has no defects, because the package has made it."""
    _findings[mesh] = _Finding(Defects(), _checksum(mesh), is_inherited=True)


def inherit_defects(mesh: AnyMesh, coarse: AnyMesh) -> None:
    """Record that a mesh has the defects of the mesh from which it was refined."""
    _findings[mesh] = replace(_finding_of(coarse), checksum=_checksum(mesh), is_inherited=True)


def restore_defects(mesh: AnyMesh, stored: list[Any]) -> None:
    """Record the defects of a refined mesh, from the lists in which JSON has stored them."""
    defects = Defects(*(None if each is None else Defect(*each) for each in stored))
    _findings[mesh] = _Finding(defects, _checksum(mesh), is_inherited=True)


def check_conformity(mesh: AnyMesh) -> None:
    """Search a mesh, whatever was assumed about it, and warn of its defects."""
    _findings.pop(mesh, None)
    warn_of_defects(mesh)


def warn_of_defects(mesh: AnyMesh) -> None:
    """Warn of the defects of a mesh, unless that has been done."""
    finding = _finding_of(mesh)
    defects = finding.defects
    if finding.is_reported or not any(defects):
        return
    finding.is_reported = True
    with warnings_from(mesh.comm):
        warn_about_input(
            f"the mesh is not conforming: {defects_text(defects)}. Flow passes only through the "
            "facets that cells share, so the results may be wrong, and no bounds are guaranteed. "
            f"{remedy_text(defects)}"
        )


@contextmanager
def naming_defects(mesh: AnyMesh, *, is_connected: bool) -> Iterator[None]:
    """If the block refuses the sources on a mesh in several parts, name the mesh's defects too."""
    try:
        yield
    except InputError as error:
        if is_connected or not any(defects := defects_of(mesh)):
            raise
        raise InputError(
            f"the parts of the mesh are not joined: {defects_text(defects)}. "
            f"{remedy_text(defects)} With the mesh as it is, {error}"
        ) from None


def defects_text(defects: Defects) -> str:
    """A clause with the count and a place of each kind of defect."""
    clauses = []
    if defects.overlapping is not None:
        count, place = defects.overlapping
        clauses.append(f"{counted(count, 'cell')} overlap, as at {point_text(place)}")
    if defects.unmatched is not None:
        count, place = defects.unmatched
        clauses.append(
            f"{count} facets lie against others that they do not match (hanging nodes or crossed "
            f"diagonals), as at {point_text(place)}"
        )
    return ", and ".join(clauses)


def remedy_text(defects: Defects) -> str:
    """A sentence that says how to repair a mesh."""
    if defects.overlapping is None:
        return "Mesh again, so that neighbouring cells share whole facets."
    return "Mesh again, with the shapes joined, as by `BooleanFragments` in Gmsh."


def _finding_of(mesh: AnyMesh) -> _Finding:
    checksum = _checksum(mesh)
    known = _findings.get(mesh)
    if known is None:
        _findings[mesh] = _Finding(find_defects(mesh), checksum)
    elif anywhere(mesh.comm, known.checksum != checksum):
        defects = find_defects(mesh)
        if known.is_inherited and known.defects.unmatched is None:
            # Moving the nodes can fold cells, but it does not make a slit into a defect.
            defects = defects._replace(unmatched=None)
        _findings[mesh] = _Finding(defects, checksum, known.is_inherited)
    return _findings[mesh]


def _checksum(mesh: AnyMesh) -> int:
    return zlib.crc32(np.ascontiguousarray(mesh.geometry.x).data)
