"""Solving a case while its folder is kept up to date."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from physarum_fem.case.finishing import finish
from physarum_fem.case.loading import Case
from physarum_fem.case.resuming import Beginning
from physarum_fem.continuum import adapting
from physarum_fem.continuum.adapting import Level
from physarum_fem.errors import ConvergenceError, InputError, PhysarumError, tell
from physarum_fem.output.checkpoint import write_checkpoint
from physarum_fem.output.records import History, write_summary
from physarum_fem.output.series import Series
from physarum_fem.output.storage import Dealer, write_text
from physarum_fem.parallel import anywhere, on_root
from physarum_fem.solve import states_of
from physarum_fem.solvers import routes
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Model, State

WORK = ("linear_solves", "factorisations", "krylov_iterations")
type Monitor = Callable[[State[Any]], object]


@dataclass(frozen=True)
class RunResult:
    """The folder of a run and its summary. For a graph only rank 0 has the last `state`."""

    folder: Path
    summary: dict[str, Any]
    state: Any


class Stop:
    """Notes the signals that ask a run to end, once it has something to save."""

    def __enter__(self) -> Self:
        self.asked = False
        self._before: dict[int, Any] = {}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def arm_if(self, wanted: bool) -> None:
        """From now on, note the signals rather than die of them."""
        if wanted and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
                self._before[number] = signal.signal(number, self._note)

    def _note(self, *_: object) -> None:
        self.asked = True


class Recorder:
    """Takes the states of a run as they come. All methods are collective."""

    def __init__(
        self, case: Case, path: Path, beginning: Beginning, started: float, ranks: int
    ) -> None:
        self._case, self._path, self._beginning, self._ranks = case, path, beginning, ranks
        self._comm, self._settings, counters = case.comm, case._settings, beginning.counters
        self._workspace = replace(
            case._workspace(), **{name: counters.get(name, 0) for name in WORK}
        )
        self._iteration: int = counters.get("iterations", 0)
        self._levels = [Level(*level) for level in counters.get("levels", [])]
        self._seconds = {"setup": time.perf_counter() - started, "solve": 0.0, "output": 0.0}
        for name, before in counters.get("seconds", {}).items():
            self._seconds[name] += before
        self._checkpointed = -math.inf if self._settings.output.every else time.monotonic()
        with self._timing("output"):
            on_root(self._comm, lambda: (path / "summary.json").unlink(missing_ok=True))
            self._history = on_root(self._comm, lambda: History(path, self._iteration))
            on_root(self._comm, lambda: write_text(path / "case.toml", case._toml()))
            self._use(beginning.problem, keep=counters.get("states", 0))

    def follow(self, monitor: Monitor | None, stop: Stop) -> RunResult:
        """Solve, and write the results however the solve ends."""
        state, failure = None, None
        try:
            for state in self._states():
                if monitor is not None:
                    monitor(state)
                if state.status == "running" and anywhere(self._comm, stop.asked):
                    raise ConvergenceError(
                        "the run was stopped by a signal. Carry on with --resume."
                    )
        except (ConvergenceError, InputError) as error:
            failure = type(error)(f"{self._case.path.name}: {error}")
            if state is None:
                raise failure from None
        assert state is not None
        result = self._close(state, failure)
        if failure is not None:
            if isinstance(failure, ConvergenceError):
                failure.state = result.state
            raise failure
        return result

    def _states(self) -> Iterator[State[Any]]:
        start = self._beginning.flow
        steps, output = self._steps(start), self._settings.output
        while True:
            with self._timing("solve"):
                state, level = next(steps, (None, None))
            if state is None:
                return
            with self._timing("output"):
                if level is not None:
                    self._note(level)
                repeats = start is not None and (
                    state._flow is start or (state.time is not None and state.time == start.time)
                )
                if not repeats:
                    self._record(state)
                due = time.monotonic() - self._checkpointed >= output.checkpoint
                if state.status == "running" and anywhere(self._comm, due):
                    self._checkpoint(state)
            yield state

    def _steps(self, start: Flow | None) -> Iterator[tuple[State[Any], Level | None]]:
        case, solve, problem = self._case, self._settings.solve, self._beginning.problem
        if solve.accuracy:
            budget = solve.max_cells or adapting.MAX_CELLS
            arguments = (self._workspace, solve.accuracy, budget, case._tolerance, start)
            return adapting.adaptive_states(problem, *arguments)  # type: ignore[arg-type]
        flows = case._flows(problem, self._workspace, start)
        if start and start.status == "converged" and start.residual <= case._tolerance:
            flows = iter([start])
        return ((state, None) for state in states_of(problem, flows, self._workspace))

    def _note(self, level: Level) -> None:
        self._levels.append(level)
        lower, upper = level.bounds
        message = f"{level.cells} cells: {lower:.7g} <= power <= {upper:.7g} ({level.error:.2g})"
        tell(self._comm, message, logging.INFO)

    def _record(self, state: State[Any]) -> None:
        cells = state.problem._cell_count
        on_root(self._comm, lambda: self._history.append(self._iteration, state, cells))
        self._iteration += 1
        if state._flow.requested:
            self._series.append(state)

    def _use(self, problem: Model[Any], keep: int = 0) -> None:
        """Save from now on to the grid of this problem."""
        every, until = self._settings.output.every, self._settings.solve.until
        expected = (
            1 if not every else 16 if until == "steady" else len(routes.multiples(every, 0, until))
        )
        self._problem, self._dealer = problem, Dealer(self._comm, problem._grid())
        self._series = Series(self._path, self._dealer, expected, keep)

    def _checkpoint(self, state: State[Any]) -> None:
        if state.problem is not self._problem:
            self._use(state.problem)
        counters = {
            "identity": self._beginning.identity,
            "iterations": self._iteration,
            # A steady state that no time leads to replaces the one before.
            "states": 0 if state.time is None else len(self._series.times),
            "levels": self._levels,
            "seconds": self._seconds,
            **{name: getattr(self._workspace, name) for name in WORK},
        }
        write_checkpoint(self._path, self._dealer, state, counters)
        self._checkpointed = time.monotonic()

    def _close(self, state: State[Any], failure: PhysarumError | None) -> RunResult:
        if failure is not None:
            state = state.problem._state(
                replace(state._flow, status="not_converged"), self._workspace
            )
        with self._timing("output"):
            if state.problem is not self._problem:
                self._use(state.problem)
            # An unfinished run's last state comes after its checkpoint, so that resuming drops it.
            if failure is not None:
                self._checkpoint(state)
            if not self._series.times or self._series.times[-1] != state.time:
                self._series.append(state)
            if failure is None:
                self._checkpoint(state)
            self._series.finish()
        extras = finish(self._case, self._path, state, self._levels, self._timing)
        entries = {
            "status": state.status,
            **({"message": str(failure)} if failure else {}),
            "time": state.time,
            "cells": state.problem._cell_count,
            "ranks": self._ranks,
            **{
                n: getattr(state, n)
                for n in ("power", "total_conductance", "free_energy", "residual")
            },
            **{name: getattr(self._workspace, name) for name in WORK},
            **extras,
            "seconds": self._seconds,
        }
        return RunResult(
            self._path, on_root(self._comm, lambda: write_summary(self._path, entries)), state
        )

    @contextmanager
    def _timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self._seconds[name] += time.perf_counter() - began
