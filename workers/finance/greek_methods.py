"""How each Greek of a built-in run is computed: by differentiating which kernel, or by what bump."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from workers.compiler.symbolic.stored_matrices import MANY
from workers.errors import Refused
from workers.finance.paths import Paths, Variant
from workers.finance.problem import Problem
from workers.sampling.differences import Difference, finite_difference, ladder_difference
from workers.sampling.greeks import Greek

_SPOTS = ("model.spot", "model.initial.")
_USUAL_VOLATILITY = 0.2
_MINOR_SHARE = 0.25
"""Below this share of the whole, the present volatility is no guide to how far the asset moves."""
_REACH = 0.08
"""The largest default bump of a price level, as a share of the asset's typical move to maturity."""


def why_not(paths: Paths, variant: Variant) -> str:
    """The reason why a variant would not be valid, or nothing if it would be."""
    try:
        paths.channels(variant, coupled=False)
    except Refused as refusal:
        return str(refusal)
    return ""


def kernel_for(problem: Problem, paths: Paths, greek: Greek) -> Variant | None:
    """The kernel to differentiate for a Greek, or None if it is to be a finite difference."""
    assert problem.greeks
    method, widened = problem.greeks.method, bool(problem.greeks.smoothing_width)
    if method == "finite_difference":
        return None
    reasons = []
    for smoothing in _smoothings(problem, paths, greek):
        variant = Variant(smoothing, widened=widened)
        reasons.append(why_not(paths, replace(variant, derivatives=((greek.key, greek.order),))))
        if not reasons[-1]:
            return variant
    if method == "auto":
        return None
    raise Refused(f"greeks.method {method} cannot give {greek.name}: {reasons[0]} Use auto.")


def kernels_for(problem: Problem, paths: Paths, greeks: list[Greek]) -> dict[Greek, Variant | None]:
    """The same for each Greek. The elements of a long list are tried together, in one program."""
    lists: dict[tuple[str, int], list[Greek]] = {}
    for greek in greeks:
        lists.setdefault((greek.key.partition("[")[0], greek.order), []).append(greek)
    shared: dict[Greek, Variant] = {}
    for (_, order), own in lists.items():
        if order == 1 and len(own) >= MANY and (variant := _kernel_for_all(problem, paths, own)):
            shared |= dict.fromkeys(own, variant)
    return {greek: shared.get(greek) or kernel_for(problem, paths, greek) for greek in greeks}


def _kernel_for_all(problem: Problem, paths: Paths, greeks: list[Greek]) -> Variant | None:
    """The best kernel that the payoff allows, if it gives every one of these first derivatives."""
    assert problem.greeks
    if problem.greeks.method == "finite_difference":
        return None
    widened = bool(problem.greeks.smoothing_width)
    variants = (Variant(name, widened=widened) for name in _smoothings(problem, paths, greeks[0]))
    if (best := next((own for own in variants if not why_not(paths, own)), None)) is None:
        return None
    derivatives = tuple(dict.fromkeys((greek.key, 1) for greek in greeks))
    return None if why_not(paths, replace(best, derivatives=derivatives, adjoint=True)) else best


def _smoothings(problem: Problem, paths: Paths, greek: Greek) -> tuple[str, ...]:
    """The smoothings to try for a Greek, best first."""
    assert problem.greeks
    method, widened = problem.greeks.method, bool(problem.greeks.smoothing_width)
    if method in ("likelihood_ratio", "vibrato"):
        return (method,)
    if method == "auto" and not widened:
        return paths.greek_smoothings(greek.order)
    if problem.method.smoothing != "auto":
        return (paths.smoothing,)
    # The payoff as written, but a continuous one may be smoothed to give it a second derivative.
    slope = Variant(derivatives=((greek.key, 1),))
    needs_curvature = greek.order == 2 and not widened and not why_not(paths, slope)
    if needs_curvature and "conditional" in paths.greek_smoothings(greek.order):
        return "none", "conditional"
    return paths.pathwise_smoothings


def is_smooth_in(paths: Paths, greek: Greek) -> bool:
    """Whether a tiny bump adds no variance."""
    variant = Variant(paths.smoothing, derivatives=((greek.key, greek.order),))
    is_noisy = paths.smoothing == "vibrato" or paths.has_wild_slopes
    return not why_not(paths, variant) and greek.order == 1 and not is_noisy


def difference_for(problem: Problem, paths: Paths, greek: Greek, smooth: bool) -> Difference:
    """A Greek as a finite difference, whose bumps cross no bound and no barrier."""
    assert problem.greeks
    key, here = greek.key, paths.values[greek.key]
    if (rungs := problem.ladders.get(key)) is not None:
        share, _ = _surroundings(problem, {**paths.values, key: 1.0}, key)
        reaches = share * np.where(rungs, np.abs(rungs), math.inf)
        reaches = np.minimum(reaches, paths.largest_bump(key))
        return ladder_difference(greek, rungs, problem.greeks, smooth, reaches)
    reach, kink = _surroundings(problem, paths.values, key)
    fall, rise = paths.leeway if key == "payoff.maturity" else (math.inf, math.inf)
    reach = min(reach, max(fall, rise) / 2, paths.largest_bump(key))

    def allowed(value: float) -> bool:
        crosses_kink = (value - kink) * (here - kink) < 0
        has_room = -fall < value - here < rise and paths.allows_bump(key, value - here)
        return has_room and not crosses_kink and _is_allowed(problem, key, value)

    return finite_difference(greek, here, problem.greeks, smooth, allowed, reach)


def check_correlations(problem: Problem, paths: Paths, greeks: list[Greek]) -> None:
    """Refuse a derivative in a correlation that cannot move both ways."""
    for greek in greeks:
        if greek.key.partition("[")[0] == "model.correlation":
            near = (paths.values[greek.key] + step for step in (-1e-6, 1e-6))
            if not all(_is_allowed(problem, greek.key, value) for value in near):
                raise Refused(f"greeks.outputs: {greek.key} is singular, so it has no derivative.")


def _is_allowed(problem: Problem, key: str, value: float) -> bool:
    if key == "payoff.maturity":  # the grid follows the maturity, so fixings set no bound on it
        return value > 0
    try:
        problem.with_number(key, value)
    except ValidationError:
        return False
    return True


def _surroundings(problem: Problem, values: Mapping[str, float], key: str) -> tuple[float, float]:
    """The largest default bump of a number, and where the price has a kink in it, or else NaN.

    A price level's bump must be small beside the asset's moves. The kink is where the spot meets a
    barrier.
    """
    if not key.startswith((*_SPOTS, "payoff.strike", "payoff.barrier")) or not values[key]:
        return math.inf, math.nan
    element = "".join(key.partition("[")[1:])
    names = (f"{kind}model.volatility{index}" for index in (element, "") for kind in ("typical ", ""))
    own = next((values[name] for name in names if name in values), None)
    volatility = own or math.sqrt(values.get("model.variance", 0)) or _USUAL_VOLATILITY
    whole = problem.model.whole_volatility(problem.payoff.maturity)
    if problem.definition > 1 and volatility < _MINOR_SHARE * whole:
        volatility = whole
    reach = _REACH * abs(values[key]) * volatility * math.sqrt(values.get("payoff.maturity", 1))
    spot = next((x for k, x in values.items() if k.startswith(_SPOTS)), math.nan)
    kink = spot if key == "payoff.barrier" else values.get("payoff.barrier", math.nan)
    if key == "payoff.strike" or math.isnan(kink):
        return reach, math.nan
    # A bump shrinks to stop short of the kink, but only so far: then it turns one-sided.
    return min(reach, max(0.999 * abs(values[key] - kink), reach / 8)), kink
