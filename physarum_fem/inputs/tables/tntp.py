"""TNTP files of links, nodes and trips, from the Transportation Networks for Research collection.

A file begins with metadata in angle brackets. Comments start with ~, and rows end with ;.
"""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from physarum_fem.errors import InputError, warn_about_input
from physarum_fem.inputs.tables.columns import WRITTEN_ZERO, Table, keys_of

# The format fixes the order of the first columns, so a file needs no header.
LINK_COLUMNS = ["init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power"]
NODE_COLUMNS = ["node", "x", "y"]
# A word that is followed by a space inside one heading, as in "Free Flow Time".
SPACE_INSIDE_HEADING = (
    r"(?i)\b(init|term|from|to|free|flow|speed|link|node) (?=node|flow|time|limit|type|id)"
)
# The numbers of characters at the top of a file that are searched for the metadata, and for the
# first origin of a file of trips. They are round values, which spare a search of a large file.
METADATA_SEARCH_CHARACTERS = 5000
ORIGIN_SEARCH_CHARACTERS = 100_000
# There is a warning if the trips differ from their stated total by more than this fraction. It is
# a round value. A much smaller one would warn about totals that were only rounded.
TOTAL_FLOW_TOLERANCE = 0.01


class _TntpLines(NamedTuple):
    """The lines of a file of links or nodes, sorted by their role.

    Attributes:
        comments: the comments above the first row. One of them may be the header.
        headings: the headings in a header that is not a comment. The list is empty without one.
        rows: the cells of each row.
        line_numbers: the line of each row.
    """

    comments: list[str]
    headings: list[str]
    rows: list[list[str]]
    line_numbers: list[int]


def is_tntp(path: Path, text: str) -> bool:
    """Whether a file is named as TNTP, or has the metadata of TNTP."""
    return ".tntp" in path.name.lower() or "<END OF METADATA>" in text[:METADATA_SEARCH_CHARACTERS]


def read_tntp(text: str, aliases: Mapping[str, str]) -> Table:
    """The table in a file of links, of nodes or of trips."""
    has_origin = re.search(r"(?im)^[ \t]*origin[ \t]+\S+[ \t]*$", text[:ORIGIN_SEARCH_CHARACTERS])
    if has_origin and ":" in text:
        return _read_trips(text)
    comments, headings, rows, line_numbers = _sort_lines(text)
    if not headings:
        width = max(map(len, rows), default=0)
        has_nodes = width == 3 and "<NUMBER OF LINKS>" not in text
        headings = _header_in_comments(
            comments, aliases, default=NODE_COLUMNS if has_nodes else LINK_COLUMNS
        )
    columns = [[row[k] if k < len(row) else "" for row in rows] for k in range(len(headings))]
    metadata = _metadata(text)
    link_count = metadata.get("NUMBER OF LINKS", len(rows))
    if link_count != len(rows):
        warn_about_input(f"it states {link_count:.0f} links, but has {len(rows)}. Is it complete?")
    keys = keys_of(headings, aliases)
    return Table(headings, keys, columns, line_numbers, " ", metadata=metadata)


def _metadata(text: str) -> dict[str, float]:
    """The numbers in lines such as "<NUMBER OF LINKS> 76", by their tags in upper case."""
    top = text[:METADATA_SEARCH_CHARACTERS].upper()
    number = r"\+?(?:\d+(?:,\d{3}\b)*\.?\d*|\.\d+)(?:[ED][+-]?\d+)?"
    entries = re.findall(rf"<([A-Z ]+)>[ \t]*({number})", top)
    return {tag: float(value.replace(",", "").replace("D", "E")) for tag, value in entries}


def _sort_lines(text: str) -> _TntpLines:
    comments = []
    headings: list[str] = []
    rows: list[list[str]] = []
    line_numbers = []
    for line_number, line in enumerate(text.split("\n"), 1):
        cells = line.replace(";", " ").split()
        if not cells or cells[0][0] == "<":
            continue
        if cells[0][0] == "~":
            if not rows:
                comments.append(line)
        elif not rows and not headings and not any(re.match(r"[+-]?\d", cell) for cell in cells):
            headings = _split_headings(line)
        else:
            line_numbers.append(line_number)
            # Most cells repeat, and one copy of each keeps a large table within the cache.
            rows.append(list(map(sys.intern, cells)))
    return _TntpLines(comments, headings, rows, line_numbers)


def _header_in_comments(
    comments: list[str], aliases: Mapping[str, str], default: list[str]
) -> list[str]:
    """The headings in the last comment that names two or more known columns, or the default."""
    known = {*aliases, *aliases.values(), *default}
    for comment in reversed(comments):
        headings = _split_headings(comment)
        if len(known & set(keys_of(headings, {}))) > 1:
            return headings
    return default


def _split_headings(line: str) -> list[str]:
    """The headings in a line, without units in brackets and with underscores between words."""
    bare = re.sub(r"[~;]|\(.*?\)", " ", line)
    return re.sub(SPACE_INSIDE_HEADING, r"\1_", bare).split()


def _read_trips(text: str) -> Table:
    """The table of a file of trips, without the trips whose rate is zero.

    The file has one block for each origin, with entries of the form `destination : rate;`.
    """
    origin = None
    trips = []
    line_numbers = []
    for line_number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line.strip("; \t") or line[0] in "<~":
            continue
        if (block_start := re.match(r"(?i)origin\s+(\S+)", line)) is not None:
            origin = block_start[1]
            line = line[block_start.end() :]
        cells = line.replace(";", " ").replace(":", " : ").split()
        if origin is None or len(cells) % 3 or set(cells[1::3]) - {":"}:
            raise InputError(f"line {line_number} is neither 'Origin n' nor 'destination : rate;'.")
        for destination, rate in zip(cells[::3], cells[2::3], strict=True):
            if not WRITTEN_ZERO.fullmatch(rate):
                trips.append((origin, destination, rate))
                line_numbers.append(line_number)
    keys = ["origin", "destination", "rate"]
    columns = [[trip[k] for trip in trips] for k in range(len(keys))]
    table = Table(keys, keys, columns, line_numbers, " ")
    _check_total_flow(table, _metadata(text).get("TOTAL OD FLOW", 0.0))
    return table


def _check_total_flow(trips: Table, stated_total: float) -> None:
    """Warn if the rates do not add up to the stated total. A total of zero is not checked."""
    if stated_total == 0:
        return
    total = trips.numbers(["rate"])["rate"].sum()
    if abs(total - stated_total) > TOTAL_FLOW_TOLERANCE * stated_total:
        warn_about_input(
            f"it states a total flow of {stated_total:g}, but has {total:g}. Is it complete?"
        )
