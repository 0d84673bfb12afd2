"""The public functions that run a campaign or read its results."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING

from campaign import operations
from campaign.cluster.choice import choose_cluster
from campaign.definition import campaign as definition
from campaign.definition.campaign import Given
from campaign.errors import CampaignWarning, InputError
from campaign.forecasting.forecast import forecast
from campaign.reporting.panels import PanelListener
from campaign.results import book, verdicts
from campaign.results import store as stores
from campaign.results.dataset import Results
from campaign.results.kept.layout import GROUP
from campaign.results.store import Place
from campaign.scheduling.progress import LoggingListener

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

_logger = logging.getLogger("campaign")


def _dataset(results: Results, store: Place | None) -> xr.Dataset:
    """The results as a dataset, with a warning to the caller if a run missed its target."""
    for remark in verdicts.remarks(results, "warnings"):
        _logger.warning(remark)
    if verdicts.exit_status(results):
        problems = verdicts.problems(results, str(store) if store else None)
        warnings.warn("\n".join(problems) or "Some runs have not begun.", CampaignWarning, stacklevel=3)
    return results.dataset()


def run(
    file_or_dict: Given,
    store: Place | None = None,
    workers: int | None = None,
    client: Client | None = None,
    *,
    accept_changes: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run a campaign to its target, or spend its budget, and return the results.

    A run that fails or meets a budget does not stop the others. Ctrl-C commits the finished work to
    the store, and then raises KeyboardInterrupt.

    Parameters
    ----------
    file_or_dict : str, os.PathLike or dict
        The path of a campaign file, or its tables as a dict.
    store : str or os.PathLike, optional
        A folder or an ``s3://`` address in which to keep the work. If the store exists, the campaign
        carries on from it. With no store nothing is kept.
    workers : int, optional
        The number of local threads, by default one a core.
    client : distributed.Client, optional
        A Dask client to use in place of `workers`. It is left open.
    accept_changes : bool, default False
        Carry on although the sampler's code or files have changed, provided that a few stored samples
        of each level come out the same when they are run again.
    progress : bool, default True
        Whether to show progress in a terminal or a notebook. A pipe or a log never gets any.

    Returns
    -------
    xarray.Dataset
        The `estimate`, `std_error`, `bias` and `rmse` of each run and output, each run's `status`,
        and the statistics of each level. Each swept key is a dimension. docs/dataset.md lists all
        the variables.

    Raises
    ------
    CampaignError
        If the campaign or an argument is refused, if the store is in use or holds a different
        campaign, or if the store or the cluster fails.

    Warns
    -----
    CampaignWarning
        If a run failed or stopped at a budget. Its `status` and `message` say why.

    Examples
    --------
    A European call at two strikes. Its Black-Scholes prices are 16.70 and 6.04.

    >>> import campaign
    >>> call = {
    ...     "rmse": 0.05,
    ...     "seed": 1,
    ...     "model": {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2},
    ...     "payoff": {"kind": "european", "option": "call", "strike": 100, "maturity": 1},
    ... }
    >>> results = campaign.run(call | {"sweep": {"payoff.strike": [90, 110]}}, store="call.zarr")
    >>> results.status.values.tolist()
    ['converged', 'converged']
    >>> results.estimate.sel(output="price").round().values.tolist()
    [17.0, 6.0]
    """
    with closing(PanelListener(progress)) as listener:
        cluster = choose_cluster(workers, client)
        results = operations.run(file_or_dict, store, cluster, listener, accept_changes=accept_changes)
    return _dataset(results, store)


def resume(
    store: Place,
    rmse: float | Mapping[str, float] | None = None,
    workers: int | None = None,
    client: Client | None = None,
    *,
    progress: bool = True,
) -> xr.Dataset:
    """Carry on with the campaign in a store, without its campaign file.

    This runs any sampler's code that the store holds, so resume only a store that you trust.

    Parameters
    ----------
    store : str or os.PathLike
        The store of an earlier `run` or `submit`.
    rmse : float or dict, optional
        A new target for the root-mean-square error: one number, or a number for each named output.
        By default the store's own target holds.
    workers : int, optional
        The number of local threads, by default one a core.
    client : distributed.Client, optional
        A Dask client to use in place of `workers`. It is left open.
    progress : bool, default True
        Whether to show progress in a terminal or a notebook. A pipe or a log never gets any.

    Returns
    -------
    xarray.Dataset
        The results, as from `run`.

    Raises
    ------
    CampaignError
        If there is no such store, if it is in use, if its sampler was a Python object that it could
        not keep as source, if an argument is refused, or if the store or the cluster fails.

    Warns
    -----
    CampaignWarning
        If a run failed or stopped at a budget. Its `status` and `message` say why.

    Examples
    --------
    Tighten the target, keeping the samples that have been drawn.

    >>> import campaign
    >>> call = {
    ...     "rmse": 0.05,
    ...     "seed": 1,
    ...     "model": {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2},
    ...     "payoff": {"kind": "european", "option": "call", "strike": 100, "maturity": 1},
    ... }
    >>> rough = campaign.run(call, store="call.zarr")
    >>> tighter = campaign.resume("call.zarr", rmse=0.02)
    >>> tighter.rmse.item() <= 0.02 < rough.rmse.item()
    True
    """
    with closing(PanelListener(progress)) as listener:
        results = operations.resume(store, rmse, choose_cluster(workers, client), listener)
    return _dataset(results, store)


def open(store: Place, group: str | None = None) -> xr.Dataset:
    """Read a store's results as of its last commit.

    This works while the campaign runs. It writes nothing, and runs none of the store's code.

    Parameters
    ----------
    store : str or os.PathLike
        The store of a `run` or a `submit`.
    group : {None, "history", "samples", "totals"}, optional
        In place of the results, give "history" for the state after each round, "samples" for
        those that `keep_samples` has kept, or "totals" for a book's sums over its quantities.

    Returns
    -------
    xarray.Dataset
        The results, as from `run`. The history has `samples`, `cost`, `estimate`, `std_error` and
        `bias` along the dimension `round`. The samples are `NAME_fine` and `NAME_coarse` for each
        output, along `level` and `sample`, and are read from the store only as they are used.

    Raises
    ------
    CampaignError
        If there is no such store or group, or the store cannot be read.

    Examples
    --------
    >>> import campaign
    >>> call = {
    ...     "rmse": 0.05,
    ...     "seed": 1,
    ...     "model": {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2},
    ...     "payoff": {"kind": "european", "option": "call", "strike": 100, "maturity": 1},
    ... }
    >>> results = campaign.run(call, store="call.zarr")
    >>> campaign.open("call.zarr").estimate.equals(results.estimate)
    True
    >>> campaign.open("call.zarr", "history").estimate.dims
    ('round', 'output')
    """
    if group not in (None, "history", "samples", "totals", GROUP):
        raise InputError(f'there is no group {group!r}. Use "history", "samples" or "totals".')
    journal = stores.journal_at(store)
    results = stores.results_of(journal)
    for key in journal.damaged:
        _logger.warning("%s/%s is damaged or missing. Resume to recompute what it held.", store, key)
    if group in ("samples", GROUP):
        from campaign.results.kept.lazy import open_samples

        return open_samples(journal, results)
    if group == "totals":
        if not (total := book.totals(results)):
            raise InputError(f"{store} has no totals. Give its scenarios a quantity, and run it again.")
        return book.as_dataset(total)
    return results.history() if group else results.dataset()


def check(
    file_or_dict: Given,
    levels: int | None = None,
    samples: int = 20_000,
    workers: int | None = None,
    client: Client | None = None,
    *,
    progress: bool = True,
) -> xr.Dataset:
    """Test how a campaign's levels converge, with the same number of samples on each.

    The campaign needs no target, its budget is ignored, and no store is written. Doubts about the
    statistics, such as a variance that does not fall, are in the dataset's `warnings` and go to the
    ``campaign`` logger.

    Parameters
    ----------
    file_or_dict : str, os.PathLike or dict
        The path of a campaign file, or its tables as a dict.
    levels : int, optional
        The finest level. Each level from 0 to this one is sampled. By default it is 8, or the last
        of a campaign that has fewer.
    samples : int, default 20000
        The number of samples on each level, at least 2.
    workers : int, optional
        The number of local threads, by default one a core.
    client : distributed.Client, optional
        A Dask client to use in place of `workers`. It is left open.
    progress : bool, default True
        Whether to show progress in a terminal or a notebook. A pipe or a log never gets any.

    Returns
    -------
    xarray.Dataset
        The variables of `run`. The test's findings are `level_mean`, `level_variance`,
        `level_kurtosis` and `consistency` on each level, and the fitted rates `alpha` and `beta`.

    Raises
    ------
    CampaignError
        If the campaign or an argument is refused, if the campaign has fewer levels than are asked
        for, or if the cluster fails.

    Warns
    -----
    CampaignWarning
        If a run failed. Its `message` says why.

    Examples
    --------
    With Milstein's scheme, the variance of a level falls as the square of its time step.

    >>> import campaign
    >>> call = {
    ...     "seed": 1,
    ...     "model": {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2},
    ...     "payoff": {"kind": "asian", "option": "call", "strike": 100, "maturity": 1},
    ... }
    >>> test = campaign.check(call | {"method": {"scheme": "milstein"}}, levels=5, samples=10_000)
    >>> test.level.values.tolist()
    [0, 1, 2, 3, 4, 5]
    >>> round(test.beta.item())
    2
    """
    with closing(PanelListener(progress)) as listener:
        results = operations.check(
            file_or_dict, levels, samples, choose_cluster(workers, client), listener
        )
    return _dataset(results, None)


def plan(
    file_or_dict: Given,
    workers: int | None = None,
    client: Client | None = None,
    seconds: float = 10.0,
) -> xr.Dataset:
    """Forecast a campaign's levels, samples, cost and time from a short pilot.

    No store is written.

    Parameters
    ----------
    file_or_dict : str, os.PathLike or dict
        The path of a campaign file, or its tables as a dict.
    workers : int, optional
        The number of workers for which to forecast the wall time, which may be more than this
        machine has. By default it is one a core, or as many as `client` has threads.
    client : distributed.Client, optional
        A Dask client on which to run the pilot, so that its machines are the ones timed. By default
        the pilot runs here.
    seconds : float, default 10
        About the longest that the pilot takes after its first samples.

    Returns
    -------
    xarray.Dataset
        For each run, the expected `status`, `finest_level`, `cost` and `core_hours`, and `samples`
        by level. For the whole campaign, `total_cost`, `total_core_hours` and `wall_seconds`. Each
        of these costs and times has a range, such as `total_cost_low` to `total_cost_high`.

    Raises
    ------
    CampaignError
        If the campaign or an argument is refused, or if the cluster fails.

    Warns
    -----
    CampaignWarning
        If the pilot of a run failed.

    Examples
    --------
    >>> import campaign
    >>> call = {
    ...     "rmse": 0.05,
    ...     "seed": 1,
    ...     "model": {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2},
    ...     "payoff": {"kind": "asian", "option": "call", "strike": 100, "maturity": 1},
    ... }
    >>> forecast = campaign.plan(call, workers=64)
    >>> forecast.attrs["workers"]
    64
    >>> bool(0 < forecast.total_cost_low <= forecast.total_cost <= forecast.total_cost_high)
    True
    """
    cluster = None if client is None else choose_cluster(client=client)
    prediction = forecast(definition.load(file_or_dict), workers, cluster, seconds, LoggingListener())
    if failures := verdicts.problems(prediction.pilot, None, ("failed",)):
        warnings.warn("\n".join(failures), CampaignWarning, stacklevel=2)
    return prediction.dataset
