"""Exact steps for geometric Brownian motions, whose logarithms Euler's scheme gets right."""

from __future__ import annotations

from dataclasses import replace

from workers.compiler.symbolic.derivatives import derivative
from workers.compiler.symbolic.expression import TIME, ZERO, Vector, depends, dot, exp, log, substitute
from workers.compiler.symbolic.matrices import times
from workers.errors import Refused
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes.sde import Sde, discretise, euler


def _rates(sde: Sde) -> list[Vector] | None:
    """Each state's drift and diffusion over the state, if those are constant within a step."""
    rates = []
    for x, a, b in zip(sde.states, sde.drift, sde.diffusion, strict=True):
        row = tuple(ZERO if f is ZERO else derivative(f, x) for f in (a, *b))
        proportional = all(f is ZERO for f in substitute((a, *b), {x: ZERO}))
        if not proportional or depends(row, (*sde.states, TIME)):
            return None
        rates.append(row)
    return rates


def applies(sde: Sde) -> bool:
    return sde.may_be_linear and not sde.not_positive and not sde.reversion and _rates(sde) is not None


def dynamics(sde: Sde) -> Dynamics:
    if not applies(sde):
        raise Refused(
            "method.scheme exact is known only for geometric Brownian motions with piecewise "
            "constant coefficients and positive starts, and for the built-in models. Use auto."
        )
    rates = _rates(sde) or []
    logarithms = replace(
        sde,
        initial=tuple(map(log, sde.initial)),
        drift=tuple(a - dot(b, times(sde.correlation, b)) / 2 for a, *b in rates),
        diffusion=tuple(row[1:] for row in rates),
    )
    return replace(
        discretise(logarithms, "exact", euler),
        states={x.data: exp(x) for x in sde.states},
        assets=tuple(map(exp, sde.states[: sde.assets])),
        coefficients=substitute(sde.coefficients, {x: exp(x) for x in sde.states}),
        exact=True,
    )
