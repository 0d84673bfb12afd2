"""A job: all that decides the samples of one run. It travels to workers as JSON."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from workers.finance.models import MODELS
from workers.finance.models.base import Model
from workers.finance.payoffs import PAYOFFS
from workers.finance.payoffs.base import Payoff
from workers.finance.problem import Problem
from workers.schema.dates import Date, counted_from, read_date
from workers.schema.method import Greeks, Method
from workers.schema.table import BadKey, Table
from workers.schema.text import canonical_word, read_number, suggestion
from workers.schema.values import Count, Formula
from workers.solver.inputs import CopulaTable, InputTables
from workers.solver.table import SolverTable
from workers.user_code.table import CodeTable, SamplerTable

MAX_STATISTICS = 200


def _by_kind(classes: tuple[type[Table], ...]) -> BeforeValidator:
    """A validator that reads a table as the class which its `kind` names."""
    kinds = {kind: c for c in classes for kind in get_args(c.model_fields["kind"].annotation)}

    def choose(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        kind = next((v for k, v in table.items() if canonical_word(str(k)) == "kind"), None)
        if kind is None:
            raise BadKey("kind", f"is missing. Use one of {', '.join(kinds)}.")
        if canonical_word(str(kind)) not in kinds:
            raise BadKey("kind", f"cannot be {kind!r}. {suggestion(str(kind), kinds)}")
        return kinds[canonical_word(kind)].model_validate(table)

    return BeforeValidator(choose)


def _read_most_kept(value: Any) -> bool | int:
    if (word := str(value).strip().lower()) in ("true", "false"):
        return word == "true"
    with contextlib.suppress(ValueError):
        if (number := read_number(value, percent=False)) >= 0 and number == int(number):
            return int(number)
    raise ValueError(f"must be true, false, or the most to keep on each level, not {value!r:.60}.")


class Job(Table):
    described_as: ClassVar[str] = "a campaign"

    seed: Annotated[Count, Field(ge=0, lt=2**64)] = 0
    today: Date | None = None
    model: Annotated[SerializeAsAny[Model], _by_kind(MODELS)] | None = None
    payoff: Annotated[SerializeAsAny[Payoff], _by_kind(PAYOFFS)] | None = None
    sampler: SamplerTable | None = None
    solver: SolverTable | None = None
    inputs: InputTables = Field(default={})
    copula: CopulaTable | None = None
    method: Method = Field(default=Method())
    greeks: Greeks | None = None
    statistics: Annotated[dict[str, Formula], Field(max_length=MAX_STATISTICS)] = Field(default={})
    keep_samples: Annotated[bool | int, BeforeValidator(_read_most_kept)] = False

    @model_validator(mode="wrap")
    @classmethod
    def _with_dates_from_today(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        today = given.get("today") if isinstance(given, Mapping) else None
        try:
            day = None if today is None else read_date(today)
        except ValueError as error:
            raise BadKey("today", str(error)) from None
        with counted_from(day):
            return validate(given)

    @model_validator(mode="after")
    def _one_source_of_samples(self) -> Self:
        if self.sampler and self.solver:
            raise BadKey("solver", "and [sampler] cannot both be given. Remove one.")
        for key in ("inputs", "copula"):
            if getattr(self, key) and not self.solver:
                own = " A [sampler] draws its own from rng." if self.sampler else ""
                raise BadKey(key, f"is for a [solver].{own} Remove it, or add that table.")
        if self.solver and not self.inputs:
            raise BadKey(
                "inputs",
                'is missing. Say what is random, as in load = {distribution = "norm"}. Code that '
                "draws its own random numbers is a [sampler].",
            )
        for key in ("model", "payoff"):
            if self.user_code and getattr(self, key):
                raise BadKey(key, f"and [{self.user_code.name}] cannot both be given. Remove one.")
            if not self.user_code and not getattr(self, key):
                raise BadKey(key, "is missing. Give [model] and [payoff], or [sampler], or [solver].")
        return self

    @property
    def user_code(self) -> CodeTable | None:
        return self.sampler or self.solver

    @property
    def most_kept(self) -> int:
        """The index below which each level's samples are kept."""
        return 2**63 if self.keep_samples is True else int(self.keep_samples)

    @property
    def problem(self) -> Problem:
        """The job as the built-in sampler takes it. Only one without user's code has it."""
        assert self.model and self.payoff
        ladders = {key: np.array(rungs) for key, rungs in self.payoff.ladders.items()}
        payoff = self.payoff.on_first_rungs()
        return Problem(
            self.seed, self.model, payoff, self.method, self.greeks, self.statistics, ladders=ladders
        )
