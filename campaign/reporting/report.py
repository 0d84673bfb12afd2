"""The report: one HTML file with the verdict, the estimates, the levels, failures and provenance."""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from campaign._version import __version__
from campaign.definition.dimensions import FIGURES
from campaign.definition.spec import flatten
from campaign.definition.sweep import text_of
from campaign.detached.status import Status
from campaign.errors import InputError
from campaign.reporting import array_plot, files, plots, run_plots, style
from campaign.reporting.markup import Markup, page, picture, table, tag
from campaign.results import book, group_rows, rows, verdicts
from campaign.results.array_rows import with_only, without_arrays
from campaign.results.dataset import Results, RunResult
from campaign.results.digits import counted, duration, short
from campaign.results.text import clipped
from workers.schema.text import suggestion

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".html", ".htm")
_OPEN_ROWS = 200
"""A longer table starts folded."""
_MOST_ROWS = 10_000
_DETAILED = 3
"""How many estimates get plots of their levels and rounds."""
_MOST_ARRAYS = 8
_MOST_PROBLEMS = 10
_COLUMNS = (
    "output",
    "status",
    "estimate",
    "std_error",
    "bias",
    "rmse",
    "target",
    "level",
    "cost",
    "savings",
)

Records = Sequence[tuple[RunResult, rows.ResultRow]]


def write(
    status: Status, target: files.Target, run: RunResult | None = None, output: str | None = None
) -> None:
    """Writes the report. Its plots are of `run` and `output`, if those are given."""
    path = files.checked(target, SUFFIXES)
    results = status.results
    if output is not None and output not in results.outputs:
        raise InputError(f"{output} is not an output. {suggestion(output, list(results.outputs))}")
    records = list(rows.records(results, results.runs, levels=False))
    dataset = without_arrays(results).dataset()
    name = PurePath(status.store).name
    chosen = [(r, x) for r, x in records if (run is None or r is run) and output in (None, x["output"])]
    with plots.any_script():
        text = page(
            f"{name}: campaign report",
            tag("h1", name),
            tag("p", _subject(results), class_="quiet"),
            *_verdict(status, records),
            *_book(results),
            *_estimates(results, dataset, records, output),
            *_arrays(results, chosen),
            *_details(results, dataset, chosen),
            *_problems(results, status.store),
            *_provenance(results),
        )
    with files.replacing(path) as draft:
        draft.write_text(text, "utf-8")


def _subject(results: Results) -> str:
    """A line that names the model and payoff, or the sampler, and the dimensions."""
    tables = flatten(results.stored["tables"])
    names = {"model.kind": "{} model", "payoff.kind": "{} payoff", "sampler.python": "sampler {}"}
    names |= {"solver.python": "solver {}", "solver.model": "UM-Bridge model {}"}
    parts = [words.format(tables[key]) for key, words in names.items() if key in tables]
    parts += [
        f"{name} ({counted(len(axis['values']), 'value')})"
        for name, axis in zip(results.dimensions, results.stored["grid"], strict=True)
    ]
    return " · ".join(parts)


def _box(kind: str, head: str, *contents: str, id: str = "") -> Markup:
    return tag("div", tag("strong", head), " ", *contents, class_=f"box {kind}", id=id)


def _verdict(status: Status, records: Records) -> Iterator[Markup]:
    """The top of the page: the headline, any warnings and notes, and the main figures."""
    results = status.results
    running = status.coordinator == "running"
    kind, sentence = verdicts.headline(results, running)
    warnings = verdicts.remarks(results, "warnings")
    more = []
    if kind in verdicts.AS_ASKED and warnings:
        kind = "warning"
        more.append("Read the warnings below before relying on the error bars.")
    if running:
        left = status.progress.seconds_left if status.progress else None
        time_left = f" About {duration(left)} left." if left else ""
        more.append(f"These figures will change.{time_left}")
    elif status.coordinator == "queued":
        more.append("It is waiting in a queue to carry on.")
    elif any(run.active and run.status in ("pending", "running") for run in results.runs):
        more.append(f"Nothing is working on it. To carry on: campaign resume {status.store}")
    for problem in verdicts.problems(results, None)[:1]:
        link = tag("a", "Details", href="#failures")
        more.append(tag("span", clipped(problem.partition("\n")[0], 500), " ", link))
    yield _box(kind, sentence, *(tag("p", line) for line in more), id="verdict")
    for key in status.damaged[:_MOST_PROBLEMS]:
        yield _box("warning", "Warning", f"{key} is damaged or missing. Resume to recompute it.")
    yield from (_box("warning", "Warning", remark) for remark in warnings)
    yield from (_box("note", "Note", remark) for remark in verdicts.remarks(results, "notes"))
    figures = {"runs": f"{len(results.runs):,}", "outputs": f"{len(results.outputs):,}"}
    if len(records) == 1:
        cells = rows.cells(records[0][1])
        figures = {cells["output"]: cells["estimate"], "rmse": cells["rmse"], "target": cells["target"]}
    pairs = [
        *figures.items(),
        ("samples", short(sum(sum(run.summary.get("samples", ())) for run in results.runs))),
        ("cost", short(math.fsum(run.summary.get("cost", 0) for run in results.runs))),
        ("core time", duration(math.fsum(run.seconds for run in results.runs))),
    ]
    yield tag(
        "dl", *(tag("div", tag("dt", k), tag("dd", x)) for k, x in pairs if x != "-"), class_="figures"
    )


def _book(results: Results) -> Iterator[Markup]:
    if not (total := book.totals(results)):
        return
    records = list(rows.records(total, total.runs, levels=False))
    yield tag("h2", "The book")
    yield table(*rows.by_output(total, records[:_MOST_ROWS], ["output", "status", *FIGURES]))
    yield from (tag("p", remark, class_="quiet") for remark in verdicts.remarks(total, "notes"))
    yield from _pictures_of_arrays(total, _by_array(records))


def _estimates(
    results: Results, dataset: xr.Dataset, records: Records, output: str | None
) -> Iterator[Markup]:
    yield tag("h2", "Estimates")
    arrays = {x["output"] for _, x in records if rows.ARRAY in x}
    arrays -= {x["output"] for _, x in records if not math.isnan(x["estimate"])}
    scalars = dataset.drop_sel(output=list(arrays))
    is_worth_drawing = len(results.runs) > 1 or scalars.sizes["output"] > 12
    if is_worth_drawing and output not in arrays and scalars["estimate"].notnull().any():
        yield picture(plots.plot_sweep(scalars, output), "The estimates, with their errors")
    shown = table(*rows.by_output(results, records[:_MOST_ROWS], _COLUMNS))
    if len(records) > _OPEN_ROWS:
        which = "All" if len(records) <= _MOST_ROWS else f"The first {_MOST_ROWS:,} of"
        shown = tag("details", tag("summary", f"{which} {len(records):,} rows"), shown)
    yield shown
    yield tag(
        "p",
        "The rmse is the standard error and the bias together. Savings is how many times more plain "
        "Monte Carlo would cost on the same level.",
        " An array has the range of its estimate, and the norms of its errors." if arrays else "",
        class_="quiet",
    )


def _by_array(records: Records) -> Mapping[str, Records]:
    by_output: dict[str, list[tuple[RunResult, rows.ResultRow]]] = {}
    for run, record in records:
        if rows.ARRAY in record:
            by_output.setdefault(record["output"], []).append((run, record))
    return by_output


def _arrays(results: Results, records: Records) -> Iterator[Markup]:
    if by_output := _by_array(records):
        yield tag("h2", "Arrays")
        yield from _pictures_of_arrays(results, by_output)


def _pictures_of_arrays(results: Results, by_output: Mapping[str, Records]) -> Iterator[Markup]:
    """A picture of each array output, and a table of each short one."""
    for output, own in list(by_output.items())[:_MOST_ARRAYS]:
        dataset = with_only(results, output, [run for run, _ in own]).dataset()
        for name in array_plot.variants(dataset, output):
            yield picture(array_plot.draw(dataset, name), f"The estimate of {output}, and its error")
        for heading, listed in rows.by_component(results, own, FIGURES):
            yield tag("details", tag("summary", f"{heading}, as a table"), table(*listed))
    if len(by_output) > _MOST_ARRAYS:
        yield tag(
            "p",
            f"Shown for {_MOST_ARRAYS} of {len(by_output):,} arrays. "
            "Choose another with --output NAME.",
            class_="quiet",
        )


def _worth_a_look(records: Records) -> list[tuple[RunResult, rows.ResultRow]]:
    """Chooses the estimates to plot in detail.

    The most doubtful come first, then the dearest, with other outputs before other runs of one.
    """

    def doubt(pair: tuple[RunResult, rows.ResultRow]) -> tuple[Any, ...]:
        record = pair[1]
        share = record["rmse"] / record["target"] if record["target"] > 0 else 0.0
        named = any(text.startswith(f"{record['output']}: ") for text in record["warnings"])
        trouble = record["status"] in ("failed", "stopped"), named, bool(record["warnings"])
        return *trouble, record["cost"], share if share > 0 else 0.0

    sampled = [pair for pair in records if pair[1]["finest_level"] is not None]
    varying = [pair for pair in sampled if pair[1]["std_error"] != 0] or sampled
    firsts: dict[Any, tuple[RunResult, rows.ResultRow]] = {}
    for pair in sorted(varying, key=doubt, reverse=True):
        firsts.setdefault((re.sub(r"\d+", "", pair[1]["output"]), doubt(pair)[:3]), pair)
    return list(firsts.values())[:_DETAILED]


def _details(results: Results, dataset: xr.Dataset, records: Records) -> Iterator[Markup]:
    if not (chosen := _worth_a_look(records)):
        return
    yield tag("h2", "Levels and rounds")
    if len(records) > len(chosen):
        yield tag(
            "p",
            f"Shown for {len(chosen)} of {len(records):,} estimates: "
            "the most doubtful and the dearest. "
            "Choose another with --run NAME=VALUE and --output NAME.",
            class_="quiet",
        )
    for run, record in chosen:
        output = record["output"]
        at = {
            name: axis["values"].index(run.at[name])
            for name, axis in zip(results.dimensions, results.stored["grid"], strict=True)
        }
        name = " ".join(filter(None, (output, run.label)))
        (with_levels,) = (
            x for _, x in rows.records(results, [run], levels=True) if x["output"] == output
        )
        levels = table(*rows.by_level(with_levels))
        yield tag("h3", f"{name} ({run.status})")
        if group_rows.has_groups(run) and (correlations := group_rows.correlations(run, output)):
            yield from _groups(run, record, correlations)
        elif len(with_levels["levels"]) > 1:
            figure = style.new_figure(run_plots.LEVELS_HEIGHT)
            run_plots.draw_levels(figure, dataset.isel(at).sel(output=output))
            yield picture(figure, f"Variance, mean, kurtosis, consistency, samples and cost of {name}")
            levels = tag("details", tag("summary", "The levels as a table"), levels)
        else:
            yield tag("p", "It has one level, so there are no corrections to plot.", class_="quiet")
        yield levels
        figure = style.new_figure(run_plots.HISTORY_HEIGHT)
        history = _history(results, run)
        run_plots.draw_history(figure, history.squeeze(results.dimensions).sel(output=output))
        yield picture(figure, f"The convergence of {name} by round")


def _groups(run: RunResult, record: rows.ResultRow, correlations: rows.TextTable) -> Iterator[Markup]:
    """What a multifidelity estimate has in place of the plots of rates."""
    savings = record["savings"]
    gain = f" Plain Monte Carlo on the last level would cost {short(savings)} times as much."
    yield tag("p", "Each group calls its levels on the same inputs.", gain if savings > 0 else "")
    yield table(*group_rows.by_group(run))
    yield table(*correlations)


def _history(results: Results, run: RunResult) -> xr.Dataset:
    """The history of this run alone, since that of all runs and outputs may be large."""
    grid = [{**axis, "values": axis["values"][:1]} for axis in results.stored["grid"]]
    state = {"summary": run.summary, "history": run.history}
    return Results({**results.stored, "grid": grid, "runs": [run.key]}, lambda _: state).history()


def _problems(results: Results, store: str) -> Iterator[Markup]:
    groups: dict[str, list[RunResult]] = {}
    for run in sorted(results.runs, key=lambda run: run.status):
        if run.status in ("failed", "stopped"):
            groups.setdefault(verdicts.gist(run.message), []).append(run)
    if groups:
        yield tag("h2", "Failures and stopped runs", id="failures")
    for run, *others in list(groups.values())[:_MOST_PROBLEMS]:
        yield _box(run.status, run.label or "The run", clipped(run.message, 2000))
        if run.failure and run.failure["details"]:
            yield tag("pre", run.failure["details"][-20_000:].rstrip())
        if command := verdicts.replay_command(run, store):
            yield tag("p", "To run that sample again:")
            yield tag("pre", command)
        if others:
            lines = (f"{x.label} {clipped(x.message, 300)}" for x in others[:_OPEN_ROWS])
            more = "\n..." if len(others) > _OPEN_ROWS else ""
            yield tag(
                "details",
                tag("summary", f"{len(others):,} more like it"),
                tag("pre", "\n".join(lines), more),
            )
    if left := sum(map(len, list(groups.values())[_MOST_PROBLEMS:])):
        yield tag("p", f"And {left:,} more runs: see the messages in campaign export.")


def _setting(value: Any) -> str:
    if isinstance(value, list) and len(value) > 20:
        first = ", ".join(json.dumps(x, ensure_ascii=False) for x in value[:5])
        return clipped(f"[{first}, ... {len(value):,} in all]", 1000)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | str) else text_of(value)


def _lines(values: Mapping[str, str]) -> Markup:
    return tag("pre", "\n".join(f"{key} = {value}" for key, value in values.items()))


def _provenance(results: Results) -> Iterator[Markup]:
    stored = results.stored
    schemes = {run.summary.get("scheme_used", "") for run in results.runs} - {""}
    now = datetime.datetime.now(datetime.UTC)
    yield tag("h2", "Provenance")
    yield tag(
        "p",
        "Given in Python" if stored["name"] == "campaign" else f"From {stored['name']}",
        f", with scheme {', '.join(sorted(schemes))}" if schemes else "",
        ".",
    )
    settings = flatten(results.campaign())
    if "sweep.seed" not in settings:
        settings.setdefault("seed", 0)
    yield _lines({key: _setting(value) for key, value in settings.items()})
    if checksums := stored["files"] | stored["watched"]:
        yield tag("p", "Checksums of the sampler's files:")
        yield _lines(checksums)
    versions = ", ".join(f"{name} {version}" for name, version in stored["versions"].items())
    yield tag("p", f"Computed with {versions}.", class_="quiet")
    yield tag(
        "p", f"Reported by mlmc-campaign {__version__} at {now:%Y-%m-%d %H:%M} UTC.", class_="quiet"
    )
