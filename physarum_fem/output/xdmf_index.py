"""fields.xdmf, which tells ParaView where the arrays of each state lie.

The file must list every saved state whenever the process is killed. Replacing it after each state
would take quadratic time. So it ends with free space inside a processing instruction,
`<?space ... ?>`, which XML readers skip. A state is added in two steps:

1. Its grid is written into the free space, followed by a new `<?space `.
2. The old `<?space ` is overwritten with blanks. Those eight bytes are aligned, so they lie in one
   sector of the disk, and are written either all or not at all.

The file is replaced only when the free space is used up.

ParaView sorts the states by their times, and shows only one state for each time. So it is given the
times only if every state has one and they increase. Otherwise it is given the numbers of the
states, and each time is stored as an attribute of its grid.

The oldest reader, which PyVista also uses, keeps the grid that it has read last if the text that
names the cells is the same. It then also keeps the fields that the new state lacks. So that text
ends with white space that differs for each set of fields.
"""

from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import NamedTuple

from physarum_fem.base.printable import NOT_IN_XML, replacement_names
from physarum_fem.output.catalogue import StateEntry, StoredArray
from physarum_fem.output.storage import atomically, writing_in_place

# The attributes of XDMF's element Topology, by the number of corners of a cell.
XDMF_TOPOLOGY_ATTRIBUTES = {
    2: 'TopologyType="Polyline" NodesPerElement="2"',
    3: 'TopologyType="Triangle"',
    4: 'TopologyType="Tetrahedron"',
}
# XDMF's type of an attribute, by the shape of one row.
XDMF_ATTRIBUTE_TYPES = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}
# In the value of an XML attribute, a reader takes each of these characters for a space, unless it
# is written as a reference.
WHITE_SPACE_REFERENCES = {code: f"&#{code};" for code in b"\t\n\r"}
# The bytes that begin the free space.
FREE_SPACE_OPENING = b"<?space "
# A new file has as much free space as text, but within these limits. They are round values. The
# first holds about ten states. libxml2 refuses a processing instruction of more than 10 MB.
MIN_XDMF_FREE_BYTES = 2**14
MAX_XDMF_FREE_BYTES = 2**21


class _ListedState(NamedTuple):
    """The time of a state, and the other elements of its grid."""

    time: float | None
    elements: str


class _TimeAxis(NamedTuple):
    """Whether the states are numbered in place of their times, and whether any has a time."""

    is_numbered: bool = False
    has_times: bool = False


class XdmfIndex:
    """The writer of the fields.xdmf of a folder. Only rank 0 has one.

    Args:
        folder: the output folder.
        regions: the name of each number in the array `region` of the first state.
        entries: the states that the folder already holds. They are listed by the next call.
    """

    def __init__(
        self, folder: Path, regions: Mapping[str, str], entries: Iterable[StateEntry] = ()
    ) -> None:
        self._path = folder / "fields.xdmf"
        self._regions = regions
        self._states: list[_ListedState] = []
        self._axis = _TimeAxis()
        self._field_set_numbers: dict[frozenset[tuple[str, bool]], int] = {}
        # The offset of the free space and its length, and the length of the whole file.
        self._free_offset = 0
        self._free_bytes = 0
        self._file_bytes = 0
        for entry in entries:
            self._add(entry, regions)

    @property
    def hides_times(self) -> bool:
        """Whether some states have times, but ParaView is given their numbers."""
        return self._axis.is_numbered and self._axis.has_times

    def append(self, entry: StateEntry, regions: Mapping[str, str]) -> None:
        """List a further state, with the names of its regions. If that fails, it is forgotten."""
        count = len(self._states)
        axis = self._axis
        try:
            self._add(entry, regions)
            text = _with_opening(self._grid_text(count))
            fits = len(text) <= self._free_bytes and self._axis.is_numbered == axis.is_numbered
            if fits and self._is_unchanged():
                self._write_into_free_space(text)
            else:
                self.rewrite(has_free_space=True)
        except BaseException:
            del self._states[count:]
            self._axis = axis
            self._free_bytes = 0
            raise

    def rewrite(self, *, has_free_space: bool = False) -> None:
        """Replace the file. It needs no free space if no more states will come."""
        lines = ['<?xml version="1.0"?>', '<Xdmf Version="3.0">', "<Domain>"]
        lines += _region_lines(self._regions)
        lines.append('<Grid Name="fields" GridType="Collection" CollectionType="Temporal">')
        text = "\n".join(lines) + "".join(map(self._grid_text, range(len(self._states))))
        free_bytes = 0
        ending = b"\n</Grid>\n</Domain>\n</Xdmf>\n"
        if has_free_space:
            beginning = _with_opening(text)
            free_bytes = min(max(len(beginning), MIN_XDMF_FREE_BYTES), MAX_XDMF_FREE_BYTES)
            ending = b" " * free_bytes + b" ?>" + ending
        else:
            beginning = text.encode()
        with atomically(self._path) as temporary:
            temporary.write_bytes(beginning + ending)
        self._free_offset = len(beginning)
        self._free_bytes = free_bytes
        self._file_bytes = len(beginning) + len(ending)

    def _add(self, entry: StateEntry, regions: Mapping[str, str]) -> None:
        previous = self._states[-1].time if self._states else None
        is_later = entry.time is not None and (previous is None or entry.time > previous)
        self._axis = _TimeAxis(
            is_numbered=self._axis.is_numbered or not is_later,
            has_times=self._axis.has_times or entry.time is not None,
        )
        lines = [] if regions == self._regions else _region_lines(regions)
        lines += _element_lines(entry, self._white_space_for(entry))
        self._states.append(_ListedState(entry.time, "".join(f"\n  {line}" for line in lines)))

    def _white_space_for(self, entry: StateEntry) -> str:
        """The number of a state's set of fields, in binary digits that are spaces and tabs."""
        names = [*_attributes(entry), *([] if entry.time is None else ["time"])]
        field_set = frozenset((name, name in entry.on_points) for name in names)
        number = self._field_set_numbers.setdefault(field_set, len(self._field_set_numbers))
        return f"{number:b}".replace("0", " ").replace("1", "\t") if number else ""

    def _grid_text(self, number: int) -> str:
        time, elements = self._states[number]
        if self._axis.is_numbered and time is not None:
            elements += (
                '\n  <Attribute Name="time" AttributeType="Scalar" Center="Grid">'
                '<DataItem Dimensions="1" NumberType="Float" Precision="8" Format="XML">'
                f"{time!r}</DataItem></Attribute>"
            )
        shown_time = float(number) if self._axis.is_numbered else time
        return (
            '\n<Grid Name="fields" GridType="Uniform">'
            f'\n  <Time Value="{shown_time!r}"/>{elements}\n</Grid>'
        )

    def _is_unchanged(self) -> bool:
        """Whether the file still has its length. The user may have edited or deleted it."""
        return self._path.is_file() and self._path.stat().st_size == self._file_bytes

    def _write_into_free_space(self, text: bytes) -> None:
        opening_bytes = len(FREE_SPACE_OPENING)
        steps = (
            (self._free_offset, text),
            (self._free_offset - opening_bytes, b" " * opening_bytes),
        )
        for offset, contents in steps:
            with writing_in_place(self._path, is_shared=False) as file:
                file.seek(offset)
                file.write(contents)
        self._free_offset += len(text)
        self._free_bytes -= len(text)


def _with_opening(text: str) -> bytes:
    """A text, followed by the opening of the free space at a multiple of that opening's length.

    The result is ASCII, so that a write which is cut short cannot leave a part of a character.
    """
    contents = f"{text}\n".encode("ascii", "xmlcharrefreplace")
    return contents + b" " * (-len(contents) % len(FREE_SPACE_OPENING)) + FREE_SPACE_OPENING


def _region_lines(regions: Mapping[str, str]) -> list[str]:
    replaced = replacement_names(regions.values(), NOT_IN_XML)
    lines = []
    for tag, name in regions.items():
        value = escape(replaced.get(name, name)).translate(WHITE_SPACE_REFERENCES)
        lines.append(f'<Information Name="region {tag}" Value="{value}"/>')
    return lines


def _attributes(entry: StateEntry) -> dict[str, StoredArray]:
    """The arrays that ParaView shows. `read_mesh` needs `region` to precede the user's arrays."""
    return entry.group("state") | entry.group("problem") | entry.group("user")


def _element_lines(entry: StateEntry, white_space: str) -> list[str]:
    """The topology, the geometry and the attributes of a state's grid."""
    cells = entry.arrays["mesh/cells"]
    cell_count, corner_count = cells.shape
    lines = [
        f'<Topology {XDMF_TOPOLOGY_ATTRIBUTES[corner_count]} NumberOfElements="{cell_count}">'
        f"{_data_item(cells, white_space)}</Topology>",
        f'<Geometry GeometryType="XYZ">{_data_item(entry.arrays["mesh/points"])}</Geometry>',
    ]
    for name, array in _attributes(entry).items():
        attribute_type = XDMF_ATTRIBUTE_TYPES[tuple(array.shape[1:])]
        centre = "Node" if name in entry.on_points else "Cell"
        lines.append(
            f'<Attribute Name="{escape(name)}" AttributeType="{attribute_type}" Center="{centre}">'
            f"{_data_item(array)}</Attribute>"
        )
    return lines


def _data_item(array: StoredArray, white_space: str = "") -> str:
    dimensions = " ".join(map(str, array.shape))
    number_type = "Float" if "f" in array.dtype else "Int"
    return (
        f'<DataItem Dimensions="{dimensions}" NumberType="{number_type}" '
        f'Precision="8" Format="HDF">{array.file}:/{array.dataset}{white_space}</DataItem>'
    )
