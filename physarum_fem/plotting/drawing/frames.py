"""The input of the renderer: a scene as a dictionary of plain arrays, with a direction of view."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable

from physarum_fem.base.arrays import FloatArray
from physarum_fem.plotting.drawing.colour_scale import VIEW_STYLES, view_style
from physarum_fem.plotting.drawing.flat import NETWORK_COLOUR, SINK_COLOUR, SOURCE_COLOUR
from physarum_fem.plotting.drawing.scene import Scene, ThinTubes
from physarum_fem.plotting.drawing.solid import MIN_VISIBLE_STRENGTH

# A dot is rendered if it has this fraction of the largest value that it covers. It is a round
# value. With a smaller one, the faint flanks of a tube would make its line wider.
MIN_CORE_VALUE_FRACTION = 0.7

# All the numbers below are round values, which affect only the direction of view.

# The usual direction from the scene to the camera. It is oblique, so three sides of a box show.
OBLIQUE_VIEW_DIRECTION = (1.0, -0.6, 0.5)
# The tubes lie on one side of a surface if their centroid is farther from the middle of the
# bounding box than this fraction of its longest side.
OFF_CENTRE_VIEW_FRACTION = 0.2
# A surface is nearly planar if the least principal variance of its points is below this fraction
# of the second principal variance.
PLANAR_VARIANCE_RATIO = 0.1
# The tubes are elongated if their second principal variance is below this fraction of the largest.
ELONGATED_VARIANCE_RATIO = 0.3
# The oblique direction has the length 1.27. If its component along the tubes is larger than this,
# too little of it is left to define a direction across them.
MAX_VIEW_COMPONENT_ALONG_TUBES = 1.2


def frame_of(scene: Scene, view: str, colours: ScalarMappable) -> dict[str, Any]:
    """A view of a scene, as the frame that `solid.render` takes."""
    style = view_style(view)
    values = scene.values(style.field)
    if view == "sources":
        strength = np.abs(values) / (np.abs(values).max() or 1.0)
    else:
        strength = np.nan_to_num(np.asarray(colours.norm(values)))
    tubes = scene.thin_tubes
    if tubes is None:
        direction = _view_direction(scene, scene.points[scene.cells].mean(axis=1), strength)
    else:
        direction = _view_direction(scene, tubes.centres, np.asarray(colours.norm(tubes.values)))
    # These fields fill a volume, so it is cut open. Any other field is seen through it.
    is_opaque = view in ("pressure", "mesh") or view not in VIEW_STYLES
    rates = scene.markers[:, 3]
    marker_groups = [(rates >= 0, SOURCE_COLOUR), (rates < 0, SINK_COLOUR)]
    return {
        "points": np.array(scene.points),
        "cells": np.array(scene.cells),
        "colours": colours.to_rgba(values, bytes=True)[:, :3],
        "strength": None if is_opaque else strength,
        "flux": _streamline_flux(scene, strength) if view == "flux" else None,
        "direction": direction,
        "edges": style.outlines_cells,
        "markers": [
            (scene.markers[in_group, :3], colour)
            for in_group, colour in marker_groups
            if in_group.any()
        ],
        "paths": [(path, NETWORK_COLOUR) for path, _ in scene.paths],
        "dots": None if tubes is None else _dots(tubes, colours),
    }


def _streamline_flux(scene: Scene, strength: FloatArray) -> FloatArray | None:
    """The vectors for streamlines. Beside thin tubes, they are zero on the idle cells."""
    if scene.has_lines:
        return None
    flux = np.array(scene.on_cells["flux"])
    if scene.thin_tubes is not None:
        flux[strength < MIN_VISIBLE_STRENGTH] = 0
    return flux


def _dots(tubes: ThinTubes, colours: ScalarMappable) -> dict[str, Any]:
    """The dots to render. The outer dots of a tube hide its core, so they take the core's value."""
    core_values = tubes.largest_near(tubes.centres, tubes.width / 2)
    in_core = tubes.values > MIN_CORE_VALUE_FRACTION * core_values
    values = core_values[in_core]
    return {
        "centres": tubes.centres[in_core],
        "colours": colours.to_rgba(values, bytes=True)[:, :3],
        "strength": np.asarray(colours.norm(values)),
        "width": tubes.width,
    }


def _view_direction(scene: Scene, centres: FloatArray, strength: FloatArray) -> FloatArray:
    """A direction towards the camera, from which the tubes are well seen. It has shape (3,).

    The tubes are located by the centroid and the principal axes of the `centres`, weighted by their
    `strength`. The first of these rules that applies gives the direction:

    1. If the tubes lie on one side of a surface, look at that side from outside.
    2. If a surface is nearly planar, look along its normal.
    3. If the tubes are elongated, look across them.
    4. Otherwise look obliquely.

    The first two rules add a little of the oblique direction, so that depth can be seen.
    """
    oblique = np.array(OBLIQUE_VIEW_DIRECTION)
    # The small constant keeps the sum of the weights positive where the field is zero.
    weights = np.clip(strength, 0, 1) + 1e-9

    if scene.has_triangles:
        outward = np.average(centres, axis=0, weights=weights) - scene.extent.mean(axis=0)
        distance = np.linalg.norm(outward)
        if distance > OFF_CENTRE_VIEW_FRACTION * np.ptp(scene.extent, axis=0).max():
            return oblique / 5 + outward / distance
        variances, principal_axes = np.linalg.eigh(np.cov(scene.points.T))
        if variances[0] < PLANAR_VARIANCE_RATIO * variances[1]:
            normal = principal_axes[:, 0]
            return oblique / 5 + normal * np.copysign(1, normal @ oblique)

    variances, principal_axes = np.linalg.eigh(np.cov(centres.T, aweights=weights, bias=True))
    long_axis = principal_axes[:, 2]
    along_tubes = oblique @ long_axis
    is_elongated = variances[1] < ELONGATED_VARIANCE_RATIO * variances[2]
    if is_elongated and abs(along_tubes) < MAX_VIEW_COMPONENT_ALONG_TUBES:
        return oblique - along_tubes * long_axis
    return oblique
