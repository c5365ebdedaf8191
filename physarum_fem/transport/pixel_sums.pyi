from physarum_fem.base.arrays import FloatArray
from physarum_fem.transport.lattice import Lattice, Simplices

class Sums:
    """What some simplices hold of the pixels' masses, which come as one row.

    Attributes:
        mass, gross: the sum of the masses, and that of their magnitudes.
        moments: the first ones about the centre, (axes, simplices).
        texture: about the L2 norm of a flux that evens the masses out, and crosses no facet.
        texture_bound: a bound on that norm.
    """

    mass: FloatArray
    gross: FloatArray
    moments: FloatArray
    texture: FloatArray
    texture_bound: FloatArray
    def __init__(self, lattice: Lattice, simplices: Simplices, masses: FloatArray) -> None: ...

def means(
    lattice: Lattice,
    simplices: Simplices,
    pressure: FloatArray,
    gradient: FloatArray,
    flux: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The mean on each pixel of a linear pressure, and of a flux with the axes last."""
