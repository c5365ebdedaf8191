"""The UFL measures of regions and boundaries, against exact integrals."""

import numpy as np
import pytest
import ufl

import dolfinx

import physarum_fem as pf
from mesh_files import GROUPS, OVERLAP, PLATE, gmsh_file
from physarum_fem.continuum.spaces import cell_function
from support import WORLD

pytestmark = pytest.mark.ranks

# The line x = 1/2, and that line with the left half of the bottom.
INNER = 'Physical Curve("middle", 4) = {7}; Physical Curve("bent", 5) = {1, 7};\n'


@pytest.fixture
def plate(folder):
    return pf.read_mesh(gmsh_file("a.msh", PLATE + GROUPS + OVERLAP + INNER))


def value(form):
    return WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def each_integral(domain, terms):
    """The integral of each pair of an integrand and a measure, from one form that holds all."""
    weights = dolfinx.fem.Constant(domain.mesh, np.zeros(len(terms)))
    form = dolfinx.fem.form(sum(weights[i] * f * measure for i, (f, measure) in enumerate(terms)))
    integrals = []
    for row in np.eye(len(terms)):
        weights.value = row
        integrals.append(WORLD.allreduce(dolfinx.fem.assemble_scalar(form)))
    return integrals


@pytest.mark.parametrize("refinements", [0, 1])
def test_any_measures_share_one_form(plate, refinements):
    domain = pf.refine(plate, refinements)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    normal = ufl.FacetNormal(domain.mesh)
    step = cell_function(domain, "step", 1.0 + 2 * domain.region("east"))
    cases = [
        (x, ufl.dx, 1 / 2),
        (x, ufl.ds, 2),
        (y, domain.dx(), 1 / 2),
        (y**2, domain.ds(), 5 / 3),
        (x, domain.dx("west"), 1 / 8),
        (x, domain.dx(2), 3 / 8),
        (x, domain.dx()(2), 3 / 8),
        (x, domain.dx("whole"), 1 / 2),
        (x**4, domain.dx("east")(degree=4), 31 / 160),
        (normal[0], domain.ds("outlet"), 1),
        (x * normal[0], domain.ds("outline"), 1),
        (y, domain.ds(1) + domain.ds("outline"), 5 / 2),
        (y, domain.ds("middle"), 1 / 2),
        (step, domain.ds("middle")(metadata={"quadrature_degree": 1}), 2),
        (step, domain.ds("bent"), 5 / 2),
        (step, domain.ds()((1, 4)), 5),
        (abs(ufl.jump(step)), ufl.dS, 2),
    ]
    integrals = each_integral(domain, [case[:2] for case in cases])
    assert integrals == pytest.approx([case[2] for case in cases], abs=1e-10)


def test_a_measure_keeps_its_quadrature(plate):
    for measure in (plate.dx("west"), plate.ds("bent")):
        degrees = {
            each.metadata()["quadrature_degree"] for each in (1 * measure(degree=7)).integrals()
        }
        assert degrees == {7}


def test_a_matrix_on_a_boundary_inside_the_mesh(plate):
    space = dolfinx.fem.functionspace(plate.mesh, ("Lagrange", 1))
    form = ufl.TrialFunction(space) * ufl.TestFunction(space) * plate.ds("bent")
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form))
    assert WORLD.allreduce(matrix.data.sum()) == pytest.approx(1.5)


def test_unknown_names_and_inner_normals_are_refused(plate):
    with pytest.raises(pf.InputError, match=r"no region 'wets'.*west"):
        plate.dx("wets")
    with pytest.raises(pf.InputError, match="no boundary 'west'"):
        plate.ds("west")
    with pytest.raises(pf.InputError, match="no boundary '77'"):
        1 * plate.ds()(77)
    with pytest.raises(pf.InputError, match="'bent' has facets inside the mesh"):
        ufl.FacetNormal(plate.mesh)[0] * plate.ds("bent")


@pytest.mark.parametrize("ghost_mode", ["none", "shared_facet"])
def test_the_tags_of_an_interval(ghost_mode):
    mesh = dolfinx.mesh.create_unit_interval(
        WORLD, 12, ghost_mode=dolfinx.mesh.GhostMode[ghost_mode]
    )
    points = dolfinx.mesh.locate_entities(mesh, 0, lambda x: x[0] > 0.01)
    mesh.topology.create_connectivity(0, 1)
    is_end = dolfinx.mesh.compute_midpoints(mesh, 0, points)[:, 0] > 0.99
    tags = dolfinx.mesh.meshtags(mesh, 0, points, np.where(is_end, -3, 0).astype(np.int32))
    domain = pf.Domain.from_mesh(mesh, facet_tags=tags)
    (x,) = ufl.SpatialCoordinate(mesh)
    assert each_integral(domain, [(x, domain.ds(-3)), (x, domain.ds(0))]) == pytest.approx([1, 5.5])
    outlet = pf.FixedPressure(0.0, boundary=-3)
    problem = pf.Problem(domain, [pf.PointSource([0.0], 1.0)], pressures=[outlet])
    assert pf.steady_state(problem).power == pytest.approx(1, rel=1e-5)


def test_the_sides_of_a_box_on_ranks_without_cells():
    box = pf.box_mesh((0, 0, 0), (1, 2, 3), 3)
    x = ufl.SpatialCoordinate(box.mesh)
    assert value(x[0] * box.ds("right") + x[2] * box.ds("front") + 1 * box.dx()) == pytest.approx(
        16.5
    )
