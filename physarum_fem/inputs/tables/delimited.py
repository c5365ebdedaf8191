"""Reading and writing tables as delimited text, such as the CSV files that spreadsheets save."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.printable import NOT_IN_TEXT, with_codes
from physarum_fem.errors import InputError
from physarum_fem.inputs.tables.columns import SPREADSHEET_FORMULA, Table, keys_of
from physarum_fem.inputs.text import read_text

# The delimiters of a table with a header, in the order in which they are tried.
DELIMITERS = ",;\t| "
# An empty line or a comment, but not a spreadsheet's error value such as #DIV/0!.
BLANK_OR_COMMENT = re.compile(r"$|#(?!N/A|[A-Z/0]+[!?])")
DIGIT = re.compile(r"\d")
# The header is searched for in this many rows and characters at the top of a file. These round
# values allow for a long title. Larger ones are slower, since each delimiter is tried on each row.
MAX_HEADER_SEARCH_ROWS = 50
MAX_HEADER_SEARCH_CHARACTERS = 100_000

# A row of a file, as its line number and its cells.
type NumberedRow = tuple[int, list[str]]


class HeaderCandidate(NamedTuple):
    """A row near the top of a file, split at one of the possible delimiters."""

    delimiter: str
    rows_above: int
    cells: list[str]


def header_candidates(text: str) -> list[HeaderCandidate]:
    """The rows that could be the header, for each delimiter in turn."""
    candidates = []
    for delimiter in DELIMITERS:
        reader = _csv_reader(text[:MAX_HEADER_SEARCH_CHARACTERS], delimiter)
        for rows_above, cells in enumerate(itertools.islice(reader, MAX_HEADER_SEARCH_ROWS)):
            candidates.append(HeaderCandidate(delimiter, rows_above, cells))
    return candidates


def table_below(
    text: str, header: HeaderCandidate, aliases: Mapping[str, str], *, is_matrix: bool = False
) -> Table:
    """Read the table below a header. Empty rows, comments and repeated headers are skipped.

    The header of a matrix may lack a heading for the first column, which names the rows.
    """
    reader = _csv_reader(text, header.delimiter)
    try:
        first_row = next(itertools.islice(reader, header.rows_above, None))
        rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Is a quote left open?") from None
    headings = [cell.strip() for cell in first_row]
    if is_matrix and rows and all(len(row) == len(headings) + 1 and row[-1] for _, row in rows):
        headings = ["", *headings]
    keys = keys_of(headings, aliases)
    rows = _data_rows(rows, headings, keys, aliases, header.delimiter)
    columns = [[row[column].strip() for _, row in rows] for column in range(len(keys))]
    return Table(headings, keys, columns, [line for line, _ in rows], header.delimiter)


def _data_rows(
    rows: list[NumberedRow],
    headings: list[str],
    keys: list[str],
    aliases: Mapping[str, str],
    delimiter: str,
) -> list[NumberedRow]:
    """The rows that are not comments or repeated headers, padded to the width of the header."""
    first_key = keys_of(headings[:1], {})
    # Files that were concatenated repeat their header. A row with digits can be such a repeat only
    # if the header has digits, which spares most rows the slower comparison.
    header_has_digits = bool(DIGIT.search("".join(headings)))
    data_rows = []
    for line, row in rows:
        could_repeat = header_has_digits or not DIGIT.search("".join(row))
        if could_repeat and keys_of(row[:1], {}) == first_key and keys_of(row, aliases) == keys:
            continue
        if row[0].startswith("#") and (delimiter == " " or not "".join(row[1:]).strip()):
            continue
        if "".join(row[len(keys) :]).strip():
            raise InputError(
                f"line {line} has {len(row)} cells under {len(keys)} headings. "
                f"Put quotes around a value that holds '{delimiter}'."
            )
        missing_cells = len(keys) - len(row)
        data_rows.append((line, row + [""] * missing_cells))
    return data_rows


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV. A name that a spreadsheet would take for a formula gets a leading apostrophe."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_escape_name, header))
    writer.writerows([_escape_name(cell) for cell in row] for row in rows)


def _escape_name(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    name = cell if cell.isprintable() else with_codes(cell, NOT_IN_TEXT)
    if SPREADSHEET_FORMULA.match(name):
        is_negative_number = re.fullmatch(r"-\d*\.?\d+", name)
        if not is_negative_number:
            return f"'{name}"
    return name


def _csv_reader(text: str, delimiter: str) -> Any:
    """A reader of rows. If the delimiter is a space, any run of spaces and tabs separates cells."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
        # In a header such as "# x y", the # is not a cell of its own.
        text = re.sub(r"(?m)^# +", "#", text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def read_grid(path: Path) -> FloatArray:
    """Read a grid of numbers without a header, with shape (rows, columns). NaN and NA give NaN."""
    text = read_text(path)
    delimiter = next((mark for mark in ";\t|," if mark in text.strip()), " ")
    rows = _grid_rows(text, delimiter)
    lines = [line for line, _ in rows]
    transposed = zip(*(row for _, row in rows), strict=True)
    columns = [[cell.strip() for cell in cells] for cells in transposed]
    # A `Table` refuses NaN, so zeros stand in for the missing values while the rest are parsed.
    is_missing = np.array([[cell.upper() in ("NAN", "NA") for cell in cells] for cells in columns])
    for column, row in np.argwhere(is_missing).tolist():
        columns[column][row] = "0"
    keys = [f"column {n}" for n in range(1, len(columns) + 1)]
    table = Table(keys, keys, columns, lines, delimiter)
    grid = np.column_stack(list(table.numbers(keys).values()))
    grid = np.where(is_missing.T, np.nan, grid)
    if grid.shape[1] > 3 and np.array_equal(grid[0], np.arange(grid.shape[1])):
        raise InputError("its first row numbers the columns. Save it without a header or an index.")
    return grid


def _grid_rows(text: str, delimiter: str) -> list[NumberedRow]:
    """The rows of a grid, which must have equal lengths. All of them may end with a delimiter."""
    reader = _csv_reader(text, delimiter)
    rows = [
        (reader.line_num, row) for row in reader if not BLANK_OR_COMMENT.match("".join(row).strip())
    ]
    if not rows:
        raise InputError("it has no numbers.")
    if all(len(row) > 1 and not row[-1].strip() for _, row in rows):
        rows = [(line, row[:-1]) for line, row in rows]
    _, first_row = rows[0]
    for line, row in rows:
        if len(row) != len(first_row):
            raise InputError(
                f"line {line} has {len(row)} numbers, but the first row has {len(first_row)}."
            )
    return rows
