"""Dotted keys into a campaign's tables."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from campaign.errors import InputError
from workers.schema.text import MAX_DEPTH, canonical_word, read_number, suggestion, trimmed

CODE_TABLES = ("sampler", "solver")
"""The tables that name a user's code."""
_TABLES = ("model", "payoff", *CODE_TABLES, "copula", "method", "greeks", "budget")
"""Those whose keys are ours. The keys of [inputs] are the user's names."""
_TARGETS = ("rmse", "relative_rmse")
_SINGLE = ("seed", "today", "quantity")
MARKET_KEYS = ("model.rate", "model.dividend", "model.volatility", "model.cash_dividends")
"""Those that may hold market data, which a file may give."""


def in_code_tables(*keys: str) -> tuple[str, ...]:
    """These keys of [sampler], and of [solver]."""
    return tuple(f"{table}.{key}" for table in CODE_TABLES for key in keys)


PYTHON_KEYS = in_code_tables("python")
PASSED_ON = in_code_tables("parameters.", "settings.")
"""How the keys start whose values go to a user's code, and so have no type of ours."""


def dotted(key: str) -> str:
    """A key in its standard form: our names in lower case, and the user's deeper ones as given."""
    head, *rest = (trimmed(part).strip("\"'") for part in key.split("."))
    head = canonical_word(head)
    if head in _TABLES and rest:
        rest[0] = canonical_word(rest[0])
    return ".".join([head, *rest])


def resolved(key: str, tables: Mapping[str, Any]) -> str:
    """A key with the user's names spelt as in the tables, if only their letter case differs."""
    parts: list[str] = []
    inner: Any = tables
    for part in dotted(key).split("."):
        names = inner if isinstance(inner, Mapping) else {}
        alike = [name for name in names if name.casefold() == part.casefold()]
        parts.append(alike[0] if len(alike) == 1 else part)
        inner = names.get(parts[-1])
    return ".".join(parts)


def is_key(text: str) -> bool:
    """Whether it has the shape of a key to one value of a run."""
    head, *rest = dotted(text[:200]).split(".")
    if not all(re.fullmatch(r"[^,;|\t]+", part) for part in rest) or len(rest) >= MAX_DEPTH:
        return False
    return head in _TARGETS or (head in (*_TABLES, "inputs") if rest else head in _SINGLE)


def unknown(key: str, tables: Mapping[str, Any]) -> str:
    """Says that something is no key, and what may have been meant."""
    known = [name for name, _ in pairs(tables) if is_key(name)]
    word = canonical_word(key)
    close = [name for name in known if canonical_word(name).endswith(f".{word}")]
    advice = f"Did you mean {close[0]}?" if close else suggestion(word, known)
    if not advice.startswith("Did"):
        advice = "Write a dotted key, such as payoff.strike."
    return f"{key!r:.60} is not a key. {advice}"


def pairs(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is not a table, with its dotted key."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from pairs(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def covers(outer: str, key: str) -> bool:
    """Whether `key` is `outer`, or lies inside it."""
    return f"{key}.".startswith(f"{outer}.")


def value_of(tables: Any, key: str) -> Any:
    for part in key.split("."):
        tables = tables.get(part) if isinstance(tables, Mapping) else None
    return tables


def typed(key: str, value: Any, tables: Mapping[str, Any]) -> Any:
    """The value, with text read as a number if it is for a sampler's parameter that is a number."""
    if key.startswith(PASSED_ON) and type(value_of(tables, key)) in (int, float):
        with contextlib.suppress(ValueError):
            return read_number(value)
    return value


def normalised(tables: Mapping[str, Any], where: str, prefix: str = "") -> dict[str, Any]:
    """The tables with our own keys in their standard spelling. Refuses one that is given twice."""
    found: dict[str, Any] = {}
    for written, value in tables.items():
        key = canonical_word(str(written))
        if key in found:
            raise InputError(f"{where}: {prefix}{key} is given twice. Remove one.")
        inner = not prefix and key in _TABLES and isinstance(value, Mapping)
        found[key] = normalised(value, where, f"{key}.") if inner else value
    return found


def with_value(tables: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy with one key set. A single value in the way gives place to a table."""
    head, _, rest = key.partition(".")
    if rest:
        inner = tables.get(head)
        value = with_value(inner if isinstance(inner, Mapping) else {}, rest, value)
    return {**tables, head: value}


def without(tables: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in tables.items() if key not in keys}
