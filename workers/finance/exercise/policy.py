"""The observer that holds the option: it follows the policy, and hedges by the same surface.

The hedge's gains M are a martingale. So with Z the discounted payoff, Z - M at the policy's stopping
time has the mean of Z there and far less variance, and the largest Z - M over all dates has a mean
that no policy can beat (Rogers, 2002; Haugh and Kogan, 2004; Belomestny, Bender, Schoenmakers, 2009).
"""

from __future__ import annotations

from dataclasses import dataclass, field

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ONE, ZERO, Expr, Vector, lookup, select, sqrt
from workers.finance.exercise.shocks import shock
from workers.finance.exercise.surface import SLOT, Surface
from workers.finance.models.base import Model
from workers.simulation.observers import SHIFT, Observer, Stride, at


@dataclass(frozen=True)
class PolicyObserver(Observer):
    """Decides whether to exercise at the start of each step.

    It remembers whether it still holds the option, Z - M at exercise, M, and the largest Z - M so far.
    """

    model: Model
    surface: Surface
    symbols: Vector = field(default_factory=lambda: tuple(ex.symbol("policy") for _ in range(4)))

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return ONE, ZERO, ZERO, ex.constant(-1e300)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        (holding, taken, gains, best), surface = memory, self.surface
        dynamics, tick = stride.dynamics, stride.tick
        state = tuple(stride.start[x] for x in dynamics.coordinates)
        move = shock(self.model, dynamics, state, tick, stride.noise)
        moneyness, value, gain, noise = ex.substitute(
            (surface.moneyness, surface.value, surface.gain(move), surface.premium_noise(move)),
            stride.start | {SLOT: lookup("slot", tick.row, "int")},
        )
        # A boundary fitted on dates D apart lies SHIFT sqrt(D) volatilities short of the continuous
        # one. With dates closer together than the training grid's, part of that is made up.
        wait = ex.maximum(lookup("wait", tick.row), tick.h)
        sooner = ex.maximum(sqrt(lookup("trained wait", tick.row)) - sqrt(wait), 0)
        value = value + noise * (SHIFT * sooner / sqrt(tick.h))
        discount = at(dynamics.discounting.to_today(tick.time), stride.start)
        net = discount * moneyness - gains
        allowed = (lookup("exercisable", tick.row) > 0) & (moneyness > 0)
        exercised = allowed & (value < moneyness) & (holding > 0)
        return (
            select(exercised, 0, holding),
            select(exercised, net, taken),
            gains + discount * gain,
            select(allowed & (net > best), net, best),
        )

    def bounds(self, discount: Expr) -> tuple[Expr, Expr]:
        """The lower and the upper bound on the price, as outputs at maturity."""
        holding, taken, gains, best = self.symbols
        net = discount * ex.maximum(self.surface.moneyness, 0) - gains
        return select(holding > 0, net, taken), ex.maximum(best, net)
