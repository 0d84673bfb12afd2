"""What a reader must be told about a campaign's runs, in plain words."""

from __future__ import annotations

import shlex
from collections import Counter

from campaign.definition.sweep import text_of
from campaign.results.dataset import Results, RunResult

_MOST = 10


def exit_status(results: Results) -> int:
    statuses = {run.status for run in results.runs if run.active}
    return 1 if "failed" in statuses else 0 if statuses == {"converged"} else 3


def tally(results: Results) -> dict[str, int]:
    return dict(Counter(run.status for run in results.runs))


def replay_command(run: RunResult, store: str | None) -> str:
    if not store or not run.failure or run.failure["level"] is None:
        return ""
    words = [
        "campaign",
        "replay",
        store,
        "--level",
        run.failure["level"],
        "--sample",
        run.failure["sample"],
    ]
    words += [word for name, value in run.at.items() for word in ("--run", f"{name}={text_of(value)}")]
    return shlex.join(map(str, words))


def problems(results: Results, store: str | None) -> list[str]:
    """One for each of the first runs that failed or stopped, failures first."""
    missed = [run for run in results.runs if run.active and run.status in ("failed", "stopped")]
    missed.sort(key=lambda run: run.status)
    found: list[str] = []
    for run in missed[:_MOST]:
        lines = [f"{run.label or 'The run'} {run.message}"]
        if run.failure and not found:
            lines += [run.failure["details"].rstrip()]
        if command := replay_command(run, store):
            lines.append(f"To run that sample here: {command}")
        found.append("\n".join(filter(None, lines)))
    if len(missed) > _MOST:
        found.append(f"And {len(missed) - _MOST:,} more runs: see `message` in the dataset.")
    return found


def remarks(results: Results, kind: str) -> list[str]:
    """The runs' "warnings" or "notes". Those that differ only in their figures are said once."""
    groups: dict[str, list[tuple[RunResult, str]]] = {}
    for run in results.runs:
        for text in run.summary.get(kind, ()):
            groups.setdefault("".join(filter(str.isalpha, text)), []).append((run, text))
    found = []
    for (run, text), *others in groups.values():
        everywhere = len(others) + 1 >= len(results.runs) and all(t == text for _, t in others)
        more = f" (and {len(others):,} more)" if others else ""
        found.append(text if everywhere else f"{run.label}{more}: {text}")
    return found[:_MOST] + [f"And more: see `{kind}` in the dataset."] * (len(found) > _MOST)
