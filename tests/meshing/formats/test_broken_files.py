"""Damaged mesh files are refused with a message, and are never read as a smaller mesh."""

from pathlib import Path

import numpy as np
import pytest

import physarum_fem as pf
from mesh_files import GMSH_FILES, MESHIO_FILES, PLATE, gmsh_file, meshio_file, plate_arrays
from support import integral, write


@pytest.mark.ranks
@pytest.mark.parametrize(
    "suffix",
    ["msh", "geo", "xdmf", "vtu", "vtk", "stl", "obj", "ply", "mesh", "inp", "off", "docx"],
)
@pytest.mark.parametrize("text", ["", "this is not a mesh \x07 1 2 3\n" * 9])
def test_garbage_is_refused_without_printing(folder, capfd, suffix, text):
    with pytest.raises(pf.InputError, match=f"^a.{suffix}: "):
        pf.read_mesh(write(f"a.{suffix}", text))
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name, options", MESHIO_FILES)
@pytest.mark.parametrize(
    "fractions",
    [(0.02, 0.5, 0.9), pytest.param((0.0005, 0.1, 0.3, 0.7, 0.8), marks=pytest.mark.slow)],
)
def test_a_truncated_file_is_refused_or_still_whole(folder, name, options, fractions):
    points, cells = plate_arrays()
    data = Path(meshio_file(name, points, [("triangle", cells)], **options)).read_bytes()
    for fraction in fractions:
        Path(name).write_bytes(data[: int(fraction * len(data))].rstrip())
        try:
            assert integral(pf.read_mesh(name)) == pytest.approx(1), fraction
        except pf.InputError:
            continue


@pytest.mark.parametrize("name, options", GMSH_FILES)
def test_a_truncated_gmsh_file_is_refused(folder, name, options):
    data = Path(gmsh_file(name, PLATE, **options)).read_bytes()
    for fraction in (0.05, 0.3, 0.6, 0.8):
        Path(name).write_bytes(data[: int(fraction * len(data))].rstrip())
        try:
            assert integral(pf.read_mesh(name)) == pytest.approx(1), fraction
        except pf.InputError:
            continue


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu"])
@pytest.mark.parametrize(
    "fourth_point, cells, message",
    [
        ((2, 0, 0), [[0, 1, 3]], r"1 cell has zero area, one of them at \(1, 0, 0\)"),
        ((1, np.nan, 0), [[0, 1, 2], [1, 2, 3]], r"coordinates \(1, nan, 0\)"),
        ((1, 1, 0), [[0, 1, 2], [1, 2, 4]], "refers to a node"),
    ],
)
def test_broken_cells_are_refused_with_their_position(folder, name, fourth_point, cells, message):
    meshio_file(name, [(0, 0, 0), (1, 0, 0), (0, 1, 0), fourth_point], [("triangle", cells)])
    with pytest.raises(pf.InputError, match=message):
        pf.read_mesh(name)


@pytest.mark.parametrize("suffix", ["unv", "bdf", "stl", "cgns"])
def test_a_truncated_file_of_gmshs_other_formats_is_refused(folder, suffix):
    data = Path(gmsh_file(f"a.{suffix}", PLATE)).read_bytes()
    Path(f"a.{suffix}").write_bytes(data[: int(0.8 * len(data))])
    with pytest.raises(pf.InputError, match="cut short|cannot be read as CGNS"):
        pf.read_mesh(f"a.{suffix}")


@pytest.mark.parametrize(
    "card, message",
    [
        ("GRID,4,12,1.,45.,0.", "local coordinate system 12"),
        ("GRID    4       3       1.      45.     0.", "local coordinate system 3"),
        ("GRDSET,,5", "local coordinate system 5"),
        ("INCLUDE 'more.bdf'", "INCLUDEs other files"),
        ("CTRIAX,2,1,1,2,3", "cannot be read as Nastran"),
    ],
)
def test_nastran_that_would_be_misread_is_refused(folder, card, message):
    grids = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,0,0.,1.,0.\n"
    with pytest.raises(pf.InputError, match=message):
        pf.read_mesh(write("a.bdf", f"BEGIN BULK\n{grids}{card}\nCTRIA3,1,1,1,2,3\nENDDATA\n"))


def test_a_flat_tetrahedron_that_cannot_be_removed_is_refused(folder):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1)]
    meshio_file("a.vtu", points, [("tetra", [[0, 1, 2, 3], [0, 1, 2, 4]])])
    with pytest.raises(pf.InputError, match="1 cell has zero volume"):
        pf.read_mesh("a.vtu")


def test_reading_a_mesh_runs_no_script(folder):
    gmsh_file("a.msh", PLATE)
    write("a.msh.opt", f'Printf("ran") > "{folder}/ran";\n')
    write("b.msh", f'Printf("ran") > "{folder}/ran";\n')
    assert integral(pf.read_mesh("a.msh")) == pytest.approx(1)
    with pytest.raises(pf.InputError, match="like no .msh file"):
        pf.read_mesh("b.msh")
    assert not Path("ran").exists()


def test_su2_with_several_zones_is_refused(folder):
    zone = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n{0} 0\n0 {0}\nNMARK= 0\n"
    assert integral(pf.read_mesh(write("a.su2", zone.format(2)))) == pytest.approx(2)
    with pytest.raises(pf.InputError, match="it has 2 zones"):
        pf.read_mesh(write("a.su2", f"NZONE= 2\nIZONE= 1\n{zone}IZONE= 2\n{zone}".format(2)))
