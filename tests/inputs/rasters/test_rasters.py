"""GeoTIFF files and ESRI grids: their position, their numbers, and cells without data."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import tifffile

import physarum_fem as pf
from map_files import (
    METADATA_TAG,
    PIXEL_SCALE_TAG,
    RASTER_TYPE_KEY,
    TIE_POINT_TAG,
    TRANSFORMATION_TAG,
    esri,
    geotiff,
)
from physarum_fem.continuum.coefficients import cell_values
from physarum_fem.inputs.rasters.pixels import read_brightness
from support import centres, integral, write

COSTS = np.array([[1, 2, 7, 5], [3, 2, 9, 4], [6, 8, 2, 250]])
CORNER = np.array([500_000.0, 4_000_000.0])
TOP = CORNER[1] + 30
ESRI = "NCOLS 4\nNROWS 3\nXLLCENTER 500005\nYLLCENTER 4000005\nDX 10\nDY 10\n"
ESRI += " ".join(map(str, COSTS.ravel()))
TRANSPOSING_MATRIX = [0, 10, 0, CORNER[0], -10, 0, 0, TOP, 0, 0, 0, 0, 0, 0, 0, 1]
SCALE_METADATA = (
    '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
)
POSITION_TAGS = [
    (PIXEL_SCALE_TAG, "d", 3, (10, 10, 0)),
    (TIE_POINT_TAG, "d", 6, (1, 1, 0, CORNER[0] + 10, TOP - 10, 0)),
]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda dtype=dtype: geotiff("a.tif", COSTS.astype(dtype), CORNER, 10)
            for dtype in "BhIfd"
        ),
        lambda: geotiff("a.tif", COSTS.astype("B"), CORNER, 10, colormap=np.zeros((3, 256), "H")),
        lambda: geotiff(
            "a.tif", COSTS.astype("f"), CORNER + np.array([5, -5]), 10, keys=[(RASTER_TYPE_KEY, 2)]
        ),
        lambda: geotiff(
            "a.tif", COSTS.T.astype("f"), tags=[(TRANSFORMATION_TAG, "d", 16, TRANSPOSING_MATRIX)]
        ),
        lambda: geotiff(
            "a.tif",
            2 * COSTS.astype("h"),
            tags=[*POSITION_TAGS, (METADATA_TAG, "s", 0, SCALE_METADATA)],
        ),
        lambda: esri("a.asc", COSTS, CORNER, 10),
        lambda: write("a.txt", ESRI),
        lambda: write("a.asc", "\ufeff" + ESRI.replace("XLLCENTER 500005", "XLLCORNER 500000,0")),
    ],
)
def test_a_raster_lies_at_its_stated_position_and_keeps_its_numbers(folder, make, caplog):
    part = pf.box_mesh(CORNER + np.array([10, 0]), CORNER + np.array([40, 20]), 5)
    x, y = ((centres(part)[:2] - CORNER[:, None]) // 10).astype(int)
    np.testing.assert_array_equal(cell_values(part, pf.ImageField(make())).means, COSTS[2 - y, x])
    assert not caplog.text


def test_a_raster_that_misses_the_mesh_or_has_an_extent_serves_as_a_picture(folder, caplog):
    path = geotiff("a.tif", COSTS.astype("B"), CORNER, 10)
    box = pf.box_mesh((0, 0), (4, 3), 1)
    placed = pf.ImageField(path, extent=[[0, 0], [4, 3]])
    assert integral(box, cell_values(box, placed).means) == pytest.approx(COSTS.sum())
    assert not caplog.text
    assert integral(box, cell_values(box, pf.ImageField(path)).means) == pytest.approx(COSTS.sum())
    assert "(500000, 4000000) to (500040, 4000030), which misses the mesh" in caplog.text
    shades = cell_values(box, pf.ImageField(path, values=(1, 256))).means
    assert integral(box, shades) == pytest.approx(COSTS.sum() + 12)
    assert "with 255 for white" in caplog.text


def with_gaps(form, values, gaps):
    """A raster without data at the `gaps`. A GeoTIFF's form is its dtype and no-data value."""
    if form == "masked":
        return np.ma.masked_array(values, gaps)
    if form == "esri":
        return esri("a.asc", np.where(gaps, -1, values), pixel=1 / len(values), no_data=-1)
    if form == "csv":
        rows = np.where(gaps, -9999, values)
        return write("a.csv", "\n".join(",".join(map(str, row)) for row in rows))
    dtype, no_data = form
    filled = np.where(gaps, no_data, values).astype(dtype)
    return geotiff("a.tif", filled, pixel=1 / len(values), no_data=no_data)


NO_DATA_FORMS = ["masked", "esri", "csv", ("B", 255), ("h", -32768), ("f", np.nan), ("f", -3.4e38)]


@pytest.mark.ranks
@pytest.mark.parametrize("form", NO_DATA_FORMS, ids=str)
def test_no_data_is_zero_in_a_density_refused_in_delta_and_outside_a_domain(folder, form):
    values = 2 + np.arange(400).reshape(20, 20) % 3
    gaps = np.zeros((20, 20), dtype=bool)
    gaps[4:, 8:12] = True
    gaps[0, 0] = True
    raster = with_gaps(form, values, gaps)
    box = pf.box_mesh((0, 0), (1, 1), 0.05)
    field = pf.ImageField(raster)
    expected = values[~gaps].sum() / 400
    assert integral(box, cell_values(box, field, 0.0).means) == pytest.approx(expected)
    with pytest.raises(pf.InputError, match="delta: .*masked or no-data cell at"):
        pf.Problem(box, delta=field)
    land = pf.image_mesh(raster, size=0.1)
    assert integral(land) == pytest.approx(np.mean(~gaps))
    assert integral(land, cell_values(land, field).means) == pytest.approx(expected, rel=0.01)


@pytest.mark.ranks
def test_one_missing_pixel_among_millions_or_a_raster_that_is_too_small_is_refused(folder):
    values = np.ma.masked_array(np.ones((1500, 1500)))
    values[701, 333] = np.ma.masked
    with pytest.raises(pf.InputError, match=r"no-data cell at \(0.2223\d*, 0.5323"):
        pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.5), delta=values)
    short = pf.ImageField(geotiff("a.tif", np.ones((4, 4), "f")))
    with pytest.raises(pf.InputError, match="initial: a.tif: it does not reach"):
        pf.Problem(pf.box_mesh((0, 0), (4.2, 4), 1), initial=short)


@pytest.mark.parametrize(
    "line, background, size, warning_count",
    [(1, 9, 0.05, 1), (90, 1, 0.05, 1), (1, 9, 0.01, 0), (8, 9, 0.05, 0)],
)
def test_a_thin_road_or_barrier_that_the_cells_average_away_gives_a_warning(
    caplog, line, background, size, warning_count
):
    cost = np.full((100, 100), background)
    cost[51] = line
    cost[:20, :30] = line
    pf.Problem(pf.box_mesh((0, 0), (1, 1), size), delta=cost)
    assert caplog.text.count("features finer than the cells") == warning_count


def test_negative_pixels_in_a_density_with_a_rate_give_a_warning(caplog):
    pf.Problem(
        pf.box_mesh((0, 0), (1, 1), 0.5),
        pf.DensitySource([[5, 0], [-1, 0]], 1),
        pressures=pf.FixedPressure(boundary="left"),
    )
    assert "negative values beside positive" in caplog.text


@pytest.mark.ranks
@pytest.mark.parametrize(
    "make",
    [lambda: pf.box_mesh((0, 0), (1, 1), 0.25), lambda: pf.image_mesh(np.ones((2, 2)), size=0.1)],
)
def test_a_picture_follows_a_mesh_that_was_moved(make):
    domain = make()
    halves = np.array([[1, 3], [1, 3]])
    for scale in (1, 0.5, 8):
        domain.mesh.geometry.x[:, :2] = scale * domain.mesh.geometry.x[:, :2] + 1
        means = cell_values(pf.Problem(domain, delta=halves).domain, pf.ImageField(halves)).means
        assert integral(domain, means) / integral(domain) == pytest.approx(2, rel=0.01)


RAMP = np.tile(np.linspace(0, 1, 5), (6, 1))
RAMP_16_BIT = np.round(65535 * RAMP).astype("H")


@pytest.mark.parametrize(
    "values, options",
    [
        (np.round(255 * RAMP).astype("B"), {"bigtiff": True, "byteorder": ">"}),
        (np.round(255 * RAMP).astype("B"), {"compression": "lerc"}),
        (RAMP_16_BIT[None, None], {}),
        ((RAMP_16_BIT // 2).astype("h"), {}),
    ],
)
def test_tiff_that_pillow_does_not_know_runs_from_black_to_white(folder, values, options):
    tifffile.imwrite("a.tif", values, **options)
    np.testing.assert_allclose(read_brightness("a.tif"), RAMP, atol=2e-3)


def test_premultiplied_opacity_is_applied_once(folder):
    half = np.stack([RAMP_16_BIT // 2] * 3 + [0 * RAMP_16_BIT + 32767], axis=2)
    tifffile.imwrite("a.tif", half, photometric="rgb", extrasamples=["assocalpha"])
    np.testing.assert_allclose(read_brightness("a.tif", backdrop=0), RAMP / 2, atol=1e-4)


def test_gzipped_grids_and_colour_arrays_are_read(folder):
    Path("a.asc.gz").write_bytes(gzip.compress(ESRI.encode()))
    np.testing.assert_array_equal(read_brightness("a.asc.gz")[::-1], COSTS)
    colour = np.stack([np.round(255 * RAMP)] * 3, axis=2)
    np.testing.assert_allclose(read_brightness(colour, is_flat=True), RAMP, atol=2e-3)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: write("a.asc", ESRI[:-4]), "3 rows of 4, but has 11 numbers"),
        (lambda: write("a.asc", ESRI.replace("DX 10\n", "")), "needs a positive cellsize"),
        (lambda: write("a.asc", ESRI.replace("NCOLS 4", "NCOLS 4e9")), "PHYSARUM_MAX_PIXELS"),
        (lambda: write("a.nc", "CDF\x01 and so on"), "it is NetCDF or HDF5, which is not read"),
        (lambda: geotiff("a.tif", np.ones((2, 5, 6), "f"), photometric="minisblack"), "2 bands"),
        (lambda: write("a.asc", ESRI.replace("250", "lake")), "must be numbers, but .*'lake'"),
        (lambda: write("a.asc", ESRI + " 7"), "3 rows of 4, but has 13 numbers"),
        (lambda: write("a.asc", ESRI.replace("XLLCENTER 500005\n", "")), "is incomplete"),
        (lambda: geotiff("a.tif", COSTS.astype("F")), "its numbers are complex"),
    ],
)
def test_the_error_for_a_faulty_raster_names_the_cause(folder, make, message):
    with pytest.raises(pf.InputError, match=message):
        pf.image_mesh(make())


def test_only_a_mask_or_a_threshold_removes_cells_with_data_from_a_domain():
    def area(row, **options):
        return 4 * integral(pf.image_mesh(np.ma.masked_equal([row] * 4, -1), size=0.2, **options))

    found = [area([1, 5, 5, -1]), area([0, 5, 5, -1]), area([1, 3, 5, -1], threshold=3)]
    assert found == pytest.approx([3, 2, 1])
