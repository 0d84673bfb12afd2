"""Shares samples among levels so that the variance meets an allowance at the least cost."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from campaign.estimation.arithmetic import exp2
from campaign.estimation.series import Series

_MOST_DOUBT = 2
"""A variance is raised by its own standard error, but at most by this many times itself."""
_HEAVY_TAILS = 200
"""Above this kurtosis most pilots miss the samples that make up a variance."""
_DOUBLING_GAIN = 3.0
"""How much doubling the Sobol points is expected to cut a level's variance: between 2 and 4."""
_MOST_SOBOL_POINTS = 2**60


@dataclass(frozen=True)
class LevelShare:
    samples: float
    share: float
    """What the level adds to the estimate's variance with that many samples."""


def guarded_shares(series: Series, pilots: Mapping[int, float], quasi: bool) -> dict[int, LevelShare]:
    """Each level's share of the variance, taken on the high side, and predicted for new levels' pilots.

    A fine level's few samples may have been lucky. So its variance counts as at least half of what
    the level below and the rate beta would lead one to expect (Giles, 2015).
    """
    beta = 1.0 if math.isnan(series.beta) else series.beta
    most_luck = 2.0
    if any(level.kurtosis > _HEAVY_TAILS for level in series.corrections):
        # Missed samples make the fit too steep, and a low variance likelier to be luck.
        beta, most_luck = min(beta, 1.5 * (series.order or 1)), 1.5
    shares: dict[int, LevelShare] = {}
    below = weight_below = 0.0
    for i, level in enumerate(series.levels):
        caution = 1 + min(level.doubt, _MOST_DOUBT)
        own_share = level.share if level.unweighted_share is None else level.unweighted_share
        seen = variance = own_share * level.samples * caution
        # More Sobol points make each worth more, so a level that has more is not comparable.
        is_comparable = not (quasi and level.samples > series.levels[i - 1].samples)
        if i > 1 + series.sketches and is_comparable:
            variance = max(variance, below / exp2(max(beta, 0.5)) / most_luck)
        share = variance / level.samples
        if level.unweighted_share is not None:
            share = (
                level.share * caution + level.weight * weight_below * (variance - seen) / level.samples
            )
        shares[level.number] = LevelShare(level.samples, share)
        below, weight_below = variance, level.weight
    for number, samples in pilots.items():
        below /= exp2(min(max(beta, -1.0), 4.0))  # a fit outside this range is an accident
        shares[number] = LevelShare(samples, below / samples)
    return shares


def by_square_root(
    shares: Mapping[int, LevelShare], costs: Sequence[float], allowance: float
) -> dict[int, float]:
    """Samples in proportion to sqrt(V_l / C_l). A level that has more already keeps them."""
    samples = {k: level.samples for k, level in shares.items()}
    growing = {k: math.sqrt(level.share * level.samples) for k, level in shares.items() if level.share}
    while growing:
        left = allowance - math.fsum(level.share for k, level in shares.items() if k not in growing)
        scale = math.fsum(std * math.sqrt(costs[k]) for k, std in growing.items()) / max(left, 1e-300)
        wanted = {k: scale * std / math.sqrt(costs[k]) for k, std in growing.items()}
        if all(wanted[k] > samples[k] for k in growing):
            return samples | wanted
        growing = {k: std for k, std in growing.items() if wanted[k] > samples[k]}
    return samples


def by_doubling(
    shares: Mapping[int, LevelShare], costs: Sequence[float], allowance: float, limit: float = math.inf
) -> dict[int, float]:
    """Double the level that gains most for its cost, again and again (Giles and Waterhouse, 2009).

    It stops short once the whole cost has passed `limit`.
    """
    samples = {k: level.samples for k, level in shares.items()}
    variances = {k: level.share for k, level in shares.items()}
    while math.fsum(variances.values()) > allowance:
        best = max(variances, key=lambda k: variances[k] / (samples[k] * costs[k]))
        cost = math.fsum(n * costs[k] for k, n in samples.items())
        if cost > limit or samples[best] > _MOST_SOBOL_POINTS:
            break
        samples[best] *= 2
        variances[best] /= _DOUBLING_GAIN
    return samples
