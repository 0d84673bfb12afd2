"""Discounting: what money at one time is worth at an earlier one.

A result may read a path's coordinates, and then holds where the path is at the time of the payment.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from workers.compiler.symbolic.expression import Expr, exp
from workers.simulation.schedule import MATURITY


class Discounting(Protocol):
    def to_today(self, time: Expr) -> Expr:
        """The value today of 1 that is paid at `time`."""

    def over(self, start: Expr, length: Expr, drift: Callable[[Expr], Expr]) -> Expr:
        """The value at `start` of 1 that is paid a short step later. `drift` gives a coordinate's."""

    @property
    def from_maturity(self) -> Expr:
        """The value today of 1 that is paid at the maturity."""
        return self.to_today(MATURITY)


@dataclass(frozen=True)
class ConstantDiscounting(Discounting):
    """At a constant, continuously compounded rate."""

    rate: Expr

    def to_today(self, time: Expr) -> Expr:
        return exp(-self.rate * time)

    def over(self, start: Expr, length: Expr, drift: Callable[[Expr], Expr]) -> Expr:
        return self.to_today(length)


@dataclass(frozen=True)
class CurveDiscounting(Discounting):
    integral: Callable[[Expr], Expr]
    """The integral of the rate up to a time."""

    def to_today(self, time: Expr) -> Expr:
        return exp(-self.integral(time))

    def over(self, start: Expr, length: Expr, drift: Callable[[Expr], Expr]) -> Expr:
        return exp(self.integral(start) - self.integral(start + length))


@dataclass(frozen=True)
class PathDiscounting(Discounting):
    """At a short rate."""

    integral: Expr
    """The coordinate that holds the integral of the rate so far."""

    def to_today(self, time: Expr) -> Expr:
        return exp(-self.integral)

    def over(self, start: Expr, length: Expr, drift: Callable[[Expr], Expr]) -> Expr:
        return exp(-drift(self.integral) * length)
