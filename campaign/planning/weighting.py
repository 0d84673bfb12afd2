"""When a run weights its levels. The weights of a round are in its plan, so the journal has them.

All outputs share them, so that outputs which add up still do.
"""

from __future__ import annotations

from dataclasses import replace

from campaign.estimation.level_weights import best_weights, effort_of
from campaign.estimation.series import Series
from campaign.planning.diagnostics import HIGH_KURTOSIS
from campaign.planning.situation import LEVEL_WEIGHTS, Situation

_WORTHWHILE = 1.5
"""A run keeps the plain sum, which is easier to check, unless weights cut its cost by this factor."""


def with_best_weights(s: Situation) -> Situation:
    """The same run, with the weights that its samples so far advise."""
    before = s.plan.memory.get(LEVEL_WEIGHTS, [])
    chosen: list[float] = []
    if s.may_be_weighted and all(_is_well_seen(s.unweighted.series[name]) for name in s.steering):
        plain = {name: _cost(s, name, s.unweighted.series[name]) for name in s.steering}
        dearest = max(plain, key=plain.__getitem__)
        weights = best_weights(s.unweighted.series[dearest], s.costs)
        series = s.weighted_by(weights).series
        cost = max(_cost(s, name, series[name]) for name in s.steering)
        if cost * (1 if before else _WORTHWHILE) < plain[dearest]:
            chosen = weights
    if chosen == before:
        return s
    return replace(s, plan=replace(s.plan, memory={**s.plan.memory, LEVEL_WEIGHTS: chosen}))


def _cost(s: Situation, output: str, series: Series) -> float:
    """What its target would cost, or under a budget alone an error of 1."""
    target = s.target(output, s.unweighted.series[output].estimate)
    effort = effort_of(series, s.costs) / (target if target > 0 else 1)
    return effort * effort


def _is_well_seen(series: Series) -> bool:
    """Whether it shows no rare event, since the guards against those watch level 0."""
    return (
        len(series.levels) > 1
        and series.onset == 0
        and series.levels[0].kurtosis < HIGH_KURTOSIS
        and not series.eludes_first_level
    )
