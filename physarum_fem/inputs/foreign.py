"""Recognition of file formats without their readers, so that an error can name a foreign format."""

import re
from pathlib import Path

from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text

# For each format, its suffixes and a regular expression for the first bytes of its files.
FOREIGN_FORMATS = {
    "an Excel or OpenDocument workbook": (".xlsx .xls .xlsm .ods", rb"\xd0\xcf\x11\xe0"),
    "a shapefile": (".shp .shx .dbf", rb"\0\0\x27\x0a"),
    "a GeoPackage or SQLite database": (".gpkg .sqlite .db", rb"SQLite format"),
    "KML": (".kml .kmz", rb"(?s).{0,200}<kml"),
    "GPX": (".gpx", rb"(?s).{0,200}<gpx"),
    "OpenStreetMap data": (".osm .pbf", rb"(?s).{0,200}<osm"),
    "TopoJSON": (".topojson", rb'\s*\{\s*"type"\s*:\s*"Topology"'),
    "GeoJSON": (".geojson", rb'(?s)\s*\{.*"(FeatureCollection|coordinates)"'),
    "GraphML": (".graphml", rb"(?s).*<graphml"),
    "GEXF": (".gexf", rb"(?s).*<gexf"),
    "SVG, a drawing": (".svg", rb"(?s).{0,400}<svg"),
    "XML": (".xml", rb"\s*<\?xml"),
    "JSON": (".json", rb'\s*(\[\s*)?\{\s*"'),
    "GML": (".gml", rb"(?ms).*^graph\s*\["),
    "a Pajek network": (".net .paj", rb"(?i)\s*\*(vertices|network)"),
    "a Graphviz drawing": (".dot .gv", rb"\s*(strict )?(di)?graph\b[^\n]*\{"),
    "Matrix Market data": (".mtx", rb"%%MatrixMarket"),
    "Parquet or Feather": (".parquet .feather .arrow", rb"PAR1|ARROW1"),
    "MATLAB data": (".mat", rb"MATLAB"),
    "R data": (".rds .rda .rdata", rb"RDX"),
    "a pickle": (".pkl .pickle .gpickle", rb"\x80[\x02-\x05]"),
    "NetCDF or HDF5": (".nc .h5 .hdf5 .hdf .omx", rb"CDF[\x01\x02\x05]|\x89HDF"),
    "an ERDAS, ENVI, Surfer or ArcInfo raster": (".img .bil .bsq .grd .adf .flt", rb"EHFA_|DS[AB]"),
    "a CAD model": (".step .stp .iges .igs .brep .dxf", rb"ISO-10303"),
    "PDF": (".pdf", rb"%PDF"),
    "an archive": (".zip .npz", rb"PK\x03\x04"),
}
# Many other formats are stored in one of these, so here the suffix says more than the first bytes.
CONTAINER_FORMATS = ("an archive", "XML", "JSON")
# The number of bytes that are read to recognise a format. It is a round value, which leaves space
# for an XML prologue before the first tag.
FOREIGN_HEAD_BYTES = 1000
# The members that tell GeoJSON and TopoJSON from other JSON.
GEOJSON_TYPE = r'"type"\s*:\s*"(Feature|(Multi)?(Point|LineString|Polygon)|GeometryCollection)'
TOPOJSON_TYPE = r'"type"\s*:\s*"Topology"'


def is_geojson(path: Path) -> bool:
    """Whether a file is named as GeoJSON, or is named as JSON and has the types of GeoJSON."""
    name = path.name.lower().removesuffix(".gz")
    if not name.endswith(".json"):
        return name.endswith(".geojson")
    text = read_text(path)
    return bool(re.search(GEOJSON_TYPE, text)) and not re.search(TOPOJSON_TYPE, text)


def refuse_foreign(path: Path, readable: str) -> None:
    """Raise an InputError that names the format of a file. Do nothing if the format is unknown.

    Args:
        path: a file that the caller could not read.
        readable: the formats that the caller does read, for the message.
    """
    try:
        with path.open("rb") as file:
            head = file.read(FOREIGN_HEAD_BYTES)
    except OSError:
        return
    format_name = _recognise_format(head, path.suffix.lower())
    if format_name is None:
        return
    message = f"it is {format_name}, which is not read here. Use {readable}."
    may_be_workbook = head[:2] in (b"PK", b"\xd0\xcf")
    if may_be_workbook and "CSV" in readable:
        message += " Export a spreadsheet as CSV."
    raise InputError(message)


def _recognise_format(head: bytes, suffix: str) -> str | None:
    """The most likely format of a file with these first bytes and this suffix, or None."""
    by_content = []
    by_suffix = []
    for name, (suffixes, signature) in FOREIGN_FORMATS.items():
        if re.match(signature, head):
            by_content.append(name)
        if suffix in suffixes.split():
            by_suffix.append(name)
    specific = [name for name in by_content if name not in CONTAINER_FORMATS]
    candidates = [*specific, *by_suffix, *by_content]
    return candidates[0] if candidates else None
