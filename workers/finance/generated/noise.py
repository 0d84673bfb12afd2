"""Whether a run's numbers give its steps the noise that a Greek's estimator relies on.

Smoothing the last step, or weighting by a density, moves a derivative from the payoff to the noise.
With little noise the rare samples near a kink carry the whole Greek, and with none it comes out as 0.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from workers import matrices
from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.derivatives import pull
from workers.compiler.symbolic.evaluation import evaluate, evaluate_arrays
from workers.compiler.symbolic.expression import MIDSTEP, ONE, TIME, Expr
from workers.finance.generated.blueprint import Blueprint
from workers.finance.ladders import Ladders, columns_for
from workers.finance.paths import Variant
from workers.simulation.schedule import Schedule
from workers.simulation.smoothing import PINNED

QUIET = 0.02
"""Noise below this share of a path's other noise counts as none. Above it a pilot sees the kink."""
_INSTANT = 1e-7
"""A last step below this share of the maturity, as after a dividend then, has no noise to speak of."""
_EVEN_TIMES = 16
_OFFSETS = 0.97 * 2.0 ** (np.arange(-80, 33) / 8)
"""How far from its start a coordinate is moved, in units of its size, to find a kink."""
_AT_ONCE = 2**18
"""The pairs of a place and a time that are evaluated at once, which bounds the memory."""

Places = Mapping[Expr, Any]
"""A value for each symbol and parameter. Those that differ between the places are columns."""


class NoiseCheck:
    """Evaluates a run's volatilities where and when they matter, and only if it is asked."""

    def __init__(
        self,
        blueprint: Blueprint,
        values: Mapping[str, float],
        ladders: Ladders,
        schedule: Schedule,
        longest_step: float,
    ) -> None:
        self._blueprint, self._values, self._schedule = blueprint, values, schedule
        self._dynamics, self._ladders = blueprint.dynamics, ladders
        self._last_start = max(schedule.times[-2], schedule.maturity - longest_step)
        """No level's last step starts before this."""

    def objection(self, variant: Variant) -> str:
        """Why a variant's derivatives would be wrong with this run's numbers, if they would."""
        if not variant.derivatives or variant.controls or variant.widened:
            return ""
        if variant.smoothing in ("likelihood_ratio", *PINNED) and self._lacks_density:
            return "some step has next to no noise, so it has no density."
        barriers = [o.between_fixings for o in self._blueprint.claim.continuous if o.knocks_out]
        ends_abruptly = self._last_start > (1 - _INSTANT) * self._schedule.maturity
        if barriers and (ends_abruptly or self._is_ever_quiet([x for x in barriers if x is not None])):
            return "some step has next to no noise, so a sample's value jumps at the barrier."
        if variant.smoothing in ("conditional", "vibrato") and self._last_step_is_quiet:
            # Without noise the expectation is the payoff itself, which may have the derivative.
            unsmoothed = replace(variant, smoothing="none")
            if variant.smoothing == "vibrato" or not self._blueprint.allows(unsmoothed):
                return "the last step has next to no noise, so smoothing it leaves the jump."
        return ""

    @cached_property
    def _start(self) -> dict[Expr, Any]:
        return self._blueprint.at_start(self._values)

    @cached_property
    def _is_outweighed(self) -> bool:
        """Whether nearly all the asset's noise is of another kind than a Gaussian step's."""
        return evaluate([self._dynamics.gaussian_share], self._start)[0] < QUIET

    @cached_property
    def _times(self) -> np.ndarray:
        """A time within every interval of the schedule, and just within both ends of the last step."""
        maturity = self._schedule.maturity
        edges = np.union1d(np.linspace(0, maturity, _EVEN_TIMES + 1), self._schedule.changes)
        ends = (
            self._last_start + 1e-9 * (maturity - self._last_start),
            maturity - 1e-3 * (maturity - edges[-2]),
        )
        return np.union1d((edges[1:] + edges[:-1]) / 2, ends)

    def _noise(self, y: Expr, place: Places) -> np.ndarray:
        """The volatility of y, by place and time."""
        given = {**place, TIME: self._times, MIDSTEP: self._times}
        gradient = evaluate_arrays(pull([y], [ONE], self._dynamics.coordinates), given)
        loading = np.zeros((self._dynamics.factors, *gradient.shape[1:]))
        for slope, row in zip(gradient, self._dynamics.volatility, strict=True):
            if slope.any():
                loading += np.nan_to_num(slope * evaluate_arrays(row, given))
        return np.atleast_2d(np.sqrt((loading * loading).sum(axis=0)))

    def _moved(self, place: Places, kept: Expr, side: int) -> Places:
        """The place with every coordinate that `kept` does not read moved well above or below zero."""
        read = set(ex.walk([kept]))
        others = (x for x in self._dynamics.coordinates if x not in read)
        return {**place, **{x: side * (abs(place[x]) + 0.1) for x in others}}

    def _places_on(self, kink: Expr) -> list[Places]:
        """On each rung, places on either side of where a kink's sign changes, or else the start."""
        x = next(x for x in self._dynamics.coordinates if ex.depends([kink], [x]))
        line = self._start[x] + (abs(self._start[x]) or 1) * np.append(-_OFFSETS[::-1], _OFFSETS)
        end, rungs = self._schedule.maturity, columns_for(self._ladders, [kink])
        given = {**self._start, **rungs, x: line[None], TIME: end, MIDSTEP: end}
        positive = evaluate_arrays([kink], given)[0] > 0
        crosses = positive[:, 1:] != positive[:, :-1]
        rung, i = np.nonzero(crosses & (crosses.cumsum(axis=1) <= 4))
        (uncrossed,) = np.nonzero(~crosses.any(axis=1))
        at = np.concatenate([line[i], line[i + 1], np.full(len(uncrossed), self._start[x])])
        rung = np.concatenate([rung, rung, uncrossed])
        columns = {x: at[:, None]} | {key: column[rung] for key, column in rungs.items()}
        size = max(_AT_ONCE // len(self._times), 1)
        return [
            {**self._start, **{key: column[k : k + size] for key, column in columns.items()}}
            for k in range(0, len(at), size)
        ]

    @cached_property
    def _kinks(self) -> list[tuple[Expr, Places]]:
        """Each expression at whose zero the payoff bends or jumps, with the places beside that."""
        nodes = ex.walk(self._blueprint.claim.outputs.values())
        kinks = [x.args[0] - x.args[1] for x in nodes if x.op in ("max", "min")]
        kinks += [x.args[0] for x in nodes if x.op in ("switch", "abs")]
        kinks = [x for x in kinks if ex.depends([x], self._dynamics.coordinates)]
        return [(x, at) for x in kinks or self._dynamics.assets[:1] for at in self._places_on(x)]

    def _ends_quietly(self, y: Expr, place: Places) -> np.ndarray:
        noise, schedule = self._noise(y, place), self._schedule
        last_share = 1 - max(schedule.changes, default=0.0) / schedule.maturity
        least = noise[:, self._times >= self._last_start].min(axis=1)
        return np.asarray(least * last_share**0.5 <= QUIET * noise.max(axis=1))

    @cached_property
    def _last_step_is_quiet(self) -> bool:
        """Whether the last step surely has too little noise to carry a path across a kink."""
        if self._is_outweighed or not self._dynamics.volatility:
            return self._is_outweighed
        return any(
            (self._ends_quietly(y, at) & self._ends_quietly(y, self._moved(at, y, 1))).any()
            for y, at in self._kinks
        )

    @cached_property
    def last_step_may_be_quiet(self) -> bool:
        """Whether it has none where another state, such as a variance, is below 0, or on level 0."""
        if not self._dynamics.volatility:
            return False
        is_one_step = self._last_start == 0
        places = [(y, self._moved(at, y, -1)) for y, at in self._kinks]
        start = {x: self._start[x] for x in self._dynamics.coordinates}
        places += [(y, {**at, **start}) for y, at in self._kinks if is_one_step]
        return any(not self._noise(y, place)[:, -1].all() for y, place in places)

    @property
    def exists(self) -> bool:
        """Whether any coordinate has Brownian noise, or the model is no equation and so surely has."""
        places = self._start, self._moved(self._start, ONE, 1)
        noises = (self._noise(x, place) for x in self._dynamics.coordinates for place in places)
        return not self._dynamics.volatility or any(noise.any() for noise in noises)

    def _is_ever_quiet(self, watched: Sequence[Expr]) -> bool:
        """Whether a coordinate that these read has next to no noise at some time."""
        if self._is_outweighed or not self._dynamics.volatility:
            return self._is_outweighed
        read = [x for x in self._dynamics.coordinates if ex.depends(watched, [x])]
        noises = [self._noise(x, self._moved(self._start, x, 1)) for x in read]
        return any(noise.min() <= QUIET * noise.max() for noise in noises)

    @cached_property
    def _lacks_density(self) -> bool:
        """Whether some step leaves a direction of the noisy coordinates without noise."""
        rows = zip(self._dynamics.coordinates, self._dynamics.volatility, strict=False)
        noisy = {x: row for x, row in rows if set(row) != {ex.ZERO}}
        if self._is_ever_quiet(list(noisy)):
            return True
        at_start = {**self._start, TIME: 0.0, MIDSTEP: float(self._times[0])}
        loading = np.array([evaluate(row, at_start) for row in noisy.values()], ndmin=2)
        sizes = np.sqrt((loading * loading).sum(axis=1, keepdims=True))
        if not (sizes > 0).all():
            return bool(noisy)
        correlation = matrices.gram(loading / sizes, loading / sizes)
        return not np.diag(matrices.cholesky(correlation, 1e-10)).all()
