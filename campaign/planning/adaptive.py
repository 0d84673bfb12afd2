"""The default planner, for one level or many, and for random or Sobol points.

It starts from the algorithm in Giles (2015), Multilevel Monte Carlo methods. Each output says which
levels and samples it needs, and a round takes the most that any asks for. Cost grows by bounded
factors, so that the last and largest round is planned from a good share of its own samples.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from campaign.planning import rare_events
from campaign.planning.allocation import by_doubling, by_square_root, guarded_shares
from campaign.planning.levels import levels_wanted, pilot_samples, variance_allowance
from campaign.planning.situation import MOST_GROWTH, Plan, Situation, Verdict, power_of_two_above
from campaign.planning.weighting import with_best_weights

MARGIN = 1.08
"""Planning for this much less variance than is allowed saves most top-up rounds."""
_LAST_GROWTH = 8
"""The most by which the round that is meant to be the last may multiply the cost."""
_LAST_SOBOL_GROWTH = 4
"""The same for Sobol points, whose gain from more points is only a guess."""
_NEXT_TO_LAST_SHARE = 1 / 4
"""A round that is not the last aims at this share of the final cost."""


@dataclass(frozen=True)
class Demand:
    """The samples that one output wants on each level."""

    now: Mapping[int, float] = field(default_factory=dict)
    """By the end of the next round."""
    in_all: Mapping[int, float] = field(default_factory=dict)
    """To reach its target."""
    verdict: Verdict | None = None
    """Why it will miss its target, if it will."""


def decide(s: Situation) -> Plan | Verdict:
    if samples := opening(s):
        return Plan(s.blocks_for(samples), memory=s.weights)
    if verdict := rare_events.any_undefined(s):
        return verdict
    decision = _next_round(s)
    if isinstance(decision, Verdict) or (reweighted := with_best_weights(s)) is s:
        return decision
    # Even if the new weights need no more samples, it takes a round to put them in the journal.
    decision = _next_round(reweighted)
    return decision if isinstance(decision, Plan) else Plan(s.plan.blocks, memory=reweighted.weights)


def _next_round(s: Situation) -> Plan | Verdict:
    pilots = _new_levels(s)
    demands = [demand(s, name, pilots) for name in s.steering]
    blocks = blocks_for_all(s, pilots, (own.now for own in demands))
    if blocks != s.plan.blocks:
        final_blocks = blocks_for_all(s, pilots, (own.in_all for own in demands))
        return Plan(blocks, memory=s.weights, forecast=s.cost_of(final_blocks))
    return next((own.verdict for own in demands if own.verdict), Verdict("converged"))


def opening(s: Situation) -> dict[int, float]:
    """The samples that must come before any plan: pilots, and enough on each level for a variance."""
    only = s.profile.only_level
    levels = range(min(s.trusted_level, s.max_level) + 1) if only is None else [only]
    if any(k not in s.plan.blocks for k in levels):
        return {k: pilot_samples(s, k) for k in levels}
    mostly_skipped = [k for k in s.plan.blocks if s.moments[k].samples < 2]
    return {k: 2 * s.plan.blocks[k] * s.profile.blocks[k] for k in mostly_skipped} or for_latecomers(s)


def for_latecomers(s: Situation) -> dict[int, float]:
    """Pilots for the outputs that came too late for a level's samples so far."""
    lacking = {k for own in s.estimates.own_samples.values() for k, n in own.items() if n < 2}
    samples = {k: s.moments[k].samples + pilot_samples(s, k) for k in sorted(lacking)}
    return {k: power_of_two_above(n) if s.is_quasi else n for k, n in samples.items()}


def _new_levels(s: Situation) -> dict[int, float]:
    """The levels that the next round adds, with the samples of their pilots."""
    if s.profile.only_level is not None:
        return {}
    finest = max(s.plan.blocks)
    last = min(finest + max(levels_wanted(s, name) for name in s.steering), s.max_level)
    return {k: pilot_samples(s, k) for k in range(finest + 1, last + 1)}


def blocks_for_all(
    s: Situation, pilots: Mapping[int, float], wanted: Iterable[Mapping[int, float]]
) -> dict[int, int]:
    """The blocks that give each level the most samples that anything wants of it."""
    wanted = [pilots, *wanted]
    samples = {k: max(own.get(k, 0) for own in wanted) for k in (*s.plan.blocks, *pilots)}
    if s.is_quasi:
        samples = {k: power_of_two_above(n) for k, n in samples.items() if n}
    return s.blocks_for(samples)


def demand(s: Situation, output: str, pilots: Mapping[int, float]) -> Demand:
    own = _demand_in_own_samples(s, output, pilots)
    verdict = own.verdict or rare_events.obstructed(s, output)
    return Demand(s.samples_for(output, own.now), s.samples_for(output, own.in_all), verdict)


def _demand_in_own_samples(s: Situation, output: str, pilots: Mapping[int, float]) -> Demand:
    if verdict := rare_events.hopeless(s, output):
        return Demand(verdict=verdict)
    least = rare_events.least_samples(s, output)
    allowance, verdict = variance_allowance(s, output, len(pilots))
    shares = guarded_shares(s.series[output], pilots, s.is_quasi)
    if s.series[output].obstacle or math.fsum(level.share for level in shares.values()) <= allowance:
        return Demand(least, verdict=verdict)

    if s.is_quasi:
        in_all = by_doubling(shares, s.costs, allowance)
    else:
        in_all = by_square_root(shares, s.costs, max(allowance / MARGIN, 1e-200))
    spent = math.fsum(level.samples * s.costs[k] for k, level in shares.items())
    needed = math.fsum(n * s.costs[k] for k, n in in_all.items())
    now = in_all
    if needed > (_LAST_SOBOL_GROWTH if s.is_quasi else _LAST_GROWTH) * spent:
        limit = min(_NEXT_TO_LAST_SHARE * needed, MOST_GROWTH * spent)
        if s.is_quasi:
            now = by_doubling(shares, s.costs, allowance, limit)
        else:
            now = {k: n * (limit / needed) for k, n in in_all.items()}
    return Demand({k: max(n, least.get(k, 0)) for k, n in now.items()}, in_all, verdict)
