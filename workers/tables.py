"""What every table of a campaign file shares: its kinds of value, and its view as symbols."""

from __future__ import annotations

import difflib
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, TypeVar, Union, get_args, get_origin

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

MAX_DEPTH = 32
"""Of lists and tables within each other."""
DECIMAL_COMMAS = re.compile(r"\[ *-?\d+,\d+(?:, +-?\d+,\d+)+ *\]")
"""A list such as [0,1, 0,2], which is four numbers to TOML and two to its writer."""

_NUMBER = re.compile(r"([+-]?(?:\d{1,400}(?:\.\d*)?|\.\d+))(?:[eE]([+-]?\d{1,4}))?\s*(%?)")
_UNSEEN = "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"
_DIGITS = {0x2212: "-", 0x2013: "-", **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}}
_QUOTED = r"""(?:"[^"]*"|'[^']*'|[\u201c\u201e][^\u201c\u201d]*[\u201c\u201d]|\u2018[^\u2019]*\u2019)"""


class BadKey(ValueError):
    """A problem with one key of a table, worded to follow the key's name."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = [c for c in choices if c.lower() == word.lower() and c != word]
    close = close or difflib.get_close_matches(word[:200], choices, 1)
    return f"Did you mean {close[0]}?" if close else f"Use one of {', '.join(choices)}."


def trimmed(text: str) -> str:
    """Without the spaces and invisible marks that copying leaves at its ends."""
    return text.strip().strip(_UNSEEN).strip()


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text


def plain_word(text: str) -> str:
    """A key or a choice, whatever its letter case and spacing."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", trimmed(text)).lower())


def plain_digits(text: str) -> str:
    """Full-width digits and typeset minus signs as plain ones. NFKC would make 102 of ten squared."""
    return trimmed(text).translate(_DIGITS)


def read_number(value: Any, percent: bool = True) -> Any:
    """A finite number from itself or from text. A percentage has the bits of its decimal."""
    if isinstance(value, str):
        match = _NUMBER.fullmatch(plain_digits(value))
        if not match:
            advice = " Write a decimal point and no separators." if "," in value else ""
            raise ValueError(f"must be a number, not {value!r:.60}.{advice}")
        digits, exponent, sign = match.groups()
        if sign and not percent:
            raise ValueError(f"is {value!r}, but a percentage of what? Write the number itself.")
        if exponent or sign or "." in digits:
            value = float(f"{digits}e{int(exponent or 0) - 2 * bool(sign)}")
        else:
            value = int(digits)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, not {value!r:.60}.")
    if not -1e308 < value < 1e308:  # type: ignore[operator]
        raise ValueError(f"must be a finite number, not {value!r:.60}.")
    return value


def read_list(text: str, read: Callable[[str], Any] = str, separator: str = ",") -> list[Any]:
    """A list in square brackets, from text. `read` is given each item that is not in quotes."""
    if DECIMAL_COMMAS.search(text):
        raise ValueError(f"is {text!r:.60}, which may hold decimal commas. Write decimal points.")
    broken = ValueError(f"must be a list such as [1, 2], not {text!r:.60}.")
    open_lists: list[list[Any]] = [[]]
    item, calls, closed = "", 0, False
    for token in re.findall(rf"{_QUOTED}|[\s\S]", trimmed(text)):
        calls += (token == "(") - (token == ")")  # a formula's own commas
        if calls or token not in ("[", "]", separator):
            item += token
            continue
        word, item = trimmed(item), ""
        if token == "[":
            if word or closed or len(open_lists) > MAX_DEPTH:
                raise broken
            open_lists.append([])
            continue
        if len(open_lists) == 1 or (word and closed) or not (word or closed or token == "]"):
            raise broken
        if word:
            open_lists[-1].append(read(word) if unquoted(word) == word else unquoted(word))
        if closed := token == "]":
            finished = open_lists.pop()
            open_lists[-1].append(finished)
    if item or len(open_lists) > 1 or not closed:
        raise broken
    return open_lists[0][0]  # type: ignore[no-any-return]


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


Number = Annotated[float, BeforeValidator(lambda value: read_number(value, percent=False))]
Rate = Annotated[float, BeforeValidator(lambda value: read_number(value))]
"""A number that may be written as a percentage."""
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Rate, Field(ge=0)]
Correlation = Annotated[Rate, Field(ge=-1, le=1)]
Count = Annotated[int, BeforeValidator(_read_count)]
Formula = Annotated[str, BeforeValidator(lambda v: v if isinstance(v, str) else repr(read_number(v)))]


_NAMES = tuple[str, ...]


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
            try:
                table[key] = _from_text(value, _forms(cls, key)) if isinstance(value, str) else value
            except ValueError as error:
                raise BadKey(key, str(error)) from None
        return table


@functools.cache
def _forms(table: type[Table], key: str) -> frozenset[Any]:
    """The kinds of value that a key takes, such as tuple, bool or Literal."""

    def within(annotation: Any) -> set[Any]:
        origin = get_origin(annotation) or annotation
        if origin is Annotated:
            return within(get_args(annotation)[0])
        if origin in (Union, UnionType):
            return set().union(*map(within, get_args(annotation)))
        return {origin, annotation} if annotation == _NAMES else {origin}

    return frozenset(within(table.model_fields[key].annotation))


def _from_text(text: str, forms: frozenset[Any]) -> Any:
    if tuple in forms and trimmed(text).startswith("["):
        return read_list(text)
    if _NAMES in forms:
        return [trimmed(text)]
    return plain_word(text) if forms & {Literal, bool} else text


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
