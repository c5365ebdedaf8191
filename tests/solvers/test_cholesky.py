import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

import dolfinx

import physarum_fem as pf
from physarum_fem.continuum.spaces import Space
from physarum_fem.meshing.domain import distribute
from physarum_fem.solvers.linear import cholesky
from physarum_fem.solvers.linear.cholesky import Cholesky
from physarum_fem.solvers.linear.dissection import dissect, spans_of
from physarum_fem.solvers.linear.fronts import Fronts
from physarum_fem.solvers.linear.protocol import Coefficients
from support import WORLD

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def fan(count):
    """Thin triangles that all share their lowest corner."""
    angles = np.linspace(0.1, 1.4, count + 1)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells = np.column_stack([np.zeros(count, int), np.arange(count) + 1, np.arange(count) + 2])
    mine = slice(None if WORLD.rank == 0 else 0)
    return pf.Domain.from_mesh(distribute(WORLD, points[mine], cells[mine])[0])


DOMAINS = {
    "triangles": lambda: pf.polygon_mesh(SQUARE, 0.03),
    "two parts": lambda: pf.polygon_mesh(
        SQUARE, 0.06, holes=[[(0.4, -1), (0.6, -1), (0.6, 2), (0.4, 2)]]
    ),
    "tetrahedra": lambda: pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 7),
    "two cells": lambda: pf.box_mesh((0, 0), (1, 1), 1),
    "interval": lambda: pf.Domain.from_mesh(dolfinx.mesh.create_unit_interval(WORLD, 90)),
    "fan": lambda: fan(200),
}


def whole(values):
    return np.concatenate(WORLD.allgather(values), axis=-1)


def assembled(medium, matrix):
    basis, nodes = medium.basis, whole(medium.nodes)
    along = np.einsum("kin,kn->in", basis, matrix.direction)
    blocks = np.einsum("kin,kjn->ijn", basis, basis) * matrix.conductance
    blocks = whole((blocks + matrix.stiffening * along * along[:, None]) * medium.weights)
    rows, columns = np.broadcast_arrays(nodes, nodes[:, None])
    stiffness = coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
    return (stiffness + diags_array(whole(matrix.diagonal))).tocsc()


@pytest.mark.ranks
@pytest.mark.parametrize("name", DOMAINS)
def test_it_agrees_with_superlu(name):
    space, chance = Space(DOMAINS[name]()), np.random.default_rng(WORLD.rank)
    for medium in (space.medium, space.vertex_medium):
        fixed = medium.numbers[: medium.owned] % 7 == 3
        factor, free = Cholesky(medium, fixed), ~whole(fixed)
        for columns in (1, 5):
            matrix = Coefficients(
                *np.exp(chance.uniform(-4, 4, (2, len(medium.weights)))),
                chance.normal(size=medium.basis.shape[::2]),
                chance.uniform(0.1, 1, medium.owned),
            )
            loads = chance.normal(size=(medium.owned, columns))
            factor.factorise(matrix)
            found = whole(factor.solve(loads).T).T
            exact = splu(assembled(medium, matrix)[free][:, free]).solve(whole(loads.T).T[free])
            assert np.abs(found[free] - exact).max() < 1e-9 * np.abs(exact).max()
            assert not found[~free].any()


@pytest.mark.ranks
def test_islands_that_all_but_float_leave_the_rest_right():
    domain = pf.box_mesh((0, 0), (1, 1), 1 / 24)
    space, (x, y, _) = Space(domain), domain.corners.mean(axis=1).T
    medium, alive = space.medium, (y < 0.25) | (np.hypot(x % 0.25 - 0.125, y - 0.6) < 0.08)
    middles = (domain.corners.sum(axis=1)[:, None] - domain.corners)[..., 0].T / 2
    place = space.facet_mean(middles)
    factor = Cholesky(medium, place == 0)
    conductance = np.where(alive, 1.0, 1e-30)
    factor.factorise(Coefficients(conductance))
    flux = np.stack([-1.0 * (y < 0.25), 0 * y])
    pressure = factor.solve(medium.outflow(flux))
    assert np.abs(conductance * medium.gradient(pressure) + flux).max() < 1e-10


@pytest.mark.ranks
def test_a_lack_of_memory_on_one_rank_is_named_on_all(monkeypatch):
    def refuse(*arguments):
        if WORLD.rank == WORLD.size - 1:
            raise MemoryError
        return Fronts(*arguments)

    monkeypatch.setattr(cholesky, "Fronts", refuse)
    medium = Space(DOMAINS["two parts"]()).medium
    with pytest.raises(pf.ConvergenceError, match="ran out of memory"):
        Cholesky(medium, np.zeros(medium.owned, dtype=bool))


@given(st.integers(0, 400), st.integers(0, 3), st.sampled_from([1, 4, 10**6]), st.integers(0, 99))
def test_a_dissection_never_couples_two_sides(count, axes, distinct, seed):
    chance = np.random.default_rng(seed)
    nodes = np.arange(count) + chance.integers(-3, 3, (3, count))
    nodes = np.where((nodes < 0) | (nodes >= count), -1, nodes).astype(np.intc)
    nodes[0] = np.arange(count)
    places = np.sort(chance.integers(0, distinct, (axes, count))) ** 3.0
    order, ends, first_child = dissect(spans_of(nodes, places, count))
    assert sorted(order) == list(range(count))
    assert ends[-1] == count
    front = np.searchsorted(ends, np.argsort(order), side="right")
    oldest = np.arange(len(ends))
    for parent in np.flatnonzero(first_child >= 0):
        oldest[parent] = oldest[first_child[parent]]
    for element in nodes.T:
        fronts = front[element[element >= 0]]
        assert (oldest[fronts] <= fronts.min()).all()


@pytest.mark.parametrize(
    "domain, exponent, most",
    [
        (lambda: pf.polygon_mesh(SQUARE, 0.012), 1.5, 9),
        (lambda: pf.box_mesh((0, 0), (1, 1), 0.01), 1.5, 5),
        (lambda: pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 14), 2, 1.1),
        (lambda: fan(3000), 1, 2000),
    ],
)
def test_the_work_is_that_of_a_good_dissection(monkeypatch, domain, exponent, most):
    made = []
    monkeypatch.setattr(cholesky, "Fronts", lambda *arguments: made.append(Fronts(*arguments)))
    medium = Space(domain()).medium
    Cholesky(medium, np.zeros(medium.owned, dtype=bool))
    assert made[0].operations < most * medium.element_count**exponent
