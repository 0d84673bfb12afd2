"""The value in a cell of a CSV file. A problem is a ValueError, worded to follow the key."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection
from typing import Any

from campaign.definition.keys import PASSED_ON, in_code_tables
from campaign.definition.python_values import as_toml_values
from workers.schema.dates import is_date, orders_shown, read_date
from workers.schema.text import ascii_digits, read_list, read_number, unquoted

_OTHER = {".": ",", ",": "."}
_TEXT_KEYS = (*in_code_tables("python", "command", "files"), "solver.umbridge", "solver.model")
_DATE_IN_A_CELL = re.compile(r"\b\d\d?[-/]\d\d?[-/]\d+")
_TABLES = re.compile(r"\[?\s*\{.*=.*\}\s*,?\s*\]?", re.DOTALL)
_ZEROS = re.compile(r"0\d+")


def _pattern(mark: str) -> re.Pattern[str]:
    """Matches a number with this decimal mark, and perhaps with its thousands set apart."""
    whole = rf"[1-9]\d{{0,2}}(?P<gap>[{_OTHER[mark]}\s'\u2019])\d{{3}}(?:(?P=gap)\d{{3}})*|\d*"
    return re.compile(
        rf"(?=[-+]?[{mark}]?\d)(?P<whole>[-+]?(?:{whole}))(?P<part>[{mark}]\d*)?"
        r"(?P<rest>(?:[eE][-+]?\d{1,4})?\s*%?)"
    )


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}


def _readings(text: str) -> dict[str, str]:
    """The number in plain form, for each decimal mark with which the text is one."""
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(ascii_digits(text)):
            whole = match["whole"].replace(match["gap"] or "_", "")
            found[mark] = whole + (match["part"] or "").replace(",", ".") + match["rest"]
    return found


def is_number(text: str) -> bool:
    """Whether it is one with either decimal mark."""
    return bool(_readings(text))


class Notation:
    """How a file writes numbers and dates, as far as its cells show it beyond doubt."""

    def __init__(self, cells: Collection[str], separator: str) -> None:
        self._is_standard = separator in (",", "")
        self._orders = orders_shown(date for text in cells for date in _DATE_IN_A_CELL.findall(text))
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        for text in cells:
            if len(readings := _readings(text)) == 1:
                (mark,) = readings
                self._decimal.add(mark)
                if _OTHER[mark] in text:
                    self._grouping.add(_OTHER[mark])

    def number(self, text: str) -> str | None:
        """The cell's number in plain form, or None if it is no number. Refuses an ambiguous one."""
        readings = _readings(text)
        if list(readings) == [","] and self._is_standard and "." in self._decimal:
            raise ValueError(
                f"is {text!r}, but other cells have decimal points. Write a point, or put a list "
                "in square brackets."
            )
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        mark = "." if "." in text else ","
        if self._decimal == {mark} or (mark == "." and self._is_standard and not self._decimal):
            return readings[mark]
        if self._decimal == {_OTHER[mark]} and mark in self._grouping:
            return readings[_OTHER[mark]]
        longer = re.sub(r"[.,]\d+", r"\g<0>0", text)
        raise ValueError(
            f"is {text!r}, which is ambiguous: the {'point' if mark == '.' else 'comma'} may mark "
            f"decimals or thousands. Write {longer} or {readings[_OTHER[mark]]}."
        )

    def date(self, text: str) -> str:
        """The cell's date in ISO form. Refuses an ambiguous one."""
        return read_date(text, self._orders).isoformat()

    def _item(self, text: str, has_type: bool) -> Any:
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if (number := self.number(text)) is None:
            return self.date(text) if has_type and is_date(text) else text
        # Whether a percentage makes sense is for the key to say, if it is one of ours.
        return number if has_type and "%" in number else read_number(number)

    def value(self, text: str, key: str, example: Any) -> Any:
        """The value of a cell in the column `key`.

        `example` is the campaign file's value, which is all that gives a user's parameter a type.
        """
        has_type = not key.startswith(PASSED_ON)
        bare = unquoted(text)
        meant_as_text = isinstance(example, str) or (example is None and bare != text)
        if meant_as_text and not has_type:
            return bare
        if key.startswith(("model.", "payoff.")) and _TABLES.fullmatch(bare):
            return _as_toml(bare, key)
        if bare.startswith("[") and bare.endswith("]"):
            return self._list(bare, key, has_type)
        if key in _TEXT_KEYS:
            return bare
        value = self._item(bare, has_type)
        if has_type:
            return value
        if example is None and _ZEROS.fullmatch(bare):
            raise ValueError(
                f"is {text!r}, which may be a number or text. Give it a value in the campaign "
                "file to show which."
            )
        if example is not None and kind_of(value) != kind_of(example):
            raise ValueError(f"must be {kind_of(example)}, as in the campaign file, not {text!r:.60}.")
        return like(value, example)

    def _list(self, text: str, key: str, has_type: bool) -> list[Any]:
        if key in _TEXT_KEYS:
            return read_list(text)
        if ";" in text:
            return read_list(text, lambda item: self._item(item, has_type), ";")
        if "," in self._decimal and re.search(r"\d,\d", text):
            raise ValueError(
                f"is {text!r:.60}, in a file with decimal commas. Put semicolons between its items."
            )
        return read_list(text, lambda item: (self if is_date(item) else _POINTS)._item(item, has_type))


_POINTS = Notation((), ",")


def _as_toml(text: str, key: str) -> Any:
    """A table, or a list of them, as it would be written in a campaign file."""
    try:
        return as_toml_values(tomllib.loads(f"value = {text}")["value"], "this row", key)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"must be written as in a campaign file, but: {error!s:.100}.") from None


def kind_of(value: Any) -> str:
    names = {bool: "true or false", str: "text", list: "a list", dict: "a table"}
    return names.get(type(value), "a number")


def like(value: Any, example: Any) -> Any:
    """A number in the type of the example, since a spreadsheet does not keep 2 and 2.0 apart."""
    if type(example) is float and type(value) is int:
        return float(value)
    if type(example) is int and type(value) is float and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    return value
