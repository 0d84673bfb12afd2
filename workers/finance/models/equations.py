"""The user's own equations."""

from __future__ import annotations

import contextlib
import keyword
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from workers.compiler.symbolic.expression import (
    TIME,
    ZERO,
    Expr,
    depends,
    parameter,
    substitute,
    symbol,
    wrap,
)
from workers.compiler.symbolic.formula import FUNCTIONS, parse
from workers.finance.market_data.base import or_table
from workers.finance.market_data.curves import RateCurve, discounting_at
from workers.finance.market_data.functions import FunctionTable
from workers.finance.models.base import Facts, Needs
from workers.finance.models.correlation import MAX_FACTORS, Correlated
from workers.schema.table import BadKey
from workers.schema.text import read_number, suggestion
from workers.schema.values import Formula, Rate, either, read_first
from workers.simulation.discounting import PathDiscounting
from workers.simulation.dynamics import Dynamics
from workers.simulation.schemes import apply_scheme
from workers.simulation.schemes.sde import Sde
from workers.simulation.time_conditions import at_midstep


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _number_or_formula(value: Any) -> Any:
    with contextlib.suppress(ValueError):
        return read_number(value)
    return value


_ShortRate = read_first(either(Rate, Formula, str), BeforeValidator(_number_or_formula))
_MAX_TABLES = 100
_PATH_FUNCTIONS = ("average", "integral", "minimum", "maximum", "pay", "stop")


class Equations(Correlated):
    described_as: ClassVar[str] = "an sde model"
    is_users_own: ClassVar[bool] = True
    likely_failure: ClassVar[str] = (
        "A state has probably left the domain of a formula, or a step is too long. Guard roots "
        "and logarithms, as in sqrt(max(X, 0)), raise method.steps, or use implicit_euler."
    )

    kind: Literal["sde"]
    rate: or_table(_ShortRate, RateCurve) = 0.0  # type: ignore[valid-type]
    parameters: dict[str, Rate] = Field(default={})
    tables: Annotated[dict[str, FunctionTable], Field(max_length=_MAX_TABLES)] = Field(default={})
    initial: Annotated[dict[str, Rate], Field(min_length=1, max_length=MAX_FACTORS)]
    drift: dict[str, Formula]
    diffusion: dict[str, Annotated[tuple[Formula, ...], BeforeValidator(_listed)]]

    @property
    def factors(self) -> int:
        return max(map(len, self.diffusion.values()), default=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        taken = {"initial": (), "parameters": self.initial, "tables": (*FUNCTIONS, *_PATH_FUNCTIONS)}
        for table, others in taken.items():
            for name in getattr(self, table):
                if name in ("t", *others) or not name.isidentifier() or keyword.iskeyword(name):
                    raise BadKey(f"{table}.{name}", "is taken, or is no name. Rename it.")
        for table in ("drift", "diffusion"):
            for name in getattr(self, table):
                if name not in self.initial:
                    hint = suggestion(name, self.initial)
                    raise BadKey(f"{table}.{name}", f"is not a state in model.initial. {hint}")
        for name in self.initial:
            if name not in self.drift:
                raise BadKey(f"drift.{name}", 'is missing. Write "0" for no drift.')
        for name, row in self.diffusion.items():
            if len(row) != self.factors or not 1 <= len(row) <= MAX_FACTORS:
                raise BadKey(
                    f"diffusion.{name}",
                    f"must have one entry for each Brownian motion, from 1 to {MAX_FACTORS} and as "
                    'many as the other states. Write "0" for one that plays no part.',
                )
        self.check_correlation()
        return self

    def facts(self) -> Facts:
        not_positive = frozenset(name for name, start in self.initial.items() if start <= 0)
        return replace(super().facts(), not_positive=not_positive)

    def derived(self) -> dict[str, Any]:
        shift = {"model.rate": 0.0} if isinstance(self.rate, str) else {}
        return super().derived() | shift

    def pillars(self, maturity: float) -> set[float]:
        """A curve here only discounts, so it needs no nodes."""
        return set()

    def greek(self, name: str) -> tuple[str, float] | None:
        keys = {"delta": f"model.initial.{next(iter(self.initial))}", "rho": "model.rate"}
        return (keys[name], 1.0) if name in keys else None

    def dynamics(self, needs: Needs, facts: Facts) -> Dynamics:
        states = {name: symbol(name) for name in self.initial}
        parameters = {name: wrap(value) for name, value in self.parameters.items()}
        names = {"t": TIME, **states, **parameters}
        tables: dict[str, Any] = self.tables
        own = {name: table.function for name, table in tables.items()}
        functions = FUNCTIONS | own
        drift = tuple(parse(self.drift[x], f"model.drift.{x}", names, functions) for x in states)
        diffusion = tuple(
            tuple(parse(f, f"model.diffusion.{x}[{j}]", names, functions) for j, f in enumerate(row))
            if (row := self.diffusion.get(x))
            else (ZERO,) * self.factors
            for x in states
        )
        sde = Sde(
            tuple(states.values()),
            tuple(map(wrap, self.initial.values())),
            drift,
            diffusion,
            *self.correlation_and_root(needs, facts),
            discounting=discounting_at(0.0 if isinstance(self.rate, str) else self.rate),
            not_positive=facts.not_positive,
            parameters=parameters,
            tames=needs.tames,
        )
        clocks = _clocks(sde) if needs.scheduled else {}
        if isinstance(self.rate, str):
            shift = parameter("model.rate") if "model.rate" in needs.differentiated else ZERO
            sde = _with_short_rate(sde, parse(self.rate, "model.rate", names, functions) + shift)
        if needs.scheduled:
            sde = sde.rewritten(lambda x: at_midstep(substitute(x, clocks)))
        dynamics = apply_scheme(needs.scheme, sde)
        named = {name: clocks.get(x, dynamics.states[name]) for name, x in states.items()}
        return replace(dynamics, states=named, functions=own)


def _with_short_rate(sde: Sde, rate: Expr) -> Sde:
    """The equation with one more state, the integral of the rate, by which it discounts."""
    integral = symbol("integral of the rate")
    return replace(
        sde,
        states=(*sde.states, integral),
        initial=(*sde.initial, ZERO),
        drift=(*sde.drift, rate),
        diffusion=(*sde.diffusion, (ZERO,) * len(sde.root)),
        discounting=PathDiscounting(integral),
        not_positive=sde.not_positive | {integral.data},
    )


def _clocks(sde: Sde) -> dict[Expr, Expr]:
    """The states that only tell the time, as formulas in it, so that conditions on them are found."""
    return {
        x: start + drift * TIME
        for x, start, drift, row in zip(sde.states, sde.initial, sde.drift, sde.diffusion, strict=True)
        if set(row) == {ZERO} and drift is not ZERO and not depends([drift], (TIME, *sde.states))
    }
