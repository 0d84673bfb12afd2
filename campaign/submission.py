"""Starts a campaign detached, and stops one from elsewhere."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from campaign.definition import campaign as definition
from campaign.definition.campaign import Given
from campaign.errors import CampaignError, InputError
from campaign.results import store as stores
from campaign.results.store import Place
from campaign.scheduling import batch, clusters, submissions, systems
from campaign.scheduling.ledger import StoreLedger
from campaign.scheduling.submissions import Submission
from storage import ownership
from storage.errors import Fenced
from storage.journal import Journal

GRACE_SECONDS = 30.0
"""For a coordinator to stop by itself, before it is killed or fenced out."""


class _Handover(StoreLedger):
    def _announce(self) -> None:
        """This process only prepares the store."""

    def hand_over(self, submission: Submission, log: Callable[[str], None]) -> None:
        self.begin(log)
        try:
            self.log(f"Submitted as {submissions.describe(submission)}.")
            self._commit({"owner": None, "progress": None, "submission": submission})
        finally:
            self._release()


def _checked(cluster: clusters.Cluster, log: Callable[[str], None]) -> dict[str, Any]:
    """The choice as plain data, once it has been tried as far as it can be from here."""
    if isinstance(cluster, batch.Batch):
        try:
            batch.address_of(cluster.file.interface)
        except InputError as error:  # compute nodes often have a network that login nodes lack
            log(f"Warning: {error} If the coordinator's node lacks it too, the campaign will fail.")
        return {"file": cluster.file.plain()}
    if isinstance(cluster, clusters.Remote):
        try:
            with cluster.connect():
                return {
                    "workers": None,
                    "scheduler": cluster.address,
                    "certificates": cluster.certificates,
                }
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(clusters.unreachable(error)) from None
    assert isinstance(cluster, clusters.Local)
    return {"workers": cluster.threads, "scheduler": None, "certificates": ()}


def start(
    given: Given,
    store: Place,
    cluster: clusters.Cluster,
    log: Callable[[str], None],
    settings: Mapping[str, Any] | None = None,
) -> Submission:
    campaign = definition.load(given, settings)
    if not campaign.resumable:
        raise InputError(
            "a detached campaign runs from its store, and this sampler's source does not say all "
            'of it. Put it in a file, and write python = "file.py:function".'
        )
    choice = _checked(cluster, log)
    journal = stores.free_journal(store, True, log)
    ledger = _Handover(campaign, journal)
    try:  # before the store is touched, so that a job that is refused changes nothing
        submission = submissions.launch(os.fspath(store), choice, journal.last)
    except OSError as error:
        raise InputError(f"the coordinator could not be started: {error}.") from None
    try:
        ledger.hand_over(submission, log)
    except BaseException:
        systems.end_jobs(submissions.jobs_of(submission))
        _kill(submission.get("process"))
        raise
    return submission


def submit(
    file_or_dict: Given,
    store: Place | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Place | None = None,
) -> str:
    """Start a campaign that outlives this program, and return its store for `campaign.open`.

    The store is by default the file's stem + `.zarr` in the current folder. The work goes to
    `workers` local threads, to the Dask `scheduler` at an address, or to the batch jobs of a
    `cluster` file. Bad input is refused here. `campaign status` tells of all that follows.
    """
    if store is None:
        if not isinstance(file_or_dict, str | os.PathLike):
            raise InputError("a campaign that is not a file needs a store. Give store=PATH.")
        store = f"{Path(file_or_dict).stem}.zarr"
    chosen = clusters.choose(workers, scheduler=scheduler, cluster=cluster, store=store)
    start(file_or_dict, store, chosen, logging.getLogger("campaign").warning)
    return os.fspath(store)


def _kill(process: ownership.Owner | None) -> None:
    if process and ownership.is_local(process) and process["pid"] != os.getpid():
        with contextlib.suppress(ProcessLookupError):
            if ownership.is_alive(process):
                os.kill(process["pid"], signal.SIGKILL)


def _ask_to_stop(journal: Journal, owner: ownership.Owner) -> None:
    """Through the store, which is all that the two machines need share."""
    key, deadline = stores.cancel_key(owner), time.monotonic() + GRACE_SECONDS
    journal.backend.replace(key, b"")
    while time.monotonic() < deadline:
        now = Journal(journal.backend).get("owner")
        if not ownership.is_alive(now) or now["token"] != owner["token"]:
            break
        time.sleep(0.25)
    else:
        if journal.get("submission"):  # any other may be someone's notebook, and is only fenced out
            _kill(owner)


def _await_exit(process: ownership.Owner | None) -> None:
    """A detached coordinator lets go of the store before it has stopped its workers."""
    deadline = time.monotonic() + 10
    while process and ownership.is_local(process) and ownership.is_alive(process):
        if time.monotonic() > deadline:
            return _kill(process)
        time.sleep(0.05)


def cancel(store: Place) -> bool:
    """Ends a store's coordinator and its batch jobs for good. False if there was none."""
    jobs: dict[str, str] = {}
    asked: list[ownership.Owner] = []
    was_live, process = False, None
    while True:
        journal = stores.journal_at(store)
        owner, submission = journal.get("owner"), journal.get("submission")
        # The coordinator's job goes first, or it could replace the workers' jobs.
        jobs = submissions.jobs_of(submission) | jobs | (owner or {}).get("jobs", {})
        process = (submission or {}).get("process", process)
        try:
            if ownership.is_alive(owner) and all(owner["token"] != old["token"] for old in asked):
                asked.append(owner)
                _ask_to_stop(journal, owner)
                continue
            was_live = bool(asked or (submission and submissions.is_live(submission)))
            if was_live or owner or submission:
                # This record fences out a coordinator that is frozen, or that starts late.
                log = {stores.log_name(journal): [(time.time(), "Cancelled.")]}
                journal.commit({"owner": None, "submission": None, "progress": None, **log})
            for old in asked:
                journal.backend.delete(stores.cancel_key(old))
            break
        except Fenced:
            continue
        except OSError as error:
            systems.end_jobs(jobs)
            raise CampaignError(f"{store} cannot be written: {error}. Check who owns it.") from None
    if asked:
        _await_exit(process)
    else:
        _kill(process)
    if problems := systems.end_jobs(jobs):
        raise CampaignError(f"{' '.join(problems)} They will do no more work on {store}.")
    return was_live
