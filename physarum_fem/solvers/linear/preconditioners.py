"""Which PETSc solver suits a medium, as options that the user's own override."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from physarum_fem.errors import InputError
from physarum_fem.machine.locales import plain_numbers
from physarum_fem.solvers.medium import Medium
from physarum_fem.solvers.resources import memory_bytes

type Options = dict[str, object]

# Below this many nodes PETSc's own Cholesky beats MUMPS, whose cost for each front dominates.
# Its LU is twice as fast again on blocks of loads.
SMALL = 12_000
# Peak bytes of a 3D factorisation over nodes^(4/3), measured on cubes.
FACTOR_BYTES = 35.0
# The values of INFOG(1) for an allocation that failed, or a workspace that was too small.
MUMPS_NO_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)

KRYLOV: Options = {"ksp_type": "cg", "ksp_atol": 0, "ksp_max_it": 300}
MULTIGRID: Options = KRYLOV | {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# Coarsening along strong couplings only takes twice the set-up, but follows thin tubes.
CAREFUL_MULTIGRID = MULTIGRID | {
    "pc_gamg_threshold": 0.05,
    "pc_gamg_threshold_scale": 0,
    "ksp_max_it": 10_000,
}


def factorisation_fits(medium: Medium) -> bool:
    """Whether a factorisation is expected to take under half of the memory. Collective."""
    needed = FACTOR_BYTES * medium.node_count ** (4 / 3)
    return medium.dimension < 3 or needed < memory_bytes(medium.comm) / 2


def cholesky(medium: Medium, *, blocks: bool = False) -> Options:
    """A direct solver, perhaps for `blocks` of loads."""
    small = medium.node_count < SMALL and medium.dimension < 3
    if medium.comm.size == 1 and (small or not PETSc.Sys.hasExternalPackage("mumps")):
        return KRYLOV | {
            "pc_type": "lu" if small and blocks else "cholesky",
            "pc_factor_mat_ordering_type": "qmd",
            "pc_factor_zeropivot": 0,
        }
    return KRYLOV | {
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        # Approximate minimum fill analyses fastest. Left to itself, MUMPS dissects.
        "mat_mumps_icntl_7": 7 if medium.dimension == 3 else 2,
        # No scaling, no ScaLAPACK at the root, which refuses a tiny pivot, and room to spare.
        "mat_mumps_icntl_8": 0,
        "mat_mumps_icntl_13": 1,
        "mat_mumps_icntl_14": 50,
    }


def lacked_memory(ksp: Any) -> bool:
    """Whether a solver failed because its factorisation found no room."""
    preconditioner = ksp.getPC()
    if (
        preconditioner.getType() in ("cholesky", "lu")
        and preconditioner.getFactorSolverType() == "mumps"
    ):
        return preconditioner.getFactorMatrix().getMumpsInfog(1) in MUMPS_NO_MEMORY
    return preconditioner.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY


@contextmanager
def in_force(prefix: str, defaults: Options, chosen: Mapping[str, object]) -> Iterator[None]:
    """Put options in PETSc's database for the block. Those already there override the defaults."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    options = {key: value for key, value in defaults.items() if key not in before} | dict(chosen)
    try:
        for key, value in options.items():
            database[key] = value
        with plain_numbers():
            yield
    except PETSc.Error as error:
        if not (chosen or before):
            raise
        causes = [line for line in str(error).splitlines()[1:] if " at /" not in line]
        cause = " ".join(line.partition("] ")[2] for line in causes)
        raise InputError(
            f"PETSc refused its options {sorted({*chosen, *before})}: {cause}"
        ) from None
    finally:
        for key in options:
            del database[key]
            if key in before:
                database[key] = before[key]
