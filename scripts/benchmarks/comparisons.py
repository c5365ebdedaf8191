"""The product against the methods that it replaces."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

import physarum_fem as pf
from benchmarks.baseline import ForwardEuler
from benchmarks.common import CORNERS, PAIR, SQUARE, final, square, timed
from make_assets import DEMAND, SUPPLY, blobs


def steady(scale: float) -> Iterator[str]:
    """mu = 1, two Diracs, to 0.1% in D, against forward Euler at dt = 0.9"""
    domain = square(40_000 * scale)
    yield from _race(domain, PAIR, "inside")
    yield from _race(domain, CORNERS, "at opposite corners")


def _race(domain: pf.Domain, sources: list[pf.PointSource], where: str) -> Iterator[str]:
    reference = pf.steady_state(pf.Problem(domain, sources), tolerance=1e-9).conductance.x.array
    state, ours = timed(lambda: pf.steady_state(pf.Problem(domain, sources)), repeats=3)
    euler = ForwardEuler(state.problem)

    def first_within() -> float:
        began, marks = time.perf_counter(), []
        pf.steady_state(
            pf.Problem(domain, sources), monitor=lambda s: marks.append((time.perf_counter(), s))
        )
        return (
            next(t for t, s in marks if euler.error(s.conductance.x.array, reference) < 1e-3)
            - began
        )

    first = min(first_within() for _ in range(3))
    theirs = 0.0
    while euler.error(euler.conductance, reference) > 1e-3:
        theirs += timed(lambda: euler.step(0.9))[1]
    error = euler.error(state.conductance.x.array, reference)
    yield f"{domain.cell_count} triangles, Diracs {where}"
    yield f"Euler: {euler.steps} steps, {theirs:.1f} s"
    yield f"first iterate within 0.1%: {first:.2f} s, {theirs / first:.0f} times sooner"
    yield (
        f"default tolerance (error {error:.0e}): {state.factorisations} factorisations, "
        f"{ours:.2f} s, {theirs / ours:.0f} times sooner"
    )


def factorisations(scale: float) -> Iterator[str]:
    """the steady state for several mu"""
    domain = square(40_000 * scale)
    for mu in (0.2, 0.5, 0.9, 0.99, 1.0):
        counts = [
            pf.steady_state(pf.Problem(domain, s, mu=mu)).factorisations for s in (PAIR, CORNERS)
        ]
        yield f"mu = {mu}: {counts[0]} factorisations; {counts[1]} from corner to corner"


def branching(scale: float) -> Iterator[str]:
    """mu = 1.5, a source and two sinks on 100,000 triangles, against forward Euler at dt = 0.5"""
    domain = square(100_000 * scale)
    sites = [((0.5, 0.1), 1.0), ((0.25, 0.9), -0.5), ((0.75, 0.9), -0.5)]
    sources = [pf.PointSource(*site) for site in sites]
    state, ours = timed(lambda: pf.steady_state(pf.Problem(domain, sources, mu=1.5)))
    euler, theirs, residual = ForwardEuler(state.problem), 0.0, 1.0
    while residual > 1e-6:
        residual, seconds = timed(lambda: euler.step(0.5))
        theirs += seconds
    yield f"Euler to the same residual: {euler.steps} steps, {theirs:.1f} s"
    yield (
        f"{state.linear_solves} solves, {ours:.1f} s, {theirs / ours:.1f} times sooner; "
        f"free energy {state.free_energy / euler.free_energy() - 1:+.2%} from Euler's"
    )


def optimise(scale: float) -> Iterator[str]:
    """the network of 100 terminals at mu = 1.5, beside its solve on 40,000 triangles"""
    chance, domain = np.random.default_rng(0), square(40_000 * scale)
    count = 100 if scale == 1 else 4
    for sources in (1, count // 10 + 1):
        rates = chance.uniform(0.5, 1.5, count)
        rates[sources:] *= -rates[:sources].sum() / rates[sources:].sum()
        sites = map(pf.PointSource, chance.uniform(0.03, 0.97, (count, 2)), rates)
        state, solving = timed(partial(pf.steady_state, pf.Problem(domain, list(sites), mu=1.5)))
        network, seconds = timed(partial(pf.optimise_network, pf.extract_network(state)))
        saving = 1 - network.graph["cost"] / network.graph["extracted_cost"]
        yield (
            f"sources {sources}: solve {solving:.1f} s, optimise {seconds:.1f} s "
            f"({seconds / solving:.1f} times), {saving:.0%} cheaper"
        )


def dynamics(scale: float) -> Iterator[str]:
    """mu = 1 to t = 10 on 40,000 triangles, against forward Euler, to an error of 1e-3"""
    problem = pf.Problem(square(40_000 * scale), PAIR)
    reference = final(problem, 10.0, tolerance=1e-7).conductance.x.array

    def march(steps: int) -> tuple[float, float]:
        euler = ForwardEuler(problem)
        seconds = timed(lambda: [euler.step(10 / steps) for _ in range(steps)])[1]
        return euler.error(euler.conductance, reference), seconds

    # Euler's error is of first order, so a coarse run tells the steps that it needs.
    steps = int(np.ceil(100 * march(100)[0] / 1e-3))
    their_error, theirs = march(steps)
    yield f"Euler: {steps} steps, error {their_error:.1e}, {theirs:.1f} s"
    for tolerance in (1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 3e-4, 2e-4, 1e-4):
        state, ours = timed(partial(final, problem, 10.0, tolerance=tolerance))
        if (error := ForwardEuler(problem).error(state.conductance.x.array, reference)) <= 1e-3:
            break
    yield (
        f"tolerance {tolerance:g}: {state.linear_solves} solves, error {error:.1e}, {ours:.1f} s, "
        f"{theirs / ours:.1f} times sooner"
    )


def adaptive(scale: float) -> Iterator[str]:
    """the wall from size 1/16 to a guaranteed 3e-3, against uniform refinement"""
    accuracy = 3e-3 if scale == 1 else 3e-2
    domain = pf.polygon_mesh(SQUARE, 1 / 16, holes=[[(0.4, 0), (0.6, 0), (0.6, 0.7), (0.4, 0.7)]])
    sources = [pf.PointSource((0.1, 0.1), 1.0), pf.PointSource((0.9, 0.1), -1.0)]
    result, ours = timed(lambda: pf.adapt(pf.Problem(domain, sources), accuracy))
    last = result.levels[-1]
    yield f"adaptive: {last.cells} cells, error {last.error:.2e}, {ours:.1f} s"
    cold = pf.adapt(result.state.problem, accuracy).levels[0]
    yield f"last level: {last.factorisations} factorisations warm, {cold.factorisations} cold"

    while True:
        # An accuracy of nearly one stops at the first level, which is solved as tightly as above.
        problem = pf.Problem(domain, sources)
        once, seconds = timed(partial(pf.adapt, problem, 0.99, tolerance=accuracy / 10))
        error = once.levels[0].error
        yield f"uniform: {domain.cell_count} cells, error {error:.2e}, {seconds:.1f} s"
        if error <= accuracy or domain.cell_count > 500_000:
            break
        domain = pf.refine(domain)
    yield f"adaptivity is {seconds / ours:.1f} times sooner than that last level alone"


def wasserstein(scale: float) -> Iterator[str]:
    """the Wasserstein-1 distance between two pictures, against POT's emd2"""
    try:
        import ot
    except ImportError:
        yield "POT is missing; run scripts/setup --benchmark"
        return
    for pixels in (64, 96) if scale == 1 else (16,):
        with tempfile.TemporaryDirectory() as folder:
            yield from _transport(ot, pixels, Path(folder))


def _transport(ot: ModuleType, pixels: int, folder: Path) -> Iterator[str]:
    pictures = {folder / "a.png": blobs(SUPPLY, pixels), folder / "b.png": blobs(DEMAND, pixels)}
    for path, picture in pictures.items():
        picture.save(path)

    def product(size: int, tolerance: float) -> float:
        sources = list(map(pf.DensitySource, map(pf.ImageField, pictures), (1.0, -1.0)))
        problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), size / pixels), sources)
        return pf.steady_state(problem, tolerance=tolerance).power

    def exact() -> float:
        first, second = (np.asarray(p, dtype=float).ravel() for p in pictures.values())
        excess = first / first.sum() - second / second.sum()
        places = np.indices((pixels, pixels)).reshape(2, -1).T / pixels
        costs = ot.dist(places[excess > 0], places[excess < 0], metric="euclidean")
        return ot.emd2(excess[excess > 0], -excess[excess < 0], costs, numItermax=10**9)

    distance, theirs = timed(exact, repeats=3)
    yield f"{pixels} x {pixels}: POT {distance:.6f} in {theirs:.2f} s"
    for size, tolerance in ((2, 1e-6), (1, 1e-6), (1, 3e-3)):
        power, ours = timed(partial(product, size, tolerance), repeats=3)
        yield (
            f"  cells of {size} px, tolerance {tolerance:g}: {power / distance - 1:+.3%}, "
            f"{ours:.3f} s with the set-up, {theirs / ours:.1f} times sooner"
        )


BENCHMARKS = {
    task.__name__: task
    for task in (steady, factorisations, branching, optimise, dynamics, adaptive, wasserstein)
}
