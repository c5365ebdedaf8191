"""Naming the format of a file that a reader has no use for."""

import re
from pathlib import Path

from physarum_fem.errors import InputError

# For each format, its suffixes and how its files begin.
FORMATS = {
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


def refuse_foreign(path: Path, readable: str) -> None:
    """Refuse a file by the name of its format, if that is known. `readable` lists those to use."""
    try:
        with path.open("rb") as file:
            head = file.read(1000)
    except OSError:
        return
    suffix = path.suffix.lower()
    begun = [name for name, (_, mark) in FORMATS.items() if re.match(mark, head)]
    named = [name for name, (suffixes, _) in FORMATS.items() if suffix in suffixes.split()]
    # Many formats are an archive, XML or JSON inside, so there the suffix tells more.
    exact = [name for name in begun if name not in ("an archive", "XML", "JSON")]
    if found := exact or named or begun:
        hint = " Export a spreadsheet as CSV." * (
            head[:2] in (b"PK", b"\xd0\xcf") and "CSV" in readable
        )
        raise InputError(f"it is {found[0]}, which is not read here. Use {readable}.{hint}")
