"""The datasets in which a `Writer` stores its arrays: fields.h5, fields.part2.h5, and so on.

The metadata of an HDF5 file are never changed in place, so a dataset must exist before its array is
known. The pool therefore holds free datasets `arrays/N`, sorted by their shapes. When a shape runs
out, the pool adds as many datasets of that shape as it has used so far. If the last file is small,
it is replaced by a copy that has the new datasets too. Otherwise they form a new file.

So n states on one mesh take O(log n) files and O(n) time. An array that equals an earlier one, such
as the cells of an unchanged mesh, is found by a hash of its contents and is not stored again.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from physarum_fem.errors import OutputError
from physarum_fem.output.catalogue import FIELDS_FORMAT, StoredArray
from physarum_fem.output.storage import (
    MAX_BYTES_TO_SHRINK,
    DatasetLocation,
    DatasetShapes,
    StoredFile,
    reallocate_file,
)

# The last file is copied to add datasets only while it is within both of these limits. They are
# round values, at which a copy takes about 0.1 s. With much smaller ones, a mesh that changes at
# each state would take a file for each state.
MAX_DATASETS_TO_COPY = 500
MAX_BYTES_TO_COPY = 3e7

# The shape and the dtype of a dataset.
type ArrayType = tuple[tuple[int, ...], str]


class ArrayPlaces(NamedTuple):
    """Where the arrays of a state belong.

    Attributes:
        arrays: the dataset of each array, by its key.
        to_write: for each file, the locations of the arrays that are new, by their keys.
    """

    arrays: dict[str, StoredArray]
    to_write: dict[str, dict[str, DatasetLocation]]


@dataclass
class _PoolFile:
    """One file, with the types of all its datasets and the names of those that are in use."""

    name: str
    types: dict[str, ArrayType] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    locations: dict[str, DatasetLocation] | None = None

    @property
    def used_bytes(self) -> int:
        types = (self.types[dataset] for dataset in self.used)
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in types)


class ArrayPool:
    """The free and the used datasets of a folder. Only rank 0 has one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, _PoolFile] = {}
        self._dataset_numbers = itertools.count()
        self._free: defaultdict[ArrayType, list[StoredArray]] = defaultdict(list)
        self._used_counts: Counter[ArrayType] = Counter()
        self._stored: dict[tuple[ArrayType, bytes], StoredArray] = {}

    def place(self, shapes: DatasetShapes, digests: Mapping[str, bytes]) -> ArrayPlaces:
        """Find a dataset for each array, from its type and the hash of its contents.

        The datasets stay free until `confirm` is called, so a failed write wastes none of them.
        """
        contents = {key: (shapes[key], digests[key]) for key in shapes}
        key_of_new = {each: key for key, each in contents.items() if each not in self._stored}
        needed = Counter(array_type for array_type, _ in key_of_new)
        if any(len(self._free[each]) < count for each, count in needed.items()):
            self._add_datasets(needed)
        unused = {array_type: reversed(self._free[array_type]) for array_type in needed}
        new_arrays = {each: next(unused[each[0]]) for each in key_of_new}
        to_write: dict[str, dict[str, DatasetLocation]] = {}
        for each, array in new_arrays.items():
            location = self._locations(self._files[array.file])[array.dataset]
            to_write.setdefault(array.file, {})[key_of_new[each]] = location
        arrays = {key: self._stored.get(each) or new_arrays[each] for key, each in contents.items()}
        return ArrayPlaces(arrays, to_write)

    def confirm(self, places: ArrayPlaces, digests: Mapping[str, bytes]) -> None:
        """Note that the new arrays of the last call of `place` have been written."""
        new_keys = [key for locations in places.to_write.values() for key in locations]
        for key in new_keys:
            array = places.arrays[key]
            array_type = (tuple(array.shape), array.dtype)
            # The datasets were taken from the end of the list, so the search starts there.
            free = self._free[array_type]
            del free[next(place for place in reversed(range(len(free))) if free[place] == array)]
            self._files[array.file].used.add(array.dataset)
            self._used_counts[array_type] += 1
            self._stored[array_type, digests[key]] = array

    def shrink(self) -> None:
        """Remove the free datasets from the last file if it is small. No array may follow."""
        last = self._last_file
        if last and len(last.used) < len(last.types) and last.used_bytes < MAX_BYTES_TO_SHRINK:
            # The results are complete, so a disk too full for the copy is not an error.
            with suppress(OutputError):
                self._reallocate(last, {name: last.types[name] for name in sorted(last.used)})

    @property
    def _last_file(self) -> _PoolFile | None:
        return next(reversed(self._files.values()), None)

    def _add_datasets(self, needed: Mapping[ArrayType, int]) -> None:
        """Make room for the needed arrays, and for as many of their types as are in use."""
        file = self._last_file
        if file is None:
            file = _PoolFile("fields.h5")
        elif len(file.types) > MAX_DATASETS_TO_COPY or file.used_bytes > MAX_BYTES_TO_COPY:
            file = _PoolFile(f"fields.part{len(self._files) + 1}.h5")
        added: dict[str, ArrayType] = {}
        for array_type, count in needed.items():
            wanted = max(count, self._used_counts[array_type])
            for _ in range(wanted - len(self._free[array_type])):
                added[f"arrays/{next(self._dataset_numbers)}"] = array_type
        self._reallocate(file, file.types | added)
        self._files[file.name] = file
        new_arrays = defaultdict(list)
        for dataset, array_type in reversed(added.items()):
            new_arrays[array_type].append(StoredArray(file.name, dataset, *array_type))
        for array_type, arrays in new_arrays.items():
            # Older datasets are used first, so that only the last file has many free ones.
            self._free[array_type][:0] = arrays

    def _reallocate(self, file: _PoolFile, types: dict[str, ArrayType]) -> None:
        """Create a file with these datasets, or replace it by one that keeps its arrays."""
        kept = {dataset: self._locations(file)[dataset] for dataset in file.used}
        # After an interruption, it would not be known which of the two files is in place.
        file.locations = None
        header = {"kind": "fields", "format": FIELDS_FORMAT}
        file.locations = reallocate_file(self._folder / file.name, header, types, kept)
        file.types = types

    def _locations(self, file: _PoolFile) -> dict[str, DatasetLocation]:
        if file.locations is None:
            stored = StoredFile(self._folder / file.name, "fields", FIELDS_FORMAT)
            file.locations = stored.locations(file.types)
        return file.locations
