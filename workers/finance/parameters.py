"""The real numbers of a model or payoff, by dotted key, which a kernel takes as parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from workers.compiler.symbolic.expression import parameter
from workers.finance.market_data.base import MarketTable
from workers.schema.table import Data, Inner, Table

T = TypeVar("T", bound=Table)
ENTRY = "@"
"""Joins the dotted key of market data to the index of one entry."""


def _map_numbers(value: Any, name: str, convert: Callable[[str, Any], Any]) -> Any:
    if isinstance(value, float | Data):
        return convert(name, value)
    if isinstance(value, Inner):
        return value.model_copy(update=_map_numbers(value.__dict__, name, convert))
    if isinstance(value, tuple):
        return tuple(_map_numbers(x, f"{name}[{i}]", convert) for i, x in enumerate(value))
    if isinstance(value, dict):
        return {key: _map_numbers(x, f"{name}.{key}", convert) for key, x in value.items()}
    return value


def _mapped(table: Table, prefix: str, keep: Iterable[str], convert: Any) -> dict[str, Any]:
    return {
        key: value
        if key in table.vanishing and not value and f"{prefix}.{key}" not in keep
        else _map_numbers(value, f"{prefix}.{key}", convert)
        for key, value in table.__dict__.items()
    }


def split(table: Table, prefix: str, keep: Iterable[str] = ()) -> tuple[Hashable, dict[str, Any]]:
    """Split a table into all that shapes a kernel, and its real numbers and arrays by name.

    A `vanishing` key that is 0 counts as shape, unless it is among the keys to `keep`.
    """
    values: dict[str, Any] = {}

    def take(name: str, value: float | Data) -> Hashable:
        shape, numbers = value.as_read(name) if isinstance(value, Data) else (name, {name: value})
        values.update(numbers)
        return shape

    return repr(_mapped(table, prefix, keep, take)), values


def market_tables(table: Table, prefix: str) -> dict[str, MarketTable]:
    """The market data within a table, by dotted key."""
    found: dict[str, Any] = {}
    _mapped(table, prefix, (), found.__setitem__)
    return {key: value for key, value in found.items() if isinstance(value, MarketTable)}


def with_number(table: T, prefix: str, key: str, number: float) -> T:
    """A copy with one number changed, checked afresh. That of market data is its shift, or an entry."""
    mirror = re.sub(r"(\[\d+\])(\[\d+\])$", r"\2\1", key)  # a matrix stays symmetric
    whole, _, index = key.rpartition(ENTRY)

    def change(name: str, value: Any) -> Any:
        if name == whole and isinstance(value, MarketTable):
            entries = value.entries
            entries[int(index)] = number
            return value.with_entries(entries)
        if name not in (key, mirror):
            return value
        return value.shifted(number) if isinstance(value, MarketTable) else number

    return type(table).model_validate(_mapped(table, prefix, [key], change))


def symbolic(table: T, prefix: str, keep: Iterable[str] = ()) -> T:
    """A copy with a parameter in place of each real number: code that reads it cannot bake one in."""

    def symbol(name: str, value: float | Data) -> Any:
        return value.as_read(name)[0] if isinstance(value, Data) else parameter(name)

    return table.model_copy(update=_mapped(table, prefix, keep, symbol))
