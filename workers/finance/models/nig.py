"""The normal inverse Gaussian model of Barndorff-Nielsen (1997). Its keys are alpha, beta and delta."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from workers.compiler.symbolic.expression import ONE, Expr, sqrt, wrap
from workers.compiler.symbolic.program import Channel
from workers.finance.models.base import RARE, WIDE_VARIANCE, Facts, Needs
from workers.finance.models.subordinated import Subordinated
from workers.schema.table import BadKey
from workers.schema.values import Number, Positive
from workers.simulation.dynamics import Dynamics, Tick
from workers.streams.distributions import inverse_gaussian

_SIZE, _ROOT = Channel("clock size"), Channel("clock root", law="uniform")


class Nig(Subordinated):
    described_as: ClassVar[str] = "a nig model"
    greek_keys: ClassVar[Mapping[str, str]] = {"delta": "spot", "rho": "rate"}
    tail_channels: ClassVar[tuple[str, ...]] = ("brownian", _SIZE.name, _ROOT.name)

    kind: Literal["nig"]
    tail: Positive
    skew: Number
    scale: Positive

    @model_validator(mode="after")
    def _has_a_mean(self) -> Self:
        if not -self.tail < self.skew < self.tail - 1:
            raise BadKey("skew", "must lie between -tail and tail - 1, or the asset has no mean.")
        return self

    @property
    def _steepness(self) -> float:
        return math.sqrt(self.tail * self.tail - self.skew * self.skew)

    def has_far_tails(self, maturity: float) -> bool:
        is_wide = self.whole_volatility(maturity) ** 2 * maturity > WIDE_VARIANCE
        comes_in_bursts = self.scale * self._steepness * maturity < RARE
        return is_wide or comes_in_bursts or self.has_power_tails(maturity)

    def has_power_tails(self, maturity: float) -> bool:
        """The asset's moments are finite only up to the order tail - skew."""
        return self.tail - self.skew < 4

    def whole_volatility(self, maturity: float) -> float:
        return self.tail / self._steepness * math.sqrt(self.scale / self._steepness)

    def _gamma(self, tilt: float = 0) -> Expr:
        """The paper's gamma, with the skew raised by `tilt`."""
        return sqrt(wrap(self.tail) ** 2 - (wrap(self.skew) + tilt) ** 2)

    def clock_cumulants(self) -> tuple[Expr, Expr, Expr]:
        gamma, delta = self._gamma(), wrap(self.scale)
        return delta / gamma, delta / gamma**3, 3 * delta / gamma**5

    def drift_and_volatility(self) -> tuple[Expr, Expr]:
        return wrap(self.skew), ONE

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        gamma, delta = self._gamma(), wrap(self.scale)

        def advance(tick: Tick) -> Expr:
            size = delta * tick.h
            return inverse_gaussian(size / gamma, size * size, _SIZE[tick.row], _ROOT[tick.row])

        return self.on_clock(needs, delta * (self._gamma(1) - gamma), advance)
