"""The usual multilevel estimator: the sum of the levels' mean corrections."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from campaign.estimation.arrays import array_series, unbroken
from campaign.estimation.components import RARE_HITS, components_of, share_with_unseen_hits
from campaign.estimation.estimator import Estimates
from campaign.estimation.series import LevelStatistics, Series
from workers.moments.sums import REPLICATES, Moments
from workers.sampling.sampler import Profile
from workers.schema.method import Norm

_FIRST_CORRECTIONS = 2
"""The planner predicts a finer level's variance from these, so only they need a floor of their own."""
_FEW = 16
"""With fewer samples than this, a level's own variance is not believed if it is unexpectedly low."""
_STEEPEST_FALL, _LUCK = 1 / 64, 1 / 2
"""The least ratio expected of two levels' variances, and the share of it that luck may leave."""
_LAST_BITS = 1e-14


def _unseen_hits(level: LevelStatistics, samples: int) -> float:
    """The square error from two hits more or fewer, of the size that makes up this level's variance."""
    return 2 * level.kurtosis * level.variance / samples / samples


def _allowing_for_few_samples(series: Series) -> Series:
    """The series with no small level's variance below what the two levels before it lead one to expect.

    A few skewed samples often miss their tail. Their mean and their variance are then both too low,
    and the bias would be read from them as if it were precise.
    """
    levels = list(series.levels)
    for i, level in enumerate(levels):
        if i >= 2 and 1 < level.samples < _FEW:
            lower, below = (k.share * k.samples for k in levels[i - 2 : i])
            fall = min(max(below / lower if lower else 1, _STEEPEST_FALL), 1 / 2)
            levels[i] = replace(level, share=max(level.share, below * fall * _LUCK / level.samples))
    return replace(series, levels=levels)


def _allowing_for_a_silent_first_level(series: Series) -> Series:
    """The series with an error, if its only rare event so far came on both paths of a correction.

    No level's own variance then shows it, but the first level's must be about that of the fine path.
    """
    fine_variance = max((level.fine_variance for level in series.corrections), default=0.0)
    if not fine_variance > series.rounding * series.rounding or series.std_error != 0:
        return series
    first, *others = series.levels
    return replace(series, levels=[replace(first, share=fine_variance / first.samples), *others])


def _allowing_for_a_sketch(series: Series) -> Series:
    """The series with room for a few unseen samples in which the whole path parts from its sketch."""
    if len(series.levels) < 2 or not series.levels[0].kurtosis > 0:
        return series
    sketch, whole, *finer = series.levels
    whole = replace(whole, share=max(whole.share, _unseen_hits(sketch, whole.samples)))
    return replace(series, levels=[sketch, whole, *finer])


@dataclass(frozen=True)
class TelescopingSum:
    profile: Profile
    norm: Norm = "max"
    makes_passes = False

    @property
    def known_means(self) -> Collection[str]:
        return self.profile.stated_means

    def estimate(
        self, outputs: Sequence[str], moments: Mapping[int, Moments], settings: Mapping[str, Any]
    ) -> Estimates:
        found = {
            name: self.guarded(self.series(moments, i), name in self.profile.rough_outputs)
            for i, name in enumerate(outputs)
        }
        for name, (source, gain) in self.profile.differences.items():
            if name in found and source in found and found[source].levels:
                found[name] = self._as_difference(found[name], found[source], gain)
        return Estimates(found)

    def series(self, moments: Mapping[int, Moments], output: int) -> Series:
        """The series of the output at this place, over the levels that have samples."""
        first = next((own for own in moments.values() if own.samples), None)
        if first and not isinstance(first.outputs[output].mean, float):
            return self._array_series(unbroken(moments), output)
        levels = [self._level(k, own, output) for k, own in moments.items() if own.samples]
        estimate = math.fsum(level.mean for level in levels) if levels else math.nan
        return Series(estimate, levels, self.profile.order)

    def _array_series(self, moments: Mapping[int, Moments], output: int) -> Series:
        if not moments:
            return Series(math.nan, [], self.profile.order)
        found = (components_of(k, own, output, self.profile) for k, own in moments.items())
        levels = [replace(level, share=share_with_unseen_hits(level, self.profile)) for level in found]
        values = np.asarray(sum(level.mean for level in reversed(levels)))
        return array_series(values, levels, self.profile.order, self.norm)

    def guarded(self, series: Series, jumps: bool) -> Series:
        """The series with room for what its samples may have missed. It `jumps` if its values can."""
        series = _allowing_for_a_silent_first_level(series)
        if self.profile.sketches:
            series = _allowing_for_a_sketch(replace(series, sketches=self.profile.sketches))
        if self.profile.is_dear:
            series = _allowing_for_few_samples(series)
        return self._allowing_for_jumps(series) if jumps else series

    def _as_difference(self, series: Series, source: Series, gain: float) -> Series:
        """The series of a finite difference, which multiplies the rounding of its source by `gain`.

        So it does a rare event that only one of its bumps meets, which is rarer than even a probe sees.
        """
        first, *others = series.levels
        if self.profile.tails == "far":
            one_hit = gain * math.sqrt(source.levels[0].variance) / first.samples
            first = replace(first, share=max(first.share, one_hit * one_hit))
        return replace(series, levels=[first, *others], least_rounding=_LAST_BITS * gain * source.size)

    def _allowing_for_jumps(self, series: Series) -> Series:
        """The series of an output that jumps, with room for a few samples that cross the jump unseen.

        Fine and coarse seldom fall on different sides of it, so a first correction may have met no such
        sample and seem smooth. Replicates can likewise agree on the first level's count of hits.
        """
        if not series.levels or not series.levels[0].kurtosis > 0:
            return series
        first, levels = series.levels[0], list(series.levels)
        start = 0 if self.profile.errors == "replicates" else 1
        for i, level in list(enumerate(levels))[start : _FIRST_CORRECTIONS + 1]:
            levels[i] = replace(level, share=max(level.share, _unseen_hits(first, level.samples)))
        return replace(series, levels=levels)

    def _level(self, number: int, moments: Moments, output: int) -> LevelStatistics:
        n, sums = moments.samples, moments.outputs[output]
        variance = sums.m2 / (n - 1) if n > 1 else math.nan
        fine_variance = sums.fine_m2 / (n - 1) if n > 1 else math.nan
        kurtosis = n * (sums.m4 / sums.m2) / sums.m2 if sums.m2 > 1e-150 else math.nan
        share = variance / n
        doubt = math.sqrt(max(kurtosis - 1, 0) / n) if kurtosis > 0 else 0.0
        if self.profile.errors != "samples" and sums.m2:
            groups, between = self._between_groups(number, moments, output)
            if groups > 1:
                share = between / (groups - 1) / n
                doubt = max(doubt, math.sqrt(2 / (groups - 1)))
            if self.profile.errors == "replicates" and share < 1e-20 * variance / n:
                # Replicates that all count the same hits of an indicator agree without being right:
                # each may be out by a hit or so.
                share = 2 * REPLICATES * variance / n / n
        level = LevelStatistics(
            number, n, sums.mean, variance, kurtosis, sums.fine_mean, fine_variance, share, doubt
        )
        if self.profile.errors == "replicates" and kurtosis > RARE_HITS:  # and nearly so, if rare
            return replace(level, share=max(share, _unseen_hits(level, n)))
        return level

    def _between_groups(self, level: int, moments: Moments, output: int) -> tuple[int, float]:
        """The number of independent groups of samples, and the sum of squares between them."""
        if self.profile.errors == "blocks":
            return moments.samples // self.profile.blocks[level], moments.outputs[output].between
        totals = moments.totals[output * REPLICATES : (output + 1) * REPLICATES]
        centre = math.fsum(totals) / REPLICATES
        squares = math.fsum((total - centre) * (total - centre) for total in totals)
        return REPLICATES, squares * REPLICATES / moments.samples
