"""Python objects as the tables, lists, numbers and text that TOML would give."""

from __future__ import annotations

import datetime
import decimal
import enum
import math
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from campaign.definition.keys import PYTHON_KEYS, in_code_tables
from campaign.definition.sweep import MAX_RUNS
from campaign.errors import InputError
from workers.schema.text import MAX_DEPTH, canonical_word

MAX_VALUES = 5_000_000
_YEAR = datetime.timedelta(days=365)
_IN_YEARS = re.compile(r"((sweep|scenarios)\.)?(model|payoff)\.")
"""The keys under which a length of time means years. Under the others it means seconds."""
_DATES = re.compile(r"payoff\.(fixings|exercise_dates|events\.times)$")
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


def _would_be_a_count(key: str, lists: int) -> bool:
    """Whether a number here, within so many lists, is read as a count of dates."""
    word = canonical_word(key)
    return bool(_DATES.search(word)) and lists == (1 if word.startswith("sweep.") else 0)


class _Converter:
    def __init__(self, where: str) -> None:
        self._where, self._left = where, MAX_VALUES

    def _refuse(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._where}: {key or 'it':.80} {problem}")

    def _spend(self, key: str, count: int) -> None:
        """Counts values against the limits on one list and on the whole campaign."""
        if count > MAX_RUNS:
            raise self._refuse(
                key, f"is longer than the limit of {MAX_RUNS:,} runs or values. Split the campaign."
            )
        self._left -= count
        if self._left < 0:
            raise self._refuse(key, f"passes the limit of {MAX_VALUES:,} values. Split the campaign.")

    def convert(self, value: Any, key: str, depth: int, lists: int = 0) -> Any:
        """`lists` counts those that the value is within, since the last table."""
        if depth > MAX_DEPTH:
            raise self._refuse(key, f"is nested deeper than the limit of {MAX_DEPTH}. Flatten it.")
        if callable(value) and canonical_word(key) in PYTHON_KEYS:
            return value
        if isinstance(value, Mapping):
            self._spend(key, len(value))
            if odd := [name for name in value if not isinstance(name, str) or _NOT_TEXT.search(name)]:
                raise self._refuse(key, f"has the key {odd[0]!r:.40}. Keys must be text.")
            return {
                str(name): self.convert(x, f"{key}.{name}" if key else name, depth + 1)
                for name, x in value.items()
            }
        if isinstance(value, list | tuple | range):
            self._spend(key, len(value[: MAX_RUNS + 1] if isinstance(value, range) else value))
            return [self.convert(x, key, depth + 1, lists + 1) for x in value]
        if hasattr(type(value), "__array__") and not hasattr(value, "columns"):
            array = np.asanyarray(value)
            if (size := math.prod(n or 1 for n in array.shape)) > MAX_RUNS:
                self._spend(key, size)
            if array.dtype.kind == "m":
                return self.convert(self._durations(array, key), key, depth + 1, lists)
            if array.dtype.kind == "M" and not np.isnat(array).any():
                return self.convert(array.astype("datetime64[s]").tolist(), key, depth + 1, lists)
            if array.dtype.kind in "biufUO":
                wide = array.astype(float) if array.dtype.kind == "f" else array
                return self.convert(wide.tolist(), key, depth + 1, lists)
        if isinstance(value, datetime.timedelta) and _would_be_a_count(key, lists):
            raise self._refuse(key, "is a count or a list of times. Put this one time in a list.")
        return self._single(value.value if isinstance(value, enum.Enum) else value, key)

    def _durations(self, array: np.ndarray, key: str) -> Any:
        """NumPy's lengths of time as Python's."""
        if np.isnat(array).any() or np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            raise self._refuse(key, "must be a length of time in weeks, days or a shorter unit.")
        return array.astype("timedelta64[us]").tolist()

    def _single(self, value: Any, key: str) -> Any:
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str | os.PathLike):
            text = os.fsdecode(value)
            if _NOT_TEXT.search(text) and key != "scenarios":  # a path is the system's to judge
                raise self._refuse(key, f"must be Unicode text, not {text!r:.60}.")
            return text
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, datetime.timedelta):
            return value / _YEAR if _IN_YEARS.match(canonical_word(key)) else value.total_seconds()
        if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, np.generic):
            try:
                if math.isfinite(number := float(value)):
                    return int(value) if isinstance(value, int) else number
            except (OverflowError, ValueError):
                number = math.inf
            remedy = " For no bound, give a large one." if key.startswith("inputs.") else ""
            raise self._refuse(key, f"must be a finite number, not {number}.{remedy}")
        advice = "Give a number, text, a list or a table."
        if hasattr(value, "columns"):
            advice = 'Give a list of tables, such as its to_dict("records").'
        elif callable(value):
            advice = (
                "Only sampler.python takes one, or solver.python, and to vary that, give each as "
                '"file.py:name".'
            )
        elif canonical_word(key).startswith("inputs."):
            advice = 'Give SciPy\'s name and keywords, as in {"distribution": "norm", "loc": 1}.'
        elif canonical_word(key).startswith(in_code_tables("parameters")):
            advice += f" Put other data in a file, and list that in {key.partition('.')[0]}.files."
        raise self._refuse(key, f"cannot be a {type(value).__name__}. {advice}")


def as_toml_values(value: Any, where: str, key: str = "") -> Any:
    """A Python value as TOML would give it.

    Refuses what a store could not keep, and what is too large, before it is laid out in memory.
    """
    return _Converter(where).convert(value, key, 0)
