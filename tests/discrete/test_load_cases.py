"""Several loads, against closed forms, published values and sums over single loads."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import foldnorm

import physarum_fem as pf
from physarum_fem.graph import Graph, GraphProblem, jittered_lattice, kirchhoff
from physarum_fem.solvers.pressure import load_averages
from scenes import Scene, View
from support import centres, final, l1_error, owned

SITES = [(0.2, 0.2), (0.8, 0.3), (0.6, 0.8), (0.25, 0.7)]
TRIANGLE = Graph.from_edges(["sa", "sb", "ab"], 1.0)


def square(size=0.125):
    return pf.box_mesh((0, 0), (1, 1), size)


def between(first, second, rate=1.0):
    return [pf.PointSource(first, rate), pf.PointSource(second, -rate)]


def five_nodes(mu):
    """The graph with fluctuating sinks of Kaiser, Ronellenfitsch and Witthaut (2020)."""
    graph = Graph.from_edges([(0, 1), (0, 2), (1, 3), (2, 4), (1, 2)], 1.0)
    rates = {0: 4} | dict.fromkeys(range(1, 5), -1)
    return GraphProblem(graph, rates, deviation=dict.fromkeys(range(1, 5), 3), mu=mu)


def initial_growth(problem):
    """The growth at t = 0, from one short step."""
    state = final(problem, 1e-6)
    values = owned(state.conductance) if isinstance(state, pf.MeshState) else state.conductance
    return (values - np.exp(-1e-6)) / 1e-6


@pytest.mark.parametrize("a", [0.3, 0.56, 0.59, 0.9])
def test_the_triangle_has_its_closed_form(a):
    loads = [pf.Load({"s": 1, "a": -(1 + s * a) / 2, "b": -(1 - s * a) / 2}) for s in (1, -1)]
    state = pf.steady_state(GraphProblem(TRIANGLE, loads=loads), tolerance=1e-8)
    # The edge between the two sinks lives only if the amplitude a of the loads is large enough.
    if a > 3**-0.5:
        to_sink = 3**-0.5
        between_sinks = (a - 3**-0.5) / 2
    else:
        to_sink = np.hypot(1, a) / 2
        between_sinks = 0
    assert state.conductance == pytest.approx([to_sink, to_sink, between_sinks], abs=1e-5)
    assert state.flux == pytest.approx([0.5, 0.5, 0], abs=1e-9)


def test_five_nodes_have_the_published_power_and_lose_their_loop():
    state = pf.steady_state(five_nodes(1.0))
    assert state.power == pytest.approx(15.569553, rel=1e-6)
    expected = [4.163332, 4.163332, 3.162278, 3.162278, 0.918334]
    assert state.conductance == pytest.approx(expected, abs=1e-4)
    alive = pf.steady_state(five_nodes(1.066), tolerance=1e-9)
    dead = pf.steady_state(five_nodes(1.068), tolerance=1e-9)
    assert alive.conductance[4] == pytest.approx(0.34657, abs=1e-5)
    assert dead.conductance[4] < 1e-7
    assert [pf.graph.measures(s)["loops"] for s in (alive, dead)] == [1, 0]


@given(st.integers(0, 999), st.sampled_from([0.3, 0.7, 0.95, 1.0]), st.sampled_from([1e-2, 1e-4]))
def test_the_residual_bounds_the_error_of_the_power(seed, mu, tolerance):
    random = np.random.default_rng(seed)
    graph = jittered_lattice(4, seed=seed)
    loads = [pf.Load(pairs=random.choice(25, 4, replace=False).tolist())]
    problem = GraphProblem(graph, loads=loads, mu=mu, delta=random.uniform(1, 3, len(graph.tails)))
    rough = pf.steady_state(problem, tolerance=tolerance)
    exact = pf.steady_state(problem, tolerance=1e-8)
    assert -1e-8 <= 1 - exact.power / rough.power <= rough.residual <= tolerance


@given(st.integers(0, 999), st.integers(2, 30), st.integers(1, 8), st.booleans())
def test_any_loads_give_the_mean_of_their_single_flows(seed, count, rank, has_pressures):
    random = np.random.default_rng(seed)
    graph = jittered_lattice(3, seed=seed)
    rates = random.normal(size=(count, rank)) @ random.normal(size=(rank, 16))
    rates -= rates.mean(axis=1, keepdims=True)
    weights = random.uniform(0, 2, count)
    pressures = {0: 1.0, 15: -2.0} if has_pressures else None
    cases = [dict(enumerate(row.tolist())) for row in rates]
    singles = [kirchhoff(GraphProblem(graph, case, pressures=pressures), 1.0) for case in cases]
    loads = list(map(pf.Load, cases, weights.tolist()))
    state = kirchhoff(GraphProblem(graph, loads=loads, pressures=pressures), 1.0)
    fluxes = np.array([s.flux for s in singles])
    weights = weights / weights.sum()
    assert state.flux == pytest.approx(weights @ fluxes, abs=1e-9)
    assert state.flux_rms == pytest.approx(np.sqrt(weights @ fluxes**2), rel=1e-7)
    assert state.power == pytest.approx(weights @ [s.power for s in singles])
    assert state.linear_solves <= min(rank + 1, count)
    model = {"growth": "tanh(q)", "average": "growth", "pressures": pressures}
    found = initial_growth(GraphProblem(graph, loads=loads, **model))
    assert found == pytest.approx(weights @ np.tanh(np.abs(fluxes)), abs=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"orthotropic": True},
        {"pressures": [pf.FixedPressure("x", where="y < 0.01")]},
        {"mu": 1.5, "width": 0.4},
    ],
)
def test_loads_on_a_mesh_give_the_mean_of_their_single_flows(model):
    domain = square()
    sink = pf.DensitySource("1 + x", -1.0)
    pairs = list(itertools.permutations(range(3), 2))
    cases = [between(SITES[a], SITES[b], 2.0) for a, b in pairs]
    cases += [[pf.PointSource(site, 1.0), sink] for site in SITES[2:]]
    cases += [
        [pf.DensitySource("x - 0.5")],
        [pf.BoundarySource("top", "1 + t"), pf.PointSource(SITES[0], "-1 - t")],
    ]
    # The sites have the weights 1, 2 and 3, whose products over the ordered pairs add up to 22.
    weights = np.array([(a + 1) * (b + 1) / 22 * 4 for a, b in pairs] + [1, 1, 1, 1]) / 8
    loads = [
        pf.Load(pairs=dict(zip(SITES, (1, 2, 3), strict=False)), rate=2.0, weight=4),
        *map(pf.Load, cases[6:]),
    ]

    def start(*sources, **loads):
        return next(pf.evolve(pf.Problem(domain, *sources, **loads, **model), 1.0))

    state = start(loads=loads)
    singles = [start(sources) for sources in cases]
    fluxes = np.array([owned(single.flux) for single in singles])
    assert state.power == pytest.approx(weights @ [s.power for s in singles], rel=1e-8)
    assert owned(state.flux) == pytest.approx(np.tensordot(weights, fluxes, 1), abs=1e-8)
    assert owned(state.flux_rms) ** 2 == pytest.approx(weights @ (fluxes**2).sum(axis=2), rel=1e-7)
    # A width adds the factorisation of its Helmholtz operator.
    assert state.factorisations == (2 if "width" in model else 1)


def test_loads_may_change_with_time():
    loads = [pf.Load({"s": "t", "a": "-t"}), pf.Load(pairs=["s", "a"], rate="2 * t")]
    state = final(GraphProblem(Graph.from_edges(["sa"], 1.0), loads=loads), 2.0, tolerance=1e-7)
    exact = np.exp(-2) + 2.5**0.5 * (1 + np.exp(-2))
    assert state.conductance == pytest.approx(exact, rel=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("outlet", [False, True])
def test_deviations_are_balanced_by_steady_sources_or_by_fixed_pressures(outlet):
    domain = square()
    pressures = [pf.FixedPressure(boundary="top")] if outlet else []

    def sources(changes, **deviation):
        imbalance = 0 if outlet else sum(changes)
        steady = [
            pf.PointSource(SITES[0], 3 - imbalance * 3 / 4),
            pf.DensitySource(1.0, -1 - imbalance / 4),
        ]
        fluctuating = [
            pf.PointSource(site, change - 1, **deviation)
            for site, change in zip(SITES[1:3], changes, strict=True)
        ]
        return steady + fluctuating

    # Two signs for each fluctuation have the same second moments as any other distribution.
    loads = [pf.Load(sources(signs)) for signs in itertools.product((0.7, -0.7), repeat=2)]
    model = {"mu": 0.8, "pressures": pressures}
    with_deviations = pf.steady_state(pf.Problem(domain, sources((0, 0), deviation=0.7), **model))
    with_loads = pf.steady_state(pf.Problem(domain, loads=loads, **model))
    assert with_deviations.power == pytest.approx(with_loads.power, rel=1e-6)
    assert l1_error(with_deviations, with_loads) < 1e-4


def test_the_mean_growth_treats_deviations_as_normally_distributed():
    path = Graph.from_edges(["ab", "bc"], 1.0)
    problem = GraphProblem(
        path, {"a": 3, "b": -2, "c": -1}, deviation={"b": 4, "c": 3}, average="growth"
    )
    exact = [foldnorm.mean(3 / 5, scale=5), foldnorm.mean(1 / 3, scale=3)]
    assert pf.steady_state(problem).conductance == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_mean_growth_on_a_mesh_agrees_with_gauss_hermite_quadrature(axes):
    domain = pf.box_mesh((0,) * axes, (1,) * axes, 0.5)
    sites = [(*s, s[0])[:axes] for s in SITES]
    sources = [
        pf.PointSource(sites[0], 3.0),
        *(pf.PointSource(s, -1.0, deviation=2.0) for s in sites[1:]),
    ]
    found = initial_growth(pf.Problem(domain, sources, growth="(q / 10)^4", average="growth"))
    unit_fluxes = [
        owned(next(pf.evolve(pf.Problem(domain, between(sites[0], s)), 1.0)).flux)
        for s in sites[1:]
    ]
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    rates = np.array(list(itertools.product(1 + 2 * nodes, repeat=3)))
    weights = np.array(list(itertools.product(weights, repeat=3))).prod(axis=1)
    growths = np.linalg.norm(np.tensordot(rates, unit_fluxes, 1), axis=2) ** 4 / 1e4
    assert found == pytest.approx(np.average(growths, axis=0, weights=weights), rel=1e-3)


def test_loads_that_are_too_many_to_store_are_solved_one_block_at_a_time(monkeypatch):
    graph = jittered_lattice(4)
    loads = [pf.Load(trips=[(n, (7 * n + 3) % 25, 1.0 + n) for n in range(25)])]
    problem = GraphProblem(graph, loads=loads, growth="tanh(q)", average="growth")
    when_stored = initial_growth(problem)
    monkeypatch.setattr(load_averages, "MAX_STORED_GRADIENT_VALUES", 0)
    assert initial_growth(problem) == pytest.approx(when_stored, abs=1e-7)


def test_the_solves_follow_the_rank_of_the_loads_and_the_memory_stays_bounded():
    graph = jittered_lattice(80)
    state = kirchhoff(GraphProblem(graph, loads=[pf.Load(pairs=range(0, 6000, 60))]), 1.0)
    assert (state.factorisations, state.linear_solves) == (1, 99 + 1)
    rates = {0: 4500.0} | dict.fromkeys(range(1, 4501), -1.0)
    tracemalloc.start()
    state = kirchhoff(GraphProblem(graph, rates, deviation=dict.fromkeys(range(1, 4501), 1.0)), 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert state.linear_solves == 4501
    assert peak < 8 * 4500 * len(graph.tails) / 3


@pytest.mark.parametrize("model", [{}, {"mu": 1.5}, {"mu": 1.5, "average": "growth"}])
def test_one_load_gives_the_result_of_its_sources(model):
    domain = square()
    sources = between(*SITES[:2])
    expected = pf.steady_state(pf.Problem(domain, sources, **model))
    for loads in ([pf.Load(sources, 3.0)], [pf.Load(sources)] * 2, [pf.Load(pairs=SITES[:2])]):
        state = pf.steady_state(pf.Problem(domain, loads=loads, **model))
        assert state.power == pytest.approx(expected.power, rel=1e-5)


@pytest.mark.parametrize("mu", [0.6, 1.0])
def test_fixed_pressures_drive_a_flow_beside_the_loads(mu):
    def problem(drop):
        return GraphProblem(
            TRIANGLE, loads=[pf.Load(pairs=["s", "b"])], pressures={"s": drop, "a": 0}, mu=mu
        )

    state = pf.steady_state(problem(0.8), tolerance=1e-8)
    late_state = final(problem(0.8), 300.0, tolerance=1e-6)
    assert state.conductance == pytest.approx(late_state.conductance, abs=1e-4)
    if mu == 1:
        with pytest.raises(pf.NoSteadyStateError):
            pf.steady_state(problem(1.2))


@pytest.mark.parametrize("model", [{"mu": 0.5}, {"mu": 1.0}, {"mu": 1.5}, {"growth": "tanh(q)"}])
def test_loads_on_fixed_pressures_alone_drive_no_flow(model):
    loads = [pf.Load(pairs=["s", "a"])]
    pressures = {"s": 0, "a": 0}
    state = pf.steady_state(GraphProblem(TRIANGLE, loads=loads, pressures=pressures, **model))
    assert state.power == 0
    assert state.conductance.max() < 1e-5


@pytest.mark.ranks
def test_multigrid_solves_several_loads_in_a_volume():
    cube = pf.box_mesh((0, 0, 0), (1, 1, 1), 0.25)
    problem = pf.Problem(cube, loads=[pf.Load(pairs=[(*s, s[1]) for s in SITES[:3]])], mu=0.8)
    direct = pf.steady_state(problem, linear_solver="direct")
    iterative = pf.steady_state(problem, linear_solver="multigrid")
    assert iterative.power == pytest.approx(direct.power, rel=1e-6)
    assert iterative.krylov_iterations > 0
    assert direct.krylov_iterations == 0


BALANCED = pf.Load({"s": 1, "a": -1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"loads": [BALANCED, pf.Load({"s": 1, "b": -2})]},
            "load 2: the sources do not balance: 1 flows in and 2 out",
        ),
        ({"loads": [pf.Load({"s": 1})]}, "load 1: the sources do not balance"),
        (
            {"loads": [BALANCED, pf.Load(pairs=["s", "x"])]},
            "load 2, between site 1 and site 2: no path",
        ),
        ({"loads": [pf.Load(trips=[("s", "a", 1), ("b", "x", 1)])]}, "load 1, from 'b': no path"),
        ({"loads": [pf.Load(pairs=["s", "c"])]}, "load 1: site 2: the graph has no node 'c'"),
        (
            {"loads": [pf.Load(trips=[("s", "a", 1), ("s", "c", 1)])]},
            "load 1: trip 2: .* no node 'c'",
        ),
        ({"loads": [pf.Load(trips=[("s", "a", -1)])]}, "trip 1: rate must .* not negative"),
        ({"loads": [pf.Load(pairs=["s", "s"])]}, "two sites"),
        ({"loads": [pf.Load(pairs=[])]}, "two sites"),
        ({"loads": [pf.Load(pairs={"s": 1, "a": -1})]}, "weight of site 2 must"),
        ({"loads": [BALANCED, pf.Load(BALANCED.sources, -1)]}, "load 2: weight must"),
        ({"loads": [pf.Load(BALANCED.sources, 0)]}, "every load has the weight 0"),
        ({"loads": [pf.Load()]}, "exactly one of"),
        ({"loads": [BALANCED], "sources": {"s": 1}}, "sources or loads, not both"),
        ({"loads": [BALANCED], "deviation": {"s": 1}}, "loads take none"),
        ({"sources": BALANCED.sources, "deviation": {"a": -1}}, "deviation at 'a' must"),
        (
            {"sources": BALANCED.sources, "deviation": {"a": 1, "s": 0}},
            "nothing can balance .* 'a'",
        ),
        ({"loads": [pf.Load(pairs=["s", "a"] * 1000)]}, "2e.06 loads.*PHYSARUM_MAX_LOADS"),
    ],
)
def test_bad_loads_are_named(arguments, message):
    with pytest.raises(pf.InputError, match=message):
        GraphProblem(Graph.from_edges(["sa", "sb", "ab", "xy"], 1.0), **arguments)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("loads", "message"),
    [
        (
            [pf.Load(between(*SITES[:2])), pf.Load([pf.DensitySource()])],
            "load 2: the sources do not",
        ),
        ([pf.Load(pairs=[*SITES, (2, 2)])], r"site 5 at \(2, 2\) lies outside"),
        ([pf.Load(between(*SITES[:2])), pf.Load(between(SITES[0], (3, 1)))], "load 2, source 2 at"),
        ([pf.Load(pairs=["a", "b"])], "site 1 must be the coordinates of a point"),
        ([pf.Load(trips=[("a", "b", 1)])], "need a graph"),
        ([pf.Load([pf.PointSource(SITES[0], 0, deviation=1)])], "takes no deviation"),
    ],
)
def test_bad_loads_on_a_mesh_are_named_on_every_rank(loads, message):
    with pytest.raises(pf.InputError, match=message):
        pf.Problem(square(0.25), loads=loads)


def test_the_conductance_converges_at_mu_one_where_two_routes_cost_nearly_the_same():
    problem = Scene(1008, "graph", 1.0, "loads").problem(View())
    found = pf.steady_state(problem, tolerance=1e-6).conductance
    tight = pf.steady_state(problem, tolerance=1e-10).conductance
    assert np.abs(found - tight).sum() < 1e-3 * tight.sum()


@pytest.mark.ranks
@pytest.mark.parametrize("form", ["array", "picture", "table"])
def test_each_load_keeps_its_own_densities(form):
    """A problem copies densities of these forms, and a copy may reuse the address of another."""
    domain = square(0.25)
    x, y, _ = centres(domain)

    def patch(column, row):
        return f"(floor(4 * x) == {column}) * (floor(4 * y) == {row})"

    def patch_in_form(column, row):
        if form == "array":
            return 1.0 * (np.floor(4 * x) == column) * (np.floor(4 * y) == row)
        if form == "picture":
            return np.outer(np.arange(4) == 3 - row, np.arange(4) == column).astype(float)
        return {"default": patch(column, row)}

    def initial_power(density):
        loads = []
        for row in range(4):
            sinks = [pf.DensitySource(density(column, row), -1.0) for column in range(4)]
            loads.append(pf.Load([pf.PointSource((0.4, 0.1), 4.0), *sinks]))
        return next(pf.evolve(pf.Problem(domain, loads=loads), 1.0)).power

    assert [initial_power(patch_in_form) for _ in range(3)] == pytest.approx(
        [initial_power(patch)] * 3
    )
