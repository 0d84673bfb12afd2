"""The planner of runs that have no target, and share a budget. It plans one round of them all.

It looks for the least rmse that the budget buys for every output of every run, and goes there in
stages, so that most of the budget is divided on the evidence of much of it.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from campaign.planning import adaptive, multifidelity, rare_events
from campaign.planning.budget import fewest_blocks, part_way
from campaign.planning.levels import out_of_levels
from campaign.planning.probes import levels_to_probe
from campaign.planning.prospects import Blocks, Prospect, prospect_of
from campaign.planning.situation import MOST_GROWTH, MOST_SAMPLES, Plan, Situation, Verdict
from campaign.planning.weighting import with_best_weights

FINAL = "final"
"""In a plan's memory: the pairs of a level and its blocks that the whole budget is expected to buy."""

_STAGES = (1 / 8, 1 / 2, 1.0)
_LEAST_GROWTH = 1.5
"""The shares of the budget at which rounds end, if they multiply what was spent by at least so much."""
_PILOT_SHARE = 1 / 4
"""The most of the budget that goes on the first look."""
_HALVINGS, _SPAN = 18, 2.0**-40
"""The bisection for the least rmse: its steps, and the lowest share of today's rmse that it tries."""
_TOP_UP = 1 / 32
"""What is left at the end goes to levels in steps of this share of their blocks."""


@dataclass(frozen=True)
class Allowance:
    cost: float
    """What the runs may cost together, with all that they have cost so far."""
    dearest_sample: float = math.inf
    """The cost above which one sample would not be finished in time."""
    limit: str = "max_cost"
    """The key of the budget that sets `cost`."""


def decide_together(runs: Sequence[Situation], allowance: Allowance) -> list[Plan | Verdict]:
    """A plan or a verdict for each run. Either some plan has work in it, or some run ends."""
    spent = math.fsum(s.cost_of(s.plan.blocks) for s in runs)
    room, limit = allowance.cost - spent, allowance.limit
    if decisions := _openings(runs, room, limit) or _probes(runs, room, limit):
        return decisions
    if any(verdicts := [rare_events.any_undefined(s) for s in runs]):
        return [verdict or s.plan for s, verdict in zip(runs, verdicts, strict=True)]
    if decisions := _joint_pilots(runs, room):
        return decisions
    runs = list(map(with_best_weights, runs))
    prospects = [prospect_of(s, allowance.dearest_sample) for s in runs]
    rmse = _least_rmse(prospects, allowance.cost)
    finals = [prospect.guarded_blocks(rmse) for prospect in prospects]
    starts = [prospect.start(final) for prospect, final in zip(prospects, finals, strict=True)]
    for stage in _stages(runs, starts, finals, spent, allowance.cost):
        blocks = _part_way_together(runs, starts, finals, stage)
        if stage == allowance.cost:
            _top_up(prospects, blocks, allowance.cost)
        if any(own != s.plan.blocks for s, own in zip(runs, blocks, strict=True)):
            return [
                Plan(own, memory={FINAL: sorted(final.items()), **s.weights}, forecast=s.cost_of(final))
                for s, own, final in zip(runs, blocks, finals, strict=True)
            ]
    return [last_word(s) for s in runs]


def last_word(s: Situation) -> Verdict:
    """The verdict on a run whose budget is gone."""
    if s.profile.flaw:
        return Verdict("stopped", f"stopped: {s.profile.flaw}")
    if adaptive.opening(s):
        return Verdict(
            "stopped",
            "stopped before its first levels had an error bar. Raise the budget and run again.",
        )
    if s.profile.only_level is None and s.trusted_level > max(s.max_level, 2 + s.profile.sketches):
        return out_of_levels(s, s.steering[0], math.nan, math.nan)
    return Verdict("spent")


def _total(runs: Sequence[Situation], blocks: Sequence[Mapping[int, int]]) -> float:
    return math.fsum(s.cost_of(own) for s, own in zip(runs, blocks, strict=True))


def _part_way_together(
    runs: Sequence[Situation], starts: Sequence[Blocks], ends: Sequence[Blocks], cost: float
) -> list[Blocks]:
    """The levels of `starts`, all moved the same share of the way to `ends`, for that cost in all."""
    ways = [
        s.cost_of({k: end[k] for k in start}) - s.cost_of(start)
        for s, start, end in zip(runs, starts, ends, strict=True)
    ]
    room, whole_way = max(cost - _total(runs, starts), 0), math.fsum(ways)
    if room >= whole_way:
        return [{k: end[k] for k in start} for start, end in zip(starts, ends, strict=True)]
    return [
        part_way(s, start, end, way * room / whole_way)
        for s, start, end, way in zip(runs, starts, ends, ways, strict=True)
    ]


def _openings(runs: Sequence[Situation], room: float, limit: str) -> list[Plan | Verdict] | None:
    """The round that gives every run its first levels, if any lacks them."""
    samples = [adaptive.opening(s) for s in runs]
    if not any(samples):
        return None
    pilots = [s.blocks_for(own) for s, own in zip(runs, samples, strict=True)]
    least = [
        {k: n if k in s.plan.blocks else fewest_blocks(s, k) for k, n in blocks.items()}
        for s, blocks in zip(runs, pilots, strict=True)
    ]
    if any(s.profile.cost_is_measured and not s.moments for s in runs):  # so nothing has a price yet
        return list(map(Plan, least))
    spent = _total(runs, [s.plan.blocks for s in runs])
    if (needed := _total(runs, least)) > spent + room:
        refusal = Verdict(
            "stopped",
            f"stopped at {limit}: an error bar for every run takes at least {math.ceil(needed):.15g} "
            f"in cost. Raise budget.{limit} and run again.",
        )
        return [refusal if own else s.plan for s, own in zip(runs, samples, strict=True)]
    return list(map(Plan, _part_way_together(runs, least, pilots, spent + _PILOT_SHARE * room)))


def _joint_pilots(runs: Sequence[Situation], room: float) -> list[Plan | Verdict] | None:
    """The round in which solvers call all their levels together, if any can afford to."""
    decisions: list[Plan | Verdict] = []
    for s in runs:
        blocks = s.blocks_for(multifidelity.pilot(s, room / len(runs)))
        is_affordable = s.cost_of(blocks) - s.cost_of(s.plan.blocks) <= room / len(runs)
        has_work = is_affordable and blocks != s.plan.blocks
        decisions.append(multifidelity.too_large(s) or (Plan(blocks) if has_work else s.plan))
    return decisions if any(own is not s.plan for s, own in zip(runs, decisions, strict=True)) else None


def _probes(runs: Sequence[Situation], room: float, limit: str) -> list[Plan | Verdict] | None:
    """The round that probes the runs' tails, if any are suspect."""
    levels = [levels_to_probe(s) for s in runs]
    if not any(levels):
        return None
    if math.fsum(s.cost_of_probes(own) for s, own in zip(runs, levels, strict=True)) <= room:
        return [replace(s.plan, probes=own) for s, own in zip(runs, levels, strict=True)]
    refusal = Verdict(
        "stopped",
        f"stopped at {limit} before its rare paths could be looked for, so its error bar may be too "
        f"small. Raise budget.{limit} and run again.",
    )
    return [refusal if own else s.plan for s, own in zip(runs, levels, strict=True)]


def _least_rmse(prospects: Sequence[Prospect], cost: float) -> float:
    high = max(2 * max(prospect.rmse for prospect in prospects), 1e-100)
    low = high * _SPAN
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        if math.fsum(x.s.cost_of(x.blocks(middle)) for x in prospects) <= cost:
            high = middle
        else:
            low = middle
    return high


def _stages(
    runs: Sequence[Situation],
    starts: Sequence[Blocks],
    finals: Sequence[Blocks],
    spent: float,
    cost: float,
) -> list[float]:
    """The costs at which the next round may end, least first. Levels not yet seen hold money back."""
    stages = list(_STAGES)
    new = (
        k < s.profile.levels
        for s, start in zip(runs, starts, strict=True)
        for k in start.keys() - s.plan.blocks.keys()
    )
    if any(new):
        stages = stages[:-1]
    if any(len(final) > len(start) for start, final in zip(starts, finals, strict=True)):
        stages = stages[:1]
    ahead = [share * cost for share in stages if share * cost > _LEAST_GROWTH * spent or share == 1]
    most = MOST_GROWTH * spent
    return [most, *ahead] if ahead and most < ahead[0] else ahead or [spent]


def _top_up(prospects: Sequence[Prospect], blocks: Sequence[Blocks], cost: float) -> None:
    """Add to `blocks` what rounding has left of the cost, wherever it cuts a variance most."""
    runs = [prospect.s for prospect in prospects]
    room, steps = cost - _total(runs, blocks), []
    for i, s in enumerate(runs):
        shares = prospects[i].shares()
        for k in s.plan.blocks:
            if variance := max(
                (own[k].share * own[k].samples for own in shares if k in own), default=0
            ):
                samples = blocks[i][k] * s.profile.blocks[k]
                steps.append((-variance / samples / samples / s.costs[k], i, k))
    heapq.heapify(steps)
    while steps:
        loss, i, k = heapq.heappop(steps)
        s, before = runs[i], blocks[i][k]
        more = before if s.is_quasi else math.ceil(_TOP_UP * before)
        more += -(before + more) % s.grain(before + more)
        samples = more * s.profile.blocks[k]
        if samples * s.costs[k] <= room and samples < MOST_SAMPLES / 2:
            room -= samples * s.costs[k]
            blocks[i][k] += more
            shrinkage = before / (before + more)
            heapq.heappush(steps, (loss * shrinkage * shrinkage, i, k))
