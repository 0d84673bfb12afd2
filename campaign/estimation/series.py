"""One output across the levels: its estimate, its sampling error, its rates and its bias."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from campaign.estimation.arithmetic import exp2, log2

MIN_ALPHA = 0.5
"""The slowest fall of the corrections that is allowed for: that of an unbridged barrier."""

_FITTED_LEVELS = 3
"""Rates and bias come from this many of the finest levels, since coarser ones follow no rate yet."""
_CLEAR = 2
"""A mean this many standard errors from zero says something of the rate."""
_FIT_VARIANCE = 0.01
"""No level lies exactly on the line, so none counts in a fit as known to better than 10%."""
_TOO_FEW_FOR_A_RATE = 32
"""Fewer skewed samples often miss their tail, so that a level's mean seems both small and precise."""
_ROUNDING = 1e-12
NEXT_TO_NOTHING = 0.01


@dataclass(frozen=True)
class LevelStatistics:
    """One output on one level. The mean, variance and kurtosis are those of fine minus coarse."""

    number: int
    samples: int
    mean: float
    variance: float
    kurtosis: float
    fine_mean: float
    fine_variance: float
    share: float
    """What this level adds to the variance of the estimate."""
    doubt: float
    """The relative standard error of `share`."""
    weight: float = 1.0
    """How much its fine values count in the estimate."""
    unweighted_share: float | None = None
    """The variance of `mean`, if weights make `share` differ from that."""

    @property
    def std_error(self) -> float:
        """That of its mean."""
        return math.sqrt(self.share if self.unweighted_share is None else self.unweighted_share)


class _Point(NamedTuple):
    level: int
    value: float
    relative_error: float


def _rate_of_fall(points: Sequence[_Point]) -> float:
    """Minus the slope of log2(value) against the level, by weighted least squares."""
    if len(points) < 2:
        return math.nan
    rows = [(x, log2(y), 1 / (error * error + _FIT_VARIANCE)) for x, y, error in points]
    centre, spread = _centre_and_spread([(x, w) for x, _, w in rows])
    return -math.fsum(w * (x - centre) * y for x, y, w in rows) / spread


def _centre_and_spread(weighted: Sequence[tuple[int, float]]) -> tuple[float, float]:
    """The weighted mean of levels, and the weighted sum of their squared distances from it."""
    centre = math.fsum(w * x for x, w in weighted) / math.fsum(w for _, w in weighted)
    return centre, math.fsum(w * (x - centre) * (x - centre) for x, w in weighted)


def _least_alpha(levels: Sequence[LevelStatistics]) -> float:
    """The rate at which these levels' means fall, less two standard errors.

    Each level is taken to scatter as widely, beside its mean, as the widest of them does.
    """
    scatter = max(math.sqrt(k.variance) / abs(k.mean) for k in levels)
    points = [_Point(k.number, abs(k.mean), scatter / math.sqrt(k.samples)) for k in levels]
    _, spread = _centre_and_spread([(k.number, k.samples) for k in levels])
    return _rate_of_fall(points) - 2 * log2(math.e) * scatter / math.sqrt(spread)


@dataclass(frozen=True)
class Series:
    """An output's estimate, and the levels behind it. It is all that a planner sees of an output."""

    estimate: float
    levels: Sequence[LevelStatistics]
    order: float | None
    """The rate alpha that theory gives, if it is known."""
    least_rounding: float = 0.0
    """The rounding error of a difference, which is that of the larger numbers that it came from."""
    smoothing_bias: float = 0.0
    """A bias from smoothing or interpolating, which finer levels do not cut."""
    least_samples: Mapping[int, float] = field(default_factory=dict)
    """By level, the samples without which its error cannot be believed."""
    obstacle: str = ""
    """Why the samples so far give no estimate, if they give none. `estimate` then only serves plans."""
    fastest_rate: float = math.inf
    """Without a theory, the most that is believed of a fitted alpha."""
    sketches: int = 0
    """How many of its first levels are sketches, whose corrections follow no rate."""

    @cached_property
    def size(self) -> float:
        """How large the output's values are."""
        return max((abs(k.fine_mean) + math.sqrt(k.fine_variance) for k in self.levels), default=0.0)

    @cached_property
    def std_error(self) -> float:
        return math.sqrt(math.fsum(level.share for level in self.levels)) if self.levels else math.nan

    @cached_property
    def rounding(self) -> float:
        """The size below which a correction is rounding error, and says nothing of a rate."""
        return max(_ROUNDING * self.size, self.least_rounding)

    @cached_property
    def onset(self) -> int | None:
        """The first level on which the output varies or moves, or None if it is one constant on all."""
        for i, level in enumerate(self.levels):
            spread = math.sqrt(max(level.variance, level.fine_variance))
            if max(spread, abs(level.mean) if i else 0) > self.rounding:
                return level.number
        return None

    @property
    def onsets(self) -> set[tuple[int | None, bool]]:
        """The onset of each of its components, and whether that component's estimate differs from 0."""
        return {(self.onset, bool(self.estimate))}

    @property
    def undefined_components(self) -> int:
        return 0

    def has_rare_component(self, kurtosis: float) -> bool:
        """Whether, unknown to an array's norms, some component is constant or beyond this kurtosis."""
        return False

    @property
    def eludes_first_level(self) -> bool:
        """Whether the output is next to nothing on its first level, beside what finer ones show."""
        first = self.levels[0]
        return abs(first.fine_mean) + math.sqrt(first.fine_variance) < NEXT_TO_NOTHING * self.size

    @property
    def corrections(self) -> list[LevelStatistics]:
        """The levels that refine the one below, and have enough samples for a variance."""
        return [
            level for level in self.levels[1:] if level.samples > 1 and level.number > self.sketches
        ]

    @cached_property
    def _clear_corrections(self) -> list[LevelStatistics]:
        return [k for k in self.corrections if abs(k.mean) > max(_CLEAR * k.std_error, self.rounding)]

    @cached_property
    def alpha(self) -> float:
        """The rate at which the corrections' means fall, from the finest that stand clear of noise."""
        finest = self._clear_corrections[-_FITTED_LEVELS:]
        return _rate_of_fall([_Point(k.number, abs(k.mean), k.std_error / abs(k.mean)) for k in finest])

    @cached_property
    def beta(self) -> float:
        """The rate at which the corrections' variances fall."""
        noisy = [k for k in self.corrections if math.sqrt(k.variance) > self.rounding]
        return _rate_of_fall([_Point(k.number, k.variance, k.doubt) for k in noisy[-_FITTED_LEVELS:]])

    @cached_property
    def cautious_alpha(self) -> float:
        """The rate by which bias is extrapolated: the fitted one, within bounds.

        A steep fit may only mean that the corrections are about to change sign. So it is held to
        the theory's rate, or without a theory to 2 until three levels agree on more, and to 1 where
        more may be the luck of a few samples.
        """
        recent = [k for k in self.corrections[-_FITTED_LEVELS:] if k in self._clear_corrections]
        changes_sign = len({k.mean > 0 for k in recent}) > 1
        if changes_sign and not self.order:
            return MIN_ALPHA
        most = self.order or (2.0 if len(self._clear_corrections) < _FITTED_LEVELS else 4.0)
        fitted = self._clear_corrections[-_FITTED_LEVELS:]
        if not self.order and len(fitted) > 1 and min(k.samples for k in fitted) < _TOO_FEW_FOR_A_RATE:
            most = min(most, max(_least_alpha(fitted), _least_alpha(self._clear_corrections), 1.0))
        most = min(most, self.order or self.fastest_rate)
        without_a_fit = 0.75 * (self.order or 1.0)
        return max(MIN_ALPHA, min(without_a_fit if math.isnan(self.alpha) else self.alpha, most))

    @property
    def hopeful_alpha(self) -> float:
        """The fastest rate that is plausible."""
        return max(self.cautious_alpha, self.order or 1.0)

    def bias_scales(self, alpha: float) -> list[tuple[LevelStatistics, float]]:
        """The finest corrections, each with the bias that a mean of 1 there implies at this rate."""
        finest, fall = self.levels[-1].number, exp2(alpha)
        return [
            (level, exp2(-alpha * (finest - level.number)) / (fall - 1))
            for level in self.corrections[-_FITTED_LEVELS:]
        ]

    def _implied_biases(self, alpha: float) -> list[tuple[float, float]]:
        """The bias that each of the finest corrections implies at this rate, and its error."""
        return [(abs(k.mean) * scale, k.std_error * scale) for k, scale in self.bias_scales(alpha)]

    @cached_property
    def bias(self) -> float:
        """The bias of the finest level, extrapolated from the last three as in Giles (2015).

        Giles takes the largest of the three, which lets noise pass for bias. This takes their mean
        weighted by precision, or any one that is larger by more than 1.5 of its standard errors.
        """
        implied = self._implied_biases(self.cautious_alpha)
        if not implied:
            return math.nan
        least_error = 1e-3 * max(size + error for size, error in implied)  # so that weights are finite
        if least_error < 1e-150:
            return 0.0
        precisions = [least_error / (error + least_error) for _, error in implied]
        weights = [precision * precision for precision in precisions]
        mean = math.fsum(w * size for w, (size, _) in zip(weights, implied, strict=True))
        return max(mean / math.fsum(weights), *(size - 1.5 * error for size, error in implied))

    @cached_property
    def sure_bias(self) -> float:
        """The least bias that the samples allow, to three standard errors. It may be negative."""
        implied = self._implied_biases(self.hopeful_alpha)
        return max((size - 3 * error for size, error in implied), default=0.0)

    def consistency(self, below: LevelStatistics, level: LevelStatistics) -> float:
        """The telescoping-sum check: how far the coarse mean is from the fine mean of the level below.

        In units of three times the sum of the standard errors, so that above 1 is no accident.
        """
        spread = max(below.fine_variance, level.fine_variance)
        errors = (level.variance / level.samples, spread / level.samples, spread / below.samples)
        scale = 3 * math.fsum(map(math.sqrt, errors)) + 100 * self.rounding
        return abs(level.mean - level.fine_mean + below.fine_mean) / scale if scale else 0.0

    def reported_mean(self, level: LevelStatistics) -> float:
        return level.mean
