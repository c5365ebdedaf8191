"""Periodic domains: translations, paths across periodic faces, and faces that do not match."""

import numpy as np
import pytest

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from scene_meshes import distributed_mesh, lattice
from support import WORLD, final, write

pytestmark = pytest.mark.ranks

# The first site lies on a vertex, which one of the shifts below takes onto a periodic face.
SITES = np.array([[0.25, 0.5, 0.5], [0.9, 0.13, 0.2], [0.61, 0.77, 0.85]])
RATES = [1, -0.3, -0.7]


def torus(axes=2, size=1 / 12, shift=0, **model):
    """A unit box that is periodic along all its axes, with three shifted point sources."""
    sources = list(map(pf.PointSource, SITES[:, :axes] + shift, RATES))
    box = pf.box_mesh([0] * axes, [1] * axes, size)
    return pf.Problem(box, sources, periodic=list("xyz"[:axes]), **model)


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"mu": 0.6, "orthotropic": True},
        {"mu": 1.5, "width": 0.15, "size": 1 / 20},
        {"mu": 0.8, "direction": [1, 2], "anisotropy": 3},
        {"axes": 3, "size": 0.25},
    ],
)
def test_moving_the_sources_by_periods_of_the_mesh_keeps_the_power(model):
    axes = model.get("axes", 2)
    period = 2 * model.get("size", 1 / 12)
    shifts = [0, period * np.array([3, -2, 1])[:axes], 0.5, 7 + period]
    powers = [
        pf.steady_state(torus(shift=shift, **model), tolerance=1e-8).power for shift in shifts
    ]
    assert powers == pytest.approx([powers[0]] * 4, rel=1e-7)


def test_a_source_that_is_wrapped_is_reported(caplog):
    torus(size=0.25, shift=(-1, 2))
    log = WORLD.bcast(caplog.text)
    assert "Moved source 1 at (-0.75, 2.5) by whole periods, to (0.25, 0.5), and 2" in log


def test_a_source_on_a_periodic_face_lies_on_both_sides():
    problem = torus(size=1 / 8, mu=0.7)
    powers = []
    for corner in ((0, 0), (1, 0), (1, 1), (0.5, 0.25)):
        moved = problem.replace(sources=exact.pair(corner, np.add(corner, (0.33, 0.2))))
        powers.append(final(moved, 1).power)
    assert powers == pytest.approx([powers[0]] * 4, rel=1e-9)


@pytest.mark.parametrize("periodic, displacement", [("x", (0.3, 0.65)), (["y", "x"], (0.3, 0.35))])
def test_a_path_across_periodic_faces_has_its_exact_length(periodic, displacement):
    domain = pf.polygon_mesh(exact.SQUARE, 0.1)
    sources = exact.pair((0.1, 0.15), (0.8, 0.8))
    errors = [
        pf.steady_state(pf.Problem(pf.refine(domain, n), sources, periodic=periodic)).power
        - np.hypot(*displacement)
        for n in (0, 3)
    ]
    assert abs(errors[1]) < abs(errors[0]) / 7
    result = pf.adapt(pf.Problem(domain, sources, periodic=periodic), 0.01)
    assert result.bounds.lower <= np.hypot(*displacement) <= result.bounds.upper
    assert result.levels[-1].cells < 20_000


def test_a_solid_refines_alike_on_both_faces():
    sources = exact.pair((0.1, 0.15, 0.5), (0.8, 0.9, 0.4))
    result = pf.adapt(torus(3, 0.25).replace(sources=sources), 0.2)
    assert result.bounds.lower <= np.linalg.norm([0.3, 0.25, 0.1]) <= result.bounds.upper
    assert result.levels[-1].cells < 20_000


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_wave_has_its_exact_power_however_thin_the_strip(rows):
    """The flux is q = sin(2 pi x) / (2 pi), and the mean of |q| is 1 / pi^2."""
    domain = pf.box_mesh((0, 0), (1, rows / 64), 1 / 64)
    wave = pf.DensitySource("cos(2 * pi * x)")
    state = pf.steady_state(pf.Problem(domain, wave, periodic=["x", "y"]))
    with_point_sources = state.problem.replace(sources=exact.pair((0.1, 0), (0.9, 0)))
    lower, upper = pf.power_bounds(pf.steady_state(with_point_sources))
    assert state.power == pytest.approx(rows / 64 / np.pi**2, rel=0.002)
    assert lower <= 0.2 <= upper


def test_a_periodic_interval_is_a_ring():
    mesh = distributed_mesh(WORLD, *lattice(np.random.default_rng(0), [40]))[0]
    state = pf.steady_state(pf.Problem(mesh, exact.pair((0.1,), (0.8,)), periodic="x"))
    assert state.power == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize("axes, size", [(2, 1 / 24), (3, 1 / 8)])
def test_multigrid_converges_as_fast_with_periodic_faces(axes, size):
    problem = torus(axes, size, mu=0.7)
    periodic = pf.steady_state(problem, linear_solver="multigrid")
    no_flux = pf.steady_state(problem.replace(periodic=()), linear_solver="multigrid")
    assert periodic.power == pytest.approx(pf.steady_state(problem).power, rel=2e-6)
    assert 0 < periodic.krylov_iterations < 1.5 * no_flux.krylov_iterations


def test_a_tube_with_a_width_has_the_same_power_across_a_periodic_face():
    problem = torus(size=0.1, mu=1.5, width=0.12)
    powers = []
    for ends in ([(0.1, 0.02), (0.8, 0.02)], [(0.7, 0.42), (0.4, 0.42)]):
        result = pf.adapt(problem.replace(sources=exact.pair(*ends)), resolution=4)
        powers.append(result.state.power)
    assert powers[0] == pytest.approx(powers[1], rel=1e-3)


def test_the_saved_pressure_is_the_same_on_both_faces(folder):
    text = """
        mesh = {box = [[0, 0], [1, 1]], size = 0.1}
        model = {periodic = ["x"], mu = 0.5}
        source = [{at = [0.1, 0.2], rate = 1}]
        pressure = [{boundary = "top", value = 2}]
        output = {picture = false}
    """
    state = pf.run(write("a.toml", text), "out").state
    arrays = pf.load_state("out").to_numpy()
    x = arrays["points"][:, 0]
    left = arrays["pressure"][x == 0]
    right = arrays["pressure"][x == 1]
    np.testing.assert_allclose(left, right, rtol=1e-12)
    assert left[0] > left[-1] == pytest.approx(2, rel=0.01)
    assert min(WORLD.allgather(state.pressure.x.array.min())) == pytest.approx(2)
    assert pf.run("a.toml", "out", resume=True).state.power == state.power


def test_faces_that_do_not_match_are_refused_with_the_place():
    points, cells = lattice(np.random.default_rng(0), [4, 4], shake=0)
    points[(points == (1, 0.5)).all(axis=1), 1] = 0.51
    mesh = distributed_mesh(WORLD, points, cells)[0]
    pf.Problem(mesh, periodic="y")
    with pytest.raises(pf.InputError, match=r"across x to match.* \(0, 0.375\) .* \(1, 0.375\)"):
        pf.Problem(mesh, periodic="x")
    with pytest.raises(pf.InputError, match="no face at y = 1"):
        pf.Problem(pf.polygon_mesh([(0, 0), (1, 0), (0.5, 1)], 0.3), periodic="y")


def test_six_digits_are_enough_to_match():
    points, cells = lattice(np.random.default_rng(0), [7, 7], shake=0)
    perturbed = points + np.random.default_rng(0).uniform(-1e-6, 1e-6, points.shape)
    sources = exact.pair((0.1, 0.2), (0.8, 0.9))

    def power(coordinates):
        mesh = distributed_mesh(WORLD, coordinates, cells)[0]
        return pf.steady_state(pf.Problem(mesh, sources, periodic=["x", "y"])).power

    assert power(points) == pytest.approx(power(perturbed), rel=1e-4)


@pytest.mark.parametrize(
    "model, message",
    [
        ({"periodic": "z"}, "along which the mesh is flat"),
        ({"periodic": "xy"}, "a list of the axes"),
        ({"periodic": [True, False]}, "a list of the axes"),
        ({"periodic": ["x", "x"]}, "twice"),
        ({"pressures": pf.FixedPressure(boundary="left")}, "'left' lies on periodic faces"),
        ({"pressures": pf.FixedPressure(where="x < 0.01")}, "periodic faces are no boundary"),
        ({"sources": pf.BoundarySource("top", 1.0)}, "'top' lies on periodic faces"),
    ],
)
def test_what_a_torus_cannot_have_is_refused(model, message):
    with pytest.raises(pf.InputError, match=message):
        torus(size=0.25).replace(**model)


def test_a_network_is_refused_before_the_solve(folder):
    overrides = {"model.periodic": ["x"], "output.network": True}
    with pytest.raises(pf.InputError, match="no network .* periodic"):
        pf.run("diagonal", "out", overrides=overrides)
    assert not (folder / "out" / "fields.h5").exists()


def thin_box(axes, **model):
    """A pair of sources 0.7 apart, in a box that is one cell long along its periodic last axis."""
    box = pf.box_mesh([0] * axes, [1] * (axes - 1) + [0.125], 0.125)
    other_axes = [0.5, 0.05] if axes == 3 else [0.05]
    sources = [pf.PointSource([0.1, *other_axes], 1), pf.PointSource([0.8, *other_axes], -1)]
    return pf.Problem(box, sources, **({"periodic": ["xyz"[axes - 1]]} | model))


@pytest.mark.parametrize("axes", [2, 3])
def test_a_period_of_one_cell_has_bounds_and_is_refined(axes):
    bounds = pf.power_bounds(pf.steady_state(thin_box(axes)))
    assert bounds.lower == pytest.approx(0.7, rel=1e-5)
    assert 0.7 < bounds.upper < 0.9
    refined = pf.adapt(thin_box(axes), 0.1).bounds
    assert refined.lower <= 0.7 <= refined.upper <= 1.1 * refined.lower


@pytest.mark.parametrize("axes", [2, 3])
def test_a_period_of_one_cell_takes_a_width(axes):
    """Nothing varies along the period, so two equal layers of cells have twice the power of one."""

    def power(cells):
        create = dolfinx.mesh.create_rectangle if axes == 2 else dolfinx.mesh.create_box
        counts = np.array([8] * (axes - 1) + [cells])
        box = create(WORLD, [np.zeros(axes), counts / 8], counts.tolist())
        sources = [pf.DensitySource("cos(pi * x)")]
        problem = pf.Problem(box, sources, mu=1.5, width=1.0, periodic=["xyz"[axes - 1]])
        return pf.steady_state(problem, tolerance=1e-8).power / cells

    assert power(1) == pytest.approx(power(2), rel=1e-6)


def test_multigrid_is_as_quick_with_a_period_of_one_cell_as_with_no_flux_boundaries():
    periodic = pf.steady_state(thin_box(3, mu=0.7, periodic=["z"]), linear_solver="multigrid")
    no_flux = pf.steady_state(thin_box(3, mu=0.7, periodic=[]), linear_solver="multigrid")
    assert periodic.krylov_iterations < 2 * no_flux.krylov_iterations
