"""The user's own equations."""

from __future__ import annotations

import contextlib
import keyword
from collections.abc import Iterable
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
    walk,
    wrap,
)
from workers.compiler.symbolic.formula import FUNCTIONS, parse
from workers.errors import Refused
from workers.finance.market_data.base import or_table
from workers.finance.market_data.curves import RateCurve, discounting_at
from workers.finance.market_data.functions import FunctionTable
from workers.finance.models import jump_laws
from workers.finance.models.base import Facts, Needs
from workers.finance.models.correlation import MAX_FACTORS, Correlated
from workers.schema.table import BadKey, Inner
from workers.schema.text import read_number, suggestion
from workers.schema.values import Formula, NonNegative, Rate, either, read_first
from workers.simulation.discounting import PathDiscounting
from workers.simulation.dynamics import Dynamics
from workers.simulation.jumps import NORMAL, UNIFORM, StateJumps, with_jumps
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
_JumpRate = read_first(either(NonNegative, Formula, str), BeforeValidator(_number_or_formula))
_MAX_TABLES = 100
_MAX_JUMPS = 32
_PATH_FUNCTIONS = ("average", "integral", "minimum", "maximum", "pay", "stop")


class Jumps(Inner):
    described_as: ClassVar[str] = "a table of jumps"

    rate: _JumpRate  # type: ignore[valid-type]
    size: Annotated[dict[str, Formula], Field(min_length=1)]


class Equations(Correlated):
    described_as: ClassVar[str] = "an sde model"
    is_users_own: ClassVar[bool] = True
    tail_channels: ClassVar[tuple[str, ...]] = (
        "brownian",
        *jump_laws.CHANNELS,
        "jump mark",
        "jump kind",
    )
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
    jumps: Annotated[tuple[Jumps, ...], BeforeValidator(_listed), Field(max_length=_MAX_JUMPS)] = ()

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
        by_state: dict[str, Iterable[str]] = {"drift": self.drift, "diffusion": self.diffusion}
        by_state |= {f"jumps[{i}].size": own.size for i, own in enumerate(self.jumps)}
        for table, names in by_state.items():
            for name in names:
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
        return replace(super().facts(), not_positive=not_positive | self._jumping)

    @property
    def _jumping(self) -> frozenset[str]:
        """The states that have jumps, which may take them anywhere."""
        return frozenset(name for own in self.jumps for name in own.size)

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
        clocks = _clocks(sde, self._jumping) if needs.scheduled else {}
        if isinstance(self.rate, str):
            shift = parameter("model.rate") if "model.rate" in needs.differentiated else ZERO
            sde = _with_short_rate(sde, parse(self.rate, "model.rate", names, functions) + shift)
        if needs.scheduled:
            sde = sde.rewritten(lambda x: at_midstep(substitute(x, clocks)))
        dynamics = apply_scheme(needs.scheme, sde)
        named = {name: clocks.get(x, dynamics.states[name]) for name, x in states.items()}
        dynamics = replace(dynamics, states=named, functions=own)
        return with_jumps(dynamics, [self._process(i, dynamics) for i in range(len(self.jumps))])

    def _process(self, i: int, dynamics: Dynamics) -> StateJumps:
        table: Any = self.jumps[i]
        key, functions = f"model.jumps[{i}]", FUNCTIONS | dict(dynamics.functions)
        names = {
            "t": TIME,
            "normal": NORMAL,
            "uniform": UNIFORM,
            **dynamics.states,
            **dynamics.parameters,
        }
        rate = (
            parse(table.rate, f"{key}.rate", names, functions)
            if isinstance(table.rate, str)
            else table.rate
        )
        if any(x.op == "symbol" for x in walk([rate])):
            raise Refused(
                f"{key}.rate may read only parameters. For a rate that varies, give a bound on it, and "
                "multiply the size by (uniform < rate / bound)."
            )
        sizes = {x: parse(text, f"{key}.size.{x}", names, functions) for x, text in table.size.items()}
        return StateJumps(
            rate, dynamics.coordinates, tuple(sizes.get(x.data, ZERO) for x in dynamics.coordinates)
        )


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


def _clocks(sde: Sde, jumping: frozenset[str]) -> dict[Expr, Expr]:
    """The states that only tell the time, as formulas in it, so that conditions on them are found."""
    return {
        x: start + drift * TIME
        for x, start, drift, row in zip(sde.states, sde.initial, sde.drift, sde.diffusion, strict=True)
        if x.data not in jumping
        and set(row) == {ZERO}
        and drift is not ZERO
        and not depends([drift], (TIME, *sde.states))
    }
