"""Pictures of tubes that are thinner than a pixel."""

import numpy as np
import pytest
from graded_meshes import along_line, bent_tube, graded, grid_mesh, two_lines
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from scipy import ndimage

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.plotting.drawing import flat, thin_tubes

LINE_WIDTH = 0.008


def colour_bar(figure):
    return figure.axes[1]._colorbar  # noqa: SLF001


def shown_at(figure, points):
    """The values that a reader finds by comparing the pixels at some points with the colour bar."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    x, y = figure.axes[0].transData.transform(points).astype(int).T
    pixels = np.asarray(canvas.buffer_rgba())[::-1][y, x] / 255
    bar = colour_bar(figure)
    places = np.linspace(0, 1, 256)
    nearest = np.linalg.norm(pixels[:, None] - bar.cmap(places), axis=2).argmin(axis=1)
    return np.asarray(bar.norm.inverse(places[nearest]))


def points_along(corners):
    return np.linspace(corners[:-1], corners[1:], 60)[4:-4].reshape(-1, 2)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "field, scale, offset, rate",
    [("conductance", 1, 0, 1), ("flux", 1e6, 1e7, 1e-6), ("conductance", 1e-6, 0, 1e6)],
)
def test_a_thin_tube_is_an_even_line_that_shows_its_flow(field, scale, offset, rate):
    problem, corners = bent_tube("plane", scale, offset, rate)
    figure = pf.plot(pf.steady_state(problem), field)
    if figure:
        width = LINE_WIDTH * scale
        np.testing.assert_allclose(shown_at(figure, points_along(corners)), rate / width, rtol=0.1)
        assert not shown_at(figure, points_along(corners + np.array([0, 0.03 * scale]))).any()
        assert f"over a width of {width:g}" in figure.axes[1].get_ylabel()
        assert not figure.axes[0].patches


def test_a_thin_tube_shows_on_a_mesh_that_is_binned(monkeypatch):
    for module in (flat, thin_tubes):
        monkeypatch.setattr(module, "MAX_CELLS_DRAWN_AS_SHAPES", 100)
    problem, corners = bent_tube("plane")
    shown = shown_at(pf.plot(pf.steady_state(problem)), points_along(corners))
    np.testing.assert_allclose(shown, 1 / LINE_WIDTH, rtol=0.1)


@pytest.mark.parametrize("rate", [0.3, 1e-3])
def test_a_weak_tube_shows_beside_a_strong_tube(rate):
    figure = pf.plot(pf.steady_state(two_lines(along_line(0.25, 1) + along_line(0.75, rate))))
    shown = shown_at(figure, [(0.45, 0.25), (0.45, 0.75), (0.45, 0.5)])
    np.testing.assert_allclose(shown[:2], np.array([1, rate]) / LINE_WIDTH, rtol=0.1)
    assert shown[2] < shown[1] / 5
    assert isinstance(colour_bar(figure).norm, LogNorm) == (rate < 0.1)


def test_spread_flow_shows_beside_a_thin_tube():
    density = pf.DensitySource("(y > 0.5) * ((x < 0.25) * 1.0 - (x > 0.75))")
    state = pf.steady_state(two_lines([*along_line(0.25, 1), density]))
    # The spread flow has the conductance 1/4, also in the thin cells along y = 3/4.
    shown = shown_at(pf.plot(state), [(0.5, 0.25), (0.5, 0.75), (0.5, 0.9)])
    np.testing.assert_allclose(shown, [1 / LINE_WIDTH, 0.25, 0.25], rtol=0.15)
    arrows = pf.plot(state, "flux").axes[0].patches
    assert len(arrows) > 5


@pytest.mark.parametrize(
    "shape, field",
    [pytest.param("surface", "conductance", marks=pytest.mark.slow), ("volume", "flux")],
)
def test_a_thin_tube_in_space_is_one_unbroken_line(shape, field):
    figure = pf.plot(pf.steady_state(bent_tube(shape)[0]), field)
    bar = colour_bar(figure)
    value = 1 / 0.02 ** (2 if shape == "volume" else 1)
    colours = bar.cmap(bar.norm(value * np.linspace(0.85, 1.15, 40)), bytes=True)[:, :3]
    pixels = np.asarray(figure.axes[0].images[0].get_array(), dtype=np.int16)
    # A volume is seen through its translucent boundary.
    is_tube = np.any([np.abs(pixels - colour).max(axis=2) < 25 for colour in colours], axis=0)
    parts = ndimage.label(is_tube)[0]
    sizes = np.bincount(parts[is_tube])
    assert sizes.max() > 0.95 * sizes.sum() > 2000


def test_an_ordinary_mesh_and_an_even_flow_in_thin_cells_have_no_thin_tubes():
    sides = [pf.FixedPressure(where="x < 1e-9"), pf.FixedPressure(where="x > 0.9999", value=1.0)]
    for problem in (exact.wall(1 / 40), two_lines([], pressures=sides, mu=0.5)):
        assert pf.plot(pf.steady_state(problem)).axes[1].get_ylabel() == "conductance D"


def test_the_peak_at_a_dirac_source_does_not_take_up_a_logarithmic_scale():
    axis = graded(0.5, finest=1e-7, ratio=4)
    sources = [pf.PointSource((0.5, 0.5), 1.0), pf.DensitySource(-1.0)]
    figure = pf.plot(
        pf.steady_state(pf.Problem(grid_mesh([axis, axis]), sources, mu=0.5)), "flux", log=True
    )
    # The flux at the distance r is about 1 / (2 pi r) - r / 2.
    assert colour_bar(figure).norm.vmin < 0.4
