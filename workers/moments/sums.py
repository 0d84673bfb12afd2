"""Moments that merge: count, mean and central sums to the fourth order.

The pairwise formulas are those of Chan, Golub and LeVeque (1979) and Pébay (2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from workers.matrices import centred, total
from workers.moments.joint import JointSums, merge_joint

T = TypeVar("T")

REPLICATES = 32
"""Sample i of a Sobol run belongs to replicate i % 32."""

Shape = tuple[int, ...]
"""An output's shape, which for a number is ()."""


class Sums(NamedTuple):
    """One output's means and central sums. The first five are of the correction, fine minus coarse.

    Each is a float, or an array of the output's shape. A float then stands for all its components.
    """

    mean: Any
    m2: Any
    m3: Any
    m4: Any
    between: Any
    """The part of m2 that lies between blocks."""
    fine_mean: Any
    fine_m2: Any


class HeldValues(NamedTuple):
    """The values of a statistic's arguments in consecutive samples."""

    most: int
    """The samples to hold. Any later ones are dropped."""
    values: tuple[np.ndarray, ...]
    """Each argument by side (fine, then coarse), its own axes, and sample."""

    @property
    def samples(self) -> int:
        return int(np.shape(self.values[0])[-1])


_NONE: dict[str, Any] = {}


class Moments(NamedTuple):
    """A number of samples, and the sums of each output over them."""

    samples: int
    outputs: tuple[Sums, ...]
    totals: tuple[Any, ...] = ()
    """Plain sums. For Sobol points, the correction in each replicate, one output after another."""
    statistics: Mapping[str, Moments] = _NONE
    """The moments of each statistic's rows, over those of the samples that were summed for it."""
    pilots: Mapping[str, HeldValues] = _NONE
    """Each statistic's first samples, which are held as they are."""
    joint: JointSums | None = None
    """For a solver with a list of levels, what gives the covariances between a sample's sides."""
    work: float = 0.0
    """The fine steps that the samples took, where each chooses its own."""

    @classmethod
    def from_json(cls, data: Any) -> Moments:
        """Rebuild moments from the nested lists that JSON makes of them."""
        samples, outputs, totals, *rest = data
        statistics, pilots = rest[:2] or ({}, {})  # which format 1 lacks
        joint = rest[2] if rest[2:] else None
        return cls(
            samples,
            tuple(map(Sums._make, outputs)),
            tuple(totals),
            {key: cls.from_json(own) for key, own in statistics.items()},
            {key: HeldValues(most, tuple(values)) for key, (most, values) in pilots.items()},
            joint and JointSums._make(joint),
            rest[3] if rest[3:] else 0.0,
        )


EMPTY = Moments(0, ())


def merge_sums(na: Any, a: Sums, nb: Any, b: Sums) -> Sums:
    """Merge the sums `a` of `na` samples with the sums `b` of `nb` others.

    Kernels trace this same code on expressions, so they round exactly as Python does.
    """
    n = na + nb
    p, q = na / n, nb / n
    d, fine_d = b.mean - a.mean, b.fine_mean - a.fine_mean
    d2, weight = d * d, na * q
    gap = d2 * weight
    m3 = a.m3 + b.m3 + d * (gap * (p - q) + 3 * (p * b.m2 - q * a.m2))
    fourth = gap * (p * p - p * q + q * q) + 6 * (p * p * b.m2 + q * q * a.m2)
    m4 = a.m4 + b.m4 + d2 * fourth + 4 * d * (p * b.m3 - q * a.m3)
    return Sums(
        a.mean + d * q,
        a.m2 + b.m2 + gap,
        m3,
        m4,
        a.between + b.between + gap,
        a.fine_mean + fine_d * q,
        a.fine_m2 + b.fine_m2 + fine_d * fine_d * weight,
    )


def merge(a: Moments, b: Moments) -> Moments:
    if not a.samples or not b.samples:
        return a if a.samples else b
    na, nb = float(a.samples), float(b.samples)
    outputs = tuple(merge_sums(na, x, nb, y) for x, y in zip(a.outputs, b.outputs, strict=True))
    totals = tuple(x + y for x, y in zip(a.totals, b.totals, strict=True))
    statistics = _by_key(a.statistics, b.statistics, merge)
    pilots = _by_key(a.pilots, b.pilots, _join)
    joint = merge_joint(na, a.joint, nb, b.joint) if a.joint and b.joint else None
    return Moments(a.samples + b.samples, outputs, totals, statistics, pilots, joint, a.work + b.work)


def with_statistics_of(moments: Moments, other: Moments) -> Moments:
    """The moments, with the statistics and pilots of `other` ahead of their own."""
    return moments._replace(
        statistics=_by_key(other.statistics, moments.statistics, merge),
        pilots=_by_key(other.pilots, moments.pilots, _join),
    )


def _by_key(a: Mapping[str, T], b: Mapping[str, T], combine: Callable[[T, T], T]) -> Mapping[str, T]:
    if not (a and b):
        return a or b
    return {**a, **{key: combine(a[key], own) if key in a else own for key, own in b.items()}}


def _join(a: HeldValues, b: HeldValues) -> HeldValues:
    if a.samples >= a.most:
        return a
    pairs = zip(a.values, b.values, strict=True)
    return HeldValues(a.most, tuple(np.concatenate(pair, axis=-1)[..., : a.most] for pair in pairs))


def block_sums(fine: np.ndarray, coarse: np.ndarray) -> Sums:
    """The sums along the last axis, which holds the samples of one block."""
    (mean, d), (fine_mean, f) = centred(fine - coarse), centred(fine)
    d2 = d * d
    return Sums(mean, total(d2), total(d2 * d), total(d2 * d2), 0.0, fine_mean, total(f * f))


def replicate_totals(correction: np.ndarray, first: int) -> np.ndarray:
    """Each replicate's total along the last axis, whose first sample has the index `first`."""
    totals = np.zeros((*correction.shape[:-1], REPLICATES))
    done = 0
    while done < correction.shape[-1]:
        owner = (first + done) % REPLICATES
        piece = correction[..., done : done + REPLICATES - owner]
        totals[..., owner : owner + piece.shape[-1]] += piece
        done += piece.shape[-1]
    return totals


def by_output(samples: int, sums: Sums, totals: np.ndarray | None, shapes: Sequence[Shape]) -> Moments:
    """Moments from sums whose one axis runs over the components of all outputs in turn.

    `totals` is by component and replicate. The result shares no memory with the arguments.
    """
    outputs, own_totals, start = [], [], 0
    for shape in shapes:
        size = math.prod(shape)
        outputs.append(Sums._make(_part(x, start, size, shape) for x in sums))
        if totals is not None:
            own_totals += [_part(x, start, size, shape) for x in totals.T]
        start += size
    return Moments(samples, tuple(outputs), tuple(own_totals))


def _part(values: np.ndarray | float, start: int, size: int, shape: Shape) -> Any:
    if isinstance(values, float):
        return values
    return values[start : start + size].reshape(shape).copy() if shape else float(values[start])


def block_moments(
    fine: np.ndarray, coarse: np.ndarray, first: int, replicated: bool, shapes: Sequence[Shape] = ()
) -> Moments:
    """The moments of one block, from arrays of shape (components, samples) that start at `first`.

    The components are those of outputs with these `shapes`, or by default are an output each.
    """
    if not fine.shape[1]:
        return EMPTY
    totals = replicate_totals(fine - coarse, first) if replicated else None
    return by_output(fine.shape[1], block_sums(fine, coarse), totals, shapes or [()] * len(fine))


def components(values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, list[Shape]]:
    """The fine and the coarse values by component and sample, and the outputs' shapes.

    Each output is given by side (fine, then coarse), then its own axes, then the sample.
    """
    rows = [x.reshape(2, math.prod(x.shape[1:-1]), x.shape[-1]) for x in values]
    fine, coarse = rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)
    return fine, coarse, [x.shape[1:-1] for x in values]
