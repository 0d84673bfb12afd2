"""The journal's `submission`: a coordinator that has been launched, and may not hold the store yet.

It has a `name`, the path of its `output`, and the `cluster` to use. A batch job has a `system` and
a `job` number, and any other a `process`. One that has given up has an `error`. The entry is
dropped when the campaign ends in good order, or when anything else takes the store.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from campaign.scheduling import outputs
from campaign.scheduling.systems import SYSTEMS, BatchError
from storage import ownership

Submission = Mapping[str, Any]
_MODULE = "campaign.scheduling.unattended"


def launch(store: str, cluster: Mapping[str, Any], last_record: int) -> Submission:
    """The coordinator waits to find this in a later record. Raises OSError."""
    name, folder = f"campaign-{uuid.uuid4().hex[:6]}", outputs.folder_for(store)
    outputs.make(folder)
    output = folder / f"{name}.log"
    place = store if "://" in store else os.path.abspath(os.path.expanduser(store))
    arguments = [place, name, str(last_record)]
    submission = {"name": name, "output": str(output), "cluster": cluster}
    if "file" in cluster:
        from campaign.scheduling.cluster_file import ClusterFile

        file = ClusterFile.model_validate(cluster["file"]).for_coordinator()
        script = file.script(name, file.system.coordinator, output, _MODULE, arguments)
        return submission | {"system": file.kind, "job": file.system.submit(script)}
    return submission | {"process": ownership.describe(_detach([*arguments, "inf"], output))}


def _detach(arguments: list[str], output: Path) -> int:
    """In a session of its own, which neither a logout nor Ctrl-C reaches."""
    with open(output, "ab") as file:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", _MODULE, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    threading.Thread(target=process.wait, daemon=True).start()
    return process.pid


def jobs_of(submission: Submission | None) -> dict[str, str]:
    return {submission["name"]: submission["system"]} if submission and "job" in submission else {}


def is_live(submission: Submission) -> bool:
    """Where the batch system cannot be asked, a job is taken to be queued."""
    if "error" in submission:
        return False
    if "process" in submission:
        return ownership.is_alive(submission["process"])
    try:
        return bool(SYSTEMS[submission["system"]].jobs(submission["name"]))
    except BatchError:
        return True


def describe(submission: Submission) -> str:
    if process := submission.get("process"):
        return f"process {process['pid']} on {process['host']}"
    return f"{submission['system'].upper()} job {submission['job']}"


def last_words(submission: Submission) -> str:
    if "error" in submission:
        return str(submission["error"])
    if printed := outputs.tail(submission["output"]):
        return f"Its output, {submission['output']}, ends:\n{printed}"
    return f"It printed nothing to {submission['output']}."
