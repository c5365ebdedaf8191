"""The base classes of the problems and the states that users hold.

A problem wraps a `Discretisation`, and a state wraps a `Solution`. Other modules reach those only
through the functions at the end of this module.
"""

import math
from abc import abstractmethod
from typing import Any, Self

from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.grids import Fields, Grid
from physarum_fem.capabilities import Features
from physarum_fem.discrete.discretisation import Discretisation
from physarum_fem.discrete.system import Solution, Status
from physarum_fem.errors import FrozenError, InputError, each_once, suggestion
from physarum_fem.inputs.growth import GivenGrowth
from physarum_fem.plotting.display.notebook import Card, Shown
from physarum_fem.plotting.display.snapshot import Snapshot
from physarum_fem.solvers.linear.workspace import Workspace


class Model[StateType: "State[Any]", D: Discretisation](Shown):
    """The base class of `Problem` and `GraphProblem`. A problem does not change once it is made."""

    # Pairs of groups of arguments. A problem takes arguments from only one group of each pair.
    _EXCLUSIVE = (
        ({"mu"}, {"growth"}),
        ({"sources", "density", "deviation", "every_node"}, {"loads"}),
    )
    # Attributes that follow from the arguments, and may not be set either.
    _DERIVED: tuple[str, ...] = ()

    comm: MPI.Comm
    mu: float | None
    growth: GivenGrowth | None
    _discretisation: D
    _features: Features
    _arguments: dict[str, Any]
    _frozen: frozenset[str] = frozenset()

    def replace(self, **changes: Any) -> Self:
        """A new problem on the same mesh or graph, with some other arguments. Collective.

        A new `mu` replaces a `growth`, and new `sources` replace `loads`. The reverse holds too.

        Args:
            changes: any arguments of the problem's class, by name.

        Returns:
            A problem of the same class. This problem is left as it is.
        """
        for name in changes.keys() - self._arguments.keys():
            known = suggestion(name, self._arguments) or f" It has {', '.join(self._arguments)}."
            raise InputError(f"a problem has no argument '{name}'.{known}")
        stated = {k for k, v in changes.items() if not _is_none(v)}
        replaced: set[str] = set()
        for first, second in self._EXCLUSIVE:
            if first & stated:
                replaced |= second
            if second & stated:
                replaced |= first
        arguments = {k: v for k, v in self._arguments.items() if k not in replaced}
        # A user's subclass may have another signature, so its __init__ is not called.
        new = object.__new__(type(self))
        base = next(cls for cls in type(self).__mro__ if Model in cls.__bases__)
        with each_once(self._heard):
            base.__init__(new, **(arguments | changes))  # type: ignore[misc]
        vars(new).update({k: v for k, v in vars(self).items() if k not in vars(new)})
        return new

    __replace__ = replace

    def _freeze(self, **arguments: Any) -> None:
        """Record the arguments and the warnings of a new problem, and forbid changes to it."""
        with each_once() as heard:
            self._arguments = arguments
            self._heard = frozenset(heard)
        vars(self).update({k: v for k, v in arguments.items() if k not in vars(self)})
        self._frozen = frozenset({*arguments, "comm", *self._DERIVED})

    def __setattr__(self, name: str, value: object) -> None:
        self._require_own(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._require_own(name)
        super().__delattr__(name)

    def _require_own(self, name: str) -> None:
        if name in self._frozen:
            key = name if name in self._arguments else next(iter(self._arguments))
            raise FrozenError(
                f"a problem does not change, so its {name} cannot be set. "
                f"problem.replace({key}=...) gives a new one."
            )

    @abstractmethod
    def _state(self, solution: Solution, workspace: Workspace) -> StateType: ...

    def _card(self) -> Card:
        return source_card(self)

    def __repr__(self) -> str:
        discretisation = self._discretisation
        size = f"{discretisation.cell_count} {discretisation.unit}"
        return f"<{type(self).__name__} on {size}, {label(self)}>"


class State[ProblemType: Model[Any, Any]](Snapshot):
    """The conductance of a problem at one moment, with its pressure and flux.

    The solvers return its subclasses `MeshState` and `GraphState`, which hold the fields.

    Attributes:
        problem: the problem that was solved.
        time: the time, in the time unit in which delta is given. It is None for a steady state that
            was found without following the dynamics.
        status: "running", "converged", "reached_time" or "not_converged".
        power: the mean over the loads of the integral of D |grad p|^2. It is a rate times a
            pressure.
        total_conductance: the integral of D.
        free_energy: half the power plus the metabolic cost, in the unit of the power. It is None if
            the law has no free energy.
        residual: the relative distance from a steady state that the solver measures.
        modes: the number of random combinations that approximated the variation of the loads, or
            None if there was no approximation.
        linear_solves, factorisations, krylov_iterations: the work of the run so far. A multigrid
            set-up counts as a factorisation.

    Example:
        >>> import physarum_fem as pf
        >>> problem = pf.graph.GraphProblem(pf.graph.ring([2.0, 3.0]), {"source": 1, "sink": -1})
        >>> state = pf.steady_state(problem)
        >>> state.status, state.time, round(state.power, 4)
        ('converged', None, 2.0)
    """

    def __init__(self, problem: ProblemType, flow: Solution, workspace: Workspace) -> None:
        # The argument keeps its released name.
        solution = flow
        self.problem = problem
        self._solution = solution
        self.time = solution.time
        self.status: Status = solution.status
        self.power = solution.power
        self.free_energy = None if math.isnan(solution.free_energy) else solution.free_energy
        self.total_conductance = solution.total_conductance
        self.residual = solution.residual
        self.modes = solution.modes
        self.linear_solves = workspace.linear_solves
        self.factorisations = workspace.factorisations
        self.krylov_iterations = workspace.krylov_iterations

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "_flow" in attributes:
            # The pickles of the release a46a928 have other names for these two.
            fields = dict(vars(attributes.pop("_flow")))
            fields["state_variable"] = fields.pop("tissue")
            attributes["_solution"] = Solution(**fields)
        vars(self).update(attributes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.status}, time={self.time}, power={self.power:.8g}>"

    def _edited_conductance(self) -> FloatArray | None:
        """D on each element, if the user has changed it in place. Collective."""
        return None

    def _fields(self) -> tuple[MPI.Comm, Grid, Fields]:
        discretisation = discretisation_of(self.problem)
        return self.problem.comm, discretisation.grid(), discretisation.fields(self._solution)

    def _card(self) -> Card:
        problem = self.problem
        discretisation = discretisation_of(self.problem)
        figures: dict[str, object] = {
            "status": self.status.replace("_", " "),
            "time": self.time,
            "power": self.power,
            "free energy": self.free_energy,
            "residual": f"{self.residual:.1e}",
            discretisation.unit: discretisation.cell_count,
            "random combinations": self.modes,
            "linear solves": self.linear_solves,
        }
        title = caption(label(problem), self.time, self.power)
        return Card(*self._fields()[1:], title, figures, spans_decades(problem))


class StoredState(Snapshot):
    """The base class of a state that was read from a file, and so has no problem."""

    @abstractmethod
    def _solution_for(self, discretisation: Discretisation) -> Solution:
        """The state in the arrays of a problem, as a start for that problem. Collective."""


def _is_none(value: object) -> bool:
    return value is None or (isinstance(value, tuple | list | dict) and not value)


def discretisation_of[D: Discretisation](problem: Model[Any, D]) -> D:
    """The discretisation that a problem wraps."""
    return problem._discretisation  # noqa: SLF001


def features_of(problem: Model[Any, Any]) -> Features:
    """The features of a problem, by which `physarum_fem.capabilities` accepts or refuses it."""
    return problem._features  # noqa: SLF001


def warnings_of(problem: Model[Any, Any]) -> frozenset[str]:
    """The warnings that were given as a problem was made."""
    return problem._heard  # noqa: SLF001


def solution_of(state: State[Any]) -> Solution:
    """The solution that a state wraps."""
    return state._solution  # noqa: SLF001


def stored_solution(state: StoredState, problem: Model[Any, Any]) -> Solution:
    """A state from a file, in the arrays of a problem. Collective."""
    return state._solution_for(discretisation_of(problem))  # noqa: SLF001


def edited_conductance(state: State[Any]) -> FloatArray | None:
    """A state's D on each element, if the user has changed it in place. Collective."""
    return state._edited_conductance()  # noqa: SLF001


def state_of[S: State[Any]](problem: Model[S, Any], solution: Solution, workspace: Workspace) -> S:
    """A solution of a problem, as the state that users see."""
    return problem._state(solution, workspace)  # noqa: SLF001


def source_card(problem: Model[Any, Any]) -> Card:
    """The notebook display of a problem: its mesh or graph, with its sources. Collective."""
    discretisation = discretisation_of(problem)
    grid = discretisation.grid()
    figures: dict[str, object] = {
        "model": label(problem),
        discretisation.unit: discretisation.cell_count,
    }
    figures["point sources"] = len(grid.markers) or None
    title = f"{discretisation.cell_count} {discretisation.unit}"
    return Card(grid, Fields({"density": discretisation.mean_density()}, {}), title, figures)


def spans_decades(problem: Model[Any, Any]) -> bool:
    """Whether the tubes differ by orders of magnitude, so that a plot needs a logarithmic scale."""
    return (problem.mu or 1) > 1


def caption(label: str, time: float | None, power: float) -> str:
    """The title of a state's picture."""
    when = "" if time is None else f",  t = {time:.4g}"
    return f"{label}{when},  power = {power:.6g}"


def label(problem: Model[Any, Any]) -> str:
    """The model in a few characters, for the title of a picture."""
    if problem.mu is None:
        shown = isinstance(problem.growth, str) and len(problem.growth) <= 40
        return f"growth = {problem.growth}" if shown else "own growth"
    lengths = {name: getattr(problem, name, None) for name in ("width", "leak")}
    stated = {"\N{GREEK SMALL LETTER MU}": problem.mu} | {k: v for k, v in lengths.items() if v}
    return ",  ".join(f"{name} = {value:g}" for name, value in stated.items())
