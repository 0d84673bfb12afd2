"""Geometric Brownian motions with jumps, their drifts compensated. Assets jump independently."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from workers.compiler.symbolic.expression import Expr, maximum, minimum, select, sqrt
from workers.finance.market_data.curves import mean_volatility, spread_by
from workers.finance.models import jump_laws
from workers.finance.models.assets import one_or_each
from workers.finance.models.base import WIDE_VARIANCE, Facts, Needs
from workers.finance.models.gbm import Lognormal
from workers.finance.models.jump_laws import ExponentialJumps, JumpLaw, NormalJumps, with_laws
from workers.schema.values import NonNegative, Number, Positive, Rate
from workers.simulation.dynamics import Dynamics
from workers.simulation.schedule import MATURITY


class JumpDiffusion(Lognormal):
    tail_channels: ClassVar[tuple[str, ...]] = ("brownian", *jump_laws.CHANNELS)

    jump_rate: one_or_each(NonNegative)  # type: ignore[valid-type]

    def laws(self) -> list[JumpLaw]:
        """That of each asset."""
        raise NotImplementedError

    def carries(self) -> tuple[Expr, ...]:
        pairs = zip(super().carries(), self.laws(), strict=True)
        return tuple(carry - law.compensation() for carry, law in pairs)

    def has_far_tails(self, maturity: float) -> bool:
        is_wide = self.whole_volatility(maturity) ** 2 * maturity > WIDE_VARIANCE
        return is_wide or any(law.has_far_tails(maturity) for law in self.laws())

    def unreachable_share(self, maturity: float) -> float:
        of_jumps = (law.unreachable_share(maturity) for law in self.laws())
        return max(super().unreachable_share(maturity), *of_jumps)

    def whole_volatility(self, maturity: float) -> float:
        own = (mean_volatility(volatility, maturity) for volatility in self.each("volatility"))
        pairs = zip(own, self.laws(), strict=True)
        return max(math.sqrt(sigma * sigma + law.rate * law.moments[1]) for sigma, law in pairs)

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        shares = []
        for volatility, law in zip(self.each("volatility"), self.laws(), strict=True):
            of_jumps = select(law.rate > 0, law.spread() * sqrt(maximum(law.rate * MATURITY, 1)), 0)
            shares.append(spread_by(volatility, MATURITY) / (of_jumps + 1e-100))
        dynamics = with_laws(super().dynamics(needs, facts), self.laws())
        return replace(dynamics, gaussian_share=minimum(*shares))


class Merton(JumpDiffusion):
    described_as: ClassVar[str] = "a merton model"
    jump_keys: ClassVar[tuple[str, ...]] = ("jump_rate", "jump_mean", "jump_std")
    asset_keys: ClassVar[tuple[str, ...]] = (*Lognormal.asset_keys, *jump_keys)

    kind: Literal["merton"]
    jump_mean: one_or_each(Rate)  # type: ignore[valid-type]
    jump_std: one_or_each(NonNegative)  # type: ignore[valid-type]

    def laws(self) -> list[JumpLaw]:
        return [NormalJumps(*own) for own in zip(*map(self.each, self.jump_keys), strict=True)]


class Kou(JumpDiffusion):
    described_as: ClassVar[str] = "a kou model"
    jump_keys: ClassVar[tuple[str, ...]] = ("jump_rate", "up_probability", "up_decay", "down_decay")
    asset_keys: ClassVar[tuple[str, ...]] = (*Lognormal.asset_keys, *jump_keys)
    tail_channels: ClassVar[tuple[str, ...]] = (*JumpDiffusion.tail_channels, "jump side")

    kind: Literal["kou"]
    up_probability: one_or_each(Annotated[Rate, Field(ge=0, le=1)])  # type: ignore[valid-type]
    up_decay: one_or_each(Annotated[Number, Field(gt=1)])  # type: ignore[valid-type]
    down_decay: one_or_each(Positive)  # type: ignore[valid-type]

    def _laws(self) -> list[ExponentialJumps]:
        return [ExponentialJumps(*own) for own in zip(*map(self.each, self.jump_keys), strict=True)]

    def laws(self) -> list[JumpLaw]:
        return [*self._laws()]

    def has_power_tails(self, maturity: float) -> bool:
        return any(law.has_power_tails() for law in self._laws())
