"""The time series of states on one grid: fields.h5, and fields.xdmf for ParaView.

fields.h5 is allocated for a number of states, its capacity. A state is appended in three steps, so
that both files are valid whenever the process is killed:

1. The ranks write the fields into the datasets `states/N/NAME`.
2. Rank 0 writes row N of the dataset `index`, which marks the state as saved.
3. Rank 0 replaces fields.xdmf.

When the file is full, it is copied to a file with at least twice the capacity. docs/results.md
lists the datasets.
"""

import itertools
import math
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from physarum_fem.base.grids import Fields
from physarum_fem.base.parallel import on_root
from physarum_fem.errors import InputError, OutputError
from physarum_fem.inputs.converters import streamed
from physarum_fem.inputs.validation import validated
from physarum_fem.output.folder import Folder
from physarum_fem.output.storage import (
    DatasetLocation,
    DatasetShapes,
    Redistribution,
    StoredFile,
    allocate_file,
    atomically,
    write_blocks,
    write_text,
    writing_in_place,
)
from physarum_fem.output.xdmf_index import xdmf_text
from physarum_fem.state import State, discretisation_of, label, solution_of

# The newest format of fields.h5. A file in format 2 has `flux_rms` or `leak`, or lacks `mu`. All
# other results are written in format 1.
FIELDS_FORMAT = 2
# The columns of the dataset `index`. A state counts as saved when its entry `saved` is 1.
STATE_INDEX_COLUMNS = ("saved", "time", "power", "free_energy", "total_conductance")
SAVED_COLUMN = STATE_INDEX_COLUMNS.index("saved")
TIME_COLUMN = STATE_INDEX_COLUMNS.index("time")
# A requested time matches a saved time within this relative difference. It is a round value. With
# a much smaller one the user must type more digits, and with a much larger one a time between two
# close states would be accepted.
SAVED_TIME_TOLERANCE = 1e-6
# fields.xdmf is rewritten after each of this many first states. Its length grows with the number of
# states, so rewriting it after every state would cost quadratic time. It is a round value.
MAX_STATES_WITH_IMMEDIATE_XDMF = 100
# For later states, two rewrites are at least this many times the duration of a rewrite apart. They
# then take at most a tenth of the time. With a much larger value, ParaView would lag behind a run.
XDMF_INTERVAL_FACTOR = 10
# A finished file is shrunk to its saved states only below this size, because shrinking copies the
# file. It is a round value. With a much larger one, the copy would delay the end of a large run.
MAX_BYTES_TO_SHRINK = 5e7
# A file is copied in chunks of this size, 16 MiB, so that rank 0 never holds a whole large field.
COPY_CHUNK_BYTES = 2**24


def open_fields(folder: Path) -> tuple[StoredFile, np.ndarray]:
    """Open the fields.h5 of a folder. Not collective.

    Returns:
        The file, and the rows of its `index` for the saved states, with shape (states, 5).
    """
    stored = StoredFile(folder / "fields.h5", "fields", FIELDS_FORMAT)
    index = stored.copy("index")
    # The saved states are those before the first row that is not marked.
    saved_count = int(np.cumprod(index[:, SAVED_COLUMN] == 1).sum())
    return stored, index[:saved_count]


def choose_state(folder: Path, index: int, time: float | None) -> tuple[int, list[float]]:
    """Find the saved state at a `time`, or at an `index` if the time is None. Not collective.

    Returns:
        The number of the state, counted from 0, and its values of the `STATE_INDEX_COLUMNS`.
    """
    _, rows = open_fields(folder)
    count = len(rows)
    if count == 0:
        raise InputError(f"{folder} has no saved state yet.")
    if time is not None:
        times = rows[:, TIME_COLUMN]
        index = int(np.argmin(np.abs(times - time)))
        if not math.isclose(times[index], time, rel_tol=SAVED_TIME_TOLERANCE):
            raise InputError(
                f"no state was saved at t = {time:g}. The nearest is at {times[index]:.10g}."
            )
    if not -count <= index < count:
        raise InputError(f"there is no state {index}: {folder} has {count}, counted from 0.")
    return index % count, rows[index].tolist()


class Series:
    """The writer of the fields.h5 and fields.xdmf of a folder. Its public calls are collective.

    Args:
        folder: the output folder.
        redistribution: the redistribution for the grid of the states.
        expected: the initial capacity in states. The capacity grows if more states come.
        keep: the number of states already in the folder that a resumed run continues from.

    Attributes:
        times: the time of each saved state, or NaN for a state without a time.
    """

    def __init__(
        self, folder: Path, redistribution: Redistribution, expected: int = 1, keep: int = 0
    ) -> None:
        self._folder = folder
        self._redistribution = redistribution
        self._comm = redistribution.comm
        self._path = folder / "fields.h5"
        self._expected = expected
        self._locations: dict[str, DatasetLocation] = {}
        self._header: dict[str, Any] = {}
        self._next_xdmf_time = 0.0
        self.times: list[float] = []
        if keep:
            reopened = on_root(self._comm, lambda: self._reopen(keep))
            self._header, self._locations, self.times = reopened

    def append(self, state: State[Any]) -> None:
        """Save a state."""
        number = len(self.times)
        self._write_fields(number, state)
        state_time = math.nan if state.time is None else state.time
        free_energy = solution_of(state).free_energy
        row = [1.0, state_time, state.power, free_energy, state.total_conductance]
        on_root(self._comm, lambda: self._write_index_rows(number, np.array([row])))
        self.times.append(state_time)
        immediately = number < MAX_STATES_WITH_IMMEDIATE_XDMF
        on_root(self._comm, lambda: self._write_xdmf(immediately))

    def finish(self, *, shrink: bool = True) -> None:
        """Bring fields.xdmf up to date. With `shrink`, a small file loses its unused capacity."""
        if not self.times:
            return
        on_root(self._comm, self._write_xdmf)
        size = sum(each.row_bytes * each.row_count for each in self._locations.values())
        if shrink and size < MAX_BYTES_TO_SHRINK and len(self.times) < self._capacity:
            # The results are complete, so a disk too full for the copy is not an error.
            with suppress(OutputError):
                self._locations = on_root(self._comm, lambda: self._resize(len(self.times)))

    @property
    def _capacity(self) -> int:
        return self._locations["index"].row_count

    def _write_fields(self, number: int, state: State[Any]) -> None:
        """Write the datasets of a state, after creating or enlarging the file. Collective."""
        discretisation = discretisation_of(state.problem)
        fields = discretisation.fields(solution_of(state))
        blocks = self._blocks(fields)
        is_first = not self._locations
        problem_data = None
        if is_first or self._header.get("changing"):
            problem_data = discretisation.problem_data(state.time or 0.0)
        if is_first:
            assert problem_data is not None
            self._create(state, fields, self._redistribution.shapes(blocks), problem_data)
        elif number == self._capacity:
            capacity = max(2 * number, self._expected)
            self._locations = on_root(self._comm, lambda: self._resize(capacity))
        if problem_data is not None and self._header["changing"]:
            blocks |= {
                name: block
                for name, block in self._blocks(problem_data).items()
                if name in self._header["changing"]
            }
        datasets = {f"states/{number}/{name}": block for name, block in blocks.items()}
        write_blocks(self._comm, self._path, self._locations, datasets)

    def _blocks(self, fields: Fields) -> dict[str, np.ndarray]:
        """This rank's block of each field. Collective."""
        redistribution = self._redistribution
        on_cells = {name: redistribution.cells(rows) for name, rows in fields.on_cells.items()}
        on_points = {name: redistribution.points(rows) for name, rows in fields.on_points.items()}
        return on_cells | on_points

    def _create(
        self, state: State[Any], fields: Fields, field_shapes: DatasetShapes, problem_data: Fields
    ) -> None:
        """Allocate fields.h5, and write the mesh and the problem's constant data. Collective."""
        redistribution = self._redistribution
        problem = state.problem
        discretisation = discretisation_of(problem)
        problem_blocks = self._blocks(problem_data)
        # Data that depend on time are saved with each state.
        changing_blocks = {name: problem_blocks.pop(name) for name in discretisation.changing_data}
        constant_blocks = redistribution.mesh()
        constant_blocks |= {f"problem/{name}": block for name, block in problem_blocks.items()}
        needs_format_2 = "flux_rms" in field_shapes or "leak" in field_shapes or problem.mu is None
        self._header = {
            "kind": "fields",
            "format": FIELDS_FORMAT if needs_format_2 else 1,
            "columns": STATE_INDEX_COLUMNS,
            "mesh": redistribution.shapes(constant_blocks),
            "fields": field_shapes,
            "changing": redistribution.shapes(changing_blocks),
            "regions": discretisation.region_names(),
            "on_points": list(fields.on_points),
            "given_on_points": list(problem_data.on_points),
            "markers": redistribution.grid.markers.tolist(),
            "mu": problem.mu,
            "label": label(problem),
            "notes": redistribution.grid.notes,
        }

        def allocate() -> dict[str, DatasetLocation]:
            with atomically(self._path) as temporary:
                # An earlier fields.xdmf must never point into the new file.
                (self._folder / "fields.xdmf").unlink(missing_ok=True)
                return allocate_file(temporary, self._header, self._dataset_shapes(self._expected))

        self._locations = on_root(self._comm, allocate)
        write_blocks(self._comm, self._path, self._locations, constant_blocks)

    def _dataset_shapes(self, capacity: int) -> DatasetShapes:
        """The shapes of all datasets of a file with space for `capacity` states."""
        shapes = {"index": ((capacity, len(STATE_INDEX_COLUMNS)), "<f8"), **self._header["mesh"]}
        state_shapes = self._state_shapes()
        for number in range(capacity):
            for name, shape in state_shapes.items():
                shapes[f"states/{number}/{name}"] = shape
        # A header that was read from JSON has lists in place of tuples.
        return {name: (tuple(shape), dtype) for name, (shape, dtype) in shapes.items()}

    def _state_shapes(self) -> dict[str, Any]:
        """The shapes of the datasets that each state has."""
        return {**self._header["fields"], **self._header.get("changing", {})}

    def _resize(self, capacity: int) -> dict[str, DatasetLocation]:
        """Replace fields.h5 by a copy with another capacity. Only rank 0 calls this."""
        count = len(self.times)
        with atomically(self._path) as temporary:
            locations = allocate_file(temporary, self._header, self._dataset_shapes(capacity))
            with self._path.open("rb") as old_file, temporary.open("r+b") as new_file:
                for name, location in locations.items():
                    is_unused = name.startswith("states/") and int(name.split("/")[1]) >= count
                    if is_unused:
                        continue
                    old_file.seek(self._locations[name].offset)
                    new_file.seek(location.offset)
                    row_count = count if name == "index" else location.row_count
                    _copy_bytes(old_file, new_file, row_count * location.row_bytes)
        return locations

    def _reopen(self, keep: int) -> tuple[dict[str, Any], dict[str, DatasetLocation], list[float]]:
        """Open an existing file, and drop all but its first `keep` states. Only rank 0 calls this.

        Returns:
            The header, the locations of the datasets and the times, for the other ranks.
        """
        stored, index = open_fields(self._folder)
        if len(index) < keep:
            raise InputError(
                f"{self._path} has {len(index)} states, but the checkpoint counts {keep}."
            )
        self._header = stored.header
        capacity = len(stored["index"])
        self._locations = stored.locations(self._dataset_shapes(capacity))
        self.times = index[:keep, TIME_COLUMN].tolist()
        self._write_xdmf()
        self._write_index_rows(keep, np.zeros_like(index[keep:]))
        return self._header, self._locations, self.times

    def _write_index_rows(self, first_row: int, rows: np.ndarray) -> None:
        """Write rows of the dataset `index` through to the disk. Only rank 0 calls this."""
        location = self._locations["index"]
        with writing_in_place(self._path, is_shared=self._comm.size > 1) as file:
            file.seek(location.offset + first_row * location.row_bytes)
            file.write(rows.astype(location.dtype).tobytes())

    def _write_xdmf(self, immediately: bool = True) -> None:
        """Replace fields.xdmf, either at once or only if it is due. Only rank 0 calls this."""
        start_time = time.monotonic()
        if immediately or start_time >= self._next_xdmf_time:
            text = xdmf_text(self._header, self._locations, self._state_shapes(), self.times)
            write_text(self._folder / "fields.xdmf", text)
            duration = time.monotonic() - start_time
            self._next_xdmf_time = start_time + XDMF_INTERVAL_FACTOR * duration


def _copy_bytes(source: IO[bytes], target: IO[bytes], size: int) -> None:
    """Copy `size` bytes between the current positions of two files."""
    for start in range(0, size, COPY_CHUNK_BYTES):
        target.write(source.read(min(COPY_CHUNK_BYTES, size - start)))


@validated(states=streamed(State))
def save(
    states: State[Any] | Iterable[State[Any]],
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Write states to fields.h5 and fields.xdmf, for ParaView and `load_state`. Collective.

    Args:
        states: one state, or states of one problem at increasing times. Each state is written as
            it comes, so the states from `evolve` need not fit into memory together.
        folder: the folder to write to. It is created if it does not exist.
        overwrite: whether to replace results that the folder already holds.

    Returns:
        The path of fields.xdmf.

    Raises:
        InputError: there are no states, they belong to different problems, or their times do not
            increase. Or the folder holds results, and `overwrite` is false.
        OutputError: a file could not be written.

    Example:
        >>> import physarum_fem as pf
        >>> problem = pf.graph.GraphProblem(pf.graph.ring(), {"source": 1, "sink": -1})
        >>> print(pf.save(pf.evolve(problem, 1.0, every=0.5), "ring"))
        ring/fields.xdmf
        >>> pf.saved_times("ring")
        [0.0, 0.5, 1.0]
    """
    remaining = iter(cast(Iterable[State[Any]], states))
    first = next(remaining, None)
    if first is None:
        raise InputError("there are no states to save.")
    problem = first.problem
    with Folder(problem.comm, Path(folder)) as output:
        output.claim(overwrite=overwrite)
        redistribution = Redistribution(problem.comm, discretisation_of(problem).grid())
        series = Series(output.path, redistribution)
        for state in itertools.chain([first], remaining):
            is_later = not series.times or (state.time or 0.0) > series.times[-1]
            if state.problem is not problem or not is_later:
                raise InputError("the states must be of one problem, at increasing times.")
            series.append(state)
        series.finish()
    return output.path / "fields.xdmf"
