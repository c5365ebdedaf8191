"""How far a solve has come, in figures, in words, and as a bar in a notebook."""

import math
import sys
import time
from collections.abc import Iterator
from typing import Any

# A cell shows a bar once it has been solving for so many seconds, and renews it so often.
PATIENCE, RENEWAL = 1.0, 0.2


def share_done(state: Any, until: float | None, tolerance: float) -> float:
    """The share of the time, or for a steady solve of the residual's powers of ten."""
    if until is not None:
        return float(state.time / until)
    residual = max(state.residual, tolerance)
    return min(math.log(residual) / math.log(tolerance), 1.0) if residual < 1 else 0.0


def status_line(state: Any) -> str:
    """Where a solve is."""
    where = f"solve {state.linear_solves}" if state.time is None else f"t = {state.time:.4g}"
    return f"{where}: power {state.power:.6g}, residual {state.residual:.1e}"


class _Bar:
    """The one bar of a cell, which all its solves share, so that a sweep shows progress too."""

    current: "_Bar | None" = None

    def __init__(self, cell: int) -> None:
        self.cell, self._due = cell, time.monotonic() + PATIENCE
        self._display: Any = None
        self._is_shown = False

    def show(self, state: Any, until: float | None, tolerance: float) -> None:
        if time.monotonic() >= self._due:
            self._due, line = time.monotonic() + RENEWAL, status_line(state)
            bar = f'<progress value="{share_done(state, until, tolerance):.3f}"></progress> {line}'
            self._is_shown = True
            if self._display is None:
                self._display = sys.modules["IPython.display"].DisplayHandle()
                self._display.display({"text/html": bar, "text/plain": line}, raw=True)
            else:
                self._display.update({"text/html": bar, "text/plain": line}, raw=True)

    def clear(self) -> None:
        if self._is_shown:
            self._is_shown = False
            self._display.update({"text/plain": ""}, raw=True)


def in_notebook[S](states: Iterator[S], until: float | None, tolerance: float) -> Iterator[S]:
    """The same states, with a bar for as long as they come, if this is a notebook's kernel."""
    shell: Any = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if not hasattr(shell, "kernel"):
        yield from states
        return
    bar = None
    try:
        for state in states:
            if _Bar.current is None or _Bar.current.cell != shell.execution_count:
                _Bar.current = _Bar(shell.execution_count)
            bar = _Bar.current
            bar.show(state, until, tolerance)
            yield state
    finally:
        if bar is not None:
            bar.clear()
