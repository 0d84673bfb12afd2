"""Pathwise derivatives of a whole program: tangent (forward) and adjoint (reverse).

Giles, Advanced Monte Carlo Methods II, pp. 35 to 49.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from workers.compiler.symbolic.derivatives import pull, push
from workers.compiler.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    Vector,
    constant,
    substitute,
    symbol,
    walk,
)
from workers.compiler.symbolic.program import Channel, Loop, Program, Variable, Write


class Discontinuous(Exception):
    """An output jumps as the parameter moves, so its pathwise derivative has the wrong mean."""


def _refuse_jump(at: Expr) -> None:
    # A jump that is the same for every sample is a jump of the true value too, and hides nothing.
    varies = any(x.op in ("symbol", "draw", "lookup") for x in walk(at.args[:1]))
    if varies or at.op == "procedure":
        raise Discontinuous


def tangent(program: Program, parameter: Expr, tables: Mapping[Expr, Expr] | None = None) -> Program:
    """Return a program for the derivatives of this one's outputs in `parameter`.

    `tables` has, for each table that moves with the parameter, the table of its entries' slopes.
    """
    program = program.pruned()
    tangents = {parameter: ONE, **(tables or {})}
    loops = []
    for loop in program.loops:
        starts = push([v.initial for v in loop.variables], tangents, _refuse_jump)
        moving = [v for v, d in zip(loop.variables, starts, strict=True) if d is not ZERO]
        while True:  # until no further variable is set moving by another
            for v in moving:
                tangents[v.now], tangents[v.final] = symbol("tangent"), symbol("tangent")
            updates = push([v.update for v in loop.variables], tangents, _refuse_jump)
            pairs = zip(loop.variables, updates, strict=True)
            moving = [v for v, d in pairs if d is not ZERO and v.now not in tangents]
            if not moving:
                break
        if any(d is not ZERO for d in push([w.value for w in loop.writes], tangents, _refuse_jump)):
            raise Discontinuous
        added = [
            Variable(tangents[v.now], tangents[v.final], start, update)
            for v, start, update in zip(loop.variables, starts, updates, strict=True)
            if v.now in tangents
        ]
        loops.append(replace(loop, variables=(*loop.variables, *added)))
    return Program(tuple(loops), push(program.outputs, tangents, _refuse_jump))


def size_name(table: str) -> str:
    """The integer parameter that gives a table's length."""
    return f"size of {table}"


def adjoint(program: Program, parameters: Sequence[Expr], tables: Sequence[Expr] = ()) -> Program:
    """Return a program for each output's derivative in each parameter, by one sweep an output.

    Its totals are, for each output and each of the `tables`, the derivatives in the table's entries.
    The forward loops write their variables to a tape; a reverse pass recomputes its step from it.
    """
    program = program.pruned()
    tapes = {
        v: Channel(f"tape {i}", j, "scratch", rows="longest")
        for i, loop in enumerate(program.loops)
        for j, v in enumerate(loop.variables)
    }
    loops = [
        replace(
            loop,
            writes=(*loop.writes, *(Write(tapes[v], loop.index, v.now) for v in loop.variables)),
        )
        for loop in program.loops
    ]
    outputs: list[Expr] = []
    totals: list[Channel] = []
    for number, output in enumerate(program.outputs):
        sweep = _Sweep(
            tapes, {x: Channel(x.data, number, "scratch", size_name(x.data)) for x in tables}
        )
        needed = Program(program.loops, (output,)).pruned().loops
        leaves = [*parameters, *(v.final for loop in needed for v in loop.variables)]
        bars = sweep.outside_loops([output], [ONE], leaves)
        for loop in reversed(needed):
            del leaves[len(leaves) - len(loop.variables) :]
            bars = sweep.through(loop, leaves, bars)
        loops += sweep.loops
        outputs += bars
        totals += sweep.totals.values()
    return Program(tuple(loops), tuple(outputs), tuple(totals))


class _Sweep:
    """Builds the reverse loops of one output. `totals` has a channel for each table's adjoints."""

    def __init__(self, tapes: Mapping[Variable, Channel], totals: Mapping[Expr, Channel]) -> None:
        self.tapes, self.totals = tapes, totals
        self.loops: list[Loop] = []

    def _pull(
        self, roots: Sequence[Expr], bars: Sequence[Expr], leaves: Sequence[Expr]
    ) -> tuple[Vector, tuple[Write, ...]]:
        """The adjoints of the leaves, and the writes that add up those of the tables' entries."""
        entries = [x for x in walk(roots) if x.op == "entry" and x.args[0] in self.totals]
        pulled = pull(roots, bars, [*leaves, *entries])
        writes = tuple(
            Write(self.totals[x.args[0]], x.args[2] + x.args[1], d, adds=True)
            for x, d in zip(entries, pulled[len(leaves) :], strict=True)
            if d is not ZERO
        )
        return pulled[: len(leaves)], writes

    def outside_loops(
        self, roots: Sequence[Expr], bars: Sequence[Expr], leaves: Sequence[Expr]
    ) -> Vector:
        pulled, writes = self._pull(roots, bars, leaves)
        if writes:
            self.loops.append(Loop(symbol("index", "int"), constant(1, "int"), (), writes))
        return pulled

    def through(self, loop: Loop, outer: list[Expr], bars: Vector) -> Vector:
        """Carry adjoints of `outer` and of the loop's results back to those of `outer` before it."""
        index = symbol("index", "int")
        step = loop.count - 1 - index
        now = [symbol("adjoint") for _ in bars]
        split = len(outer)
        inner = [v.now for v in loop.variables]
        pulled, writes = self._pull([v.update for v in loop.variables], now[split:], [*outer, *inner])
        variables, after = [], list(bars)
        for i, d in enumerate(pulled):
            if i >= split or d is not ZERO:
                after[i] = symbol("adjoint")
                variables.append(Variable(now[i], after[i], bars[i], d if i >= split else now[i] + d))
        reverse = Loop(index, loop.count, tuple(variables), writes)
        taped = {loop.index: step, **{v.now: self.tapes[v][step] for v in loop.variables}}
        self.loops.append(reverse.with_body(substitute(reverse.body, taped)))
        through_start = self.outside_loops([v.initial for v in loop.variables], after[split:], outer)
        return tuple(a + b for a, b in zip(after, through_start, strict=False))
