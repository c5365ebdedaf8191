"""Anisotropic costs, compared with stretched meshes and with exact geodesics."""

import numpy as np
import pandas as pd
import pytest
import ufl

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from scene_meshes import distributed_mesh, lattice
from support import WORLD, final, write

ENDS = np.array([[0.15, 0.2, 0.3], [0.8, 0.7, 0.75]])


def stretch_tensor(direction, anisotropy):
    """The tensor A = n n^T + a (I - n n^T)."""
    along = np.outer(direction, direction) / np.dot(direction, direction)
    return along + anisotropy * (np.eye(len(along)) - along)


def equivalent_problems(direction, anisotropy, **model):
    """An anisotropic problem, the isotropic problem on the mesh stretched by A, and A."""
    axes = len(direction)
    matrix = stretch_tensor(direction, anisotropy)
    points, cells = lattice(np.random.default_rng(0), [12 if axes == 2 else 4] * axes)
    tensor = {"direction": direction, "anisotropy": anisotropy}
    ends = ENDS[:, :axes]
    mesh, _ = distributed_mesh(WORLD, points, cells)
    anisotropic = pf.Problem(mesh, exact.pair(*ends), **tensor, **model)
    stretched_mesh, _ = distributed_mesh(WORLD, points @ matrix, cells)
    isotropic = pf.Problem(stretched_mesh, exact.pair(*ends @ matrix), **model)
    return anisotropic, isotropic, matrix


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [1.0, 0.6])
@pytest.mark.parametrize("direction, anisotropy", [((2, 1), 3), ((-1, 3), 30), ((1, 2, 3), 0.25)])
def test_a_uniform_anisotropy_is_the_isotropic_model_on_a_stretched_mesh(direction, anisotropy, mu):
    *problems, matrix = equivalent_problems(direction, anisotropy, mu=mu)
    anisotropic, isotropic = (pf.steady_state(problem, tolerance=1e-9) for problem in problems)
    volume = np.linalg.det(matrix)
    axes = len(matrix)
    assert anisotropic.power == pytest.approx(volume ** (1 - mu) * isotropic.power, rel=1e-7)
    flux, other = (state.to_numpy()["flux"][:, :axes] for state in (anisotropic, isotropic))
    assert np.abs(flux @ matrix - volume * other).sum() < 1e-3 * np.abs(flux @ matrix).sum()
    bounds = np.array(pf.power_bounds(isotropic)) * volume ** (1 - mu)
    assert pf.power_bounds(anisotropic) == pytest.approx(bounds, rel=1e-4)


@pytest.mark.ranks
def test_the_stretched_mesh_also_gives_the_dynamics_under_any_growth():
    anisotropic, isotropic, _ = equivalent_problems(
        (2, 1), 4, growth="q^1.8 / (1 + q^1.8)", initial=4
    )
    isotropic = isotropic.replace(growth="(4 * q)^1.8 / (1 + (4 * q)^1.8) / 4", initial=1)
    assert final(anisotropic, 2).power == pytest.approx(final(isotropic, 2).power, rel=1e-7)


@pytest.mark.ranks
def test_under_several_loads_the_rms_flux_is_the_true_one():
    sites = [(0.1, 0.2), (0.9, 0.3), (0.4, 0.9)]
    tensor = {"direction": ("1", "x"), "anisotropy": "2 + 3 * y"}
    loads = [pf.Load(exact.pair(sites[0], sites[n]), weight=n) for n in (1, 2)]
    problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.1), loads=loads, mu=0.7, **tensor)
    state = final(problem, 1)
    squares = 0
    for load in loads:
        alone = problem.replace(sources=load.sources, initial=state.conductance)
        flux = next(iter(pf.evolve(alone, 1, times=[0]))).to_numpy()["flux"]
        squares += load.weight / 3 * (flux**2).sum(axis=1)
    np.testing.assert_allclose(state.to_numpy()["flux_rms"], squares**0.5, rtol=1e-6)


def test_a_circular_direction_gives_the_geodesics_of_a_cone():
    """Radial steps cost 2, so the plane is a cone whose angles are halved."""
    ends = [(0.4, 0.2), (-0.8, 0.2)]
    errors = []
    radii = np.hypot(*np.transpose(ends))
    angle = np.arctan2(0.2, -0.8) - np.arctan2(0.2, 0.4)
    length = 2 * np.sqrt(radii @ radii - 2 * radii.prod() * np.cos(angle / 2))
    for size in (1 / 20, 1 / 80):
        domain = pf.box_mesh((-1, -0.2), (0.6, 0.8), size)
        problem = pf.Problem(domain, exact.pair(*ends), direction=["-y", "x"], anisotropy=2)
        errors.append(pf.steady_state(problem).power / length - 1)
    # Between Diracs the order is one.
    assert abs(errors[1]) < abs(errors[0]) / 3
    assert abs(4 * errors[1] - errors[0]) / 3 < 0.005


def test_on_a_surface_the_direction_is_projected():
    """A step around a cylinder costs 3, and a step along its axis costs 1."""
    points, cells = lattice(np.random.default_rng(0), [24, 24])

    def rolled(x):
        return np.column_stack([np.cos(2 * x[:, 0]), np.sin(2 * x[:, 0]), x[:, 1]])

    sources = exact.pair(*rolled(ENDS))
    mesh = distributed_mesh(WORLD, rolled(points), cells)[0]
    problem = pf.Problem(mesh, sources, direction=[0, 0, 1], anisotropy=3)
    power = pf.steady_state(problem).power
    assert power == pytest.approx(np.hypot(3 * 2 * 0.65, 0.5), rel=0.01)
    tilted = problem.replace(direction=["x", "y", 1])
    assert pf.steady_state(tilted).power == pytest.approx(power, rel=0.005)


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [1.0, 0.6])
def test_a_strong_anisotropy_takes_at_most_twice_the_factorisations(mu):
    isotropic = pf.Problem(pf.polygon_mesh(exact.SQUARE, 0.02), exact.pair(*ENDS[:, :2]), mu=mu)
    anisotropic = pf.steady_state(isotropic.replace(direction=[1, -2], anisotropy=30))
    assert anisotropic.factorisations <= 2 * pf.steady_state(isotropic).factorisations


@pytest.mark.ranks
def test_refining_guarantees_the_length_through_two_strata():
    """The exact power is the least cost of two straight segments that meet at x = 0.5."""
    left = [(0, 0), (0.5, 0), (0.5, 1), (0, 1)]
    domain = pf.polygon_mesh(exact.SQUARE, 0.1, regions={"left": left})
    direction = {"left": (1, 1), "default": (0, 1)}
    anisotropy = {"left": 3, "default": 0.5}
    start, end = ENDS[:, :2]
    problem = pf.Problem(domain, exact.pair(start, end), direction=direction, anisotropy=anisotropy)
    joints = np.linspace((0.5, 0), (0.5, 1), 10001)
    costs = np.linalg.norm((joints - start) @ stretch_tensor((1, 1), 3), axis=1)
    costs += np.linalg.norm((end - joints) @ stretch_tensor((0, 1), 0.5), axis=1)
    lower, upper = pf.adapt(problem, 0.02).bounds
    assert lower <= costs.min() <= upper <= 1.02 * lower


def test_a_direction_that_varies_within_a_cell_has_no_bounds():
    problem = exact.diagonal(0.2).replace(direction=["-y", "x"], anisotropy=2)
    with pytest.raises(pf.InputError, match="anisotropy varies within a cell"):
        pf.power_bounds(pf.steady_state(problem))


@pytest.mark.ranks
def test_every_form_of_a_direction_gives_the_same_power():
    domain = pf.box_mesh((0, 0), (1, 1), 0.125)
    problem = pf.Problem(domain, exact.pair(*ENDS[:, :2]))
    x, y, _ = domain.corners.mean(1).T
    fields = []
    for element in (("DG", 0, (2,)), ("Lagrange", 1, (2,))):
        fields.append(dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element)))
        fields[-1].interpolate(lambda p: np.stack([1 + p[1], -p[0]]))
    place = ufl.SpatialCoordinate(domain.mesh)
    forms = [
        ["1 + y", "-x"],
        ["(1 + y) * (1 - 2 * (x > 0.31)) * 1e-200", "-x * (1 - 2 * (x > 0.31)) * 1e-200"],
        lambda p: [1 + p[1], -p[0]],
        lambda x, y: np.stack([1 + y, -x, 0 * x]),
        np.column_stack([1 + y, -x]),
        [1 + y, lambda p: -p[0]],
        ufl.as_vector([1 + place[1], -place[0]]),
        *fields,
    ]
    problems = [problem.replace(direction=form, anisotropy=3 + 0 * x) for form in forms]
    powers = [pf.steady_state(each).power for each in problems]
    assert powers == pytest.approx([powers[0]] * len(forms), rel=1e-6)
    assert powers[0] > 1.5 * pf.steady_state(problem).power


def test_a_tube_with_a_width_costs_by_its_direction():
    problem = pf.Problem(pf.box_mesh((0, 0), (1, 0.6), 0.025), mu=1.5, width=0.08)
    ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
    along, across = (
        pf.steady_state(problem.replace(sources=ends, direction=direction, anisotropy=1.1)).power
        for direction in ([1, 0], [0, 1])
    )
    assert across / along == pytest.approx(1.1**0.5, rel=0.02)


def test_a_network_follows_the_cheap_direction():
    tensor = {"direction": [1, 1], "anisotropy": 3}
    problem = pf.Problem(pf.polygon_mesh(exact.SQUARE, 0.02), exact.pair(*ENDS[:, :2]), **tensor)
    network = pf.extract_network(pf.steady_state(problem))
    assert network.graph["cost"] == pytest.approx(np.hypot(0.65, 0.5), rel=0.02)
    with pytest.raises(pf.InputError, match="cost of a step depends on its direction"):
        pf.optimise_network(network)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "model, message",
    [
        ({"anisotropy": None}, "needs an anisotropy"),
        ({"direction": None}, "needs a direction"),
        ({"direction": [0, 0]}, "direction: it is zero, or normal to the mesh, on 50 cells"),
        ({"direction": [0, 0, 1]}, "normal to the mesh"),
        ({"direction": ["x > 0.6", 0]}, "Give one there"),
        ({"direction": [1]}, "needs 2 components"),
        ({"direction": "x"}, "for each axis"),
        ({"direction": np.ones(50)}, r"an array \(cells, axes\)"),
        ({"direction": lambda x: x.T}, "one row for each axis"),
        ({"direction": ["log(x - 2)", 1]}, "direction: .* finite"),
        ({"direction": ["t", 1]}, "direction: .*'t'"),
        ({"anisotropy": "x - 0.5"}, "anisotropy: .* positive"),
        ({"anisotropy": 1e9}, "between 1e-05 and 100000"),
        ({"orthotropic": True}, "orthotropic model .* has its own axes"),
    ],
)
def test_a_bad_direction_or_anisotropy_is_refused(model, message):
    tensor = {"direction": [1, 0], "anisotropy": 2}
    with pytest.raises(pf.InputError, match=message):
        pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.2), **tensor | model)


@pytest.mark.ranks
def test_a_case_with_an_anisotropy_resumes_with_its_true_flux(folder):
    text = """
        mesh = {box = [[0, 0], [1, 1]], size = 0.1}
        model = {direction = ["-y", "x"], anisotropy = "2 + x"}
        source = [{at = [0.1, 0.2], rate = 1}, {at = [0.8, 0.7], rate = -1}]
        output = {picture = false, every = 1}
    """
    case = write("a.toml", text)
    whole = pf.run(case, "whole", overrides={"solve.until": 2}).state
    pf.run(case, "parts", overrides={"solve.until": 1})
    pf.run(case, "parts", overrides={"solve.until": 2}, resume=True)
    saved = pf.load_state("parts").to_numpy()["flux"]
    np.testing.assert_allclose(saved, whole.to_numpy()["flux"], atol=1e-3)
    # The integral of a flux is the position of the sink minus that of the source.
    assert saved.mean(axis=0) == pytest.approx([0.7, 0.5, 0], abs=1e-9)


def test_on_a_map_the_direction_is_east_and_north():
    domain = pf.box_mesh((-10, 40), (30, 65), 50_000, degrees=True)
    isotropic = pf.Problem(domain, exact.pair((28, 50), (28, 59)))
    north = pf.steady_state(isotropic.replace(direction=[0, 1], anisotropy=3)).power
    # The meridian's arc is 1,002 km, and the cells add some per cent.
    assert north == pytest.approx(1.002e6, rel=0.05)


def test_labelled_components_are_ordered_by_their_labels():
    problem = exact.diagonal(0.25).replace(direction=pd.Series({"y": 2, "x": 1}), anisotropy=2)
    assert problem.direction == (1, 2)


def test_rounding_in_a_tilted_plane_does_not_make_its_normal_a_direction():
    points, cells = lattice(np.random.default_rng(0), [20, 20])
    points = np.column_stack([points, 5 + points @ [0.3, 0.7]]).astype(np.float32).astype(float)
    with pytest.raises(pf.InputError, match="normal to the mesh"):
        pf.Problem(
            distributed_mesh(WORLD, points, cells)[0], direction=[-0.3, -0.7, 1], anisotropy=4
        )
