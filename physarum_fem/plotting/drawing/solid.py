"""Views of volumes, surfaces and graphs in space, rendered by PyVista.

This module runs in a helper process, because VTK crashes if it finds no graphics library. For that
reason it imports nothing from the package.
"""

from typing import Any

import numpy as np

# The module that the helper process must load before it can render.
LIBRARY = "pyvista.plotting"
# The width and the height of an image in pixels. They are about the size of a saved figure.
RENDER_WINDOW_SIZE = [1000, 900]
# In a volume, a cell is invisible below the first of these fractions of the colour scale,
# translucent between the two, and opaque above the second. They are round values. Much lower,
# faint cells would hide the tubes. Much higher, thin tubes would vanish.
MIN_VISIBLE_STRENGTH = 0.04
MIN_OPAQUE_STRENGTH = 5 * MIN_VISIBLE_STRENGTH
# A spread flow lies in the lower half of a scale for thin tubes, and must not hide those tubes.
MIN_OPAQUE_STRENGTH_BESIDE_DOTS = 0.5
# The outline of a thin tube is this much wider than the tube. It is a round value, about one pixel.
DOT_OUTLINE_RATIO = 1.25
# The number of streamlines. It is a round value: many more would hide each other.
RENDERED_STREAMLINE_COUNT = 60
# VTK's codes of a line, a triangle and a tetrahedron, by the number of corners.
VTK_TYPE_BY_CORNER_COUNT = {2: 3, 3: 5, 4: 10}


def render(frames: list[dict[str, Any]]) -> list[np.ndarray]:
    """An RGB image of each frame. All are seen from the direction of the last frame.

    With no frames, it only tries whether rendering works.

    Args:
        frames: dictionaries with these keys:

            - `points` and `cells`: as in a `Scene`.
            - `colours`: the RGB bytes of each cell, with shape (cells, 3).
            - `strength`: the place of each cell on the colour scale, which runs from 0 to 1. It
              sets the opacity in a volume. With None, a volume is opaque and has an octant cut out.
            - `flux`: the vectors for streamlines, with shape (cells, 3), or None.
            - `direction`: the direction from the scene to the camera, with shape (3,).
            - `edges`: whether to outline the cells.
            - `markers` and `paths`: lists of pairs, each of points with shape (n, 3) and a colour.
            - `dots`: the `centres`, `colours`, `strength` and `width` of the dots that form the
              thin tubes, or None.
    """
    import pyvista

    images = []
    plotter = pyvista.Plotter(off_screen=True, window_size=RENDER_WINDOW_SIZE)
    plotter.add_axes()
    if not frames:
        plotter.screenshot()
    for frame in frames:
        plotter.clear_actors()
        _draw_frame(plotter, frame)
        if frame is frames[0]:
            # The up vector is tilted a little, so that it is not parallel to a view along z.
            plotter.view_vector(frames[-1]["direction"], (0, 1e-3, 1))
            plotter.camera.view_angle = _tightest_view_angle(plotter.camera, frame["points"])
        plotter.render()
        images.append(np.array(plotter.screenshot(return_img=True)))
    return images


def _tightest_view_angle(camera: Any, points: np.ndarray) -> float:
    """The vertical angle of view, in degrees, that holds all points with a margin for markers."""
    ahead = np.array(camera.direction)
    right = np.cross(ahead, camera.up)
    right /= np.linalg.norm(right)
    camera_axes = np.array([ahead, right, np.cross(right, ahead)])
    depth, across, up = camera_axes @ (points - camera.position).T
    width, height = RENDER_WINDOW_SIZE
    half_heights = np.maximum(np.abs(across) * height / width, np.abs(up))
    tangent = np.max(half_heights / depth)
    return float(2 * np.degrees(np.arctan(1.08 * tangent)))


def _draw_frame(plotter: Any, frame: dict[str, Any]) -> None:
    import pyvista

    cells = frame["cells"]
    corner_count = cells.shape[1]
    is_volume = corner_count == 4
    cell_type = VTK_TYPE_BY_CORNER_COUNT[corner_count]
    grid = pyvista.UnstructuredGrid({cell_type: cells}, frame["points"])
    grid.cell_data["colours"] = frame["colours"]
    diagonal = grid.length

    if is_volume:
        _draw_volume(plotter, grid, frame)
    else:
        _draw_coloured_cells(plotter, grid, opacity=1.0, show_edges=frame["edges"])
    if frame["flux"] is not None and frame["flux"].any():
        _draw_streamlines(plotter, grid, frame, is_volume)
    if frame["dots"] is not None:
        _draw_dots(plotter, frame["dots"], has_network=bool(frame["paths"]))
    for path, colour in frame["paths"]:
        plotter.add_mesh(pyvista.lines_from_points(path).tube(radius=diagonal / 250), color=colour)
    for points, colour in frame["markers"]:
        ball = pyvista.Sphere(radius=diagonal / (45 if is_volume else 90))
        balls = pyvista.PolyData(points).glyph(geom=ball, scale=False, orient=False)
        plotter.add_mesh(balls, color=colour)


def _draw_coloured_cells(plotter: Any, grid: Any, **options: Any) -> None:
    if grid.n_cells:
        style = {"scalars": "colours", "rgb": True, "ambient": 0.5, "diffuse": 0.5, "line_width": 3}
        plotter.add_mesh(grid, **options, **style)


def _draw_dots(plotter: Any, dots: dict[str, Any], *, has_network: bool) -> None:
    """Draw each dot as a ball without shading, so that the balls merge into an even line."""
    import pyvista

    is_visible = dots["strength"] > MIN_VISIBLE_STRENGTH
    if not is_visible.any():
        return
    centres = pyvista.PolyData(dots["centres"][is_visible])
    centres.point_data["colours"] = dots["colours"][is_visible]
    # Balls of the full width would hide a network.
    radius = dots["width"] / (4 if has_network else 2)
    ball = pyvista.Icosphere(radius=radius, nsub=1)
    balls = centres.glyph(geom=ball, scale=False, orient=False)
    plotter.add_mesh(balls, scalars="colours", rgb=True, lighting=False)
    # The far sides of larger balls outline the line, whose colour may be as pale as the background.
    outlines = centres.glyph(geom=ball.scale(DOT_OUTLINE_RATIO), scale=False, orient=False)
    plotter.add_mesh(outlines, color="black", culling="front", lighting=False)


def _draw_volume(plotter: Any, grid: Any, frame: dict[str, Any]) -> None:
    """Draw a faint boundary, and inside it either a cutaway or the cells with large values."""
    boundary = grid.extract_surface(algorithm="dataset_surface").compute_normals()
    plotter.add_mesh(boundary, color="grey", opacity=0.08)
    creases = boundary.extract_feature_edges(40, manifold_edges=False)
    if creases.n_cells:
        plotter.add_mesh(creases, color="grey")

    strength = frame["strength"]
    if strength is None:
        centres = frame["points"][frame["cells"]].mean(axis=1)
        in_upper_octant = (centres > np.array(grid.center)).all(axis=1)
        cutaway = grid.extract_cells(~in_upper_octant)
        _draw_coloured_cells(plotter, cutaway, opacity=1.0, show_edges=frame["edges"])
        return

    # Streamlines and networks run inside the tubes, where opaque cells would hide them.
    has_overlay = frame["flux"] is not None or bool(frame["paths"])
    visible = grid.extract_cells(strength > MIN_VISIBLE_STRENGTH)
    opacity = 0.15 if has_overlay else 0.3
    _draw_coloured_cells(plotter, visible, opacity=opacity, show_edges=frame["edges"])
    has_dots = frame["dots"] is not None
    is_opaque = strength > (MIN_OPAQUE_STRENGTH_BESIDE_DOTS if has_dots else MIN_OPAQUE_STRENGTH)
    if not has_overlay and is_opaque.any():
        _draw_coloured_cells(plotter, grid.extract_cells(is_opaque))


def _draw_streamlines(plotter: Any, grid: Any, frame: dict[str, Any], is_volume: bool) -> None:
    """Draw streamlines through random cells, chosen in proportion to their flux norm."""
    import pyvista

    cells = frame["cells"]
    flux_norm = np.linalg.norm(frame["flux"], axis=1)
    grid.cell_data["flux"] = frame["flux"]
    probabilities = flux_norm / flux_norm.sum()
    seeds = np.random.default_rng(0).choice(len(cells), RENDERED_STREAMLINE_COUNT, p=probabilities)
    lines = grid.cell_data_to_point_data().streamlines_from_source(
        pyvista.PolyData(frame["points"][cells[seeds]].mean(axis=1)),
        "flux",
        surface_streamlines=not is_volume,
        max_length=3 * grid.length,
    )
    if lines.n_points:
        colour = "black" if is_volume else "white"
        plotter.add_mesh(lines.tube(radius=grid.length / 900), color=colour)
