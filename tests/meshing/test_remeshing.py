"""A new mesh must fit its metric, and must be a conforming mesh of exactly the same domain."""

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from scipy.spatial import KDTree

import physarum_fem as pf
from physarum_fem.base.geometry import facet_vertices, volumes
from physarum_fem.continuum.location import locate
from physarum_fem.meshing.conformity.search import find_defects
from physarum_fem.meshing.invariants import invariants
from physarum_fem.meshing.remeshing import mmg
from physarum_fem.meshing.remeshing.geometric_model import geometric_model, sides_of
from physarum_fem.meshing.remeshing.insertion import PointsInCells
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.remesh import Constraints, remeshed
from physarum_fem.meshing.remeshing.whole_mesh import (
    WholeMesh,
    domain_of,
    in_canonical_order,
    whole_mesh_of,
)
from scene_meshes import book, distributed_mesh

SELF = MPI.COMM_SELF


def uniform_metric(mesh, direction, along, across):
    count = len(mesh.points)
    directions = np.tile(np.divide(direction, np.linalg.norm(direction)), (count, 1))
    return Metric(directions, np.full(count, along), np.full(count, across))


def remeshed_domain(domain, metric, points=()):
    mesh = whole_mesh_of(domain)
    location = locate(domain, np.reshape(points, (-1, 3)).astype(float))
    located = PointsInCells(location.points, location.cells, location.coordinates)
    none = np.zeros(mesh.cells.shape, dtype=bool)
    constraints = Constraints(located, np.zeros(len(mesh.cells), dtype=int), none, none)
    return domain_of(SELF, remeshed(mesh, metric, constraints), domain)


def moments(domain):
    """The measure and the first moments of the cells and of the facets with each label."""
    facets = domain.corners[:, facet_vertices(domain.dimension)]
    parts = {("cells", n): domain.corners[domain.cell_labels == n] for n in set(domain.cell_labels)}
    for label in set(domain.facet_labels.flat) - {0}:
        parts["facets", label] = facets[domain.facet_labels == label]
    lower, upper = domain.extent
    return {
        key: volumes(corners)
        @ np.insert((corners.mean(axis=1) - lower) / max(upper - lower), 0, 1, 1)
        for key, corners in parts.items()
    }


def assert_same_domain(old, new, tolerance=1e-12):
    assert not any(find_defects(new.mesh))
    np.testing.assert_allclose(invariants(new), invariants(old), rtol=tolerance)
    before = moments(old)
    after = moments(new)
    assert after.keys() == before.keys()
    for key, values in before.items():
        np.testing.assert_allclose(after[key], values, rtol=0, atol=tolerance * values[0])


@pytest.mark.parametrize("seed", range(8))
def test_a_polygon_keeps_its_corners_regions_and_boundaries(seed):
    random = np.random.default_rng(seed)
    scale = 10.0 ** random.integers(-6, 7)
    shift = scale * random.choice([0, 1000])
    angles = np.linspace(0, 2 * np.pi, random.choice([5, 24, 400]), endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    outline = shift + scale * circle
    regions = {"a": shift + scale * np.array([(0.3, -0.3), (0.6, 0.1), (0.3, 0.4)])}
    hole = shift + scale * (0.2 * circle - (0.3, 0))
    old = pf.polygon_mesh(outline, 0.2 * scale, holes=[hole], regions=regions, comm=SELF)
    direction = [*random.normal(size=2), 0]
    new = remeshed_domain(old, uniform_metric(whole_mesh_of(old), direction, scale / 2, scale / 50))

    assert_same_domain(old, new, 1e-10 if shift else 1e-12)
    points = set(map(tuple, new.mesh.geometry.x[:, :2]))
    old_points = old.mesh.geometry.x[:, :2]
    _, nearest = KDTree(old_points).query(np.vstack([outline, hole]))
    assert points >= set(map(tuple, old_points[nearest]))
    covered = shapely.Polygon(outline, [hole]).buffer(1e-7 * scale)
    assert shapely.covers(covered, shapely.polygons(new.corners[:, :, :2])).all()


def test_the_edges_have_about_unit_length_in_the_metric():
    old = pf.box_mesh((0, 0), (1, 1), 0.1, comm=SELF)
    metric = uniform_metric(whole_mesh_of(old), (2, 1, 0), 0.2, 0.005)
    new = whole_mesh_of(remeshed_domain(old, metric))
    edges = np.diff(new.points[sides_of(new.cells).vertices], axis=1)[:, 0]
    lengths = np.einsum("nx,xy,ny->n", edges, metric.tensors()[0], edges) ** 0.5
    assert 0.8 < np.median(lengths) < 1.2
    assert len(new.cells) == pytest.approx(metric.expected_cells(whole_mesh_of(old)), rel=0.4)


def labelled_box(dimension, has_regions):
    """A box with a named sheet that ends inside it, or with two regions."""
    domain = pf.box_mesh([0] * dimension, [1] * dimension, 0.25, comm=SELF)
    mesh = whole_mesh_of(domain)
    if has_regions:
        is_inner = (mesh.corners.mean(axis=1) < 0.5).all(axis=1)
        return domain_of(SELF, mesh._replace(cell_labels=is_inner.astype(np.int64)), domain)
    facets = mesh.corners[:, facet_vertices(dimension)]
    is_sheet = ((facets[..., 0] == 0.5) & (facets[..., 1] <= 0.5)).all(axis=2)
    labels = np.where(is_sheet, 77, mesh.facet_labels)
    return domain_of(SELF, mesh._replace(facet_labels=labels), domain)


@pytest.mark.parametrize("has_regions", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_interfaces_and_inner_boundaries_are_kept_and_points_become_vertices(
    dimension, has_regions
):
    old = labelled_box(dimension, has_regions)
    points = np.array([(0.33, 0.71, 0.6), (0.0, 0.4, 0.9), (0.75, 0.75, 0.75)])
    points[:, dimension:] = 0
    metric = uniform_metric(whole_mesh_of(old), (1, 2, dimension - 2), 0.5, 0.12)
    new = remeshed_domain(old, metric, points)
    assert_same_domain(old, new)
    distances = np.linalg.norm(new.mesh.geometry.x[:, None] - points, axis=2).min(axis=0)
    assert distances.max() < 1e-14


@pytest.mark.parametrize("seed", range(3))
def test_sheets_that_share_an_edge_stay_joined_along_it(seed):
    random = np.random.default_rng(seed)
    points, cells, _ = book(random, 3 + seed, 3)
    old = pf.Domain.from_mesh(distributed_mesh(SELF, points, cells)[0])
    new = remeshed_domain(old, uniform_metric(whole_mesh_of(old), (1, 0.3, 0.5), 0.4, 0.03))
    assert new.cell_count > 3 * old.cell_count
    assert_same_domain(old, new)


def test_a_bend_far_below_any_mesh_size_is_a_corner():
    outline = [(0, 0), (0.5, -1e-9), (1, 0), (1, 1), (0, 1)]
    mesh = whole_mesh_of(pf.box_mesh((0, 0), (1, 1), 0.125, comm=SELF))
    x, y, _ = mesh.points.T
    y -= 1e-9 * (1 - y) * (1 - np.abs(2 * x - 1))
    unnamed = mesh._replace(facet_labels=0 * mesh.facet_labels)
    corners = mesh.points[geometric_model(unnamed).corners, :2]
    assert sorted(map(tuple, corners)) == sorted(outline)


@pytest.mark.parametrize("fault", ["moved", "lost cell", "not finite"])
def test_a_mesh_of_another_domain_is_not_accepted(monkeypatch, fault):
    call = mmg.call_isolated

    def faulty(*arguments, **options):
        points, (cells, references), facets = call(*arguments, **options)
        if fault == "lost cell":
            return points, (cells[1:], references[1:]), facets
        on_side = np.flatnonzero((points[:, 0] == 0) & (points[:, 1] > 0) & (points[:, 1] < 1))
        points[on_side[0], 0] = 1e-9 if fault == "moved" else np.nan
        return points, (cells, references), facets

    monkeypatch.setattr(mmg, "call_isolated", faulty)
    old = pf.box_mesh((0, 0), (1, 1), 0.25, comm=SELF)
    with pytest.raises(mmg.RemeshingError):
        remeshed_domain(old, uniform_metric(whole_mesh_of(old), (1, 0, 0), 0.1, 0.1))


@pytest.mark.parametrize("seed", range(4))
def test_the_canonical_order_does_not_depend_on_the_numbering(seed):
    random = np.random.default_rng(seed)
    dimension = 2 + seed % 2
    mesh = whole_mesh_of(labelled_box(dimension, seed < 2))
    numbers = random.permutation(len(mesh.points))
    rows = random.permutation(len(mesh.cells))[:, None]
    places = random.permuted(np.indices(mesh.cells.shape)[1], axis=1)
    shuffled = WholeMesh(
        mesh.points[np.argsort(numbers)],
        numbers[mesh.cells[rows, places]],
        mesh.cell_labels[rows[:, 0]],
        mesh.facet_labels[rows, places],
    )
    ordered, new_rows, new_places = in_canonical_order(shuffled)
    for found, expected in zip(ordered, in_canonical_order(mesh)[0], strict=True):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(ordered.corners[new_rows[:, None], new_places], shuffled.corners)
