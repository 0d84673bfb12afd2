"""Poisson jumps, added to any dynamics.

Where a path's jumps are on its own grid, a step ends with one jump or none. On a grid that all paths
share, each process counts its jumps in a step, and takes them at the step's end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import ClassVar, Literal, Protocol

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import TIME, Expr, Vector, select
from workers.compiler.symbolic.program import Channel
from workers.simulation.dynamics import Dynamics, Noise, Step, Tick
from workers.streams.distributions import poisson

NORMAL, UNIFORM = ex.symbol("normal"), ex.symbol("uniform")
"""The draws that each jump of a user's equation has to itself."""


class JumpProcess(Protocol):
    adds_up: ClassVar[bool]
    """Whether a step's jumps can be taken as one."""
    width: ClassVar[int]
    """How many numbers it adds to a step's noise."""

    @property
    def rate(self) -> Expr: ...

    def draw(self, count: Expr, tick: Tick, number: int) -> Vector:
        """The noise of a step with so many jumps. `number` tells its channels from other processes'."""

    def merge(self, first: Vector, second: Vector) -> Vector:
        """That of two steps as one, with the law that one step of their length would have."""

    def apply(self, state: Vector, drawn: Vector) -> Vector: ...


@dataclass(frozen=True)
class AssetJumps:
    """Jumps that multiply an asset, which is one of the first coordinates or its exponential."""

    adds_up: ClassVar[bool] = True
    width: ClassVar[int] = 1

    rate: Expr
    total: Callable[[Expr, Expr, int], Expr]
    """The sum of the logarithms of so many jumps, from their count, their row and their number."""
    asset: int
    is_logarithm: bool

    def draw(self, count: Expr, tick: Tick, number: int) -> Vector:
        return (self.total(count, tick.row, number),)

    def merge(self, first: Vector, second: Vector) -> Vector:
        return (first[0] + second[0],)

    def apply(self, state: Vector, drawn: Vector) -> Vector:
        x, (size,) = state[self.asset], drawn
        moved = x + size if self.is_logarithm else x * ex.exp(size)
        return *state[: self.asset], moved, *state[self.asset + 1 :]


@dataclass(frozen=True)
class StateJumps:
    """Jumps that add formulas to the coordinates. A step takes only its first, an error of order h."""

    adds_up: ClassVar[bool] = False
    width: ClassVar[int] = 4

    rate: Expr
    coordinates: Vector
    sizes: Vector
    """For each coordinate, in them all as they are just before, the time, NORMAL and UNIFORM."""

    def draw(self, count: Expr, tick: Tick, number: int) -> Vector:
        return (
            count,
            _mark(tick, "jump size", number, "normal"),
            _mark(tick, "jump mark", number),
            tick.end,
        )

    def merge(self, first: Vector, second: Vector) -> Vector:
        earlier = (select(first[0] > 0, a, b) for a, b in zip(first[:-1], second[:-1], strict=True))
        return *earlier, second[-1]

    def apply(self, state: Vector, drawn: Vector) -> Vector:
        count, *marks = drawn
        place = zip((*self.coordinates, NORMAL, UNIFORM, TIME), (*state, *marks), strict=True)
        moves = zip(state, ex.substitute(self.sizes, dict(place)), strict=True)
        return tuple(select(ex.seldom(count > 0), x + size, x) for x, size in moves)


def _mark(tick: Tick, name: str, number: int, law: Literal["normal", "uniform"] = "uniform") -> Expr:
    """A draw for the jump that may end a step. On a path's own grid, few steps can end with one."""
    if tick.node is None:
        return Channel(name, number, law)[tick.row]
    return Channel(name, number, law, rows="nodes")[tick.node]


def _counts(rates: Sequence[Expr], tick: Tick) -> list[Expr]:
    """How many jumps of each process end a step."""
    if tick.jumps is None:
        draws = (Channel("jump count", k, "uniform")[tick.row] for k in range(len(rates)))
        return [poisson(rate * tick.h, u) for rate, u in zip(rates, draws, strict=True)]
    *bounds, total = accumulate(rates)
    place = _mark(tick, "jump kind", 0) * total
    beyond = [ex.ONE, *(ex.indicator(place - bound) for bound in bounds), ex.ZERO]
    return [tick.jumps * (a - b) for a, b in pairwise(beyond)]


def with_jumps(between: Dynamics, processes: Sequence[JumpProcess]) -> Dynamics:
    """The dynamics with independent jumps. Their noise comes after its own."""
    if not processes:
        return between
    edges = [0, *accumulate(own.width for own in processes)]
    width = edges[-1]

    def own(noise: Noise) -> Noise:
        return Noise(noise.dw, noise.more[:-width])

    def of_jumps(noise: Noise) -> list[Vector]:
        return [noise.more[-width:][a:b] for a, b in pairwise(edges)]

    def joined(noise: Noise, drawn: Sequence[Vector]) -> Noise:
        return Noise(noise.dw, (*noise.more, *(x for part in drawn for x in part)))

    def noise(state: Vector, tick: Tick) -> Noise:
        counts = enumerate(_counts([process.rate for process in processes], tick))
        return joined(between.noise(state, tick), [processes[k].draw(n, tick, k) for k, n in counts])

    def merge(first: Noise, second: Noise, tick: Tick) -> tuple[Noise, Vector]:
        merged, bend = between.merge(own(first), own(second), tick)
        parts = zip(processes, of_jumps(first), of_jumps(second), strict=True)
        return joined(merged, [process.merge(a, b) for process, a, b in parts]), bend

    def jump(state: Vector, noise: Noise) -> Vector:
        for process, drawn in zip(processes, of_jumps(noise), strict=True):
            state = process.apply(state, drawn)
        return state

    def on_own(step: Step) -> Step:
        return lambda state, tick, noise: step(state, tick, own(noise))

    step, unbent = on_own(between.step), between.unbent
    return replace(
        between,
        noise=noise,
        merge=merge,
        jump=jump,
        step=step,
        gaussian_step=step if between.gaussian_step is between.step else on_own(between.gaussian_step),
        loading=lambda state, time, tick, noise: between.loading(state, time, tick, own(noise)),
        unbent=(lambda noise: joined(unbent(own(noise)), of_jumps(noise))) if unbent else None,
        jump_rate=ex.total(process.rate for process in processes),
        jump_rates=tuple(process.rate for process in processes),
        jumps_add_up=all(process.adds_up for process in processes),
    )
