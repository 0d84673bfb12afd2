"""The variance gamma model of Madan, Carr and Chang (1998): Brownian motion on a gamma clock."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Vector, exp, log, lookup, sqrt
from workers.compiler.symbolic.program import Channel, Loop, Write
from workers.errors import Refused
from workers.finance.market_data.curves import discounting_at
from workers.finance.models.base import RARE, WIDE_VARIANCE, Facts, Needs, OneAsset, as_expressions
from workers.schema.table import BadKey
from workers.schema.values import NonNegative, Rate
from workers.simulation.clocks import read
from workers.simulation.dynamics import Dynamics, Noise, Tick, brownian
from workers.simulation.schedule import MATURITY
from workers.streams.construction import bisections
from workers.streams.distributions import beta_odds, log_gamma

_CLOCK = Channel("gamma clock", law="written")


class VarianceGamma(OneAsset):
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

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        if needs.scheme not in ("auto", "exact"):
            raise Refused("method.scheme must be auto or exact for a variance_gamma model.")
        spot, sigma, nu, theta = as_expressions(
            self.spot, self.volatility, self.variance_rate, self.skew
        )
        drift = self.carry() + log(1 - nu * (theta + sigma * sigma / 2)) / nu

        def noise(_: Vector, tick: Tick) -> Noise:
            elapsed = _CLOCK[tick.row]
            return Noise((sqrt(elapsed) * brownian(0)[tick.row],), (elapsed,))

        def step(state: Vector, tick: Tick, noise: Noise) -> Vector:
            return (
                state[0] + tick.during(drift) * tick.h + theta * noise.more[0] + sigma * noise.dw[0],
            )

        x = ex.symbol("log S")
        return Dynamics(
            scheme="exact",
            coordinates=(x,),
            initial=(log(spot),),
            states={"S": exp(x)},
            assets=(exp(x),),
            discounting=discounting_at(self.rate),
            factors=1,
            noise=noise,
            step=step,
            gaussian_step=step,
            loading=lambda *_: ((ZERO,),),
            prelude=_gamma_bridge(nu, needs.maturity_moves),
            exact=True,
            diffusive=False,
            gaussian_share=sigma / (abs(theta) * sqrt(nu) + 1e-100),
        )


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
