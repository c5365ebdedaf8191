"""The cells of points that a user states, such as Dirac sources and probes. All is collective."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.continuum.location import CONTAINMENT_TOLERANCE, SearchCells, locate_periodic
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.errors import InputError, log_once, point_text
from physarum_fem.inputs.converters import OnPlane
from physarum_fem.inputs.geo.maps import in_range
from physarum_fem.meshing.domain import Domain, required_coordinate_count

# A point up to this fraction of a cell's diameter outside the mesh is moved onto it, since
# it was meant for the curve or surface that the mesh approximates. A sphere lies about this far
# from facets that are as long as its radius. The limit doubles with each refinement.
MAX_SOURCE_PROJECTION_DISTANCE = 0.17
# A move by more than this fraction of a cell's diameter gets a warning. The factor is a round
# value, so that rounding in the coordinates gives no warning.
MIN_REPORTED_PROJECTION_DISTANCE = 100 * CONTAINMENT_TOLERANCE
# The coordinates of a point must be below this, so that a squared distance cannot overflow.
MAX_SOURCE_COORDINATE = 1e150


class PlacedPoints:
    """Some points in a mesh. A point just outside is moved onto the mesh, with a warning.

    Args:
        stated: the coordinates of each point, which may be degrees on a map.
        names: what messages call each point.
        noun: what messages call several of them.
        cells: the cells of the mesh, if they are kept for repeated searches.

    Attributes:
        location: the cells that contain the points.
    """

    def __init__(
        self,
        space: CrouzeixRaviartSpace,
        stated: Sequence[Any],
        names: Sequence[str],
        noun: str,
        cells: SearchCells | None = None,
    ) -> None:
        self._domain = space.domain
        self._stated = stated
        self._names = names
        self._noun = noun
        self._positions = in_mesh_coordinates(space.domain, stated, names)
        self.location = locate_periodic(space.domain, space.periods, self._positions, cells)
        if space.periods is not None:
            is_wrapped = (space.periods.wrapped(self._positions) != self._positions).any(axis=1)
            self._warn_of_moves(np.flatnonzero(is_wrapped), "by whole periods")
        self._require_near_mesh()
        is_projected = self.location.distance > MIN_REPORTED_PROJECTION_DISTANCE
        self._warn_of_moves(np.flatnonzero(is_projected), "onto the mesh")

    def describe(self, index: int) -> str:
        """The name and the position of a point, for a message. Not collective."""
        return f"{self._names[index]} at {_position_text(self._domain, self._positions[index])}"

    def position_on_mesh(self, at: Sequence[float]) -> OnPlane:
        """The point of the mesh at which the point with these stated coordinates was placed."""
        return OnPlane(self._positions_on_mesh[tuple(at)])

    @cached_property
    def _positions_on_mesh(self) -> dict[tuple[float, ...], list[float]]:
        return dict(zip(map(tuple, self._stated), self.location.nearest.tolist(), strict=True))

    def _require_near_mesh(self) -> None:
        limit = MAX_SOURCE_PROJECTION_DISTANCE * 2.0**self._domain.refinements
        outside = np.flatnonzero(self.location.distance > limit)
        if len(outside) == 0:
            return
        first = outside[0]
        nearest = _position_text(self._domain, self.location.nearest[first])
        others = f" In all, {len(outside)} {self._noun} lie outside." if len(outside) > 1 else ""
        raise InputError(
            f"{self.describe(first)} lies outside the mesh. The nearest point inside is "
            f"{nearest}.{others}{self._map_hint(first)}"
        )

    def _warn_of_moves(self, moved: IntArray, how: str) -> None:
        if len(moved) == 0:
            return
        others = f", and {len(moved) - 1} more likewise" if len(moved) > 1 else ""
        where = _position_text(self._domain, self.location.nearest[moved[0]])
        log_once(self._domain.comm, f"Moved {self.describe(moved[0])} {how}, to {where}{others}.")

    def _map_hint(self, index: int) -> str:
        """A sentence on the mistake that may have put a source outside a map, or else nothing."""
        domain = self._domain
        at = np.array(self._stated[index][:2])
        larger_first = np.sort(np.abs(at))[::-1]
        if domain.chart is None or not in_range(larger_first):
            return ""
        if domain.chart.centre is None:
            return f" The mesh is in {domain.chart.system}, not in degrees."
        swapped = domain.chart.to_plane(at[::-1])
        is_inside = ((swapped >= domain.extent[0, :2]) & (swapped <= domain.extent[1, :2])).all()
        return " The longitude comes first." if is_inside else ""


def in_mesh_coordinates(domain: Domain, stated: Sequence[Any], names: Sequence[str]) -> FloatArray:
    """Some checked positions in the coordinates of the mesh, with shape (positions, 3)."""
    needed = required_coordinate_count(domain)
    positions = np.tile(domain.extent[0], (len(stated), 1))
    for index, at in enumerate(stated):
        if len(at) < needed:
            raise InputError(f"{names[index]} needs {needed} coordinates, not {at}.")
        positions[index, : len(at)] = at

    is_finite = (np.abs(positions) < MAX_SOURCE_COORDINATE).all(axis=1)
    if not is_finite.all():
        index = int(np.argmin(is_finite))
        where = _position_text(domain, positions[index])
        raise InputError(f"{names[index]} lies at {where}; coordinates must be finite.")

    if domain.chart is not None and domain.chart.centre is not None:
        # Coordinates that cannot be degrees are taken to be in the plane of the projection.
        in_degrees = [
            not isinstance(at, OnPlane) and in_range(position)
            for at, position in zip(stated, positions, strict=True)
        ]
        positions[in_degrees] = domain.chart.to_plane(positions[in_degrees])
    return positions


def _position_text(domain: Domain, point: FloatArray) -> str:
    """A point as the user would write it, without coordinates that are only rounding."""
    if domain.chart is not None and domain.chart.centre and np.isfinite(point).all():
        return point_text(domain.chart.to_degrees(point[:2]).round(6))
    # Multiplying by zero keeps a NaN, which the message must show.
    rounded = np.where(np.abs(point) > 1e-12 * np.ptp(domain.extent), point, point * 0)
    axes = 3 if point[2] else domain.mesh.geometry.dim
    return point_text(rounded[:axes])
