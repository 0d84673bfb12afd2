"""The types of the values in a campaign file, for the fields of its tables."""

from __future__ import annotations

import datetime
import math
import re
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
)

from workers.schema.text import read_number


def _read_count(value: Any) -> int:
    number = read_number(value, percent=False)
    if number != math.floor(number):
        raise ValueError(f"must be a whole number, not {value!r}.")
    if isinstance(number, float) and abs(number) > 2**53:
        raise ValueError(f"is {value!r}, which has lost its last digits. Write all of them.")
    return int(number)


def either(one: Any, several: Any, kind: type | tuple[type, ...] = (list, tuple)) -> Any:
    """The type of a key that takes a single value, or a list (or other `kind`) of them."""
    return Annotated[
        Annotated[one, Tag("<one>")] | Annotated[several, Tag("<several>")],
        Discriminator(lambda value: "<several>" if isinstance(value, kind) else "<one>"),
    ]


def read_first(kind: Any, reader: BeforeValidator) -> Any:
    """Such a type, for a value that has been through `reader`."""
    return Annotated[kind, reader]


Number = Annotated[float, BeforeValidator(lambda value: read_number(value, percent=False))]
Rate = Annotated[float, BeforeValidator(lambda value: read_number(value))]
"""A number that may be written as a percentage."""
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Rate, Field(ge=0)]
Correlation = Annotated[Rate, Field(ge=-1, le=1)]
Count = Annotated[int, BeforeValidator(_read_count)]


def _read_formula(value: Any) -> str:
    if isinstance(value, list | tuple | dict):
        raise ValueError("must be one formula, in quotes")
    return value if isinstance(value, str) else repr(read_number(value))


Formula = Annotated[str, BeforeValidator(_read_formula)]


_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def _read_duration(value: Any) -> Any:
    if isinstance(value, datetime.time):  # TOML reads a bare 01:30:00 as a time of day
        value = value.isoformat()
    if not isinstance(value, str):
        return read_number(value)
    text = value.strip().lower()
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        text = "{}h{}m{}s".format(*clock.groups())
    part = r"(\d+\.?\d*|\.\d+)\s*(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:ours?)?|d(?:ays?)?)\s*"
    if len(text) < 100 and re.fullmatch(f"(?:{part})+", text):
        return sum(float(count) * _UNITS[unit[0]] for count, unit in re.findall(part, text))
    try:
        return read_number(text, percent=False)
    except ValueError:
        raise ValueError(f'must be a time such as "90s", "55m" or "1h30m", not {value!r}.') from None


Duration = Annotated[float, BeforeValidator(_read_duration), Field(gt=0)]
"""A time in seconds, which may be written as "90s", "1h30m" or 01:30:00."""


def _read_bytes(value: Any) -> int:
    size = re.fullmatch(r"(\d{1,20}\.?\d*|\.\d+)\s*([kmgt])(i?)b?", str(value).strip().lower())
    if size:
        number = float(size[1]) * (1024 if size[3] else 1000) ** ("kmgt".index(size[2]) + 1)
    else:
        try:
            number = read_number(value, percent=False)
        except ValueError:
            number = 0
    if not 1e6 <= number <= 1e15:
        raise ValueError(f'must be a size from 1MB to 1000TB, such as "4GB", not {value!r:.60}.')
    return round(float(number))


Bytes = Annotated[int, BeforeValidator(_read_bytes)]
"""An amount of memory, which may be written as "500MB" or "4 GiB"."""
