"""A Greek as weighted rows of kernels. Each function here gives its terms for each output in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from workers.finance.greek_methods import (
    difference_for,
    is_smooth_in,
    kernel_for,
)
from workers.finance.ladders import (
    Ladders,
    combinations,
)
from workers.finance.parameters import ENTRY
from workers.finance.paths import Paths, Variant
from workers.finance.pieces import Piece, Term, first_rows, scalar_rows
from workers.finance.problem import Problem
from workers.sampling.greeks import Greek

_NO_ROW = -(2**40)
"""The row of a component that lacks the term. It stays negative whatever is added to it."""


def from_kernel(paths: Paths, piece: Piece, greek: Greek, weight: Any) -> list[list[Term]]:
    *starts, count = first_rows(paths, paths.outputs)
    place = piece.variant.derivatives.index((greek.key, greek.order)) + (
        1 if piece.variant.price else 0
    )
    return [[(piece, place * count + start, weight)] for start in starts]


def from_tables(paths: Paths, piece: Piece, slopes: Mapping[str, np.ndarray]) -> list[list[Term]]:
    """By the chain rule, from the derivatives in the entries of the kernel's own tables."""
    sizes = [len(paths.values[table]) for table in piece.variant.tables]
    firsts = dict(zip(piece.variant.tables, accumulate([0, *sizes]), strict=False))
    terms: list[tuple[Any, Any]] = []
    for table, matrix in slopes.items():
        if matrix.shape[0] == matrix.shape[1] and (matrix == np.eye(len(matrix))).all():
            terms.append((firsts[table], 1.0))
            continue
        # The k-th term of an entry is that of the k-th row in which its slope is not 0.
        ranked = np.argsort(matrix == 0, axis=0, kind="stable")[
            : max((matrix != 0).sum(axis=0).max(), 1)
        ]
        for rows, weights in zip(ranked, np.take_along_axis(matrix, ranked, 0), strict=True):
            terms.append((np.where(weights, firsts[table] + rows, _NO_ROW), weights))
    first = scalar_rows(paths, piece.variant)
    return [
        [(piece, first + i * sum(sizes) + rows, weights) for rows, weights in terms]
        for i in range(len(paths.outputs))
    ]


def from_bumps(
    problem: Problem, paths: Paths, price: Piece, greek: Greek, notes: list[str]
) -> list[list[Term]]:
    slope, starts = replace(greek, order=1), first_rows(paths, paths.outputs)[:-1]
    variant, smooth = None, is_smooth_in(paths, greek)
    if greek.order == 2 and paths.differences_slopes:
        variant = kernel_for(problem, paths, slope)
    difference = difference_for(problem, paths, slope if variant else greek, smooth)
    notes.append(difference.note)
    kernel = (
        replace(variant, price=False, derivatives=((greek.key, 1),))
        if variant
        else Variant(paths.smoothing)
    )
    pieces = [
        (Piece(kernel, greek.key, bump) if bump else Piece(kernel) if variant else price, weight)
        for bump, weight in difference.weights.items()
    ]
    return [
        [
            (piece, start, _by_component(w, greek.key, paths.ladders.get(output, {})))
            for piece, w in pieces
        ]
        for start, output in zip(starts, paths.outputs, strict=True)
    ]


def from_bumped_entries(
    problem: Problem, paths: Paths, price: Piece, greek: Greek, notes: list[str]
) -> list[list[Term]]:
    count, smooth = len(problem.market[greek.key].entries), is_smooth_in(paths, greek)
    terms: list[tuple[Piece, np.ndarray, np.ndarray]] = []
    for i, is_own in enumerate(np.eye(count, dtype=bool)):
        entry = replace(greek, key=f"{greek.key}{ENTRY}{i}")
        difference = difference_for(problem, paths, entry, smooth)
        for bump, weight in difference.weights.items():
            piece = Piece(Variant(paths.smoothing), entry.key, bump) if bump else price
            terms.append((piece, np.where(is_own, 0, _NO_ROW), is_own * weight))
    notes.append(difference.note)
    return [[(piece, rows + i, w) for piece, rows, w in terms] for i in range(len(paths.outputs))]


def _by_component(weight: Any, key: str, ladders: Ladders) -> Any:
    """A weight for an output along these ladders, from one that may differ by the rung of `key`."""
    if isinstance(weight, float):
        return weight
    return combinations({**ladders, key: weight})[key] if key in ladders else float(weight[0])
