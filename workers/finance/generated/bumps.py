"""How far a finite difference may move a number of a user's formulas, which have no declared bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from workers.compiler.symbolic.evaluation import evaluate_arrays
from workers.compiler.symbolic.expression import Vector
from workers.finance.generated.blueprint import Blueprint
from workers.finance.ladders import Ladders, columns_for
from workers.finance.paths import Variant
from workers.finance.pieces import Piece

_TO_AN_EXIT, _TO_A_BARRIER = 0.08, 0.5
"""The share of the way there that a default bump may go. A domain may be far smaller than a path's
spread, and its solution bends within it."""
_HALVINGS = 40


@dataclass(frozen=True)
class BumpLimits:
    blueprint: Blueprint
    values: Mapping[str, Any]
    ladders: Ladders
    gaps: Vector
    """What is positive on the near side of each barrier or exit."""

    def _at_start(self, formulas: Vector, key: str, bump: float) -> np.ndarray:
        values, ladders = Piece(Variant(), key, bump).bumped(self.values, self.ladders)
        start = self.blueprint.at_time_zero(values)
        return evaluate_arrays(formulas, {**start, **columns_for(ladders, formulas)})

    @cached_property
    def _sides(self) -> np.ndarray:
        """The sign of each gap before any bump."""
        return np.asarray(np.sign(self._at_start(self.gaps, "", 0.0)))

    def _crosses(self, key: str, bump: float) -> bool:
        return bool((self._sides * np.sign(self._at_start(self.gaps, key, bump)) < 0).any())

    def allows(self, key: str, bump: float) -> bool:
        """Whether the start stays on its side of each barrier, and no jump's rate turns negative."""
        if key not in self.values:  # an entry of market data
            return True
        rates = self.blueprint.dynamics.jump_rates
        if rates and (self._at_start(rates, key, bump) < 0).any():
            return False
        return not (self.gaps and self._crosses(key, bump))

    def reach(self, key: str) -> float:
        """The largest default bump."""
        if not self.gaps or key not in self.values:
            return math.inf
        size = 2 * (abs(self.values[key]) or 1.0)
        bumps = [size / 2**k for k in range(_HALVINGS)]
        crossing = [x for x in bumps if self._crosses(key, x) or self._crosses(key, -x)]
        stops = any(o.stops for o in self.blueprint.claim.observers)
        return min(crossing, default=math.inf) / 2 * (_TO_AN_EXIT if stops else _TO_A_BARRIER)
