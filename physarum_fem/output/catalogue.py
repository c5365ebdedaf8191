"""The list of the states in an output folder, with the place of each of their arrays.

In formats 1 and 2, all states have the same mesh and the same fields. The header of fields.h5 and
its dataset `index` then describe them all. In format 3, each state has its own line in
fields.jsonl. Both are read as a `StateEntry` for each state. Nothing here is collective.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.grids import Fields
from physarum_fem.errors import InputError
from physarum_fem.output.storage import StoredFile, reading, write_text, writing_in_place

# The newest format of fields.h5, which a `Writer` uses. Runs and `save` write format 2 if the
# states have `flux_rms` or `leak`, or lack `mu`, and otherwise format 1.
FIELDS_FORMAT = 3
# The columns of the dataset `index`. A state counts as saved when its entry `saved` is 1.
STATE_INDEX_COLUMNS = ("saved", "time", "power", "free_energy", "total_conductance")
SAVED_COLUMN = STATE_INDEX_COLUMNS.index("saved")
TIME_COLUMN = STATE_INDEX_COLUMNS.index("time")
# A requested time matches a saved time within this relative difference. It is a round value. With
# a much smaller one the user must type more digits, and with a much larger one a time between two
# close states would be accepted.
SAVED_TIME_TOLERANCE = 1e-6
# An error lists at most this many of the states that have the same time. It is a round value.
MAX_LISTED_STATES = 6


class StoredArray(NamedTuple):
    """The file of a folder and the dataset that hold an array, with its shape and its dtype."""

    file: str
    dataset: str
    shape: Sequence[int]
    dtype: str


@dataclass(frozen=True)
class StateEntry:
    """What a folder holds about one state, apart from the contents of its arrays.

    Attributes:
        label: the model in a few characters, for the title of a picture.
        arrays: each array by its key. A key is `mesh/NAME`, `state/NAME`, `problem/NAME` or
            `user/NAME`. Format 3 also has the keys `notes` and `markers`.
        on_points: the names of the fields that have a row for each point.
        value_shapes: the shape of one value of each of the user's fields, as the user gave it.
    """

    time: float | None
    power: float
    free_energy: float | None
    total_conductance: float
    residual: float | None
    mu: float | None
    label: str
    arrays: dict[str, StoredArray]
    on_points: list[str]
    value_shapes: dict[str, list[int]] = field(default_factory=dict)

    def group(self, name: str) -> dict[str, StoredArray]:
        """The arrays whose keys begin with `name/`, by the rest of their keys."""
        prefix = f"{name}/"
        keys = [key for key in self.arrays if key.startswith(prefix)]
        return {key.removeprefix(prefix): self.arrays[key] for key in keys}


def entry_from_header(header: Mapping[str, Any], number: int, row: Sequence[float]) -> StateEntry:
    """The entry of a state in format 1 or 2, from the header and the state's row of `index`."""
    arrays = {key: StoredArray("fields.h5", key, *shape) for key, shape in header["mesh"].items()}
    for group, shapes in (("state", header["fields"]), ("problem", header.get("changing", {}))):
        for name, shape in shapes.items():
            arrays[f"{group}/{name}"] = StoredArray("fields.h5", f"states/{number}/{name}", *shape)
    _, time, power, free_energy, total_conductance = map(float, row)
    return StateEntry(
        time=_none_if_nan(time),
        power=power,
        free_energy=_none_if_nan(free_energy),
        total_conductance=total_conductance,
        residual=None,
        mu=header["mu"],
        label=header.get("label") or f"\N{GREEK SMALL LETTER MU} = {header['mu']:g}",
        arrays=arrays,
        on_points=header["on_points"] + header.get("given_on_points", []),
    )


def saved_index_rows(stored: StoredFile) -> np.ndarray:
    """The rows of `index` for the saved states in format 1 or 2, with shape (states, 5)."""
    index = stored.copy("index")
    # The saved states are those before the first row that is not marked.
    saved_count = int(np.cumprod(index[:, SAVED_COLUMN] == 1).sum())
    return index[:saved_count]


def _none_if_nan(value: float) -> float | None:
    return None if math.isnan(value) else value


class EntryLog:
    """The writer of a new fields.jsonl. A state counts as saved when its line is complete."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "fields.jsonl"
        self._line_starts = [0]
        write_text(self._path, "")

    def append(self, entry: StateEntry) -> None:
        """Add the line of a state, and flush it to the disk."""
        line = json.dumps(vars(entry), separators=(",", ":")).encode() + b"\n"
        with writing_in_place(self._path, is_shared=False) as file:
            # An earlier call may have failed after it wrote a part of its line.
            file.truncate(self._line_starts[-1])
            file.seek(self._line_starts[-1])
            file.write(line)
        self._line_starts.append(self._line_starts[-1] + len(line))

    def keep(self, count: int) -> None:
        """Remove all but the first `count` lines."""
        del self._line_starts[count + 1 :]
        with writing_in_place(self._path, is_shared=False) as file:
            file.truncate(self._line_starts[-1])


class Catalogue:
    """The saved states of a folder in any format, which may still be growing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        first_file = self._open("fields.h5")
        self.header = first_file.header
        self.has_entry_log = self.header["format"] >= 3
        # A Writer replaces its files by larger ones. So they are opened after the log is read.
        self._files = {} if self.has_entry_log else {"fields.h5": first_file}

    def __len__(self) -> int:
        return len(self._lines if self.has_entry_log else self._index)

    def entry(self, index: int) -> StateEntry:
        """The entry of a state, which is counted as in a Python list."""
        count = self._require_states()
        if not -count <= index < count:
            raise InputError(
                f"there is no state {index}: {self.folder} has {count}, counted from 0."
            )
        if not self.has_entry_log:
            return entry_from_header(self.header, index % count, self._index[index].tolist())
        with reading(self.folder / "fields.jsonl"):
            values = json.loads(self._lines[index])
            arrays = {key: StoredArray(*each) for key, each in dict(values["arrays"]).items()}
            return StateEntry(**(values | {"arrays": arrays}))

    def entries(self) -> list[StateEntry]:
        """The entries of all states."""
        return [self.entry(number) for number in range(len(self))]

    def times(self) -> list[float | None]:
        """The time of each state, or None for a state without one."""
        if not self.has_entry_log:
            return [_none_if_nan(time) for time in self._index[:, TIME_COLUMN].tolist()]
        with reading(self.folder / "fields.jsonl"):
            return [json.loads(line)["time"] for line in self._lines]

    def number_at(self, time: float) -> int:
        """The number of the one state that was saved at a time."""
        self._require_states()
        times = np.array(self.times(), dtype=float)
        if np.isnan(times).all():
            raise InputError(
                f"no state was saved at t = {time:g}. The states of {self.folder} have no time."
            )
        distances = np.nan_to_num(np.abs(times - time), nan=np.inf)
        nearest = int(np.argmin(distances))
        if not math.isclose(times[nearest], time, rel_tol=SAVED_TIME_TOLERANCE):
            raise InputError(
                f"no state was saved at t = {time:g}. The nearest is at {times[nearest]:.10g}."
            )
        matches = np.flatnonzero(np.isclose(times, time, rtol=SAVED_TIME_TOLERANCE, atol=0))
        # Close times that increase belong to one clock, and the nearest is meant. But the two ways
        # of a sweep may pass the same value, and differ there only by rounding.
        is_one_clock = (np.diff(matches) == 1).all() and (np.diff(times[matches]) > 0).all()
        if not is_one_clock:
            listed = ", ".join(map(str, matches[:MAX_LISTED_STATES]))
            more = ", ..." if len(matches) > MAX_LISTED_STATES else ""
            raise InputError(
                f"{len(matches)} states were saved at t = {time:g}. Give load_state or plot the "
                f"index of one of them: {listed}{more}."
            )
        return nearest

    def arrays(self, entry: StateEntry) -> "StateArrays":
        """Open the arrays of a state."""
        names = dict.fromkeys(array.file for array in entry.arrays.values())
        for name in names:
            if name not in self._files:
                self._files[name] = self._open(name)
            datasets = [array.dataset for array in entry.arrays.values() if array.file == name]
            self._files[name].locations(datasets)
        return StateArrays(entry, {name: self._files[name] for name in names}, self.header)

    def _require_states(self) -> int:
        """The number of states, which must not be zero."""
        if len(self) == 0:
            raise InputError(f"{self.folder} has no saved state yet.")
        return len(self)

    def _open(self, name: str) -> StoredFile:
        return StoredFile(self.folder / name, "fields", FIELDS_FORMAT)

    @cached_property
    def _index(self) -> np.ndarray:
        return saved_index_rows(self._files["fields.h5"])

    @cached_property
    def _lines(self) -> list[bytes]:
        path = self.folder / "fields.jsonl"
        with reading(path):
            # The text after the last line break is a line that was not completed.
            return path.read_bytes().split(b"\n")[:-1]


@dataclass(frozen=True)
class StateArrays:
    """The arrays of one saved state, by the keys of its entry."""

    entry: StateEntry
    files: Mapping[str, StoredFile]
    header: Mapping[str, Any]

    def __getitem__(self, key: str) -> np.ndarray:
        """A read-only, memory-mapped view of a whole array."""
        array = self.entry.arrays[key]
        return self.files[array.file][array.dataset]

    def block(self, comm: MPI.Comm, key: str) -> np.ndarray:
        """A copy of this rank's block of an array."""
        array = self.entry.arrays[key]
        return self.files[array.file].block(comm, array.dataset)

    def fields(self, *groups: str) -> Fields:
        """Views of the arrays in some groups, by their names."""
        fields = Fields({}, {})
        for group in groups:
            for name in self.entry.group(group):
                target = fields.on_points if name in self.entry.on_points else fields.on_cells
                target[name] = self[f"{group}/{name}"]
        return fields

    @cached_property
    def notes(self) -> Any:
        """The `notes` of the state's grid."""
        if "notes" not in self.entry.arrays:
            return self.header["notes"]
        with reading(self.files[self.entry.arrays["notes"].file].path):
            return json.loads(self["notes"].tobytes())

    @property
    def markers(self) -> np.ndarray:
        """The point sources, as rows of x, y, z and rate."""
        if "markers" in self.entry.arrays:
            return self["markers"]
        return np.reshape(self.header.get("markers", []), (-1, 4))
