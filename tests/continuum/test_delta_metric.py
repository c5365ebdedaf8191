"""`adapt` with jumps and thin ridges of delta that the first mesh does not follow."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import physarum_fem as pf
from exact_cases import pair
from physarum_fem.continuum.enclosed_data import enclose_delta
from physarum_fem.state import discretisation_of

# A flow enters the cheap side at the critical angle, runs along the jump, and returns.
HEAD_WAVE = 0.8 + 2 * 0.037 * math.sqrt(3)
SNELL = minimize_scalar(
    lambda x: math.hypot(x - 0.1, 0.337) + 2 * math.hypot(0.9 - x, 0.463), bracket=(0, 1), tol=1e-10
).fun
# Two tangents of a circle of radius 0.3 from points at a distance of 0.4, and the arc between them.
ROUND_A_DISC = 2 * math.sqrt(0.07) + 0.3 * (math.pi - 2 * math.acos(0.75))
OVER_A_WALL = math.hypot(0.435, 0.63) + 0.004 + math.hypot(0.361, 0.63)
ACROSS = ((0.1, 0.5), (0.9, 0.5))

FEATURES = {
    "along a jump": ("1 + (x < 0.237)", ((0.2, 0.1), (0.2, 0.9)), HEAD_WAVE, 1e-3),
    "across a jump": ("1 + (y > 0.437)", ((0.1, 0.1), (0.9, 0.9)), SNELL, 1e-3),
    "round a disc": ("1 + 9 * (hypot(x - 0.5, y - 0.5) < 0.3)", ACROSS, ROUND_A_DISC, 3e-3),
    "across a slab": ("1 + 20 * (abs(x - 0.537) < 0.004)", ACROSS, 0.96, 1e-2),
    "across a ridge": (
        "1 + 100 * exp(-((x - 0.537) / 0.003)^2)",
        ACROSS,
        0.8 + 0.3 * math.sqrt(math.pi),
        2e-2,
    ),
    "over a wall": (
        "1 + 1e6 * (abs(x - 0.537) < 0.002) * (y < 0.73)",
        ((0.1, 0.1), (0.9, 0.1)),
        OVER_A_WALL,
        1e-2,
    ),
}


def square():
    return pf.box_mesh((0, 0), (1, 1), 0.1)


@pytest.mark.parametrize("delta, ends, power, accuracy", FEATURES.values(), ids=FEATURES)
def test_a_few_levels_resolve_a_feature(delta, ends, power, accuracy):
    levels = pf.adapt(pf.Problem(square(), pair(*ends), delta=delta), accuracy).levels
    for level in levels:
        assert level.bounds.lower <= power <= level.bounds.upper
    assert levels[-1].error <= accuracy
    assert len(levels) <= 12
    assert levels[-1].cells < 40_000


@pytest.mark.ranks
def test_a_thin_road_in_a_function_is_estimated():
    problem = pf.Problem(
        square(),
        pair((0.5375, 0.1), (0.5375, 0.9)),
        delta=lambda x: np.where(abs(x[0] - 0.5375) < 0.0125, 0.1, 1.0),
    )
    last = pf.adapt(problem, 1e-2, max_cells=10_000).levels[-1]
    assert last.estimated_error <= 1e-2
    assert last.power == pytest.approx(0.08, rel=1e-2)


@pytest.mark.parametrize("jump", ["x > 0.237", "x + 0.3 * y > 0.41", "hypot(x, y) < 0.77"])
def test_the_minorant_does_not_fall_below_the_cheap_side_of_a_jump(jump):
    problem = pf.Problem(square(), pair(*ACROSS), delta=f"1 + ({jump})")
    minorant = enclose_delta(discretisation_of(problem), by_samples=False).minorant
    assert minorant.min() == pytest.approx(1, rel=1e-12)
