"""The kernel of a program in which some parameters are ladders: arrays of values, called rungs.

Each ladder is a loop, whose length is an argument. All that does not depend on it is done before it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from workers.compiler.native import programs
from workers.compiler.native.machine_code import Stage, kernel
from workers.compiler.native.programs import OFFSET, write_loop
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic.expression import Expr, constant, parameter, symbol
from workers.compiler.symbolic.hoisting import hoist
from workers.compiler.symbolic.program import Program, joined

Names = tuple[str, ...]
"""The ladders along which an output is an array. The last one's rungs lie in neighbouring rows."""


def bind(
    program: Program, axes: tuple[Names, ...], arguments: Mapping[Any, Any], values: np.ndarray
) -> Stage:
    """As `programs.bind`, but each output has a row for every combination of rungs on its `axes`.

    A ladder's argument is an array. An output that lacks it among its axes sees only its first rung.
    """
    names = tuple(sorted({name for own in axes for name in own}))
    lengths = {("length", name): len(arguments[name]) for name in names}
    memory = programs.own_memory(_with_rungs(program, names)[0], arguments)
    return _kernel(program, axes, names).bind({**arguments, **lengths, **memory}, values=values)


@lru_cache(256)
def _with_rungs(program: Program, names: Names) -> tuple[Program, dict[str, Expr]]:
    """The program with a symbol in place of each ladder's parameter, and those symbols."""
    rungs = {name: symbol("rung") for name in names}
    return program.substituted({parameter(name): x for name, x in rungs.items()}), rungs


@kernel
def _kernel(whole: Program, axes: tuple[Names, ...], names: Names) -> Routine:
    laddered, rungs = _with_rungs(whole, names)
    r, program = programs.begin(laddered)
    lengths = {name: r.integer(("length", name)) for name in names}
    rows, size = [], constant(0, "int")
    for own in axes:
        rows.append(size)
        size += math.prod(lengths[name] for name in own)
    groups = {own: [i for i, other in enumerate(axes) if other == own] for own in axes}
    parts = {
        own: hoist(
            Program(program.loops, tuple(program.outputs[i] for i in group)).pruned(), rungs.values()
        )
        for own, group in groups.items()
    }
    shared = joined(program, (loop for part in parts.values() for loop in part.loops))
    with r.loop(r.integer("block"), r.width) as offset:
        r.let(OFFSET, offset)
        for loop in shared:
            write_loop(r, loop)
        for own, part in parts.items():
            with r.scope():
                for name in (name for name in names if name not in own):
                    r.let(rungs[name], r.array(name)[0])
                sizes = [lengths[name] for name in own]
                ladders = [
                    _Ladder(name, rungs[name], sizes[i], math.prod(sizes[i + 1 :]))
                    for i, name in enumerate(own)
                ]
                # A ladder that enters the walk goes outside, so that the others share its walks.
                ladders.sort(key=lambda ladder: len(hoist(part.rest, [ladder.rung]).loops))
                _write_nest(r, part.rest, ladders, [rows[i] for i in groups[own]])
    return r


@dataclass(frozen=True)
class _Ladder:
    name: str
    rung: Expr
    length: Expr
    stride: Expr | int
    """The rows from one of its rungs to the next."""


def _write_nest(r: Routine, program: Program, ladders: Sequence[_Ladder], rows: Sequence[Expr]) -> None:
    """Write a loop for each ladder, one within another, and in the innermost the outputs' `rows`."""
    loops, values, rest = hoist(program, (ladder.rung for ladder in ladders))
    for loop in loops:
        write_loop(r, loop)
    for x in values:
        r.code.value(x)
    if not ladders:
        for row, output in zip(rows, program.outputs, strict=True):
            r.array("values").lanes(r.integer("block") * row + OFFSET).set(output)
        return
    outer, *inner = ladders
    with r.loop(outer.length) as i:
        r.let(outer.rung, r.array(outer.name)[i])
        _write_nest(r, rest, inner, [row + i * outer.stride for row in rows])
