from physarum_fem.base.arrays import FloatArray, IntArray

def spans_of(nodes: IntArray, places: FloatArray, count: int) -> FloatArray:
    """The range of the places (axes, elements) round each node: (`count` nodes, axes, 2).

    `nodes` is (corners, elements), with -1 for a node that takes no part.
    """

def dissect(spans: FloatArray) -> tuple[IntArray, IntArray, IntArray]:
    """The nodes in their order of elimination, and a binary tree of fronts, children first.

    The second array says where in the order each front ends. The third gives its first child, or
    -1 for a leaf; its second child is the front before it.
    """
