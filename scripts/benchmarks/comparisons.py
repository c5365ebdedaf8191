"""The package against the simpler methods that it replaces: forward Euler and nested meshes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import adaptive_cases as cases
import physarum_fem as pf
from benchmarks.baseline import ForwardEuler
from benchmarks.common import (
    CORNERS,
    PAIR,
    final,
    gmsh_square,
    jittered_square,
    random_pairs,
    square,
    timed,
)

# Forward Euler is stopped once it has taken this multiple of the package's time. It is a round
# value that bounds the time of the benchmark.
MAX_EULER_TIME_RATIO = 1000


def steady(scale: float) -> Iterator[str]:
    """Two random Dirac sources at mu = 1, against forward Euler with dt = 0.9, to 0.1% in D."""
    for name, mesher in (("Gmsh", gmsh_square), ("jittered Delaunay", jittered_square)):
        domain = mesher(40_000 * scale)
        ratios = []
        for sources in random_pairs()[: 5 if scale == 1 else 1]:
            line, ratio = _compare_with_euler(domain, sources)
            ratios.append(ratio)
            yield f"  {line}"
        yield f"{name}, {domain.cell_count} triangles: a median of {np.median(ratios):.0f} times"


def _compare_with_euler(domain: pf.Domain, sources: list[pf.PointSource]) -> tuple[str, float]:
    """A line that compares the two methods, and Euler's time divided by the package's time."""
    reference = pf.steady_state(pf.Problem(domain, sources), tolerance=1e-9).conductance.x.array
    state, our_seconds = timed(lambda: pf.steady_state(pf.Problem(domain, sources)), repeats=3)
    euler = ForwardEuler(state.problem)
    euler_seconds = 0.0
    time_limit = MAX_EULER_TIME_RATIO * our_seconds
    while euler.error(euler.conductance, reference) > 1e-3 and euler_seconds < time_limit:
        euler_seconds += timed(lambda: euler.step(0.9))[1]
    unfinished = " and not done" if euler_seconds > time_limit else ""
    error = euler.error(state.conductance.x.array, reference)
    ratio = euler_seconds / our_seconds
    line = (
        f"Euler {euler.steps} steps, {euler_seconds:.1f} s{unfinished}; "
        f"{state.factorisations} factorisations, {our_seconds:.3f} s, "
        f"error {error:.0e}, {ratio:.0f} times"
    )
    return line, ratio


def factorisations(scale: float) -> Iterator[str]:
    """The number of factorisations that a steady state needs, for several mu."""
    domain = square(40_000 * scale)
    for mu in (0.2, 0.5, 0.9, 0.99, 1.0):
        inside = pf.steady_state(pf.Problem(domain, PAIR, mu=mu)).factorisations
        at_corners = pf.steady_state(pf.Problem(domain, CORNERS, mu=mu)).factorisations
        yield f"mu = {mu}: {inside} factorisations; {at_corners} from corner to corner"


def branching(scale: float) -> Iterator[str]:
    """A source and two sinks at mu = 1.5 on 100,000 triangles, against Euler with dt = 0.5."""
    domain = square(100_000 * scale)
    sites = [((0.5, 0.1), 1.0), ((0.25, 0.9), -0.5), ((0.75, 0.9), -0.5)]
    sources = [pf.PointSource(*site) for site in sites]
    state, our_seconds = timed(lambda: pf.steady_state(pf.Problem(domain, sources, mu=1.5)))
    euler = ForwardEuler(state.problem)
    euler_seconds = 0.0
    residual = 1.0
    while residual > 1e-6:
        residual, seconds = timed(lambda: euler.step(0.5))
        euler_seconds += seconds
    yield f"Euler to the same residual: {euler.steps} steps, {euler_seconds:.1f} s"
    yield (
        f"{state.linear_solves} solves, {our_seconds:.1f} s, "
        f"{euler_seconds / our_seconds:.1f} times sooner; "
        f"free energy {state.free_energy / euler.free_energy() - 1:+.2%} from Euler's"
    )


def optimise(scale: float) -> Iterator[str]:
    """Optimising a network of 100 terminals at mu = 1.5, beside its solve on 40,000 triangles."""
    random = np.random.default_rng(0)
    domain = square(40_000 * scale)
    count = 100 if scale == 1 else 4
    for source_count in (1, count // 10 + 1):
        rates = random.uniform(0.5, 1.5, count)
        # The other terminals become sinks that balance the sources.
        rates[source_count:] *= -rates[:source_count].sum() / rates[source_count:].sum()
        sites = map(pf.PointSource, random.uniform(0.03, 0.97, (count, 2)), rates)
        state, solve_seconds = timed(
            partial(pf.steady_state, pf.Problem(domain, list(sites), mu=1.5))
        )
        network, seconds = timed(partial(pf.optimise_network, pf.extract_network(state)))
        saving = 1 - network.graph["cost"] / network.graph["extracted_cost"]
        yield (
            f"sources {source_count}: solve {solve_seconds:.1f} s, optimise {seconds:.1f} s "
            f"({seconds / solve_seconds:.1f} times), {saving:.0%} cheaper"
        )


def dynamics(scale: float) -> Iterator[str]:
    """The dynamics at mu = 1 to t = 10 on 40,000 triangles, against Euler, to an error of 1e-3."""
    problem = pf.Problem(square(40_000 * scale), PAIR)
    reference = final(problem, 10.0, tolerance=1e-7).conductance.x.array

    def run_euler(steps: int) -> tuple[float, float]:
        """The error and the time of forward Euler with this number of steps."""
        euler = ForwardEuler(problem)
        seconds = timed(lambda: [euler.step(10 / steps) for _ in range(steps)])[1]
        return euler.error(euler.conductance, reference), seconds

    # Euler's error is of first order, so a run of 100 steps predicts how many steps are needed.
    coarse_error, _ = run_euler(100)
    steps = int(np.ceil(100 * coarse_error / 1e-3))
    euler_error, euler_seconds = run_euler(steps)
    yield f"Euler: {steps} steps, error {euler_error:.1e}, {euler_seconds:.1f} s"
    for tolerance in (1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 3e-4, 2e-4, 1e-4):
        state, our_seconds = timed(partial(final, problem, 10.0, tolerance=tolerance))
        error = ForwardEuler(problem).error(state.conductance.x.array, reference)
        if error <= 1e-3:
            break
    yield (
        f"tolerance {tolerance:g}: {state.linear_solves} solves, error {error:.1e}, "
        f"{our_seconds:.1f} s, {euler_seconds / our_seconds:.1f} times sooner"
    )


def adaptive(scale: float) -> Iterator[str]:
    """Remeshing against nested refinement, to a guaranteed accuracy of 1e-3."""
    accuracy = 1e-3 if scale == 1 else 5e-2
    for case in (cases.wall, cases.maze, cases.geodesic, cases.uniform_sink, cases.gaussian):
        problem, _ = case()
        remeshed, seconds = timed(partial(pf.adapt, problem, accuracy), repeats=2)
        refined, nested_seconds = timed(partial(pf.adapt, problem, accuracy, remesh=False))
        yield (
            f"{case.__name__}: remeshing {remeshed.levels[-1].cells} cells in {seconds:.1f} s, "
            f"refinement {refined.levels[-1].cells} cells in {nested_seconds:.1f} s, "
            f"ratio {nested_seconds / seconds:.1f}"
        )


BENCHMARKS = {
    task.__name__: task
    for task in (steady, factorisations, branching, optimise, dynamics, adaptive)
}
