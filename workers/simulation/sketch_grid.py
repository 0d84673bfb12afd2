"""The steps of a sketch, which join those of a whole path, and the tables that its kernels read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from workers.simulation.grid import Grid
from workers.simulation.sketches import PREFIX

_LONG_GAP = 8
"""A step this many times the usual one is a pause in the fixings, and no long weekend."""


@dataclass(frozen=True)
class SketchGrid:
    whole: Grid
    nodes: tuple[int, ...]
    """Those of the whole grid that it keeps."""

    @classmethod
    def of(cls, whole: Grid, changes: Sequence[float], steps: int) -> SketchGrid:
        """Keep the `changes` in the dynamics, the ends of each run of fixings, and so many steps."""
        times = np.array(whole.times)
        gaps = np.diff(times)
        long = np.flatnonzero(gaps > _LONG_GAP * np.median(gaps))
        evenly = times[-1] * np.arange(steps) / steps
        last_fixing = np.flatnonzero(whole.fixings)[-1]
        kept = [
            *np.searchsorted(times, [*changes, *evenly]),
            *long,
            *long + 1,
            last_fixing,
            whole.steps,
        ]
        return cls(whole, tuple(np.unique(kept).tolist()))

    @property
    def steps(self) -> int:
        return len(self.nodes) - 1

    @cached_property
    def grid(self) -> Grid:
        columns = self.whole.times, self.whole.fixings, self.whole.slopes
        return Grid(*(tuple(column[i] for i in self.nodes) for column in columns))

    @cached_property
    def _rows(self) -> np.ndarray:
        """For each step of the whole grid, the sketch's step that holds it."""
        return np.repeat(np.arange(self.steps, dtype=np.int64), np.diff(self.nodes))

    @cached_property
    def _skipped(self) -> dict[str, np.ndarray]:
        """Each step's count of fixings, and their spacing, which is 0 unless it has several."""
        count = np.add.reduceat(np.sign(self.whole.fixings[1:]), self.nodes[:-1])
        spacing = np.where(count > 1, np.diff(self.grid.times) / np.maximum(count, 1), 0.0)
        return {"count": count, "spacing": spacing}

    def tables(self) -> dict[str, np.ndarray]:
        return _prefixed(self.grid.tables(1) | self._skipped)

    def tables_in_short_steps(self) -> dict[str, np.ndarray]:
        """The same for a sketch that takes every step of the whole grid, and sees no more fixings."""
        fixings = np.zeros(self.whole.steps + 1)
        fixings[list(self.nodes)] = self.grid.fixings
        tables = replace(self.whole, fixings=tuple(fixings)).tables(1)
        return _prefixed(tables | {"spacing": self._skipped["spacing"][self._rows]})

    def projection(self) -> dict[str, np.ndarray]:
        """The weights that turn a whole path's normals into those of a step's increment and its area.

        Within a step each set has length 1, and the two are at right angles.
        """
        times = np.array(self.whole.times)
        roots, middles = np.sqrt(np.diff(times)), (times[1:] + times[:-1]) / 2
        increment, area, goes_on = np.zeros(len(roots)), np.zeros(len(roots)), np.ones(len(roots))
        for first, last in pairwise(self.nodes):
            own = slice(first, last)
            goes_on[first], increment[own] = 0, _unit(roots[own])
            if last - first > 1:
                area[own] = _unit(roots[own] * ((times[first] + times[last]) / 2 - middles[own]))
        return _prefixed({"brownian": increment, "area": area, "goes on": goes_on, "row": self._rows})


def _unit(vector: np.ndarray) -> np.ndarray:
    return np.asarray(vector / math.sqrt(math.fsum(vector * vector)))


def _prefixed(tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {PREFIX + name: table for name, table in tables.items()}
