"""A reader of I-DEAS universal files, in which Gmsh skips the elements that it does not know.

A file is a sequence of numbered data sets, each between two lines that hold -1. Data set 2411 holds
the nodes, and data set 2412 holds the elements. The type of an element is a number, its descriptor.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray, places_in
from physarum_fem.errors import InputError
from physarum_fem.meshing.blocks import CellBlock
from physarum_fem.meshing.formats.raw import TruncatedFileError, parse_numbers
from physarum_fem.meshing.simplices import Group

# The nodes are listed around an element, so the corners do not come first. These are the positions
# of the corners, by the number of nodes.
UNV_SURFACE_CORNERS = {
    3: [0, 1, 2],
    6: [0, 2, 4],
    4: [0, 1, 2, 3],
    8: [0, 2, 4, 6],
    9: [0, 2, 4, 6],
}
UNV_SOLID_CORNERS = {
    4: [0, 1, 2, 3],
    10: [0, 2, 4, 9],
    5: [0, 1, 2, 3, 4],
    13: [0, 2, 4, 6, 12],
    6: [0, 1, 2, 3, 4, 5],
    15: [0, 2, 4, 9, 11, 13],
    8: [0, 1, 2, 3, 4, 5, 6, 7],
    20: [0, 2, 4, 6, 12, 14, 16, 18],
}
# The shape of a solid, by its number of corners.
UNV_SOLID_SHAPES = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
# The descriptors of beams, whose records have one more line of three numbers.
UNV_BEAM_DESCRIPTORS = range(11, 33)
# The descriptors of springs, masses and links, which are not cells and are skipped.
UNV_SKIPPED_DESCRIPTORS = range(121, 232)
# The data sets that hold groups, and how many numbers each of them has for a member.
UNV_GROUP_DATA_SETS = {"2435": 4, "2452": 4, "2467": 4, "2477": 4, "2429": 2, "2430": 2, "2432": 2}
# The first number of a member has this value if the member is an element. The second is its label.
UNV_ELEMENT_MEMBER_CODE = 8


def read_universal(path: Path) -> tuple[FloatArray, list[CellBlock]]:
    """Read the points of a .unv file, and its elements with their groups."""
    data_sets = _data_sets(path)
    if not (data_sets["2411"] and data_sets["2412"]):
        raise InputError("it has no nodes and elements, which are the data sets 2411 and 2412.")
    # A node has a label, three other integers and three coordinates, with Fortran's D exponents.
    nodes = parse_numbers(" ".join(data_sets["2411"])).reshape(-1, 7)
    nodes = nodes[np.argsort(nodes[:, 0])]
    groups = [
        group
        for number, member_width in UNV_GROUP_DATA_SETS.items()
        for body in data_sets[number]
        for group in _groups(body, member_width)
    ]
    # Gmsh writes data set 2477. Only there do the numbers of the groups mean more to a user than
    # the numbers of the materials.
    numbers_materials = not data_sets["2477"]

    blocks = []
    elements = _elements(parse_numbers(" ".join(data_sets["2412"]), int).tolist())
    for (descriptor, node_count), rows in elements.items():
        table = np.array(rows)
        shape, corners = _shape_and_corners(descriptor, node_count)
        corners_first = [*corners, *(node for node in range(node_count) if node not in corners)]
        cells = places_in(nodes[:, 0], table[:, 2:][:, corners_first])
        blocks.append(CellBlock(shape, cells, _groups_of_block(table, groups, numbers_materials)))
    return nodes[:, 4:], blocks


def _data_sets(path: Path) -> dict[str, list[str]]:
    """The texts of the data sets with each number. A number that does not occur has none."""
    text = f"\n{path.read_text('latin-1')}\n-1\n"
    # The parts alternate between a data set and the gap after it.
    _, *parts, _ = re.split(r"(?m)^[ \t]*-1[ \t]*$", text)
    if len(parts) % 2 or (parts and parts[-1].strip()):
        raise TruncatedFileError
    data_sets: dict[str, list[str]] = defaultdict(list)
    for part in parts[::2]:
        first_line, _, body = part.strip().partition("\n")
        data_sets[first_line.split()[0]].append(body)
    return data_sets


def _elements(values: list[int]) -> dict[tuple[int, int], list[list[int]]]:
    """Rows of a label, a material and the nodes, by the descriptor and the number of nodes."""
    elements = defaultdict(list)
    position = 0
    while position < len(values):
        label, descriptor, _, material, _, node_count = values[position : position + 6]
        position += 6
        if descriptor in UNV_BEAM_DESCRIPTORS:
            position += 3
        if not 0 < node_count <= len(values) - position:
            raise TruncatedFileError
        if descriptor not in UNV_SKIPPED_DESCRIPTORS:
            nodes = values[position : position + node_count]
            elements[descriptor, node_count].append([label, material, *nodes])
        position += node_count
    return elements


def _shape_and_corners(descriptor: int, node_count: int) -> tuple[str, list[int]]:
    """The shape of an element, and the positions of its corners among its nodes."""
    if descriptor in UNV_BEAM_DESCRIPTORS and node_count > 1:
        return "line", [0, node_count - 1]
    is_linear_or_quadratic_surface = 41 <= descriptor <= 96 and descriptor % 10 in (1, 2, 4, 5)
    if (is_linear_or_quadratic_surface or descriptor == 300) and node_count in UNV_SURFACE_CORNERS:
        corners = UNV_SURFACE_CORNERS[node_count]
        shape = "triangle" if len(corners) == 3 else "quad"
        return shape, corners
    is_solid = 101 <= descriptor <= 119 or descriptor == 312
    if is_solid and node_count in UNV_SOLID_CORNERS:
        corners = UNV_SOLID_CORNERS[node_count]
        return UNV_SOLID_SHAPES[len(corners)], corners
    raise InputError(
        f"its element {descriptor}, of {node_count} nodes, is not read. Export linear elements."
    )


def _groups(body: str, member_width: int) -> list[tuple[Group, IntArray]]:
    """Each group in a data set, with the labels of the elements that are its members."""
    lines = iter(body.splitlines())
    groups = []
    for line in filter(str.strip, lines):
        number, *_, member_count = parse_numbers(line, int).tolist()
        name = next(lines, "").strip()
        words: list[str] = []
        while len(words) < member_count * member_width:
            words += next(lines).split()
        members = np.array(words, int).reshape(-1, member_width)
        labels = members[members[:, 0] == UNV_ELEMENT_MEMBER_CODE, 1]
        groups.append((Group(name if name else str(number), number), labels))
    return groups


def _groups_of_block(
    table: IntArray, groups: list[tuple[Group, IntArray]], numbers_materials: bool
) -> list[tuple[Group, IntArray | slice]]:
    """The groups that have members in a table of elements, each with the rows of these members.

    If `numbers_materials` is set, each material is a numbered group, and the other groups have only
    their names.
    """
    found = [(group, np.flatnonzero(np.isin(table[:, 0], labels))) for group, labels in groups]
    if numbers_materials:
        found = [(Group(group.name), rows) for group, rows in found]
        for material in np.unique(table[:, 1]).tolist():
            found.append((Group(str(material), material), np.flatnonzero(table[:, 1] == material)))
    return [(group, rows) for group, rows in found if len(rows)]
