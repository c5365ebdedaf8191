"""Boundaries from a second file, as meshio, Gmsh, DOLFINx and legacy DOLFIN write it."""

import gzip
import itertools
from pathlib import Path

import meshio
import numpy as np
import pytest
from mpi4py import MPI

import dolfinx

import physarum_fem as pf
from mesh_files import GROUPS, PLATE, SOLID, boundary_measure, gmsh_file, meshio_file
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.parallel import on_root
from support import WORLD, write

pytestmark = pytest.mark.ranks

# The rectangle 2 x 1 has these tags on its left side, its bottom and the line x = 1.
LENGTHS = {"1": 1.0, "2": 2.0, "3": 1.0}
UNSET = 2**64 - 1


def rectangle():
    """The points, the triangles, all edges, and the tag of each edge, which is 0 for none."""
    domain = pf.box_mesh((0, 0), (2, 1), 0.25, comm=MPI.COMM_SELF)
    points = domain.mesh.geometry.x[:, :2].copy()
    cells = np.array(domain.vertices)
    edges = np.unique(np.sort(cells[:, facet_vertices(2)]).reshape(-1, 2), axis=0)
    x, y = points[edges].mean(axis=1).T
    return points, cells, edges, np.select([x == 0, y == 0, x == 1], [1, 2, 3]).astype(np.int32)


POINTS, CELLS, ALL_EDGES, ALL_TAGS = rectangle()
EDGES = ALL_EDGES[ALL_TAGS > 0]
TAGS = ALL_TAGS[ALL_TAGS > 0]


def in_plane(points, z=0.0):
    return np.column_stack([points, np.full(len(points), z)])


def mesh_file(points=POINTS):
    return meshio_file("mesh.xdmf", points, [("triangle", CELLS)])


def facet_file(
    points=POINTS, edges=EDGES, tags=TAGS, name="facets.xdmf", array="name_to_read", **options
):
    return meshio_file(name, points, [("line", edges)], {array: [tags]}, **options)


def measures(domain):
    return {name: round(boundary_measure(domain, name), 9) for name in domain.names.boundaries}


def lengths(mesh, facets):
    """The length of each boundary. A facet inside the mesh has two sides, and counts once."""
    found = measures(pf.read_mesh(mesh, boundaries=facets))
    return {name: length / 2 if name == "3" else length for name, length in found.items()}


def require_warning(caplog, *phrases):
    """Exactly one warning is about the file of facets, and it holds these phrases."""
    if WORLD.rank == 0:
        (message,) = [text for text in caplog.messages if not text.startswith("mesh.")]
        assert all(phrase in message for phrase in phrases), message


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("facets.xdmf", "name_to_read", {}),
        ("facets.xdmf", "gmsh:physical", {"data_format": "XML"}),
        ("facets.vtu", "tags", {}),
        ("facets.vtk", "tags", {}),
        ("facets.mesh", "medit:ref", {}),
        ("facets.msh", "gmsh:physical", {"file_format": "gmsh22"}),
    ],
)
def test_the_formats_of_meshio(folder, caplog, name, array, options):
    facets = facet_file(in_plane(POINTS), name=name, array=array, **options)
    assert lengths(mesh_file(), facets) == LENGTHS
    assert not caplog.messages


@pytest.mark.parametrize("z", [None, 0.0, 5.0])
@pytest.mark.parametrize("seed", range(4))
def test_points_may_be_pruned_renumbered_and_rounded(folder, seed, z):
    rng = np.random.default_rng(seed)
    points = POINTS * np.pi + 10
    kept = rng.permutation(np.unique(EDGES) if seed < 2 else len(points))
    numbers = np.zeros(len(points), dtype=int)
    numbers[kept] = np.arange(len(kept))
    own_points = points[kept].round(4)
    if seed % 2 and z is not None:
        own_points = in_plane(own_points, z)
    elif z is not None:
        points = in_plane(points, z)
    found = lengths(mesh_file(points), facet_file(own_points, rng.permuted(numbers[EDGES], axis=1)))
    assert found == pytest.approx({name: np.pi * length for name, length in LENGTHS.items()})


@pytest.mark.parametrize("with_mesh", [False, True])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_meshtags_of_dolfinx(folder, cell, with_mesh):
    cell_type = dolfinx.mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(WORLD, 4, 3, cell_type)
    else:
        mesh = dolfinx.mesh.create_unit_cube(WORLD, 2, 3, 2, cell_type)
    dimension = mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dimension, lambda x: x[0] > 0.99)
    mesh.topology.create_connectivity(dimension, dimension + 1)
    with dolfinx.io.XDMFFile(WORLD, "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(WORLD, "facets.xdmf", "w") as file:
        if with_mesh:
            file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, dimension, facets, 7), mesh.geometry)
    WORLD.Barrier()
    domain = pf.read_mesh("mesh.xdmf", boundaries="facets.xdmf")
    assert measures(domain) == {"7": 1.0}
    corners = domain.corners[:, facet_vertices(domain.dimension)][domain.boundary(7)]
    assert np.allclose(corners[:, :, 0], 1)


@pytest.mark.parametrize(
    "shape",
    [
        "",
        "Transfinite Curve{:} = 3; Transfinite Surface{:};\n"
        "Recombine Surface{:}; Transfinite Volume{1};\n",
    ],
)
def test_second_order_cells_that_meshio_has_parted(folder, shape):
    groups = "\nPhysical Volume(1) = {1}; Physical Surface(4) = {1}; Physical Surface(5) = {2:6};\n"
    gmsh_file("whole.msh", SOLID + shape + groups, ElementOrder=2)
    whole = meshio.read("whole.msh")
    for name, block in (("facets.xdmf", whole.cells[0]), ("mesh.xdmf", whole.cells[-1])):
        tags = whole.get_cell_data("gmsh:physical", block.type)
        cells = [(block.type, whole.get_cells_type(block.type))]
        meshio_file(name, whole.points, cells, {"name_to_read": [tags]})
    domain = pf.read_mesh("mesh.xdmf", boundaries="facets.xdmf")
    assert measures(domain) == {"4": 1.0, "5": 5.0}
    assert list(domain.names.regions) == ["1"]


def text_grid(shape, cells, geometry, tags=None):
    """A grid of XDMF in text, as legacy DOLFIN writes it."""

    def item(rows):
        numbers = " ".join(map(str, itertools.chain(*rows)))
        return (
            f'<DataItem Dimensions="{len(rows)} {len(rows[0])}" Format="XML">{numbers}</DataItem>'
        )

    parts = [
        f'<Topology NumberOfElements="{len(cells)}" TopologyType="{shape}" '
        f'NodesPerElement="{len(cells[0])}">{item(cells)}</Topology>',
        geometry
        if isinstance(geometry, str)
        else f'<Geometry GeometryType="XY">{item(geometry)}</Geometry>',
    ]
    if tags is not None:
        parts.append(
            f'<Attribute Name="f" Center="Cell">{item([[tag] for tag in tags])}</Attribute>'
        )
    return f'<Grid Name="mesh" GridType="Uniform">{"".join(parts)}</Grid>'


def xdmf_file(*grids):
    return write("facets.xdmf", f'<Xdmf Version="3.0"><Domain>{"".join(grids)}</Domain></Xdmf>')


def test_a_mesh_value_collection(folder):
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    facets = xdmf_file(
        text_grid("Triangle", CELLS, POINTS), text_grid("PolyLine", EDGES, reference, TAGS)
    )
    assert lengths(mesh_file(), facets) == LENGTHS


@pytest.mark.parametrize(("default", "name"), [(0, "0"), (9999, "9999"), (UNSET, "-1")])
def test_a_mesh_function_with_a_tag_on_every_facet(folder, caplog, default, name):
    tags = [tag or default for tag in ALL_TAGS.tolist()]
    facets = xdmf_file(text_grid("PolyLine", ALL_EDGES, POINTS, tags))
    assert lengths(mesh_file(), facets) == LENGTHS | {name: 3.0}
    require_warning(caplog, f"took the tag {name} to mean no boundary")


def dolfin_xml(name, body):
    text = f'<?xml version="1.0"?>\n<dolfin>{body}</dolfin>'.encode()
    on_root(WORLD, lambda: Path(name).write_bytes(gzip.compress(text) if ".gz" in name else text))
    return name


def entity_list(dimension, values):
    rows = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    return (
        f'<mesh_function type="uint" dim="{dimension}" size="{len(values)}">{rows}</mesh_function>'
    )


def xml_mesh(suffix=".xml"):
    vertices = "".join(f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(POINTS))
    cells = "".join(
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>' for i, (a, b, c) in enumerate(CELLS)
    )
    return dolfin_xml(
        f"mesh{suffix}",
        f'<mesh celltype="triangle" dim="2"><vertices size="{len(POINTS)}">{vertices}</vertices>'
        f'<cells size="{len(CELLS)}">{cells}</cells></mesh>',
    )


@pytest.mark.parametrize("inner_tag", [0, 3])
@pytest.mark.parametrize(
    ("order", "suffix"), [("sorted", ".xml"), ("reached", ".xml.gz"), ("by cell", ".xml")]
)
def test_the_xml_of_dolfin(folder, order, suffix, inner_tag):
    tags = np.where(ALL_TAGS == 3, inner_tag, ALL_TAGS)
    tag_of = dict(zip(map(tuple, ALL_EDGES), tags, strict=True))
    sides = [[(b, c), (a, c), (a, b)] for a, b, c in np.sort(CELLS)]
    if order == "by cell":
        rows = "".join(
            f'<value cell_index="{cell}" local_entity="{local}" value="{tag_of[edge]}"/>'
            for cell, edges in enumerate(sides)
            for local, edge in enumerate(edges)
        )
        collection = f'<mesh_value_collection dim="1">{rows}</mesh_value_collection>'
        body = f"<mesh_function>{collection}</mesh_function>"
    else:
        edges = dict.fromkeys(itertools.chain(*sides))
        body = entity_list(
            1, [tag_of[edge] for edge in (sorted(edges) if order == "sorted" else edges)]
        )
    mesh = xml_mesh(suffix)
    dolfin_xml(f"mesh_physical_region{suffix}", entity_list(2, [8] * len(CELLS)))
    facets = dolfin_xml(f"mesh_facet_region{suffix}", body)
    assert lengths(mesh, facets) == {"0": 3.0, "1": 1.0, "2": 2.0} | (
        {"3": 1.0} if inner_tag else {}
    )
    assert list(pf.read_mesh(mesh).names.regions) == ["8"]


def test_a_surface_without_tags_is_named_after_its_file(folder, caplog):
    mesh = gmsh_file("mesh.msh", SOLID + "Physical Volume(1) = {1};\n")
    inlet = gmsh_file("inlet.stl", SOLID + "Physical Surface(1) = {1};\n")
    assert measures(pf.read_mesh(mesh, boundaries=inlet)) == {"inlet": 1.0}
    require_warning(caplog, "inlet.stl", "no tags")


def test_several_arrays(folder, caplog):
    data = {"gmsh:geometrical": [TAGS + 20], "first": [TAGS], "other": [0 * TAGS + 9]}
    facets = meshio_file("facets.xdmf", POINTS, [("line", EDGES)], data)
    assert lengths(mesh_file(), facets) == LENGTHS | {"other:9": 5.0}
    require_warning(caplog, "'first', 'other'", "'other:9'")


def test_facets_that_are_not_in_the_mesh(folder, caplog):
    points = np.vstack([POINTS, [(7, 7)]])
    edges = np.vstack([EDGES, [(0, len(POINTS)), (POINTS[:, 0].argmin(), POINTS[:, 0].argmax())]])
    assert lengths(mesh_file(), facet_file(points, edges, np.append(TAGS, [2, 6]))) == LENGTHS
    require_warning(caplog, "facets.xdmf: dropped 2 of its 18", "'2', '6'")


def test_names_that_both_files_use(folder, caplog):
    mesh = gmsh_file("mesh.msh", PLATE + GROUPS + "Physical Curve(2) = {1};\n")
    same = gmsh_file("same.msh", PLATE + "Physical Curve(1) = {3};\n")
    assert measures(pf.read_mesh(mesh, boundaries=same)) == {"outlet": 1.0, "2": 0.5, "1": 1.0}
    assert not caplog.messages

    other = gmsh_file(
        "other.msh", PLATE + 'Physical Curve("rim", 1) = {1:6}; Physical Curve(2) = {6};\n'
    )
    domain = pf.read_mesh(mesh, boundaries=other)
    assert measures(domain) == {"outlet": 1.0, "mesh:2": 0.5, "rim": 4.0, "2": 1.0}
    assert boundary_measure(domain, 1) == pytest.approx(4)
    assert np.array_equal(domain.region(2), domain.region("east"))
    require_warning(caplog, "'mesh:2', 'outlet'")


def test_the_sides_of_a_slit(folder, caplog):
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (1, 0), (2, 0), (2, 1), (1, 1)])
    mesh = meshio_file(
        "mesh.xdmf", points, [("triangle", [(0, 1, 2), (0, 2, 3), (4, 5, 6), (4, 6, 7)])]
    )
    domain = pf.read_mesh(mesh, boundaries=facet_file(points, [(4, 7)], [5]))
    assert measures(domain) == {"5": 1.0}
    assert (domain.corners[domain.boundary(5).any(axis=1), :, 0] >= 1).all()
    assert lengths(mesh, facet_file(points[[4, 7]], [(0, 1)], [5], "pruned.xdmf")) == {"5": 2.0}
    require_warning(caplog, "both sides of the slit")


FAULTS = {
    "there is no file": lambda: "facets.xdmf",
    "Those of mesh.xdmf are lines, but it has only faces": lambda: meshio_file(
        "facets.xdmf", POINTS, [("triangle", CELLS)]
    ),
    "none of its facets is in the mesh": lambda: facet_file(1000 * POINTS),
    "none of its facets": lambda: facet_file(POINTS + 0.05),
    "must all be finite": lambda: facet_file(POINTS * np.nan),
    "a node that the file does not have": lambda: facet_file(POINTS[:5]),
    "no points of its own, and": lambda: xdmf_file(text_grid("PolyLine", EDGES + 1000, "", TAGS)),
    "its node numbers do not give": lambda: xdmf_file(text_grid("PolyLine", EDGES // 2, "", TAGS)),
    "cannot be read as XDMF": lambda: write("facets.xdmf", "<Xdmf"),
    "no script": lambda: write("facets.geo", PLATE),
    "the .xml mesh that belongs": lambda: dolfin_xml("facets.xml", entity_list(1, ALL_TAGS)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_file_is_named_with_its_fault(folder, message):
    with pytest.raises(pf.InputError, match=rf"^facets\.\w+: .*({message})"):
        pf.read_mesh(mesh_file(), boundaries=FAULTS[message]())


@pytest.mark.parametrize(
    ("message", "dimension", "values"),
    [
        ("another mesh", 1, ALL_TAGS[1:]),
        ("dim = 1, but has none", 2, ALL_TAGS),
        ("two ways", 1, np.random.default_rng(0).permutation(ALL_TAGS)),
    ],
)
def test_a_faulty_mesh_function_is_refused(folder, message, dimension, values):
    with pytest.raises(pf.InputError, match=message):
        pf.read_mesh(xml_mesh(), boundaries=dolfin_xml("f.xml", entity_list(dimension, values)))


def test_a_fault_of_the_mesh_file_is_not_blamed_on_the_facets(folder):
    with pytest.raises(pf.InputError, match=r"^mesh\.xdmf: a node has the coordinates"):
        pf.read_mesh(mesh_file(np.where(POINTS == 2, np.nan, POINTS)), boundaries=facet_file())


def test_a_mesh_without_cells_is_refused(folder):
    mesh = meshio_file("mesh.xdmf", POINTS, [("triangle", CELLS[:0])])
    with pytest.raises(pf.InputError, match=r"^mesh\.xdmf: it holds no cells"):
        pf.read_mesh(mesh, boundaries=facet_file())


CASE = """
[mesh]
file = "mesh.xdmf"
boundaries = "facets.xdmf"
[[source]]
boundary = 1
rate = 1
[[pressure]]
boundary = 3
[output]
picture = false
"""


def test_a_case_reads_the_file_beside_it_and_notices_a_change(folder, monkeypatch):
    mesh_file()
    facet_file()
    write("a.toml", CASE)
    on_root(WORLD, Path("elsewhere").mkdir)
    monkeypatch.chdir("elsewhere")
    assert pf.run("../a.toml", out="out").state.power == pytest.approx(1, rel=1e-5)
    assert pf.run("../a.toml", out="out", resume=True).state.power == pytest.approx(1, rel=1e-5)
    # Only the numbers in facets.h5 change.
    facet_file(tags=np.roll(TAGS, 1), name="../facets.xdmf")
    with pytest.raises(pf.InputError, match=r"another problem.*mesh\.boundaries"):
        pf.run("../a.toml", out="out", resume=True)


@pytest.mark.parametrize(
    "text",
    [
        "[mesh]\nbox = [[0, 0], [1, 1]]\nsize = 1\n",
        '[graph]\nfamily = "mesh_edges"\n[graph.mesh]\nfile = "mesh.xdmf"\n',
    ],
)
def test_a_case_refuses_boundaries_without_a_use(folder, text):
    with pytest.raises(pf.InputError, match=r"no use for (mesh\.)?boundaries"):
        pf.load_case(write("a.toml", text + 'boundaries = "facets.xdmf"\n'))
