"""Trips between nodes, given as rows, as an origin-destination matrix, or as a TNTP file."""

import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, located, not_negative
from physarum_fem.inputs import converters
from physarum_fem.inputs.tables.columns import WRITTEN_ZERO, Table, keys_of, unescape_name
from physarum_fem.inputs.tables.delimited import header_candidates, table_below
from physarum_fem.inputs.tables.reader import Layout, is_table, open_table

# A function that returns the index of a node, and raises an InputError for an unknown name.
type NodeLookup = Callable[[Hashable], int]

TRIP_COLUMNS = ["origin", "destination", "rate"]
# The headings that other programs give to those columns.
TRIP_ALIASES = {
    **dict.fromkeys(("from", "source", "o", "o_zone_id"), "origin"),
    **dict.fromkeys(("to", "target", "d", "d_zone_id"), "destination"),
    **dict.fromkeys(("trips", "demand", "flow", "volume"), "rate"),
}
# The texts that a matrix may have in a cell without trips, besides zero.
NO_TRIP_CELLS = ("", ".", "-", "\N{EN DASH}", "\N{EM DASH}")
# The number of headings that are looked up to decide whether a header names nodes. It is a small
# round value, because each name that is not a node costs a search for a similar name.
MAX_SAMPLED_HEADINGS = 6


class Trips(NamedTuple):
    """The origin node, the destination node and the rate of each trip."""

    origins: list[Hashable]
    destinations: list[Hashable]
    rates: FloatArray


def convert_trips(name: str, value: Any) -> Any:
    """The converter of `Load.trips`. It returns a path, a table, or a list of rows."""
    if converters.is_path(value):
        return converters.file_path(name, value)
    if converters.is_frame(value):
        return value.copy()
    if is_table(value):
        return value
    if converters.is_series(value) or isinstance(value, Mapping):
        value = _rows_of_mapping(name, value)
    elif converters.is_list(value):
        value = value.tolist() if isinstance(value, np.ndarray) else list(value)
    # An iterator over records is recognised as a table only now that it is a list.
    if is_table(value):
        return value
    return _checked_rows(name, value)


def _rows_of_mapping(name: str, mapping: Any) -> list[tuple[Any, ...]]:
    """The rows of a mapping from (origin, destination) to the rate, without the zero rates.

    A key that is not a tuple gives an empty row, which `_checked_rows` refuses.
    """
    rates = converters.mapped(converters.number)(name, mapping)
    return [
        (*ends, rate) if isinstance(ends, tuple) else ()
        for ends, rate in rates.items()
        if rate != 0
    ]


def _checked_rows(name: str, value: Any) -> list[tuple[Any, ...]]:
    """The rows as tuples, if each row has the names of two nodes and one more entry."""
    if isinstance(value, list) and value and all(map(converters.is_list, value)):
        rows = [tuple(row) for row in value]
        if all(len(row) == 3 for row in rows):
            for row in rows:
                converters.node_name(f"each origin and destination of {name}", row[:2])
            return rows
    raise InputError(f"{name} are rows of origin, destination and rate, a table, or a file.")


def read_trips(source: Any, index: NodeLookup) -> Trips:
    """The trips in a value that `convert_trips` returned, with their nodes and rates checked."""
    if converters.is_frame(source) and not _has_trip_columns(source):
        source = _without_totals(source)
        if (columns := _columns_of_matrix(source, index)) is not None:
            source = columns
    is_rows = not (converters.is_path(source) or is_table(source))
    if is_rows:
        source = dict(zip(TRIP_COLUMNS, zip(*source, strict=True), strict=True))
    layout = Layout(
        [TRIP_COLUMNS],
        aliases=TRIP_ALIASES,
        readable="a table or a matrix in CSV, or TNTP",
        otherwise=partial(_read_matrix, index),
    )
    with open_table(source, layout, None if is_rows else "trips") as table:
        if is_rows:
            table.word = "trip"
        origins = table.names("origin")
        destinations = table.names("destination")
        _check_nodes(table, origins, index)
        _check_nodes(table, destinations, index)
        rates = table.numbers(["rate"])["rate"]
        negative = np.flatnonzero(rates < 0)
        if len(negative):
            not_negative(f"{table.place(negative[0])}: rate", float(rates[negative[0]]))
    return Trips(origins, destinations, rates)


def _check_nodes(table: Table, names: list[Any], index: NodeLookup) -> None:
    """Look up each distinct name once. An error names the first row that has the unknown name."""
    # In reverse order, the first row of a name is the last one to be stored.
    first_rows = dict(zip(reversed(names), reversed(range(len(names))), strict=True))
    for name, row in first_rows.items():
        with located(table.place(row)):
            index(name)


def _has_trip_columns(frame: Any) -> bool:
    """Whether the index and the columns of a DataFrame hold origins, destinations and rates."""
    keys = keys_of([*frame.index.names, *frame.columns], TRIP_ALIASES)
    return set(TRIP_COLUMNS) <= set(keys)


def _without_totals(frame: Any) -> Any:
    """A DataFrame without the row and the column "All" that a pivot table of pandas may have."""
    if frame.index.name and frame.columns.name and "All" in frame.index:
        return frame.drop(index="All", columns="All", errors="ignore")
    return frame


def _are_mostly_nodes(names: list[Any], index: NodeLookup) -> bool:
    """Whether more than half of the first few names are nodes."""
    sample = names[:MAX_SAMPLED_HEADINGS]
    return 2 * sum(_is_node(name, index) for name in sample) > len(sample)


def _is_node(name: Any, index: NodeLookup) -> bool:
    with suppress(InputError):
        return index(name) >= 0
    return False


def _columns_of_matrix(frame: Any, index: NodeLookup) -> dict[str, list[Any]] | None:
    """The trips in a DataFrame that is an origin-destination matrix, or None if it is not one.

    The origins are the index, or the first column if the heading of that column is not a node. A
    matrix whose index is named as the destinations is transposed.
    """
    if keys_of([frame.index.name], TRIP_ALIASES) == ["destination"]:
        frame = frame.T
    headings = list(frame.columns)
    if not _are_mostly_nodes(headings[1:] if len(headings) > 1 else headings, index):
        return None
    if not _is_node(headings[0], index):
        frame = frame.set_index(frame.columns[0])
    rates = np.ma.filled(converters.masked_array("the matrix of trips", frame), 0.0)
    rows, columns = np.nonzero(rates)
    return {
        "origin": frame.index[rows].tolist(),
        "destination": frame.columns[columns].tolist(),
        "rate": list(rates[rows, columns]),
    }


def _read_matrix(index: NodeLookup, text: str) -> Table | None:
    """The trips in a text that is an origin-destination matrix, or None if it is not one.

    The destinations are in the header, which is the first row that mostly holds distinct nodes.
    """
    candidates = header_candidates(text)
    # A heading may be in another letter case than the same node has as an origin.
    first_cells = [cell.strip() for candidate in candidates for cell in candidate.cells[:1]]
    spellings = {cell.casefold(): cell for cell in first_cells}

    def node_of(heading: str) -> str:
        name = unescape_name(heading.strip())
        return name if _is_node(name, index) else spellings.get(name.casefold(), name)

    for candidate in candidates:
        headings = [cell for cell in candidate.cells[1:] if cell.strip()]
        if len(set(headings)) < len(headings):
            continue
        sample = [node_of(heading) for heading in headings[:MAX_SAMPLED_HEADINGS]]
        if _are_mostly_nodes(sample, index):
            matrix = table_below(text, candidate, TRIP_ALIASES, is_matrix=True)
            return _trips_of_matrix(matrix, node_of)
    return None


def _trips_of_matrix(matrix: Table, node_of: Callable[[str], str]) -> Table:
    """A table with one row for each entry of a matrix that is not zero. The matrix is consumed."""
    origin_column = matrix.keys.index("origin") if "origin" in matrix.keys else 0
    corner = matrix.headings.pop(origin_column)
    if re.fullmatch(r"[+-]?[\d.,]*\d\.?([eEdD][+-]?\d+)?", corner):
        raise InputError(
            "as a matrix, it needs the destinations in its first row, after a cell that is "
            "empty or has a word, and the origins in its first column."
        )
    origins = matrix.columns.pop(origin_column)
    destinations = [node_of(heading) for heading in matrix.headings]
    trips = []
    lines = []
    for origin, line, *rates in zip(origins, matrix.lines, *matrix.columns, strict=True):
        for destination, rate in zip(destinations, rates, strict=True):
            if rate not in NO_TRIP_CELLS and not WRITTEN_ZERO.fullmatch(rate):
                trips.append((origin, destination, rate))
                lines.append(line)
    columns = [[trip[k] for trip in trips] for k in range(len(TRIP_COLUMNS))]
    return Table(TRIP_COLUMNS, TRIP_COLUMNS, columns, lines, matrix.delimiter)
