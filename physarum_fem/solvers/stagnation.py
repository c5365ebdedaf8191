"""The one test of whether an iteration has stopped making progress."""

import math


class Stagnation:
    """Measures how long an iteration has gone without progress. Not collective.

    Progress is a new low of the residual or of the free energy, or whatever the caller reports.

    Args:
        patience: how long it may go without, in iterations or in any other unit of `duration`.
        factor: a new low of the residual counts if it is below the last one times this.
        energy_gain: one of the free energy counts if it is lower by this fraction of the power.
        rise: a residual that passes all since its last low by this factor counts too. The iteration
            is then leaving a saddle.

    Attributes:
        least: the last low of the residual that counted.
        idle: the duration since the last progress.
    """

    def __init__(
        self,
        patience: float,
        factor: float = 0.99,
        energy_gain: float = 1e-10,
        rise: float = math.inf,
    ) -> None:
        self._rise = rise
        self._highest = math.inf
        self._patience = patience
        self._factor = factor
        self._energy_gain = energy_gain
        self._energy = math.inf
        self.least = math.inf
        self.idle = 0.0

    @property
    def has_stalled(self) -> bool:
        """Whether the patience has run out."""
        return self.idle > self._patience

    def record(self, residual: float = math.inf, duration: float = 1.0) -> None:
        """Take the next iteration."""
        self.idle += duration
        if residual < self._factor * self.least:
            self.restart(residual)
        elif residual > self._rise * self._highest:
            self._highest = residual
            self.restart()

    def record_energy(self, energy: float, power: float) -> None:
        """Take the free energy of that iteration too. It may be NaN."""
        if energy < self._energy - self._energy_gain * power:
            self._energy = energy
            self.restart()

    def restart(self, residual: float | None = None) -> None:
        """Report progress, and perhaps a residual against which to measure from now on."""
        self.idle = 0.0
        if residual is not None:
            self.least = self._highest = residual
