"""How short a run's steps must be: on level 0 to be stable, and on its finest to be believed."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from workers.compiler.symbolic.derivatives import pull
from workers.compiler.symbolic.evaluation import evaluate, evaluate_arrays
from workers.compiler.symbolic.expression import MIDSTEP, ONE, TIME, ZERO, Expr, walk
from workers.errors import Refused
from workers.finance.generated.blueprint import Blueprint
from workers.finance.generated.time_dependence import MOST_TRUSTED_STEPS
from workers.finance.ladders import Ladders, columns_for
from workers.simulation.own_steps import MOST_PASSES
from workers.simulation.schedule import Schedule

_FINE_STEPS = 64
"""The steps that a run must reach where coarser levels can agree and all be wrong."""
_STEPS_PER_RELAXATION = 4
"""The steps that a run must reach within the time in which the drift pulls a state back."""
_MOST_DEFAULT_STEPS = 2**14
_MOST_FIRST_LEVEL_PASSES = MOST_PASSES // 16
"""This leaves room for the two finer levels that every run has."""
_STABLE_STIFFNESS = 2
"""An explicit step is unstable beyond this many of the drift's relaxation times."""
_STEPS_PER_ORBIT = 4
"""Times the square of the angle turned, these steps keep an orbit within 13% of its size."""
_FAR = 1e3
"""Growth is judged between this many times a state's size, and as many times that again."""
_REACH = 3
"""The standard deviations of a step's noise that count as within its reach."""
_MOST_TAMED_STEPS, _MOST_NOISE_STEPS, _MOST_DRIFT_STEPS = 2**10, 2**10, 2**12
"""Bounds on rules that ask for ever more steps as a number nears 0, so that their pilots stay cheap."""
_MOST_STEPS_A_YEAR_TO_EXIT = 16
_STEPS_TO_BARRIER, _FAR_BARRIER_STEPS, _MOST_BARRIER_STEPS = 2, 16, 2**14
"""The steps within the time that a path takes to reach a barrier, and their bounds over a run."""


def stiffness(blueprint: Blueprint, values: Mapping[str, float], schedule: Schedule) -> float:
    """The maturity over the drift's relaxation time, at the start or after a lasting change."""
    paces, start = blueprint.dynamics.paces, blueprint.at_start(values)
    rates = evaluate(paces, {**start, TIME: 0.0, MIDSTEP: 0.0})
    if schedule.changes:
        edges = np.array([0.0, *schedule.changes, schedule.maturity])
        middles = (edges[1:] + edges[:-1]) / 2
        later = evaluate_arrays(paces, {**start, TIME: middles, MIDSTEP: middles})
        rates += later[later * np.diff(edges) > _STABLE_STIFFNESS].tolist()
    return schedule.maturity * max([0.0, *filter(math.isfinite, rates)])


def steps_within_reach(blueprint: Blueprint, values: Mapping[str, float]) -> int:
    """For a tamed equation, the fewest steps that are also stable where one step's noise can lead."""
    dynamics, maturity = blueprint.dynamics, values["payoff.maturity"]
    if not dynamics.tamed:
        return 1
    start = blueprint.at_time_zero(values)
    steps = np.arange(1, _MOST_TAMED_STEPS + 1)
    sides = _REACH * np.sqrt(maturity / steps) * np.array([[-1], [1]])
    moved = {
        x: start[x] + sides * math.hypot(*evaluate(row, start))
        for x, row in zip(dynamics.coordinates, dynamics.volatility, strict=True)
    }
    paces = evaluate_arrays(dynamics.paces, {**start, **moved})
    is_stable = ~(paces * (maturity / steps) > 1).any(axis=(0, 1))
    turn = max([0.0, *filter(math.isfinite, evaluate(dynamics.turns, start))])
    noise = max([0.0, *filter(math.isfinite, evaluate(blueprint.noise_paces, start))])
    # Each explicit step widens an orbit by a share (turn * h)^2 / 2.
    least = max(_STEPS_PER_ORBIT * (turn * maturity) ** 2, _STEPS_PER_RELAXATION * noise * maturity)
    stable = int(steps[is_stable.argmax()]) if is_stable.any() else 1
    return max(stable, math.ceil(min(least, _MOST_TAMED_STEPS)))


def steps_within_domain(blueprint: Blueprint, values: Mapping[str, float], ladders: Ladders) -> int:
    """For paths that stop, steps that spread less than the way to the exit, up to a bound."""
    if not any(o.stops for o in blueprint.claim.observers):
        return 1
    start = blueprint.at_time_zero(values)
    steps = _steps_to_barriers(blueprint, start, ladders, values["payoff.maturity"])
    return math.ceil(
        min(steps, _MOST_STEPS_A_YEAR_TO_EXIT * max(values["payoff.maturity"], 1), _MOST_TAMED_STEPS)
    )


def is_steep(blueprint: Blueprint, values: Mapping[str, float]) -> bool:
    """Whether a coefficient grows faster than the states, so that a step from far out overshoots."""
    dynamics, maturity = blueprint.dynamics, values["payoff.maturity"]
    if dynamics.exact:
        return False
    start = {**blueprint.at_start(values), TIME: maturity / 2, MIDSTEP: maturity / 2}
    scales = np.array([[-_FAR, _FAR], [-_FAR * _FAR, _FAR * _FAR]])
    far = {x: scales * (abs(start[x]) + 1) * (1 + i / 7) for i, x in enumerate(dynamics.coordinates)}
    near, further = np.abs(evaluate_arrays(dynamics.coefficients, {**start, **far})).swapaxes(0, 1)
    return bool((np.isinf(further) | (further > 2 * _FAR * near)).any())


def check_step_length(blueprint: Blueprint, values: Mapping[str, float]) -> None:
    """Refuse a user's rule for adaptive steps by which no path could reach its end."""
    length = blueprint.dynamics.step_length
    if length is None or blueprint.method.step_length is None:
        return
    (first,) = evaluate([length], blueprint.at_time_zero(values))
    if not first > 0:
        raise Refused(f"method.step_length is {first:g} at the start. It must be above 0.")
    is_constant = not any(x.op == "symbol" for x in walk([length]))
    if is_constant and (steps := values["payoff.maturity"] / first) > _MOST_FIRST_LEVEL_PASSES:
        raise Refused(
            f"method.step_length gives level 0 {steps:.3g} steps, and the limit is "
            f"{_MOST_FIRST_LEVEL_PASSES:,}. Lengthen it: each level halves the steps as needed."
        )


def stable_steps(blueprint: Blueprint, stiffness: float) -> int:
    """The fewest steps on which the scheme is stable."""
    if stiffness > _STABLE_STIFFNESS and not blueprint.dynamics.stable:
        return math.ceil(min(stiffness, _MOST_DEFAULT_STEPS))
    return 1


def trusted_steps(
    blueprint: Blueprint, values: Mapping[str, float], ladders: Ladders, stiffness: float
) -> float:
    """The fewest steps at which the corrections say anything of the bias."""
    start = blueprint.at_time_zero(values)
    maturity, has_greeks = values["payoff.maturity"], blueprint.shape.needs.differentiated
    return max(
        min(_STEPS_PER_RELAXATION * stiffness, MOST_TRUSTED_STEPS),
        _FINE_STEPS if blueprint.hides_bias or _taming_bites(blueprint, values, start) else 0,
        _for_small_noise(blueprint, start, maturity),
        _for_large_noise(blueprint, start, maturity),
        _for_a_near_barrier(blueprint, start, ladders, maturity) if has_greeks else 0,
    )


def _taming_bites(
    blueprint: Blueprint, values: Mapping[str, float], start: Mapping[Expr, float]
) -> bool:
    """Whether long steps would be shortened, which makes coarse levels alike and all far out."""
    if not blueprint.dynamics.tamed:
        return False
    fastest = max(map(abs, evaluate(blueprint.dynamics.paces, start)))
    return fastest * values["payoff.maturity"] > 1 or steps_within_reach(blueprint, values) > 1


def _for_small_noise(blueprint: Blueprint, start: Mapping[Expr, float], maturity: float) -> float:
    """Until a step's error in the drift is within the noise, all levels may miss a strike alike."""
    steps, errors, span = 0.0, evaluate(blueprint.drift_errors, start), maturity
    if (
        length := blueprint.dynamics.step_length
    ) is not None:  # the drift soon slows, as the steps show
        span = min(maturity, 2 * evaluate([length], start)[0])
    for error, row in zip(errors, blueprint.dynamics.volatility, strict=False):
        if noisy := [x for x in row if x is not ZERO]:
            noise = math.hypot(*evaluate(noisy, start)) * math.sqrt(maturity)
            steps = max(steps, abs(error) * span * span / (noise + 1e-100))
    return min(steps, _MOST_DRIFT_STEPS)


def _for_large_noise(blueprint: Blueprint, start: Mapping[Expr, float], maturity: float) -> float:
    """Where noise grows with the state, a long step would change its own volatility many times over."""
    pace = max([0.0, *filter(math.isfinite, evaluate(blueprint.noise_paces, start))])
    return min(_STEPS_PER_RELAXATION * maturity * pace, _MOST_NOISE_STEPS)


def _for_a_near_barrier(
    blueprint: Blueprint, start: Mapping[Expr, float], ladders: Ladders, maturity: float
) -> float:
    """A Greek's corrections begin to fall only when a step spreads less than the way to the barrier."""
    steps = _steps_to_barriers(blueprint, start, ladders, maturity)
    return min(steps, _MOST_BARRIER_STEPS) if steps > _FAR_BARRIER_STEPS else 0.0


def _steps_to_barriers(
    blueprint: Blueprint, start: Mapping[Expr, float], ladders: Ladders, maturity: float
) -> float:
    dynamics, steps = blueprint.dynamics, 0.0
    gaps = [o.between_fixings for o in blueprint.claim.continuous if o.knocks_out]
    for gap in (gap for gap in gaps if gap is not None and dynamics.volatility):
        formulas = [gap, *pull([gap], [ONE], dynamics.coordinates)]
        by_rung = evaluate_arrays(formulas, {**start, **columns_for(ladders, [gap])})
        distance, *slopes = by_rung.reshape(len(formulas), -1)
        rows = np.array([evaluate(row, start) for row in dynamics.volatility])
        with np.errstate(all="ignore"):
            loading = sum(slope[:, None] * row for slope, row in zip(slopes, rows, strict=True))
            variance = np.square(loading).sum(axis=1)
            needed = _STEPS_TO_BARRIER * variance * maturity / (distance * distance)
        steps = float(needed.max(where=(distance > 1e-100) & (variance > 0), initial=steps))
    return steps
