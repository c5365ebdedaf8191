"""Variants of the mesh formats, the merging of seams, and the removal of flat cells."""

import numpy as np
import pytest
import pyvista
from hypothesis import example, given
from hypothesis import strategies as st
from mpi4py import MPI

import dolfinx.io

import exact_cases as exact
import physarum_fem as pf
from mesh_files import (
    GROUPS,
    PLATE,
    boundary_measure,
    gmsh_file,
    meshio_file,
    outer_measure,
    plate_arrays,
    power,
)
from physarum_fem.case.description import check
from physarum_fem.meshing.blocks import CellBlock
from physarum_fem.meshing.conformity.search import find_defects
from physarum_fem.meshing.simplices import build_domain
from physarum_fem.meshing.subdivision import to_simplices
from support import WORLD, integral, write

# A rectangle of 2 x 1 in two unit squares.
CORNERS = ["0 0", "1 0", "2 0", "0 1", "1 1", "2 1"]
QUADS = ["0 1 4 3", "1 2 5 4"]
TRIANGLES = ["0 1 4", "0 4 3", "1 2 5", "1 5 4"]


def text_lines(form, rows, base=0):
    """One line for each row. In the form, {n} is its number and {row} its entries plus `base`."""
    shifted = (" ".join(str(int(v) + base) for v in row.split()) for row in rows)
    return "".join(form.format(n=n, row=row) + "\n" for n, row in enumerate(shifted, 1))


def ply_text(properties, faces):
    """The text of a PLY file with the rectangle's corners, and these faces."""
    axes = "".join(f"property float {axis}\n" for axis in "xyz")
    header = f"element vertex 6\n{axes}element face {faces.count('\n')}\n{properties}"
    return f"ply\nformat ascii 1.0\n{header}end_header\n{text_lines('{row} 0', CORNERS)}{faces}"


INDICES = "property list uchar int vertex_indices\n"
COLOURS = "".join(f"property uchar {colour}\n" for colour in ("red", "green", "blue"))
FLUENT_FACES = (
    "2 5 1 2\n))\n(13 (4 2 7 3 2)(\n1 2 1 0\n2 3 2 0\n3 6 2 0\n6 5 2 0\n5 4 1 0\n4 1 1 0\n"
)
DIALECTS = {
    "colours.ply": ply_text(INDICES + COLOURS, text_lines("3 {row} 200 10 {n}", TRIANGLES)),
    "polygons.ply": ply_text(INDICES.replace("indices", "index"), text_lines("4 {row}", QUADS)),
    "texture.ply": ply_text(
        INDICES + "property list uchar float texcoord\n",
        text_lines("3 {row} 6 0 0 0.{n} 0 0 0.{n}", TRIANGLES),
    ),
    "colours.off": "# made by hand\nCOFF\n6 2 0\n"
    + text_lines("{row} 0 9 9 9 255", CORNERS)
    + text_lines("4 {row}", QUADS),
    "faces.off": "OFF 6 2 0\n"
    + text_lines("{row} 0", CORNERS)
    + text_lines("4 {row} 1 0 0", QUADS),
    "freefem.msh": "6 4 1\n"
    + text_lines("{row} 0", CORNERS)
    + text_lines("{row} 7", TRIANGLES, 1)
    + "3 6 2\n",
    "indented.msh": "  $MeshFormat\n  2.2 0 8\n  $EndMeshFormat\n  $Nodes\n  6\n"
    + text_lines("  {n} {row} 0", CORNERS)
    + "  $EndNodes\n  $Elements\n  4\n"
    + text_lines("  {n} 2 2 1 1 {row}", TRIANGLES, 1)
    + "  $EndElements\n",
    "fluent.msh": "(2 2)\n(10 (0 1 6 0))\n(12 (0 1 2 0))\n(13 (0 1 7 0))\n(10 (1 1 6 1 2)(\n"
    + text_lines("{row}", CORNERS)
    + f"))\n(12 (2 1 2 1 3))\n(13 (3 1 1 2 2)(\n{FLUENT_FACES}))\n",
    "flat.mesh": "MeshVersionFormatted 1\nVertices\n6\n"
    + text_lines("{row} 0", CORNERS)
    + f"Triangles\n4\n{text_lines('{row} 1', TRIANGLES, 1)}End\n",
    "triangle.ele": "4 3 1\n# regions\n" + text_lines("{n} {row} 5", TRIANGLES, 1),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_a_dialect_gives_the_rectangle(folder, name):
    write("triangle.node", "6 2 0 1\n" + text_lines("{n} {row} 1", CORNERS))
    domain = pf.read_mesh(write(name, DIALECTS[name]))
    assert integral(domain) == pytest.approx(2)
    assert outer_measure(domain) == pytest.approx(6)


@pytest.mark.parametrize("suffix", ["unv", "cgns", "bdf"])
def test_gmshs_other_formats_give_the_same_power_and_keep_their_groups(folder, suffix):
    domain = pf.read_mesh(gmsh_file(f"a.{suffix}", PLATE + GROUPS, SaveElementTagType=2))
    assert power(domain) == pytest.approx(power(pf.read_mesh("script.geo")), rel=1e-5)
    east = 2 if suffix == "bdf" else "east"
    assert integral(domain, domain.region(east)) == pytest.approx(0.5)


def test_exodus_keeps_its_blocks(folder):
    from vtkmodules.vtkIOExodus import vtkExodusIIWriter

    grid = pyvista.ImageData(dimensions=(4, 2, 2)).to_hexahedra()
    grid.cell_data["ObjectId"] = np.array([4, 9, 9], dtype=np.int32)
    writer = vtkExodusIIWriter()
    writer.SetFileName("a.exo")
    writer.SetInputData(grid)
    writer.Write()
    domain = pf.read_mesh("a.exo")
    assert integral(domain) == pytest.approx(3)
    assert outer_measure(domain) == pytest.approx(14)
    assert integral(domain, domain.region(9)) == pytest.approx(2)


def test_a_fluent_volume_is_solid(folder):
    nodes = "0 0 0\n2 0 0\n0 2 0\n0 0 3\n"
    faces = "1 2 3 1 0\n1 4 2 1 0\n1 3 4 1 0\n2 4 3 1 0\n"
    counts = "(2 3)\n(10 (0 1 4 0))\n(12 (0 1 1 0))\n(13 (0 1 4 0))\n"
    text = f"{counts}(10 (1 1 4 1 3)(\n{nodes}))\n(12 (2 1 1 1 2))\n(13 (3 1 4 3 3)(\n{faces}))\n"
    domain = pf.read_mesh(write("a.msh", text + "(45 (2 fluid water)())\n"))
    assert domain.dimension == 3
    assert integral(domain, domain.region("water")) == pytest.approx(2)


def xdmf_grid(topology, cells, points=None, tags=None, name="a"):
    """The XML of one XDMF grid, with its numbers inline."""

    def item(rows):
        shape = " ".join(map(str, np.shape(rows)))
        return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(rows)))}</DataItem>'

    text = f'<Grid Name="{name}"><Topology TopologyType="{topology}">{item(cells)}</Topology>'
    if points:
        text += f'<Geometry GeometryType="XY">{item(points)}</Geometry>'
    if tags:
        text += f'<Attribute Name="{name}" Center="Cell">{item(tags)}</Attribute>'
    return text + "</Grid>"


def read_xdmf(body):
    return pf.read_mesh(write("a.xdmf", f"<Xdmf><Domain>{body}</Domain></Xdmf>"))


@pytest.mark.ranks
def test_xdmf_blocks_are_joined_and_tag_sets_kept_apart(folder):
    halves = [[0, 1, 2], [0, 2, 3]]
    blocks = [
        xdmf_grid("Triangle", halves, [(x + n, y) for x, y in exact.SQUARE], [n, n])
        for n in range(3)
    ]
    domain = read_xdmf(
        f'<Grid GridType="Collection" CollectionType="Spatial">{"".join(blocks)}</Grid>'
    )
    assert integral(domain) == pytest.approx(3)
    assert integral(domain, domain.region(2)) == pytest.approx(1)
    assert WORLD.allreduce(outer_measure(domain)) == pytest.approx(8)

    inlets = xdmf_grid("Polyline", [[0, 1], [1, 2]], tags=[1, 5], name="in")
    outlets = xdmf_grid("Polyline", [[2, 3], [3, 0]], tags=[1, 1], name="out")
    domain = read_xdmf(xdmf_grid("Triangle", halves, exact.SQUARE) + inlets + outlets)
    assert [boundary_measure(domain, n) for n in ("in:1", "out:1", 5)] == pytest.approx([1, 2, 1])
    with pytest.raises(pf.InputError, match="no boundary '1'"):
        domain.boundary(1)


def test_mixed_xdmf_may_hold_vertices_and_lines(folder):
    stream = [1, 1, 2, 2, 2, 0, 1, 4, 0, 1, 2, 4, 0, 2, 3]
    domain = read_xdmf(xdmf_grid("Mixed", stream, exact.SQUARE, [8, 7, 1, 2]))
    assert integral(domain, domain.region(2)) == pytest.approx(0.5)
    assert boundary_measure(domain, 7) == pytest.approx(1)
    assert domain.names.points == {"8": [[1, 1, 0]]}


@pytest.mark.parametrize("noise, outer", [(1e-15, 4), (1e-5, 4), (2e-3, 20)])
def test_seams_close_within_a_small_fraction_of_an_edge(folder, noise, outer):
    points, cells = plate_arrays()
    soup = points[cells].reshape(-1, 3)
    soup[:, :2] += np.random.default_rng(0).uniform(-noise, noise, (len(soup), 2))
    triangles = np.arange(len(soup)).reshape(-1, 3)
    domain = pf.read_mesh(meshio_file("a.stl", soup, [("triangle", triangles)]))
    if outer == 4:
        assert outer_measure(domain) == pytest.approx(4, rel=1e-4)
    else:
        assert outer_measure(domain) > outer


def test_a_globe_of_quadrilaterals_closes_at_its_poles_and_its_seam(folder):
    polar, azimuth = np.meshgrid(
        np.linspace(0, np.pi, 7), np.linspace(0, 2 * np.pi, 9), indexing="ij"
    )
    points = np.stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=2
    )
    first = np.arange(63).reshape(7, 9)[:-1, :-1].reshape(-1, 1)
    meshio_file("a.obj", points.reshape(-1, 3), [("quad", first + np.array([0, 1, 10, 9]))])
    assert outer_measure(pf.read_mesh("a.obj")) == 0


@pytest.mark.ranks
def test_check_reports_a_slit(folder):
    points, cells = plate_arrays()
    intact = meshio_file("a.vtu", points, [("triangle", cells)])
    cells[points[cells, 0].mean(axis=1) > 0.5] += len(points)
    slit = meshio_file("b.vtu", [*points, *(points + 1e-9 * np.eye(3)[0])], [("triangle", cells)])
    texts = [
        check(pf.load_case(write("a.toml", f"mesh.file = '{name}'"))) for name in (intact, slit)
    ]
    assert "slits" not in texts[0]
    edges_on_slit = np.count_nonzero(points[:, 0] == 0.5) - 1
    assert f"{2 * edges_on_slit} facets against others, as at (0.5, " in texts[1]


@given(st.integers(0, 2**32))
@example(32)
@example(62)
@example(90)
def test_flat_faces_are_removed_without_opening_a_slit(seed):
    random = np.random.default_rng(seed)
    whole = pf.box_mesh((0, 0), (1, 1), 0.5)
    points = list(whole.mesh.geometry.x)
    cells = whole.vertices.tolist()
    for _ in range(6):
        # Split a triangle at a point on one side, or at a corner, and keep the flat third piece.
        a, b, c = random.permutation(cells.pop(random.integers(len(cells))))
        points.append(points[a] + random.choice([0, 0.25, 0.5]) * (points[b] - points[a]))
        new = len(points) - 1
        cells += [[a, new, c], [new, b, c], [a, b, new]]
    cells.append([0, 1, 1])
    raw = to_simplices(np.array(points), [CellBlock("triangle", np.array(cells))])
    domain = build_domain(MPI.COMM_SELF, raw)
    assert integral(domain) == pytest.approx(1)
    assert outer_measure(domain) == pytest.approx(4)
    assert not any(find_defects(domain.mesh))


@pytest.mark.ranks
def test_tags_survive_the_removal_of_a_flat_face(folder, caplog):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5), (1, 0.5)]
    cells = [[0, 1, 4], [1, 5, 4], [5, 2, 4], [0, 2, 3], [0, 4, 2], [1, 2, 5]]
    mesh = xdmf_grid("Triangle", cells, points, [1, 1, 1, 2, 3, 3])
    domain = read_xdmf(mesh + xdmf_grid("Polyline", [[1, 2]], tags=[6], name="side"))
    assert [integral(domain, domain.region(n)) for n in (1, 2)] == pytest.approx([0.5, 0.5])
    assert boundary_measure(domain, 6) == pytest.approx(1)
    assert WORLD.allreduce(outer_measure(domain)) == pytest.approx(4)
    expected = ["a.xdmf: dropped 2 cells of zero area."] if WORLD.rank == 0 else []
    assert caplog.messages == expected


def test_a_scripts_own_factors_do_not_change_the_requested_size(folder):
    plain = pf.read_mesh(write("a.geo", PLATE), size=0.1)
    factors = "Mesh.MeshSizeFactor = 3; Mesh.ScalingFactor = 2;\n"
    scaled = pf.read_mesh(write("b.geo", PLATE + factors), size=0.2)
    assert scaled.cell_count == plain.cell_count
    assert integral(scaled) == pytest.approx(4)


@pytest.mark.ranks
def test_a_submesh_is_saved_and_a_curved_mesh_is_adapted(folder):
    mesh = dolfinx.mesh.create_unit_square(WORLD, 6, 6)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    submesh, *_ = dolfinx.mesh.create_submesh(mesh, 2, cells)
    half = pf.Problem(submesh, exact.pair((0, 0), (0.5, 1)))
    pf.save(pf.steady_state(half), "out")
    assert integral(pf.load_state("out").domain) == pytest.approx(0.5)

    gmsh_file("a.msh", PLATE + "Physical Surface(1) = {1, 2};\n", ElementOrder=2)
    curved = dolfinx.io.gmsh.read_from_msh("a.msh", WORLD, gdim=2).mesh
    lower, upper = pf.adapt(pf.Problem(curved, exact.pair((0, 0), (1, 0.5))), 0.02).bounds
    assert lower <= np.hypot(1, 0.5) <= upper
