"""The faintest flow that the colour scale of a scene with thin tubes must show."""

import numpy as np
import scipy

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.geometry import volumes
from physarum_fem.plotting.drawing.scene import Scene, ThinTubes

# All the numbers below are round values, which affect only the look of a picture.

# A faint strand within this number of line widths of a tube is a part of that tube.
STRAND_DISTANCE_LINE_WIDTHS = 3
# The field at a Dirac source is the largest value on this number of the nearest cells.
CELLS_AROUND_SOURCE = 8
# The field on the cells counts as spread flow if it has the first of these fractions of the whole
# integral. The second fraction of that integral may be too faint to see, or half of the spread flow
# if that is less. With a much smaller one, the flanks of a tube would decide the scale.
MIN_SPREAD_FLOW_FRACTION = 0.01
MAX_HIDDEN_INTEGRAL_FRACTION = 0.1


def faintest_flow(scene: Scene, field: str) -> float:
    """The least of the values of a field in a tube, at a Dirac source, and in a spread flow."""
    tubes = scene.thin_tubes
    assert tubes is not None
    values = scene.values(field)
    corners = scene.points[scene.cells]
    sources = scene.markers[scene.markers[:, 3] != 0, :3]
    # An adapted mesh may leave the tube of a weak source in wide cells, where it has no dots.
    count = min(CELLS_AROUND_SOURCE, len(values))
    nearest = scipy.spatial.KDTree(corners.mean(axis=1)).query(sources, range(1, count + 1))[1]
    at_sources = np.maximum(values[nearest].max(axis=1), _strongest_dots(tubes, sources))
    return min(
        float(_strongest_dots(tubes, tubes.centres[tubes.is_thin]).min()),
        float(at_sources.min(initial=np.inf)),
        _spread_level(values, volumes(corners), tubes.whole_integral),
    )


def _strongest_dots(tubes: ThinTubes, points: FloatArray) -> FloatArray:
    """The largest value of the dots near each point, or zero if there are none."""
    distance = STRAND_DISTANCE_LINE_WIDTHS * tubes.width
    neighbourhoods = scipy.spatial.KDTree(tubes.centres).query_ball_point(points, distance)
    return np.array([tubes.values[dots].max(initial=0) for dots in neighbourhoods])


def _spread_level(values: FloatArray, cell_volumes: FloatArray, whole_integral: float) -> float:
    """A typical low value of the field on the cells, or infinity if that field is negligible."""
    integrals = values * cell_volumes
    fraction = integrals.sum() / whole_integral
    if fraction < MIN_SPREAD_FLOW_FRACTION:
        return np.inf
    quantile = min(MAX_HIDDEN_INTEGRAL_FRACTION / fraction, 0.5)
    return float(np.quantile(values, quantile, weights=integrals, method="inverted_cdf"))
