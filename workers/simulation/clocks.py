"""Clocks: the steps of a path, as expressions that read the tables of a grid."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

from workers.compiler.native.programs import OFFSET
from workers.compiler.native.routine import Routine
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ZERO, Expr, Vector, lookup, parameter, select
from workers.compiler.symbolic.program import Channel, Loop, Program, Write, repeat
from workers.simulation.dynamics import Tick
from workers.simulation.schedule import MATURITY
from workers.streams.distributions import poisson


@dataclass(frozen=True)
class Clock:
    """How many steps a path takes, and the time, length and events of each."""

    steps: Expr
    tick: Callable[[Expr], Tick]
    starts_on_fixing: Expr
    prelude: tuple[Loop, ...] = ()


def read(table: str, row: Expr, maturity_moves: bool) -> Expr:
    """Read a time or a step length from a grid's table.

    With `maturity_moves`, as for theta, it follows the maturity when that leaves the grid's own.
    """
    stretch = MATURITY - parameter("grid maturity") if maturity_moves else ZERO
    return lookup(table, row) + stretch * lookup(table + " slope", row)


def fixed_clock(maturity_moves: bool, prefix: str = "") -> Clock:
    """A clock with the same steps for every sample, from the tables whose names have this prefix."""

    def tick(row: Expr) -> Tick:
        h = read(prefix + "step", row, maturity_moves)
        time, date = (read(prefix + "time", at, maturity_moves) for at in (row, row + 1))
        return Tick(row, time, h, lookup(prefix + "fixing", row + 1), None, date)

    return Clock(parameter(prefix + "steps", "int"), tick, lookup(prefix + "fixing", 0))


def _largest(r: Routine, x: Expr) -> Expr:
    return r.across(x, ex.maximum)


JUMP_TOTAL = Channel("jump total", law="uniform", rows="one")


def _jumps_on_a_path(jump_rate: Expr) -> Expr:
    return ex.minimum(poisson(jump_rate * MATURITY, JUMP_TOTAL[0]), parameter("most jumps"))


@functools.lru_cache(64)
def step_counter(jump_rate: Expr) -> Program:
    """A program that leaves in "needed rows" the most steps of any jump-adapted path in a block."""

    def note(r: Routine, jumps: Expr) -> Expr:
        needed, nodes = r.array("needed rows", "int"), parameter("fixed steps") + _largest(r, jumps)
        steps = ex.to_int(nodes) << parameter("halvings", "int")
        needed[0] = select((steps < needed[0]) & (OFFSET > 0), needed[0], steps)
        return jumps

    return Program((), (ex.procedure(note, _jumps_on_a_path(jump_rate)),))


def jump_adapted_clock(maturity_moves: bool, jump_rate: Expr) -> Clock:
    """A clock in which each sample's jump times join the nodes of level 0's grid.

    The times come from a Poisson bridge (Fox, 1996): first their number, then each given how many
    remain. Samples with fewer jumps than their neighbours end with steps of length zero.
    """
    fixed = parameter("fixed steps")
    count = _jumps_on_a_path(jump_rate)
    nodes = ex.to_int(fixed + ex.procedure(_largest, count))
    spacing = Channel("jump time", law="uniform", rows="nodes")
    start, length, jump, fixing, date = (Channel("node", i, "written", rows="nodes") for i in range(5))
    writes: list[Write] = []

    def following(time: Expr, remaining: Expr, row: Expr | int) -> Expr:
        """The first of `remaining` uniform times between now and maturity."""
        share = ex.exp(ex.log(spacing[row]) / ex.maximum(remaining, 1))
        return select(remaining > 0, MATURITY - (MATURITY - time) * share, 2 * MATURITY)

    def merge(index: Expr, state: Vector) -> Vector:
        time, passed, remaining, next_jump = state
        node = ex.to_int(ex.minimum(passed + 1, fixed))
        next_fixed = read("time", node, maturity_moves)
        jumps = next_jump < next_fixed
        end, flag = select(jumps, next_jump, next_fixed), select(jumps, 1, 0)
        is_fixing = select(passed < fixed, lookup("fixing", node) * (1 - flag), 0)
        values = {start: time, length: end - time, jump: flag, fixing: is_fixing, date: end}
        writes.extend(Write(channel, index, value) for channel, value in values.items())
        after = select(jumps, following(end, remaining - 1, index + 1), next_jump)
        return end, passed + 1 - flag, remaining - flag, after

    loop, _ = repeat(nodes, (ZERO, ZERO, count, following(ZERO, count, 0)), merge)
    halvings = parameter("halvings", "int")
    parts = ex.constant(1, "int") << halvings

    def tick(row: Expr) -> Tick:
        node, part = row >> halvings, row & (parts - 1)
        h, last = length[node] * (1 / ex.to_float(parts)), select(part < parts - 1, 0, 1)
        time = start[node] + ex.to_float(part) * h
        return Tick(row, time, h, fixing[node] * last, jump[node] * last, date[node], node)

    prelude = Loop(loop.index, loop.count, loop.variables, tuple(writes))
    return Clock(nodes << halvings, tick, lookup("fixing", 0), (prelude,))
