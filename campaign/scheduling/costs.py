"""What samples cost by the clock, beside what they were declared to cost."""

from __future__ import annotations

import math
from collections.abc import Mapping

from campaign.planning.situation import Situation
from workers.samplers.protocol import Profile

WASTE = 1.5
_WORTH_SAYING = 1.0  # seconds


def measured(profile: Profile, timings: Mapping[int, float]) -> list[float] | None:
    """Seconds a sample on every level. Those not yet run grow as the last two did, or double."""
    if not timings:
        return None
    known = {k: max(seconds, 1e-9) for k, seconds in timings.items()}
    costs: list[float] = []
    for level in range(len(profile.costs)):
        growth = max(costs[-1] / costs[-2], 2) if level > 1 else 2
        costs.append(known.get(level) or (costs[-1] * growth if costs else min(known.values())))
    return costs


def waste_advice(s: Situation, timings: Mapping[int, float]) -> str:
    """Says so if the samples were shared out much worse than their true costs would have had it."""
    table, levels = s.spec.sampler, sorted(timings)
    if not table or table.is_measured or len(levels) < 3 or not all(timings.values()):
        return ""
    spent = sum(s.moments[k].samples * timings[k] for k in levels)
    wastes = []
    for series in (x for name, x in s.series.items() if s.goal(name) and x.std_error):
        stds = {k.number: math.sqrt(k.error * k.samples) for k in series.levels}
        shares = {k: std / math.sqrt(s.costs[k]) for k, std in stds.items() if std}
        declared = sum(n * timings[k] for k, n in shares.items()) * sum(
            stds[k] ** 2 / n for k, n in shares.items()
        )
        wastes.append(declared / sum(std * math.sqrt(timings[k]) for k, std in stds.items()) ** 2)
    if spent < _WORTH_SAYING or min(wastes, default=1) < WASTE:
        return ""
    growth = (timings[levels[-1]] / timings[levels[0]]) ** (1 / (levels[-1] - levels[0]))
    return (
        f'sampler.cost is "{table.cost}", but the times fit "{growth:.2g}**level". Planning by the '
        f'wrong cost takes {min(wastes):.1f} times as long: use that formula, or "measured".'
    )
