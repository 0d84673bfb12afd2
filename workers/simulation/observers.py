"""Observers: what a payoff remembers of a path, such as its integral or its minimum.

Between its points a path is a Brownian bridge (Giles, Advanced Monte Carlo Methods I, pp. 10 to 16).
A coarse path is observed piece by piece through the fine path's times, with the fine path's own
draws, which couples the two and leaves the coarse path the law of the level below.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Protocol

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import derivative, pull
from workers.compiler.symbolic.expression import ONE, TIME, ZERO, Expr, Vector, dot, select, substitute
from workers.compiler.symbolic.program import Channel
from workers.simulation.dynamics import Dynamics, Noise, Tick
from workers.streams.distributions import log_uniform

SHIFT = 0.5826
"""-zeta(1/2) / sqrt(2 pi): how far a path goes unseen between points (Broadie, Glasserman, Kou)."""
CHANCES = "chances"
"""The monitoring that needs no draws: a barrier has its bridge's chance, and an extreme is shifted."""
_FAR = 1e300
"""The minimum before any fixing."""


@dataclass(frozen=True)
class Stride:
    """One step of one path. The three places map coordinates, TIME and observers to their values."""

    dynamics: Dynamics
    tick: Tick
    noise: Noise
    start: dict[Expr, Expr]
    end: dict[Expr, Expr]
    """Just before any jump."""
    after: dict[Expr, Expr]
    rows: Vector
    """The rows of the draws that belong to the fine steps within it."""
    bends: tuple[Vector, ...]
    """How far the Brownian motions lie above their chords where those steps meet."""
    monitoring: str

    def loading(self, y: Expr, place: dict[Expr, Expr]) -> Vector:
        """The volatility of y in each Brownian motion."""
        coordinates = self.dynamics.coordinates
        state = tuple(place[x] for x in coordinates)
        if self.dynamics.exposure:
            gradient = substitute(pull([y], [ONE], coordinates), place)
            return self.dynamics.exposure(gradient, state, place[TIME], self.tick)
        matrix = self.dynamics.loading(state, place[TIME], self.tick, self.noise)
        gradient = substitute((derivative(y, x) for x in coordinates), place)
        return tuple(dot(gradient, column) for column in zip(*matrix, strict=True))

    def pieces(self, y: Expr, loading: Vector) -> Iterator[tuple[Expr, Expr, Expr, Expr]]:
        """For each fine step within it: y at both ends, its length, and its row."""
        first, last, parts = at(y, self.start), at(y, self.end), len(self.rows)
        inner = (
            first + (last - first) * (i / parts) + dot(loading, bend)
            for i, bend in enumerate(self.bends, 1)
        )
        for (a, b), row in zip(pairwise((first, *inner, last)), self.rows, strict=True):
            yield a, b, self.tick.h / parts, row

    def room(self, y: Expr, floor: Expr) -> Expr:
        """How safe y is from dipping to `floor`: the bridge's chance of it is exp(-2 room / h)."""
        b, known = self.loading(y, self.start), {**self.start, **self.end}
        first, last = (ex.maximum(at(y, place) - floor, 0) for place in (self.start, known))
        return first * last / (dot(b, b) + 1e-60)

    def lowest_points(self, y: Expr) -> Vector:
        """y at both ends, lowered for what falls between them if the monitoring is shifted."""
        places = self.start, self.end
        if self.monitoring not in ("shifted", CHANCES):
            return tuple(at(y, place) for place in places)
        loadings = (self.loading(y, place) for place in places)
        gaps = (SHIFT * ex.sqrt(dot(b, b) * self.tick.h) for b in loadings)
        return tuple(at(y, place) - gap for place, gap in zip(places, gaps, strict=True))


def at(y: Expr, place: dict[Expr, Expr]) -> Expr:
    """The value of y at a place on a path."""
    return substitute([y], place)[0]


def chance_of_staying(gap: Expr, stride: Stride) -> Expr:
    """The chance that `gap` is positive all through a step. Without a bridge it is 1 or 0."""
    b = stride.loading(gap, stride.start)
    if stride.monitoring not in ("bridge", CHANCES) or set(b) == {ZERO}:
        return ex.indicator(ex.minimum(*stride.lowest_points(gap)))
    return bridge_chance(gap, b, stride)


def bridge_chance(gap: Expr, b: Vector, stride: Stride) -> Expr:
    """The same for a Brownian bridge with the volatilities b."""
    chance = ONE
    for first, last, h, _ in stride.pieces(gap, b):
        room = ex.maximum(first, 0) * ex.maximum(last, 0)
        chance = chance * (1 - ex.exp(room * (-2 / (dot(b, b) * h + 1e-60))))
    return chance


class Observer(Protocol):
    """A memory that a path carries. Paths ask only what is here, never which kind it is."""

    knocks_out: ClassVar[bool] = False
    """Whether a sample's value jumps as the path crosses a level, as at a barrier."""
    stops: ClassVar[bool] = False
    """Whether nothing matters of a path once it has crossed. If either, its first memory is 0 then."""
    shares_bridge: ClassVar[bool] = False
    """Whether it keeps its true joint law, within a step, beside others of which this holds."""

    symbols: Vector
    """These stand for its memory in a payoff, and in what later observers watch."""

    @property
    def between_fixings(self) -> Expr | None:
        """What it watches all the time, or None if it looks only at fixings."""
        return None

    @property
    def timed_symbols(self) -> Vector:
        """Those that depend on when something happens within a step, which no bridge tells."""
        return ()

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        """Its memory at time 0, where `fixing` is above 0 if that is a fixing."""

    def update(self, memory: Vector, stride: Stride) -> Vector:
        """Its memory after a step."""

    def room(self, stride: Stride) -> Expr | None:
        """How far the step is from the extreme or barrier that it watches for, if it does."""
        return None

    def has_left(self, stride: Stride) -> Expr | None:
        """If it stops paths, whether this step ends where a path has surely stopped."""
        return None

    def with_draw(self, draw: Expr) -> Observer:
        """A copy that pays as one path would, which survives while its chance exceeds the draw."""
        return self

    @property
    def formulas(self) -> Vector:
        """Those parts of the payoff that it works out as the path goes."""
        return ()

    def rewritten(self, rewrite: Callable[[Vector], Vector]) -> Observer:
        """A copy whose formulas have gone through `rewrite`."""
        return self


@dataclass(frozen=True)
class Integral(Observer):
    """The integral of `watched` over time."""

    shares_bridge: ClassVar[bool] = True

    symbols: Vector
    watched: Expr

    @property
    def between_fixings(self) -> Expr:
        return self.watched

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return (ZERO,)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        y, (area,) = self.watched, memory
        if stride.monitoring != "bridge":
            return (area + (at(y, stride.start) + at(y, stride.end)) * (stride.tick.h / 2),)
        b = stride.loading(y, stride.start)
        if stride.dynamics.exact:  # with exact points, this volatility is the larger error
            b = tuple((p + q) / 2 for p, q in zip(b, stride.loading(y, stride.end), strict=True))
        for first, last, h, row in stride.pieces(y, b):
            bulge = dot(b, [Channel("area", k)[row] for k in range(len(b))])
            area = area + (first + last) * (h / 2) + bulge * (h * ex.sqrt(h / 12))
        return (area,)


@dataclass(frozen=True)
class FixingSum(Observer):
    """The sum of `watched` over the fixings."""

    symbols: Vector
    watched: Expr

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return (select(fixing > 0, at(self.watched, place), 0),)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        return (memory[0] + select(stride.tick.fixing > 0, at(self.watched, stride.after), 0),)


@dataclass(frozen=True)
class Minimum(Observer):
    """The least value of `watched` at any time."""

    symbols: Vector
    watched: Expr
    number: int
    """Tells its uniforms from those of other minima."""

    @property
    def between_fixings(self) -> Expr:
        return self.watched

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return (at(self.watched, place),)

    def room(self, stride: Stride) -> Expr:
        return stride.room(self.watched, stride.start[self.symbols[0]])

    def update(self, memory: Vector, stride: Stride) -> Vector:
        y, (lowest,) = self.watched, memory
        if stride.monitoring != "bridge":
            return (ex.minimum(lowest, *stride.lowest_points(y)),)
        b = stride.loading(y, stride.start)
        for first, last, h, row in stride.pieces(y, b):
            log_u = log_uniform(Channel("extreme", self.number, "uniform")[row])
            depth = ex.sqrt((last - first) ** 2 - dot(b, b) * (2 * h) * log_u)
            lowest = ex.minimum(lowest, (first + last - depth) / 2)
        return (lowest,)


@dataclass(frozen=True)
class FixingMinimum(Observer):
    """The least value of `watched` at a fixing."""

    symbols: Vector
    watched: Expr

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        return (select(fixing > 0, at(self.watched, place), _FAR),)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        seen = select(stride.tick.fixing > 0, at(self.watched, stride.after), _FAR)
        return (ex.minimum(memory[0], seen),)


@dataclass(frozen=True)
class Survival(Observer):
    """The chance that `gap` has stayed positive, and the value of 1 paid when it first did not."""

    knocks_out: ClassVar[bool] = True

    symbols: Vector
    gap: Expr
    continuous: bool

    @property
    def between_fixings(self) -> Expr | None:
        return self.gap if self.continuous else None

    @property
    def timed_symbols(self) -> Vector:
        return self.symbols[1:]

    def begin(self, place: dict[Expr, Expr], fixing: Expr) -> Vector:
        alive = ex.indicator(at(self.gap, place))
        alive = alive if self.continuous else select(fixing > 0, alive, 1)
        return alive, 1 - alive

    def room(self, stride: Stride) -> Expr:
        return stride.room(self.gap, ZERO)

    def update(self, memory: Vector, stride: Stride) -> Vector:
        (alive, paid), tick = memory, stride.tick
        if self.continuous:
            chance = chance_of_staying(self.gap, stride)
        else:
            chance = select(tick.fixing > 0, ex.indicator(at(self.gap, stride.after)), 1)
        when = tick.time + tick.h / 2 if self.continuous else tick.end
        discount = at(stride.dynamics.discounting.to_today(when), stride.end)
        return alive * chance, paid + alive * (1 - chance) * discount
