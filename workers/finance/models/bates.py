"""The model of Bates (1996): Heston's, with Merton's jumps in the asset."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar, Literal

from workers.compiler.symbolic.expression import Expr, Vector, select
from workers.finance.models import jump_laws
from workers.finance.models.base import Facts, Needs
from workers.finance.models.heston import StochasticVariance
from workers.finance.models.jump_laws import JumpLaw, NormalJumps, with_laws
from workers.schema.values import NonNegative, Rate
from workers.simulation.dynamics import Dynamics, Noise, Tick

_SHORTEST_STEP = 1e-14


class Bates(StochasticVariance):
    described_as: ClassVar[str] = "a bates model"
    tail_channels: ClassVar[tuple[str, ...]] = (*StochasticVariance.tail_channels, *jump_laws.CHANNELS)

    kind: Literal["bates"]
    jump_rate: NonNegative
    jump_mean: Rate
    jump_std: NonNegative

    @property
    def _law(self) -> NormalJumps:
        return NormalJumps(self.jump_rate, self.jump_mean, self.jump_std)

    def laws(self) -> list[JumpLaw]:
        return [self._law]

    def carry(self) -> Expr:
        return super().carry() - self._law.compensation()

    def has_far_tails(self, maturity: float) -> bool:
        return super().has_far_tails(maturity) or self._law.has_far_tails(maturity)

    def unreachable_share(self, maturity: float) -> float:
        return self._law.unreachable_share(maturity)

    def whole_volatility(self, maturity: float) -> float:
        own = super().whole_volatility(maturity)
        return math.sqrt(own * own + self.jump_rate * self._law.moments[1])

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        between = super().dynamics(needs, facts)
        if between.scheme == "exact" and needs.continuous:
            between = _with_empty_steps(between)
        return with_laws(between, self.laws())


def _with_empty_steps(exact: Dynamics) -> Dynamics:
    """A path with fewer jumps than its neighbours ends with empty steps, which must do nothing."""

    def lasting(tick: Tick) -> Tick:
        return replace(tick, h=select(tick.h > _SHORTEST_STEP, tick.h, _SHORTEST_STEP))

    def step(state: Vector, tick: Tick, noise: Noise) -> Vector:
        pairs = zip(exact.step(state, lasting(tick), noise), state, strict=True)
        return tuple(select(tick.h > 0, *pair) for pair in pairs)

    return replace(
        exact,
        noise=lambda state, tick: exact.noise(state, lasting(tick)),
        step=step,
        gaussian_step=step,
        loading=lambda state, time, tick, noise: exact.loading(state, time, lasting(tick), noise),
        merge=lambda first, second, tick: _without_bend(
            exact.merge(first, second, lasting(tick)), tick
        ),
    )


def _without_bend(merged: tuple[Noise, Vector], tick: Tick) -> tuple[Noise, Vector]:
    noise, bend = merged
    return noise, tuple(select(tick.h > 0, x, 0) for x in bend)
