"""Dotted keys into a campaign's tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from campaign.errors import InputError
from workers.tables import plain_word

_TABLES = ("model", "payoff", "sampler", "method", "greeks", "budget")


def dotted(key: str) -> str:
    """Our own names in lower case; the user's, which come deeper, as they are."""
    head, *rest = (part.strip() for part in key.split("."))
    head = plain_word(head)
    if head in _TABLES and rest:
        rest[0] = plain_word(rest[0])
    return ".".join([head, *rest])


def as_plain(value: Any) -> Any:
    """NumPy values, tuples, ranges and paths as the lists, numbers and text that TOML would give."""
    if isinstance(value, Mapping):
        return {key: as_plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, range) and len(value) < 2**24):
        return [as_plain(x) for x in value]
    if hasattr(value, "__fspath__"):
        return value.__fspath__()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else value


def normalised(tables: Mapping[str, Any], where: str, prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for written, value in tables.items():
        key = plain_word(str(written))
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
