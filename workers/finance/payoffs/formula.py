"""The user's own payoff, as a formula or a table of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from workers.compiler.symbolic.expression import Expr
from workers.compiler.symbolic.formula import parse
from workers.finance.payoffs.base import Monitored
from workers.finance.payoffs.users_own import MAX_OUTPUTS, PathFunctions, UsersOwn
from workers.schema.values import Formula, either
from workers.simulation.market import Market

_Table = Annotated[dict[str, Formula], Field(min_length=1, max_length=MAX_OUTPUTS)]


class Formulas(Monitored, UsersOwn):
    """One formula, whose output is `price`, or a table of them by output."""

    described_as: ClassVar[str] = "a formula payoff"

    kind: Literal["formula"]
    value: either(Formula, _Table, dict)  # type: ignore[valid-type]

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        names, path = self.names(market), PathFunctions(market)
        if isinstance(self.value, dict):
            texts = {name: (text, f"payoff.value.{name}") for name, text in self.value.items()}
        else:
            texts = {"price": (self.value, "payoff.value")}
        values = {name: parse(*at, names, path.functions) for name, at in texts.items()}
        return {name: market.discount * path.with_barriers(x) for name, x in values.items()}
