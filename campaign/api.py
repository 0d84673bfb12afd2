"""The Python functions."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from campaign import operations
from campaign.definition.campaign import Given
from campaign.errors import CampaignWarning, InputError
from campaign.results import store as stores
from campaign.results import verdicts
from campaign.results.dataset import Results
from campaign.results.store import Place
from campaign.scheduling import clusters
from campaign.scheduling.progress import Progress

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

_logger = logging.getLogger("campaign")


class Logging:
    """Events go to the `campaign` logger as warnings, and progress as debug messages."""

    def progress(self, progress: Progress) -> None:
        _logger.debug("%d of %d runs done", progress.done, progress.total)

    def log(self, line: str) -> None:
        _logger.warning(line)


def _dataset(results: Results, store: Place | None) -> xr.Dataset:
    for remark in verdicts.remarks(results, "warnings"):
        _logger.warning(remark)
    if verdicts.exit_status(results):
        problems = verdicts.problems(results, str(store) if store else None)
        warnings.warn("\n".join(problems) or "Some runs have not begun.", CampaignWarning, 3)
    return results.dataset()


def run(
    file_or_dict: Given,
    store: Place | None = None,
    workers: int | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Run a campaign to its target, carrying on from `store` if that exists.

    With no store nothing is kept. The work goes to `workers` local threads (one a core by default),
    or to a Dask `client`. A run that fails or meets a budget does not stop the others: its `status`
    and `message` say so, and a CampaignWarning is given.
    """
    return _dataset(
        operations.run(file_or_dict, store, clusters.choose(workers, client), Logging()), store
    )


def resume(
    store: Place,
    rmse: float | Mapping[str, float] | None = None,
    workers: int | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Carry on from a store alone, to a new `rmse` if one is given. This runs the code in the store."""
    return _dataset(operations.resume(store, rmse, clusters.choose(workers, client), Logging()), store)


def open(store: Place, group: str | None = None) -> xr.Dataset:
    """A store's results as of its last commit, even mid-run; or with `group="history"`, its rounds."""
    if group not in (None, "history"):
        raise InputError(f'there is no group {group!r}. The only one is "history".')
    journal = stores.journal_at(store)
    for key in journal.damaged:
        _logger.warning("%s/%s is damaged or missing. Resume to recompute what it held.", store, key)
    results = stores.results_of(journal)
    return results.history() if group else results.dataset()


def check(
    file_or_dict: Given,
    levels: int = 8,
    samples: int = 20_000,
    workers: int | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """The convergence test: `samples` on each level from 0 to `levels`, whatever the target."""
    cluster = clusters.choose(workers, client)
    return _dataset(operations.check(file_or_dict, levels, samples, cluster, Logging()), None)
