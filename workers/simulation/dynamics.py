"""A model under a scheme: all that a path needs in order to take a step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from workers.compiler.symbolic.expression import (
    MIDSTEP,
    ONE,
    ZERO,
    Expr,
    Matrix,
    Vector,
    sqrt,
    substitute,
)
from workers.compiler.symbolic.formula import Function
from workers.compiler.symbolic.program import Channel, Loop
from workers.simulation.discounting import Discounting
from workers.simulation.time_conditions import midstep


def brownian(factor: int) -> Channel:
    """The standard normals behind the increments of one independent Brownian motion."""
    return Channel("brownian", factor)


@dataclass(frozen=True)
class Tick:
    """One time step."""

    row: Expr
    """The row of each channel that belongs to it."""
    time: Expr
    h: Expr
    fixing: Expr
    """The number, from 1, of the fixing or exercise date on which it ends, or else 0."""
    jumps: Expr | None = None
    """Where a path's jumps are on its grid, 1 if one comes at its end, else 0."""
    date: Expr = ZERO
    """The time of the fixing that it may end on, free of the rounding in `end`."""
    node: Expr | None = None
    """Where a path's jumps are on its grid, the row of the interval between them that it is in."""

    @property
    def end(self) -> Expr:
        return self.time + self.h

    @property
    def span(self) -> Vector:
        return self.time, self.end

    def during(self, x: Expr) -> Expr:
        """The value within this step of something that is constant between the grid's nodes."""
        return substitute([x], {MIDSTEP: midstep(self.time, self.h)})[0]


@dataclass(frozen=True)
class Noise:
    """The randomness of one step."""

    dw: Vector
    """Increments of independent Brownian motions."""
    more: Vector = ()
    """Whatever else the model draws."""


def increments(factors: int, tick: Tick) -> Vector:
    return tuple(sqrt(tick.h) * brownian(k)[tick.row] for k in range(factors))


def add_noise(first: Noise, second: Noise, _: Tick) -> tuple[Noise, Vector]:
    """Join two steps' noise. Also return how far the motions' midpoints lie above their chords."""
    pairs = list(zip(first.dw, second.dw, strict=True))
    more = tuple(a + b for a, b in zip(first.more, second.more, strict=True))
    return Noise(tuple(a + b for a, b in pairs), more), tuple((a - b) / 2 for a, b in pairs)


Step = Callable[[Vector, Tick, Noise], Vector]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The coordinates of a path, the noise that drives them, and the rule for one step."""

    scheme: str
    coordinates: Vector
    """Symbols for what a path carries, which may be the logarithms of the states."""
    initial: Vector
    states: Mapping[str, Expr]
    """The model's named states, in terms of the coordinates."""
    assets: Vector
    discounting: Discounting
    factors: int
    """The Brownian motions in which `gaussian_step` is linear."""
    noise: Callable[[Vector, Tick], Noise]
    """Draws the noise of a fine step."""
    step: Step
    gaussian_step: Step
    """A step that is linear in the Brownian increments, for smoothing a payoff."""
    loading: Callable[[Vector, Expr, Tick, Noise], Matrix]
    """At a place and time within a step, each coordinate's volatility in each Brownian motion."""
    exposure: Callable[[Vector, Vector, Expr, Tick], Vector] | None = None
    """For many motions, a gradient times `loading` at a place and time, without writing that out."""
    merge: Callable[[Noise, Noise, Tick], tuple[Noise, Vector]] = add_noise
    jump: Callable[[Vector, Noise], Vector] = field(default=lambda state, _: state)
    jump_rate: Expr | None = None
    jump_rates: Vector = ()
    """Those of its processes, which add up to it."""
    jumps_add_up: bool = True
    """Whether all of a step's jumps can be taken at its end, with no error there."""
    drop: Callable[[Vector, Tick], Vector] = field(default=lambda state, _: state)
    """The coordinates after any cash dividend at the end of a step. It follows the jumps."""
    prelude: tuple[Loop, ...] = ()
    """Loops that write channels for `noise` to read."""
    prelude_rows: Callable[[int, float], dict[str, int]] = field(default=lambda steps, longest: {})
    """Their integer parameters, from a path's steps and its longest one's share of the maturity."""
    unbent: Callable[[Noise], Noise] | None = None
    """If a merged step's noise depends on how the motions bend within it, noise alike that does not."""
    step_length: Expr | None = None
    """Where each path chooses its steps, the longest on level 0, in the coordinates and the time."""
    parameters: Mapping[str, Expr] = field(default_factory=dict)
    """What a payoff's formula may name beside the states."""
    functions: Mapping[str, Function] = field(default_factory=dict)
    """What it may call beside the usual functions."""
    paces: Vector = ()
    """The rates at which the drift pulls or turns the coordinates. Longer steps miss that."""
    turns: Vector = ()
    """Those of the paces at which it turns them. An explicit step spirals outwards."""
    stable: bool = False
    """Whether a step may be longer than the paces allow, and stay stable."""
    tamed: bool = False
    """Whether long steps are shortened to keep them stable, so that coarse levels are far out."""
    coefficients: Vector = ()
    """The drifts and diffusions, in the coordinates and the time, if they are those of an equation."""
    volatility: Matrix = ()
    """For an equation, each coordinate's volatility in each independent Brownian motion."""
    gaussian_share: Expr = ONE
    """The noise of `gaussian_step`, as a share of the asset's other noise, such as its jumps'."""
    exact: bool = False
    """Whether steps of any length have the model's own law."""
    sharpness: int = 1
    """How many derivatives of a call's kink have level variances that fall, after smoothing the
    last step: 1 for strong order 1/2, and 2 for order 1."""
    mixes: bool = False
    """Whether `gaussian_step` holds a good share of a whole path's noise, however short the step."""
    diffusive: bool = True
    """Whether the path between two points is a Brownian bridge, but for the model's jumps."""
    twin: bool = False
    """Whether to average each path with one that takes each coarse step's noise in reverse order."""
