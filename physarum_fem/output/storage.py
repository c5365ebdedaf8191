"""Writing and reading files so that they survive a killed process or a full disk.

A small file is written under a temporary name, and is renamed when it is complete.

An HDF5 file is allocated once, by rank 0, with space for all the data that it will hold. Each rank
then writes its block of each dataset directly at the right byte offset. A block is the contiguous
range of rows that `parallel.block_range` gives to the rank. The metadata of HDF5 are never changed
in place, so no crash can leave them half written, and neither readers nor writers need a lock.
"""

import errno
import json
import math
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI

from physarum_fem.base.grids import Fields, Grid
from physarum_fem.base.parallel import Scatter, block_range, summed, together, total
from physarum_fem.errors import InputError, OutputError
from physarum_fem.machine.job import on_this_host
from physarum_fem.solvers.resources import hosts

# A finished file loses its unused datasets only below this size, because that copies the file. It
# is a round value. With a much larger one, the copy would delay the end of a large run.
MAX_BYTES_TO_SHRINK = 5e7
# A file is copied in chunks of this size, 16 MiB, so that rank 0 never holds a whole large field.
COPY_CHUNK_BYTES = 2**24

# The global shape and the dtype of each dataset, by name.
type DatasetShapes = Mapping[str, tuple[tuple[int, ...], str]]


class DatasetLocation(NamedTuple):
    """The byte offset of a contiguous dataset in its file, with its shape and dtype."""

    offset: int
    shape: tuple[int, ...]
    dtype: str

    @property
    def row_count(self) -> int:
        """The number of rows."""
        return self.shape[0]

    @property
    def row_bytes(self) -> int:
        """The size of one row in bytes."""
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize


class NewerFormatError(InputError):
    """A file has a format that only a later version of the package can read."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write in the block into an OutputError that names the path."""
    try:
        yield
    except OutputError:
        raise
    except (OSError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno)
        else:
            first_line = str(error).splitlines()[0]
            cause = first_line.partition(", error stack")[0]
        raise OutputError(f"{path} could not be written: {cause}.") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a missing or damaged file as an InputError, and other failures as OutputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"there is no {path.name} in {path.parent}{on_this_host()}.") from None
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError) as error:
        # EINVAL comes from a seek to a corrupt address, so it means damage. Any other error of
        # the operating system may be temporary.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            cause = os.strerror(error.errno or 0)
            raise OutputError(f"{path} could not be read: {cause}. Try again.") from None
        raise InputError(f"{path} is damaged or cut short.") from None


def temporary_path(path: Path) -> Path:
    """The path under which a file is written until it is complete."""
    return path.with_name(f".partial-{path.name}")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary path to write to. Its file replaces `path` if the block succeeds."""
    temporary = temporary_path(path)
    try:
        with writing(path):
            yield temporary
            with temporary.open("rb") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
    finally:
        if temporary.is_file():
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Replace a text file atomically. A lone surrogate, as in some paths, becomes its code."""
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def allocate_file(
    path: Path, header: Mapping[str, Any], shapes: DatasetShapes
) -> dict[str, DatasetLocation]:
    """Create an HDF5 file with a JSON header and empty datasets, and return their locations.

    The datasets are not filled, so in a sparse file they take no disk space until they are written.
    """
    locations = {}
    # Through a Python file object, a full disk is an OSError and not a crash inside HDF5.
    with path.open("w+b") as raw_file, h5py.File(raw_file, "w") as file:
        file["header"] = json.dumps(header)
        for name, (shape, dtype) in shapes.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
            locations[name] = DatasetLocation(dataset.id.get_offset(), shape, dtype)
    return locations


def reallocate_file(
    path: Path,
    header: Mapping[str, Any],
    shapes: DatasetShapes,
    kept: Mapping[str, DatasetLocation],
) -> dict[str, DatasetLocation]:
    """As `allocate_file`, but the new file atomically replaces any old one.

    Args:
        kept: the locations in the old file of the datasets whose contents are copied.
    """
    with atomically(path) as temporary:
        locations = allocate_file(temporary, header, shapes)
        if kept:
            with path.open("rb") as old_file, temporary.open("r+b") as new_file:
                for name, location in kept.items():
                    old_file.seek(location.offset)
                    new_file.seek(locations[name].offset)
                    _copy_bytes(old_file, new_file, location.row_count * location.row_bytes)
    return locations


def _copy_bytes(source: IO[bytes], target: IO[bytes], size: int) -> None:
    """Copy `size` bytes between the current positions of two files."""
    for start in range(0, size, COPY_CHUNK_BYTES):
        target.write(source.read(min(COPY_CHUNK_BYTES, size - start)))


def write_blocks(
    comm: MPI.Comm,
    path: Path,
    locations: Mapping[str, DatasetLocation],
    blocks: Mapping[str, np.ndarray],
) -> None:
    """Write each rank's block of some datasets, and flush the file to the disk. Collective."""
    spans_hosts = len(set(hosts(comm))) > 1
    with together(comm), writing_in_place(path, is_shared=spans_hosts) as file:
        for name, block in blocks.items():
            location = locations[name]
            first_row = block_range(comm, location.row_count).start
            values = np.ascontiguousarray(block, dtype=location.dtype).reshape(-1)
            if values.size:
                file.seek(location.offset + first_row * location.row_bytes)
                file.write(values.data)


@contextmanager
def writing_in_place(path: Path, *, is_shared: bool) -> Iterator[IO[bytes]]:
    """An existing file in which the block replaces some bytes. It is then flushed to the disk.

    Linux's NFS client widens a write to the whole page if it has that page in its cache, and so
    sends back an old copy of the bytes that another host is writing. It never does so for a
    synchronous write. A range lock would have the same effect, but on NFS it is refused while an
    HDF5 reader has the file open, and it makes such a reader fail to open the file.

    Args:
        is_shared: whether other hosts write to other parts of the file.
    """
    # If the file were also open for reading, the client would fetch each partly written page.
    flags = os.O_WRONLY | os.O_DSYNC if is_shared else os.O_WRONLY
    with writing(path), open(os.open(path, flags), "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
        if is_shared and hasattr(os, "posix_fadvise"):
            # The cached pages lack what the other hosts wrote, so no later read may use them.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class StoredFile:
    """A file from `allocate_file`, open for reading. No call is collective.

    The file is memory-mapped, and each dataset is looked up only when it is first used.

    Args:
        path: the file.
        file_type: the value that the entry "kind" of the header must have.
        newest_format: the highest format number that the caller can read.
    """

    def __init__(self, path: Path, file_type: str, newest_format: int) -> None:
        self.path = path
        self._locations: dict[str, DatasetLocation] = {}
        with reading(self.path):
            # The metadata and the data are read through one handle, since a run may replace the
            # file in between.
            self._raw_file = path.open("rb")
            weakref.finalize(self, self._raw_file.close)
            with h5py.File(self._raw_file, "r") as file:
                self.header: dict[str, Any] = json.loads(file["header"][()])
            self._bytes = np.memmap(self._raw_file, mode="r")
            stored_type = self.header["kind"]
            stored_format = int(self.header["format"])
        if stored_type != file_type:
            raise InputError(f"{path} does not hold {file_type}.")
        if stored_format > newest_format:
            raise NewerFormatError(
                f"{path} has format {stored_format}, but this version of physarum-fem reads "
                f"formats up to {newest_format}. Upgrade physarum-fem."
            )

    def locations(self, names: Iterable[str]) -> dict[str, DatasetLocation]:
        """The locations of some datasets."""
        names = list(names)
        unknown = [name for name in names if name not in self._locations]
        if unknown:
            with reading(self.path), h5py.File(self._raw_file, "r") as file:
                for name in unknown:
                    dataset = file[name]
                    self._locations[name] = DatasetLocation(
                        dataset.id.get_offset(), dataset.shape, dataset.dtype.str
                    )
        return {name: self._locations[name] for name in names}

    def __getitem__(self, name: str) -> np.ndarray:
        """A read-only, memory-mapped view of a whole dataset."""
        location = self.locations([name])[name]
        with reading(self.path):
            return np.ndarray(location.shape, location.dtype, self._bytes, location.offset)

    def copy(self, name: str) -> np.ndarray:
        """A copy of a dataset that may be partly unwritten.

        The memory map is not used, since reading an unwritten part through it would kill the
        process on a full tmpfs.
        """
        location = self.locations([name])[name]
        size = location.row_count * location.row_bytes
        with reading(self.path):
            data = os.pread(self._raw_file.fileno(), size, location.offset)
            return np.frombuffer(data, location.dtype).reshape(location.shape)

    def block(self, comm: MPI.Comm, name: str) -> np.ndarray:
        """A copy of this rank's block of a dataset."""
        dataset = self[name]
        return np.array(dataset[block_range(comm, len(dataset))])


class Redistribution:
    """Moves arrays from the partition of a grid into blocks in file order. Collective throughout.

    Attributes:
        cells: a function from the rows of this rank's cells to its block of the dataset.
        points: a function from the rows of this rank's points to its block of the dataset.
    """

    def __init__(self, comm: MPI.Comm, grid: Grid) -> None:
        self.comm = comm
        self.grid = grid
        self.cell_count = int(total(comm, len(grid.cell_rows)))
        self.point_count = int(total(comm, len(grid.point_rows)))
        self.cells = Scatter.even(comm, grid.cell_rows, self.cell_count).deliver
        self.points = Scatter.even(comm, grid.point_rows, self.point_count).deliver

    def mesh(self) -> dict[str, np.ndarray]:
        """This rank's blocks of the datasets `mesh/NAME`: cells, their labels, and points."""
        on_cells = {"cells": self.grid.cells, **self.grid.labels}
        blocks = {f"mesh/{name}": self.cells(rows) for name, rows in on_cells.items()}
        blocks["mesh/points"] = self.points(self.grid.points)
        return blocks

    def fields(self, fields: Fields) -> dict[str, np.ndarray]:
        """This rank's block of each field."""
        on_cells = {name: self.cells(rows) for name, rows in fields.on_cells.items()}
        on_points = {name: self.points(rows) for name, rows in fields.on_points.items()}
        return on_cells | on_points

    def shapes(self, blocks: Mapping[str, np.ndarray]) -> DatasetShapes:
        """The global shape and the stored dtype of each dataset, from this rank's blocks."""
        row_counts = summed(self.comm, [len(block) for block in blocks.values()]).tolist()
        return {
            name: ((row_count, *block.shape[1:]), "<f8" if block.dtype.kind == "f" else "<i8")
            for (name, block), row_count in zip(blocks.items(), row_counts, strict=True)
        }
