"""Rasters in degrees that reach a pole, go round the globe, or are too large for a plane."""

import numpy as np
import pyproj
import pytest
import shapely

import physarum_fem as pf
from map_files import esri, gdal_raster, geojson
from physarum_fem.continuum.coefficients import cell_values
from support import integral

GEOD = pyproj.Geod(ellps="WGS84")


def area(west, south, east, north):
    """The area in square metres of a box in degrees, which is at most 180 degrees wide."""
    box = shapely.box(west, south, east, north).segmentize(0.1)
    return GEOD.geometry_area_perimeter(box)[0]


@pytest.mark.parametrize("size, row", [(1e5, 15), (5e4, 2)])
def test_the_mass_of_one_narrow_pixel_near_a_pole_is_kept(folder, size, row):
    values = np.zeros((40, 1440))
    values[row, 300] = 1
    field = pf.ImageField(gdal_raster("a.tif", values, (-180, 80), 0.25, 4326))
    cap = pf.box_mesh((-180, 84), (180, 90), size, degrees=True)
    north = 90 - row / 4
    expected = area(0, north - 0.25, 0.25, north)
    assert integral(cap, cell_values(cap, field, 0.0).means) == pytest.approx(expected, rel=0.05)


def test_a_raster_in_degrees_serves_a_polar_projection(folder):
    land = pf.image_mesh(
        gdal_raster("land.tif", np.ones((4, 4)), (-2e5, -2e5), 1e5, 3031), size=2e5
    )
    field = pf.ImageField(gdal_raster("a.tif", np.full((5, 72), 3.0), (-180, -90), 5, 4326))
    np.testing.assert_allclose(cell_values(land, field).means, 3)


def test_a_raster_whose_pixel_size_is_rounded_is_joined_at_its_edges(folder):
    path = esri("a.asc", np.ones((12, 432)), (-180, 70), 0.83333)
    ends = [pf.PointSource((170, 75), 1), pf.PointSource((-170, 75), -1)]
    ring = pf.image_mesh(path, size=1e5, degrees=True)
    power = pf.steady_state(pf.Problem(ring, ends)).power
    assert power == pytest.approx(GEOD.inv(170, 75, -170, 75)[2], rel=0.15)


@pytest.mark.ranks
def test_a_raster_with_a_row_of_centres_at_the_pole_ends_there(folder):
    path = gdal_raster("a.tif", np.ones((3, 144)), (-181.25, 83.75), 2.5, 4326)
    expected = 4 * area(0, 83.75, 90, 90)
    assert integral(pf.image_mesh(path, size=1e5)) == pytest.approx(expected, rel=5e-3)


@pytest.mark.ranks
def test_a_raster_of_the_globe_with_data_in_one_region_is_a_domain(folder):
    values = np.full((180, 360), np.nan)
    values[33:40, 190:199] = 1
    land = pf.image_mesh(gdal_raster("a.tif", values, (-180, -90), 1, 4326), size=1e5)
    assert integral(land) == pytest.approx(area(10, 50, 19, 57), rel=2e-3)


def test_a_projected_raster_that_runs_past_the_antimeridian_gives_a_warning(folder, caplog):
    box = pf.box_mesh((179, -1), (181, 1), 1e5, degrees=True)
    for west, is_past in [(1.9e7, False), (1.99e7, True)]:
        path = gdal_raster("a.tif", np.ones((4, 4)), (west, -5e5), 2.5e5, 3857)
        cell_values(box, pf.ImageField(path), 0.0)
        assert ("runs past the edge of its projection" in caplog.text) == is_past


@pytest.mark.parametrize("direction", [1, -1])
def test_a_circle_that_holds_a_pole_off_its_centre_keeps_its_area(folder, direction):
    azimuths = np.arange(0, 360, 3)[::direction]
    ones = np.ones(len(azimuths))
    longitudes, latitudes, _ = GEOD.fwd(0 * ones, 88 * ones, azimuths, 9e5 * ones)
    path = geojson("a.geojson", shapely.Polygon(np.column_stack([longitudes, latitudes])))
    assert integral(pf.read_mesh(path, size=2e5)) == pytest.approx(np.pi * 9e5**2, rel=5e-3)
