"""Sites and sources at points or at nodes, read from tables or from lists and mappings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.errors import InputError, not_negative, warn_about_input
from physarum_fem.inputs import converters
from physarum_fem.inputs.geo.maps import Chart
from physarum_fem.inputs.tables.columns import Table
from physarum_fem.inputs.tables.reader import (
    Layout,
    coordinate_columns,
    coordinates_on_chart,
    is_table,
    open_table,
)

# The optional columns of a table of sites and of a table of sources, as `Layout.purposes`.
SITE_COLUMN_PURPOSES = {"weight": "weigh the sites by {}"}
SOURCE_COLUMN_PURPOSES = {"deviation": "let the rates fluctuate by {}"}


class Site(NamedTuple):
    """One of the sites in the `pairs` of a load.

    Attributes:
        place: a point, or the name of a node.
        weight: the factor of this site in the weight of each of its pairs.
        name: what messages call the site.
    """

    place: Any
    weight: float
    name: str


class Inflow(NamedTuple):
    """One row of a table of sources.

    Attributes:
        place: a point, or the name of a node.
        rate: the inflow, in volume per time.
        deviation: the standard deviation of the rate, or None if the row has none.
        name: what messages call the source.
    """

    place: Any
    rate: float
    deviation: float | None
    name: str


class SiteFrame(NamedTuple):
    """How the rows of a table may give a location on a mesh or a graph.

    Attributes:
        chart: where the mesh or the graph lies on the Earth, if that is known.
        has_nodes: whether a row may name a node.
        has_points: whether a row may give coordinates.
        is_solid: whether the mesh or the graph extends along z.
        could_be_degrees: whether a point in its bounding box could be a longitude and a latitude.
    """

    chart: Chart | None = None
    has_nodes: bool = False
    has_points: bool = True
    is_solid: bool = False
    could_be_degrees: bool = True

    def needs(self, *others: str) -> list[list[str]]:
        """The `Layout.needs` of a table with a location and the columns `others`."""
        choices = []
        if self.has_nodes:
            choices.append(["node", *others])
        if self.has_points:
            choices += coordinate_columns(*others, with_z=self.is_solid and not self.has_nodes)
        return choices


def convert_pairs(name: str, value: Any) -> Any:
    """The converter of `Load.pairs`: a path, a table, a list of sites, or weights by site."""
    if converters.is_path(value):
        return converters.file_path(name, value)
    if converters.is_frame(value):
        return value.copy()
    if converters.is_series(value) and _series_lists_sites(name, value):
        value = value.tolist()
    if is_table(value):
        _refuse_masked_or_complex(name, value)
        return value
    is_mapping = isinstance(value, Mapping) and not converters.is_list(value)
    if converters.is_series(value) or is_mapping:
        return converters.mapped(converters.number)(name, value)
    _refuse_masked_or_complex(name, value)
    if not converters.is_list(value):
        raise converters.refusal(name, "a table, a list of sites or their weights by site", value)
    return list(value)


def _refuse_masked_or_complex(name: str, value: Any) -> None:
    """Raise the error of `converters.array` for an array with masked or complex entries."""
    if np.ma.is_masked(value) or (isinstance(value, np.ndarray) and value.dtype.kind == "c"):
        converters.array(name, value)


def _series_lists_sites(name: str, series: Any) -> bool:
    """Whether the values of a Series are sites, and not the weights of the sites in its index.

    Integers are nodes if the Series is named "node". Otherwise they are ambiguous only if the index
    is 0, 1, 2 and so on. They are then taken as nodes, with a warning. Any others are weights, with
    a warning if the Series may be some rows of a column of nodes.
    """
    if series.dtype.kind not in "biuf":
        return True
    index = series.index
    if series.dtype.kind == "f" or index.dtype.kind not in "iu" or index.name:
        return False
    if series.name == "node":
        return True
    # pandas gives the name "count" to the result of `value_counts`.
    if series.name != "count" and list(index) == list(range(len(index))):
        warn_about_input(
            f"{name} is a Series of whole numbers, which are taken for the nodes. If they are the "
            "weights of the nodes in its index, give its to_dict()."
        )
        return True
    if series.name not in (None, "count", "weight"):
        warn_about_input(
            f"{name} is the Series '{series.name}', whose numbers are taken for the weights of the "
            "nodes in its index. If they are the nodes, give its tolist()."
        )
    return False


def sites_of(pairs: Any, frame: SiteFrame, name: str = "pairs") -> list[Site]:
    """The sites in a value that `convert_pairs` returned. `name` is the name of the argument."""
    if converters.is_path(pairs) or is_table(pairs):
        return _read_sites(pairs, frame, name)
    if all(isinstance(site, Site) for site in pairs):
        return list(pairs)
    weighted = pairs.items() if isinstance(pairs, Mapping) else ((place, 1.0) for place in pairs)
    return [
        Site(place, not_negative(f"the weight of site {n}", weight), f"site {n}")
        for n, (place, weight) in enumerate(weighted, 1)
    ]


def _read_sites(source: Any, frame: SiteFrame, name: str) -> list[Site]:
    with open_table(source, Layout(frame.needs(), SITE_COLUMN_PURPOSES), name) as table:
        places, numbers = _read_places(table, frame, ["weight"])
        weights = numbers.get("weight", np.ones(len(places))).tolist()
        names = _row_names("site", source, name, table)
        weights = [
            not_negative(f"{table.place(row)}: weight", weight)
            for row, weight in enumerate(weights)
        ]
        return list(map(Site, places, weights, names))


def read_inflows(source: Any, frame: SiteFrame, name: str = "") -> list[Inflow]:
    """Read a table of sources. A source with an empty cell for its deviation has no deviation."""
    with open_table(source, Layout(frame.needs("rate"), SOURCE_COLUMN_PURPOSES), name) as table:
        if not table.has("rate"):
            raise InputError(f"{table.place(0)}: rate is empty.")
        places, numbers = _read_places(table, frame, ["rate"], gaps=["deviation"])
        column = numbers.get("deviation", np.full(len(places), np.nan)).tolist()
        deviations = [
            None if np.isnan(value) else not_negative(f"{table.place(row)}: deviation", value)
            for row, value in enumerate(column)
        ]
        names = _row_names("source", source, name, table)
        return list(map(Inflow, places, numbers["rate"].tolist(), deviations, names))


def _read_places(
    table: Table, frame: SiteFrame, others: Sequence[str], gaps: Sequence[str] = ()
) -> tuple[list[Any], dict[str, Any]]:
    """The node or the point of each row, and the optional columns as from `Table.numbers`."""
    if frame.has_nodes and "node" in table.keys:
        return table.names("node"), table.numbers((), others, gaps)
    points, numbers = coordinates_on_chart(
        frame.chart, frame.could_be_degrees, table, *others, gaps=gaps
    )
    if table.word == "feature" and not frame.is_solid:
        # GeoJSON's third coordinate is a height above a flat map.
        points = points[:, :2]
    # Each point is a list, because a tuple could be taken for the name of a node.
    return points.tolist(), numbers


def _row_names(noun: str, source: Any, argument_name: str, table: Table) -> list[str]:
    """What messages call each row, such as "the site 'Ash' in towns.csv line 2"."""
    table_name = Path(source).name if converters.is_path(source) else argument_name
    has_labels = table.has("name") and table.keys.count("name") == 1
    labels = table.cells("name") if has_labels else ["" for _ in table.lines]
    names = []
    for row, label in enumerate(labels):
        subject = f"the {noun} '{label}'" if label != "" else f"the {noun}"
        names.append(f"{subject} in {table_name} {table.place(row)}")
    return names
