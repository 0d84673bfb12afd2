"""Writes a file whole or not at all, and never into a store."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from campaign.errors import InputError

Target = str | os.PathLike[str]


def checked(target: Target, suffixes: Sequence[str]) -> Path:
    """The real path of a file that may be written."""
    if Path(target).suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in {' or '.join(suffixes[:3])}. Rename it.")
    path = Path(os.path.realpath(os.path.expanduser(target)))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{target} is a folder or a device, not a file. Choose another name.")
    for folder in path.parents:
        if os.path.isdir(folder / "journal") and os.path.exists(folder / "zarr.json"):
            raise InputError(f"{target} is inside the store {folder.name}. Write it somewhere else.")
    if not os.path.isdir(path.parent):
        raise InputError(f"{target}: there is no folder {path.parent}. Make it, or choose another.")
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of `path` if all goes well."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch()
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"{path} cannot be written: {reason}. Choose another place.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
