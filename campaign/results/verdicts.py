"""What a reader must be told about a campaign's runs, in plain words."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Sequence

from campaign.definition.sweep import text_of
from campaign.results.dataset import Results, RunResult

_MOST = 10


def exit_status(results: Results) -> int:
    statuses = {run.status for run in results.runs if run.active}
    return 1 if "failed" in statuses else 0 if statuses == {"converged"} else 3


def tally(results: Results) -> dict[str, int]:
    return dict(Counter(run.status for run in results.runs))


def headline(results: Results, running: bool) -> tuple[str, str]:
    """The status that stands for the whole campaign, and a sentence."""
    counts = Counter(run.status for run in results.runs if run.active)
    total, met = counts.total(), counts["converged"]
    if met == total:
        return (
            "converged",
            "The run met its target." if total == 1 else f"All {met:,} runs met their targets.",
        )
    state = "running" if running else "stopped"
    if total == 1:
        if counts["failed"]:
            return "failed", "The run failed."
        if counts["pending"] and not running:
            return "pending", "The run has not begun."
        return state, "The run is in progress." if running else "The run stopped short of its target."
    rest = {
        "failed": counts["failed"],
        "stopped short": counts["stopped"] + counts["running"] * (not running),
        "in progress": counts["running"] * running,
        "not begun": counts["pending"],
    }
    others = ", ".join(f"{n:,} {what}" for what, n in rest.items() if n)
    sentence = f"{met:,} of {total:,} runs met their targets; {others}."
    return "failed" if counts["failed"] else state, f"In progress: {sentence}" if running else sentence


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


def problems(
    results: Results, store: str | None, statuses: Sequence[str] = ("failed", "stopped")
) -> list[str]:
    """One for each of the first runs that failed or stopped, failures first."""
    missed = [run for run in results.runs if run.active and run.status in statuses]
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
    """The runs' "warnings" or "notes". Those that differ only in figures or outputs are said once."""
    groups: dict[str, list[tuple[RunResult, str, str]]] = {}
    for run in results.runs:
        for text in run.summary.get(kind, ()):
            output, _, rest = text.partition(": ")
            output, rest = (output, rest) if output in results.outputs else ("", text)
            groups.setdefault(gist(rest), []).append((run, text, output))
    found = []
    for (run, text, output), *others in groups.values():
        everywhere = len(others) + 1 >= len(results.runs) and all(t == text for _, t, _ in others)
        names = list(dict.fromkeys(name for *_, name in others if name not in ("", output)))
        also = f", for {', '.join(names[:5])}{' and others' * (len(names) > 5)} too" * bool(names)
        more = f"({len(others):,} more like it{also}.)" if others and not everywhere else ""
        where = f"{run.label}:" if run.label and not everywhere else ""
        found.append(" ".join(filter(None, (where, text, more))))
    return found[:_MOST] + [f"And more: see `{kind}` in the dataset."] * (len(found) > _MOST)


def gist(text: str) -> str:
    """The same for messages that differ only in their figures."""
    return "".join(filter(str.isalpha, re.sub(r"\de[+-]?\d", "", text)))
