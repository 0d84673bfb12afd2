"""The keys that models of one asset or several share."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

from pydantic import model_validator

from workers.compiler.symbolic.expression import Expr, symbol
from workers.finance.market_data.curves import forward_rate, integral_of
from workers.finance.market_data.dividends import CashDividends
from workers.finance.models.base import Rates, per_asset
from workers.finance.models.correlation import MAX_FACTORS, Correlated
from workers.schema.table import BadKey
from workers.schema.values import Positive, either


def one_or_each(kind: Any) -> Any:
    """The type of a key that takes one value for all assets, or a list with one for each."""
    return either(kind, tuple[kind, ...])


class Assets(Correlated):
    """A risk-neutral model of assets with a Brownian motion each. It adds the key `volatility`."""

    asset_keys: ClassVar[tuple[str, ...]] = ("spot", "volatility", "dividend", "cash_dividends")
    """Those that may have an entry for each asset."""

    spot: one_or_each(Positive)  # type: ignore[valid-type]
    rate: Rates
    dividend: one_or_each(Rates) = 0.0  # type: ignore[valid-type]
    cash_dividends: one_or_each(CashDividends) | None = None  # type: ignore[valid-type]

    @property
    def factors(self) -> int:
        given = (getattr(self, key) for key in self.asset_keys)
        return next((len(value) for value in given if isinstance(value, tuple)), 1)

    def each(self, key: str) -> tuple[Any, ...]:
        """A key's value for each asset."""
        return per_asset(getattr(self, key), self.factors)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        assets = self.factors
        for key in self.asset_keys:
            if len(self.each(key)) != assets:
                raise BadKey(key, f"must be one number, or one for each of the {assets} assets.")
        if not 1 <= assets <= MAX_FACTORS:
            raise BadKey("spot", f"must list from 1 to {MAX_FACTORS} assets.")
        if assets > 1 and self.correlation is None:
            raise BadKey("correlation", "is missing. Give a matrix, or one number for every pair.")
        self.check_correlation()
        return self

    def asset_symbols(self) -> tuple[Expr, ...]:
        return tuple(symbol(f"S{i + 1}" if self.factors > 1 else "S") for i in range(self.factors))

    def cash_by_asset(self) -> tuple[Any, ...]:
        return self.each("cash_dividends")

    def carries(self) -> tuple[Expr, ...]:
        """The rate less each asset's dividend yield, as symbols."""
        return tuple(forward_rate(self.rate) - forward_rate(own) for own in self.each("dividend"))

    def prepaid_forwards(self, maturity: float) -> tuple[float, ...] | None:
        if self.cash_dividends:
            return None
        pairs = zip(self.each("spot"), self.each("dividend"), strict=True)
        return tuple(spot * math.exp(-integral_of(dividend, maturity)) for spot, dividend in pairs)
