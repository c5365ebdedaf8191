from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray

def close_facets(
    nodes: IntArray, corners: FloatArray, normals: FloatArray, margins: FloatArray, cosine: float
) -> tuple[IntArray, IntArray]:
    """The pairs of facets that may touch, with shape (pairs, 2), and one facet of each patch.

    Two facets without a common node are left out only if they are further apart than the smaller
    of their margins. Two facets with common nodes are left out only if they meet nowhere else, and
    the cosine of the angle between them is less than `cosine`. There must be at least one facet.
    """

def overlapping_cells(
    points: FloatArray,
    cells: IntArray,
    first_number: int,
    probes: FloatArray,
    probe_numbers: IntArray,
    depth_fraction: float,
    rounding: float,
    cosine: float,
) -> BoolArray:
    """Which cells overlap one of the probes, which are cells too.

    Args:
        points, cells: this rank's part of the mesh.
        first_number: the global number of the first cell.
        probes: the corners of the probes, with shape (probes, vertices, 3).
        probe_numbers: their global numbers. No cell is tested against itself.
        depth_fraction: the depth of an overlap must exceed this fraction of the thinner cell.
        rounding: a length that is added to that depth.
        cosine: two triangles in space can overlap only if the cosine of their angle exceeds this.
    """
