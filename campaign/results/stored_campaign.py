"""The campaign as a store holds it."""

from __future__ import annotations

import functools
import json
import uuid
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from campaign.definition.callables import fingerprint_of
from campaign.definition.campaign import Campaign, Description, expand
from campaign.definition.sources import installed_source, is_extension
from campaign.definition.sweep import Axis
from campaign.errors import InputError
from storage.journal import Journal, file_name
from workers.user_code.code import Code

_PACKAGES = ("mlmc-campaign", "numpy", "scipy", "llvmlite", "distributed", "xarray", "zarr")


def description_of(stored: Mapping[str, Any]) -> Description:
    axes = [Axis(**axis) for axis in stored["axes"]]
    return Description(
        stored["name"], stored["tables"], axes, market_files=stored.get("market_files", {})
    )


@functools.cache
def _versions() -> dict[str, str]:
    versions = {}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


def as_stored(campaign: Campaign) -> dict[str, Any]:
    """The campaign as JSON data, for the journal.

    `grid` and `runs` lay out the dataset. Once merged with an earlier campaign's, they may hold more
    than the `active` runs that the latest campaign asks for.
    """
    description = campaign.description
    sources = {name: text for name, text in campaign.code.files.items() if name.endswith(".py")}
    sources.update(campaign.watched)
    stored = {
        "name": description.name,
        "tables": description.tables,
        "axes": [{"key": a.key, "values": a.values, "rows": a.rows} for a in description.axes],
        "market_files": description.market_files,
        "grid": [{"key": axis.key, "values": list(axis.values)} for axis in description.axes],
        "runs": [point.key for point in campaign.points],
        "active": [point.key for point in campaign.points],
        "outputs": list(dict.fromkeys(name for p in campaign.points for name in p.profile.outputs)),
        "files": {name: file_name(content) for name, content in campaign.code.files.items()},
        "watched": {name: file_name(content) for name, content in campaign.watched.items()},
        "fingerprints": {name: fingerprint_of(name, text) for name, text in sources.items()},
        "has_compiled_modules": any(map(is_extension, campaign.code.files)),
        "outline": campaign.outline,
        "resumable": campaign.resumable,
        "versions": _versions(),
    }
    return json.loads(json.dumps(stored))  # type: ignore[no-any-return]


def read_stored(journal: Journal) -> dict[str, Any] | None:
    """The store's campaign, if it has one, ready to be compared with another.

    A store that has no fingerprints gets them from its copies of the sources.
    """
    stored: dict[str, Any] | None = journal.get("campaign")
    if stored and "fingerprints" not in stored:
        copies = {name: journal.file(x) for name, x in stored["files"].items() if name.endswith(".py")}
        stored["fingerprints"] = {k: fingerprint_of(k, x) for k, x in copies.items() if x is not None}
    return stored


def load_stored(journal: Journal, settings: Mapping[str, Any]) -> Campaign:
    """Rebuilds the campaign from the store alone. Running it will run the user's code there."""
    stored, store = journal.get("campaign"), journal.backend.location
    if not stored["resumable"]:
        raise InputError(
            f"{store} was made with a Python object whose source does not say all of it. "
            "To carry on, call campaign.run again with that object and this store."
        )
    files = {}
    for name, checksum in stored["files"].items():
        if (content := journal.file(checksum)) is None:
            raise InputError(
                f"{store}: its copy of {name} is damaged. Run the campaign file again to restore it."
            )
        files[name] = content
    watched = {name: source for name in stored["watched"] if (source := installed_source(name))}
    description = description_of(stored)
    for key, value in settings.items():
        description = description.with_setting(key, value)
    description, points = expand(description)
    code = Code(uuid.uuid4().hex, files)
    return Campaign(description, points, code, watched, outline=stored.get("outline"))
