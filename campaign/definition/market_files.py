"""Market data that a campaign gives as {file = "usd.csv"}. A store keeps what each file held."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from campaign.definition.keys import MARKET_KEYS, value_of, with_value, without
from campaign.definition.market_sheets import read_curve, read_surface
from campaign.definition.text import FILE_KEYS, NamedFile
from campaign.errors import InputError
from workers.schema.dates import is_date_or_tenor
from workers.schema.text import canonical_word


class MarketFiles:
    """Reads each file once. Without a folder, it knows only those that are `held` already."""

    def __init__(self, where: str, held: Mapping[str, Any], folder: Path | None = None) -> None:
        self._where, self._folder = where, folder
        self.held = dict(held)
        """Each file's table, by its role, path and encoding."""

    def resolved(self, tables: Mapping[str, Any]) -> Mapping[str, Any]:
        """A run's tables, with each file's data in its place."""
        has_surfaces = canonical_word(str(value_of(tables, "model.kind"))) == "local_volatility"
        for key in MARKET_KEYS:
            given, role = value_of(tables, key), key.removeprefix("model.")
            role = "surface" if has_surfaces and role == "volatility" else role
            if isinstance(given, list) and any(map(_names_a_file, given)):
                tables = with_value(tables, key, [self._table(own, role, key) for own in given])
            elif _names_a_file(given):
                tables = with_value(tables, key, self._table(given, role, key))
        return tables

    def _table(self, given: Any, role: str, key: str) -> Any:
        """Keys beside `file` replace the file's own."""
        if not _names_a_file(given):
            return given
        given = {canonical_word(name): value for name, value in given.items()}
        named = {name: given[name] for name in FILE_KEYS if name in given}
        if (identity := json.dumps([role, *named.values()])) not in self.held:
            if self._folder is None:
                raise InputError(
                    f"{self._where}: the store has no copy of {key}'s file. Run it afresh."
                )
            file = NamedFile.of(named, self._folder, f"{self._where}: {key}")
            self.held[identity] = read_surface(file) if role == "surface" else read_curve(file, role)
        return self.held[identity] | without(given, *FILE_KEYS)


def _names_a_file(value: Any) -> bool:
    return isinstance(value, Mapping) and "file" in map(canonical_word, value)


def stays_as_written(key: str, value: Any) -> bool:
    """Whether a swept value names a file or a day, which is then its coordinate too."""
    if not key.startswith(("model", "payoff")):
        return False
    if isinstance(value, Mapping):
        return any(stays_as_written(f"{key}.{name}", own) for name, own in value.items())
    if isinstance(value, list):
        return any(stays_as_written(key, own) for own in value)
    return canonical_word(key.rpartition(".")[2]) in FILE_KEYS or is_date_or_tenor(value)
