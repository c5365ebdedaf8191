"""Figures of a measured network: its graph over its picture, and the law that was fitted to it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from physarum_fem.base.arrays import FloatArray
from physarum_fem.plotting.drawing.figures import FILE_DPI, Picture, add_legend
from physarum_fem.plotting.drawing.flat import draw_overlays
from physarum_fem.plotting.drawing.lettering import choose_fonts, warn_of_missing_fonts
from physarum_fem.plotting.drawing.scene import Scene

# All the numbers below are round values, which affect only the look of a figure.

# The longer side of the picture is this factor times the square root of the number of edges, so
# that each edge gets about the same area. The side is then clipped to the limits.
PICTURE_INCHES_PER_ROOT_OF_EDGES = 0.2
PICTURE_INCH_LIMITS = (6.0, 20.0)
# The picture is paler than the original, so that the graph stands out.
PICTURE_TRANSPARENCY = 0.35
# The nodes are labelled if there are at most this number. More labels would hide the edges.
MAX_LABELLED_TRACED_NODES = 150

# The label, the colour and the line style of each of the two regressions.
REGRESSION_STYLES = (("ln D on ln Q", "C1", "-"), ("ln Q on ln D", "C3", "--"))


def traced_figure(
    colours: np.ndarray, width: float, scene: Scene, paths: Sequence[FloatArray]
) -> Figure:
    """A figure of a traced graph over its picture, with each edge coloured by its radius.

    Args:
        colours: the pixels of the picture, from 0 to 1. Their first two axes are the rows and the
            columns. NaN is drawn as white.
        width: the width of the picture, in the graph's unit of length.
        scene: the nodes, their names and the markers, with the field `radius` on the edges.
        paths: the points along each edge, with x and y in the first two columns.
    """
    rows, columns = colours.shape[:2]
    side = np.clip(PICTURE_INCHES_PER_ROOT_OF_EDGES * len(paths) ** 0.5, *PICTURE_INCH_LIMITS)
    inches_per_pixel = side / max(rows, columns)
    # The margins hold the labels, the colour bar and the legend.
    figure_width = max(inches_per_pixel * columns, 4) + 1.7
    figure_height = max(inches_per_pixel * rows, 2) + 1.3
    figure = Picture(figsize=(figure_width, figure_height), dpi=FILE_DPI, layout="compressed")
    axes = figure.add_subplot(xlabel="x", ylabel="y")
    axes.set_title(scene.title, parse_math=False)

    image = Image.fromarray((np.nan_to_num(colours, nan=1) * 255).astype(np.uint8)).convert("RGB")
    pixels_per_dot = int(1 / (inches_per_pixel * FILE_DPI))
    image = image.reduce(max(pixels_per_dot, 1))
    axes.imshow(image, extent=(0, width, 0, width * rows / columns), alpha=1 - PICTURE_TRANSPARENCY)

    line_width = float(np.clip(40 / len(paths) ** 0.5, 0.8, 2.0))
    _draw_traced_edges(figure, axes, paths, scene.on_cells["radius"], line_width)
    axes.set_autoscale_on(False)
    _draw_traced_nodes(axes, scene, 2.5 * line_width)
    draw_overlays(axes, scene)
    add_legend(figure, scene)
    warn_of_missing_fonts(choose_fonts(axes))
    return figure


def _draw_traced_edges(
    figure: Figure, axes: Axes, paths: Sequence[FloatArray], radii: FloatArray, line_width: float
) -> None:
    """Draw the edges, and a logarithmic colour bar of their radii."""
    # The scale is a little wider than the data, so it has a length even if all radii are equal.
    scale = LogNorm(radii.min() / 1.05, radii.max() * 1.05)
    lines = LineCollection(
        [path[:, :2] for path in paths], array=radii, norm=scale, cmap="cool", linewidths=line_width
    )
    axes.add_collection(lines, autolim=False)
    bar = figure.colorbar(lines, ax=axes, label="radius", format="%.3g", aspect=40)
    has_wide_range = radii.max() > 6 * radii.min()
    bar.set_ticks(LogLocator(subs=(1, 2, 5)) if has_wide_range else MaxNLocator(4))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _draw_traced_nodes(axes: Axes, scene: Scene, marker_size: float) -> None:
    axes.plot(*scene.points[:, :2].T, ".", color="#d00000", markersize=marker_size, mew=0)
    if scene.node_names and len(scene.node_names) <= MAX_LABELLED_TRACED_NODES:
        box = {"boxstyle": "square,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0}
        for name, point in zip(scene.node_names, scene.points, strict=True):
            axes.annotate(
                name,
                point[:2],
                (3, 3),
                textcoords="offset points",
                size=6,
                bbox=box,
                parse_math=False,
            )


def fit_figure(
    points: FloatArray,
    lines: FloatArray,
    mu: tuple[float, float],
    correlations: tuple[float, float],
    deviations: tuple[float, float, float] | None,
) -> Figure:
    """A figure of a fitted law.

    The upper panels show the measured edges with both regressions, and the shuffled control. If
    the factor on the deviations was fitted too, two lower panels show how the correlation and the
    exponents depend on that factor.

    Args:
        points: ln q and ln (delta D) on each edge, with shape (2, 2, edges). The first index
            selects the data or the control, and the second index selects the quantity.
        lines: for each factor that was tried, a row with the factor, the two exponents and the
            correlation. The factors increase.
        mu: the exponents from the regression of ln D on ln q, and from the reverse regression.
        correlations: the correlation of the data, and the correlation of the control.
        deviations: the best factor, and the least and the greatest factor that fit about as well.
            It is None if no factor was fitted.
    """
    height = 7 if deviations else 3.8
    figure = Picture(figsize=(9, height), dpi=FILE_DPI, layout="constrained")
    panels = figure.subplots(2 if deviations else 1, 2, squeeze=False)
    data_axes, control_axes = panels[0]
    _draw_scatter(data_axes, points[0], "Measured", "C0", correlations[0])
    _draw_scatter(control_axes, points[1], "Shuffled", "grey", correlations[1])
    _draw_regressions(data_axes, points[0], mu)
    if deviations:
        correlation_axes, exponent_axes = panels[1]
        _draw_deviation_scan(correlation_axes, exponent_axes, lines, deviations)
    return figure


def _draw_scatter(
    axes: Axes, logarithms: FloatArray, name: str, colour: str, correlation: float
) -> None:
    """Draw delta D against the flux, from their logarithms with shape (2, edges)."""
    flux, decay = np.exp(logarithms)
    area = float(np.clip(3000 / len(flux), 1, 14))
    axes.scatter(flux, decay, area, colour, alpha=0.5, linewidths=0, rasterized=True)
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="rms flux Q, by cross-section",
        ylabel="\N{GREEK SMALL LETTER DELTA} D, up to a factor",
    )
    axes.set_title(f"{name}: correlation {correlation:.3f}")
    # Freeze the limits, so that a regression line does not widen them.
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))


def _draw_regressions(axes: Axes, logarithms: FloatArray, mu: tuple[float, float]) -> None:
    """Draw a line for each exponent, through the mean of the logarithms."""
    mean_x, mean_y = logarithms.mean(axis=1)
    x = np.array([logarithms[0].min(), logarithms[0].max()])
    for exponent, (name, colour, line_style) in zip(mu, REGRESSION_STYLES, strict=True):
        y = mean_y + exponent * (x - mean_x)
        label = f"{name}: \N{GREEK SMALL LETTER MU} = {exponent:.3f}"
        axes.plot(np.exp(x), np.exp(y), line_style, color=colour, label=label)
    axes.legend(loc="upper left")


def _draw_deviation_scan(
    correlation_axes: Axes,
    exponent_axes: Axes,
    lines: FloatArray,
    deviations: tuple[float, float, float],
) -> None:
    """Draw the correlation and the two exponents against the factor on the deviations."""
    # A logarithmic axis cannot show the factor zero.
    factors, *exponents, correlations = lines[lines[:, 0] > 0].T
    correlation_axes.plot(factors, correlations)
    for values, (_, colour, line_style) in zip(exponents, REGRESSION_STYLES, strict=True):
        exponent_axes.plot(factors, values, line_style, color=colour)

    best, least, greatest = deviations
    first, last = factors[[0, -1]]
    panels = ((correlation_axes, "correlation"), (exponent_axes, "\N{GREEK SMALL LETTER MU}"))
    for axes, name in panels:
        axes.axvspan(max(least, first), min(greatest, last), color="0.88", label="about as good")
        axes.axvline(max(best, first), color="black", linewidth=0.8, label="best")
        axes.set(xscale="log", xlabel="factor on the deviations", ylabel=name, xlim=(first, last))
    correlation_axes.legend()
