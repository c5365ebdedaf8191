"""The forms of the user's own fields in a `Writer`, against their exact values."""

import basix.ufl
import numpy as np
import pandas as pd
import pytest
import pyvista
import ufl
from mpi4py import MPI

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from support import WORLD, centres, owned


def first_state(mesh):
    return next(pf.evolve(pf.Problem(mesh), 1.0))


def function_of(mesh, element, formula=None, **options):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), **options)
    if formula is not None:
        function.interpolate(formula)
    return function


def saved_and_played(state, fields):
    """A state that has been written and loaded, its arrays, and its grid as VTK reads it."""
    with pf.Writer("out", overwrite=True) as writer:
        writer.write(state, fields)
    saved = pf.load_state("out")
    arrays = saved.to_numpy()
    grid = pyvista.read("out/fields.xdmf")
    for name in fields:
        np.testing.assert_array_equal(grid[name], arrays[name])
    WORLD.Barrier()
    return saved, arrays, grid


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_function_gives_its_values_at_the_vertices_or_its_means(folder, dimension):
    domain = pf.box_mesh([0] * dimension, [1] * dimension, 0.5)
    mesh = domain.mesh
    cell = mesh.basix_cell()
    square_shape = (dimension, dimension)

    def linear(x):
        return 1 + x[0] - 2 * x[1]

    def vector(x):
        return 1 + 2 * x[:dimension]

    def tensor(x):
        return np.arange(dimension**2)[:, None] * x[0]

    linear_element = basix.ufl.element("Lagrange", cell, 1)
    mixed = function_of(
        mesh, basix.ufl.mixed_element([linear_element, basix.ufl.element("RT", cell, 1)])
    )
    mixed.sub(0).interpolate(linear)
    mixed.sub(1).interpolate(vector)
    stale = function_of(mesh, ("Lagrange", 1), linear)
    stale.x.array[stale.function_space.dofmap.index_map.size_local :] = -99
    symmetric = basix.ufl.element("DG", cell, 0, shape=square_shape, symmetry=True)
    symmetric_function = function_of(mesh, symmetric)
    symmetric_function.x.array[:] = 7
    at_points = {
        "P1": stale,
        "P3": function_of(mesh, ("Lagrange", 3), lambda x: x[0] ** 3),
        "P2 vector": function_of(mesh, ("Lagrange", 2, (dimension,)), vector),
        "part 0": mixed.sub(0),
    }
    on_cells = {
        "DG0": function_of(mesh, ("DG", 0), linear),
        "DG2": function_of(mesh, ("DG", 2), lambda x: x[0] ** 2),
        "CR": function_of(mesh, ("CR", 1), linear),
        "quadrature": function_of(mesh, basix.ufl.quadrature_element(cell, degree=3), linear),
        "RT": function_of(mesh, ("RT", 1), vector),
        "N2curl": function_of(mesh, ("N2curl", 1), vector),
        "part 1": mixed.sub(1),
        "tensor": function_of(mesh, ("DG", 1, square_shape), tensor),
        "symmetric": symmetric_function,
    }
    saved, arrays, grid = saved_and_played(first_state(domain), at_points | on_cells)

    assert set(grid.point_data) == {"pressure", *at_points}
    x = arrays["points"].T
    corners = arrays["points"][arrays["cells"]]
    centre = corners.mean(axis=1).T
    # The mean of x^2 on a simplex follows from its corners.
    sums = corners[:, :, 0].sum(axis=1) ** 2 + (corners[:, :, 0] ** 2).sum(axis=1)
    padding = (0, 3 - dimension)
    expected = {
        "P3": x[0] ** 3,
        "P2 vector": np.pad(vector(x).T, [(0, 0), padding]),
        "DG2": sums / ((dimension + 1) * (dimension + 2)),
    }
    expected |= dict.fromkeys(["P1", "part 0"], linear(x))
    expected |= dict.fromkeys(["DG0", "CR", "quadrature"], linear(centre))
    expected |= dict.fromkeys(
        ["RT", "N2curl", "part 1"], np.pad(vector(centre).T, [(0, 0), padding])
    )
    tensors = tensor(centre).T.reshape(-1, *square_shape)
    expected["tensor"] = np.pad(tensors, [(0, 0), padding, padding]).reshape(-1, 9)
    expected["symmetric"] = np.pad(0 * tensors + 7, [(0, 0), padding, padding]).reshape(-1, 9)
    for name, values in expected.items():
        np.testing.assert_allclose(arrays[name], values, atol=1e-12, err_msg=name)
        assert saved.fields[name].ufl_shape == (at_points | on_cells)[name].ufl_shape
    np.testing.assert_allclose(owned(saved.fields["RT"]), vector(centres(saved.domain)).T)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["surface", "interval", "single precision", "ghosts", "two cells"])
def test_functions_on_other_kinds_of_mesh(folder, kind):
    builders = {
        "surface": lambda: exact.sphere(0.5).mesh,
        "interval": lambda: dolfinx.mesh.create_unit_interval(WORLD, 9),
        "single precision": lambda: dolfinx.mesh.create_unit_square(WORLD, 3, 3, dtype=np.float32),
        "two cells": lambda: pf.box_mesh((0, 0), (1, 1), 1.0).mesh,
        "ghosts": lambda: dolfinx.mesh.create_unit_square(WORLD, 5, 4),
    }
    mesh = builders[kind]()
    state = first_state(mesh)
    options = {"formula": lambda x: 1 + x[0], "dtype": mesh.geometry.x.dtype}
    fields = {
        "P2": function_of(mesh, ("Lagrange", 2), **options),
        "DG1": function_of(mesh, ("DG", 1), **options),
        "q": state.flux,
        "rows": np.ones((len(state.problem.domain.cell_labels), 3, 2)),
    }
    saved, arrays, _ = saved_and_played(state, fields)
    x = arrays["points"][:, 0]
    np.testing.assert_allclose(arrays["P2"], 1 + x, atol=1e-6)
    np.testing.assert_allclose(arrays["DG1"], 1 + x[arrays["cells"]].mean(axis=1), atol=1e-6)
    assert saved.fields["q"].ufl_shape == state.flux.ufl_shape
    assert saved.fields["rows"].ufl_shape == (3, 2)


@pytest.mark.ranks
def test_expressions_numbers_and_arrays_on_a_mesh(folder):
    domain = pf.box_mesh((0, 0), (1, 1), 0.25)
    problem = pf.Problem(domain, initial="1 + x", pressures=pf.FixedPressure("y", where="1"))
    state = next(pf.evolve(problem, 1.0))
    given = state.to_numpy()
    x = ufl.SpatialCoordinate(domain.mesh)
    local = centres(domain)
    fields = {
        "UFL": ufl.as_vector([state.conductance - 1, 2]),
        "condition": ufl.gt(x[0], 0.5),
        "number": np.int32(3),
        "Constant": dolfinx.fem.Constant(domain.mesh, [1.0, 2.0]),
        "function": lambda x: x[0],
        "local": local[0],
        "local flags": local[0] > 0.5,
        "local rows": local.T[:, [0, 1, 0]],
        "masked": np.ma.masked_greater(local[0], 0.5),
        "gathered": given["conductance"] - 1,
        "gathered rows": 2 * given["flux"],
        "on <points> & \N{GREEK SMALL LETTER MU}?>/": ("points", given["pressure"] + 1),
    }
    _, arrays, _ = saved_and_played(state, fields)
    centre = arrays["points"][arrays["cells"]].mean(axis=1)
    x = centre[:, 0]
    expected = [
        np.column_stack([x, 2 + 0 * x, 0 * x]),
        x > 0.5,
        3,
        np.tile([1, 2, 0], (32, 1)),
        x,
        x,
        x > 0.5,
        centre[:, [0, 1, 0]],
        np.where(x > 0.5, np.nan, x),
        x,
        2 * given["flux"],
        given["pressure"] + 1,
    ]
    for name, values in zip(fields, expected, strict=True):
        np.testing.assert_allclose(arrays[name], values, atol=1e-12, err_msg=name)


def test_an_array_that_seems_to_be_in_the_order_of_the_file_gets_one_warning(folder, caplog):
    domain = pf.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], 0.1)
    state = next(pf.evolve(pf.Problem(domain, initial="1 + x"), 1.0))
    with pf.Writer("out") as writer:
        for time in range(2):
            writer.write(state, {"a": np.asarray(state.to_numpy()["conductance"])}, time=time)
    assert caplog.text.count("seems to follow the input") == 1


@pytest.mark.ranks
def test_a_field_that_cannot_be_used_is_named_and_nothing_is_lost(folder):
    domain = pf.box_mesh((0, 0), (1, 1), 0.25)
    mesh = domain.mesh
    state = first_state(domain)
    other = first_state(pf.box_mesh((0, 0), (2, 2), 0.5))
    element = basix.ufl.element("Lagrange", "triangle", 1)
    linear = function_of(mesh, element)
    arrays = state.to_numpy()
    faults = [
        ({"conductance": 1}, "called 'conductance', because the results use that name"),
        ({"points": 1}, "such as 'my_points'"),
        ({"": 1}, "cannot be called ''"),
        ({"a\n": 1}, "characters that can be printed"),
        ({"vtkGhostType": 1}, "special meaning"),
        ({3: 1}, "must be a string, not 3"),
        ({"a": other.conductance}, "'a': the Function lies on another mesh"),
        ({"a": 2 * other.conductance}, "'a': the UFL expression lies on another mesh"),
        ({"a": other.to_numpy()["flux"]}, "'a': the array belongs to another mesh"),
        ({"a": arrays["flux"].T}, "Transpose it"),
        ({"a": arrays["pressure"]}, r'give \("points", array\)'),
        ({"a": ("points", [1, 2])}, "each of the 25 points"),
        ({"a": ("facets", [1, 2])}, "not 'facets'"),
        ({"a": np.ones((len(domain.cell_labels), 0))}, r"has the shape \(0,\)"),
        ({"a": np.ones((len(domain.cell_labels), 4))}, "components as separate fields"),
        ({"a": function_of(mesh, basix.ufl.mixed_element([element] * 2))}, r"function.sub\(0\)"),
        ({"a": function_of(mesh, element, dtype=complex)}, "complex"),
        ({"a": 1j * owned(state.conductance)}, "real numbers"),
        ({"a": ufl.TestFunction(linear.function_space)}, "no test or trial function"),
        ({"a": linear * ufl.dx}, "it is a form"),
        ({"a": None}, "the field 'a': it must be"),
        ({"a": "what"}, "the field 'a'"),
    ]
    with pf.Writer("out") as writer:
        writer.write(state, time=0)
        for fields, message in faults:
            with pytest.raises(pf.InputError, match=message):
                writer.write(state, {"fine": 1} | fields, time=1)
        with pytest.raises(pf.InputError, match="time must be"):
            writer.write(state, time=np.inf)
        writer.write(state, {"fine": 2}, time=2)
    assert pf.saved_times("out") == [0, 2]
    assert set(pf.load_state("out", comm=MPI.COMM_SELF).to_numpy()["fine"]) == {2}


def test_fields_on_a_graph_lie_on_its_edges_or_on_its_nodes(folder):
    positions = {"a": (0, 0), "b": (2, 0), "c": (2, 4)}
    path = pf.graph.Graph.from_edges(["ab", "bc"], 1.0, positions=positions)
    on_edges = {
        "edges": ([5, 6], [5, 6]),
        "number": (2, [2, 2]),
        "formula": ("x", [1, 2]),
        "by ends": ({("c", "b"): 4, ("a", "b"): 3}, [3, 4]),
        "column": (np.array([[1], [2]]), [1, 2]),
    }
    on_nodes = {
        "nodes": (np.arange(3), [0, 1, 2]),
        "by name": ({"c": 7, "a": 8}, [8, np.nan, 7]),
        "Series": (pd.Series({"b": 1, "c": 2, "a": 3}), [3, 1, 2]),
        "vectors": (np.ones((3, 2)), [[1, 1, 0]] * 3),
    }
    state = next(pf.evolve(pf.graph.GraphProblem(path), 1.0))
    fields = {name: given for name, (given, _) in (on_edges | on_nodes).items()}
    saved, _, grid = saved_and_played(state, fields)
    for group, data in ((on_edges, grid.cell_data), (on_nodes, grid.point_data)):
        for name, (_, expected) in group.items():
            np.testing.assert_array_equal(data[name], expected)
    assert saved.fields["vectors"].shape == (3, 2)

    triangle = pf.graph.Graph.from_edges(["ab", "bc", "ca"], 1.0)
    state = next(pf.evolve(pf.graph.GraphProblem(triangle), 1.0))
    saved, _, _ = saved_and_played(state, {"e": ("edges", [1, 2, 3]), "n": ("nodes", [4, 5, 6])})
    assert saved.to_pyvista().cell_data["e"].tolist() == [1, 2, 3]
    assert saved.to_pyvista().point_data["n"].tolist() == [4, 5, 6]
    for value, message in [
        ([1, 2, 3], "3 edges and as many nodes"),
        ([1, 2], "2 rows, but needs one for each of the 3 edges or the 3 nodes"),
        ({"z": 1}, "z"),
        (first_state(pf.box_mesh((0, 0), (1, 1), 1)).conductance, "the state lies on a graph"),
    ]:
        with pytest.raises(pf.InputError, match=f"the field 'f': .*{message}"):
            saved_and_played(state, {"f": value})
