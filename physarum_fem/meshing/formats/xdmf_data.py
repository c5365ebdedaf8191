"""The numbers of an XDMF file.

A `DataItem` holds numbers as text, or names an HDF5 file or a binary file that holds them. Other
types of item select numbers from the items inside them, or compute a function of those.
"""

import ast
import bz2
import gzip
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from physarum_fem.base.parallel import block_range
from physarum_fem.errors import InputError
from physarum_fem.meshing.formats.raw import parse_numbers, require_stored
from physarum_fem.meshing.formats.xdmf_elements import XdmfElement

# NumPy's code for each type of number. If the code has no size, the item's `Precision` gives it.
XDMF_NUMBER_TYPES = {
    "float": "f", "int": "i", "uint": "u",
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "double": "f8",
}  # fmt: skip
XDMF_BYTE_ORDERS = {"native": "=", "little": "<", "big": ">"}
# The function that opens a binary file of each `Compression`.
XDMF_DECOMPRESSORS: dict[str, Callable[..., Any]] = {"zlib": gzip.open, "bzip2": bz2.open}
# The operators and the functions that an item of the type Function may use.
XDMF_OPERATIONS: dict[object, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.USub: np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "join": lambda *arrays: np.column_stack(arrays).ravel(),
}


def data_item(element: XdmfElement) -> XdmfElement:
    """The item that holds the numbers of a topology, a geometry or an attribute."""
    if element.is_unresolved:
        raise _missing_target(element)
    if (item := element.child("DataItem")) is None:
        element.require_includes()
        raise ValueError(f"an element {element.xml.tag} has no DataItem")
    return item


def shape_of(item: XdmfElement) -> tuple[int, ...]:
    """The shape that an item states, or that of its HDF5 dataset if the two differ in size."""
    stated = item.integers("Dimensions")
    if stated and item.keyword("Format") != "hdf":
        return stated
    with open_data(item) as data:
        return stated if stated and math.prod(stated) == data.size else data.shape


def read_rows(item: XdmfElement, width: int, comm: MPI.Comm = MPI.COMM_SELF) -> np.ndarray:
    """This rank's block of the numbers of an item, in rows of this width. Not collective."""
    with open_data(item) as data:
        if data.size % width:
            raise ValueError(f"a list of {data.size} numbers does not make rows of {width}")
        rows = block_range(comm, data.size // width)
        # The stored rows may have another width, so those that cover the block are read.
        stored_width = max(math.prod(data.shape[1:]), 1)
        first_stored, skipped = divmod(rows.start * width, stored_width)
        end_stored = -(-rows.stop * width // stored_width)
        numbers = np.asarray(data[first_stored:end_stored]).ravel()
        return numbers[skipped : skipped + (rows.stop - rows.start) * width].reshape(-1, width)


@contextmanager
def open_data(item: XdmfElement) -> Iterator[np.ndarray]:
    """The numbers of an item. Those of a plain item in a file are read only when sliced."""
    if item.is_unresolved:
        raise _missing_target(item)
    item_type = item.keyword("ItemType", "Type", default="uniform")
    storage = item.keyword("Format", default="xml")
    if item_type in ("hyperslab", "coordinates", "coordinate"):
        selection, source = item.children("DataItem")
        select = _hyperslab if item_type == "hyperslab" else _at_coordinates
        yield _in_stated_shape(item, select(source, read_rows(selection, 1).astype(int).ravel()))
    elif item_type == "function":
        yield _in_stated_shape(item, _function_values(item))
    elif item.child("DataItem") is not None:
        raise InputError(f"a DataItem of the type '{item_type}' is not read.")
    elif storage == "hdf":
        with _open_dataset(item) as dataset:
            yield dataset
    elif storage == "binary":
        yield _binary_values(item)
    elif storage == "xml":
        yield _in_stated_shape(item, parse_numbers(item.text))
    else:
        raise InputError(f"a DataItem in the format '{storage}' is not read.")


def _missing_target(element: XdmfElement) -> InputError:
    path = element.text or element.get("Reference")
    return InputError(f"a {element.xml.tag} refers to {path}, which is not found in the file.")


def _in_stated_shape(item: XdmfElement, values: np.ndarray) -> np.ndarray:
    shape = item.integers("Dimensions") or (values.size,)
    if math.prod(shape) != values.size:
        raise ValueError(f"a DataItem states {math.prod(shape)} numbers, but has {values.size}")
    return values.reshape(shape)


@contextmanager
def _open_dataset(item: XdmfElement) -> Iterator[np.ndarray]:
    """The dataset at FILE:PATH. A selection |STARTS:STRIDES:COUNTS may follow the path."""
    address, _, selection = item.text.partition("|")
    # Both the name of the file and the path in it may hold a colon.
    names = [address[: colon.start()].strip() for colon in re.finditer(":", address)]
    if not names:
        raise ValueError(f"'{address}' names no dataset")
    name = next((name for name in names if (item.folder / name).is_file()), names[0])
    with h5py.File(item.file(name), "r") as file:
        dataset = file[address.removeprefix(name).partition(":")[2].strip()]
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
            raise ValueError(f"{address} is not an array of numbers")
        require_stored(dataset)
        if selection:
            numbers = parse_numbers(" ".join(selection.split(":")[:3]), int)
            yield _in_stated_shape(item, _slab_of(dataset, numbers))
        else:
            yield dataset if dataset.ndim else np.ravel(dataset)


def _binary_values(item: XdmfElement) -> np.ndarray:
    type_code = XDMF_NUMBER_TYPES[item.keyword("DataType", "NumberType", default="float")]
    if type_code.isalpha():
        type_code += item.get("Precision", default="4")
    dtype = np.dtype(XDMF_BYTE_ORDERS[item.keyword("Endian", default="native")] + type_code)
    path = item.file(item.text)
    start = int(item.get("Seek", default="0"))
    shape = item.integers("Dimensions")
    if not shape:
        raise ValueError(f"the DataItem of {item.text} states no Dimensions")
    size = math.prod(shape) * dtype.itemsize
    compression = item.keyword("Compression", default="raw")
    if compression != "raw":
        with XDMF_DECOMPRESSORS[compression](path) as file:
            file.seek(start)
            return _in_stated_shape(item, np.frombuffer(file.read(size), dtype))
    if start + size > path.stat().st_size:
        raise InputError(f"its data file {item.text} is shorter than the file states.")
    return np.memmap(path, dtype, "r", start, shape) if size else np.empty(shape, dtype)


def _hyperslab(source: XdmfElement, selection: np.ndarray) -> np.ndarray:
    shape = shape_of(source)
    with open_data(source) as data:
        has_same_axes = 3 * data.ndim == len(selection)
        return _slab_of(data if has_same_axes else np.reshape(data, shape), selection)


def _slab_of(data: np.ndarray, selection: np.ndarray) -> np.ndarray:
    """The part of an array that a start, then a stride and then a count for each axis select."""
    starts, strides, counts = selection.reshape(3, data.ndim)
    ends = starts + strides * (counts - 1) + 1
    if starts.min() < 0 or strides.min() < 1 or (ends > data.shape).any():
        raise ValueError("a hyperslab reaches outside its data")
    return np.asarray(data[tuple(map(slice, starts, ends, strides))])


def _at_coordinates(source: XdmfElement, selection: np.ndarray) -> np.ndarray:
    """The numbers at a list of places, each with one index for each axis."""
    shape = shape_of(source)
    indices = selection.reshape(-1, len(shape)).T
    return read_rows(source, 1)[np.ravel_multi_index(tuple(indices), shape)]


def _function_values(item: XdmfElement) -> np.ndarray:
    """The values of an expression in which $0, $1 and so on are the items inside this one."""
    arrays = {
        f"item{number}": read_rows(child, 1).ravel().astype(float)
        for number, child in enumerate(item.children("DataItem"))
    }
    expression = item.keyword("Function").replace("$", "item")
    # JOIN interleaves its arrays, but with semicolons between them it puts them end to end.
    joined = re.fullmatch(r"join\s*\((.*;.*)\)", expression)
    parts = joined[1].split(";") if joined else [expression]
    try:
        with np.errstate(all="ignore"):
            trees = [ast.parse(part.strip(), mode="eval").body for part in parts]
            return np.concatenate([np.ravel(_evaluate(tree, arrays)) for tree in trees])
    except (SyntaxError, KeyError, TypeError):
        raise InputError(f"the function '{item.get('Function')}' is not read.") from None


def _evaluate(tree: ast.expr, arrays: dict[str, np.ndarray]) -> Any:
    match tree:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return arrays[name]
        case ast.UnaryOp(op=operator, operand=operand):
            return XDMF_OPERATIONS[type(operator)](_evaluate(operand, arrays))
        case ast.BinOp(left=left, op=operator, right=right):
            operands = (_evaluate(left, arrays), _evaluate(right, arrays))
            return XDMF_OPERATIONS[type(operator)](*operands)
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return XDMF_OPERATIONS[name](*(_evaluate(each, arrays) for each in arguments))
    raise SyntaxError
