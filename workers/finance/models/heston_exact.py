"""Heston's model with the variance drawn from its own law on the fine grid, and log S given that.

The coarse path sees every other variance. A step's noise is the increment of the asset's own
Brownian motion, then the variance at its start and its end, then the last fine step's normal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Matrix, Vector, exp, select, sqrt
from workers.compiler.symbolic.program import Channel
from workers.simulation.discounting import Discounting
from workers.simulation.dynamics import Dynamics, Noise, Tick, brownian
from workers.streams.distributions import log_gamma, log_uniform


@dataclass(frozen=True)
class ExactHeston:
    spot: Expr
    variance: Expr
    kappa: Expr
    theta: Expr
    xi: Expr
    rho: Expr
    carry: Expr
    discounting: Discounting
    above_one_degree: bool

    @property
    def apart(self) -> Expr:
        """The weight of the asset's own Brownian motion, which is independent of the variance."""
        return sqrt(1 - self.rho * self.rho)

    def next_variance(self, v: Expr, tick: Tick) -> Expr:
        """Draw the next variance: a scaled chi-square with d degrees of freedom, noncentral by c.

        Above one degree it is (Z + sqrt(c))^2 + chi2(d - 1). For any d it is a Poisson mixture, and
        conditioning on that Poisson process's first arrival E leaves chi2(d), plus, if 2 E < c,
        (Z + sqrt(c - 2 E))^2 + Z'^2. Either way the gamma variate has one shape for all samples.
        """
        kappa, xi, z = self.kappa, self.xi, brownian(1)[tick.row]
        decay = exp(-kappa * tick.h)
        scale = xi * xi / (4 * kappa) * (ex.tanh(kappa * tick.h / 2) * (1 + decay))  # 1 - decay
        d, c = 4 * kappa * self.theta / (xi * xi), v * (decay / scale)
        if self.above_one_degree:
            d, shifted = d - 1, (z + sqrt(c)) ** 2
        else:
            rest = c + 2 * log_uniform(Channel("variance arrival", law="uniform")[tick.row])
            second = Channel("variance second")[tick.row]
            shifted = ex.switch(rest, (z + sqrt(abs(rest))) ** 2 + second * second, 0)
        return scale * (2 * exp(log_gamma(ex.maximum(d / 2, 1e-12), "variance", tick.row)) + shifted)

    def noise(self, state: Vector, tick: Tick) -> Noise:
        z = brownian(0)[tick.row]
        return Noise((sqrt(tick.h) * z,), (state[1], self.next_variance(state[1], tick), z))

    def integral(self, noise: Noise, h: Expr) -> Expr:
        """A trapezoid of V, weighted to be exact when V follows its mean."""
        weight, (before, after, _) = ex.tanh(self.kappa * h / 2) / self.kappa, noise.more
        return weight * (before + after) + (self.theta * ex.maximum(h - 2 * weight, 0) + 1e-100)

    def with_variance(self, tick: Tick, noise: Noise) -> Expr:
        """The part of the step in log S that the variance's path decides."""
        (before, after, _), area = noise.more, self.integral(noise, tick.h)
        driven = (after - before + self.kappa * (area - self.theta * tick.h)) * (self.rho / self.xi)
        return tick.during(self.carry) * tick.h - area / 2 + driven

    def volatility(self, tick: Tick, noise: Noise) -> Expr:
        return sqrt(self.integral(noise, tick.h) * (1 / tick.h))

    def step(self, state: Vector, tick: Tick, noise: Noise) -> Vector:
        own = self.volatility(tick, noise) * self.apart * noise.dw[0]
        return state[0] + self.with_variance(tick, noise) + own, noise.more[1]

    def merge(self, first: Noise, second: Noise, tick: Tick) -> tuple[Noise, Vector]:
        # Weighting by volatility keeps the asset's noise nearly the same on both paths.
        a, b = self.integral(first, tick.h), self.integral(second, tick.h)
        p, q = sqrt(2 * a / (a + b)), sqrt(2 * b / (a + b))
        (x,), (y,) = first.dw, second.dw
        # The variance's bend within a step has no known law, so a fresh normal stands in for it.
        bend = sqrt(tick.h / 2) * Channel("variance bend")[tick.row]
        return _joined(first, second, p * x + q * y), ((q * x - p * y) / 2, bend)

    def loading(self, _state: Vector, _time: Expr, tick: Tick, noise: Noise) -> Matrix:
        volatility = self.volatility(tick, noise)
        return (volatility * self.apart, volatility * self.rho), (ZERO, volatility * self.xi)

    def watched(self) -> Dynamics:
        """Dynamics that are right at every point of the grid, for payoffs that watch the whole path."""
        log_s, v = ex.symbol("log S"), ex.symbol("V")
        return Dynamics(
            scheme="exact",
            coordinates=(log_s, v),
            initial=(ex.log(self.spot), self.variance),
            states={"S": exp(log_s), "V": v},
            assets=(exp(log_s),),
            discounting=self.discounting,
            factors=1,
            noise=self.noise,
            step=self.step,
            gaussian_step=self.step,
            loading=self.loading,
            merge=self.merge,
            gaussian_share=self.apart,
        )

    def at_fixings(self, has_fixings: bool) -> Dynamics:
        """Dynamics that are right at fixings and maturity only, and couple far better.

        From one fixing to the next the asset's own noise is a single normal times the root of the
        integrated variance, so the paths differ by O(h). A smoothed last step integrates all of
        that normal out: the mixing formula of Romano and Touzi (1997).
        """

        def own(area: Expr, w: Expr, elapsed: Expr) -> Expr:
            return self.apart * sqrt(area / (elapsed + 1e-100)) * w

        def step(state: Vector, tick: Tick, noise: Noise) -> Vector:
            x, _, area, w, elapsed = state
            x += self.with_variance(tick, noise)
            pending = area + self.integral(noise, tick.h), w + noise.dw[0], elapsed + tick.h
            if not has_fixings:
                return x, noise.more[1], *pending
            settled = select(tick.fixing > 0, x + own(*pending), x)
            return settled, noise.more[1], *(select(tick.fixing > 0, 0, p) for p in pending)

        def mixed_step(state: Vector, tick: Tick, noise: Noise) -> Vector:
            spread = self.apart * sqrt(state[2] + self.integral(noise, tick.h))
            x = state[0] + self.with_variance(tick, noise) + spread * noise.more[2]
            return x, noise.more[1], ZERO, ZERO, ZERO

        whole = self.watched()
        (x, v), pending = whole.coordinates, tuple(ex.symbol("since fixing") for _ in range(3))
        asset = exp(x + own(*pending))
        return replace(
            whole,
            coordinates=(x, v, *pending),
            initial=whole.initial + (ZERO,) * 3,
            states={"S": asset, "V": v},
            assets=(asset,),
            step=step,
            gaussian_step=mixed_step,
            loading=lambda *at: (*self.loading(*at), *((ZERO, ZERO),) * 3),
            merge=lambda a, b, _: (_joined(a, b, a.dw[0] + b.dw[0]), (ZERO, ZERO)),
            mixes=True,
        )


def _joined(first: Noise, second: Noise, dw: Expr) -> Noise:
    return Noise((dw,), (first.more[0], *second.more[1:]))
