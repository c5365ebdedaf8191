"""How the time to read input grows with its size."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import meshio
import numpy as np
from PIL import Image

import physarum_fem as pf
from benchmarks.common import square, timed
from make_assets import maze, maze_graph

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
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = Path(folder, name), []
        for count in (size, 10 * size):
            write(path, int(count))
            seconds.append(timed(lambda: read(path), repeats=3)[1])
    return (
        f"{seconds[0]:.2f} s for {size:.0f}, {seconds[1] / seconds[0]:.1f} times that for tenfold"
    )


def reading(scale: float) -> Iterator[str]:
    """meshes and tables of two sizes, 10,000 point sources, and a photograph"""
    size = 50_000 * scale
    domains = {int(count): square(count) for count in (size, 10 * size)}
    for name, kind in MESH_FORMATS.items():

        def write_mesh(path: Path, count: int, kind: str = kind) -> None:
            cells, tags = domains[count].vertices, [np.ones(domains[count].cell_count, dtype=int)]
            data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if kind == "gmsh22" else {}
            mesh = meshio.Mesh(
                domains[count].mesh.geometry.x, [("triangle", cells)], cell_data=data
            )
            mesh.write(path, kind)

        yield f"{kind} cells: {_growth(name, write_mesh, pf.read_mesh, size)}"

    def write_edges(path: Path, count: int) -> None:
        path.write_text(
            "source,target,length\n" + "".join(f"n{n},n{n + 1},1.5\n" for n in range(count))
        )

    yield f"rows of an edge list: {_growth('edges.csv', write_edges, pf.graph.read_graph, size)}"

    domain = domains[int(10 * size)]
    sources = [
        pf.PointSource(at, (-1) ** n)
        for n, at in enumerate(np.random.default_rng(0).random((10_000, 2)))
    ]
    extra = (
        timed(lambda: pf.Problem(domain, sources), 3)[1] - timed(lambda: pf.Problem(domain), 3)[1]
    )
    yield f"10,000 point sources in {domain.cell_count} triangles: {extra:.2f} s"

    with tempfile.TemporaryDirectory() as folder:
        width, path = int(4000 * scale**0.5), Path(folder, "photograph.jpg")
        shade = (
            np.asarray(maze(maze_graph(15)).convert("L").resize((width, width * 3 // 4))) * 0.6 + 40
        )
        shade *= np.linspace(0.6, 1, width)
        shade += np.random.default_rng(0).normal(0, 8, shade.shape)
        Image.fromarray(shade.clip(0, 255).astype(np.uint8)).save(path)
        domain, seconds = timed(lambda: pf.image_mesh(path))
    yield f"a grainy maze {width} pixels wide: {domain.cell_count} triangles in {seconds:.1f} s"


BENCHMARKS = {"reading": reading}
