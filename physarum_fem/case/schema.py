"""The schema of a case file, as Pydantic models. docs/case-file.md explains each key.

A validator's ValueError is the predicate of a sentence. `syntax` puts the dotted key in front of
it, as in "model.delta must be positive, not 0."
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from physarum_fem.case.value_types import (
    Background,
    Coefficient,
    Corners,
    Count,
    Direction,
    EndTime,
    File,
    Formula,
    Formulas,
    InitialValue,
    Name,
    NotNegative,
    Point,
    Position,
    Positive,
    Resistance,
    Ring,
    Section,
    Tolerance,
)
from physarum_fem.output.records import HISTORY_COLUMNS
from physarum_fem.state import INTEGRABLE_FIELDS

# The keys of [solve] that ask for adaptive refinement.
GOALS = ("accuracy", "resolution")
# The keys that say how the `image` of a mesh or a graph is read.
IMAGE_OPTIONS = ("width", "threshold", "invert")
# The keys, in any section, whose value is the path of a file.
FILE_KEYS = ("file", "image", "table", "edges", "nodes", "pairs", "trips", "boundaries")


class MeshSection(Section):
    """The section [mesh], or [graph.mesh] for a graph of a mesh's edges."""

    file: File | None = None
    boundaries: File | None = None
    polygon: Ring | None = None
    holes: list[Ring] | None = None
    regions: dict[str, Ring] | None = None
    box: Corners | None = None
    image: File | None = None
    width: Positive | None = None
    threshold: NotNegative | None = None
    invert: bool | None = None
    size: Positive | None = None
    degrees: bool | None = None
    refine: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        main_key = self.one_of("file", "polygon", "box", "image")
        needed = [main_key, "size"] if main_key in ("polygon", "box") else [main_key]
        optional = ["size", "refine", "degrees"]
        if main_key == "file":
            optional += ["boundaries"]
        elif main_key == "polygon":
            optional += ["holes", "regions"]
        elif main_key == "image":
            optional += IMAGE_OPTIONS
        self.allow(f"'{main_key}'", needed, optional)
        return self


# The families of graphs, each with the keys that it needs.
FAMILY_KEYS = {
    "ring": [],
    "tee": [],
    "binary_tree": ["depth"],
    "square_lattice": ["divisions"],
    "triangular_lattice": ["divisions"],
    "stencil_lattice": ["divisions", "radius"],
    "jittered_lattice": ["divisions"],
    "mesh_edges": ["mesh"],
}
# The further keys that a family accepts.
FAMILY_OPTIONS = {
    "ring": ["lengths"],
    "tee": ["lengths"],
    "jittered_lattice": ["box", "seed", "nodes", "degrees"],
}
# The number of edges, and so of `lengths`, of the families that take that key.
FAMILY_EDGE_COUNTS = {"ring": 2, "tee": 3}


class GraphSection(Section):
    """The section [graph]."""

    edges: File | None = None
    nodes: File | None = None
    image: File | None = None
    width: Positive | None = None
    threshold: Tolerance | None = None
    invert: bool | None = None
    merge_pairs: bool | None = None
    degrees: bool | None = None
    family: Literal[*FAMILY_KEYS] | None = None  # type: ignore[valid-type]
    lengths: list[Positive] | None = None
    depth: Count | None = None
    divisions: Count | None = None
    radius: Count | None = None
    box: Corners | None = None
    seed: Annotated[int, Field(ge=0)] | None = None
    mesh: MeshSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        main_key = self.one_of("edges", "family", "image")
        if main_key == "edges":
            self.allow("'edges'", ["edges"], ["nodes", "merge_pairs", "degrees"])
        elif main_key == "image":
            self.allow("'image'", ["image"], IMAGE_OPTIONS)
        else:
            self._check_family(str(self.family))
        return self

    def _check_family(self, family: str) -> None:
        needed = ["family", *FAMILY_KEYS[family]]
        self.allow(f"the family {family}", needed, FAMILY_OPTIONS.get(family, []))
        if self.mesh is not None and self.mesh.boundaries is not None:
            raise ValueError("has no use for mesh.boundaries, since a graph has no facets")
        if self.lengths is not None and len(self.lengths) != FAMILY_EDGE_COUNTS[family]:
            raise ValueError(f"with the family {family} needs {FAMILY_EDGE_COUNTS[family]} lengths")


class TensorSection(Section):
    """The section [model.tensor]."""

    gamma: Positive
    alpha: Positive = 1.0
    eps: NotNegative = 0.0
    diffusion: NotNegative = 0.0


class ModelSection(Section):
    """The section [model]. `delta` and `initial` default to a graph's own values, or else to 1."""

    mu: Positive | None = None
    growth: str | None = None
    average: Literal["rms", "growth"] | None = None
    delta: Coefficient | None = None
    background: Background = None
    initial: InitialValue = None
    orthotropic: bool = False
    width: Positive | None = None
    direction: Direction = None
    anisotropy: Coefficient | None = None
    periodic: list[Literal["x", "y", "z"]] | None = None
    leak: Positive | None = None
    adaptation: str | None = None
    tensor: TensorSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.growth is not None and self.mu is not None:
            raise ValueError("has both growth and mu, which stands for the growth q^mu; remove one")
        for whole in self.given(["tensor", "adaptation"]):
            others = self.given(
                key for key in ("mu", "growth", "delta", "adaptation") if key != whole
            )
            if others:
                raise ValueError(
                    f"has both {others[0]} and {whole}, which states the whole rate of change; "
                    "remove one"
                )
        if isinstance(self.initial, list) and self.tensor is None:
            raise ValueError("has a tensor as initial, which needs the section [model.tensor]")
        return self


# The keys that each define a type of source, with the further keys that the type accepts.
SOURCE_TYPE_OPTIONS = {
    "at": ["deviation"],
    "node": ["deviation"],
    "every_node": ["deviation", "rate"],
    "table": [],
    "boundary": ["density", "rate"],
    "image": ["invert", "extent", "region", "rate"],
    "density": ["region", "rate"],
    "region": ["rate", "deviation"],
}


class SourceSection(Section):
    """One section [[source]] or [[load.source]]."""

    at: Position = None
    node: Name | None = None
    every_node: Literal[True] | None = None
    table: File | None = None
    boundary: Name | None = None
    image: File | None = None
    invert: bool | None = None
    extent: Corners | None = None
    density: Formula | None = None
    region: Name | None = None
    rate: Formula | None = None
    deviation: NotNegative | None = None

    @property
    def kind(self) -> str:
        """The key that defines the type of this source."""
        # Beside a key of another type, `region` only confines the source.
        other_types = [key for key in SOURCE_TYPE_OPTIONS if key != "region"]
        if self.boundary is not None:
            # Beside `boundary`, a density is the profile of its inflow.
            other_types.remove("density")
        if self.given(other_types):
            return self.one_of(*other_types)
        return self.one_of(*SOURCE_TYPE_OPTIONS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        main_key = self.kind
        needs_rate = {
            "at": True,
            "node": True,
            "every_node": self.deviation is None,
            "boundary": self.density is None,
        }.get(main_key, False)
        needed = [main_key, "rate"] if needs_rate else [main_key]
        self.allow(f"'{main_key}'", needed, SOURCE_TYPE_OPTIONS[main_key])
        return self


class LoadSection(Section):
    """One section [[load]]."""

    weight: NotNegative = 1.0
    source: Annotated[list[SourceSection], Field(min_length=1)] | None = None
    pairs: File | None = None
    trips: File | None = None
    rate: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        main_key = self.one_of("source", "pairs", "trips")
        optional = ["weight", "rate"] if main_key == "pairs" else ["weight"]
        self.allow(f"'{main_key}'", [main_key], optional)
        return self


class PressureSection(Section):
    """One section [[pressure]], which is a Dirichlet or a Robin condition."""

    boundary: Name | None = None
    where: str | None = None
    region: Name | None = None
    node: Name | None = None
    at: Point | None = None
    value: Formula = 0.0
    resistance: Resistance = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("boundary", "where", "region", "node", "at")
        return self


class ProbeSection(Section):
    """One section [[probe]], which is a column of history.csv."""

    name: str
    outflow: Name | None = None
    field: Literal[*INTEGRABLE_FIELDS] | None = None  # type: ignore[valid-type]
    at: Point | None = None
    region: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.name.isprintable() and self.name.strip() == self.name != ""):
            raise ValueError(
                f"needs a name of printable characters with no space at its ends, not {self.name!r}"
            )
        if self.name in HISTORY_COLUMNS:
            raise ValueError(f"has the name '{self.name}', which history.csv uses already")
        if self.one_of("outflow", "field") == "outflow":
            self.allow("'outflow'", ["name", "outflow"], [])
        elif self.at is not None:
            self.allow("'at'", ["name", "field", "at"], [])
        return self


class SolveSection(Section):
    """The section [solve]."""

    until: EndTime = "steady"
    tolerance: Tolerance | None = None
    step_tolerance: Tolerance | None = None
    max_step: Positive | None = None
    max_iterations: Count | None = None
    bounds: bool = False
    accuracy: Tolerance | None = None
    resolution: Positive | None = None
    remesh: bool | None = None
    max_cells: Count | None = None
    modes: Count | None = None
    linear_solver: Literal["direct", "multigrid"] | None = None
    petsc: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.until == "steady":
            unused = self.given(["max_step"])
        else:
            unused = self.given(["step_tolerance", "max_iterations", *GOALS])
        if unused:
            raise ValueError(f"with until = {self.until!r} has no use for {unused[0]}; remove it")
        if self.max_cells and not self.given(GOALS):
            raise ValueError("has no use for max_cells without accuracy or resolution")
        if self.remesh and not self.accuracy:
            raise ValueError("has no use for remesh without accuracy")
        return self


class OutputSection(Section):
    """The section [output]."""

    every: Positive | None = None
    network: bool = False
    optimise: bool = False
    measures: bool = False
    picture: bool = True
    checkpoint: NotNegative = 60.0


class ExactSection(Section):
    """The section [exact], with the exact solution for a refinement study."""

    power: float | None = None
    conductance: Formulas | None = None
    pressure: Formula | None = None
    flux: Formulas | None = None


class Settings(Section):
    """A whole case file."""

    mesh: MeshSection | None = None
    graph: GraphSection | None = None
    model: ModelSection = ModelSection()
    source: list[SourceSection] = []  # noqa: RUF012 (pydantic copies a default)
    load: list[LoadSection] = []  # noqa: RUF012 (pydantic copies a default)
    pressure: list[PressureSection] = []  # noqa: RUF012 (pydantic copies a default)
    probe: list[ProbeSection] = []  # noqa: RUF012 (pydantic copies a default)
    solve: SolveSection = SolveSection()
    output: OutputSection = OutputSection()
    exact: ExactSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("mesh", "graph")
        if self.source and self.load:
            raise ValueError("has both [[source]] and [[load]]. Put steady sources into every load")
        names = [probe.name for probe in self.probe]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"has two probes with the name '{repeated[0]}'")
        goals = self.solve.given(GOALS)
        if goals and self.output.every:
            raise ValueError(
                f"cannot have both solve.{goals[0]} and output.every, as the mesh changes"
            )
        if self.output.optimise and not self.output.network:
            raise ValueError("needs output.network = true, to have a network to optimise")
        return self
