"""Training paths, drawn on a stream of their own and kept whole for the backward pass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from workers.compiler.native import programs
from workers.compiler.native.pipeline import GROUP, Pipeline, buffer
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Vector
from workers.compiler.symbolic.program import Channel, Program, Write, repeat
from workers.errors import Refused
from workers.finance.exercise.shocks import Shock, shock
from workers.finance.exercise.surface import Surface
from workers.finance.models.base import Model
from workers.simulation.clocks import fixed_clock
from workers.simulation.coupling import Coupling
from workers.simulation.dynamics import Dynamics, Tick
from workers.simulation.market import Claim
from workers.streams.address import Stream
from workers.streams.draws import Draws

BLOCK = 256
SCOUTS = 4096
"""The number of paths from the true start, which show where the training paths should start."""
_START = Channel("start", law="written")
_RECORD = Channel("record", law="written")
ROW = ex.parameter("row", "int")


def any_shock(model: Model, dynamics: Dynamics) -> tuple[Tick, Shock]:
    """Step ROW of a grid, and its shock in terms of the coordinates."""
    tick, state = (
        fixed_clock(maturity_moves=False).tick(ROW),
        dynamics.coordinates,
    )
    return tick, shock(model, dynamics, state, tick, dynamics.noise(state, tick))


@dataclass(frozen=True, eq=False)
class Recorder:
    """Draws training paths.

    A record has a row for each node of the grid, and in it a column for each of: the coordinates,
    the moneyness, and the shock of the step that follows.
    """

    model: Model
    surface: Surface

    @property
    def coordinates(self) -> int:
        return len(self.surface.dynamics.coordinates)

    def _drawn(self, move: Shock) -> Vector:
        return (*move.whole, *move.smooth, *move.powers) if move.powers else move.whole

    @cached_property
    def columns(self) -> int:
        return self.coordinates + 1 + len(self._drawn(any_shock(self.model, self.surface.dynamics)[1]))

    def recorded(self, move: Shock, node: Channel) -> Shock:
        """The shock with its random parts read from a node's columns."""
        n = self.coordinates
        drawn = tuple(node[i] for i in range(n + 1, self.columns))
        return replace(move, whole=drawn[:n], smooth=drawn[n : 2 * n] or drawn, powers=drawn[2 * n :])

    def _with_moneyness(self, state: Vector) -> Vector:
        place = dict(zip(self.surface.dynamics.coordinates, state, strict=True))
        return *state, *ex.substitute([self.surface.moneyness], place)

    @cached_property
    def _program(self) -> Program:
        dynamics = self.surface.dynamics
        clock = fixed_clock(maturity_moves=False)
        paths = Coupling(dynamics, Claim({}, ()), clock, "plain", 1)
        writes: list[Write] = []

        def body(index: Expr, state: Vector) -> Vector:
            (step,) = paths.last_moves(index, [state])
            move = shock(self.model, dynamics, state, step.tick, step.noise)
            row = *self._with_moneyness(state), *self._drawn(move)
            writes.extend(Write(_RECORD, index * self.columns + i, x) for i, x in enumerate(row))
            return paths.advance(step)

        given = ex.parameter("starts given") > 0
        initial = (ex.select(given, _START[i], x) for i, x in enumerate(dynamics.initial))
        loop, final = repeat(clock.steps, initial, body)
        last = self._with_moneyness(final) + (ZERO,) * (self.columns - self.coordinates - 1)
        return Program((*dynamics.prelude, replace(loop, writes=tuple(writes))), last)

    def _run(
        self, stream: Stream, arguments: Mapping[Any, Any], starts: np.ndarray | None
    ) -> np.ndarray:
        steps, count = arguments["steps"], SCOUTS if starts is None else starts.shape[1]
        channels = [c for c in self._program.channels() if c not in (_START, _RECORD)]
        draws = Draws(stream, {c: arguments[c.rows] for c in channels if c.law != "written"}, BLOCK)
        block, start = buffer(steps + 1, self.columns, BLOCK), buffer(self.coordinates, BLOCK)
        named = {**arguments, **stream.arguments(), **draws.buffers, _START: start, _RECORD: block}
        named |= {c: buffer(arguments[c.rows], BLOCK) for c in channels if c.law == "written"}
        named |= {"block": BLOCK, "starts given": float(starts is not None)}
        pipeline = Pipeline([*draws.stages, programs.bind(self._program, named, block[-1])], BLOCK)
        record, kept = np.empty((steps + 1, self.columns, count), np.float32), 0
        for first in range(0, count, BLOCK):
            if starts is not None:
                start[:] = starts[:, first : first + BLOCK]
            pipeline.run(first)
            sound = (np.abs(block[:, : self.coordinates + 1]) < 1e30).all(axis=(0, 1))
            found = block if sound.all() else block[:, :, sound]
            record[:, :, kept : kept + found.shape[2]] = found
            kept += found.shape[2]
        if kept < 0.9 * count:
            raise Refused(f"the training paths do not stay finite. {self.model.likely_failure}")
        # An odd number of groups keeps the rows of later tables out of each other's cache sets.
        return record[:, :, : ((kept // GROUP - 1) | 1) * GROUP]

    def record(self, stream: Stream, arguments: Mapping[Any, Any], count: int) -> np.ndarray:
        """Record paths that start apart, so that early dates and rare exercise can be learnt too.

        A regression on the state does not care where paths start (Rasmussen, 2005). These start where
        scouts have been, which suits any model: most near the true start, some far in the money.
        """
        scouts = self._run(replace(stream, level=1), arguments, None)
        times, i = arguments["time"], np.arange(count)
        share = (i * 0.6180339887498949) % 1
        node = np.searchsorted(times, times[-1] / 2 * share * share * share)
        node[::61] = 0
        scout = i % scouts.shape[2]
        moneyness = scouts[:, self.coordinates]
        if (moneyness[-1] > 0).mean() < 0.2:
            deepest = np.argsort(-moneyness.max(axis=0), kind="stable")[:64]
            scout[::3] = np.resize(deepest, len(scout[::3]))
            node[::3] = moneyness.argmax(axis=0)[scout[::3]] * np.sqrt(share[::3])
        return self._run(stream, arguments, scouts[node, : self.coordinates, scout].T)
