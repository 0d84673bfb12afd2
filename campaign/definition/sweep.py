"""The dimensions of a campaign, and the runs at their points."""

from __future__ import annotations

import functools
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from campaign.definition.keys import (
    MARKET_KEYS,
    covers,
    pairs,
    resolved,
    typed,
    value_of,
    with_value,
    without,
)
from campaign.errors import InputError
from workers.finance.models import MODELS
from workers.finance.payoffs import PAYOFFS
from workers.schema.text import MAX_DEPTH, canonical_word, read_list

MAX_RUNS = 200_000
MAX_DIMENSIONS = 24
SCENARIO = "scenario"
_KINDS = {"model": MODELS, "payoff": PAYOFFS}
_OTHER_TARGET = {"rmse": "relative_rmse", "relative_rmse": "rmse"}


@dataclass(frozen=True)
class Axis:
    """One dimension of a campaign: a swept key, or the scenarios."""

    key: str
    """A dotted key, or SCENARIO."""
    values: Sequence[Any]
    """For scenarios, their names."""
    rows: Sequence[Mapping[str, Any]] = ()
    """For scenarios, the values that each sets, by dotted key."""

    @functools.cached_property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(k for row in self.rows for k in row)) if self.rows else [self.key]

    @property
    def has_ladders(self) -> bool:
        """Whether some of its values are ladders, whose own dimension is named after the key."""
        takes_ladders = self.key == "payoff.strike" or self.key.startswith("payoff.parameters.")
        return takes_ladders and any(
            isinstance(x, list) or (isinstance(x, str) and x.strip().startswith("["))
            for x in self.values
        )

    def settings(self, index: int) -> Mapping[str, Any]:
        return self.rows[index] if self.rows else {self.key: self.values[index]}

    @functools.cached_property
    def kinds(self) -> set[tuple[str, str]]:
        """Each kind of model or payoff that it sets, after the name of that table."""
        return {
            (table, canonical_word(str(settings[f"{table}.kind"])))
            for table in _KINDS
            if f"{table}.kind" in self.keys
            for settings in map(self.settings, range(len(self.values)))
            if f"{table}.kind" in settings
        }


def text_of(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value)


def read_sweep(table: Any, where: str, tables: Mapping[str, Any] | None = None) -> list[Axis]:
    if not isinstance(table, Mapping):
        raise InputError(f'{where}: sweep must be a table, with keys such as "payoff.strike".')
    axes, tables = [], tables or {}
    for written, values in pairs(table):
        key = resolved(written, tables)
        check_key(key, f"{where}: sweep")
        if isinstance(values, str) and values.strip().startswith("["):
            try:
                values = read_list(values)
            except ValueError as error:
                raise InputError(f"{where}: sweep.{key} {error}") from None
        if not isinstance(values, list) or not values:
            raise InputError(f"{where}: sweep.{key} must be a list of one value or more.")
        _check_count(len(values), where)
        axes.append(Axis(key, [typed(key, value, tables) for value in values]))
    return axes


def check_key(key: str, where: str) -> None:
    parts = key.split(".")
    if not all(parts) or len(parts) > MAX_DEPTH:
        raise InputError(f"{where}: {key!r:.60} is not a key. Write one such as payoff.strike.")


def _check_count(runs: int, where: str) -> None:
    if runs > MAX_RUNS:
        raise InputError(f"{where} has {runs:,} runs; the limit is {MAX_RUNS:,}. Split the campaign.")


def check(axes: Sequence[Axis], where: str) -> None:
    """Refuses too many dimensions or runs, a key that is varied twice, and one that cannot vary."""
    if len(axes) > MAX_DIMENSIONS:
        raise InputError(
            f"{where} has {len(axes)} dimensions; the limit is {MAX_DIMENSIONS}. Use scenarios."
        )
    _check_count(math.prod(len(axis.values) for axis in axes), where)
    # One scenario may give a number where another gives the keys of a table.
    outermost = [k for axis in axes for k in axis.keys if k.rpartition(".")[0] not in axis.keys]
    for together in (outermost, *(row for axis in axes for row in axis.rows)):
        for a, b in itertools.pairwise(sorted(f"{key}." for key in together)):
            if b.startswith(a):
                raise InputError(
                    f"{where}: {b[:-1]} is set twice by the sweep or scenarios. Remove one."
                )
    if any(key in ("budget", "budget.max_time") for axis in axes for key in axis.keys):
        raise InputError(
            f"{where}: budget.max_time holds for all runs together, so neither it nor the whole "
            "budget can vary. Vary budget.max_level or budget.max_cost."
        )
    if any("keep_samples" in axis.keys for axis in axes):
        raise InputError(f"{where}: keep_samples changes no result, so it cannot vary. Give it once.")


def indices(axes: Sequence[Axis]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*(range(len(axis.values)) for axis in axes))


@functools.cache
def keys_of_kind(table: str, kind: str) -> frozenset[str]:
    """The keys that a model or a payoff of this kind takes."""
    classes = (c for c in _KINDS[table] if kind in get_args(c.model_fields["kind"].annotation))
    return frozenset(key for c in classes for key in c.model_fields)


def tables_at(base: Mapping[str, Any], axes: Sequence[Axis], index: Sequence[int]) -> Mapping[str, Any]:
    """The tables of the run at `index`, which has a position on each axis."""
    settings = {k: v for axis, i in zip(axes, index, strict=True) for k, v in axis.settings(i).items()}
    for table in _KINDS:
        kinds = [kind for axis in axes for name, kind in axis.kinds if name == table]
        if kinds and isinstance(base.get(table), Mapping):
            # Where the kind varies, a run takes from the table only what its own kind has.
            base_kind = canonical_word(str(value_of(base, f"{table}.kind")))
            run_kind = canonical_word(str(settings.get(f"{table}.kind", base_kind)))
            others = {key for kind in (base_kind, *kinds) for key in keys_of_kind(table, kind)}
            base = {**base, table: without(base[table], *(others - keys_of_kind(table, run_kind)))}
    for axis, i in zip(axes, index, strict=True):
        if axis.rows:
            base = without(base, *(b for a, b in _OTHER_TARGET.items() if a in axis.rows[i]))
    return with_settings(base, settings)


def with_settings(tables: Mapping[str, Any], settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """A copy with these dotted keys set. A file, or times and values, replace market data whole."""
    for market in MARKET_KEYS:
        parts = {key.removeprefix(f"{market}.") for key in settings if covers(market, key)}
        if "file" in parts or ("times" in parts and len(parts) > 1):
            old = value_of(tables, market)
            names_files = "file" in parts and isinstance(old, Mapping) and "encoding" in old
            tables = with_value(tables, market, {"encoding": old["encoding"]} if names_files else {})
    for key, value in settings.items():
        tables = with_value(tables, key, value)
    return tables


TAKEN_NAMES = {
    *("output", "level", "round", "instrument", "status", "finest_level", "cost", "seconds"),
    *("estimate", "std_error", "bias", "rmse", "target", "alpha", "beta", "savings", "samples"),
    *("level_cost", "level_mean", "level_variance", "level_kurtosis", "fine_mean", "fine_variance"),
    *("consistency", "message", "warnings", "notes", "scheme_used", "skipped", "history"),
    *("hedge_ratio", "effective_samples", "journal", "zarr", "kept_samples"),
    *("level_group", "group_samples", "other_level", "level_correlation", "level_weight"),
}


def dimension_names(axes: Sequence[Axis]) -> list[str]:
    """Each one's name in the dataset: its key's last part or, if that is taken, the whole key."""
    names: list[str] = []
    taken = TAKEN_NAMES | {axis.key.rpartition(".")[2] for axis in axes if axis.has_ladders}
    for key in (axis.key for axis in axes):
        whole = re.sub(r"[./\\]", "_", key)
        choices = (key.rpartition(".")[2], whole, f"sweep_{whole}", f"sweep_{len(names)}_{whole}")
        free = (c for c in choices if c not in taken and c not in names)
        names.append(next(c for c in free if not re.search(r"^__|[/\\]", c)))
    return names


def label(names: Sequence[str], values: Sequence[Any]) -> str:
    return " ".join(f"{name}={text_of(value)}" for name, value in zip(names, values, strict=True))
