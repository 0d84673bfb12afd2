"""Holds any planner's round to the cost budget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from campaign.planning.situation import Plan, Situation, Verdict, power_of_two_below
from workers.moments.sums import REPLICATES

_WORTH_A_ROUND = 0.02
"""What remains of the budget is left unspent if it is a smaller share than this."""


def within_budget(s: Situation, plan: Plan) -> Plan | Verdict:
    """The plan, or as much of it as budget.max_cost allows, or the verdict that it allows no more."""
    limit = s.spec.budget.max_cost
    sums_afresh = plan.settings != s.plan.settings
    discarded = s.cost_of(s.plan.blocks) - s.overhead if sums_afresh else 0.0
    whole = discarded + s.cost_of(plan.blocks) + s.cost_of_probes(plan.probes)
    if limit is None or whole <= limit:
        return plan
    least = {k: s.plan.blocks.get(k) or fewest_blocks(s, k) for k in plan.blocks}
    if s.cost_of(least) > limit:  # no new level can be afforded
        least = dict(s.plan.blocks)
    room = limit - s.cost_of(least)
    if room >= 0 and not sums_afresh:
        blocks = part_way(s, least, plan.blocks, room)
        if s.cost_of(blocks) - s.cost_of(s.plan.blocks) > _WORTH_A_ROUND * limit:
            memory = {**s.plan.memory, **replace(s, plan=plan).weights}
            return replace(plan, blocks=blocks, memory=memory, forecast=limit)
    needs = max(plan.forecast, whole)
    return Verdict(
        "stopped",
        f"stopped at max_cost {limit:g}: the target needs about {needs:.2g}. "
        "Raise budget.max_cost and run again.",
    )


def before_preparation(s: Situation) -> Verdict | None:
    """The verdict on a run whose preparation alone would overspend its budget."""
    limit, needs = s.spec.budget.max_cost, s.profile.preparation_cost
    if limit is None or needs < limit or s.profile.cost_is_measured:
        return None
    return Verdict(
        "stopped",
        f"stopped at max_cost {limit:g}: the pilot that fits method.controls takes {needs:g}. "
        "Raise budget.max_cost, or remove the controls.",
    )


def part_way(
    s: Situation, start: Mapping[int, int], wanted: Mapping[int, int], room: float
) -> dict[int, int]:
    """The blocks of `start`, each moved the same share of the way to `wanted` for a cost of `room`."""
    whole_way = s.cost_of({k: wanted[k] for k in start}) - s.cost_of(start)
    share = min(room / whole_way, 1) if whole_way > 0 else 0
    blocks = {k: n + math.floor(share * (wanted[k] - n)) for k, n in start.items()}
    blocks = {k: max(n - n % s.grain(n), start[k]) for k, n in blocks.items()}
    return {k: power_of_two_below(n) for k, n in blocks.items()} if s.is_quasi else blocks


def fewest_blocks(s: Situation, level: int) -> int:
    """The fewest blocks that give a level an error bar."""
    if s.profile.errors == "blocks":
        return 2
    return math.ceil((REPLICATES if s.is_quasi else 2) / s.profile.blocks[level])
