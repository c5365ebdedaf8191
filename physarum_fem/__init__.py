"""Adaptive transport networks of the slime mould, on meshes and on graphs.

Names are loaded on first use, so that the command line can show its help at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from physarum_fem import graph
    from physarum_fem.case.loading import load_case
    from physarum_fem.case.running import run
    from physarum_fem.continuum.adapting import adapt
    from physarum_fem.continuum.bounds import power_bounds
    from physarum_fem.continuum.problem import MeshState, Problem
    from physarum_fem.continuum.sources import (
        BoundarySource,
        DensitySource,
        FixedPressure,
        PointSource,
    )
    from physarum_fem.errors import (
        ConvergenceError,
        InputError,
        NoNetworkError,
        NoSteadyStateError,
        OutputError,
        PhysarumError,
    )
    from physarum_fem.inputs.images import ImageField
    from physarum_fem.meshing.domain import Domain
    from physarum_fem.meshing.files import read_mesh
    from physarum_fem.meshing.pictures import image_mesh
    from physarum_fem.meshing.refining import refine
    from physarum_fem.meshing.shapes import box_mesh, polygon_mesh
    from physarum_fem.network.extraction import extract_network
    from physarum_fem.output.saved import load_state, saved_times
    from physarum_fem.output.series import save
    from physarum_fem.pictures.plots import animate, plot, plot_history
    from physarum_fem.solve import evolve, steady_state
    from physarum_fem.studies.convergence import converge

__version__ = "0.1.0"

__all__ = [
    "BoundarySource",
    "ConvergenceError",
    "DensitySource",
    "Domain",
    "FixedPressure",
    "ImageField",
    "InputError",
    "MeshState",
    "NoNetworkError",
    "NoSteadyStateError",
    "OutputError",
    "PhysarumError",
    "PointSource",
    "Problem",
    "adapt",
    "animate",
    "box_mesh",
    "converge",
    "evolve",
    "extract_network",
    "graph",
    "image_mesh",
    "load_case",
    "load_state",
    "plot",
    "plot_history",
    "polygon_mesh",
    "power_bounds",
    "read_mesh",
    "refine",
    "run",
    "save",
    "saved_times",
    "steady_state",
]

_HOMES = {
    "solve": ["evolve", "steady_state"],
    "errors": [
        "ConvergenceError",
        "InputError",
        "NoNetworkError",
        "NoSteadyStateError",
        "OutputError",
        "PhysarumError",
    ],
    "continuum.problem": ["MeshState", "Problem"],
    "continuum.sources": ["BoundarySource", "DensitySource", "FixedPressure", "PointSource"],
    "continuum.bounds": ["power_bounds"],
    "continuum.adapting": ["adapt"],
    "inputs.images": ["ImageField"],
    "meshing.domain": ["Domain"],
    "meshing.files": ["read_mesh"],
    "meshing.pictures": ["image_mesh"],
    "meshing.refining": ["refine"],
    "meshing.shapes": ["box_mesh", "polygon_mesh"],
    "case.loading": ["load_case"],
    "case.running": ["run"],
    "output.saved": ["load_state", "saved_times"],
    "output.series": ["save"],
    "network.extraction": ["extract_network"],
    "pictures.plots": ["animate", "plot", "plot_history"],
    "studies.convergence": ["converge"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name == "graph":
        return importlib.import_module(f"{__name__}.graph")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
