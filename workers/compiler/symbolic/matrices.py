"""Small dense linear algebra, written out term by term on expressions."""

from __future__ import annotations

from collections.abc import Sequence

from workers.compiler.symbolic.expression import ZERO, Expr, Matrix, Vector, dot, maximum, sqrt, total
from workers.compiler.symbolic.stored_matrices import StoredMatrix


def diagonal(entries: Sequence[Expr]) -> Matrix:
    indices = range(len(entries))
    return tuple(tuple(entries[i] if i == j else ZERO for j in indices) for i in indices)


def times(matrix: Matrix, vector: Sequence[Expr]) -> Vector:
    if isinstance(matrix, StoredMatrix):
        return matrix.stored.times(vector)
    nonzero = [j for j, x in enumerate(vector) if x is not ZERO]
    return tuple(total(row[j] * vector[j] for j in nonzero) for row in matrix)


def product(left: Matrix, right: Matrix) -> Matrix:
    columns = tuple(zip(*right, strict=True))
    return tuple(times(columns, row) for row in left)


def cholesky(matrix: Matrix, floor: float = 0.0) -> Matrix:
    """The lower factor. A pivot is kept above `floor` times its diagonal entry."""
    size = len(matrix)
    lower = [[ZERO] * size for _ in matrix]
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i][j] - dot(lower[i][:j], lower[j][:j])
            if i > j:
                lower[i][j] = rest / lower[j][j]
            else:
                lower[i][i] = sqrt(maximum(rest, floor * matrix[i][i]) if floor and i else rest)
    return tuple(map(tuple, lower))


def solve(matrix: Matrix, right: Sequence[Expr]) -> Vector:
    """Gaussian elimination without pivoting: for triangular matrices and ones near the identity."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    size = len(rows)
    for i in range(size):
        for k in range(i + 1, size):
            ratio = rows[k][i] * (1 / rows[i][i])
            rows[k] = [a - ratio * b for a, b in zip(rows[k], rows[i], strict=True)]
    x = [ZERO] * size
    for i in reversed(range(size)):
        x[i] = (rows[i][size] - dot(rows[i][i + 1 : size], x[i + 1 :])) * (1 / rows[i][i])
    return tuple(x)
