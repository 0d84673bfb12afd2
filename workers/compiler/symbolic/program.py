"""A program: what one sample computes, as a few loops and the outputs that follow them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from workers.compiler.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    Vector,
    exp,
    node,
    substitute,
    symbol,
    walk,
    wrap,
)


@dataclass(frozen=True)
class Channel:
    """A column of numbers that each sample has to itself: random draws, or what a loop wrote."""

    name: str
    number: int = 0
    law: Literal["normal", "uniform", "written", "scratch"] = "normal"
    """Uniform draws lie in (-1, 1), so that every draw's antithetic twin is its negative. Scratch rows
    are a kernel's own, and last only while it is at work on the sample."""
    rows: str = "steps"
    """The integer parameter that gives its length."""

    def __getitem__(self, row: Expr | int) -> Expr:
        value = node("draw", "float", wrap(row, "int"), data=self)
        return 0.5 * value + 0.5 if self.law == "uniform" else value


@dataclass(frozen=True, eq=False)
class Write:
    """Stores a value in a row of a channel, for a later loop to read."""

    channel: Channel
    row: Expr
    value: Expr
    adds: bool = False
    """Whether it adds to the row instead. The row is then a table's index, and may differ by sample."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A value carried round a loop. `now` stands for it inside the loop, and `final` afterwards."""

    now: Expr
    final: Expr
    initial: Expr
    update: Expr


@dataclass(frozen=True, eq=False)
class Loop:
    index: Expr
    count: Expr
    variables: tuple[Variable, ...]
    writes: tuple[Write, ...] = ()
    """Made at the end of each pass."""
    going: Expr = ONE
    """After a pass in which this is 0 for every sample in hand, the loop ends early."""
    work: Expr = ZERO
    """What a pass adds to a kernel's count of the steps that were taken."""

    @property
    def body(self) -> list[Expr]:
        rows = [w.row for w in self.writes if w.adds]
        return (
            [v.update for v in self.variables]
            + [w.value for w in self.writes]
            + rows
            + [self.going, self.work]
        )

    def with_body(self, body: Iterable[Expr]) -> Loop:
        """A copy with other expressions in the places of those of `body`."""
        new = iter(body)
        variables = tuple(replace(v, update=next(new)) for v in self.variables)
        writes = [replace(w, value=next(new)) for w in self.writes]
        moved = tuple(replace(w, row=next(new)) if w.adds else w for w in writes)
        return replace(self, variables=variables, writes=moved, going=next(new), work=next(new))


@dataclass(frozen=True, eq=False)
class Program:
    loops: tuple[Loop, ...]
    outputs: Vector
    totals: tuple[Channel, ...] = ()
    """Scratch channels that start at 0 and are added to. Their rows follow the outputs."""

    def expressions(self) -> list[Expr]:
        roots: list[Expr] = []
        for loop in self.loops:
            roots += [loop.count, *(v.initial for v in loop.variables), *loop.body]
        return walk([*roots, *self.outputs])

    def channels(self) -> tuple[Channel, ...]:
        """Those that a kernel must be given."""
        return tuple(c for c in self.all_channels() if c.law != "scratch")

    def all_channels(self) -> tuple[Channel, ...]:
        read = [x.data for x in self.expressions() if x.op == "draw"]
        written = [write.channel for loop in self.loops for write in loop.writes]
        return tuple(dict.fromkeys([*read, *written, *self.totals]))

    def substituted(self, values: Mapping[Expr, Expr]) -> Program:
        """Return the program with the keys of `values` replaced, but for its loops' counts and rows."""
        return self.rewritten(partial(substitute, values=values))

    def rewritten(self, rewrite: Callable[[Sequence[Expr]], Vector]) -> Program:
        """Return the program with the same expressions put through `rewrite`."""
        loops = []
        for loop in self.loops:
            new = iter(rewrite([*(v.initial for v in loop.variables), *loop.body]))
            begun = tuple(replace(v, initial=next(new)) for v in loop.variables)
            loops.append(replace(loop, variables=begun).with_body(new))
        return replace(self, loops=tuple(loops), outputs=rewrite(self.outputs))

    def pruned(self) -> Program:
        """Return the program without the variables and writes that no output needs."""
        needed = set(walk(self.outputs))
        loops = []
        for loop in reversed(self.loops):
            read = {x.data for x in needed if x.op == "draw"}.union(self.totals)
            writes = tuple(write for write in loop.writes if write.channel in read)
            is_used = bool(writes) or any(v.final in needed for v in loop.variables)
            fresh = replace(loop, variables=(), writes=writes).body if is_used else []
            kept: set[Variable] = set()
            while True:
                needed.update(walk(fresh, needed.__contains__))
                new = [v for v in loop.variables if v not in kept and {v.now, v.final} & needed]
                if not new:
                    break
                kept.update(new)
                fresh = [x for v in new for x in (v.initial, v.update)]
            if kept or writes:
                needed.update(walk([loop.count]))
                variables = tuple(v for v in loop.variables if v in kept)
                loops.append(replace(loop, variables=variables, writes=writes))
        return replace(self, loops=tuple(reversed(loops)))


def side_by_side(original: Program, *programs: Program) -> Program:
    """All the outputs of programs derived from `original`, with the loops that they share run once."""
    loops = joined(original, (loop for program in (original, *programs) for loop in program.loops))
    totals = tuple(channel for p in programs for channel in p.totals)
    return Program(loops, tuple(x for p in programs for x in p.outputs), totals).pruned()


def joined(original: Program, versions: Iterable[Loop]) -> tuple[Loop, ...]:
    """The versions of each loop as one, in the order of `original`, and then any other loops."""
    loops = {loop.index: replace(loop, variables=(), writes=()) for loop in original.loops}
    for loop in versions:
        known = loops.setdefault(loop.index, loop)
        variables = {v.now: v for v in (*known.variables, *loop.variables)}
        writes = dict.fromkeys((*known.writes, *loop.writes))
        loops[loop.index] = replace(known, variables=(*variables.values(),), writes=(*writes,))
    return tuple(loop for loop in loops.values() if loop.variables or loop.writes)


def repeat(
    count: Expr, initial: Iterable[Expr], body: Callable[[Expr, Vector], Sequence[Expr]]
) -> tuple[Loop, Vector]:
    """The loop `values = body(index, values)`, and the symbols for the values that it ends with."""
    initial = tuple(initial)
    index = symbol("index", "int")
    now, final = (tuple(symbol(name) for _ in initial) for name in ("now", "final"))
    rows = zip(now, final, initial, body(index, now), strict=True)
    return Loop(index, count, _keeping_exponentials([Variable(*row) for row in rows])), final


def _keeping_exponentials(variables: list[Variable]) -> tuple[Variable, ...]:
    """Where a pass takes exp of a variable both before and after its update, carry that along."""
    used = set(walk(v.update for v in variables))
    twice = [v for v in variables if v.update is not v.now and {exp(v.now), exp(v.update)} <= used]
    kept = {exp(v.now): symbol("exponential") for v in twice}
    more = [Variable(kept[exp(v.now)], symbol("final"), exp(v.initial), exp(v.update)) for v in twice]
    updates = substitute((v.update for v in variables + more), kept)
    return tuple(replace(v, update=x) for v, x in zip(variables + more, updates, strict=True))
