"""The time series of one problem, as runs and `save` write it, in format 1 or 2.

fields.h5 is allocated for a number of states, its capacity. A state is appended in three steps, so
that both files are valid whenever the process is killed:

1. The ranks write the fields into the datasets `states/N/NAME`.
2. Rank 0 writes row N of the dataset `index`, which marks the state as saved.
3. Rank 0 adds its grid to fields.xdmf.

When the file is full, it is copied to a file with at least twice the capacity. docs/results.md
lists the datasets.
"""

import itertools
import math
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from physarum_fem.base.grids import Fields
from physarum_fem.base.parallel import on_root
from physarum_fem.errors import InputError, OutputError
from physarum_fem.inputs.converters import streamed
from physarum_fem.inputs.validation import validated
from physarum_fem.output.catalogue import (
    FIELDS_FORMAT,
    STATE_INDEX_COLUMNS,
    TIME_COLUMN,
    entry_from_header,
    saved_index_rows,
)
from physarum_fem.output.folder import Folder
from physarum_fem.output.storage import (
    MAX_BYTES_TO_SHRINK,
    DatasetLocation,
    DatasetShapes,
    Redistribution,
    StoredFile,
    allocate_file,
    atomically,
    reallocate_file,
    write_blocks,
    writing_in_place,
)
from physarum_fem.output.xdmf_index import XdmfIndex
from physarum_fem.state import State, discretisation_of, label, solution_of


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
        # Only rank 0 has one.
        self._xdmf: XdmfIndex | None = None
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
        on_root(self._comm, lambda: self._list_state(number, row))
        self.times.append(state_time)

    def finish(self, *, shrink: bool = True) -> None:
        """End fields.xdmf. With `shrink`, a small file loses its unused capacity."""
        if not self.times:
            return
        on_root(self._comm, self._end_xdmf)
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
        blocks = self._redistribution.fields(fields)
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
                for name, block in self._redistribution.fields(problem_data).items()
                if name in self._header["changing"]
            }
        datasets = {f"states/{number}/{name}": block for name, block in blocks.items()}
        write_blocks(self._comm, self._path, self._locations, datasets)

    def _create(
        self, state: State[Any], fields: Fields, field_shapes: DatasetShapes, problem_data: Fields
    ) -> None:
        """Allocate fields.h5, and write the mesh and the problem's constant data. Collective."""
        redistribution = self._redistribution
        problem = state.problem
        discretisation = discretisation_of(problem)
        problem_blocks = redistribution.fields(problem_data)
        # Data that depend on time are saved with each state.
        changing_blocks = {name: problem_blocks.pop(name) for name in discretisation.changing_data}
        constant_blocks = redistribution.mesh()
        constant_blocks |= {f"problem/{name}": block for name, block in problem_blocks.items()}
        needs_format_2 = "flux_rms" in field_shapes or "leak" in field_shapes or problem.mu is None
        self._header = {
            "kind": "fields",
            "format": 2 if needs_format_2 else 1,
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
            self._xdmf = XdmfIndex(self._folder, self._header["regions"])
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
        kept = {name: self._locations[name] for name in self._dataset_shapes(count)}
        kept["index"] = kept["index"]._replace(shape=(count, len(STATE_INDEX_COLUMNS)))
        return reallocate_file(self._path, self._header, self._dataset_shapes(capacity), kept)

    def _reopen(self, keep: int) -> tuple[dict[str, Any], dict[str, DatasetLocation], list[float]]:
        """Open an existing file, and drop all but its first `keep` states. Only rank 0 calls this.

        Returns:
            The header, the locations of the datasets and the times, for the other ranks.
        """
        stored = StoredFile(self._path, "fields", FIELDS_FORMAT)
        index = saved_index_rows(stored)
        if len(index) < keep:
            raise InputError(
                f"{self._path} has {len(index)} states, but the checkpoint counts {keep}."
            )
        self._header = stored.header
        capacity = len(stored["index"])
        self._locations = stored.locations(self._dataset_shapes(capacity))
        self.times = index[:keep, TIME_COLUMN].tolist()
        entries = (entry_from_header(self._header, *each) for each in enumerate(index[:keep]))
        self._xdmf = XdmfIndex(self._folder, self._header.get("regions", {}), entries)
        self._xdmf.rewrite()
        self._write_index_rows(keep, np.zeros_like(index[keep:]))
        return self._header, self._locations, self.times

    def _write_index_rows(self, first_row: int, rows: np.ndarray) -> None:
        """Write rows of the dataset `index` through to the disk. Only rank 0 calls this."""
        location = self._locations["index"]
        with writing_in_place(self._path, is_shared=self._comm.size > 1) as file:
            file.seek(location.offset + first_row * location.row_bytes)
            file.write(rows.astype(location.dtype).tobytes())

    def _list_state(self, number: int, row: list[float]) -> None:
        """Mark a state as saved, and add it to fields.xdmf. Only rank 0 calls this."""
        assert self._xdmf is not None
        self._write_index_rows(number, np.array([row]))
        entry = entry_from_header(self._header, number, row)
        self._xdmf.append(entry, self._header.get("regions", {}))

    def _end_xdmf(self) -> None:
        """Remove the free space from fields.xdmf. Only rank 0 calls this."""
        assert self._xdmf is not None
        # The file is valid already, so a disk too full for the copy is not an error.
        with suppress(OutputError):
            self._xdmf.rewrite()


@validated(states=streamed(State))
def save(
    states: State[Any] | Iterable[State[Any]],
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Write states to fields.h5 and fields.xdmf, for ParaView and `load_state`. Collective.

    For states of several problems, or with your own fields, use a `Writer`.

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
        output.claim(overwrite=overwrite, can_resume=False)
        redistribution = Redistribution(problem.comm, discretisation_of(problem).grid())
        series = Series(output.path, redistribution)
        for state in itertools.chain([first], remaining):
            is_later = not series.times or (state.time or 0.0) > series.times[-1]
            if state.problem is not problem or not is_later:
                raise InputError(
                    "the states must be of one problem, at increasing times. A Writer saves any "
                    "other sequence of states."
                )
            series.append(state)
        series.finish()
    return output.path / "fields.xdmf"
