"""Results on standard output, as tables for 80 columns or as JSON. Remarks go to standard error."""

from __future__ import annotations

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from campaign.definition.sweep import text_of
from campaign.results import verdicts
from campaign.results.dataset import Results, RunResult
from campaign.results.digits import measured, short

_BY_OUTPUT = ("estimate", "std_error", "bias", "rmse", "target", "alpha", "beta", "savings")
_BY_LEVEL = (
    "level_mean",
    "level_variance",
    "level_kurtosis",
    "fine_mean",
    "fine_variance",
    "consistency",
)


def wrapped(text: str) -> str:
    """Prose is wrapped on a terminal. Tracebacks and commands are left whole."""
    first, *rest = text.split("\n")
    if not sys.stderr.isatty() or ": campaign " in first:
        return text
    width = shutil.get_terminal_size().columns
    return "\n".join(
        [textwrap.fill(first, width, subsequent_indent="  ", break_on_hyphens=False), *rest]
    )


def say(text: str) -> None:
    print(wrapped(text), file=sys.stderr)


def print_json(value: Any) -> None:
    """Strict JSON, in which what is not a number is null."""
    strict = json.loads(json.dumps(value), parse_constant=lambda _: None)
    print(json.dumps(strict, indent=2))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 0) -> None:
    """Plain padding, since a layout engine takes seconds over ten thousand rows."""
    cells = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            c.ljust(w) if i < text_columns else c.rjust(w)
            for i, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(padded).rstrip())


def _records(results: Results, levels: bool) -> Iterator[tuple[RunResult, dict[str, Any]]]:
    """One for each run and output, under the dataset's names."""
    for run in results.runs:
        summary, used = run.summary, run.summary.get("levels", [])
        for i, output in enumerate(summary.get("outputs") or results.outputs or [None]):
            record = {**run.at, "output": output, "status": run.status}
            record |= {name: summary[name][i] if used else math.nan for name in _BY_OUTPUT}
            record |= {"finest_level": max(used, default=None), "cost": summary.get("cost", 0.0)}
            record |= {"seconds": run.seconds, "message": run.message}
            record |= {name: summary.get(name, []) for name in ("warnings", "notes")}
            if levels:
                record["levels"] = [
                    {"level": level}
                    | {name: summary[name][j] for name in ("samples", "skipped", "level_cost")}
                    | {name: summary[name][i][j] for name in _BY_LEVEL}
                    for j, level in enumerate(used)
                ]
            yield run, record


def _print_levels(run: RunResult, record: dict[str, Any]) -> None:
    rates = ", ".join(f"{name} {short(record[name])}" for name in ("alpha", "beta", "savings"))
    print(f"\n{' '.join(filter(None, (run.label, record['output'])))}: {rates}")
    rows = [
        [
            str(k["level"]),
            f"{k['samples']:,}",
            measured(k["level_mean"], math.sqrt(k["level_variance"] / k["samples"]))
            if abs(k["level_mean"]) > 1e-10
            else short(k["level_mean"], 1),
            short(k["level_variance"]),
            short(k["level_kurtosis"]),
            f"{k['consistency']:.2f}",
            short(k["level_cost"], 3),
        ]
        for k in record["levels"]
    ]
    print_table(["level", "samples", "mean", "variance", "kurtosis", "consistency", "cost"], rows)


def print_results(results: Results, store: str | None, as_json: bool, levels: bool) -> None:
    records = list(_records(results, levels))
    if as_json:
        print_json([record for _, record in records])
    else:
        rows = [
            [
                *map(text_of, run.at.values()),
                record["output"] or "-",
                record["status"],
                measured(
                    record["estimate"],
                    record["std_error"] if math.isnan(record["rmse"]) else record["rmse"],
                ),
                short(record["rmse"]),
                short(record["target"]),
                short(record["finest_level"]),
                short(record["cost"]),
            ]
            for run, record in records
        ]
        header = [
            *results.dimensions,
            "output",
            "status",
            "estimate",
            "rmse",
            "target",
            "level",
            "cost",
        ]
        print_table(header, rows, text_columns=len(results.dimensions) + 2)
        for run, record in records if levels else ():
            _print_levels(run, record)
    sys.stdout.flush()
    for kind, prefix in (("notes", "Note"), ("warnings", "Warning")):
        for remark in verdicts.remarks(results, kind):
            say(f"{prefix}: {remark}")
    for problem in verdicts.problems(results, store):
        say(problem)
