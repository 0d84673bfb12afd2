"""What a [model] table provides."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from workers.compiler.symbolic.expression import Expr
from workers.finance.market_data.base import or_table, table_name
from workers.finance.market_data.curves import RateCurve, VolatilityCurve, forward_rate, integral_of
from workers.finance.market_data.dividends import CashDividends, with_dividends
from workers.finance.parameters import market_tables
from workers.schema.table import Table
from workers.schema.values import NonNegative, Positive, Rate
from workers.simulation.dynamics import Dynamics

Rates = or_table(Rate, RateCurve)
Volatilities = or_table(NonNegative, VolatilityCurve)

WIDE_VARIANCE = 1.0
"""Beyond this variance of an asset's logarithm, much of the asset's own variance is in rare paths."""
RARE = 1 / 16
"""A pilot has only a few dozen of the paths that are rarer than this."""
_FARTHEST_NORMAL = 25
"""How many standard deviations out a probe of the tails still has paths."""


def lognormal_share_beyond_reach(variance: float) -> float:
    """The share of a lognormal's mean that lies further out than a probe's paths."""
    return math.erfc((_FARTHEST_NORMAL - math.sqrt(variance)) / math.sqrt(2)) / 2


@dataclass(frozen=True)
class Facts:
    """What about a model's numbers changes the shape of its kernel. A model may add its own."""

    degenerate: bool = False
    """Whether some direction has no noise, so that a step has no density."""
    singular_correlation: bool = False
    not_positive: frozenset[str] = frozenset()
    """The states that start at or below zero, or may jump there."""


@dataclass(frozen=True)
class Needs:
    """What the rest of a run asks of a model's dynamics."""

    scheme: str
    differentiated: frozenset[str]
    """The dotted keys that Greeks differentiate."""
    sharp: bool = False
    """Whether the payoff jumps at maturity, or a second derivative is asked for."""
    scheduled: bool = False
    """Whether the grid has a node wherever a condition on time changes."""
    tames: bool = False
    """Whether `auto` may recast a user's equation so that no path leaves its domain or overflows."""
    path_dependent: bool = True
    continuous: bool = True
    """Whether the payoff watches the path between fixings."""

    @property
    def maturity_moves(self) -> bool:
        return "payoff.maturity" in self.differentiated


class Model(Table):
    """The keys of a [model] table, and the equations that they stand for.

    `dynamics` is called on a copy in which every real number is a symbol, so that one kernel serves
    all values. The other methods are called on the numbers.
    """

    kind: str

    greek_keys: ClassVar[Mapping[str, str]] = {"delta": "spot", "vega": "volatility", "rho": "rate"}
    adapts_to_payoff: ClassVar[bool] = False
    """Whether `dynamics` is to be called again once the payoff's needs are known."""
    is_users_own: ClassVar[bool] = False
    """Whether users write its formulas, so that nothing is known of its tails."""
    tail_channels: ClassVar[tuple[str, ...]] = ("brownian",)
    """The names of the draws whose extremes make a path's."""
    likely_failure: ClassVar[str] = (
        "A step is probably too long for these parameters. Raise method.steps."
    )
    """The advice that follows a sample which is not a finite number."""

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        """The model under the scheme that is asked for. `facts` are the table's own."""
        raise NotImplementedError

    def cash_by_asset(self) -> tuple[Any, ...]:
        """Each asset's cash dividends, or None. `dynamics` need not pay them."""
        return ()

    def whole_dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        return with_dividends(self.dynamics(needs, facts), self.cash_by_asset())

    def facts(self) -> Facts:
        return Facts()

    def derived(self) -> dict[str, Any]:
        """Parameters and arrays that the kernel takes beside the table's own numbers."""
        return {}

    def pillars(self, maturity: float) -> set[float]:
        """The times at which its market data changes the dynamics, which every grid must hold."""
        tables = market_tables(self, "model").values()
        return {time for own in tables for time in own.pillars(maturity)}

    def responses(self, key: str, changes: np.ndarray) -> dict[str, np.ndarray]:
        """How each of the kernel's tables moves, for each column of small changes in a key's entries.

        A key that holds a number has one entry.
        """
        own = market_tables(self, "model").get(key)
        return {table_name(key): own.response(changes)} if own else {}

    def notes(self) -> tuple[str, ...]:
        """What a reader of a result must know about the model."""
        return ()

    def step_tables(self, steps: int) -> dict[str, Any]:
        """Tables that the kernel looks up, for a path of so many steps."""
        return {}

    def default_steps(self, maturity: float, scheme: str) -> int:
        """The steps on level 0, where method.steps is unset."""
        return 1

    def has_far_tails(self, maturity: float) -> bool:
        """Whether paths too rare for a pilot of a thousand are likely to hold much of a price."""
        return False

    def has_power_tails(self, maturity: float) -> bool:
        """Whether the asset's variance may be infinite, through several extreme draws at once."""
        return False

    def has_wild_slopes(self, maturity: float) -> bool:
        """Whether the derivatives of a path vary so much that finite differences are the better."""
        return False

    def unreachable_share(self, maturity: float) -> float:
        """The share of an asset's known mean that comes from paths which not even a probe can draw."""
        return 0.0

    def whole_volatility(self, maturity: float) -> float:
        """The volatility that would spread the asset as far by maturity, if it has further noise."""
        return 0.0

    def greek(self, name: str) -> tuple[str, float] | None:
        """The key that delta, vega or rho differentiates, and a factor for the derivative."""
        return (f"model.{self.greek_keys[name]}", 1.0) if name in self.greek_keys else None

    def prepaid_forwards(self, maturity: float) -> tuple[float, ...] | None:
        """The mean of each discounted asset at maturity, where it is known."""
        return None


def per_asset(value: Any, assets: int) -> tuple[Any, ...]:
    """A value for each asset, from a list of them or from one for all."""
    return value if isinstance(value, tuple) else (value,) * assets


def as_expressions(*values: Any) -> tuple[Expr, ...]:
    """Tell the type checker that these fields hold symbols, as they do within `dynamics`."""
    return values


class OneAsset(Model):
    """A risk-neutral model of a single asset."""

    spot: Positive
    rate: Rates  # type: ignore[valid-type]
    dividend: Rates = 0.0  # type: ignore[valid-type]
    cash_dividends: CashDividends | None = None

    def cash_by_asset(self) -> tuple[Any, ...]:
        return (self.cash_dividends,)

    def carry(self) -> Expr:
        """The rate less the dividend yield, as symbols."""
        return forward_rate(self.rate) - forward_rate(self.dividend)

    def prepaid_forwards(self, maturity: float) -> tuple[float, ...] | None:
        if self.cash_dividends:
            return None
        return (self.spot * math.exp(-integral_of(self.dividend, maturity)),)
