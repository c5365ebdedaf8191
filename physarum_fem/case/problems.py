"""From the settings of a case to its mesh or graph, and its problem. Everything is collective."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.parallel import on_root
from physarum_fem.case.schema import (
    GraphSection,
    LoadSection,
    MeshSection,
    ModelSection,
    Settings,
    SourceSection,
)
from physarum_fem.continuum.loads import ground_of
from physarum_fem.continuum.problem import Problem
from physarum_fem.continuum.sources import (
    BoundarySource,
    DensitySource,
    FixedPressure,
    PointSource,
    Source,
)
from physarum_fem.errors import InputError, located
from physarum_fem.graph import families
from physarum_fem.graph.edge_lists import read_graph
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.joining import unjoined
from physarum_fem.graph.node_values import table_inflows
from physarum_fem.graph.problem import GraphProblem
from physarum_fem.graph.supply import nodal_inflow
from physarum_fem.inputs.images import ImageField
from physarum_fem.inputs.loads import Load
from physarum_fem.inputs.rates import Rates
from physarum_fem.inputs.sites import read_inflows
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.formats.reader import read_mesh
from physarum_fem.meshing.outlines import image_mesh
from physarum_fem.meshing.refinement import refine
from physarum_fem.meshing.shapes import box_mesh, polygon_mesh

IMAGE_KEYS = ("width", "size", "threshold", "invert", "degrees")


def base_domain(mesh: MeshSection, comm: MPI.Comm) -> Domain:
    """The domain before any refinement."""
    if mesh.file is not None:
        return read_mesh(mesh.file, size=mesh.size, degrees=mesh.degrees, comm=comm)
    if mesh.image is not None:
        options = {key: getattr(mesh, key) for key in mesh.given(IMAGE_KEYS)}
        return image_mesh(mesh.image, **options, comm=comm)
    assert mesh.size is not None
    degrees = {"degrees": bool(mesh.degrees)}
    if mesh.box is not None:
        return box_mesh(mesh.box[0], mesh.box[1], mesh.size, **degrees, comm=comm)
    assert mesh.polygon is not None
    return polygon_mesh(
        mesh.polygon, mesh.size, holes=mesh.holes or (), regions=mesh.regions, **degrees, comm=comm
    )


def build_domain(mesh: MeshSection, comm: MPI.Comm) -> Domain:
    """The domain, refined as the case asks."""
    return refine(base_domain(mesh, comm), mesh.refine)


def build_problem(settings: Settings, comm: MPI.Comm) -> Problem | GraphProblem:
    """The problem of a case. A graph's is serial."""
    if settings.graph is not None:
        return graph_problem(settings, build_graph(settings.graph))
    assert settings.mesh is not None
    return mesh_problem(settings, build_domain(settings.mesh, comm))


def mesh_problem(settings: Settings, domain: Domain) -> Problem:
    """The problem of a case on a domain."""
    model = settings.model

    def sources(sections: Sequence[SourceSection]) -> list[Source]:
        numbered = enumerate(sections, 1)
        return [s for n, section in numbered for s in _mesh_sources(section, f"source {n}", domain)]

    for number, pressure in enumerate(settings.pressure, 1):
        if pressure.node is not None:
            raise InputError(
                f"pressure {number}: a mesh has no named nodes. Use boundary or where."
            )
    return Problem(
        domain,
        sources(settings.source),
        loads=_loads(settings.load, lambda sections: {"sources": sources(sections)}),
        **_law(model),
        delta=_coefficient(model.delta),
        initial=_coefficient(model.initial),
        pressures=[
            FixedPressure(p.value, boundary=p.boundary, where=p.where) for p in settings.pressure
        ],
        orthotropic=model.orthotropic,
        width=model.width,
    )


def _law(model: ModelSection) -> dict[str, Any]:
    return {key: getattr(model, key) for key in model.given(("mu", "growth", "average"))}


def _loads(
    sections: Sequence[LoadSection], arguments: Callable[[list[SourceSection]], dict[str, Any]]
) -> list[Load]:
    loads = []
    for number, section in enumerate(sections, 1):
        with located(f"load {number}"):
            own = arguments(section.source) if section.source else {}
            if own.pop("deviation", None):
                raise InputError("its sources take no deviation. That belongs under [[source]].")
            loads.append(Load(**own, **section.model_dump(exclude={"source"})))
    return loads


def _coefficient(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(value.get("image"), str):
        return ImageField(value["image"], **{key: v for key, v in value.items() if key != "image"})
    return 1.0 if value is None else value


def _mesh_sources(section: SourceSection, name: str, domain: Domain) -> Iterator[Source]:
    names, region = domain.names, section.region
    rate: Any = section.rate
    deviation = section.deviation
    if section.node is not None:
        raise InputError(f"{name}: a mesh has no named nodes. Use at = [x, y].")
    if section.at is not None:
        yield PointSource(section.at, rate, name=name, deviation=deviation)
    elif section.table is not None:
        read = partial(read_inflows, section.table, ground_of(domain))
        for place, own, each, called in on_root(domain.comm, read):
            yield PointSource(place, own, name=called, deviation=each)
    elif section.boundary is not None:
        yield BoundarySource(section.boundary, rate, name=name)
    elif section.image is not None:
        image = ImageField(section.image, invert=bool(section.invert), extent=section.extent)
        yield DensitySource(image, rate, region=region, name=name)
    elif section.density is not None:
        yield DensitySource(section.density, rate, region=region, name=name)
    elif str(region) in names.points and not names.has("region", region):
        places = names.points[str(region)]
        if rate is None:
            raise InputError(f"{name} needs a rate, since '{region}' is a set of points.")
        share = f"({rate}) / {len(places)}" if isinstance(rate, str) else rate / len(places)
        each = None if deviation is None else deviation / len(places)
        yield from (PointSource(place, share, name=name, deviation=each) for place in places)
    elif deviation is not None:
        raise InputError(
            f"{name}: only Dirac sources take a deviation, but '{region}' is no point."
        )
    elif names.has("boundary", region) and not names.has("region", region):
        raise InputError(f"{name}: '{region}' is a boundary, so write boundary in place of region.")
    else:
        yield DensitySource(1.0, rate, region=region, name=name)


def build_graph(section: GraphSection) -> Graph:
    """The graph of a case. Not collective."""
    if section.edges is not None:
        return read_graph(
            section.edges,
            nodes=section.nodes,
            merge_pairs=bool(section.merge_pairs),
            degrees=section.degrees,
        )
    if section.mesh is not None:
        return families.mesh_edges(build_domain(section.mesh, MPI.COMM_SELF))
    family: Callable[..., Graph] = getattr(families, str(section.family))
    return family(**section.model_dump(exclude={"family"}, exclude_none=True))


def graph_problem(settings: Settings, graph: Graph) -> GraphProblem:
    """The problem of a case on a graph. Not collective."""
    whole = unjoined(graph)
    own = _graph_arguments(whole, settings.source) if settings.source else {}
    pressures = {}
    for number, pressure in enumerate(settings.pressure, 1):
        with located(f"pressure {number}"):
            if pressure.node is None or isinstance(pressure.value, str):
                raise InputError("on a graph it needs a node, and a number as its value.")
            graph.index(pressure.node)
            pressures[str(pressure.node)] = pressure.value
    model = settings.model
    if isinstance(model.delta, dict) or isinstance(model.initial, dict):
        raise InputError("a graph has no regions. Give delta or initial as a column of its edges.")
    return GraphProblem(
        graph,
        **own,
        loads=_loads(settings.load, lambda sections: _graph_arguments(whole, sections)),
        **_law(model),
        delta=model.delta,
        initial=model.initial,
        pressures=pressures,
    )


def _graph_arguments(graph: Graph, sections: Sequence[SourceSection]) -> dict[str, Any]:
    """The `sources`, `density` and `deviation` that some sections add up to."""
    rates: dict[Any, Any] = {}
    deviations: dict[Any, float] = {}
    spread, volumes = np.zeros(len(graph.nodes)), graph.volumes
    for number, section in enumerate(sections, 1):
        with located(f"source {number}"):
            if section.kind == "density" and section.region is None:
                spread += _graph_density(graph, section)
                continue
            for node, rate, deviation in _graph_sources(graph, section):
                both = (rates.get(node, 0.0), rate)
                formula = any(isinstance(part, str) for part in both)
                rates[node] = "({}) + ({})".format(*both) if formula else sum(both)
                if deviation is not None:
                    deviations[node] = float(np.hypot(deviations.get(node, 0.0), deviation))
    density = (lambda x: spread / volumes) if volumes is not None and spread.any() else None
    return {"sources": rates, "density": density, "deviation": deviations}


def _graph_density(graph: Graph, section: SourceSection) -> np.ndarray:
    inflow = nodal_inflow(graph, str(section.density))
    if section.rate is None:
        return inflow
    rate = Rates([section.rate], ["it"])
    if rate.varies or not abs(inflow.sum()) > 1e-6 * np.abs(inflow).sum():
        raise InputError("on a graph, scaling a density needs a steady rate and a nonzero sum.")
    return inflow * (rate(0.0)[0] / inflow.sum())


def _graph_sources(graph: Graph, section: SourceSection) -> Iterator[tuple[Any, Any, Any]]:
    if section.node is not None:
        yield graph.nodes[graph.index(section.node)], section.rate, section.deviation
    elif section.at is not None:
        yield graph.nearest(section.at), section.rate, section.deviation
    elif section.table is not None:
        for node, rate, deviation in table_inflows(graph, section.table):
            yield graph.nodes[graph.index(node)], rate, deviation
    else:
        raise InputError("on a graph, use node, at, table or density.")
