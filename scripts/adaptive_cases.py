"""Problems on which to verify `adapt`, for the scripts and the tests.

Each function returns a problem on its first mesh, and the exact power if that is known.
"""

import math

import numpy as np
import shapely
from scipy.optimize import linprog, minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import erf

import exact_cases as exact
import physarum_fem as pf
from exact_cases import SQUARE, pair

type Known = tuple[pf.Problem, float | None]

# The length of the shortest path in the example `maze`, from the visibility graph of its corners.
MAZE_POWER = 1.7691886597804405


def wall() -> Known:
    """The example `wall`."""
    return exact.wall(1 / 16), exact.WALL_POWER


def diagonal() -> Known:
    """The example `diagonal`."""
    return pf.load_case("diagonal").problem, exact.DIAGONAL_POWER


def refraction() -> Known:
    """A path into a region with twice the delta, where it bends by Snell's law."""
    domain = pf.polygon_mesh(SQUARE, 1 / 16, regions={"top": [(0, 0.5), (1, 0.5), (1, 1), (0, 1)]})
    problem = pf.Problem(domain, pair((0.1, 0.1), (0.9, 0.9)), delta={"top": 2, "default": 1})
    best = minimize_scalar(
        lambda x: math.hypot(x - 0.1, 0.4) + 2 * math.hypot(0.9 - x, 0.4), bracket=(0, 1), tol=1e-10
    )
    return problem, best.fun


def polygon() -> Known:
    """A path round a regular 24-gon, which is the upper side of a convex hull."""
    angles = np.arange(24) * np.pi / 12
    hole = 0.5 + 0.25 * np.column_stack([np.cos(angles), np.sin(angles)])
    ends = np.array([(0.1, 0.52), (0.9, 0.55)])
    hull = shapely.MultiPoint([*ends, *hole[hole[:, 1] > 0.6]]).convex_hull
    length = hull.length - np.linalg.norm(ends[1] - ends[0])
    return pf.Problem(pf.polygon_mesh(SQUARE, 1 / 16, holes=[hole]), pair(*ends)), length


def maze() -> Known:
    """The example `maze`."""
    return pf.load_case("maze").problem, MAZE_POWER


def sixteen_diracs(seed: int = 0) -> Known:
    """Eight sources and eight sinks of random rates, against the linear programme of transport."""
    random = np.random.default_rng(seed)
    places = random.uniform(0.05, 0.95, (16, 2))
    supply, demand = random.uniform(0.2, 1, (2, 8))
    demand *= supply.sum() / demand.sum()
    sums = np.vstack([np.kron(np.eye(8), np.ones(8)), np.kron(np.ones(8), np.eye(8))])
    best = linprog(cdist(places[:8], places[8:]).ravel(), A_eq=sums, b_eq=np.append(supply, demand))
    sources = list(map(pf.PointSource, places, np.append(supply, -demand)))
    return pf.Problem(pf.polygon_mesh(SQUARE, 1 / 16), sources), best.fun


def cube() -> Known:
    """The example `cube`."""
    return exact.cube(1 / 16), exact.CUBE_POWER


def geodesic() -> Known:
    """A circular arc in delta = 1 / y, whose cost is the distance in the hyperbolic plane."""
    domain = pf.polygon_mesh(np.add(SQUARE, (0, 0.1)), 1 / 16)
    problem = pf.Problem(domain, pair((0.1, 0.3), (0.9, 0.3)), delta="1 / y")
    return problem, math.acosh(1 + 0.8**2 / (2 * 0.3**2))


def gaussian() -> Known:
    """A Gaussian source less its mean, at mu = 0.8."""
    rate = math.sqrt(500)
    mean = 100 * (math.sqrt(math.pi) / (2 * rate) * (erf(rate / 4) + erf(3 * rate / 4))) ** 2
    density = f"100 * exp(-500 * ((x - 0.25)^2 + (y - 0.25)^2)) - {float(mean)!r}"
    domain = pf.box_mesh((0, 0), (1, 1), 1 / 32)
    return pf.Problem(domain, [pf.DensitySource(density)], mu=0.8), None


def uniform_sink() -> Known:
    """A Dirac source at the centre of a uniform sink. The power is the mean distance from it."""
    sources = [pf.PointSource((0.5, 0.5), 1.0), pf.DensitySource(-1.0)]
    power = (math.sqrt(2) + math.asinh(1)) / 6
    return pf.Problem(pf.polygon_mesh(SQUARE, 1 / 16), sources), power


def wasserstein() -> Known:
    """The example `wasserstein`, whose mesh follows the pixels of its pictures."""
    return pf.load_case("wasserstein").problem, None


# The accuracy to which each problem is verified.
ACCURACIES = {
    wall: 1e-5,
    diagonal: 1e-5,
    refraction: 1e-5,
    polygon: 1e-5,
    maze: 1e-4,
    sixteen_diracs: 2e-4,
    cube: 1e-3,
    geodesic: 1e-3,
    gaussian: 1e-3,
    uniform_sink: 1e-3,
    wasserstein: 1e-3,
}
