"""Greeks in market data: how a kernel's tables follow a key, and arrays with one for each entry."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from workers.errors import Refused
from workers.finance.parameters import ENTRY, split
from workers.finance.problem import Problem
from workers.sampling.axes import Axes
from workers.sampling.greeks import Greek

MAX_ENTRIES, MAX_BUMPED_ENTRIES = 2500, 400
"""The most entries in such an array, and in one of finite differences."""


def slope_name(table: str, key: str) -> str:
    """The name under which a kernel reads the slopes of a table's entries in a key."""
    return f"slopes of {table} in {key}"


def slopes(problem: Problem, keys: Iterable[str]) -> dict[tuple[str, str], np.ndarray]:
    """By table and key, those slopes, for the keys that Greeks differentiate and that move any."""
    found, wanted = {}, problem.differentiated
    for key in (key for key in keys if problem.market and key.partition("[")[0] in wanted):
        change = problem.market[key].shift if key in problem.market else np.ones(1)
        for table, response in problem.model.responses(key, change[:, None]).items():
            found[table, key] = np.ascontiguousarray(response[:, 0])
    return found


def entry_values(problem: Problem) -> dict[str, float]:
    """Each entry by its own key, in the market data that Greeks differentiate."""
    wanted = problem.differentiated
    return {
        f"{key}{ENTRY}{i}": value
        for key, own in problem.market.items()
        if key.partition("[")[0] in wanted
        for i, value in enumerate(own.entries.tolist())
    }


def moved_arrays(problem: Problem, key: str, number: float) -> dict[str, Any]:
    """The kernel's arrays with one number changed, for a finite difference."""
    if not problem.market or not key.startswith("model."):
        return {}
    moved = problem.with_number(key, number)
    numbers = split(moved.model, "model")[1] | moved.model.derived()
    arrays = {name: x for name, x in numbers.items() if isinstance(x, np.ndarray)}
    return arrays | {
        slope_name(*at): x for at, x in slopes(moved, [key] if key in numbers else ()).items()
    }


def is_by_entry(problem: Problem, greek: Greek) -> bool:
    """Whether it names market data by its dotted key. `vega` and `rho` shift the whole."""
    return greek.key in problem.market and greek.name == greek.key


def axes_of_entries(problem: Problem, greek: Greek, bumped: bool) -> Axes:
    """Its dimensions are named as in volatility_time. Refuses too many entries."""
    own = problem.market[greek.key]
    most, how = (MAX_BUMPED_ENTRIES, " by finite differences") if bumped else (MAX_ENTRIES, "")
    if not 0 < (count := len(own.entries)) <= most:
        raise Refused(
            f"greeks.outputs: {greek.key} has {count:,} entries, and from 1 to {most:,} can each "
            f"have a Greek{how}. Give it fewer, or ask for vega or rho."
        )
    if problem.ladders:
        raise Refused(
            f"greeks.outputs: {greek.key} gives an array, and so does the ladder "
            f"{next(iter(problem.ladders))}. Give that one number, and its list in [sweep]."
        )
    stem = re.sub(r"\[(\d+)\]", r"_\1", greek.key.rpartition(".")[2])
    coordinates = {f"{stem}_{name}": np.array(points) for name, points in own.coordinates.items()}
    return Axes(greek.name, tuple(map(len, coordinates.values())), tuple(coordinates), coordinates)


def jacobians(problem: Problem, key: str) -> dict[str, np.ndarray]:
    """For each table that follows a key, the slope of its entries (rows) in the key's (columns)."""
    return problem.model.responses(key, np.eye(len(problem.market[key].entries)))
