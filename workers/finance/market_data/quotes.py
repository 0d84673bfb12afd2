"""Implied volatilities as prices of calls, and the static arbitrage that those may hold.

Prices and strikes are in units of the asset's growth, spot * exp(integral of rate - dividend). In those
the asset starts at 1, and is a martingale but for its cash dividends.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.compiler.native import arrays
from workers.finance.market_data.curves import RateCurve, integral_of
from workers.finance.market_data.dividends import CashDividends
from workers.finance.market_data.surfaces import VolatilitySurface

_NEGLIGIBLE = 1e-6
"""An arbitrage of this share of the spot comes from rounding the quotes."""
_NORMAL_PEAK = 0.3989422804014327


class BadQuote(ValueError):
    """A problem with one cell of a surface, worded to follow the surface's key."""

    def __init__(self, surface: VolatilitySurface, row: int, column: int, problem: str) -> None:
        place = f"time {surface.times[row]:g} and strike {surface.strikes[column]:g}"
        super().__init__(f"at {place} {problem}")
        self.cell = f"implied[{row}][{column}]"


@dataclass(frozen=True)
class Quotes:
    """A surface of implied volatilities, with all that decides the asset's forward."""

    surface: VolatilitySurface
    spot: float
    rate: float | RateCurve
    dividend: float | RateCurve
    cash: CashDividends | None

    def growth(self, times: np.ndarray) -> np.ndarray:
        carried = integral_of(self.rate, times) - integral_of(self.dividend, times)
        return np.asarray(self.spot * arrays.exp(carried))

    @cached_property
    def drops(self) -> dict[float, float]:
        """Each cash dividend by its time, up to the last quotes."""
        if not self.cash or not self.cash.times:
            return {}
        sizes = self.cash.entries / self.growth(np.array(self.cash.times))
        pairs = zip(self.cash.times, sizes.tolist(), strict=True)
        return {time: size for time, size in pairs if time <= self.surface.times[-1]}

    @cached_property
    def forwards(self) -> np.ndarray:
        """A column, with one for each time."""
        totals = np.cumsum([0.0, *self.drops.values()])
        counts = np.searchsorted(list(self.drops), self.surface.times, side="right")
        return np.asarray(1 - totals[counts, None])

    @cached_property
    def strikes(self) -> np.ndarray:
        """By time and strike, as are the arrays that follow."""
        return np.asarray(self.surface.strikes / self.growth(np.array(self.surface.times))[:, None])

    @cached_property
    def _black(self) -> tuple[np.ndarray, np.ndarray]:
        spread = np.array(self.surface.implied) * self._root_times
        above = arrays.log(self.forwards / self.strikes) / spread + spread / 2
        chances = arrays.normal_cdf(above), arrays.normal_cdf(above - spread)
        return self.forwards * chances[0] - self.strikes * chances[1], arrays.exp(-above * above / 2)

    @property
    def _root_times(self) -> np.ndarray:
        return np.sqrt(self.surface.times)[:, None]

    @property
    def calls(self) -> np.ndarray:
        return self._black[0]

    @property
    def largest_vegas(self) -> np.ndarray:
        """A column: the vega at the money."""
        return np.asarray(_NORMAL_PEAK * self.forwards * self._root_times)

    @property
    def vegas(self) -> np.ndarray:
        return np.asarray(self.largest_vegas * self._black[1])

    def check(self) -> None:
        """Raises BadQuote for the cell with the largest arbitrage, of the first kind that is found."""
        for row in np.flatnonzero(self.forwards <= 0).tolist():
            raise BadQuote(self.surface, row, 0, "has no forward: the cash dividends exceed the spot.")
        for excess, problem in self._arbitrages():
            if excess.max() > _NEGLIGIBLE:
                row, column = divmod(int(excess.argmax()), excess.shape[1])
                remedy = "which is an arbitrage. Correct that quote, or one beside it."
                raise BadQuote(self.surface, row, column, f"{problem}, {remedy}")

    def _arbitrages(self) -> Iterator[tuple[np.ndarray, str]]:
        """By how much each cell breaks each bound of Carr and Madan (2005)."""
        strikes = np.hstack([np.zeros_like(self.forwards), self.strikes])
        calls = np.hstack([self.forwards, self.calls])  # a call at strike 0 is the asset
        gaps, rises = np.diff(strikes), np.diff(calls)
        share = gaps[:, :-1] / (gaps[:, :-1] + gaps[:, 1:])
        above_chord = rises[:, :-1] - share * (rises[:, :-1] + rises[:, 1:])
        if above_chord.size:
            yield above_chord, "gives the butterfly around it a negative price"
        yield rises, "prices a call above that of a lower strike"
        undropped = strikes + (1 - self.forwards)
        below_earlier = np.zeros_like(self.calls)
        for row in range(1, len(calls)):
            # A call is convex in its strike, so the chords between the later ones bound it above.
            bounds = np.interp(undropped[row - 1, 1:], undropped[row], calls[row], left=np.inf)
            below_earlier[row] = self.calls[row - 1] - bounds
        yield (
            below_earlier,
            "prices a call below that of the time before, at the same forward moneyness",
        )
