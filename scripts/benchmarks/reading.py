"""How the time to read input grows with its size."""

import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import meshio
import numpy as np
import tifffile
from PIL import Image
from scipy.spatial import KDTree

import physarum_fem as pf
from benchmarks.common import cube, square, timed
from make_assets import maze, maze_graph
from physarum_fem.meshing.conformity.defects import check_conformity

MESH_FORMATS = {
    "a.msh": "gmsh",
    "b.msh": "gmsh22",
    "c.xdmf": "xdmf",
    "d.vtu": "vtu",
    "e.stl": "stl",
    "f.obj": "obj",
}


def _growth(
    name: str, write: Callable[[Path, int], object], read: Callable[[Path], object], size: float
) -> str:
    """Describe the time to read a file of `size` items, and its growth for ten times the items.

    `write(path, count)` makes a file with this `name`, and `read(path)` is timed.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        seconds = []
        for count in (size, 10 * size):
            write(path, int(count))
            seconds.append(timed(lambda: read(path), repeats=3)[1])
    small, large = seconds
    return f"{small:.2f} s for {size:.0f}, {large / small:.1f} times that for tenfold"


def _tables(size: float) -> Iterator[str]:
    def write_tntp(path: Path, count: int) -> None:
        rows = "".join(f"\t{n}\t{n + 1}\t900\t1.5\t1\t;\n" for n in range(count))
        path.write_text("<END OF METADATA>\n~ init_node term_node capacity length time ;\n" + rows)

    def write_matrix(path: Path, count: int) -> None:
        names = list(map(str, range(round(count**0.5))))
        rows = "".join(name + ",1.5" * len(names) + "\n" for name in names)
        path.write_text(",".join(["origin", *names]) + "\n" + rows)

    def write_roads(path: Path, count: int) -> None:
        lines = [[[10 + n * 1e-5, 50], [10 + (n + 1) * 1e-5, 50]] for n in range(count)]
        shapes = [{"type": "LineString", "coordinates": line} for line in lines]
        features = [{"type": "Feature", "geometry": shape, "properties": {}} for shape in shapes]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))

    lattice = pf.graph.square_lattice(round((10 * size) ** 0.25) + 1)

    def read_matrix(path: Path) -> None:
        pf.graph.GraphProblem(lattice, loads=[pf.Load(trips=path)])

    def write_edges(path: Path, count: int) -> None:
        rows = "".join(f"n{n},n{n + 1},1.5\n" for n in range(count))
        path.write_text("source,target,length\n" + rows)

    yield f"rows of an edge list: {_growth('edges.csv', write_edges, pf.graph.read_graph, size)}"
    yield f"links in TNTP: {_growth('a.tntp', write_tntp, pf.graph.read_graph, size)}"
    yield f"trips in a matrix: {_growth('a.csv', write_matrix, read_matrix, size)}"
    yield f"GeoJSON lines: {_growth('a.geojson', write_roads, pf.graph.read_graph, size / 5)}"


def _rasters(size: float) -> Iterator[str]:
    def disc_raster(count: int) -> np.ndarray:
        """A square raster of about `count` pixels, with costs in a disc and no data outside."""
        side = round(count**0.5)
        y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
        return np.where(np.hypot(x, y) < 0.99, 2 + x * y, -9999).astype(np.float32)

    def write_geotiff(path: Path, count: int) -> None:
        values = disc_raster(count)
        pixel = 1 / len(values)
        pixel_scale = (33550, "d", 3, (pixel, pixel, 0))
        tie_point = (33922, "d", 6, (0, 0, 0, 0, 1, 0))
        no_data = (42113, "s", 0, "-9999")
        tifffile.imwrite(path, values, extratags=[pixel_scale, tie_point, no_data])

    def write_esri(path: Path, count: int) -> None:
        values = disc_raster(count)
        side = len(values)
        header = f"ncols {side}\nnrows {side}\nxllcorner 0\nyllcorner 0\ncellsize {1 / side}"
        np.savetxt(path, values, "%g", header=header, comments="")

    def write_veins(path: Path, count: int) -> None:
        """Write a picture of the edges of a random Voronoi diagram."""
        side = round(count**0.5)
        random = np.random.default_rng(0)
        pixels = np.indices((side, side)).reshape(2, -1).T
        distances = KDTree(side * random.random((count // 250, 2))).query(pixels, 2)[0]
        Image.fromarray((distances[:, 1] - distances[:, 0] < 2.5).reshape(side, side)).save(path)

    inner = pf.box_mesh((0.2, 0.2), (0.8, 0.8), 0.01)

    def read_delta(path: Path) -> None:
        pf.Problem(inner, delta=pf.ImageField(path))

    yield f"pixels of GeoTIFF as delta: {_growth('a.tif', write_geotiff, read_delta, size)}"
    yield f"pixels of an ESRI grid as delta: {_growth('a.asc', write_esri, read_delta, size)}"
    yield f"pixels of GeoTIFF as a domain: {_growth('a.tif', write_geotiff, pf.image_mesh, size)}"
    yield f"pixels of fine veins: {_growth('a.png', write_veins, pf.image_mesh, 0.064 * size)}"


def _meshes(domains: dict[int, pf.Domain], size: float) -> Iterator[str]:
    """`domains` holds a mesh for `size` cells and for ten times as many, by those numbers."""

    def write_mesh(file_format: str, path: Path, count: int) -> None:
        domain = domains[count]
        tags = [np.ones(domain.cell_count, dtype=int)]
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if file_format == "gmsh22" else {}
        mesh = meshio.Mesh(domain.mesh.geometry.x, [("triangle", domain.vertices)], cell_data=data)
        mesh.write(path, file_format)

    for name, file_format in MESH_FORMATS.items():
        write = partial(write_mesh, file_format)
        yield f"{file_format} cells: {_growth(name, write, pf.read_mesh, size)}"


def _cost_of_check(points: np.ndarray, cells: np.ndarray) -> str:
    """Describe the time of the check for conformity, relative to the time to read the mesh."""
    cell_type = "triangle" if cells.shape[1] == 3 else "tetra"
    used, renumbered = np.unique(cells, return_inverse=True)
    mesh = meshio.Mesh(points[used], [(cell_type, renumbered.reshape(cells.shape))])
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        # XDMF is the format that is read fastest.
        for suffix, file_format in ((".xdmf", "xdmf"), (".msh", "gmsh")):
            path = Path(folder, "mesh").with_suffix(suffix)
            mesh.write(path, file_format)
            domain, reading_seconds = timed(partial(pf.read_mesh, path), repeats=3)
            seconds = timed(partial(check_conformity, domain.mesh), repeats=5)[1]
            ratios.append(f"{seconds / reading_seconds:.1%} of reading {file_format}")
    return f"{len(cells)} cells, {', '.join(ratios)}"


def conformity(scale: float) -> Iterator[str]:
    """The check for hanging nodes and overlapping cells, relative to the time to read a mesh."""
    size = 500_000 * scale
    plane = square(size)
    points = plane.mesh.geometry.x
    yield f"a square: {_cost_of_check(points, plane.vertices)}"
    solid = cube(size)
    yield f"a cube: {_cost_of_check(solid.mesh.geometry.x, solid.vertices)}"

    x, y, _ = points.T
    hills = np.column_stack([x, y, 0.2 * np.sin(9 * x) * np.sin(7 * y)])
    yield f"a hilly surface: {_cost_of_check(hills, plane.vertices)}"

    # Each hole takes 2 x 2 of every 5 x 5 squares, so that one triangle in five is at a boundary.
    divisions = round((size / 2) ** 0.5)
    grid = pf.box_mesh((0, 0), (divisions, divisions), 1)
    is_in_hole = (grid.corners.mean(axis=1)[:, :2] % 5 > 3).all(axis=1)
    yield f"a sieve: {_cost_of_check(grid.mesh.geometry.x, grid.vertices[~is_in_hole])}"
    divisions = round((size / 12) ** 0.5)
    plate = pf.box_mesh((0, 0, 0), (divisions, divisions, 2), 1)
    yield f"a plate two cells thick: {_cost_of_check(plate.mesh.geometry.x, plate.vertices)}"


def _point_sources(domain: pf.Domain) -> str:
    """Describe the time that 10,000 point sources add to making a problem."""
    points = np.random.default_rng(0).random((10_000, 2))
    sources = [pf.PointSource(point, (-1) ** n) for n, point in enumerate(points)]
    with_sources = timed(lambda: pf.Problem(domain, sources), repeats=3)[1]
    without_sources = timed(lambda: pf.Problem(domain), repeats=3)[1]
    extra = with_sources - without_sources
    return f"10,000 point sources in {domain.cell_count} triangles: {extra:.2f} s"


def _photograph(width: int) -> str:
    """Describe the time to mesh a photograph of a maze, with uneven light and with noise."""
    drawing = maze(maze_graph(15)).convert("L").resize((width, width * 3 // 4))
    brightness = np.asarray(drawing) * 0.6 + 40
    brightness *= np.linspace(0.6, 1, width)
    brightness += np.random.default_rng(0).normal(0, 8, brightness.shape)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "photograph.jpg")
        Image.fromarray(brightness.clip(0, 255).astype(np.uint8)).save(path)
        domain, seconds = timed(lambda: pf.image_mesh(path))
    return f"a noisy maze {width} pixels wide: {domain.cell_count} triangles in {seconds:.1f} s"


def reading(scale: float) -> Iterator[str]:
    """Reading meshes, tables and rasters of two sizes, 10,000 point sources, and a photograph."""
    size = 50_000 * scale
    domains = {int(count): square(count) for count in (size, 10 * size)}
    yield from _meshes(domains, size)
    yield from _tables(size)
    yield from _rasters(20 * size)
    yield _point_sources(domains[int(10 * size)])
    yield _photograph(int(4000 * scale**0.5))


BENCHMARKS = {"reading": reading, "conformity": conformity}
