"""Guards against a user's own `workers.py` or `storage.py` hiding our packages of those names."""

from __future__ import annotations

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import NoReturn

from campaign.errors import CampaignError

_HOME = Path(__file__).resolve().parents[1]


def check() -> None:
    """Loads ours by their path, unless the user's have been imported already."""
    for name in ("workers", "storage"):
        if name not in sys.modules:
            _load(name)
        found = getattr(sys.modules[name], "__file__", None)
        if not found or Path(found).resolve().parent != _HOME / name:
            raise CampaignError(_advice(name, found))


def _advice(name: str, path: str | None) -> str:
    return (
        f"this program imports its own module {name} ({path}), which clashes with the package of "
        "that name in mlmc-campaign. Rename yours, or use the campaign command."
    )


def _load(name: str) -> None:
    spec, first = PathFinder.find_spec(name, [str(_HOME)]), PathFinder.find_spec(name)
    assert spec and spec.loader
    sys.modules[name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    if first and first.origin and Path(first.origin).resolve().parent != _HOME / name:
        # A later import of the user's module gets ours, and must be told why its names are missing.
        def missing(attribute: str) -> NoReturn:
            raise AttributeError(_advice(name, first.origin))

        vars(module)["__getattr__"] = missing
