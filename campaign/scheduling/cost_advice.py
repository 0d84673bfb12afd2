"""Tells a user whose declared costs the clock belies, and suggests a formula that fits."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Mapping

from campaign.planning.situation import Situation

WASTE = 1.5
"""The factor in time from which a wrong cost is worth a warning."""
_WORTH_SAYING_SECONDS = 1.0
"""Times that add up to less than this are mostly noise."""
_CLOSE = 0.2
"""The relative error within which a pure power fits the times well enough."""
_PILOT_LEVELS, _FEW_BLOCKS = 3, 8
"""The first round's levels are not judged on fewer blocks: each may have been a process's first."""


def _fit(timings: Mapping[int, float]) -> tuple[float, float]:
    """Fit constant + growth**level, in round numbers. The constant is 0 unless an overhead shows."""

    def misfit(fit: tuple[float, float]) -> float:
        constant, growth = fit
        errors = [math.log(t / (constant + growth**k)) for k, t in timings.items()]
        mean = statistics.fmean(errors)
        return statistics.fmean((error - mean) ** 2 for error in errors)

    growths = sorted({float(f"{1.02**i:.2g}") for i in range(233)})  # from 1 to 100
    pure_power = min(((0.0, growth) for growth in growths), key=misfit)
    if misfit(pure_power) < _CLOSE**2:
        return pure_power
    constants = (digit * 10.0**power for power in range(7) for digit in (1, 2, 5))
    return min((pure_power, *itertools.product(constants, growths)), key=misfit)


def _waste(s: Situation, true: Mapping[int, float]) -> float:
    """The time taken over the least that these true costs allow."""
    wastes = []
    for series in (x for name, x in s.unweighted.series.items() if s.goal(name) and x.std_error):
        stds = {k.number: math.sqrt(k.share * k.samples) for k in series.levels}
        shares = {k: std / math.sqrt(s.costs[k]) for k, std in stds.items() if std}
        declared = sum(n * true[k] for k, n in shares.items()) * sum(
            stds[k] ** 2 / n for k, n in shares.items()
        )
        wastes.append(declared / sum(std * math.sqrt(true[k]) for k, std in stds.items()) ** 2)
    return min(wastes, default=1)


def waste_advice(s: Situation, timings: Mapping[int, float]) -> str:
    """A warning if the true costs would have shared the samples out much better, else nothing."""
    declared, timings = s.profile.declared_cost, {k: t for k, t in timings.items() if k in s.moments}
    if declared is None or s.profile.cost_is_measured or not all(timings.values()):
        return ""
    if s.estimates.fits or max(timings, default=0) >= s.profile.levels:  # groups follow no formula
        return ""
    sure = {
        k: t for k, t in timings.items() if k >= _PILOT_LEVELS or s.plan.blocks.get(k, 0) >= _FEW_BLOCKS
    }
    spent = sum(s.moments[k].samples * t for k, t in sure.items())
    if len(sure) < 3 or spent < _WORTH_SAYING_SECONDS or _waste(s, timings) < WASTE:
        return ""
    constant, growth = _fit(sure)
    if (waste := _waste(s, {k: constant + growth**k for k in timings})) < WASTE:
        return ""
    formula = f"{constant:.0f} + {growth:g}**level".removeprefix("0 + ")
    return (
        f'{s.profile.table}.cost is "{declared}", but the times fit "{formula}". Planning by the '
        f'wrong cost takes {waste:.1f} times as long: use that formula, or "measured".'
    )
