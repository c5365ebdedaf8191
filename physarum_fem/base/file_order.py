"""Arrays over all cells of a mesh that remember that they are in the order of a file.

A plain array over the cells is read in the order of the cells that a rank owns. Results are handed
out in the order of a file instead, and the values alone cannot tell the two orders apart.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray

# These functions keep the cells in their order, but NumPy gives their results as plain arrays.
ORDER_KEEPING = frozenset(
    {
        np.broadcast_to,
        np.choose,
        np.column_stack,
        np.concatenate,
        np.copy,
        np.cross,
        np.hstack,
        np.linalg.norm,
        np.linalg.vector_norm,
        np.select,
        np.stack,
        np.vstack,
        np.where,
    }
)
# These keep the order of their first argument only.
POINTWISE = frozenset({np.digitize, np.interp, np.isin})
# These sum over an axis, and so keep the order only if that is not the axis of the cells.
CONTRACTIONS = frozenset({np.dot, np.einsum, np.inner, np.tensordot})


class FileOrder(NamedTuple):
    """The cells that an array lies on.

    Attributes:
        cells: their number, which is the length of one axis of the array.
        checksum: the `cell_checksum` of the mesh, or None if the array's order is no longer known.
        is_overwritten: whether plain values have replaced all of the array's own. They are read as
            a plain array is, but the user may well have meant the file's order.
    """

    cells: int
    checksum: int | None
    is_overwritten: bool = False


def cell_checksum(points: FloatArray, cells: IntArray, rows: IntArray) -> int:
    """A hash of the corners of some cells and of their rows in a file.

    It does not depend on how the points are numbered. The sum of the ranks' hashes, modulo 2^64,
    is the hash of the whole mesh.
    """
    at_points = np.zeros(len(points), dtype=np.uint64)
    # Adding zero turns -0.0 into 0.0.
    for coordinate in (points.astype(float) + 0.0).T:
        at_points = _scrambled(at_points + coordinate.view(np.uint64))
    at_cells = at_points[cells].sum(axis=1) + _scrambled(rows.astype(np.uint64))
    return int(_scrambled(at_cells).sum())


def _scrambled(words: np.ndarray) -> np.ndarray:
    """The finaliser of the SplitMix64 generator, in which each bit affects all the others."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


class FileOrderArray(np.ndarray):
    """A NumPy array with one axis over all cells of a mesh, in the order of its file.

    Copies, transposes, arithmetic and choices along the other axes keep that order. Whatever picks
    or rearranges cells gives an array without it.
    """

    file_order: FileOrder | None = None

    def __array_finalize__(self, parent: Any) -> None:
        order = order_of(parent)
        if order is None or order.cells in self.shape:
            self.file_order = order
        elif self.size == parent.size:
            # The cells are folded into several axes, and may be unfolded in any order.
            self.file_order = order._replace(checksum=None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **named: Any) -> Any:
        targets = named.get("out", ())
        order = _common_order([*inputs, named.get("where")])
        if ufunc.signature is not None and _contracts_cells(inputs, order):
            order = None
        if targets:
            named["out"] = tuple(map(_plain, targets))
        if "where" in named:
            named["where"] = _plain(named["where"])
        result = getattr(ufunc, method)(*map(_plain, inputs), **named)
        results = list(result) if isinstance(result, tuple) else [result]
        results = [in_file_order(each, order) for each in results]
        for place, target in enumerate(targets):
            if isinstance(target, FileOrderArray) and order is not None:
                target.file_order = order_of(results[place])
            if target is not None:
                results[place] = target
        return tuple(results) if isinstance(result, tuple) else results[0]

    def __array_function__(
        self, function: Callable[..., Any], types: Iterable[type], given: Any, named: Any
    ) -> Any:
        result = super().__array_function__(function, types, given, named)
        if function in POINTWISE and given:
            return in_file_order(result, order_of(given[0]))
        if function not in ORDER_KEEPING | CONTRACTIONS or named.get("out") is not None:
            return result
        order = _common_order([*given, *named.values()])
        if function in CONTRACTIONS and _contracts_cells(given, order):
            order = None
        return in_file_order(result, order)

    def __getitem__(self, key: Any) -> Any:
        result = _plain(self)[key]
        order = self.file_order
        if order is None or not isinstance(result, np.ndarray) or order.cells not in result.shape:
            return result
        if _rearranges(key, order.cells) or _reverses(self, result, order.cells):
            return result
        return in_file_order(result, order)

    def __setitem__(self, key: Any, values: Any) -> None:
        _plain(self)[key] = values
        if self.file_order is None or np.size(values) != self.size:
            return
        # Nothing is left of the old values, so the array takes the order of the new ones.
        if _rearranges(key, self.file_order.cells):
            self.file_order = None
        else:
            self.file_order = order_of(values) or self.file_order._replace(is_overwritten=True)

    def __iter__(self) -> Iterator[Any]:
        if self.file_order is None or self.file_order.cells not in self.shape[1:]:
            return iter(_plain(self))
        return (self[row] for row in range(len(self)))

    def __reduce__(self) -> tuple[Any, ...]:
        return in_file_order, (_plain(self), self.file_order)

    def take(self, indices: Any, axis: Any = None, *given: Any, **named: Any) -> Any:
        result = _plain(self).take(indices, axis, *given, **named)
        order = self.file_order
        if order is None or axis is None or self.shape[axis] == order.cells:
            return result
        return in_file_order(result, order)

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        result = _plain(self).round(decimals, out)
        return in_file_order(result, self.file_order) if out is None else out

    def sort(self, axis: Any = -1, *given: Any, **named: Any) -> None:
        _plain(self).sort(axis, *given, **named)
        if self.file_order is not None and self.shape[axis] == self.file_order.cells:
            self.file_order = None


def in_file_order(values: Any, order: FileOrder | None) -> Any:
    """A view of an array that has this order, if one of its axes can be that of the cells."""
    if isinstance(values, np.ma.MaskedArray) and order is not None:
        return np.ma.masked_array(in_file_order(values.data, order), values.mask)
    values = _plain(values)
    if order is None or type(values) is not np.ndarray or order.cells not in values.shape:
        return values
    marked = values.view(FileOrderArray)
    marked.file_order = order
    return marked


def order_of(values: object) -> FileOrder | None:
    """The order that an array remembers, or None for a plain array and anything else."""
    if not isinstance(values, np.ndarray):
        return None
    order: FileOrder | None = getattr(values, "file_order", None)
    if order is not None and isinstance(values, np.ma.MaskedArray):
        # A masked array copies the attributes of its data, however its cells are rearranged.
        return order._replace(checksum=None)
    return order


def _plain(values: Any) -> Any:
    return values.view(np.ndarray) if isinstance(values, FileOrderArray) else values


def _common_order(operands: Iterable[Any]) -> FileOrder | None:
    """The order of a result. Plain operands are taken to have the order of the others."""
    orders = set()
    for operand in operands:
        parts = operand if isinstance(operand, list | tuple) else [operand]
        orders |= {order for order in map(order_of, parts) if order is not None}
    orders = {order for order in orders if not order.is_overwritten} or orders
    if len(orders) > 1:
        return FileOrder(max(order.cells for order in orders), None)
    return orders.pop() if orders else None


def _contracts_cells(operands: Iterable[Any], order: FileOrder | None) -> bool:
    """Whether a product has a factor with two axes of cells, such as a permutation matrix."""
    shapes = (getattr(operand, "shape", ()) for operand in operands)
    return order is not None and any(shape.count(order.cells) > 1 for shape in shapes)


def _rearranges(key: Any, cells: int) -> bool:
    """Whether an index has a list of whole numbers that is long enough to name every cell."""
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, slice):
            continue
        indices = np.asarray(part)
        if indices.dtype.kind in "iu" and indices.ndim and indices.size >= cells:
            return True
    return False


def _reverses(whole: np.ndarray, part: np.ndarray, cells: int) -> bool:
    """Whether a part of an array runs through the cells backwards."""
    if cells not in whole.shape:
        return False
    before = whole.strides[whole.shape.index(cells)]
    return before * part.strides[part.shape.index(cells)] < 0
