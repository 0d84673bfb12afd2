"""Curves of rates and of volatilities. The forward is constant up to each time, and the last goes on.

A kernel reads a curve's integral, which is linear between the times: that of the rate, or of the
variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import MIDSTEP, Expr, entry
from workers.finance.market_data.base import (
    DIGITS,
    MarketTable,
    Times,
    check_length,
    check_times,
    from_zero,
    logarithms,
    table_name,
)
from workers.schema.table import BadKey
from workers.schema.values import NonNegative, Rate
from workers.simulation.discounting import ConstantDiscounting, CurveDiscounting, Discounting
from workers.simulation.interpolation import Knots, intervals_and_shares

_ROUNDING = 1e-12


def _at_most(limit: float) -> AfterValidator:
    def check(number: float) -> float:
        if abs(number) > limit:
            raise ValueError(
                f"is {number:g}, which is {number:.0%}, and the limit is {limit:.0%}. For {number:g} "
                f'percent write {number / 100:g} or "{number:g}%".'
            )
        return number

    return AfterValidator(check)


_Rate = Annotated[Rate, _at_most(1)]
Volatility = Annotated[NonNegative, _at_most(5)]


@dataclass(frozen=True)
class CurveSymbols:
    """A curve as a kernel reads it."""

    key: str
    knots: Knots

    def _ends(self, index: Expr) -> tuple[Expr, Expr]:
        integrals = ex.table(table_name(self.key))
        return entry(integrals, index), entry(integrals, index + 1)

    def integral(self, time: Expr) -> Expr:
        index = self.knots.interval(time)
        start, end = self._ends(index)
        return start + (end - start) * self.knots.share(time, index)

    @property
    def forward(self) -> Expr:
        """Its value within a step. The grid must hold the curve's times."""
        index = self.knots.interval(MIDSTEP)
        start, end = self._ends(index)
        return (end - start) * self.knots.inverse_gap(index)


class _Curve(MarketTable):
    times: Times

    forms: ClassVar[tuple[str, ...]]
    """The keys under which its entries may be given."""

    @property
    def values_key(self) -> str:
        return next(form for form in self.forms if getattr(self, form) is not None)

    @property
    def coordinates(self) -> dict[str, tuple[float, ...]]:
        return {"time": self.times}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [form for form in self.forms if getattr(self, form) is not None]
        if not given:
            raise BadKey(self.forms[0], f"is missing. Give one of {', '.join(self.forms)}.")
        if len(given) > 1:
            raise BadKey(given[0], f"and {given[1]} cannot both be given. Remove one.")
        values = getattr(self, given[0])
        check_length(given[0], values, "times", len(self.times))
        check_times(self.times)
        if self.times and self.times[0] < 0:
            raise BadKey("times[0]", "is before today. Give today's curve.")
        if not self.times or self.times[-1] == 0:
            raise BadKey("times", "needs a time after today. Add one, or give a number for the curve.")
        if self.times[0] > 0:
            return self
        if given[0] == "discount" and abs(values[0] - 1) > _ROUNDING:
            raise BadKey("discount[0]", f"is today's, so it must be 1, not {values[0]:g}.")
        return self.model_copy(update={"times": self.times[1:], given[0]: values[1:]})

    @property
    def _gaps(self) -> np.ndarray:
        return np.diff((0.0, *self.times))

    @property
    def integrals(self) -> np.ndarray:
        """At time 0, and at each of its times."""
        raise NotImplementedError

    def integral(self, times: np.ndarray) -> np.ndarray:
        at, (index, share) = self.integrals, intervals_and_shares(np.array((0.0, *self.times)), times)
        return np.asarray(at[index] + (at[index + 1] - at[index]) * share)

    def as_read(self, key: str) -> tuple[CurveSymbols, dict[str, Any]]:
        knots, numbers = Knots.of(key, (0.0, *self.times))
        return CurveSymbols(key, knots), numbers | {key: 0.0, table_name(key): self.integrals}


class RateCurve(_Curve):
    """Continuously compounded rates, or dividend yields."""

    described_as: ClassVar[str] = "a curve of rates"
    forms: ClassVar[tuple[str, ...]] = ("zero", "forward", "discount")

    zero: tuple[_Rate, ...] | None = None
    forward: tuple[_Rate, ...] | None = None
    discount: tuple[Annotated[Rate, Field(gt=0), _at_most(10)], ...] | None = None

    @property
    def integrals(self) -> np.ndarray:
        if self.discount:
            return from_zero(-np.array(logarithms(self.discount)))
        return self.response(self.entries[:, None])[:, 0]

    def response(self, changes: np.ndarray) -> np.ndarray:
        if self.forward:
            return from_zero(np.cumsum(changes * self._gaps[:, None], axis=0))
        slopes = np.array(self.times) if self.zero else -1 / self.entries
        return from_zero(changes * slopes[:, None])

    @property
    def shift(self) -> np.ndarray:
        return -self.entries * self.times if self.discount else super().shift

    def shifted(self, size: float) -> Self:
        if not self.discount:
            return super().shifted(size)
        factors = [float(Decimal(-size * time).exp(DIGITS)) for time in self.times]
        return self.with_entries(self.entries * factors)


class VolatilityCurve(_Curve):
    described_as: ClassVar[str] = "a curve of volatilities"
    forms: ClassVar[tuple[str, ...]] = ("implied", "forward")

    implied: tuple[Volatility, ...] | None = None
    forward: tuple[Volatility, ...] | None = None

    @model_validator(mode="after")
    def _variance_grows(self) -> Self:
        variances = self.integrals
        for i in np.flatnonzero(np.diff(variances) < -_ROUNDING * variances[1:]):
            least = math.sqrt(variances[i] / self.times[i])
            raise BadKey(
                f"implied[{i}]",
                f"has less total variance at time {self.times[i]:g} than at {self.times[i - 1]:g}, "
                f"which is an arbitrage. It must be at least {least:.6g}.",
            )
        return self

    @property
    def integrals(self) -> np.ndarray:
        return self.response(self.entries[:, None] / 2)[:, 0]

    def response(self, changes: np.ndarray) -> np.ndarray:
        variances = 2 * self.entries[:, None] * changes
        if self.forward:
            return from_zero(np.cumsum(variances * self._gaps[:, None], axis=0))
        return from_zero(variances * np.array(self.times)[:, None])

    def as_read(self, key: str) -> tuple[CurveSymbols, dict[str, Any]]:
        symbols, numbers = super().as_read(key)
        return symbols, numbers | {f"typical {key}": mean_volatility(self, self.times[-1])}


# A model's `dynamics` has a symbol for a number, and CurveSymbols for a curve.


def forward_rate(rate: Any) -> Expr:
    return rate.forward if isinstance(rate, CurveSymbols) else ex.wrap(rate)


def forward_volatility(volatility: Any) -> Expr:
    if isinstance(volatility, CurveSymbols):
        return ex.sqrt(ex.select(volatility.forward > 0, volatility.forward, 0))
    return ex.wrap(volatility)


def spread_by(volatility: Any, time: Expr) -> Expr:
    """The standard deviation that a volatility gives by that time."""
    if isinstance(volatility, CurveSymbols):
        return ex.sqrt(volatility.integral(time))
    return ex.wrap(volatility) * ex.sqrt(time)


def discounting_at(rate: Any) -> Discounting:
    if isinstance(rate, CurveSymbols):
        return CurveDiscounting(rate.integral)
    return ConstantDiscounting(ex.wrap(rate))


# Its other methods have the numbers.


def integral_of(rate: float | RateCurve, times: Any) -> Any:
    """The integral of a rate up to a time, or up to each of an array."""
    return rate.integral(np.asarray(times)) if isinstance(rate, RateCurve) else rate * times


def mean_volatility(volatility: float | VolatilityCurve, time: float) -> float:
    """The constant volatility that has the same total variance by that time."""
    if isinstance(volatility, VolatilityCurve):
        return math.sqrt(volatility.integral(np.array(time)) / time)
    return volatility


def is_ever_zero(volatility: float | VolatilityCurve) -> bool:
    if isinstance(volatility, VolatilityCurve):
        return bool((np.diff(volatility.integrals) <= _ROUNDING * volatility.integrals[1:]).any())
    return not volatility
