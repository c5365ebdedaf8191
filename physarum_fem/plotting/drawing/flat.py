"""Drawing a scene with Matplotlib. A scene that is not planar is projected along z."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, unique_rows
from physarum_fem.base.geometry import barycentric, diameters, widths
from physarum_fem.plotting.drawing.scene import MAX_CELLS_DRAWN_AS_SHAPES, Scene, ThinTubes

# All the numbers below are round values, which affect only the look and the cost of a picture.

# A binned image has about this number of pixels along its longer side, at most. That is a little
# more than a saved figure can show.
MAX_BINNED_IMAGE_PIXELS = 1200
# The size of the cells in a binned image is estimated from at most this number of cells.
MAX_DIAMETER_SAMPLE_CELLS = 20_000
# The nodes of a graph are labelled if there are at most this number. More labels would overlap.
MAX_LABELLED_GRAPH_NODES = 32
# For streamlines, the flux is sampled on a grid with about this number of points along its longer
# side. A much coarser grid would miss thin tubes.
STREAMLINE_GRID_POINTS = 400
# There are no streamlines where the flux norm is below this fraction of its 99.9th percentile.
# Much lower, streamlines would also fill the regions where the tubes have died.
MIN_STREAMLINE_FLUX_FRACTION = 0.02
# If a cell is longer than this number of its widths, the nearest centres may be those of other
# cells.
MAX_ASPECT_FOR_NEAREST_CENTRES = 4

SOURCE_COLOUR = "#ff4d4d"
SINK_COLOUR = "#4dc3ff"
NETWORK_COLOUR = "#ff8c1a"


class MarkerStyle(NamedTuple):
    """How to mark the point sources whose rate has a given sign."""

    label: str
    sign: int
    shape: str
    colour: str


MARKER_STYLES = (
    MarkerStyle("source", 1, "^", SOURCE_COLOUR),
    MarkerStyle("sink", -1, "v", SINK_COLOUR),
    # A site's rate is zero on average over the loads.
    MarkerStyle("site", 0, "o", SOURCE_COLOUR),
)


def draw_field(
    axes: Axes, scene: Scene, name: str, colours: ScalarMappable, *, outlines_cells: bool
) -> None:
    """Colour the cells by the field of this name, and fit the limits of the axes to the scene."""
    lower, upper = scene.extent[:, :2]
    if len(scene.cells) > MAX_CELLS_DRAWN_AS_SHAPES:
        _draw_binned(axes, scene, name, colours)
    elif scene.has_lines:
        _draw_graph(axes, scene, name, colours)
        # Curved edges may leave the bounding box of the nodes.
        lower = axes.dataLim.min
        upper = axes.dataLim.max
    else:
        values = scene.values(name)
        # The cells with the largest values are drawn last, so they are on top in a projection.
        order = np.argsort(values, kind="stable")
        _draw_cells(axes, scene.points[scene.cells[order]], values[order], colours, outlines_cells)
    if scene.thin_tubes is not None:
        _draw_dots(axes, scene.thin_tubes, colours)
    margin = (0.08 if scene.has_lines else 0.02) * np.max(upper - lower)
    lower = lower - margin
    upper = upper + margin
    axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    axes.set(aspect="equal", xlabel="x", ylabel="y")


def _draw_cells(
    axes: Axes,
    corners: FloatArray,
    values: FloatArray,
    colours: ScalarMappable,
    outlines_cells: bool,
) -> None:
    """Draw each cell as a polygon. `corners` has the shape (cells, corners, 3)."""
    line_width = min(0.5, 25 / np.sqrt(len(values) + 1)) if outlines_cells else 0.0
    polygons: Any = corners[:, :, :2]
    faces = PolyCollection(
        polygons, linewidths=line_width, edgecolors="#888888", antialiaseds=outlines_cells
    )
    faces.set(facecolor=colours.to_rgba(values), rasterized=True)
    axes.add_collection(faces, autolim=False)


def _draw_dots(axes: Axes, tubes: ThinTubes, colours: ScalarMappable) -> None:
    """Draw the dots of the thin tubes, with the largest values on top."""
    order = np.argsort(tubes.values, kind="stable")
    dots = EllipseCollection(tubes.width, tubes.width, 0, units="xy", linewidths=0, rasterized=True)
    dots.set(offsets=tubes.centres[order, :2], offset_transform=axes.transData)
    dots.set(facecolor=colours.to_rgba(tubes.values[order]))
    axes.add_collection(dots, autolim=False)


def _draw_binned(axes: Axes, scene: Scene, name: str, colours: ScalarMappable) -> None:
    """Draw an image in which each pixel shows the largest value of the cells that it meets.

    A cell is sampled at its centre and at one point near each corner. A planar triangle that is
    wider than two pixels would leave gaps in that way, so it is drawn as a polygon.
    """
    lower = scene.extent[0, :2]
    span = np.ptp(scene.extent, axis=0)[:2]
    pixel_size = max(span.max() / MAX_BINNED_IMAGE_PIXELS, _least_pixel_size(scene))
    pixel_counts = (span / pixel_size).astype(int) + 1
    image = np.full(pixel_counts.prod(), -np.inf)
    has_planar_triangles = scene.is_flat and scene.has_triangles
    for rows in scene.chunks():
        corners = scene.points[scene.cells[rows]]
        values = scene.values(name, rows)
        is_large = (diameters(corners) > 2 * pixel_size) & has_planar_triangles
        _draw_cells(axes, corners[is_large], values[is_large], colours, outlines_cells=False)

        in_pixels = (corners[~is_large, :, :2] - lower) / pixel_size
        values = values[~is_large]
        centres = np.einsum("nvx->nx", in_pixels) / in_pixels.shape[1]
        near_corners = ((centres + 2 * corner) / 3 for corner in in_pixels.transpose(1, 0, 2))
        for samples in (centres, *near_corners):
            column, row = samples.astype(int).T
            np.fmax.at(image, row * pixel_counts[0] + column, values)
    upper = lower + pixel_size * pixel_counts
    pixels = np.ma.masked_invalid(image.reshape(pixel_counts[::-1]))
    extent = (lower[0], upper[0], lower[1], upper[1])
    axes.imshow(colours.to_rgba(pixels), origin="lower", extent=extent, interpolation="nearest")


def _least_pixel_size(scene: Scene) -> float:
    """The least size of pixel at which nearly every pixel holds a sample of some cell."""
    stride = len(scene.cells) // MAX_DIAMETER_SAMPLE_CELLS + 1
    diameter = np.quantile(diameters(scene.points[scene.cells[::stride]]), 0.9)
    # The edges of a graph leave wider gaps between their samples than the cells of a mesh do.
    return float((1.0 if scene.has_lines else 0.6) * diameter)


def _draw_graph(axes: Axes, scene: Scene, name: str, colours: ScalarMappable) -> None:
    """Draw the edges, coloured by a field and wider where the conductance is larger."""
    curves = _edge_curves(scene.points, scene.cells)
    line_widths = _edge_widths(scene)
    values = scene.values(name)
    # The widest edges are drawn last, so they are on top.
    order = np.argsort(line_widths, kind="stable")
    lines = LineCollection(curves[order], linewidths=line_widths[order], capstyle="round")
    lines.set_color(colours.to_rgba(values[order]))  # type: ignore[arg-type]
    axes.add_collection(lines)
    axes.set_facecolor("#d9d9d9")
    if scene.node_names and len(scene.node_names) <= MAX_LABELLED_GRAPH_NODES:
        for text, point in zip(scene.node_names, scene.points, strict=True):
            axes.annotate(
                text, point[:2], (5, 6), textcoords="offset points", size=8, parse_math=False
            )


def _edge_curves(points: FloatArray, edges: IntArray) -> Any:
    """The edges as polylines, with shape (edges, n, 2).

    A single edge is straight. Edges that join the same two nodes become sine arches of different
    heights, so that all of them can be seen.
    """
    ends = np.sort(edges, axis=1)
    _, group = unique_rows(ends)
    by_group = np.argsort(group, kind="stable")
    group_sizes = np.bincount(group)
    group_starts = np.cumsum(group_sizes) - group_sizes
    index_in_group = np.empty(len(ends))
    index_in_group[by_group] = np.arange(len(ends)) - group_starts[group[by_group]]
    # The height of each arch, as a fraction of the distance between its ends.
    heights = (index_in_group - (group_sizes[group] - 1) / 2) * 1.4 / group_sizes[group]

    tail, head = points[ends][:, :, :2].transpose(1, 0, 2)[:, :, None]
    along = np.linspace(0, 1, 25 if heights.any() else 2)[:, None]
    normal = (head - tail)[:, :, ::-1] * [-1, 1]
    return tail + along * (head - tail) + heights[:, None, None] * np.sin(np.pi * along) * normal


def _edge_widths(scene: Scene) -> FloatArray:
    """The line width of each edge in points, which is linear in the root of its conductance."""
    count = len(scene.cells)
    conductance = scene.on_cells.get("conductance", np.ones(count) / 4)
    fractions = np.sqrt(conductance / (conductance.max() or 1.0))
    base_width = float(np.clip(120 / np.sqrt(count), 1.0, 7.0))
    # If only a few edges are live, they can be wider without touching each other.
    largest_width = float(np.clip(60 / np.sqrt(fractions.sum() + 1), base_width, 7.0))
    return 0.15 * base_width * (1 - fractions) + largest_width * fractions


def draw_streamlines(axes: Axes, scene: Scene, colours: ScalarMappable) -> None:
    """Draw streamlines of the flux on planar triangles, where the flux is not negligible."""
    lower = scene.extent[0]
    span = np.ptp(scene.extent, axis=0)
    counts = (STREAMLINE_GRID_POINTS * span / span.max()).astype(int) + 2
    x = lower[0] + span[0] * np.linspace(0, 1, counts[0])
    y = lower[1] + span[1] * np.linspace(0, 1, counts[1])
    samples = np.stack(np.meshgrid(x, y, lower[2]), axis=3).reshape(-1, 3)

    flux, is_inside = _sample_flux(scene, samples)
    flux_norm = np.linalg.norm(flux, axis=1)
    is_negligible = flux_norm <= MIN_STREAMLINE_FLUX_FRACTION * np.quantile(flux_norm, 0.999)
    if scene.thin_tubes is not None:
        # The cells may hold nothing but the error of the solver.
        is_negligible |= np.asarray(colours.norm(flux_norm)) < MIN_STREAMLINE_FLUX_FRACTION
    is_masked = ~is_inside | is_negligible
    if is_masked.all():
        return
    flux_x = np.ma.array(flux[:, 0], mask=is_masked).reshape(len(y), -1)
    flux_y = np.ma.array(flux[:, 1], mask=is_masked).reshape(len(y), -1)
    axes.streamplot(x, y, flux_x, flux_y, density=1.8, color="white", linewidth=0.6, arrowsize=0.6)


def _sample_flux(scene: Scene, samples: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The flux at some points, with shape (points, 3), and whether each point lies in the mesh.

    A point takes the mean over the four cells with the nearest centres, if one of those cells
    contains it. Among stretched cells, it takes the flux of the cell that contains it.
    """
    corners = scene.points[scene.cells]
    # With a list, unlike a count, the result of the query has two axes even for one neighbour.
    nearest = list(range(1, min(len(corners), 4) + 1))
    neighbours = scipy.spatial.KDTree(corners.mean(axis=1)).query(samples, k=nearest)[1]
    is_inside = np.any(
        [barycentric(corners[cell], samples).min(axis=1) > -1e-6 for cell in neighbours.T], axis=0
    )
    flux = scene.on_cells["flux"][neighbours].mean(axis=1)

    is_stretched = diameters(corners) > MAX_ASPECT_FOR_NEAREST_CENTRES * widths(corners)
    if is_stretched.any() and len(corners) <= MAX_CELLS_DRAWN_AS_SHAPES:
        import shapely

        uncertain = np.flatnonzero(~is_inside | is_stretched[neighbours].any(axis=1))
        tree = shapely.STRtree(shapely.points(samples[uncertain, :2]))
        cells, found = tree.query(shapely.polygons(corners[:, :, :2]), "intersects")
        flux[uncertain[found]] = scene.on_cells["flux"][cells]
        is_inside[uncertain[found]] = True
    return flux, is_inside


def draw_overlays(axes: Axes, scene: Scene) -> None:
    """Draw the extracted network, and a marker at each point source."""
    largest_flux = max((flux for _, flux in scene.paths), default=1.0)
    for path, flux in scene.paths:
        line_width = 0.6 + 1.4 * np.sqrt(flux / largest_flux)
        axes.plot(*path[:, :2].T, color=NETWORK_COLOUR, linewidth=line_width)

    style: Any = {"edgecolors": "white", "linewidths": 0.7, "zorder": 3, "clip_on": False}
    for label, sign, shape, colour in MARKER_STYLES:
        markers = scene.markers[np.sign(scene.markers[:, 3]) == sign]
        if len(markers):
            area = float(np.clip(1500 / len(markers), 6, 60))
            x, y = markers[:, :2].T
            axes.scatter(x, y, area, colour, marker=shape, label=label, **style)
