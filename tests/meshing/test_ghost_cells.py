"""Forms over interior facets give the serial result on every mesh that the package makes."""

import itertools

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx

import physarum_fem as pf
from mesh_files import GROUPS, PLATE, gmsh_file
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.parallel import block_range
from physarum_fem.continuum.spaces import cell_function
from physarum_fem.meshing.domain import Domain, distribute
from physarum_fem.meshing.refinement import refine_cells
from support import WORLD, owned, write

pytestmark = pytest.mark.ranks


def variation(function):
    """The integral of the jumps of a function over the interior facets."""
    form = dolfinx.fem.form(abs(ufl.jump(function)) * ufl.dS)
    return function.function_space.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def require_right_jumps(domain):
    """Compare DOLFINx's integral of the jumps of a field with a sum over the gathered cells."""
    weights = np.array([1.0, 2.0, 3.5])
    function = cell_function(domain, "f", domain.corners.mean(axis=1) ** 2 @ weights)
    values_at = {}
    for corners in np.concatenate(domain.comm.allgather(domain.corners)):
        for facet in corners[facet_vertices(domain.dimension)].tolist():
            key = tuple(sorted(map(tuple, facet)))
            values_at.setdefault(key, []).append(corners.mean(axis=0) ** 2 @ weights)
    expected = 0.0
    for facet, values in values_at.items():
        if len(values) == 2:
            edges = np.subtract(facet, facet[0])[1:]
            size = np.sqrt(np.linalg.det(edges @ edges.T)) / max(len(edges), 1)
            expected += size * abs(values[0] - values[1])
    assert variation(function) == pytest.approx(expected, rel=1e-12)


def from_arrays(points, cells, **options):
    own_points = np.array(points, dtype=float)[block_range(WORLD, len(points))]
    own_cells = np.array(cells)[block_range(WORLD, len(cells))]
    return Domain.from_mesh(distribute(WORLD, own_points, own_cells, **options)[0])


def book(count):
    """Three sheets of count x count squares that meet along the z axis."""
    numbers = {}
    cells = []
    for sheet, i, j in itertools.product(range(3), range(count), range(count)):
        direction = np.exp(2j * sheet)
        corners = [
            numbers.setdefault(
                (u * direction.real + 0.0, u * direction.imag + 0.0, z), len(numbers)
            )
            for u, z in [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        ]
        cells += [corners[:3], [corners[0], *corners[2:]]]
    return from_arrays(list(numbers), cells)


def locally_refined(domain):
    return refine_cells(domain, domain.corners[:, :, 0].mean(axis=1) < 0.4).domain


def square(size):
    return pf.box_mesh((0, 0), (1, 1), size)


def problem_on(domain):
    return pf.Problem(domain, [pf.DensitySource("x - 0.5")], mu=0.5)


def adapted(remesh):
    problem = pf.Problem(square(0.25), [pf.PointSource((0, 0), 1), pf.PointSource((1, 0.5), -1)])
    last = pf.adapt(problem, accuracy=0.02, remesh=remesh).state
    assert last.problem.domain.cell_count != 32
    return last.problem.domain


MESHES = {
    "box": lambda: square(1 / 8),
    "two cells": lambda: square(1),
    "one cell": lambda: from_arrays([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]),
    "cube": lambda: pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 3),
    "polygon": lambda: pf.polygon_mesh([(0, 0), (2, 0), (0, 1)], 0.15),
    "image": lambda: pf.image_mesh(np.pad(np.ones((8, 12)), 2), size=0.1),
    "file": lambda: pf.read_mesh(gmsh_file("a.msh", PLATE + GROUPS)),
    "refined": lambda: pf.refine(square(1 / 6)),
    "refined from two cells": lambda: pf.refine(square(1), 3),
    "refined cube": lambda: pf.refine(pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 2)),
    "refined without ghosts": lambda: pf.refine(
        dolfinx.mesh.create_unit_square(WORLD, 5, 5, ghost_mode=dolfinx.mesh.GhostMode.none)
    ),
    "refined interval": lambda: pf.refine(dolfinx.mesh.create_unit_interval(WORLD, 30)),
    "locally refined": lambda: locally_refined(square(1 / 6)),
    "locally refined cube": lambda: locally_refined(pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 3)),
    "locally refined interval": lambda: locally_refined(MESHES["refined interval"]()),
    "bisected": lambda: adapted(remesh=False),
    "remeshed": lambda: adapted(remesh=True),
    "globe": lambda: pf.box_mesh((-180, 50), (180, 80), 5, degrees=True),
    "small book": lambda: book(1),
    "book": lambda: book(5),
    "refined book": lambda: locally_refined(pf.refine(book(2))),
}


@pytest.mark.parametrize("name", MESHES)
def test_jumps_are_integrated_over_every_interior_facet(folder, name):
    require_right_jumps(MESHES[name]())


@pytest.mark.parametrize("seed", range(12))
def test_cells_in_any_order_get_their_neighbours(seed):
    whole = pf.box_mesh((0, 0), (1, 1), 1 / (2 + seed % 5), comm=MPI.COMM_SELF)
    rng = np.random.default_rng(seed)
    cells = rng.permutation(whole.vertices)[: rng.integers(1, whole.cell_count + 1)]
    used, cells = np.unique(cells, return_inverse=True)
    points = whole.mesh.geometry.x[used, :2]
    require_right_jumps(from_arrays(points, cells.reshape(-1, 3), keep_partition=seed % 2 == 0))


def test_a_foam_stays_distributed():
    cube = pf.box_mesh((0, 0, 0), (12, 1, 1), 0.5, comm=MPI.COMM_SELF)
    faces = np.unique(np.sort(cube.vertices[:, facet_vertices(3)]).reshape(-1, 3), axis=0)
    foam = from_arrays(cube.mesh.geometry.x, faces)
    assert len(foam.cell_labels) == pytest.approx(len(faces) / WORLD.size, rel=0.2)


def require_current_ghosts(state):
    for function in (state.conductance, state.flux, state.pressure):
        values = function.x.array.copy()
        function.x.scatter_forward()
        assert np.array_equal(values, function.x.array)


def test_solved_and_loaded_states_have_the_serial_jumps(folder):
    serial = pf.steady_state(problem_on(pf.box_mesh((0, 0), (1, 1), 1 / 8, comm=MPI.COMM_SELF)))
    state = pf.steady_state(problem_on(square(1 / 8)))
    pf.save(state, "out")
    for each in (state, pf.load_state("out")):
        require_current_ghosts(each)
        assert variation(each.conductance) == pytest.approx(variation(serial.conductance), rel=1e-6)


def test_a_resumed_run_has_the_jumps_of_a_whole_one(folder):
    case = write(
        "a.toml",
        '[mesh]\nbox = [[0, 0], [1, 1]]\nsize = 0.125\n[[source]]\ndensity = "x - 0.5"\n'
        "[solve]\nuntil = 0.2\ntolerance = 1e-7\n[output]\npicture = false\n",
    )
    whole = pf.run(case, out="whole").state
    pf.run(pf.load_case(case, {"solve.until": 0.1}), out="parts")
    resumed = pf.run(case, out="parts", resume=True).state
    require_current_ghosts(resumed)
    assert variation(resumed.conductance) == pytest.approx(variation(whole.conductance), rel=1e-4)


def test_the_array_of_a_function_is_a_field_on_the_cells():
    problem = problem_on(square(1 / 8))
    conductance = pf.steady_state(problem).conductance
    with_ghosts, without = (
        pf.steady_state(problem.replace(delta=1 + values)).power
        for values in (conductance.x.array, owned(conductance))
    )
    assert with_ghosts == pytest.approx(without, rel=1e-12)
