#!/usr/bin/env python
"""Make the pictures in docs/images from the examples, or from those that are named."""

import sys
import tempfile
from pathlib import Path

import physarum_fem as pf

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
# For each example: changes to its case, and how to draw it.
VIEWS = {
    "maze": ({}, {}),
    "tee": ({"solve.until": 2.0}, {"log": True}),
    "diagonal": ({}, {}),
    "branching": ({"output.optimise": True}, {"log": True, "network": True}),
    "fork": ({}, {"network": True}),
    "leaf": ({"model.width": 0.01, "mesh.size": 0.003, "solve.tolerance": 1e-4}, {"log": True}),
    "veins": ({}, {"log": True}),
    "tokyo": ({}, {}),
    "wasserstein": ({}, {"field": "flux"}),
    "wall": ({"solve.accuracy": 0.015}, {"field": "mesh"}),
    "ring": (
        {"model.mu": 0.8, "source.2.at": [-0.85, 0.3]},
        {"field": "pressure", "network": True},
    ),
    "grain": ({}, {}),
    "torus": ({}, {}),
    "cube": ({"mesh.size": 0.045}, {}),
    "sphere": ({}, {}),
    "graph": ({}, {}),
    "lattice": ({}, {"log": True}),
}

if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or VIEWS:
            overrides, view = VIEWS[name]
            folder = pf.run(name, Path(scratch, name), overrides=overrides).folder
            pf.plot(folder, **view).savefig(IMAGES / f"{name}.png", dpi=100)
        if not Path(scratch, "maze").exists():
            sys.exit()
        states = pf.evolve(
            pf.load_case("maze").problem, 16.0, times=[0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16]
        )
        pf.animate(states, IMAGES / "maze.gif", log=True, frames_per_second=3)
