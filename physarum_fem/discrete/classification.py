"""Which class of law a system has. The solvers choose their methods by these tests.

=====================  ==================================  =====================================
Test                   Laws                                What the solvers may assume
=====================  ==================================  =====================================
`has_convex_cost`      `PowerLaw` with mu <= 1             The steady state is the minimum of a
                                                           convex cost.
`has_concave_cost`     `PowerLaw` with mu > 1              An element that has almost decayed
                                                           goes on decaying.
`has_gradient_energy`  `WidthLaw`                          The state variable lies at the
                                                           vertices, and is smooth.
`has_general_law`      `GrowthLaw`, `RateLaw`, and any     Nothing. The dynamics may be stiff,
                       law that claims none of the above   blow up, die out or oscillate.
                       and is not a gradient flow
none of the four       any other gradient flow, such as    Only that the free energy falls.
                       `DiscreteTensorLaw`
=====================  ==================================  =====================================

Two further tests say how a law can be stepped in time: `has_implicit_law` and `has_coupled_law`.
The tests also tell mypy which protocol the law has. No test is collective.
"""

from typing import TypeGuard

from physarum_fem.capabilities import Feature, present
from physarum_fem.discrete.load_cases import LoadCases
from physarum_fem.discrete.schedule import Schedule
from physarum_fem.discrete.system import System
from physarum_fem.model.law import DiscreteLaw
from physarum_fem.model.protocols import CoupledLaw, GradientEnergyLaw, ImplicitLaw, PowerCostLaw

# Whether each class of law has each protocol. `isinstance` inspects every member of a protocol,
# which would take a noticeable part of a time step on a small problem.
_PROTOCOLS_OF_CLASSES: dict[tuple[type, type], bool] = {}


def has_power_cost(system: System[DiscreteLaw]) -> TypeGuard[System[PowerCostLaw]]:
    """Whether a steady flux is a critical point of the integral of delta |q|^(2 - mu)."""
    return _has_protocol(system.law, PowerCostLaw)


def has_convex_cost(system: System[DiscreteLaw]) -> TypeGuard[System[PowerCostLaw]]:
    """Whether the law has a power cost with mu <= 1."""
    return has_power_cost(system) and system.law.mu <= 1


def has_concave_cost(system: System[DiscreteLaw]) -> TypeGuard[System[PowerCostLaw]]:
    """Whether the law has a power cost with mu > 1."""
    return has_power_cost(system) and system.law.mu > 1


def has_gradient_energy(system: System[DiscreteLaw]) -> TypeGuard[System[GradientEnergyLaw]]:
    """Whether the free energy penalises gradients of the state variable."""
    return _has_protocol(system.law, GradientEnergyLaw)


def has_implicit_law(system: System[DiscreteLaw]) -> TypeGuard[System[ImplicitLaw]]:
    """Whether the law states its whole rate, and has a Jacobian for linearly implicit steps."""
    return _has_protocol(system.law, ImplicitLaw)


def has_coupled_law(system: System[DiscreteLaw]) -> TypeGuard[System[CoupledLaw]]:
    """Whether the state variable must be stepped together with the pressure."""
    return _has_protocol(system.law, CoupledLaw)


def has_general_law(system: System[DiscreteLaw]) -> bool:
    """Whether the law neither is a gradient flow nor has a gradient energy."""
    return not (system.law.traits.is_gradient_flow or has_gradient_energy(system))


def forcing_features(system: System[DiscreteLaw], stated: LoadCases | None) -> frozenset[Feature]:
    """The features of a problem that follow from its sources, its fixed pressures and the time.

    Args:
        stated: the load cases that the user has stated. The system has none if they act as one.
    """
    load_cases = system.load_cases
    schedule = Schedule() if system.schedule is None else system.schedule
    return present(
        {
            Feature.LOADS: load_cases is not None and not load_cases.is_normal,
            Feature.DEVIATIONS: load_cases is not None and load_cases.is_normal,
            Feature.EQUAL_LOADS: load_cases is None and stated is not None,
            Feature.VARYING_SOURCES: system.varies,
            Feature.VARYING_DELTA: schedule.coefficients is not None,
            Feature.VARYING_PRESSURES: schedule.pressures is not None,
            Feature.ROBIN: system.robin is not None,
            Feature.DIFFERENT_PRESSURES: system.inhomogeneous_dirichlet,
        }
    )


def _has_protocol(law: DiscreteLaw, protocol: type) -> bool:
    key = (type(law), protocol)
    if key not in _PROTOCOLS_OF_CLASSES:
        _PROTOCOLS_OF_CLASSES[key] = isinstance(law, protocol)
    return _PROTOCOLS_OF_CLASSES[key]
