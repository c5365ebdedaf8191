"""The boundary conditions and the data in time of some categories of `scenes.Scene`.

- "robin": the outlet has a resistance. A mesh also has an inflow profile at y = 0, and a region
  with a resistance.
- "region": a mesh has a fixed pressure on a region.
- "changing": delta jumps and oscillates, and takes a field. The pressure of the outlet jumps and
  oscillates, and the first source moves into another cell or to another node.
"""

from dataclasses import replace

import numpy as np

import physarum_fem as pf
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.meshing.names import Names

CONDITION_CATEGORIES = ("robin", "region", "changing")


def with_conditions(scene, view, domain, arguments):
    """The domain and the arguments of a plain problem with an outlet, changed for the category."""
    if scene.is_graph:
        outlet = pf.FixedPressure(arguments["pressures"][0], node=0)
        sources = list(arguments["sources"].items())
    else:
        domain = named(scene, view, domain)
        outlet = arguments["pressures"][0]
        sources = arguments["sources"]
    change = {"robin": robin, "region": region, "changing": changing}[scene.category]
    return domain, arguments | change(scene, view, outlet, sources, arguments["delta"])


def named(scene, view, mesh):
    """The mesh with the boundary "inlet" at y = 0, and the region "drain" at y > 0.85."""
    domain = pf.Domain.from_mesh(mesh)
    corners = domain.corners
    points = corners.reshape(-1, 3).T
    y = view.scene_coordinates(points, scene.points.shape[1])[1].reshape(corners.shape[:2])
    on_inlet = (y[:, facet_vertices(domain.dimension)] < 0.05).all(axis=2)
    in_drain = y.mean(axis=1) > 0.85
    return pf.Domain(mesh, 1 * in_drain, 1 * on_inlet, Names({"drain": [1]}, {"inlet": [1]}))


def robin(scene, view, outlet, sources, delta):
    flux_unit, _, pressure_unit = scene.units(view)
    if scene.is_graph:
        return {"pressures": [replace(outlet, resistance=0.3 * pressure_unit / view.rate)]}
    resistance = pressure_unit / flux_unit

    def profile(x):
        return (
            0.3 * view.sign * flux_unit * view.scene_coordinates(x, scene.points.shape[1])[0] ** 2
        )

    beyond = outlet.value + 0.1 * view.sign * pressure_unit
    drain = pf.FixedPressure(beyond, region="drain", resistance=0.5 * resistance * view.length)
    return {
        "sources": [*sources, pf.BoundarySource("inlet", density=profile)],
        "pressures": [replace(outlet, resistance=0.3 * resistance), drain],
    }


def region(scene, view, outlet, sources, delta):
    inflow = pf.BoundarySource("inlet", 0.5 * view.sign * view.rate)
    drain = pf.FixedPressure(outlet.value, region="drain")
    return {"sources": [*sources, inflow], "pressures": [outlet, drain]}


def changing(scene, view, outlet, sources, delta):
    _, _, pressure_unit = scene.units(view)
    level = outlet.value
    time = f"(t / {view.time!r})"

    def pressure(t):
        return level + view.sign * pressure_unit * (np.sin(t / view.time) + (t > 0.9 * view.time))

    # On a mesh the path leads from the middle of a cell through a facet into the next cell.
    first = scene.cells[0]
    shared_counts = np.isin(scene.cells, first).sum(axis=1)
    second = scene.cells[np.flatnonzero(shared_counts == len(first) - 1)[0]]
    stops = (
        [first[:1], first[1:]] if scene.is_graph else [first, first[np.isin(first, second)], second]
    )
    path = view.place(np.array([scene.points[stop].mean(axis=0) for stop in stops]))

    def position(t):
        return [np.interp(t / view.time, np.linspace(0, 1.3, len(path)), x) for x in path.T]

    return {
        "delta": f"c * (1 + 0.3 * sin(2 * {time}) + ({time} > 0.5))",
        "fields": {"c": delta},
        "sources": [*sources, pf.PointSource(position, 0.5 * view.sign * view.rate)],
        "pressures": [replace(outlet, value=pressure)],
    }
