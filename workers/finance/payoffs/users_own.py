"""What formulas and scripts share: their parameters, their names, and the functions of a path."""

from __future__ import annotations

from typing import ClassVar, Self

from pydantic import Field

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import TIME, Expr
from workers.compiler.symbolic.formula import FUNCTIONS, Function
from workers.errors import Refused
from workers.finance.payoffs.base import Payoff, or_ladder
from workers.schema.dates import RateOrTime
from workers.simulation.market import Market

MAX_OUTPUTS = 200
_MOST_BARRIERS = 4
"""Each doubles the size of the formula that holds it."""


class UsersOwn(Payoff):
    is_users_own: ClassVar[bool] = True

    parameters: dict[str, or_ladder(RateOrTime)] = Field(default={})  # type: ignore[valid-type]

    @property
    def ladders(self) -> dict[str, tuple[float, ...]]:
        # By name, since the order in which they are written is no part of a run's key.
        given = sorted(self.parameters.items())
        return {f"payoff.parameters.{name}": x for name, x in given if isinstance(x, tuple)}

    def on_first_rungs(self) -> Self:
        first = {name: x[0] for name, x in self.parameters.items() if isinstance(x, tuple)}
        return self.model_copy(update={"parameters": self.parameters | first}) if first else self

    def names(self, market: Market) -> dict[str, Expr]:
        """The time, the model's states and parameters, and the payoff's parameters."""
        names = {"t": TIME, **market.dynamics.states, **market.dynamics.parameters}
        for name, value in self.parameters.items():
            if name in names:
                raise Refused(f"payoff.parameters.{name} is a name in the model too. Rename it.")
            names[name] = ex.wrap(value)
        return names


class PathFunctions:
    """`average`, `integral`, `minimum` and `maximum`, which add observers to a market."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self.extremes: dict[Expr, tuple[Expr, int]] = {}
        """For each minimum what it watches and 1, and for each maximum the same and -1."""
        self._running: dict[Expr, Expr] = {}

    @property
    def functions(self) -> dict[str, Function]:
        """These, the usual functions, and the model's own."""
        return {
            **FUNCTIONS,
            **self._market.dynamics.functions,
            "average": Function(self._average),
            "integral": Function(lambda y: self._market.integral(self.so_far(self.watched(y)))),
            "minimum": Function(lambda y: self._extreme(y, 1)),
            "maximum": Function(lambda y: self._extreme(y, -1)),
        }

    def watched(self, y: Expr) -> Expr:
        """The argument of one of them, which a payoff may check."""
        return y

    def so_far(self, y: Expr) -> Expr:
        """The same with each average taken up to the present time, not over the whole path."""
        return ex.substitute([y], self._running)[0]

    def _average(self, y: Expr) -> Expr:
        value = self._market.average(y := self.so_far(self.watched(y)))
        self._running[value] = self._market.running_average(y)
        return value

    def _extreme(self, y: Expr, sign: int) -> Expr:
        y = self.so_far(self.watched(y))
        value = self._market.minimum(y) if sign > 0 else self._market.maximum(y)
        self.extremes[value] = y, sign
        return value

    def with_barriers(self, value: Expr, most: int = _MOST_BARRIERS) -> Expr:
        """Where a continuous extreme is only compared with a fixed level, use the chance of a hit.

        That takes the jump out of the payoff, just as for a built-in barrier.
        """
        for test in [] if self._market.discrete or not most else ex.walk([value]):
            if test.op != "switch" or test.args[0].op != "sub":
                continue
            for (extreme, level), side in ((test.args[0].args, 1), (test.args[0].args[::-1], -1)):
                if extreme not in self.extremes or any(x.op == "symbol" for x in ex.walk([level])):
                    continue
                y, sign = self.extremes[extreme]
                branches = (ex.substitute([value], {test: x})[0] for x in test.args[1:][:: side * sign])
                if_missed, if_hit = branches
                if not ex.depends([if_missed, if_hit], [extreme]):
                    alive, _ = self._market.survival(y, level, sign)
                    if_missed, if_hit = (self.with_barriers(x, most - 1) for x in (if_missed, if_hit))
                    return alive * if_missed + (1 - alive) * if_hit
        return value
