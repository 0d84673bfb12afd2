"""Results on standard output, as tables for 80 columns or as JSON. Remarks go to standard error."""

from __future__ import annotations

import json
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import Any

from campaign.definition.dimensions import FIGURES
from campaign.results import book, group_rows, verdicts
from campaign.results import rows as rows_of
from campaign.results.dataset import Results, RunResult
from campaign.results.text import clipped, printable, width_of

_NARROWEST = 12
"""The fewest columns to which a name may be clipped."""


def wrapped(text: str) -> str:
    """Prose is wrapped on a terminal. Tracebacks and commands are left whole."""
    first, *rest = printable(text, "\n\t").split("\n")
    if sys.stderr.isatty() and ": campaign " not in first:
        width = shutil.get_terminal_size().columns
        first = textwrap.fill(
            first, width, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
    return "\n".join([first, *rest])


def say(text: str) -> None:
    """Prints a remark on standard error, after all that has gone to standard output."""
    sys.stdout.flush()
    print(wrapped(text), file=sys.stderr)


def print_json(value: Any, indent: int | None = 2) -> None:
    """Strict JSON, in which what is not a number is null."""
    strict = json.loads(json.dumps(value), parse_constant=lambda _: None)
    print(json.dumps(strict, indent=indent))


def _fitted(columns: list[list[str]], text_columns: int, room: int) -> list[list[str]]:
    """Clips long names to fit `room`, as far as they can still be told apart."""
    names = [set(column) for column in columns]
    widths = [max(map(width_of, distinct)) for distinct in names]
    clippable = set(range(text_columns))
    while clippable and sum(widths) > room:
        i = max(clippable, key=widths.__getitem__)
        width = max(min(widths[i] - 1, room), _NARROWEST)
        if width < widths[i] and len({clipped(name, width) for name in names[i]}) == len(names[i]):
            widths[i] = width
        else:
            clippable.remove(i)
    return [[clipped(cell, w) for cell in column] for column, w in zip(columns, widths, strict=True)]


def print_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    text_columns: int = 0,
    spare: Sequence[str] = (),
) -> None:
    """Prints a table by plain padding, since a layout engine takes seconds over ten thousand rows.

    To fit a terminal it clips names, and then leaves out `spare` columns. A pipe gets everything.
    """
    whole = [list(map(printable, column)) for column in zip(header, *rows, strict=True)]
    columns = whole
    gap = 2
    if sys.stdout.isatty():
        room = shutil.get_terminal_size().columns
        for dropped in range(len(spare) + 1):
            kept = [column for column in whole if column[0] not in spare[:dropped]]
            columns = _fitted(kept, text_columns, room - gap * (len(kept) - 1))
            if sum(gap + max(map(width_of, column)) for column in columns) - gap <= room:
                break
    widths = [max(map(width_of, column)) for column in columns]
    for row in zip(*columns, strict=True):
        pads = (" " * (w - width_of(cell)) for cell, w in zip(row, widths, strict=True))
        padded = (
            c + p if i < text_columns else p + c for i, (c, p) in enumerate(zip(row, pads, strict=True))
        )
        line = (" " * gap).join(padded).rstrip()
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "replace").decode(encoding))


def print_remarks(results: Results) -> None:
    for kind, prefix in (("notes", "Note"), ("warnings", "Warning")):
        for remark in verdicts.remarks(results, kind):
            say(f"{prefix}: {remark}")


def _print_groups(run: RunResult, output: str) -> None:
    if correlations := group_rows.correlations(run, output):
        for table in (correlations, group_rows.by_group(run)):
            print()
            print_table(*table)


def _print_totals(total: Results) -> None:
    records = list(rows_of.records(total, total.runs, levels=False))
    print()
    print_table(*rows_of.by_output(total, records, ["output", "status", "estimate", "rmse"]))
    for heading, table in rows_of.by_component(total, records, ["estimate", "rmse"]):
        print("\n" + wrapped(printable(heading)))
        print_table(*table)
    print_remarks(total)


def print_results(results: Results, store: str | None, as_json: bool, levels: bool) -> None:
    """Prints the results, then any remarks and problems.

    Results with no store are those of a convergence test, which has no target to meet.
    """
    records = list(rows_of.records(results, results.runs, levels))
    if as_json:
        whole = book.with_totals(results) if store else results
        print_json([record for _, record in rows_of.records(whole, whole.runs, levels)])
    else:
        columns = ["output", "status", "estimate", "rmse", "target", "level", "cost"]
        rates = ["alpha", "beta", "savings"]
        if store is None:
            rates.remove("savings")
            columns = ["output", "estimate", "std_error", "bias", "level", "cost"]
        print_table(*rows_of.by_output(results, records, columns), spare=("cost", "level", "target"))
        figures = [name for name in columns if name in FIGURES]
        for heading, table in rows_of.by_component(results, records, figures):
            print("\n" + wrapped(printable(heading)))
            print_table(*table)
        if store and (total := book.totals(results)):
            _print_totals(total)
        for run, record in records if levels else ():
            if record["levels"]:
                name = " ".join(filter(None, (run.label, record["output"])))
                name += ", in norms" if rows_of.ARRAY in record else ""
                heading = ": ".join(filter(None, (name, rows_of.rates(record, rates))))
                print("\n" + wrapped(printable(heading)))
                print_table(*rows_of.by_level(record))
                if group_rows.has_groups(run):
                    _print_groups(run, record["output"])
    print_remarks(results)
    for problem in verdicts.problems(results, store):
        say(problem)
