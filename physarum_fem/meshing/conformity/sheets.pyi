from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray

def touched_samples(
    points: FloatArray,
    cells: IntArray,
    edges: FloatArray,
    tolerances: FloatArray,
    match_distances: FloatArray,
) -> BoolArray:
    """Whether each of two points on each edge lies on a triangle that does not have that edge.

    Args:
        points, cells: this rank's part of a mesh of triangles.
        edges: the ends of at least one edge, with shape (edges, 2, 3).
        tolerances: for each edge, the distance within which a point lies on a triangle.
        match_distances: for each edge, the distance within which an end is a triangle's corner.
    """
