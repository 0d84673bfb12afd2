"""Merton's jump diffusion: geometric Brownian motion with lognormal jumps, its drift compensated."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar, Literal

from workers.compiler.symbolic.expression import ONE, Vector, exp, maximum, select, sqrt, symbol
from workers.compiler.symbolic.program import Channel
from workers.finance.market_data.curves import (
    discounting_at,
    forward_volatility,
    mean_volatility,
    spread_by,
)
from workers.finance.models.base import (
    RARE,
    WIDE_VARIANCE,
    Facts,
    Needs,
    OneAsset,
    Volatilities,
    as_expressions,
    lognormal_share_beyond_reach,
)
from workers.schema.values import NonNegative, Rate
from workers.simulation.dynamics import Dynamics, Noise, Tick
from workers.simulation.schedule import MATURITY
from workers.simulation.schemes import apply_scheme
from workers.simulation.schemes.sde import Sde

_LEAST_CHANCE = 2.0**-33
"""No count of jumps that is rarer than this is ever drawn, since a uniform has 32 bits."""
_LARGEST_GROWTH = 100


class Merton(OneAsset):
    described_as: ClassVar[str] = "a merton model"
    tail_channels: ClassVar[tuple[str, ...]] = ("brownian", "jump count", "jump total", "jump size")

    kind: Literal["merton"]
    volatility: Volatilities
    jump_rate: NonNegative
    jump_mean: Rate
    jump_std: NonNegative

    def has_far_tails(self, maturity: float) -> bool:
        jumps, mean, std = self.jump_rate * maturity, self.jump_mean, self.jump_std
        variance = self.whole_volatility(maturity) ** 2 * maturity
        may_multiply = mean + 3 * std > 1  # a jump can then triple the asset
        return variance > WIDE_VARIANCE or (jumps > 0 and (jumps < RARE or may_multiply))

    def unreachable_share(self, maturity: float) -> float:
        """Weighted by the asset, jumps come at their rate times their mean factor."""
        jumps, growth = self.jump_rate * maturity, self.jump_mean + self.jump_std * self.jump_std / 2
        weighted_jumps = jumps * math.exp(min(growth, _LARGEST_GROWTH))
        count, chance = 0, math.exp(-jumps)
        reached = weighted_chance = math.exp(-weighted_jumps)
        while count < jumps or chance * jumps / (count + 1) > _LEAST_CHANCE:
            count += 1
            chance *= jumps / count
            weighted_chance *= weighted_jumps / count
            reached += weighted_chance
        volatility = mean_volatility(self.volatility, maturity)
        diffusion = lognormal_share_beyond_reach(volatility * volatility * maturity)
        return max(1 - reached, diffusion)

    def whole_volatility(self, maturity: float) -> float:
        jumps = self.jump_rate * (self.jump_mean * self.jump_mean + self.jump_std * self.jump_std)
        volatility = mean_volatility(self.volatility, maturity)
        return math.sqrt(volatility * volatility + jumps)

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        spot, jump_rate, mean, std = as_expressions(
            self.spot, self.jump_rate, self.jump_mean, self.jump_std
        )
        s, one = symbol("S"), ((ONE,),)
        drift = (self.carry() - jump_rate * (exp(mean + std * std / 2) - 1)) * s
        diffusion = forward_volatility(self.volatility) * s
        sde = Sde((s,), (spot,), (drift,), ((diffusion,),), one, one, discounting_at(self.rate))
        between = apply_scheme(needs.scheme, sde)

        def noise(state: Vector, tick: Tick) -> Noise:
            size = tick.jumps * mean + sqrt(tick.jumps) * std * Channel("jump size")[tick.row]
            return Noise(between.noise(state, tick).dw, (size,))

        def jump(state: Vector, noise: Noise) -> Vector:
            (x,), (size,) = state, noise.more
            return (x + size if between.exact else x * exp(size),)

        jumps_spread = select(jump_rate > 0, std * sqrt(maximum(jump_rate * MATURITY, 1)), 0)
        share = spread_by(self.volatility, MATURITY) / (jumps_spread + 1e-100)
        return replace(between, noise=noise, jump=jump, jump_rate=jump_rate, gaussian_share=share)
