"""Brownian motion with a drift, on a random clock: what variance gamma and NIG share."""

from __future__ import annotations

from collections.abc import Callable

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Vector, exp, log, sqrt
from workers.errors import Refused
from workers.finance.market_data.curves import discounting_at
from workers.finance.models.base import Needs, OneAsset
from workers.simulation.dynamics import Dynamics, Noise, Tick, brownian


class Subordinated(OneAsset):
    def clock_cumulants(self) -> tuple[Expr, Expr, Expr]:
        """The first three of the clock's advance in a year, as symbols."""
        raise NotImplementedError

    def drift_and_volatility(self) -> tuple[Expr, Expr]:
        """Those of the Brownian motion, by the random clock."""
        raise NotImplementedError

    def on_clock(self, needs: Needs, correction: Expr, advance: Callable[[Tick], Expr]) -> Dynamics:
        """`advance` draws the clock's step, and `correction` is the drift that mends the forward."""
        if needs.scheme not in ("auto", "exact"):
            raise Refused(f"method.scheme must be auto or exact for {self.described_as}.")
        (theta, sigma), drift = self.drift_and_volatility(), self.carry() + correction

        def noise(_: Vector, tick: Tick) -> Noise:
            elapsed = advance(tick)
            return Noise((sqrt(elapsed) * brownian(0)[tick.row],), (elapsed,))

        def step(state: Vector, tick: Tick, noise: Noise) -> Vector:
            return (
                state[0] + tick.during(drift) * tick.h + theta * noise.more[0] + sigma * noise.dw[0],
            )

        x, (mean, variance, _) = ex.symbol("log S"), self.clock_cumulants()
        return Dynamics(
            scheme="exact",
            coordinates=(x,),
            initial=(log(self.spot),),
            states={"S": exp(x)},
            assets=(exp(x),),
            discounting=discounting_at(self.rate),
            factors=1,
            noise=noise,
            step=step,
            gaussian_step=step,
            loading=lambda *_: ((ZERO,),),
            exact=True,
            diffusive=False,
            gaussian_share=sigma * sqrt(mean) / (abs(theta) * sqrt(variance) + 1e-100),
        )
