"""Warnings in plain words, the same for a run and for the convergence test."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

from campaign.estimation.groups.fit import GroupFit
from campaign.estimation.series import LevelStatistics, Series
from campaign.planning.situation import Situation

HIGH_KURTOSIS = 100
"""The threshold of Giles' (2015) test programs."""
_BLURRED = 0.5
"""The relative standard error of a variance that is worth a warning."""
_FAIR_PART = 0.1
_LEAST_BETA = 0.25
"""Half the rate of the poorest coupling that works, an unsmoothed jump under Euler's scheme."""
_SAMPLES_FOR_BETA = 8
"""With fewer on the finest level, a variance is so unsure that it often seems to rise by chance."""


def warnings(s: Situation, skipped: int) -> list[str]:
    """All the warnings on a run, in which so many samples were `skipped`."""
    found = []
    for name, series in s.series.items():
        prefix = f"{name}: " if len(s.outputs) > 1 else ""
        if series.obstacle:
            found.append(f"{prefix}It has no estimate: {series.obstacle}.")
        elif series.levels and series.levels[0].samples > 1:
            found += [prefix + warning for warning in _about_output(s, name, series)]
    if skipped:
        found.append(
            f"{skipped:,} samples failed and were left out. If failing depends on the outcome, the "
            "estimate has a bias that is not in its error bar."
        )
    return found


def _about_output(s: Situation, output: str, series: Series) -> Iterator[str]:
    yield from _inconsistency(s, series)
    is_statistic = output in s.spec.statistics
    if s.goal(output) and output in s.estimates.fits:  # whose levels need follow no rate
        yield from _about_groups(s.estimates.fits[output], series)
    elif s.goal(output):
        # A count of rare hits has too rough a variance to show a rate.
        if not is_statistic or all(level.doubt < _BLURRED / 2 for level in series.levels):
            yield from _about_variances(series, draws_its_own=s.profile.table != "solver")
        is_rare_by_nature = is_statistic or series.sketches
        yield from _about_rare_samples(series) if is_rare_by_nature else _about_kurtosis(series)
    is_constant = not any(level.fine_variance for level in series.levels)
    if is_constant and s.search(output) and (s.goal(output) or is_statistic):
        samples = sum(level.samples for level in series.levels)
        yield f"All {samples:,} samples were the same. A rarer event would have been missed."
    if count := series.undefined_components:
        yield (
            f"It has no estimate in {count:,} of its components, as from a division by 0 or a density "
            "at an atom. A density at a very narrow peak needs a statistic of its own."
        )
    if (stated := s.profile.stated_means.get(output)) is not None:
        bias = series.bias if series.corrections else 0
        beyond_chance = 5 * series.std_error + 3 * bias + series.rounding
        if abs(series.estimate - stated) > beyond_chance:
            yield (
                f"Its samples average {series.estimate:.6g}, but method.control_means says "
                f"{stated:g}. If that is wrong, so are the other outputs."
            )


def _is_begun_only(s: Situation, level: LevelStatistics) -> bool:
    """Whether a level was cut off with too few samples for its standard errors to be believed."""
    planned = s.plan.blocks.get(level.number, 0) * s.profile.blocks[level.number]
    return level.samples < max(min(planned / 2, s.profile.pilot), 2)


def _inconsistency(s: Situation, series: Series) -> Iterator[str]:
    levels = [k for k in series.levels if not _is_begun_only(s, k)]
    neighbours = ((a, b) for a, b in pairwise(levels) if b.number == a.number + 1)
    # A sketch has the mean of rare paths, which the few whole ones beside it may never have met.
    apart = [
        b.number for a, b in neighbours if b.number > series.sketches and series.consistency(a, b) > 1
    ]
    if apart:
        yield (
            f"The coarse path on level {apart[0]} disagrees with the fine path on level "
            f"{apart[0] - 1}, so the levels do not add up and the estimate is wrong. "
            "Both must be the same approximation."
        )


def _about_variances(series: Series, draws_its_own: bool) -> Iterator[str]:
    levels = [k for k in series.levels if k.samples > 1]
    noisy = [k for k in levels if math.sqrt(k.variance) > series.rounding]
    shows_beta = len(noisy) > 2 and noisy[-1] is levels[-1] and noisy[-1].samples >= _SAMPLES_FOR_BETA
    if shows_beta and series.beta < _LEAST_BETA:
        same = "use the same random numbers" if draws_its_own else "solve the same problem"
        yield (
            f"The variance does not fall with the level (beta = {series.beta:.2f}), so levels "
            f"save little. Check that fine and coarse {same}."
        )


def _about_groups(fit: GroupFit, series: Series) -> Iterator[str]:
    """The kurtosis of a level or of a group counts if it has a fair part of the variance."""
    fair_part = _FAIR_PART * series.std_error * series.std_error
    kurtoses = [k.kurtosis for k in series.levels if k.share > fair_part and k.kurtosis > 0]
    kurtoses += [fit.trusts[k].kurtosis for k, own in fit.shares.items() if own.max() > fair_part]
    if (worst := max(kurtoses, default=0)) > HIGH_KURTOSIS:
        yield (
            f"High kurtosis, {round(worst, -1):,.0f}: a few rare samples make up its variance, so its "
            "error bar is rough. Tighten its target, or smooth a jump in the output."
        )


def _about_rare_samples(series: Series) -> Iterator[str]:
    """A tail or a sketch has a high kurtosis by nature, which matters only if it blurs the whole."""
    doubt = math.hypot(*(k.share * k.doubt for k in series.levels if k.kurtosis > HIGH_KURTOSIS))
    if doubt > _BLURRED * series.std_error * series.std_error:
        yield "A few rare samples make up its variance, so its error bar is rough. Tighten its target."


def _about_kurtosis(series: Series) -> Iterator[str]:
    noisy = [k for k in series.levels if k.samples > 1 and math.sqrt(k.variance) > series.rounding]
    worst = max(noisy[-2:], key=lambda k: k.kurtosis, default=None)
    if worst and worst.kurtosis > HIGH_KURTOSIS:
        yield (
            f"High kurtosis, {round(worst.kurtosis, -1):,.0f} on level {worst.number}: a few rare "
            f"samples make up its variance, which is known to {min(worst.doubt, 9):.0%}. "
            "Smoothing a jump in the output helps, as does importance sampling."
        )
