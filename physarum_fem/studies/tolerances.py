"""The tolerance of the solves in a study, which falls with the errors that the study measures.

An observed order is that of the mesh only if the solver's own error is far below the measured
error. The solver's error in a field is modelled as  C tolerance^a.  Unless the user states a
tolerance, each level gets one at which this is a small fraction of the level's least error. It is
never looser than the default of a single solve. Nothing here is collective.
"""

from typing import NamedTuple

from physarum_fem.solvers.options import Options

# The solver's error should be the first fraction of the least measured error, which changes an
# order by at most 0.03. A level is solved again only above the second fraction. They are round.
TARGET_SOLVER_ERROR_FRACTION = 0.02
MAX_SOLVER_ERROR_FRACTION = 0.06
# After a solve has failed, the tolerance is loosened by this round factor.
TOLERANCE_RETREAT_FACTOR = 30


class SolverErrorModel(NamedTuple):
    """The relative errors that are due to the solver.

    Attributes:
        factor, exponent: C and a, for the error of a field.
        power_factor: the usual error of the power, as a multiple of the tolerance.
        min_tolerance: the tightest tolerance that a study tries.
    """

    factor: float
    exponent: float
    power_factor: float
    min_tolerance: float


# C and a are rough fits to the largest errors that were measured against exact solutions, for
# mu from 0.2 to 1.5. The power factors are round estimates. With much smaller ones, orders would be
# fitted to the solver's error, and with much larger ones true orders would be hidden. Rounding
# stops many steady solves at 1e-12. A run in time takes about 25 times as many steps at 1e-10 as at
# its default.
STEADY_SOLVER_ERROR = SolverErrorModel(0.05, 0.5, power_factor=2.0, min_tolerance=1e-11)
TRANSIENT_SOLVER_ERROR = SolverErrorModel(0.15, 0.75, power_factor=0.2, min_tolerance=1e-10)


class LeastErrors(NamedTuple):
    """The least relative errors that a level must resolve. Each is infinite if there is none."""

    field: float
    power: float


class Tolerances:
    """The choice of the tolerances in one study.

    Args:
        options: those of a single solve, with the stated tolerance or else the default.
        is_stated: whether the user stated the tolerance, which is then kept.
        is_driven: whether fixed pressures drive a flow, or have a resistance.

    Attributes:
        loosest: the tolerance of the options.
    """

    def __init__(self, options: Options, *, is_stated: bool, is_driven: bool) -> None:
        is_steady = options.until is None
        self._model = STEADY_SOLVER_ERROR if is_steady else TRANSIENT_SOLVER_ERROR
        self._is_stated = is_stated
        # Such a power is the minimum of an energy, so its error is the square of that of a field.
        self._is_power_minimal = is_steady and not is_driven
        self.loosest = options.tolerance
        self._tightest = self.loosest if is_stated else self._model.min_tolerance

    def field_error(self, tolerance: float) -> float:
        """About the largest relative error that a field has at this tolerance."""
        return self._model.factor * tolerance**self._model.exponent

    def power_noise(self, tolerance: float) -> float:
        """The relative difference of powers that is put down to the solver, at this tolerance."""
        usual = self._model.power_factor * self.loosest
        return usual if self._is_stated else min(usual, self.field_error(tolerance))

    def wanted(self, errors: LeastErrors, fraction: float = TARGET_SOLVER_ERROR_FRACTION) -> float:
        """The tolerance at which the solver's error is a fraction of these errors."""
        model = self._model
        allowed = [fraction * min(error, 1.0) for error in errors]
        tolerances = [(error / model.factor) ** (1 / model.exponent) for error in allowed]
        if self._is_power_minimal:
            tolerances[1] = allowed[1] / model.power_factor
        # Two digits are easy to state again, and are the same on any number of ranks.
        rounded = float(f"{min(tolerances):.1e}")
        return min(max(rounded, self._tightest), self.loosest)

    def is_too_loose(self, tolerance: float, errors: LeastErrors) -> bool:
        """Whether a level with these errors should be solved again."""
        return self.wanted(errors, MAX_SOLVER_ERROR_FRACTION) < tolerance

    def retreat(self, failed: float) -> float:
        """A looser tolerance than one that was not reached. No tighter one is chosen again."""
        self._tightest = min(float(f"{TOLERANCE_RETREAT_FACTOR * failed:.1e}"), self.loosest)
        return self._tightest
