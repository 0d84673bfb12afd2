"""What a [payoff] table provides, and the keys that options share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr, Real
from workers.errors import Refused
from workers.schema.dates import ComingTime, is_date_or_tenor
from workers.schema.table import BadKey, Table
from workers.schema.values import Count, Number, Rate, either, read_first
from workers.simulation.market import Market
from workers.simulation.schedule import Schedule

MAX_DATES = 100_000
_Count = Annotated[Count, Field(ge=1, le=MAX_DATES)]
_Times = Annotated[
    tuple[Annotated[ComingTime, Field(ge=0)], ...], Field(min_length=1, max_length=MAX_DATES)
]
_ONE_DATE_AS_A_LIST = BeforeValidator(lambda value: [value] if is_date_or_tenor(value) else value)
Dates = read_first(either(_Count, _Times), _ONE_DATE_AS_A_LIST)
MAX_RUNGS = 10_000


def _check_rungs(rungs: tuple[float, ...]) -> tuple[float, ...]:
    if not rungs:
        raise ValueError("is an empty list. Give a number, or a list of one or more.")
    if len(rungs) > MAX_RUNGS:
        raise ValueError(
            f"has {len(rungs):,} values, and the limit is {MAX_RUNGS:,}. Sweep several shorter lists."
        )
    if len(set(rungs)) < len(rungs):
        raise ValueError(f"lists {Counter(rungs).most_common(1)[0][0]:.15g} twice. Remove one.")
    return rungs


def or_ladder(number: Any) -> Any:
    """The type of a key that takes a number, or a list of them to be priced on the same paths."""
    return either(number, Annotated[tuple[number, ...], AfterValidator(_check_rungs)])


Strike = or_ladder(Number)


class Payoff(Table):
    """The keys of a [payoff] table, and the outputs that they stand for."""

    kind: str
    maturity: Annotated[ComingTime, Field(gt=0)]

    is_users_own: ClassVar[bool] = False
    """Whether users write its formulas, so that a rare path may pay anything."""

    @property
    def dates(self) -> Any:
        """The only dates on which it looks at the path, if any: a count, or a list."""
        return None

    def derived(self) -> dict[str, Any]:
        """Parameters and arrays that the kernel takes beside the table's own numbers."""
        return {}

    @property
    def is_bounded(self) -> bool:
        """Whether it is known to pay no more however far the assets rise."""
        return False

    @property
    def ladders(self) -> dict[str, tuple[float, ...]]:
        """The numbers that are given as lists, by dotted key, in the order of an array's dimensions."""
        strike = getattr(self, "strike", None)
        return {"payoff.strike": strike} if isinstance(strike, tuple) else {}

    def on_first_rungs(self) -> Self:
        """The payoff with each ladder's first value in its place. Only such a one writes outputs."""
        rungs = self.ladders.get("payoff.strike")
        return self.model_copy(update={"strike": rungs[0]}) if rungs else self

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        """The discounted outputs. It is called on a copy whose real numbers are symbols."""
        raise NotImplementedError

    def schedule(self) -> Schedule:
        return Schedule.of(self.maturity, self.dates)

    def check_dates(self, key: str, dates: Any) -> None:
        if isinstance(dates, tuple) and (
            dates[-1] > self.maturity or any(a >= b for a, b in pairwise(dates))
        ):
            raise BadKey(key, "must be times that increase, none of them after the maturity.")


class Monitored(Payoff):
    """A payoff that watches the path: all the time, or at `fixings`."""

    fixings: Dates | None = None  # type: ignore[valid-type]

    @property
    def dates(self) -> Any:
        return self.fixings

    @model_validator(mode="after")
    def _fixings_in_order(self) -> Self:
        self.check_dates("fixings", self.fixings)
        return self


class Option(Payoff):
    """A call or a put, on one asset or on the basket, the largest or the least of several."""

    option: Literal["call", "put"]
    on: Literal["basket", "max", "min"] | None = None
    weights: tuple[Rate, ...] | None = None

    @model_validator(mode="after")
    def _weights_go_with_a_basket(self) -> Self:
        if (self.on == "basket") != (self.weights is not None):
            raise BadKey("weights", 'and on = "basket" go together. Give both or neither.')
        return self

    @property
    def is_bounded(self) -> bool:
        return self.option == "put" and min(self.weights or (0,)) >= 0

    @property
    def sign(self) -> int:
        return 1 if self.option == "call" else -1

    def underlying(self, market: Market) -> Expr:
        assets = market.dynamics.assets
        if self.weights is not None:
            if len(self.weights) != len(assets):
                raise Refused(f"payoff.weights must have one entry for each of {len(assets)} assets.")
            return ex.dot(self.weights, assets)
        if self.on is None and len(assets) > 1:
            raise Refused("payoff.on is missing. With several assets, give basket, max or min.")
        choose = ex.minimum if self.on == "min" else ex.maximum
        if all(asset.op == "exp" for asset in assets):
            return ex.exp(choose(*map(ex.log, assets)))
        return choose(*assets)

    def moneyness(self, value: Expr, strike: Real) -> Expr:
        return value - strike if self.option == "call" else strike - value

    def intrinsic(self, value: Expr, strike: Real) -> Expr:
        return ex.maximum(self.moneyness(value, strike), 0)
