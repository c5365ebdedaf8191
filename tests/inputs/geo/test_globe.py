"""Meshes and graphs at the antimeridian and the poles, against the lengths and areas of PROJ."""

import json

import numpy as np
import pytest
import shapely
from pyproj import Geod

import physarum_fem as pf
from map_files import esri, geojson
from physarum_fem.base.geometry import diameters, facet_vertices, volumes
from physarum_fem.graph import GraphProblem, jittered_lattice, read_graph
from support import WORLD, integral, write

GEOD = Geod(ellps="WGS84")
MEAN_RADIUS = 6_371_008.8


def geodesic(*points):
    return GEOD.line_length(*np.transpose(points))


def box_area(west, south, east, north):
    sector = shapely.box(0, south, 1, north).segmentize(0.01)
    return (east - west) * GEOD.geometry_area_perimeter(sector)[0]


def area_on_earth(domain, cells=1.0):
    """The area of some cells, without the stretch of the projection. Collective."""
    angles = np.hypot(*domain.corners.mean(axis=1)[:, :2].T) / MEAN_RADIUS
    return integral(domain, cells * np.sinc(angles / np.pi))


def boundary_length(domain):
    """The length of the edges that have only one cell. A slit adds to it. Collective."""
    edges = np.concatenate(WORLD.allgather(domain.rows[0][domain.vertices][:, facet_vertices(2)]))
    lengths = volumes(domain.corners[:, facet_vertices(2)].reshape(-1, 2, 3))
    _, first, counts = np.unique(
        np.sort(edges).reshape(-1, 2), axis=0, return_index=True, return_counts=True
    )
    assert counts.max() <= 2
    return np.concatenate(WORLD.allgather(lengths))[first[counts == 1]].sum()


def length_on_plane(domain, *lines):
    """The length after the projection of lines that are straight in degrees."""
    fine = shapely.MultiLineString(lines).segmentize(0.01)
    return shapely.transform(fine, domain.chart.to_plane).length


def parallels(*latitudes):
    return [[(-180, latitude), (180, latitude)] for latitude in latitudes]


def power(domain, start, end):
    sources = [pf.PointSource(start, 1.0), pf.PointSource(end, -1.0)]
    return pf.steady_state(pf.Problem(domain, sources)).power


def path_length(graph, start, end):
    return pf.steady_state(GraphProblem(graph, {start: 1.0, end: -1.0})).power


def write_geometry(kind, coordinates):
    return write("a.geojson", json.dumps({"type": kind, "coordinates": coordinates}))


def mesh_of_box(route, box, size):
    if route == "box":
        return pf.box_mesh(box[:2], box[2:], size, degrees=True)
    if route == "polygon":
        return pf.polygon_mesh(shapely.box(*box).exterior.coords, size, degrees=True)
    return pf.read_mesh(geojson("a.geojson", shapely.box(*box, ccw=False)), size=size, degrees=True)


@pytest.mark.ranks
@pytest.mark.parametrize("route", ["box", "polygon", "geojson"])
@pytest.mark.parametrize(
    "box, outlines",
    [
        ((-180, 70, 180, 85), parallels(70, 85)),
        ((0, -90, 360, -75), parallels(-75)),
        ((-180.5, 75, 180.5, 90), parallels(75)),
        ((-0.1, 75, 359.9, 90), parallels(75)),
        ((-30, 75, 30, 90), [[(-30, 90), (-30, 75), (30, 75), (30, 90)]]),
    ],
)
def test_a_box_round_a_pole_has_its_area_and_no_slit(folder, caplog, route, box, outlines):
    domain = mesh_of_box(route, box, 2e5)
    expected = box_area(0, box[1], min(box[2] - box[0], 360), box[3])
    assert area_on_earth(domain) == pytest.approx(expected, rel=2e-3)
    assert boundary_length(domain) == pytest.approx(length_on_plane(domain, *outlines), rel=1e-3)
    assert (volumes(domain.corners) > 0.05 * diameters(domain.corners) ** 2).all()
    assert len(caplog.records) == (WORLD.rank == 0)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "lower, upper, start, end, names",
    [
        ((-30, 80), (30, 90), (-10, 82), (10, 87), {"left", "right", "bottom"}),
        ((-180, -86), (180, -80), (-150, -82), (160, -82), {"bottom", "top"}),
        ((-180, 82), (180, 90), (175, 85), (-5, 86), {"bottom"}),
    ],
)
def test_flow_in_a_polar_box_follows_the_geodesic(lower, upper, start, end, names):
    domain = pf.box_mesh(lower, upper, 5e4, degrees=True)
    assert set(domain.names.boundaries) == names
    assert power(domain, start, end) == pytest.approx(geodesic(start, end), rel=0.05)


@pytest.mark.parametrize("west, east", [(0, 360), (-180, 180), (175, 195)])
def test_longitudes_come_back_as_the_box_has_them(west, east):
    domain = pf.box_mesh((west, 70), (east, 80), 3e5, degrees=True)
    longitudes = domain.chart.to_degrees(domain.corners.mean(axis=1))[:, 0]
    assert west - 1e-6 < longitudes.min() < longitudes.max() < east + 1e-6


@pytest.mark.ranks
def test_holes_and_regions_of_a_cap_may_cross_the_antimeridian():
    hole = [(170, 74), (-170, 74), (-170, 78), (170, 78)]
    regions = {"west": shapely.box(-180, -90, 0, 90), "core": shapely.box(0, 84, 360, 90)}
    domain = pf.polygon_mesh(
        [(-180, 70), (180, 70), (180, 90), (-180, 90)],
        2e5,
        holes=[hole],
        regions={name: region.exterior.coords for name, region in regions.items()},
        degrees=True,
    )
    west = box_area(0, 70, 180, 90) - box_area(0, 74, 10, 78)
    assert area_on_earth(domain) == pytest.approx(2 * west, rel=2e-3)
    assert area_on_earth(domain, domain.region("west")) == pytest.approx(west, rel=2e-3)
    core = box_area(0, 84, 360, 90)
    assert area_on_earth(domain, domain.region("core")) == pytest.approx(core, rel=2e-3)
    assert set(domain.names.boundaries) == {"outer", "side1", "hole1"}
    outlines = [*parallels(70), shapely.box(170, 74, 190, 78).exterior.coords]
    assert boundary_length(domain) == pytest.approx(length_on_plane(domain, *outlines), rel=1e-3)
    edges = domain.corners[:, facet_vertices(2)]
    named = volumes(edges[domain.boundary("outer") | domain.boundary("hole1")]).sum()
    assert WORLD.allreduce(named) == pytest.approx(boundary_length(domain))


@pytest.mark.parametrize("route", ["polygon", "geojson"])
@pytest.mark.parametrize(
    "box, meant, way",
    [
        ((178, -18, -179, -16), (178, -18, 181, -16), "short"),
        ((178, 64, -179, 66), (178, 64, 181, 66), "short"),
        ((359, 50, 2, 52), (-1, 50, 2, 52), "short"),
        ((-100, 80, 100, 82), (-100, 80, 100, 82), "long"),
    ],
)
def test_a_warning_says_which_way_a_long_edge_goes(folder, caplog, route, box, meant, way):
    ring = shapely.box(*box).exterior.coords
    if route == "polygon":
        domain = pf.polygon_mesh(ring, 5e4, degrees=True)
    else:
        domain = pf.read_mesh(geojson("a.geojson", shapely.Polygon(ring)), size=5e4)
    assert area_on_earth(domain) == pytest.approx(box_area(*meant), rel=2e-3)
    assert caplog.text.count("is taken the") == caplog.text.count(f"is taken the {way} way") == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_ring_round_a_pole_encloses_it(folder, seed):
    random = np.random.default_rng(seed)
    longitudes = np.arange(-180, 180, 10) + random.uniform(0, 9, 36)
    coast = np.column_stack([longitudes, random.uniform(70, 80, 36) * (-1) ** seed])
    closed = shapely.LineString([*coast, np.add(coast[0], (360, 0))])
    expected = abs(GEOD.geometry_area_perimeter(closed.segmentize(0.01))[0])
    ring = np.roll(coast, random.integers(36), axis=0)[:: (-1) ** (seed // 2)]
    lake = [(longitude, 85 * (-1) ** seed) for longitude in (0, 120, -120)]
    path = geojson("a.geojson", shapely.Polygon(ring, [lake]))
    with_lake = pf.read_mesh(path, size=1e5)
    assert area_on_earth(with_lake) == pytest.approx(expected - box_area(0, 85, 360, 90), rel=3e-3)
    domain = pf.polygon_mesh(ring, 1e5, degrees=True)
    assert area_on_earth(domain) == pytest.approx(expected, rel=3e-3)
    assert boundary_length(domain) == pytest.approx(
        length_on_plane(domain, closed.coords), rel=1e-3
    )
    assert len(domain.names.boundaries) == 1 + 36


def test_an_outline_that_goes_the_long_way_is_measured_along_its_edges(folder):
    band = shapely.Polygon([(-179, -18), (0, -18), (178, -18), (178, -16), (0, -16), (-179, -16)])
    for shape in (band, shapely.box(-180, -90, 180, 60)):
        with pytest.raises(pf.InputError, match="too much of the globe"):
            pf.read_mesh(geojson("a.geojson", shape), size=1e5, degrees=True)


@pytest.mark.parametrize("seed", range(12))
def test_neighbours_are_joined_along_an_edge_whose_ends_they_do_not_share(folder, seed):
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-2.5, 0.5)
    angle = random.uniform(0, 2 * np.pi)
    rotation = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    origin = random.uniform((-150, -60), (-20, 60))
    shapes = [shapely.box(0, 0, 1, 0.5), shapely.box(0.3, -0.4, 0.7, 0)]
    shapes.append(shapely.union_all(shapes))
    first, second, both = shapely.transform(shapes, lambda xy: origin + xy @ rotation)
    # One neighbour is written a full turn further east, and with six decimals.
    second = shapely.transform(second, lambda xy: np.add(xy, (360 * (seed % 2), 0)).round(6))
    domain = pf.read_mesh(geojson("a.geojson", first, second), size=3e4 * scale)
    expected = length_on_plane(domain, both.exterior.coords)
    assert boundary_length(domain) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("gap, length", [(0, 3.0), (1e-4, 5.0)])
def test_neighbours_on_a_plane_are_joined_unless_they_have_a_gap(folder, gap, length):
    shapes = [shapely.box(0, 0, 3, 0.5), shapely.box(1, -0.5, 2, -gap)]
    rotation = 1000 * np.array([[0.6, 0.8], [-0.8, 0.6]]) * np.pi
    path = geojson("a.geojson", *shapely.transform(shapes, lambda xy: 5e5 + xy @ rotation))
    expected = 1000 * np.pi * (5 + length)
    assert boundary_length(pf.read_mesh(path, size=1000)) == pytest.approx(expected, rel=1e-4)


def test_small_fields_are_joined_across_the_antimeridian_and_keep_a_size_in_metres(folder, caplog):
    fields = [shapely.box(179.99, 10, 180, 10.03), shapely.box(-180, 10.01, -179.99, 10.02)]
    domain = pf.read_mesh(geojson("a.geojson", *fields), size=200)
    union = shapely.union(fields[0], shapely.box(180, 10.01, 180.01, 10.02))
    assert boundary_length(domain) == pytest.approx(length_on_plane(domain, union.exterior.coords))
    assert "taken in degrees" not in caplog.text


def write_mesh(points, cells, lines=()):
    """A Gmsh file of triangles, with groups of lines that are numbered from 1. Collective."""
    elements = [
        f"1 2 {tag} {tag} {a + 1} {b + 1}" for tag, own in enumerate(lines, 1) for a, b in own
    ]
    elements += [f"2 2 9 9 {a + 1} {b + 1} {c + 1}" for a, b, c in cells]
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    text += [f"{number} {x} {y} 0" for number, (x, y) in enumerate(points, 1)]
    text += ["$EndNodes", "$Elements", str(len(elements))]
    text += [f"{number} {element}" for number, element in enumerate(elements, 1)]
    return write("a.msh", "\n".join([*text, "$EndElements\n"]))


def grid(longitudes, latitudes):
    """The points and the triangles of a grid, and the numbers of the points by their place."""
    points = np.stack(np.meshgrid(longitudes, latitudes, indexing="ij"), axis=2).reshape(-1, 2)
    numbers = np.arange(len(points)).reshape(len(longitudes), -1)
    squares = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]], 2)
    return points, squares[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3), numbers


@pytest.mark.ranks
@pytest.mark.parametrize("west, shift", [(-180, 0), (0, 0), (-180, 0.3)])
def test_a_mesh_file_is_joined_round_the_globe_and_at_the_pole(folder, west, shift):
    points, cells, numbers = grid(np.linspace(west, west + 360, 73), np.linspace(80, 90, 16))
    # With a shift, the two sides of the seam have different nodes.
    points[numbers[0, 1:-1], 1] += shift
    sides = [numbers[0], numbers[:, 0], numbers[:, -1]]
    path = write_mesh(points, cells, [np.column_stack([side[:-1], side[1:]]) for side in sides])
    domain = pf.read_mesh(path, degrees=True)
    assert area_on_earth(domain) == pytest.approx(box_area(0, 80, 360, 90), rel=2e-3)
    assert boundary_length(domain) == pytest.approx(
        length_on_plane(domain, *parallels(80)), rel=1e-3
    )
    assert list(domain.names.boundaries) == ["2"]
    assert WORLD.allreduce(domain.boundary(2).sum()) == 72
    assert domain.region(9).all()
    ends = [(170, 84), (-20, 85)]
    assert power(domain, *ends) == pytest.approx(geodesic(*ends), rel=0.05)


@pytest.mark.ranks
def test_a_mesh_file_that_is_cut_at_the_antimeridian_is_joined(folder):
    points, cells, _ = grid([178, 179, 180], [10, 11, 12])
    path = write_mesh([*points, *(points - (358, 0))], [*cells, *(cells + len(points))])
    domain = pf.read_mesh(path, degrees=True)
    expected = length_on_plane(domain, shapely.box(178, 10, 182, 12).exterior.coords)
    assert boundary_length(domain) == pytest.approx(expected, rel=1e-4)


@pytest.mark.ranks
def test_a_raster_of_all_longitudes_is_joined_where_both_sides_have_data(folder):
    cells = np.ones((10, 180))
    cells[6:, :20] = -9999
    domain = pf.image_mesh(esri("a.asc", cells, (-180, 70), 2), size=2e5, degrees=True)
    expected = box_area(0, 70, 360, 90) - box_area(0, 70, 40, 78)
    assert area_on_earth(domain) == pytest.approx(expected, rel=2e-3)
    outline = [(-180, 70), (-180, 78), (-140, 78), (-140, 70), (180, 70)]
    assert boundary_length(domain) == pytest.approx(length_on_plane(domain, outline), rel=1e-3)
    ends = [(150, 83), (-100, 83)]
    assert power(domain, *ends) == pytest.approx(geodesic(*ends), rel=0.1)


@pytest.mark.parametrize(
    "lines, route",
    [
        ([[(178, 45), (180, 45)], [(-180, 45), (-178, 45)]], [(178, 45), (180, 45), (-178, 45)]),
        ([[(350, 5), (355.1, 5)], [(-4.9, 5), (3, 5)]], [(350, 5), (355.1, 5), (3, 5)]),
        ([[(10, 88), (10, 90)], [(-95, 90), (-95, 87)]], [(10, 88), (0, 90), (-95, 87)]),
        ([[(179, 1), (180, 1)], [(-180, 0), (-180, 3)]], [(179, 1), (180, 1), (180, 3)]),
        ([[(178, 9), (-178, 9)], [(-179, 9), (-179, 8)]], [(178, 9), (-179, 9), (-179, 8)]),
        ([[(358, 9), (2, 9)], [(1, 9), (1, 8)]], [(358, 9), (1, 9), (1, 8)]),
    ],
)
def test_lines_are_joined_where_they_meet_on_the_globe(folder, caplog, lines, route):
    graph = read_graph(write_geometry("MultiLineString", lines), degrees=True)
    length = path_length(graph, graph.nearest(route[0]), graph.nearest(route[-1]))
    assert length == pytest.approx(geodesic(*route))
    assert len(caplog.records) == 1


def test_a_line_across_the_antimeridian_does_not_meet_one_on_the_far_side(folder, caplog):
    read_graph(write_geometry("MultiLineString", [[(178, 9), (-178, 9)], [(20, 9), (20, 8)]]))
    assert "form 2 parts" in caplog.text


@pytest.mark.parametrize(
    "lines, stops",
    [
        ([[(178, 0.5), (-178, 0.5)]], [(179, 0.5), (-179.5, 0.5)]),
        ([[(-12, 5), (-12, 8)]], [(348, 6), (-12, 7)]),
        ([[(10, 80), (10, 89)], [(10, 89), (10, 90)], [(10, 80), (0, 81)]], [(10, 85), (-70, 90)]),
    ],
)
def test_stations_find_their_line_however_their_longitude_is_written(folder, caplog, lines, stops):
    longitudes, latitudes = np.transpose(stops)
    nodes = {"name": ["a", "b"], "lon": longitudes, "lat": latitudes}
    graph = read_graph(write_geometry("MultiLineString", lines), nodes=nodes)
    assert path_length(graph, "a", "b") == pytest.approx(geodesic(*stops))
    assert "moved" not in caplog.text


@pytest.mark.parametrize(
    "box, towns",
    [
        ([(-180, 70), (180, 90)], [(165, 75), (-165, 75)]),
        ([(0, -90), (360, -75)], [(-10, -80), (150, -82)]),
        ([(-30, 80), (30, 90)], [(-10, 82), (0, 90)]),
        ([(170, 10), (190, 20)], [(172, 15), (-172, 15)]),
    ],
)
def test_a_lattice_is_joined_round_the_globe_and_at_the_pole(box, towns):
    graph = jittered_lattice(40, box, nodes=towns, degrees=True)
    assert graph.lengths.min() > 100
    assert 0.999 < path_length(graph, *map(graph.nearest, towns)) / geodesic(*towns) < 1.15


@pytest.mark.parametrize(
    "extras", [([310, 1.7e9], [312, 1.8e9]), ([], [5]), ([1, 2, "late"], []), ([1], [2, None])]
)
def test_numbers_after_the_longitude_and_the_latitude_are_ignored(folder, extras):
    first = [10, 50, *extras[0]]
    second = [10.1, 50, *extras[1]]
    graph = read_graph(write_geometry("MultiLineString", [[first, second]]))
    assert graph.lengths == pytest.approx([geodesic(first[:2], second[:2])])
    ring = [first, second, [10.1, 50.1, 7], [10, 50.1], first]
    domain = pf.read_mesh(write_geometry("MultiPolygon", [[ring]]), size=5000)
    assert integral(domain) == pytest.approx(box_area(10, 50, 10.1, 50.1), rel=1e-5)
    sites = write_geometry("MultiPoint", [first, second])
    loaded = pf.Problem(domain, loads=pf.Load(pairs=sites))
    assert pf.steady_state(loaded).power == pytest.approx(graph.lengths[0], rel=0.3)


def test_lines_on_a_plane_keep_their_heights(folder):
    path = write_geometry("LineString", [[500, 0, 0, 1], [503, 0, 4, 2]])
    assert read_graph(path).lengths.tolist() == [5]


@pytest.mark.parametrize("ring", [[(10, 50)] * 4, [(-180, 80), (180, 80), (180, 80), (-180, 80)]])
def test_a_polygon_without_area_is_ignored_beside_others_and_refused_alone(folder, ring):
    path = geojson("a.geojson", shapely.Polygon(ring), shapely.box(10, 50, 11, 51))
    assert integral(pf.read_mesh(path, size=2e4)) == pytest.approx(box_area(0, 50, 1, 51), rel=1e-4)
    with pytest.raises(pf.InputError, match="no area"):
        pf.read_mesh(geojson("b.geojson", shapely.Polygon(ring)), size=2e4)


def test_a_mesh_file_that_overlaps_itself_on_the_globe_gets_a_warning(folder, caplog):
    points, cells, _ = grid(np.linspace(-181, 181, 40), [70, 75, 80])
    pf.read_mesh(write_mesh(points, cells), degrees=True)
    assert "spans 362 degrees of longitude" in caplog.text


def test_a_wide_mesh_file_that_does_not_meet_itself_keeps_its_cells(folder, caplog):
    points, cells, _ = grid(np.linspace(-170, 170, 40), [70, 75, 80])
    assert pf.read_mesh(write_mesh(points, cells), degrees=True).cell_count == len(cells)
    assert len(caplog.records) == 1


def test_the_lines_of_a_mesh_file_are_joined_at_the_antimeridian(folder):
    path = write_mesh([(178, 45), (180, 45), (-180, 45), (-178, 45)], [], [[(0, 1), (2, 3)]])
    length = path_length(read_graph(path, degrees=True), 0, 3)
    assert length == pytest.approx(geodesic((178, 45), (180, 45), (-178, 45)))
