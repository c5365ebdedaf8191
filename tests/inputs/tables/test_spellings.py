"""Other programs' spellings of numbers and of headings."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import physarum_fem as pf
from physarum_fem.inputs.tables.delimited import read_grid
from support import write

ZEROS = ["0", "0.", ".0", "+0", "-0.0", "\u22120", "0e0", "0.00E+00", "-0.0e-05", "0.0D+00", "0d0"]


@pytest.mark.parametrize("zero", ZEROS)
def test_an_origin_with_only_zeros_is_no_load_however_they_are_written(folder, caplog, zero):
    roads = pf.graph.Graph.from_edges([("1", "3"), ("3", "2")], [2.0, 8.0])
    matrix = f"origin,1,2\n1,{zero},0.1D+01\n2,{zero},{zero}\n"
    tntp = f"<TOTAL OD FLOW> .1D+01\nOrigin 1\n2 : +10e-1;\nOrigin 2\n1 : {zero};\n"
    with_commas = matrix.replace(",", ";").replace(".", ",")
    for name, text in (("a.csv", matrix), ("a.tntp", tntp), ("b.csv", with_commas)):
        problem = pf.graph.GraphProblem(roads, loads=[pf.Load(trips=write(name, text))])
        assert pf.steady_state(problem).power == pytest.approx(10)
    assert caplog.messages == []


@given(
    st.floats(1e-6, 1e6),
    st.sampled_from("eEdD"),
    st.sampled_from(["", "+"]),
    st.sampled_from([",.", ";,", "\t,", " ."]),
)
def test_a_number_may_have_any_letter_before_its_exponent(folder, value, letter, sign, marks):
    delimiter, decimal_mark = marks
    number = f"{value:{sign}.16e}".replace("e", letter).replace(".", decimal_mark)
    write("a.csv", f"source|target|length\na|b|{number}\n".replace("|", delimiter))
    assert pf.graph.read_graph("a.csv").lengths.tolist() == [value]
    write("b.csv", f"{number}{delimiter}2\n")
    assert read_grid(Path("b.csv")).tolist() == [[value, 2]]


@pytest.mark.parametrize("total", ["1,500.0", "+1.5E3", "1.5d+03", "1500"])
def test_the_stated_total_of_trips_may_have_any_form(folder, caplog, total):
    edge = pf.graph.Graph.from_edges([("1", "2")], [1.0])
    trips = write("a.tntp", f"<TOTAL OD FLOW> {total}\nOrigin 1\n2 : 1000;\n")
    pf.graph.GraphProblem(edge, loads=[pf.Load(trips=trips)])
    assert "a total flow of 1500, but has 1000" in caplog.text


def test_a_number_in_gml_needs_no_point_before_its_exponent(folder):
    nodes = 'node [ id 1 label "2e5" ] node [ id 2 ] node [ id 3 ]'
    edges = "edge [ source 1 target 2 length 2e-02 ] edge [ source 2 target 3 length 1.5E+1 ]"
    graph = pf.graph.read_graph(write("a.gml", f"graph [ {nodes} {edges} ]"))
    assert graph.lengths.tolist() == [0.02, 15]


@pytest.mark.parametrize(
    "ends, node, axes",
    [
        ("node1id;node2id", "id", "pos_x;pos_y;pos_z"),
        ("Node ID #1;Node ID #2", "Node ID", "X Coord;Y Coord;Z Coord"),
        ("StartNode;EndNode", "NodeName", "Position X;Position Y;Position Z"),
        ("EndNodes_1;EndNodes_2", "Name", "xPos;yPos;zPos"),
        ("node-id-src;node-id-dst", "vertex", "coord.x;coord.y;coord.z"),
        ("FromNode;ToNode", "NodeID", "x;y;z"),
    ],
)
def test_tables_of_vessels_may_have_the_headings_of_other_programs(folder, ends, node, axes):
    write("edges.csv", f"id;{ends};avgRadiusAvg;node1_degree\n0;5;6;2.5;1\n1;6;7;1.5;2\n")
    write("nodes.csv", f"{node};{axes}\n5;0;0;0\n6;1;2;2\n7;1;2;7\n")
    graph = pf.graph.read_graph("edges.csv", nodes="nodes.csv")
    assert graph.edges == [("5", "6"), ("6", "7")]
    assert graph.lengths.tolist() == [3, 5]
    assert graph.edge_data["radius"].tolist() == [2.5, 1.5]
