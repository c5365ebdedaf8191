"""GeoTIFF, ESRI grids and GeoJSON for the tests to read."""

import json
from pathlib import Path

import numpy as np
import shapely
import tifffile

from physarum_fem.base.parallel import on_root
from support import WORLD, write


def geotiff(name, values, corner=(0, 0), pixel=1.0, code=32632, no_data=None, tags=(), **options):
    """A raster with its lower left corner there. `tags` take the place of its position."""
    keys = [(1024, 2), (2048, code)] if code == 4326 else [(1024, 1), (3072, code)]
    keys = sorted([*keys, *options.pop("keys", [])])
    directory = [1, 1, 0, len(keys), *(n for key, value in keys for n in (key, 0, 1, value))]
    top = corner[1] + pixel * np.shape(values)[0]
    extra = list(tags) or [
        (33550, "d", 3, (pixel, pixel, 0)),
        (33922, "d", 6, (0, 0, 0, corner[0], top, 0)),
    ]
    extra += [(34735, "H", len(directory), directory)] + [(42113, "s", 0, str(no_data))] * (
        no_data is not None
    )
    on_root(WORLD, lambda: tifffile.imwrite(name, np.asarray(values), extratags=extra, **options))
    return Path(name)


def esri(name, values, corner=(0, 0), pixel=1.0, no_data=-9999):
    rows, columns = np.shape(values)
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {corner[0]}\nyllcorner {corner[1]}\n"
    header += f"cellsize {pixel}\nNODATA_value {no_data}\n"
    return write(name, header + "\n".join(" ".join(map(str, row)) for row in values))


def geojson(name, *features, crs=None):
    """Each feature is a Shapely shape, or one and its properties."""
    pairs = [each if isinstance(each, tuple) else (each, {}) for each in features]
    listed = [
        {"type": "Feature", "geometry": shapely.geometry.mapping(shape), "properties": own}
        for shape, own in pairs
    ]
    system = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return write(name, json.dumps({"type": "FeatureCollection", "features": listed, **system}))
