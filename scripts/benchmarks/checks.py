"""The cost of the final check of an answer, and of the check of each refined mesh."""

import cProfile
import pstats
from collections.abc import Callable, Iterator
from functools import partial

import physarum_fem as pf
from benchmarks.common import PAIR, SOLID_PAIR, cube, final, square


def _time_in_checks(task: Callable[[], object]) -> str:
    """Profile a task, and describe the fraction of its time that the checks take."""
    with cProfile.Profile() as profile:
        task()
    stats = pstats.Stats(profile).get_stats_profile()
    checks = [
        stats.func_profiles.get(name) for name in ("verification_failure", "require_same_shape")
    ]
    seconds = sum(check.cumtime for check in checks if check)
    return f"{seconds / stats.total_tt:.1%} of {stats.total_tt:.1f} s"


def checks(scale: float) -> Iterator[str]:
    """The fraction of a solve's time that the checks of its answer and of its meshes take."""
    flat = square(1e5 * scale)
    solid = cube(5e4 * scale)
    smooth = [pf.DensitySource("cos(pi * x)")]
    lattice = pf.graph.square_lattice(round(200 * scale**0.5))
    steady = {
        "mu = 1": pf.Problem(flat, PAIR),
        "mu = 1/2, distributed sources": pf.Problem(flat, smooth, mu=0.5),
        "mu = 3/2": pf.Problem(flat, PAIR, mu=1.5),
        "a width": pf.Problem(square(2e4 * scale), PAIR, mu=1.5, width=0.04 / scale**0.5),
        "tetrahedra": pf.Problem(solid, SOLID_PAIR),
        "a lattice": pf.graph.GraphProblem(lattice, {}, density="cos(pi * x)", mu=0.5),
    }
    for name, problem in steady.items():
        yield f"{name}: {_time_in_checks(lambda problem=problem: pf.steady_state(problem))}"
    yield f"to t = 1: {_time_in_checks(lambda: final(steady['mu = 1'], 1.0))}"
    example = pf.load_case("wall").problem
    refine = partial(pf.adapt, example, 1e-3 / scale**0.75, remesh=False)
    yield f"to an accuracy: {_time_in_checks(refine)}"


BENCHMARKS = {"checks": checks}
