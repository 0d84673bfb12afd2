"""Makes up an output's levels to agree with a pilot: drawn where it looked, extended where not."""

from __future__ import annotations

import math
import random
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from campaign.estimation.series import MIN_ALPHA, LevelStatistics, Series
from workers.moments.sums import REPLICATES

_TREND_DOUBT = 0.3
"""How far, relatively, a level's mean or variance may be from what the level below predicts."""
_BEND = 0.25
"""How far the base-2 logarithms of the means may lie from a straight line."""
_USUAL_ODDS = 3.0
"""The odds that alpha is exactly the theory's rate, or else 1, before any sample is seen."""
_CLEAR = 4
"""The standard errors by which a mean must differ from 0. Of many, a few reach two or three."""


@dataclass(frozen=True)
class _Truth:
    """What one output on one level is taken to be, for one rehearsal."""

    mean: float
    variance: float
    kurtosis: float
    samples: float
    error: float
    """The variance of the mean of that many samples."""
    power: float
    """With more, that falls as samples ** -power."""


def _blend(prior: float, prior_error: float, seen: float, error: float, luck: random.Random) -> float:
    """A draw from the product of two normal densities."""
    total = math.hypot(prior_error, error)
    if not total:
        return seen
    weight = (prior_error / total) ** 2
    return luck.gauss(prior + weight * (seen - prior), error * math.sqrt(weight))


def _alpha(series: Series, luck: random.Random) -> float:
    """Draw a rate between the theory's, or else 1, and a fit to the corrections from the largest on.

    Coarse levels often fall more slowly than fine ones will, so a fit to a few is trusted little.
    """
    order = series.order or 1.0
    prior = (0.15 if series.order else 0.35) * order
    clear = [
        k for k in series.corrections if abs(k.mean) > max(_CLEAR * math.sqrt(k.share), series.rounding)
    ]
    tail = [k for k in clear if k.mean * clear[-1].mean > 0]
    tail = tail[max(range(len(tail)), key=lambda i: abs(tail[i].mean), default=0) :][-4:]
    if len(tail) < 2:
        return max(luck.gauss(order, prior), MIN_ALPHA)
    first, last = tail[0], tail[-1]
    span = last.number - first.number
    fitted = math.log2(first.mean / last.mean) / span
    noise = math.hypot(*(math.sqrt(k.share) / k.mean for k in (first, last))) / math.log(2)
    doubt = math.hypot(noise, _BEND) / span
    # On fine levels a rate is nearly always a multiple of 1/2: weigh the nearest against any other.
    usual = max(round(2 * fitted) / 2, MIN_ALPHA)
    odds = statistics.NormalDist(usual, doubt).pdf(fitted) * (_USUAL_ODDS if usual == order else 0.5)
    other_odds = statistics.NormalDist(order, math.hypot(prior, doubt)).pdf(fitted)
    if luck.random() * (odds + other_odds) < odds:
        return usual
    if abs(fitted - order) > 2 * math.hypot(prior, doubt):  # the theory does not hold here
        prior *= 4
    return max(_blend(order, prior, fitted, doubt, luck), MIN_ALPHA)


def sobol_power(path: Sequence[LevelStatistics]) -> float:
    """How fast Sobol points have cut a level's error. A replicate's first point is a random one."""
    last = path[-1]
    points = {REPLICATES: last.variance / REPLICATES} | {k.samples: k.share for k in path}
    logs = [(math.log(n), math.log(error)) for n, error in points.items() if error > 0]
    recent = [point for point in logs if point[0] >= math.log(last.samples / 300)]
    logs = recent if len(recent) > 2 else logs
    if len(logs) < 2:
        return 1.0
    return min(max(-statistics.linear_regression(*zip(*logs, strict=True)).slope, 1.0), 3.0)


class SimulatedOutput:
    """One output's levels as they might be, which give statistics for any number of samples."""

    def __init__(self, series: Series, powers: Mapping[int, float], luck: random.Random) -> None:
        self._series, self._powers, self._luck = series, powers, luck
        self._seen = {level.number: level for level in series.levels}
        self._alpha = _alpha(series, luck)
        beta = self._alpha if math.isnan(series.beta) else series.beta
        self._beta = min(max(beta, -1.0), 8.0) * luck.lognormvariate(0, 0.07)
        self._steeper, self._fading = luck.gauss(0, 0.05), luck.uniform(0, 0.8)
        self._truths: dict[int, _Truth] = {}
        self._noise: dict[int, tuple[int, float, float]] = {}

    def _truth(self, k: int) -> _Truth:
        if k not in self._truths:
            self._truths[k] = self._from_pilot(k) if k in self._seen else self._from_below(k)
        return self._truths[k]

    def _from_below(self, k: int) -> _Truth:
        below, fall = self._truth(k - 1), 2**-self._beta
        return replace(
            below,
            mean=below.mean * 2**-self._alpha,
            variance=below.variance * fall,
            error=below.error * fall,
        )

    def _from_pilot(self, k: int) -> _Truth:
        seen, luck = self._seen[k], self._luck
        error = math.sqrt(seen.share)
        doubt = min(max(seen.doubt, math.sqrt(2 / seen.samples)), 1.0)  # few samples hide kurtosis
        mean, scale = luck.gauss(seen.mean, error), luck.gauss(0, doubt)
        if k - 2 - self._series.sketches in self._seen:
            trend = self._from_below(k)
            if not seen.variance and math.sqrt(trend.variance) > self._series.rounding:
                return trend
            if abs(seen.mean) < _CLEAR * error:
                spread = _TREND_DOUBT * abs(trend.mean)
                mean = _blend(trend.mean, spread, seen.mean, error, luck)
            if trend.variance and seen.variance and seen.samples < 20 * seen.kurtosis:
                gap = math.log(trend.variance) - math.log(seen.variance)
                scale = _blend(gap, 2 * _TREND_DOUBT, 0, doubt, luck)
        gain = max(self._powers[k] - 1 + self._steeper, 0.0) if self._powers else 0.0
        # Sobol points keep up their early gain only in one dimension, where it is 1 or more.
        power = 1 + gain * (1 - self._fading * min(max((1.1 - gain) / 0.25, 0.15), 1))
        kurtosis, factor = seen.kurtosis if seen.kurtosis > 0 else 3.0, math.exp(scale)
        return _Truth(mean, seen.variance * factor, kurtosis, seen.samples, seen.share * factor, power)

    def level(self, k: int, n: int, groups: int) -> LevelStatistics:
        """What n samples might show, in so many independent groups."""
        truth, luck = self._truth(k), self._luck
        before, z, w = self._noise.get(k, (0, 0.0, 0.0))
        if n > before:  # the earlier samples are among the later, and so is their luck
            kept, fresh = math.sqrt(before / n), math.sqrt(1 - before / n)
            z, w = kept * z + luck.gauss(0, fresh), kept * w + luck.gauss(0, fresh)
            self._noise[k] = n, z, w
        error = truth.error * (truth.samples / n) ** truth.power
        mean = truth.mean + z * math.sqrt(error)
        doubt = math.sqrt(max(truth.kurtosis - 1, 0) / n + 2 / groups)
        factor = math.exp(w * min(doubt, 1.0))
        return replace(
            self._seen.get(k, self._series.levels[-1]),
            number=k,
            samples=n,
            mean=mean,
            variance=truth.variance * factor,
            kurtosis=truth.kurtosis,
            share=error * factor,
        )
