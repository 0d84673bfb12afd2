"""A pricing problem: a built-in model and payoff, with the method and the Greeks that are asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from workers.finance import parameters
from workers.finance.ladders import Ladders
from workers.finance.market_data.base import MarketTable
from workers.finance.models.base import Model
from workers.finance.payoffs.base import Payoff
from workers.sampling.greeks import Greek, requested_greeks
from workers.sampling.sampler import DEFINITION
from workers.schema.method import Greeks, Method


@dataclass(frozen=True)
class Problem:
    seed: int
    model: Model
    payoff: Payoff
    method: Method
    greeks: Greeks | None
    statistics: Mapping[str, str] = field(default_factory=dict)
    definition: int = DEFINITION
    ladders: Ladders = field(default_factory=dict)
    """The payoff's numbers that have several values. `payoff` holds the first of each."""

    def requested_greeks(self) -> list[Greek]:
        """One for each entry of greeks.outputs, before lists are split into their elements."""
        return requested_greeks(self.greeks, self._named_greek, example="model.parameters.s")

    @property
    def differentiated(self) -> frozenset[str]:
        """The dotted keys that those Greeks differentiate, without their indices."""
        return frozenset(greek.key.partition("[")[0] for greek in self.requested_greeks())

    @cached_property
    def market(self) -> dict[str, MarketTable]:
        """The model's market data, by dotted key."""
        return parameters.market_tables(self.model, "model")

    def _named_greek(self, name: str) -> Greek | None:
        if name == "theta":
            return Greek(name, "payoff.maturity", factor=-1.0)
        found = self.model.greek("delta" if name == "gamma" else name)
        if found is None:
            return None
        key, factor = found
        return Greek(name, key, 2 if name == "gamma" else 1, factor)

    def with_number(self, key: str, number: float) -> Problem:
        """A copy with one number changed. Raises ValidationError if that is out of bounds."""
        if key.startswith("model."):
            return replace(self, model=parameters.with_number(self.model, "model", key, number))
        return replace(self, payoff=parameters.with_number(self.payoff, "payoff", key, number))
