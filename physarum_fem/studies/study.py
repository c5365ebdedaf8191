"""The result of a refinement study: its errors and orders, as a table, sentences and a figure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from physarum_fem.plotting.drawing.figures import Picture
from physarum_fem.studies.limit_checks import LimitCheck
from physarum_fem.studies.orders import (
    LimitEstimate,
    estimate_limit,
    observed_orders,
    three_level_orders,
)
from physarum_fem.studies.rows import Row
from physarum_fem.studies.tolerances import Tolerances

# The columns with the errors of the fields by quadrature. Each has a column of orders beside it.
FIELD_ERROR_COLUMNS = ("conductance_L1", "conductance_L2", "pressure_L2", "pressure_H1", "flux_L2")
# The printed table continues in a new block beyond this number of characters, as in a terminal.
MAX_TABLE_WIDTH = 80
# Each curve of the figure has its own marker, since curves may lie on top of each other.
ERROR_CURVE_MARKERS = "oDs^vx+"

NOT_ASYMPTOTIC_ADVICE = "the levels are not yet in the asymptotic range. Add finer ones."
NEGATIVE_LIMIT_REASON = (
    "No limit is given, because the last three powers extrapolate to a negative number, and a "
    f"power cannot be negative. Either the power tends to zero, or {NOT_ASYMPTOTIC_ADVICE}"
)


class _Errors(NamedTuple):
    """One kind of error, with its value and its order on each level."""

    name: str
    sizes: list[float]
    values: list[float | None]
    orders: list[float | None]

    @staticmethod
    def of(rows: list[Row], name: str, value_column: str, order_column: str) -> "_Errors":
        """The errors in two columns of the rows."""
        columns = ("h", value_column, order_column)
        return _Errors(name, *([getattr(row, column) for row in rows] for column in columns))

    def lines(self) -> list[str]:
        """The heading and the entries of its two columns in the printed table."""
        return _side_by_side(
            _column(self.name, ".2e", self.values), _column("order", ".2f", self.orders)
        )

    def plot(self, axes: Axes, marker: str) -> None:
        """Plot the errors against h, if at least two of them are not zero."""
        points = [(h, error) for h, error in zip(self.sizes, self.values, strict=True) if error]
        if len(points) < 2:
            return
        order = self.orders[-1]
        label = self.name if order is None else f"{self.name}, order {order:.2f}"
        axes.plot(*np.transpose(points), marker=marker, label=label)


def _column(heading: str, spec: str, values: Sequence[float | None]) -> list[str]:
    """The lines of a column, all of one width. There are none if it has no value."""
    if all(value is None for value in values):
        return []
    entries = [heading, *("" if value is None else format(value, spec) for value in values)]
    width = max(map(len, entries))
    return [entry.rjust(width) for entry in entries]


def _side_by_side(*columns: list[str]) -> list[str]:
    return ["  ".join(line) for line in zip(*filter(None, columns), strict=True)]


@dataclass(frozen=True)
class Study:
    """The result of `converge`. Printing it shows a table and the note. What is unknown is None.

    Attributes:
        rows: a `Row` for each level, from coarse to fine.
        reference: the power against which the errors are measured. It is the exact power if that
            is given, and otherwise the limit.
        note: the conclusions, in sentences.
        unit: "cells" or "edges".
        limit: the Richardson extrapolation of the power from the last three levels.
        uncertainty: how far the exact power may lie from the power of the last level, by Roache's
            grid convergence index. It is an estimate, in the unit of the power.
        asymptotic: whether the order has settled, as the extrapolation assumes.
        between_levels: whether each conductance was compared with the level before, and not with
            an exact conductance.
        states: with `keep_states`, the last state of each level, in the order of the rows.

    Example:
        The exact flux is sin(pi x)^2, so the exact power is 4 / (3 pi) = 0.4244.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=1 / 8)
        >>> problem = pf.Problem(square, [pf.DensitySource("pi * sin(2*pi*x)")], mu=0.5)
        >>> study = pf.converge(problem, levels=3)
        >>> [row.cells for row in study.rows]
        [128, 512, 2048]
        >>> abs(study.limit - 0.4244) < study.uncertainty < 0.01
        True
    """

    rows: list[Row]
    reference: float | None
    note: str
    unit: str = "cells"
    limit: float | None = None
    uncertainty: float | None = None
    asymptotic: bool | None = None
    between_levels: bool = False
    states: list[Any] | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        sizes = _column("h", ".4g", [row.h for row in self.rows])
        first = _side_by_side(
            sizes,
            _column(self.unit, "", [row.cells for row in self.rows]),
            _column("power", ".8g", [row.power for row in self.rows]),
            _Errors.of(self.rows, "error", "power_error", "power_order").lines(),
        )
        blocks = [first]
        for lines in filter(None, (errors.lines() for errors in self._field_errors)):
            wider = _side_by_side(blocks[-1], lines)
            if len(wider[0]) <= MAX_TABLE_WIDTH:
                blocks[-1] = wider
            else:
                blocks.append(_side_by_side(sizes, lines))
        table = "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks)
        return f"{table}\n{self.note}"

    def figure(self) -> Figure:
        """Plot the errors against h on logarithmic axes. Without errors, plot the power.

        Returns:
            A Matplotlib figure, whose title states the limit. It needs no display.
        """
        figure = Picture(figsize=(6, 4.5), dpi=150, layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log", xlabel="h", ylabel="relative error")
        axes.set_title(self._title, fontsize="medium")
        series = [_Errors.of(self.rows, "power", "power_error", "power_order"), *self._field_errors]
        for errors, marker in zip(series, ERROR_CURVE_MARKERS, strict=True):
            errors.plot(axes, marker)
        has_errors = len(axes.lines) > 0
        sizes = [row.h for row in self.rows]
        if not has_errors:
            powers = [row.power for row in self.rows]
            axes.set(ylabel="power", yscale="log" if min(powers) > 0 else "linear")
            axes.plot(sizes, powers, "o-", label="power")
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        axes.set_xticks([], minor=True)
        axes.grid(which="both", alpha=0.3)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
        return figure

    @property
    def _field_errors(self) -> list[_Errors]:
        # The rows of an old pickle have this distance only under its old name.
        name = "conductance_change" if self.between_levels else "conductance_vs_means"
        distances = _Errors.of(self.rows, name, "conductance_error", "conductance_order")
        errors = [
            _Errors.of(self.rows, each, each, f"{each}_order") for each in FIELD_ERROR_COLUMNS
        ]
        return [distances, *errors]

    @property
    def _title(self) -> str:
        if self.limit is None:
            return "no limit found"
        title = f"estimated limit {self.limit:.6g} \N{PLUS-MINUS SIGN} {self.uncertainty:.2g}"
        if self.asymptotic is None:
            return f"{title}, if asymptotic"
        return title if self.asymptotic else f"{title}, not yet asymptotic"


def assess(
    rows: list[Row], exact: float | None, check: LimitCheck, tolerances: Tolerances
) -> Study:
    """The study of some solved levels, with the errors, the orders and the limit of their power.

    Args:
        exact: the exact power, if it is known.
    """
    powers = [row.power for row in rows]
    # The limit comes from the last three levels.
    noise = max(tolerances.power_noise(row.tolerance or tolerances.loosest) for row in rows[-3:])
    orders, limit = _orders_and_limit(rows, exact, check, noise)

    reason = check.reason
    if limit.value is not None and limit.value < -noise * max(powers):
        reason = NEGATIVE_LIMIT_REASON
        limit = LimitEstimate(asymptotic=False)
    elif limit.value is not None and limit.value < 0:
        limit = limit._replace(value=0.0)

    reference = limit.value if exact is None else exact
    errors: list[float | None] = [None] * len(rows)
    # A limit that is simply the last power says nothing about the errors.
    if reference is not None and (exact is not None or reference != powers[-1]):
        errors = [abs(power - reference) / (abs(reference) or 1.0) for power in powers]
    assessed = [
        row._replace(power_error=error, power_order=order)
        for row, error, order in zip(rows, errors, orders, strict=True)
    ]
    note = _note(assessed, exact, limit) if reason is None else reason
    return Study(
        assessed,
        reference,
        "\n".join([note, *_sentences_on_tolerance(rows[-1], tolerances)]).strip(),
        limit=limit.value,
        uncertainty=limit.uncertainty,
        asymptotic=limit.asymptotic,
    )


def _orders_and_limit(
    rows: list[Row], exact: float | None, check: LimitCheck, noise: float
) -> tuple[list[float | None], LimitEstimate]:
    sizes = [row.h for row in rows]
    powers = [row.power for row in rows]
    orders: list[float | None] = [None] * len(rows)
    limit = LimitEstimate()
    if check.reason is None:
        # Errors against an extrapolated limit would partly assume their own order, so the orders
        # come from the differences between the levels.
        orders = three_level_orders(sizes, powers, noise)
        limit = estimate_limit(sizes, powers, orders, noise, is_smooth=check.is_smooth)
    if exact is not None:
        errors = [abs(power - exact) for power in powers]
        significant = [error if error > noise * abs(exact) else None for error in errors]
        orders = observed_orders(sizes, significant)
        if check.reason is None and not _contradicts(limit, powers[-1], exact):
            limit = estimate_limit(sizes, powers, orders, noise, is_smooth=check.is_smooth)
    return orders, limit


def _contradicts(limit: LimitEstimate, last_power: float, exact: float) -> bool:
    """Whether the levels converge to a value that is clearly not the exact power."""
    if limit.value is None or limit.uncertainty is None:
        return False
    return min(abs(last_power - exact), abs(limit.value - exact)) > limit.uncertainty


def _note(rows: list[Row], exact: float | None, limit: LimitEstimate) -> str:
    sentences = [
        *_sentences_on_errors(rows, exact, limit),
        *_sentences_on_limit(rows[-1].power, limit),
        *_sentences_on_order(rows, limit),
    ]
    return "\n".join(sentences)


def _sentences_on_tolerance(row: Row, tolerances: Tolerances) -> Iterator[str]:
    tolerance = row.tolerance or tolerances.loosest
    if tolerance < tolerances.loosest:
        yield f"As the errors fell, the solver's tolerance was tightened to {tolerance:.2g}."
    errors = (getattr(row, name) for name in (*FIELD_ERROR_COLUMNS, "conductance_vs_means"))
    solver_error = tolerances.field_error(tolerance)
    if any(error and error < solver_error for error in errors):
        yield f"An error of a field below {solver_error:.0e} may come from the solver."


def _sentences_on_errors(
    rows: list[Row], exact: float | None, limit: LimitEstimate
) -> Iterator[str]:
    if exact is not None:
        yield f"Errors are against the exact power {exact:.10g}."
        if _contradicts(limit, rows[-1].power, exact):
            yield "The levels seem to tend elsewhere. Check that the exact power is this problem's."
    elif len(rows) < 3:
        yield "Without an exact power, errors need three levels."
    if limit.value == rows[-1].power:
        yield "The last three powers agree within the solver's tolerance. A tighter one shows more."
    elif limit.value is not None and exact is None:
        yield f"Errors are estimates, against Richardson's extrapolation to {limit.value:.8g}."


def _sentences_on_limit(last_power: float, limit: LimitEstimate) -> Iterator[str]:
    if limit.uncertainty is None:
        return
    if limit.value is None:
        yield (
            "The powers oscillate with a falling amplitude. The last power is accurate to about "
            f"+- {limit.uncertainty:.2g}."
        )
    else:
        percent = 100 * limit.uncertainty / (abs(last_power) or 1.0)
        yield (
            f"The limit is {limit.value:.8g} +- {limit.uncertainty:.2g}, by a grid convergence "
            f"index (GCI) of {percent:.2g}%."
        )


def _sentences_on_order(rows: list[Row], limit: LimitEstimate) -> Iterator[str]:
    if len(rows) < 3 or limit.asymptotic:
        return
    orders = [f"{row.power_order:.2f}" for row in rows[-2:] if row.power_order is not None]
    observed = " to ".join(orders)
    if limit.value is None:
        yield f"The last three powers do not approach a limit, so {NOT_ASYMPTOTIC_ADVICE}"
    elif not orders:
        yield "An error within the solver's tolerance has no order. A tighter one shows more."
    elif limit.asymptotic is None:
        yield f"One order, {observed}, cannot show that this is the asymptotic range. Add a level."
    else:
        verb = "is" if len(orders) == 1 else "goes from"
        yield f"The order {verb} {observed}, so {NOT_ASYMPTOTIC_ADVICE}"
