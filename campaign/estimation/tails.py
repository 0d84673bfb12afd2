"""Raises a level's share of the variance to what a probe says its samples may have missed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from campaign.estimation.arithmetic import exp2, log2
from campaign.estimation.series import LevelStatistics, Series

MOST_SEARCHED = 2**24
"""The most samples that are spent on an event which has never been seen."""

Tails = Mapping[int, Mapping[str, Sequence[float]]]
"""By level and output, the mean square error from unseen paths with 1, 2, 4, ... samples."""


def unseen_error(table: Sequence[float], samples: int) -> float:
    """The table's error for this many samples, by interpolation."""
    power = min(samples.bit_length() - 1, len(table) - 2)
    fewer, more, share = table[power], table[power + 1], min(log2(samples / 2**power), 1.0)
    if not (fewer and more):
        return fewer + (more - fewer) * max(share, 0.0)
    return exp2(log2(fewer) + (log2(more) - log2(fewer)) * share)


def unseen_in_fine(tails: Tails, output: str, level: int, samples: int) -> float:
    """The same for a level's fine values, which hold the corrections of all levels up to it."""
    tables = (own.get(output) for k, own in tails.items() if k <= level)
    return math.fsum(unseen_error(table, samples) for table in tables if table)


def with_tails(series: Series, output: str, tails: Tails) -> Series:
    """The series with no level's share less than its unseen error.

    Even a probe can miss what a constant output hides. So that allows for one sample which differs by
    the constant, or by 1, until the search for such a sample is given up.
    """

    def raised(level: LevelStatistics) -> LevelStatistics:
        table = tails.get(level.number, {}).get(output)
        unseen = unseen_error(table, level.samples) if table else 0.0
        if (
            table
            and series.onset is None
            and level is series.levels[0]
            and level.samples < MOST_SEARCHED
        ):
            one_sample = max(abs(series.estimate), 1) / level.samples
            unseen = max(unseen, one_sample * one_sample)
        return replace(level, share=unseen) if unseen > level.share else level

    return replace(series, levels=[raised(level) for level in series.levels])
