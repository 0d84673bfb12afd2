"""Tables with values between their knots, as expressions whose size does not grow with the table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, entry, parameter, select

_MOST_CELLS = 2**15
"""Enough to part daily dates over 80 years."""
_FEW = (16, 32, 64)
_EVEN = 1e-12
"""Gaps that agree to this share of the range are equal but for rounding."""


@dataclass(frozen=True)
class Knots:
    """Two or more increasing points, as a kernel finds its place among them.

    Their range is cut into equal cells, and a guide names the last knot before each. A search of
    the few knots within the cell then ends in a fixed number of halvings (Chen and Asau, 1974).
    """

    name: str
    halvings: int
    """0 if the knots are evenly spaced, and so need no guide."""
    bounds: tuple[int | None, int | None]
    """Bounds on the numbers of knots and of cells, where they are few and a kernel should know it."""

    @classmethod
    def of(
        cls, name: str, points: Sequence[float], by_sample: bool = False
    ) -> tuple[Knots, dict[str, Any]]:
        """The knots, and the numbers and tables that a kernel needs for them.

        `by_sample` says that samples differ in their place among them, as they do not in time.
        """
        x, span = np.array(points, float), points[-1] - points[0]
        gaps = np.diff(x)
        numbers: dict[str, Any] = {"lowest": x[0], "highest": x[-1], "last": len(gaps) - 1.0}
        if np.ptp(gaps) <= _EVEN * span:
            halvings, numbers["scale"] = 0, len(gaps) / span
        else:
            numbers["scale"] = min(1.01 / gaps.min(), _MOST_CELLS / span)
            cells = np.floor((x - x[0]) * numbers["scale"]).astype(int)
            counts = np.bincount(cells[1:-1], minlength=cells[-1] + 1)
            halvings = int(counts.max()).bit_length()
            numbers["guide"] = (np.cumsum(counts) - counts).astype(float)
            numbers["inverse gaps"] = 1 / gaps
            numbers["starts"] = np.append(x[:-1], np.full(2**halvings, math.inf))
        named = {f"{what} of {name}": value for what, value in numbers.items()}
        knots, cells = (
            _bound(n) if by_sample else None for n in (len(x), len(numbers.get("guide", ())))
        )
        return cls(name, halvings, (knots, cells)), named | {f"points of {name}": x}

    def _number(self, what: str) -> Expr:
        return parameter(f"{what} of {self.name}")

    def _entry(self, what: str, index: Expr, first: int = 0) -> Expr:
        knots, cells = self.bounds
        return entry(
            ex.table(f"{what} of {self.name}"), index, first, cells if what == "guide" else knots
        )

    def clamped(self, x: Expr) -> Expr:
        """The nearest point within their range. A NaN becomes the lowest, so that it indexes safely."""
        lowest, highest = self._number("lowest"), self._number("highest")
        above = select(x > lowest, x, lowest)
        return select(above < highest, above, highest)

    def _cell(self, x: Expr) -> Expr:
        return (x - self._number("lowest")) * self._number("scale")

    def interval(self, x: Expr) -> Expr:
        """The index of the knot at which x's interval starts. The first and last have no end."""
        x = self.clamped(x)
        cell = ex.floor(self._cell(x))
        if not self.halvings:
            return select(cell < self._number("last"), cell, self._number("last"))
        index = self._entry("guide", cell)
        for k in reversed(range(self.halvings)):
            index = select(x < self._entry("starts", index, 2**k), index, index + 2**k)
        return index

    def inverse_gap(self, index: Expr) -> Expr:
        return self._entry("inverse gaps", index) if self.halvings else self._number("scale")

    def share(self, x: Expr, index: Expr) -> Expr:
        """How far x is through the interval of that index, from 0 to 1."""
        if not self.halvings:
            return self._cell(x) - index
        return (x - self._entry("starts", index)) * self.inverse_gap(index)

    def linear(self, values: Expr, x: Expr, first: Expr = ex.ZERO, index: Expr | None = None) -> Expr:
        """Linear between the knots and flat outside, from a table's entries that start at `first`.

        `index` is that of x's interval, if it is known.
        """
        index = self.interval(x) if index is None else index
        left, right = (entry(values, index, at, self.bounds[0]) for at in (first, first + 1))
        return left + (right - left) * self.share(self.clamped(x), index)

    @property
    def count(self) -> Expr:
        return self._number("last") + 2


def _bound(count: int) -> int | None:
    """A round number, so that many tables share a kernel."""
    return next((bound for bound in _FEW if count <= bound), None)


def knots_in_time(formulas: Iterable[Expr], numbers: Mapping[str, Any]) -> set[float]:
    """The points of the tables that the formulas read at the time itself."""
    bounds = (x.args[0] for x in ex.walk(formulas) if x.op == "less" and x.args[1] is ex.TIME)
    names = (x.data.removeprefix("lowest ") for x in bounds if x.op == "parameter")
    return {float(time) for name in names for time in numbers.get(f"points {name}", ())}


def intervals_and_shares(points: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for numbers. Outside the range, a share is below 0 or above 1."""
    index = np.clip(np.searchsorted(points, x, side="right") - 1, 0, len(points) - 2)
    return index, (x - points[index]) / (points[index + 1] - points[index])
