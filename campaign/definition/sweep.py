"""The dimensions of a campaign, and the runs at their points."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from campaign.definition.keys import dotted, with_value
from campaign.errors import InputError

MAX_RUNS = 200_000
SCENARIO = "scenario"


@dataclass(frozen=True)
class Axis:
    key: str
    """A dotted key, or SCENARIO."""
    values: Sequence[Any]
    """For scenarios, their names."""
    rows: Sequence[Mapping[str, Any]] = ()
    """For scenarios, the values that each sets, by dotted key."""

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(k for row in self.rows for k in row)) if self.rows else [self.key]

    def settings(self, index: int) -> Mapping[str, Any]:
        return self.rows[index] if self.rows else {self.key: self.values[index]}


def text_of(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value)


def read_sweep(table: Any, where: str, prefix: str = "") -> list[Axis]:
    if not isinstance(table, Mapping):
        raise InputError(f'{where}: sweep must be a table, with keys such as "payoff.strike".')
    axes = []
    for key, values in table.items():
        if isinstance(values, Mapping):
            axes += read_sweep(values, where, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            axes.append(Axis(dotted(f"{prefix}{key}"), values))
        else:
            raise InputError(f"{where}: sweep.{prefix}{key} must be a list of one value or more.")
    return axes


def check(axes: Sequence[Axis], where: str) -> None:
    runs = math.prod(len(axis.values) for axis in axes)
    if runs > MAX_RUNS:
        raise InputError(f"{where} has {runs:,} runs; the limit is {MAX_RUNS:,}. Split the campaign.")
    for a, b in itertools.combinations([key for axis in axes for key in axis.keys], 2):
        if f"{a}.".startswith(f"{b}.") or f"{b}.".startswith(f"{a}."):
            raise InputError(
                f"{where}: {max(a, b)} is set twice by the sweep or scenarios. Remove one."
            )
    if any("budget.max_time" in axis.keys for axis in axes):
        raise InputError(f"{where}: budget.max_time holds for all runs together, so it cannot vary.")


def indices(axes: Sequence[Axis]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*(range(len(axis.values)) for axis in axes))


def tables_at(base: Mapping[str, Any], axes: Sequence[Axis], index: Sequence[int]) -> Mapping[str, Any]:
    for axis, i in zip(axes, index, strict=True):
        for key, value in axis.settings(i).items():
            base = with_value(base, key, value)
    return base


_TAKEN = {
    *("output", "level", "round", "instrument", "status", "finest_level", "cost", "seconds"),
    *("estimate", "std_error", "bias", "rmse", "target", "alpha", "beta", "savings", "samples"),
    *("level_cost", "level_mean", "level_variance", "level_kurtosis", "fine_mean", "fine_variance"),
    *("consistency", "message", "warnings", "notes", "scheme_used", "skipped", "history"),
    *("hedge_ratio", "effective_samples", "journal", "zarr"),
}


def dimension_names(keys: Sequence[str]) -> list[str]:
    """A key's last part, or if that is taken, the whole key with underscores."""
    names: list[str] = []
    for key in keys:
        whole = key.replace(".", "_").replace("/", "_")
        choices = (key.rpartition(".")[2], whole, f"sweep_{whole}")
        names.append(next(c for c in choices if c not in _TAKEN and c not in names and "/" not in c))
    return names


def label(names: Sequence[str], values: Sequence[Any]) -> str:
    return " ".join(f"{name}={text_of(value)}" for name, value in zip(names, values, strict=True))
