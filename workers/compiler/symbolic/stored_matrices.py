"""Large matrices that a kernel reads from a table, so that a product is a loop and not n^2 terms.

A product is one `product` node, whose arguments are the vector, and a `component` node for each entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from workers.compiler.symbolic.expression import ZERO, Expr, Matrix, Vector, lookup, node

MANY = 17
"""From this size on, loops take the place of terms."""
ROWS_AT_ONCE = 4
"""A kernel works on so many rows together, whose sums need not wait for each other."""


class Stored(NamedTuple):
    """A square matrix of parameters, which no derivative moves."""

    name: str
    size: int
    shape: Literal["lower", "upper", "full"]
    is_transposed: bool = False

    @property
    def table(self) -> str:
        return f"{self.name} by {'columns' if self.is_transposed else 'rows'}"

    @property
    def transposed(self) -> Stored:
        flipped = self._replace(is_transposed=not self.is_transposed)
        if self.shape == "full":
            return flipped
        return flipped._replace(shape="upper" if self.shape == "lower" else "lower")

    def tables(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The kernel's tables for the matrix and its transpose, with zeros after the last row."""
        padding = ((0, ROWS_AT_ONCE), (0, 0))
        pairs = (self, values), (self.transposed, values.T)
        return {own.table: np.pad(x, padding).ravel() for own, x in pairs}

    def entry(self, i: int, j: int) -> Expr:
        is_zero = (self.shape == "lower" and j > i) or (self.shape == "upper" and j < i)
        return ZERO if is_zero else lookup(self.table, i * self.size + j)

    def times(self, vector: Sequence[Expr]) -> Vector:
        nonzero = [j for j, x in enumerate(vector) if x is not ZERO]
        if not nonzero:
            return tuple(vector)
        if len(nonzero) == 1:
            return tuple(self.entry(i, nonzero[0]) * vector[nonzero[0]] for i in range(self.size))
        product = node("product", "float", *vector, data=self)
        return tuple(node("component", "float", product, data=i) for i in range(self.size))


class StoredMatrix(tuple[Vector, ...]):
    """A matrix of expressions whose values a table holds too."""

    stored: Stored

    @classmethod
    def of(cls, rows: Matrix, stored: Stored) -> StoredMatrix:
        matrix = cls(rows)
        matrix.stored = stored
        return matrix
