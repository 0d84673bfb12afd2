"""The command that gives a new user a campaign file."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from campaign.errors import InputError


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "asian.toml"
    ),
) -> None:
    """Write a campaign file to start from."""
    try:
        with file.open("x") as written:
            written.write(Path(__file__).with_name("starter.toml").read_text())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Choose another name.") from None
    print(f"Wrote {file}. To run it: campaign run {shlex.quote(str(file))}")
