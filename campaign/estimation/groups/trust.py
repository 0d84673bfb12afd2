"""How far a group's variance can be trusted, when its weights were fitted to the same few samples."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from workers.matrices import mean, solve_each, total

_RIDGE = 1e-9
_MOST_LEVERAGE = 0.9
"""A sample that alone decides a weight would otherwise count without bound."""
_MOST_DOUBT = 2.0
_NORMAL_KURTOSIS = 3.0
_DOUBTS, _MISSED = 0.6, 1.5
"""A variance is raised by so many of its standard errors, or by so many times the spread that its
samples have missed. A small miss is mostly chance, and counts for less. The two are a compromise
between the error on the polynomial benchmark and the cost on the short column."""
_SMALL_DOUBT = 0.2
"""Up to this size a standard error counts in full. It costs little, and a run that stops once its
variance looks small enough stops soonest where that is too low."""
_LONE_HIT = 4.0
"""The same for a variance that one sample makes up. With k such samples it is this over k squared."""


class Trust(NamedTuple):
    excess: float
    """With n samples, the variance on new samples is about 1 + excess / n times that on these."""
    kurtosis: float
    narrowness: float = 0.0
    """With n samples, the cheaper levels vary 1 + narrowness / n times as much as these show."""

    @classmethod
    def of_normals(cls, levels: int) -> Trust:
        """What regression theory gives for a group of so many levels."""
        return cls(2.0 * (levels - 1), _NORMAL_KURTOSIS)

    def doubt(self, samples: float) -> float:
        """The relative standard error of the variance."""
        return min(math.sqrt((self.kurtosis - 1) / samples), _MOST_DOUBT)

    def margin(self, samples: float) -> float:
        """The factor by which a variance is raised, if its weights rest on so many samples."""
        missed = self.narrowness / samples
        for_missed = _MISSED * missed * missed / (1 + missed)
        one_over_hits = min((self.kurtosis - _NORMAL_KURTOSIS) / samples, 1)
        doubt = self.doubt(samples)
        for_doubt = max(_DOUBTS * doubt, min(doubt, _SMALL_DOUBT))
        unsure = max(for_doubt, for_missed, _LONE_HIT * one_over_hits * one_over_hits)
        return (1 + self.excess / samples) * (1 + unsure)


def trust_in(weights: np.ndarray, held: np.ndarray) -> Trust:
    """Judge a group's weights by each sample's error under a fit that leaves it out (Allen, 1974).

    `held` is by level, component and sample. It is never better than for normal samples.
    """
    usual, count = Trust.of_normals(len(weights)), held.shape[-1]
    centred = held - held[..., :1]
    centred = np.ascontiguousarray(centred - mean(centred))
    errors = (weights[:, None, None] * centred).sum(axis=0)
    squares = errors * errors
    whole = total(squares)
    if count <= len(weights) or not whole.sum() > 1e-300:
        return usual
    own_direction = squares / np.where(whole > 0, whole, 1.0)[:, None]
    leverage = np.clip(1 / count + _distances(centred) - own_direction, 0, _MOST_LEVERAGE)
    left_out = squares / ((1 - leverage) * (1 - leverage)) / whole.sum()
    second, fourth = total(left_out), total(left_out * left_out)
    kurtosis = count * fourth.sum() / (second * second).sum()
    excess = second.sum() * (count - 1) - count
    return Trust(max(float(excess), usual.excess), max(float(kurtosis), usual.kurtosis))


def _distances(centred: np.ndarray) -> np.ndarray:
    """Each sample's squared Mahalanobis distance over the sums of products, by component."""
    lengths = np.sqrt(total(centred * centred))
    unit = np.ascontiguousarray(
        (centred / np.where(lengths > 0, lengths, 1.0)[..., None]).swapaxes(0, 1)
    )
    products = total(unit[:, :, None] * unit[:, None]) + _RIDGE * np.eye(len(centred))
    return np.asarray((unit * solve_each(products, unit)).sum(axis=1))
