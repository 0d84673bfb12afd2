"""Cash dividends: at each time the asset drops by an amount, to no less than 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, Vector
from workers.finance.market_data.base import (
    MarketTable,
    Times,
    check_length,
    check_times,
    from_zero,
    table_name,
)
from workers.schema.values import Number
from workers.simulation.dynamics import Dynamics, Tick
from workers.simulation.interpolation import Knots

EARLY = 1e-9
"""A dividend is paid in the first step that ends no more than so many years before its time."""
_LOG_OF_ZERO = -1000
"""What stands for that where a path carries a logarithm. Its exponential is 0 exactly."""


@dataclass(frozen=True)
class DividendSymbols:
    """Cash dividends as a kernel reads them: as their running total."""

    key: str
    knots: Knots

    def _count(self, time: Expr) -> Expr:
        return self.knots.interval(time + EARLY)

    def dropped(self, coordinate: Expr, is_logarithm: bool, tick: Tick) -> Expr:
        """The asset's coordinate after any dividend at the end of a step."""
        totals, before, by_the_end = ex.table(table_name(self.key)), *map(self._count, tick.span)
        amount = ex.entry(totals, by_the_end) - ex.entry(totals, before)
        if is_logarithm:
            after = ex.log(ex.maximum(left := ex.exp(coordinate) - amount, 1e-300))
            after = ex.select(left > 0, after, _LOG_OF_ZERO)
        else:
            after = ex.maximum(coordinate - amount, 0)
        return ex.select(ex.seldom(by_the_end - before > 0), after, coordinate)


class CashDividends(MarketTable):
    described_as: ClassVar[str] = "a table of cash dividends"

    times: Times
    amounts: tuple[Annotated[Number, Field(ge=0)], ...]

    @model_validator(mode="after")
    def _without_those_gone(self) -> Self:
        check_length("amounts", self.amounts, "times", len(self.times))
        by_time: dict[float, float] = {}
        for time, amount in sorted(zip(self.times, self.amounts, strict=True)):
            if time > 2 * EARLY:
                by_time[time] = by_time.get(time, 0) + amount
        check_times([*by_time])
        return self.model_copy(update={"times": (*by_time,), "amounts": (*by_time.values(),)})

    @property
    def values_key(self) -> str:
        return "amounts"

    @property
    def coordinates(self) -> dict[str, tuple[float, ...]]:
        return {"time": self.times}

    def pillars(self, maturity: float) -> tuple[float, ...]:
        """One at the maturity is paid an instant before, so that a barrier or an extreme sees it."""
        return tuple(maturity - EARLY / 2 if abs(t - maturity) < EARLY / 2 else t for t in self.times)

    def response(self, changes: np.ndarray) -> np.ndarray:
        return from_zero(np.cumsum(changes, axis=0))

    def as_read(self, key: str) -> tuple[DividendSymbols, dict[str, Any]]:
        knots, numbers = Knots.of(key, (0.0, *self.times, max(self.times, default=0) + 1))
        totals = self.response(self.entries[:, None])[:, 0]
        return DividendSymbols(key, knots), numbers | {key: 0.0, table_name(key): totals}


def with_dividends(dynamics: Dynamics, dividends: Sequence[Any]) -> Dynamics:
    """The dynamics with these dividends, or None, for each asset. Assets are the first coordinates."""
    if not any(dividends):
        return dynamics

    def drop(state: Vector, tick: Tick) -> Vector:
        assets = (
            own.dropped(x, asset.op == "exp", tick) if own else x
            for x, asset, own in zip(state, dynamics.assets, dividends, strict=False)
        )
        return (*assets, *state[len(dividends) :])

    return replace(dynamics, drop=drop)
