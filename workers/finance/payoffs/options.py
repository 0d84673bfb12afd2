"""Options without early exercise."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import TIME, ZERO, Expr
from workers.finance.market_data.base import logarithms
from workers.finance.payoffs.base import MAX_DATES, Monitored, Option, Strike
from workers.schema.dates import is_date_or_tenor, read_time
from workers.schema.table import BadKey
from workers.schema.values import Number
from workers.simulation.market import Market
from workers.simulation.schedule import FIXING_COUNT


class European(Option):
    described_as: ClassVar[str] = "a european payoff"

    kind: Literal["european"]
    strike: Strike

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        return {"price": market.discount * self.intrinsic(self.underlying(market), self.strike)}


class Digital(Option):
    described_as: ClassVar[str] = "a digital payoff"

    kind: Literal["digital"]
    strike: Strike
    cash: Number = 1.0

    @property
    def is_bounded(self) -> bool:
        return True

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        pays = ex.indicator(self.moneyness(self.underlying(market), self.strike))
        return {"price": market.discount * self.cash * pays}


class Asian(Option, Monitored):
    described_as: ClassVar[str] = "an asian payoff"

    kind: Literal["asian"]
    strike: Strike
    average: Literal["arithmetic", "geometric"] = "arithmetic"
    past_fixings: Annotated[tuple[Number, ...], Field(max_length=MAX_DATES)] = ()

    @model_validator(mode="before")
    @classmethod
    def _without_past_dates(cls, given: Any) -> Any:
        """A live trade may keep its whole list of dates, if each past one has its value."""
        if not isinstance(given, Mapping) or not isinstance(dates := given.get("fixings"), list):
            return given
        past = 0
        with contextlib.suppress(ValueError):  # the key's own check says what is wrong with a date
            while past < len(dates) and is_date_or_tenor(dates[past]) and read_time(dates[past]) < 0:
                past += 1
        if not past or not isinstance(values := given.get("past_fixings", ()), list | tuple):
            return given
        if len(values) != past:
            raise BadKey(
                "past_fixings",
                f"has {len(values)} values, and {past} of the fixings are before today. Give one for "
                "each. A fixing today takes the spot.",
            )
        if past == len(dates):
            raise BadKey("fixings", "are all before today, so the payment is known. Discount it.")
        return {**given, "fixings": dates[past:]}

    @model_validator(mode="after")
    def _past_fixings_can_be_averaged(self) -> Self:
        if self.past_fixings and self.fixings is None:
            raise BadKey("past_fixings", "needs the fixings that are still to come. Give fixings.")
        if self.average == "geometric" and min(self.past_fixings, default=1) <= 0:
            raise BadKey("past_fixings", "must all be above 0, for a geometric average.")
        return self

    def derived(self) -> dict[str, Any]:
        terms = logarithms(self.past_fixings) if self.average == "geometric" else self.past_fixings
        return {"past total": math.fsum(terms), "past count": float(len(terms))}

    def _with_past(self, mean: Expr) -> Expr:
        if not self.past_fixings:
            return mean
        total, count = ex.parameter("past total"), ex.parameter("past count")
        return (total + FIXING_COUNT * mean) / (count + FIXING_COUNT)

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        y = self.underlying(market)
        if self.average == "arithmetic":
            mean = self._with_past(market.average(y))
        else:
            mean = ex.exp(self._with_past(ex.log(geometric_average(market, y))))
        return {"price": market.discount * self.intrinsic(mean, self.strike)}


def geometric_average(market: Market, y: Expr) -> Expr:
    # A coarse step can overshoot zero, and the average is then as good as zero too.
    return ex.exp(market.average(ex.log(y if y.op == "exp" else ex.select(y > 0, y, 1e-100))))


class Lookback(Option, Monitored):
    described_as: ClassVar[str] = "a lookback payoff"

    kind: Literal["lookback"]
    strike: Strike | None = None
    extreme: Number | None = None

    @property
    def is_bounded(self) -> bool:
        return super().is_bounded and self.strike is not None

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        y, dynamics = self.underlying(market), market.dynamics
        start = {TIME: ZERO, **dict(zip(dynamics.coordinates, dynamics.initial, strict=True))}
        seen = ex.substitute([y], start)[0] if self.extreme is None else self.extreme
        if (self.option == "call") == (self.strike is None):
            extreme = ex.minimum(market.minimum(y), seen)
        else:
            extreme = ex.maximum(market.maximum(y), seen)
        value = (
            self.intrinsic(y, extreme) if self.strike is None else self.intrinsic(extreme, self.strike)
        )
        return {"price": market.discount * value}


class Barrier(Option, Monitored):
    described_as: ClassVar[str] = "a barrier payoff"
    vanishing: ClassVar[tuple[str, ...]] = ("rebate",)

    kind: Literal["barrier"]
    strike: Strike
    barrier: Number
    direction: Literal["up", "down"]
    knock: Literal["in", "out"]
    rebate: Number = 0.0

    @property
    def is_bounded(self) -> bool:
        return super().is_bounded or (self.option, self.direction, self.knock) == ("call", "up", "out")

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        y, side = self.underlying(market), 1 if self.direction == "down" else -1
        alive, paid_at_hit = market.survival(y, ex.wrap(self.barrier), side)
        option = market.discount * self.intrinsic(y, self.strike)
        if self.knock == "out":
            return {"price": alive * option + self.rebate * paid_at_hit}
        return {"price": (1 - alive) * option + alive * (market.discount * self.rebate)}
