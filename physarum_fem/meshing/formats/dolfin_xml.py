"""The XML files of legacy DOLFIN, which may be compressed with gzip. Nothing here is collective.

A mesh function gives values to the entities of one dimension. Either it names each entity by a cell
and a local index, as a mesh value collection, or it lists all entities in DOLFIN's order. That
order is not stored, and has changed: early versions number the facets as the cells first reach
them, and later versions sort them by their vertices.
"""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray, unique_rows
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.errors import InputError
from physarum_fem.meshing.formats.raw import MeshioBlock, MeshioMesh, with_signed_unset_tags

DOLFIN_XML_SUFFIXES = (".xml", ".xml.gz")
# The type and the number of vertices of the cells that have each XML tag.
DOLFIN_XML_CELLS = {"triangle": ("triangle", 3), "tetrahedron": ("tetra", 4)}
# An order of the facets is taken for the right one if its tagged facets have at most this fraction
# of the vertices that they have in the other order. It is a round value. Facets that adjoin share
# half of their vertices or more, and scattered facets share almost none.
MAX_VERTEX_RATIO_OF_RIGHT_ORDER = 0.8


class _MeshFunction(NamedTuple):
    """Values on entities of one dimension.

    Attributes:
        entities: the index of each entity, with shape (values, 1), or a cell and a local index,
            with shape (values, 2).
    """

    dimension: int
    entities: IntArray
    values: FloatArray


def read_dolfin_xml(path: Path) -> MeshioMesh:
    """The mesh in NAME.xml, with the functions on its cells from the files NAME_*.xml beside it."""
    mesh = _read_mesh(path)
    cell_count, vertex_count = mesh.cells[0].data.shape
    stem = re.escape(path.name.removesuffix(".gz")[: -len(".xml")])
    for other in sorted(path.parent.iterdir()):
        if (match := re.fullmatch(rf"{stem}_([^.]+)\.xml(\.gz)?", other.name)) is None:
            continue
        for dimension, entities, values in _mesh_functions(other, skips_meshes=True):
            order = np.argsort(entities[:, 0])
            has_each_cell = np.array_equal(entities[order, 0], np.arange(cell_count))
            # meshio states the number of coordinates as the dimension, even on a surface.
            if has_each_cell and dimension >= vertex_count - 1:
                mesh.cell_data[match[1]] = [values[order]]
    return mesh


def read_dolfin_facets(path: Path, mesh_path: Path) -> MeshioMesh:
    """The facets to which a mesh function gives values, on the points of its mesh."""
    if not mesh_path.name.lower().endswith(DOLFIN_XML_SUFFIXES):
        raise InputError(
            f"it numbers the facets of a DOLFIN .xml mesh, but the mesh is {mesh_path.name}. Give "
            "the .xml mesh that belongs to it."
        )
    mesh = _read_mesh(mesh_path)
    cells = np.sort(mesh.cells[0].data, axis=1)
    dimension = cells.shape[1] - 1
    functions = [each for each in _mesh_functions(path) if each.dimension == dimension - 1]
    if len(functions) != 1:
        raise InputError(
            f"it needs one mesh function on the facets, with dim = {dimension - 1}, but has "
            f"{len(functions) or 'none'}."
        )
    _, entities, values = functions[0]
    facets = cells[:, facet_vertices(dimension)]
    if entities.shape[1] == 1:
        values = _in_index_order(entities[:, 0], values)
        facets = _in_order_of_values(facets.reshape(-1, dimension), values)
    elif (entities >= 0).all() and (entities < cells.shape).all():
        facets = facets[*entities.T]
    else:
        raise InputError("it refers to cells that the mesh does not have.")
    block = MeshioBlock("line" if dimension == 2 else "triangle", facets)
    return MeshioMesh(mesh.points, [block], {"values": [values]})


def _elements(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """The tag and the attributes of each element of a file, in the order in which they begin."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        for event, element in ElementTree.iterparse(file, events=("start", "end")):
            if event == "start":
                yield element.tag, element.attrib
            else:
                element.clear()


def _read_mesh(path: Path) -> MeshioMesh:
    vertices = []
    cells = []
    cell_type = None
    sizes = {}
    for tag, attributes in _elements(path):
        if tag == "vertex":
            numbers = [attributes[key] for key in ("index", "x", "y")]
            vertices.append([*map(float, numbers), float(attributes.get("z", 0))])
        elif tag in DOLFIN_XML_CELLS:
            cell_type, count = DOLFIN_XML_CELLS[tag]
            keys = ["index", *(f"v{vertex}" for vertex in range(count))]
            cells.append([int(attributes[key]) for key in keys])
        elif tag in ("vertices", "cells"):
            sizes[tag] = int(attributes["size"])
    if cell_type is None:
        raise ValueError("it has no triangles or tetrahedra")
    if sizes != {"vertices": len(vertices), "cells": len(cells)}:
        raise ValueError("it has other numbers of vertices or cells than it states")
    vertex_rows = np.array(vertices)
    cell_rows = np.array(cells)
    points = _in_index_order(vertex_rows[:, 0], vertex_rows[:, 1:])
    nodes = _in_index_order(cell_rows[:, 0], cell_rows[:, 1:])
    return MeshioMesh(points, [MeshioBlock(cell_type, nodes)])


def _in_index_order(indices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    order = np.argsort(indices)
    if not np.array_equal(indices[order], np.arange(len(order))):
        raise ValueError("its indices have gaps or repeats")
    return rows[order]


def _mesh_functions(path: Path, *, skips_meshes: bool = False) -> list[_MeshFunction]:
    """The mesh functions in a file. With `skips_meshes`, a file that holds a mesh gives none."""
    found: list[tuple[int, list[list[int]], list[float]]] = []
    for tag, attributes in _elements(path):
        if tag == "mesh" and skips_meshes:
            return []
        if (
            tag in ("mesh_function", "meshfunction", "mesh_value_collection")
            and "dim" in attributes
        ):
            found.append((int(attributes["dim"]), [], []))
        elif tag in ("entity", "value") and found:
            _, entities, values = found[-1]
            keys = ("index",) if tag == "entity" else ("cell_index", "local_entity")
            entities.append([int(attributes[key]) for key in keys])
            text = attributes["value"]
            values.append(float(text == "true" if text in ("true", "false") else text))
    return [
        _MeshFunction(dimension, np.array(entities), with_signed_unset_tags(np.array(values)))
        for dimension, entities, values in found
        if values
    ]


def _in_order_of_values(cell_facets: IntArray, values: FloatArray) -> IntArray:
    """The distinct facets in that one of DOLFIN's two orders in which the tags make sense.

    That is the order in which all tags lie on the outside of the mesh. If this does not decide, it
    is the order in which the facets of each tag adjoin.
    """
    first_rows, distinct_index = unique_rows(cell_facets)
    facets = cell_facets[first_rows]
    if len(facets) != len(values):
        raise InputError(
            f"it has values for {len(values)} facets, but the mesh has {len(facets)}. So it "
            "belongs to another mesh."
        )
    orders = [np.arange(len(facets)), np.lexsort(facets.T[::-1])]
    if np.array_equal(values, values[orders[1]]):
        return facets
    tags, tag_indices, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_tagged = values != (0 if 0 in tags else tags[counts.argmax()])
    is_outer = np.bincount(distinct_index) == 1
    are_all_outer = [is_outer[order[is_tagged]].all() for order in orders]
    if sum(are_all_outer) == 1:
        return facets[orders[are_all_outer.index(True)]]

    vertex_counts = [
        len(np.unique(facets[order[is_tagged]] * len(tags) + tag_indices[is_tagged, None]))
        for order in orders
    ]
    if min(vertex_counts) > MAX_VERTEX_RATIO_OF_RIGHT_ORDER * max(vertex_counts):
        raise InputError(
            "DOLFIN's versions number the facets in two ways, and its tags do not show which one "
            "it uses. Let DOLFIN write it as XDMF, or read the .msh file from which it was made."
        )
    return facets[orders[int(np.argmin(vertex_counts))]]
