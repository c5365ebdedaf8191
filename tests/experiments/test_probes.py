"""Values at points, integrals, outflows and the conservative flux, in Python and in a run."""

import csv

import h5py
import numpy as np
import pytest
import ufl

import dolfinx
from dolfinx import fem

import physarum_fem as pf
from support import WORLD, final, integral, owned, physarum, summary, write

SIDES = ("left", "right", "bottom", "top")
OUTLETS = [pf.FixedPressure(boundary="right"), pf.FixedPressure(boundary="top", resistance=0.3)]
SOURCES = [
    pf.PointSource((0.3, 0.4), 1.0),
    pf.DensitySource("6 * x * y"),
    pf.BoundarySource("left", density="y"),
]


def square(size=0.125):
    return pf.box_mesh((0, 0), (1, 1), size)


def assembled(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "model, options",
    [
        ({"mu": 1.0}, {}),
        ({"mu": 0.8}, {"linear_solver": "multigrid", "tolerance": 1e-3}),
        ({"mu": 1.6}, {"tolerance": 1e-2}),
        ({"mu": 1.5, "width": 0.4}, {"tolerance": 1e-2}),
        ({"orthotropic": True}, {}),
        ({"direction": (1, 2), "anisotropy": 3}, {}),
        ({"delta": "1 + 1e6 * (abs(x - 0.6) < 0.1) * (y > 0.3)"}, {}),
        ({"sources": [pf.PointSource((0.3, 0.4), 2.5, deviation=1.0), SOURCES[2]]}, {}),
        (
            {
                "loads": [
                    pf.Load(SOURCES, 2),
                    pf.Load(SOURCES[2:]),
                    pf.Load([pf.PointSource((0.5, 0.5), 5.0), SOURCES[2]]),
                ],
                "mu": 0.5,
            },
            {},
        ),
    ],
)
def test_the_outflows_sum_to_the_sources(model, options):
    problem = pf.Problem(square(), SOURCES, pressures=OUTLETS).replace(**model)
    state = pf.steady_state(problem, **options)
    flows = {side: state.outflow(side) for side in SIDES}
    assert sum(flows.values()) == pytest.approx(2.5, abs=1e-10)
    assert [flows["left"], flows["bottom"]] == pytest.approx([-0.5, 0], abs=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "seed, dimension, length", [(1, 2, 1e-6), (2, 3, 1.0), (3, 2, 1e6), (4, 3, 1e6)]
)
def test_the_outflows_sum_to_random_sources_in_any_units(seed, dimension, length):
    random = np.random.default_rng(seed)
    box = pf.box_mesh([0] * dimension, [length] * dimension, length / 3)
    rates = random.normal(size=4)
    sources = [pf.PointSource(length * random.random(dimension), rate) for rate in rates]
    resistance = length**dimension * 10 ** random.uniform(-6, 3)
    outlets = [
        pf.FixedPressure(f"{length} * sin(t)", boundary="left", resistance=resistance),
        pf.FixedPressure(boundary="right"),
    ]
    problem = pf.Problem(box, sources, mu=random.uniform(0.3, 1), pressures=outlets)
    state = final(problem, 0.1, tolerance=1e-2)
    flows = np.array(
        [state.outflow(side) for side in (*SIDES, *("front", "back")[: 2 * dimension - 4])]
    )
    assert flows.sum() == pytest.approx(rates.sum(), abs=1e-10 * np.abs(flows).max())


@pytest.mark.ranks
def test_the_outflow_leaves_out_what_leaks_and_crosses_a_periodic_face():
    domain = square()
    leaky = pf.steady_state(pf.Problem(domain, SOURCES[:2], pressures=OUTLETS[:1], leak=0.3))
    leaked = leaky.to_numpy()["leak"].mean()
    assert 0.1 < leaked < 2.4
    assert sum(map(leaky.outflow, SIDES)) == pytest.approx(2.5 - leaked, abs=1e-10)
    ends = [pf.PointSource((0.9, 0.5), 1.0), pf.PointSource((0.1, 0.5), -1.0)]
    periodic = pf.steady_state(pf.Problem(domain, ends, periodic=["x"]))
    assert periodic.outflow("right") == pytest.approx(1, abs=1e-4)
    assert periodic.outflow("left") == pytest.approx(-periodic.outflow("right"), abs=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_conservative_flux_has_the_divergence_of_the_sources(dimension):
    if dimension == 1:
        domain = pf.Domain.from_mesh(dolfinx.mesh.create_unit_interval(WORLD, 9))
    else:
        domain = pf.box_mesh([0] * dimension, [1] * dimension, 0.25)
    outlet = pf.FixedPressure(where="x > 0.999")
    problem = pf.Problem(domain, [pf.DensitySource("1 + x")], mu=0.8, pressures=[outlet])
    state = pf.steady_state(problem)
    q = state.conservative_flux
    if dimension > 1:
        assert q.function_space.ufl_element().family_name == "RT"
    normal = ufl.FacetNormal(domain.mesh)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    cells = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0)))
    residuals = fem.assemble_vector(fem.form((ufl.div(q) - 1 - x) * cells * ufl.dx))
    assert np.abs(residuals.array[: len(domain.cell_labels)]).max(initial=0) < 1e-12
    assert assembled(abs(ufl.jump(q, normal)) * ufl.dS) < 1e-11
    assert assembled(ufl.dot(q, normal) * ufl.ds) == pytest.approx(1.5, abs=1e-11)
    # On each cell, the mean of that field is the flux of the state.
    assert assembled(q[0] * ufl.dx) == pytest.approx(assembled(state.flux[0] * ufl.dx), abs=1e-9)


@pytest.mark.ranks
def test_the_conservative_flux_on_a_sphere_is_continuous_across_the_facets():
    sphere = pf.load_case("sphere", {"mesh.size": 0.5}).problem.domain
    state = next(
        pf.evolve(pf.Problem(sphere, [pf.DensitySource(1, 1), pf.PointSource((0, 0, 1), -1)]), 1)
    )
    q = state.conservative_flux
    assert assembled(abs(ufl.jump(q, ufl.FacetNormal(sphere.mesh))) * ufl.dS) < 1e-11
    assert assembled(abs(ufl.div(q)) * ufl.dx) == pytest.approx(2, rel=0.1)


@pytest.mark.ranks
def test_values_at_points_are_those_of_the_functions_on_every_rank():
    state = pf.steady_state(pf.Problem(square(), SOURCES, mu=0.7, pressures=OUTLETS))
    middles = state.problem.domain.corners.transpose(0, 2, 1) @ [0.2, 0.3, 0.5]
    cells = np.arange(len(middles), dtype=np.int32)
    points = np.vstack(WORLD.allgather(middles))[:, :2]
    values = state.at(points)
    for name in ("conductance", "pressure", "flux"):
        own = getattr(state, name).eval(middles, cells).reshape(len(cells), -1)
        assert values[name] == pytest.approx(np.vstack(WORLD.allgather(own)).squeeze(), abs=1e-12)
    assert state.at(points[3])["flux"] == pytest.approx(values["flux"][3])
    assert state.at([])["flux"].shape == (0, 2)


@pytest.mark.ranks
def test_a_point_on_a_facet_takes_the_mean_of_its_cells():
    state = next(pf.evolve(pf.Problem(square(), initial="1 + 2 * (x > 0.5)"), 1.0))
    assert state.at((0.5, 0.3))["conductance"] == pytest.approx(2)


@pytest.mark.ranks
def test_integrals_agree_with_ufl():
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    domain = pf.polygon_mesh(corners, 0.2, regions={"shade": corners[:3]})
    outlet = pf.FixedPressure(1.0, boundary="side2")
    state = pf.steady_state(pf.Problem(domain, SOURCES[:2], mu=0.5, pressures=[outlet]))
    fields = {
        "conductance": state.conductance,
        "pressure": state.pressure,
        "flux": ufl.sqrt(ufl.dot(state.flux, state.flux)),
    }
    for name, field in fields.items():
        assert state.integral(name, "shade") == pytest.approx(assembled(field * domain.dx("shade")))
    assert state.integral("conductance") == pytest.approx(
        integral(domain, owned(state.conductance))
    )


def test_probes_on_a_graph():
    positions = {"a": [0, 0], "b": [2, 0], "c": [2, 1]}
    graph = pf.graph.Graph.from_edges([("a", "b"), ("c", "b")], [2, 1], positions=positions)
    state = pf.steady_state(pf.graph.GraphProblem(graph, {"a": 3, "b": -1}, pressures={"c": 5}))
    values = state.at([(0.5, 0.1), (2, 0.5), (2, 0)])
    assert values["pressure"] == pytest.approx([7.5, 5.5, 6], rel=1e-5)
    assert values["flux"] == pytest.approx([3, -2, 3])
    assert [state.outflow(node) for node in "abc"] == pytest.approx([-3, 1, 2], abs=1e-12)
    assert state.integral("flux") == pytest.approx(8)
    assert state.integral("pressure") == pytest.approx(19.5, rel=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda state: state.at([(0.5, 0.5), (3, 3)]), r"point 2 at \(3, 3\) lies outside"),
        (lambda state: state.at(np.zeros((2, 5))), "one row for each point"),
        (lambda state: state.at((0.5,)), "needs 2 coordinates"),
        (lambda state: state.outflow("rigth"), "no boundary 'rigth'"),
        (lambda state: state.outflow("shade"), "a region without a fixed pressure"),
        (lambda state: state.integral("presure"), "Did you mean 'pressure'"),
        (lambda state: state.integral("flux", "side1"), "no region 'side1'"),
    ],
)
def test_a_wrong_probe_is_refused(call, message):
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    domain = pf.polygon_mesh(corners, 0.5, regions={"shade": corners[:3]})
    with pytest.raises(pf.InputError, match=message):
        call(next(pf.evolve(pf.Problem(domain), 1.0)))


CASE = """
[mesh]
box = [[0, 0], [1, 1]]
size = 0.25

[model]
delta = "1 + 4 * (t > 0.5) * (y < 0.5)"

[[source]]
boundary = "left"
density = "2 * y"

[[source]]
at = ["0.3 + 0.1 * t", 0.6]
rate = "t"

[[pressure]]
boundary = "right"
value = "sin(t)"
resistance = 0.5

[[probe]]
name = "outlet"
outflow = "right"

[[probe]]
name = "D, below"
field = "conductance"
at = [0.6, 0.2]

[solve]
until = 1.0

[output]
every = 0.25
picture = false
"""


def history(folder):
    with open(folder / "history.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.ranks
def test_probes_are_columns_of_the_history_and_survive_a_resume(folder):
    case = write("case.toml", CASE)
    whole = pf.run(case, "whole")
    rows = history(whole.folder)
    for row in rows:
        assert float(row["outlet"]) == pytest.approx(1 + float(row["time"]), abs=1e-10)
    assert float(rows[-1]["D, below"]) == whole.state.at((0.6, 0.2))["conductance"]
    assert summary("whole")["probes"]["outlet"] == float(rows[-1]["outlet"])
    with h5py.File(whole.folder / "fields.h5", locking=False) as file:
        assert [file[f"states/{number}/delta"][()].max() for number in (2, 3)] == [1, 5]

    # The run stops on the jump of delta, and resumes with one probe changed.
    pf.run(case, "parts", overrides={"solve.until": 0.5})
    changes = {"probe.1.name": "inlet", "probe.1.outflow": "left"}
    resumed = history(pf.run(case, "parts", overrides=changes, resume=True).folder)
    assert [row["time"] for row in resumed if row["outlet"]][-1] == "0.5"
    assert all(bool(row["outlet"]) != bool(row["inlet"]) for row in resumed)
    assert float(resumed[-1]["inlet"]) == pytest.approx(-1)
    assert float(resumed[-1]["D, below"]) == pytest.approx(float(rows[-1]["D, below"]), rel=1e-3)

    # The dropped probe still has its column, which may not take another quantity.
    changes = {"probe.1.outflow": "left", "solve.until": 2.0}
    with pytest.raises(
        pf.InputError, match="'outlet' had outflow = right, and now has outflow = l"
    ):
        pf.run(case, "parts", overrides=changes, resume=True)


GRAPH_CASE = """
[graph]
family = "square_lattice"
divisions = 4

[[source]]
at = [0.0, 0.0]
rate = 1.0

[[pressure]]
at = [1.0, 1.0]
resistance = 2.0

[[probe]]
name = "p"
field = "pressure"
at = [0.0, 0.0]

[output]
picture = false
"""


def test_a_case_on_a_graph_fixes_a_pressure_at_a_point(folder):
    result = pf.run(write("case.toml", GRAPH_CASE), "out")
    assert result.summary["probes"]["p"] == pytest.approx(4, rel=1e-5)


def test_a_case_on_a_graph_needs_no_inlet(folder):
    text = '[graph]\nfamily = "tee"\n[[source]]\nevery_node = true\ndeviation = 2.0\n'
    state = pf.steady_state(pf.load_case(write("case.toml", text)).problem)
    assert state.flux_rms == pytest.approx(3**0.5)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"probe.1.outflow": "rigth"}, "probe 'outlet': the mesh has no boundary 'rigth'"),
        ({"probe.2.at": [2, 2]}, "probe 'D, below': the point at .* lies outside"),
        ({"probe.2.name": "outlet"}, "two probes with the name 'outlet'"),
        ({"probe.2.name": "power"}, "history.csv uses already"),
        ({"probe.1.field": "flux"}, "exactly one of outflow, field"),
        ({"probe.2.region": "shade"}, "no use for region"),
        ({"pressure.1.resistance": -1}, "must not be negative"),
    ],
)
def test_a_wrong_probe_of_a_case_is_refused_before_anything_is_written(changes, message, folder):
    with pytest.raises(pf.InputError, match=message):
        pf.run(write("case.toml", CASE), "out", overrides=changes)
    assert not (folder / "out").exists()


def test_the_command_reports_the_probes_of_the_last_state(folder, capsys):
    assert physarum("run", str(write("case.toml", CASE)), "--out", "out") == 0
    assert (
        f"probe       outlet = {summary('out')['probes']['outlet']:.8g}\n"
        in capsys.readouterr().out
    )
