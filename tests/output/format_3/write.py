"""This program wrote the folder `stages`. It is kept as a record, and must not be run again."""

import ufl

import dolfinx

import physarum_fem as pf
from physarum_fem.output import array_pool

# Each state then lies in a file of its own.
array_pool.MAX_DATASETS_TO_COPY = 5
ends = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]
coarse = pf.box_mesh((0, 0), (2, 1), 1.0)
path = pf.graph.Graph.from_edges(["ab", "bc"], 1.0)

with pf.Writer("stages") as writer:
    for number, (domain, mu) in enumerate([(coarse, 1.0), (pf.refine(coarse), 0.5)]):
        nutrient = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
        nutrient.interpolate(lambda x, number=number: number + x[0])
        fields = {"nutrient": nutrient, "centre": ufl.SpatialCoordinate(domain.mesh)}
        writer.write(pf.steady_state(pf.Problem(domain, ends, mu=mu)), fields, time=mu)
    state = pf.steady_state(pf.graph.GraphProblem(path, {"a": 1, "c": -1}))
    writer.write(state, {"height": [0, 1, 4]})
