"""Finds a store and reads it. Nothing here writes to it or runs the code in it."""

from __future__ import annotations

import os
import time
from collections.abc import Callable

from campaign.errors import InputError
from campaign.results.dataset import Results
from campaign.scheduling import submissions
from storage import ownership
from storage.backend import backend_for
from storage.errors import StoreRefused
from storage.journal import Journal

Place = str | os.PathLike[str]


def cancel_key(owner: ownership.Owner) -> str:
    """A coordinator stops when this file appears."""
    return f"journal/cancel-{owner['token']}"


def log_name(journal: Journal) -> str:
    """The entry for the lines of the next commit."""
    return f"log/{journal.last + 1:012}"


def journal_at(place: Place, may_be_new: bool = False) -> Journal:
    try:
        journal = Journal(backend_for(place))
        if journal.get("campaign"):
            return journal
        names = journal.backend.names("")
        foreign = set(names) - {"journal"} or set(journal.backend.names("journal")) - {"files"}
    except StoreRefused as refusal:
        raise InputError(str(refusal)) from None
    except OSError as error:
        raise InputError(f"{place} cannot be read: {error}.") from None
    if journal.damaged:
        raise InputError(
            f"{place}: every record that held the campaign is damaged, such as {journal.damaged[-1]}. "
            "Restore it from a backup, or run the campaign into a new store."
        )
    if foreign:
        raise InputError(f"{place} is not a campaign store, and is not empty. Choose another path.")
    if not may_be_new:
        raise InputError(
            f"there is no store at {place}. Check the path, or make one with campaign run."
        )
    return journal


def free_journal(
    place: Place, may_be_new: bool, log: Callable[[str], None], submission: str | None = None
) -> Journal:
    """Refuses a store that has a live coordinator, or awaits one other than that of `submission`.

    One on another machine is watched for a heartbeat, since its clock need not agree with ours.
    """
    journal = journal_at(place, may_be_new)
    owner = journal.get("owner")
    alive = ownership.is_alive(owner)
    if owner and not ownership.is_local(owner):
        recent = time.time() - owner["beat"] < 3600
        log(f"{place} was last held on {owner['host']}. Watching for a sign of life.")
        deadline = time.monotonic() + (ownership.LEASE if alive else 2 * ownership.HEARTBEAT * recent)
        while not (alive := journal.numbers()[-1:] != [journal.last]) and time.monotonic() < deadline:
            time.sleep(1)
        if alive and not (journal := journal_at(place)).get("owner"):
            alive = False
    if alive:
        raise InputError(
            f"{place} is in use by a running coordinator, process {owner['pid']} on {owner['host']}. "
            f"Wait for it, or stop it with: campaign cancel {place}"
        )
    awaited = journal.get("submission")
    if awaited and awaited["name"] != submission and submissions.is_live(awaited):
        raise InputError(
            f"{place} is in use: it has been submitted as {submissions.describe(awaited)}. "
            f"Wait for it, or stop it with: campaign cancel {place}"
        )
    return journal


def results_of(journal: Journal) -> Results:
    return Results(journal.get("campaign"), lambda key: journal.get(f"run/{key}"))
