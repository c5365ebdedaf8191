"""Opening a table, which may be delimited text, TNTP, GeoJSON or an object in memory.

The caller states the columns that it needs in a `Layout`, and reads them inside `open_table`.
"""

import gc
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, located, suggestion, warn_about_input
from physarum_fem.inputs.converters import is_frame, is_list, is_path
from physarum_fem.inputs.foreign import is_geojson, refuse_foreign
from physarum_fem.inputs.geo.maps import DEGREES, Chart, look_like_degrees
from physarum_fem.inputs.geo.systems import named_system, points_on_chart
from physarum_fem.inputs.tables.columns import Table, keys_of
from physarum_fem.inputs.tables.delimited import header_candidates, table_below
from physarum_fem.inputs.tables.tntp import is_tntp, read_tntp
from physarum_fem.inputs.text import read_text

if TYPE_CHECKING:
    from physarum_fem.inputs.geo.geojson import Features

# The headings that other programs give to the columns of coordinates.
PLACE_ALIASES = {
    **dict.fromkeys(("longitude", "long", "lng"), "lon"),
    "latitude": "lat",
    **{f"{axis}{suffix}": axis for axis in "xyz" for suffix in ("coord", "_coord")},
    "decimallongitude": "lon",
    "decimallatitude": "lat",
    "stop_lon": "lon",
    "stop_lat": "lat",
    "easting": "x",
    "northing": "y",
    **{f"{word}_{axis}": axis for axis in "xyz" for word in ("pos", "position", "coord")},
    **{f"{axis}_{word}": axis for axis in "xyz" for word in ("pos", "position", "coordinate")},
}
# The coordinate system of a GeoJSON file that states none. The standard says that such a file is
# in degrees, but in practice it often is not.
UNSTATED = "unstated"


class Layout(NamedTuple):
    """The columns that a caller wants from a table.

    Attributes:
        needs: alternative sets of columns. The table must have one, and the first match is used.
        purposes: optional columns, each with a phrase such as "weigh the sites by {}". The
            phrases appear in the warning about unused columns, where {} stands for the column.
        aliases: other headings that stand for a column if that column is missing.
        readable: the formats that are accepted, for the message about any other format.
        otherwise: a reader for a text in which no header has the needed columns. It returns None
            if it cannot read the text either.
    """

    needs: Sequence[Sequence[str]]
    purposes: Mapping[str, str] = {}
    aliases: Mapping[str, str] = PLACE_ALIASES
    readable: str = "a table in CSV, or GeoJSON points"
    otherwise: Callable[[str], Table | None] | None = None


def coordinate_columns(*others: str, with_z: bool = False) -> list[list[str]]:
    """The `Layout.needs` of a table with coordinates, in a plane or in degrees, and `others`."""
    further = ["z", *others] if with_z else others
    return [["x", "y", *further], ["lon", "lat", *further]]


def is_table(value: Any) -> bool:
    """Whether the value is a table in memory: a DataFrame, a dict of columns, or records."""
    if isinstance(value, Mapping):
        are_columns = (isinstance(key, str) and is_list(cells) for key, cells in value.items())
        return bool(value) and all(are_columns)
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(row, Mapping) for row in value)
    return is_frame(value) or (isinstance(value, np.ndarray) and value.dtype.names is not None)


@contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause Python's garbage collector, which would traverse all the rows again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def open_table(source: Any, layout: Layout, name: str | None = None) -> Iterator[Table]:
    """Open a table for the block, and afterwards warn about the columns that were not used.

    Args:
        source: a path, or a table in memory.
        layout: the columns that are wanted.
        name: what messages call a table in memory. A file is called by its own name.
    """
    is_file = is_path(source)
    with garbage_collector_paused(), located(Path(source).name if is_file else name):
        table = _from_file(Path(source), layout) if is_file else _from_memory(source, layout)
        if not any(set(needed) <= set(table.keys) for needed in layout.needs):
            raise _missing_column(layout, [table.keys])
        if not table.lines:
            raise InputError("the table has no rows below its header.")
        yield table
        table.warn_about_unused(layout.purposes)


def _from_memory(source: Any, layout: Layout) -> Table:
    """The table of a value for which `is_table` holds."""
    headings, columns = _headings_and_columns(source)
    if len(set(map(len, columns))) > 1:
        raise InputError("its columns differ in length.")
    columns = [["" if cell is None else cell for cell in cells] for cells in columns]
    row_count = len(columns[0]) if columns else 0
    keys = keys_of(headings, layout.aliases)
    return Table(list(map(str, headings)), keys, columns, range(1, row_count + 1), word="row")


def _headings_and_columns(source: Any) -> tuple[list[Any], list[list[Any]]]:
    """Take apart a DataFrame, a list of records, a dict of columns or a structured array."""
    if is_frame(source):
        frame = source.reset_index() if _has_named_index(source) else source
        headings = list(frame.columns)
        series = (frame.iloc[:, n] for n in range(len(headings)))
        return headings, [each.astype(object).where(each.notna(), "").tolist() for each in series]
    if isinstance(source, list | tuple):
        headings = list(dict.fromkeys(key for row in source for key in row))
        return headings, [[row.get(key) for row in source] for key in headings]
    headings = list(source if isinstance(source, Mapping) else source.dtype.names)
    arrays = (source[key] for key in headings)
    return headings, [each.tolist() if hasattr(each, "tolist") else list(each) for each in arrays]


def _has_named_index(frame: Any) -> bool:
    """Whether each level of a DataFrame's index has a name that no column has."""
    names = getattr(getattr(frame, "index", None), "names", [None])
    return all(name is not None and name not in frame.columns for name in names)


def of_features(features: "Features", layout: Layout) -> Table:
    """The table whose columns are the properties of GeoJSON features, with a row for each shape."""
    table = _from_memory(features.properties, layout)
    table.lines = features.numbers
    table.word = "feature"
    return table


def _from_points(path: Path, layout: Layout) -> Table:
    """The table of GeoJSON points. Their coordinates replace any properties that repeat them."""
    # Other tables do not need Shapely, which is slow to load.
    import shapely

    from physarum_fem.inputs.geo.geojson import read_features

    features = read_features(path).only(0)
    table = of_features(features, layout)
    has_z = bool(shapely.has_z(features.shapes).all())
    axes = ["x", "y", "z"] if has_z else ["x", "y"]
    table.keys = ["" if key in (*axes, "lon", "lat") else key for key in table.keys] + axes
    table.headings += axes
    table.columns += shapely.get_coordinates(features.shapes, include_z=has_z).T.tolist()
    declared = features.declared
    table.system = UNSTATED if declared is None else named_system(declared, features.places)
    table.used.update(axes)
    return table


def coordinates(
    table: Table, *others: str, gaps: Sequence[str] = (), prefer_degrees: bool = False
) -> tuple[FloatArray, str | None, dict[str, FloatArray]]:
    """Read the point in each row of a table.

    Args:
        table: a table with the columns x and y, or lon and lat, and perhaps z.
        *others: optional columns of numbers to read with the same decimal mark.
        gaps: further optional columns, which may have empty cells.
        prefer_degrees: whether to use lon and lat if the table also has x and y.

    Returns:
        The points with shape (rows, 2 or 3), their coordinate system, and the other columns.
    """
    has_plane = {"x", "y"} <= set(table.keys)
    in_degrees = not has_plane or (prefer_degrees and table.has("lon", "lat"))
    axes = ["lon", "lat"] if in_degrees else ["x", "y"]
    numbers = table.numbers(axes, ["z", *others], gaps)
    points = np.column_stack([numbers.pop(axis) for axis in [*axes, "z"] if axis in numbers])
    if not in_degrees:
        return points, table.system, numbers
    _check_degrees(table, "lon", points[:, 0], 360)
    _check_degrees(table, "lat", points[:, 1], 90)
    return points, DEGREES, numbers


def _check_degrees(table: Table, key: str, values: FloatArray, bound: int) -> None:
    beyond = np.flatnonzero(np.abs(values) > bound)
    if len(beyond):
        row = beyond[0]
        raise InputError(
            f"{table.place(row)}: {key} is {values[row]:g}, which is beyond {bound} degrees. "
            "Are lat and lon swapped, or in metres? Name columns in metres x and y."
        )


def coordinates_on_chart(
    chart: Chart | None,
    could_be_degrees: bool,
    table: Table,
    *others: str,
    gaps: Sequence[str] = (),
) -> tuple[FloatArray, dict[str, FloatArray]]:
    """The points and the other columns from `coordinates`, for a mesh or a graph with this chart.

    The points are converted to the system of the chart. For a chart in degrees, they are degrees.
    `could_be_degrees` is that attribute of the `SiteFrame`.
    """
    in_degrees = chart is not None and chart.system == DEGREES
    points, system, numbers = coordinates(table, *others, gaps=gaps, prefer_degrees=in_degrees)
    if system == UNSTATED:
        system = None
        if chart is None and look_like_degrees(points):
            warn_about_input(
                "it states no coordinate system, so its points are taken in the plane of the mesh "
                "or graph. If both are in degrees, set `degrees` on the mesh or graph."
            )
        elif not could_be_degrees and look_like_degrees(points):
            system = DEGREES
    return points_on_chart(points, system, chart), numbers


def _from_file(path: Path, layout: Layout) -> Table:
    try:
        if "GeoJSON" in layout.readable and is_geojson(path):
            return _from_points(path, layout)
        text = read_text(path)
    except InputError:
        if path.suffix.lower() not in (".geojson", ".json"):
            refuse_foreign(path, layout.readable)
        raise
    if is_tntp(path, text):
        return read_tntp(text, layout.aliases)
    return _from_delimited_text(path, text, layout)


def _from_delimited_text(path: Path, text: str, layout: Layout) -> Table:
    """The table below the first row that has the needed columns, under any delimiter."""
    candidates = header_candidates(text)
    headers = [keys_of(candidate.cells, layout.aliases) for candidate in candidates]
    for needed in layout.needs:
        for candidate, keys in zip(candidates, headers, strict=True):
            if set(needed) <= set(keys):
                return table_below(text, candidate, layout.aliases)
    refuse_foreign(path, layout.readable)
    advice = ", separated by commas, semicolons, tabs or spaces"
    if layout.otherwise is not None:
        if (table := layout.otherwise(text)) is not None:
            return table
        advice += "; or for a matrix, nodes of the graph"
    raise _missing_column(layout, headers, advice)


def _missing_column(layout: Layout, headers: Sequence[list[str]], advice: str = "") -> InputError:
    """The error that names a needed column which the closest of these headers lacks."""

    def closeness(pair: tuple[Sequence[str], list[str]]) -> tuple[int, int]:
        needed, keys = pair
        return len(set(needed) & set(keys)), len(keys)

    if not headers:
        headers = [[]]
    needed, keys = max(itertools.product(layout.needs, headers), key=closeness)
    missing = next(name for name in needed if name not in keys)
    hint = suggestion(missing, set(keys) - set(needed)).replace("Did you mean", "Is it")
    choices = "; or ".join(", ".join(names) for names in layout.needs)
    return InputError(
        f"there is no column '{missing}'.{hint} The header must name {choices}{advice}."
    )
