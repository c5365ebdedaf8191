"""Rasters that GDAL wrote: their masks, their sidecar files, and the limit to local files."""

import gzip
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import physarum_fem as pf
from map_files import METADATA_TAG, PIXEL_SCALE_TAG, TIE_POINT_TAG, esri, gdal_raster, geotiff
from physarum_fem.continuum.coefficients import cell_values
from physarum_fem.inputs.geo.systems import is_same_system
from physarum_fem.inputs.rasters.pixels import read_array
from physarum_fem.inputs.rasters.placement import placement_of
from support import centres, integral, write

CORNER = np.array([500_000.0, 4_000_000.0])
NUMBERS = np.random.default_rng(1).integers(1, 200, (32, 48))
HAS_DATA = np.ones(NUMBERS.shape, dtype=bool)
# The first of these gaps is a whole tile of 16 x 16 cells.
HAS_DATA[:16, 16:32] = False
HAS_DATA[20, 3] = False
LOWEST_FLOAT = float(np.finfo("f4").min)
# The six lines of a world file for cells of 10 m, which end with the centre of the first cell.
WORLD_FILE = "10\n0\n0\n-10\n500005\n4000315\n"


def raster(values, name="a.tif", **options):
    return gdal_raster(name, values, CORNER, 10, "EPSG:32632", **options)


def filled(dtype, no_data):
    return np.where(HAS_DATA, NUMBERS, no_data).astype(dtype)


def with_alpha(dtype):
    return np.array([NUMBERS, HAS_DATA * np.iinfo(dtype).max], dtype=dtype)


def esri_with_mask_file():
    raster(NUMBERS.astype("u1"), mask=HAS_DATA, has_mask_file=True)
    shutil.move("a.tif.msk", "a.asc.msk")
    return esri("a.asc", NUMBERS, CORNER, 10)


TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}
MASKED_RASTERS = {
    "inner mask": lambda: raster(NUMBERS.astype("u2"), mask=HAS_DATA),
    "mask file": lambda: raster(NUMBERS.astype("f4"), mask=HAS_DATA, has_mask_file=True),
    "alpha": lambda: raster(with_alpha("u1"), alpha="YES"),
    "alpha and no-data value": lambda: raster(with_alpha("u2"), alpha="YES", nodata=0),
    "LERC": lambda: raster(filled("f4", np.nan), compress="lerc"),
    "sparse": lambda: raster(
        filled("f4", LOWEST_FLOAT), nodata=LOWEST_FLOAT, sparse_ok=True, **TILES
    ),
    "rounded huge value": lambda: geotiff(
        "a.tif", filled("f4", 3.4028e38), CORNER, 10, no_data=3.4e38
    ),
    "all in aux.xml": lambda: raster(
        filled("i2", -7) * 2, nodata=-14, scale=0.5, profile="BASELINE"
    ),
    "PNG": lambda: raster(filled("u1", 0), "a.png", nodata=0),
    "ESRI, 1e20": lambda: raster(filled("f4", 1e20), "a.asc", nodata=1e20),
    "ESRI, -99.9": lambda: esri("a.asc", filled("f4", -99.9).astype(float), CORNER, 10, -99.9),
    "ESRI with a scale": lambda: raster(filled("i4", -7) * 2, "a.asc", nodata=-14, scale=0.5),
    "ESRI with a mask file": esri_with_mask_file,
}


@pytest.mark.parametrize("form", MASKED_RASTERS)
def test_every_way_to_mark_cells_without_data_gives_the_same_raster(folder, caplog, form):
    path = MASKED_RASTERS[form]()
    np.testing.assert_array_equal(read_array(path), filled(float, np.nan))
    np.testing.assert_array_equal(placement_of(path).corners[[0, 3]] - CORNER, [[0, 0], [480, 320]])
    assert not caplog.text


@pytest.mark.ranks
@pytest.mark.parametrize("has_mask_file", [False, True])
def test_the_mask_of_a_raster_in_colour_is_left_out_of_a_domain(folder, has_mask_file):
    path = raster(np.full((3, 32, 48), 200, "u1"), mask=HAS_DATA, has_mask_file=has_mask_file)
    assert integral(pf.image_mesh(path, size=40)) == pytest.approx(100 * HAS_DATA.sum())


def test_a_colour_that_has_the_no_data_value_in_one_band_is_data(folder):
    colours = np.array([[[0, 0]], [[0, 255]], [[0, 0]]], "u1")
    np.testing.assert_allclose(read_array(raster(colours, nodata=0)), [[np.nan, 0.587]], rtol=1e-6)


@pytest.mark.parametrize(
    "name, world_name",
    [
        ("a.tif", "a.tfw"),
        ("A.TIF", "A.TFW"),
        ("a b?#!.v2.tiff", "a b?#!.v2.tiffw"),
        ("a.png", "a.pgw"),
        ("a.png", "a.wld"),
    ],
)
def test_a_world_file_places_a_picture_and_makes_it_a_raster(folder, monkeypatch, name, world_name):
    # Users of cloud storage set this, and it would hide the sidecar files from GDAL.
    monkeypatch.setenv("GDAL_DISABLE_READDIR_ON_OPEN", "EMPTY_DIR")
    Image.fromarray(NUMBERS.astype("u1")).save(name)
    write(world_name, WORLD_FILE)
    write(str(Path(name).with_suffix(".prj")), "EPSG:32632")
    part = pf.box_mesh(CORNER + 10, CORNER + 50, 5)
    x, y = ((centres(part)[:2] - CORNER[:, None]) // 10).astype(int)
    np.testing.assert_allclose(cell_values(part, pf.ImageField(name)).means, NUMBERS[31 - y, x])
    assert placement_of(name).system == "EPSG:32632"
    write(world_name, "10\n0\n")
    with pytest.raises(pf.InputError, match="its world file .* gives no position"):
        cell_values(part, pf.ImageField(name))


@pytest.mark.parametrize("suffix", ["jpg", "gif", "bmp"])
def test_a_picture_in_colour_lies_where_its_world_file_says(folder, suffix):
    Image.new("RGB", (48, 32), (128, 128, 128)).save(f"a.{suffix}")
    write(f"a.{suffix}w", WORLD_FILE)
    np.testing.assert_array_equal(placement_of(f"a.{suffix}").corners[0], CORNER)
    np.testing.assert_allclose(read_array(f"a.{suffix}"), 128 / 255, atol=0.01)


def test_a_jpeg_2000_file_states_its_position_itself(folder):
    path = raster(NUMBERS.astype("u1"), "a.jp2", driver="JP2OpenJPEG", reversible=True, quality=100)
    Path("a.jp2.aux.xml").unlink(missing_ok=True)
    np.testing.assert_array_equal(placement_of(path).corners[0], CORNER)
    np.testing.assert_array_equal(read_array(path), NUMBERS)


def test_a_conventional_no_data_value_is_found_before_the_scale_is_applied(folder, caplog):
    path = raster(filled("i2", -9999), scale=0.5)
    np.testing.assert_array_equal(read_array(path), filled(float, np.nan) / 2)
    assert "value -9999 in 257 cells is taken for no data" in caplog.text


def test_a_run_does_not_resume_after_a_sidecar_file_has_changed_its_raster(folder):
    Image.fromarray(NUMBERS.astype("u1")).save("a.png")
    write("a.pgw", WORLD_FILE)
    box = "mesh = { box = [[500100, 4000100], [500200, 4000200]], size = 50 }\n"
    case = write("a.toml", box + "model.delta.image = 'a.png'\noutput.picture = false")
    pf.run(case, "out", overrides={"solve.until": 1})
    write("a.png.aux.xml", '<PAMDataset><PAMRasterBand band="1"/></PAMDataset>')
    assert pf.run(case, "out", overrides={"solve.until": 2}, resume=True).state.time == 2
    write("a.pgw", WORLD_FILE.replace("500005", "500015"))
    with pytest.raises(pf.InputError, match="another problem: model.delta.image with its sidecar"):
        pf.run(case, "out", overrides={"solve.until": 3}, resume=True)


def test_a_compressed_esri_grid_finds_its_sidecar_files(folder):
    path = raster(NUMBERS.astype("i4"), "a.asc")
    Path("a.asc.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    assert placement_of("a.asc.gz").system == "EPSG:32632"
    write("a.prj", "Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nParameters\n")
    assert is_same_system(placement_of("a.asc.gz").system, "EPSG:32633")


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_a_picture_with_only_statistics_beside_it_stays_a_picture(folder, name):
    Image.fromarray(NUMBERS.astype("u1")).save(name)
    write(f"{name}.aux.xml", '<PAMDataset><PAMRasterBand band="1"/></PAMDataset>')
    np.testing.assert_allclose(read_array(name), NUMBERS / 255, rtol=1e-6)


def test_a_negative_pixel_scale_is_taken_for_north_up(folder):
    tags = [(PIXEL_SCALE_TAG, "d", 3, (10, -10, 0)), (TIE_POINT_TAG, "d", 6, (0, 0, 0, 0, 320, 0))]
    placement = placement_of(geotiff("a.tif", NUMBERS, tags=tags))
    np.testing.assert_array_equal(placement.corners[[0, 3]], [[0, 0], [480, 320]])


def test_control_points_need_an_extent_and_a_damaged_raster_is_refused(folder):
    points = (0, 0, 0, 0, 1, 0, 48, 0, 0, 1, 1, 0, 0, 32, 0, 0, 0, 0)
    path = geotiff("a.tif", NUMBERS, tags=[(TIE_POINT_TAG, "d", 18, points)])
    box = pf.box_mesh((0, 0), (48, 32), 1)
    with pytest.raises(pf.InputError, match="placed by control points"):
        cell_values(box, pf.ImageField(path))
    means = cell_values(box, pf.ImageField(path, extent=[[0, 0], [48, 32]])).means
    assert integral(box, means) == pytest.approx(NUMBERS.sum())
    path.write_bytes(raster(NUMBERS.astype("f4")).read_bytes()[:-500])
    with pytest.raises(pf.InputError, match=r"^a\.tif: GDAL cannot read it as GTiff: [^/]*$"):
        pf.image_mesh(path)


def test_no_file_can_make_gdal_open_a_url(folder, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"/vsicurl/http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        virtual = (
            '<VRTDataset rasterXSize="48" rasterYSize="32">'
            '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
            '<VRTRasterBand dataType="Byte" band="1">'
            f"<SimpleSource><SourceFilename>{url}</SourceFilename></SimpleSource>"
            "</VRTRasterBand></VRTDataset>"
        )
        with pytest.raises(pf.InputError, match="there is no file"):
            read_array(url)
        write("b.tfw", WORLD_FILE)
        with pytest.raises(pf.InputError, match="it is not a whole PNG"):
            read_array(write("b.tif", virtual))

        # An overview may be named in the raster, in its mask file or in its aux.xml.
        item = f'<Item name="OVERVIEW_FILE" domain="OVERVIEWS">{url}</Item>'
        flags = '<Item name="INTERNAL_MASK_FLAGS_1">2</Item>'
        tags = [(METADATA_TAG, "s", 0, f"<GDALMetadata>{item}{flags}</GDALMetadata>")]
        tifffile.imwrite("b.tif", NUMBERS.astype("u1"), extratags=tags)
        Image.fromarray(NUMBERS.astype("u1")).save("b.png")
        write("b.pgw", WORLD_FILE)
        overview = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{url}</MDI></Metadata>'
        for name in ("b.tif", "b.png", esri("b.asc", NUMBERS).name):
            write(f"{name}.ovr", virtual)
            write(f"{name}.aux.xml", f"<PAMDataset>{overview}</PAMDataset>")
            tifffile.imwrite(f"{name}.msk", HAS_DATA.astype("u1"), extratags=tags)
            np.testing.assert_array_equal(read_array(name), filled(float, np.nan))
            write(f"{name}.msk", virtual)
            with pytest.raises(pf.InputError, match="its mask .* is not a TIFF file"):
                read_array(name)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
