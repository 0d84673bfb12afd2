"""Correlation between Brownian motions: checked, factored, and seen as symbols."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from workers import matrices
from workers.compiler.symbolic.expression import ONE, ZERO, Expr, Matrix, parameter
from workers.compiler.symbolic.matrices import cholesky
from workers.compiler.symbolic.stored_matrices import MANY, Stored, StoredMatrix
from workers.finance.models.base import Facts, Model, Needs
from workers.schema.table import BadKey
from workers.schema.values import Correlation, either

MAX_FACTORS = 100
Correlations = either(Correlation, tuple[tuple[Correlation, ...], ...])


@functools.lru_cache(64)
def _root(given: Any, size: int) -> tuple[np.ndarray, bool]:
    """Cholesky's factor, or the spectral one of a singular matrix, and whether it is singular."""
    if not isinstance(given, tuple):
        given = tuple(tuple(1.0 if i == j else given for j in range(size)) for i in range(size))
    if len(given) != size or any(len(row) != size for row in given):
        raise BadKey("correlation", f"must be one number, or {size} rows of {size} numbers.")
    matrix = np.array(given)
    if np.abs(matrix - matrix.T).max() > 1e-12 or np.abs(np.diag(matrix) - 1).max() > 1e-12:
        raise BadKey("correlation", "must be symmetric, with ones on its diagonal.")
    lower = matrices.cholesky(matrix, 1e-10)
    if np.diag(lower).all():
        return lower, False
    values, vectors = matrices.eigen(matrix)
    if values[-1] < -1e-9:
        raise BadKey(
            "correlation",
            f"has the negative eigenvalue {values[-1]:.3g}, so no Brownian motions have it. "
            "Use the nearest positive semidefinite matrix.",
        )
    return vectors * np.sqrt(np.maximum(values, 0)), True


class Correlated(Model):
    """A model with a `correlation` key: a matrix, or one number for every pair."""

    correlation: Correlations | None = None  # type: ignore[valid-type]

    @property
    def factors(self) -> int:
        """The number of Brownian motions."""
        raise NotImplementedError

    def check_correlation(self) -> None:
        if self.correlation is not None:
            _root(self.correlation, self.factors)

    def facts(self) -> Facts:
        singular = self.correlation is not None and _root(self.correlation, self.factors)[1]
        return Facts(degenerate=singular, singular_correlation=singular)

    def derived(self) -> dict[str, Any]:
        if self.correlation is None:
            return {}
        root, is_singular = _root(self.correlation, self.factors)
        rows = enumerate(root.tolist())
        numbers: dict[str, Any] = {
            f"root {i} {j}": x
            for i, row in rows
            for j, x in enumerate(row if is_singular else row[: i + 1])
        }
        return numbers | (self._stored(is_singular).tables(root) if self.factors >= MANY else {})

    def _stored(self, is_singular: bool) -> Stored:
        return Stored("root", self.factors, "full" if is_singular else "lower")

    def correlation_and_root(self, needs: Needs, facts: Facts) -> tuple[Matrix, Matrix]:
        """The correlation matrix and a root of it, as symbols.

        The root is a parameter, found once in Python, unless a Greek must differentiate it.
        """
        given: Any = self.correlation
        indices = range(self.factors)

        def entry(i: int, j: int) -> Expr:
            if i == j or given is None:
                return ONE if i == j else ZERO
            return given[min(i, j)][max(i, j)] if isinstance(given, tuple) else given  # type: ignore[no-any-return]

        matrix = tuple(tuple(entry(i, j) for j in indices) for i in indices)
        if given is None or "model.correlation" in needs.differentiated:
            return matrix, cholesky(matrix)
        full = facts.singular_correlation
        root = tuple(
            tuple(parameter(f"root {i} {j}") if full or j <= i else ZERO for j in indices)
            for i in indices
        )
        return matrix, StoredMatrix.of(root, self._stored(full)) if self.factors >= MANY else root
