"""Sketches: a few long steps that stand in for a path with many fixings.

Within a long step the fixings are taken as spread evenly over a Brownian bridge. A sketch only has to
be near the truth, since the level above it corrects it with whole paths.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Vector, dot, lookup, select
from workers.compiler.symbolic.program import Channel, Program, Write, repeat
from workers.simulation.market import Claim
from workers.simulation.observers import (
    SHIFT,
    FixingMinimum,
    FixingSum,
    Integral,
    Minimum,
    Observer,
    Stride,
    Survival,
)

PREFIX = "sketch "
"""What the names of a sketch's tables, and of its count of steps, begin with."""
PROJECTED = ("brownian", "area")
"""The draws of a sketch that follow from a whole path's Brownian motion."""


@dataclass(frozen=True)
class _Spread(Observer):
    """An observer of fixings, which in a step that skips some sees what they would have shown."""

    symbols: Vector
    watched: Expr
    original: Observer

    @property
    def between_fixings(self) -> Expr:
        return self.watched

    @property
    def timed_symbols(self) -> Vector:
        return self.original.timed_symbols

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return self.original.begin(place, fixing)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        skips = lookup(PREFIX + "spacing", stride.tick.row) > 0
        both = zip(self._over_bridge(memory, stride), self.original.update(memory, stride), strict=True)
        return tuple(select(skips, *pair) for pair in both)

    def _over_bridge(self, memory: Vector, stride: Stride) -> Vector:
        raise NotImplementedError

    def _unseen(self, stride: Stride) -> Expr:
        """How far the path dips between fixings (Broadie, Glasserman and Kou, 1997)."""
        b = stride.loading(self.watched, stride.start)
        return ex.frozen(SHIFT * ex.sqrt(dot(b, b) * lookup(PREFIX + "spacing", stride.tick.row)))


class _SpreadSum(_Spread):
    def _over_bridge(self, memory: Vector, stride: Stride) -> Vector:
        (area,) = Integral(self.symbols, self.watched).update((ZERO,), stride)
        return (memory[0] + area * (lookup(PREFIX + "count", stride.tick.row) / stride.tick.h),)


class _SpreadMinimum(_Spread):
    def _over_bridge(self, memory: Vector, stride: Stride) -> Vector:
        return Minimum(self.symbols, self.watched + self._unseen(stride), 0).update(memory, stride)


class _SpreadSurvival(_Spread):
    knocks_out: ClassVar[bool] = True

    def _over_bridge(self, memory: Vector, stride: Stride) -> Vector:
        return Survival(self.symbols, self.watched + self._unseen(stride), True).update(memory, stride)


def sketch_of(claim: Claim) -> Claim | None:
    """The sketch of a claim that has one average, extreme or barrier over its fixings."""
    match claim.observers:
        case (FixingSum(symbols, watched) as own,):
            return replace(claim, observers=(_SpreadSum(symbols, watched, own),))
        case (FixingMinimum(symbols, watched) as own,):
            return replace(claim, observers=(_SpreadMinimum(symbols, watched, own),))
        case (Survival(symbols, gap, continuous=False) as own,):
            return replace(claim, observers=(_SpreadSurvival(symbols, gap, own),))
    return None


def takes_a_mean(claim: Claim) -> bool:
    return any(isinstance(o, FixingSum) for o in claim.observers)


def projected(sketch: Program) -> Program:
    """The sketch with its normals made from a whole path's, by the weights of a `SketchGrid`."""
    sources = [c for c in sketch.channels() if c.name in PROJECTED]
    made = {c: Channel(PREFIX + c.name, c.number, "written", PREFIX + "steps") for c in sources}

    def add(i: Expr, sums: Vector) -> list[Expr]:
        terms = (lookup(PREFIX + c.name, i) * Channel("brownian", c.number)[i] for c in sources)
        return [lookup(PREFIX + "goes on", i) * x + term for x, term in zip(sums, terms, strict=True)]

    loop, _ = repeat(ex.parameter("steps", "int"), [ZERO] * len(sources), add)
    row = lookup(PREFIX + "row", loop.index, "int")  # whose last write is the whole sum
    writes = tuple(Write(made[c], row, v.update) for c, v in zip(sources, loop.variables, strict=True))

    def redirect(x: Expr) -> Expr:
        if x.op != "draw":
            return x
        channel = made.get(x.data) or replace(x.data, rows=PREFIX + "steps")
        return ex.node("draw", "float", *x.args, data=channel)

    moved = sketch.rewritten(lambda roots: ex.rewrite(roots, redirect))
    return replace(moved, loops=(replace(loop, writes=writes), *moved.loops))
