"""The text of fields.xdmf, which tells ParaView where each array lies in fields.h5."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from physarum_fem.base.printable import NOT_IN_XML, replacement_names
from physarum_fem.output.storage import DatasetLocation

# The attributes of XDMF's element Topology, by the number of corners of a cell.
XDMF_TOPOLOGY_ATTRIBUTES = {
    2: 'TopologyType="Polyline" NodesPerElement="2"',
    3: 'TopologyType="Triangle"',
    4: 'TopologyType="Tetrahedron"',
}
# In the value of an XML attribute, a reader takes each of these characters for a space, unless it
# is written as a reference.
WHITE_SPACE_REFERENCES = {code: f"&#{code};" for code in b"\t\n\r"}


def xdmf_text(
    header: Mapping[str, Any],
    locations: Mapping[str, DatasetLocation],
    field_names: Iterable[str],
    times: Sequence[float],
) -> str:
    """An XDMF document with one grid for each saved state.

    Args:
        header: the header of fields.h5.
        locations: the locations of the datasets of fields.h5.
        field_names: the names of the datasets that each state has.
        times: the time of each state. NaN stands for no time, and is written as zero.
    """
    field_names = list(field_names)
    point_fields = header["on_points"] + header.get("given_on_points", [])
    constant_datasets = [name for name in header["mesh"] if name.startswith("problem/")]
    cell_count, corner_count = locations["mesh/cells"].shape

    def data_item(dataset: str) -> str:
        location = locations[dataset]
        dimensions = " ".join(map(str, location.shape))
        number_type = "Float" if "f" in location.dtype else "Int"
        return (
            f'<DataItem Dimensions="{dimensions}" NumberType="{number_type}" '
            f'Precision="8" Format="HDF">fields.h5:/{dataset}</DataItem>'
        )

    def attribute(dataset: str) -> str:
        name = dataset.rpartition("/")[2]
        attribute_type = "Vector" if len(locations[dataset].shape) > 1 else "Scalar"
        centre = "Node" if name in point_fields else "Cell"
        return (
            f'  <Attribute Name="{name}" AttributeType="{attribute_type}" Center="{centre}">'
            f"{data_item(dataset)}</Attribute>"
        )

    lines = ['<?xml version="1.0"?>', '<Xdmf Version="3.0">', "<Domain>"]
    regions = header.get("regions", {})
    replaced = replacement_names(regions.values(), NOT_IN_XML)
    for tag, name in regions.items():
        value = escape(replaced.get(name, name)).translate(WHITE_SPACE_REFERENCES)
        lines.append(f'<Information Name="region {tag}" Value="{value}"/>')
    lines.append('<Grid Name="fields" GridType="Collection" CollectionType="Temporal">')
    for number, time in enumerate(times):
        state_datasets = [f"states/{number}/{name}" for name in field_names]
        lines += [
            '<Grid Name="fields" GridType="Uniform">',
            f'  <Time Value="{0.0 if math.isnan(time) else time!r}"/>',
            f'  <Topology {XDMF_TOPOLOGY_ATTRIBUTES[corner_count]} NumberOfElements="{cell_count}">'
            f"{data_item('mesh/cells')}</Topology>",
            f'  <Geometry GeometryType="XYZ">{data_item("mesh/points")}</Geometry>',
            *map(attribute, state_datasets + constant_datasets),
            "</Grid>",
        ]
    lines += ["</Grid>", "</Domain>", "</Xdmf>", ""]
    return "\n".join(lines)
