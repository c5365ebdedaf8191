"""The projection and the interpolation between two meshes, against independent references."""

import itertools

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from unrelated_meshes import SQUARE, circle, domain_of, grid, random_grid, sphere

import physarum_fem as pf
from physarum_fem.base.geometry import barycentric_gradients, volumes
from physarum_fem.meshing.supermesh import intersections
from physarum_fem.meshing.supermesh.transfer import Supermesh
from support import WORLD, centres, integral

pytestmark = pytest.mark.ranks


def whole(values):
    return np.concatenate(WORLD.allgather(values))


def rough(domain):
    """Positive values over twelve decades, which do not depend on the partition."""
    lower, upper = domain.extent
    position = (centres(domain).T - lower) / (upper - lower).max()
    return 10 ** (6 * np.sin(position @ [91.0, 57.0, 33.0]))


def common_volume(first, second):
    """The volume that two tetrahedra have in common, from Qhull."""
    cells = np.array([first, second])
    gradients = barycentric_gradients(cells)
    offsets = np.einsum("nvx,nx->nv", gradients, cells[:, 0]) - [1, 0, 0, 0]
    planes = np.column_stack([-gradients.reshape(8, 3), offsets.ravel()])
    rows = np.column_stack([planes[:, :3], np.ones(8)])
    deepest = linprog([0, 0, 0, -1], rows, -planes[:, 3], bounds=(None, None)).x
    if deepest[3] < 1e-7:
        return 0.0
    return ConvexHull(HalfspaceIntersection(planes, deepest[:3]).intersections).volume


def test_tetrahedra_intersect_as_their_half_spaces_do():
    rng = np.random.default_rng(0)
    # Corners on a lattice give pairs that share corners, edges and planes.
    cells = np.concatenate([rng.random((12, 4, 3)), rng.integers(3, size=(16, 4, 3)) / 2])
    cells = cells[volumes(cells) > 1e-3]
    sources = cells[::2].copy()
    targets = cells[1::2].copy()
    starts, indices, sizes, _ = intersections.intersections(
        sources, np.zeros(len(sources)), targets, np.zeros(len(targets))
    )
    found = np.zeros((len(targets), len(sources)))
    found[np.repeat(np.arange(len(targets)), np.diff(starts)), indices] = sizes
    expected = [[common_volume(source, target) for source in sources] for target in targets]
    assert np.count_nonzero(expected) > 30
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_triangles_project_as_their_polygons_intersect(seed):
    source = random_grid(2, 7, seed)
    target = random_grid(2, 9, seed + 10)
    values = rough(source)
    ours = shapely.polygons(target.corners[:, :, :2])
    theirs = shapely.polygons(whole(source.corners)[:, :, :2])
    areas = shapely.area(shapely.intersection(ours[:, None], theirs))
    expected = areas @ whole(values) / shapely.area(ours)
    np.testing.assert_allclose(Supermesh(source, target).project(values), expected, rtol=1e-8)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-6, 0), (1e6, -3e6), (1, 100)])
def test_a_thin_oblique_tube_keeps_its_integral_in_every_part(dimension, unit, shift):
    """Both meshes are graded over six decades towards a line, and share a plane across it."""
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(dimension, dimension)))[0]

    def graded(layers, along):
        across = np.geomspace(1e-6, 1, layers)
        across = np.concatenate([-across[::-1], across])
        axes = [np.linspace(-1, 1, along), *[across] * (dimension - 1)]
        points, cells = grid(axes if dimension > 1 else [np.union1d(across, 0)])
        domain = domain_of(shift + unit * points @ rotation, cells)
        return domain, rotation @ (centres(domain)[:dimension] - shift) / unit

    source, at_source = graded(5, 5)
    target, at_target = graded(7, 7)
    in_tube = (np.abs(at_source[dimension > 1 :]) < 1e-6).all(axis=0)
    values = np.where(in_tube, 1e12, 1e-290) * (2 + at_source[0])
    supermesh = Supermesh(source, target)
    projected, ones = supermesh.project(np.column_stack([values, values**0])).T
    # The coordinates give the width of the tube only to this accuracy.
    rounding = 1e-8 * (1 + abs(shift) / unit)
    assert (projected > 0).all()
    # The rounding error in the volume of a needle grows with the square of its aspect ratio.
    np.testing.assert_allclose(ones, 1, rtol=rounding if dimension < 3 else 1e-5)
    offsets = np.abs(rotation @ (target.corners[..., :dimension, None] - shift) / unit)
    is_outside = (offsets[:, :, dimension > 1 :] > 2e-6).any(axis=(1, 2, 3))
    assert integral(target, projected * is_outside) < rounding * integral(source, values)
    assert integral(target, projected) == pytest.approx(integral(source, values), rel=1e-13)
    left = integral(target, projected * (at_target[0] < 0))
    assert left == pytest.approx(integral(source, values * (at_source[0] < 0)), rel=rounding)
    is_far = (np.abs(at_target) > 0.1).all(axis=0)
    assert (projected[is_far] < 1e-289).all()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_piecewise_linear_function_is_interpolated_exactly(dimension):
    source = domain_of(*grid([[0, 0.1, 0.37, 0.8, 1]] * dimension))
    target = random_grid(dimension, 6, seed=dimension)

    def function(x):
        return np.abs(x - 0.37) @ [1.0, -2.0, 3.0]

    found = Supermesh(source, target).interpolate(function(source.corners))
    np.testing.assert_allclose(found, function(target.corners), atol=1e-13)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_refinement_inherits_and_gives_back(dimension):
    coarse = random_grid(dimension, 4, seed=5)
    fine = pf.refine(coarse)
    values = rough(coarse)
    inherited = Supermesh(coarse, fine).project(values)
    np.testing.assert_allclose(Supermesh(fine, coarse).project(inherited), values, rtol=1e-12)


def disc(sides, comm=WORLD):
    return pf.polygon_mesh(circle(sides), 6.5 / sides, comm=comm)


def ring(sides, comm=WORLD):
    return pf.polygon_mesh(circle(sides), 6.5 / sides, holes=[circle(sides // 2) / 2], comm=comm)


def loop(sides, comm=WORLD):
    corners = np.arange(sides)
    return domain_of(circle(sides), np.column_stack([corners, np.roll(corners, 1)]), comm)


@pytest.mark.parametrize("shape", [disc, ring, loop, sphere])
@pytest.mark.parametrize("sides", [(16, 70), (70, 16), (21, 23)])
def test_meshes_of_a_curved_domain_keep_the_integral_on_any_ranks(shape, sides, caplog):
    def carried(comm):
        source, target = (shape(count, comm) for count in sides)
        supermesh = Supermesh(source, target)
        values = np.column_stack([2 + centres(source)[0], rough(source)])
        projected = supermesh.project(values)
        for old, new in zip(values.T, projected.T, strict=True):
            assert integral(target, new) == pytest.approx(integral(source, old), rel=1e-13)
        assert (projected > 0).all()
        error = np.abs(projected[:, 0] / (2 + centres(target)[0]) - 1)
        assert integral(target, error) < 0.09 * integral(target)
        linear = supermesh.interpolate(source.corners[:, :, 0])
        np.testing.assert_allclose(linear, target.corners[:, :, 0], atol=0.15)
        return [integral(target, values**2) for values in (*projected.T, linear.sum(axis=1))]

    np.testing.assert_allclose(carried(WORLD), carried(MPI.COMM_SELF), rtol=1e-9)
    assert not caplog.records


def test_a_refined_coarse_sphere_meets_a_fine_one():
    """The cells of both are much smaller than the distance between them."""
    source = pf.refine(sphere(16), 4)
    target = sphere(150)
    projected = Supermesh(source, target).project(2 + centres(source)[2])
    np.testing.assert_allclose(projected, 2 + centres(target)[2], rtol=0.25)
    assert integral(target, projected) == pytest.approx(integral(source, 2 + centres(source)[2]))


def test_a_tube_along_a_curved_wall_moves_with_the_wall():
    """The finer hole swallows many cells of the tube."""
    coarse_hole = 0.5 + circle(8) / 5
    source = pf.refine(pf.polygon_mesh(SQUARE, 0.1, holes=[coarse_hole]), 3)
    target = pf.polygon_mesh(SQUARE, 0.03, holes=[0.5 + circle(64) / 5])
    wall = shapely.LinearRing(coarse_hole)
    values = 1.0 * (shapely.distance(wall, shapely.points(centres(source)[:2].T)) < 0.01)
    projected = Supermesh(source, target).project(values)
    assert integral(target, projected) == pytest.approx(integral(source, values), rel=1e-13)
    radii = np.linalg.norm(centres(target)[:2] - 0.5, axis=0)
    assert not projected[radii > 0.24].any()


@pytest.mark.parametrize("width", [0, 1e-9, 1e-3])
def test_nothing_crosses_a_thin_wall(width):
    """The wall of the target is thinner, so the cells beside it take values from nearby."""

    def halves(across, along):
        points, cells = grid([across, np.linspace(0, 1, along)])
        both = np.vstack([points, points * [-1, 1]])
        return domain_of(both, np.vstack([cells, cells + len(points)]))

    source = halves([width + 1e-12, 0.6, 1], 4)
    target = halves([1e-12, width / 2 + 1e-11, 0.3, 1], 6)
    supermesh = Supermesh(source, target)
    is_right = centres(source)[0] > 0
    expected = centres(target)[0] > 0
    np.testing.assert_array_equal(supermesh.project(1.0 * is_right) > 0, expected)
    interpolated = supermesh.interpolate(is_right[:, None] * np.ones(3))
    np.testing.assert_allclose(interpolated, expected[:, None] * np.ones(3), atol=1e-14)


@pytest.mark.parametrize("angle", [1e-4, 0.1, 1.5])
def test_nothing_crosses_between_the_sheets_of_a_folded_surface(angle):
    def folded(count):
        points, cells = grid([np.linspace(-1, 1, 2 * count + 1), np.linspace(0, 1, count + 1)])
        x, y = points.T
        return domain_of(np.column_stack([abs(x) * np.cos(angle), y, x * np.sin(angle)]), cells)

    source = folded(3)
    target = folded(5)
    projected = Supermesh(source, target).project(1.0 * (centres(source)[2] > 0))
    np.testing.assert_allclose(projected, centres(target)[2] > 0, atol=1e-12)


def test_an_island_that_only_one_mesh_has_keeps_the_integral():
    points, cells = grid([np.linspace(0, 1, 4)] * 2)
    plain = domain_of(points, cells)
    island = 1.01 + 0.01 * np.array([[0, 0], [1, 0], [0, 1]])
    with_island = domain_of(np.vstack([points, island]), np.vstack([cells, [16, 17, 18]]))
    for source, target in itertools.permutations([plain, with_island]):
        projected = Supermesh(source, target).project(np.ones(len(source.cell_labels)))
        np.testing.assert_allclose(projected, integral(source) / integral(target), rtol=1e-13)
