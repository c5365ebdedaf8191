"""The bounds must enclose the exact power of seeded random problems whose answers are known."""

import itertools

import networkx as nx
import numpy as np
import pytest
import shapely
from scipy.optimize import linear_sum_assignment

import physarum_fem as pf
from scene_meshes import book, distributed_mesh, lattice, welded
from scenes import View
from support import WORLD


def geodesic(shape, start, end):
    """The length of the shortest path in a polygon, from its visibility graph."""
    nodes = [start, end, *map(tuple, shapely.get_coordinates(shape))]
    padded = shape.buffer(1e-10)
    lines = (shapely.LineString(ends) for ends in itertools.combinations(nodes, 2))
    visibility = nx.Graph(
        (*line.coords, {"weight": line.length}) for line in lines if padded.covers(line)
    )
    return nx.dijkstra_path_length(visibility, start, end)


def star(random, centre, radius, corners):
    """The corners of a random star-shaped polygon."""
    angles = (np.arange(corners) + random.uniform(0, 0.6, corners)) * 2 * np.pi / corners
    radii = radius * random.uniform(0.6, 1, (corners, 1))
    return centre + radii * np.column_stack([np.cos(angles), np.sin(angles)])


def transport(mesh, places, distance):
    """A problem with unit sources at half the places and unit sinks at the others, and its
    power."""
    half = len(places) // 2
    costs = np.array([[distance(a, half + b) for b in range(half)] for a in range(half)])
    sources = [pf.PointSource(at, 1.0 if n < half else -1.0) for n, at in enumerate(places)]
    return pf.Problem(mesh, sources), costs[linear_sum_assignment(costs)].sum()


def polygon(random):
    """A polygon with two holes. One source may lie on a corner."""
    outline = star(random, 0, 1, random.integers(6, 12))
    holes = [star(random, at, 0.17, random.integers(3, 6)) for at in ([-0.2, 0], [0.2, 0.05])]
    shape = shapely.Polygon(outline, holes)
    inside = [tuple(p) for p in random.uniform(-1, 1, (200, 2)) if shape.contains(shapely.Point(p))]
    candidates = [tuple(outline[0]), *inside][random.integers(2) :]
    places = candidates[: random.choice([2, 4])]
    domain = pf.polygon_mesh(outline, random.choice([0.1, 0.3, 2.0]), holes=holes)
    return transport(domain, places, lambda a, b: geodesic(shape, places[a], places[b]))


def pages(random):
    """Sheets that share one edge. Any two of them unfold to a rectangle."""
    points, cells, angles = book(random, random.integers(3, 6), random.integers(2, 6))
    view = View(turn=random.integers(10**6))
    count = random.choice([2, 4])
    x, y = random.random((2, count))
    page = random.permutation(2 * len(angles))[:count] // 2
    places = np.column_stack([x * np.cos(angles[page]), y, x * np.sin(angles[page])])
    mesh, _ = distributed_mesh(WORLD, view.place(points), random.permutation(cells))

    def distance(a, b):
        across = x[a] - x[b] if page[a] == page[b] else x[a] + x[b]
        return np.hypot(across, y[a] - y[b])

    return transport(mesh, view.place(places), distance)


def prism(random):
    """The side of a prism, which unfolds to a strip that a path may follow either way round."""
    ring = star(random, 0, 0.5, random.integers(3, 7))
    ring = np.vstack([ring, ring[:1]])
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1)))
    flat, cells = lattice(random, [2 * (len(ring) - 1), 3], shake=0)

    def rolled(rows):
        steps = np.linspace(0, 1, len(ring))
        return np.column_stack([*(np.interp(rows[:, 0], steps, x) for x in ring.T), rows[:, 1]])

    flat_places = random.random((random.choice([2, 4]), 2))
    arcs = np.interp(flat_places[:, 0], np.linspace(0, 1, len(ring)), along)

    def distance(a, b):
        arc = abs(arcs[a] - arcs[b])
        return np.hypot(min(arc, along[-1] - arc), flat_places[a, 1] - flat_places[b, 1])

    return transport(
        distributed_mesh(WORLD, *welded(rolled(flat), cells))[0], rolled(flat_places), distance
    )


def box(random):
    """A box in 2D or 3D, in which the geodesics are straight."""
    upper = random.uniform(0.5, 1.5, random.choice([2, 3]))
    places = upper * random.random((random.choice([2, 4]), len(upper)))
    domain = pf.box_mesh(0 * upper, upper, random.uniform(0.2, 0.5))
    return transport(domain, places, lambda a, b: np.linalg.norm(places[a] - places[b]))


def drained(random):
    """A box with a uniform source and an outlet on the right, where |q| = x."""
    upper = random.uniform(0.5, 1.5, random.choice([2, 3]))
    mu, delta = random.uniform(0.3, 1, 2)
    outlet = pf.FixedPressure(random.uniform(-1e5, 1e5), boundary="right")
    domain = pf.box_mesh(0 * upper, upper, random.uniform(0.4, 1))
    problem = pf.Problem(domain, [pf.DensitySource()], mu=mu, delta=delta, pressures=[outlet])
    return problem, delta * upper[1:].prod() * upper[0] ** (3 - mu) / (3 - mu)


PROBLEM_FAMILIES = [polygon, pages, prism, box, drained]


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("remesh", [True, False])
@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 200))]
)
def test_the_requested_accuracy_is_reached(seed, remesh):
    problem, power = PROBLEM_FAMILIES[seed % len(PROBLEM_FAMILIES)](np.random.default_rng(seed))
    is_solid = problem.domain.dimension == 3
    accuracy = 0.15 if is_solid else 0.03
    if remesh:
        accuracy = 0.05 if is_solid else 1e-4
    result = pf.adapt(problem, accuracy, remesh=remesh)
    for level in result.levels:
        assert level.bounds.lower <= power <= level.bounds.upper
    assert result.bounds.upper <= (1 + accuracy) * result.bounds.lower
    assert result.state.power == pytest.approx(power, rel=accuracy)


@pytest.mark.parametrize("seed", range(40))
def test_the_bounds_hold_however_loosely_the_problem_is_solved(seed):
    problem, power = PROBLEM_FAMILIES[seed % len(PROBLEM_FAMILIES)](
        np.random.default_rng([seed, 1])
    )
    tolerance = 0.3 if seed % 2 else 1e-6
    state = pf.steady_state(problem, tolerance=tolerance)
    lower, upper = pf.power_bounds(state, tolerance=tolerance)
    assert 0 <= lower <= power <= upper
