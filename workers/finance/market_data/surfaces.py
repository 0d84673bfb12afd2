"""Volatility surfaces: a grid of local volatilities, or of the implied ones that they must give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import MIDSTEP, Expr
from workers.finance.market_data.base import (
    MAX_ENTRIES,
    MarketTable,
    Times,
    check_increasing,
    check_length,
    check_times,
    logarithms,
    table_name,
)
from workers.finance.market_data.curves import Volatility
from workers.schema.table import BadKey
from workers.schema.values import Number, Positive
from workers.simulation.interpolation import Knots, intervals_and_shares

MAX_QUOTES_A_SIDE = 100
_WINGS = (0.45, 0.15)
"""A fit has two more knots beyond each outermost strike, by these shares for each root year."""
WING_KNOTS = len(_WINGS)


def fit_name(key: str, asset: int) -> str:
    """The name under which a kernel reads a fit. Assets that share quotes still have a fit each."""
    return f"fit of {key} to asset {asset}"


@dataclass(frozen=True)
class SurfaceSymbols:
    key: str
    times: Knots
    spots: Knots
    logs: Knots | None
    """The logarithms of uneven spots. A kernel searches those while it takes the exponential."""
    is_fitted: bool

    def volatility(self, asset: int, log_spot: Expr) -> Expr:
        """Its value within a step. The grid must hold the surface's times."""
        name = fit_name(self.key, asset) if self.is_fitted else table_name(self.key)
        first, index = (
            self.times.interval(MIDSTEP) * self.spots.count,
            self.logs.interval(log_spot) if self.logs else None,
        )
        return self.spots.linear(ex.table(name), ex.exp(log_spot), first, index)


class VolatilitySurface(MarketTable):
    """A row for each time, which holds up to that time."""

    described_as: ClassVar[str] = "a volatility surface"

    times: Annotated[Times, Field(min_length=1)]
    spots: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Field(max_length=MAX_ENTRIES)] = ()
    local: tuple[tuple[Volatility, ...], ...] = ()
    strikes: Annotated[tuple[Positive, ...], Field(max_length=MAX_QUOTES_A_SIDE)] = ()
    implied: Annotated[
        tuple[tuple[Annotated[Volatility, Field(gt=0)], ...], ...], Field(max_length=MAX_QUOTES_A_SIDE)
    ] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in ("spots", "local", "strikes", "implied") if getattr(self, key)]
        if given not in (["spots", "local"], ["strikes", "implied"]):
            raise BadKey("times", "must come with spots and local, or with strikes and implied.")
        points, rows = (getattr(self, key) for key in given)
        check_times(self.times)
        if self.times[0] <= 0:
            raise BadKey("times[0]", "must be after today, since a row holds up to its time.")
        if len(self.spots) == 1:
            raise BadKey(
                "spots", "needs two or more. For one volatility at all spots, use a gbm model."
            )
        check_increasing(given[0], points)
        check_length(given[1], rows, "times", len(self.times))
        for i, row in enumerate(rows):
            check_length(f"{given[1]}[{i}]", row, given[0], len(points))
        return self

    @property
    def values_key(self) -> str:
        return "implied" if self.implied else "local"

    @property
    def coordinates(self) -> dict[str, tuple[float, ...]]:
        return {"time": self.times} | (
            {"strike": self.strikes} if self.implied else {"spot": self.spots}
        )

    @property
    def knots(self) -> Sequence[float]:
        """The spots between which the local volatility is linear."""
        if self.spots:
            return self.spots
        factors = [1 + wing * np.sqrt(self.times[-1]) for wing in _WINGS]
        low, high = self.strikes[0], self.strikes[-1]
        return (*(low / x for x in factors), *self.strikes, *(high * x for x in reversed(factors)))

    def mean_volatility(self, spot: float, time: float) -> float:
        """The volatility up to that time of paths that stay near this spot, roughly."""
        points = np.array(self.spots or self.strikes)
        column = self.entries.reshape(len(self.times), -1)[:, np.abs(points - spot).argmin()]
        (row,), _ = intervals_and_shares(np.array((0.0, *self.times)), np.array([time]))
        return float(column[row] if self.implied else column[: row + 1].max())

    def roughness(self, spot: float, maturity: float, local: np.ndarray) -> float:
        """About a path's time integral of the squared slope of the volatility in the log spot.

        A path's derivatives are lognormal with that variance. `local` is by time and knot.
        """
        logs, edges = (
            np.log(np.maximum(self.knots, 1e-9 * spot) / spot),
            np.minimum((0, *self.times), maturity),
        )
        edges[-1] = maturity
        spreads = (
            np.sqrt(np.cumsum(np.diff(edges) * [np.interp(0, logs, row) ** 2 for row in local])) + 1e-9
        )
        below = (1 + np.tanh(logs / spreads[:, None])) / 2  # nearly the normal distribution
        slopes = np.diff(local) / np.maximum(np.diff(logs), 1e-9)
        return float((np.diff(edges)[:, None] * np.diff(below) * slopes * slopes).sum())

    def as_read(self, key: str) -> tuple[SurfaceSymbols, dict[str, Any]]:
        times, of_times = Knots.of(key, (0.0, *self.times))
        spots, of_spots = Knots.of(f"{key}.spots", self.knots, by_sample=True)
        typical = self.mean_volatility(self.knots[len(self.knots) // 2], self.times[-1])
        numbers = {key: 0.0, f"typical {key}": typical} | of_times | of_spots
        if self.local:
            numbers[table_name(key)] = self.entries
        logs = None
        if spots.halvings and self.knots[0] > 0:
            logs, of_logs = Knots.of(
                f"logarithms of {key}.spots", logarithms(self.knots), by_sample=True
            )
            numbers |= of_logs
        return SurfaceSymbols(key, times, spots, logs, bool(self.implied)), numbers
