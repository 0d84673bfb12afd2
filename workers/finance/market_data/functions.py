"""Tables that a user's formulas call as functions: linear between their points, and flat outside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr
from workers.compiler.symbolic.formula import Function
from workers.finance.market_data.base import (
    MAX_ENTRIES,
    MarketTable,
    check_increasing,
    check_length,
    table_name,
)
from workers.schema.dates import Time
from workers.schema.table import BadKey
from workers.schema.values import Rate, either
from workers.simulation.interpolation import Knots

_Points = Annotated[tuple[Time, ...], Field(min_length=2, max_length=MAX_ENTRIES)]


@dataclass(frozen=True)
class FunctionSymbols:
    key: str
    knots: tuple[Knots, ...]
    """Those of each argument."""

    def _value(self, x: Expr, y: Expr | None = None) -> Expr:
        values, rows, columns = ex.table(table_name(self.key)), self.knots[0], self.knots[-1]
        if y is None:
            return rows.linear(values, x)
        row = rows.interval(x)
        low, high = (columns.linear(values, y, at * columns.count) for at in (row, row + 1))
        return low + (high - low) * rows.share(rows.clamped(x), row)

    @property
    def function(self) -> Function:
        return Function(self._value, len(self.knots))


class FunctionTable(MarketTable):
    described_as: ClassVar[str] = "a table of a function"

    x: _Points
    y: _Points | None = None
    values: tuple[either(Rate, tuple[Rate, ...]), ...]  # type: ignore[valid-type]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, points in self.coordinates.items():
            check_increasing(name, points)
        check_length("values", self.values, "points of x", len(self.x))
        for i, row in enumerate(self.values):
            if isinstance(row, tuple) != bool(self.y):
                wanted = "a row, with a value for each y" if self.y else "a number, as there is no y"
                raise BadKey(f"values[{i}]", f"must be {wanted}.")
            if self.y:
                check_length(f"values[{i}]", row, "points of y", len(self.y))
        return self

    @property
    def values_key(self) -> str:
        return "values"

    @property
    def coordinates(self) -> dict[str, tuple[float, ...]]:
        return {"x": self.x} | ({"y": self.y} if self.y else {})

    def as_read(self, key: str) -> tuple[FunctionSymbols, dict[str, Any]]:
        numbers: dict[str, Any] = {key: 0.0, table_name(key): self.entries}
        knots = [
            Knots.of(f"{key}.{name}", points, by_sample=True)
            for name, points in self.coordinates.items()
        ]
        for _, own in knots:
            numbers |= own
        return FunctionSymbols(key, tuple(own for own, _ in knots)), numbers
