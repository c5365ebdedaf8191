#!/usr/bin/env python
"""Make the ready meshes from their .geo files, and the pictures that the examples read."""

from pathlib import Path

import gmsh
import networkx as nx
import numpy as np
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "physarum_fem" / "examples"


def mesh_scripts() -> None:
    """A .msh beside each .geo."""
    for script in sorted((ROOT / "meshes").glob("*.geo")):
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(script))
        gmsh.model.mesh.generate(2)
        gmsh.write(str(script.with_suffix(".msh")))
        gmsh.finalize()


def maze(rooms: int = 9, room: int = 16, wall: int = 4, loops: int = 3) -> Image.Image:
    """A random spanning tree of rooms, with a few more doors so that routes compete."""
    random, grid = np.random.default_rng(11), nx.grid_2d_graph(rooms, rooms)
    nx.set_edge_attributes(grid, {edge: random.random() for edge in grid.edges}, "weight")
    tree = nx.minimum_spanning_tree(grid)
    shut = [edge for edge in grid.edges if not tree.has_edge(*edge)]
    doors = [*tree.edges, *(shut[n] for n in random.choice(len(shut), loops, replace=False))]
    pitch = room + wall
    pixels = np.zeros((rooms * pitch + wall,) * 2, dtype=bool)
    for door in doors:
        (top, left), (bottom, right) = np.sort(door, axis=0) * pitch + wall
        pixels[top : bottom + room, left : right + room] = True
    return Image.fromarray(pixels)


def blobs(centres: list[tuple[float, float, float]], pixels: int = 64) -> Image.Image:
    """A sum of Gaussians, each given by x, y and its width."""
    x, y = np.meshgrid(*[(np.arange(pixels) + 0.5) / pixels] * 2)
    shade = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2) for a, b, width in centres)
    return Image.fromarray(np.round(255 * shade / np.max(shade)).astype(np.uint8)[::-1])


if __name__ == "__main__":
    mesh_scripts()
    maze().save(EXAMPLES / "maze.png")
    blobs([(0.3, 0.35, 0.2)]).save(EXAMPLES / "supply.png")
    blobs([(0.75, 0.35, 0.14), (0.5, 0.78, 0.14)]).save(EXAMPLES / "demand.png")
