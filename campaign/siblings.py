"""Guards against a user's own `workers.py` or `storage.py` hiding our packages of those names."""

from __future__ import annotations

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

from campaign.errors import CampaignError

_HOME = Path(__file__).resolve().parents[1]


def check() -> None:
    """Loads ours by their path, unless the user's have been imported already."""
    for name in ("workers", "storage"):
        if name not in sys.modules:
            spec = PathFinder.find_spec(name, [str(_HOME)])
            assert spec and spec.loader
            sys.modules[name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
        found = getattr(sys.modules[name], "__file__", None)
        if not found or Path(found).resolve().parent != _HOME / name:
            raise CampaignError(
                f"this program has imported its own module {name} ({found}), which hides the "
                f"package of that name in mlmc-campaign. Rename yours, or use the campaign command."
            )
