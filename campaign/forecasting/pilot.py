"""A planner that follows the real one for a small share of each run, and remembers what it saw."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from campaign.definition.spec import Spec
from campaign.forecasting.observed import Observed
from campaign.forecasting.rehearsal import rehearse
from campaign.planning.budget import fewest_blocks, part_way
from campaign.planning.choice import to_target
from campaign.planning.situation import Plan, Situation, Verdict
from workers.moments.sums import REPLICATES

SHARE = 0.1
"""The share of a run's cost that its pilot takes, unless that leaves the forecast too unsure."""
_DOUBT = 0.1
"""The relative standard error of the cost at which a pilot has seen enough."""
_RANGE = 1.7
"""The ratio of the high cost to the low at which a pilot has seen enough."""
_UNSURE_GROWTH = 3
"""The factor by which a pilot grows beyond its share, for as long as it has not."""
_MOST_GROWTH = 8
_FIRST_SAMPLES = 4
"""The first round on each level, where one sample may take minutes."""
_ENOUGH = Verdict("converged")


class Pilot:
    """Unlike the real planners it reads the clock, so that slow samplers get a short pilot too."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._deadline = math.inf
        self._observed: dict[int, Observed] = {}

    @property
    def seconds_left(self) -> float:
        return min(self._deadline - time.monotonic(), self._seconds)

    def observed(self, spec: Spec) -> Observed | None:
        return self._observed.get(id(spec))

    def __call__(self, s: Situation) -> Plan | Verdict:
        now, seen = time.monotonic(), self.observed(s.spec)
        if seen is None:
            opening = _wanted(replace(s, spec=_unlimited(s.spec)))
            assert isinstance(opening, Plan)
            self._observed[id(s.spec)] = Observed(opening, s, now)
            return _first_round(s, opening)

        # The time allowed starts here, since the first round waits for compilers and processes.
        self._deadline = min(self._deadline, now + self._seconds)
        affordable = self._affordable(s, seen, now)
        seen.add(s, now)
        wanted = _wanted(s) if seen.has_opened else seen.opening
        if isinstance(wanted, Verdict):
            seen.verdict = wanted
            return wanted
        is_another_pass = wanted.settings != s.plan.settings
        mostly_skipped = any(moments.samples < 2 for moments in s.moments.values())
        if is_another_pass or mostly_skipped:
            return wanted

        spent = s.cost_of(s.plan.blocks)
        sampled = spent - s.overhead
        worth = _worth(seen, wanted, has_time=now < self._deadline)
        room = min(worth - spent, affordable, _MOST_GROWTH * max(sampled, s.profile.negligible_cost))
        if s.cost_of(wanted.blocks) - spent <= room:
            return wanted
        would_teach_little = room < sampled / 2
        if would_teach_little or s.estimator.makes_passes:
            return _ENOUGH
        blocks = _within(s, wanted, room)
        return Plan(blocks, s.plan.settings, s.weights) if blocks != s.plan.blocks else _ENOUGH

    def _affordable(self, s: Situation, seen: Observed, now: float) -> float:
        """The cost that the time left allows, at the pace of the round that has just ended."""
        sampled = s.cost_of(s.plan.blocks) - s.overhead
        affordable = sampled * (self._deadline - now) / max(now - seen.clock, 1e-3)
        was_compiling = s.profile.compiles and not seen.levels
        return max(affordable, sampled) if was_compiling and now < self._deadline else affordable


def _worth(seen: Observed, wanted: Plan, has_time: bool) -> float:
    """The cost that this run's pilot is worth in all."""
    s = seen.last
    whole = max(wanted.forecast, s.cost_of(wanted.blocks))
    worth = max(SHARE * whole, s.profile.negligible_cost)
    if_unsure = _UNSURE_GROWTH * s.cost_of(s.plan.blocks)
    if worth < if_unsure and has_time and not (seen.has_opened and _is_enough(seen)):
        return if_unsure
    return worth


def _unlimited(spec: Spec) -> Spec:
    return spec.model_copy(update={"budget": spec.budget.model_copy(update={"max_cost": None})})


def _wanted(s: Situation) -> Plan | Verdict:
    """The real run's next round, always by the adaptive planner, which looks at fine levels early."""
    method = s.spec.method.model_copy(update={"planner": "adaptive"})
    return to_target(replace(s, spec=s.spec.model_copy(update={"method": method})))


def _first_round(s: Situation, opening: Plan) -> Plan:
    """The real planner's first round, or a few samples of its levels if they may be slow."""
    if s.profile.negligible_cost or s.estimator.makes_passes:
        return opening
    samples = REPLICATES if s.is_quasi else _FIRST_SAMPLES
    if s.profile.max_failures is not None:  # some may be skipped
        samples *= 3
    return Plan(s.blocks_for(dict.fromkeys(opening.blocks, samples)), opening.settings)


def _is_enough(seen: Observed) -> bool:
    """Whether the forecast is narrow, or one more round would cost as much as the run itself."""
    if _doubt(seen.last) > _DOUBT:
        return False
    low, likely, high = (outcome.cost for outcome in rehearse(seen))
    return high < _RANGE * low or _UNSURE_GROWTH * seen.last.cost_of(seen.last.plan.blocks) > likely


def _doubt(s: Situation) -> float:
    """The relative standard error of the cost, from those of the variances and of the target."""
    doubts = [0.0]
    for name, series in s.series.items():
        if not (goal := s.goal(name)):
            continue
        shares = [
            (math.sqrt(k.variance * s.costs[k.number]), k) for k in series.levels if k.variance > 0
        ]
        if not shares:
            return math.inf
        errors = (
            w * math.sqrt(max(k.kurtosis - 1, 0) / k.samples) for w, k in shares if k.kurtosis > 0
        )
        doubts.append(math.hypot(*errors) / math.fsum(w for w, _ in shares))
        if goal.relative:
            doubts.append(2 * series.std_error / abs(series.estimate) if series.estimate else math.inf)
    return max(doubts)


def _within(s: Situation, wanted: Plan, room: float) -> dict[int, int]:
    """As much of a plan as a cost of `room` buys. A new level comes whole or not at all."""
    blocks = dict(s.plan.blocks)
    for k in sorted(wanted.blocks.keys() - blocks.keys()):
        # A new group needs no pilot of its own, once all levels have been sampled together.
        first = fewest_blocks(s, k) if s.estimates.fits else wanted.blocks[k]
        cost = s.cost_of({k: first}) - s.overhead
        if cost > room / 2:
            break
        blocks[k], room = first, room - cost
    return part_way(s, blocks, wanted.blocks, room)
