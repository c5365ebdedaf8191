"""Observed orders of convergence, and Richardson's extrapolation."""

import math
from collections.abc import Sequence

# Differences below this share of the values are the solver's noise.
NOISE = 2e-6
# An order below this would multiply the last difference by more than ten.
LEAST_ORDER = 0.14


def observed_orders(sizes: Sequence[float], errors: Sequence[float | None]) -> list[float | None]:
    """The slope of ln error against ln h from each level to the next; None for the first."""
    orders: list[float | None] = [None]
    for level in range(1, len(sizes)):
        coarse, fine = errors[level - 1], errors[level]
        ratio = math.log(sizes[level - 1] / sizes[level])
        orders.append(math.log(coarse / fine) / ratio if coarse and fine and ratio else None)
    return orders


def extrapolate(sizes: Sequence[float], values: Sequence[float]) -> float | None:
    """The limit that the last three values point to, or None if they do not close in on one."""
    first, second = values[-2] - values[-3], values[-1] - values[-2]
    if max(abs(first), abs(second)) <= NOISE * abs(values[-1]):
        return values[-1]
    ratio = math.sqrt(sizes[-3] / sizes[-1])
    if first * second <= 0 or first / second < ratio**LEAST_ORDER:
        return None
    return values[-1] + second / (first / second - 1)
