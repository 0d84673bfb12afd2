"""When a run weights its levels. The weights of a round are in its plan, so the journal has them."""

from __future__ import annotations

from dataclasses import replace

from campaign.estimation.level_weights import best_weights
from campaign.estimation.series import Series
from campaign.planning.diagnostics import HIGH_KURTOSIS
from campaign.planning.situation import LEVEL_WEIGHTS, Situation

_WORTHWHILE = 1.5
"""An output keeps the plain sum, which is easier to check, unless weights cut its cost by this
factor."""


def with_best_weights(s: Situation) -> Situation:
    """The same run, with the weights that its samples so far advise for each output."""
    # Replicates and blocks keep no sums of the fine values, and groups have weights of their own.
    if s.profile.errors != "samples" or s.profile.groups or s.profile.tails == "far":
        return s
    before, chosen = s.plan.memory.get(LEVEL_WEIGHTS, {}), {}
    for name in s.steering:
        if name not in s.spec.statistics and _can_be_weighted(series := s.unweighted.series[name]):
            weights, gain = best_weights(series, s.costs)
            if weights and (gain >= _WORTHWHILE or name in before):
                chosen[name] = weights
    if chosen == before:
        return s
    return replace(s, plan=replace(s.plan, memory={**s.plan.memory, LEVEL_WEIGHTS: chosen}))


def _can_be_weighted(series: Series) -> bool:
    """Whether it is one number, with no rare event, since the guards against those watch level 0."""
    return (
        type(series) is Series
        and len(series.levels) > 1
        and series.onset == 0
        and series.levels[0].kurtosis < HIGH_KURTOSIS
        and not series.eludes_first_level
    )
