"""Meshes that are not conforming get a warning and no bounds, and sound meshes get no warning."""

import itertools

import basix.ufl
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from mesh_files import meshio_file
from physarum_fem.base.arrays import in_space
from physarum_fem.base.parallel import block_range
from physarum_fem.case.description import check
from physarum_fem.meshing.conformity.defects import defects_of
from physarum_fem.meshing.conformity.search import find_defects
from physarum_fem.meshing.domain import distribute
from physarum_fem.meshing.refinement import refine_cells
from support import WORLD, summary, write


def block(lower, upper, divisions, diagonal=0):
    """The points and the simplices of a box. With `diagonal`, they are mirrored in that axis."""
    dimension = len(lower)
    shape = np.broadcast_to(divisions, dimension)
    fractions = np.indices(shape + 1).reshape(dimension, -1).T / shape
    if diagonal:
        fractions[:, diagonal] = 1 - fractions[:, diagonal]
    origins = np.indices(shape).reshape(dimension, -1).T
    steps = np.eye(dimension, dtype=int)
    orders = itertools.permutations(range(dimension))
    paths = np.array([np.cumsum([0 * shape, *steps[list(axes)]], axis=0) for axes in orders])
    nodes = (origins[:, None, None] + paths).reshape(-1, dimension)
    cells = np.ravel_multi_index(nodes.T, shape + 1).reshape(-1, dimension + 1)
    return lower + fractions * np.subtract(upper, lower), cells


def unit(dimension, divisions, shift=(0,), diagonal=0):
    """A unit square or cube, shifted along its first axes."""
    lower = np.pad(np.array(shift, dtype=float), (0, dimension - len(shift)))
    return block(lower, lower + 1, divisions, diagonal)


def apart(*parts):
    """Several meshes as one, with no common nodes."""
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    cells = [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    return np.vstack([points for points, _ in parts]), np.vstack(cells)


def joined(*parts, where=lambda points: True):
    """Several meshes as one, in which coincident nodes are merged where a condition holds."""
    points, cells = apart(*parts)
    keys = np.column_stack([points.round(9) + 0.0, np.arange(len(points))])
    keys[np.broadcast_to(where(points), len(points)), -1] = -1
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return points[first], numbers[cells]


def mapped(mesh, function):
    points, cells = mesh
    return np.column_stack(function(*points.T)), cells


def bent(mesh):
    """A mesh whose planes of constant x are bent into cylinders."""
    return mapped(mesh, lambda x, y, *z: ((1 + x) * np.cos(y), (1 + x) * np.sin(y), *z))


def rolled(mesh):
    """A flat mesh that is rolled onto a cylinder, along y."""
    return mapped(mesh, lambda x, y: (x, np.cos(y), np.sin(y)))


def lifted(mesh):
    return in_space(mesh[0]), mesh[1]


def upright(mesh):
    """A flat mesh that is turned to stand on the line x = 1."""
    return mapped(mesh, lambda x, y: (1 + 0 * x, y, x))


def sphere(count):
    heights = (2 * np.arange(count) + 1) / count - 1
    angles = np.pi * (1 + 5**0.5) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return points, ConvexHull(points).simplices


def folded(dimension):
    """A mesh whose middle node has been moved past its neighbour."""
    points, cells = unit(dimension, 4)
    points[len(points) // 2, 0] += 0.3
    return points, cells


def with_third_cell(dimension):
    """A mesh with one more cell, on an inner facet."""
    points, cells = unit(dimension, 4)
    cell = cells[np.abs(points[cells].mean(axis=1) - 0.45).sum(axis=1).argmin()]
    third = [*cell[1:], len(points)]
    return np.vstack([points, points[cell].mean(axis=0)]), np.vstack([cells, third])


def with_repeated_cell(dimension):
    points, cells = unit(dimension, 4)
    return points, np.vstack([cells, cells[len(cells) // 2 + 3]])


def slit(dimension, divisions=4):
    """Two blocks that are joined only for y >= 1/2, so that a slit with a tip lies between them."""
    parts = unit(dimension, divisions), unit(dimension, divisions, [1])
    return joined(*parts, where=lambda points: points[:, 1] >= 0.5)


def wedge(dimension, opening):
    """Two blocks with different nodes, between which a notch opens from y = 0."""
    right = mapped(unit(dimension, 7, [1]), lambda x, y, *z: (x + opening * y, y, *z))
    return joined(unit(dimension, 4), right)


def warped(mesh):
    return mapped(mesh, lambda x, y, z: (x + 0.3 * y * z, y, z))


def sound_meshes():
    for d in (2, 3):
        yield f"block {d}", unit(d, 3)
        yield f"one cell {d}", (np.eye(d + 1)[:, 1:], np.arange(d + 1)[None])
        yield f"slit {d}", slit(d)
        yield f"curved slit {d}", bent(slit(d))
        yield f"touching {d}", apart(unit(d, 3), unit(d, 3, [1]))
        yield f"touching in part {d}", apart(unit(d, 4), unit(d, 4, [1, 0.5]))
        yield f"nearly coincident {d}", apart(unit(d, 3), unit(d, 3, [1 - 1e-5, 1e-5]))
        yield f"corner to corner {d}", joined(unit(d, 2), unit(d, 3, [1] * d))
        yield f"narrow gap {d}", apart(unit(d, 4), unit(d, 8, [1.001]))
        yield f"sharp notch {d}", wedge(d, 0.02)
        yield f"foil {d}", block([0] * d, [1e-5, 1, 1][:d], [1, 5, 4][:d])
        points, cells = unit(d, 5)
        is_outer = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 0.3
        yield f"island {d}", apart((points, cells[is_outer]), block([0.3] * d, [0.7] * d, 3))
    yield "sliver", (np.array([(0, 0), (1, 0), (0.5, 0.01)]), np.array([[0, 1, 2]]))
    yield "sphere", sphere(200)
    yield "slit in a surface", rolled(slit(2))
    yield "branch", joined(lifted(unit(2, 4)), lifted(unit(2, 4, [1])), upright(unit(2, 4)))
    yield "crossing", apart(lifted(unit(2, 4, [0.4])), upright(unit(2, 5, [-0.5])))
    yield "touching a sheet", apart(lifted(block([0, 0], [2, 1], 4)), upright(unit(2, 4)))
    upper_layer = mapped(unit(2, 3), lambda x, y: (x, y, 0 * x + 1e-3))
    yield "two layers", apart(lifted(unit(2, 4)), upper_layer)


def broken_meshes():
    """Each with its numbers of unmatched facets and overlapping cells. None stands for any."""
    for d, fine in ((2, 4), (3, 32)):
        coarse = fine // 2 ** (d - 1)
        hanging = joined(unit(d, 2), unit(d, 4, [1]))
        yield f"hanging {d}", hanging, coarse + fine, 0
        yield f"hanging apart {d}", apart(unit(d, 2), unit(d, 4, [1])), coarse + fine, 0
        other = 3 if d == 2 else 18
        yield f"other nodes {d}", joined(unit(d, 2), unit(d, 3, [1])), coarse + other, 0
        yield f"curved gaps {d}", bent(hanging), coarse + fine, None
        yield f"curved overlaps {d}", bent(joined(unit(d, 4), unit(d, 2, [1]))), None, None
        yield f"curved other nodes {d}", bent(apart(unit(d, 5), unit(d, 7, [1]))), None, None
        per_box = 2 if d == 2 else 6
        inner = block([0.41] * d, [0.42] * d, 1)
        yield f"inside {d}", apart(unit(d, 3), inner), 0, 2 * per_box
        yield f"twice {d}", apart(unit(d, 2), unit(d, 2)), 0, 2 * per_box * 2**d
        crosswise = joined(unit(d, 2), unit(d, 2, diagonal=1))
        yield f"twice on the same nodes {d}", crosswise, 0, 2 * per_box * 2**d
        shifted = apart(unit(d, 2), unit(d, 2, [0.5] * d))
        yield f"shifted by a cell {d}", shifted, 0, 2 * per_box
        yield f"tips {d}", apart(unit(d, 2), unit(d, 2, [0.98] * d)), 0, None
        yield f"inside at a node {d}", joined(unit(d, 2), block([0] * d, [0.2] * d, 1)), None, None
        yield f"folded {d}", folded(d), 0, None
        yield f"third cell {d}", with_third_cell(d), 0, 2
        yield f"repeated cell {d}", with_repeated_cell(d), 0, 2
    diagonals = joined(unit(3, 2), unit(3, 2, [1], diagonal=1))
    yield "crossed diagonals", diagonals, 16, 0
    yield "warped with a gap", warped(joined(unit(3, 1), unit(3, 1, [1], diagonal=1))), None, None
    yield "warped", warped(joined(unit(3, 1, diagonal=1), unit(3, 1, [1]))), None, None
    yield "hanging on a surface", rolled(joined(unit(2, 2), unit(2, 4, [1]))), 6, 0
    yield "other nodes on a surface", rolled(apart(unit(2, 4), unit(2, 7, [1]))), None, 0
    yield "hanging at a crease", joined(lifted(unit(2, 2)), upright(unit(2, 4))), 6, 0
    plate = lifted(block([0, 0], [2, 1], 2))
    yield "hanging at a branch", joined(plate, upright(unit(2, 4))), 4, 0
    yield "coarser at a branch", joined(plate, upright(unit(2, 1))), 1, 0
    yield "standing on a sheet", apart(lifted(block([0, -1], [2, 2], 3)), upright(unit(2, 4))), 4, 0
    patch = block([0.41] * 2, [0.42] * 2, 1)
    yield "patch on a plane", lifted(apart(unit(2, 3), patch)), 0, 4
    curved_patch = block([0.2] * 2, [0.7] * 2, 4)
    yield "patch on a cylinder", rolled(apart(unit(2, 9), curved_patch)), 0, None
    yield "folded surface", lifted(folded(2)), 0, None
    yield "two spheres", apart(sphere(300), sphere(400)), 0, None


SOUND = dict(sound_meshes())
BROKEN = {name: rest for name, *rest in broken_meshes()}


def dolfinx_mesh(points, cells, comm=WORLD):
    """A DOLFINx mesh that has not been checked. The ranks take the cells in turn."""
    own_points = points[block_range(comm, len(points))]
    return distribute(comm, own_points, cells[comm.rank :: comm.size], keep_partition=True)[0]


def in_single_precision(points, cells):
    name = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    element = basix.ufl.element("Lagrange", name, 1, shape=points.shape[1:], dtype=np.float32)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, points)


def counts(mesh):
    return [0 if defect is None else defect.number for defect in defects_of(mesh)]


def placements(points, cells):
    """A mesh as it is, and then turned, scaled, shifted and numbered in other ways."""
    yield points, cells
    random = np.random.default_rng(len(cells))
    dimension = points.shape[1]
    for scale, shift in ((1e-6, 0), (1e6, -1e7), (1, 5e6)):
        turn = Rotation.random(rng=random) if dimension == 3 else Rotation.from_euler("z", 1)
        moved = turn.apply(in_space(points))[:, :dimension] * scale + shift
        order = random.permutation(len(points))
        yield moved[order], random.permuted(np.argsort(order)[cells], axis=1)


def notices(caplog):
    """The warnings of a defect, from rank 0. Collective."""
    return WORLD.bcast([text for text in caplog.messages if "Mesh again" in text])


@pytest.mark.ranks
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_mesh_has_no_defects(name):
    for placement in placements(*SOUND[name]):
        assert counts(dolfinx_mesh(*placement)) == [0, 0]


@pytest.mark.ranks
@pytest.mark.parametrize("name", BROKEN)
def test_defects_are_counted_alike_in_any_placement_and_on_any_ranks(name):
    mesh, *expected = BROKEN[name]
    serial = defects_of(dolfinx_mesh(*mesh, MPI.COMM_SELF))
    found = counts(dolfinx_mesh(*mesh, MPI.COMM_SELF))
    assert any(found)
    assert all(wanted in (None, count) for wanted, count in zip(expected, found, strict=True))
    for placement in placements(*mesh):
        assert counts(dolfinx_mesh(*placement)) == found
    for one, many in zip(serial, defects_of(dolfinx_mesh(*mesh)), strict=True):
        assert one is None or many.place == pytest.approx(one.place)


@pytest.mark.parametrize("dimension", [2, 3])
def test_rounded_coordinates_neither_hide_hanging_nodes_nor_spoil_a_slit(dimension):
    hanging = joined(unit(dimension, 2), unit(dimension, 6, [1]))
    for mesh, is_broken in ((hanging, True), (slit(dimension), False)):
        points, cells = list(placements(*mesh))[1]
        points = points * 1e6 + 20
        assert any(counts(dolfinx_mesh(points.round(5), cells))) == is_broken
        assert any(counts(in_single_precision(points, cells))) == is_broken


@given(st.integers(0, 2**32), st.sampled_from([2, 3]))
def test_any_part_of_a_delaunay_mesh_has_no_overlaps(seed, dimension):
    random = np.random.default_rng(seed)
    points = random.random((60, dimension))
    cells = Delaunay(points).simplices
    assert counts(dolfinx_mesh(points, cells)) == [0, 0]
    assert counts(dolfinx_mesh(points, cells[random.random(len(cells)) < 0.7]))[1] == 0


@given(st.integers(0, 2**32), st.booleans())
def test_the_overlapping_triangles_are_those_that_shapely_finds(seed, in_3d):
    random = np.random.default_rng(seed)
    clouds = random.random((12, 2)), random.random((8, 2)) * random.random() + random.random(2)
    points, cells = apart(*((cloud, Delaunay(cloud).simplices) for cloud in clouds))
    points[0] += 0.2 * random.normal(size=2)
    triangles = shapely.polygons(points[cells])
    shares = shapely.area(shapely.intersection(triangles[:, None], triangles))
    shares /= np.minimum.outer(shapely.area(triangles), shapely.area(triangles))
    np.fill_diagonal(shares, 0)
    found = counts(dolfinx_mesh(in_space(points) if in_3d else points, cells))[1]
    assert np.sum(shares.max(axis=1) > 1e-2) <= found <= np.sum(shares.max(axis=1) > 1e-12)


def mesh_file(name, mesh):
    points, cells = mesh
    return meshio_file(name, in_space(points), [("triangle", cells)])


def case_on(path, source=(0.2, 0.4), sink=(1.8, 0.4), solve="bounds = true"):
    text = f"mesh.file = '{path}'\noutput.picture = false\nsolve = {{ {solve} }}\n"
    for place, rate in ((source, 1), (sink, -1)):
        text += f"[[source]]\nat = {list(place)}\nrate = {rate}\n"
    return write("case.toml", text)


def partly_hanging():
    """A connected mesh with one hanging node, at (1, 1/4)."""
    points, cells = joined(unit(2, 2), unit(2, 2, [1]))
    ends = np.flatnonzero((points[:, 0] == 1) & (points[:, 1] <= 0.5))
    row = np.flatnonzero(np.isin(cells, ends).sum(axis=1) == 2)[0]
    halves = [np.where(cells[row] == end, len(points), cells[row]) for end in ends]
    return np.vstack([points, (1, 0.25)]), np.vstack([np.delete(cells, row, axis=0), *halves])


ENDS = exact.pair((0.2, 0.4), (1.8, 0.4))
HANGING = "3 facets lie against others that they do not match"


@pytest.mark.ranks
@pytest.mark.parametrize("route", ["vtu", "xdmf", "mesh", "from_mesh", "Domain", "refine"])
def test_each_route_gives_one_notice_and_no_bounds(folder, caplog, route):
    domain = dolfinx_mesh(*partly_hanging())
    if route in ("vtu", "xdmf"):
        domain = pf.read_mesh(mesh_file(f"a.{route}", partly_hanging()))
    elif route == "Domain":
        count = domain.topology.index_map(2).size_local
        domain = pf.Domain(domain, np.zeros(count, int), np.zeros((count, 3), int))
    elif route != "mesh":
        domain = pf.Domain.from_mesh(domain) if route == "from_mesh" else pf.refine(domain)
    assert len(notices(caplog)) == (route not in ("mesh", "Domain"))
    problem = pf.Problem(domain, ENDS)
    with pytest.raises(pf.InputError, match=f"no bounds can be guaranteed.*{HANGING}"):
        pf.power_bounds(pf.steady_state(problem))
    with pytest.raises(pf.InputError, match=HANGING):
        pf.adapt(problem.replace(mesh=pf.refine(domain)), accuracy=0.1)
    [notice] = notices(caplog)
    assert f"mesh is not conforming: {HANGING}" in notice
    assert "as at (1, 0.125)" in notice


@pytest.mark.ranks
@pytest.mark.parametrize("refine", [0, 1])
def test_a_case_and_its_saved_results_keep_the_defect(folder, caplog, refine):
    case = case_on(mesh_file("a.xdmf", partly_hanging()))
    for resume in (False, True):
        caplog.clear()
        pf.run(case, "out", overrides={"mesh.refine": refine}, resume=resume)
        assert summary("out")["bounds"] is None
        assert HANGING in summary("out")["mesh_defects"]
        assert len(notices(caplog)) == 1
    caplog.clear()
    problem = pf.Problem(pf.load_state("out").domain, ENDS)
    assert HANGING in notices(caplog)[0]
    with pytest.raises(pf.InputError, match=HANGING):
        pf.adapt(problem, accuracy=0.1)


def test_a_study_on_a_mesh_with_a_defect_gives_no_limit(folder):
    study = pf.converge(case_on(mesh_file("a.vtu", partly_hanging()), solve=""))
    assert study.limit is None
    assert "the mesh is not conforming" in study.note


@pytest.mark.ranks
def test_check_names_the_defect_and_refuses_an_accuracy(folder):
    path = mesh_file("a.xdmf", partly_hanging())
    text = check(pf.load_case(case_on(path)))
    assert text.startswith("case.toml can be run, but its mesh is not conforming.")
    assert f"defects     {HANGING}" in text
    assert "slits" not in text
    with pytest.raises(pf.InputError, match=HANGING):
        check(pf.load_case(case_on(path, solve="accuracy = 0.1")))


@pytest.mark.ranks
def test_a_refusal_of_the_sources_names_the_defect_that_parts_them():
    overlapping = dolfinx_mesh(*apart(block([0, 0], [2, 1], 3), block([0.1, 0.3], [0.3, 0.5], 1)))
    with pytest.raises(pf.InputError, match=r"not joined: \d+ cells overlap.*do not balance"):
        pf.Problem(overlapping, ENDS)
    with pytest.raises(pf.InputError, match="not joined: 5 facets lie against"):
        pf.Problem(dolfinx_mesh(*joined(unit(2, 2), unit(2, 3, [1]))), ENDS)
    with pytest.raises(pf.InputError, match=r"^the sources do not balance"):
        pf.Problem(dolfinx_mesh(*partly_hanging()), ENDS[:1])


@pytest.mark.ranks
def test_a_slit_keeps_its_bounds_when_its_sides_are_refined_differently(folder, caplog):
    ends = (0.9, 0.1), (1.8, 0.4)
    case = case_on(mesh_file("a.xdmf", slit(2)), *ends, solve="accuracy = 0.03")
    pf.run(case, "out")
    lower, upper = summary("out")["bounds"]
    assert lower <= np.linalg.norm(np.subtract(ends, (1, 0.5)), axis=1).sum() <= upper
    domain = pf.load_state("out").domain
    assert find_defects(domain.mesh).unmatched is not None
    assert pf.power_bounds(pf.steady_state(pf.Problem(domain.mesh, exact.pair(*ends)))).lower > 1
    pf.run(case, "out", overrides={"solve.accuracy": 0.02}, resume=True)
    assert "mesh_defects" not in summary("out")
    assert notices(caplog) == []


@pytest.mark.ranks
def test_moved_nodes_are_checked_again(caplog):
    domain = pf.Domain.from_mesh(dolfinx_mesh(*slit(2)))
    domain = refine_cells(domain, domain.corners[:, :, 0].max(axis=1) <= 1).domain
    points = domain.mesh.geometry.x
    points *= 2
    pf.Problem(domain)
    assert notices(caplog) == []
    points[np.linalg.norm(points - (3, 1, 0), axis=1) < 1e-9, 0] += 0.7
    pf.Problem(domain)
    assert "cells overlap" in notices(caplog)[0]


# The corners of a cube are numbered as in meshio, and 8 is its centre.
SOLIDS_IN_CUBE = {
    "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
    "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "pyramid": [
        [0, 1, 2, 3, 8], [4, 5, 6, 7, 8], [0, 1, 5, 4, 8],
        [1, 2, 6, 5, 8], [2, 3, 7, 6, 8], [3, 0, 4, 7, 8],
    ],
}  # fmt: skip


@pytest.mark.parametrize("shift", [0, 1e8])
@pytest.mark.parametrize("has_slit", [False, True])
def test_split_solids_have_no_crossed_diagonals_even_across_a_slit(folder, caplog, shift, has_slit):
    random = np.random.default_rng(0)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    cube = np.array([*((*xy, z) for z in (0, 1) for xy in square), (0.5, 0.5, 0.5)])
    origins = np.indices((4, 3, 3)).reshape(3, -1).T
    # Each column has one shape, so that triangles meet only triangles.
    shapes = np.array(list(SOLIDS_IN_CUBE))[origins[:, :2].sum(axis=1) % 3]
    sides = np.repeat(has_slit & (origins[:, 0] >= 2), len(cube))
    keys = np.column_stack([(origins[:, None] + cube).reshape(-1, 3), sides])
    keys, numbers = np.unique(keys, axis=0, return_inverse=True)
    order = random.permutation(len(keys))
    points = keys[order, :3] + shift + 1e-14 * random.normal(size=(len(keys), 3))
    nodes = np.argsort(order)[numbers].reshape(len(origins), -1)
    blocks = [
        (shape, np.vstack(nodes[shapes == shape][:, solids]))
        for shape, solids in SOLIDS_IN_CUBE.items()
    ]
    domain = pf.read_mesh(meshio_file("a.xdmf", points, blocks))
    assert domain.cell_count == 12 * (6 + 6 + 12)
    assert notices(caplog) == []
