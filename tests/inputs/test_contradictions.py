"""Input that contradicts itself, or that has no effect, is named. Sound input is not."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import physarum_fem as pf
from physarum_fem.graph import Graph, GraphProblem

OUTLET = pf.FixedPressure(boundary="right")
LINE = Graph.from_edges(["ab", "bc", "cd"], 1.0)


@pytest.fixture
def heard(caplog):
    """A function that gives the warnings since its last call as one text, on every rank."""

    def text():
        messages = " ".join(caplog.messages)
        caplog.clear()
        return MPI.COMM_WORLD.bcast(messages)

    return text


def box(dimension=2):
    return pf.box_mesh((0,) * dimension, (1,) * dimension, 0.25)


def on(boundary, value):
    return pf.FixedPressure(value, boundary=boundary)


@pytest.mark.ranks
def test_two_pressures_on_one_boundary_are_named_and_the_later_one_holds(heard):
    problem = pf.Problem(box(), pressures=[on("left", 1), OUTLET, on("left", 2)], mu=0.5)
    assert heard().startswith(
        "The pressure 1 on 'left' and the pressure 3 on 'left' give different values to the same "
        "facets: 1 and 2."
    )
    assert pf.steady_state(problem).power == pytest.approx(8, rel=1e-5)


@pytest.mark.ranks
def test_pressures_that_share_some_facets_are_named(heard):
    polygon = pf.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], 0.25)
    pf.Problem(polygon, pressures=[on("outer", 0), on("side1", 1e-9)])
    assert "on 'outer' and the pressure 2 on 'side1' give different values" in heard()
    upper = pf.FixedPressure("y", where="(x < 0.01) * (y > 0.49)")
    pf.Problem(box(), pressures=[on("left", 0), upper], periodic=["y"])
    assert "the same facets: 0 and 'y'" in heard()


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_equal_pressures_and_sides_that_only_touch_are_no_contradiction(dimension, heard):
    pressures = [on("left", "0.1 + 0.2"), on("left", 0.3), on("top", 5), OUTLET]
    pf.Problem(box(dimension), [pf.BoundarySource("bottom", 1)], pressures=pressures)
    assert heard() == ""


def test_a_formula_that_vanishes_up_to_rounding_does_not_contradict_zero(heard):
    pf.Problem(box(), pressures=[OUTLET, on("right", "sin(pi * x)")])
    assert heard() == ""


@pytest.mark.ranks
@pytest.mark.parametrize("at", [(1, 0.5), (1, 0.4), (1, 1)])
@pytest.mark.parametrize("as_load", [False, True])
def test_a_dirac_source_on_a_fixed_pressure_has_no_effect(at, as_load, heard):
    def solved(*further):
        sources = [pf.PointSource((0.3, 0.6), 1), *further]
        loads = [pf.Load(sources), pf.Load([pf.PointSource((0.2, 0.1), 1)])]
        arguments = {"loads": loads} if as_load else {"sources": sources}
        state = pf.steady_state(pf.Problem(box(), pressures=OUTLET, **arguments))
        return [state.power] if as_load else [state.power, *pf.power_bounds(state)]

    assert solved(pf.PointSource(at, 100)) == pytest.approx(solved(), rel=1e-5)
    assert "lies on a fixed pressure" in heard()


@pytest.mark.parametrize("rate, is_named", [("-1 - t", False), ("-1", True), ("-cos(t)", True)])
def test_a_rate_at_a_fixed_pressure_must_balance_at_later_times_too(rate, is_named, heard):
    GraphProblem(LINE, {"a": "1 + t", "d": rate}, pressures={"d": 0})
    assert ("lies on a fixed pressure" in heard()) == is_named


@pytest.mark.parametrize("second, is_named", [(2.0, True), (1.0, False)])
def test_two_pressures_at_one_node_of_a_case_are_named(second, is_named, folder, heard):
    sections = [("3", 1.0), ("0", 0.0), ('"3"', second)]
    Path("case.toml").write_text(
        '[graph]\nfamily = "square_lattice"\ndivisions = 1\n'
        + "".join(f"[[pressure]]\nnode = {node}\nvalue = {value}\n" for node, value in sections)
    )
    assert pf.load_case("case.toml").problem.pressures["3"] == second
    expected = "pressure 1 and the pressure 3 give different values to the node '3': 1 and 2"
    assert (expected in heard()) == is_named


def test_a_table_may_repeat_a_pressure_but_not_change_it():
    table = {"node": ["a", "d", "a"], "pressure": [3.0, 0.0, 3.0]}
    assert pf.graph.kirchhoff(GraphProblem(LINE, pressures=table), 1.0).power == pytest.approx(3)
    with pytest.raises(pf.InputError, match="'a' twice"):
        GraphProblem(LINE, pressures=table | {"pressure": [3.0, 0.0, 2.0]})


@pytest.mark.ranks
@pytest.mark.parametrize(
    "source, subject",
    [
        (pf.BoundarySource("right", 5), "Source 1 on 'right'"),
        (pf.BoundarySource("top", "t"), "25% of source 1 on 'top'"),
        (pf.PointSource((1, 0.4), 1), "Source 1 at (1, 0.4)"),
        (pf.PointSource((1, 0), 1), "Source 1 at (1, 0)"),
        (pf.PointSource((1.01, 0.5), 0, deviation=1), "Source 1 at (1.01, 0.5)"),
        (pf.PointSource((0.99, 0.4), 1), None),
        (pf.PointSource((1, 0.4), 0), None),
        (pf.BoundarySource("bottom", 1), None),
        (pf.DensitySource(1.0), None),
    ],
)
def test_an_inflow_on_a_fixed_pressure_is_named(source, subject, heard):
    corner = pf.FixedPressure(where="(y > 0.99) * (x > 0.74)")
    pf.Problem(box(), [source], pressures=[OUTLET, corner])
    text = heard()
    assert text == "" if subject is None else f"{subject} lies on a fixed pressure" in text


def test_an_inflow_on_a_fixed_pressure_is_named_within_loads(heard):
    loads = [pf.Load(pf.PointSource((0, 0), 1)), pf.Load(pf.BoundarySource("right", 1))]
    pf.Problem(box(), loads=loads, pressures=[OUTLET])
    assert "Load 2, source 1 on 'right' lies on a fixed pressure" in heard()


@pytest.mark.parametrize(
    "arguments, is_named",
    [
        ({"sources": {"a": 1, "d": -5}}, True),
        ({"sources": {"a": 1, "d": -1}, "pressures": {"c": 0, "d": 0}}, True),
        ({"loads": [pf.Load({"a": 1, "d": -1}), pf.Load({"d": 2})]}, True),
        # The only fixed pressure takes just what the sink states.
        ({"sources": {"a": 1, "d": -1}}, False),
        ({"loads": pf.Load(pairs=["a", "b", "d"])}, False),
        ({"sources": {"a": 1, "d": 0}}, False),
        ({"every_node": 1.0}, False),
    ],
)
def test_a_source_at_a_node_with_a_fixed_pressure_is_named(arguments, is_named, heard):
    GraphProblem(LINE, **{"pressures": {"d": 0}} | arguments)
    assert ("The source at 'd' lies on a fixed pressure" in heard()) == is_named


def streets():
    graph = nx.cycle_graph(4)
    for node, (x, y) in enumerate([(0, 0), (3, 0), (3, 4), (0, 4)]):
        graph.add_node(node, x=x, y=y)
    return graph


def test_a_named_length_that_edges_lack_is_counted(heard):
    graph = streets()
    assert Graph.from_networkx(graph).lengths.tolist() == [3, 4, 4, 3]
    assert heard() == ""
    nx.set_edge_attributes(graph, {(0, 1): 7.0, (0, 3): 7.0, (1, 2): 7.0}, "time")
    assert Graph.from_networkx(graph, length="time").lengths.tolist() == [7, 7, 7, 3]
    assert "'time' is missing on 1 of the 4 edges, such as 2 - 3" in heard()
    Graph.from_networkx(graph, length="Time")
    text = heard()
    assert "None of the 4 edges has the attribute 'Time'" in text
    assert "Did you mean 'time'?" in text


@pytest.mark.parametrize("attribute", ["length", "cross_section", "delta"])
@pytest.mark.parametrize("suffix", ["graphml", "gexf", "gml"])
def test_an_attribute_that_some_edges_of_a_file_lack_is_counted(suffix, attribute, folder, heard):
    graph = streets()
    graph.edges[0, 1][attribute] = 2.0
    getattr(nx, f"write_{suffix}")(graph, f"streets.{suffix}")
    if attribute == "delta":
        with pytest.raises(pf.InputError, match=r"no number 'delta'.* 3 of the 4 edges lack it"):
            pf.graph.read_graph(f"streets.{suffix}")
    else:
        pf.graph.read_graph(f"streets.{suffix}")
        assert f"streets.{suffix}: the attribute '{attribute}' is missing on 3 of the 4" in heard()


def test_the_empty_cells_of_a_column_are_counted():
    table = {"source": list("abc"), "target": list("bcd"), "length": [1.0, None, None]}
    with pytest.raises(pf.InputError, match=r"length is empty\. In all, 2 of the 3 rows lack it"):
        pf.graph.read_graph(table)


def test_coordinates_that_some_nodes_lack_are_counted(heard):
    graph = streets()
    nx.set_edge_attributes(graph, 1.0, "length")
    graph.nodes[0]["z"] = 2.0
    Graph.from_networkx(graph)
    assert "'z' is missing on 3 of the 4 nodes" in heard()
    del graph.nodes[2]["y"]
    assert Graph.from_networkx(graph).positions is None
    assert "position is missing on 1 of the 4 nodes, such as '2'" in heard()


@pytest.mark.parametrize("delta, is_named", [("2", True), ("1 + x", True), ("radius^2", False)])
def test_unused_radii_are_named_under_any_delta_without_them(delta, is_named, heard):
    graph = streets()
    nx.set_edge_attributes(graph, 2.0, "radius")
    GraphProblem(graph, {0: 1, 2: -1}, delta=delta)
    assert ("'radius' is not used" in heard()) == is_named


def test_a_maintenance_is_checked_by_every_functional(heard):
    problem = GraphProblem(LINE, {"a": 1, "d": -1})
    for functional in pf.graph.free_energy, pf.graph.free_energy_gradient:
        with pytest.raises(pf.InputError, match="beta must be a positive"):
            functional(problem, 1.0, pf.graph.Maintenance(beta=0))
        functional(problem, 1.0, pf.graph.Maintenance(derivative=np.sqrt))
        assert "a derivative but no cost" in heard()


def test_a_deviation_without_sources_and_a_density_beside_the_mesh_are_named(heard):
    GraphProblem(pf.graph.square_lattice(2), density="x - 0.5", deviation=0.1)
    assert "deviation is not used" in heard()
    pf.Problem(box(), [pf.DensitySource("x > 2"), pf.DensitySource(0.0)], pressures=[OUTLET])
    assert heard() == "The density of source 1 is zero on the whole mesh."


@pytest.mark.parametrize("fluxes", [(0.9, 0.01), (0.01, 0.9), (-0.9, 0.01)])
def test_the_optimisation_starts_from_the_strongest_of_parallel_edges(fluxes):
    network = nx.MultiGraph()
    network.add_node("a", x=0, y=0, rate=1)
    network.add_node("b", x=8, y=0, rate=-1)
    network.add_node("c", x=4, y=3)
    network.add_edges_from([("a", "c"), ("c", "b")], flux=0.09)
    for flux in fluxes:
        network.add_edge("a", "b", flux=flux)
    assert pf.optimise_network(network, mu=1.5).graph["extracted_cost"] == pytest.approx(8)


def test_some_rows_of_a_column_of_whole_numbers_are_not_taken_for_weights_in_silence(heard):
    pf.Load(pairs=pd.Series([5, 6, 7, 8], name="station")[2:])
    assert "'station', whose numbers are taken for the weights" in heard()


@pytest.mark.parametrize("visits", [[11, 11, 4, 4, 4, 4, 7], [0, 0, 0, 1, 1, 2]])
def test_counts_of_nodes_are_the_weights_of_pairs(visits, heard):
    line = Graph.from_edges([(n, n + 1) for n in range(11)], 1.0)
    counts = pd.Series(visits).value_counts()
    powers = [
        pf.graph.power(GraphProblem(line, loads=pf.Load(pairs=sites)), 1.0)
        for sites in (counts.to_dict(), counts)
    ]
    assert powers[1] == pytest.approx(powers[0], rel=1e-12)
    assert heard() == ""
