"""A run's rates and swaptions, checked against each other and bound to the kernel."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from workers.compiler.native.machine_code import Stage
from workers.compiler.native.pipeline import GROUP, buffer
from workers.compiler.symbolic.program import Channel
from workers.errors import Refused
from workers.finance.ladders import Ladders
from workers.finance.libor import kernel
from workers.finance.models.base import per_asset
from workers.finance.models.libor import Libor
from workers.finance.parameters import split
from workers.finance.paths import Variant
from workers.finance.payoffs.swaptions import Swaptions
from workers.finance.problem import Problem
from workers.simulation.dynamics import brownian

_TAPE = Channel("shares", law="written", rows="tape")
_SHIFT = "model.parallel_shift"
WHOLE_PERIODS = ("payoff.maturity", "payoff.lengths", "model.tenor")
"""The keys that fix the numbers of periods, and so cannot move a little."""


def _periods(key: str, years: float, tenor: float) -> int:
    """A time as a whole number of periods, allowing for a tenor such as 0.3333."""
    periods = years / tenor
    if not 0.5 < periods < 1e9 or abs(periods - round(periods)) > 1e-3 * periods**0.5:
        raise Refused(f"{key} must be a whole number of periods of {tenor:g} years, not {years:g}.")
    return round(periods)


class LiborPaths:
    outputs: tuple[str, ...] = ("price",)
    controls: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    likely_failure = Libor.likely_failure
    walks = 1
    sketches = 0
    scheme = "log_euler"
    smoothing = "none"
    pathwise_smoothings: tuple[str, ...] = ("none",)
    is_fitted = payoff_jumps = differences_slopes = has_wild_slopes = False
    can_be_probed = True
    trusted_steps = silent_steps = 0.0
    leeway = math.inf, math.inf

    def __init__(self, problem: Problem) -> None:
        model, payoff = problem.model, problem.payoff
        assert isinstance(model, Libor) and isinstance(payoff, Swaptions)
        self._model, self._payoff, self._refinement = model, payoff, problem.method.refinement
        self._expiry = _periods("payoff.maturity", payoff.maturity, model.tenor)
        lengths = per_asset(payoff.lengths, payoff.size)
        self._ends = [self._expiry + _periods("payoff.lengths", x, model.tenor) for x in lengths]
        self._live, count = max(self._ends), model.periods
        if self._live > count:
            raise Refused(
                f"the longest swap ends after {self._live} periods, and the model has {count} rates. "
                "Give more rates, or shorten payoff.lengths or payoff.maturity."
            )
        self._substeps = -(-(problem.method.steps or 1) // self._expiry)
        inputs = {
            f"model.{key}[{i}]": value
            for key in ("rates", "volatilities")
            for i, value in enumerate(per_asset(getattr(model, key), count))
        }
        self._inputs = list(inputs)
        self._ranges = {key: (i, i + 1) for i, key in enumerate(inputs)} | {_SHIFT: (0, count)}
        terms = {k: v for k, v in split(payoff, "payoff")[1].items() if not k.startswith(WHOLE_PERIODS)}
        self.ladders: Mapping[str, Ladders] = {}
        self.values = inputs | terms | {_SHIFT: 0.0}

    @property
    def is_random(self) -> bool:
        return any(per_asset(self._model.volatilities, 1))

    def greek_smoothings(self, order: int) -> tuple[str, ...]:
        return ("none",)

    def flaw(self, variants: Iterable[Variant]) -> str:
        return ""

    def fit(self) -> dict[str, Any]:
        return {}

    def _steps(self, level: int) -> int:
        return int(self._expiry * self._substeps * self._refinement**level)

    def allows_bump(self, key: str, bump: float) -> bool:
        return True

    def largest_bump(self, key: str) -> float:
        return math.inf

    def on(self, level: int) -> LiborPaths:
        return self

    def cost(self, level: int) -> float:
        return self._steps(level)

    def rows(self, level: int) -> dict[str, int]:
        steps = self._steps(level)
        # One vector of samples uses the tape at a time, and a block is at least a group.
        tape = steps * self._live * kernel.WIDTH // GROUP + 1
        return {"steps": steps, "longest": steps, "tape": tape, "substeps": steps // self._expiry}

    def tables(self, level: int) -> dict[str, np.ndarray]:
        steps = self._steps(level)
        return {"step": np.full(steps, self._model.tenor / (steps // self._expiry))}

    def step_counter(self) -> None:
        return None

    def is_plain(self, variant: Variant) -> bool:
        return True

    def plain_variant(self, jointly: bool) -> Variant:
        return Variant()

    def is_exact(self, variant: Variant) -> bool:
        return False

    def channels(self, variant: Variant, coupled: bool) -> tuple[Channel, ...]:
        if variant.smoothing != "none":
            raise Refused("one Brownian motion drives all the rates, so a step has no density.")
        for key, order in variant.derivatives:
            if order > 1:
                raise Refused("a swaption's slope jumps at the strike, which a derivative would miss.")
            if key not in self._ranges:
                raise Refused("the libor kernel differentiates only rates and volatilities.")
        return (brownian(0), _TAPE) if variant.derivatives else (brownian(0),)

    def stage(
        self, variant: Variant, coupled: bool, arguments: Mapping[Any, Any], values: np.ndarray
    ) -> Stage:
        payoff, count = self._payoff, self._model.periods

        def each(key: str) -> np.ndarray:
            return np.array(
                [arguments.get(f"{key}[{j}]", arguments.get(key)) for j in range(payoff.size)]
            )

        inputs = np.array([arguments[key] for key in self._inputs])
        sides = per_asset(payoff.sides, payoff.size)
        mode: kernel.Mode = "adjoint" if variant.adjoint else "tangent"
        return kernel.swaptions(mode if variant.derivatives else "price", variant.price).bind(
            {column: buffer(2 * count, kernel.WIDTH) for column in kernel.COLUMNS}
            | {"root step": math.sqrt(arguments["step"][0])},
            values=values,
            block=arguments["block"],
            draws=arguments[brownian(0)],
            tape=arguments.get(_TAPE),
            sides=2 if coupled else 1,
            coarsening=self._refinement.bit_length() - 1,
            substeps=arguments["substeps"],
            tenor=self._model.tenor,
            count=count,
            live=self._live,
            expiry=self._expiry,
            initial=inputs[:count] + arguments[_SHIFT],
            volatilities=inputs[count:],
            swaptions=payoff.size,
            ends=np.array(self._ends, np.int64),
            strikes=each("payoff.strikes"),
            notionals=each("payoff.notionals"),
            signs=np.array([1.0 if side == "payer" else -1.0 for side in sides]),
            derivatives=len(variant.derivatives),
            ranges=np.array([self._ranges[key] for key, _ in variant.derivatives], np.int64),
        )
