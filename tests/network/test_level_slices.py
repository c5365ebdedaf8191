"""The extraction of networks from tubes that lie in stretched cells."""

import numpy as np
import pytest
import shapely
from graded_meshes import FLOOR_LENGTH, along_line, bent_tube, graded, grid_mesh, two_lines
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import physarum_fem as pf
from physarum_fem.base.geometry import widths
from physarum_fem.network.admissible_region import admissible_region_of, visibility_graph_of
from physarum_fem.network.polylines import douglas_peucker
from physarum_fem.network.tubes import path_length


def network_of(problem):
    return pf.extract_network(pf.steady_state(problem))


def lengths_and_fluxes(network):
    return sorted((edge["length"], edge["flux"]) for *_, edge in network.edges(data=True))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "shape, scale, offset, rate",
    [
        ("plane", 1, 0, 1),
        ("plane", 1e6, 1e7, 1e-6),
        ("plane", 1e-6, 0, 1e6),
        ("surface", 1, 0, 1),
        ("volume", 1, 0, 1),
    ],
)
def test_the_path_follows_a_thin_tube_round_each_corner(shape, scale, offset, rate):
    problem, corners = bent_tube(shape, scale, offset, rate)
    network = network_of(problem)
    ((*_, edge),) = network.edges(data=True)
    assert edge["length"] == pytest.approx(scale * FLOOR_LENGTH, rel=1e-4)
    assert edge["flux"] == pytest.approx(rate)
    assert network.graph["marginal"] == 0
    path = edge["path"][:, : corners.shape[1]]
    assert np.linalg.norm(path[:, None] - corners, axis=2).min(axis=0).max() < 1e-3 * scale


def test_a_weak_thin_tube_keeps_its_own_edge():
    network = network_of(two_lines(along_line(0.25, 1) + along_line(0.75, 1e-3, end=0.6)))
    np.testing.assert_allclose(lengths_and_fluxes(network), [(0.475, 1e-3), (0.75, 1)], rtol=1e-4)


@pytest.mark.ranks
def test_thin_tubes_that_overlap_add_their_fluxes():
    network = network_of(two_lines(along_line(0.25, 1) + along_line(0.25, 0.5, 0.3, 0.7)))
    expected = [(0.175, 1), (0.175, 1), (0.4, 1.5)]
    np.testing.assert_allclose(lengths_and_fluxes(network), expected, rtol=1e-4)


@pytest.mark.parametrize("rate", [1, -1])
def test_a_thin_tube_reaches_a_boundary_with_a_fixed_pressure(rate):
    outlet = pf.FixedPressure(where="x > 0.9999")
    network = network_of(two_lines([pf.PointSource((0.125, 0.25), rate)], pressures=[outlet]))
    np.testing.assert_allclose(lengths_and_fluxes(network), [(0.875, 1)], rtol=1e-3)


def test_thin_tubes_that_pass_each_other_in_a_volume_stay_apart():
    lines = graded(0.5, finest=1e-4, ratio=25)
    mesh = grid_mesh([lines, lines, graded(0.5, 0.51, finest=1e-4, ratio=25)])
    ends = [(0, 0.5, 0.5), (1, 0.5, 0.5), (0.5, 0, 0.51), (0.5, 1, 0.51)]
    sources = list(map(pf.PointSource, ends, [1, -1, 0.5, -0.5]))
    # The high decay elsewhere keeps the flow from the shorter diagonals between the two lines.
    near_x = "(abs(y - 0.5) < 0.0025) * (abs(z - 0.5) < 0.0025)"
    near_y = "(abs(x - 0.5) < 0.0025) * (abs(z - 0.51) < 0.0025)"
    network = network_of(pf.Problem(mesh, sources, delta=f"10 - 9 * ({near_x} + {near_y})"))
    edges = sorted(lengths_and_fluxes(network), key=lambda edge: edge[1])
    np.testing.assert_allclose(edges, [(1, 0.5), (1, 1)], rtol=1e-2)


def test_a_spread_flow_in_stretched_cells_has_no_network():
    mesh = grid_mesh([np.linspace(0, 1, 9), np.linspace(0, 1, 101)])
    with pytest.raises(pf.NoNetworkError, match="diffuse"):
        network_of(pf.Problem(mesh, along_line(0.5, 1), mu=0.5))


@pytest.mark.parametrize("seed", range(3))
def test_a_straightened_path_agrees_with_shapely(seed):
    path = np.random.default_rng(seed).normal(size=(200, 2)).cumsum(axis=0)
    expected = shapely.simplify(shapely.LineString(path), 2.0, preserve_topology=False)
    np.testing.assert_array_equal(path[douglas_peucker(path, np.full(200, 2.0))], expected.coords)


def test_the_width_of_a_simplex_is_its_extent_across_its_longest_edge():
    corners = np.array([[(0, 0, 0), (5, 0, 0), (2, 1e-3, 0), (3, 0, 1e-6)]])
    assert widths(corners) == pytest.approx(1e-3)
    assert widths(corners[:, [0, 1, 3]]) == pytest.approx(1e-6)


def shortest_length(problem):
    """The length of the shortest path between two Dirac sources, from the visibility graph."""
    graph = visibility_graph_of(admissible_region_of(problem))
    start, end = (np.array(source.at[:2]) for source in problem.sources)
    return path_length(np.vstack([start, graph.corners[graph.shortest_path(start, end)], end]))


@pytest.mark.parametrize("name", ["maze", pytest.param("wall", marks=pytest.mark.ranks)])
def test_the_network_on_an_adapted_mesh_is_the_shortest_path(name):
    problem = pf.load_case(name).problem
    network = pf.extract_network(pf.adapt(problem, accuracy=1e-4).state)
    assert network.number_of_edges() == 1
    assert network.graph["length"] == pytest.approx(shortest_length(problem), rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_the_network_of_many_sources_on_an_adapted_mesh_is_the_optimal_assignment(seed):
    points = np.random.default_rng(seed).uniform(0.05, 0.95, (8, 2))
    sources = list(map(pf.PointSource, points, np.repeat([1.0, -1.0], 4)))
    problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), 1 / 16), sources)
    network = pf.extract_network(pf.adapt(problem, accuracy=1e-4).state)
    distances = cdist(points[:4], points[4:])
    expected = distances[linear_sum_assignment(distances)].sum()
    assert network.graph["cost"] == pytest.approx(expected, rel=1e-3)


def test_a_source_and_a_sink_in_one_long_cell_are_joined():
    network = network_of(two_lines(along_line(0.25 + 1e-7, 1, 0.33, 0.34)))
    np.testing.assert_allclose(lengths_and_fluxes(network), [(0.01, 1)])


def test_ridges_in_stretched_cells_come_with_a_warning(caplog):
    source, sink = along_line(0.25, 1)
    problem = two_lines([pf.PointSource(source.at, 1.0, deviation=0.3), sink])
    network = pf.extract_network(pf.steady_state(problem, tolerance=1e-4))
    assert "The tubes lie in stretched cells" in caplog.text
    assert network.graph["length"] == pytest.approx(0.75, abs=1 / 8)
