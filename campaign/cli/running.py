"""Commands that draw samples."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from campaign.cli.options import (
    File,
    Json,
    NewStore,
    Scheduler,
    Settings,
    Store,
    Workers,
    default_store,
    read_settings,
)
from campaign.errors import CampaignError

if TYPE_CHECKING:
    from campaign.cli.display import Display
    from campaign.results.dataset import Results


@contextlib.contextmanager
def watching() -> Iterator[Display]:
    """Shows progress, and turns an interruption into its exit status."""
    import signal

    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        from campaign.cli.display import Display

        with contextlib.closing(Display()) as display:
            yield display
    except KeyboardInterrupt as interruption:
        print(str(interruption) or "Interrupted. Run the same command to carry on.", file=sys.stderr)
        raise typer.Exit(130) from None


def _finish(results: Results, store: str | None, as_json: bool, levels: bool = False) -> NoReturn:
    from campaign.cli import tables
    from campaign.results import verdicts

    tables.print_results(results, store, as_json, levels)
    raise typer.Exit(verdicts.exit_status(results))


def run(
    file: File,
    store: NewStore = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Run a campaign, or carry on with its store."""
    store = default_store(file, store)
    with watching() as display:
        from campaign import operations
        from campaign.scheduling import clusters

        cluster = clusters.choose(workers, scheduler=scheduler)
        results = operations.run(file, store, cluster, display, read_settings(settings))
    _finish(results, store, as_json)


def resume(
    store: Store,
    rmse: Annotated[float | None, typer.Option(metavar="X", help="A new target.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Carry on from a store alone."""
    with watching() as display:
        from campaign import operations
        from campaign.scheduling import clusters

        results = operations.resume(store, rmse, clusters.choose(workers, scheduler=scheduler), display)
    _finish(results, store, as_json)


def check(
    file: File,
    levels: Annotated[int, typer.Option(metavar="L", help="Test levels 0 to L.")] = 8,
    samples: Annotated[int, typer.Option(metavar="N", help="Samples on each level.")] = 20_000,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Test how the levels converge."""
    with watching() as display:
        from campaign import operations
        from campaign.scheduling import clusters

        cluster = clusters.choose(workers, scheduler=scheduler)
        results = operations.check(file, levels, samples, cluster, display, read_settings(settings))
    _finish(results, None, as_json, levels=True)


def replay(
    store: Store,
    level: Annotated[int, typer.Option(metavar="L", help="The sample's level.")],
    sample: Annotated[int, typer.Option(metavar="I", help="The sample's index.")],
    run: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="The run, by each dimension in turn."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run one sample in this process, for a debugger."""
    from campaign import operations
    from campaign.cli import tables

    values = operations.replay(store, level, sample, run or [])
    rows = [{"output": name, "fine": fine, "coarse": coarse} for name, (fine, coarse) in values.items()]
    if as_json:
        tables.print_json(rows)
    else:
        tables.print_table(
            list(rows[0]), [[str(x) for x in row.values()] for row in rows], text_columns=1
        )
    if not all(math.isfinite(x) for pair in values.values() for x in pair):
        raise CampaignError("This sample is not a finite number.")


COMMANDS = (run, resume, check, replay)
