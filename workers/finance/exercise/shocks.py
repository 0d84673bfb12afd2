"""The unforeseeable part of a step, from which hedges are built.

Its mean must be exactly zero under the scheme, not only under the model: then a hedge is a martingale
on every level however badly it is fitted, and both bounds stay true.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import singledispatch

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import derivative
from workers.compiler.symbolic.expression import ZERO, Expr, Matrix, Real, Vector, exp, sqrt
from workers.compiler.symbolic.matrices import times
from workers.finance.models.base import Model
from workers.finance.models.bates import Bates
from workers.finance.models.heston import StochasticVariance
from workers.finance.models.jump_diffusions import JumpDiffusion
from workers.finance.models.jump_laws import JumpLaw
from workers.finance.models.subordinated import Subordinated
from workers.simulation.dynamics import Dynamics, Noise, Tick


@dataclass(frozen=True)
class Shock:
    """Moves of the coordinates, each of mean zero given the path so far."""

    whole: Vector
    smooth: Vector
    """The part without jumps."""
    root: Matrix
    """root @ root.T is the covariance of the smooth part. It is known before the step."""
    powers: Vector = ()
    """The square and cube of the jumps, less their means. No Taylor expansion reaches as far as a
    jump, so these get weights of their own."""


def _brownian(model: Model, dynamics: Dynamics, state: Vector, tick: Tick, noise: Noise) -> Shock:
    loading = dynamics.loading(state, tick.time, tick, noise)
    move = times(loading, noise.dw)
    return Shock(move, move, tuple(tuple(b * sqrt(tick.h) for b in row) for row in loading))


shock = singledispatch(_brownian)
"""The shock of a step, by the kind of model. The Brownian part serves any that has nothing better."""


def _powers(jumps: Expr, second: Real, third: Real) -> Vector:
    """The square and cube, less their means, of jumps of mean zero with these cumulants."""
    return jumps * jumps - second, jumps * jumps * jumps - third


def _with_jumps(
    between: Shock, laws: Sequence[JumpLaw], dynamics: Dynamics, state: Vector, tick: Tick, noise: Noise
) -> Shock:
    """Each asset's jumps, which are the last of a step's noise, less their mean."""
    whole, powers = list(between.whole), list[Expr]()
    for i, (law, size) in enumerate(zip(laws, noise.more[-len(laws) :], strict=True)):
        first, second, third = (tick.h * law.rate * moment for moment in law.moments)
        jumps = size - first
        whole[i] += jumps if dynamics.assets[i].op == "exp" else jumps * state[i]
        powers += _powers(jumps, second, third)
    return replace(between, whole=tuple(whole), powers=tuple(powers))


@shock.register
def _jump_diffusion(
    model: JumpDiffusion, dynamics: Dynamics, state: Vector, tick: Tick, noise: Noise
) -> Shock:
    return _with_jumps(
        _brownian(model, dynamics, state, tick, noise), model.laws(), dynamics, state, tick, noise
    )


@shock.register
def _bates(model: Bates, dynamics: Dynamics, state: Vector, tick: Tick, noise: Noise) -> Shock:
    return _with_jumps(
        _heston(model, dynamics, state, tick, noise), model.laws(), dynamics, state, tick, noise
    )


@shock.register
def _subordinated(
    model: Subordinated, dynamics: Dynamics, state: Vector, tick: Tick, noise: Noise
) -> Shock:
    (theta, sigma), (mean, variance, skewness) = model.drift_and_volatility(), model.clock_cumulants()
    move = (noise.more[0] - mean * tick.h) * theta + noise.dw[0] * sigma
    second = sigma**2 * mean + theta**2 * variance
    third = theta * (theta**2 * skewness + 3 * sigma**2 * variance)
    return Shock((move,), (ZERO,), ((ZERO,),), _powers(move, tick.h * second, tick.h * third))


@shock.register
def _heston(
    model: StochasticVariance, dynamics: Dynamics, state: Vector, tick: Tick, noise: Noise
) -> Shock:
    """The exact scheme's step is linear in the next variance, whose first two moments are known."""
    if dynamics.scheme != "exact":
        return _brownian(model, dynamics, state, tick, noise)
    kappa, theta, v = ex.maximum(model.mean_reversion, 1e-6), model.long_variance, state[1]
    decay = exp(-kappa * tick.h)
    lost = ex.tanh(kappa * tick.h / 2) * (1 + decay)  # 1 - decay
    mean = v * decay + theta * lost
    spread = model.vol_of_variance * sqrt(lost / kappa * (v * decay + theta * lost / 2))

    def quiet(variance: Expr) -> Noise:
        return Noise((ZERO,), (v, variance, ZERO, *noise.more[3:]))

    ends = dynamics.step(state, tick, noise), dynamics.step(state, tick, quiet(mean))
    move = tuple(end - expected for end, expected in zip(*ends, strict=True))
    after = ex.symbol("V")
    slope = derivative(dynamics.step(state, tick, quiet(after))[0], after)
    own = dynamics.loading(state, tick.time, tick, quiet(mean))[0][0] * sqrt(tick.h)
    return Shock(move, move, ((own, slope * spread), (ZERO, spread)))
