"""The faintest flow that the colour scale of a scene with thin tubes must show."""

import numpy as np
import scipy

from physarum_fem.base.arrays import FloatArray, weighted_quantile
from physarum_fem.base.geometry import volumes
from physarum_fem.plotting.drawing.scene import Scene, ThinTubes

# All the numbers below are round values, which affect only the look of a picture.

# A faint strand within this number of line widths of a tube is a part of that tube.
STRAND_DISTANCE_LINE_WIDTHS = 3
# The field at a Dirac source is the largest value on this number of the nearest cells.
CELLS_AROUND_SOURCE = 8
# This fraction of the field's integral may be too faint to see. With a much smaller one, the flanks
# of a tube would decide the scale.
MAX_HIDDEN_INTEGRAL_FRACTION = 0.1
# The median of the field outside the dots must be seen too, if it has this fraction of the
# integral.
MIN_SPREAD_FLOW_FRACTION = 0.01


def faintest_flow(scene: Scene, field: str) -> float:
    """The least of the values of a field in a tube, at a Dirac source, and in a spread flow."""
    tubes = scene.thin_tubes
    assert tubes is not None
    reach = STRAND_DISTANCE_LINE_WIDTHS * tubes.width
    values = scene.values(field)
    corners = scene.points[scene.cells]
    sources = scene.markers[scene.markers[:, 3] != 0, :3]
    # An adapted mesh may leave the tube of a weak source in wide cells, where it has no dots.
    count = min(CELLS_AROUND_SOURCE, len(values))
    nearest = scipy.spatial.KDTree(corners.mean(axis=1)).query(sources, range(1, count + 1))[1]
    at_sources = np.maximum(values[nearest].max(axis=1), tubes.largest_near(sources, reach))
    return min(
        float(tubes.largest_near(tubes.centres[tubes.is_thin], reach).min()),
        float(at_sources.min(initial=np.inf)),
        _spread_level(tubes, values, values * volumes(corners)),
    )


def _spread_level(tubes: ThinTubes, values: FloatArray, integrals: FloatArray) -> float:
    """A typical low value of a field, given its values and its integrals on the cells."""
    all_values = np.concatenate([values, tubes.values])
    all_integrals = np.concatenate([integrals, tubes.integrals])
    level = weighted_quantile(all_values, all_integrals, MAX_HIDDEN_INTEGRAL_FRACTION)
    if integrals.sum() < MIN_SPREAD_FLOW_FRACTION * all_integrals.sum():
        return level
    return min(level, weighted_quantile(values, integrals, 0.5))
