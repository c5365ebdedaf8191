"""The least power that a steady flow must spend in walls. Everything is collective.

A speck of the flow can cost more there than all the rest, and yet be too small for the solvers.
"""

import math
from typing import Any

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, magnitude
from physarum_fem.base.parallel import largest, smallest, summed, total
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.ensemble import ROUNDING
from physarum_fem.solvers.system import Flow, System

# A wall has at least this many times the least delta. Walls are sought at heights so far apart.
LOWEST_WALL, HEIGHTS_APART = 1e3, 100
# What a flow spends in a wall is known only to about this share.
DOUBT = 2e-3
# The rooms with up to each share of the greatest net load are taken together, since a great flow
# through one wall would hide a speck at another.
SHARES = (1.0, 1e-4, 1e-8)


def unpaid(system: System[Any], flow: Flow) -> float:
    """A lower bound on the power that a steady flow lacks, for the loads that walls shut in."""
    medium, law, comm = system.medium, system.law, system.medium.comm
    if not isinstance(law, PowerLaw) or law.traits.steepness >= 2:
        return 0.0
    # On a graph, a very long edge is a wall too.
    heights = law.delta if medium.is_nodal else law.delta / (medium.weights * medium.steepest**2)
    lacking, lower = 0.0, smallest(comm, heights) * LOWEST_WALL
    while (height := smallest(comm, heights[heights > lower])) < math.inf:
        walls, lower = heights >= height, height * HEIGHTS_APART
        nets = _shut_in(system, walls)
        if (greatest := largest(comm, np.abs(nets))) > 0:
            for share in SHARES:
                signs = np.sign(nets) * (np.abs(nets) <= share * greatest)
                lacking = max(lacking, _lacking(system, flow, walls, signs))
    return lacking


def _shut_in(system: System[Any], walls: BoolArray) -> FloatArray:
    """For each unknown, the net load of its room, or zero if that has a given pressure.

    An unknown that only walls feel is a room by itself. If nested, it stands for a whole one.
    """
    medium, load = system.medium, system.load(0.0)
    nets = load * ~system.given
    if not medium.is_nodal:
        return nets * (medium.at_nodes(medium.basis.any(axis=0) & ~walls) == 0)
    rooms, kept = medium.restricted(~walls)
    count, labels = rooms.components
    net, size, given = (
        summed(medium.comm, np.bincount(labels, values[kept], count).astype(float))
        for values in (load, np.abs(load), system.given)
    )
    nets[kept] = (net * (np.abs(net) > ROUNDING * size) * (given == 0))[labels]
    return nets


def _lacking(system: System[Any], flow: Flow, walls: BoolArray, signs: FloatArray) -> float:
    """The least power that takes the net loads out of the rooms with a sign, less what is spent."""
    medium, comm, mu = system.medium, system.medium.comm, system.law.traits.steepness
    # Kirchhoff's law equates this rate with the integral of flux x gradient of the signs.
    rate = abs(total(comm, system.load(0.0) * signs))
    sections = medium.weights * magnitude(medium.gradient(signs))
    faces = walls & (sections > 0)
    weights = medium.weights[faces]
    # The power if one element took it all. Only for mu < 1 is it cheaper to spread.
    alone = weights * system.law.delta[faces] * (rate / sections[faces]) ** (2 - mu)
    if not 0 < (least := smallest(comm, alone)) < math.inf:
        return 0.0
    if mu < 1:
        least /= total(comm, (least / alone) ** (1 / (1 - mu))) ** (1 - mu)
    spent = weights * (flow.speed * flow.slope)[faces]
    return least - (1 + DOUBT) * total(comm, spent)
