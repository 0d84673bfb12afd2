"""How far a store's campaign has come, and whether anything is working on it."""

from __future__ import annotations

import shlex
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from campaign.results import verdicts
from campaign.results.dataset import Results
from campaign.results.digits import duration, short
from campaign.results.store import results_of
from campaign.scheduling.progress import Progress, RunProgress
from storage import ownership
from storage.journal import Journal


def progress_lines(progress: Progress) -> list[str]:
    """A headline, then a line for each of some running runs."""
    slots, left = progress.slots, progress.seconds_left
    parts = [f"{progress.done:,} of {progress.total:,} runs done"]
    if progress.done < progress.total:
        parts.append(f"{slots:,} worker{'s' * (slots > 1)}" if slots else "waiting for workers")
        parts += [f"about {duration(max(left, 1))} left"] if left is not None else []
    lines = [", ".join(parts)]
    for run in progress.running:
        state = f"level {run.level}, error {short(run.error)}, target {short(run.target)}"
        lines.append(f"{run.label}: " * bool(run.label) + ("starting" if run.level is None else state))
    return lines


@dataclass(frozen=True)
class Status:
    store: str
    coordinator: Literal["running", "dead", "none"]
    owner: Mapping[str, Any] | None
    progress: Progress | None
    results: Results
    damaged: list[str]

    def plain(self) -> dict[str, Any]:
        return {
            "store": self.store,
            "coordinator": self.coordinator,
            "host": self.owner and self.owner["host"],
            "pid": self.owner and self.owner["pid"],
            "runs": verdicts.tally(self.results),
            "seconds_left": self.progress and self.progress.seconds_left,
            "problems": verdicts.problems(self.results, self.store),
            "damaged": self.damaged,
        }

    def lines(self) -> list[str]:
        counts = ", ".join(f"{n:,} {status}" for status, n in verdicts.tally(self.results).items())
        lines, unfinished = [f"{self.store}: {counts}"], verdicts.exit_status(self.results)
        if self.owner:
            who = f"process {self.owner['pid']} on {self.owner['host']}"
            silent = duration(max(time.time() - self.owner["beat"], 1))
            if self.coordinator == "running":
                lines.append(f"The coordinator is running: {who}, last heard {silent} ago.")
            else:
                lines.append(f"The coordinator is dead: {who} was last heard {silent} ago.")
        else:
            lines.append(
                "No coordinator is at work." if unfinished else "Finished: every run met its target."
            )
        if self.progress:
            headline, *running = progress_lines(self.progress)
            lines += [headline, *(f"  {line}" for line in running)]
        lines += verdicts.problems(self.results, self.store)
        lines += [f"Warning: {key} is damaged or missing." for key in self.damaged]
        if self.coordinator != "running" and (unfinished or self.damaged):
            lines.append(f"To carry on: campaign resume {shlex.quote(self.store)}")
        return lines


def status_of(journal: Journal) -> Status:
    owner, stored = journal.get("owner"), journal.get("progress")
    alive, progress = ownership.is_alive(owner), None
    if alive and stored:
        progress = Progress(**stored | {"running": [RunProgress(**run) for run in stored["running"]]})
    coordinator: Literal["running", "dead", "none"] = (
        "running" if alive else "dead" if owner else "none"
    )
    return Status(
        journal.backend.location, coordinator, owner, progress, results_of(journal), journal.damaged
    )
