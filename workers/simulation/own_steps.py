"""Paths that choose their own steps, coupled as in Fang and Giles (2020).

On level l a path takes h(x) 2^-l. Fine and coarse share a Brownian motion on the union of their times:
each pass draws it up to the earlier of their next times, and steps whichever path is due. Near a
barrier or an exit, steps shrink with the square of the distance (Giles, Lester and Whittle, 2016).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import ONE, ZERO, Expr, Vector, dot, frozen, lookup, select
from workers.compiler.symbolic.program import Loop, repeat
from workers.simulation.clocks import read
from workers.simulation.coupling import Coupling, Move
from workers.simulation.dynamics import Noise, Tick
from workers.simulation.observers import at
from workers.simulation.schedule import MATURITY
from workers.streams.address import ROW_BITS
from workers.streams.distributions import normals_on_demand

MOST_PASSES = 1 << ROW_BITS
LIKELY_FAILURE = (
    f"Its adaptive steps may have shrunk to nothing, or numbered over {MOST_PASSES:,}: if so, give a "
    "method.step_length that stays well above 0."
)
_NEVER = 1e300
_DEVIATIONS = 4
"""A step's standard deviation is at most the distance to a barrier over this."""
_LONGEST_LAST_STEP = 1 + 1e-9
"""A step is stretched by so much to reach a node, rather than leave a sliver of rounding."""
_SHORTEST = 1e-14
"""A step lasts at least this share of the time so far, or rounding would stop the clock."""
_NO_ROW = ex.constant(0, "int")


class _Walker(NamedTuple):
    """One path between two passes."""

    state: Vector
    time: Expr
    node: Expr
    """The last node of level 0's grid that it has reached."""
    due: Expr
    """The time at which its present step ends, or _NEVER once it has no more to take."""
    dw: Vector
    """How far the Brownian motions have come in that step."""

    @property
    def flat(self) -> Vector:
        return (*self.state, self.time, self.node, self.due, *self.dw)

    def like(self, flat: Vector) -> _Walker:
        size = len(self.state)
        return _Walker(flat[:size], flat[size], flat[size + 1], flat[size + 2], flat[size + 3 :])


@dataclass(frozen=True)
class AdaptiveCoupling(Coupling):
    """Its clock is level 0's, whose nodes every path must meet."""

    generator: str
    maturity_moves: bool

    def _next_node(self, node: Expr) -> tuple[Expr, Expr]:
        """Its time, and its number as a fixing."""
        row = ex.to_int(ex.minimum(node + 1, ex.parameter("fixed steps")))
        return read("time", row, self.maturity_moves), lookup("fixing", row)

    def _is_finished(self, state: Vector, node: Expr) -> Expr:
        place, finished = self.place(state, ZERO), ~(node < ex.parameter("fixed steps"))
        for observer in (o for o in self.claim.observers if o.stops):
            finished |= ex.equal(place[observer.symbols[0]], 0)
        return finished

    def _starting(self, state: Vector, time: Expr, node: Expr, scale: Expr) -> _Walker:
        """A path that chooses its next step, which no derivative moves."""
        assert self.dynamics.step_length is not None
        (end, _), dw = self._next_node(node), (ZERO,) * self.dynamics.factors
        rest = Move(state, Tick(_NO_ROW, time, end - time, ZERO), Noise(dw), (_NO_ROW,))
        stride = self.stride_of(rest, self.position(state), self.monitoring)
        longest = MATURITY / ex.parameter("fixed steps")
        h = ex.minimum(at(self.dynamics.step_length, stride.start), longest) * scale
        for observer in self.claim.continuous:
            if observer.knocks_out and (gap := observer.between_fixings) is not None:
                b, distance = stride.loading(gap, stride.start), at(gap, stride.start) / _DEVIATIONS
                near = ex.maximum(distance * distance / (dot(b, b) + 1e-60), h * scale)
                h = select((near < h) & (stride.start[observer.symbols[0]] > 0), near, h)
        h = frozen(select(h > 0, ex.maximum(h, _SHORTEST * time), h))
        due = select(time + h * _LONGEST_LAST_STEP < end, time + h, end)
        is_going = (time < due) & (h > 0) & ~self._is_finished(state, node)
        return _Walker(state, time, node, select(is_going, due, _NEVER), dw)

    def _after_pass(self, path: _Walker, now: Expr, dw: Vector, scale: Expr) -> tuple[_Walker, Expr]:
        """The path once the motions have gone on by dw to the time `now`, and whether it stepped."""
        path = path._replace(dw=tuple(a + b for a, b in zip(path.dw, dw, strict=True)))
        end, fixing = self._next_node(path.node)
        on_node = ex.equal(path.due, end)
        tick = Tick(
            _NO_ROW, path.time, path.due - path.time, select(on_node, fixing, 0), None, path.due
        )
        state = self.advance(Move(path.state, tick, Noise(path.dw), (_NO_ROW,)))
        stepped = self._starting(state, path.due, path.node + select(on_node, 1, 0), scale)
        is_due = ex.equal(path.due, now) & (now < _NEVER)
        pairs = zip(stepped.flat, path.flat, strict=True)
        return path.like(tuple(select(is_due, *pair) for pair in pairs)), is_due

    def run(self, count: Expr) -> tuple[tuple[Loop, ...], list[Vector]]:
        fine = 1 / ex.to_float(ex.constant(1, "int") << ex.parameter("halvings", "int"))
        scales = [fine, fine * self.refinement] if self.refinement > 1 else [fine]
        first = [self._starting(self.initial(), ZERO, ZERO, scale) for scale in scales]
        size, ending = len(first[0].flat), {}

        def apart(flat: Vector) -> list[_Walker]:
            return [first[0].like(flat[i : i + size]) for i in range(1, len(flat), size)]

        def body(index: Expr, flat: Vector) -> Vector:
            paths = apart(flat)
            now = ex.minimum(*(path.due for path in paths))
            root = ex.sqrt(select(now < _NEVER, now - flat[0], 0))
            dw = tuple(
                root * z for z in normals_on_demand(self.dynamics.factors, index, self.generator)
            )
            passed = [self._after_pass(path, now, dw, x) for path, x in zip(paths, scales, strict=True)]
            ending["going"] = select(ex.minimum(*(path.due for path, _ in passed)) < _NEVER, ONE, ZERO)
            ending["work"] = select(passed[0][1], ONE, ZERO)
            return now, *(x for path, _ in passed for x in path.flat)

        initial = ZERO, *(x for path in first for x in path.flat)
        loop, final = repeat(ex.constant(MOST_PASSES, "int"), initial, body)
        # A path that could not go on is made NaN, so that its sample fails.
        states = [
            (
                select(self._is_finished(path.state, path.node), path.state[0], float("nan")),
                *path.state[1:],
            )
            for path in apart(final)
        ]
        return (replace(loop, going=ending["going"], work=ending["work"]),), states
