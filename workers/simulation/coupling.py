"""The paths of one sample, fine and coarse, driven by the same noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import MIDSTEP, TIME, ZERO, Expr, Vector, substitute
from workers.compiler.symbolic.program import Loop, repeat
from workers.simulation.clocks import Clock
from workers.simulation.dynamics import Dynamics, Noise, Tick
from workers.simulation.market import Claim
from workers.simulation.observers import Stride
from workers.simulation.schedule import MATURITY
from workers.simulation.time_conditions import midstep

_NEAR = 6
"""With more room than so many steps, a bridge crosses with a chance below 1e-5."""


@dataclass(frozen=True)
class Move:
    """A step that a path is about to take. A path's state is its coordinates, then its memories."""

    state: Vector
    tick: Tick
    noise: Noise
    rows: Vector
    """The rows of the draws that belong to the fine steps within it, in the order taken."""
    bends: tuple[Vector, ...] = ()
    is_bent: Expr = ex.ONE
    """1 where observers may see the bends, else 0."""


@dataclass(frozen=True)
class Coupling:
    """Steps a sample's paths together, in the order fine, coarse, fine twin, coarse twin."""

    dynamics: Dynamics
    claim: Claim
    clock: Clock
    monitoring: str
    refinement: int
    """Fine steps to a coarse one, or 1 where there is no coarse path."""

    @property
    def coarse_steps(self) -> Expr:
        return self.clock.steps >> (self.refinement.bit_length() - 1)

    @property
    def symbols(self) -> Vector:
        memories = (x for observer in self.claim.observers for x in observer.symbols)
        return (*self.dynamics.coordinates, *memories)

    def position(self, state: Vector) -> Vector:
        """The coordinates of a state, without its memories."""
        return state[: len(self.dynamics.coordinates)]

    def place(self, state: Sequence[Expr], time: Expr, step: Tick | None = None) -> dict[Expr, Expr]:
        """The value of each symbol, for a path that is in this state at this time, within this step."""
        middle = midstep(step.time, step.h) if step else time
        return {TIME: time, MIDSTEP: middle, **dict(zip(self.symbols, state, strict=False))}

    def initial(self) -> Vector:
        state = self.dynamics.initial
        for observer in self.claim.observers:
            state += observer.begin(self.place(state, ZERO), self.clock.starts_on_fixing)
        return state

    def arrive(self, move: Move, end: Vector, monitoring: str | None = None) -> Vector:
        """The state after a move whose continuous part ends at these coordinates."""
        stride = self.stride_of(move, end, monitoring or self.monitoring)
        after = tuple(stride.after[x] for x in self.dynamics.coordinates)
        in_pieces = self._in_pieces(stride)
        whole = replace(stride, rows=move.rows[:1], bends=())
        for observer in self.claim.observers:
            before = tuple(stride.start[x] for x in observer.symbols)
            memory = observer.update(before, stride)
            if (share := in_pieces.get(observer.symbols, ex.ONE) * move.is_bent) is not ex.ONE:
                both = zip(memory, observer.update(before, whole), strict=True)
                memory = tuple(ex.select(share > 0, a, b) for a, b in both)
            for place in (stride.end, stride.after):
                place.update(zip(observer.symbols, memory, strict=True))
            after += memory
        return self._confined(after, stride)

    def stride_of(self, move: Move, end: Vector, monitoring: str) -> Stride:
        tick = move.tick
        after = self.dynamics.drop(self.dynamics.jump(end, move.noise), tick)
        return Stride(
            self.dynamics,
            tick,
            move.noise,
            self.place(move.state, tick.time, tick),
            self.place(end, tick.end, tick),
            self.place(after, tick.end) | {MIDSTEP: ex.frozen(tick.date)},
            move.rows,
            move.bends,
            monitoring,
        )

    def _confined(self, state: Vector, stride: Stride) -> Vector:
        """A path that has stopped stays inside, since its equation may fail outside the domain."""
        position = self.position(state)
        for observer in self.claim.observers if self.dynamics.coefficients else ():
            if (outside := observer.has_left(stride)) is not None:
                pairs = zip(self.dynamics.coordinates, position, strict=True)
                position = tuple(ex.select(outside, stride.start[x], new) for x, new in pairs)
        return position + state[len(position) :]

    def _observable(self, move: Move) -> Move:
        """A coarse move whose noise, if that follows the bends, does not do so where they are seen.

        On the level below, what an observer sees within a step is independent of its Lévy areas. So
        near an extreme or a barrier the areas are others, and elsewhere the step is seen whole. The
        choice reads only the start and the increments, and such steps are few.
        """
        if not (self.dynamics.unbent and self.claim.continuous):
            return move
        end = self.dynamics.gaussian_step(self.position(move.state), move.tick, move.noise)
        stride = self.stride_of(move, end, self.monitoring)
        rooms = [room for o in self.claim.continuous if (room := o.room(stride)) is not None]
        if not rooms:
            return replace(move, is_bent=ZERO)
        is_near = ex.minimum(*rooms) < _NEAR * move.tick.h
        pairs = zip(self.dynamics.unbent(move.noise).more, move.noise.more, strict=True)
        noise = replace(move.noise, more=tuple(ex.select(is_near, *pair) for pair in pairs))
        return replace(move, noise=noise, is_bent=ex.select(is_near, 1, 0))

    def _in_pieces(self, stride: Stride) -> dict[Vector, Expr]:
        """1 for the observer that sees a coarse step through the fine path's bends, 0 for its rivals.

        Within a step, observers are independent given its ends. Two that shared the bends would have
        the fine level's joint law, and the sum would not telescope. So the extreme or barrier that
        is nearest to being reached has them, a choice that depends on the ends alone.
        """
        if not (self.claim.mixed and stride.bends):
            return {}
        rooms = {o.symbols: room for o in self.claim.continuous if (room := o.room(stride)) is not None}
        found, left = {o.symbols: ZERO for o in self.claim.continuous}, ex.ONE
        for symbols, room in rooms.items():
            found[symbols] = ex.select(room > ex.minimum(*rooms.values()), 0, left)
            left -= found[symbols]
        return found

    def advance(self, move: Move) -> Vector:
        return self.arrive(move, self.dynamics.step(self.position(move.state), move.tick, move.noise))

    def last_moves(self, index: Expr, states: Sequence[Vector]) -> list[Move]:
        """Within coarse step `index`, bring each path up to its last move."""
        parts = self.refinement
        ticks = [self.clock.tick(index * parts + i) for i in range(parts)]
        h = ticks[0].h
        ticks = [replace(tick, h=h, time=ticks[0].time + i * h) for i, tick in enumerate(ticks)]
        fine: list[Move] = []
        for tick in ticks:
            state = self.advance(fine[-1]) if fine else states[0]
            noise = self.dynamics.noise(self.position(state), tick)
            fine.append(Move(state, tick, noise, (tick.row,)))
        if parts == 1:
            return fine
        moves = [fine[-1], self._observable(replace(self._merge(fine), state=states[1]))]
        if self.dynamics.twin:
            twin: list[Move] = []
            for tick, source in zip(ticks, reversed(fine), strict=True):
                state = self.advance(twin[-1]) if twin else states[2]
                # Jumps keep their times: only the Brownian motion is reversed.
                noise = Noise(source.noise.dw, fine[len(twin)].noise.more)
                twin.append(Move(state, tick, noise, source.rows))
            # The coarse twin is at the same points. Only what it observes between them differs.
            state = self.position(states[1]) + states[3][len(self.dynamics.coordinates) :]
            moves += [twin[-1], replace(self._merge(twin), state=state, noise=moves[1].noise)]
        return moves

    def _merge(self, moves: Sequence[Move]) -> Move:
        """Join fine moves into the coarse move that spans them, half by half."""
        if len(moves) == 1:
            return moves[0]
        half = len(moves) // 2
        first, second = self._merge(moves[:half]), self._merge(moves[half:])
        # Each merger of a coarse step has a row to itself, for any draws of its own.
        own = replace(first.tick, row=moves[half].tick.row)
        noise, middle = self.dynamics.merge(first.noise, second.noise, own)

        def quarter(move: Move) -> list[Vector]:
            return [tuple(x + m / 2 for x, m in zip(b, middle, strict=True)) for b in move.bends]

        tick = replace(first.tick, h=2 * first.tick.h, fixing=second.tick.fixing, date=second.tick.date)
        bends = (*quarter(first), middle, *quarter(second))
        return Move(first.state, tick, noise, first.rows + second.rows, bends)

    def run(self, count: Expr) -> tuple[tuple[Loop, ...], list[Vector]]:
        """The loops for so many coarse steps, and the paths' states after them."""
        initial = self.initial()
        paths = 1 if self.refinement == 1 else 4 if self.dynamics.twin else 2

        def apart(flat: Vector) -> list[Vector]:
            return [flat[i : i + len(initial)] for i in range(0, len(flat), len(initial))]

        def body(index: Expr, flat: Vector) -> list[Expr]:
            return [x for move in self.last_moves(index, apart(flat)) for x in self.advance(move)]

        loop, final = repeat(count, initial * paths, body)
        return (*self.clock.prelude, *self.dynamics.prelude, loop), apart(final)

    def payoffs(self, state: Vector) -> Vector:
        return substitute(self.claim.outputs.values(), self.place(state, MATURITY))

    def outputs(self, values: Sequence[Vector], states: Sequence[Vector]) -> Vector:
        """The fine outputs and then the coarse, from each path's values.

        A path that has turned NaN or infinite makes them NaN, even if its payoff would hide that.
        """
        checked = []
        for own, state in zip(values, states, strict=True):
            finite = abs(ex.total(self.position(state))) < float("inf")
            checked.append([ex.select(finite, value, float("nan")) for value in own])
        sides = [checked[side::2] for side in range(min(2, len(checked)))]
        return tuple(ex.total(x) / len(x) for side in sides for x in zip(*side, strict=True))
