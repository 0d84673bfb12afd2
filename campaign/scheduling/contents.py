"""The campaign as a store holds it, and what may change when that store carries on."""

from __future__ import annotations

import functools
import json
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from importlib import metadata
from typing import Any

from campaign.definition import sweep
from campaign.definition.campaign import Campaign, Description, expand
from campaign.definition.sources import installed_source
from campaign.definition.spec import identity, validate
from campaign.definition.sweep import SCENARIO, Axis, text_of
from campaign.errors import InputError
from storage.journal import Journal, file_name
from workers.solvers.code import Code

_PACKAGES = ("mlmc-campaign", "numpy", "scipy", "llvmlite", "distributed", "xarray", "zarr")
_NEW_STORE = "Restore that, or choose a new store."


def description_of(stored: Mapping[str, Any]) -> Description:
    return Description(stored["name"], stored["tables"], [Axis(**axis) for axis in stored["axes"]])


@functools.cache
def _versions() -> dict[str, str]:
    found = {}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def entry(campaign: Campaign) -> dict[str, Any]:
    """`grid` and `runs` lay out the dataset, and may hold more than the latest campaign asks for."""
    description = campaign.description
    plain = asdict(description) | {
        "grid": [{"key": axis.key, "values": list(axis.values)} for axis in description.axes],
        "runs": [point.key for point in campaign.points],
        "active": [point.key for point in campaign.points],
        "outputs": list(dict.fromkeys(name for p in campaign.points for name in p.profile.outputs)),
        "files": {name: file_name(content) for name, content in campaign.code.files.items()},
        "watched": {name: file_name(content) for name, content in campaign.watched.items()},
        "resumable": campaign.resumable,
        "versions": _versions(),
    }
    return json.loads(json.dumps(plain))  # type: ignore[no-any-return]


def merged(old: Mapping[str, Any], new: Mapping[str, Any], store: str) -> dict[str, Any]:
    """The new campaign with the old one's runs kept. Refuses any change to what those mean."""
    for table in ("files", "watched"):
        for name, checksum in old[table].items():
            if new[table].get(name, checksum) != checksum:
                what = (
                    "the sampler's source"
                    if name.endswith(".py") or table == "watched"
                    else "the sampler's file"
                )
                raise InputError(
                    f"{store} was made with another version of {what} {name}. {_NEW_STORE}"
                )
    before, now = description_of(old), description_of(new)
    fixed_before, fixed_now = _fixed_values(before, now, old, new, store)
    keys = list(dict.fromkeys(axis["key"] for axis in (*new["grid"], *old["grid"])))
    places: dict[tuple[str, ...], str] = {}
    values: dict[str, dict[str, Any]] = {key: {} for key in keys}
    for stored, fixed in ((old, fixed_before), (new, fixed_now)):
        grid = {key: [value] for key, value in fixed.items()} | {
            a["key"]: a["values"] for a in stored["grid"]
        }
        own = [Axis(**axis) for axis in stored["grid"]]
        for index, run in zip(sweep.indices(own), stored["runs"], strict=True):
            at = fixed | {axis.key: axis.values[i] for axis, i in zip(own, index, strict=True)}
            place = tuple(text_of(at[key]) for key in keys)
            if run and places.setdefault(place, run) != run:
                label = sweep.label(sweep.dimension_names(keys), place)
                raise InputError(
                    f"{store} holds another run at {label}: "
                    f"{_difference(before, now, at)}. {_NEW_STORE}"
                )
        for key in keys:
            given = {text_of(value): value for value in grid[key]}
            values[key] = given if given.keys() >= values[key].keys() else values[key] | given
    axes = [Axis(key, list(values[key].values())) for key in keys]
    sweep.check(axes, store)
    labels = [list(values[key]) for key in keys]
    return {
        **new,
        "grid": [{"key": axis.key, "values": axis.values} for axis in axes],
        "runs": [
            places.get(tuple(own[i] for own, i in zip(labels, index, strict=True)))
            for index in sweep.indices(axes)
        ],
        "outputs": list(dict.fromkeys([*old["outputs"], *new["outputs"]])),
        "files": old["files"] | new["files"],
        "watched": old["watched"] | new["watched"],
    }


def _spec_at(description: Description, at: Mapping[str, Any]) -> Any:
    """The run at these coordinates, or at the first value of an axis that lacks them."""
    index = [
        next((i for i, value in enumerate(axis.values) if value == at.get(axis.key)), 0)
        for axis in description.axes
    ]
    return validate(sweep.tables_at(description.tables, description.axes, index), description.name)


def _difference(
    before: Description, now: Description, at: Mapping[str, Any], ignored: tuple[str, ...] = ()
) -> str:
    specs = [_spec_at(description, at) for description in (before, now)]
    a, b = (identity(spec.plain()) for spec in specs)
    differences = []
    for key in dict.fromkeys([*a, *b]):
        if a.get(key) != b.get(key) and not f"{key}.".startswith(tuple(f"{k}." for k in ignored)):
            was, new = (_shown(found, spec, key) for found, spec in zip((a, b), specs, strict=True))
            differences.append(f"{key} was {was} and is now {new}")
    return "; ".join(differences[:4]) or ("" if ignored else "it was swept differently")


def _shown(found: Mapping[str, Any], spec: Any, key: str) -> str:
    try:
        value = found[key] if key in found else spec.value_at(key)
    except (KeyError, TypeError):
        value = None
    return "unset" if value is None else text_of(value)


def _fixed_values(
    before: Description,
    now: Description,
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    store: str,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Checks the keys that neither campaign varies, and gives each one's value of the other's axes."""
    grids = [{axis["key"] for axis in stored["grid"]} for stored in (old, new)]
    if (SCENARIO in grids[0]) != (SCENARIO in grids[1]):
        raise InputError(
            f"{store} was made {'with' if SCENARIO in grids[0] else 'without'} scenarios. {_NEW_STORE}"
        )
    varying = ("", *grids[0], *(key for axis in (*before.axes, *now.axes) for key in axis.keys))
    if difference := _difference(before, now, {}, varying):
        raise InputError(f"{store} holds a different campaign: {difference}. {_NEW_STORE}")
    fixed = []
    for description, keys in ((before, grids[1] - grids[0]), (now, grids[0] - grids[1])):
        spec = _spec_at(description, {})
        try:
            fixed.append({key: spec.value_at(key) for key in keys})
        except (KeyError, TypeError):
            raise InputError(
                f"{store} was swept over other keys than {', '.join(keys)}. {_NEW_STORE}"
            ) from None
    return fixed[0], fixed[1]


def stored_campaign(journal: Journal, settings: Mapping[str, Any]) -> Campaign:
    """From the store alone. Running it will run the user's code that the store holds."""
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
    return Campaign(description, points, Code(uuid.uuid4().hex, files), watched)
