"""The backward pass of Longstaff and Schwartz (2001), which fits the surface one slot at a time.

Each path's later cash flow, less its later hedges' gains, is regressed on the surface's value plus
the gain of the hedge that the surface implies (Potters, Bouchaud and Sestovic, 2001). The hedge takes
out most of the noise, so a bin needs few paths, and the fit is good in slope as well as in value.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from workers import matrices
from workers.compiler.native import programs
from workers.compiler.native.machine_code import kernel
from workers.compiler.native.pipeline import Pipeline, buffer
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import pull
from workers.compiler.symbolic.expression import ONE, lookup, select
from workers.compiler.symbolic.program import Channel, Program
from workers.finance.exercise.surface import SLOT
from workers.finance.exercise.training import ROW, Recorder, any_shock

_NODE = Channel("node", law="written")
_LATER = Channel("later", law="written")
_FAR = 1e38
_SURVEY = 8192
"""The number of paths from which the bins are placed."""
_PATHS_A_TERM = 150
"""The fewest paths in a bin for each term of its regression."""
_RIDGE = 0.01
"""A ridge worth this many paths tames terms that a bin hardly sees, and is lost on the rest."""


@functools.lru_cache(64)
def _programs(recorder: Recorder) -> tuple[Program, Program, Program]:
    """Three programs of one node: its traits; its bin, regressors and regressand; and its value."""
    surface, dynamics = recorder.surface, recorder.surface.dynamics
    tick, move = any_shock(recorder.model, dynamics)
    gain = surface.gain(recorder.recorded(move, _NODE))
    drifts = dict(zip(dynamics.coordinates, dynamics.coefficients, strict=False))
    discount = dynamics.discounting.over(tick.time, tick.h, drifts.__getitem__)
    later = ex.substitute([tick.during(discount)], {ex.TIME: tick.time})[0] * _LATER[0]
    design = ex.to_float(surface.bin), *pull([surface.value + gain], [ONE], surface.weights), later
    worthwhile = (surface.moneyness > 0) & (surface.value < surface.moneyness)
    decided = select(worthwhile & (lookup("fixing", ROW) > 0), surface.moneyness, later - gain)
    place = {x: _NODE[i] for i, x in enumerate(dynamics.coordinates)} | {SLOT: ROW}
    first, second, third = (
        Program((), ex.substitute(x, place)) for x in (surface.traits, design, [decided])
    )
    return first, second, third


@kernel
def _products(vectors: int) -> Routine:
    """Adds each path's outer product to its bin's. Row 0 of `design` holds the bin."""
    r = Routine()
    design, sums, paths = r.array("design"), r.array("sums"), r.integer("block")
    side, rows = vectors * r.width, r.integer("rows")
    with r.loop(paths) as path:
        start = ex.to_int(design[path]) * (side * side)
        own = [design[(r.lane + (1 + k * r.width)) * paths + path] for k in range(vectors)]
        with r.loop(rows) as i:
            term = design[(i + 1) * paths + path]
            for k, vector in enumerate(own):
                sums.lanes(start + i * side + k * r.width).add(term * vector)
    return r


def _bins(
    moneyness: np.ndarray, moves: np.ndarray, reach: float, count: int, fewest: float
) -> np.ndarray:
    """The ends of at most `count` bins: narrow in the tails, and where paths may yet cross the strike.

    None has under `fewest` paths, or is much narrower than their `moves` in a step, on which scale
    the value is smooth.
    """
    order = np.argsort(moneyness, kind="stable")[len(moneyness) // 1000 : -1 - len(moneyness) // 1000]
    ordered, size = moneyness[order], len(order)
    squares = np.append(0, np.cumsum(moves[order] * moves[order]))

    def sound(start: int, stop: int) -> bool:
        width = ordered[stop - 1] - ordered[min(start, size - 1)]
        paths = stop - start
        return bool(paths >= fewest and width * width * paths >= (squares[stop] - squares[start]) / 2)

    rank, distance = (np.arange(size) + 0.5) / size, ordered / reach
    near = np.where(ordered > 0, 1.5, 1) / (1 + distance * distance / 2)
    spread = 1 / np.sqrt(rank * (1 - rank))
    weight = np.cumsum(near / near.sum() * 0.6 + spread / spread.sum() * 0.4)
    ends, last = [ordered[0]], 0
    for i, at in enumerate(np.searchsorted(weight, np.arange(1, 4 * count) / (4 * count)), 1):
        # An edge between two distinct values leaves equal paths together, however they round.
        above = int(np.searchsorted(ordered, ordered[at], side="right"))
        if i >= 4 * len(ends) and sound(last, above) and sound(above, size):
            ends.append((ordered[above - 1] + ordered[above]) / 2)
            last = above
    return np.array([*ends, ordered[-1]])


def _inverse(size: Any, least: Any) -> Any:
    """1 / size, or 0 for a size that is only rounding."""
    return (size > least) / np.maximum(size, np.maximum(least, 1e-30))


class _Pass:
    """The backward pass: the policy so far, and each path's value from the next node on."""

    def __init__(self, recorder: Recorder, record: np.ndarray, arguments: Mapping[Any, Any]) -> None:
        self.recorder, self.surface, self.record = recorder, recorder.surface, record
        self.paths, self.terms = record.shape[2], self.surface.width - 2
        self.policy = np.zeros((len(record) - 1, self.surface.size))
        self.node, self.later = buffer(*record.shape[1:]), buffer(self.paths)
        self.vectors = self.terms // 8 + 1
        self.design = buffer(1 + 8 * self.vectors, self.paths)
        self.arguments = {**arguments, "policy": self.policy, _LATER: self.later, "longest": 1}
        self.traits_program, self.terms_program, self.values_program = _programs(recorder)

    def run(self, program: Program, node: np.ndarray, values: np.ndarray, **more: int) -> None:
        named = {**self.arguments, **more, _NODE: node, "block": node.shape[1]}
        Pipeline([programs.bind(program, named, values)], node.shape[1]).run(0)

    def survey(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The moneyness and the traits of some paths."""
        node = np.ascontiguousarray(self.record[row, :, :_SURVEY], float)
        traits = buffer(len(self.surface.traits), node.shape[1])
        if len(traits):
            self.run(self.traits_program, node, traits)
        return node[self.recorder.coordinates], traits

    def lay_out(self, row: int, final: tuple[np.ndarray, np.ndarray]) -> None:
        """Fills in all of a slot's record but the weights."""
        surface, (moneyness, traits) = self.surface, self.survey(row)
        least = 1e-6 * np.abs(moneyness).mean() + 1e-30
        moves = self.record[row + 1, self.recorder.coordinates, :_SURVEY] - moneyness
        reach = 1.5 * np.median(np.abs(final[0] - moneyness)) + least
        fewest = _PATHS_A_TERM * self.terms * len(moneyness) / self.paths
        ends = _bins(moneyness, moves, reach, surface.bins, fewest)
        own, count = self.policy[row], len(ends) - 1
        own[: surface.bins] = _FAR
        own[:count] = ends[:-1]
        own[0] = ends[0] if ends[0] < 0 else -_FAR
        if len(traits):
            moves = final[1] - traits
            own[surface.bins] = _inverse(2 * math.sqrt((moves * moves).mean()), 1e-6)
            centres = traits.mean(axis=1)
            own[surface.bins + 1 : surface.header : 2] = centres
            scales = _inverse(3 * traits.std(axis=1), 1e-5 * np.abs(centres))
            own[surface.bins + 2 : surface.header : 2] = scales
        bins = own[surface.header :].reshape(surface.bins, -1)
        bins[:count, 0], bins[:count, 1] = (
            (ends[1:] + ends[:-1]) / 2,
            _inverse(np.diff(ends) / 2, least),
        )
        own[:] = own.astype(np.float32)

    def regress(self, row: int) -> None:
        """Fills in a slot's weights."""
        surface, terms, side = self.surface, self.terms, 8 * self.vectors
        self.run(self.terms_program, self.node, self.design, row=row)
        sums = buffer(surface.bins, side, side)
        stage = _products(self.vectors).bind(
            design=self.design, sums=sums, block=self.paths, rows=terms
        )
        Pipeline([stage], self.paths).run(0)
        ridge = np.diag([0.0, 0.0] + [_RIDGE] * (terms - 2))
        for own, gram in zip(
            self.policy[row, surface.header :].reshape(surface.bins, -1), sums, strict=True
        ):
            weights = matrices.solve(gram[:terms, :terms] + ridge, gram[:terms, terms], 1e-9)
            own[2:] = weights.astype(np.float32)


def fit(recorder: Recorder, record: np.ndarray, arguments: Mapping[Any, Any]) -> np.ndarray:
    """Fit the surface to the recorded paths, and return the table `policy` in single precision."""
    work, last = _Pass(recorder, record, arguments), len(record) - 1
    final = work.survey(last)
    work.later[:] = np.maximum(record[last, recorder.coordinates], 0)
    for row in reversed(range(last)):
        work.node[:] = record[row]
        work.lay_out(row, final)
        work.regress(row)
        work.run(work.values_program, work.node, work.later, row=row)
    return work.policy.astype("<f4")
