"""Delta, fixed pressures and positions that depend on time, and the jumps of any data."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import manufactured
import physarum_fem as pf
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.jumps import ExpressionJumps
from physarum_fem.inputs.time_expressions import at_time, separated
from support import centres, final, l1_error, observed_order, owned

EDGE = pf.graph.Graph.from_edges([("a", "b")], [1.0])
UNIT_FLOW = {"a": 1, "b": -1}


def square(size=0.25):
    return pf.box_mesh((0, 0), (1, 1), size)


def across(domain, rate=1.0, **model):
    ends = [pf.BoundarySource("left", rate), pf.BoundarySource("right", -rate)]
    return pf.Problem(domain, ends, **model)


def relaxed(start, delta, duration):
    """The conductance of a tube with a unit flow and a constant delta."""
    return 1 / delta + (start - 1 / delta) * math.exp(-delta * duration)


@pytest.mark.parametrize(
    "delta",
    [
        "1 + 4 * (t > 0.7)",
        "1 + 4 * (t >= 0.7)",
        "where(t < 0.7, 1, 5)",
        "3 + 2 * sign(t - 0.7)",
        "1 + 4 * min(floor(t / 0.7), 1)",
        lambda t: 5.0 if t > 0.7 else 1.0,
    ],
)
def test_a_jump_of_delta_is_stepped_onto(delta):
    problem = pf.graph.GraphProblem(EDGE, UNIT_FLOW, delta=delta, initial=2)
    states = list(pf.evolve(problem, 1.0, tolerance=1e-2))
    assert 0.7 in [state.time for state in states]
    exact = relaxed(relaxed(2, 1, 0.7), 5, 0.3)
    assert states[-1].conductance[0] == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize(
    "pulse", ["(3 < t < 3.0001)", "(abs(t - 3.00005) < 0.00005)", "((t + 4) % 7 < 0.0001)"]
)
def test_a_pulse_far_shorter_than_a_step_is_not_missed(pulse):
    light = pf.graph.GraphProblem(EDGE, UNIT_FLOW, delta=f"1 + 9999 * {pulse}")
    exact = relaxed(relaxed(1, 1e4, 1e-4), 1, 0.9999)
    assert final(light, 4.0).conductance[0] == pytest.approx(exact, rel=1e-9)
    rate = f"1 + 9999 * {pulse}"
    flow = pf.graph.GraphProblem(EDGE, {"a": rate}, pressures={"b": 0})
    exact = relaxed(1e4 + (1 - 1e4) * math.exp(-1e-4), 1, 0.9999)
    assert final(flow, 4.0).conductance[0] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        {"sources": {"a": lambda t: 1.0 + (t > 0.7)}, "pressures": {"b": 0}},
        {"sources": UNIT_FLOW, "growth": "q * (1 + (t > 0.7))"},
        {"sources": UNIT_FLOW, "growth": lambda q, t: q * (1 + (t > 0.7))},
        {"sources": UNIT_FLOW, "growth": "q * c", "fields": {"c": "1 + (t > 0.7)"}},
    ],
)
def test_a_jump_of_a_rate_or_of_the_growth_is_stepped_onto(model):
    state = final(pf.graph.GraphProblem(EDGE, **model), 1.0)
    assert state.conductance[0] == pytest.approx(2 - math.exp(-0.3), rel=1e-12)


def test_each_edge_may_jump_at_its_own_time():
    chain = pf.graph.Graph.from_edges(
        [(0, 1), (1, 2)], [1, 1], positions={0: [0, 0], 1: [1, 0], 2: [2, 0]}
    )
    problem = pf.graph.GraphProblem(chain, {0: 1, 2: -1}, delta="1 + 4 * (t > x)")
    exact = [relaxed(1, 5, 1.5), relaxed(1, 5, 0.5)]
    assert final(problem, 2.0).conductance == pytest.approx(exact, rel=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "model",
    [{"mu": 0.5}, {"mu": 1.5, "width": 0.4}, {"orthotropic": True}, {"growth": "q / (1 + q)"}],
)
@pytest.mark.parametrize(
    "light", ["1 + 4 * (t > 0.3) * (y < 0.5)", lambda x, y, t: 1 + 4 * (t > 0.3) * (y < 0.5)]
)
def test_a_light_that_is_switched_on_gives_the_same_as_two_stages(model, light):
    dark = across(square(0.125), **model)
    before = final(dark, 0.3, tolerance=1e-6)
    after = final(dark.replace(delta="1 + 4 * (y < 0.5)"), 0.5, start=before, tolerance=1e-6)
    state = final(dark.replace(delta=light), 0.5, tolerance=1e-6)
    assert state.power == pytest.approx(after.power, rel=1e-5)
    assert (state.free_energy or 0) == pytest.approx(after.free_energy or 0, rel=1e-5)
    assert pf.stability(state).eigenvalues == pytest.approx(pf.stability(after).eigenvalues, 1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "delta",
    [
        "2 + sin(3 * t) * x",
        "2 + sin(3 * t + x)",
        {"default": "2 + sin(3 * t) * x"},
        lambda x, t: 2 + np.sin(3 * t) * x[0],
    ],
)
def test_without_flow_a_cell_decays_by_the_integral_of_its_delta(delta):
    domain = square()
    x = centres(domain)[0]
    state = final(pf.Problem(domain, delta=delta), 1.0, tolerance=1e-7)
    if delta == "2 + sin(3 * t + x)":
        # The mean of the sine over a cell differs from its value at the centre.
        assert l1_error(state, np.exp(-2 - (np.cos(x) - np.cos(3 + x)) / 3)) < 2e-3
    else:
        assert l1_error(state, np.exp(-2 - x * (1 - np.cos(3)) / 3)) < 1e-7


def ring_in_time(mu):
    """A ring with a delta and a pressure that vary, and its conductances at t = 2 from SciPy."""
    lengths = np.array([2.0, 3.0])

    def change(time, conductance):
        flux = conductance * (2 + np.sin(2 * time)) / (1 + 0.5 * (conductance / lengths).sum())
        return (flux / lengths) ** mu - (1 + np.array([0.9, 0.1]) * np.cos(3 * time)) * conductance

    problem = pf.graph.GraphProblem(
        pf.graph.ring(lengths),
        {},
        mu=mu,
        delta="1 + c * cos(3 * t)",
        fields={"c": [0.9, 0.1]},
        pressures={"source": "2 + sin(2 * t)", "sink": pf.FixedPressure(resistance=0.5)},
    )
    return problem, solve_ivp(change, (0, 2), [1, 1], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.7])
def test_the_order_is_three_with_data_in_time(mu):
    problem, exact = ring_in_time(mu)
    states = [final(problem, 2.0, tolerance=0.9, max_step=step) for step in (0.01, 0.005)]
    assert observed_order([np.abs(s.conductance - exact).sum() for s in states]) > 2.8
    assert final(problem, 2.0).conductance == pytest.approx(exact, rel=1e-3)


def test_a_stiff_tube_follows_its_delta_in_long_steps():
    chain = pf.graph.Graph.from_edges([("a", "m"), ("m", "b")], [1.0, 1.0])
    model = {"delta": "c * (2 + sin(t))", "fields": {"c": [1, 1e6]}, "initial": [1, 5e-7]}
    states = list(pf.evolve(pf.graph.GraphProblem(chain, UNIT_FLOW, **model), 2.0))
    assert states[-1].conductance[1] == pytest.approx(1e-6 / (2 + np.sin(2)), rel=1e-3)
    assert len(states) < 200


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("mu", [0.5, 1.0])
def test_the_manufactured_solution_has_the_theoretical_orders(mu):
    row = manufactured.study_in_space(mu, [1 / 4, 1 / 8, 1 / 16], 0.25).rows[-1]
    assert row.pressure_L2_order == pytest.approx(2, abs=0.1)
    first_orders = [row.conductance_L2_order, row.pressure_H1_order, row.flux_L2_order]
    assert first_orders == pytest.approx([1, 1, 1], abs=0.1)
    errors = manufactured.errors_in_time(mu, 1 / 2, 0.25, [4, 8])
    assert observed_order(errors) == pytest.approx(3, abs=0.25)


@pytest.mark.ranks
@pytest.mark.parametrize("value", ["10 + sin(t)", lambda t: 10 + np.sin(t)])
def test_a_pressure_that_changes_everywhere_alike_only_shifts_the_pressure(value):
    domain = square()
    inflow = [pf.BoundarySource("left", 1.0)]
    outlet = pf.FixedPressure(value, boundary="right")
    state = final(pf.Problem(domain, inflow, pressures=[outlet]), 1.0)
    assert state.at((0.25, 0.3))["pressure"] == pytest.approx(10.75 + np.sin(1), abs=1e-12)


@pytest.mark.ranks
def test_a_difference_of_pressure_that_is_switched_on_drives_an_exponential_growth():
    sides = [pf.FixedPressure("3 * (t > 1)", boundary="left"), pf.FixedPressure(boundary="right")]
    state = final(pf.Problem(square(), pressures=sides), 2.0, tolerance=1e-8)
    assert owned(state.conductance) == pytest.approx(math.e, rel=1e-6)
    assert state.outflow("right") == pytest.approx(3 * math.e, rel=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("at", [("0.5 * t",), lambda t: (0.5 * t,)])
def test_a_moving_source_on_a_line_feeds_the_cells_ahead_of_it(at):
    from mpi4py import MPI

    import dolfinx

    line = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    outlet = pf.FixedPressure(where="x > 0.999")
    problem = pf.Problem(line, [pf.PointSource(at, 1.0)], pressures=[outlet])
    state = final(problem, 1.5, tolerance=1e-7)
    # The flux in a cell falls linearly from one to zero while the source passes it in 1/4.
    left_at = 2 * centres(problem.domain)[0] + 0.125
    passed = 4 * (1 - math.exp(-0.25)) * np.exp(left_at - 1.5)
    assert l1_error(state, np.where(left_at < 1.51, passed, 1.0)) < 1e-6


@pytest.mark.ranks
@pytest.mark.parametrize("model", [{}, {"mu": 1.5, "width": 0.4}])
def test_a_source_that_jumps_gives_the_same_as_two_stages(model):
    def problem(at):
        sources = [pf.PointSource(at, 1.0), pf.PointSource((0.9, 0.5), -1.0)]
        return pf.Problem(domain, sources, **model)

    domain = square(0.125)
    before = final(problem((0.1, 0.2)), 0.3, tolerance=1e-6)
    after = final(problem((0.1, 0.8)), 0.5, start=before, tolerance=1e-6)
    state = final(problem((0.1, "where(t > 0.3, 0.8, 0.2)")), 0.5, tolerance=1e-6)
    assert l1_error(state, after) < 1e-5


@pytest.mark.ranks
@pytest.mark.many_solves
def test_a_source_may_circle_a_periodic_domain_under_several_loads():
    domain = square()
    sink = pf.PointSource((0.4, 0.8), -1.0)

    def run(x):
        loads = [pf.Load([pf.PointSource((x, y), 1.0), sink]) for y in (0.1, 0.3)]
        return final(pf.Problem(domain, loads=loads, periodic=["x"]), 0.5, tolerance=1e-6)

    assert l1_error(run("0.8 + t"), run("(0.8 + t) % 1")) < 1e-5


def test_a_moving_source_on_a_graph_passes_from_node_to_node():
    positions = {node: [node, 0] for node in range(4)}
    chain = pf.graph.Graph.from_edges([(0, 1), (1, 2), (2, 3)], [1, 1, 1], positions=positions)
    problem = pf.graph.GraphProblem(chain, [pf.PointSource(("t", 0), 1.0), (3, -1.0)])
    assert final(problem, 2.0).conductance == pytest.approx(np.exp([-1.5, -0.5, 0]), rel=1e-4)
    assert problem.inflow(2.0).tolist() == [0, 0, 1, -1]


def test_a_source_midway_between_two_rows_of_nodes_does_not_hop_between_them():
    lattice = pf.graph.square_lattice(10)
    sources = [pf.PointSource(("t", 0.55), 1.0), pf.PointSource((1, 0), -1.0)]
    problem = pf.graph.GraphProblem(lattice, sources)
    rows = {lattice.positions[problem.inflow(t).argmax(), 1] for t in np.linspace(0, 0.9, 200)}
    assert len(rows) == 1


@pytest.mark.ranks
@pytest.mark.parametrize(
    "changes, message",
    [
        ({"delta": "1 - t"}, r"delta at t = 1.*must be positive"),
        ({"sources": [pf.PointSource(("t", 0.5), 1.0)]}, r"at t = 1\.0.*lies outside the mesh"),
        ({"pressures": [pf.FixedPressure("sqrt(1 - t)", boundary="top")]}, "It is not at t = 1"),
    ],
)
def test_data_that_become_invalid_name_the_time(changes, message):
    problem = pf.Problem(square(), pressures=[pf.FixedPressure(boundary="top")]).replace(**changes)
    with pytest.raises(pf.InputError, match=message):
        final(problem, 2.0, tolerance=1e-2)
    with pytest.raises(pf.InputError, match=r"no steady state, because .* Give an end time"):
        pf.steady_state(problem)


@pytest.mark.parametrize("rate", [lambda x: 1 + x, lambda y: 1 + y, lambda z, scale=2: z])
def test_a_rate_that_is_a_function_of_a_coordinate_is_refused(rate):
    with pytest.raises(pf.InputError, match=r"only on the time t.*`density`"):
        pf.BoundarySource("left", rate)


def test_an_interpolant_is_a_function_of_time_whatever_its_argument_is_called():
    from scipy.interpolate import CubicSpline

    for rate in (CubicSpline([0, 1, 2], [1, 2, 3]), math.exp, np.exp):
        problem = pf.graph.GraphProblem(EDGE, {"a": rate}, pressures={"b": 0})
        assert problem.inflow(1.0)[0] == pytest.approx(rate(1.0))


@given(st.floats(0.1, 50), st.floats(-0.999, 0.999), st.floats(0, 10))
def test_the_first_crossing_of_a_level_is_found_between_neighbouring_floats(speed, level, begin):
    jump = ExpressionJumps(Expression(f"sin({speed!r} * t) > {level!r}", "t")).first(begin, 100.0)
    phases = np.array([math.asin(level), math.pi - math.asin(level)])
    exact = begin + ((phases - speed * begin) % (2 * math.pi)).min() / speed
    assert jump.time == pytest.approx(exact, abs=1e-11)
    assert jump.after - jump.before <= max(math.ulp(jump.before), 1e-20)


@pytest.mark.parametrize(
    "text",
    ["(t - 3)^2 * x - (y + t) / (2 * t)", "-(x + t) * (y - sin(t)) / x", "x^(t - 3) + (t - 3)^2"],
)
def test_an_expression_keeps_its_values_when_it_is_separated_or_frozen(text):
    expression = Expression(text, "xyt")
    values = {"x": 0.3, "y": 1.7, "t": 0.9}
    exact = expression.evaluate(**values)
    assert Expression(at_time(expression, 0.9), "xy").evaluate(**values) == pytest.approx(exact)
    products = separated(expression, ["t"])
    assert (products is None) == text.startswith("x^")
    if products is not None:
        parts = [
            Expression(a, "t").evaluate(**values) * Expression(b, "xy").evaluate(**values)
            for a, b in products
        ]
        assert sum(parts) == pytest.approx(exact)


@pytest.mark.parametrize("on_graph", [False, True])
def test_a_source_that_reaches_a_fixed_pressure_gets_one_warning(caplog, on_graph):
    sources = [pf.PointSource(("min(0.6 + t, 1)", 0.5), 1.0)]
    if on_graph:
        outlet = pf.FixedPressure(0, at=(1, 0.5))
        problem = pf.graph.GraphProblem(pf.graph.square_lattice(4), sources, pressures=[outlet])
    else:
        problem = pf.Problem(square(), sources, pressures=pf.FixedPressure(0, boundary="right"))
    assert not caplog.text
    assert final(problem, 0.6).power == 0
    assert caplog.text.count("lies on a fixed pressure") == 1
