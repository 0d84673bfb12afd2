"""A stage that forms weighted sums of rows: finite differences, antithetic means and controls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from workers.compiler.native.machine_code import Stage, kernel
from workers.compiler.native.pipeline import GROUP
from workers.compiler.native.routine import Routine


class Sum(NamedTuple):
    """Consecutive rows of the target. A number here holds for them all, or is an array of one each."""

    size: int
    constant: Any
    terms: Sequence[tuple[Any, Any]]
    """Rows of the source, with their weights. A negative row is left out."""


def copies(sums: Sequence[Sum], rows: int) -> bool:
    """Whether the sums only repeat a source of so many rows, so that it may stand for the target."""
    at = 0
    for size, constant, terms in sums:
        (row, weight), *others = terms
        if others or np.ndim(weight) or weight != 1 or constant != 0 or np.ravel(row)[0] != at:
            return False
        at += size
    return at == rows


def mix(source: np.ndarray, target: np.ndarray, sums: Sequence[Sum]) -> Stage:
    """Return a stage that writes each of `sums`, over rows of `source`, to its rows of `target`."""
    counts = np.repeat([len(own.terms) for own in sums], [own.size for own in sums])
    starts = np.append(0, np.cumsum(counts))
    constants, rows, weights = (
        np.zeros(len(counts)),
        np.zeros(starts[-1], np.int64),
        np.zeros(starts[-1]),
    )
    at = 0
    for size, constant, terms in sums:
        constants[at : at + size] = constant
        for i, (row, weight) in enumerate(terms):
            places = slice(starts[at] + i, starts[at + size], len(terms))
            rows[places], weights[places] = row, weight
        at += size
    is_padding = rows < 0
    starts -= np.append(0, np.cumsum(is_padding))[starts]
    rows, weights = rows[~is_padding], weights[~is_padding]
    return _kernel().bind(
        source=source,
        target=target,
        block=source.shape[-1],
        count=len(counts),
        constants=constants,
        starts=starts,
        rows=rows,
        weights=weights,
    )


@kernel
def _kernel() -> Routine:
    r = Routine(GROUP, fuse=False)  # so that equal values with opposite weights cancel exactly
    block, starts = r.integer("block"), r.array("starts", "int")
    with r.loop(r.integer("count")) as row, r.loop(block, GROUP) as i:
        total = r.variable(0.0)
        with r.loop(starts[row + 1], start=starts[row]) as k:
            values = r.array("source").lanes(r.array("rows", "int")[k] * block + i).get()
            total.add(r.array("weights")[k] * values)
        r.array("target").lanes(row * block + i).set(total.get() + r.array("constants")[row])
    return r
