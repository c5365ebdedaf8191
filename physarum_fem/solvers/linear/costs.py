"""What a factorisation would cost."""

from physarum_fem.solvers.medium import Medium
from physarum_fem.solvers.resources import memory_bytes

# Peak bytes of a 3D factorisation over nodes^(4/3), measured on cubes.
FACTOR_BYTES = 35.0


def factorisation_fits(medium: Medium) -> bool:
    """Whether a factorisation is expected to take under half of the memory. Collective."""
    needed = FACTOR_BYTES * medium.node_count ** (4 / 3)
    return medium.dimension < 3 or needed < memory_bytes(medium.comm) / 2
