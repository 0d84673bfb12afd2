"""Options that may be exercised before maturity."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from workers.finance.payoffs.base import Dates, Option, Strike
from workers.schema.values import Count


class EarlyExercise(Option):
    """The keys that such options share. Their outputs follow a policy: see finance/exercise."""

    strike: Strike
    upper_bound: bool = False
    training_paths: Annotated[Count, Field(ge=4096, le=2**22)] | None = None


class American(EarlyExercise):
    described_as: ClassVar[str] = "an american payoff"

    kind: Literal["american"]


class Bermudan(EarlyExercise):
    described_as: ClassVar[str] = "a bermudan payoff"

    kind: Literal["bermudan"]
    exercise_dates: Dates

    @property
    def dates(self) -> Any:
        return self.exercise_dates

    @model_validator(mode="after")
    def _dates_in_order(self) -> Self:
        self.check_dates("exercise_dates", self.exercise_dates)
        return self
