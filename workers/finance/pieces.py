"""A piece of a run: one kernel with its arguments, and the rows that it writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from workers.finance.ladders import (
    Ladders,
    size_of,
)
from workers.finance.paths import Paths, Variant


@dataclass(frozen=True)
class Piece:
    """A kernel, with one parameter moved if it serves a finite difference."""

    variant: Variant
    key: str = ""
    bump: Any = 0.0
    """A number, or for a ladder a tuple with one for each rung."""

    def bumped(self, values: Mapping[str, Any], ladders: Ladders) -> tuple[Mapping[str, Any], Ladders]:
        """A run's numbers and ladders as this piece takes them."""
        if self.key in ladders:
            return values, {**ladders, self.key: ladders[self.key] + self.bump}
        return {**values, self.key: values[self.key] + self.bump} if self.key else values, ladders


Term = tuple[Piece, Any, Any]
"""A piece, its row for a column's first component, and a weight. Either may be an array instead, with
one for each component."""


def first_rows(paths: Paths, names: Sequence[str]) -> list[int]:
    """Where each of these outputs or controls starts among a kernel's rows, and where the last ends."""
    return [0, *accumulate(size_of(paths.ladders.get(name, {})) for name in names)]


def scalar_rows(paths: Paths, variant: Variant) -> int:
    """The rows that a kernel writes for one path, but for those of its tables."""
    count = first_rows(paths, paths.controls if variant.controls else paths.outputs)[-1]
    return count * (len(variant.derivatives) + (1 if variant.price else 0))


def table_rows(paths: Paths, variant: Variant) -> int:
    return len(paths.outputs) * sum(len(paths.values[table]) for table in variant.tables)
