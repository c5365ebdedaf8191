"""Writers of GeoTIFF files, ESRI grids and GeoJSON files for the tests to read."""

import json
from pathlib import Path

import numpy as np
import rasterio
import shapely
import tifffile

from physarum_fem.base.parallel import on_root
from support import WORLD, write

# The numbers of TIFF tags.
PIXEL_SCALE_TAG = 33550
TIE_POINT_TAG = 33922
TRANSFORMATION_TAG = 34264
KEY_DIRECTORY_TAG = 34735
METADATA_TAG = 42112
NO_DATA_TAG = 42113
# The numbers of GeoTIFF keys.
MODEL_TYPE_KEY = 1024
RASTER_TYPE_KEY = 1025
GEOGRAPHIC_SYSTEM_KEY = 2048
PROJECTED_SYSTEM_KEY = 3072


def geotiff(name, values, corner=(0, 0), pixel=1.0, code=32632, no_data=None, tags=(), **options):
    """Write a raster with this lower left corner, pixel size and EPSG code. Collective.

    `tags` replace the tags for its position. The option `keys` adds GeoTIFF keys, and the other
    options go to tifffile.
    """
    if code == 4326:
        keys = [(MODEL_TYPE_KEY, 2), (GEOGRAPHIC_SYSTEM_KEY, code)]
    else:
        keys = [(MODEL_TYPE_KEY, 1), (PROJECTED_SYSTEM_KEY, code)]
    keys += options.pop("keys", [])
    directory = [1, 1, 0, len(keys)]
    for key, value in sorted(keys):
        directory += [key, 0, 1, value]
    tags = list(tags)
    if not tags:
        top = corner[1] + pixel * np.shape(values)[0]
        tags.append((PIXEL_SCALE_TAG, "d", 3, (pixel, pixel, 0)))
        tags.append((TIE_POINT_TAG, "d", 6, (0, 0, 0, corner[0], top, 0)))
    tags.append((KEY_DIRECTORY_TAG, "H", len(directory), directory))
    if no_data is not None:
        tags.append((NO_DATA_TAG, "s", 0, str(no_data)))
    on_root(WORLD, lambda: tifffile.imwrite(name, np.asarray(values), extratags=tags, **options))
    return Path(name)


def gdal_raster(name, values, corner=(0, 0), pixel=1.0, crs=None, mask=None, scale=1, **options):
    """Write a raster with GDAL, whose driver and creation options may be given. Collective.

    The values have the shape (rows, columns) or (bands, rows, columns). `mask` is true where there
    are data. It is written inside the file, unless the option `has_mask_file` is true.
    """
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = bands.shape
    transform = rasterio.Affine(pixel, 0, corner[0], 0, -pixel, corner[1] + pixel * height)
    settings = rasterio.Env(GDAL_TIFF_INTERNAL_MASK=not options.pop("has_mask_file", False))
    profile = {"count": count, "height": height, "width": width, "dtype": bands.dtype, "crs": crs}

    def write_file():
        with settings, rasterio.open(name, "w", transform=transform, **profile, **options) as file:
            file.write(bands)
            if scale != 1:
                file.scales = [scale] * count
            if mask is not None:
                file.write_mask(mask)

    on_root(WORLD, write_file)
    return Path(name)


def esri(name, values, corner=(0, 0), pixel=1.0, no_data=-9999):
    """Write an ESRI ASCII grid with this lower left corner and pixel size. Collective."""
    rows, columns = np.shape(values)
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {corner[0]}\nyllcorner {corner[1]}\n"
    header += f"cellsize {pixel}\nNODATA_value {no_data}\n"
    return write(name, header + "\n".join(" ".join(map(str, row)) for row in values))


def geojson(name, *features, crs=None):
    """Write GeoJSON. Each feature is a Shapely shape, or a shape and its properties. Collective."""
    pairs = [each if isinstance(each, tuple) else (each, {}) for each in features]
    collection = {"type": "FeatureCollection"}
    collection["features"] = [
        {"type": "Feature", "geometry": shapely.geometry.mapping(shape), "properties": properties}
        for shape, properties in pairs
    ]
    if crs:
        collection["crs"] = {"type": "name", "properties": {"name": crs}}
    return write(name, json.dumps(collection))
