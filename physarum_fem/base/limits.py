"""Sizes past which input is refused, because a slip is likelier than a need."""

import os
from dataclasses import dataclass

from physarum_fem.errors import InputError


@dataclass(frozen=True)
class Limit:
    """A ceiling that an environment variable can move."""

    variable: str
    default: int
    unit: str

    def ceiling(self, scale: float = 1) -> float:
        """The limit in force. The default grows by a scale, such as the ranks that share a load."""
        try:
            return float(os.environ.get(self.variable, self.default * scale))
        except ValueError:
            raise InputError(f"{self.variable} must be a number.") from None

    def check(self, subject: str, amount: float, ranks: int = 1) -> None:
        """Refuse an amount past the limit."""
        ceiling = self.ceiling(ranks)
        if amount > ceiling:
            raise InputError(
                f"{subject} needs {amount:.3g} {self.unit}, over the limit of {ceiling:.3g}. "
                f"If that is meant, raise the limit with the environment variable {self.variable}."
            )


CELLS = Limit("PHYSARUM_MAX_CELLS", 20_000_000, "cells")
PIXELS = Limit("PHYSARUM_MAX_PIXELS", 200_000_000, "pixels")
LOADS = Limit("PHYSARUM_MAX_LOADS", 1_000_000, "loads")
STATES = Limit("PHYSARUM_MAX_STATES", 100_000, "saved states")
EXPRESSION_LENGTH = Limit("PHYSARUM_MAX_EXPRESSION_LENGTH", 20_000, "characters")
EXPRESSION_DEPTH = Limit("PHYSARUM_MAX_EXPRESSION_DEPTH", 150, "levels of nesting")
READING_TIME = Limit("PHYSARUM_MAX_READ_SECONDS", 10, "seconds")
READING_MEMORY = Limit("PHYSARUM_MAX_READ_GB", 1, "GB")
