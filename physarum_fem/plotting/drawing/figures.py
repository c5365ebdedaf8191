"""A scene as a whole figure, with its title, its colour bar and its legend.

A planar scene is drawn by Matplotlib. Any other scene is rendered by PyVista, or is projected along
z if it is too large or if PyVista cannot render. Importing this module loads no MPI, so a helper
process can draw a figure.
"""

import io
from collections.abc import Callable, Iterator, Sequence, Set
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from physarum_fem.errors import StackError, logger
from physarum_fem.machine.isolation import call_isolated
from physarum_fem.plotting.drawing import flat, solid
from physarum_fem.plotting.drawing.colour_scale import colour_scale, view_style
from physarum_fem.plotting.drawing.frames import frame_of
from physarum_fem.plotting.drawing.lettering import choose_fonts, warn_of_missing_fonts
from physarum_fem.plotting.drawing.scene import Scene
from physarum_fem.plotting.drawing.thin_tubes import with_thin_tubes

# A volume or a surface with more cells is projected, which takes seconds and little memory.
# It is a round value: rendering copies the whole mesh to another process.
MAX_RENDERED_CELLS = 400_000
# The renderer's process is stopped after this time for each frame. It is a generous round value,
# which is meant to catch only a renderer that hangs.
MAX_RENDER_SECONDS_PER_FRAME = 120
# The width of a figure, and its resolution in a file and in a notebook. They are round values.
FIGURE_WIDTH_INCHES = 7.0
FILE_DPI = 150
SCREEN_DPI = 100


class Picture(Figure):
    """A figure that shows itself in a notebook, even if pyplot is not in use.

    Attributes:
        missing_characters: the characters of its texts that no installed font has.
    """

    missing_characters: Set[str] = frozenset()

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    """A figure as the contents of a PNG file, at the resolution for a screen."""
    with io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=SCREEN_DPI)
        return file.getvalue()


def conductance_png(scene: Scene, log: bool, is_isolated: bool) -> bytes:
    """A figure of a scene's conductance, as the contents of a PNG file.

    Args:
        scene: what to draw.
        log: whether the colour scale is logarithmic.
        is_isolated: whether this is a helper process already. Then PyVista runs in this process,
            since a crash here does no harm. Nobody sees the warnings of that process, so the
            result is empty if the figure needs one.
    """
    render = solid.render if is_isolated else None
    figure = next(draw_figures([scene], "conductance", log=log, render=render))
    if is_isolated and figure.missing_characters:
        return b""
    with io.BytesIO() as file:
        figure.savefig(file, format="png")
        return file.getvalue()


def draw_figures(
    scenes: Sequence[Scene], view: str, *, log: bool, render: Callable[..., Any] | None = None
) -> Iterator[Picture]:
    """Yield a figure for each scene, all on one colour scale.

    Args:
        scenes: the first scene decides the shape of all the figures, and whether to render them.
        view: a key of `VIEW_STYLES`, or the name of a field of the user's.
        log: whether the colour scale is logarithmic.
        render: turns frames into images. By default it is `render_in_subprocess`.
    """
    style = view_style(view)
    if style.field in ("conductance", "flux"):
        scenes = [with_thin_tubes(scene, style.field) for scene in scenes]
    label = _colour_bar_label(scenes, style.label)
    colours, extend = colour_scale(scenes, view, log)
    images = _try_to_render(
        scenes, view, colours, render_in_subprocess if render is None else render
    )
    size = _figure_size(scenes[0], is_rendered=bool(images))
    for number, scene in enumerate(scenes):
        figure = Picture(figsize=size, dpi=FILE_DPI, layout="compressed")
        axes = figure.add_subplot()
        title = scene.title
        if images:
            axes.imshow(images[number])
            axes.set_axis_off()
        else:
            _draw_from_above(axes, scene, view, colours)
            if not scene.is_flat:
                title += "  (largest along z)"
        axes.set_title(title, parse_math=False)
        bar_labels = []
        if view != "sources" or scene.on_cells[style.field].any():
            bar = figure.colorbar(colours, ax=axes, extend=extend)
            bar.set_label(label, parse_math=False)
            bar_labels.append(bar.ax.yaxis.label)
        add_legend(figure, scene)
        figure.missing_characters = choose_fonts(axes, *bar_labels)
        warn_of_missing_fonts(figure.missing_characters)
        yield figure


def _colour_bar_label(scenes: Sequence[Scene], name: str) -> str:
    for scene in scenes:
        if scene.thin_tubes is not None:
            return f"{name}\n(in thin tubes, the mean\nover a width of {scene.thin_tubes.width:g})"
    return name


def render_in_subprocess(frames: list[dict[str, Any]]) -> list[np.ndarray]:
    """Call `solid.render` in a helper process, and return its images.

    Raises:
        StackError: if PyVista cannot be loaded, or if that process fails.
    """
    seconds = MAX_RENDER_SECONDS_PER_FRAME * max(len(frames), 1)
    images = call_isolated(solid.LIBRARY, solid.__file__, "render", frames, timeout=seconds)
    if images is None:
        raise StackError("PyVista cannot render here (it needs EGL).")
    return images


def _try_to_render(
    scenes: Sequence[Scene], view: str, colours: ScalarMappable, render: Callable[..., Any]
) -> Any:
    """An image of each scene, or None if the scenes must be drawn from above."""
    first = scenes[0]
    if first.is_flat or len(first.cells) > MAX_RENDERED_CELLS:
        return None
    try:
        return render([frame_of(scene, view, colours) for scene in scenes])
    except StackError as error:
        logger.warning(f"The view is from above, since {error}")
        return None


def _figure_size(scene: Scene, *, is_rendered: bool) -> tuple[float, float]:
    """The width and the height in inches, with margins for the labels and the colour bar."""
    x_span, y_span, _ = np.ptp(scene.extent, axis=0)
    if is_rendered or x_span == 0 or y_span == 0:
        aspect = 0.9
    else:
        aspect = float(np.clip(y_span / x_span, 0.3, 1.3))
    return FIGURE_WIDTH_INCHES, 1.1 + 0.77 * FIGURE_WIDTH_INCHES * aspect


def _draw_from_above(axes: Axes, scene: Scene, view: str, colours: ScalarMappable) -> None:
    style = view_style(view)
    flat.draw_field(axes, scene, style.field, colours, outlines_cells=style.outlines_cells)
    if view == "flux" and scene.is_flat and scene.has_triangles:
        flat.draw_streamlines(axes, scene, colours)
    flat.draw_overlays(axes, scene)


def add_legend(figure: Figure, scene: Scene) -> None:
    """Add a legend for a scene's point sources and its network, if it has any."""
    signs = np.sign(scene.markers[:, 3])
    handles = [
        Line2D([], [], label=label, color=colour, marker=shape, linestyle="none")
        for label, sign, shape, colour in flat.MARKER_STYLES
        if (signs == sign).any()
    ]
    if scene.paths:
        handles.append(
            Line2D([], [], label="network", color=flat.NETWORK_COLOUR, marker="", linestyle="-")
        )
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
