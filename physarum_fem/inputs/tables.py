"""Tables as spreadsheets save them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, suggestion
from physarum_fem.inputs.text import read_text

DELIMITERS = ",;\t| "
# The header is sought among this many first rows.
HEADER_ROWS = 50
# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA = re.compile(r"'*[=+\-@]")
SPACED = re.compile(r"(?<=\d)[ '\u00a0\u202f](?=\d{3}\b)")
# A number whose mark could part its decimals or its thousands.
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file, as text, and the line on which each row ends."""

    columns: Mapping[str, list[str]]
    lines: list[int]
    delimiter: str

    def names(self, column: str) -> list[str]:
        """A column of names, without the apostrophe that `write_table` guards some with."""
        cells = self._filled(column)
        return [cell[1:] if cell[0] == "'" and FORMULA.match(cell) else cell for cell in cells]

    def numbers(self, columns: Iterable[str]) -> dict[str, FloatArray]:
        """Those of the columns that the file has, as finite numbers with one decimal mark."""
        texts = {n: list(map(_plain, self._filled(n))) for n in columns if n in self.columns}
        decimal, numbers = self._decimal_mark(texts), {}
        for name, cells in texts.items():
            numbers[name] = np.array([_number(cell, decimal) for cell in cells], dtype=float)
            if len(bad := np.flatnonzero(~np.isfinite(numbers[name]))):
                line, cell = self.lines[bad[0]], self.columns[name][bad[0]]
                mark = f" with the decimal mark '{decimal}'" * any(c in cell for c in ".,")
                raise InputError(f"line {line}: {name} is '{cell}', not a finite number{mark}.")
        return numbers

    def _decimal_mark(self, texts: Mapping[str, list[str]]) -> str:
        """The mark that the file's own numbers prove, or that its delimiter implies."""
        doubtful = None
        for name, cells in texts.items():
            for line, cell in zip(self.lines, cells, strict=True):
                marks = [character for character in cell if character in ".,"]
                if not marks:
                    continue
                if len(marks) > 1 and marks[0] == marks[-1]:
                    return "." if marks[0] == "," else ","
                if not GROUPED.fullmatch(cell):
                    return marks[-1]
                if (marks[0] == ",") != (self.delimiter == ";") or (
                    "," in cell and self.delimiter == "\t"
                ):
                    doubtful = doubtful or (line, name, cell)
        if doubtful:
            line, name, cell = doubtful
            raise InputError(
                f"line {line}: {name} is '{cell}', which may be {cell.replace(',', '.')} or "
                f"{re.sub('[.,]', '', cell)}. Drop the thousands mark, or add a fourth decimal."
            )
        return "," if self.delimiter == ";" else "."

    def _filled(self, column: str) -> list[str]:
        cells = self.columns[column]
        if "" in cells:
            raise InputError(f"line {self.lines[cells.index('')]}: {column} is empty.")
        return cells


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Table:
    """The named columns of a table, wherever its header is and however it is spelled.

    `aliases` are other headings that stand for a column, where it is missing.
    """
    text = read_text(path)
    if path.suffix.lower() == ".tntp":
        # Each line ends in a semicolon, and a tilde marks the header and comments.
        text = re.sub(r"(?i)\b(init|term) node", r"\1_node", re.sub(r"(?m)^[ \t]*~|;", " ", text))
        text = re.sub(r"(?m)^[ \t]+", "", text)

    def keys(row: list[str]) -> list[str]:
        own = [_key(cell) for cell in row]
        return [
            key if (aliases or {}).get(key, key) in own else (aliases or {})[key] for key in own
        ]

    delimiter, skip = _find_header(text, required, keys)
    reader = _reader(text, delimiter)
    try:
        headings = next(itertools.islice(reader, skip, None))
        header, first = keys(headings), _key(headings[0])
        rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Is a quote left open?") from None
    places = {name: header.index(name) for name in [*required, *optional] if name in header}
    if twice := [name for name in places if header.count(name) > 1]:
        raise InputError(f"two columns are called '{twice[0]}'. Rename one.")
    width, kept = max(place for place, name in enumerate(header) if name) + 1, []
    for line, row in rows:
        alone = delimiter == " " or not "".join(row[1:]).strip()
        if (row[0].startswith("#") and alone) or (_key(row[0]) == first and keys(row) == header):
            continue
        if "".join(row[max(width, len(header)) :]).strip():
            raise InputError(
                f"line {line} has {len(row)} cells under {len(header)} headings. "
                f"Put quotes round a value that holds '{delimiter}'."
            )
        kept.append((line, row + [""] * (width - len(row))))
    if not kept:
        raise InputError("the table has no rows below its header.")
    columns = {name: [row[place].strip() for _, row in kept] for name, place in places.items()}
    filled = {name: cells for name, cells in columns.items() if name in required or any(cells)}
    return Table(filled, [line for line, _ in kept], delimiter)


def has_column(path: Path, name: str) -> bool:
    """Whether a table's header names a column."""
    text = read_text(path)
    try:
        _find_header(text, [name], lambda row: [_key(cell) for cell in row])
    except InputError:
        return False
    return True


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV in which a name that looks like a formula has an apostrophe in front, to stay text."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_guarded(cell) for cell in row] for row in rows)


def _guarded(cell: object) -> object:
    formula = isinstance(cell, str) and FORMULA.match(cell) and not re.fullmatch(r"-[\d.]+", cell)
    return f"'{cell}" if formula else cell


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
        # The mark of a comment may stand apart from the first heading.
        text = re.sub(r"(?m)^# +", "#", text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_header(
    text: str, required: Sequence[str], keys_of: Callable[[list[str]], list[str]]
) -> tuple[str, int]:
    """The delimiter, and how many rows stand above the header."""
    top = text[:100_000]
    best: tuple[int, list[str]] = (-1, [])
    for delimiter in DELIMITERS:
        for skip, row in enumerate(itertools.islice(_reader(top, delimiter), HEADER_ROWS)):
            keys = keys_of(row)
            found = sum(name in keys for name in required)
            if found == len(required):
                return delimiter, skip
            if found > best[0]:
                best = (found, keys)
    missing = next(name for name in required if name not in best[1])
    near = suggestion(missing, best[1]).replace("Did you mean", "Is it")
    raise InputError(
        f"there is no column '{missing}'.{near} The header must name {', '.join(required)}, "
        "separated by commas, semicolons, tabs or spaces."
    )


def _key(heading: str) -> str:
    """A heading in lower case, without a unit in brackets and with underscores for spaces."""
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$", "", heading).strip().lstrip("#\ufeff").strip()
    return re.sub(r"[\s\-]+", "_", bare.casefold())


def _plain(cell: str) -> str:
    """A number without spaces or apostrophes between its thousands, and with a plain minus."""
    return SPACED.sub("", cell).replace("\u2212", "-")


def _number(cell: str, decimal: str) -> float:
    grouping = "." if decimal == "," else ","
    if grouping in cell:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", cell):
            return np.nan
        cell = cell.replace(grouping, "")
    try:
        return np.nan if "_" in cell else float(cell.replace(decimal, "."))
    except ValueError:
        return np.nan


def read_grid(path: Path) -> FloatArray:
    """A table of numbers alone, as (rows, columns)."""
    text = read_text(path)
    delimiter = next((mark for mark in ";\t|," if mark in text.strip()), " ")
    reader = _reader(text, delimiter)
    rows = [(reader.line_num, row) for row in reader if "".join(row).strip()[:1] not in ("", "#")]
    if not rows:
        raise InputError("it has no numbers.")
    for line, row in rows:
        if len(row) != len(rows[0][1]):
            raise InputError(
                f"line {line} has {len(row)} numbers, and the first {len(rows[0][1])}."
            )
    columns = {
        f"column {n}": [c.strip() for c in cells]
        for n, cells in enumerate(zip(*(row for _, row in rows), strict=True), 1)
    }
    grid = np.column_stack(
        list(Table(columns, [line for line, _ in rows], delimiter).numbers(columns).values())
    )
    if grid.shape[1] > 3 and np.array_equal(grid[0], np.arange(grid.shape[1])):
        raise InputError("its first row numbers the columns. Save it without a header or an index.")
    return grid
