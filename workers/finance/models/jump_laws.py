"""The laws of an asset's jumps. Their numbers are symbols within a model's `dynamics`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, select, sqrt
from workers.compiler.symbolic.program import Channel
from workers.finance.models.base import RARE
from workers.simulation.dynamics import Dynamics
from workers.simulation.jumps import AssetJumps, with_jumps
from workers.streams.distributions import log_uniform, sum_over_later

CHANNELS = ("jump count", "jump total", "jump size")
"""The draws whose extremes make those of the jumps."""
_LEAST_CHANCE = 2.0**-33
"""Nothing rarer than this is ever drawn, since a uniform has 32 bits."""
_LARGEST_GROWTH = 100


class JumpLaw(Protocol):
    """How often an asset jumps, and the law of the logarithm J of the factor."""

    @property
    def rate(self) -> Any: ...

    @property
    def moments(self) -> tuple[Any, Any, Any]:
        """The means of J, its square and its cube."""

    def compensation(self) -> Expr:
        """What the drift must lose: the rate times the mean of exp(J) - 1."""

    def total(self, count: Expr, row: Expr, number: int) -> Expr:
        """The sum of J over so many jumps."""

    def spread(self) -> Expr:
        """About the standard deviation of J."""

    def has_far_tails(self, maturity: float) -> bool: ...

    def unreachable_share(self, maturity: float) -> float:
        """The share of the asset's mean that comes from jumps too rare to be drawn."""


def with_laws(between: Dynamics, laws: Sequence[JumpLaw]) -> Dynamics:
    """The dynamics with independent jumps of each asset."""
    pairs = enumerate(zip(laws, between.assets, strict=True))
    return with_jumps(
        between, [AssetJumps(law.rate, law.total, i, s.op == "exp") for i, (law, s) in pairs]
    )


def _share_in_rare_counts(jumps: float, growth: float) -> float:
    """Weighted by the asset, jumps come at their rate times their mean factor, exp(growth)."""
    weighted_jumps = jumps * math.exp(min(growth, _LARGEST_GROWTH))
    count, chance = 0, math.exp(-jumps)
    reached = weighted_chance = math.exp(-weighted_jumps)
    while count < jumps or chance * jumps / (count + 1) > _LEAST_CHANCE:
        count += 1
        chance *= jumps / count
        weighted_chance *= weighted_jumps / count
        reached += weighted_chance
    return 1 - reached


@dataclass(frozen=True)
class NormalJumps:
    """Those of Merton (1976)."""

    rate: Any
    mean: Any
    std: Any

    @property
    def moments(self) -> tuple[Any, Any, Any]:
        square, variance = self.mean * self.mean, self.std * self.std
        return self.mean, square + variance, self.mean * (square + 3 * variance)

    def compensation(self) -> Expr:
        return ex.wrap(self.rate) * (ex.exp(self.mean + self.std * self.std / 2) - 1)

    def total(self, count: Expr, row: Expr, number: int) -> Expr:
        return (
            count * ex.wrap(self.mean)
            + sqrt(count) * ex.wrap(self.std) * Channel("jump size", number)[row]
        )

    def spread(self) -> Expr:
        return ex.wrap(self.std)

    def has_far_tails(self, maturity: float) -> bool:
        may_multiply = self.mean + 3 * self.std > 1  # a jump can then triple the asset
        return bool(self.rate > 0 and (self.rate * maturity < RARE or may_multiply))

    def unreachable_share(self, maturity: float) -> float:
        return _share_in_rare_counts(self.rate * maturity, self.mean + self.std * self.std / 2)


@dataclass(frozen=True)
class ExponentialJumps:
    """Those of Kou (2002): exponential, upwards or downwards."""

    rate: Any
    up_probability: Any
    up_decay: Any
    down_decay: Any

    @property
    def moments(self) -> tuple[Any, Any, Any]:
        p, up, down = self.up_probability, 1 / self.up_decay, -1 / self.down_decay
        first, second, third = (p * up**k + (1 - p) * down**k for k in (1, 2, 3))
        return first, 2 * second, 6 * third

    @property
    def _mean_gain(self) -> Any:
        return self.up_probability / (self.up_decay - 1) - (1 - self.up_probability) / (
            self.down_decay + 1
        )

    def compensation(self) -> Expr:
        return ex.wrap(self.rate * self._mean_gain)

    def total(self, count: Expr, row: Expr, number: int) -> Expr:
        """The first jump reads channels, so that Sobol points and probes reach it."""
        side, size = (Channel(name, number, "uniform")[row] for name in ("jump side", "jump size"))
        sums = []
        for term in (_upwards, _downwards):
            later = sum_over_later(count, f"jump {number}", row, term, self.up_probability)
            sums.append(term(side, size, self.up_probability) + later)
        net = sums[0] / ex.wrap(self.up_decay) - sums[1] / ex.wrap(self.down_decay)
        return select(ex.seldom(count > 0), net, 0)

    def spread(self) -> Expr:
        return sqrt(self.moments[1])

    def has_power_tails(self) -> bool:
        """The asset's fourth moment is infinite once the decay is down to 4."""
        return bool(self.rate > 0 and self.up_probability > 0 and self.up_decay < 5)

    def has_far_tails(self, maturity: float) -> bool:
        sides = (self.up_probability, 1 - self.up_probability)
        return self.has_power_tails() or any(0 < self.rate * maturity * p < RARE for p in sides)

    def unreachable_share(self, maturity: float) -> float:
        weighted_ups = self.rate * maturity * self.up_probability * self.up_decay / (self.up_decay - 1)
        too_large = -math.expm1(-weighted_ups * _LEAST_CHANCE ** (1 - 1 / self.up_decay))
        return max(too_large, _share_in_rare_counts(self.rate * maturity, math.log1p(self._mean_gain)))


def _upwards(side: Expr, size: Expr, probability: Expr) -> Expr:
    return ex.switch(probability - side, -log_uniform(size), 0)


def _downwards(side: Expr, size: Expr, probability: Expr) -> Expr:
    return ex.switch(probability - side, 0, -log_uniform(size))
