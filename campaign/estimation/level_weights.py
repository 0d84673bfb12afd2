"""Weighted levels (Li and Ware, 2024): a coarse level counts only as far as it helps the one above.

With weights w, level l adds w[l] * fine - w[l - 1] * coarse. The finest has weight 1, so the sum still
telescopes to its mean. A level of weight 0 is left out, and the first after it is plain Monte Carlo.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from campaign.estimation.series import LevelStatistics, Series

_LEAST_SAMPLES = 256
"""A level with fewer keeps its whole correction: its variances are too rough to fit a weight by."""


def telescopes(series: Series) -> bool:
    """Whether it is one number, the sum of levels whose coarse values are the fine ones below.

    A sampler may instead return its whole correction as the fine value, and weights would lose the
    rest.
    """
    if type(series) is not Series or series.estimate != math.fsum(k.mean for k in series.levels):
        return False
    return all(
        level.samples > 1
        and below.samples > 1
        and (level.variance != level.fine_variance or not below.fine_variance)
        and (level.number <= series.sketches or series.consistency(below, level) <= 1)
        for below, level in pairwise(series.levels)
    )


def _covariance(below: LevelStatistics, level: LevelStatistics) -> float:
    """That of a level's fine value with its correction, taken on the high side.

    No level sums it, but it follows from the coarse value's variance, which is the fine one's below.
    """
    covariance = (level.variance + max(level.fine_variance - below.fine_variance, 0)) / 2
    return min(covariance, math.sqrt(level.fine_variance * level.variance))


def weighted(series: Series, weights: Sequence[float], unseen: Callable[[int, int], float]) -> Series:
    """The series with these weights on its first levels, and 1 on the rest.

    `unseen(level, samples)` is the square error that paths too rare for them leave in a fine mean.
    """
    if len(series.levels) <= len(weights) or series.levels[-1].number != len(series.levels) - 1:
        return series  # which was cut off before it had the levels that the weights are for
    weights = [*weights, *[1.0] * (len(series.levels) - len(weights))]
    first = series.levels[0]
    levels = [_with_weight(first, weights[0], weights[0] * weights[0] * first.share)]
    terms = [weights[0] * first.mean]
    for (below, level), (b, a) in zip(pairwise(series.levels), pairwise(weights), strict=True):
        # Its term is (a - b) * fine + b * correction.
        of_fine = max(level.fine_variance / level.samples, unseen(level.number, level.samples))
        jointly = _covariance(below, level) / level.samples
        share = (a - b) * (a - b) * of_fine + 2 * (a - b) * b * jointly + b * b * level.share
        levels.append(_with_weight(level, a, share))
        terms.append((a - b) * level.fine_mean + b * level.mean)
    return replace(series, estimate=math.fsum(terms), levels=levels)


def _with_weight(level: LevelStatistics, weight: float, share: float) -> LevelStatistics:
    return replace(level, weight=weight, share=share, unweighted_share=level.share)


def effort_of(series: Series, costs: Sequence[float]) -> float:
    """The root of what a variance of 1 would cost, with the best samples on each level."""
    return math.fsum(_effort(level, costs) for level in series.levels)


def best_weights(series: Series, costs: Sequence[float]) -> list[float]:
    """The weights with the least effort, up to the last that is not 1.

    Each level in turn takes the estimator of the levels below as a control, at the price of its effort.
    """
    effort, ratios = _effort(series.levels[0], costs), []
    for below, level in pairwise(series.levels):
        ratio, effort = _best_ratio(below, level, effort, costs)
        ratios.append(ratio)
    weights = [math.prod(ratios[i:]) for i in range(len(ratios))]
    while weights and weights[-1] == 1:
        weights.pop()
    return weights


def _effort(level: LevelStatistics, costs: Sequence[float]) -> float:
    return math.sqrt(level.share * level.samples * costs[level.number])


def _best_ratio(
    below: LevelStatistics, level: LevelStatistics, effort_below: float, costs: Sequence[float]
) -> tuple[float, float]:
    """The weight of the level below as a share of this one's, and the effort of all up to this one."""
    whole = 1.0, effort_below + _effort(level, costs)
    fine, correction, cost = level.fine_variance, level.share * level.samples, costs[level.number]
    with_coarse = fine - _covariance(below, level)
    coarse = correction + 2 * with_coarse - fine
    if level.samples < _LEAST_SAMPLES or not min(fine, coarse) > 0:
        return whole
    price = effort_below * effort_below / (coarse * cost)
    left = max(fine - with_coarse * with_coarse / coarse, 0)  # the variance that no control removes
    ratio = (
        with_coarse / coarse - math.sqrt(left * price / (coarse * (1 - price))) if price < 1 else 0.0
    )
    if ratio >= 1:
        return whole
    ratio = max(ratio, 0.0)
    variance = max(fine - 2 * ratio * with_coarse + ratio * ratio * coarse, 0)
    return ratio, ratio * effort_below + math.sqrt(variance * cost)
