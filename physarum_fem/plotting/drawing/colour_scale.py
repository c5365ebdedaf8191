"""The views of a scene, and the choice of a colour scale for each view.

The pressure and the user's own fields use their whole range. The source density uses a range that
is symmetric about zero.
The conductance and the flux are singular at a Dirac source, where a few cells would take up most
of the scale. So their linear scale ends at a quantile that is weighted by the field's integral.

A thin tube can be far stronger than the other flow in its scene. If a linear scale would hide that
flow, the scale is logarithmic even if that was not asked for.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from physarum_fem.base.arrays import weighted_quantile
from physarum_fem.base.geometry import diameters, volumes
from physarum_fem.plotting.drawing.faint_flow import faintest_flow
from physarum_fem.plotting.drawing.scene import MAX_CELLS_DRAWN_AS_SHAPES, Scene


class ViewStyle(NamedTuple):
    """How a view colours the cells.

    Attributes:
        field: the name of the field in the scene.
        label: the label of the colour bar.
        colour_map: the name of a perceptually uniform colour map of Matplotlib.
        outlines_cells: whether the edges of the cells are drawn.
    """

    field: str
    label: str
    colour_map: str
    outlines_cells: bool = False


VIEW_STYLES = {
    "conductance": ViewStyle("conductance", "conductance D", "viridis"),
    "pressure": ViewStyle("pressure", "pressure p", "cividis"),
    "flux": ViewStyle("flux", "flux |q|", "magma"),
    "mesh": ViewStyle("conductance", "conductance D", "viridis", outlines_cells=True),
    "sources": ViewStyle("density", "source density S", "berlin", outlines_cells=True),
}


def view_style(view: str) -> ViewStyle:
    """The style of one of the `VIEW_STYLES`, or of the user's own field of this name."""
    return VIEW_STYLES.get(view) or ViewStyle(view, view, "viridis")


# All the numbers below are round values, which affect only the look of a picture.

# A logarithmic scale covers at most this number of powers of ten. With many more, the range
# between the dead cells and the tubes would take up most of the colours.
LOG_SCALE_DECADES = 4
# A linear scale ends at the value below which this fraction of the field's integral lies.
# Nearer to one, the cells at a Dirac source set the scale. Much lower, the tubes saturate.
SCALE_INTEGRAL_FRACTION = 0.9
# The scale ends there only if that value is below this fraction of the largest value. Otherwise
# cutting the scale would gain little contrast.
MAX_SCALE_CUT_FRACTION = 0.8
# On this number of cells or fewer, the scale is never cut, since each cell can be seen.
MAX_CELLS_FOR_FULL_SCALE = 100
# The quantile is taken over at most this number of cells, which bounds the cost of sorting them.
MAX_SCALE_SAMPLE_CELLS = 200_000
# Beside thin tubes, a value can be told from zero if it is this multiple of the lower end of a
# logarithmic scale, or if this multiple of it reaches the upper end of a linear scale.
VISIBLE_VALUE_RATIO = 10
# A scale for thin tubes covers at most this number of powers of ten. In a volume, a tube is about
# four of them above a spread flow of the same rate.
MAX_THIN_TUBE_DECADES = 7
# A cell cannot be seen if its diameter is below this fraction of the scene, which is half a pixel.
# Such cells do not set the end of a logarithmic scale if they hold less than the second fraction of
# the field's integral, as they do round a Dirac source in a graded mesh.
INVISIBLE_CELL_FRACTION = 6e-4
MAX_INVISIBLE_INTEGRAL_FRACTION = 0.02


def colour_scale(scenes: Sequence[Scene], view: str, log: bool) -> tuple[ScalarMappable, str]:
    """One colour scale for a view of all the scenes.

    `log` has no effect on the pressure and on the sources.

    Returns:
        The map from values to colours, and the end of the scale beyond which some values lie.
        That end is "min", "max", "both" or "neither", as a colour bar's `extend` takes it.
    """
    style = view_style(view)
    low, high = _value_range(scenes, style.field)
    if view == "sources":
        return _source_scale(max(-low, high), style.colour_map, scenes[0].has_lines), "neither"
    is_users = view not in VIEW_STYLES
    if view == "pressure" or (is_users and not (log and high > 0)):
        top = high if high > low else low + max(1, abs(low))
        return ScalarMappable(Normalize(low, top), style.colour_map), "neither"
    if any(scene.thin_tubes is not None for scene in scenes):
        norm = _thin_tube_norm(scenes, style.field, log)
    elif log and high > 0:
        top = (
            high if is_users else max(_largest_visible_value(each, style.field) for each in scenes)
        )
        # A constant field still needs a scale of some length.
        bottom = min(max(low, top / 10**LOG_SCALE_DECADES), top / 2)
        norm = LogNorm(bottom, top, clip=True)
    else:
        quantile = _largest_weighted_quantile(scenes, style.field)
        top = quantile if 0 < quantile < MAX_SCALE_CUT_FRACTION * high else high
        norm = Normalize(0, top or 1.0)
    return ScalarMappable(norm, style.colour_map), _exceeded_ends(norm, low, high)


def _exceeded_ends(norm: Any, low: float, high: float) -> str:
    if low < norm.vmin:
        return "both" if high > norm.vmax else "min"
    return "max" if high > norm.vmax else "neither"


def _thin_tube_norm(scenes: Sequence[Scene], field: str, log: bool) -> Normalize:
    """A scale on which the strongest tube, the faintest tube and any spread flow can be seen."""
    top = _largest_weighted_quantile(scenes, field)
    faintest = np.inf
    for scene in scenes:
        if scene.thin_tubes is not None:
            top = max(top, scene.thin_tubes.values.max())
            faintest = min(faintest, faintest_flow(scene, field))
    bottom = max(faintest / VISIBLE_VALUE_RATIO, top / 10**MAX_THIN_TUBE_DECADES)
    if log:
        return LogNorm(min(bottom, top / 10**LOG_SCALE_DECADES), top, clip=True)
    if VISIBLE_VALUE_RATIO * faintest < top:
        return LogNorm(bottom, top, clip=True)
    return Normalize(0, top)


def _largest_visible_value(scene: Scene, field: str) -> float:
    """The largest value of a field, without a peak that lies in cells too small to be seen."""
    if scene.has_lines or len(scene.cells) > MAX_CELLS_DRAWN_AS_SHAPES:
        return _value_range([scene], field)[1]
    corners = scene.points[scene.cells]
    values = scene.values(field)
    integrals = values * volumes(corners)
    is_small = diameters(corners) < INVISIBLE_CELL_FRACTION * np.ptp(scene.extent, axis=0).max()
    if integrals[is_small].sum() < MAX_INVISIBLE_INTEGRAL_FRACTION * integrals.sum():
        values = values[~is_small]
    return float(values.max())


def _value_range(scenes: Sequence[Scene], field: str) -> tuple[float, float]:
    """The least and the largest finite value of a field on any cell of any scene, or zeros."""
    low = np.inf
    high = -np.inf
    for scene in scenes:
        for rows in scene.chunks():
            values = scene.values(field, rows)
            is_finite = np.isfinite(values)
            low = values.min(initial=low, where=is_finite)
            high = values.max(initial=high, where=is_finite)
    return (low, high) if low <= high else (0.0, 0.0)


def _largest_weighted_quantile(scenes: Sequence[Scene], field: str) -> float:
    """The value below which `SCALE_INTEGRAL_FRACTION` of a field's integral lies.

    The result is the largest such value of any scene. A scene counts as zero if it has only a few
    cells, or if its field is zero.
    """
    largest = 0.0
    for scene in scenes:
        stride = len(scene.cells) // MAX_SCALE_SAMPLE_CELLS + 1
        rows = slice(None, None, stride)
        sample = scene.values(field, rows)
        if sample.any() and len(sample) > MAX_CELLS_FOR_FULL_SCALE:
            # An edge from a node to itself has no length, but the weights must not all be zero.
            integrals = sample * (volumes(scene.points[scene.cells[rows]]) + 1e-100)
            largest = max(largest, weighted_quantile(sample, integrals, SCALE_INTEGRAL_FRACTION))
    return largest


def _source_scale(largest_magnitude: float, colour_map: str, has_lines: bool) -> ScalarMappable:
    """A scale for the source density that is symmetric about zero."""
    if largest_magnitude:
        return ScalarMappable(Normalize(-largest_magnitude, largest_magnitude), colour_map)
    # The density is zero everywhere. These scales make zero a pale grey on a mesh, and a darker
    # grey on a graph, whose background is pale.
    value_of_black = -1.5 if has_lines else -6
    return ScalarMappable(Normalize(value_of_black, 1), "gray")
