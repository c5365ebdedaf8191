"""The outcome of a refinement study: its errors and orders, as a table and a figure."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from physarum_fem.pictures.figures import Picture
from physarum_fem.studies.orders import extrapolate, observed_orders


class Row(NamedTuple):
    """One level of a study. What is unknown is None.

    Attributes:
        h, cells: the size and the number of its cells or edges.
        power: that of its last state.
        power_error, conductance_error: relative, and in L1 for the conductance.
        power_order, conductance_order: the power of h at which that error fell to here.
    """

    h: float
    cells: int
    power: float
    power_error: float | None = None
    power_order: float | None = None
    conductance_error: float | None = None
    conductance_order: float | None = None


@dataclass(frozen=True)
class Study:
    """The levels, the power that they were measured against, and a sentence on where it is from."""

    rows: list[Row]
    reference: float | None
    note: str
    unit: str = "cells"

    def __str__(self) -> str:
        formats = ("{:.4g}", "{}", "{:.8g}", "{:.2e}", "{:.2f}", "{:.2e}", "{:.2f}")
        headings = ("h", self.unit, "power", "error", "order", "error of D", "order")
        columns = [
            [heading, *("" if value is None else form.format(value) for value in values)]
            for heading, form, values in zip(
                headings, formats, zip(*self.rows, strict=True), strict=True
            )
            if any(value is not None for value in values)
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
        return "\n".join([*lines, self.note])

    def figure(self) -> Figure:
        """The errors against h on logarithmic axes, or the power if there are no errors."""
        figure = Picture(figsize=(6, 4.5), dpi=150, layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log", xlabel="h", ylabel="relative error")
        for label, name in (("power", "power"), ("conductance (L1)", "conductance")):
            points = [
                (row.h, error) for row in self.rows if (error := getattr(row, f"{name}_error"))
            ]
            if len(points) > 1:
                order = np.polyfit(*np.log(points).T, 1)[0]  # type: ignore[call-overload]
                axes.plot(*np.transpose(points), "o-", label=f"{label}, slope {order:.2f}")
        sizes, powers = [row.h for row in self.rows], [row.power for row in self.rows]
        if not axes.lines:
            axes.set(ylabel="power", yscale="log" if min(powers) > 0 else "linear")
            axes.plot(sizes, powers, "o-", label="power")
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        axes.set_xticks([], minor=True)
        axes.grid(which="both", alpha=0.3)
        axes.legend()
        return figure


def assess(rows: list[Row], exact: float | None, has_limit: bool) -> Study:
    """The study of some levels, against an exact power if there is one."""
    sizes, powers = [row.h for row in rows], [row.power for row in rows]
    reference, note = _reference(sizes, powers, exact, has_limit)
    errors: list[float | None] = [None] * len(rows)
    if reference is not None:
        errors = [abs(power - reference) / (abs(reference) or 1.0) for power in powers]
    # Orders from an extrapolated limit would partly be assumed; those of the differences are seen.
    steps = [None, *np.abs(np.diff(powers)).tolist()]
    orders = observed_orders(sizes, steps if exact is None and has_limit else errors)
    field_orders = observed_orders(sizes, [row.conductance_error for row in rows])
    assessed = [
        row._replace(
            power_error=errors[n], power_order=orders[n], conductance_order=field_orders[n]
        )
        for n, row in enumerate(rows)
    ]
    return Study(assessed, reference, note)


def _reference(
    sizes: list[float], powers: list[float], exact: float | None, has_limit: bool
) -> tuple[float | None, str]:
    if not has_limit:
        cause = "without a width, tubes narrow to one cell as h falls"
        return exact, f"For mu > 1 no limit is expected: {cause}."
    if exact is not None:
        return exact, f"Errors are against the exact power {exact:.10g}."
    if len(powers) < 3:
        return None, "Without an exact power, errors need three levels."
    if (limit := extrapolate(sizes, powers)) is None:
        return None, "The last three powers do not close in on a limit. Add levels."
    return limit, f"Errors are estimates, against Richardson's extrapolation to {limit:.8g}."
