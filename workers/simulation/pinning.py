"""First derivatives of a contract whose conditions make it jump on its dates.

A pathwise derivative misses the paths that a change of parameter carries across a condition. So each
step's normals z are moved as well, by just enough that on a date the states stay pinned where they
were. No path then crosses, and the move is paid for by a weight, as in the partial proxy schemes of
Fries and Joshi (2008). If states y = m + B z would move by dy, and a share a(z) is taken back:

    dz = -a B^+ dy        d log(weight) = -z . dz + div dz

The share must be 1 only on a condition. It is spread over the steps before a date, and falls with the
distance from the conditions, so that the weight's variance stays bounded as steps shrink. Nothing is
smoothed, and no bias is added.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import pull, push
from workers.compiler.symbolic.expression import (
    MIDSTEP,
    ONE,
    TIME,
    ZERO,
    Expr,
    Matrix,
    Vector,
    carrying,
    dot,
    frozen,
    select,
    substitute,
)
from workers.compiler.symbolic.matrices import solve
from workers.errors import Refused
from workers.simulation.coupling import Coupling, Move
from workers.simulation.dynamics import Noise
from workers.simulation.events import Events
from workers.simulation.nearness import nearness
from workers.simulation.observers import Observer, Stride

MOST_PINNED = 16
"""A step inverts a matrix of this size."""


def baseline_name(output: int) -> str:
    """The parameter that is taken from an output before it is weighted. Its mean suits best."""
    return f"baseline {output}"


@dataclass(frozen=True)
class _Weight(Observer):
    """The logarithm of a path's weight, which is 0 but has derivatives. Each step adds to it."""

    symbols: Vector

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return (ZERO,)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        return memory


@dataclass(frozen=True)
class PinnedCoupling(Coupling):
    """Its claim's events see the pinned states as frozen, and its last observer is the weight."""

    events: Events
    """As they were written."""
    pinned: Vector
    """The states that are pinned, or their logarithms, in the coordinates."""
    everywhere: bool
    """Whether they are pinned on every date however far from a condition, so that what is remembered
    of them is pinned too."""

    @classmethod
    def of(cls, paths: Coupling, everywhere: bool) -> PinnedCoupling:
        dynamics = paths.dynamics
        (events,) = (o for o in paths.claim.observers if isinstance(o, Events))
        tests = [x.args[0] for x in ex.walk(events.formulas) if x.op == "switch"]
        read = set(ex.walk(events.formulas if everywhere else tests)) & set(dynamics.coordinates)
        pinned = tuple(y for y in _noisy_states(paths) if ex.depends([y], read))
        if not 0 < len(pinned) <= min(dynamics.factors, MOST_PINNED):
            raise Refused(
                f"its conditions can be differentiated in up to {MOST_PINNED} states, each with a "
                "Brownian motion of its own."
            )
        still = {x: frozen(x) for x in dynamics.coordinates if ex.depends(pinned, [x])}

        def with_still_test(x: Expr) -> Expr:
            return ex.switch(*substitute(x.args[:1], still), *x.args[1:]) if x.op == "switch" else x

        seen = events.rewritten(
            lambda x: substitute(x, still) if everywhere else ex.rewrite(x, with_still_test)
        )
        observers = (*(seen if o is events else o for o in paths.claim.observers), _Weight((_WEIGHT,)))
        given = {field.name: getattr(paths, field.name) for field in fields(paths)}
        given["claim"] = replace(paths.claim, observers=observers)
        return cls(**given, events=events, pinned=pinned, everywhere=everywhere)

    def payoffs(self, state: Vector) -> Vector:
        return tuple(
            carrying(value, frozen(value - ex.parameter(baseline_name(i))) * state[-1])
            for i, value in enumerate(super().payoffs(state))
        )

    def advance(self, move: Move) -> Vector:
        dynamics, tick, root = self.dynamics, move.tick, ex.sqrt(move.tick.h)
        z = tuple(ex.symbol("z") for _ in move.noise.dw)
        noise = replace(move.noise, dw=tuple(root * x for x in z))
        end = dynamics.jump(_linear_step(self, move, noise), noise)
        y = substitute(self.pinned, dict(zip(dynamics.coordinates, end, strict=True)))
        columns = tuple(push(y, {x: ONE}) for x in z)
        inverse = _pseudo_inverse(columns)
        share = self._share(move, end, z)
        pulls = [share * x - slope for x, slope in zip(z, pull([share], [ONE], z), strict=True)]
        shifts = [-dot([frozen(root * share * p) for p in row], y) for row in inverse]
        score = dot([frozen(dot(pulls, column)) for column in zip(*inverse, strict=True)], y)
        for row, column in zip(inverse, columns, strict=True):
            score -= dot([frozen(share * p) for p in row], column)
        drawn = {x: frozen(dw * (1 / root)) for x, dw in zip(z, move.noise.dw, strict=True)}
        score, *shifts = substitute([score, *shifts], drawn)
        moved = replace(move.noise, dw=tuple(map(carrying, move.noise.dw, shifts)))
        own = dynamics.step(self.position(move.state), tick, moved)
        pairs = zip(_linear_step(self, move, moved), own, strict=True)
        state = self.arrive(move, tuple(select(tick.fixing > 0, *pair) for pair in pairs))
        return *state[:-1], carrying(state[-1], score)

    @cached_property
    def _nearness(self) -> _Nearness:
        return _Nearness(self.events, self.dynamics.coordinates)

    def _share(self, move: Move, end: Vector, z: Vector) -> Expr:
        """The share of the states' change that this step takes back."""
        tick, events = move.tick, self.events
        place, coming = self.place(move.state, tick.time), ex.lookup("next fixing", tick.row)
        if self.everywhere:
            share = select(tick.fixing > 0, 1, tick.h / (events.next_time(None, coming) - tick.time))
            return select(place[events.symbols[0]] > 0, share, 0)
        near, start = self._nearness, self.position(move.state)
        loadings = zip(*(push(end, {x: ONE}) for x in z), strict=True)
        spreads = substitute([ex.sqrt(dot(b, b)) for b in loadings], dict.fromkeys(z, ZERO))
        place |= dict(zip(near.origin, start, strict=True))
        share = ZERO
        for event, ahead in near.ahead.items():
            time = events.next_time(event, coming)
            part = ex.minimum(tick.h / (time - tick.time), 1)
            wider = {
                x: spread * ex.sqrt(1 / part) for x, spread in zip(near.spreads, spreads, strict=True)
            }
            early = part * substitute([ahead], place | wider | {TIME: time, MIDSTEP: time})[0]
            share = early if share is ZERO else select(share < early, early, share)
        place |= dict(zip(self.dynamics.coordinates, self.dynamics.drop(end, tick), strict=True))
        place |= dict(zip(near.spreads, spreads, strict=True))
        place |= {near.fixing: tick.fixing, TIME: tick.date, MIDSTEP: tick.date}
        now = substitute([near.now], place)[0]
        return select(ex.seldom(tick.fixing > 0), select(share < now, now, share), share)


_WEIGHT = ex.symbol("log weight")


class _Nearness:
    """Nearness to the events' conditions, in the coordinates, the memories and the symbols here."""

    def __init__(self, events: Events, coordinates: Vector) -> None:
        self.fixing = ex.symbol("fixing")
        self.spreads, self.origin = (
            [ex.symbol(name) for _ in coordinates] for name in ("spread", "start")
        )
        given = [dict(zip(coordinates, own, strict=True)) for own in (self.spreads, self.origin)]
        self.now = nearness(events.on(self.fixing, events.symbols, {}), *given)
        """To those that are tested on the date of that number."""
        each = {event: nearness(update, *given) for event, update in enumerate(events.updates)}
        self.ahead = {event: near for event, near in each.items() if near is not ZERO}
        """To those of each event that has any."""


def _linear_step(paths: Coupling, move: Move, noise: Noise) -> Vector:
    """The scheme's own step if it is linear in the Brownian increments, else a Gaussian one."""
    dynamics, dw = paths.dynamics, tuple(ex.symbol("dw") for _ in noise.dw)
    trial = dynamics.step(dynamics.coordinates, move.tick, replace(noise, dw=dw))
    is_linear = not ex.depends([slope for x in dw for slope in push(trial, {x: ONE})], dw)
    step = dynamics.step if is_linear else dynamics.gaussian_step
    return step(paths.position(move.state), move.tick, noise)


def _noisy_states(paths: Coupling) -> list[Expr]:
    """The states that a step's Brownian increments move, each as its logarithm if it has one."""
    dynamics, tick = paths.dynamics, paths.clock.tick(ex.symbol("row", "int"))
    dw = tuple(ex.symbol("dw") for _ in range(dynamics.factors))
    noise = replace(dynamics.noise(dynamics.coordinates, tick), dw=dw)
    end = _linear_step(paths, Move(dynamics.coordinates, tick, noise, ()), noise)
    noisy = [x for x, after in zip(dynamics.coordinates, end, strict=True) if ex.depends([after], dw)]
    states = (ex.log(x) if x.op == "exp" else x for x in dynamics.states.values())
    return [y for y in states if ex.depends([y], noisy)]


def _pseudo_inverse(columns: Matrix) -> Matrix:
    """B' (B B')^-1, from the columns of B. It is 0 for a state that has lost its noise."""
    rows = tuple(zip(*columns, strict=True))
    gram = tuple(
        tuple(dot(a, b) + (1e-60 if i == j else 0) for j, b in enumerate(rows))
        for i, a in enumerate(rows)
    )
    return tuple(solve(gram, column) for column in columns)
