"""A plain scalar that stands in for any output, be it an array or a statistic, in a rehearsal.

A planner sees only an output's series. So it plans alike for a scalar whose plain telescoping sum has
the same estimate, corrections and shares, provided that the output's shares fall as the scalar's do.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from campaign.estimation.series import LevelStatistics, Series
from campaign.estimation.tails import with_tails
from campaign.estimation.telescoping import TelescopingSum
from campaign.planning.situation import Situation
from workers.moments.sums import REPLICATES, Moments, Sums
from workers.sampling.sampler import Profile

_NORMAL_KURTOSIS = 3.0


def groups_in(profile: Profile, level: int, samples: int) -> int:
    """How many independent samples, blocks or replicates these samples make."""
    blocks = samples // profile.blocks[level]
    return {"samples": samples, "blocks": blocks, "replicates": REPLICATES}[profile.errors]


def moments_of(outputs: Sequence[LevelStatistics], profile: Profile) -> Moments:
    """The moments of one level, in which scalars would show these statistics."""
    n, sums, totals = outputs[0].samples, [], list[float]()
    for own in outputs:
        m2 = own.variance * (n - 1)
        m4 = (own.kurtosis if own.kurtosis > 0 else _NORMAL_KURTOSIS) * m2 * m2 / n
        between = own.share * n * (groups_in(profile, own.number, n) - 1)
        sums.append(Sums(own.mean, m2, 0.0, m4, between, own.fine_mean, own.fine_variance * (n - 1)))
        apart = math.sqrt(own.share * (REPLICATES - 1))
        totals += [(own.mean + apart * (-1) ** i) * n / REPLICATES for i in range(REPLICATES)]
    return Moments(n, tuple(sums), tuple(totals))


def stand_in(s: Situation, output: str) -> Series | None:
    """The series of the scalar before `adding_up`, or None if the output has no estimate yet."""
    series = s.unweighted.series[output]
    known = itertools.takewhile(lambda k: math.isfinite(k.mean + k.share), series.levels)
    levels = [_whole(level, s.moments[level.number].samples, series.estimate) for level in known]
    if not (levels and levels[0].number == min(s.moments) and math.isfinite(series.estimate)):
        return None
    if output not in s.profile.differences:  # a scalar already, with a guard that needs its source
        levels = list(map(_matched, levels, _as_planned(s, output, levels).levels))
    return Series(
        series.estimate, levels, series.order, series.least_rounding, sketches=series.sketches
    )


def adding_up(level: LevelStatistics, series: Series) -> LevelStatistics:
    """A level of this output from any round, moved so that those of `series` add up to its estimate.

    Neither norms nor a statistic's means need do so, and a norm of corrections has lost its sign.
    """
    first, *others = series.levels
    corrections = math.fsum(k.mean for k in others)
    rest = series.estimate - math.fsum(k.mean for k in series.levels)
    is_reversed = abs(rest + 2 * corrections) < abs(rest)
    if level.number != first.number:
        return replace(level, mean=-level.mean) if is_reversed else level
    return replace(level, mean=level.mean + (rest + 2 * corrections if is_reversed else rest))


def _whole(level: LevelStatistics, samples: int, estimate: float) -> LevelStatistics:
    """The level with all the run's samples, and with a number for each figure that it lacks."""
    variance = level.variance if math.isfinite(level.variance) else level.share * samples
    return replace(
        level,
        samples=samples,
        variance=variance,
        fine_mean=level.fine_mean if math.isfinite(level.fine_mean) else estimate,
        fine_variance=level.fine_variance if math.isfinite(level.fine_variance) else variance,
        doubt=level.doubt if math.isfinite(level.doubt) else 0.0,
    )


def _as_planned(s: Situation, output: str, levels: Sequence[LevelStatistics]) -> Series:
    """The series that a planner would see of a scalar with these levels, after all its guards."""
    moments = {level.number: moments_of([level], s.profile) for level in levels}
    series = TelescopingSum(s.profile).estimate([output], moments, {}).series[output]
    return with_tails(series, output, s.tails)


def _matched(level: LevelStatistics, planned: LevelStatistics) -> LevelStatistics:
    """The level with the variance that gives a scalar its share.

    What a guard has added to the share is no part of that, as the rehearsal's guards add it again.
    """
    if level.variance and planned.share:
        return replace(level, variance=level.variance * (level.share / planned.share))
    is_unexplained = level.share > planned.share and not math.isclose(level.share, planned.share)
    return replace(level, variance=level.share * level.samples) if is_unexplained else level
