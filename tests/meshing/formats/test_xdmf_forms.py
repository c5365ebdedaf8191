"""The many ways in which XDMF can state one mesh. Each must give that mesh."""

import bz2
import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import physarum_fem as pf
from mesh_files import boundary_measure
from physarum_fem.base.parallel import on_root
from support import WORLD, integral, write

# A quadrilateral, as two triangles of the areas 1 and 2. The other points are the middles of their
# edges. No shift of the node numbers gives the same areas.
POINTS = np.array([(0, 0), (2, 0), (2, 1), (0, 2), (1, 0), (2, 0.5), (1, 0.5), (1, 1.5), (0, 1)])
CORNERS = POINTS[:4]
CELLS = np.array([(0, 1, 2), (0, 2, 3)])
SECOND_ORDER_CELLS = np.array([(0, 1, 2, 4, 5, 6), (0, 2, 3, 6, 7, 8)])


def item(values, options="", name="DataItem"):
    shape = " ".join(map(str, np.shape(values)))
    number_type = "Int" if np.asarray(values).dtype.kind == "i" else "Float"
    numbers = " ".join(map(str, np.ravel(values)))
    return f'<{name} Dimensions="{shape}" NumberType="{number_type}" {options}>{numbers}</{name}>'


def nested(item_type, shape, *items, options=""):
    head = f'<DataItem ItemType="{item_type}" Dimensions="{shape}" {options}>'
    return f"{head}{''.join(items)}</DataItem>"


def function(expression, shape, *arrays):
    return nested("Function", shape, *map(item, arrays), options=f'Function="{expression}"')


def topology(data=None, options='Type="Triangle" Dimensions="2"'):
    return f"<Topology {options}>{item(CELLS) if data is None else data}</Topology>"


def geometry(data=None, layout="XY"):
    return f'<Geometry Type="{layout}">{item(CORNERS) if data is None else data}</Geometry>'


def attribute(data=None, name="tag"):
    data = item([1, 2]) if data is None else data
    return f'<Attribute Name="{name}" Center="Cell">{data}</Attribute>'


def grid(cells=None, points=None, tags=None, name="mesh"):
    parts = [cells or topology(), points or geometry(), attribute() if tags is None else tags]
    return f'<Grid Name="{name}">{"".join(parts)}</Grid>'


def document(body):
    head = '<Xdmf Version="2.0" xmlns:xi="http://www.w3.org/2001/XInclude">'
    return f"{head}<Domain>{body}</Domain></Xdmf>"


def read(body):
    return pf.read_mesh(write("a.xdmf", document(body)))


def areas(domain):
    return [integral(domain, domain.region(number)) for number in (1, 2)]


def write_other_files():
    with h5py.File("a.h5", "w") as file:
        file["cells"] = CELLS
        file["flat"] = CELLS.ravel()
        file["a:b/row"] = CELLS.reshape(1, 6)
        file["wide"] = np.column_stack([[7, 7], CELLS])
    Path("points.txt").write_text("0 0 2 0\n2 1 0 2\n")
    Path("grid.xml").write_text(grid())
    Path("whole.xmf").write_text(document(grid()))


def in_hdf(path, shape):
    return f'<DataItem Format="HDF" NumberType="Int" Dimensions="{shape}">a.h5:{path}</DataItem>'


SECOND_ORDER_POINTS = geometry(item(POINTS))
MIXED = 'Type="Mixed" Dimensions="2"'
FROM_ONE = 'Type="Triangle" Dimensions="2" BaseOffset="1"'
SHARED_ITEMS = item(CELLS, 'Name="cells"') + item(CORNERS, 'Name="points"')
FORMS = {
    "flat lists": grid(topology(item(CELLS.ravel())), geometry(item(CORNERS.ravel()))),
    "one column": grid(topology(item(CELLS.reshape(6, 1)))),
    "reversed dimensions": grid(topology(item(CELLS.reshape(3, 2)))),
    "base offset": grid(topology(item(CELLS + 1), FROM_ONE)),
    "base offset, spare nodes": grid(topology(item(CELLS + 1), FROM_ONE), SECOND_ORDER_POINTS),
    "flat second order": grid(
        topology(item(SECOND_ORDER_CELLS.ravel()), 'Type="Tri_6" Dimensions="2"'),
        SECOND_ORDER_POINTS,
    ),
    "second order by its columns": grid(topology(item(SECOND_ORDER_CELLS)), SECOND_ORDER_POINTS),
    "nodes in another order": grid(
        topology(
            item(SECOND_ORDER_CELLS[:, [0, 3, 1, 4, 2, 5]]),
            'Type="Tri_6" Dimensions="2" Order="0 2 4 1 3 5"',
        ),
        SECOND_ORDER_POINTS,
    ),
    "flat polygons": grid(
        topology(item(CELLS.ravel()), 'Type="Polygon" Dimensions="2" NodesPerElement="3"')
    ),
    "polygons by their count": grid(topology(item(CELLS.ravel()), 'Type="Polygon" Dimensions="2"')),
    "mixed": grid(
        topology(item([3, 3, 0, 1, 2, 36, 0, 2, 3, 6, 7, 8]), MIXED), SECOND_ORDER_POINTS
    ),
    "mixed from one": grid(topology(item([4, 1, 2, 3, 4, 1, 3, 4]), f'{MIXED} BaseOffset="1"')),
    "no list of nodes": grid(topology(""), geometry(item(CORNERS[CELLS.ravel()]))),
    "separate x and y": grid(points=geometry("".join(map(item, CORNERS.T)), "X_Y")),
    "separate x, y and z": grid(
        points=geometry("".join(map(item, [*CORNERS.T, np.zeros(4)])), "X_Y_Z")
    ),
    "two columns of XYZ": grid(points=geometry(layout="XYZ")),
    "lower case": grid().replace('"Cell"', '"cell"').replace("Triangle", "TRIANGLE"),
    "Fortran's exponents": grid().replace("2.0 ", "0.2D+01 "),
    "flat dataset": grid(topology(in_hdf("/flat", "2 3"))),
    "dataset with a colon": grid(topology(in_hdf("/a:b/row", "2 3"))),
    "selection in a dataset": grid(topology(in_hdf("/wide|0 1:1 1:2 3:2 4", "2 3"))),
    "hyperslab of a dataset": grid(
        topology(nested("HyperSlab", "2 3", item([[0, 1], [1, 1], [2, 3]]), in_hdf("/wide", "2 4")))
    ),
    "hyperslab of tags": grid(
        tags=attribute(nested("HyperSlab", "2", item([[1], [2], [2]]), item([9, 1, 9, 2])))
    ),
    "coordinates": grid(
        tags=attribute(nested("Coordinates", "2", item([[1, 0], [0, 1]]), item([[9, 2], [1, 9]])))
    ),
    "arithmetic": grid(
        topology(function("$0 - 1", "2 3", CELLS + 1)),
        geometry(function("0.001 * $0", "4 2", 1000 * CORNERS)),
    ),
    "join": grid(
        topology(function("JOIN($0 ; $1)", "2 3", *CELLS)),
        geometry(function("JOIN($0, $1)", "4 2", *CORNERS.T)),
    ),
    "references to items": SHARED_ITEMS
    + grid(
        topology('<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="cells"]</DataItem>'),
        geometry('<DataItem Reference="/Xdmf/Domain/DataItem[2]"/>'),
    ),
    "references to elements": topology()
    + geometry()
    + grid(
        '<Topology Reference="/Xdmf/Domain/Topology[1]"/>',
        '<Geometry Reference="XML">/Xdmf/Domain/Geometry</Geometry>',
    ),
    "included elements": topology()
    + geometry()
    + grid(
        '<xi:include xpointer="element(/1/1/1)"/>', '<xi:include xpointer="xpointer(//Geometry)"/>'
    ),
    "included text": grid(
        points=geometry(
            '<DataItem Dimensions="4 2"><xi:include href="points.txt" parse="text"/></DataItem>'
        )
    ),
    "included file": '<xi:include href="grid.xml"/>',
    "time series of files": '<Grid GridType="Collection" CollectionType="Temporal">'
    '<xi:include href="whole.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>'
    '<xi:include href="later.xmf"/></Grid>',
    "blocks on the same points": '<Grid GridType="Collection">'
    + grid(topology(item(CELLS[:1]), 'Type="Triangle"'), tags=attribute(item([1])))
    + grid(topology(item(CELLS[1:]), 'Type="Triangle"'), tags=attribute(item([2])))
    + "</Grid>",
}


@pytest.mark.ranks
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_mesh_and_regions(folder, caplog, form):
    on_root(WORLD, write_other_files)
    domain = read(FORMS[form])
    assert domain.cell_count == 2
    assert areas(domain) == pytest.approx([1, 2])
    assert not any(word in caplog.text for word in ("skipped", "repeated", "states", "first"))


BINARY_TYPES = {
    'NumberType="Char"': "i1",
    'NumberType="Char" Precision="1"': "i1",
    'NumberType="UChar"': "u1",
    'DataType="Short"': "i2",
    'DataType="UShort"': "u2",
    'NumberType="Int"': "i4",
    **{f'NumberType="Int" Precision="{size}"': f"i{size}" for size in (1, 2, 8)},
    **{f'NumberType="UInt" Precision="{size}"': f"u{size}" for size in (1, 2, 4, 8)},
    "": "f4",
    'Precision="8"': "f8",
}
COMPRESSORS = {"Raw": bytes, "Zlib": gzip.compress, "BZip2": bz2.compress}


def binary_grid(number_type, endian, seek, compression):
    """Write the numbers of the mesh to one binary file, and return the grid that names it."""
    dtype = np.dtype({"Big": ">", "Little": "<", "Native": "="}[endian] + BINARY_TYPES[number_type])
    data = bytes(seek)
    items = []
    for values in (CELLS, CORNERS, np.array([1, 2])):
        shape = " ".join(map(str, values.shape))
        items.append(
            f'<DataItem Format="Binary" Dimensions="{shape}" {number_type} Endian="{endian}" '
            f'Seek="{len(data)}" Compression="{compression}">a.bin</DataItem>'
        )
        data += values.astype(dtype).tobytes()
    Path("a.bin").write_bytes(COMPRESSORS[compression](data))
    return grid(topology(items[0]), geometry(items[1]), attribute(items[2]))


@pytest.mark.parametrize("number_type", BINARY_TYPES)
def test_binary_numbers_may_have_any_type(folder, number_type):
    assert areas(read(binary_grid(number_type, "Big", 3, "Raw"))) == pytest.approx([1, 2])


@given(
    st.sampled_from(list(BINARY_TYPES)),
    st.sampled_from(["Big", "Little", "Native"]),
    st.integers(0, 9),
    st.sampled_from(list(COMPRESSORS)),
)
def test_binary_numbers_may_be_stored_in_any_way(folder, number_type, endian, seek, compression):
    assert areas(read(binary_grid(number_type, endian, seek, compression))) == pytest.approx([1, 2])


CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


@pytest.mark.parametrize(
    "names, corners, measure",
    [
        (["Quadrilateral", "Quad_8", "Quadrilateral_9"], [0, 1, 2, 3], 1),
        (["Tetrahedron", "Tet_10", "Tetrahedron_20"], [0, 1, 3, 4], 1 / 6),
        (["Pyramid", "Pyramid_13"], [0, 1, 2, 3, 4], 1 / 3),
        (["Wedge", "Wedge_15", "Wedge_18"], [0, 1, 3, 4, 5, 7], 1 / 2),
        (["Hexahedron", "Hex_20", "Hexahedron_27", "Hexahedron_Spectral_64"], range(8), 1),
    ],
)
def test_a_flat_list_is_cut_into_cells_of_the_stated_type(folder, names, corners, measure):
    for name in names:
        node_count = int(name.rpartition("_")[2]) if "_" in name else len(corners)
        # Only the corners are used, so the other nodes may repeat them.
        cell = np.resize(np.array(CUBE, dtype=float)[list(corners)], (node_count, 3))
        points = geometry(item(np.vstack([cell, 2 * cell + [3, 0, 0]])), "XYZ")
        cells = topology(item(np.arange(2 * node_count)), f'Type="{name}"')
        domain = read(grid(cells, points))
        assert areas(domain) == pytest.approx([measure, measure * 2**domain.dimension]), name


LATTICE_AXES = [1.0 + 2 * np.arange(4), 2.0 + 3 * np.arange(3), 3.0 + 5 * np.arange(2)]


def structured_grid(structure, dimension):
    """A lattice of 3 by 2 cells in one layer, each tagged with its number."""
    axes = LATTICE_AXES[:dimension]
    if structure == "CoRect":
        data = item([axis[0] for axis in axes[::-1]]) + item([5.0, 3.0, 2.0][-dimension:])
        points = geometry(data, "ORIGIN_" + "DXDYDZ"[: 2 * dimension])
    elif structure == "Rect":
        points = geometry("".join(map(item, axes)), "VXVYVZ"[: 2 * dimension])
    else:
        lattice = np.meshgrid(*axes[::-1], indexing="ij")
        points = geometry(item(np.stack(lattice[::-1], axis=-1)), "XYZ"[:dimension])
    shape = " ".join(str(len(axis)) for axis in axes[::-1])
    cells = topology("", f'Type="{dimension}D{structure}Mesh" Dimensions="{shape}"')
    return grid(cells, points, attribute(item(np.arange(6).reshape(2, 3))))


@pytest.mark.parametrize("structure", ["CoRect", "Rect", "S"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_structured_grid_has_its_x_axis_last(folder, structure, dimension):
    domain = read(structured_grid(structure, dimension))
    third_cell = domain.corners[domain.region(2)].reshape(-1, 3)[:, :dimension]
    assert third_cell.min(axis=0).tolist() == [5, 2, 3][:dimension]
    assert third_cell.max(axis=0).tolist() == [7, 5, 8][:dimension]
    assert integral(domain) == pytest.approx(36 if dimension == 2 else 180)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options, nodes, length",
    [
        ('Type="Polyline" NodesPerElement="2" BaseOffset="1"', [1, 2], 2),
        ('Type="Polyline" NodesPerElement="3"', [0, 1, 2], 3),
        ('Type="Edge_3"', [0, 1, 4], 2),
    ],
)
def test_lines_of_any_form_tag_the_boundary(folder, options, nodes, length):
    same_points = '<Geometry Reference="/Xdmf/Domain/Grid/Geometry"/>'
    lines = grid(topology(item(nodes), options), same_points, attribute(item([7])), "lines")
    domain = read(grid(points=SECOND_ORDER_POINTS) + lines)
    assert domain.cell_count == 2
    assert boundary_measure(domain, 7) == pytest.approx(length)


def test_a_graph_has_every_segment_of_a_polyline(folder, caplog):
    cells = topology(item([2, 3, 0, 1, 2, 2, 2, 3, 0]), MIXED)
    fields = attribute(item([5.0, 7.0]), "radius") + attribute(in_hdf("/lost", "2"), "lost")
    graph = pf.graph.read_graph(write("a.xdmf", document(grid(cells, tags=fields))))
    assert graph.lengths.tolist() == [2, 1, 2]
    assert graph.edge_data["radius"].tolist() == [5, 5, 7]
    assert caplog.text.count("skipped the attribute 'lost'") == 1


@pytest.mark.ranks
@pytest.mark.parametrize(
    "field",
    [
        attribute(in_hdf("/lost", "2"), "odd"),
        attribute('<DataItem Dimensions="2" NumberType="String">sand clay</DataItem>', "odd"),
        attribute('<DataItem Reference="/Xdmf/Nothing"/>', "odd"),
        attribute('<DataItem Reference="//Attribute/DataItem"/>', "odd"),
        attribute(function("WHERE($0)", "2", [1, 2]), "odd"),
        attribute(nested("HyperSlab", "2", item([[3], [1], [2]]), item([1, 2])), "odd"),
        attribute(nested("Tree", "2", item([1, 2])), "odd"),
        attribute(item([1, 2, 3]), "odd"),
        attribute("", "odd"),
        '<xi:include href="odd.xml"/>',
    ],
)
def test_a_faulty_field_is_skipped_with_a_warning(folder, caplog, field):
    assert areas(read(grid(tags=field + attribute()))) == pytest.approx([1, 2])
    warnings = [text for text in caplog.messages if "skipped" in text and "odd" in text]
    assert len(warnings) == (WORLD.rank == 0)


def test_a_namespace_is_no_obstacle_and_what_is_skipped_is_named(folder, caplog):
    text = document(grid()).replace("<Xdmf", '<Xdmf xmlns="urn:xdmf"')
    text = text.replace("<Geometry", '<Set SetType="Cell"/><Geometry Origin="10 0"')
    assert pf.read_mesh(write("a.xdmf", text)).cell_count == 2
    assert "skipped its Sets" in caplog.text
    assert "did not add the Origin" in caplog.text


def test_a_wrong_count_of_cells_gets_a_warning(folder, caplog):
    assert read(grid(topology(options='Type="Triangle" NumberOfElements="3"'))).cell_count == 2
    assert caplog.messages == ["a.xdmf: read the 2 cells of a topology that states 3."]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "body, message",
    [
        (grid(topology(item(CELLS), 'Type="Tri_6" BaseOffset="1"'), tags=""), "refers to a node"),
        (grid(topology(item(CELLS), 'Type="Quad_8"')), "6 numbers does not make rows of 8"),
        (grid().replace("0 2 3<", "0 2<"), "states 6 numbers, but has 5"),
        (grid(topology('<DataItem Reference="/Xdmf/No"/>')), "refers to /Xdmf/No, which is not"),
        (grid(topology('<DataItem Reference="//Topology/DataItem"/>')), "in a circle"),
        (grid(points=geometry(layout="Polar")), "geometry type POLAR"),
        (grid(points=geometry(function("open($0)", "8", CORNERS))), "function 'open"),
        (grid() + '<xi:include href="part.xmf"/>', "part.xmf is missing"),
        (
            grid(topology('<DataItem Format="Binary" Dimensions="900 3">a.xdmf</DataItem>')),
            "a.xdmf is shorter than",
        ),
        (
            grid(topology("", 'Type="3DCoRectMesh" Dimensions="9999 9999 9999"')),
            "PHYSARUM_MAX_CELLS",
        ),
    ],
)
def test_a_faulty_mesh_is_refused_with_its_cause(folder, body, message):
    with pytest.raises(pf.InputError, match=f"^a.xdmf: .*{message}"):
        read(body)
