"""A book: scenarios that have a `quantity`, and their total.

Runs with one seed share their random numbers, so their errors may all point the same way. A total's
errors are therefore bounds: they add within a seed, whatever the quantities' signs, and only those of
different seeds are taken as independent.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from campaign.definition.dimensions import FIGURES
from campaign.definition.sweep import SCENARIO
from campaign.results.dataset import Results, RunResult
from campaign.results.variables import BY_OUTPUT
from workers.schema.text import read_number

if TYPE_CHECKING:
    import xarray as xr

TOTAL = "(total)"
"""The scenario that holds it."""
EXPLANATION = (
    "A total is the sum of quantity times estimate. Its errors are upper bounds, which allow for the "
    "random numbers that the trades share."
)


class _Trade(NamedTuple):
    run: RunResult
    quantity: float
    seed: int

    @property
    def outputs(self) -> dict[str, str]:
        """Its outputs by their names in a total, where `price.delta` is one with `delta`."""
        return {name.removeprefix("price."): name for name in self.run.summary.get("outputs", ())}


def _trades(results: Results) -> dict[int, _Trade]:
    """The latest campaign's runs by their place in the results, if it is a book."""
    stored = results.stored
    scenarios = next((axis for axis in stored["axes"] if axis["rows"]), None)
    swept = dict(zip((axis["key"] for axis in stored["grid"]), results.dimensions, strict=True))
    if not scenarios or not any(
        "quantity" in own for own in (stored["tables"], swept, *scenarios["rows"])
    ):
        return {}
    rows, trades = dict(zip(scenarios["values"], scenarios["rows"], strict=True)), {}
    for place, run in enumerate(results.runs):
        if run.active:
            at = {key: run.at[name] for key, name in swept.items()}
            given = {**stored["tables"], **at, **rows[at[SCENARIO]]}
            quantity = 1 if given.get("quantity") is None else read_number(given["quantity"])
            trades[place] = _Trade(run, quantity, read_number(given.get("seed", 0)))
    return trades


def totals(results: Results) -> Results | None:
    """A book's results with one scenario, TOTAL, in place of its own. None if it is no book."""
    if not (trades := _trades(results)):
        return None
    first, *others = results.stored["grid"]
    points = len(results.runs) // len(first["values"])  # the scenarios are the first dimension
    books: list[list[_Trade]] = [[] for _ in range(points)]
    for place, trade in trades.items():
        books[place % points].append(trade)
    states = {
        str(i): _total(own, results.stored["tables"].get("statistics", {}))
        for i, own in enumerate(books)
    }
    if left_out := len(first["values"]) - len({trade.run.at[SCENARIO] for trade in trades.values()}):
        note = f"The total leaves out {left_out:,} of the stored scenarios, which this campaign lacks."
        for state in states.values():
            state.get("summary", {}).get("notes", []).append(note)
    grid = [{**first, "values": [TOTAL]}, *others]
    stored = {**results.stored, "grid": grid, "runs": [*states], "active": [*states], "outputs": []}
    return Results(stored, states.get)


def as_dataset(total: Results) -> xr.Dataset:
    """Only the variables that a total has."""
    dataset = total.dataset().squeeze(SCENARIO, drop=True)
    return dataset[["status", "message", *(x for x in map(str, dataset) if x.endswith(FIGURES))]]


def with_totals(results: Results) -> Results:
    """The results of a book with each trade's quantity, and with the total as a last scenario."""
    if not (total := totals(results)):
        return results
    runs = list(results.runs)
    for place, (run, quantity, _) in _trades(results).items():
        runs[place] = replace(run, summary={**run.summary, "quantity": quantity})
    first, *others = results.stored["grid"]
    states = {str(i): _state_of(run) for i, run in enumerate([*runs, *total.runs])}
    grid = [{**first, "values": [*first["values"], TOTAL]}, *others]
    return Results({**results.stored, "grid": grid, "runs": [*states], "active": [*states]}, states.get)


def _state_of(run: RunResult) -> dict[str, Any]:
    return vars(run) | {"seconds": {"all": run.seconds}}


def _total(trades: Sequence[_Trade], statistics: Mapping[str, str]) -> dict[str, Any]:
    """The state of a run that holds the total. Statistics are left out, since they do not add."""
    if not trades:
        return {}
    for run, _, _ in trades:
        if run.status == "failed" or not run.summary.get("levels"):
            status = "failed" if run.status == "failed" else "pending"
            return {"status": status, "message": f"{run.label} has no estimate, so there is no total."}
    holders: dict[str, list[tuple[_Trade, str]]] = {}
    for trade in trades:
        for name, own in trade.outputs.items():
            holders.setdefault(name, []).append((trade, own))
    sums = {name: _sum(own) for name, own in holders.items() if name not in statistics}
    summary: dict[str, Any] = {
        figure: [_as_a_number(own, figure) for own in sums.values()] for figure in BY_OUTPUT
    }
    unlike = (f"{name} has no total, since its grids differ." for name, own in sums.items() if not own)
    return {
        "status": next((x.run.status for x in trades if x.run.status != "converged"), "converged"),
        "summary": summary
        | {
            "outputs": [*sums],
            "arrays": {name: own for name, own in sums.items() if "shape" in own},
            "cost": math.fsum(trade.run.summary["cost"] for trade in trades),
            "notes": [EXPLANATION, *unlike],
        },
    }


def _as_a_number(total: Mapping[str, Any], figure: str) -> float:
    """An array has its largest errors, and no estimate, as in a run's summary."""
    if figure not in total or (figure == "estimate" and "shape" in total):
        return math.nan
    return float(np.max(total[figure]))


def _figures(trade: _Trade, output: str) -> Mapping[str, Any]:
    summary = trade.run.summary
    i = summary["outputs"].index(output)
    return summary.get("arrays", {}).get(output) or {name: summary[name][i] for name in FIGURES}


def _grid(figures: Mapping[str, Any]) -> list[tuple[str, list[Any]]]:
    return [
        (name, list(figures["coordinates"].get(name, ()))) for name in figures.get("dimensions", ())
    ]


def _sum(holders: Sequence[tuple[_Trade, str]]) -> dict[str, Any]:
    """One output's figures over the trades that have it. Empty for arrays on different grids."""
    first, (estimate, bias, counted_bias) = _figures(*holders[0]), np.zeros(3)
    by_seed: dict[int, Any] = {}
    for trade, output in holders:
        own, size = _figures(trade, output), abs(trade.quantity)
        if _grid(own) != _grid(first) or np.shape(own["estimate"]) != np.shape(first["estimate"]):
            return {}
        estimate = estimate + trade.quantity * np.asarray(own["estimate"])
        bias = bias + size * np.asarray(own["bias"])
        beyond_sampling = np.maximum(np.square(own["rmse"]) - np.square(own["std_error"]), 0)
        counted_bias = counted_bias + size * np.sqrt(beyond_sampling)
        by_seed[trade.seed] = by_seed.get(trade.seed, 0) + size * np.asarray(own["std_error"])
    variance = sum(error * error for error in by_seed.values())
    errors = {"std_error": np.sqrt(variance), "bias": bias, "rmse": np.sqrt(variance + counted_bias**2)}
    return {**first, "estimate": estimate, **errors}
