"""The variance gamma model of Madan, Carr and Chang (1998): Brownian motion on a gamma clock."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, exp, log, lookup
from workers.compiler.symbolic.program import Channel, Loop, Write
from workers.finance.models.base import RARE, WIDE_VARIANCE, Facts, Needs
from workers.finance.models.subordinated import Subordinated
from workers.schema.table import BadKey
from workers.schema.values import NonNegative, Rate
from workers.simulation.clocks import read
from workers.simulation.dynamics import Dynamics
from workers.simulation.schedule import MATURITY
from workers.streams.construction import bisections
from workers.streams.distributions import beta_odds, log_gamma

_CLOCK = Channel("gamma clock", law="written")


class VarianceGamma(Subordinated):
    described_as: ClassVar[str] = "a variance_gamma model"
    tail_channels: ClassVar[tuple[str, ...]] = (
        "brownian",
        "gamma total proposal",
        "gamma total test",
        "gamma total boost",
    )

    kind: Literal["variance_gamma"]
    volatility: NonNegative
    variance_rate: Annotated[Rate, Field(gt=0)]
    skew: Rate

    @model_validator(mode="after")
    def _has_a_mean(self) -> Self:
        if self.variance_rate * (self.skew + self.volatility**2 / 2) >= 1:
            raise BadKey(
                "variance_rate",
                "times (skew + volatility**2 / 2) must be below 1, or the asset has no mean.",
            )
        return self

    def step_tables(self, steps: int) -> dict[str, Any]:
        return {"bisections": bisections(steps)}

    def has_far_tails(self, maturity: float) -> bool:
        is_wide = self.whole_volatility(maturity) ** 2 * maturity > WIDE_VARIANCE
        return is_wide or maturity / self.variance_rate < RARE or self.has_power_tails(maturity)

    def has_power_tails(self, maturity: float) -> bool:
        """The variance is infinite once this product reaches 1/2."""
        return self.variance_rate * (self.skew + self.volatility * self.volatility) > 1 / 4

    def whole_volatility(self, maturity: float) -> float:
        return math.sqrt(self.volatility * self.volatility + self.skew * self.skew * self.variance_rate)

    def clock_cumulants(self) -> tuple[Expr, Expr, Expr]:
        nu = ex.wrap(self.variance_rate)
        return ex.ONE, nu, 2 * nu * nu

    def drift_and_volatility(self) -> tuple[Expr, Expr]:
        return ex.wrap(self.skew), ex.wrap(self.volatility)

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        nu, (theta, sigma) = ex.wrap(self.variance_rate), self.drift_and_volatility()
        correction = log(1 - nu * (theta + sigma * sigma / 2)) / nu
        dynamics = self.on_clock(needs, correction, lambda tick: _CLOCK[tick.row])
        return replace(dynamics, prelude=_gamma_bridge(nu, needs.maturity_moves))


def _gamma_bridge(nu: Expr, maturity_moves: bool) -> tuple[Loop, Loop]:
    """Loops that draw the gamma clock: its whole advance, then a beta share for each half.

    This is the bridge of Avramidis, L'Ecuyer and Tremblay (2003).
    """
    zero, shape = ex.constant(0, "int"), MATURITY / nu
    whole = Write(_CLOCK, zero, nu * exp(log_gamma(shape, "gamma total", 0, "one")))
    i = ex.symbol("index", "int")
    start, middle, end = (lookup("bisections", 3 * i + j, "int") for j in range(3))
    a, b, c = (read("time", row, maturity_moves) for row in (start, middle, end))
    lead = beta_odds((b - a) / nu, (c - b) / nu, "gamma share", middle)
    odds = abs(lead)
    larger = _CLOCK[start] / (1 + odds)
    halves = (
        Write(_CLOCK, start, ex.select(lead > 0, larger, larger * odds)),
        Write(_CLOCK, middle, ex.select(lead > 0, larger * odds, larger)),
    )
    return (
        Loop(ex.symbol("index", "int"), zero + 1, (), (whole,)),
        Loop(i, ex.parameter("steps", "int") - 1, (), halves),
    )
