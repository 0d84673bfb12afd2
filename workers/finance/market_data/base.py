"""What all market data shares: entries that a kernel reads from a table, and that have Greeks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from decimal import Context, Decimal
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from workers.schema.dates import Time
from workers.schema.table import BadKey, Data
from workers.schema.values import either

MAX_ENTRIES = 20_000
DIGITS = Context(prec=30)
_LATEST = 1000
"""A time beyond so many years is a mistake, such as a spreadsheet's number for a date."""

Times = Annotated[tuple[Time, ...], Field(max_length=MAX_ENTRIES)]


def or_table(number: Any, table: Any) -> Any:
    """The type of a key that takes a number, or market data."""
    return either(number, table, (Mapping, Data))


def table_name(key: str) -> str:
    """The name under which a kernel reads the market data of a dotted key."""
    return f"entries of {key}"


def logarithms(values: Iterable[float]) -> list[float]:
    """Decimal logarithms are correctly rounded, so their bits are the same on every machine."""
    return [float(Decimal(x).ln(DIGITS)) for x in values]


def from_zero(later: np.ndarray) -> np.ndarray:
    """Running totals with a row of zeros before them, for time 0."""
    return np.concatenate([np.zeros((1, *later.shape[1:])), later])


def check_increasing(key: str, points: Sequence[float]) -> None:
    for i, (a, b) in enumerate(pairwise(points), 1):
        if a >= b:
            raise BadKey(f"{key}[{i}]", f"is {b:g}, after {a:g}. List them in order, each once.")


def check_times(times: Sequence[float]) -> None:
    check_increasing("times", times)
    if times and times[-1] > _LATEST:
        raise BadKey(
            f"times[{len(times) - 1}]",
            f"is {times[-1]:g} years, and the limit is {_LATEST:,}. Write a date as 2027-06-18.",
        )


def check_length(key: str, values: Sequence[Any], other: str, count: int) -> None:
    if len(values) != count:
        raise BadKey(key, f"has {len(values)} entries, for {count} {other}. Give one for each.")


class MarketTable(Data):
    """A list or a grid of real numbers, the entries, and the points that they belong to.

    Under its own dotted key a run has a number, 0, which stands for a parallel shift.
    """

    @property
    def values_key(self) -> str:
        """The key that holds the entries."""
        raise NotImplementedError

    @property
    def coordinates(self) -> dict[str, tuple[float, ...]]:
        """The points along each dimension of the entries, by the dimension's name."""
        raise NotImplementedError

    def pillars(self, maturity: float) -> tuple[float, ...]:
        """The times at which it jumps. A grid must hold those before the maturity."""
        return self.coordinates.get("time", ())

    def response(self, changes: np.ndarray) -> np.ndarray:
        """How the kernel's table moves, for each column of small changes in the entries."""
        return changes

    @property
    def entries(self) -> np.ndarray:
        return np.array(getattr(self, self.values_key), float).ravel()

    @property
    def shift(self) -> np.ndarray:
        """The slope of each entry in a parallel shift."""
        return np.ones(len(self.entries))

    def shifted(self, size: float) -> Self:
        return self.with_entries(self.entries + size * self.shift)

    def with_entries(self, entries: np.ndarray) -> Self:
        """A copy with other entries, checked afresh."""
        shape = [len(points) for points in self.coordinates.values()]
        given = self.model_dump(exclude_defaults=True)
        return self.model_validate(given | {self.values_key: entries.reshape(shape).tolist()})
