"""Results as records, and as the rows of text that the terminal and the report both show."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from campaign.definition.sweep import text_of
from campaign.results import array_rows
from campaign.results.dataset import Results, RunResult
from campaign.results.digits import count, error, measured, short, stated
from campaign.results.text import in_natural_order
from campaign.results.variables import BY_OUTPUT, BY_OUTPUT_AND_LEVEL

ResultRow = dict[str, Any]
ARRAY = "array_output"
"""The key under which a record outlines an array. Swept keys lie beside it, and one may be `shape`."""
_MOST_COMPONENTS = 200
"""The most rows that list one output's components, over all the runs."""


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 0
    """How many of the first columns are names rather than numbers."""


def records(
    results: Results, runs: Iterable[RunResult], levels: bool
) -> Iterator[tuple[RunResult, ResultRow]]:
    """A record for each run and output, in natural order, with the dataset's names as its keys."""
    for run in runs:
        summary, used = run.summary, run.summary.get("levels", [])
        places = {name: i for i, name in enumerate(summary.get("outputs") or results.outputs)}
        for output in in_natural_order(places):
            i = places[output]
            record = {**run.at, "output": output, "status": run.status}
            record |= {name: summary[name][i] if name in summary else math.nan for name in BY_OUTPUT}
            record |= {"finest_level": max(used, default=None), "cost": summary.get("cost", 0.0)}
            record |= {"seconds": run.seconds, "message": run.message}
            record |= {name: summary.get(name, []) for name in ("warnings", "notes")}
            if "quantity" in summary:
                record["quantity"] = summary["quantity"]
            if output in summary.get("arrays", ()):
                record[ARRAY] = array_rows.outline(summary["arrays"][output])
            if levels:
                record["levels"] = [
                    {"level": level}
                    | {
                        name: summary[name][j]
                        for name in ("samples", "skipped", "level_cost", "level_weight")
                    }
                    | {name: summary[name][i][j] for name in BY_OUTPUT_AND_LEVEL}
                    for j, level in enumerate(used)
                ]
            yield run, record


def coordinates(values: Iterable[Any]) -> list[str]:
    """Swept values as text, without a range's rounding error, as in 0.30000000000000004."""
    return [text_of(float(f"{x:.14g}") if isinstance(x, float) else x) for x in values]


def error_of(record: ResultRow) -> float:
    """The rmse, or the standard error where the bias is unknown."""
    return float(record["std_error"] if math.isnan(record["rmse"]) else record["rmse"])


def _estimate(record: ResultRow) -> str:
    """The estimate, or the range of an array's."""
    if ARRAY not in record:
        return measured(record["estimate"], error_of(record))
    ends = (measured(record[ARRAY][end], error_of(record)) for end in ("lowest", "highest"))
    return " to ".join(dict.fromkeys(ends))


def _figures(record: ResultRow) -> dict[str, str]:
    errors = {name: error(record[name]) for name in ("std_error", "bias", "rmse")}
    return {"estimate": _estimate(record), **errors}


def cells(record: ResultRow) -> dict[str, str]:
    """A record as text, by column.

    A failed run's estimate is left out: the samples that happened to work are no fair sample.
    """
    figures = _figures(record) | {"savings": short(record["savings"])}
    return (dict.fromkeys(figures, "-") if record["status"] == "failed" else figures) | {
        "output": record["output"] or "-",
        "shape": array_rows.shape_text(record[ARRAY]["shape"] if ARRAY in record else ()),
        "status": record["status"],
        "target": stated(record["target"]),
        "level": short(record["finest_level"]),
        "cost": short(record["cost"]),
    }


def by_output(
    results: Results, run_records: Sequence[tuple[RunResult, ResultRow]], columns: Sequence[str]
) -> TextTable:
    """A row for each record. `columns` starts with the output. If any is an array, shapes follow."""
    if any(ARRAY in record for _, record in run_records):
        columns = [columns[0], "shape", *columns[1:]]
    rows = [
        [*coordinates(run.at.values()), *map(cells(record).__getitem__, columns)]
        for run, record in run_records
    ]
    names = sum(column in ("output", "shape", "status") for column in columns)
    return TextTable([*results.dimensions, *columns], rows, len(results.dimensions) + names)


def by_component(
    results: Results, run_records: Sequence[tuple[RunResult, ResultRow]], columns: Sequence[str]
) -> Iterator[tuple[str, TextTable]]:
    """A heading and a table for each short array output, unless the runs make that table long."""
    found: dict[tuple[str, str], list[tuple[RunResult, Any, ResultRow]]] = {}
    for run, record in run_records:
        if ARRAY in record and run.status != "failed":
            own = found.setdefault((record["output"], record[ARRAY]["dimensions"][0]), [])
            own += [(run, *component) for component in array_rows.components(record[ARRAY])]
    for (output, dimension), own in found.items():
        if 0 < len(own) <= _MOST_COMPONENTS:
            rows = [
                [*coordinates([*run.at.values(), label]), *map(_figures(x).__getitem__, columns)]
                for run, label, x in own
            ]
            names = [*results.dimensions, dimension]
            yield f"{output} by {dimension}", TextTable([*names, *columns], rows, len(names))


def _mean(level: ResultRow) -> str:
    """A level's mean as text. One no larger than rounding error gets a single digit."""
    if abs(level["level_mean"]) < 1e-12 * abs(level["fine_mean"]):
        return short(level["level_mean"], 1)
    return measured(level["level_mean"], math.sqrt(level["level_variance"] / level["samples"]))


def _consistency(x: float) -> str:
    return f"{x:.2f}" if x < 10 else short(x)


def by_level(record: ResultRow) -> TextTable:
    rows = [
        [
            str(k["level"]),
            count(k["samples"]),
            _mean(k),
            short(k["level_variance"]),
            short(k["level_kurtosis"]),
            _consistency(k["consistency"]) if i else "-",  # the first level has none below it
            count(k["level_cost"]) if k["level_cost"] % 1 == 0 else short(k["level_cost"]),
        ]
        for i, k in enumerate(record["levels"])
    ]
    return TextTable(["level", "samples", "mean", "variance", "kurtosis", "consistency", "cost"], rows)


def rates(record: ResultRow, names: Sequence[str]) -> str:
    """Those of `names` that are known, as in "alpha 1, beta 2"."""
    known = (name for name in names if not math.isnan(record[name]))
    return ", ".join(f"{name} {short(record[name])}" for name in known)
