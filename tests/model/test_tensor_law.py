"""The tensor model, against spectral reference values, exact solutions and the scalar model."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp

import dolfinx

import physarum_fem as pf
from support import WORLD, centres, final, integral, observed_order, owned

DIRACS = [pf.PointSource((0.21, 0.33), 1.0), pf.PointSource((0.82, 0.71), -1.0)]
ACROSS = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]

# The law, the background and the height of the source of each set-up. Then E, the power and the L2
# norm of C at some times, from a spectral method. PETSc's example ex30 agrees within 1e-3.
SETUPS = {
    "A": (pf.TensorLaw(0.75, alpha=0.75, eps=1e-3, diffusion=0.05), 0.1, 100),
    "B": (pf.TensorLaw(1.5, eps=1e-3), 0.1, 100),
    "stiff": (pf.TensorLaw(0.75, alpha=0.03, eps=1e-5), 1e-4, 1),
}
REFERENCES = {
    "A": {
        1: (1.0253, 0.17823, 0.81529),
        2: (0.60830, 0.27102, 0.41502),
        5: (0.58807, 0.29754, 0.37879),
    },
    "B": {
        1: (0.52034, 0.20368, 0.62048),
        2: (0.38168, 0.23857, 0.40801),
        5: (0.37550, 0.24250, 0.39994),
    },
    "stiff": {20: (0.034825, 2.8837e-5, 0.83042), 40: (0.0065773, 2.1578e-4, 0.086988)},
}


def square(count):
    return pf.box_mesh((0, 0), (1, 1), 1 / count)


def gaussian(height):
    """A narrow source at (1/4, 1/4), less its mean."""
    root = math.sqrt(500)
    mean = math.pi / 2000 * (math.erf(0.75 * root) + math.erf(0.25 * root)) ** 2
    return [pf.DensitySource(f"{height} * (exp(-500 * ((x - 0.25)^2 + (y - 0.25)^2)) - {mean!r})")]


def reference_errors(name, count, tolerance=1e-4):
    """The relative errors of E, the power and the norm of C, with shape (times, 3)."""
    law, background, height = SETUPS[name]
    domain = square(count)
    problem = pf.Problem(domain, gaussian(height), law=law, background=background)
    times = list(REFERENCES[name])
    found = [
        (2 * state.free_energy, state.power, integral(domain, owned(state.conductance) ** 2) ** 0.5)
        for state in pf.evolve(problem, times[-1], times=times, tolerance=tolerance)
    ]
    return np.abs(np.array(found) / list(REFERENCES[name].values()) - 1)


def tensors(state):
    """The tensors on the owned cells, with shape (cells, axes, axes)."""
    axes = state.problem.domain.mesh.geometry.dim
    return owned(state.conductance_tensor)[:, :axes, :axes]


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("name", ["B", "A"])
def test_the_reference_values_are_approached_at_second_order(name):
    errors = [reference_errors(name, count, 3e-4)[:, 1].max() for count in (20, 40)]
    assert observed_order(errors) > 1.9
    assert errors[-1] < 5e-3


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["B", pytest.param("A", marks=pytest.mark.slow)])
def test_the_reference_values_are_met_to_a_thousandth(name):
    assert reference_errors(name, 96).max() < 1e-3


@pytest.mark.parametrize(
    ("count", "bound"), [(40, 1e-2), pytest.param(96, 3e-3, marks=pytest.mark.slow)]
)
def test_the_stiff_reference_values_are_met(count, bound):
    assert reference_errors("stiff", count)[:, :2].max() < bound


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize(
    ("axes", "gamma", "diffusion", "linear_solver"),
    [
        (2, 0.6, 0.0, "direct"),
        (3, 1.5, 0.0, "multigrid"),
        (3, 0.8, 0.3, "direct"),
        (2, 2.5, 0.3, "multigrid"),
    ],
)
def test_a_uniform_gradient_gives_the_ordinary_differential_equation(
    axes, gamma, diffusion, linear_solver
):
    rng = np.random.default_rng(axes)
    root = rng.normal(size=(axes, axes))
    first = root @ root.T
    slope = rng.normal(size=axes)
    pressure = " + ".join(f"{value} * {name}" for value, name in zip(slope, "xyz", strict=False))
    domain = pf.box_mesh((0,) * axes, (1,) * axes, 1 / 3)
    problem = pf.Problem(
        domain,
        pressures=[
            pf.FixedPressure(f"(1 + sin(t)) * ({pressure})", boundary=name)
            for name in domain.names.boundaries
        ],
        law=pf.TensorLaw(gamma, alpha=1.3, eps=0.01, diffusion=diffusion),
        background=0.2,
        initial=first,
    )

    def rate(t, entries):
        gain = (1 + np.sin(t)) ** 2 * np.outer(slope, slope).ravel()
        return gain - 1.3 * (entries @ entries + 0.01) ** (gamma / 2 - 1) * entries

    exact = solve_ivp(rate, (0, 1), first.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    exact = exact.reshape(axes, axes)
    state = final(problem, 1.0, tolerance=1e-6, linear_solver=linear_solver)
    assert np.abs(tensors(state) - exact).max(initial=0) < 2e-5 * np.linalg.norm(exact)
    power = (1 + np.sin(1)) ** 2 * slope @ (exact + 0.2 * np.eye(axes)) @ slope
    assert state.power == pytest.approx(power, rel=2e-5)


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize(("axes", "counts"), [(2, (8, 16)), (3, (4, 8))])
def test_each_entry_diffuses_at_the_same_rate(axes, counts):
    wave = "cos(pi * x) * cos(pi * y)"
    amplitudes = np.array([[1.0, 0.5, 0.2], [0.5, -0.7, 0.1], [0.2, 0.1, 0.3]])[:axes, :axes]
    initial = [
        [f"{3 * (i == j)} + {amplitudes[i, j]} * {wave}" for j in range(axes)] for i in range(axes)
    ]
    errors = []
    for count in counts:
        domain = pf.box_mesh((0,) * axes, (1,) * axes, 1 / count)
        problem = pf.Problem(
            domain,
            pressures=[pf.FixedPressure(0.0, boundary="left")],
            law=pf.TensorLaw(2.0, diffusion=0.2),
            background=1.0,
            initial=initial,
        )
        x, y = centres(domain)[:2]
        mode = np.cos(np.pi * x) * np.cos(np.pi * y)
        first, last = (
            WORLD.allreduce(np.einsum("nij,n->ij", tensors(state), mode))
            for state in pf.evolve(problem, 1.0, times=[0.0, 1.0], tolerance=1e-6)
        )
        # The mean of the mode need not vanish on the mesh.
        constant = 3 * np.eye(axes) * WORLD.allreduce(mode.sum())
        ratios = (np.e * last - constant) / (first - constant)
        errors.append(np.abs(ratios / np.exp(-2 * np.pi**2 * 0.04) - 1).max())
    assert errors[-1] < 2.5 / counts[-1] ** 2
    assert observed_order(errors) > 1.7


@pytest.mark.ranks
def test_a_small_background_gives_the_steady_state_of_the_scalar_model():
    domain = square(12)
    scalar = pf.steady_state(pf.Problem(domain, DIRACS, mu=0.8), tolerance=1e-9)
    state = pf.steady_state(pf.Problem(domain, DIRACS, law=pf.TensorLaw(1.5), background=1e-7))
    assert state.power == pytest.approx(scalar.power, rel=1e-5)
    assert state.free_energy == pytest.approx(scalar.free_energy, rel=1e-5)
    assert owned(state.conductance) == pytest.approx(owned(scalar.conductance), abs=1e-3)
    assert np.linalg.eigvalsh(tensors(state))[:, 0] == pytest.approx(0, abs=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize(("axes", "diffusion"), [(2, 0.05), (3, 0.0), (2, 0.0), (3, 0.05)])
def test_turning_the_mesh_and_the_sources_turns_the_tensor(axes, diffusion):
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(axes, axes)))
    ends = np.array([[0.21, 0.33, 0.42], [0.82, 0.71, 0.64]])[:, :axes]
    states = []
    for matrix in (np.eye(axes), rotation):
        mesh = pf.box_mesh((0,) * axes, (1,) * axes, 1 / (8 if axes == 2 else 3)).mesh
        mesh.geometry.x[:, :axes] = mesh.geometry.x[:, :axes] @ matrix.T
        sources = [pf.PointSource(matrix @ ends[0], 1.0), pf.PointSource(matrix @ ends[1], -1.0)]
        law = pf.TensorLaw(0.75, eps=1e-3, diffusion=diffusion)
        states.append(final(pf.Problem(mesh, sources, law=law, background=0.1), 1.0))
    assert states[1].free_energy == pytest.approx(states[0].free_energy, rel=1e-10)
    assert tensors(states[1]) == pytest.approx(rotation @ tensors(states[0]) @ rotation.T, abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_the_energy_falls_and_the_tensor_stays_semidefinite(seed):
    rng = np.random.default_rng(seed)
    axes = 2 + seed % 2
    ends = rng.uniform(0.05, 0.95, (2, axes))
    law = pf.TensorLaw(
        gamma=rng.uniform(0.5, 2.2),
        alpha=10 ** rng.uniform(-0.5, 0.5),
        eps=rng.choice([0, 1e-3]),
        diffusion=0.03 * (seed % 4 > 1),
    )
    problem = pf.Problem(
        pf.box_mesh((0,) * axes, (1,) * axes, 1 / (6 if axes == 2 else 3)),
        [pf.PointSource(ends[0], 1.0), pf.PointSource(ends[1], -1.0)],
        law=law,
        background=10 ** rng.uniform(-4, -1),
    )
    states = list(pf.evolve(problem, 4.0, tolerance=1e-3))
    energies = np.array([state.free_energy for state in states])
    assert np.diff(energies).max() <= 1e-12 * energies[0]
    for values in map(tensors, states):
        assert np.abs(values - values.transpose(0, 2, 1)).max() <= 1e-15 * values.max()
        assert np.linalg.eigvalsh(values).min() >= -1e-14 * values.max()


@pytest.mark.parametrize("diffusion", [0.0, 0.05])
def test_a_ripple_across_a_uniform_flow_grows_at_its_true_rate(diffusion):
    # At gamma = 1/2, C_xx = 1 is steady under g = 1. A ripple grows at the rate 1/2 - (s pi)^2.
    domain = pf.box_mesh((0, 0), (0.25, 1), 1 / 16)
    problem = pf.Problem(
        domain,
        pressures=[
            pf.FixedPressure(0.25, boundary="left"),
            pf.FixedPressure(0.0, boundary="right"),
        ],
        law=pf.TensorLaw(0.5, diffusion=diffusion),
        background=0.1,
        initial=[["1 + 1e-7 * cos(pi * y)", 0], [0, 0]],
    )
    mode = np.cos(np.pi * centres(domain)[1])
    first, last = (
        (tensors(state)[:, 0, 0] - 1) @ mode for state in pf.evolve(problem, 10, times=[0, 10])
    )
    assert math.log(last / first) / 10 == pytest.approx(0.5 - (diffusion * np.pi) ** 2, rel=0.01)


@pytest.mark.ranks
@pytest.mark.parametrize(("gamma", "diffusion"), [(0.75, 0.05), (1.0, 0.0), (0.75, 0.0)])
def test_a_steady_state_stays_in_time(gamma, diffusion):
    law = pf.TensorLaw(gamma, eps=1e-4, diffusion=diffusion)
    problem = pf.Problem(square(6), DIRACS, law=law, background=1e-3)
    state = pf.steady_state(problem, tolerance=1e-8)
    later = final(problem.replace(initial=state.conductance_tensor), 5.0)
    assert later.power == pytest.approx(state.power, rel=1e-6)
    assert tensors(later) == pytest.approx(tensors(state), abs=1e-5)


@pytest.mark.parametrize("background", [None, 1e-9])
@pytest.mark.parametrize(("gamma", "drop"), [(1.1, 0.5), (1.5, 0.01), (2.0, 1e-5), (0.5, 0.01)])
def test_a_steady_tensor_may_be_far_below_the_first_one(gamma, drop, background):
    ends = [pf.FixedPressure(drop, boundary="left"), pf.FixedPressure(0.0, boundary="right")]
    problem = pf.Problem(square(4), pressures=ends, law=pf.TensorLaw(gamma), background=background)
    exact = drop ** (2 / (gamma - 1)) if gamma > 1 else 0.0
    assert pf.steady_state(problem).total_conductance == pytest.approx(exact, rel=1e-4, abs=1e-30)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "arguments",
    [
        {"sources": [pf.PointSource((0.2, 0.3), "t < 1"), pf.PointSource((0.8, 0.7), "-(t < 1)")]},
        {
            "pressures": [
                pf.FixedPressure("max(1, 2 - t) + t", boundary="left"),
                pf.FixedPressure("1 + t", boundary="right"),
            ]
        },
    ],
)
def test_the_tensor_decays_once_the_flow_has_stopped(arguments):
    problem = pf.Problem(square(4), law=pf.TensorLaw(2.0), background=0.1, **arguments)
    first, last = pf.evolve(problem, 2.0, times=[1.0, 2.0])
    assert tensors(last) == pytest.approx(tensors(first) / np.e, rel=1e-3, abs=1e-6)
    assert last.power == pytest.approx(0, abs=1e-20)


def test_a_steady_solve_leaves_a_uniform_saddle_point(caplog):
    problem = pf.Problem(square(4), ACROSS, law=pf.TensorLaw(0.5, eps=1e-4), background=0.01)
    conductance = owned(pf.steady_state(problem).conductance)
    assert conductance.min() < 1e-2 * conductance.max()
    assert "unstable equilibrium" in caplog.text


@pytest.mark.ranks
def test_a_resistance_and_a_period_act_as_for_a_scalar():
    arguments = {
        "sources": [pf.PointSource((0.21, 0.03), 1.0)],
        "pressures": [pf.FixedPressure(2.0, boundary="right", resistance=0.5)],
        "periodic": "y",
    }
    scalar = pf.steady_state(pf.Problem(square(6), mu=2 / 3, **arguments), tolerance=1e-9)
    state = pf.steady_state(pf.Problem(square(6), law=pf.TensorLaw(2.0), **arguments))
    assert state.power == pytest.approx(scalar.power, rel=1e-5)
    assert state.outflow("right") == pytest.approx(1, rel=1e-8)


def test_the_tensor_on_a_tilted_sheet_is_the_turned_flat_one():
    flat = square(6)
    frame = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 2)))[0]
    geometry = flat.mesh.geometry
    cells = flat.mesh.geometry.dofmaps[0].astype(np.int64)
    element = ufl.Mesh(dolfinx.fem.functionspace(flat.mesh, ("P", 1, (3,))).ufl_element())
    sheet = dolfinx.mesh.create_mesh(WORLD, cells, element, geometry.x[:, :2] @ frame.T)
    tilted = [pf.PointSource(frame @ each.at[:2], each.rate) for each in DIRACS]
    arguments = {"law": pf.TensorLaw(0.8, eps=1e-3), "background": 0.1}
    expected = final(pf.Problem(flat, DIRACS, **arguments), 1.0)
    state = final(pf.Problem(sheet, tilted, **arguments), 1.0)
    assert state.free_energy == pytest.approx(expected.free_energy, rel=1e-9)
    total = frame @ tensors(expected).sum(axis=0) @ frame.T
    assert tensors(state).sum(axis=0) == pytest.approx(total, abs=1e-6)


@pytest.mark.ranks
def test_each_form_of_a_first_tensor_gives_the_same_state():
    domain = square(4)
    problem = pf.Problem(domain, DIRACS, law=pf.TensorLaw(1.5), background=0.1)

    def first_state(initial):
        return next(pf.evolve(problem.replace(initial=initial), 1.0))

    expected = first_state([["1 + x", "y / 2"], ["y / 2", 2]])
    assert tensors(expected)[:, 0, 1] == pytest.approx(centres(domain)[1] / 2)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    for initial in (
        ufl.as_matrix([[1 + x, y / 2], [y / 2, 2]]),
        expected.conductance_tensor,
        expected.to_numpy()["conductance_tensor"],
    ):
        state = first_state(initial)
        assert tensors(state) == pytest.approx(tensors(expected), abs=1e-12)
    isotropic = first_state(3.0)
    assert tensors(isotropic) == pytest.approx(np.tile(3 * np.eye(2), (len(tensors(state)), 1, 1)))
    assert owned(isotropic.conductance) == pytest.approx(3 * 2**0.5)


@pytest.mark.ranks
def test_a_first_tensor_from_another_mesh_keeps_its_negative_entries():
    initial = [[2.0, -0.5], [-0.5, 1.0]]
    arguments = {"law": pf.TensorLaw(1.5), "background": 0.1}
    coarse = next(pf.evolve(pf.Problem(square(3), DIRACS, initial=initial, **arguments), 1.0))
    problem = pf.Problem(square(4), DIRACS, initial=coarse.conductance_tensor, **arguments)
    values = tensors(next(pf.evolve(problem, 1.0)))
    assert values == pytest.approx(np.tile(initial, (len(values), 1, 1)), abs=1e-12)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ([[1, 0.5], [0, 1]], "transpose"),
        ([[1, 2], [2, 1]], "lowest eigenvalue"),
        ([[1, 0], [0]], "as many entries in each row"),
        ([[1]], "1 rows, but the mesh has 2 axes"),
        ([[1, 0], [0, "w"]], "w"),
    ],
)
def test_a_wrong_first_tensor_is_named(initial, message):
    with pytest.raises(pf.InputError, match=f"initial.*{message}"):
        pf.Problem(square(2), DIRACS, law=pf.TensorLaw(1.5), initial=initial)


@pytest.mark.ranks
@pytest.mark.many_solves
def test_a_stepper_follows_the_same_dynamics_and_takes_new_sources():
    problem = pf.Problem(square(6), DIRACS, law=pf.TensorLaw(1.2, diffusion=0.05), background=0.1)
    stepper = pf.TimeStepper(problem, tolerance=1e-6)
    stepper.advance(0.5)
    stepper.update(sources=ACROSS)
    middle = final(problem, 0.5, tolerance=1e-6)
    expected = final(problem.replace(sources=ACROSS), 1.0, start=middle, tolerance=1e-6)
    assert tensors(stepper.advance(1.0)) == pytest.approx(tensors(expected), abs=1e-4)
