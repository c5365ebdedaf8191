"""The recognition of coordinate systems, and files in another system than the mesh or the graph."""

import numpy as np
import pyproj
import pytest
import shapely

import physarum_fem as pf
from map_files import gdal_raster, geojson
from physarum_fem.continuum.coefficients import cell_values
from physarum_fem.graph import GraphProblem, read_graph
from physarum_fem.inputs.geo.maps import Chart
from physarum_fem.inputs.geo.systems import conversion, named_system, warn_about_distortion
from support import WORLD, centres, write

GEOD = pyproj.Geod(ellps="WGS84")
# A place in London, where the datum of Great Britain is over 100 m from WGS 84.
LONDON = np.array([-0.1, 51.5])
LOCAL_PLANE = "+proj=tmerc +lat_0=51 +lon_0=-0.3 +datum=WGS84 +units=us-ft"


def transformed(points, source, target):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.transpose(transformer.transform(*np.transpose(points)))


def box_around_london(system, degrees):
    """The lower and the upper corner, in a system, of a box that reaches this far from LONDON."""
    return transformed([LONDON - degrees, LONDON + degrees], 4326, system)


@pytest.mark.parametrize(
    "name",
    [
        "EPSG:3824",
        "EPSG:20046",
        "EPSG:4979",
        "4326",
        "WGS84",
        "CRS84",
        "urn:ogc:def:crs:OGC:1.3:CRS84",
        "urn:ogc:def:crs,crs:EPSG::4326,crs:EPSG::3855",
        "http://www.opengis.net/def/crs/EPSG/0/4258",
        "http://spatialreference.org/ref/epsg/4326/proj4/",
        "{'init': 'epsg:4326'}",
        "+proj=longlat +ellps=GRS80",
    ],
)
def test_any_name_of_a_geographic_system_gives_lengths_in_metres(folder, name):
    line = shapely.LineString([(121, 24), (121.1, 24.1)])
    graph = read_graph(geojson("a.geojson", line, crs=name))
    assert graph.lengths == pytest.approx([GEOD.geometry_length(line)])
    assert graph.chart.system == "degrees"


@pytest.mark.parametrize(
    "name, message",
    [
        ("EPSG:4807", "counts angles in grad"),
        ("EPSG:4978", "is geocentric"),
        ("IAU_2015:49900", "is not on the Earth"),
        ("Amers", "Amers is not known"),
    ],
)
def test_a_system_that_gives_no_lengths_on_the_earth_is_refused(folder, name, message):
    with pytest.raises(pf.InputError, match=message):
        read_graph(geojson("a.geojson", shapely.LineString([(1, 1), (2, 2)]), crs=name))


def test_a_local_system_is_a_plane_without_a_place_on_the_earth(folder):
    line = shapely.LineString([(10, 50), (13, 54)])
    graph = read_graph(geojson("a.geojson", line, crs='LOCAL_CS["Plan",UNIT["metre",1]]'))
    assert graph.lengths == pytest.approx([5])
    assert graph.chart is None


def test_metres_that_are_called_degrees_are_kept_with_a_warning(folder, caplog):
    line = shapely.LineString([(5e5, 4e6), (5e5 + 3, 4e6 + 4)])
    assert read_graph(geojson("a.geojson", line, crs="EPSG:4326")).lengths == pytest.approx([5])
    assert "its coordinates cannot be degrees" in caplog.text


@pytest.mark.parametrize(
    "name, factor",
    [
        ("EPSG:3857", "2"),
        ("EPSG:102100", "2"),
        ("EPSG:900913", "2"),
        (pyproj.CRS(3395).to_wkt("WKT1_ESRI"), "1.99"),
        ("+proj=merc +ellps=intl +towgs84=-87,-98,-121 +units=ft", "1.99"),
        ("EPSG:4087", "1.99"),
        ("EPSG:32632", None),
        ("EPSG:3035", None),
        ("+proj=utm +zone=32 +datum=WGS84 +units=km", None),
    ],
)
def test_a_projection_that_distorts_lengths_gives_a_warning(caplog, name, factor):
    system = named_system(name, np.array([[1e6, 1e6]]))
    warn_about_distortion(system, transformed([(10, 59.99), (10.01, 60)], 4326, system))
    if factor is None:
        assert not caplog.text
    else:
        assert f"reach {factor} times the true ones" in caplog.text


@pytest.mark.ranks
@pytest.mark.parametrize(
    "mesh_system, raster_system",
    [
        ("EPSG:32630", "EPSG:32631"),
        ("EPSG:27700", "EPSG:4326"),
        ("EPSG:4326", "EPSG:27700"),
        ("EPSG:4277", "EPSG:4326"),
        ("EPSG:4326", "EPSG:4807"),
        (LOCAL_PLANE, "EPSG:3857"),
    ],
)
@pytest.mark.parametrize("mesh_format", ["GeoJSON", "raster"])
def test_a_raster_is_converted_to_the_system_of_the_mesh(
    folder, caplog, mesh_system, raster_system, mesh_format
):
    lower, upper = box_around_london(mesh_system, 0.01)
    if mesh_format == "raster":
        pixel = (upper - lower).min() / 4
        land = gdal_raster("land.tif", np.ones((4, 4)), lower, pixel, mesh_system)
        domain = pf.image_mesh(land, size=300)
    else:
        land = geojson("land.geojson", shapely.box(*lower, *upper), crs=mesh_system)
        domain = pf.read_mesh(land, size=300)
    # The cost is linear in the raster's own coordinates. A pixel is about 20 m wide.
    lower, upper = box_around_london(raster_system, 0.03)
    pixel = (upper - lower).max() / 300
    rows, columns = np.indices((300, 300))[:, ::-1] + 0.5
    cost = gdal_raster("cost.tif", 1 + rows + columns, lower, pixel, raster_system)
    means = cell_values(domain, pf.ImageField(cost)).means
    points = transformed(domain.chart.to_degrees(centres(domain)[:2].T), mesh_system, raster_system)
    np.testing.assert_allclose(means, 1 + (points - lower).sum(axis=1) / pixel, atol=0.3)
    assert ("its coordinates are converted" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.ranks
def test_a_raster_of_the_globe_serves_a_small_mesh_and_its_gaps_are_found(folder):
    lower, _ = box_around_london("EPSG:27700", 0.01)
    land = pf.image_mesh(gdal_raster("land.tif", np.ones((4, 4)), lower, 300, 27700), size=300)
    # This raster runs from 0 to 360 degrees east.
    costs = np.ones((180, 360))
    costs[38, 359] = 7
    field = pf.ImageField(gdal_raster("cost.tif", costs, (0, -90), 1, 4326))
    np.testing.assert_allclose(cell_values(land, field).means, 7)
    costs[38, 359] = np.nan
    gdal_raster("cost.tif", costs, (0, -90), 1, 4326)
    with pytest.raises(pf.InputError, match="has a masked or no-data cell at"):
        cell_values(land, field)


@pytest.mark.ranks
def test_a_raster_that_misses_the_mesh_in_another_system_is_refused(folder, caplog):
    zones = [gdal_raster(f"{n}.tif", np.ones((4, 4)), (5e5, 5e6), 10, n) for n in (32632, 32633)]
    with pytest.raises(pf.InputError, match="in EPSG:32633, which misses the mesh in EPSG:32632"):
        pf.Problem(pf.image_mesh(zones[0], size=10), delta=pf.ImageField(zones[1]))
    box = pf.box_mesh((5e5, 5e6), (5e5 + 40, 5e6 + 40), 10)
    pf.Problem(box, delta=pf.ImageField(zones[0]), initial=pf.ImageField(zones[1]))
    assert ("so neither is converted" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize("site_system", ["table", None, "EPSG:4326", "EPSG:3857", "EPSG:32631"])
@pytest.mark.parametrize("road_system", ["EPSG:27700", "EPSG:4277"])
def test_points_are_converted_to_the_system_of_the_graph(folder, road_system, site_system):
    # Seven nodes lie 28 m apart, so that a wrong datum would pick other nodes.
    nodes = LONDON + np.arange(7)[:, None] * [4e-4, 0]
    line = shapely.LineString(transformed(nodes, 4326, road_system))
    roads = geojson("roads.geojson", line, crs=road_system)
    if site_system in ("table", None):
        # Degrees without a datum share that of the graph, if it is in degrees.
        ends = transformed(nodes[[1, 4]], 4326, 4277 if road_system == "EPSG:4277" else 4326)
    else:
        ends = transformed(nodes[[1, 4]], 4326, site_system)
    if site_system == "table":
        sites = write("sites.csv", "name,lon,lat\nA,{},{}\nB,{},{}".format(*ends.ravel()))
    else:
        features = zip(shapely.points(ends), ({"name": "A"}, {"name": "B"}), strict=True)
        sites = geojson("sites.geojson", *features, crs=site_system)
    expected = pytest.approx(GEOD.inv(*nodes[1], *nodes[4])[2], rel=1e-3)
    problem = GraphProblem(read_graph(roads), loads=pf.Load(pairs=sites))
    assert pf.steady_state(problem).power == expected
    problem = GraphProblem(read_graph(roads, nodes=sites), {"A": 1, "B": -1})
    assert pf.steady_state(problem).power == expected


@pytest.mark.ranks
def test_a_stored_domain_keeps_a_system_that_has_no_code(folder):
    lower, upper = box_around_london(LOCAL_PLANE, 0.01)
    geojson("land.geojson", shapely.box(*lower, *upper), crs=LOCAL_PLANE)
    write("towns.csv", "lat,lon\n51.495,-0.1\n51.505,-0.1")
    case = "mesh = { file = 'land.geojson', size = 500 }\nload = [{ pairs = 'towns.csv' }]"
    first = pf.run(write("a.toml", case), "out", overrides={"output.picture": False})
    again = pf.Problem(pf.load_state("out").domain, loads=pf.Load(pairs="towns.csv"))
    assert pf.steady_state(again).power == pytest.approx(first.state.power)
    feet = GEOD.inv(-0.1, 51.495, -0.1, 51.505)[2] / 0.3048
    assert first.state.power == pytest.approx(feet, rel=0.1)


def test_a_chart_that_has_only_a_title_takes_a_plane_with_a_warning_and_refuses_degrees(caplog):
    chart = Chart("WGS_1984_UTM_Zone_32N")
    assert conversion("EPSG:32632", chart) is None
    assert "PROJ cannot compare the two" in caplog.text
    with pytest.raises(pf.InputError, match="PROJ cannot convert"):
        conversion("EPSG:4326", chart)
