"""One run as the user states it: a job, a target and a budget."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationError, model_validator

from campaign.definition.keys import in_code_tables, pairs, without
from campaign.errors import InputError
from workers.job import Job
from workers.schema.method import MAX_LEVEL
from workers.schema.table import BadKey, Table
from workers.schema.text import suggestion
from workers.schema.values import Count, Duration, Number, Positive, Rate, either
from workers.solver.table import SolverTable
from workers.user_code.table import SamplerTable

GOAL_KEYS = ("rmse", "relative_rmse", "budget")
FREE_KEYS = (
    *GOAL_KEYS,
    "quantity",
    "statistics",
    "keep_samples",
    "method.norm",
    "method.estimator",
    *(f"sampler.{key}" for key in SamplerTable.adjustable),
    *(f"solver.{key}" for key in SolverTable.adjustable),
)
"""The keys that change no sample, and so may change when a store carries on."""
_WITHIN_FREE_KEYS = tuple(f"{key}." for key in FREE_KEYS)
_UNTYPED = (*in_code_tables("parameters."), "inputs.")
_Share = Annotated[Rate, Field(gt=0)]
_EXPECTED = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:g}",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
    "dict_type": "a table",
    "model_type": "a table",
    "too_short": "at least {min_length} long",
    "too_long": "at most {max_length} long",
}


def _by_output(number: Any) -> Any:
    """The type of a target: one number, or a table of them by output."""
    return either(number, Annotated[dict[str, number], Field(min_length=1)], dict)


class Budget(Table):
    described_as: ClassVar[str] = "[budget]"

    max_level: Annotated[Count, Field(ge=0, le=MAX_LEVEL)] | None = None
    max_cost: Positive | None = None
    max_time: Duration | None = None


class Spec(Job):
    rmse: _by_output(Positive) | None = None  # type: ignore[valid-type]
    relative_rmse: _by_output(_Share) | None = None  # type: ignore[valid-type]
    budget: Budget = Field(default=Budget())
    quantity: Number | None = None

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if not self.has_target:
            self._check_spending()
        if self.rmse is not None and self.relative_rmse is not None:
            tables = isinstance(self.rmse, dict) and isinstance(self.relative_rmse, dict)
            if not tables or self.rmse.keys() & self.relative_rmse.keys():
                raise BadKey("rmse", "and relative_rmse cannot both hold for an output. Remove one.")
        level, most = self.method.level, self.budget.max_level
        if level is not None and most is not None and level > most:
            raise BadKey("method.level", "is above budget.max_level. Change one of them.")
        code = self.user_code
        if (
            code
            and (fixed := code.level_count)
            and level is None
            and most is not None
            and most < fixed - 1
        ):
            raise BadKey(
                "budget.max_level",
                f"leaves out level {fixed - 1}, which {code.name}.levels makes the truth. Remove it, "
                f"or lower {code.name}.levels.",
            )
        return self

    @property
    def has_target(self) -> bool:
        return self.rmse is not None or self.relative_rmse is not None

    def _check_spending(self) -> None:
        if self.budget.max_cost is None and self.budget.max_time is None:
            raise BadKey(
                "rmse",
                "is missing. Give a target error, as rmse or as relative_rmse, or a budget.max_cost or "
                "budget.max_time to spend.",
            )
        if self.method.calibration or self.method.planner != "adaptive":
            option = "calibration" if self.method.calibration else "planner"
            raise BadKey(
                "rmse", f"is missing, and method.{option} works only towards a target. Add one."
            )

    def as_data(self) -> dict[str, Any]:
        """The run as JSON data, without defaults, so that a key added later changes nothing stored."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def value_at(self, key: str) -> Any:
        """The value of a dotted key. A whole table comes without its defaults."""
        head, *rest = key.split(".")
        own = getattr(self, head, None)
        if isinstance(own, Table) and not rest:
            return own.model_dump(mode="json", exclude_defaults=True)
        value: Any = self.model_dump(mode="json", include={head})[head]
        for part in rest:
            value = value[part]
        return value


def job_of(data: Mapping[str, Any]) -> dict[str, Any]:
    """A run's data without its target, its budget and its quantity."""
    return without(data, *GOAL_KEYS, "quantity")


def identity(data: Mapping[str, Any]) -> dict[str, Any]:
    """All that decides a run's samples, by dotted key."""
    found = {
        key: _whole(value) if key.startswith(_UNTYPED) else value
        for key, value in flatten(data).items()
        if not f"{key}.".startswith(_WITHIN_FREE_KEYS)
    }
    for table, key in (("model", "initial"), ("payoff", "value")):  # where order matters
        if isinstance(names := data.get(table, {}).get(key), dict) and len(names) > 1:
            found[f"the order of {table}.{key}"] = list(names)
    if isinstance(levels := data.get("solver", {}).get("levels"), list):  # a count is free to change
        found["solver.levels"] = [{key: _whole(x) for key, x in own.items()} for own in levels]
    if len(data.get("inputs", ())) > 1:
        found["the order of inputs"] = list(data["inputs"])
    return found


def _whole(value: Any) -> Any:
    """A whole float as an int, since 2.0 is the same parameter as 2."""
    if isinstance(value, list):
        return list(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    return dict(pairs(table, prefix))


def validate(tables: Mapping[str, Any], where: str) -> Spec:
    try:
        return Spec.model_validate(tables)
    except ValidationError as error:
        raise InputError(f"{where}: {explain(error)}") from None


def explain(error: ValidationError) -> str:
    """The first problem, as a sentence that starts with its dotted key."""
    first = error.errors()[0]
    parts = [p for p in first["loc"] if not str(p).startswith("<") and p != "[key]"]
    context, given = first.get("ctx", {}), first["input"]
    cause = context.get("error")
    if isinstance(cause, BadKey):
        parts.append(cause.key)
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).lstrip(".")
    if cause is not None:
        return f"{key} {cause}"
    if first["type"] == "missing":
        return f"{key} is missing. Add it."
    if first["type"] == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{key} cannot be {given!r:.60}. {suggestion(str(given), choices)}"
    if first["type"] in _EXPECTED:
        return f"{key} must be {_EXPECTED[first['type']].format(**context)}, not {given!r:.60}."
    return f"{key}: {first['msg']}."
