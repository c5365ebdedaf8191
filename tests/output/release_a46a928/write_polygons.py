"""The script that wrote the two runs on GeoJSON polygons with the release a46a928.

It must not be run here again. The second outline has two corners that are 5 cm apart.
"""

import json
from pathlib import Path

import physarum_fem as pf

CORNERS = [[10, 50], [10.5, 50], [10.5, 50.3], [10, 50.4], [10, 50]]
OUTLINES = {"polygon": CORNERS, "close_corners": [*CORNERS[:3], [10.4999995, 50.3], *CORNERS[3:]]}
CASE = """\
mesh = { file = "land.geojson", size = 1e4 }
source = [{ at = [10.1, 50.1], rate = 1 }, { at = [10.4, 50.2], rate = -1 }]
solve.until = 1
output.picture = false
"""

for name, outline in OUTLINES.items():
    folder = Path(name)
    folder.mkdir()
    (folder / "land.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [outline]}))
    (folder / "land.toml").write_text(CASE)
    pf.run(folder / "land.toml", folder / "run")
