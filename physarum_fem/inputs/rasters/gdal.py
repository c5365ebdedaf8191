"""Opening a raster with GDAL, through rasterio, and reading its cells.

GDAL can follow a file to other files and to URLs. So it gets one named driver, and a temporary
folder with links to the raster and its sidecar files. Those lie beside the raster, and hold its
position, its scale or its mask.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, counted, warn_about_input
from physarum_fem.inputs.rasters import esri, tiff
from physarum_fem.inputs.text import read_bytes

# The number of bytes that are read to recognise a format. It is a round value, which must be long
# enough for the whole header of an ESRI grid.
RASTER_HEAD_BYTES = 1000
# The values that conventionally stand for no data, even if a file does not say so.
CONVENTIONAL_NO_DATA = (-999, -9999, -99999, -999999, -32767, -32768)
# A number beyond this round magnitude is not real data. It stands for a no-data value at the end of
# the range of floats, which a file may hold with fewer digits or in another precision.
MIN_HUGE_NO_DATA = 1e30
# The driver for each format of pictures that a sidecar file can place, by its first two bytes.
PICTURE_DRIVERS = {b"\x89P": "PNG", b"\xff\xd8": "JPEG", b"GI": "GIF", b"BM": "BMP", b"RI": "WEBP"}
JPEG_2000_SIGNATURE = b"\0\0\0\x0cjP  "
# With these settings GDAL asks for each sidecar file, whatever the user's environment says.
GDAL_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE", "GDAL_PAM_ENABLED": "YES"}


def sidecars(path: Path) -> dict[str, Path]:
    """The sidecar files of a raster, by the names that they would have beside "the.raster"."""
    path = path.with_name(path.name.removesuffix(".gz"))
    own = path.suffix
    endings = {
        "the.wld": [own[:2] + own[-1:] + "w", own + "w", ".wld"],
        "the.tab": [".tab"],
        "the.prj": [".prj"],
        "the.raster.aux.xml": [own + ".aux.xml"],
        "the.raster.msk": [own + ".msk"],
    }
    found: dict[str, Path] = {}
    for name, choices in endings.items():
        for ending in [*choices, *map(str.lower, choices), *map(str.upper, choices)]:
            if (sidecar := path.with_name(path.stem + ending)).is_file():
                found.setdefault(name, sidecar)
    return found


def _driver_of(path: Path, head: bytes) -> str | None:
    """The name of GDAL's driver for a file, or None if the file cannot be a raster."""
    if esri.is_esri(head):
        return "AAIGrid"
    if head.startswith(tiff.TIFF_SIGNATURES):
        # The reader of pictures reports what is wrong with a damaged file.
        with suppress(Exception):
            return "GTiff" if sidecars(path) or tiff.has_raster_tags(path) else None
    if head.startswith(JPEG_2000_SIGNATURE):
        return "JP2OpenJPEG"
    driver = PICTURE_DRIVERS.get(head[:2])
    return driver if driver and sidecars(path) else None


@contextmanager
def open_raster(path: Path) -> Iterator[Any]:
    """A file as a dataset of rasterio, or None for a plain picture, which does not load GDAL."""
    head = read_bytes(path, RASTER_HEAD_BYTES)
    driver = _driver_of(path, head)
    if driver is None:
        yield None
        return
    import rasterio

    files = sidecars(path)
    # GDAL would open a mask file with any driver.
    mask = files.get("the.raster.msk")
    if mask is not None and not read_bytes(mask, 4).startswith(tiff.TIFF_SIGNATURES):
        raise InputError(f"its mask {mask.name} is not a TIFF file.")
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, sidecar in files.items():
            Path(folder, name).symlink_to(sidecar.resolve())
        link = Path(folder, "the.raster")
        if driver == "AAIGrid":
            link.write_text(esri.regular_header(head))
        else:
            link.symlink_to(path.resolve())
        try:
            with rasterio.Env(**GDAL_SETTINGS), rasterio.open(link, driver=driver) as dataset:
                yield dataset
        except rasterio.errors.RasterioError as error:
            cause = re.sub(r"\S*the\.raster\S* ?", "", str(error.__cause__ or error))
            raise InputError(f"GDAL cannot read it as {driver}: {cause}") from None


def is_placed(dataset: Any) -> bool:
    """Whether a dataset states a position, by an affine map or by control points."""
    return bool(not dataset.transform.is_identity or dataset.gcps[0] or dataset.rpcs)


def read_raster(path: Path) -> tuple[FloatArray, float | None] | None:
    """Read the cells of a file for which `is_raster` holds.

    Returns:
        The numbers after any scale and offset, and the number that would be white in a picture. An
        ESRI grid has no white. The numbers have the shape (rows, columns, 1), or (rows, columns, 3)
        in colour. The top row is first, and a cell without data is NaN. For any other file the
        result is None.
    """
    with open_raster(path) as dataset:
        if dataset is None or not holds_raster(dataset):
            return None
        limits.PIXELS.check("the raster", dataset.width * dataset.height)
        values = _read_cells(path, dataset)
        if dataset.driver == "AAIGrid":
            return values, None
        dtype = np.dtype(dataset.dtypes[0])
        bits = dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8 * dtype.itemsize)
        return values, tiff.white_level(dtype, int(bits))


def is_raster(path: Path) -> bool:
    """Whether a file states a position, a scale, or cells without data, and is not a stack."""
    with open_raster(path) as dataset:
        return dataset is not None and holds_raster(dataset)


def holds_raster(dataset: Any) -> bool:
    """As `is_raster`, for an open dataset."""
    if dataset.driver != "GTiff" and dataset.colorinterp[0].name == "palette":
        # The indices into the palette of any other format mean nothing.
        return False
    if is_placed(dataset):
        return True
    has_mask = [flag.name for flag in dataset.mask_flag_enums[0]] == ["per_dataset"]
    has_no_data = dataset.driver == "GTiff" and dataset.nodata is not None
    is_scaled = (dataset.scales[0], dataset.offsets[0]) != (1, 0)
    return (has_mask or has_no_data or is_scaled) and not dataset.subdatasets


def _bands(dataset: Any) -> list[int]:
    """The numbers of the bands to read, counted from one: the only band, or the three colours."""
    meanings = [meaning.name for meaning in dataset.colorinterp]
    if {"red", "green", "blue"} <= set(meanings):
        return [1 + meanings.index(colour) for colour in ("red", "green", "blue")]
    count = max(len(meanings) - meanings.count("alpha"), len(dataset.subdatasets))
    if count > 1:
        raise InputError(f"it has {count} bands. Save the one to use alone.")
    if "complex" in dataset.dtypes[0]:
        raise InputError("its numbers are complex. Save their magnitude or their real part.")
    return [1]


def _read_cells(path: Path, dataset: Any) -> FloatArray:
    bands = _bands(dataset)
    if dataset.driver == "AAIGrid":
        values, no_data = esri.read_numbers(path)
    else:
        values = dataset.read(bands, out_dtype=float)
        no_data = dataset.nodata
    # A cell in colour has data if any of its colours has.
    is_missing = ~dataset.read_masks(bands).any(axis=0)
    # GDAL's mask leaves out the opacity if there is also a no-data value.
    if dataset.colorinterp[-1].name == "alpha":
        is_missing |= dataset.read(dataset.count) == 0
    if no_data is not None and abs(no_data) > MIN_HUGE_NO_DATA:
        is_missing |= values[0] * np.sign(no_data) > MIN_HUGE_NO_DATA
    values[:, is_missing] = np.nan
    if len(bands) == 1:
        replace_conventional_no_data(values)
    for layer, band in zip(values, bands, strict=True):
        layer *= dataset.scales[band - 1]
        layer += dataset.offsets[band - 1]
    return np.moveaxis(values, 0, -1)


def replace_conventional_no_data(values: np.ndarray) -> None:
    """Replace conventional no-data values by NaN in place, with a warning.

    Nothing is replaced if any other value is negative, since such values may then be real data.
    """
    is_missing = (values < -MIN_HUGE_NO_DATA) & (values > -np.inf)
    is_missing |= np.isin(values, CONVENTIONAL_NO_DATA)
    if is_missing.any() and not (values[~is_missing] < 0).any():
        cells = counted(int(is_missing.sum()), "cell")
        warn_about_input(f"the value {values[is_missing][0]:g} in {cells} is taken for no data.")
        values[is_missing] = np.nan
