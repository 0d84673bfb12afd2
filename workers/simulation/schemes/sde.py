"""A stochastic differential equation, and its dynamics under a rule for one step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

from workers.compiler.symbolic.derivatives import push
from workers.compiler.symbolic.expression import (
    MIDSTEP,
    ONE,
    TIME,
    Expr,
    Matrix,
    Vector,
    depends,
    dot,
    exp,
    sqrt,
    substitute,
    symbol,
    walk,
)
from workers.compiler.symbolic.matrices import product, times
from workers.compiler.symbolic.stored_matrices import StoredMatrix
from workers.simulation.discounting import Discounting
from workers.simulation.dynamics import Dynamics, Noise, Step, Tick, increments
from workers.simulation.time_conditions import midstep


def jumps_with(formulas: Vector, states: Vector) -> bool:
    """Whether the formulas have a condition on any of these states."""
    return depends((x.args[0] for x in walk(formulas) if x.op == "switch"), states)


@dataclass(frozen=True)
class Sde:
    """dX = drift dt + diffusion dW, in the states and TIME."""

    states: Vector
    initial: Vector
    drift: Vector
    diffusion: Matrix
    correlation: Matrix
    root: Matrix
    """root @ root.T is the correlation."""
    discounting: Discounting
    assets: int = 1
    """How many of the first states are assets."""
    not_positive: frozenset[str] = frozenset()
    """The names of the states that start at or below zero, or may jump there."""
    reversion: Mapping[int, tuple[Expr, Expr]] = field(default_factory=dict)
    """For some states a rate and a level: a further drift rate * (level - X), taken exactly."""
    parameters: Mapping[str, Expr] = field(default_factory=dict)
    tames: bool = False
    """Whether `auto` may recast the equation, as it may a user's from definition 2 on."""

    @property
    def coefficients(self) -> Vector:
        return (*self.drift, *(b for row in self.diffusion for b in row))

    @property
    def may_be_linear(self) -> bool:
        """False if a coefficient jumps with a state, which its derivative does not show.

        Definition 1 did not ask, and its runs keep the scheme that they had.
        """
        return not (self.tames and jumps_with(self.coefficients, self.states))

    def rewritten(self, rewrite: Callable[[Vector], Vector]) -> Sde:
        """A copy whose drift and diffusion have gone through `rewrite`."""
        return replace(self, drift=rewrite(self.drift), diffusion=tuple(map(rewrite, self.diffusion)))

    def along(self, j: int, f: Expr) -> Expr:
        """The derivative of f in the direction of Brownian motion j."""
        return push([f], {x: b[j] for x, b in zip(self.states, self.diffusion, strict=True)})[0]


Rule = Callable[[Sde, Expr, Vector], Vector]
"""The states after a step of length h with correlated increments dW, in the states before it."""


def euler(sde: Sde, h: Expr, dw: Vector) -> Vector:
    """One step of strong order 1/2."""
    rows = zip(sde.states, sde.drift, sde.diffusion, strict=True)
    return tuple(x + a * h + dot(b, dw) for x, a, b in rows)


def stepper(sde: Sde, rule: Rule) -> Step:
    """The rule as a step of a path."""
    h, dw = symbol("h"), tuple(symbol("dw") for _ in sde.root)
    after = list(rule(sde, h, dw))
    for i, (rate, level) in sde.reversion.items():
        after[i] = level + exp(-rate * h) * (after[i] - level)

    def step(state: Vector, tick: Tick, noise: Noise) -> Vector:
        given = zip((*sde.states, *dw), (*state, *times(sde.root, noise.dw)), strict=True)
        clock = {TIME: tick.time, MIDSTEP: midstep(tick.time, tick.h), h: tick.h}
        return substitute(after, clock | dict(given))

    return step


def _paces(sde: Sde) -> tuple[Vector, Vector]:
    """The rates at which the drift pulls each state back, and at which it turns each pair."""
    slopes = [push(sde.drift, {x: ONE}) for x in sde.states]
    pulls = (-column[i] for i, column in enumerate(slopes))
    turns = (sqrt(abs(slopes[i][j] * slopes[j][i])) for i, j in combinations(range(len(slopes)), 2))
    return tuple(dict.fromkeys(pulls)), tuple(dict.fromkeys(turns))


def discretise(sde: Sde, scheme: str, rule: Rule) -> Dynamics:
    """The dynamics of an equation under the scheme of that name, whose step is `rule`."""
    loading = product(sde.diffusion, sde.root)

    def place_of(state: Vector, time: Expr, tick: Tick) -> dict[Expr, Expr]:
        return {
            TIME: time,
            MIDSTEP: midstep(tick.time, tick.h),
            **dict(zip(sde.states, state, strict=True)),
        }

    def loading_at(state: Vector, time: Expr, tick: Tick, _noise: Noise) -> Matrix:
        place = place_of(state, time, tick)
        return tuple(substitute(row, place) for row in loading)

    def exposure(gradient: Vector, state: Vector, time: Expr, tick: Tick) -> Vector:
        assert isinstance(sde.root, StoredMatrix)
        place = place_of(state, time, tick)
        columns = (substitute(column, place) for column in zip(*sde.diffusion, strict=True))
        return sde.root.stored.transposed.times([dot(gradient, column) for column in columns])

    gaussian, (pulls, turns) = stepper(sde, euler), _paces(sde)
    dynamics = Dynamics(
        scheme=scheme,
        coordinates=sde.states,
        initial=sde.initial,
        states={x.data: x for x in sde.states},
        assets=sde.states[: sde.assets],
        discounting=sde.discounting,
        factors=len(sde.root),
        noise=lambda _, tick: Noise(increments(len(sde.root), tick)),
        step=gaussian,
        gaussian_step=gaussian,
        loading=loading_at,
        exposure=exposure if isinstance(sde.root, StoredMatrix) else None,
        parameters=sde.parameters,
        paces=pulls + turns,
        turns=turns,
        coefficients=sde.coefficients,
        volatility=loading,
    )
    return dynamics if rule is euler else replace(dynamics, step=stepper(sde, rule))
