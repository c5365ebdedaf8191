"""Named fields, and the `TimeStepper` while the user changes the data."""

import math

import numpy as np
import pytest
import ufl

from dolfinx import fem

import physarum_fem as pf
from support import centres, final, l1_error, owned

EDGE = pf.graph.Graph.from_edges([("a", "b")], [1.0])
ENDS = [pf.PointSource((0.1, 0.2), 1.0), pf.PointSource((0.9, 0.7), -1.0)]
ACROSS = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]


def square(size=0.25):
    return pf.box_mesh((0, 0), (1, 1), size)


def function_of(domain, formula, degree=1):
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", degree)))
    function.interpolate(formula)
    return function


@pytest.mark.ranks
@pytest.mark.parametrize(
    "model",
    [
        {"growth": "c * q"},
        {"growth": lambda q, c: c * q},
        {"growth": lambda c: c},
        {"growth": "c * q", "average": "growth"},
        {"delta": "1 / c"},
        {"delta": lambda c: 1 / c},
        {"delta": "(1 + 0 * x) / c"},
        {"delta": "max(1 / c, x - 5)"},
        {"delta": lambda x, c: 1 / c + 0 * x[0]},
    ],
)
def test_the_growth_and_delta_see_the_mean_of_a_field(model):
    domain = square()
    field = function_of(domain, lambda x: 1 + np.floor(4 * x[0]), degree=0)
    state = pf.steady_state(
        pf.Problem(domain, ACROSS, fields={"c": field}, **model), tolerance=1e-9
    )
    assert l1_error(state, 1 + np.floor(4 * centres(domain)[0])) < 1e-4


@pytest.mark.ranks
def test_a_field_takes_any_form_and_passes_to_a_finer_mesh():
    domain = square()
    x = ufl.SpatialCoordinate(domain.mesh)
    forms = ["1 + x", lambda x: 1 + x[0], 1 + x[0], 1 + centres(domain)[0]]
    problems = [pf.Problem(domain, ENDS, growth="N * q^0.5", fields={"N": form}) for form in forms]
    powers = [pf.steady_state(problem).power for problem in problems]
    assert powers == pytest.approx([powers[0]] * 4, rel=1e-9)
    with_delta = pf.Problem(domain, ACROSS, delta="2 * N", fields={"N": forms[3]})
    assert [row.power for row in pf.converge(with_delta, levels=2).rows] == pytest.approx(
        [3, 3], 1e-2
    )


def test_fields_on_a_graph_are_values_on_its_edges():
    chain = pf.graph.Graph.from_edges([(0, 1), (1, 2)], [1.0, 1.0])
    fields = {"c": [2.0, 3.0], "k": 4}
    problem = pf.graph.GraphProblem(chain, {0: 1, 2: -1}, growth="c * q", delta="k", fields=fields)
    assert pf.steady_state(problem).conductance == pytest.approx([0.5, 0.75], rel=1e-5)


@pytest.mark.parametrize(
    "model, message",
    [
        ({"fields": {"x": 1}}, "already has a meaning"),
        ({"fields": {"e": 1}}, "already has a meaning"),
        ({"fields": {"p": 1}}, "already has a meaning"),
        ({"fields": {"my field": 1}}, "cannot be the name of a field"),
        ({"fields": [1.0]}, "a mapping from names to values"),
        ({"fields": {"c": "1 / (x - x)"}}, "the field 'c': .* a finite number"),
        ({"fields": {"c": 1}, "growth": "k * q"}, "uses 'k'; only .*c, pi"),
        ({"fields": {"c": -1}, "delta": "c"}, "delta: it is -1"),
        ({"fields": {"c": -1}, "growth": "c * q"}, "growth is -.* c = -1"),
    ],
)
def test_a_wrong_field_is_refused(model, message):
    with pytest.raises(pf.InputError, match=message):
        pf.steady_state(pf.Problem(square(0.5), ACROSS, **model))


def test_a_field_that_nothing_uses_gets_a_warning(caplog):
    pf.Problem(square(0.5), ACROSS, fields={"c": 2})
    assert "The field 'c' has no effect" in caplog.text


def test_a_growth_that_returns_ufl_is_told_to_use_a_field():
    domain = square(0.5)
    food = function_of(domain, lambda x: 2 + 0 * x[0])
    with pytest.raises(pf.InputError, match=r"gave UFL objects.*fields="):
        pf.Problem(domain, ACROSS, growth=lambda q: food * q)


def live_models(domain, function, constant):
    outlet = pf.FixedPressure(boundary="right")
    drained = {"sources": ENDS[:1], "pressures": [outlet]}
    return {
        "field": {"growth": "c * q", "fields": {"c": function}},
        "field in delta": {"delta": "c * (1 + y + t)", "fields": {"c": function}},
        "delta": {"delta": 1 + function * constant},
        "delta with a width": {"delta": function, "mu": 1.5, "width": 0.8},
        "density": drained | {"sources": [pf.DensitySource(function), pf.DensitySource("x^3")]},
        "rate": drained | {"sources": [pf.DensitySource("exp(x)", constant)]},
        "position": drained | {"sources": [pf.PointSource((0.3, 0.2 * constant), 1.0)]},
        "profile": drained | {"sources": [pf.BoundarySource("left", density=function)]},
        "pressure": {"pressures": [outlet, pf.FixedPressure(function / 4, boundary="left")]},
        "resistance": {"pressures": [pf.FixedPressure(boundary="top", resistance=constant - 1)]},
        "load": {"loads": [pf.Load([pf.DensitySource(function)]), pf.Load(ENDS)]}
        | {"pressures": [outlet]},
        "anisotropy": {"direction": (1, 0), "anisotropy": function},
        "mu": {"mu": constant / 4},
    }


@pytest.mark.ranks
@pytest.mark.parametrize("name", live_models(None, 1.0, 1.0))
def test_the_stepper_agrees_with_a_new_problem_at_each_time(name):
    domain = square()
    function = function_of(domain, lambda x: 1 + x[1])
    constant = fem.Constant(domain.mesh, 1.0)
    problem = pf.Problem(domain, ENDS).replace(**live_models(domain, function, constant)[name])
    stepper = pf.TimeStepper(problem, tolerance=1e-6)
    reference = None
    for time in (0.1, 0.2, 0.3):
        state = stepper.advance(time)
        reference = final(problem.replace(), time, start=reference, tolerance=1e-6)
        assert (state.time, state.status) == (time, "reached_time")
        assert l1_error(state, reference) < 1e-5
        assert state.power == pytest.approx(reference.power, rel=1e-4)
        function.x.array[:] *= 1.5
        constant.value += 1
    assert l1_error(state, final(problem, 0.3)) > 1e-3


def test_a_change_of_the_law_alone_needs_no_further_solve():
    domain = square()
    field = function_of(domain, lambda x: 1 + x[1])
    problem = pf.Problem(domain, ENDS, growth="c * q", fields={"c": field})
    stepper = pf.TimeStepper(problem)
    before = stepper.advance(0.1)
    field.x.array[:] *= 2
    after = stepper.advance(0.1)
    assert after.linear_solves == before.linear_solves
    assert after.power == before.power
    assert after.residual != before.residual


@pytest.mark.ranks
def test_without_changes_the_stepper_takes_the_steps_of_evolve():
    problem = pf.Problem(square(), ENDS, delta="1 + (t > 0.4) * x")
    stepper = pf.TimeStepper(problem)
    for reference in pf.evolve(problem, 1.0, every=0.2):
        state = stepper.advance(reference.time)
        assert np.array_equal(owned(state.conductance), owned(reference.conductance))
    assert state.linear_solves == reference.linear_solves
    assert stepper.problem is problem


@pytest.mark.ranks
def test_an_earlier_state_keeps_the_data_of_its_own_time():
    domain = square()
    rate = fem.Constant(domain.mesh, 1.0)
    outlet = pf.FixedPressure(boundary="right")
    stepper = pf.TimeStepper(pf.Problem(domain, [pf.DensitySource(rate)], pressures=[outlet]))
    rate.value = 2.0
    first = stepper.advance(0.1)
    rate.value = 3.0
    second = stepper.advance(0.1)
    assert [first.outflow("right"), second.outflow("right")] == pytest.approx([2, 3], abs=1e-12)
    assert l1_error(second, first) == 0


@pytest.mark.ranks
def test_an_update_keeps_the_conductance_and_the_time():
    problem = pf.Problem(square(), ENDS)
    stepper = pf.TimeStepper(problem, tolerance=1e-6)
    before = stepper.advance(0.3)
    stepper.update(mu=1.2)
    reference = final(problem.replace(mu=1.2), 0.6, start=before, tolerance=1e-6)
    assert l1_error(stepper.advance(0.6), reference) < 1e-12

    stepper.update(mesh=pf.refine(problem.domain))
    stepper.update(delta=2.0)
    finer = stepper.advance(0.6)
    assert finer.total_conductance == pytest.approx(reference.total_conductance, rel=1e-12)
    assert (finer.problem.domain.cell_count, finer.problem.mu) == (128, 1.2)

    stepper.update(initial=5.0)
    assert stepper.time == 0.6
    assert stepper.advance(0.6).total_conductance == pytest.approx(5)


@pytest.mark.ranks
def test_a_conductance_that_is_changed_in_place_counts():
    stepper = pf.TimeStepper(pf.Problem(square(), ACROSS))
    stepper.advance(1.0).conductance.x.array[:] = 3.0
    assert stepper.advance(2.0).total_conductance == pytest.approx(1 + 2 / math.e)


@pytest.mark.ranks
def test_a_stepper_starts_from_a_saved_state(folder):
    problem = pf.Problem(square(), ACROSS, initial=3, delta="1 + (t > 1)")
    pf.save(final(problem, 1.0), "out")
    stepper = pf.TimeStepper(problem, start=pf.load_state("out"))
    assert stepper.time == 1
    exact = 0.5 + (0.5 + 2 / math.e) * math.exp(-2)
    assert stepper.advance(2.0).total_conductance == pytest.approx(exact)


@pytest.mark.ranks
def test_an_error_leaves_the_stepper_usable():
    domain = square()
    delta = fem.Constant(domain.mesh, 1.0)
    stepper = pf.TimeStepper(pf.Problem(domain, ACROSS, delta=delta))
    stepper.advance(1.0)
    with pytest.raises(pf.InputError, match="lies before the present time"):
        stepper.advance(0.5)
    with pytest.raises(pf.InputError, match="no argument 'nu'"):
        stepper.update(nu=2)
    with pytest.raises(pf.InputError, match="a leak is defined only for steady states"):
        stepper.update(leak=1.0)
    delta.value = -1.0
    with pytest.raises(pf.InputError, match="delta: it is -1"):
        stepper.advance(2.0)
    delta.value = 2.0
    assert stepper.advance(2.0).total_conductance == pytest.approx(0.5 + 0.5 * math.exp(-2))


def test_a_loop_gives_each_warning_once(caplog):
    domain = square()
    rate = fem.Constant(domain.mesh, 1.0)
    sources = [pf.PointSource((-0.01, 0.5), rate)]
    stepper = pf.TimeStepper(
        pf.Problem(domain, sources, pressures=pf.FixedPressure(boundary="top"))
    )
    for time in (0.1, 0.2, 0.3):
        rate.value += 1
        stepper.advance(time)
    assert caplog.text.count("onto the mesh") == 1


def test_a_field_of_a_graph_is_changed_by_an_update():
    problem = pf.graph.GraphProblem(EDGE, {"a": 1, "b": -1}, growth="c * q", fields={"c": 1})
    stepper = pf.TimeStepper(problem)
    stepper.advance(1.0)
    stepper.update(fields={"c": [3.0]})
    assert stepper.advance(2.0).conductance == pytest.approx(3 - 2 / math.e)


def test_a_function_that_reads_a_changed_variable_gets_a_warning(caplog):
    domain = square()
    height = fem.Constant(domain.mesh, 0.3)
    rates = [1.0]
    sources = [
        pf.PointSource(("0.2 + t", 0.6), lambda t: rates[0]),
        pf.PointSource((0.1, height), 1),
    ]
    stepper = pf.TimeStepper(
        pf.Problem(domain, sources, pressures=pf.FixedPressure(boundary="top"))
    )
    first = stepper.advance(0.1)
    height.value = 1.0
    assert stepper.advance(0.2).outflow("top") == pytest.approx(1)
    assert first.outflow("top") == pytest.approx(2)
    assert "other values for the same time" not in caplog.text
    rates[0] = 3.0
    assert stepper.advance(0.3).outflow("top") == pytest.approx(3)
    assert caplog.text.count("other values for the same time") == 1


@pytest.mark.parametrize(
    "on_facets", [ufl.jump, ufl.avg, lambda u: ufl.FacetNormal(u.function_space.mesh)[0]]
)
def test_an_expression_on_facets_is_refused_as_a_field(folder, on_facets):
    domain = square()
    field = on_facets(function_of(domain, lambda x: 1 + x[0]))
    with pytest.raises(pf.InputError, match="has values only on facets"):
        pf.Problem(domain, ENDS, delta=2 + field)
    state = final(pf.Problem(domain, ENDS), 0.01)
    with pf.Writer("out") as writer, pytest.raises(pf.InputError, match="only on facets"):
        writer.write(state, {"field": field})
