"""Local volatility (Dupire, 1994): dS = (r - q) S dt + sigma(t, S) S dW, for one asset or several."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from workers.compiler.symbolic.expression import exp, log
from workers.compiler.symbolic.matrices import diagonal
from workers.finance.market_data.base import table_name
from workers.finance.market_data.curves import discounting_at
from workers.finance.market_data.local_fit import fit_to
from workers.finance.market_data.quotes import BadQuote, Quotes
from workers.finance.market_data.surfaces import VolatilitySurface, fit_name
from workers.finance.models.assets import Assets, one_or_each
from workers.finance.models.base import WIDE_VARIANCE, Facts, Needs, lognormal_share_beyond_reach
from workers.schema.table import BadKey
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import apply_scheme
from workers.simulation.schemes.sde import Sde

_STEPS_A_YEAR, _MOST_STEPS = 4, 256
_WILD = 1.5
"""Beyond this roughness of a surface, a pathwise Greek has a kurtosis of thousands."""
_NUDGE = 1e-6
"""How far a number moves, to see how the errors of a fit follow it."""
_FORWARD_KEYS = {"spot": "spot", "rate": "rate", "dividend": "dividend", "cash_dividends": "cash"}
"""The keys on which a fit depends, with their names in Quotes."""


class LocalVolatility(Assets):
    described_as: ClassVar[str] = "a local_volatility model"

    kind: Literal["local_volatility"]
    volatility: one_or_each(VolatilitySurface)  # type: ignore[valid-type]

    def _key(self, name: str, asset: int) -> str:
        return f"{name}[{asset}]" if isinstance(getattr(self, name), tuple) else name

    def _quotes(self) -> dict[int, Quotes]:
        """Those of each asset that has any."""
        rows = zip(*map(self.each, ("volatility", *_FORWARD_KEYS)), strict=True)
        return {asset: Quotes(*row) for asset, row in enumerate(rows) if row[0].implied}

    def _fit_name(self, asset: int) -> str:
        return fit_name("model." + self._key("volatility", asset), asset)

    @model_validator(mode="after")
    def _quotes_can_be_met(self) -> Self:
        for asset, quotes in self._quotes().items():
            try:
                fit_to(quotes)
            except BadQuote as error:
                raise BadKey(f"{self._key('volatility', asset)}.{error.cell}", str(error)) from None
        return self

    def derived(self) -> dict[str, Any]:
        fits = self._quotes().items()
        return super().derived() | {self._fit_name(i): fit_to(x).volatilities.ravel() for i, x in fits}

    def notes(self) -> tuple[str, ...]:
        if not (misses := [fit_to(quotes).misses.max() for quotes in self._quotes().values()]):
            return ()
        return (
            "The local volatility is fitted to implied quotes, and meets each within "
            f"{math.ceil(1e4 * max(misses)) / 100:g} volatility points. That is not in the error bar.",
        )

    def responses(self, key: str, changes: np.ndarray) -> dict[str, np.ndarray]:
        """A fit follows its quotes, and holds them as the spot, a rate or a dividend moves."""
        found = super().responses(key, changes)
        for asset, quotes in self._quotes().items():
            if key == "model." + self._key("volatility", asset):
                found.pop(table_name(key), None)
                found[self._fit_name(asset)] = fit_to(quotes).response_to_quotes(changes)
            for name, field in _FORWARD_KEYS.items():
                if key == "model." + self._key(name, asset):
                    moved = [_nudged(quotes, field, column) for column in changes.T]
                    found[self._fit_name(asset)] = fit_to(quotes).response_to_markets(moved) / _NUDGE
        return found

    def facts(self) -> Facts:
        facts = super().facts()
        is_quiet = any(not surface.entries.all() for surface in self.each("volatility"))
        return replace(facts, degenerate=True) if is_quiet else facts

    def default_steps(self, maturity: float, scheme: str) -> int:
        return min(math.ceil(_STEPS_A_YEAR * maturity), _MOST_STEPS)

    def _variance(self, maturity: float, at: float) -> float:
        """The largest over the assets, of paths that stay near `at` times the spot."""
        pairs = zip(self.each("volatility"), self.each("spot"), strict=True)
        largest: float = max(own.mean_volatility(at * spot, maturity) for own, spot in pairs)
        return largest * largest * maturity

    def has_far_tails(self, maturity: float) -> bool:
        return max(self._variance(maturity, at) for at in (1, 1e6)) > WIDE_VARIANCE

    def has_wild_slopes(self, maturity: float) -> bool:
        fits = {asset: fit_to(quotes).volatilities for asset, quotes in self._quotes().items()}
        return any(
            own.roughness(spot, maturity, np.asarray(fits.get(i, own.local))) > _WILD
            for i, (own, spot) in enumerate(
                zip(self.each("volatility"), self.each("spot"), strict=True)
            )
        )

    def unreachable_share(self, maturity: float) -> float:
        return lognormal_share_beyond_reach(self._variance(maturity, 1e6))

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        """A path carries the logarithms of the assets, so that they stay positive."""
        logs = self.asset_symbols()
        assets = tuple(map(exp, logs))
        sigmas = [own.volatility(i, logs[i]) for i, own in enumerate(self.each("volatility"))]
        sde = Sde(
            logs,
            tuple(map(log, self.each("spot"))),
            tuple(
                carry - sigma * sigma / 2 for carry, sigma in zip(self.carries(), sigmas, strict=True)
            ),
            diagonal(sigmas),
            *self.correlation_and_root(needs, facts),
            discounting=discounting_at(self.rate),
        )
        states = {x.data: asset for x, asset in zip(logs, assets, strict=True)}
        return replace(apply_scheme(needs.scheme, sde), states=states, assets=assets)


def _nudged(quotes: Quotes, field: str, change: np.ndarray) -> Quotes:
    old = getattr(quotes, field)
    if isinstance(old, float):
        return replace(quotes, **{field: old + _NUDGE * change.item()})
    return replace(quotes, **{field: old.with_entries(old.entries + _NUDGE * change)})
