"""Heston's model: dS = (r - q) S dt + sqrt(V) S dW1, dV = kappa (theta - V) dt + xi sqrt(V) dW2."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ONE, ZERO, sqrt
from workers.errors import Refused
from workers.finance.market_data.curves import discounting_at
from workers.finance.models.base import RARE, WIDE_VARIANCE, Facts, Needs, OneAsset, as_expressions
from workers.finance.models.heston_exact import ExactHeston
from workers.schema.values import Correlation, NonNegative
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import apply_scheme
from workers.simulation.schemes.sde import Sde


@dataclass(frozen=True, kw_only=True)
class HestonFacts(Facts):
    noisy: bool
    """Whether the variance is random at all."""
    above_one_degree: bool
    """Whether its chi-square law has clearly more than one degree of freedom."""
    feller: bool
    """Whether it stays above zero: 2 kappa theta >= xi^2."""


class StochasticVariance(OneAsset):
    """An asset that follows Heston's equations, but for any jumps."""

    adapts_to_payoff: ClassVar[bool] = True
    tail_channels: ClassVar[tuple[str, ...]] = ("brownian", "variance proposal", "variance boost")

    variance: NonNegative
    mean_reversion: NonNegative
    long_variance: NonNegative
    vol_of_variance: NonNegative
    correlation: Correlation

    def facts(self) -> HestonFacts:
        noise = self.vol_of_variance * self.vol_of_variance
        pull = 4 * self.mean_reversion * self.long_variance
        return HestonFacts(
            noisy=noise > 1e-12, above_one_degree=pull > 1.1 * noise, feller=pull >= 2 * noise
        )

    def default_steps(self, maturity: float, scheme: str) -> int:
        """Keep steps short beside the variance's pace, or their corrections say nothing of the bias."""
        pace = max(self.mean_reversion / 2, self.vol_of_variance)
        return min(max(1, math.ceil(pace * maturity)), 256) if scheme == "auto" else 1

    def has_far_tails(self, maturity: float) -> bool:
        kappa, xi = self.mean_reversion, self.vol_of_variance
        supply = self.variance + kappa * self.long_variance * maturity
        comes_in_bursts = 2 * supply < RARE * xi * xi * maturity
        is_wide = max(self.variance, self.long_variance) * maturity > WIDE_VARIANCE
        return is_wide or comes_in_bursts or self.has_power_tails(maturity)

    def has_power_tails(self, maturity: float) -> bool:
        memory = maturity / (1 + self.mean_reversion * maturity)  # how long a shock to V lasts
        return self.vol_of_variance * memory * (1 + self.correlation) > 1

    def whole_volatility(self, maturity: float) -> float:
        pull = self.mean_reversion * maturity
        return math.sqrt((2 * self.variance + pull * self.long_variance) / (2 + pull))

    def greek(self, name: str) -> tuple[str, float] | None:
        if name == "vega":  # in the initial volatility
            return "model.variance", 2 * math.sqrt(self.variance)
        return super().greek(name)

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        assert isinstance(facts, HestonFacts)
        if needs.scheme == "exact" and not facts.noisy:
            raise Refused("method.scheme exact needs model.vol_of_variance above 1e-6. Use auto.")
        spot, variance, kappa, theta, xi, rho = as_expressions(
            *(self.spot, self.variance, self.mean_reversion, self.long_variance),
            *(self.vol_of_variance, self.correlation),
        )
        carry, discounting = self.carry(), discounting_at(self.rate)
        # A truncated variance barely couples once it can reach zero, and missing Lévy areas
        # spoil the coupling of a jump in the payoff or its slope.
        exact_is_best = not facts.feller or (needs.sharp and not needs.continuous)
        if needs.scheme == "exact" or (needs.scheme == "auto" and facts.noisy and exact_is_best):
            kappa = ex.maximum(kappa, 1e-6)
            exact = ExactHeston(
                spot, variance, kappa, theta, xi, rho, carry, discounting, facts.above_one_degree
            )
            is_watched = needs.continuous or self.cash_dividends is not None
            return exact.watched() if is_watched else exact.at_fixings(needs.path_dependent)
        s, v = ex.symbol("S"), ex.symbol("V")
        volatility = sqrt(ex.maximum(v, 0))
        sde = Sde(
            states=(s, v),
            initial=(spot, variance),
            drift=(carry * s, ZERO),
            diffusion=((volatility * s, ZERO), (ZERO, xi * volatility)),
            correlation=((ONE, rho), (rho, ONE)),
            root=((ONE, ZERO), (rho, sqrt(1 - rho * rho))),
            discounting=discounting,
            reversion={1: (kappa, theta)},
        )
        return apply_scheme(needs.scheme, sde)


class Heston(StochasticVariance):
    described_as: ClassVar[str] = "a heston model"

    kind: Literal["heston"]
