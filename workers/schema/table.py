"""What every table of a campaign file shares: its kinds of value, and its view as symbols."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    model_validator,
)

from workers.schema.text import canonical_word, read_list, suggestion, trimmed


class BadKey(ValueError):
    """A problem with one key of a table, worded to follow the key's name."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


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
        fields = cls.model_fields
        table = {}
        for written, value in given.items():
            key = written if written in fields else canonical_word(str(written))
            if key not in fields:
                raise BadKey(written, f"is not a key of {cls.described_as}. {suggestion(key, fields)}")
            if key in table:
                raise BadKey(key, "is given twice. Remove one.")
            try:
                table[key] = _from_text(value, _forms(cls, key)) if isinstance(value, str) else value
            except ValueError as error:
                raise BadKey(key, str(error)) from None
        return table


class Inner(Table):
    """A table within a model or a payoff whose real numbers are parameters, as theirs are."""


class Data(Table):
    """A table within a model or a payoff whose numbers a kernel reads from arrays, of any length."""

    def as_read(self, key: str) -> tuple[Hashable, dict[str, Any]]:
        """What stands for it in the view as symbols, and the numbers and arrays that this reads."""
        raise NotImplementedError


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
    """Read text as a list or a choice if the key takes one, and otherwise leave it as it is."""
    if tuple in forms and trimmed(text).startswith("["):
        return read_list(text)
    if _NAMES in forms:
        return [trimmed(text)]
    return canonical_word(text) if forms & {Literal, bool} else text
