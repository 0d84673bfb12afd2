"""Geometric Brownian motion, for one asset or several."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Literal

from workers.compiler.symbolic.matrices import diagonal
from workers.finance.market_data.curves import (
    discounting_at,
    forward_volatility,
    is_ever_zero,
    mean_volatility,
)
from workers.finance.models.assets import Assets, one_or_each
from workers.finance.models.base import (
    WIDE_VARIANCE,
    Facts,
    Needs,
    Volatilities,
    lognormal_share_beyond_reach,
)
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import apply_scheme
from workers.simulation.schemes.sde import Sde


class Lognormal(Assets):
    """Assets that are geometric Brownian motions, but for any jumps."""

    volatility: one_or_each(Volatilities)  # type: ignore[valid-type]

    def _largest_variance(self, maturity: float) -> float:
        largest = max(mean_volatility(own, maturity) for own in self.each("volatility"))
        return largest * largest * maturity

    def has_far_tails(self, maturity: float) -> bool:
        return self._largest_variance(maturity) > WIDE_VARIANCE

    def unreachable_share(self, maturity: float) -> float:
        return lognormal_share_beyond_reach(self._largest_variance(maturity))

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        s, volatilities = self.asset_symbols(), map(forward_volatility, self.each("volatility"))
        sde = Sde(
            s,
            self.each("spot"),
            tuple(carry * x for carry, x in zip(self.carries(), s, strict=True)),
            diagonal([sigma * x for sigma, x in zip(volatilities, s, strict=True)]),
            *self.correlation_and_root(needs, facts),
            discounting=discounting_at(self.rate),
            assets=len(s),
        )
        return apply_scheme(needs.scheme, sde)


class Gbm(Lognormal):
    described_as: ClassVar[str] = "a gbm model"

    kind: Literal["gbm"]

    def facts(self) -> Facts:
        facts = super().facts()
        is_quiet = any(map(is_ever_zero, self.each("volatility")))
        return replace(facts, degenerate=True) if is_quiet else facts
