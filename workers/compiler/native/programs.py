"""The kernel of a program: its loops, for one vector of samples after another."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from workers.compiler.native import entries, products
from workers.compiler.native.branches import compute
from workers.compiler.native.elementary import whole_number
from workers.compiler.native.machine_code import Stage, kernel, native_width
from workers.compiler.native.pipeline import GROUP, buffer
from workers.compiler.native.routine import Cell, Routine
from workers.compiler.symbolic.expression import ONE, ZERO, Expr, constant, lookup, substitute, walk
from workers.compiler.symbolic.program import Channel, Loop, Program, Write

OFFSET = lookup("offset", 0, "int")
"""Where this vector's samples start within the block."""
WORK = "work"
"""The argument whose one entry counts the steps of loops that have no fixed length."""

_WIDE_BELOW = 1000
"""A program of fewer expressions than this runs 16 samples at a time rather than 8."""
_CALLED, _CALLED_FROM = ("exp", "log"), 64
"""A program with so many of these calls them, since written out they are most of its time to
compile."""


def bind(program: Program, arguments: Mapping[Any, Any], values: np.ndarray) -> Stage:
    """A stage that writes a row of `values` for each output.

    `arguments` gives parameters and tables by name, the channels, and `longest`, a bound on loops.
    """
    return _kernel(program).bind({**arguments, **own_memory(program, arguments)}, values=values)


def own_memory(program: Program, arguments: Mapping[Any, Any]) -> dict[Any, np.ndarray]:
    """A kernel's scratch channels, and the argument `table`, which it fills when it first runs."""
    table = np.zeros(1 + sum(map(len, _tabulate(program)[1])) * arguments["longest"])
    channels, short = _own_arrays(program)
    scratch = {channel: buffer(arguments[channel.rows], GROUP) for channel in channels}
    return {"table": table, **scratch, **entries.padded(short, arguments)}


@functools.lru_cache(256)
def _own_arrays(program: Program) -> tuple[list[Channel], set[str]]:
    scratch = [c for c in program.all_channels() if c.law == "scratch"]
    return scratch, entries.short_tables(program.expressions())


@functools.lru_cache(256)
def _tabulate(program: Program) -> tuple[Program, list[dict[Expr, Expr]]]:
    """Move what depends on the step but not on the sample into a table that is filled once.

    Returns the program that reads the table, and for each loop the place and value of its entries.
    """
    by_loop = [_same_for_all_samples(loop) for loop in program.loops]
    columns = sum(map(len, by_loop))
    loops, tables, column = [], [], 1
    for loop, shared in zip(program.loops, by_loop, strict=True):
        places = {x: loop.index * columns + (column + i) for i, x in enumerate(shared)}
        column += len(shared)
        lookups = {x: lookup("table", at) for x, at in places.items()}
        loops.append(loop.with_body(substitute(loop.body, lookups)))
        tables.append({at: x for x, at in places.items()})
    return replace(program, loops=tuple(loops)), tables


def _same_for_all_samples(loop: Loop) -> list[Expr]:
    """Find the largest expressions in a loop that depend on the step but not on the sample."""
    by_sample: set[Expr] = set()
    by_step = {loop.index}
    shared: dict[Expr, None] = {}
    for x in walk([loop.count, *loop.body]):
        varies_itself = x.op in ("draw", "procedure", "product", "symbol") and x is not loop.index
        if varies_itself or not by_sample.isdisjoint(x.args):
            by_sample.add(x)
            for arg in x.args:
                if arg in by_step and arg.kind == "float" and arg.op != "lookup":
                    shared[arg] = None
        elif not by_step.isdisjoint(x.args):
            by_step.add(x)
    shared.update((write.row, None) for write in loop.writes if write.adds and write.row in by_step)
    return [] if loop.count in by_sample else list(shared)


def _width(expressions: list[Expr]) -> int:
    """More vectors at a time hide the latency of a short step, above all one that waits for a table.

    A long step would only compile slowly.
    """
    if len(expressions) >= _WIDE_BELOW:
        return 8
    return 4 * native_width() if entries.short_tables(expressions) else 16


def begin(whole: Program) -> tuple[Routine, Program]:
    """A routine that has filled its table, and the program that is left for each vector of samples."""
    program, tables = _tabulate(whole)
    expressions = program.expressions()
    r = Routine(_width(expressions))
    if sum(x.op in _CALLED for x in expressions) >= _CALLED_FROM:
        r.code.called = _CALLED
    table = r.array("table")
    r.code.leaves["parameter"] = lambda x: r.number(x.data, x.kind)
    r.code.leaves["lookup"] = lambda x: r.array(x.data, x.kind)[x.args[0]]
    r.code.leaves["draw"] = lambda x: _row(r, x.data, x.args[0]).get()
    r.code.leaves["table"] = lambda _: ZERO  # only its name is used
    r.code.leaves["entry"] = lambda x: entries.read(r, x)
    r.code.leaves["product"] = lambda x: products.write_product(r, x)
    r.code.leaves["component"] = lambda x: products.read_component(r, x)
    with r.when(table[0] < 1):
        table[0] = 1.0
        for loop, own in zip(program.loops, tables, strict=True):
            if own:
                with r.loop(loop.count) as index:
                    r.let(loop.index, index)
                    for place, value in own.items():
                        table[place] = value
    return r, program


def _row(r: Routine, channel: Channel, row: Expr) -> Cell:
    """A row of a channel, for the samples in hand."""
    start = row * r.width if channel.law == "scratch" else row * r.integer("block") + OFFSET
    return r.array(channel).lanes(start)


@kernel
def _kernel(whole: Program) -> Routine:
    r, program = begin(whole)
    block = r.integer("block")
    with r.loop(block, r.width) as offset:
        r.let(OFFSET, offset)
        for loop in program.loops:
            write_loop(r, loop)
        for row, output in enumerate(program.outputs):
            r.array("values").lanes(block * row + offset).set(output)
        first: Expr | int = len(program.outputs)
        for channel in program.totals:
            with r.loop(r.integer(channel.rows)) as i:
                total = _row(r, channel, i)
                r.array("values").lanes(block * (i + first) + offset).set(total.get())
                total.set(0)
            first = r.integer(channel.rows) + first
    return r


def write_loop(r: Routine, loop: Loop) -> None:
    cells = [(v, r.variable(v.initial)) for v in loop.variables]
    work = r.variable(0.0) if loop.work is not ZERO else None
    with _passes(r, loop) as index:
        r.let(loop.index, index)
        for v, cell in cells:
            r.let(v.now, cell.get())
        compute(r, loop.body)  # every read comes before any write
        for v, cell in cells:
            cell.set(v.update)
        for write in loop.writes:
            _write(r, write)
        if work:
            work.add(loop.work)
    if work:
        r.array(WORK)[0] += r.sum(work.get())
    for v, cell in cells:
        r.let(v.final, cell.get())


@contextmanager
def _passes(r: Routine, loop: Loop) -> Iterator[Expr]:
    if loop.going is ONE:
        with r.loop(loop.count) as index:
            yield index
        return
    going, passes = r.variable(1.0), r.variable(constant(0, "int"), wide=False)
    with r.as_long_as(lambda: (going.get() > 0) & (passes.get() < loop.count)):
        yield passes.get()
        going.set(loop.going)
        passes.add(1)


def _write(r: Routine, write: Write) -> None:
    if not write.adds:
        _row(r, write.channel, write.row).set(write.value)
    elif not r.code.value(write.row).wide:
        _row(r, write.channel, whole_number(write.row)).add(write.value)
    else:
        totals, places = r.array(write.channel), whole_number(write.row) * r.width + r.lane
        totals.scatter(places, totals[places] + write.value)
