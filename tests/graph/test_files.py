import networkx as nx
import pytest

import physarum_fem as pf
from physarum_fem.graph import Graph, GraphProblem, read_graph
from support import write


def route(graph, start, end, **model):
    return pf.steady_state(GraphProblem(graph, {start: 1.0, end: -1.0}, **model)).power


def graphml(body, keys="", default="undirected"):
    length = (
        '<key id="l" for="edge" attr.name="length" attr.type="double"><default>4</default></key>'
    )
    text = f'{length}{keys}<graph edgedefault="{default}">{body}</graph>'
    return write(
        "a.graphml", f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{text}</graphml>'
    )


def edge(tail, head, length=None, more=""):
    data = "" if length is None else f'<data key="l">{length}</data>'
    return f'<edge source="{tail}" target="{head}" {more}>{data}</edge>'


def test_graphml_keeps_defaults_nested_graphs_and_repeated_ids(folder):
    keys = '<key id="d" for="edge" attr.name="delta" attr.type="double"><default>3</default></key>'
    keys += '<key id="r" for="node" attr.name="rate" attr.type="double"><default>-1</default></key>'
    inner = f'<node id="group"><graph><node id="b"/><node id="c"/>{edge("b", "c")}</graph></node>'
    twice = edge("a", "b", 1, 'id="e"') + edge("a", "b", 2, 'id="e"')
    graph = read_graph(graphml(f'<node id="a"><data key="r">2</data></node>{inner}{twice}', keys))
    assert (graph.nodes, graph.lengths.tolist()) == (["a", "b", "c"], [1, 2, 4])
    assert pf.steady_state(GraphProblem(graph)).power == pytest.approx(3 * (2 + 4), rel=1e-5)


def test_two_way_streets_are_pointed_out_and_can_be_merged(folder, caplog):
    streets = edge("a", "b", 5) + edge("b", "a", 5) + edge("b", "c", 2) + edge("c", "b", 9)
    path = graphml(streets, default="directed")
    assert len(read_graph(path).tails) == 4
    assert "1 pair of opposite edges" in caplog.text
    assert "pass 2 one-way edges either way" in caplog.text
    caplog.clear()
    case = pf.load_case(write("a.toml", "graph = { edges = 'a.graphml', merge_pairs = true }"))
    assert case.problem.graph.lengths.tolist() == [5, 2, 9]
    assert "opposite" not in caplog.text


def test_names_beside_ids_find_their_nodes(folder):
    tubes = nx.path_graph(["n0", "n1", "n2"])
    nx.set_edge_attributes(tubes, 1.5, "length")
    nx.set_node_attributes(tubes, {"n0": "Cafe\u0301", "n1": "pond", "n2": "barn"}, "name")
    nx.write_graphml(tubes, "a.graphml")
    nx.write_gexf(tubes, "a.gexf")
    for name in ("a.graphml", "a.gexf"):
        assert route(read_graph(name), "Caf\u00e9", "n2") == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    "name, text",
    [
        ("a.txt", "# source  target length\n# a remark\n 1  2\t3.0\n2 3 4 \n"),
        ("a.csv", "From,To,Length\n1,2,3\n2,3,4\n"),
        ("a.csv", "u,v\n1,2\n2,3\n"),
        (
            "a.tntp",
            "<END OF METADATA>\n\n~ \tInit node \tTerm node \tCapacity \tLength ;\n"
            "\t1\t2\t9\t3;\n\t2\t3\t9\t4\t;\n",
        ),
    ],
)
def test_edge_lists_as_other_programs_write_them(folder, name, text):
    nodes = write("nodes.csv", "node,x,y\n1,0,0\n2,3,0\n3,3,4\n")
    assert read_graph(write(name, text), nodes=nodes).lengths.tolist() == [3, 4]


@pytest.mark.parametrize("tiny", [0, 1e-13])
@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_the_ends_of_an_edge_without_length_are_one_node(tiny, mu):
    graph = Graph.from_edges(["ab", "bc", "cd", "de"], [2, tiny, 3, tiny])
    assert route(graph, "a", "e", mu=mu) == pytest.approx(5, rel=1e-5)
    if tiny:
        # Pressures that differ across it show that the edge is meant.
        state = next(pf.evolve(GraphProblem(graph, pressures={"b": 0.0, "c": 1.0}), 1e-30))
        assert state.power == pytest.approx(1 / tiny)
    else:
        with pytest.raises(pf.InputError, match="one node with another"):
            GraphProblem(graph, pressures={"b": 0.0, "c": 1.0})


@pytest.mark.parametrize(
    "first, second, alike",
    [
        ("Old Mill", "old  mill", True),
        ("St. Paul", "St Paul", True),
        ("3", "3.0", True),
        ("\ufb01eld", "field", True),
        ("1_11", "11_1", False),
        ("-1", "1", False),
        ("1.5", "15", False),
        ("(-1 2)", "(1 2)", False),
    ],
)
def test_names_that_are_nearly_alike_are_pointed_out(folder, caplog, first, second, alike):
    read_graph(write("a.csv", f"source,target,length\n{first},x,1\nx,{second},1\n"))
    assert ("taken as different nodes" in caplog.text) == alike


@pytest.mark.parametrize("unit", [1e-3, 1e5])
def test_nearness_is_judged_by_positions_and_not_by_lengths(unit):
    graph = Graph.from_edges(["ab"], unit, positions={"a": (500000, 4e6), "b": (501000, 4e6)})
    assert graph.nearest((500990, 4000007)) == "b"
    with pytest.raises(pf.InputError, match=r"\(503000.25, 4000000\).*between \(500000, 4000000\)"):
        graph.nearest((503000.25, 4e6))
