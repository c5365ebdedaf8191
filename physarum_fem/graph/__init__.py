"""The graph model of Tero, Kobayashi and Nakagaki, its families, and its variational form."""

from physarum_fem.graph.families import (
    binary_tree,
    mesh_edges,
    ring,
    square_lattice,
    stencil_lattice,
    tee,
    triangular_lattice,
)
from physarum_fem.graph.files import read_graph
from physarum_fem.graph.network import Graph
from physarum_fem.graph.problem import GraphProblem, GraphState
from physarum_fem.graph.variational import (
    Maintenance,
    action,
    dirichlet_functional,
    free_energy,
    free_energy_gradient,
    gradient_flow,
    kirchhoff,
    lagrangian,
    power,
)

__all__ = [
    "Graph",
    "GraphProblem",
    "GraphState",
    "Maintenance",
    "action",
    "binary_tree",
    "dirichlet_functional",
    "free_energy",
    "free_energy_gradient",
    "gradient_flow",
    "kirchhoff",
    "lagrangian",
    "mesh_edges",
    "power",
    "read_graph",
    "ring",
    "square_lattice",
    "stencil_lattice",
    "tee",
    "triangular_lattice",
]
