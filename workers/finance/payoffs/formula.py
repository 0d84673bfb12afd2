"""The user's own payoff, as a formula or a table of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from workers.compiler.symbolic import expression as ex
from workers.compiler.symbolic.expression import Expr
from workers.compiler.symbolic.formula import parse
from workers.compiler.symbolic.script import ScriptReader
from workers.errors import Refused
from workers.finance.payoffs.base import Monitored
from workers.finance.payoffs.users_own import MAX_OUTPUTS, PathFunctions, UsersOwn
from workers.schema.table import BadKey
from workers.schema.values import Formula, either
from workers.simulation.exits import Exit, faces_of, gap_of
from workers.simulation.market import Market

_Table = Annotated[dict[str, Formula], Field(min_length=1, max_length=MAX_OUTPUTS)]


class Formulas(Monitored, UsersOwn):
    """One formula, whose output is `price`, or a table of them by output."""

    described_as: ClassVar[str] = "a formula payoff"

    kind: Literal["formula"]
    value: either(Formula, _Table, dict)  # type: ignore[valid-type]
    until: Formula | None = None

    @model_validator(mode="after")
    def _is_watched_all_the_time(self) -> Self:
        if self.until is not None and self.fixings is not None:
            raise BadKey(
                "until", "is watched all the time. To stop only on dates, use a script and stop()."
            )
        return self

    def outputs(self, market: Market) -> Mapping[str, Expr]:
        names, path = self.names(market), PathFunctions(market)
        if isinstance(self.value, dict):
            texts = {name: (text, f"payoff.value.{name}") for name, text in self.value.items()}
        else:
            texts = {"price": (self.value, "payoff.value")}
        values = {name: parse(*at, names, path.functions) for name, at in texts.items()}
        if self.until is None:
            return {name: market.discount * path.with_barriers(x) for name, x in values.items()}
        condition = ScriptReader(self.until, "payoff.until", names, {}, path.functions).read_condition()
        gap = gap_of(path.so_far(condition))
        if gap is None or not any(x.op == "symbol" for x in ex.walk([gap])):
            raise Refused(
                "payoff.until must compare the states with something, as in X**2 + Y**2 > 1. "
                "Comparisons may be joined by and, or and not."
            )
        discount = market.dynamics.discounting.to_today(ex.TIME)
        at_exit = tuple(discount * path.so_far(x) for x in values.values())
        alive, *paid = symbols = tuple(ex.symbol("stopped") for _ in range(1 + len(values)))
        market.add(Exit(symbols, faces_of(gap), at_exit))
        rows = zip(values, paid, at_exit, strict=True)
        return {name: total + ex.select(alive > 0, alive * value, 0) for name, total, value in rows}
