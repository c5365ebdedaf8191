"""Files with a careless ending: Medit's without End, and Gmsh's scripts without a last line end."""

import struct
from pathlib import Path

import numpy as np
import pytest

import physarum_fem as pf
from mesh_files import boundary_measure
from physarum_fem.meshing.formats.table import read_file
from support import integral, write

STRIP_POINTS = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]
# The strip as two triangles and a quadrilateral. A section has its code, its keyword and its rows.
STRIP_SECTIONS = [
    (5, "Edges", [(1, 4, 7)]),
    (6, "Triangles", [(1, 2, 5, 1), (1, 5, 4, 1)]),
    (7, "Quadrilaterals", [(2, 3, 6, 5, 2)]),
]
# A tetrahedron that is divided at an inner point, after its four faces.
SOLID_POINTS = [(0, 0, 0), (6, 0, 0), (0, 6, 0), (0, 0, 6), (1, 1, 1)]
FACES = [(1, 2, 3), (1, 2, 4), (1, 3, 4), (2, 3, 4)]
SOLID_SECTIONS = [
    (6, "Triangles", [(*face, 1) for face in FACES]),
    (13, "Corners", [(1,), (2,)]),
    (8, "Tetrahedra", [(*face, 5, 12) for face in FACES]),
]
NO_END_WARNING = "it lacks the final End. Its sections are complete, so it is taken as whole."


def medit_text(points, sections):
    text = f"MeshVersionFormatted 2\nDimension {len(points[0])}\n"
    for _, keyword, rows in [(4, "Vertices", [(*point, 0) for point in points]), *sections]:
        text += f"{keyword}\n{len(rows)}\n"
        text += "".join(" ".join(map(str, row)) + "\n" for row in rows)
    return text


def medit_bytes(points, sections, version=2, order="<"):
    integer, real, position = {1: "ifi", 2: "idi", 3: "idq", 4: "qdq"}[version]
    bodies = [(3, struct.pack(f"{order}i", len(points[0])))]
    for code, _, rows in [(4, "", [(*point, 0) for point in points]), *sections]:
        row_format = (real if code == 4 else integer) * (len(rows[0]) - 1) + integer
        numbers = [len(rows), *(number for row in rows for number in row)]
        bodies.append((code, struct.pack(order + integer + row_format * len(rows), *numbers)))
    data = struct.pack(f"{order}ii", 1, version)
    for code, body in bodies:
        head = struct.Struct(f"{order}i{position}")
        data += head.pack(code, len(data) + head.size + len(body)) + body
    return data


STRIP = medit_text(STRIP_POINTS, STRIP_SECTIONS)


@pytest.mark.parametrize(
    "text",
    [
        STRIP,
        STRIP.rstrip(),
        STRIP + "\n# the end\n",
        STRIP.replace("\n", "\r\n"),
        STRIP.replace("\n", " "),
        STRIP.replace("Quadrilaterals\n", "Quadrilaterals "),
        STRIP + "Tetrahedra\n0\n",
        STRIP + "Normals\n2\n0.0 1.0\n1.0 0.0\n",
        STRIP.replace("\n2 0 0\n", "\n0.2D+01 -0.0d0 0\n"),
        medit_text([*STRIP_POINTS, (5, 5)], STRIP_SECTIONS),
    ],
)
def test_a_whole_medit_file_needs_no_end(folder, caplog, text):
    domain = pf.read_mesh(write("a.mesh", text))
    assert [integral(domain, domain.region(n)) for n in (1, 2)] == pytest.approx([1, 1])
    assert boundary_measure(domain, 7) == pytest.approx(1)
    assert caplog.messages.count(f"a.mesh: {NO_END_WARNING}") == 1


def test_text_after_the_end_of_a_medit_file_is_ignored(folder, caplog):
    assert integral(pf.read_mesh(write("a.mesh", f"{STRIP}END\nmade by hand\n"))) == pytest.approx(
        2
    )
    assert "End" not in caplog.text


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("order", "<>")
def test_binary_medit_has_four_versions_and_may_have_a_higher_order(folder, caplog, version, order):
    middles = np.array([(3, 0, 0), (3, 3, 0), (0, 3, 0), (0, 0, 3), (3, 0, 3), (0, 3, 3)]).tolist()
    sections = [(6, "", [(1, 2, 3, 7)]), (13, "", [(1,)]), (30, "", [(*range(1, 11), 4)])]
    data = medit_bytes(SOLID_POINTS[:4] + middles, sections, version, order)
    for ending in (struct.pack(f"{order}iq", 54, 0), b""):
        Path("a.meshb").write_bytes(data + ending)
        domain = pf.read_mesh("a.meshb")
        assert integral(domain, domain.region(4)) == pytest.approx(36)
        assert boundary_measure(domain, 7) == pytest.approx(18)
        assert (NO_END_WARNING in caplog.text) == (not ending)


@pytest.mark.parametrize("mesh", [(STRIP_POINTS, STRIP_SECTIONS), (SOLID_POINTS, SOLID_SECTIONS)])
@pytest.mark.parametrize("name", ["a.mesh", "a.meshb"])
def test_a_medit_file_is_refused_wherever_it_is_cut(folder, name, mesh):
    data = medit_text(*mesh).rstrip().encode() if name == "a.mesh" else medit_bytes(*mesh)
    for size in range(len("MeshVersionFormatted"), len(data)):
        Path(name).write_bytes(data[:size])
        with pytest.raises(pf.InputError, match="cut short"):
            read_file(Path(name))


def test_other_formats_under_medits_suffix_are_recognised(folder):
    with pytest.raises(pf.InputError, match="MFEM's own format"):
        pf.read_mesh(write("a.mesh", "MFEM mesh v1.0\n\ndimension\n2\n\nelements\n0\n"))
    nodes = "$Nodes\n3\n1 0 0 0\n2 2 0 0\n3 0 3 0\n$EndNodes\n"
    cells = "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{cells}"
    assert integral(pf.read_mesh(write("a.mesh", text))) == pytest.approx(3)


SQUARES = """SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 1;
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1, 0, 0, 1, 1};
Coherence;
"""
GROUPS = 'Physical Surface("west") = {1}; Physical Surface("east") = {2};'


@pytest.mark.parametrize(
    "scripts",
    [
        {"own/a.geo": SQUARES + GROUPS},
        {"own/a.geo": (SQUARES + GROUPS + "\n").replace("\n", "\r")},
        {"own/a.geo": 'Include "b.geo";', "own/b.geo": SQUARES + GROUPS},
        {"own/a.geo": 'Merge "../b.geo";\n', "b.geo": SQUARES + GROUPS},
        {"own/a.geo": 'Merge "FOLDER/b.geo";\n', "b.geo": SQUARES + GROUPS + " // no more"},
        {"own/a.geo": 'n = 2; Include Sprintf("../b%g.geo", n);', "b2.geo": SQUARES + GROUPS},
        {
            "own/a.geo": 'Include "../parts/b.txt";\n',
            "parts/b.txt": SQUARES + 'n = 1; Merge "c.geo";',
            "parts/c.geo": GROUPS,
        },
    ],
)
def test_the_whole_last_line_of_a_script_is_run(folder, scripts):
    for name, text in scripts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(text.replace("FOLDER", str(folder)).encode())
    before = sorted(folder.rglob("*"))
    domain = pf.read_mesh("own/a.geo")
    assert [integral(domain, domain.region(name)) for name in ("west", "east")] == pytest.approx(
        [1, 1]
    )
    assert sorted(folder.rglob("*")) == before


def test_a_script_without_a_last_line_end_keeps_its_files_and_its_errors(folder):
    pf.read_mesh(write("a.geo", f'{SQUARES}Mesh 2; Save "saved.msh";'))
    assert integral(pf.read_mesh("saved.msh")) == pytest.approx(2)
    with pytest.raises(pf.InputError, match="^a.geo: Gmsh failed: line 6: "):
        pf.read_mesh(write("a.geo", f"{SQUARES}n = 1; m = ;"))
    with pytest.raises(pf.InputError, match=f"'{folder.resolve()}/lost.geo'"):
        pf.read_mesh(write("a.geo", 'n = 1; Include "lost.geo";'))
