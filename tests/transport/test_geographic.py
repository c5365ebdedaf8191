"""Distances between rasters in degrees, against the geodesics of PROJ."""

import numpy as np
import pyproj
import pytest

import physarum_fem as pf
from map_files import gdal_raster

GEOD = pyproj.Geod(ellps="WGS84")


def spots(shape, corner, pixel, *cells, crs=4326):
    """A raster for each of some cells (row, column), with all its mass there, and their centres."""
    paths = []
    centres = []
    for number, (row, column) in enumerate(cells):
        values = np.zeros(shape)
        values[row, column] = 1
        paths.append(gdal_raster(f"{number}.tif", values, corner, pixel, crs))
        centres.append(np.add(corner, pixel * np.array([column + 0.5, shape[0] - row - 0.5])))
    return paths, centres


@pytest.mark.parametrize("seed", range(8))
def test_the_error_and_the_bounds_hold_the_geodesic(folder, seed):
    random = np.random.default_rng(seed)
    pixel = 10 ** random.uniform(-3, -1)
    corner = random.uniform([-180, -75], [180, 70])
    cells = [random.integers(0, 10, 2), random.integers(30, 40, 2)]
    paths, centres = spots((40, 40), corner, pixel, *cells)
    result = pf.wasserstein(*paths, bounds=True)
    exact = GEOD.inv(*centres[0], *centres[1])[2]
    assert result.distance == pytest.approx(exact, rel=2 * result.error)
    assert result.bounds.lower <= exact <= result.bounds.upper


def test_each_pair_of_a_matrix_is_measured_at_its_own_latitude(folder):
    paths, centres = spots((40, 20), (10, 59), 0.05, (1, 2), (1, 17), (38, 2), (38, 17))
    exact = [[GEOD.inv(*start, *end)[2] for end in centres] for start in centres]
    np.testing.assert_allclose(pf.wasserstein_matrix(paths), exact, rtol=1.5e-3)


def test_a_spacing_in_degrees_gives_metres_and_any_other_is_kept(folder, caplog):
    paths, centres = spots((16, 16), (10, 59.92), 0.01, (11, 3), (11, 13))
    exact = GEOD.inv(*centres[0], *centres[1])[2]
    assert pf.wasserstein(*paths, spacing=0.01).distance == pytest.approx(exact, rel=1e-3)
    assert pf.wasserstein(*paths, leak=2000).distance == pytest.approx(4000, rel=1e-3)
    assert "the distance and any leak are in metres" in caplog.text
    assert pf.wasserstein(*paths, spacing=2).distance == pytest.approx(20, rel=1e-3)
    assert "1114.12 m high and 558 m wide. The spacing is used" in caplog.text


def test_mass_crosses_the_antimeridian_on_a_raster_of_the_globe(folder):
    paths, centres = spots((180, 360), (-180, -90), 1, (30, 357), (30, 2))
    result = pf.wasserstein(*paths)
    assert result.converged
    assert result.distance == pytest.approx(GEOD.inv(*centres[0], *centres[1])[2], rel=1e-3)
    drop = result.potential[30, 357] - result.potential[30, 2]
    assert drop == pytest.approx(result.distance, rel=0.02)
    eastward = result.flux[..., 1].sum(axis=0) * 111_400
    np.testing.assert_allclose(eastward[[359, 0, 180]], [1, 1, 0], atol=0.02)


def test_the_curvature_of_the_earth_counts_as_error_and_too_much_of_it_is_refused(folder, caplog):
    paths, centres = spots((180, 360), (-180, -90), 1, (30, 10), (30, 35), (30, 170))
    result = pf.wasserstein(*paths[:2])
    assert not result.converged
    assert "narrow towards the pole" in caplog.text
    assert result.distance == pytest.approx(GEOD.inv(*centres[0], *centres[1])[2], rel=result.error)
    with pytest.raises(pf.InputError, match="too much of the globe"):
        pf.wasserstein(paths[0], paths[2])
    # The pixels are equally wide at the two masses, but much wider between them.
    paths, _ = spots((180, 360), (-180, -90), 1, (10, 10), (169, 10))
    with pytest.raises(pf.InputError, match="too much of the globe"):
        pf.wasserstein(*paths, accuracy=0.01)


def test_rasters_with_the_same_numbers_in_different_systems_lie_in_different_places(folder):
    paths = [gdal_raster(f"{n}.tif", np.ones((4, 4)), (5e5, 5e6), 10, n) for n in (32632, 32633)]
    with pytest.raises(pf.InputError, match="different places, in EPSG:32632 and EPSG:32633"):
        pf.wasserstein(*paths)
