from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray

SUM_MODULUS: int

def node_sums(points: FloatArray, cells: IntArray, numbers: IntArray) -> IntArray:
    """The sum at each node, modulo `SUM_MODULUS`. `numbers` holds the nodes' global numbers."""

def facets_among(cells: IntArray, is_chosen: BoolArray) -> IntArray:
    """The facets whose nodes are all chosen, as rows of a cell and of its opposite vertex."""

def describe_facets(
    points: FloatArray, cells: IntArray, numbers: IntArray, facets: IntArray
) -> tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray]:
    """The arrays of `CellFacets`, from `keys` to `thickness`, for rows from `facets_among`."""
