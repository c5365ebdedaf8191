"""Reading the features of a GeoJSON file as Shapely geometries with properties."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry import shape

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, counted, warn_about_input
from physarum_fem.inputs.geo.maps import DEGREES, in_range, look_like_degrees
from physarum_fem.inputs.geo.systems import named_system
from physarum_fem.inputs.text import read_text

# What messages call a geometry of each dimension.
GEOMETRY_NOUNS = ("point", "line", "polygon")


class Features(NamedTuple):
    """The geometries of a GeoJSON file. A feature with several parts gives one shape for each.

    Attributes:
        shapes: single points, lines and polygons of Shapely.
        properties: for each shape, the properties of its feature.
        numbers: for each shape, the number of its feature, counted from one.
        declared: the name of the file's coordinate system, if the file states one.
    """

    shapes: np.ndarray
    properties: list[dict[str, Any]]
    numbers: list[int]
    declared: str | None

    @property
    def places(self) -> FloatArray:
        """The x and y of the vertices of all shapes, with shape (vertices, 2)."""
        return shapely.get_coordinates(self.shapes)

    def some(self, dimension: int) -> "Features":
        """Select the points (0), the lines (1) or the polygons (2). There may be none."""
        rows = np.flatnonzero(shapely.get_dimensions(self.shapes) == dimension)
        properties = [self.properties[row] for row in rows]
        numbers = [self.numbers[row] for row in rows]
        return Features(self.shapes[rows], properties, numbers, self.declared)

    def only(self, dimension: int, beside: int | None = None) -> "Features":
        """Select the shapes of one dimension, of which there must be at least one.

        A warning counts the other shapes, except those of the dimension `beside`.
        """
        noun = GEOMETRY_NOUNS[dimension]
        counts = Counter(shapely.get_dimensions(self.shapes).tolist())
        others = {
            other: counted(count, GEOMETRY_NOUNS[other])
            for other, count in counts.items()
            if other != dimension
        }
        if dimension not in counts:
            contents = " and ".join(others.values()) if others else "none"
            raise InputError(f"{noun}s are needed here, but it has {contents}.")
        unused = [text for other, text in others.items() if other != beside]
        if unused:
            warn_about_input(f"only its {noun}s are used, and not its {' and '.join(unused)}.")
        return self.some(dimension)

    def system(self, degrees: bool | None = None) -> str | None:
        """The coordinate system of a mesh or a graph that is made from these shapes.

        The user's argument `degrees` decides if it is not None. Otherwise the system that the file
        states is used, and without one the coordinates are examined.
        """
        if degrees is not None:
            return DEGREES if degrees else None
        if self.declared is not None:
            return named_system(self.declared, self.places)
        if look_like_degrees(self.places):
            return DEGREES
        if in_range(self.places):
            warn_about_input(
                "it states no coordinate system and lies about the origin, so it is taken for a "
                "plane. Set `degrees` to true or false to say which it is."
            )
        return None


def read_features(path: Path) -> Features:
    """Read the features that have a geometry. A warning counts any other features."""
    try:
        data = json.loads(read_text(path))
        features = data["features"] if data["type"] == "FeatureCollection" else [data]
    except json.JSONDecodeError as error:
        raise InputError(f"it is not valid JSON: {error}.") from None
    except (KeyError, TypeError, RecursionError):
        raise InputError("it is JSON, but has no GeoJSON type at its top.") from None
    shapes = []
    properties = []
    numbers = []
    for number, feature in enumerate(features if isinstance(features, list) else [features], 1):
        parts, feature_properties = _read_feature(feature, number)
        for part in parts:
            shapes.append(part)
            properties.append(feature_properties)
            numbers.append(number)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError("it has coordinates that are not finite.")
    if shapes:
        empty_count = len(features) - len(set(numbers))
        if empty_count:
            warn_about_input(
                f"{counted(empty_count, 'feature')} without a geometry cannot be used."
            )
    declared = _declared_system(data.get("crs"))
    return Features(np.array(shapes, dtype=object), properties, numbers, declared)


def _read_feature(feature: Any, number: int) -> tuple[list[Any], dict[str, Any]]:
    """The shapes of a feature or a bare geometry, and its properties together with its id."""
    try:
        geometry = feature["geometry"] if feature["type"] == "Feature" else feature
        properties = {"id": feature["id"]} if "id" in feature else {}
        if feature.get("properties"):
            properties |= feature["properties"]
        parts = _single_parts(geometry) if geometry else []
    except Exception as error:
        raise InputError(f"feature {number} is not valid GeoJSON ({error}).") from None
    return parts, properties


def _single_parts(geometry: Any) -> list[Any]:
    """The points, lines and polygons in a geometry or a nested collection, without empty ones."""
    if geometry["type"].lower() == "geometrycollection":
        return [part for member in geometry["geometries"] for part in _single_parts(member)]
    whole = shape(geometry | {"coordinates": _trimmed(geometry["coordinates"])})
    return [part for part in getattr(whole, "geoms", [whole]) if not part.is_empty]


def _trimmed(coordinates: Any) -> Any:
    """Nested positions, each cut to three numbers, or to two if one beside it has no altitude."""
    if not coordinates or not isinstance(coordinates[0], list):
        return coordinates and coordinates[:3]
    if not coordinates[0] or isinstance(coordinates[0][0], list):
        return [_trimmed(part) for part in coordinates]
    count = min(3, *map(len, coordinates))
    return [position[:count] for position in coordinates]


def _declared_system(crs: Any) -> str | None:
    """The name, the code or the link in the member "crs" of a file, if the file has that member."""
    properties = crs.get("properties") if isinstance(crs, dict) else None
    if isinstance(properties, dict):
        return str(properties.get("name") or properties.get("code") or properties.get("href"))
    return None if crs is None else str(crs)
