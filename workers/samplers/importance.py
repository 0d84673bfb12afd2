"""Finds a drift for importance sampling, by the cross-entropy method (Rubinstein and Kroese, 2004)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Trial = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Under a shift of the standardised Brownian ends: weighted payoffs, and those ends by motion."""

_RADII = (2, 4, 6, 8)
_ITERATIONS = 4


def find_shift(trial: Trial, factors: int) -> np.ndarray:
    """Moves towards the mean of the ends weighted by the payoff, and keeps the best shift seen."""
    shift = np.zeros(factors)
    axes = [np.ones(factors) / np.sqrt(factors), *(np.eye(factors) if factors > 1 else ())]
    wider = (sign * radius * axis for radius in _RADII for axis in axes for sign in (1, -1))
    values, ends = trial(shift)
    while not values.any():  # the event is too rare to show without a push
        if (further := next(wider, None)) is None:
            return np.zeros(factors)
        values, ends = trial(shift := further)
    best, least = shift, np.inf
    for iteration in range(_ITERATIONS + 1):
        size = np.abs(values)
        if not size.any():
            break
        size /= size.max()
        spread = (size * size).mean() / (size.mean() * size.mean())  # 1 + relative variance
        if spread < least:
            best, least = shift, spread
        if iteration < _ITERATIONS:
            shift = (ends * size).sum(axis=1) / size.sum()
            values, ends = trial(shift)
    return best
