"""Users' names stay text in every file that is written, and can be read back."""

import csv
import io
import warnings
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import physarum_fem as pf
from physarum_fem.base.printable import NOT_IN_XML, replacement_names
from physarum_fem.graph.io.edge_lists import write_edges
from physarum_fem.inputs.tables.delimited import write_table
from support import physarum, write

# No font has a character in the private plane 16. Matplotlib's own STIX fonts have the circled A,
# which its usual font lacks.
IN_NO_FONT = "\U00100abc"
IN_ANOTHER_FONT = "\N{CIRCLED LATIN CAPITAL LETTER A}"
PLAIN_NAMES = ["a/b:c", "<\"&'>", "]]>--", "two\nlines\r\tand a tab", "東京", "$\\x$"]


def chain_state(names):
    graph = pf.graph.Graph.from_edges(list(pairwise(names)), 1.0)
    return pf.steady_state(pf.graph.GraphProblem(graph, {names[0]: 1, names[-1]: -1}))


@given(st.lists(st.text("\x00\x0b_", max_size=3), unique=True))
def test_names_that_differ_get_replacements_that_differ(names):
    names = list({*names, *(name.encode("unicode_escape").decode() for name in names)})
    replaced = replacement_names(names, NOT_IN_XML)
    written = [replaced.get(name, name) for name in names]
    assert len(set(written)) == len(names)
    assert not NOT_IN_XML.search("".join(written))


def test_the_names_of_regions_are_read_back_from_xdmf(folder):
    names = [*PLAIN_NAMES, "a\x0bb", "a\\x0bb", "\x00\udce9\uffff"]
    strips = {name: [(n, 0), (n + 1, 0), (n + 1, 1), (n, 1)] for n, name in enumerate(names)}
    domain = pf.polygon_mesh([(0, 0), (9, 0), (9, 1), (0, 1)], 1.0, regions=strips)
    ends = [pf.PointSource((0.1, 0.2), 1.0), pf.PointSource((8.9, 0.4), -1.0)]
    path = pf.save(pf.steady_state(pf.Problem(domain, ends, mu=0.5)), "out")
    written = [each.get("Value") for each in ElementTree.parse(path).iter("Information")]
    assert written == [*PLAIN_NAMES, "a\\x0bb_", "a\\x0bb", "\\x00\\udce9\\uffff"]
    assert pf.read_mesh(path).cell_count == domain.cell_count


@pytest.mark.parametrize("name", ["=1+1", "@x", "+1", "-x", "-1.2.3", "\t=1", "\r=1", "\uff1d1"])
def test_a_formula_is_guarded_in_the_header_as_in_the_rows(name):
    text = io.StringIO(newline="")
    write_table(text, [name, "-1.5"], [[name, -1.5]])
    text.seek(0)
    assert list(csv.reader(text)) == 2 * [[f"'{name}", "-1.5"]]


def test_the_names_of_nodes_are_read_back_from_an_edge_list(folder):
    names = ["=1", "#a", 'say "a,b"', "a\nb", "a\x0bb", "a\\x00", "a\x00", "caf\udce9"]
    with Path("edges.csv").open("w", encoding="utf-8") as file:
        write_edges(file, chain_state(names).problem.graph, {})
    expected = [*names[:-2], "a\\x00_", "caf\\udce9"]
    assert list(pf.graph.read_graph("edges.csv").nodes) == expected


def test_any_name_can_be_drawn_without_a_warning_of_matplotlib(folder, caplog):
    state = chain_state([*PLAIN_NAMES[:4], PLAIN_NAMES[5], "a\x0b\udce9", IN_ANOTHER_FONT])
    with warnings.catch_warnings(action="error"):
        figure = pf.plot(state, path="a.svg")
        figure.savefig("a.pdf")
    assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")
    labels = [label.get_text() for label in figure.axes[0].texts]
    assert labels[-2:] == ["a\\x0b\\udce9", IN_ANOTHER_FONT]
    assert caplog.messages == []


def test_characters_that_no_font_has_give_one_warning(folder, capsys):
    write("edges.csv", f"source,target,length\na,{IN_NO_FONT},1\n")
    sources = f'source = [{{node = "a", rate = 1}}, {{node = "{IN_NO_FONT}", rate = -1}}]\n'
    write("a.toml", f'{sources}graph.edges = "edges.csv"\n')
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert physarum("run", "a.toml", "--out", "out") == 0
        assert capsys.readouterr().err.count("knows no font") == 1
        assert physarum("plot", "out", "--field", "flux", "--field", "pressure") == 0
        assert capsys.readouterr().err.count("knows no font") == 1
    assert pf.plot("out").axes[0].texts[1].get_text() == "\\U00100abc"
