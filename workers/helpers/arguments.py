"""What the helpers share: checks of their arguments, and uniforms that can be inverted."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

Size = int | tuple[int, ...] | None
"""None for one sample, or the leading axes of many."""

BELOW_ONE = 1 - 2.0**-53


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def real(name: str, value: Any, least: float, strictly: bool = False) -> float:
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not least <= number < math.inf or (strictly and number == least):
        bound = f"{'above' if strictly else 'at least'} {least:g}"
        raise ValueError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def axes(rng: Any, size: Size) -> tuple[int, ...]:
    """The leading axes of a draw."""
    if not isinstance(rng, np.random.Generator):
        raise ValueError(f"the first argument must be the sampler's rng, not {rng!r:.60}.")
    given = () if size is None else size if isinstance(size, tuple | list) else (size,)
    return tuple(whole("size", length, 0) for length in given)


def uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Strictly inside (0, 1)."""
    return np.maximum(rng.random(shape), 2.0**-54)
