"""A campaign: its tables, its dimensions, its code, and a checked run for each point."""

from __future__ import annotations

import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from campaign.definition import callables, sweep
from campaign.definition.files import read_toml
from campaign.definition.keys import as_plain, dotted, normalised, with_value, without
from campaign.definition.sources import Sources
from campaign.definition.spec import GOAL_KEYS, Spec, digest, identity, validate
from campaign.definition.sweep import Axis
from campaign.errors import InputError
from workers.errors import Refused
from workers.samplers.protocol import Profile
from workers.samplers.table import SamplerTable
from workers.solvers.code import Code
from workers.tables import suggestion
from workers.tasks import build_sampler

Given = str | os.PathLike[str] | Mapping[str, Any]
"""A campaign file, or its tables."""


@dataclass(frozen=True)
class Point:
    """A run before it starts."""

    key: str
    """Its name in the store: a hash of all that decides its samples."""
    label: str
    spec: Spec
    profile: Profile


@dataclass(frozen=True)
class Description:
    """A campaign as plain data, which is how the store keeps it."""

    name: str
    tables: Mapping[str, Any]
    """Without the sweep and the scenarios."""
    axes: Sequence[Axis]

    def with_setting(self, key: str, value: Any) -> Description:
        """A setting replaces a sweep of the same key, and one kind of target the other."""
        key, tables = dotted(key), self.tables
        if key.startswith("sweep."):
            (axis,) = sweep.read_sweep({key.removeprefix("sweep.").strip('"'): value}, self.name)
            axes = [axis if old.key == axis.key else old for old in self.axes]
            return replace(self, axes=axes if axis in axes else [*axes, axis])
        gone = GOAL_KEYS[:2] if key in GOAL_KEYS[:2] else (key,)

        def stays(name: str) -> bool:
            return not any(f"{name}.".startswith(f"{old}.") for old in gone)

        axes = [
            replace(axis, rows=[{k: v for k, v in row.items() if stays(k)} for row in axis.rows])
            for axis in self.axes
            if stays(axis.key)
        ]
        return replace(self, tables=with_value(without(tables, *gone), key, value), axes=axes)


@dataclass(frozen=True)
class Campaign:
    description: Description
    points: Sequence[Point]
    """In the order of the dataset."""
    code: Code
    watched: Mapping[str, bytes]
    """Source that is not sent to workers, but must not change."""
    resumable: bool = True
    """Whether the store alone will be enough to carry on."""


def describe(given: Given, settings: Mapping[str, Any] | None = None) -> tuple[Description, Path]:
    """The description, and the folder that its paths start from."""
    if isinstance(given, Mapping):
        name, folder, tables = "campaign", Path(), as_plain(given)
    elif isinstance(given, str | os.PathLike):
        name, folder, tables = (
            Path(given).name,
            Path(given).parent,
            as_plain(read_toml(Path(given))),
        )
    else:
        raise InputError(f"a campaign is a file's path or a dict, not a {type(given).__name__}.")
    tables = normalised(tables, name)
    known = ("sweep", "scenarios", *Spec.model_fields)
    if unknown := next((key for key in tables if key not in known), None):
        raise InputError(f"{name}: {unknown} is not a key of a campaign. {suggestion(unknown, known)}")
    axes = sweep.read_sweep(tables.get("sweep", {}), name)
    description = Description(name, without(tables, "sweep"), axes)
    for key, value in (settings or {}).items():
        description = description.with_setting(key, value)
    return description, folder


def load(given: Given, settings: Mapping[str, Any] | None = None) -> Campaign:
    """Checks every run, and raises InputError for the first that cannot be computed."""
    return assemble(*describe(given, settings))


def assemble(description: Description, folder: Path) -> Campaign:
    sources, captured = Sources(folder, description.name), None
    sampler = description.tables.get("sampler")
    python = sampler.get("python") if isinstance(sampler, Mapping) else None
    if callable(python):
        captured = callables.capture(python)
        sources.files[callables.FILE] = captured.source.encode()
        description = description.with_setting("sampler.python", callables.PYTHON)
    elif isinstance(python, str) and python.rpartition(":")[0].endswith(".py"):
        place, _, function = python.rpartition(":")
        description = replace(
            description,
            tables=with_value(
                description.tables, "sampler.python", f"{sources.relative(place)}:{function}"
            ),
        )
    description, points = expand(description)
    for point in points:
        if point.spec.sampler:
            sources.add(point.spec.sampler, has_callable=bool(captured))
    code = Code(uuid.uuid4().hex, sources.files, captured.pickled if captured else None)
    return Campaign(
        description, points, code, sources.installed, captured.runnable if captured else True
    )


def expand(description: Description) -> tuple[Description, list[Point]]:
    """The runs, and the description with its swept values as the runs read them."""
    name, axes = description.name, description.axes
    sweep.check(axes, name)
    names = sweep.dimension_names([axis.key for axis in axes])
    values = [list(axis.values) for axis in axes]
    points = []
    for index in sweep.indices(axes):
        label = sweep.label(names, [own[i] for own, i in zip(values, index, strict=True)])
        where = f"{name} ({label})" if label else name
        spec = validate(sweep.tables_at(description.tables, axes, index), where)
        for axis, own, i in zip(axes, values, index, strict=True):
            if not axis.rows and sum(index) == i:
                own[i] = spec.value_at(axis.key)
        try:
            profile = build_sampler(spec, {}, Code("")).profile
            check_target(spec, profile.outputs)
        except Refused as refusal:
            raise InputError(f"{where}: {refusal}") from None
        at = {axis.key: own[i] for axis, own, i in zip(axes, values, index, strict=True)}
        points.append(Point(digest(identity(spec.plain()) | _apart(at)), label, spec, profile))
    for axis, own in zip(axes, values, strict=True):
        if len(set(map(sweep.text_of, own))) < len(own):
            raise InputError(f"{name}: sweep.{axis.key} lists a value twice. Remove one.")
    read = [replace(axis, values=own) for axis, own in zip(axes, values, strict=True)]
    return replace(description, axes=read), points


def _apart(at: Mapping[str, Any]) -> dict[str, Any]:
    """Coordinates that change no sample, but make a run of their own."""
    own = (sweep.SCENARIO, *GOAL_KEYS, *(f"sampler.{key}" for key in SamplerTable.adjustable))
    return {key: value for key, value in at.items() if key.startswith(own)}


def check_target(spec: Spec, outputs: Sequence[str]) -> None:
    for key in GOAL_KEYS[:2]:
        for name in getattr(spec, key) if outputs and isinstance(getattr(spec, key), dict) else ():
            if name not in outputs:
                raise Refused(f"{key}.{name} is not an output. {suggestion(name, outputs)}")
