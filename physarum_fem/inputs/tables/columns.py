"""The columns of a table as names and as numbers, whatever the table was read from.

The decimal mark may be a point or a comma. It is inferred from all the numbers that are read
together, and a number that stays ambiguous is refused.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, lacking_count_text, suggestion, warn_about_input

# A spreadsheet takes a cell that starts with =, +, - or @ for a formula, also after white space
# and in the full-width forms of East Asian scripts. The pattern also matches after apostrophes, so
# that the apostrophe that escapes a name can always be removed again.
SPREADSHEET_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# Fortran writes D for E in a number of double precision, as in 1.5D+03.
FORTRAN_EXPONENT_MARK = re.compile(r"(?<=[\d.,])[dD](?=[+-]?\d)")
# Zero, with any sign, decimal mark and exponent.
WRITTEN_ZERO = re.compile(r"[+\-\u2212]?(0+[.,]?|0*[.,]0+)([eEdD][+\-\u2212]?\d+)?")
# A space or an apostrophe between the thousands of a number.
THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '\u00a0\u202f](?=\d{3}\b)")
# A number such as 1.250, whose mark could separate either its decimals or its thousands.
AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A warning lists at most this many unused columns. It is a round value that keeps the text short.
MAX_LISTED_COLUMNS = 12


@dataclass
class Table:
    """Columns under their headings. The table records which columns have been used.

    Attributes:
        headings: the heading of each column as it was written.
        keys: the normalised heading of each column, by which the column is asked for.
        columns: the cells of each column. They are text, or any values for a table from memory.
            An empty cell is "".
        lines: the number by which messages refer to each row.
        delimiter: the character between the cells in the file.
        word: what the numbers in `lines` count, such as "line", "row" or "feature".
        system: the coordinate system of the columns x and y, if the table states one.
        metadata: the numbers that a TNTP file states above its rows.
        used: the keys of the columns that have been read.
    """

    headings: list[str]
    keys: list[str]
    columns: list[list[Any]]
    lines: Sequence[int]
    delimiter: str = ","
    word: str = "line"
    system: str | None = None
    metadata: Mapping[str, float] | None = None
    used: set[str] = field(default_factory=set)

    def has(self, *keys: str) -> bool:
        """Whether the table has all these columns, and none of them is entirely empty."""
        found = {
            key
            for key, cells in zip(self.keys, self.columns, strict=True)
            if key in keys and any(cell != "" for cell in cells)
        }
        return set(keys) <= found

    def place(self, row: int) -> str:
        """What messages call a row, such as "line 7"."""
        return f"{self.word} {self.lines[row]}"

    def cells(self, key: str) -> list[Any]:
        """The cells of a column, unconverted. The column then counts as used."""
        if self.keys.count(key) > 1:
            raise InputError(f"two columns are called '{key}'. Rename one.")
        self.used.add(key)
        return self.columns[self.keys.index(key)]

    def names(self, key: str) -> list[Any]:
        """A column of names, without the apostrophe that `write_table` puts before some names."""
        return [unescape_name(cell) for cell in self._complete_column(key)]

    def numbers(
        self, keys: Iterable[str], optional: Iterable[str] = (), gaps: Iterable[str] = ()
    ) -> dict[str, FloatArray]:
        """Read columns as finite numbers, with the same decimal mark in all of them.

        Args:
            keys: columns that the table must have.
            optional: columns that are left out of the result if the table lacks them.
            gaps: optional columns that may have empty cells. An empty cell gives NaN.

        Returns:
            An array of shape (rows,) for each column, by its key.
        """
        columns = {key: self._complete_column(key) for key in [*keys, *filter(self.has, optional)]}
        columns |= {key: self.cells(key) for key in filter(self.has, gaps)}
        texts = {
            key: [_normalise_number(str(cell)) for cell in cells] for key, cells in columns.items()
        }
        decimal_mark = self._decimal_mark(texts)
        numbers = {}
        for key, cells in texts.items():
            values = np.array([_parse_number(cell, decimal_mark) for cell in cells], dtype=float)
            for row in np.flatnonzero(~np.isfinite(values)).tolist():
                cell = str(columns[key][row])
                if cell != "":
                    raise self._not_a_number(row, key, cell, decimal_mark)
            numbers[key] = values
        return numbers

    def warn_about_unused(self, purposes: Mapping[str, str]) -> None:
        """Warn about the columns that were not used.

        If any of them holds numbers, the warning also offers the headings in `purposes`, which
        has the form of `Layout.purposes`.
        """
        unused = {
            heading: key
            for heading, key in zip(self.headings, self.keys, strict=True)
            if key and key not in self.used
        }
        unused = {heading: key for heading, key in unused.items() if self.has(key)}
        offers = {}
        if any(_starts_with_number(self.columns[self.keys.index(key)]) for key in unused.values()):
            offers = {key: purpose for key, purpose in purposes.items() if key not in self.used}
        warn_about_unused("column", list(unused), offers)

    def _decimal_mark(self, texts: Mapping[str, list[str]]) -> str:
        """The decimal mark that the numbers prove, or else the mark that the delimiter implies."""
        first_conflict = None
        for key, cells in texts.items():
            for row, cell in enumerate(cells):
                marks = [character for character in cell if character in ".,"]
                if not marks:
                    continue
                # A mark that is repeated separates the thousands.
                if len(marks) > 1 and marks[0] == marks[-1]:
                    return "." if marks[0] == "," else ","
                if not AMBIGUOUS_NUMBER.fullmatch(cell):
                    return marks[-1]
                if first_conflict is None and marks[0] != self._implied_decimal_mark:
                    first_conflict = (row, key, cell)
        if first_conflict is not None:
            row, key, cell = first_conflict
            raise InputError(
                f"{self.place(row)}: {key} is '{cell}', which may be {cell.replace(',', '.')} or "
                f"{re.sub('[.,]', '', cell)}. Drop the thousands mark, or add a fourth decimal."
            )
        return self._implied_decimal_mark

    @property
    def _implied_decimal_mark(self) -> str:
        """Spreadsheets separate cells by semicolons in the regions that write a decimal comma."""
        return "," if self.delimiter == ";" else "."

    def _not_a_number(self, row: int, key: str, cell: str, decimal_mark: str) -> InputError:
        message = f"{self.place(row)}: {key} is '{cell}', not a finite number"
        if "." in cell or "," in cell:
            message += f" with the decimal mark '{decimal_mark}'"
        return InputError(f"{message}.")

    def _complete_column(self, key: str) -> list[Any]:
        """The cells of a column in which no cell may be empty."""
        cells = self.cells(key)
        if "" in cells:
            others = lacking_count_text(cells.count(""), len(cells), self.word)
            raise InputError(f"{self.place(cells.index(''))}: {key} is empty.{others}")
        return cells


def warn_about_unused(noun: str, idle: Sequence[str], purposes: Mapping[str, str]) -> None:
    """Warn that some columns or attributes are not used, and offer the names that would be used.

    Args:
        noun: what the items are, such as "column".
        idle: the names of the unused items. If there are none, there is no warning.
        purposes: the names to offer, in the form of `Layout.purposes`. If some of them resemble
            an unused name, only those are offered.
    """
    if not idle:
        return
    names = ", ".join(f"'{name}'" for name in idle[:MAX_LISTED_COLUMNS])
    if len(idle) > MAX_LISTED_COLUMNS:
        names += ", ..."
    if len(idle) == 1:
        message = f"the {noun} {names} is not used."
        pronoun = "it"
    else:
        message = f"the {noun}s {names} are not used."
        pronoun = "one"
    similar = {key: purpose for key, purpose in purposes.items() if suggestion(key, idle)}
    offers = similar if similar else purposes
    if offers:
        clauses = [f"{purpose.format(pronoun)}, name it '{key}'" for key, purpose in offers.items()]
        message += f" To {'; to '.join(clauses)}."
    warn_about_input(message)


def unescape_name(cell: Any) -> Any:
    """A name without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    if isinstance(cell, str) and cell.startswith("'") and SPREADSHEET_FORMULA.match(cell):
        return cell[1:]
    return cell


def keys_of(headings: Iterable[object], aliases: Mapping[str, str]) -> list[str]:
    """The key of each heading.

    `aliases` maps other headings to keys. If no heading has a certain key, the first of its aliases
    that is present gets that key. An alias may be written with or without marks between its words,
    so "from_node" also stands for "FromNode" and "from.node".
    """
    keys = [_normalise_heading(str(heading)) for heading in headings]
    words = [_joined_words(key) for key in keys]
    for alias, key in aliases.items():
        if (wanted := _joined_words(alias)) in words and key not in keys:
            keys = [key if word == wanted else each for word, each in zip(words, keys, strict=True)]
    return keys


def _joined_words(key: str) -> str:
    return key.replace("_", "").replace(".", "").replace("#", "")


def _normalise_heading(heading: str) -> str:
    """A heading in lower case, without a unit in brackets and with underscores for spaces."""
    without_unit = re.sub(r"\s*[(\[].*[)\]]\s*$", "", heading)
    bare = without_unit.strip().lstrip("#\ufeff").strip()
    return re.sub(r"[\s\-]+", "_", bare.casefold())


def _starts_with_number(cells: list[Any]) -> bool:
    """Whether the first cell that is not empty looks like a number."""
    first = next((cell for cell in cells if cell != ""), "")
    return re.fullmatch(r"[^A-Za-z]*\d\.?([eEdD][+-]?\d+)?", str(first)) is not None


def _normalise_number(cell: str) -> str:
    """A number without spaces or apostrophes between its thousands, in Python's notation."""
    number = THOUSANDS_SPACE.sub("", cell).replace("\u2212", "-")
    return FORTRAN_EXPONENT_MARK.sub("e", number) if "D" in number or "d" in number else number


def _parse_number(cell: str, decimal_mark: str) -> float:
    """The number in a cell, or NaN. The other mark may only separate groups of three digits."""
    thousands_mark = "." if decimal_mark == "," else ","
    if thousands_mark in cell:
        grouped = rf"[+-]?[1-9]\d{{0,2}}(\{thousands_mark}\d{{3}})+(\{decimal_mark}\d*)?"
        if not re.fullmatch(grouped, cell):
            return np.nan
        cell = cell.replace(thousands_mark, "")
    # Python would read 1_000 as a number.
    if "_" in cell:
        return np.nan
    try:
        return float(cell.replace(decimal_mark, "."))
    except ValueError:
        return np.nan
