"""Schemes: each turns an equation into dynamics, or refuses it with the reason."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from workers.errors import Refused
from workers.schema.text import suggestion
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import adaptive, areas, doss, lognormal, milstein, taming
from workers.simulation.schemes.implicit_euler import implicit_euler
from workers.simulation.schemes.predictor_corrector import predictor_corrector
from workers.simulation.schemes.sde import Sde, discretise, euler


def _best(sde: Sde) -> Dynamics:
    """The scheme that `auto` means: the most exact one that applies."""
    for scheme in (lognormal, doss):
        if scheme.applies(sde):
            return scheme.dynamics(sde)  # type: ignore[no-any-return]
    return taming.dynamics(sde) if sde.tames else milstein.dynamics(sde)


SCHEMES: dict[str, Callable[[Sde], Dynamics]] = {
    "auto": _best,
    "euler": lambda sde: discretise(sde, "euler", euler),
    "milstein": milstein.dynamics,
    "milstein_areas": areas.dynamics,
    "adaptive": adaptive.dynamics,
    "antithetic_milstein": milstein.antithetic_dynamics,
    "predictor_corrector": lambda sde: discretise(sde, "predictor_corrector", predictor_corrector),
    "implicit_euler": lambda sde: replace(
        discretise(sde, "implicit_euler", implicit_euler), stable=True
    ),
    "doss": doss.dynamics,
    "exact": lognormal.dynamics,
}


def apply_scheme(name: str, sde: Sde) -> Dynamics:
    if name not in SCHEMES:
        raise Refused(f"method.scheme {name} is not a scheme. {suggestion(name, SCHEMES)}")
    return SCHEMES[name](sde)
