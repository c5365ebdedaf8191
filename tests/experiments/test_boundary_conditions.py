"""Robin conditions, pressures on regions and at points, inflow profiles, and no inlet at all."""

import itertools

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq

from dolfinx import fem

import physarum_fem as pf
from support import centres, final, owned

CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]
SIGNS = {"left": 1, "right": -1}


def square(size=0.25):
    return pf.box_mesh((0, 0), (1, 1), size)


def with_drain(size):
    """The unit square, whose part x > 0.5 is the region "drain". Its side 4 is x = 0."""
    return pf.polygon_mesh(CORNERS, size, regions={"drain": [(0.5, 0), (1, 0), (1, 1), (0.5, 1)]})


def driven(domain, resistance, difference=3.0, **model):
    sides = [
        pf.FixedPressure(7 + difference, boundary="left"),
        pf.FixedPressure(7, boundary="right", resistance=resistance),
    ]
    return pf.Problem(domain, pressures=sides, **model)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("mu", [0.3, 0.8, 1.0])
def test_a_resistance_is_in_series_with_the_tubes(mu, solver):
    state = pf.steady_state(driven(square(), 0.5, mu=mu), linear_solver=solver)
    flow = brentq(lambda q: q ** (1 - mu) + 0.5 * q - 3, 1e-9, 10)
    assert state.outflow("right") == pytest.approx(flow, rel=1e-4)
    assert state.at((1, 0.3))["pressure"] == pytest.approx(7 + 0.5 * flow, rel=1e-4)
    assert state.power == pytest.approx(flow ** (2 - mu), rel=1e-4)


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_a_resistance_at_a_node_is_in_series_with_its_edge(mu):
    edge = pf.graph.Graph.from_edges([("a", "b")], [1.0])
    pressures = {"a": 3, "b": pf.FixedPressure(resistance=0.5)}
    state = pf.steady_state(pf.graph.GraphProblem(edge, {}, mu=mu, pressures=pressures))
    flow = brentq(lambda q: q ** (1 - mu) + 0.5 * q - 3, 1, 10)
    assert state.outflow("b") == pytest.approx(flow, rel=1e-5)
    assert state.outflow("a") == pytest.approx(-flow, rel=1e-5)
    # The free energy is minus the Dirichlet functional, plus the metabolic cost.
    functional = state.power / 2 + 0.5 * flow**2 / 2
    assert state.free_energy == pytest.approx(state.power * mu / (4 - 2 * mu) - functional, 1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("model", [{"mu": 0.6}, {"mu": 1.0}, {"mu": 1.5, "width": 0.5}])
def test_a_robin_condition_tends_to_a_fixed_pressure_as_its_resistance_falls(model):
    domain = square(0.125)

    def power(resistance):
        outlet = pf.FixedPressure(5.0, boundary="right", resistance=resistance)
        problem = pf.Problem(domain, [pf.DensitySource("1 + y")], pressures=[outlet], **model)
        return pf.steady_state(problem, tolerance=1e-9).power

    fixed = power(None)
    assert power(0.0) == fixed
    differences = [abs(power(resistance) / fixed - 1) for resistance in (1e-2, 1e-4, 1e-14)]
    assert differences[1] < differences[0] / 30
    assert differences[2] < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [0.7, 1.0])
def test_a_high_resistance_spreads_the_outflow_evenly(mu):
    domain = square(0.125)
    source = pf.PointSource((0.2, 0.3), 1.0)
    outlet = pf.FixedPressure(boundary="right", resistance=1e5)
    state = pf.steady_state(pf.Problem(domain, [source], mu=mu, pressures=[outlet]))
    even = pf.steady_state(pf.Problem(domain, [source, pf.BoundarySource("right", -1)], mu=mu))
    assert state.power == pytest.approx(even.power, rel=1e-4)
    assert state.at((1, 0.45))["pressure"] == pytest.approx(1e5, rel=1e-4)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_at_mu_one_a_resistance_bounds_only_the_flow_that_passes_through_it(solver):
    domain = square()
    assert pf.steady_state(driven(domain, 0.5, 0.9), linear_solver=solver).power == 0
    beside = pf.FixedPressure(8.0, boundary="top", resistance=1.0)
    unbounded = driven(domain, None)
    with pytest.raises(pf.NoSteadyStateError):
        pf.steady_state(
            unbounded.replace(pressures=[*unbounded.pressures, beside]), linear_solver=solver
        )


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
@pytest.mark.parametrize("lengths", [(1.0, 2.0), (1e-7, 1.0)])
def test_fluctuating_flow_between_two_resistances_agrees_with_the_dynamics(mu, lengths):
    fork = pf.graph.Graph.from_edges([("in", "a"), ("in", "b")], lengths)
    pressures = [pf.FixedPressure(node="a", resistance=4), pf.FixedPressure(node="b", resistance=1)]
    problem = pf.graph.GraphProblem(fork, {"in": 2}, deviation=1.0, mu=mu, pressures=pressures)
    state = pf.steady_state(problem, tolerance=1e-9)
    conductances = 1 / (np.array(lengths) / state.conductance + [4, 1])
    rms = 5**0.5 * conductances / conductances.sum()
    assert state.conductance == pytest.approx(rms**mu, rel=1e-4)
    assert final(problem, 60.0).free_energy == pytest.approx(state.free_energy, rel=1e-5)


@pytest.mark.ranks
def test_the_free_energy_falls_under_a_robin_condition():
    energies = [state.free_energy for state in pf.evolve(driven(square(), "0.1 + y", mu=1.4), 3.0)]
    assert all(later < earlier for earlier, later in itertools.pairwise(energies))


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [0.5, 1.0])
def test_a_pressure_on_a_region_takes_the_flow_at_its_rim(mu):
    drain = pf.FixedPressure(2.0, region="drain")
    problem = pf.Problem(with_drain(0.2), [pf.BoundarySource("side4", 1)], mu=mu, pressures=drain)
    state = pf.steady_state(problem)
    assert state.power == pytest.approx(0.5, rel=1e-5)
    assert state.outflow("drain") == pytest.approx(1, abs=1e-12)
    assert state.outflow("side2") == pytest.approx(0, abs=1e-12)
    assert state.at([(0.75, 0.5), (0.25, 0.5)])["pressure"] == pytest.approx([2, 2.25], rel=1e-3)


@pytest.mark.ranks
def test_the_bounds_hold_for_a_pressure_on_a_region():
    drain = pf.FixedPressure(region="drain")
    problem = pf.Problem(with_drain(0.2), [pf.PointSource((0.13, 0.4), 1)], pressures=drain)
    *_, level = pf.adapt(problem, accuracy=1e-2).levels
    assert level.bounds[0] <= 0.37 <= level.bounds[1]


@pytest.mark.ranks
def test_a_resistance_on_a_region_gives_the_helmholtz_equation():
    conditions = [
        pf.FixedPressure(1.0, region="drain", resistance=0.25),
        pf.FixedPressure(1.0, boundary="side2", resistance=1.0),
    ]
    problem = pf.Problem(with_drain(0.04), [pf.BoundarySource("side4", 1)], pressures=conditions)
    state = next(pf.evolve(problem, 1.0))
    # In the drain, p - 1 = c (cosh(2 s) + sinh(2 s) / 2), where s = 1 - x.
    at_end = 1 / (2 * np.sinh(1) + np.cosh(1))
    assert state.outflow("side2") == pytest.approx(at_end, rel=1e-3)
    assert state.outflow("drain") + state.outflow("side2") == pytest.approx(1, abs=1e-10)


def profiles(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 3 * x[1] ** 2)
    return {
        "expression": "3 * y^2",
        "function": lambda x: 3 * x[1] ** 2,
        "named": lambda x, y: 3 * y**2,
        "in time": "3 * y^2 * (1 + t)",
        "Function": function,
        "UFL": 3 * x[1] ** 2,
    }


@pytest.mark.ranks
@pytest.mark.parametrize("form", ["expression", "function", "named", "in time", "Function", "UFL"])
@pytest.mark.parametrize("rate", [None, 4.0])
def test_each_facet_takes_the_integral_of_an_inflow_profile(form, rate, caplog):
    domain = square()
    scale = rate or 1.0
    inflow = pf.BoundarySource("left", rate, density=profiles(domain)[form])
    outflow = pf.BoundarySource("right", density=f"-{scale} * (1 + t * {form == 'in time':d})")
    if rate:
        outflow = pf.BoundarySource("right", -rate)
    state = next(pf.evolve(pf.Problem(domain, [inflow, outflow]), 1.0))
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    normal_flux = ufl.dot(state.conservative_flux, ufl.FacetNormal(domain.mesh))
    lower_half = ufl.conditional(y < 0.5, normal_flux, 0.0) * domain.ds("left")
    through = domain.comm.allreduce(fem.assemble_scalar(fem.form(lower_half)))
    assert through == pytest.approx(-scale / 8, rel=1e-12)
    assert not caplog.records


@pytest.mark.ranks
@pytest.mark.parametrize(
    "dimension, density, total",
    [(2, "sin(pi * y)", 2 / np.pi), (2, "y < 0.3", 0.3), (3, "y + z < 0.7", 0.245)],
)
def test_a_profile_balances_its_true_integral(dimension, density, total, caplog):
    box = pf.box_mesh([0] * dimension, [1] * dimension, 0.5)
    sources = [pf.BoundarySource("left", density=density), pf.BoundarySource("right", -total)]
    state = next(pf.evolve(pf.Problem(box, sources), 1.0))
    assert state.outflow("left") == pytest.approx(-total, rel=1e-4)
    assert not caplog.records
    with pytest.raises(pf.InputError, match="do not balance"):
        pf.Problem(box, [sources[0], pf.BoundarySource("right", -1.1 * total)])


@pytest.mark.ranks
def test_a_profile_stays_in_its_own_rows_of_cells_at_mu_one():
    domain = square()
    ends = [pf.BoundarySource(side, density=f"{sign} * (1 + y)") for side, sign in SIGNS.items()]
    state = pf.steady_state(pf.Problem(domain, ends), tolerance=1e-9)
    rows = np.floor(4 * centres(domain)[1])
    assert owned(state.conductance) == pytest.approx(1 + (rows + 0.5) / 4, rel=1e-3)


def test_a_pressure_at_a_point_is_fixed_at_the_nearest_node():
    lattice = pf.graph.square_lattice(4)
    sources = [pf.PointSource((0, 0), 1.0)]
    problem = pf.graph.GraphProblem(lattice, sources, pressures=pf.FixedPressure(3, at=(0.97, 1)))
    state = pf.steady_state(problem)
    assert state.pressure[lattice.index(lattice.nearest((1, 1)))] == 3
    assert state.power == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_every_node_of_a_chain_may_fluctuate_about_zero(mu):
    chain = pf.graph.Graph.from_edges([(n, n + 1) for n in range(5)], np.ones(5))
    state = pf.steady_state(pf.graph.GraphProblem(chain, every_node=0, deviation=2.0, mu=mu))
    # Conditioned on a sum of zero, the first k of n rates have the variance of a Brownian bridge.
    counts = np.arange(1, 6)
    assert state.flux_rms == pytest.approx(2 * np.sqrt(counts * (6 - counts) / 6), rel=1e-9)
    assert state.flux == pytest.approx(0, abs=1e-12)


def test_unequal_fluctuations_are_conditioned_on_their_balance():
    edge = pf.graph.Graph.from_edges([("a", "b")], [1.0])
    state = pf.steady_state(pf.graph.GraphProblem(edge, {}, deviation={"a": 3.0, "b": 4.0}))
    assert state.flux_rms == pytest.approx(3 * 4 / 5)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"at": (1, 1)}, "`at` is for a graph"),
        ({"region": "left"}, "'left' is a boundary"),
        ({"region": "nowhere"}, "no region 'nowhere'"),
        ({"boundary": "left", "where": "x < 1"}, "exactly one of boundary, where and region"),
        ({"boundary": "left", "resistance": -1}, "resistance: it is -1, but must be finite"),
        ({"boundary": "left", "resistance": np.inf}, "leave the fixed pressure out"),
        ({"boundary": "left", "resistance": "1 + t"}, "resistance: .* uses 't'"),
    ],
)
def test_a_wrong_condition_is_refused(arguments, message):
    with pytest.raises(pf.InputError, match=f"pressure 1: .*{message}"):
        pf.Problem(square(0.5), pressures=[pf.FixedPressure(**arguments)])


@pytest.mark.parametrize("later", [{"value": "t"}, {"resistance": 2.0}])
def test_conditions_that_differ_only_later_or_in_their_resistance_get_a_warning(later, caplog):
    pressures = [pf.FixedPressure(boundary="left"), pf.FixedPressure(boundary="left", **later)]
    pf.Problem(square(0.5), pressures=pressures)
    assert "The later one holds there" in caplog.text


def bypassed(resistance, rates, **model):
    """Inflows on the left side, which can also leave there through a resistance."""
    sides = [
        pf.FixedPressure(0, boundary="left", resistance=resistance),
        pf.FixedPressure(0, boundary="right"),
    ]
    loads = [pf.Load([pf.BoundarySource("left", rate)]) for rate in rates]
    return pf.Problem(square(0.5), loads=loads, pressures=sides, **model)


@pytest.mark.ranks
@pytest.mark.parametrize("rates", [[1.5], [1, 2]])
@pytest.mark.parametrize("model", [{"mu": 1.0}, {"mu": 1.5}, {"growth": "q / (1 + q)"}])
def test_the_tubes_die_out_if_a_resistance_takes_the_whole_inflow(model, rates):
    state = pf.steady_state(bypassed(0.3, rates, **model))
    assert (state.status, state.total_conductance, state.outflow("right")) == ("converged", 0, 0)
    if "mu" in model:
        assert state.free_energy == pytest.approx(0.3 * np.mean(np.square(rates)) / 2)


@pytest.mark.parametrize("rates", [[1.5], [1, 2]])
@pytest.mark.parametrize("resistance", [0.8, 1e6])
def test_the_tubes_take_what_a_resistance_cannot_at_a_unit_pressure(resistance, rates):
    state = pf.steady_state(bypassed(resistance, rates))
    rms = np.mean(np.square(rates)) ** 0.5
    assert state.power == pytest.approx(rms - 1 / resistance, rel=1e-4)


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_a_uniform_drain_under_a_uniform_source_needs_no_tubes(mu):
    domain = pf.polygon_mesh(CORNERS, 0.3, regions={"all": CORNERS})
    drain = pf.FixedPressure(1, region="all", resistance=0.5)
    state = pf.steady_state(pf.Problem(domain, [pf.DensitySource(3)], pressures=drain, mu=mu))
    assert state.total_conductance == 0
    assert state.outflow("all") == pytest.approx(3)
    assert state.at((0.4, 0.3))["pressure"] == pytest.approx(2.5)


@pytest.mark.parametrize("resistance", [None, 1.0])
def test_a_flux_that_underflows_is_named_as_the_cause(resistance):
    """The exact flux is 0.01^100."""
    with pytest.raises(pf.ConvergenceError, match="keep the conductance below 1e-80"):
        pf.steady_state(driven(square(), resistance, difference=0.01, mu=0.99))
