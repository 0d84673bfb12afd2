"""What every table of a campaign file shares: its kinds of value, and its view as symbols."""

from __future__ import annotations

import difflib
import math
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from workers.symbolic.expression import parameter

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(%?)")


class BadKey(ValueError):
    """A problem with one key of a table, worded to follow the key's name."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, 1)
    return f"Did you mean {close[0]}?" if close else f"Use one of {', '.join(choices)}."


def plain_word(text: str) -> str:
    """A key or a choice, whatever its letter case and spacing."""
    return re.sub(r"[\s-]+", "_", text.strip().lower())


def read_number(value: Any, percent: bool = True) -> Any:
    """A finite number from itself or from text. A percentage has the bits of its decimal."""
    if isinstance(value, str):
        match = _NUMBER.fullmatch(value.strip().replace("\N{MINUS SIGN}", "-"))
        if not match:
            advice = " Write a decimal point and no separators." if "," in value else ""
            raise ValueError(f"must be a number, not {value!r}.{advice}")
        if match[2] and not percent:
            raise ValueError(f"is {value!r}, but a percentage of what? Write the number itself.")
        exact = Decimal(match[1]).scaleb(-2 if match[2] else 0)
        value = int(exact) if match[0].lstrip("+-").isdigit() else float(exact)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, not {value!r}.")
    if not -1e308 < value < 1e308:  # type: ignore[operator]
        raise ValueError(f"must be a finite number, not {value!r}.")
    return value


def _read_count(value: Any) -> int:
    number = read_number(value, percent=False)
    if number != math.floor(number):
        raise ValueError(f"must be a whole number, not {value!r}.")
    return int(number)


def either(one: Any, several: Any, kind: type | tuple[type, ...] = (list, tuple)) -> Any:
    """The type of a key that takes a single value, or a list (or other `kind`) of them."""
    return Annotated[
        Annotated[one, Tag("<one>")] | Annotated[several, Tag("<several>")],
        Discriminator(lambda value: "<several>" if isinstance(value, kind) else "<one>"),
    ]


Number = Annotated[float, BeforeValidator(lambda value: read_number(value, percent=False))]
Rate = Annotated[float, BeforeValidator(lambda value: read_number(value))]
"""A number that may be written as a percentage."""
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Rate, Field(ge=0)]
Correlation = Annotated[Rate, Field(ge=-1, le=1)]
Count = Annotated[int, BeforeValidator(_read_count)]
Formula = Annotated[str, BeforeValidator(lambda v: v if isinstance(v, str) else repr(read_number(v)))]


class Table(BaseModel):
    """A table of a campaign file. Keys and choices may come in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    described_as: ClassVar[str] = "this table"
    vanishing: ClassVar[tuple[str, ...]] = ()
    """Keys that stay a literal 0 in the view as symbols, so that their terms drop out."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        fields, table = cls.model_fields, {}
        for written, value in given.items():
            key = written if written in fields else plain_word(str(written))
            if key not in fields:
                raise BadKey(written, f"is not a key of {cls.described_as}. {suggestion(key, fields)}")
            if key in table:
                raise BadKey(key, "is given twice. Remove one.")
            annotation = fields[key].annotation
            if isinstance(value, str) and Literal in map(
                get_origin, (annotation, *get_args(annotation))
            ):
                value = plain_word(value)
            table[key] = value
        return table


T = TypeVar("T", bound=Table)


def _map_numbers(value: Any, name: str, convert: Callable[[str, float], Any]) -> Any:
    if isinstance(value, float):
        return convert(name, value)
    if isinstance(value, tuple):
        return tuple(_map_numbers(x, f"{name}[{i}]", convert) for i, x in enumerate(value))
    if isinstance(value, dict):
        return {key: _map_numbers(x, f"{name}.{key}", convert) for key, x in value.items()}
    return value


def _mapped(table: Table, prefix: str, keep: Iterable[str], convert: Any) -> dict[str, Any]:
    return {
        key: value
        if key in table.vanishing and not value and f"{prefix}.{key}" not in keep
        else _map_numbers(value, f"{prefix}.{key}", convert)
        for key, value in table.__dict__.items()
    }


def split(table: Table, prefix: str, keep: Iterable[str] = ()) -> tuple[Hashable, dict[str, float]]:
    """All that shapes a kernel, and the real numbers that are its arguments, by dotted key."""
    values: dict[str, float] = {}

    def take(name: str, number: float) -> str:
        values[name] = number
        return name

    return repr(_mapped(table, prefix, keep, take)), values


def with_number(table: T, prefix: str, key: str, number: float) -> T:
    """A copy with one number changed, checked afresh."""
    mirror = re.sub(r"(\[\d+\])(\[\d+\])$", r"\2\1", key)  # a matrix stays symmetric
    changed = _mapped(table, prefix, [key], lambda name, x: number if name in (key, mirror) else x)
    return type(table).model_validate(changed)


def symbolic(table: T, prefix: str, keep: Iterable[str] = ()) -> T:
    """A copy with a parameter in place of each real number: code that reads it cannot bake one in."""
    return table.model_copy(update=_mapped(table, prefix, keep, lambda name, _: parameter(name)))
