"""Meshes, graphs, tables and rasters in degrees, against exact values on the ellipsoid."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import physarum_fem as pf
from map_files import esri, geojson, geotiff
from physarum_fem.graph import Graph, GraphProblem, read_graph
from physarum_fem.inputs.geo.maps import DEGREES, Chart, distances
from support import WORLD, integral, write

# The equatorial radius of WGS 84 in metres, and its eccentricity squared.
A = 6378137.0
E2 = 0.00669437999014
# Flinders Peak and Buninyong, 54,972.271 m apart: the worked example of Geoscience Australia.
PEAK = (144 + 25 / 60 + 29.5244 / 3600, -(37 + 57 / 60 + 3.7203 / 3600))
BUNINYONG = (143 + 55 / 60 + 35.3839 / 3600, -(37 + 39 / 60 + 10.1561 / 3600))


def meridian_length(south, north):
    """The length in metres of a meridian between two latitudes in degrees."""

    def radius_of_curvature(latitude):
        return A * (1 - E2) / (1 - E2 * np.sin(latitude) ** 2) ** 1.5

    return quad(radius_of_curvature, *np.radians([south, north]))[0]


def area(degrees_east, south, north):
    """The area in square metres between two latitudes, over a span of longitudes."""

    def area_element(latitude):
        return A**2 * (1 - E2) * np.cos(latitude) / (1 - E2 * np.sin(latitude) ** 2) ** 2

    return np.radians(degrees_east) * quad(area_element, *np.radians([south, north]))[0]


def path_cost(graph, start, end):
    """The steady power of a unit flow between two nodes, which is the cost of the best path."""
    return pf.steady_state(GraphProblem(graph, {start: 1.0, end: -1.0})).power


def test_distances_are_those_on_the_ellipsoid():
    assert distances(np.array(PEAK), np.array(BUNINYONG)) == pytest.approx(54972.271, rel=1e-7)
    assert np.hypot(*Chart(DEGREES, PEAK).to_plane(BUNINYONG)) == pytest.approx(54972.271, rel=1e-7)


@given(st.floats(-180, 180), st.floats(-80, 80), st.floats(-9, 9), st.floats(-9, 9))
def test_the_plane_keeps_distances_from_its_centre_and_can_be_inverted(lon, lat, east, north):
    chart = Chart(DEGREES, (lon, lat))
    point = (lon + east, lat + north)
    np.testing.assert_allclose(chart.to_degrees(chart.to_plane(point)), point, atol=1e-9)
    expected = 0, np.sign(north) * abs(meridian_length(lat, point[1]))
    np.testing.assert_allclose(chart.to_plane((lon, point[1])), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("size", [0.1, 11_000])
@pytest.mark.parametrize(
    "shape", ["box = [[9, 49], [12, 52]]", "polygon = [[9, 49], [12, 49], [10, 52]]"]
)
def test_towns_in_degrees_turn_the_whole_case_into_metres(folder, caplog, shape, size):
    write("towns.csv", "name,Latitude,Longitude\nAsh,50,10\nElm,51,10\n")
    case = write("a.toml", f"[mesh]\n{shape}\nsize = {size}\n[[load]]\npairs = 'towns.csv'")
    problem = pf.load_case(case).problem
    assert caplog.text.count("projected to a plane in metres") == (WORLD.rank == 0)
    ends = [pf.PointSource((10, 50), 1.0), pf.PointSource((10, 51), -1.0)]
    state = pf.adapt(problem.replace(sources=ends), accuracy=0.02)
    assert state.bounds.lower <= 1.0001 * meridian_length(50, 51) <= state.bounds.upper
    assert pf.steady_state(problem).power == pytest.approx(meridian_length(50, 51), rel=0.1)


@pytest.mark.ranks
def test_a_run_in_degrees_resumes_and_loads_with_its_plane(folder):
    geojson("land.geojson", shapely.box(9, 49, 12, 52))
    sources = "source = [{ at = [10, 50], rate = 1 }, { at = [10, 51], rate = -1 }]\n"
    case = write(
        "a.toml", sources + "mesh = { file = 'land.geojson', size = 3e4 }\noutput.picture = false"
    )
    first = pf.run(case, "out", overrides={"solve.until": 1.0})
    later = pf.run(case, "out", overrides={"solve.until": 2.0}, resume=True)
    assert later.state.time == 2
    assert pf.load_state("out").domain.chart == first.state.problem.domain.chart
    with pytest.raises(
        pf.InputError, match=r"at \(50, 10\) lies outside.*nearest point inside is \(12"
    ):
        pf.run(case, "other", overrides={"source.1.at": [50, 10]})


@pytest.mark.ranks
@pytest.mark.parametrize(
    "shapes, expected",
    [
        (
            [shapely.box(10, 60, 14, 62) - shapely.box(11, 60.5, 12, 61)],
            area(4, 60, 62) - area(1, 60.5, 61),
        ),
        ([shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -179, -16)], area(3, -18, -16)),
        (
            [shapely.MultiPolygon([shapely.box(20, 5, 21, 6), shapely.box(22, 5, 23, 6)])],
            area(2, 5, 6),
        ),
    ],
)
def test_polygons_in_degrees_keep_their_area(folder, shapes, expected):
    domain = pf.read_mesh(geojson("a.geo.json", *shapes), size=1e4)
    assert integral(domain) == pytest.approx(expected, rel=3e-4)


@pytest.mark.ranks
def test_polygons_on_a_plane_name_their_regions_and_holes(folder, caplog):
    west = shapely.box(5e5, 0, 5e5 + 30, 20) - shapely.box(5e5 + 5, 5, 5e5 + 10, 10)
    east = shapely.box(5e5 + 30, 0, 5e5 + 40, 20)
    path = geojson(
        "a.geojson",
        (west, {"name": "west"}),
        (east, {"name": "east"}),
        shapely.Point(0, 0),
        crs="EPSG:32632",
    )
    domain = pf.read_mesh(path, size=4)
    areas = [integral(domain, domain.region(name)) for name in ("west", "east")]
    assert areas == pytest.approx([575, 200])
    assert set(domain.names.boundaries) == {"outer", "hole1"}
    assert ("not its 1 point" in caplog.text) == (WORLD.rank == 0)
    for source, message in [
        (write("a.csv", "lat,lon\n1,2\n3,4"), "a.csv line 2 .*lies outside the mesh"),
        (path.with_name("a.geojson"), "need two sites"),
        (geojson("c.geojson", east), "points are needed here, but it has 1 polygon"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.Problem(domain, loads=pf.Load(pairs=source))


@pytest.mark.ranks
@pytest.mark.parametrize("suffix", ["tif", "asc"])
def test_a_raster_in_degrees_is_a_domain_and_a_cost(folder, suffix):
    costs = np.repeat([[2.0], [5.0]], 10, axis=0) * np.ones(10)
    costs[:, 0] = -9999
    costs += np.eye(20, 10, -1) * 1e-4 * (costs > 0)
    if suffix == "tif":
        path = geotiff("a.tif", costs, (10, 60), 0.1, 4326, -9999)
    else:
        path = esri("a.asc", costs, (10, 60), 0.1)
        write("a.prj", 'GEOGCS["GCS_WGS_1984",UNIT["Degree",0.017453292519943295]]')
    land = pf.image_mesh(path, size=4000)
    assert integral(land) == pytest.approx(area(0.9, 60, 62), rel=1e-4)
    ends = [pf.PointSource((10.5, 60.2), 1.0), pf.PointSource((10.5, 61.9), -1.0)]
    power = pf.steady_state(pf.Problem(land, ends, delta=pf.ImageField(path))).power
    assert power == pytest.approx(
        5 * meridian_length(60.2, 61) + 2 * meridian_length(61, 61.9), rel=0.02
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda: pf.read_mesh(geojson("a.json", shapely.box(-170, -50, 100, 70.123)), size=1e6),
            "too much of the globe",
        ),
        (lambda: pf.read_mesh(geojson("a.json", shapely.box(1, 1, 2, 2))), "need a size"),
        (
            lambda: read_graph(
                geojson("a.json", shapely.LineString([(1, 1), (2, 2)]), crs="EPSG:9999")
            ),
            "EPSG:9999 is not known",
        ),
        (lambda: pf.box_mesh((0, 0), (10, 100), 1, degrees=True), "no longitude and latitude"),
        (
            lambda: read_graph(write("a.geojson", '{"type": "Feature", "geometry": ')),
            "not valid JSON",
        ),
        (
            lambda: pf.Problem(
                pf.box_mesh((9, 49), (12, 52), 1),
                loads=pf.Load(pairs={"lat": [50, 51], "lon": [10, 10]}),
            ),
            "lat and lon are degrees.*project",
        ),
    ],
)
def test_input_that_cannot_be_placed_on_a_plane_is_refused(folder, make, message):
    with pytest.raises(pf.InputError, match=message):
        make()


def test_graphs_in_degrees_have_lengths_in_metres_unless_lengths_are_given(folder, caplog):
    places = {"a": PEAK, "b": BUNINYONG}
    roads = nx.Graph([("a", "b")], crs="epsg:4326")
    nx.set_node_attributes(roads, {name: {"x": x, "y": y} for name, (x, y) in places.items()})
    named = nx.Graph([("a", "b")])
    nx.set_node_attributes(named, {name: {"lon": x, "lat": y} for name, (x, y) in places.items()})
    table = {"source": ["a"], "target": ["b"]}
    x, y = zip(PEAK, BUNINYONG, strict=True)
    for graph in (
        *map(Graph.from_networkx, (roads, named)),
        read_graph(table, nodes={"id": ["a", "b"], "lat": y, "lng": x}),
        read_graph(table, nodes={"node": ["a", "b"], "x": x, "y": y}, degrees=True),
        read_graph(geojson("a.geojson", shapely.LineString([PEAK, BUNINYONG]))),
    ):
        length = path_cost(graph, graph.nearest(PEAK), graph.nearest(BUNINYONG))
        assert length == pytest.approx(54972.271)
    assert caplog.text.count("projected") == 5
    nx.set_edge_attributes(roads, 7.0, "length")
    with_lengths = Graph.from_networkx(roads)
    assert with_lengths.lengths[0] == 7
    assert tuple(with_lengths.positions[0, :2]) == PEAK
    assert with_lengths.nearest(BUNINYONG) == "b"
    line = shapely.LineString([(0, 8.4e6), (1000, 8.4e6)])
    read_graph(geojson("b.geojson", line, crs="EPSG:3857"))
    assert "2 times the true ones" in caplog.text


def test_roads_join_where_they_end_on_each_other_and_not_where_they_cross(folder, caplog):
    lines = [[(0, 0), (40, 0), (40, 30)], [(20, 0), (20, -5)], [(10, -9), (10, 9)]]
    features = [(shapely.LineString(line), {"delta": 2}) for line in lines]
    path = geojson("a.geojson", *features, (shapely.Point(20, -5), {"name": "mill"}))
    graph = read_graph(path)
    assert path_cost(graph, "mill", graph.nearest((40, 30))) == pytest.approx(2 * 55, rel=1e-5)
    assert "taken for a plane" in caplog.text
    assert "form 2 parts" in caplog.text
    links = [
        (features[0][0], {"from": 7, "to": 8, "length": 3}),
        (features[1][0], {"from": 8, "to": 9, "length": 4}),
    ]
    assert path_cost(read_graph(geojson("b.geojson", *links)), 7, 9) == pytest.approx(7)
    stops = {"node": [0, 1], "x": [40, 0], "y": [30, 0]}
    assert path_cost(read_graph(path, nodes=stops), 0, 1) == pytest.approx(140, rel=1e-5)


def test_a_lattice_takes_its_towns_in_degrees(folder):
    write("towns.csv", "lat,lon\n60.2,10.5\n61.9,10.5\n")
    graph = "family = 'jittered_lattice'\ndivisions = 30\nnodes = 'towns.csv'\n"
    graph += "box = [[10, 60], [11, 62]]"
    case = write("a.toml", f"[graph]\n{graph}\n[[load]]\npairs = 'towns.csv'")
    problem = pf.load_case(case).problem
    assert 1 <= pf.steady_state(problem).power / meridian_length(60.2, 61.9) < 1.1


@pytest.mark.ranks
def test_the_dolfinx_mesh_keeps_its_chart_and_expressions_may_use_degrees():
    land = pf.box_mesh((10, 50), (10.5, 51), 0.1, degrees=True)
    ends = [pf.FixedPressure(0, where="lat > 50.999")]
    start = pf.PointSource(pd.Series({"lat": 50.2, "lon": 10.25}), 1.0)
    for delta in ("where(lat > 50.5, 3, 1)", lambda lat, lon: 1 + 2 * (lat > 50.5)):
        power = pf.steady_state(pf.Problem(land.mesh, start, pressures=ends, delta=delta)).power
        assert power == pytest.approx(
            meridian_length(50.2, 50.5) + 3 * meridian_length(50.5, 51), rel=0.03
        )
    with pytest.raises(pf.InputError, match="The longitude comes first"):
        pf.Problem(land, pf.PointSource((50.2, 10.25), 1.0))
    with pytest.raises(pf.InputError, match="lon and lat need a mesh or a graph in degrees"):
        pf.Problem(pf.box_mesh((0, 0), (1, 1), 1), delta="lat")


def test_stations_split_the_line_that_they_lie_beside(folder, caplog):
    path = geojson("a.geojson", shapely.LineString([(10, 50, 3), (10, 51, 9)]))
    stops = {"name": ["a", "b"], "lon": [10.001, 10], "lat": [50.25, 50.5]}
    assert path_cost(read_graph(path, nodes=stops), "a", "b") == pytest.approx(
        meridian_length(50.25, 50.5)
    )
    assert "moved 1 point onto the lines, by up to 71.3 m" in caplog.text
    with pytest.raises(pf.InputError, match="'a' at .* from the nearest line"):
        read_graph(path, nodes={"name": ["a"], "lon": [50.25], "lat": [10]})


def test_a_station_moves_to_the_street_that_is_nearest_in_metres(folder, caplog):
    # At this latitude the first street is 167 m from the station, and the second is 223 m.
    streets = shapely.LineString([(10.003, 59.99), (10.003, 60.002), (9.99, 60.002)])
    stops = {"name": ["a"], "lon": [10], "lat": [60]}
    read_graph(geojson("a.geojson", streets), nodes=stops)
    assert "moved 1 point onto the lines, by up to 167 m" in caplog.text
