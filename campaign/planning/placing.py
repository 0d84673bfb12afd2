"""When the rows of a run's statistics are placed, and when they are moved.

A statistic's first samples are held as they are, so they serve any placement. Later ones are summed
under one placement, and a move sets those sums aside. So it comes only when the target needs it, or
when the next round will make them a small part.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from campaign.planning.budget import fewest_blocks, within_budget
from campaign.planning.levels import SMOOTHING_SHARE, cautious_target
from campaign.planning.situation import Plan, Situation, Verdict
from workers.statistics.language import statistics_of
from workers.statistics.statistic import Placement, Statistic

_MOST_MOVES = 12
_CHEAP_GROWTH = 3
"""A round that multiplies the cost by this much leaves the earlier sums a small part."""

Placements = Mapping[str, Placement]
"""By the statistics' keys."""


def _unplaced(s: Situation) -> dict[str, Statistic]:
    statistics = statistics_of(s.spec.statistics).items()
    return {k: x for k, x in statistics if x.needs_placement and s.trackings[x.key].placement is None}


def _pilot_end(s: Situation, statistic: Statistic, level: int) -> int:
    if not s.outputs or statistic.reads_arrays(s.outputs, s.arrays):
        return 0
    coupled, block = s.spec.method.is_coupled(level), s.profile.blocks[level]
    return s.trackings[statistic.key].pilot_blocks(statistic, level, block, coupled).stop


def ceilings(s: Situation) -> dict[int, int]:
    """By level, the blocks that may be sampled before some statistic must be placed, if any must."""
    unplaced = _unplaced(s).values()
    levels = range(len(s.costs)) if unplaced else ()
    return {k: min(_pilot_end(s, statistic, k) for statistic in unplaced) for k in levels}


def first_look(s: Situation) -> Plan | Verdict | None:
    """A round of a few cheap samples, if a statistic may be of arrays and has none to be placed by."""
    level = s.profile.only_level or 0
    for name, statistic in _unplaced(s).items():
        has_been_seen = name in s.series and (
            s.estimates.placings[name].used or s.series[name].obstacle
        )
        if not _pilot_end(s, statistic, level) and not has_been_seen:
            blocks = max(
                2 * s.plan.blocks.get(level, 0) if s.is_quasi else 0,
                s.plan.blocks.get(level, 0) + fewest_blocks(s, level),
            )
            return within_budget(s, Plan({**s.plan.blocks, level: blocks}, memory=s.weights))
    return None


def needed_moves(s: Situation) -> Placements | Verdict:
    """The placements without which some target cannot be met, where the budget allows a fresh start."""
    moves = {}
    can_start_afresh = 2 * s.cost_of(s.plan.blocks) <= (s.spec.budget.max_cost or float("inf"))
    for name, statistic in statistics_of(s.spec.statistics).items() if s.outputs else ():
        better, series = s.estimates.placings[name].better, s.series[name]
        is_needed = better and series.smoothing_bias > SMOOTHING_SHARE * cautious_target(s, name)
        if better and is_needed and can_start_afresh and not series.obstacle:
            if s.trackings[statistic.key].edition >= _MOST_MOVES:
                return Verdict(
                    "stopped",
                    f"stopped: {name} keeps a bias of {series.smoothing_bias:.2g} from smoothing, "
                    "since the distribution has an atom or a gap there. Use cdf or probability.",
                )
            moves[statistic.key] = better
    return moves


def before_round(s: Situation, plan: Plan) -> tuple[Plan, Placements]:
    """The placements that a round needs, or as much of the round as fills the pilots for them."""
    first, placements = s.profile.only_level or 0, {}
    for name, statistic in _unplaced(s).items() if s.outputs else ():
        ends = {k: _pilot_end(s, statistic, k) for k in plan.blocks}
        if all(n <= max(ends[k], s.plan.blocks.get(k, 0)) for k, n in plan.blocks.items()):
            continue
        within = {k: max(min(n, ends[k]), s.plan.blocks.get(k, 0)) for k, n in plan.blocks.items()}
        used = s.estimates.placings[name].used
        if (
            ends[first]
            and within != s.plan.blocks
            and (used is None or within[first] > s.plan.blocks[first])
        ):
            return replace(plan, blocks=within), {}
        if used is not None:
            placements[statistic.key] = used
    is_cheap = s.cost_of(plan.blocks) > _CHEAP_GROWTH * s.cost_of(s.plan.blocks)
    for name, statistic in statistics_of(s.spec.statistics).items() if s.outputs and is_cheap else ():
        tracking, better = s.trackings[statistic.key], s.estimates.placings[name].better
        has_target = cautious_target(s, name) > 0
        if better and tracking.placement and not has_target and tracking.edition < _MOST_MOVES:
            placements[statistic.key] = better
    return plan, placements
