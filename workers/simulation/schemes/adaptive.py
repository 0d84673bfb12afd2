"""The step of a path that chooses its own (Fang and Giles, 2020), and how long that is."""

from __future__ import annotations

from dataclasses import replace

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import push
from workers.compiler.symbolic.expression import ONE, Expr, dot
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import milstein, taming
from workers.simulation.schemes.sde import Sde, discretise, euler

_SHARE = 0.5
"""A step on level 0 lasts this share of the time in which the drift acts."""


def _step_length(sde: Sde) -> Expr:
    """The drift acts in the time 1 / |slope|, or in that which it takes to move a state by its size."""
    slopes = [slope for x in sde.states for slope in push(sde.drift, {x: ONE})]
    slopes += [rate for rate, _ in sde.reversion.values()]
    by_size = dot(sde.drift, sde.drift) / (1 + dot(sde.states, sde.states))
    return _SHARE / ex.sqrt(dot(slopes, slopes) + by_size + 1e-60)


def _dynamics(sde: Sde) -> Dynamics:
    """Milstein's step where the noise commutes, and Euler's elsewhere. Neither can be too long."""
    commutes = milstein.commutes(sde)
    found = discretise(sde, "adaptive", milstein.milstein if commutes else euler)
    return replace(found, step_length=_step_length(sde), paces=(), turns=(), stable=True)


def dynamics(sde: Sde) -> Dynamics:
    return taming.recast(sde, _dynamics) if sde.tames else _dynamics(sde)
