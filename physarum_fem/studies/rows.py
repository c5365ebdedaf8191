"""The row of a refinement study for one level."""

from typing import Any, NamedTuple, Self


class _LeadingColumns(NamedTuple):
    h: float
    cells: int
    power: float
    power_error: float | None = None
    power_order: float | None = None
    conductance_error: float | None = None
    conductance_order: float | None = None


class Row(_LeadingColumns):
    """One level of a refinement study. What is unknown is None.

    Args:
        leading, columns: the attributes, by position and by name.

    Attributes:
        h: the mean diameter of the cells, or the mean length of the edges, in the mesh's unit.
        cells: the number of cells or edges.
        power: the power of the level's last state, as a rate times a pressure.
        power_error: the relative error of the power, against the study's `reference`. It is the
            absolute error if the reference is zero.
        power_order: the observed order of the power in h, up to this level.
        conductance_error, conductance_order: other names for `conductance_vs_means` and its order.
            Without an exact conductance, they are `conductance_change` and its order.
        conductance_L1, conductance_L2: the error of the conductance in these norms.
        pressure_L2: the error of the pressure. In each component without a fixed pressure, both
            pressures are first shifted to the mean zero.
        pressure_H1: the error of the pressure in the broken H1 seminorm. That is the L2 norm of the
            gradient, which is taken on each cell.
        flux_L2: the error of the flux.
        conductance_vs_means: the L1 distance of the conductance from the mean of the exact one on
            each cell, or from its value at the middle of each edge.
        conductance_change: without an exact conductance, the L1 distance from the level before.
        conductance_L1_order, conductance_L2_order, pressure_L2_order, pressure_H1_order: the
            observed order of each error, from the level before to this one.
        flux_L2_order, conductance_vs_means_order, conductance_change_order: likewise.
        tolerance: the tolerance to which the level was solved.

    Each error of a field is relative to the same norm of the exact field, or absolute if that norm
    is zero. As a tuple, a row has the attributes up to `conductance_order`.

    Example:
        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.25)
        >>> ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
        >>> row = pf.converge(pf.Problem(square, ends, mu=0.5), levels=2).rows[-1]
        >>> row.cells, round(row.h, 3), round(row.power, 3)
        (128, 0.177, 1.0)
    """

    conductance_L1: float | None = None
    conductance_L1_order: float | None = None
    conductance_L2: float | None = None
    conductance_L2_order: float | None = None
    pressure_L2: float | None = None
    pressure_L2_order: float | None = None
    pressure_H1: float | None = None
    pressure_H1_order: float | None = None
    flux_L2: float | None = None
    flux_L2_order: float | None = None
    conductance_vs_means: float | None = None
    conductance_vs_means_order: float | None = None
    conductance_change: float | None = None
    conductance_change_order: float | None = None
    tolerance: float | None = None

    def __new__(cls, *leading: Any, **columns: Any) -> Self:
        further = {name: columns.pop(name) for name in cls.__annotations__ if name in columns}
        row = super().__new__(cls, *leading, **columns)
        vars(row).update(further)
        return row

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ROW_COLUMNS}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**(self._asdict() | changes))

    def __repr__(self) -> str:
        known = [f"{name}={value!r}" for name, value in self._asdict().items() if value is not None]
        return f"Row({', '.join(known)})"


ROW_COLUMNS = (*Row._fields, *Row.__annotations__)
