"""The progress display of a run, and its final report.

Progress is shown as a bar on a terminal, and as plain lines in a log.
"""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from physarum_fem.cli.streams import TERMINAL_WIDTH_VARIABLE, has_terminal
from physarum_fem.plotting.display.progress import SECONDS_BETWEEN_LINES, fraction_done, status_line


@contextmanager
def progress(until: Any, tolerance: float, *, visible: bool) -> Iterator[Callable[[Any], None]]:
    """A monitor that shows the progress at each state of a run.

    Args:
        until: the end time, or "steady".
        tolerance: the residual at which a steady solve ends.
        visible: whether this rank shows anything.
    """
    if not visible:
        yield lambda state: None
    elif has_terminal():
        end_time = None if until == "steady" else until
        with _progress_bar(end_time, tolerance) as monitor:
            yield monitor
    else:
        yield _line_printer()


@contextmanager
def _progress_bar(end_time: float | None, tolerance: float) -> Iterator[Callable[[Any], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    width = int(os.environ.get(TERMINAL_WIDTH_VARIABLE, 0)) or None
    console = Console(force_terminal=True, width=width)
    description = TextColumn("{task.description}")
    columns = (BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), description)
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("setting up", total=1.0)

        def update(state: Any) -> None:
            fraction = fraction_done(state, end_time, tolerance)
            bar.update(task, completed=fraction, description=status_line(state))

        yield update


def _line_printer() -> Callable[[Any], None]:
    """A monitor that prints the first state, and then one line in `SECONDS_BETWEEN_LINES`."""
    next_line_time = 0.0

    def print_line(state: Any) -> None:
        nonlocal next_line_time
        if time.monotonic() >= next_line_time:
            next_line_time = time.monotonic() + SECONDS_BETWEEN_LINES
            print(status_line(state), flush=True)

    return print_line


def report(summary: Mapping[str, Any], folder: Path, element_noun: str) -> str:
    """The final report of a run. `element_noun` is "cells" or "edges"."""
    ending = "Converged" if summary["status"] == "converged" else f"Reached t = {summary['time']:g}"
    lines = [
        f"{ending} on {summary['cells']} {element_noun} in {summary['seconds']['solve']:.2f} s "
        f"({summary['linear_solves']} linear solves).",
        f"  power       {_power_text(summary)}",
    ]
    if summary.get("bounds"):
        lower, upper = summary["bounds"]
        lines.append(f"  exact power between {lower:.8g} and {upper:.8g}, guaranteed")
    if summary.get("estimate"):
        lower, upper = summary["estimate"]
        lines.append(
            f"  exact power between {lower:.8g} and {upper:.8g}, estimated, not guaranteed"
        )
    if summary.get("network"):
        lines.append(f"  network     {_network_text(summary['network'])}")
    if summary.get("measures"):
        lines.append(f"  measures    {_measures_text(summary['measures'])}")
    for name, value in summary.get("probes", {}).items():
        text = "not finite" if value is None else f"{value:.8g}"
        lines.append(f"  probe       {name} = {text}")
    picture = folder / "conductance.png"
    if picture.exists():
        lines.append(f"  picture     {picture}")
    lines.append(f"  ParaView    {folder / 'fields.xdmf'}")
    return "\n".join(lines)


def _power_text(summary: Mapping[str, Any]) -> str:
    text = f"{summary['power']:.8g}"
    if summary.get("modes"):
        text += f", approximate, from {summary['modes']} random combinations of the loads"
    return text


def _network_text(network: Mapping[str, Any]) -> str:
    text = "length {length:.6g}, {junctions} junctions, {loops} loops".format(**network)
    if "cost" in network:
        text += f", cost {network['cost']:.6g}"
    if "extracted_cost" in network:
        text += f" ({network['extracted_cost']:.6g} as extracted)"
    return text


def _measures_text(measures: Mapping[str, float | None]) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {value:.4g}"
        for name, value in measures.items()
        if value is not None
    )
