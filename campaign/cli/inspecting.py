"""Commands that read a store."""

from __future__ import annotations

from typing import Annotated

import typer

from campaign.cli.options import Json, Store


def show(
    store: Store,
    levels: Annotated[bool, typer.Option("--levels", help="Add each level's statistics.")] = False,
    as_json: Json = False,
) -> None:
    """Print a store's results."""
    from campaign.cli import tables
    from campaign.results import store as stores

    journal = stores.journal_at(store)
    for key in journal.damaged:
        tables.say(f"Warning: {store}/{key} is damaged or missing. Resume to recompute what it held.")
    tables.print_results(stores.results_of(journal), store, as_json, levels)


def status(store: Store, as_json: Json = False) -> None:
    """Say how far a campaign has come, and whether it is running."""
    from campaign.cli import tables
    from campaign.results import status as statuses
    from campaign.results import store as stores

    found = statuses.status_of(stores.journal_at(store))
    if as_json:
        tables.print_json(found.plain())
    else:
        print("\n".join(map(tables.wrapped, found.lines())))


COMMANDS = (status, show)
