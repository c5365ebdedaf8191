"""The probes of a case, whose values are columns of history.csv. Everything here is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from physarum_fem.case.schema import ProbeSection
from physarum_fem.errors import InputError, located, quiet
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.state import Model, State, discretisation_of, state_of


def probe_values(probes: Sequence[ProbeSection], state: State[Any]) -> dict[str, float]:
    """The value of each probe, by its name."""
    # `check_probes` has given the warnings about the probes' points.
    with quiet():
        return {probe.name: _value(probe, state) for probe in probes}


def check_probes(probes: Sequence[ProbeSection], problem: Model[Any, Any]) -> None:
    """Refuse a probe that does not suit a problem, by reading it on a state without any flow."""
    if not probes:
        return
    discretisation = discretisation_of(problem)
    system = discretisation.system_with_outlets
    resting = replace(system.decayed_solution(system.dirichlet_values), time=0.0)
    if discretisation.leak is not None:
        resting = discretisation.leak.without_outlets(resting)
    state = state_of(problem, resting, Workspace())
    for probe in probes:
        with located(f"probe '{probe.name}'"):
            if probe.outflow is None:
                _value(probe, state)
            else:
                discretisation.require_outlet(probe.outflow)


def probe_definitions(probes: Sequence[ProbeSection], earlier: Mapping[str, str]) -> dict[str, str]:
    """What each column of a run measures, after these probes join those of its earlier parts."""
    definitions = dict(earlier)
    for probe in probes:
        keys = probe.model_dump(mode="json", exclude={"name"}, exclude_none=True)
        text = ", ".join(f"{key} = {value}" for key, value in keys.items())
        if definitions.setdefault(probe.name, text) != text:
            raise InputError(
                f"the probe '{probe.name}' had {earlier[probe.name]}, and now has {text}. Give it "
                "a new name, so that its column in history.csv holds only one quantity."
            )
    return definitions


def _value(probe: ProbeSection, state: State[Any]) -> float:
    if probe.outflow is not None:
        return state.outflow(probe.outflow)
    assert probe.field is not None
    if probe.at is None:
        return state.integral(probe.field, probe.region)
    values = state.at(probe.at)
    if probe.field == "flux_rms":
        return float(np.linalg.norm(values.get("flux_rms", values["flux"])))
    value = values[probe.field]
    return float(np.linalg.norm(value) if probe.field == "flux" else value)
